"""Try the rungs in order, until one answers the question or the budget is spent."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_normality._core import budget as _budget
from pymc_normality._core.normal import AnyNormal
from pymc_normality._importance.adaptive import REFIT_WORK, AdaptiveSampling
from pymc_normality._importance.error_estimates import (
    MANY_PARAMETERS,
    ErrorEstimates,
    PrecisionGoal,
)
from pymc_normality._importance.proposals.mixture import Proposal, first_proposal
from pymc_normality._importance.psis import KHAT_LIMIT
from pymc_normality._importance.resampling import DrawRequest, Resampled, resample
from pymc_normality._importance.result import SamplingResult, _examined
from pymc_normality._importance.run import MAX_UNCOVERED, ImportanceRun
from pymc_normality._importance.samplers.base import Sampler
from pymc_normality._importance.samplers.hamiltonian import HamiltonianSampler
from pymc_normality._importance.samplers.joint import JointSampler
from pymc_normality._importance.samplers.nested import NestedSampler
from pymc_normality._importance.uncovered_mass import UncoveredMass
from pymc_normality._laplace import messages
from pymc_normality._laplace.approximation import Approximation
from pymc_normality._laplace.fit import carry
from pymc_normality._laplace.new_modes import ROUNDS, with_modes_from
from pymc_normality._model.posterior import Posterior
from pymc_normality._model.structure.effects import is_centred
from pymc_normality._optimize.refine import FEW_PARAMETERS
from pymc_normality._optimize.regularity import Cause

# A screen may take about a quarter of a first run of NUTS. That compiles for ten seconds, or more
# for a long graph, and then takes at least 30,000 gradients. A hierarchy doubles the time.
BASE_WORK, EVALUATIONS, PASSES, MAX_GRAPH_WORK = 1.6e9, 9000, 2000, 6e9
LOOKS = 4  # first looks of the first rung, for which there is room however dear they are
DRAWING = 12  # screens' budgets that may go into draws, once they are asked for
TRIAL = 1 / 3  # of what is left, for a rung that has yet to promise
TRIES = 3  # at resampling one rung
ONE_MODE = 0.99  # the share of the mass with which moves that cannot cross to another mode are safe
EVEN = 0.15  # the efficiency of weights below which a refit is tried before they are resampled


def screening_work(posterior: Posterior) -> float:
    """The budget of one diagnosis."""
    density = posterior.density()
    graph = min(PASSES * density.overhead, MAX_GRAPH_WORK + 300 * density.overhead)
    return BASE_WORK * (1 + bool(posterior.effects)) + graph + EVALUATIONS * density.cost


def _has_joint(approximation: Approximation) -> bool:
    """Whether the joint density can be sampled from a normal. A given one needs no Hessian."""
    fit, truth = approximation.fit, approximation.fit.mode_search.irregularity
    if fit.structured_normal:
        return False
    if approximation.source != "given" or truth is None:
        return approximation.source == "given" or not (fit.irregularity or truth)
    bare = not fit.posterior.transformed[truth.coordinates].any()
    return truth.cause in (Cause.KINK, Cause.JUMP) or (truth.cause == Cause.BOUNDARY and bare)


def measuring_normal(approximation: Approximation) -> tuple[AnyNormal, str] | None:
    """The normal against which draws are binned, and its scale; None if no rung applies."""
    nested = approximation.fit.usable_nested
    if approximation.normal is not None and (nested or _has_joint(approximation)):
        return approximation.normal, approximation.fit.scale
    return (nested.normal, "unconstrained") if nested else None


def _nested(
    approximation: Approximation, best: SamplingResult | None, rng: np.random.Generator
) -> Sampler | None:
    return NestedSampler.of(nested, rng) if (nested := approximation.fit.usable_nested) else None


def _importance(
    approximation: Approximation, best: SamplingResult | None, rng: np.random.Generator
) -> Sampler | None:
    fit, mode_search = approximation.fit, approximation.fit.mode_search
    if not _has_joint(approximation):
        return None
    if mode_search.mode is None:
        normal = carry(
            fit.posterior, approximation.require_normal().dense(), fit.scale, "unconstrained"
        )
        return JointSampler(mode_search.density, Proposal.around(normal))
    few = 1 < mode_search.density.size <= FEW_PARAMETERS
    return JointSampler(
        mode_search.density,
        first_proposal(mode_search, rng),
        partial(first_proposal, mode_search, ridges=True) if few else None,
        [*zip(mode_search.shares, (x.normal for x in mode_search.peaks), strict=True)][1:],
    )


def _can_move(approximation: Approximation, best: SamplingResult) -> bool:
    """Moves along the gradient cross to no other mode, and can miss a centred funnel's neck."""
    mode_search = best.mode_search
    several = best.remarks or mode_search.plateaus or mode_search.shares.max(initial=0) <= ONE_MODE
    return not (
        several
        or is_centred(approximation.fit.posterior.model, approximation.fit.posterior.effects)
    )


def _flowing(
    approximation: Approximation, best: SamplingResult | None, rng: np.random.Generator
) -> Sampler | None:
    if best is None or not isinstance(sampler := best.run.sampler, JointSampler):
        return None
    suits = sampler.density.size >= MANY_PARAMETERS and _can_move(approximation, best)
    return HamiltonianSampler(sampler.density, sampler.bulk) if suits else None


Begin = Callable[[Approximation, SamplingResult | None, np.random.Generator], Sampler | None]
FALLBACKS: tuple[Begin, ...] = (_nested, _importance, _flowing)


