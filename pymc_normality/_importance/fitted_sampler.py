"""Corrected draws of the posterior, from a fit and the best run of importance sampling on it."""

from collections.abc import Callable
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from pymc_normality._core.arguments import TOLERANCE
from pymc_normality._core.budget import Budget, current, portion, spending
from pymc_normality._core.density import Array
from pymc_normality._importance.adaptive import REFIT_WORK, AdaptiveSampling
from pymc_normality._importance.evidence import LogEvidence, by_importance
from pymc_normality._importance.fallbacks import (
    TRIAL_SHARE,
    diagnosis_budget,
    importance_sample,
    with_new_modes,
)
from pymc_normality._importance.proposals.mixture import Proposal
from pymc_normality._importance.psis import KHAT_LIMIT
from pymc_normality._importance.resampling import DrawRequest, Resampled, resample
from pymc_normality._importance.result import SamplingResult
from pymc_normality._importance.run import MAX_UNCOVERED, ImportanceRun
from pymc_normality._importance.uncovered_mass import UncoveredMass
from pymc_normality._laplace.approximation import Approximation
from pymc_normality._laplace.fit import fit_for_draws
from pymc_normality._laplace.nested.fit import NestedFit
from pymc_normality._laplace.new_modes import MAX_MODE_ROUNDS
from pymc_normality._model.posterior import Posterior

DRAWING_BUDGETS = 12  # budgets of a diagnosis that may go into draws, once they are asked for
RESAMPLING_ATTEMPTS = 3
MIN_UNREFITTED_EFFICIENCY = 0.15  # below this relative ESS, a refit is tried before resampling
CHEAP_RUN_WORK = 5 * REFIT_WORK  # a run that cost less is repeated if only its k-hat is amiss

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class FittedSampler:
    """A fit and its importance sampling, which are all that corrected draws need.

    Attributes
    ----------
    approximation : Approximation
    sampling : SamplingResult or None
        None if no sampler applies, or if time ran out first.
    """

    approximation: Approximation
    sampling: SamplingResult | None

    @property
    def proposal(self) -> Proposal | None:
        """The best run's proposal, if that is a mixture over all parameters together."""
        return self.sampling.run.sampler.proposal if self.sampling else None

    @property
    def nested(self) -> NestedFit | None:
        """The nested fit, if draws were made from it."""
        return self.approximation.fit.nested if self.sampling and self.sampling.nested_run else None

    @property
    def outer_draws(self) -> Array | None:
        """Unweighted draws ``(draws, outer)`` of a hierarchy's outer parameters, if any."""
        return self.sampling.outer_draws if self.sampling else None

    @property
    def can_correct(self) -> bool:
        """Whether the weights have shown that they can be resampled into corrected draws."""
        return bool(self.sampling and self.sampling.can_resample)

    @property
    def may_correct(self) -> bool:
        """Whether corrected draws are worth trying before NUTS, even without ``can_correct``."""
        return bool(
            self.sampling and self.sampling.covers_all_mass and not self.sampling.run.why_unreliable
        )

    def corrected(
        self, rng: np.random.Generator, draws: int, chains: int = 1, ess: float = np.inf
    ) -> tuple[Resampled | None, Approximation]:
        """Make unweighted draws of the posterior by importance resampling.

        It tries even without ``can_correct``, at more cost.

        Parameters
        ----------
        rng : Generator
        draws, chains : int
            The draws in each chain, and the number of chains.
        ess : float
            An effective size of the weights that is enough, if the caller needs less than usual.

        Returns
        -------
        resampled : Resampled or None
            ``chains * draws`` points, chain after chain; None if the weights cannot be trusted.
        approximation : Approximation
            The fit, with any mode that the draws met.
        """
        request = DrawRequest(draws, chains, ess)
        latest = self
        for _ in range(MAX_MODE_ROUNDS):
            if not (latest.sampling and latest.sampling.covers_all_mass):
                break
            outcome = _try_resampling(latest.approximation, latest.sampling, rng, request)
            if not isinstance(outcome, Approximation):
                return outcome, latest.approximation
            latest = fit_sampler(outcome, rng)
        return None, latest.approximation

    def constant(self, rng: np.random.Generator) -> LogEvidence:
        """The log of the posterior's normalising constant.

        With a joint proposal, new draws are cheap, and give it more precisely than the run did.
        """
        assert self.sampling is not None
        evidence = self.sampling.run.log_evidence
        if self.proposal:
            evidence = by_importance(self.approximation.fit.mode_search.density, self.proposal, rng)
        return replace(evidence, trusted=evidence.trusted and self.can_correct)


