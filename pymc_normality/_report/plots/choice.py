"""Choose what a plot shows, and compute the arrays that need the live density."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_normality._core.arguments import Names
from pymc_normality._core.density import Array, Density
from pymc_normality._core.errors import InputError, NormalityError
from pymc_normality._core.layout import Layout
from pymc_normality._core.normal import MAX_DENSE, Normal
from pymc_normality._core.plotting import pyplot
from pymc_normality._core.text import name_list
from pymc_normality._methods.hodges.bounds import bounds_like, integrals_of
from pymc_normality._methods.hodges.draws.check import LEVELS, QUOTED, check_draws
from pymc_normality._methods.hodges.draws.results import DrawsCheck
from pymc_normality._methods.hodges.subject import subject_of
from pymc_normality._report.plots.coverage import plot_coverage
from pymc_normality._report.plots.cross_sections import plane, worst_coordinates, worst_rays
from pymc_normality._report.plots.errors import plot_errors
from pymc_normality._report.plots.marginals import plot_marginals
from pymc_normality._report.plots.rays_and_contours import plot_contours, plot_rays
from pymc_normality._report.plots.style import notice
from pymc_normality._verdict.diagnosis import Diagnosis
from pymc_normality._verdict.results import Results, worst_first

KINDS = ("errors", "marginals", "rays", "contours", "coverage")
# How many are drawn by default, and at most: more would not be legible.
MARGINALS, MAX_MARGINALS = 3, 12
RAYS, MAX_RAYS = 3, 6
INTERVALS, MAX_INTERVALS = 1, 4
# With more parameters Hodges' search would take far longer than all the other plots together.
MAX_BOUNDED = 100


def _selected(var_names: str | Sequence[str], *layouts: Layout) -> list[int]:
    """The positions that the names have in whichever layout knows them."""
    names = name_list(var_names)
    chosen: list[int] = []
    dropped: set[int] = set()
    for name in names:
        known = [x for x in layouts if name in x.slices or name in x.labels]
        if name.startswith("~") and not known:
            dropped.update(_selected(name[1:], *layouts))
        else:
            chosen += (known or layouts)[0].select(name)
    everything = range(layouts[0].size if dropped else 0)
    if not (chosen := [i for i in dict.fromkeys(chosen or everything) if i not in dropped]):
        raise ValueError(f"var_names selects nothing. Choose from {list(layouts[0].slices)}.")
    return chosen


def _rows(results: Results, var_names: Names, default: int, most: int) -> list[int]:
    """The worst scalars; or the named ones, in their order if they all fit."""
    ranked = worst_first(results)
    if var_names is None:
        return ranked[:default]
    named = _selected(var_names, results._layout)
    return named if len(named) <= most else np.array(ranked)[np.isin(ranked, named)][:most].tolist()


def obstacle(report: Diagnosis, kind: str, check: DrawsCheck | None = None) -> str | None:
    """Why there is nothing to draw, if there is not. Rays and contours need a live report."""
    if kind not in ("rays", "contours"):
        drawn = kind == "coverage" and check is not None and len(check.ellipsoids)
        return None if report._marginals or drawn else " ".join(report.reasons)
    if report.laplace is None:
        return " ".join(report.reasons)
    if not np.isfinite(report.laplace.log_evidence):
        return "The posterior density is zero at the centre of the normal."
    third, size = report.third_order, report.laplace.mean.size
    if report.marginalized and third:
        size = third.posterior_mean.size
    if size > MAX_DENSE:
        return f"Rays and contours need a dense matrix, so at most {MAX_DENSE:,} parameters."
    if kind == "contours" and size == 1:
        which = "outer " * bool(report.marginalized)
        return f"Contours need two {which}parameters, and the model has one. See plot('rays')."
    return None


@dataclass(frozen=True, eq=False)
class _Space:
    """What rays and contours cut through: the posterior, or a nested normal's outer marginal."""

    density: Density
    normal: Normal
    layouts: tuple[Layout, Layout]
    other_mode: Array | None


def _space(report: Diagnosis) -> _Space:
    fit, third = report._fit, report.third_order
    if fit.outer and third:
        _, mode_search, mode = fit.outer.regular
        other = mode_search.modes[1].point if mode_search.modes[1:] else None
        return _Space(
            mode_search.density, mode.normal, (third._layouts[0], third._layouts[1]), other
        )
    normal = report._live.approximation.require_normal().dense("This plot")
    layouts = fit.posterior.named_layout, fit.posterior.layout(report.scale)
    return _Space(fit.target, normal, layouts, _other_mode(report))


def _parameters(report: Diagnosis, space: _Space, var_names: Names) -> list[int] | None:
    """The coordinates behind the names. Axes say so if that is a client's centred intercept."""
    client, names = report._fit.posterior.graphs.client, []
    for name in name_list(var_names or []):
        variable = name.removeprefix("~").partition("[")[0]
        names.append(name.replace(variable, client.behind(variable), 1))
        if names[-1].partition("[")[0] in report.marginalized:
            raise ValueError(
                f"{name!r} was integrated out, and this plot shows the outer parameters. See "
                "plot('marginals') for it."
            )
    return None if var_names is None else _selected(names, *space.layouts)


def _titled(ax: Any, report: Diagnosis) -> Any:
    if report.marginalized:
        ax.set_title(f"{ax.get_title()}\n(the effects integrated out by Laplace's method)")
    return ax


def _rays(report: Diagnosis, var_names: Names, ax: Any) -> Any:
    space, third = _space(report), report.third_order
    among = _parameters(report, space, var_names)
    skew = space.normal.whiten(third.posterior_mean) if third else None
    count = MAX_RAYS if among else RAYS
    rays = worst_rays(space.density, space.normal, among, count, skew, space.other_mode)
    return _titled(plot_rays(rays, space.layouts[1].labels, ax), report)


