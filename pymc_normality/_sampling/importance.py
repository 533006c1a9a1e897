"""Weighted draws from a posterior, by importance sampling."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._sampling.proposal import Proposal
from pymc_normality._sampling.psis import Weights, smooth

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
