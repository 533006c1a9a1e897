"""Choose what a plot shows, and compute the arrays that need the live density."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_normality._core.arguments import Names
from pymc_normality._core.density import Array
from pymc_normality._core.layout import Layout
from pymc_normality._core.words import name_list
from pymc_normality._errors import InputError, NormalityError
from pymc_normality._hodges.bounds import bounds_like, integrals_of, subject_of
from pymc_normality._hodges.draws.check import LEVELS, QUOTED, check_draws
from pymc_normality._hodges.draws.results import DrawsCheck
from pymc_normality._judging.diagnosis import Diagnosis
from pymc_normality._judging.results import Results, worst_first
from pymc_normality._report.plots.canvas import pyplot
from pymc_normality._report.plots.coverage import plot_coverage
from pymc_normality._report.plots.cross_sections import plane, worst_coordinates, worst_rays
from pymc_normality._report.plots.errors import plot_errors
from pymc_normality._report.plots.marginals import plot_marginals
from pymc_normality._report.plots.rays_and_contours import plot_contours, plot_rays
from pymc_normality._report.plots.style import notice
from pymc_normality._sampling.log_evidence import by_importance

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


def _parameters(report: Diagnosis, var_names: Names) -> list[int] | None:
    posterior = report._fit.posterior
    layouts = posterior.named_layout, posterior.layout(report.scale)
    return None if var_names is None else _selected(var_names, *layouts)


def obstacle(report: Diagnosis, kind: str, check: DrawsCheck | None = None) -> str | None:
    """Why there is nothing to draw, if there is not. Rays and contours need a live report."""
    if kind not in ("rays", "contours"):
        drawn = kind == "coverage" and check is not None and len(check.ellipsoids)
        return None if report._marginals or drawn else " ".join(report.reasons)
    if report.laplace is None:
        return " ".join(report.reasons)
    if not np.isfinite(report.laplace.log_evidence):
        return "The posterior density is zero at the centre of the normal."
    if kind == "contours" and report.laplace.mean.size == 1:
        return "Contours need two parameters, and the model has one. See plot('rays')."
    return None


def _other_mode(report: Diagnosis) -> Array | None:
    """The second highest mode, if it has mass enough to matter: near the first, all looks well."""
    fit = report._fit
    if len(report.mode_shares) < 2 or report.mode_shares[1] < report.tolerance / 5:
        return None
    return fit.posterior.convert(fit.landscape.modes[1].point[None], "unconstrained", fit.scale)[0]


def _rays(report: Diagnosis, var_names: Names, ax: Any) -> Any:
    normal, among = report._live.judged.require_normal(), _parameters(report, var_names)
    skew = normal.whiten(report.third_order.posterior_mean) if report.third_order else None
    count = MAX_RAYS if among else RAYS
    rays = worst_rays(report._fit.target, normal, among, count, skew, _other_mode(report))
    return plot_rays(rays, report._fit.posterior.layout(report.scale).labels, ax)


def _contours(report: Diagnosis, var_names: Names, ax: Any) -> Any:
    fit, normal = report._fit, report._live.judged.require_normal()
    pair, size = _parameters(report, var_names) or [], normal.mean.size
    if not pair:
        ranked = fit.posterior.coordinates_of(report._layout)[worst_first(report)]
        pair = sorted(ranked[ranked >= 0][:2].tolist())
    if len(pair) > 2:
        pair = sorted(worst_coordinates(fit.target, normal, pair)[:2])
    if len(pair) < 2:
        others = [i for i in range(size) if i not in pair]
        pair = [*pair, *worst_coordinates(fit.target, normal, others)][:2]
    labels = fit.posterior.layout(report.scale).labels
    grid = plane(fit.target, normal, pair, _other_mode(report))
    return plot_contours(grid, [labels[i] for i in pair], size - 2, ax)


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
    same = all(getattr(idata, x) == getattr(report, x) for x in ("source", "scale", "jacobian"))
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
    if live.evidence is None or not live.can_correct:
        return untrusted
    constant = by_importance(report._fit.landscape.density, live.evidence.proposal, rng)
    if not constant.trusted:
        return untrusted
    subject = subject_of(live.judged, "evidence", constant)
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
