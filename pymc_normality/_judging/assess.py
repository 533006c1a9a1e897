"""Judge one normal against the true posterior: gather the evidence and fill in the results."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pymc_normality._core.words import name_list
from pymc_normality._hierarchy.slices import SlicedProposals
from pymc_normality._judging import findings
from pymc_normality._judging.approximation import Judged
from pymc_normality._judging.evidence import Evidence, gather
from pymc_normality._judging.fit import carry
from pymc_normality._judging.judged_marginals import Chart, JudgedMarginals, judged_marginals
from pymc_normality._judging.reasons import mismatch_reason
from pymc_normality._judging.results import ERRORS, MOMENTS, Laplace, Results
from pymc_normality._judging.verdict import needs, worst
from pymc_normality._model.hierarchy import group_scales
from pymc_normality._model.posterior import Posterior
from pymc_normality._modes.irregular import Cause, Irregularity
from pymc_normality._modes.mode import STEP
from pymc_normality._modes.third_order import ThirdOrder, scalar_moments, third_order
from pymc_normality._sampling.proposal import Proposal, first_proposal

MAX_SCALARS = 50_000  # each keeps a byte for every draw and three tables of 113 numbers


@dataclass(frozen=True, eq=False)
class Assessment:
    """The results, and the live objects that later work on the same model can reuse."""

    results: Results
    judged: Judged
    evidence: Evidence | None
    can_correct: bool


def selected_names(model: Any, var_names: str | Sequence[str] | None) -> list[str]:
    """The variables to judge. As in ArviZ, ``"~name"`` leaves one out."""
    free = [rv.name for rv in model.free_RVs]
    if var_names is None:
        return free
    given = name_list(var_names)
    known = free + [x.name for x in model.deterministics]
    dropped = [name[1:] for name in given if name.startswith("~") and name not in known]
    chosen = [name for name in given if name in known or not name.startswith("~")]
    for name in chosen + dropped:
        if name not in known:
            raise ValueError(
                f"var_names has {name!r}, which is no free variable or Deterministic of the "
                f"model. Choose from {known}."
            )
    names = [name for name in dict.fromkeys(chosen or free) if name not in dropped]
    if not (given and names):
        raise ValueError(f"var_names selects nothing. Choose from {known}.")
    return names


def variable_names(posterior: Posterior, var_names: str | Sequence[str] | None) -> list[str]:
    """``selected_names``, provided that they have a workable number of scalars."""
    names = selected_names(posterior.model, var_names)
    if not 0 < (size := posterior.variables(names)[0].size) <= MAX_SCALARS:
        raise ValueError(
            f"var_names selects {size:,} scalars, in {names}; select 1 to {MAX_SCALARS:,}."
        )
    return names


def marginals_of(judged: Judged, names: Sequence[str], rng: np.random.Generator) -> JudgedMarginals:
    """The quantiles of the named variables' scalars under the judged normal."""
    posterior, scale, chart = judged.fit.posterior, judged.fit.scale, None
    layout, values = posterior.variables(names)
    if scale != "unconstrained":
        chart = Chart(
            lambda points: posterior.convert(points, "unconstrained", scale),
            lambda points: posterior.convert(points, scale, "unconstrained"),
            posterior.variables(names, scale)[1],
        )
    return judged_marginals(
        judged.require_normal(), posterior.coordinates_of(layout), values, rng, chart
    )


def _obstacle(judged: Judged) -> Irregularity | None:
    """What rules out a judgement. A normal of the user's own needs no Hessian, only a posterior."""
    fit, truth = judged.fit, judged.fit.landscape.irregularity
    if judged.source != "given":
        return fit.irregularity or truth
    proper = truth is None or truth.cause == Cause.KINK
    at_wall = (
        truth
        and truth.cause == Cause.BOUNDARY
        and not fit.posterior.transformed[truth.coordinates].any()
    )
    return None if proper or at_wall else truth


def _third_order(judged: Judged, rng: np.random.Generator) -> ThirdOrder | None:
    fit, omitted = judged.fit, None
    if fit.mode is None:
        return None
    if not fit.jacobian and fit.scale == "unconstrained":
        omitted = fit.posterior.density().gradient(fit.mode.point[None])[0]
    layouts = fit.posterior.named_layout, fit.posterior.layout(fit.scale)
    return third_order(fit.density, fit.mode, layouts, rng, omitted)