def _try_resampling(
    approximation: Approximation,
    sampling: SamplingResult,
    rng: np.random.Generator,
    request: DrawRequest,
) -> Resampled | Approximation | None:
    """Resample the best sampler, adapting it first and between attempts where that is needed.

    Returns the draws, or None if every attempt failed. If the weighted draws behind them meet a new
    mode, it returns the fit with that mode instead.
    """
    work = DRAWING_BUDGETS * diagnosis_budget(approximation.fit.posterior)
    with portion(work), np.errstate(all="ignore"):
        return resample_checked(
            sampling.run,
            sampling.uncovered,
            request,
            rng,
            lambda run: with_new_modes(approximation, [run], rng),
        )


def resample_checked(
    first: ImportanceRun,
    uncovered: UncoveredMass,
    request: DrawRequest,
    rng: np.random.Generator,
    new_fit_from: Callable[[ImportanceRun], T | None],
) -> Resampled | T | None:
    """Resample a run's sampler, and adapt it again whenever its fresh draws fail their checks.

    Returns the draws, or None if every attempt failed. ``uncovered`` has the heavy draws of earlier
    runs. If ``new_fit_from`` returns anything for a fresh run, that is returned instead.
    """
    run = first
    uncovered = copy(uncovered)
    improved = None
    accepted = None
    for attempt in range(RESAMPLING_ATTEMPTS):
        is_retry = attempt > 0
        if is_retry or not run.can_resample or run.relative_ess < MIN_UNREFITTED_EFFICIENCY:
            adaptation = AdaptiveSampling(improved or run.sampler, None, rng, uncovered)
            adapted = adaptation.adapt(TRIAL_SHARE).run
            if is_retry or adapted.can_resample:
                run = adapted
        if not run.can_resample or first.has_more_mass(run):
            break
        resampled, run = resample(run, rng, request)
        if new_fit := new_fit_from(run):
            return new_fit
        if resampled and uncovered.share_missed_by(run) <= MAX_UNCOVERED:
            accepted = resampled
            # A high k-hat is harmless here, but worth a cheap refit, since it alarms readers.
            is_cheap = len(run.draws) * run.cost < CHEAP_RUN_WORK < current().until_interruption / 8
            if not (run.khat > KHAT_LIMIT and is_cheap):
                break
        uncovered.record(run)
        with suppress(np.linalg.LinAlgError):
            improved = run.sampler.improved(run.kept, rng)
    return accepted


def fit_sampler(approximation: Approximation, rng: np.random.Generator) -> FittedSampler:
    """Adapt a sampler to a fit until it can be resampled, and estimate no errors."""
    with np.errstate(all="ignore"):
        return FittedSampler(*importance_sample(approximation, lambda _: None, TOLERANCE, rng))


def fit_and_sample(posterior: Posterior, rng: np.random.Generator) -> FittedSampler:
    """Search a posterior for its modes and call ``fit_sampler``, on the budget of a diagnosis."""
    with spending(Budget(diagnosis_budget(posterior))), np.errstate(all="ignore"):
        fit = fit_for_draws(posterior, rng)
        return fit_sampler(Approximation(fit, fit.normal, "mode"), rng)
