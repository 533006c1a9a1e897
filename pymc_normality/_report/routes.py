"""Choose the cheapest route to draws that can be trusted: the normal, corrected draws, or NUTS."""

from dataclasses import replace
from typing import TypeAlias

import numpy as np

from pymc_normality._core.density import LARGE, Array, Density
from pymc_normality._core.draws import Draws
from pymc_normality._core.errors import NormalityError
from pymc_normality._core.progress import stage
from pymc_normality._core.sample_options import SampleOptions
from pymc_normality._laplace.approximation import Approximation
from pymc_normality._laplace.fit import refuse_improper
from pymc_normality._nuts.driver import by_nuts
from pymc_normality._verdict.assessment import Assessment, assess
from pymc_normality._verdict.final_draws import held_to_draws
from pymc_normality._verdict.rule import Advice, Verdict

_REDRAWS = 20
_NUTS_EFFICIENCY = 0.1  # below this its draws come with a warning of their own
# A wall that one draw in 300,000 would cross is missed by so many scouts once in 30,000 times.
_SCOUTS, _FARTHER = 150, 3.0


# Draws, and the screen as it stands after them.
Routed: TypeAlias = tuple[Draws, Assessment]
Attempt: TypeAlias = tuple[Draws | None, Assessment]


def _explained(drawn: Draws, assessment: Assessment, route: str) -> Routed:
    """The draws with their route and the verdict, which is theirs if they contradict the screen."""
    if drawn.attrs["method"] == "corrected":
        assessment = held_to_draws(assessment, drawn.flat, drawn.attrs["ess"], Advice.CORRECTED)
    elif drawn.attrs["method"] == "nuts" and not drawn.warnings:
        ess = len(drawn.flat) * _NUTS_EFFICIENCY
        assessment = held_to_draws(assessment, drawn.flat, ess, Advice.MCMC)
    attrs = {"laplace_verdict": str(assessment.results.verdict), **drawn.attrs, "route": route}
    return replace(drawn, attrs=attrs), assessment


def _supported(density: Density, centre: Array, points: Array) -> Array:
    """The points that have a density. Where that is dear to ask, scouts first look for a wall."""
    if len(points) > _SCOUTS and len(points) * density.cost > LARGE:
        scouts = centre + _FARTHER * (points[:_SCOUTS] - centre)
        if np.isfinite(density.logp(scouts)).all():
            return points
    return points[np.isfinite(density.logp(points))]


def _from_normal(
    assessment: Assessment, options: SampleOptions, rng: np.random.Generator, in_support: bool
) -> Attempt:
    """Draws of the normal. If they must be ``in_support`` and too few are, None."""
    normal, fit = assessment.approximation.require_normal(), assessment.approximation.fit
    count, points, proposals = options.chains * options.draws, np.empty((0, normal.mean.size)), 0
    while len(points) < count:
        if proposals >= _REDRAWS * max(count, 10):
            return None, assessment
        new = normal.points(rng.standard_normal((count, normal.mean.size)))
        kept = _supported(fit.target, normal.mean, new) if in_support else new
        points, proposals = np.vstack([points, kept]), proposals + count
    # No weights are applied, so there is no k-hat of these draws to record.
    attrs = {"method": "laplace", "khat": np.nan, "ess": float(count), "proposals": proposals}
    drawn = Draws(points[:count].reshape(options.chains, options.draws, -1), attrs, fit.scale)
    route = f"Drew from the Laplace approximation, which is {assessment.results.verdict}."
    return _explained(drawn, assessment, route)


def _following(
    assessment: Assessment, approximation: Approximation, rng: np.random.Generator
) -> Assessment:
    """The screen made again, if draws have added a mode to its fit."""
    if approximation is assessment.approximation:
        return assessment
    results = assessment.results
    return assess(approximation, list(results._layout.slices), results.tolerance, rng)


