"""The results of ``curvature``, and their reading in plain words."""

import textwrap
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_normality._core.density import Array
from pymc_normality._core.layout import Layout
from pymc_normality._core.ranking import ranked
from pymc_normality._core.text import WIDTH, listed
from pymc_normality._methods.curvature import arrays as numerics
from pymc_normality._methods.curvature.plot import plot_tangent_plane
from pymc_normality._methods.surface.surface import Surface

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ALPHAS = {"Q": 1 / 3, "E": 1.0, "M": -1.0}
# As shares of the guide. With one parameter the standardised third derivative is three times the
# curvature, so Kass and Slate's cut-off of 0.36 is a curvature of 0.12: a quarter of the guide.
SMALL = 0.25
# Cook and Goldberg take the intrinsic curvature as negligible; in their examples it reaches 0.36.
NEGLIGIBLE = 0.5
ROWS_SHOWN = 8


def _size(curvature: float, guide: float) -> str:
    return "large" if curvature > guide else "moderate" if curvature > SMALL * guide else "small"


def _paragraphs(texts: Sequence[str]) -> list[str]:
    return [textwrap.fill(text, WIDTH) for text in texts]


@dataclass(frozen=True, eq=False)
class Geometry:
    """The surface behind a result.

    ``scalars`` are the positions in ``layout`` of those under study. Each has an ``estimate`` and
    a row of ``factor``, the paper's L. Those at ``free`` determine the rest.
    """

    layout: Layout
    scalars: Array
    estimate: Array
    factor: Array
    free: list[int]
    surface: Surface
    frame: numerics.Frame
    degrees_of_freedom: float
    observations: int
    place: str
    notes: list[str]

    @cached_property
    def labels(self) -> list[str]:
        return [self.layout.labels[i] for i in self.scalars]

    def select(self, names: str | Sequence[str]) -> list[int]:
        """The positions among ``scalars`` of some variables or scalars."""
        places = {int(coordinate): i for i, coordinate in enumerate(self.scalars)}
        chosen: list[int] = []
        self.layout.select(names)  # refuses unknown names, and none at all
        for name in [names] if isinstance(names, str) else names:
            found = [places[i] for i in self.layout.select(name) if i in places]
            if not found:
                raise ValueError(
                    f"{name!r} has no curvature: it is a dispersion, or no mean depends on it. "
                    f"Choose from {listed(self.labels, ROWS_SHOWN)}."
                )
            chosen += found
        return list(dict.fromkeys(chosen))


