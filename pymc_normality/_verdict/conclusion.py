"""From a description of the normal and the weighted draws to the results."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import softmax

from pymc_normality._core.checks import objections
from pymc_normality._core.density import Array
from pymc_normality._core.layout import Layout
from pymc_normality._importance.marginals.normal import LOWER, UPPER, Marginals
from pymc_normality._importance.result import SamplingResult
from pymc_normality._importance.weighted_draws import WeightedDraws
from pymc_normality._laplace.approximation import Approximation
from pymc_normality._laplace.fit import Fit
from pymc_normality._verdict import findings, messages
from pymc_normality._verdict.description import Description
from pymc_normality._verdict.results import ERRORS, INTERVALS, MOMENTS, Results
from pymc_normality._verdict.rule import Verdict, worst


def _integration_errors(outer: WeightedDraws, values: Array) -> Array:
    """For each column of values, the largest gap between its true CDF and that under Laplace's."""
    excess = softmax(outer.log_weights) - softmax(outer.log_laplace)
    gaps = np.abs(excess[np.argsort(values, axis=0)].cumsum(axis=0)).max(axis=0)
    gaps = np.sqrt(np.maximum(gaps**2 - np.sum(excess**2) / 2, 0))  # less the noise
    return np.where(np.ptp(values, axis=0) > 1e-13, gaps, 0.0)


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

    def explain_absence(self, sampling: SamplingResult | None) -> None:
        """There is no normal to judge."""
        fit, traits = self.fit, self.fit.posterior.traits
        why = fit.irregularity or fit.mode_search.irregularity
        assert why is not None
        self.verdicts, self.sentences = findings.without_mode(
            why, traits, fit.jacobian, bool(fit.marginalized), self.layout.size
        )
        if sampling:
            self.sentences += sampling.warnings
        elif fit.nested and fit.nested.irregularity is not why and not fit.marginalized:
            self.sentences += objections([fit.propriety.check])

    def judge(self, sampling: SamplingResult, marginals: Marginals) -> None:
        (errors, methods), posterior = sampling.error_estimates.estimates, self.fit.posterior
        last = self.fit.marginalized or posterior.effects
        self.verdicts, sentences = findings.from_errors(
            errors, marginals, sampling.run, self.layout, self.tolerance, last
        )
        modes = findings.other_modes(
            sampling.mode_search, posterior.traits.of(sampling.coordinates)
        )
        self.sentences = sampling.warnings + modes + sampling.remarks + sentences
        if not sampling.covers_all_mass:
            self.verdicts = [worst([v, Verdict.INCONCLUSIVE]) for v in self.verdicts]
        self.columns |= {name: getattr(errors, name) for name in ERRORS} | {"method": methods}
        general, self.figures["_marginals"] = (
            sampling.error_estimates.estimator.normal_marginals.general,
            marginals,
        )
        for name, knot in (("lower", LOWER), ("upper", UPPER)):
            self.columns[name] = np.where(general, marginals.values[:, knot], self.columns[name])
        if not sampling.run.why_unreliable:
            held, error = sampling.error_estimates.estimator.ellipsoid(sampling.run.point_weights)
            self.figures |= {"ellipsoid_probability": held, "ellipsoid_probability_mcse": error}

    def quote(self, sampling: SamplingResult, marginals: Marginals) -> None:
        """The figures of the true posterior, unless some of its mass may have been missed."""
        run, mode_search = sampling.run, sampling.mode_search
        self.figures |= {
            "khat": run.khat,
            "ess": run.weights.ess,
            "importance_draws": len(run.draws),
            "mode_shares": mode_search.shares.tolist() if mode_search.mode else [],
        }
        if not sampling.covers_all_mass or run.why_unreliable:
            return
        interval = sampling.error_estimates.estimator.interval(
            marginals, run.point_weights, sampling.inside
        )
        self.columns["true_lower"], self.columns["true_upper"] = interval
        if (evidence := run.log_evidence).trusted and self.fit.posterior.has_evidence:
            self.figures |= {"log_evidence": evidence.log, "log_evidence_mcse": evidence.mcse}
        if self.fit.outer_names and sampling.outer and not sampling.outer.why_unreliable:
            self._quote_integral(sampling, sampling.outer.kept)

    def _quote_integral(self, sampling: SamplingResult, outer: WeightedDraws) -> None:
        own, values = self.fit.posterior.variables(self.fit.outer_names)
        found, step = [], max(2**20 // sampling.inside.size, 1)
        for start in range(0, len(outer), step):
            part = outer.points[start : start + step]
            points = np.tile(sampling.inside, (len(part), 1))
            points[:, sampling.coordinates] = part
            found.append(values(points))
        errors = _integration_errors(outer, np.vstack(found))
        for name in set(own.slices) & set(self.layout.slices):
            self.columns["integration_error"][self.layout.slices[name]] = errors[own.slices[name]]
        self.figures["integration_error"] = float(errors.max())
        # With no normal there are no Wald intervals to speak of, and the cause comes first.
        verdicts, place = (self.verdicts, 0) if self.fit.normal else ([], len(self.sentences))
        self.sentences[place:place] = findings.of_the_integral(
            self.fit.marginalized, own.labels, errors, verdicts, self.tolerance
        )


def conclude(
    approximation: Approximation,
    description: Description,
    sampling: SamplingResult | None,
    tolerance: float,
    stopped_at: float | None,
    further: Sequence[str],
) -> Results:
    """``stopped_at`` is the ``max_seconds`` that ended the work, and ``further`` more reasons."""
    fit, layout = approximation.fit, description.layout
    numbers = (*MOMENTS, *ERRORS, *INTERVALS, "integration_error")
    columns = {name: np.full(layout.size, np.nan) for name in numbers} | description.columns
    draft = _Draft(fit, layout, tolerance, columns | {"method": np.full(layout.size, "none")})
    if sampling:
        cdf = sampling.error_estimates.estimates[0].cdf
        marginals = sampling.error_estimates.estimator.normal_marginals.natural(
            cdf, sampling.inside
        )
        if approximation.normal is None:
            draft.explain_absence(sampling)
        else:
            draft.judge(sampling, marginals)
        draft.quote(sampling, marginals)
    elif stopped_at is None:
        draft.explain_absence(None)
    else:
        draft.verdicts = [Verdict.INCONCLUSIVE] * layout.size
    if stopped_at is not None:
        draft.sentences.insert(0, messages.out_of_time_reason(stopped_at, sampling is not None))
    sentences = _context(approximation, worst(draft.verdicts), draft.sentences) + list(further)
    worded = fit.posterior.graphs.client.worded
    return Results(
        verdict=worst(draft.verdicts),
        advice=findings.advice(draft.verdicts, bool(sampling and sampling.can_resample)),
        reasons=[worded(x, list(layout.slices)) for x in sentences],
        tolerance=float(tolerance),
        jacobian=fit.jacobian,
        scale=fit.scale,
        source=approximation.source,
        laplace=description.laplace,
        third_order=description.third_order,
        _layout=layout,
        _columns=draft.columns | {"verdict": np.array(draft.verdicts, dtype=str)},
        _marginalized=fit.marginalized,
        **draft.figures,
    )


def _context(approximation: Approximation, verdict: Verdict, sentences: list[str]) -> list[str]:
    """The sentences, with those on which normal this is and on what else could be judged."""
    fit, posterior = approximation.fit, approximation.fit.posterior
    if approximation.source != "mode" and approximation.normal is not None and fit.mode is not None:
        mismatch = messages.mismatch_reason(
            approximation.normal.dense(), fit.mode.normal, posterior.names, approximation.source
        )
        sentences = [mismatch, *sentences] if mismatch else sentences
    if approximation.nothing_to_integrate:
        return [messages.NOTHING_TO_INTEGRATE, *sentences]
    if (
        not fit.marginalized
        and verdict != Verdict.ADEQUATE
        and 0 < len(posterior.effects) < len(posterior.free_names)
    ):
        bounded = [rv.name for rv in posterior.graphs.free if posterior.model.rvs_to_transforms[rv]]
        sentences = [*sentences, messages.hierarchy_reason(posterior.effects, bounded)]
    return sentences
