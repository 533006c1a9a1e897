"""The interface of an importance sampler."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.normal import Normal
from pymc_normality._importance.marginals.control_variates import (
    Controlling,
)
from pymc_normality._importance.marginals.normal import NormalMarginals
from pymc_normality._importance.marginals.rays import Rays
from pymc_normality._importance.proposals.mixture import Proposal
from pymc_normality._importance.weighted_draws import WeightedDraws

FIRST_DRAWS = 1024  # a region with 1% of the proposal is then missed once in 30,000 runs
FIRST_WORK = 1.2e8  # for a first look, where draws are dear


class Sampler(ABC):
    """A way to draw from the posterior with weights."""

    name: str
    repeats = 1  # the whole points that complete each draw
    proposal: Proposal | None = None  # for all parameters together, if it has one

    @property
    @abstractmethod
    def cost(self) -> float:
        """The work of one draw."""

    @property
    @abstractmethod
    def bulk(self) -> Normal:
        """A normal near the bulk of the coordinates that it proposes."""

    @abstractmethod
    def draws(self, rng: np.random.Generator, count: int) -> Iterator[WeightedDraws]:
        """At least this many, in batches that fit in memory."""

    @property
    def first(self) -> int:
        """The fewest draws from which to conclude anything."""
        return FIRST_DRAWS

    def improved(self, seen: WeightedDraws, rng: np.random.Generator) -> "Sampler | None":
        """Another that may do better, given draws of this one; None if it knows of none."""
        return None

    def log_proposal(self, points: Array) -> Array | None:
        """The density from which it proposes, if that is known."""
        return self.proposal.logpdf(points) if self.proposal else None

    def chains(self, seen: WeightedDraws, rng: np.random.Generator) -> tuple[Array, Array] | None:
        """Points that Markov chains reach from these draws, and their log densities.

        None for a rung that has no such chains, or a density that is concave.
        """
        return None

    def sharing(self, repeats: int) -> "Sampler":
        """With up to so many whole points for each draw, if those are cheaper than more draws."""
        return self

    def control(
        self, normal_marginals: NormalMarginals, rng: np.random.Generator
    ) -> Controlling | None:
        """A control variate for the CDFs of these scalars."""
        return None

    def rays(self, seen: WeightedDraws, rng: np.random.Generator) -> Rays | None:
        """A way to marginals that needs no weights."""
        return None