@dataclass(frozen=True, eq=False, repr=False)
class SubsetCurvature:
    """Cook and Goldberg's (1986) curvatures for some parameters, with the others profiled out.

    Attributes
    ----------
    labels : list of str
    parameter_effects : float
        Γₛ^τ, which a change of these parameters alone could reduce.
    intrinsic : float
        Γₛ^η, which comes from profiling out the others.
    total : float
        Γₛ. It is a maximum of its own, and not a sum of the other two.
    guide : float
        1/√F for this many parameters. With ``total`` well below it, the linear 95% region for
        them is close to the likelihood region.
    """

    labels: list[str]
    parameter_effects: float
    intrinsic: float
    total: float
    guide: float

    def __repr__(self) -> str:
        return (
            f"Curvature of {listed(self.labels)}: {_size(self.total, self.guide)}\n"
            f"total {self.total:.3f} (parameter effects {self.parameter_effects:.3f}, intrinsic "
            f"{self.intrinsic:.3f}), against a guide of {self.guide:.3f}"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Curvature:
    """The curvature of a model in its m parameters. Print it for a reading in plain words.

    Attributes
    ----------
    labels : list of str
        The parameters, in the order of the arrays. The last entry of a simplex or a zero-sum
        variable is not among them, though `subset` and `summary` know it.
    estimate : array
        Where the curvature was measured.
    alpha : float
    tangential : array of shape (m, m, m)
        The parameter-effects faces of Kass and Slate's array A, (2.17), indexed by face, row and
        column. R₁ has a positive diagonal, and the dispersion is included.
    normal : array of shape (at most m(m + 1)/2, m, m)
        Its intrinsic faces, rotated so that all the others are zero.
    omega2, m2_omega_bar2, omega2_rms : float
        ω², m²ω̄² and the squared RMS curvature of the tangential faces, (2.11) to (2.13).
    gamma2, m2_gamma_bar2, gamma2_rms : float
        The same of the normal faces, (2.6) to (2.8).
    max_parameter_effects, max_intrinsic : float
        Bates and Watts' curvatures in the worst direction, with their factor √m.
    guide : float
        1/√F(m, n - m; 0.95), which both maxima should be well below.
    degrees_of_freedom : float
        The n - m of that F; infinite unless a normal's σ is estimated.
    """

    labels: list[str]
    estimate: Array
    alpha: float
    tangential: Array
    normal: Array
    omega2: float
    m2_omega_bar2: float
    omega2_rms: float
    gamma2: float
    m2_gamma_bar2: float
    gamma2_rms: float
    max_parameter_effects: float
    max_intrinsic: float
    guide: float
    degrees_of_freedom: float
    _geometry: Geometry = field(repr=False)

    def subset(self, names: str | Sequence[str]) -> SubsetCurvature:
        """The curvature that matters for inference about some of the parameters.

        Parameters
        ----------
        names : str or sequence of str
            Variables (``"beta"``) or single scalars (``"beta[age]"``).

        Warns
        -----
        UserWarning
            If ``max_intrinsic`` is over half its guide, since the method takes it as negligible.
        """
        chosen = self._geometry.select(names)
        self._warn_if_curved()
        return self._subset(chosen)

    def summary(self) -> pd.DataFrame:
        """The `subset` curvatures of every single parameter, a row each."""
        self._warn_if_curved()
        return self._table()

    def plot(
        self, var_names: str | Sequence[str] | None = None, *, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw two parameters' coordinate curves on the tangent plane (Kass and Slate's Figure 2).

        A square grid inside the circle, which is the linear 95% region, means that there is no
        parameter-effects curvature. Any other parameters follow these two linearly.

        Parameters
        ----------
        var_names : str or sequence of str, optional
            Two scalars. By default, the two whose curvature is largest.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        geometry = self._geometry
        if var_names is None:
            totals = [self._subset([i]).total for i in geometry.free]
            chosen = sorted(geometry.free[i] for i in self._most_curved(totals)[:2])
        else:
            chosen = geometry.select(var_names)
        chosen = [chosen[i] for i in numerics.independent(geometry.factor[chosen])]
        names = [geometry.labels[i] for i in chosen]
        if len(chosen) != 2:
            raise ValueError(
                f"The plot needs exactly two parameters, not {len(chosen)} ({listed(names)})."
            )
        plane = numerics.rotation(geometry.factor[chosen])[0]

        def project(phi: Array) -> Array:
            surface, frame = geometry.surface, geometry.frame
            return numerics.on_tangent_plane(surface, frame, self.alpha, phi @ plane.T) @ plane

        radius = np.sqrt(2) / numerics.guide(2, self.degrees_of_freedom)
        return plot_tangent_plane(project, radius, names, f"alpha = {self._alpha_name()}", ax)

    def _subset(self, chosen: list[int]) -> SubsetCurvature:
        rows = self._geometry.factor[chosen]
        rows = rows[numerics.independent(rows)]
        return SubsetCurvature(
            [self._geometry.labels[i] for i in chosen],
            *numerics.subset(self.tangential, rows),
            numerics.guide(len(rows), self.degrees_of_freedom),
        )

    def _most_curved(self, totals: Any) -> Array:
        """Ties are judged against the guide, since a linear model's totals are all rounding."""
        return ranked(np.asarray(totals) + self.guide)

    def _table(self) -> pd.DataFrame:
        labels = self._geometry.labels
        rows = [vars(self._subset([i])) for i in range(len(labels))]
        return pd.DataFrame(rows, index=labels).drop(columns="labels")

    def _caveat(self) -> str | None:
        if self.max_intrinsic <= NEGLIGIBLE * self.guide:
            return None
        return (
            f"The model's own intrinsic curvature ({self.max_intrinsic:.3f}, against a guide of "
            f"{self.guide:.3f}) is too large for the curvatures of subsets to hold, as they leave "
            "it out. Judge single parameters with pmn.diagnose."
        )

    def _warn_if_curved(self) -> None:
        if caveat := self._caveat():
            warnings.warn(caveat, UserWarning, stacklevel=3)

    def _alpha_name(self) -> str:
        name = next((name for name, x in ALPHAS.items() if np.isclose(x, self.alpha)), None)
        return f"{self.alpha:.3g}" + (f" ({name})" if name else "")

    def _reading(self, table: pd.DataFrame) -> list[str]:
        effects = _size(self.max_parameter_effects, self.guide)
        intrinsic = _size(self.max_intrinsic, self.guide)
        if effects == intrinsic == "small":
            return [
                "Neither the parameterization nor the model bends much near the estimate. "
                "Curvature does not see priors, tails or other modes: pmn.diagnose does."
            ]
        texts = []
        if effects != "small":
            worst = table["total"][table["total"] > SMALL * table["guide"]]
            worst = worst[worst > worst.max() / 2]
            worst = worst.iloc[self._most_curved(worst)]
            where = f", felt most in {listed(list(worst.index))}" if len(worst) else ""
            texts.append(
                f"The parameterization {'is' if effects == 'large' else 'may be'} a source of "
                f"non-normality{where}. A change of variables can reduce that part: try "
                "pmn.reparameterize."
                + ("" if len(worst) else " It affects joint regions more than single intervals.")
            )
        if intrinsic == "small":
            return [*texts, "The model itself is nearly flat."]
        return [
            *texts,
            f"The model itself is {'strongly' if intrinsic == 'large' else 'somewhat'} curved, and "
            "no change of variables removes that part. It shrinks with more data; until then, "
            "let pmn.diagnose say whether you need MCMC.",
        ]

    def __repr__(self) -> str:
        geometry, table, size = self._geometry, self._table(), len(self.labels)
        shown = table
        if len(table) > ROWS_SHOWN:
            shown = table.iloc[self._most_curved(table["total"])[:ROWS_SHOWN]]
        title = f"The {ROWS_SHOWN} most curved" if len(table) > ROWS_SHOWN else "Single parameters"
        heading = f"{title} (guide {table['guide'].iloc[0]:.3f})"
        width = max(len(heading), *(len(label) + 2 for label in shown.index))
        lines = [
            f"Curvature at {geometry.place}: {size:,} parameter{'s' * (size > 1)}, "
            f"{geometry.observations:,} observation{'s' * (geometry.observations > 1)}, "
            f"alpha = {self._alpha_name()}",
            "",
            f"{f'Whole model (guide {self.guide:.3f})':<{width}} {'maximum':>10} {'RMS':>10}",
        ]
        for name, top, rms in (
            ("parameter effects", self.max_parameter_effects, self.omega2_rms),
            ("intrinsic", self.max_intrinsic, self.gamma2_rms),
        ):
            figures = f"{top:10.3f} {np.sqrt(size * rms):10.3f}"
            lines.append(f"{'  ' + name:<{width}} {figures}  {_size(top, self.guide)}")
        lines += ["", f"{heading:<{width}} {'effects':>10} {'intrinsic':>10} {'total':>10}"]
        for label, (*parts, guide) in shown.iterrows():
            figures = " ".join(f"{x:10.3f}" for x in parts)
            lines.append(f"{f'  {label}':<{width}} {figures}  {_size(parts[-1], guide)}")
        texts = [*self._reading(table), *filter(None, [self._caveat()]), *geometry.notes]
        return "\n".join([*lines, "", *_paragraphs(texts)])


def measure(geometry: Geometry, alpha: float) -> Curvature:
    """The array and all its summaries."""
    tangential, normal = numerics.arrays(geometry.surface, geometry.frame, alpha)
    return Curvature(
        [geometry.labels[i] for i in geometry.free],
        geometry.estimate[geometry.free],
        alpha,
        tangential,
        normal,
        *numerics.summaries(tangential),
        *numerics.summaries(normal),
        numerics.largest(tangential),
        numerics.largest(normal),
        numerics.guide(len(tangential), geometry.degrees_of_freedom),
        geometry.degrees_of_freedom,
        geometry,
    )
