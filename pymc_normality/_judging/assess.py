"""Judge one normal against the true posterior: gather the evidence and fill in the results."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.layout import Layout
from pymc_normality._fitting.approximation import Judged
from pymc_normality._fitting.fit import Fit
from pymc_normality._fitting.unseen import improper_marginal
from pymc_normality._hierarchy.fit import NestedFit
from pymc_normality._hierarchy.skewness import sparse_third_order
from pymc_normality._hierarchy.sparse_normal import SparseNormal
from pymc_normality._judging import findings, reasons
from pymc_normality._judging.centring import centring_reasons, forms
from pymc_normality._judging.moments import scalar_moments
from pymc_normality._judging.results import ERRORS, INTERVALS, MOMENTS, Laplace, Results
from pymc_normality._judging.verdict import Verdict, worst
from pymc_normality._modes.mode import STEP
from pymc_normality._modes.third_order import B2_PROBES, ThirdOrder, third_order
from pymc_normality._sampling.importance import WeightedDraws
from pymc_normality._sampling.log_evidence import Constant, by_importance
from pymc_normality._sampling.proposal import Proposal
from pymc_normality._sampling.resampling import Corrector, Resampled
from pymc_normality._weighing.evidence import Evidence
from pymc_normality._weighing.gathering import Weighed, weigh
from pymc_normality._weighing.judged_marginals import (
    LOWER,
    UPPER,
    JudgedMarginals,
)

B2_WORK = 2e7  # array elements for the probes of B², which decides nothing


@dataclass(frozen=True, eq=False)
class Assessment:
    """The results, and the live objects that later work on the same model can reuse."""

    results: Results
    judged: Judged
    evidence: Evidence | None
    corrector: Corrector | None
    nested: NestedFit | None = None

    @property
    def judged_cdfs(self) -> JudgedMarginals | None:
        return self.evidence.judged_cdfs if self.evidence else None

    @property
    def proposal(self) -> Proposal | None:
        """For all parameters together, if one was fitted."""
        return self.evidence.proposal if self.evidence else None

    @property
    def outer(self) -> WeightedDraws | None:
        """A hierarchy's outer parameters with their true weights."""
        return self.evidence.outer if self.evidence else None

    @property
    def outer_draws(self) -> Array | None:
        """Some unweighted draws of them."""
        return self.evidence.outer_draws if self.evidence else None

    @property
    def can_correct(self) -> bool:
        """Whether corrected draws are promised."""
        return self.corrector is not None

    def corrected(self, rng: np.random.Generator, draws: int, chains: int = 1) -> Resampled | None:
        """``chains * draws`` points of the posterior, chain after chain; None if out of reach."""
        found = self.corrector and self.corrector(rng, draws * chains)
        return found if found and found.trusted else None

    def constant(self, rng: np.random.Generator) -> Constant:
        """The log of the posterior's integral, sharpened where a proposal makes that cheap."""
        assert self.evidence is not None
        found, proposal = self.evidence.constant, self.evidence.proposal
        if proposal and "tempering" not in self.evidence.methods:
            found = by_importance(self.judged.fit.landscape.density, proposal, rng)
        return replace(found, trusted=found.trusted and self.corrector is not None)


def _third_order(judged: Judged, brief: bool, rng: np.random.Generator) -> ThirdOrder | None:
    """At the joint mode; for a nested normal, those of Laplace's marginal."""
    fit, posterior, omitted = judged.fit, judged.fit.posterior, None
    layouts = posterior.named_layout, posterior.layout(fit.scale)

    def probes(work: float) -> int:
        return 0 if brief else int(np.clip(B2_WORK / (work + 1), 4, B2_PROBES))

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


