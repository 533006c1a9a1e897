"""Importance sampling of a fit: try the samplers in order, and start again on meeting a new mode.

``importance_sample`` is the entry point. It tries the nested, the joint and the Hamiltonian
sampler, until one meets the goal or the budget is spent. After each, ``with_new_modes`` looks
uphill of the heaviest draws for a mode that the search did not find.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_normality._core import budget as _budget
from pymc_normality._core.normal import AnyNormal
from pymc_normality._importance.adaptive import AdaptiveSampling
from pymc_normality._importance.error_estimates import (
    MANY_PARAMETERS,
    ErrorEstimates,
    PrecisionGoal,
)
from pymc_normality._importance.proposals.mixture import Proposal, first_proposal
from pymc_normality._importance.psis import MIN_ESS
from pymc_normality._importance.result import SamplingResult, checked_result
from pymc_normality._importance.run import ImportanceRun
from pymc_normality._importance.samplers.base import Sampler
from pymc_normality._importance.samplers.hamiltonian import HamiltonianSampler
from pymc_normality._importance.samplers.joint import JointSampler
from pymc_normality._importance.samplers.nested import NestedSampler
from pymc_normality._importance.uncovered_mass import UncoveredMass
from pymc_normality._laplace import messages
from pymc_normality._laplace.approximation import Approximation
from pymc_normality._laplace.fit import convert_normal
from pymc_normality._laplace.new_modes import MAX_MODE_ROUNDS, with_modes_from, with_more_states
from pymc_normality._model.discrete.truncation import MEASURED_DRAWS
from pymc_normality._model.posterior import Posterior
from pymc_normality._model.structure.effects import is_centred
from pymc_normality._optimize.refine import FEW_PARAMETERS
from pymc_normality._optimize.regularity import Cause

# The parts of the budget; see ``diagnosis_budget``.
BASE_WORK = 1.6e9
EVALUATIONS = 9000  # of the density at one point
GRAPH_PASSES = 2000  # times the fixed cost of one call of the density
# A very long graph gets only this much work, and this many passes besides.
MAX_GRAPH_WORK = 6e9
MIN_GRAPH_PASSES = 300

FIRST_RUNS = 4  # the budget has room for so many first runs of the first sampler, however expensive
LEAST_DRAWS = 768  # and for so many of its draws
TRIAL_SHARE = 1 / 3  # of the work that is left, for more draws of a run that is not sound
# With more than this share of the mass in one mode, moves that cannot cross to another are safe.
ONE_MODE_SHARE = 0.99
# Two runs contradict each other if their CDFs differ by this gap, plus this number over the root of
# the smaller effective size.
CONTRADICTION_GAP = 0.03
CONTRADICTION_NOISE = 2.5


def diagnosis_budget(posterior: Posterior) -> float:
    """The budget of one diagnosis: about a quarter of the work of a first run of NUTS.

    Such a run compiles for ten seconds, or more for a long graph, and then takes at least 30,000
    gradients. A hierarchy doubles the time.
    """
    density = posterior.density()
    base_work = 2 * BASE_WORK if posterior.effects else BASE_WORK
    graph_work = min(
        GRAPH_PASSES * density.overhead, MAX_GRAPH_WORK + MIN_GRAPH_PASSES * density.overhead
    )
    return base_work + graph_work + EVALUATIONS * density.cost


def _can_sample_jointly(approximation: Approximation) -> bool:
    """Whether there is a dense normal from which to propose all parameters together.

    A normal that the user gave needs no Hessian. So it also serves if the posterior's maximum is a
    kink or a jump, or lies on a boundary in coordinates that have no transform.
    """
    fit = approximation.fit
    irregularity = fit.mode_search.irregularity
    if fit.structured_normal:
        return False
    if approximation.source != "given":
        return not (fit.irregularity or irregularity)
    if irregularity is None or irregularity.cause in (Cause.KINK, Cause.JUMP):
        return True
    is_transformed = fit.posterior.transformed[irregularity.coordinates].any()
    return irregularity.cause == Cause.BOUNDARY and not is_transformed


def binning_normal(approximation: Approximation) -> tuple[AnyNormal, str] | None:
    """The normal at whose quantiles the draws are binned, and the name of its scale.

    It is the approximation's normal, or the nested one if there is no other. Returns None if no
    sampler applies.
    """
    nested = approximation.fit.usable_nested
    if approximation.normal is not None and (nested or _can_sample_jointly(approximation)):
        return approximation.normal, approximation.fit.scale
    return (nested.normal, "unconstrained") if nested else None


def _nested_sampler(
    approximation: Approximation, best: SamplingResult | None, rng: np.random.Generator
) -> Sampler | None:
    """The sampler for a hierarchy whose effects can be integrated out."""
    nested = approximation.fit.usable_nested
    return NestedSampler.of(nested, rng) if nested else None


def _joint_sampler(
    approximation: Approximation, best: SamplingResult | None, rng: np.random.Generator
) -> Sampler | None:
    """The sampler of all parameters: about every peak, or if there is no mode a given normal."""
    if not _can_sample_jointly(approximation):
        return None
    fit = approximation.fit
    mode_search = fit.mode_search
    if mode_search.mode is None:
        given = approximation.require_normal().dense()
        normal = convert_normal(fit.posterior, given, fit.scale, "unconstrained")
        return JointSampler(mode_search.density, Proposal.around(normal))
    proposal = first_proposal(mode_search, rng)
    alternative = None
    if 1 < mode_search.density.size <= FEW_PARAMETERS:
        alternative = partial(first_proposal, mode_search, triangular=True)
    modes = list(zip(mode_search.shares, (peak.normal for peak in mode_search.peaks), strict=True))
    return JointSampler(mode_search.density, proposal, alternative, other_modes=modes[1:])


def _gradient_moves_are_safe(approximation: Approximation, best: SamplingResult) -> bool:
    """Whether the posterior has one mode and no centred hierarchy.

    Moves along the gradient cross to no other mode, and can miss the neck of a centred funnel.
    """
    mode_search = best.mode_search
    if best.remarks or mode_search.plateaus or mode_search.shares.max(initial=0) <= ONE_MODE_SHARE:
        return False
    posterior = approximation.fit.posterior
    return not is_centred(posterior.model, posterior.effects)


def _hamiltonian_sampler(
    approximation: Approximation, best: SamplingResult | None, rng: np.random.Generator
) -> Sampler | None:
    """The sampler for many parameters, on which the joint sampler has fallen short."""
    if best is None:
        return None
    joint = best.run.sampler
    if not isinstance(joint, JointSampler) or joint.density.size < MANY_PARAMETERS:
        return None
    if any(c.follows_tails for c in joint.mixture.components):
        return None  # a few steps from a normal do not reach them, and no weight would show that
    if not _gradient_moves_are_safe(approximation, best):
        return None
    return HamiltonianSampler(joint.density, joint.bulk)


# Each is given the fit and the best result so far, and returns None if its sampler does not apply.
SamplerFactory = Callable[
    [Approximation, SamplingResult | None, np.random.Generator], Sampler | None
]
FALLBACKS: tuple[SamplerFactory, ...] = (_nested_sampler, _joint_sampler, _hamiltonian_sampler)


def with_new_modes(
    approximation: Approximation, runs: Iterable[ImportanceRun], rng: np.random.Generator
) -> Approximation | None:
    """The fit with any new mode that is uphill of these runs' heaviest draws; None if none is.

    A draw that lands near a mode which the proposal lacks gets a large weight. The ascents from
    such draws, and the new fit, are made in ``_laplace/new_modes.py``. The caller then samples that
    fit from the start, so that ``first_proposal`` gives the new mode components too.

    Draws at which a count that is summed out reaches its cut lead to a new fit in the same way.
    """
    runs = list(dict.fromkeys(runs))
    if approximation.fit.posterior.is_cut:
        kept = runs[-1].kept
        rows = rng.choice(len(kept), MEASURED_DRAWS, p=kept.truncated_weights(MEASURED_DRAWS // 10))
        if wider := with_more_states(approximation, kept.points[rows], rng):
            return wider
    starts = np.vstack([run.heavy_points for run in runs])
    return with_modes_from(approximation, starts, rng)


def _contradicts(earlier: ErrorEstimates, later: ErrorEstimates) -> bool:
    """Whether the earlier run has a fair effective size, and other marginals than the later."""
    ess = earlier.run.weights.ess
    if ess < MIN_ESS or earlier.goal is None:
        return False
    gap = np.abs(earlier.estimates[0].cdf - later.estimates[0].cdf).max()
    noise = CONTRADICTION_NOISE / np.sqrt(min(ess, later.run.weights.ess))
    return bool(gap > CONTRADICTION_GAP + noise)


def _supersedes(new: SamplingResult, best: SamplingResult) -> bool:
    """Whether a later sampler's result warns of missed mass, or is better and not contradicted."""
    if new.warnings:
        return True
    return new.run.beats(best.run) and not _contradicts(best.error_estimates, new.error_estimates)


