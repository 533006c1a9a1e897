"""Assemble the results from the description of the normal and the weighted draws."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import softmax

from pymc_normality._core.budget import Interruption
from pymc_normality._core.checks import objections
from pymc_normality._core.density import Array
from pymc_normality._core.layout import Layout
from pymc_normality._importance.marginals.normal import LOWER, UPPER, Marginals
from pymc_normality._importance.result import SamplingResult
from pymc_normality._importance.weighted_draws import WeightedDraws
from pymc_normality._laplace.approximation import Approximation
from pymc_normality._laplace.fit import Fit
from pymc_normality._model.posterior import Posterior
from pymc_normality._verdict import findings, messages
from pymc_normality._verdict.description import Description
from pymc_normality._verdict.results import ERRORS, INTERVALS, MOMENTS, Results
from pymc_normality._verdict.rule import Verdict, worst
from pymc_normality._verdict.true_figures import true_figures

BATCH_ELEMENTS = 2**20  # of whole points at a time, to bound the memory
CONSTANT_RANGE = 1e-13  # a scalar whose values differ by no more than this does not vary


def conclude(
    approximation: Approximation,
    description: Description,
    sampling: SamplingResult | None,
    tolerance: float,
    interruption: Interruption | None,
    last_reasons: Sequence[str],
) -> Results:
    """Return the results of a diagnosis, however far it got.

    Parameters
    ----------
    sampling : SamplingResult or None
        None if no sampler applied, or time ran out before there were draws.
    interruption : Interruption or None
        What ended the work early, if anything did.
    last_reasons : sequence of str
        Further reasons, which go after all others.
    """
    fit = approximation.fit
    layout = description.layout
    draft = _Draft(fit, layout, tolerance, _initial_columns(description))

    if sampling:
        errors, _ = sampling.error_estimates.estimates
        normal_marginals = sampling.error_estimates.estimator.normal_marginals
        marginals = normal_marginals.natural(errors.cdf, sampling.support_point)
        if approximation.normal is None:
            draft.explain_missing_mode(sampling)
        else:
            draft.judge_scalars(sampling, marginals)
        draft.add_sampling_figures(sampling)
        if sampling.covers_all_mass and not sampling.run.why_unreliable:
            draft.add_posterior_figures(sampling, marginals)
    elif interruption is None:
        draft.explain_missing_mode(None)
    else:  # time ran out before there were draws
        draft.verdicts = [Verdict.INCONCLUSIVE] * layout.size

    if interruption is not None:
        has_draws = sampling is not None
        draft.reasons.insert(0, messages.out_of_time_reason(interruption.max_seconds, has_draws))
    verdicts = draft.verdicts
    if fit.by_quadrature:  # however good that normal is, Laplace's method has failed
        verdicts = [*verdicts, Verdict.INADEQUATE]
        draft.reasons.insert(0, messages.poles_reason(fit.marginalized))
    verdict = worst(verdicts)
    reasons = [*_with_remarks_on_normal(approximation, verdict, draft.reasons), *last_reasons]
    client = fit.posterior.graphs.client
    can_correct = sampling is not None and bool(sampling.can_resample)
    return Results(
        verdict=verdict,
        advice=findings.advice(verdicts, can_correct),
        reasons=[client.in_users_names(reason, list(layout.slices)) for reason in reasons],
        tolerance=float(tolerance),
        jacobian=fit.jacobian,
        scale=fit.scale,
        source=approximation.source,
        laplace=description.laplace,
        third_order=description.third_order,
        _layout=layout,
        _columns=draft.columns | {"verdict": np.array(draft.verdicts, dtype=str)},
        _marginalized=fit.marginalized,
        _summed_out=tuple(rv.name for rv in fit.posterior.graphs.discrete),
        **draft.figures,
    )


def _initial_columns(description: Description) -> dict[str, Array]:
    """Return the columns of the summary, with NaN wherever the normal alone gives no value."""
    size = description.layout.size
    numeric = (*MOMENTS, *ERRORS, *INTERVALS, "integration_error")
    unknown = {name: np.full(size, np.nan) for name in numeric}
    return unknown | description.columns | {"method": np.full(size, "none")}


@dataclass(eq=False)
class _Draft:
    """The results while they are filled in.

    Attributes
    ----------
    layout : Layout
        The scalars that are judged.
    columns : dict of arrays of shape (scalars,)
        The columns of the summary, except the verdict.
    verdicts : list of Verdict
        One for each scalar.
    figures : dict
        Those optional fields of ``Results`` that are known, by name.
    """

    fit: Fit
    layout: Layout
    tolerance: float
    columns: dict[str, Array]
    verdicts: list[Verdict] = field(default_factory=list)
    reasons: list[str] = field(default_factory=list)
    figures: dict[str, Any] = field(default_factory=dict)

    def explain_missing_mode(self, sampling: SamplingResult | None) -> None:
        """Set the verdicts and reasons for a fit that found no regular mode."""
        fit = self.fit
        irregularity = fit.irregularity or fit.mode_search.irregularity
        assert irregularity is not None
        self.verdicts, self.reasons = findings.judge_without_mode(
            irregularity,
            fit.posterior.traits,
            fit.jacobian,
            bool(fit.marginalized),
            self.layout.size,
        )
        if sampling:
            self.reasons += sampling.warnings
        elif fit.nested and fit.nested.irregularity is not irregularity and not fit.marginalized:
            self.reasons += objections([fit.propriety.check])

    def judge_scalars(self, sampling: SamplingResult, marginals: Marginals) -> None:
        """Set the verdicts and reasons from the estimated errors, and record those errors."""
        posterior = self.fit.posterior
        errors, methods = sampling.error_estimates.estimates
        estimator = sampling.error_estimates.estimator

        effects = self.fit.marginalized or posterior.effects
        self.verdicts, scalar_reasons = findings.judge_errors(
            errors, marginals, sampling.run, self.layout, self.tolerance, effects
        )
        mode_reasons = findings.other_mode_reasons(
            sampling.mode_search, posterior.traits.of(sampling.coordinates)
        )
        self.reasons = sampling.warnings + mode_reasons + sampling.remarks + scalar_reasons
        if not sampling.covers_all_mass:
            # Mass that the draws have missed could move any marginal.
            self.verdicts = [worst([verdict, Verdict.INCONCLUSIVE]) for verdict in self.verdicts]

        self.columns |= {name: getattr(errors, name) for name in ERRORS}
        self.columns["method"] = methods
        self.figures["_marginals"] = marginals
        # The description has no interval for a scalar that depends on several coordinates.
        lacks_interval = estimator.normal_marginals.general
        for name, knot in (("lower", LOWER), ("upper", UPPER)):
            ends = marginals.values[:, knot]
            self.columns[name] = np.where(lacks_interval, ends, self.columns[name])
        if not sampling.run.why_unreliable:
            probability, mcse = estimator.ellipsoid(sampling.run.point_weights)
            self.figures["ellipsoid_probability"] = probability
            self.figures["ellipsoid_probability_mcse"] = mcse

    def add_sampling_figures(self, sampling: SamplingResult) -> None:
        """Record the diagnostics of the weights, and each mode's share of the mass."""
        run = sampling.run
        mode_search = sampling.mode_search
        self.figures |= {
            "khat": run.khat,
            "ess": run.weights.ess,
            "importance_draws": len(run.draws),
            "mode_shares": mode_search.shares.tolist() if mode_search.mode else [],
        }

    def add_posterior_figures(self, sampling: SamplingResult, marginals: Marginals) -> None:
        """Record the true intervals and moments, the log evidence and the integral's error.

        They are right only if the weights are reliable and no mass was missed.
        """
        run = sampling.run
        estimator = sampling.error_estimates.estimator
        lower, upper = estimator.interval(marginals, run.point_weights, sampling.support_point)
        self.columns["true_lower"] = lower
        self.columns["true_upper"] = upper
        knots_are_kept = "_marginals" in self.figures
        self.figures["_true_figures"] = true_figures(sampling, marginals, knots_are_kept)
        evidence = run.log_evidence
        if evidence.trusted and self.fit.posterior.has_evidence:
            self.figures["log_evidence"] = evidence.log
            self.figures["log_evidence_mcse"] = evidence.mcse
        if self.fit.outer_names and sampling.nested_run and not sampling.nested_run.why_unreliable:
            self._add_integration_errors(sampling, sampling.nested_run.kept)

    def _add_integration_errors(self, sampling: SamplingResult, outer_draws: WeightedDraws) -> None:
        """Record how far Laplace's integral over the effects moves each outer marginal."""
        outer_layout, evaluate = self.fit.posterior.variables(self.fit.outer_names)
        values = _outer_values(evaluate, outer_draws.points, sampling)
        errors = _integration_errors(outer_draws, values)
        column = self.columns["integration_error"]
        for name in set(outer_layout.slices) & set(self.layout.slices):
            column[self.layout.slices[name]] = errors[outer_layout.slices[name]]
        self.figures["integration_error"] = float(errors.max())

        # With no normal there are no Wald intervals to speak of, and the cause comes first.
        verdicts = self.verdicts if self.fit.normal else []
        reasons = findings.integration_reasons(
            self.fit.marginalized, outer_layout.labels, errors, verdicts, self.tolerance
        )
        if self.fit.by_quadrature:  # which has a sentence of its own
            return
        if self.fit.normal:
            self.reasons = reasons + self.reasons
        else:
            self.reasons = self.reasons + reasons


