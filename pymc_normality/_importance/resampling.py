"""Turn a rung's weighted draws into plain ones, thinning each batch as it comes."""

from dataclasses import dataclass

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._importance.run import ImportanceRun
from pymc_normality._importance.stopping import MIN_EFFICIENCY, StoppingRule, weights_error
from pymc_normality._importance.weighted_draws import WeightedDraws

# The effective size of the weights behind a thousand draws: that which puts any probability within
# 0.016, and the least that will do where it would take more than DRAW_WORK.
WANTED, LEAST, DRAW_WORK = 4000, 400, 6e8
HEAVIEST = 0.025  # one draw moves every probability by its share, whatever k-hat says
SPARE = 1.1  # the draws that thinning aims at, for each that is wanted
SHORTFALL = 0.7  # the share of the planned effective size that will do, as the plan is an estimate
OVERRUN = 3  # times the planned draws, beyond which the rung is not what it was shown to be


@dataclass(frozen=True, eq=False)
class Resampled:
    """Unweighted points, their effective number, how they were made, and from how many others."""

    points: Array
    ess: float
    correction: str
    proposals: int
    khat: float


@dataclass(frozen=True)
class DrawRequest:
    """The draws wanted in each chain, and an effective size of their weights that is ``enough``."""

    draws: int
    chains: int = 1
    enough: float = np.inf


class _Thinned:
    """Systematic resampling of a stream: a draw of weight ``exp(log_unit)`` gets one copy."""

    def __init__(self, log_unit: float, most: int, rng: np.random.Generator) -> None:
        self._log_unit, self._most, self._seen = log_unit, most, 0
        self.total = rng.random()
        self._parts: list[tuple[Array, ...]] = []

    def add(self, draws: WeightedDraws) -> None:
        copies = np.exp(np.minimum(draws.log_weights - self._log_unit, np.log(self._most)))
        ends = self.total + np.r_[0, (copies[:, None] * draws.shares).cumsum()]
        counts, self.total = np.diff(np.floor(ends)).astype(int), ends[-1]
        draw, repeat = np.divmod(np.flatnonzero(counts), draws.shares.shape[1])
        part = draws.whole[draw, repeat], counts[counts > 0], self._seen + draw, draws.groups[draw]
        self._parts.append(part)
        self._seen += len(draws)

    def chains(self, draws: int, chains: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """The points, and the weighted draw that each came from.

        Each chain has groups of its own, and what came from one draw stands together. So R-hat
        compares independent runs, and an effective size from autocorrelations sees the repeats.
        """
        points, counts, sources, groups = map(np.concatenate, zip(*self._parts, strict=True))
        chosen = rng.permutation(np.repeat(np.arange(counts.size), counts))[: draws * chains]
        places = rng.permutation(self._seen)[sources]
        rows = chosen[np.lexsort((places[chosen], groups[chosen]))].reshape(chains, draws)
        chosen = np.take_along_axis(rows, np.argsort(places[rows], kind="stable"), 1).ravel()
        return points[chosen], sources[chosen]


def _aim(order: DrawRequest, cost: float) -> float:
    """The effective size to reach, given the work for each unit of it."""
    count = order.draws * order.chains
    growth = max(count / 1000, 1) ** 0.6
    affordable, least = DRAW_WORK * growth / cost, LEAST * growth
    most = max(2 * count, WANTED)
    # Near the least, where the noise is close to the tolerance, more is worth a higher price.
    return max(min(max(affordable, min(3 * affordable, 1.6 * least)), most), least)


def resample(
    shown: ImportanceRun, rng: np.random.Generator, order: DrawRequest
) -> tuple[Resampled | None, ImportanceRun]:
    """Draws of a rung that has ``shown`` its mass and efficiency, and the run behind them.

    That is a fresh run, since the one shown may have been picked for its lucky weights. If it
    cannot be trusted, there are no draws.
    """
    count, efficiency = order.draws * order.chains, max(shown.weights.efficiency, MIN_EFFICIENCY)
    aim = _aim(order, shown.cost / efficiency)
    ess, distinct = min(aim, order.enough), min(count, 2 * aim)
    sampler = shown.sampler.sharing(int(np.ceil(1.5 * count / ess)))
    proposals = int(max(ess, distinct / sampler.repeats) / efficiency)
    thinned = _Thinned(shown.draws.log_mass + np.log(proposals / SPARE / count), count, rng)
    run = ImportanceRun(sampler, rng, thinned.add, proposals)
    rule = StoppingRule((SHORTFALL * ess) ** -0.5, most=OVERRUN * proposals)
    while True:
        weights = run.weights
        # Thinning that has given too few points calls for more draws in proportion.
        error = max(weights_error(weights), rule.error * np.sqrt((count + 1) / thinned.total))
        # A doubtful tail often turns out to be bounded when more of it is seen.
        even = weights.usable and weights.values.max() <= HEAVIEST
        decision = rule.decide(len(run.draws), error, doubted=not even)
        if not decision.draws:
            break
        run.extend(rng, int(decision.draws))
    if decision.escalate or shown.has_more_mass(run):
        return None, run
    points, sources = thinned.chains(order.draws, order.chains, rng)
    ess = min(count**2 / float(np.sum(np.bincount(sources) ** 2)), weights.ess)
    return Resampled(points, ess, sampler.name, run.draws.shares.size, run.khat), run
