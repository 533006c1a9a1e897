"""The three routes from a screened posterior to draws: the normal, corrected draws, and NUTS.

``draw_as_advised`` chooses among them for ``Report.sample``, and ``_sample/routing.py`` for
``pmn.sample``. Each route also returns the assessment as it stands afterwards, since its draws may
lead to a new mode or contradict a verdict.
"""

from contextlib import suppress
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from pymc_normality._core import budget
from pymc_normality._core.density import LARGE, Array, Density
from pymc_normality._core.draws import Draws
from pymc_normality._core.errors import NormalityError
from pymc_normality._core.progress import stage
from pymc_normality._core.sample_options import SampleOptions
from pymc_normality._importance.resampling import DrawRequest, Resampled, planned_work
from pymc_normality._laplace.approximation import Approximation
from pymc_normality._laplace.fit import refuse_improper
from pymc_normality._laplace.new_modes import with_more_states
from pymc_normality._nuts.driver import NutsSampler
from pymc_normality._nuts.runner import BATCHED
from pymc_normality._verdict.assessment import Assessment, assess
from pymc_normality._verdict.final_draws import revised_by_draws
from pymc_normality._verdict.rule import Advice, Verdict

# The normal is given up once it has made this many times the draws that are wanted, and too few of
# them were in the support.
_MAX_REDRAWS = 20
# The effective size that is assumed for each draw of NUTS. Below this, its draws have a warning.
_NUTS_EFFICIENCY = 0.1
# Probes for the edge of the support are draws that are moved this many times as far out. An edge
# that one draw in 300,000 would cross is missed by so many probes once in 30,000 times.
_PROBE_STRETCH = 3.0
_PROBES = 150
_FEWEST_DRAWS = 1000  # in all chains; fewer corrected draws than these would take no less work
UNSEARCHED = " The search for other modes was cut short; pmn.diagnose makes all of it."

RouteResult: TypeAlias = tuple[Draws, Assessment]
RouteAttempt: TypeAlias = tuple[Draws | None, Assessment]  # of a route that can fail


def draw_as_advised(
    assessment: Assessment,
    options: SampleOptions,
    rng: np.random.Generator,
    allow_nuts: bool = True,
) -> RouteResult:
    """Draw by the method that was asked for; for "auto", from the normal if that is advised.

    Corrected draws come next. If they fail too, NUTS stands in, but only with ``allow_nuts``, and
    only if the screen found all the mass, so that the weights alone failed.

    Raises
    ------
    NormalityError
        If none of the routes that are allowed gives draws.
    """
    method = options.method
    draws = None
    with np.errstate(all="ignore"):  # far draws overflow, and then count as outside the support
        if method == "nuts":
            return draw_by_nuts(assessment, options, rng)
        if method == "auto":
            assessment = _with_all_variables(assessment, rng)
        is_advised = assessment.results.advice == Advice.LAPLACE
        covers_all_mass = assessment.sampling is not None and assessment.sampling.covers_all_mass

        if method == "laplace":
            draws, assessment = draw_from_normal(assessment, options, rng, in_support=False)
        elif method == "auto" and is_advised:
            draws, assessment = draw_from_normal(assessment, options, rng, in_support=True)
        if draws is None:
            draws, assessment = draw_corrected(assessment, options, rng)
        if draws is None and covers_all_mass and allow_nuts:
            return draw_by_nuts(assessment, options, rng)
    if draws is None:
        raise _cannot_correct_error(assessment)
    return draws, assessment


