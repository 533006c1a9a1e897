"""From a description of the normal and the weighted draws to the results."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import softmax

from pymc_normality._core.checks import objections
from pymc_normality._core.density import Array
from pymc_normality._core.layout import Layout
from pymc_normality._fitting.approximation import Judged
from pymc_normality._fitting.fit import Fit
from pymc_normality._judging import findings, reasons
from pymc_normality._judging.describing import Description
from pymc_normality._judging.results import ERRORS, INTERVALS, MOMENTS, Results
from pymc_normality._judging.verdict import Verdict, worst
from pymc_normality._sampling.importance import WeightedDraws
from pymc_normality._weighing.judged_marginals import LOWER, UPPER, Marginals
from pymc_normality._weighing.ladder import Weighed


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
            self.sentences += objections([fit.propriety.check])

    def judge(self, weighed: Weighed, marginals: Marginals) -> None:
        (errors, methods), posterior = weighed.measured.estimates, self.fit.posterior
        last = self.fit.marginalized or posterior.effects
        self.verdicts, sentences = findings.from_errors(
            errors, marginals, weighed.run, self.layout, self.tolerance, last
        )
        modes = findings.other_modes(weighed.landscape, posterior.traits.of(weighed.coordinates))
        self.sentences = weighed.doubts + modes + weighed.remarks + sentences
        if not weighed.is_whole:
            self.verdicts = [worst([v, Verdict.INCONCLUSIVE]) for v in self.verdicts]
        self.columns |= {name: getattr(errors, name) for name in ERRORS} | {"method": methods}
        general, self.figures["_marginals"] = weighed.measured.tally.judged.general, marginals
        for name, knot in (("lower", LOWER), ("upper", UPPER)):
            self.columns[name] = np.where(general, marginals.values[:, knot], self.columns[name])
        if not weighed.run.distrust:
            held, error = weighed.measured.tally.ellipsoid(weighed.run.point_weights)
            self.figures |= {"ellipsoid_probability": held, "ellipsoid_probability_mcse": error}

    def quote(self, weighed: Weighed, marginals: Marginals) -> None:
        """The figures of the true posterior, unless some of its mass may have been missed."""
        run, landscape = weighed.run, weighed.landscape
        self.figures |= {
            "khat": run.khat,
            "ess": run.weights.ess,
            "importance_draws": len(run.draws),
            "mode_shares": landscape.shares.tolist() if landscape.mode else [],
        }
        if not weighed.is_whole or run.distrust:
            return
        interval = weighed.measured.tally.interval(marginals, run.point_weights, weighed.inside)
        self.columns["true_lower"], self.columns["true_upper"] = interval
        if (evidence := run.log_evidence).trusted and self.fit.posterior.has_evidence:
            self.figures |= {"log_evidence": evidence.log, "log_evidence_mcse": evidence.mcse}
        if self.fit.outer_names and weighed.outer and not weighed.outer.distrust:
            self._quote_integral(weighed, weighed.outer.kept)

    def _quote_integral(self, weighed: Weighed, outer: WeightedDraws) -> None:
        own, values = self.fit.posterior.variables(self.fit.outer_names)
        found, step = [], max(2**20 // weighed.inside.size, 1)
        for start in range(0, len(outer), step):
            part = outer.points[start : start + step]
            points = np.tile(weighed.inside, (len(part), 1))
            points[:, weighed.coordinates] = part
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
    judged: Judged,
    description: Description,
    weighed: Weighed | None,
    tolerance: float,
    stopped_at: float | None,
    further: Sequence[str],
) -> Results:
    """``stopped_at`` is the ``max_seconds`` that ended the work, and ``further`` more reasons."""
    fit, layout = judged.fit, description.layout
    numbers = (*MOMENTS, *ERRORS, *INTERVALS, "integration_error")
    columns = {name: np.full(layout.size, np.nan) for name in numbers} | description.columns
    draft = _Draft(fit, layout, tolerance, columns | {"method": np.full(layout.size, "none")})
    if weighed:
        cdf = weighed.measured.estimates[0].cdf
        marginals = weighed.measured.tally.judged.natural(cdf, weighed.inside)
        if judged.normal is None:
            draft.explain_absence(weighed)
        else:
            draft.judge(weighed, marginals)
        draft.quote(weighed, marginals)
    elif stopped_at is None:
        draft.explain_absence(None)
    else:
        draft.verdicts = [Verdict.INCONCLUSIVE] * layout.size
    if stopped_at is not None:
        draft.sentences.insert(0, reasons.out_of_time_reason(stopped_at, weighed is not None))
    sentences = _context(judged, worst(draft.verdicts), draft.sentences) + list(further)
    worded = fit.posterior.graphs.client.worded
    return Results(
        verdict=worst(draft.verdicts),
        advice=findings.advice(draft.verdicts, bool(weighed and weighed.promises)),
        reasons=[worded(x, list(layout.slices)) for x in sentences],
        tolerance=float(tolerance),
        jacobian=fit.jacobian,
        scale=fit.scale,
        source=judged.source,
        laplace=description.laplace,
        third_order=description.third_order,
        _layout=layout,
        _columns=draft.columns | {"verdict": np.array(draft.verdicts, dtype=str)},
        _marginalized=fit.marginalized,
        **draft.figures,
    )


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
