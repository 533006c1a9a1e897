"""Summaries of the third derivatives at the mode: Kass and Slate (1994), Sections 3 and 5.

t is the array of the log density's third derivatives in whitened coordinates, and t(u, v, ·) is the
vector that is left when it is contracted with two directions.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.layout import Layout
from pymc_normality._core.normal import AnyNormal
from pymc_normality._optimize.differences import differences
from pymc_normality._optimize.mode import Mode

CUTOFF_PER_PARAMETER = 0.36**2  # Kass and Slate, Section 3, from one-parameter studies
B2_PROBES = 64  # random directions from which B² is estimated, where it is not exact
FEWEST_B2_PROBES = 2  # which give a standard error; for a gradient that is very expensive


@dataclass(frozen=True, eq=False)
class ThirdOrder:
    """Kass and Slate's (1994) measures of skewness at the mode.

    They do not change under affine maps of the parameters. They see neither tails nor other
    modes, so they explain a verdict and do not decide it.

    Attributes
    ----------
    posterior_mean : array of shape (parameters,)
        The second-order mean of Tierney, Kass and Kadane (1989), flat, on the scale judged.
    r_star : float
        The squared distance from the mode to that mean, in the metric of the Hessian.
    m2_b_bar2 : float
        The squared length of the trace of the whitened third derivatives. It equals 4R*
        (their 3.1), unless ``jacobian=False`` left out a term that also moves the mean.
    b2 : float
        The sum of the squares of the whitened third derivatives.
    b2_mcse : float
        Its Monte Carlo error: zero where it is exact, as up to 16 parameters unless the gradient
        is expensive.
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
        # An unknown name, or none at all, goes to the first layout, whose error lists the names.
        for name in names or [""]:
            with_name = (x for x in self._layouts if name in x.slices or name in x.labels)
            chosen += next(with_name, self._layouts[0]).select(name)
        # It is the squared length of the whitened shift, projected on these parameters' directions.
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
    """The second-order mean less the mode, whitened, of shape ``(size,)``: half the trace of t."""
    return mode.third.sum(axis=0) / 2


def third_order(
    density: Density,
    mode: Mode,
    layouts: tuple[Layout, ...],
    rng: np.random.Generator,
    omitted_gradient: Array | None = None,
    probes: int = B2_PROBES,
) -> ThirdOrder:
    """Summarise the third derivatives of a density at its mode.

    Parameters
    ----------
    layouts : tuple of Layout
        The ways in which the user may name the coordinates.
    omitted_gradient : array of shape (size,), optional
        The gradient of any term of the log posterior that the density leaves out. It adds to the
        shift of the mean, as in Lindley's expansion.
    probes : int
        The random directions from which B² is estimated. With none, B² is NaN.
    """
    shift = mean_shift(mode)
    m2_b_bar2 = 4 * float(shift @ shift)
    if omitted_gradient is not None:
        shift = shift + omitted_gradient @ mode.normal.factor
    size = mode.point.size
    if not probes:
        b2 = b2_mcse = np.nan
    elif size * (size - 1) <= 4 * probes and probes > FEWEST_B2_PROBES:
        # All pairs of axes then cost little more than the probes.
        b2 = _exact_b2(density, mode)
        b2_mcse = 0.0
    else:
        b2, b2_mcse = _estimated_b2(density, mode, rng, probes)
    mean = mode.normal.points(shift)
    return ThirdOrder(mean, float(shift @ shift), m2_b_bar2, b2, b2_mcse, mode.normal, layouts)


def _third_along(density: Density, mode: Mode, directions: Array, step: float) -> Array:
    """t(u, u, ·) for each whitened row u; both are ``(directions, size)``."""
    factor = mode.normal.factor
    return differences(density, mode.point, directions @ factor.T, step)[2] @ factor


def _exact_b2(density: Density, mode: Mode) -> float:
    """B² from every pair of axes. The mode already has the entries t(e_k, e_k, ·)."""
    size = mode.point.size
    first, second = np.triu_indices(size, 1)
    pairs = np.eye(size)[first] + np.eye(size)[second]
    near = _third_along(density, mode, pairs, mode.step / 2)
    far = _third_along(density, mode, pairs, mode.step)
    extrapolated = (4 * near - far) / 3  # Richardson's
    mixed = (extrapolated - mode.third[first] - mode.third[second]) / 2
    return float(np.sum(mode.third**2)) + 2 * float(np.sum(mixed**2))


def _estimated_b2(
    density: Density, mode: Mode, rng: np.random.Generator, probes: int
) -> tuple[float, float]:
    """B² and its Monte Carlo error, with the entries that the mode lacks probed at random.

    For random signs u, t(u, u, ·) less the trace has twice their sum of squares as its mean square.
    """
    size = mode.point.size
    signs = rng.choice([-1.0, 1.0], size=(probes, size))
    mixed = _third_along(density, mode, signs, 2 * mode.step / np.sqrt(size)) - 2 * mean_shift(mode)
    squares = np.sum(mixed**2, axis=1) / 2
    b2 = float(np.sum(mode.third**2)) + float(squares.mean())
    return b2, float(squares.std(ddof=1) / np.sqrt(probes))
