"""The results of ``curvature``."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pymc_normality._core.density import Array
from pymc_normality._core.layout import Layout
from pymc_normality._core.text import listed
from pymc_normality._methods.curvature import arrays, printout
from pymc_normality._methods.curvature.plot import plot_tangent_plane
from pymc_normality._methods.surface.surface import Surface

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Kass and Slate's letters for three values of α; see the argument of ``curvature``.
ALPHAS = {"Q": 1 / 3, "E": 1.0, "M": -1.0}
# The share of its guide up to which the intrinsic curvature is negligible. Cook and Goldberg take
# it to be so, and in their examples the share is as much as 0.36.
NEGLIGIBLE = 0.5


@dataclass(frozen=True, eq=False)
class Geometry:
    """The whitened surface behind a result, and the scalars that it is stated in.

    Attributes
    ----------
    layout : Layout
        The scalars of all free variables.
    scalars : array of int, of shape (scalars,)
        The positions in ``layout`` of those under study, which are those that move a mean.
    estimate : array of shape (scalars,)
    factor : array of shape (scalars, m)
        Their derivatives in the whitened coordinates: the rows of Kass and Slate's L.
    free : list of int
        The positions among ``scalars`` of the m parameters, which determine the rest.
    surface : Surface
    frame : Frame
        The whitened coordinates.
    degrees_of_freedom : float
        Those of s², or infinity if no σ is estimated.
    observations : int
    place : str
        What the printout calls the estimate.
    notes : list of str
    """

    layout: Layout
    scalars: Array
    estimate: Array
    factor: Array
    free: list[int]
    surface: Surface
    frame: arrays.Frame
    degrees_of_freedom: float
    observations: int
    place: str
    notes: list[str]

    @cached_property
    def labels(self) -> list[str]:
        """The names of ``scalars``."""
        return [self.layout.labels[i] for i in self.scalars]

    def select(self, names: str | Sequence[str]) -> list[int]:
        """The positions among ``scalars`` of the named variables or scalars, without repeats."""
        self.layout.select(names)  # refuses unknown names, and none at all
        position_of = {int(scalar): i for i, scalar in enumerate(self.scalars)}
        chosen: list[int] = []
        for name in [names] if isinstance(names, str) else names:
            positions = [position_of[i] for i in self.layout.select(name) if i in position_of]
            if not positions:
                raise ValueError(
                    f"{name!r} has no curvature: it is a dispersion, or no mean depends on it. "
                    f"Choose from {listed(self.labels, printout.ROWS_SHOWN)}."
                )
            chosen += positions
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
            f"Curvature of {listed(self.labels)}: {printout.grade(self.total, self.guide)}\n"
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
            chosen = sorted(geometry.free[i] for i in printout.most_curved(totals, self.guide)[:2])
        else:
            chosen = geometry.select(var_names)
        chosen = [chosen[i] for i in arrays.independent_rows(geometry.factor[chosen])]
        names = [geometry.labels[i] for i in chosen]
        if len(chosen) != 2:
            raise ValueError(
                f"The plot needs exactly two parameters, not {len(chosen)} ({listed(names)})."
            )
        plane, _ = arrays.subset_axes(geometry.factor[chosen])

        def project(pairs: Array) -> Array:
            phi = pairs @ plane.T
            images = arrays.on_tangent_plane(geometry.surface, geometry.frame, self.alpha, phi)
            return images @ plane

        radius = np.sqrt(2) / arrays.guide(2, self.degrees_of_freedom)
        return plot_tangent_plane(project, radius, names, f"alpha = {self._alpha_name()}", ax)

    def _subset(self, chosen: list[int]) -> SubsetCurvature:
        """The curvatures of the scalars at these positions in the geometry."""
        rows = self._geometry.factor[chosen]
        rows = rows[arrays.independent_rows(rows)]
        parameter_effects, intrinsic, total = arrays.subset_curvatures(self.tangential, rows)
        return SubsetCurvature(
            labels=[self._geometry.labels[i] for i in chosen],
            parameter_effects=parameter_effects,
            intrinsic=intrinsic,
            total=total,
            guide=arrays.guide(len(rows), self.degrees_of_freedom),
        )

    def _table(self) -> pd.DataFrame:
        """What ``summary`` returns, without its warning."""
        labels = self._geometry.labels
        rows = [vars(self._subset([i])) for i in range(len(labels))]
        return pd.DataFrame(rows, index=labels).drop(columns="labels")

    def _caveat(self) -> str | None:
        """The warning that the curvatures of subsets do not apply, or None if they do."""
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
        """α as text, with its letter if it has one."""
        for name, value in ALPHAS.items():
            if np.isclose(value, self.alpha):
                return f"{self.alpha:.3g} ({name})"
        return f"{self.alpha:.3g}"

    def __repr__(self) -> str:
        geometry = self._geometry
        table = self._table()
        size = len(self.labels)
        heading = (
            f"Curvature at {geometry.place}: {printout.counted(size, 'parameter')}, "
            f"{printout.counted(geometry.observations, 'observation')}, "
            f"alpha = {self._alpha_name()}"
        )
        whole_model = [
            ("parameter effects", self.max_parameter_effects, np.sqrt(size * self.omega2_rms)),
            ("intrinsic", self.max_intrinsic, np.sqrt(size * self.gamma2_rms)),
        ]
        lines = printout.table_lines(whole_model, self.guide, table)
        texts = printout.interpretation(
            self.max_parameter_effects, self.max_intrinsic, self.guide, table
        )
        if caveat := self._caveat():
            texts.append(caveat)
        return "\n".join([heading, "", *lines, "", *printout.paragraphs(texts + geometry.notes)])


def curvature_of(geometry: Geometry, alpha: float) -> Curvature:
    """Compute the curvature array of a whitened surface, and all its summaries."""
    tangential, normal = arrays.curvature_array(geometry.surface, geometry.frame, alpha)
    omega2, m2_omega_bar2, omega2_rms = arrays.scalar_summaries(tangential)
    gamma2, m2_gamma_bar2, gamma2_rms = arrays.scalar_summaries(normal)
    return Curvature(
        labels=[geometry.labels[i] for i in geometry.free],
        estimate=geometry.estimate[geometry.free],
        alpha=alpha,
        tangential=tangential,
        normal=normal,
        omega2=omega2,
        m2_omega_bar2=m2_omega_bar2,
        omega2_rms=omega2_rms,
        gamma2=gamma2,
        m2_gamma_bar2=m2_gamma_bar2,
        gamma2_rms=gamma2_rms,
        max_parameter_effects=arrays.max_curvature(tangential),
        max_intrinsic=arrays.max_curvature(normal),
        guide=arrays.guide(len(tangential), geometry.degrees_of_freedom),
        degrees_of_freedom=geometry.degrees_of_freedom,
        _geometry=geometry,
    )