def _outer_values(
    evaluate: Callable[[Array], Array], outer_points: Array, sampling: SamplingResult
) -> Array:
    """Return the outer variables on their natural scale, of shape (draws, outer scalars).

    ``outer_points`` has the shape (draws, outer parameters). ``evaluate`` takes whole points, so
    the effects are filled in from a point in the support.
    """
    batch_size = max(BATCH_ELEMENTS // sampling.support_point.size, 1)
    values = []
    for start in range(0, len(outer_points), batch_size):
        batch = outer_points[start : start + batch_size]
        points = np.tile(sampling.support_point, (len(batch), 1))
        points[:, sampling.coordinates] = batch
        values.append(evaluate(points))
    return np.vstack(values)


def _integration_errors(outer_draws: WeightedDraws, values: Array) -> Array:
    """Return the largest gap between each scalar's true CDF and that under Laplace's marginal.

    ``values`` has the shape (draws, scalars), and the result (scalars,). Both CDFs come from the
    same draws, with different weights.
    """
    weight_gaps = softmax(outer_draws.log_weights) - softmax(outer_draws.log_laplace)
    cdf_gaps = weight_gaps[np.argsort(values, axis=0)].cumsum(axis=0)
    largest_gaps = np.abs(cdf_gaps).max(axis=0)
    noise_variance = np.sum(weight_gaps**2) / 2
    errors = np.sqrt(np.maximum(largest_gaps**2 - noise_variance, 0))
    return np.where(np.ptp(values, axis=0) > CONSTANT_RANGE, errors, 0.0)


def _with_remarks_on_normal(
    approximation: Approximation, verdict: Verdict, reasons: list[str]
) -> list[str]:
    """Return the reasons, with remarks on which normal was judged and which might do better."""
    fit = approximation.fit
    posterior = fit.posterior
    if approximation.source != "mode" and approximation.normal is not None and fit.mode is not None:
        mismatch = messages.mismatch_reason(
            approximation.normal.dense(), fit.mode.normal, posterior.names, approximation.source
        )
        if mismatch:
            reasons = [mismatch, *reasons]
    if approximation.nothing_to_integrate:
        return [messages.NOTHING_TO_INTEGRATE, *reasons]
    if fit.marginalized or verdict == Verdict.ADEQUATE:
        return reasons
    return [*reasons, *hierarchy_remarks(posterior)]


def hierarchy_remarks(posterior: Posterior) -> list[str]:
    """Return the sentence that suggests the nested normal, if the model has one."""
    if not 0 < len(posterior.effects) < len(posterior.free_names):
        return []
    transforms = posterior.model.rvs_to_transforms
    bounded = [rv.name for rv in posterior.graphs.free if transforms[rv]]
    return [messages.hierarchy_reason(posterior.effects, bounded)]
