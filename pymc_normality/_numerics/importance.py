"""Weighted draws from a posterior, and resampling them into plain ones."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_normality._numerics.density import Array, Density
from pymc_normality._numerics.proposal import Proposal
from pymc_normality._numerics.psis import Weights, smooth

BATCH_ELEMENTS = 2**22  # 32 MiB of points at a time
MIN_EFFICIENCY = 0.02  # below one useful draw in 50, MCMC is cheaper, and safer too


@dataclass(frozen=True, eq=False)
class WeightedDraws:
    """Points from a proposal, with the log of the proposal's density and of the weight."""

    points: Array
    log_proposal: Array
    log_weights: Array

    @cached_property
    def weights(self) -> Weights:
        return smooth(self.log_weights)


def weighted_draws(
    density: Density, proposal: Proposal, rng: np.random.Generator, count: int
) -> WeightedDraws:
    points = proposal.draw(rng, count)
    log_proposal = proposal.logpdf(points)
    return WeightedDraws(points, log_proposal, density.logp(points) - log_proposal)


def log_evidence(log_weights: Array) -> tuple[float, float]:
    """The log of the density's integral, and its Monte Carlo error."""
    top = log_weights.max()
    weights = np.exp(log_weights - top)
    error = weights.std(ddof=1) / weights.mean() / np.sqrt(weights.size)
    return float(top + np.log(weights.mean())), float(error)


@dataclass(frozen=True, eq=False)
class Resampled:
    """Unweighted points, the weights that chose them, and their effective number."""

    points: Array
    weights: Weights
    ess: float


def resample(
    density: Density, proposal: Proposal, rng: np.random.Generator, count: int
) -> Resampled:
    """Choose ``count`` points from enough proposals that most of them are distinct.

    Only the weights are kept on the first pass; the chosen points are then drawn again from the
    same seeds, so memory does not grow with the number of proposals.
    """
    proposal = proposal.without_controls()
    wanted = max(2 * count, 4000)  # an effective 4,000 puts any probability within 0.016
    batch = int(np.clip(BATCH_ELEMENTS // density.size, 512, 8192))
    seeds: list[int] = []
    log_weights: list[Array] = []
    batches = -(-wanted // batch)
    while True:
        for seed in rng.integers(2**63, size=batches - len(seeds)):
            seeds.append(seed)
            draws = weighted_draws(density, proposal, np.random.default_rng(seed), batch)
            log_weights.append(draws.log_weights)
        weights = smooth(np.concatenate(log_weights))
        # A doubtful tail often turns out to be bounded when more of it is seen.
        shortfall = max(wanted / weights.ess, 1.0 if weights.reliable else 2.0)
        limit = wanted / MIN_EFFICIENCY / batch
        if shortfall == 1 or batches >= limit or weights.efficiency < MIN_EFFICIENCY / 10:
            break
        batches = int(np.ceil(min(1.1 * shortfall * batches, 4 * batches, limit)))

    order = rng.permutation(weights.values.size)  # a batch is sorted by component
    steps = (rng.random() + np.arange(count)) / count
    chosen = order[np.searchsorted(np.cumsum(weights.values[order])[:-1], steps)]
    points = np.empty((count, density.size))
    for i, seed in enumerate(seeds):
        if (here := chosen // batch == i).any():
            points[here] = proposal.draw(np.random.default_rng(seed), batch)[chosen[here] % batch]
    repeats = np.unique(chosen, return_counts=True)[1]
    return Resampled(
        rng.permutation(points), weights, min(count**2 / (repeats**2).sum(), weights.ess)
    )
