"""Importance resampling: turn weighted draws into unweighted ones, a batch at a time."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_normality._core import budget
from pymc_normality._core.density import Array
from pymc_normality._importance.run import ImportanceRun
from pymc_normality._importance.samplers.base import Sampler
from pymc_normality._importance.stopping import (
    MIN_EFFICIENCY,
    Decision,
    StoppingRule,
    weights_error,
)
from pymc_normality._importance.weighted_draws import WeightedDraws

# The effective size of the weights behind a thousand draws: that which puts any probability within
# 0.016, and the least that will do where the first would take more than DRAW_WORK.
WANTED_ESS = 4000
LEAST_ESS = 400
DRAW_WORK = 6e8
GROWTH_POWER = 0.6  # for more draws, LEAST_ESS and DRAW_WORK grow as this power of their number
MAX_WEIGHT = 0.025  # one draw moves every probability by its weight, whatever k-hat says
SURPLUS = 1.1  # the points that resampling aims at, for each that is wanted
MIN_ESS_SHARE = 0.7  # of the planned effective size; less will do, as the plan is an estimate
MAX_OVERRUN = 3  # times the planned draws, beyond which the sampler is not what it was shown to be
PLAN_OVERRUN = 3.5  # times the planned work, after which a caller that has NUTS to turn to does so


@dataclass(frozen=True, eq=False)
class Resampled:
    """Corrected draws, and how they were made.

    Attributes
    ----------
    points : array of shape (chains * draws, size)
        Unweighted points, chain after chain.
    logp : array of shape (chains * draws,)
        The log density at each; NaN if the sampler does not give it.
    ess : float
        Their effective number, which allows for those that came from the same weighted draw.
    correction : str
        The name of the sampler.
    proposals : int
        The number of weighted whole points from which they were taken.
    khat : float
        The Pareto shape of those weights.
    """

    points: Array
    logp: Array
    ess: float
    correction: str
    proposals: int
    khat: float


@dataclass(frozen=True)
class DrawRequest:
    """The ``draws`` wanted in each chain, and an effective size of their weights that is enough."""

    draws: int
    chains: int = 1
    enough_ess: float = np.inf


class _SystematicResampler:
    """Systematic resampling of a stream of batches, which keeps only the points that it takes.

    A draw of weight ``exp(log_unit)`` gets one copy on average, and none gets over ``max_copies``.
    ``total`` is the running sum of the expected copies, from a uniform start. A copy is taken
    each time that it passes a whole number.
    """

    def __init__(self, log_unit: float, max_copies: int, rng: np.random.Generator) -> None:
        self._log_unit = log_unit
        self._max_copies = max_copies
        self._draws_seen = 0
        self.total = rng.random()
        # For each batch: the points taken, with the density, copies, draw and group of each.
        self._parts: list[tuple[Array, ...]] = []

    def add(self, draws: WeightedDraws) -> None:
        expected = np.exp(np.minimum(draws.log_weights - self._log_unit, np.log(self._max_copies)))
        totals = self.total + np.r_[0, (expected[:, None] * draws.shares).cumsum()]
        copies = np.diff(np.floor(totals)).astype(int)
        self.total = totals[-1]
        draw, repeat = np.divmod(np.flatnonzero(copies), draws.shares.shape[1])
        sources = self._draws_seen + draw
        logp = np.full(draw.size, np.nan) if draws.logp is None else draws.logp[draw, repeat]
        self._parts.append(
            (draws.whole[draw, repeat], logp, copies[copies > 0], sources, draws.groups[draw])
        )
        self._draws_seen += len(draws)

    def chains(self, draws: int, chains: int, rng: np.random.Generator) -> tuple[Array, ...]:
        """Arrange a random subset of the copies as chains.

        Each chain has groups of its own, and what came from one draw stands together. So R-hat
        compares independent runs, and an effective size from autocorrelations sees the repeats.

        Returns
        -------
        points : array of shape (chains * draws, size)
        logp : array of shape (chains * draws,)
        sources : integer array of shape (chains * draws,)
            The index of the weighted draw that each came from.
        """
        points, logp, copies, sources, groups = map(np.concatenate, zip(*self._parts, strict=True))
        chosen = rng.permutation(np.repeat(np.arange(copies.size), copies))[: draws * chains]
        places = rng.permutation(self._draws_seen)[sources]
        rows = chosen[np.lexsort((places[chosen], groups[chosen]))].reshape(chains, draws)
        chosen = np.take_along_axis(rows, np.argsort(places[rows], kind="stable"), 1).ravel()
        return points[chosen], logp[chosen], sources[chosen]


def resampled_rows(weights: Array, count: int, rng: np.random.Generator) -> tuple[Array, float]:
    """Take ``count`` of some stored draws by systematic resampling, with normalised ``weights``.

    Returns their indices, in random order but with repeats together, and their effective number.
    """
    order = rng.permutation(weights.size)
    totals = weights[order].cumsum()
    rows = order[totals.searchsorted(totals[-1] * (np.arange(count) + rng.random()) / count)]
    return rows, min(count**2 / np.sum(np.bincount(rows) ** 2.0), 1 / (weights @ weights))


def _target_ess(count: int, cost: float) -> float:
    """The effective size to aim at for ``count`` points, if each unit of it takes ``cost`` work."""
    growth = max(count / 1000, 1) ** GROWTH_POWER
    affordable = DRAW_WORK * growth / cost
    least = LEAST_ESS * growth
    most = max(2 * count, WANTED_ESS)
    # Near the least, where the noise is close to the tolerance, more is worth a higher price.
    stretched = max(affordable, min(3 * affordable, 1.6 * least))
    return max(min(stretched, most), least)


def _plan(pilot: ImportanceRun, request: DrawRequest) -> tuple[Sampler, int, float]:
    """The sampler for a request, the draws that it should need, and their effective size."""
    count = request.draws * request.chains
    efficiency = max(pilot.weights.efficiency, MIN_EFFICIENCY)
    target_ess = _target_ess(count, pilot.cost / efficiency)
    planned_ess = min(target_ess, request.enough_ess)
    distinct_points = min(count, 2 * target_ess)
    sampler = pilot.sampler.with_repeats(int(np.ceil(1.5 * count / planned_ess)))
    planned_draws = int(max(planned_ess, distinct_points / sampler.repeats) / efficiency)
    return sampler, planned_draws, planned_ess


def planned_work(pilot: ImportanceRun, request: DrawRequest) -> float:
    """The work that ``resample`` should take, if the pilot's weights are typical."""
    sampler, draws, _ = _plan(pilot, request)
    return draws * pilot.cost * sampler.cost / pilot.sampler.cost