def _contours(report: Diagnosis, var_names: Names, ax: Any) -> Any:
    space, fit = _space(report), report._fit
    pair, size = _parameters(report, space, var_names) or [], space.normal.mean.size
    if not pair:
        behind = fit.posterior.graphs.client.behind
        layout = Layout(tuple(replace(x, name=behind(x.name)) for x in report._layout.variables))
        ranked = fit.posterior.coordinates_of(layout)[worst_first(report)]
        shown = fit.outer.regular[0].hierarchy.outer if fit.outer else np.arange(size)
        pair = sorted(shown.searchsorted(ranked[np.isin(ranked, shown)][:2]).tolist())
    if len(pair) > 2:
        pair = sorted(worst_coordinates(space.density, space.normal, pair)[:2])
    if len(pair) < 2:
        others = [i for i in range(size) if i not in pair]
        pair = [*pair, *worst_coordinates(space.density, space.normal, others)][:2]
    grid = plane(space.density, space.normal, pair, space.other_mode)
    return _titled(
        plot_contours(grid, [space.layouts[1].labels[i] for i in pair], size - 2, ax), report
    )


def _other_mode(report: Diagnosis) -> Array | None:
    """The second highest mode, if it has mass enough to matter: near the first, all looks well."""
    fit = report._fit
    if (
        len(fit.mode_search.modes) < 2
        or len(report.mode_shares) < 2
        or report.mode_shares[1] < report.tolerance / 5
    ):
        return None
    return fit.posterior.convert(fit.mode_search.modes[1].point[None], "unconstrained", fit.scale)[
        0
    ]


def checked(report: Diagnosis, idata: Any, rng: np.random.Generator) -> DrawsCheck | None:
    """The check of the report's normal against the user's draws, unless they bring it."""

    if idata is None:
        return None
    if not isinstance(idata, DrawsCheck):
        if report._assessment is None:
            raise NormalityError(
                "This report was read back from storage, so it has no model to check the draws "
                "against. Pass idata=pmn.check_draws(idata, model)."
            )
        return check_draws(idata, report, random_seed=rng)
    same = all(
        getattr(idata, x) == getattr(report, x)
        for x in ("source", "scale", "jacobian", "_marginalized")
    )
    if not same or set(report._layout.labels).isdisjoint(idata.summary().index):
        raise InputError(
            "This check is of another normal or other variables than the report. Make it with "
            "pmn.check_draws(idata, report)."
        )
    return idata


def _bounds(report: Diagnosis, rng: np.random.Generator) -> pd.DataFrame | str:
    """Hodges' bounds without draws, or why there are none."""

    untrusted = "the importance weights cannot be trusted"
    if (live := report._assessment) is None:
        return "a stored report has no density"
    if report._fit.target.size > MAX_BOUNDED:
        return f"with over {MAX_BOUNDED} parameters, see hodges_integrals"
    if report.marginalized:
        return "they do not apply to a nested normal"
    if not live.can_correct or not (constant := live.constant(rng)).trusted:
        return untrusted
    subject = subject_of(live.approximation, "evidence", constant)
    searched = integrals_of(subject, 0.0, QUOTED, rng)
    rows = [(level, *bounds_like(subject, searched, level)) for level in LEVELS]
    return pd.DataFrame(rows, columns=["nominal", "lower", "upper"])


def draw(
    report: Diagnosis,
    kind: str,
    var_names: Names,
    check: DrawsCheck | None,
    ax: Any,
    rng: np.random.Generator,
) -> Any:
    """A plot that has no obstacle."""
    if kind == "errors":
        named = set(_rows(report, var_names, *[report._layout.size] * 2))
        return plot_errors(report, [i for i in worst_first(report) if i in named], ax)
    if kind == "marginals":
        room = None if ax is None else np.size(ax)
        rows = _rows(report, var_names, room or MARGINALS, room or MAX_MARGINALS)
        return plot_marginals(report, rows, ax)
    with np.errstate(all="ignore"):  # far points overflow, and then count as outside the support
        if kind != "coverage":
            return (_rays if kind == "rays" else _contours)(report, var_names, ax)
        rows = _rows(report, var_names, INTERVALS, MAX_INTERVALS)
        bounds = check.ellipsoids if check else _bounds(report, rng)
    return plot_coverage(report, rows, bounds, check, ax)


def plot(
    report: Diagnosis, kind: str, var_names: Names, idata: Any, ax: Any, rng: np.random.Generator
) -> Any:
    """See ``Report.plot``."""
    if not isinstance(kind, str) or kind not in KINDS:
        raise ValueError(f"kind must be one of {KINDS}, not {kind!r}.")
    if idata is not None and kind != "coverage":
        raise ValueError(f"Only kind='coverage' shows draws; leave out idata for {kind!r}.")
    axes_type = pyplot().Axes
    if ax is not None:
        given = np.ravel(ax) if kind == "marginals" else [ax]
        if not len(given) or not all(isinstance(one, axes_type) for one in given):
            wanted = "matplotlib Axes, or an array of them" if kind == "marginals" else "one Axes"
            raise TypeError(f"For kind={kind!r}, ax must be {wanted}, not {type(ax).__name__}.")
    check = checked(report, idata, rng)
    if (why := obstacle(report, kind, check)) is None:
        return draw(report, kind, var_names, check, ax, rng)
    first, *others = np.ravel(ax)
    first = notice(first, f"Laplace approximation: {report.verdict}", why)
    for other in others:
        other.set_axis_off()
    if ax is None:
        return np.array([first]) if kind == "marginals" else first
    return ax