def draw_from_normal(
    assessment: Assessment, options: SampleOptions, rng: np.random.Generator, in_support: bool
) -> RouteAttempt:
    """Draw from the normal that was judged.

    With ``in_support``, draws at which the posterior has no density are replaced. If nearly all
    are such, it gives None in place of the draws.
    """
    normal = assessment.approximation.require_normal()
    fit = assessment.approximation.fit
    count = options.chains * options.draws
    points = np.empty((0, normal.mean.size))
    proposals = 0
    while len(points) < count:
        if proposals >= _MAX_REDRAWS * max(count, 10):
            return None, assessment
        batch = normal.points(rng.standard_normal((count, normal.mean.size)))
        if in_support:
            batch = _points_in_support(fit.target, normal.mean, batch)
        points = np.vstack([points, batch])
        proposals += count
    # No weights are applied, so there is no k-hat of these draws to record.
    attrs = {"method": "laplace", "khat": np.nan, "ess": float(count), "proposals": proposals}
    draws = Draws(points[:count].reshape(options.chains, options.draws, -1), attrs, fit.scale)
    results = assessment.results
    route = f"Drew from the Laplace approximation, which is {results.verdict}"
    is_withheld = results.verdict == Verdict.ADEQUATE and results.advice != Advice.LAPLACE
    route += " for the variables, but not advised for predictions." if is_withheld else "."
    return _labelled(draws, assessment, route), assessment


def draw_corrected(
    assessment: Assessment, options: SampleOptions, rng: np.random.Generator
) -> RouteAttempt:
    """Draw by importance resampling. If that fails its checks, it gives None for the draws."""
    stage("Correcting the normal's draws", None)
    count = _draws_in_time(assessment, options)
    resampled, approximation = assessment.corrected(rng, count, options.chains)
    assessment = _reassessed(assessment, approximation, rng)
    if resampled is None:
        return None, assessment
    return corrected_result(resampled, assessment, options, "no NUTS needed.")


def corrected_result(
    resampled: Resampled, assessment: Assessment, options: SampleOptions, remark: str
) -> RouteResult:
    """Return resampled points as draws. ``remark`` ends the sentence on their route."""
    budget.current().stop_clock()
    attrs = {name: getattr(resampled, name) for name in ("correction", "khat", "ess", "proposals")}
    lp = resampled.logp.reshape(options.chains, -1)
    stats = {"lp": lp} if np.isfinite(lp).all() else {}
    points = resampled.points.reshape(*lp.shape, -1)
    draws = _with_shortfall(Draws(points, {"method": "corrected", **attrs}, stats=stats), options)
    assessment = revised_by_draws(assessment, draws.flat, attrs["ess"], Advice.CORRECTED)
    route = f"Took corrected draws ({resampled.correction}), which passed their checks: {remark}"
    return _labelled(draws, assessment, route), assessment


def draw_by_nuts(
    assessment: Assessment,
    options: SampleOptions,
    rng: np.random.Generator,
    nuts: NutsSampler | None = None,
    why: str | None = None,
) -> RouteResult:
    """Draw with NUTS, or go on with the sampler ``nuts`` if it has begun.

    ``why`` is a clause that gives the reason, if the screen does not show it.

    Raises
    ------
    NormalityError
        If the posterior is shown to be improper, by the screen or at a mode that the chains found.
    """
    refuse_if_improper(assessment.approximation)
    why = why or _why_nuts(assessment, options)
    nuts = nuts or NutsSampler(assessment.approximation, options, rng)
    draws = nuts.draws()
    with suppress(budget.OutOfTime):  # the draws then stand, with a warning
        if wider := with_more_states(nuts.approximation, draws.flat, rng):
            return draw_by_nuts(_reassessed(assessment, wider, rng), options, rng, why=why)
    assessment = _reassessed(assessment, nuts.approximation, rng)
    budget.current().stop_clock()
    refuse_if_improper(nuts.approximation)
    if not draws.warnings:
        ess = len(draws.flat) * _NUTS_EFFICIENCY
        assessment = revised_by_draws(assessment, draws.flat, ess, Advice.MCMC)

    attrs = draws.attrs
    whose = "" if attrs["nuts_sampler"] == BATCHED else f" ({attrs['nuts_sampler']})"
    is_fitted = attrs["coordinates"] == "fitted"
    where = "in coordinates fitted to the posterior" if is_fitted else "on the model as written"
    route = f"Ran NUTS{whose} {where}, {why}.{'' if nuts.has_searched else UNSEARCHED}"
    return _labelled(_with_shortfall(draws, options), assessment, route), assessment


