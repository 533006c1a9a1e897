"""``Report.plot``: check the arguments, and draw the kind that is wanted or say why not."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_normality._core.arguments import Names
from pymc_normality._core.errors import InputError, NormalityError
from pymc_normality._core.normal import MAX_DENSE
from pymc_normality._core.plotting import pyplot
from pymc_normality._methods.hodges.bounds import ellipsoid_bounds, integrals_of
from pymc_normality._methods.hodges.draws.check import check_draws
from pymc_normality._methods.hodges.draws.joint import ELLIPSOID_LEVELS, QUOTED_LEVEL
from pymc_normality._methods.hodges.draws.results import DrawsCheck
from pymc_normality._methods.hodges.subject import whitened_posterior
from pymc_normality._report.plots.coverage import plot_coverage
from pymc_normality._report.plots.density_plots import draw_contours, draw_rays
from pymc_normality._report.plots.errors import plot_errors
from pymc_normality._report.plots.marginals import plot_marginals
from pymc_normality._report.plots.selection import rows_to_plot
from pymc_normality._report.plots.style import notice
from pymc_normality._verdict.diagnosis import Diagnosis
from pymc_normality._verdict.results import worst_first

KINDS = ("errors", "marginals", "rays", "contours", "coverage")
DENSITY_KINDS = ("rays", "contours")  # which evaluate the model

# How many scalars are drawn by default, and at most: more would not be legible.
DEFAULT_MARGINALS = 3
MAX_MARGINALS = 12
DEFAULT_COVERAGE_CURVES = 1
MAX_COVERAGE_CURVES = 4

# With more parameters Hodges' search would take far longer than all the other plots together.
MAX_SIZE_FOR_BOUNDS = 100


def plot(
    report: Diagnosis, kind: str, var_names: Names, idata: Any, ax: Any, rng: np.random.Generator
) -> Any:
    """Draw a plot and return its axes, as ``Report.plot`` describes."""
    _check_arguments(kind, idata, ax)
    check = as_draws_check(report, idata, rng)
    obstacle = why_no_plot(report, kind, check)
    if obstacle is None:
        return draw_plot(report, kind, var_names, check, ax, rng)

    first, *others = np.ravel(ax)
    first = notice(first, f"Laplace approximation: {report.verdict}", obstacle)
    for other in others:
        other.set_axis_off()
    if ax is None:
        return np.array([first]) if kind == "marginals" else first
    return ax


def _check_arguments(kind: str, idata: Any, ax: Any) -> None:
    """Raise an error for a bad argument, or if matplotlib is missing, before any figure is made."""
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


def as_draws_check(report: Diagnosis, idata: Any, rng: np.random.Generator) -> DrawsCheck | None:
    """Return the check of the report's normal against the user's draws; None if there are none.

    ``idata`` may be that check already. It must then be of the same normal.
    """
    if idata is None:
        return None
    if not isinstance(idata, DrawsCheck):
        if report._assessment is None:
            raise NormalityError(
                "This report was read back from storage, so it has no model to check the draws "
                "against. Pass idata=pmn.check_draws(idata, model)."
            )
        return check_draws(idata, report, random_seed=rng)
    is_same_normal = all(
        getattr(idata, name) == getattr(report, name)
        for name in ("source", "scale", "jacobian", "_marginalized")
    )
    if not is_same_normal or set(report._layout.labels).isdisjoint(idata.summary().index):
        raise InputError(
            "This check is of another normal or other variables than the report. Make it with "
            "pmn.check_draws(idata, report)."
        )
    return idata


def why_no_plot(report: Diagnosis, kind: str, check: DrawsCheck | None = None) -> str | None:
    """Return why there is nothing to draw for this kind of plot, or None if there is something.

    It does not ask whether the report still has its model, which ``DENSITY_KINDS`` also need.
    """
    if kind not in DENSITY_KINDS:
        shows_draws = kind == "coverage" and check is not None and len(check.ellipsoids) > 0
        return None if report._marginals or shows_draws else " ".join(report.reasons)
    if report.laplace is None:
        return " ".join(report.reasons)
    if not np.isfinite(report.laplace.log_evidence):
        return "The posterior density is zero at the centre of the normal."
    size = report.laplace.mean.size
    if report._marginalized and report.third_order:  # only the outer parameters are shown
        size = report.third_order.posterior_mean.size
    if size > MAX_DENSE:
        return f"Rays and contours need a dense matrix, so at most {MAX_DENSE:,} parameters."
    if kind == "contours" and size == 1:
        parameters = "outer parameters" if report._marginalized else "parameters"
        return f"Contours need two {parameters}, and the model has one. See plot('rays')."
    return None


def draw_plot(
    report: Diagnosis,
    kind: str,
    var_names: Names,
    check: DrawsCheck | None,
    ax: Any,
    rng: np.random.Generator,
) -> Any:
    """Draw a plot to which ``why_no_plot`` has no objection, and return its axes."""
    if kind == "errors":
        scalars = report._layout.size
        named = set(rows_to_plot(report, var_names, default=scalars, most=scalars))
        return plot_errors(report, [i for i in worst_first(report) if i in named], ax)
    if kind == "marginals":
        if ax is None:
            rows = rows_to_plot(report, var_names, DEFAULT_MARGINALS, MAX_MARGINALS)
        else:
            rows = rows_to_plot(report, var_names, default=np.size(ax), most=np.size(ax))
        return plot_marginals(report, rows, ax)
    with np.errstate(all="ignore"):  # far points overflow, and then count as outside the support
        if kind == "rays":
            return draw_rays(report, var_names, ax)
        if kind == "contours":
            return draw_contours(report, var_names, ax)
        rows = rows_to_plot(report, var_names, DEFAULT_COVERAGE_CURVES, MAX_COVERAGE_CURVES)
        bounds = check.ellipsoids if check else _hodges_bounds(report, rng)
    return plot_coverage(report, rows, bounds, check, ax)


def _hodges_bounds(report: Diagnosis, rng: np.random.Generator) -> pd.DataFrame | str:
    """Return Hodges' (1987) bounds on the ellipsoids' probabilities, or why there are none.

    The table has the columns "nominal", "lower" and "upper". It needs no MCMC draws, since the
    posterior's normalising constant comes from importance sampling.
    """
    assessment = report._assessment
    if assessment is None:
        return "a stored report has no density"
    if report._fit.target.size > MAX_SIZE_FOR_BOUNDS:
        return f"with over {MAX_SIZE_FOR_BOUNDS} parameters, see hodges_integrals"
    if report._marginalized:
        return "they do not apply to a nested normal"
    log_evidence = assessment.constant(rng) if assessment.can_correct else None
    if log_evidence is None or not log_evidence.trusted:
        return "the importance weights cannot be trusted"
    subject = whitened_posterior(assessment.approximation, "evidence", log_evidence)
    # One ellipsoid is searched, and its extreme directions are followed to the others.
    integrals = integrals_of(subject, 0.0, QUOTED_LEVEL, rng)
    rows = [(level, *ellipsoid_bounds(subject, integrals, level)) for level in ELLIPSOID_LEVELS]
    return pd.DataFrame(rows, columns=["nominal", "lower", "upper"])
