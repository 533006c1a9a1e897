"""Choose the density and the parameters that the plots "rays" and "contours" show.

Both evaluate the model, so a report that was read back from storage cannot draw them.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_normality._core.arguments import Names
from pymc_normality._core.density import Array, Density
from pymc_normality._core.layout import Layout
from pymc_normality._core.normal import Normal
from pymc_normality._core.text import name_list
from pymc_normality._report.plots.cross_sections import (
    evaluate_plane,
    worst_coordinates,
    worst_rays,
)
from pymc_normality._report.plots.rays_and_contours import plot_contours, plot_rays
from pymc_normality._report.plots.selection import named_positions
from pymc_normality._verdict.diagnosis import Diagnosis
from pymc_normality._verdict.results import worst_first

# How many rays are drawn by default, and at most: more would not be legible.
DEFAULT_RAYS = 3
MAX_RAYS = 6


@dataclass(frozen=True, eq=False)
class _Space:
    """What rays and contours cut through: the posterior, or a nested normal's outer marginal.

    Attributes
    ----------
    density : Density
    normal : Normal
        Its approximation.
    named_layout, coordinate_layout : Layout
        Its coordinates under the names of the variables, such as ``sigma``, and under those of the
        scale that was judged, such as ``sigma_log__``.
    other_mode : array of shape (size,), or None
        The second highest mode, if that is to be shown.
    """

    density: Density
    normal: Normal
    named_layout: Layout
    coordinate_layout: Layout
    other_mode: Array | None


def draw_rays(report: Diagnosis, var_names: Names, ax: Any) -> Any:
    """Draw the log density along the worst rays, or along those of the named parameters."""
    space = _space_of(report)
    candidates = _named_coordinates(report, space, var_names)
    skew = None
    if report.third_order:
        skew = space.normal.whiten(report.third_order.posterior_mean)
    count = MAX_RAYS if candidates else DEFAULT_RAYS
    rays = worst_rays(space.density, space.normal, candidates, count, skew, space.other_mode)
    ax = plot_rays(rays, space.coordinate_layout.labels, ax)
    _note_if_nested(ax, report)
    return ax


def draw_contours(report: Diagnosis, var_names: Names, ax: Any) -> Any:
    """Draw the contours over two parameters: the named ones, or else the worst.

    If more or fewer than two are named, the departure along each parameter's ray settles the pair.
    """
    space = _space_of(report)
    size = space.normal.mean.size
    pair = _named_coordinates(report, space, var_names) or _worst_pair(report, size)
    if len(pair) > 2:
        pair = sorted(worst_coordinates(space.density, space.normal, pair)[:2])
    if len(pair) < 2:
        others = [i for i in range(size) if i not in pair]
        pair = [*pair, *worst_coordinates(space.density, space.normal, others)][:2]
    plane = evaluate_plane(space.density, space.normal, pair, space.other_mode)
    ax = plot_contours(plane, [space.coordinate_layout.labels[i] for i in pair], size, ax)
    _note_if_nested(ax, report)
    return ax


def _space_of(report: Diagnosis) -> _Space:
    """Return the outer marginal if a nested normal was judged, and else the posterior."""
    fit = report._fit
    if fit.judged_nested and report.third_order:
        _, mode_search, mode = fit.judged_nested.parts
        layouts = report.third_order._layouts
        other_mode = mode_search.modes[1].point if len(mode_search.modes) > 1 else None
        return _Space(mode_search.density, mode.normal, layouts[0], layouts[1], other_mode)
    normal = report._live.approximation.require_normal().dense("This plot")
    named_layout = fit.posterior.named_layout
    coordinate_layout = fit.posterior.layout(report.scale)
    return _Space(fit.target, normal, named_layout, coordinate_layout, _second_mode(report))


def _second_mode(report: Diagnosis) -> Array | None:
    """Return the second highest mode on the scale judged, if it has enough mass to matter.

    It must then be in the picture, since near the first mode all looks well.
    """
    fit = report._fit
    modes = fit.mode_search.modes
    shares = report.mode_shares
    if len(modes) < 2 or len(shares) < 2 or shares[1] < report.tolerance / 5:
        return None
    return fit.posterior.convert(modes[1].point[None], "unconstrained", fit.scale)[0]


def _named_coordinates(report: Diagnosis, space: _Space, var_names: Names) -> list[int] | None:
    """Return the coordinates behind the names, or None if no names are given.

    A client may report a variable in place of a hidden one, such as a centred intercept. The name
    then stands for the hidden one, and the axes say so.
    """
    client = report._fit.posterior.graphs.client
    names = []
    for name in name_list(var_names or []):
        variable = name.removeprefix("~").partition("[")[0]
        name_in_model = name.replace(variable, client.hidden_name(variable), 1)
        if name_in_model.partition("[")[0] in report._marginalized:
            raise ValueError(
                f"{name!r} was integrated out, and this plot shows the outer parameters. See "
                "plot('marginals') for it."
            )
        names.append(name_in_model)
    if var_names is None:
        return None
    return named_positions(names, space.named_layout, space.coordinate_layout)


def _worst_pair(report: Diagnosis, size: int) -> list[int]:
    """Return the coordinates of the two worst scalars that have one among the ``size`` shown.

    There may be fewer, since some scalars are effects, or depend on several coordinates.
    """
    fit = report._fit
    client = fit.posterior.graphs.client
    variables = tuple(replace(x, name=client.hidden_name(x.name)) for x in report._layout.variables)
    ranked = fit.posterior.coordinates_of(Layout(variables))[worst_first(report)]
    shown = fit.judged_nested.hierarchy.outer if fit.judged_nested else np.arange(size)
    worst_two = ranked[np.isin(ranked, shown)][:2]
    return sorted(shown.searchsorted(worst_two).tolist())


def _note_if_nested(ax: Any, report: Diagnosis) -> None:
    if report._marginalized:
        method = "quadrature" if report._fit.by_quadrature else "Laplace's method"
        ax.set_title(f"{ax.get_title()}\n(the effects integrated out by {method})")