def _corrected(assessment: Assessment, options: SampleOptions, rng: np.random.Generator) -> Attempt:
    stage("Correcting the normal's draws", None)
    found, approximation = assessment.corrected(rng, options.draws, options.chains)
    assessment = _following(assessment, approximation, rng)
    if found is None:
        return None, assessment
    attrs = {name: getattr(found, name) for name in ("correction", "khat", "ess", "proposals")}
    points = found.points.reshape(options.chains, options.draws, -1)
    route = f"Took corrected draws ({found.correction}), which passed their checks: no NUTS needed."
    return _explained(Draws(points, {"method": "corrected", **attrs}), assessment, route)


def _by_nuts(assessment: Assessment, options: SampleOptions, rng: np.random.Generator) -> Routed:
    refuse_improper(assessment.approximation.fit)
    if options.method == "nuts":
        why = "as asked"
    elif assessment.can_correct:
        why = "because the corrected draws failed their checks"
    elif assessment.approximation.normal is None:
        why = "because the screen found no regular mode to correct draws from"
    else:
        why = "because corrected draws could not be trusted"
    route = f"Ran NUTS ({options.sampler}) in coordinates fitted to the posterior, {why}."
    drawn, approximation = by_nuts(assessment.approximation, options, rng)
    refuse_improper(approximation.fit)
    return _explained(drawn, _following(assessment, approximation, rng), route)


def _refusal(assessment: Assessment) -> NormalityError:
    sampling, reasons = assessment.sampling, " ".join(assessment.results.reasons[:2])
    why = (
        f": {why_unreliable}"
        if (why_unreliable := sampling and sampling.run.why_unreliable)
        else ""
    )
    return NormalityError(
        f"The draws cannot be corrected{why}. {reasons} Run MCMC, with "
        'pmn.sample(report) or report.sample(method="nuts").'
    )


def _of_all_variables(assessment: Assessment, rng: np.random.Generator) -> Assessment:
    """The draws hold every variable, so a verdict on some of them is not enough."""
    posterior, results = assessment.approximation.fit.posterior, assessment.results
    free = posterior.graphs.client.variables(posterior.model)
    if set(free) <= set(results._layout.slices):
        return assessment
    names = list(dict.fromkeys([*free, *results._layout.slices]))
    return assess(assessment.approximation, names, results.tolerance, rng)


def as_advised(
    assessment: Assessment, options: SampleOptions, rng: np.random.Generator, nuts: bool = True
) -> Routed:
    """The routes of ``Report.sample``.

    Unless it is asked for, ``nuts`` stands in only where all the mass was found, and the weights
    alone failed.
    """
    method, found = options.method, None
    with np.errstate(all="ignore"):  # far draws overflow, and then count as outside the support
        if method == "nuts":
            return _by_nuts(assessment, options, rng)
        if method == "auto":
            assessment = _of_all_variables(assessment, rng)
        adequate = assessment.results.verdict == Verdict.ADEQUATE
        covers_all_mass = bool(assessment.sampling and assessment.sampling.covers_all_mass)
        if method == "laplace" or (method == "auto" and adequate):
            found, assessment = _from_normal(assessment, options, rng, in_support=method == "auto")
        if found is None:
            found, assessment = _corrected(assessment, options, rng)
        if found is None and covers_all_mass and nuts:
            return _by_nuts(assessment, options, rng)
    if found is None:
        raise _refusal(assessment)
    return found, assessment


def always(assessment: Assessment, options: SampleOptions, rng: np.random.Generator) -> Routed:
    """The routes of ``pmn.sample``: corrected draws if there is hope of them, and else NUTS."""
    refuse_improper(assessment.approximation.fit)
    if options.method != "auto":
        return as_advised(assessment, options, rng)
    found = None
    with np.errstate(all="ignore"):
        if assessment.may_correct:
            found, assessment = _corrected(assessment, options, rng)
        return (found, assessment) if found else _by_nuts(assessment, options, rng)