def resample(
    pilot: ImportanceRun, rng: np.random.Generator, request: DrawRequest
) -> tuple[Resampled | None, ImportanceRun]:
    """Make corrected draws from a fresh run of the pilot's sampler.

    The pilot gives only the mass and the efficiency by which that run is planned. Its draws are not
    used, since it may have been picked for its lucky weights.

    Returns
    -------
    resampled : Resampled or None
        None if the fresh weights fall short of the plan, or find less mass than the pilot's.
    run : ImportanceRun
        The fresh run.
    """
    count = request.draws * request.chains
    sampler, planned_draws, planned_ess = _plan(pilot, request)

    log_unit = pilot.draws.log_mass + np.log(planned_draws / SURPLUS / count)
    resampler = _SystematicResampler(log_unit, count, rng)
    run = ImportanceRun(sampler, rng, resampler.add, planned_draws)
    rule = StoppingRule((MIN_ESS_SHARE * planned_ess) ** -0.5, most=MAX_OVERRUN * planned_draws)
    least_ess = min(planned_ess, _target_ess(count, np.inf))
    lenient_rule = replace(rule, error=(MIN_ESS_SHARE * least_ess) ** -0.5)

    def decide(rule: StoppingRule) -> Decision:
        weights = run.weights
        # Resampling that has given too few points calls for more draws in proportion.
        error = max(weights_error(weights), rule.error * np.sqrt((count + 1) / resampler.total))
        # A tail that looks heavy often turns out to be bounded when more of it is seen.
        are_even = weights.usable and weights.values.max() <= MAX_WEIGHT
        return rule.decide(len(run.draws), error, must_double=not are_even)

    while True:
        decision = decide(rule)
        if decision.draws * run.cost > budget.current().until_interruption / 2:
            decision = decide(lenient_rule)  # rather than lose draws that would do
        if not decision.draws:
            break
        run.extend(rng, int(decision.draws))
    if decision.escalate or pilot.has_more_mass(run):
        return None, run

    points, logp, sources = resampler.chains(request.draws, request.chains, rng)
    ess = min(count**2 / float(np.sum(np.bincount(sources) ** 2)), run.weights.ess)
    return Resampled(points, logp, ess, sampler.name, run.draws.shares.size, run.khat), run