def refuse_if_improper(approximation: Approximation) -> None:
    """Raise an error if the posterior is shown to be improper, as an unfinished search cannot."""
    if not approximation.is_unfinished:
        refuse_improper(approximation.fit)


def _why_nuts(assessment: Assessment, options: SampleOptions) -> str:
    """The clause that says why NUTS runs."""
    if options.method == "nuts":
        return "as asked"
    if assessment.can_correct:
        return "because the corrected draws failed their checks or took too long"
    if assessment.approximation.is_unfinished:
        return "because the screen was taking too long"
    if assessment.approximation.normal is None:
        return "because the screen found no regular mode to correct draws from"
    return "because corrected draws could not be trusted"


def _with_shortfall(draws: Draws, options: SampleOptions) -> Draws:
    """Return the draws, with a warning if ``max_seconds`` made them fewer than were asked for."""
    count = draws.points.shape[1]
    if count == options.draws:
        return draws
    warning = (
        f"max_seconds={options.max_seconds:g} allowed only {count:,} of the {options.draws:,} "
        "draws in each chain."
    )
    return replace(draws, warnings=[warning, *draws.warnings])


def _draws_in_time(assessment: Assessment, options: SampleOptions) -> int:
    """The corrected draws in each chain, of those that are asked for, that there is time for."""
    draws = options.draws
    while assessment.sampling and draws * options.chains > _FEWEST_DRAWS:
        work = planned_work(assessment.sampling.run, DrawRequest(draws, options.chains))
        if work <= budget.current().work_in_time:
            break
        draws = (draws + 1) // 2 if draws > 1 else 0
    return max(draws, 1)


def _labelled(draws: Draws, assessment: Assessment, route: str) -> Draws:
    """Return the draws, with the verdict and the sentence on their route in their ``attrs``."""
    attrs = {"laplace_verdict": str(assessment.results.verdict), **draws.attrs, "route": route}
    return replace(draws, attrs=attrs)


def _points_in_support(density: Density, centre: Array, points: Array) -> Array:
    """Return those of the points, of shape (draws, size), at which the density is not zero.

    If it is expensive to evaluate them all, a few are first moved far out from ``centre``, of shape
    (size,). If even those are in the support, all the points are taken to be.
    """
    if len(points) > _PROBES and len(points) * density.cost > LARGE:
        probes = centre + _PROBE_STRETCH * (points[:_PROBES] - centre)
        if np.isfinite(density.logp(probes)).all():
            return points
    return points[np.isfinite(density.logp(points))]


def _reassessed(
    assessment: Assessment, approximation: Approximation, rng: np.random.Generator
) -> Assessment:
    """Return the assessment, made again if draws have led to a fit with a new mode."""
    if approximation is assessment.approximation:
        return assessment
    results = assessment.results
    with budget.portion():  # if that is interrupted, the rest of the call goes on
        return assess(approximation, list(results._layout.slices), results.tolerance, rng)


def _with_all_variables(assessment: Assessment, rng: np.random.Generator) -> Assessment:
    """Return the assessment, made again if it left out a free variable.

    The draws hold every variable, so a verdict on some of them is not enough.
    """
    posterior = assessment.approximation.fit.posterior
    results = assessment.results
    free_names = posterior.graphs.client.variables(posterior.model)
    if set(free_names) <= set(results._layout.slices):
        return assessment
    names = list(dict.fromkeys([*free_names, *results._layout.slices]))
    with budget.portion():
        return assess(assessment.approximation, names, results.tolerance, rng)


def _cannot_correct_error(assessment: Assessment) -> NormalityError:
    """Return the error for draws that cannot be corrected, with the report's first reasons."""
    opening = "The draws cannot be corrected"
    if assessment.sampling and assessment.sampling.run.why_unreliable:
        opening += f": {assessment.sampling.run.why_unreliable}"
    reasons = " ".join(assessment.results.reasons[:2])
    return NormalityError(
        f'{opening}. {reasons} Run MCMC, with pmn.sample(report) or report.sample(method="nuts").'
    )