@dataclass(eq=False)
class _Draft:
    """The results as they are filled in. ``figures`` are further fields of ``Results``."""

    fit: Fit
    layout: Layout
    tolerance: float
    columns: dict[str, Array]
    verdicts: list[Verdict] = field(default_factory=list)
    sentences: list[str] = field(default_factory=list)
    figures: dict[str, Any] = field(default_factory=dict)

    def explain_absence(self, weighed: Weighed | None) -> None:
        """There is no normal to judge."""
        fit, traits = self.fit, self.fit.posterior.traits
        why = fit.irregularity or fit.landscape.irregularity
        assert why is not None
        self.verdicts, self.sentences = findings.without_mode(
            why, traits, fit.jacobian, bool(fit.marginalized), self.layout.size
        )
        if weighed:
            self.sentences += weighed.doubts
        elif fit.nested and fit.nested.irregularity is not why and not fit.marginalized:
            self.sentences += improper_marginal(fit)

    def judge(self, weighed: Weighed) -> None:
        evidence, last = weighed.evidence, self.fit.marginalized or self.fit.posterior.effects
        self.verdicts, sentences = findings.from_evidence(
            evidence, self.layout, self.tolerance, last
        )
        self.sentences = weighed.doubts + weighed.remarks + sentences
        if not weighed.is_whole:
            self.verdicts = [worst([v, Verdict.INCONCLUSIVE]) for v in self.verdicts]
        self.columns |= {name: getattr(evidence.errors, name) for name in ERRORS}
        self.columns["method"], general = evidence.methods, evidence.judged_cdfs.general
        for name, knot in (("lower", LOWER), ("upper", UPPER)):
            self.columns[name] = np.where(
                general, evidence.marginals.values[:, knot], self.columns[name]
            )
        self.figures["_marginals"] = evidence.marginals
        self.figures["ellipsoid_probability"], self.figures["ellipsoid_probability_mcse"] = (
            evidence.ellipsoid
        )

    def quote(self, weighed: Weighed) -> None:
        """The figures of the true posterior, unless some of its mass may have been missed."""
        evidence, posterior, outer = weighed.evidence, self.fit.posterior, self.fit.outer_names
        self.figures |= {
            "khat": evidence.khat,
            "ess": evidence.ess,
            "importance_draws": evidence.draws,
            "mode_shares": weighed.mode_shares,
        }
        if not weighed.is_whole:
            return
        self.columns["true_lower"], self.columns["true_upper"] = evidence.interval
        if (constant := evidence.constant).trusted and posterior.has_evidence:
            self.figures |= {"log_evidence": constant.log, "log_evidence_mcse": constant.mcse}
        if outer and (errors := evidence.integration) is not None:
            own = posterior.variables(outer)[0]
            for name in set(outer) & set(self.layout.slices):
                self.columns["integration_error"][self.layout.slices[name]] = errors[
                    own.slices[name]
                ]
            self.figures["integration_error"] = float(errors.max())
            self.sentences[:0] = findings.of_the_integral(
                self.fit.marginalized, own.labels, errors, self.verdicts, self.tolerance
            )


def _assess(
    judged: Judged, names: Sequence[str], tolerance: float, rng: np.random.Generator, brief: bool
) -> Assessment:
    fit, posterior = judged.fit, judged.fit.posterior
    layout, third = posterior.variables(names, fit.scale)[0], _third_order(judged, brief, rng)
    numbers = (*MOMENTS, *ERRORS, *INTERVALS, "integration_error")
    columns = {name: np.full(layout.size, np.nan) for name in numbers}
    columns["method"] = np.full(layout.size, "none")
    if judged.normal is not None:
        columns |= _moments(judged, names, third, rng)
    draft, weighed = (
        _Draft(fit, layout, tolerance, columns),
        weigh(judged, names, tolerance, brief, rng),
    )
    if weighed and judged.normal is not None:
        draft.judge(weighed)
    else:
        draft.explain_absence(weighed)
    evidence, corrector, nested = None, None, None
    if weighed:
        evidence, corrector, nested = weighed.evidence, weighed.corrector, weighed.nested
        draft.quote(weighed)
    sentences = _context(judged, worst(draft.verdicts), draft.sentences)
    if (
        weighed
        and nested
        and not (brief or weighed.doubts)
        and (draws := weighed.evidence.outer_draws) is not None
    ):
        sentences += centring_reasons(forms(posterior, nested, draws))
    results = Results(
        verdict=worst(draft.verdicts),
        advice=findings.advice(draft.verdicts, corrector is not None),
        reasons=sentences,
        tolerance=float(tolerance),
        jacobian=fit.jacobian,
        scale=fit.scale,
        source=judged.source,
        laplace=_laplace(judged),
        third_order=third,
        _layout=layout,
        _columns=draft.columns | {"verdict": np.array(draft.verdicts, dtype=str)},
        _marginalized=fit.marginalized,
        **draft.figures,
    )
    return Assessment(results, judged, evidence, corrector, nested)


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