def _laplace(judged: Judged) -> Laplace | None:
    if (normal := judged.normal) is None:
        return None
    fit = judged.fit
    log_evidence = float(fit.target.logp(normal.mean[None])[0]) + normal.log_volume
    return Laplace(log_evidence, normal, fit.posterior.layout(fit.scale))


def _evidence(
    judged: Judged, names: Sequence[str], tolerance: float, rng: np.random.Generator
) -> Evidence:
    fit, landscape, density = judged.fit, judged.fit.landscape, judged.fit.landscape.density
    judged_cdfs, need = marginals_of(judged, names, rng), partial(needs, tolerance=tolerance)
    if landscape.mode is None:
        frame = carry(fit.posterior, judged.require_normal(), fit.scale, "unconstrained")
        return gather(density, Proposal.around(frame), judged_cdfs, rng, need)
    others = [*zip(landscape.shares, (x.normal for x in landscape.modes), strict=True)][1:]
    sliced = SlicedProposals(density, landscape.mode)
    evidence = gather(
        density, first_proposal(landscape, rng), judged_cdfs, rng, need, others, sliced
    )
    return replace(evidence, endless=sliced.endless)


def assess(
    judged: Judged, names: Sequence[str], tolerance: float, rng: np.random.Generator
) -> Assessment:
    """Everything that ``diagnose`` does once the modes are known."""
    with np.errstate(all="ignore"):  # far draws overflow, and then count as outside the support
        return _assess(judged, names, tolerance, rng)


def _assess(
    judged: Judged, names: Sequence[str], tolerance: float, rng: np.random.Generator
) -> Assessment:
    fit, posterior, normal = judged.fit, judged.fit.posterior, judged.normal
    layout, values = posterior.variables(names, fit.scale)
    third = _third_order(judged, rng)
    columns = {name: np.full(layout.size, np.nan) for name in MOMENTS + ERRORS}
    columns["method"] = np.full(layout.size, "none")
    if normal is not None:
        mean = third.posterior_mean if third else np.nan * normal.mean
        columns |= scalar_moments(values, normal, mean, fit.mode.step if fit.mode else STEP)

    evidence = None
    sampled: dict[str, Any] = {}
    if obstacle := _obstacle(judged):
        found = findings.without_mode(obstacle, posterior.names, layout.size)
    else:
        evidence = _evidence(judged, names, tolerance, rng)
        marginals = evidence.judged_cdfs.natural(
            evidence.errors.cdf, evidence.proposal.reference.mean
        )
        scales = posterior.graphs.keep("group scales", lambda: group_scales(posterior.model))
        found = findings.from_evidence(
            fit.landscape, evidence, marginals, layout, scales, tolerance
        )
        columns |= {name: getattr(evidence.errors, name) for name in ERRORS}
        columns["method"] = np.where(evidence.by_ray, "ray", "importance")
        sampled = {
            "_marginals": marginals,
            "khat": evidence.weights.khat,
            "ess": evidence.weights.ess,
            "importance_draws": evidence.log_weights.size,
            "ellipsoid_probability": evidence.ellipsoid[0],
            "ellipsoid_probability_mcse": evidence.ellipsoid[1],
            "mode_shares": fit.landscape.shares.tolist() if fit.landscape.mode else [],
        }
    columns["verdict"] = np.array([str(verdict) for verdict in found.verdicts])

    mismatch = None
    if judged.source != "mode" and normal is not None and fit.mode is not None:
        mismatch = mismatch_reason(normal, fit.mode.normal, posterior.names, judged.source)
    results = Results(
        verdict=worst(found.verdicts),
        advice=found.advice,
        reasons=[mismatch, *found.reasons] if mismatch else found.reasons,
        tolerance=float(tolerance),
        jacobian=fit.jacobian,
        scale=fit.scale,
        source=judged.source,
        laplace=_laplace(judged),
        third_order=third,
        _layout=layout,
        _columns=columns,
        **sampled,
    )
    return Assessment(results, judged, evidence, found.can_correct)
