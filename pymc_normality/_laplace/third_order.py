"""Summaries of the third derivatives at the mode: Kass and Slate (1994), Sections 3 and 5."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.layout import Layout
from pymc_normality._core.normal import AnyNormal
from pymc_normality._optimize.differences import differences
from pymc_normality._optimize.mode import Mode

CUTOFF_PER_PARAMETER = 0.36**2  # Kass and Slate, Section 3, from one-parameter studies
B2_PROBES = 64


@dataclass(frozen=True, eq=False)
class ThirdOrder:
    """Kass and Slate's (1994) measures of skewness at the mode.

    They do not change under affine maps of the parameters. They see neither tails nor other
    modes, so they explain a verdict and do not decide it.

    Attributes
    ----------
    posterior_mean : array
        The second-order mean of Tierney, Kass and Kadane (1989), flat, on the scale judged.
    r_star : float
        The squared distance from the mode to that mean, in the metric of the Hessian.
    m2_b_bar2 : float
        The squared length of the trace of the whitened third derivatives. It equals 4R*
        (their 3.1), unless ``jacobian=False`` left out a term that also moves the mean.
    b2 : float
        The sum of their squares.
    b2_mcse : float
        Its Monte Carlo error: zero where it is exact, as up to 16 parameters unless the gradient
        is dear.
    """

    posterior_mean: Array = field(repr=False)
    r_star: float
    m2_b_bar2: float
    b2: float
    b2_mcse: float
    _normal: AnyNormal = field(repr=False)
    _layouts: tuple[Layout, ...] = field(repr=False)

    @property
    def four_r_star(self) -> float:
        """4R*, to be compared with ``cutoff``."""
        return 4 * self.r_star

    @property
    def b2_rms(self) -> float:
        """The mean squared curvature of the gradient over all directions."""
        m = self.posterior_mean.size
        return (self.m2_b_bar2 + 2 * self.b2) / (m * (m + 2))

    @property
    def cutoff(self) -> float:
        """Kass and Slate's guide for 4R*: 0.36² for each parameter."""
        return CUTOFF_PER_PARAMETER * self.posterior_mean.size

    def subset_r_star(self, names: str | Sequence[str]) -> float:
        """R* of the marginal posterior of some parameters (Kass and Slate, Section 5).

        Parameters
        ----------
        names : str or sequence of str
            Free variables (``"beta"``) or single scalars (``"beta[age]"``).
        """
        names = [names] if isinstance(names, str) else list(names)
        chosen: list[int] = []
        for name in names or [""]:
            known = (x for x in self._layouts if name in x.slices or name in x.labels)
            chosen += next(known, self._layouts[0]).select(name)
        rows = self._normal.factor_rows(sorted(set(chosen)))
        span = np.linalg.qr((rows / np.linalg.norm(rows, axis=1)[:, None]).T)[0]
        return float(np.sum((self._normal.whiten(self.posterior_mean) @ span) ** 2))

    def __repr__(self) -> str:
        error = f" ± {self.b2_mcse:.2g}" if self.b2_mcse else ""
        return (
            f"ThirdOrder(four_r_star={self.four_r_star:.4g}, cutoff={self.cutoff:.4g}, "
            f"b2={self.b2:.4g}{error}, b2_rms={self.b2_rms:.4g})"
        )


def mean_shift(mode: Mode) -> Array:
    """Mean minus mode, whitened: half the trace of the third derivatives."""
    return mode.third.sum(axis=0) / 2


def _along(density: Density, mode: Mode, directions: Array, step: float) -> Array:
    """Whitened t(u, u, ·) for each row u."""
    factor = mode.normal.factor
    return differences(density, mode.point, directions @ factor.T, step)[2] @ factor


def _b2(density: Density, mode: Mode, rng: np.random.Generator, probes: int) -> tuple[float, float]:
    """B² and its Monte Carlo error. The entries t(e_k, e_k, ·) are known; the rest are found."""
    size, diagonal = mode.point.size, float(np.sum(mode.third**2))
    if size * (size - 1) <= 4 * probes:  # all pairs of axes then cost little more than the probes
        a, b = np.triu_indices(size, 1)
        pairs = np.eye(size)[a] + np.eye(size)[b]
        near, far = (_along(density, mode, pairs, k * mode.step / 2) for k in (1, 2))
        mixed = ((4 * near - far) / 3 - mode.third[a] - mode.third[b]) / 2
        return diagonal + 2 * float(np.sum(mixed**2)), 0.0
    # For random signs u, t(u, u, ·) minus the trace has twice the wanted sum as mean square.
    signs = rng.choice([-1.0, 1.0], size=(probes, size))
    mixed = _along(density, mode, signs, 2 * mode.step / np.sqrt(size)) - 2 * mean_shift(mode)
    squares = np.sum(mixed**2, axis=1) / 2
    return diagonal + float(squares.mean()), float(squares.std(ddof=1) / np.sqrt(probes))


def third_order(
    density: Density,
    mode: Mode,
    layouts: tuple[Layout, ...],
    rng: np.random.Generator,
    omitted_gradient: Array | None = None,
    probes: int = B2_PROBES,
) -> ThirdOrder:
    """Summarise the third derivatives of the density at its mode.

    ``omitted_gradient`` is that of any term of the log posterior that the density leaves out;
    it adds to the shift as in Lindley's expansion. ``layouts`` name the coordinates.
    With no ``probes``, B² is left out.
    """
    shift = mean_shift(mode)
    m2_b_bar2 = 4 * float(shift @ shift)
    if omitted_gradient is not None:
        shift = shift + omitted_gradient @ mode.normal.factor
    b2, error = _b2(density, mode, rng, probes) if probes else (np.nan, np.nan)
    mean = mode.normal.points(shift)
    return ThirdOrder(mean, float(shift @ shift), m2_b_bar2, b2, error, mode.normal, layouts)
