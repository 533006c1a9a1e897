"""Choose the cheapest route to draws that can be trusted: the normal, corrected draws, or NUTS."""

from dataclasses import replace

import numpy as np

from pymc_normality._core.density import LARGE, Array, Density
from pymc_normality._drawing.groups import Drawn
from pymc_normality._drawing.nuts import by_nuts
from pymc_normality._drawing.options import Options
from pymc_normality._errors import NormalityError
from pymc_normality._fitting.fit import Fit
from pymc_normality._fitting.unseen import impropriety
from pymc_normality._judging.verdict import Advice, Verdict
from pymc_normality._progress import stage
from pymc_normality._screen.assess import Assessment, assess

_REDRAWS = 20
# A wall that one draw in 300,000 would cross is missed by so many scouts once in 30,000 times.
_SCOUTS, _FARTHER = 150, 3.0


def _explained(drawn: Drawn, assessment: Assessment, route: str) -> Drawn:
    attrs = {"laplace_verdict": str(assessment.results.verdict), **drawn.attrs, "route": route}
    return replace(drawn, attrs=attrs)


def _supported(density: Density, centre: Array, points: Array) -> Array:
    """The points that have a density. Where that is dear to ask, scouts first look for a wall."""
    if len(points) > _SCOUTS and len(points) * density.cost > LARGE:
        scouts = centre + _FARTHER * (points[:_SCOUTS] - centre)
        if np.isfinite(density.logp(scouts)).all():
            return points
    return points[np.isfinite(density.logp(points))]


def _from_normal(
    assessment: Assessment, options: Options, rng: np.random.Generator, in_support: bool
) -> Drawn | None:
    """Draws of the normal. If they must be ``in_support`` and too few are, None."""
    normal, fit = assessment.judged.require_normal(), assessment.judged.fit
    count, points, proposals = options.chains * options.draws, np.empty((0, normal.mean.size)), 0
    while len(points) < count:
        if proposals >= _REDRAWS * max(count, 10):
            return None
        new = normal.points(rng.standard_normal((count, normal.mean.size)))
        kept = _supported(fit.target, normal.mean, new) if in_support else new
        points, proposals = np.vstack([points, kept]), proposals + count
    # No weights are applied, so there is no k-hat of these draws to record.
    attrs = {"method": "laplace", "khat": np.nan, "ess": float(count), "proposals": proposals}
    drawn = Drawn(points[:count].reshape(options.chains, options.draws, -1), attrs, fit.scale)
    route = f"Drew from the Laplace approximation, which is {assessment.results.verdict}."
    return _explained(drawn, assessment, route)


def _corrected(assessment: Assessment, options: Options, rng: np.random.Generator) -> Drawn | None:
    stage("Correcting the normal's draws", None)
    if (found := assessment.corrected(rng, options.draws, options.chains)) is None:
        return None
    attrs = {name: getattr(found, name) for name in ("correction", "khat", "ess", "proposals")}
    points = found.points.reshape(options.chains, options.draws, -1)
    route = f"Took corrected draws ({found.correction}), which passed their checks: no NUTS needed."
    return _explained(Drawn(points, {"method": "corrected", **attrs}), assessment, route)


def _by_nuts(assessment: Assessment, options: Options, rng: np.random.Generator) -> Drawn:
    if options.method == "nuts":
        why = "as asked"
    elif assessment.can_correct:
        why = "because the corrected draws failed their checks"
    elif assessment.judged.normal is None:
        why = "because the screen found no regular mode to correct draws from"
    else:
        why = "because corrected draws could not be trusted"
    route = f"Ran NUTS ({options.sampler}) in coordinates fitted to the posterior, {why}."
    return _explained(by_nuts(assessment.judged.fit, options, rng), assessment, route)


def refuse_improper(fit: Fit) -> None:
    if cause := impropriety(fit):
        cause = fit.posterior.graphs.client.worded(cause)
        raise NormalityError(
            f"There are no draws of a posterior that appears to be improper. {cause} If you know "
            "it to be proper, use pm.sample."
        )


def _refusal(assessment: Assessment) -> NormalityError:
    weighed, reasons = assessment.weighed, " ".join(assessment.results.reasons[:2])
    why = f": {distrust}" if (distrust := weighed and weighed.run.distrust) else ""
    return NormalityError(
        f"The draws cannot be corrected{why}. {reasons} Run MCMC, with "
        'pmn.sample(report) or report.sample(method="nuts").'
    )


def _of_all_variables(assessment: Assessment, rng: np.random.Generator) -> Assessment:
    """The draws hold every variable, so a verdict on some of them is not enough."""
    posterior, results = assessment.judged.fit.posterior, assessment.results
    free = posterior.graphs.client.variables(posterior.model)
    if set(free) <= set(results._layout.slices):
        return assessment
    names = list(dict.fromkeys([*free, *results._layout.slices]))
    return assess(assessment.judged, names, results.tolerance, rng)


def as_advised(
    assessment: Assessment, options: Options, rng: np.random.Generator, nuts: bool = True
) -> Drawn:
    """The routes of ``Report.sample``. Unless it is asked for, ``nuts`` only keeps a promise."""
    method, found = options.method, None
    promised = assessment.results.advice != Advice.MCMC
    with np.errstate(all="ignore"):  # far draws overflow, and then count as outside the support
        if method == "auto":
            assessment = _of_all_variables(assessment, rng)
        adequate = assessment.results.verdict == Verdict.ADEQUATE
        if method == "laplace" or (method == "auto" and adequate):
            found = _from_normal(assessment, options, rng, in_support=method == "auto")
        if found is None and method != "nuts":
            found = _corrected(assessment, options, rng)
        if found is None and (method == "nuts" or (method == "auto" and promised and nuts)):
            refuse_improper(assessment.judged.fit)
            found = _by_nuts(assessment, options, rng)
    if found is None:
        raise _refusal(assessment)
    return found


def always(assessment: Assessment, options: Options, rng: np.random.Generator) -> Drawn:
    """The routes of ``pmn.sample``: corrected draws if there is hope of them, and else NUTS."""
    if options.method == "nuts":
        return as_advised(assessment, options, rng)
    refuse_improper(assessment.judged.fit)
    if options.method != "auto":
        return as_advised(assessment, options, rng)
    with np.errstate(all="ignore"):
        found = _corrected(assessment, options, rng) if assessment.may_correct else None
        return found or _by_nuts(assessment, options, rng)
