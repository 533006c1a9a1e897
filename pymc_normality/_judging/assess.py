"""Judge one normal against the true posterior: gather the evidence and fill in the results."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.layout import Layout
from pymc_normality._core.words import name_list
from pymc_normality._hierarchy.fit import NestedFit
from pymc_normality._hierarchy.skewness import sparse_third_order
from pymc_normality._hierarchy.sparse_normal import SparseNormal
from pymc_normality._judging import findings, reasons
from pymc_normality._judging.approximation import Judged
from pymc_normality._judging.centring import centring_reasons, forms
from pymc_normality._judging.evidence import Evidence
from pymc_normality._judging.fit import Fit
from pymc_normality._judging.gathering import weigh
from pymc_normality._judging.judged_marginals import (
    LOWER,
    UPPER,
)
from pymc_normality._judging.moments import scalar_moments
from pymc_normality._judging.results import ERRORS, INTERVALS, MOMENTS, Laplace, Results
from pymc_normality._judging.verdict import Verdict, worst
from pymc_normality._model.checks import MAX_PARAMETERS
from pymc_normality._model.posterior import Posterior
from pymc_normality._modes.mode import STEP
from pymc_normality._modes.third_order import B2_PROBES, ThirdOrder, third_order
from pymc_normality._sampling.log_evidence import Constant, by_importance
from pymc_normality._sampling.resampling import Corrector

B2_WORK = 2e7  # array elements for the probes of B², which decides nothing
MAX_SCALARS = 2 * MAX_PARAMETERS  # as for effects and a Deterministic of each


@dataclass(frozen=True, eq=False)
class Assessment:
    """The results, and the live objects that later work on the same model can reuse."""

    results: Results
    judged: Judged
    evidence: Evidence | None
    corrector: Corrector | None
    nested: NestedFit | None = None

    def constant(self, rng: np.random.Generator) -> Constant:
        """The log of the posterior's integral, sharpened where a proposal makes that cheap."""
        assert self.evidence is not None
        found, proposal = self.evidence.constant, self.evidence.proposal
        if proposal and "tempering" not in self.evidence.methods:
            found = by_importance(self.judged.fit.landscape.density, proposal, rng)
        return replace(found, trusted=found.trusted and self.corrector is not None)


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


def _third_order(judged: Judged, rng: np.random.Generator) -> ThirdOrder | None:
    """At the joint mode; for a nested normal, those of Laplace's marginal."""
    fit, posterior, omitted = judged.fit, judged.fit.posterior, None
    layouts = posterior.named_layout, posterior.layout(fit.scale)

    def probes(work: float) -> int:
        return int(np.clip(B2_WORK / (work + 1), 4, B2_PROBES))

    if fit.outer and fit.nested and fit.structured:
        _, landscape, mode = fit.outer.regular
        if not fit.jacobian:
            omitted = fit.nested.regular[1].density.gradient(mode.point[None])[0]
        kept = [name in fit.outer_names for name in posterior.free_names]
        named, flat = (Layout(tuple(compress(x.variables, kept))) for x in layouts)
        return third_order(
            landscape.density,
            mode,
            (named, flat),
            rng,
            omitted,
            probes(fit.outer.regular[0].gradient_work(exact=True)),
        )
    if fit.nested and isinstance(fit.structured, SparseNormal):
        return sparse_third_order(
            fit.density, fit.nested.regular[0].hierarchy, fit.structured, layouts, rng
        )
    if fit.mode is None:
        return None
    if not fit.jacobian and fit.scale == "unconstrained":
        omitted = posterior.density().gradient(fit.mode.point[None])[0]
    return third_order(fit.density, fit.mode, layouts, rng, omitted, probes(fit.density.cost / 20))


def _laplace(judged: Judged) -> Laplace | None:
    if (normal := judged.normal) is None:
        return None
    fit = judged.fit
    log_evidence = float(fit.target.logp(normal.mean[None])[0]) + normal.log_volume
    return Laplace(log_evidence, normal, fit.posterior.layout(fit.scale))


def _moments(
    judged: Judged, names: Sequence[str], third: ThirdOrder | None, rng: np.random.Generator
) -> dict[str, Array]:
    fit, normal = judged.fit, judged.require_normal()
    layout, values = fit.posterior.variables(names, fit.scale)
    mean = np.full(normal.mean.size, np.nan)
    if third:
        mean[fit.outer.regular[0].hierarchy.outer if fit.outer else slice(None)] = (
            third.posterior_mean
        )
    step = fit.mode.step if fit.mode else STEP
    return scalar_moments(values, fit.posterior.coordinates_of(layout), normal, mean, step, rng)


def _integration_errors(fit: Fit, evidence: Evidence) -> dict[str, Array]:
    """By outer variable; none for a joint normal, or if the weights cannot be trusted."""
    if not fit.outer_names or evidence.integration is None:
        return {}
    places = fit.posterior.variables(fit.outer_names)[0].slices
    return {name: evidence.integration[place] for name, place in places.items()}


def assess(
    judged: Judged,
    names: Sequence[str],
    tolerance: float,
    rng: np.random.Generator,
    brief: bool = False,
) -> Assessment:
    """Everything that ``diagnose`` does once the modes are known.

    If ``brief``, it draws only what the model's verdict and its worst scalar need.
    """
    with np.errstate(all="ignore"):  # far draws overflow, and then count as outside the support
        return _assess(judged, names, tolerance, rng, brief)