def _is_worth_more_work(best: SamplingResult, budget: _budget.Budget) -> bool:
    """Whether better weights are all that this result lacks, and work is left to get them."""
    return best.covers_all_mass and best.error_estimates.needs_better_run and budget.left > 0


@contextmanager
def _current_or_new_budget(work: float) -> Iterator[_budget.Budget]:
    """Spend from the current budget, or from a new one of ``work`` if that has no limit."""
    if _budget.current().limit < np.inf:
        yield _budget.current()
    else:
        with _budget.portion(work) as budget:
            yield budget


def _try_samplers(
    approximation: Approximation,
    goal: PrecisionGoal | None,
    tolerance: float,
    rng: np.random.Generator,
) -> tuple[SamplingResult | None, Approximation | None]:
    """Give each sampler that applies a trial, and then the best of them the rest of the budget.

    Returns the best result, and the fit with a new mode if the draws met one. That ends the trials.
    """
    best: SamplingResult | None = None
    best_adaptation: AdaptiveSampling | None = None
    budget = _budget.current()
    for make_sampler in FALLBACKS:
        if best and not _is_worth_more_work(best, budget):
            break
        adaptation = None
        new_fit = None
        with suppress(_budget.OutOfTime):
            sampler = make_sampler(approximation, best, rng)
            if sampler is None:
                continue
            if best is None:
                draws = max(FIRST_RUNS * sampler.first_draws, LEAST_DRAWS)
                _budget.allow(budget.spent + draws * sampler.cost)
            elif sampler.first_draws * sampler.cost > budget.left:
                continue
            adaptation = AdaptiveSampling(sampler, goal, rng, UncoveredMass())
            adaptation.adapt(TRIAL_SHARE)  # if it fails, there is something left for the next
            first_and_best = [*adaptation.uncovered.runs[:1], adaptation.best.run]
            new_fit = with_new_modes(approximation, first_and_best, rng)
        if adaptation is None:  # the clock stopped its first run
            break
        result = checked_result(approximation, adaptation, best, tolerance)
        if new_fit:
            return result, new_fit
        if best is None or _supersedes(result, best):
            best = result
            best_adaptation = adaptation

    new_fit = None
    if best and best_adaptation and _is_worth_more_work(best, budget):
        with suppress(_budget.OutOfTime):
            new_fit = with_new_modes(approximation, [best_adaptation.adapt().run], rng)
        best = checked_result(approximation, best_adaptation, best, tolerance)
    return best, new_fit


