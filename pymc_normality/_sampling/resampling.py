"""Turn weighted draws into plain ones, improving the proposal for as long as they fall short."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._sampling.adaptation import refitted
from pymc_normality._sampling.importance import (
    BATCH_ELEMENTS,
    MIN_EFFICIENCY,
    WeightedDraws,
    weighted_draws,
)
from pymc_normality._sampling.proposal import Proposal
from pymc_normality._sampling.psis import smooth

MIN_WANTED = 4000  # an effective 4,000 puts any probability within 0.016
# Proposals for each effective draw that are allowed before the first and second refit, and at last.
PATIENCE = (6, 12, 1 / MIN_EFFICIENCY)
# A new proposal may look better only because it misses what the last one found. It is not believed
# if its estimate of the total mass is lower by this factor.
LOST_MASS = 1.1


@dataclass(frozen=True, eq=False)
class Resampled:
    """Unweighted points, their effective number, how they were made, and from how many others."""

    points: Array
    ess: float
    trusted: bool
    correction: str
    proposals: int
    khat: float = np.nan


Corrector = Callable[[np.random.Generator, int], Resampled]


class _Pool:
    """Weights and the seeds of their points, so that memory does not grow with the proposals."""

    def __init__(self, density: Density, proposal: Proposal, rng: np.random.Generator) -> None:
        self.density, self.proposal, self.rng = density, proposal.without_controls(), rng
        self.batch = int(np.clip(BATCH_ELEMENTS // density.size, 512, 8192))
        self.seeds: list[int] = []
        self.log_weights = np.empty(0)
        self.grow(1)
        self.first_efficiency = self.weights.efficiency

    def grow(self, batches: int) -> None:
        for seed in self.rng.integers(2**63, size=batches - len(self.seeds)):
            self.seeds.append(seed)
            new = weighted_draws(
                self.density, self.proposal, np.random.default_rng(seed), self.batch
            )
            self.log_weights = np.r_[self.log_weights, new.log_weights]
        self.weights = smooth(self.log_weights)

    def fill(self, wanted: int, patience: float) -> bool:
        """Draw until the weights are reliable and count as ``wanted``; say if they came to that."""
        limit = np.ceil(patience * wanted / self.batch)
        while True:
            # A doubtful tail often turns out to be bounded when more of it is seen.
            shortfall = max(wanted / self.weights.ess, 1.0 if self.weights.reliable else 2.0)
            batches = len(self.seeds)
            if shortfall == 1 or batches >= limit or self.weights.efficiency < 0.1 / patience:
                return shortfall == 1
            self.grow(int(np.ceil(min(1.1 * shortfall * batches, 4 * batches, limit))))

    @property
    def log_mass(self) -> float:
        return float(np.logaddexp.reduce(self.log_weights) - np.log(self.log_weights.size))

    def choose(self, count: int) -> Array:
        """Positions, by systematic resampling."""
        order = self.rng.permutation(self.log_weights.size)  # a batch is sorted by component
        steps = (self.rng.random() + np.arange(count)) / count
        return order[np.searchsorted(np.cumsum(self.weights.values[order])[:-1], steps)]

    def points(self, chosen: Array) -> Array:
        points = np.empty((len(chosen), self.density.size))
        for i, seed in enumerate(self.seeds):
            if (here := chosen // self.batch == i).any():
                batch = self.proposal.draw(np.random.default_rng(seed), self.batch)
                points[here] = batch[chosen[here] % self.batch]
        return points

    def improved(self) -> "_Pool":
        """A new pool from a proposal fitted to this one's draws, if that does no worse."""
        chosen, repeats = np.unique(self.choose(2 * self.batch), return_counts=True)
        if chosen.size < 8 * self.density.size + 40:
            return self
        draws = WeightedDraws(self.points(chosen), np.zeros(chosen.size), np.log(repeats))
        try:
            proposal = refitted(self.proposal, draws, self.rng)
        except np.linalg.LinAlgError:
            return self
        new = _Pool(self.density, proposal.mixed(self.proposal.components, 0.3), self.rng)
        return new if new.first_efficiency > self.weights.efficiency else self


def resample(
    density: Density, proposal: Proposal, rng: np.random.Generator, count: int
) -> Resampled:
    """Choose ``count`` points from enough proposals that most of them are distinct."""
    pool, seen = _Pool(density, proposal, rng), -np.inf
    for patience in PATIENCE:
        if pool.fill(max(2 * count, MIN_WANTED), patience) or patience == PATIENCE[-1]:
            break
        if (new := pool.improved()) is not pool:
            pool, seen = new, max(seen, pool.log_mass)
    weights, chosen = pool.weights, pool.choose(count)
    repeats = np.unique(chosen, return_counts=True)[1]
    return Resampled(
        rng.permutation(pool.points(chosen)),
        correction="importance",
        proposals=weights.values.size,
        khat=weights.khat,
        ess=min(count**2 / (repeats**2).sum(), weights.ess),
        trusted=weights.usable
        and weights.efficiency >= MIN_EFFICIENCY / 2
        and pool.log_mass > seen - np.log(LOST_MASS),
    )