def _assess(
    judged: Judged, names: Sequence[str], tolerance: float, rng: np.random.Generator, brief: bool
) -> Assessment:
    fit, posterior, normal = judged.fit, judged.fit.posterior, judged.normal
    layout, third = posterior.variables(names, fit.scale)[0], _third_order(judged, rng)
    columns = {
        name: np.full(layout.size, np.nan)
        for name in (*MOMENTS, *ERRORS, *INTERVALS, "integration_error")
    }
    columns["method"] = np.full(layout.size, "none")
    if normal is not None:
        columns |= _moments(judged, names, third, rng)
    weighed = weigh(judged, names, tolerance, brief, rng)
    evidence, corrector = (weighed.evidence, weighed.corrector) if weighed else (None, None)
    figures: dict[str, Any] = {}
    if weighed is None or normal is None:
        why = fit.irregularity or fit.landscape.irregularity
        assert why is not None
        verdicts, sentences = findings.without_mode(
            why, posterior.traits, fit.jacobian, bool(fit.marginalized), layout.size
        )
        sentences += weighed.doubts if weighed else []
        if (
            not (weighed or fit.marginalized)
            and fit.nested
            and fit.nested.irregularity is not why
            and posterior.may_be_improper
        ):
            sentences += filter(
                None, [findings.improper_marginal(fit.nested.irregularity, posterior.traits)]
            )
    else:
        evidence, marginals = weighed.evidence, weighed.evidence.marginals
        verdicts, sentences = findings.from_evidence(
            evidence, layout, tolerance, fit.marginalized or posterior.effects
        )
        sentences = weighed.doubts + weighed.remarks + sentences
        if weighed.doubts or not weighed.complete:
            verdicts = [worst([v, Verdict.INCONCLUSIVE]) for v in verdicts]
        columns |= {name: getattr(evidence.errors, name) for name in ERRORS}
        columns["method"], general = evidence.methods, evidence.judged_cdfs.general
        for name, knot in (("lower", LOWER), ("upper", UPPER)):
            columns[name] = np.where(general, marginals.values[:, knot], columns[name])
        figures |= {
            "_marginals": marginals,
            "ellipsoid_probability": evidence.ellipsoid[0],
            "ellipsoid_probability_mcse": evidence.ellipsoid[1],
        }
    if weighed:
        evidence = weighed.evidence
        figures |= {
            "khat": evidence.khat,
            "ess": evidence.ess,
            "importance_draws": evidence.draws,
            "mode_shares": weighed.mode_shares,
        }
    if weighed and evidence and weighed.complete and not weighed.doubts:
        columns["true_lower"], columns["true_upper"] = evidence.interval
        if evidence.constant.trusted and posterior.has_evidence:
            figures |= {
                "log_evidence": evidence.constant.log,
                "log_evidence_mcse": evidence.constant.mcse,
            }
        if integration := _integration_errors(fit, evidence):
            for name in set(integration) & set(layout.slices):
                columns["integration_error"][layout.slices[name]] = integration[name]
            errors = np.concatenate(list(integration.values()))
            figures["integration_error"] = float(errors.max())
            labels = posterior.variables(fit.outer_names)[0].labels
            sentences = (
                findings.of_the_integral(fit.marginalized, labels, errors, verdicts, tolerance)
                + sentences
            )
    columns["verdict"] = np.array(verdicts, dtype=str)
    sentences = _context(judged, worst(verdicts), sentences)
    if (
        weighed
        and weighed.nested
        and not (brief or weighed.doubts)
        and (draws := weighed.evidence.outer_draws) is not None
    ):
        sentences += centring_reasons(forms(posterior, weighed.nested, draws))
    results = Results(
        verdict=worst(verdicts),
        advice=findings.advice(verdicts, corrector is not None),
        reasons=sentences,
        tolerance=float(tolerance),
        jacobian=fit.jacobian,
        scale=fit.scale,
        source=judged.source,
        laplace=_laplace(judged),
        third_order=third,
        _layout=layout,
        _columns=columns,
        _marginalized=fit.marginalized,
        **figures,
    )
    return Assessment(results, judged, evidence, corrector, weighed.nested if weighed else None)


def _context(judged: Judged, verdict: Verdict, sentences: list[str]) -> list[str]:
    """The sentences, with those on which normal this is and on what else could be judged."""
    fit, posterior = judged.fit, judged.fit.posterior
    if judged.source != "mode" and judged.normal is not None and fit.mode is not None:
        mismatch = reasons.mismatch_reason(
            judged.normal.dense(), fit.mode.normal, posterior.names, judged.source
        )
        sentences = [mismatch, *sentences] if mismatch else sentences
    if judged.nothing_to_integrate:
        return [reasons.NOTHING_TO_INTEGRATE, *sentences]
    if (
        not fit.marginalized
        and verdict != Verdict.ADEQUATE
        and 0 < len(posterior.effects) < len(posterior.free_names)
    ):
        bounded = [rv.name for rv in posterior.graphs.free if posterior.model.rvs_to_transforms[rv]]
        sentences = [*sentences, reasons.hierarchy_reason(posterior.effects, bounded)]
    return sentences