def importance_sample(
    approximation: Approximation,
    ask: Callable[[Approximation], PrecisionGoal | None],
    tolerance: float,
    rng: np.random.Generator,
) -> tuple[Approximation, SamplingResult | None]:
    """Make weighted draws of the true posterior, and start again whenever they meet a new mode.

    Parameters
    ----------
    approximation : Approximation
        The fit whose peaks the proposals start from.
    ask : callable
        Gives the goal for a fit, and is called again for each new fit. If it gives None, the only
        aim is a run that can be resampled.
    tolerance : float
        That of the verdict. The check for funnels allows a fifth of it in missed mass.
    rng : Generator

    Returns
    -------
    approximation : Approximation
        The fit that was sampled last, with any modes that earlier draws added.
    sampling : SamplingResult or None
        None if no sampler applies, or if time ran out before the first run ended.
    """
    work = diagnosis_budget(approximation.fit.posterior)
    with _current_or_new_budget(work) as budget:
        for rounds_left in reversed(range(MAX_MODE_ROUNDS)):
            sampling, new_fit = _try_samplers(approximation, ask(approximation), tolerance, rng)
            if sampling is None or new_fit is None:
                break
            if rounds_left:
                approximation = new_fit
                _budget.allow(budget.spent + work)
    # The ascents from the heaviest draws come last, so a timeout always leaves them undone.
    if sampling and (new_fit or (budget.timed_out and sampling.mode_search.may_gain_peaks)):
        sampling = replace(sampling, checks=[*sampling.checks, messages.UNFINISHED])
    return approximation, sampling