def _with_modes_met(
    approximation: Approximation, runs: Iterable[ImportanceRun], rng: np.random.Generator
) -> Approximation | None:
    """The fit with any new mode that is uphill of these runs' heaviest draws."""
    return with_modes_from(
        approximation, np.vstack([run.heavy_points for run in dict.fromkeys(runs)]), rng
    )


def _contradicts(earlier: ErrorEstimates, later: ErrorEstimates) -> bool:
    """Whether weights that are good enough to bear witness give other marginals."""
    if (ess := earlier.run.weights.ess) < 100 or earlier.goal is None:
        return False
    gap = np.abs(earlier.estimates[0].cdf - later.estimates[0].cdf).max()
    return bool(gap > 0.03 + 2.5 / np.sqrt(min(ess, later.run.weights.ess)))


@contextmanager
def _within(work: float) -> Iterator[_budget.Budget]:
    """The budget of the call that is under way, or else a new one."""
    current = _budget.current()
    with _budget.spending(_budget.Budget(work) if current.limit == np.inf else current) as budget:
        yield budget


def _try_samplers(
    approximation: Approximation,
    goal: PrecisionGoal | None,
    tolerance: float,
    rng: np.random.Generator,
) -> tuple[SamplingResult | None, Approximation | None]:
    """The best answer that the budget allows, and the fit with a new mode if the draws met one."""
    best: SamplingResult | None = None
    adaptation: AdaptiveSampling | None = None
    budget = _budget.current()
    for begin in FALLBACKS:
        if best and (
            not best.covers_all_mass or not best.error_estimates.lacks_draws or budget.left <= 0
        ):
            break
        new, further = None, None
        with suppress(_budget.OutOfTime):
            if (sampler := begin(approximation, best, rng)) is None:
                continue
            if best is None:
                _budget.allow(budget.spent + LOOKS * sampler.first * sampler.cost)
            elif sampler.first * sampler.cost > budget.left:
                continue
            new = AdaptiveSampling(sampler, goal, rng, UncoveredMass())
            new.go(TRIAL)  # if it fails, there is something left for the next
            further = _with_modes_met(approximation, [*new.uncovered.runs[:1], new.best.run], rng)
        if new is None:
            break
        found = _examined(approximation, new, best, tolerance)
        if further:
            return found, further
        if (
            not best
            or found.warnings
            or (
                found.run.beats(best.run)
                and not _contradicts(best.error_estimates, found.error_estimates)
            )
        ):
            best, adaptation = found, new
    further = None
    if (
        best
        and adaptation
        and best.covers_all_mass
        and best.error_estimates.lacks_draws
        and budget.left > 0
    ):
        with suppress(_budget.OutOfTime):
            further = _with_modes_met(approximation, [adaptation.go().run], rng)
        best = _examined(approximation, adaptation, best, tolerance)
    return best, further


def importance_sample(
    approximation: Approximation,
    ask: Callable[[Approximation], PrecisionGoal | None],
    tolerance: float,
    rng: np.random.Generator,
) -> tuple[Approximation, SamplingResult | None]:
    """Reach the true posterior, and begin again whenever the draws meet a new mode.

    ``ask`` gives the question about a fit; with none, only a promise of draws is sought. Returns
    the last fit and its answer, which is None if no rung applies or time ran out first.
    """
    work = screening_work(approximation.fit.posterior)
    with _within(work) as budget:
        for left in reversed(range(ROUNDS)):
            sampling, further = _try_samplers(approximation, ask(approximation), tolerance, rng)
            if sampling is None or further is None:
                break
            if left:
                approximation = further
                _budget.allow(budget.spent + work)
    # The climbs from the heaviest draws come last, so the clock never leaves time for them.
    if sampling and (further or (budget.timed_out and sampling.mode_search.may_gain_peaks)):
        sampling = replace(sampling, checks=[*sampling.checks, messages.UNFINISHED])
    return approximation, sampling


def corrected(
    approximation: Approximation,
    sampling: SamplingResult,
    rng: np.random.Generator,
    order: DrawRequest,
) -> Resampled | Approximation | None:
    """Unweighted draws from the screen's best rung, once it promises them.

    If the weighted draws behind them meet a new mode, the fit with that mode is returned instead.
    """
    work = DRAWING * screening_work(approximation.fit.posterior)
    with _budget.spending(_budget.Budget(work)), np.errstate(all="ignore"):
        run, uncovered, better, good = sampling.run, copy(sampling.uncovered), None, None
        for tries in range(TRIES):
            if tries or not run.can_resample or run.relative_ess < EVEN:
                pursued = (
                    AdaptiveSampling(better or run.sampler, None, rng, uncovered).go(TRIAL).run
                )
                run = pursued if tries or pursued.can_resample else run
            if not run.can_resample or sampling.run.has_more_mass(run):
                break
            found, run = resample(run, rng, order)
            if further := _with_modes_met(approximation, [run], rng):
                return further
            if found and uncovered.share(run) <= MAX_UNCOVERED:
                good = found
                # A high k-hat is harmless here, but worth a cheap refit, since it alarms readers.
                if not (run.khat > KHAT_LIMIT and len(run.draws) * run.cost < REFIT_WORK * 5):
                    break
            uncovered.note(run)
            with suppress(np.linalg.LinAlgError):
                better = run.sampler.improved(run.kept, rng)
        return good
