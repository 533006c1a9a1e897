"""The interface of an importance sampler."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.normal import Normal
from pymc_normality._importance.marginals.control_variates import ControlVariate
from pymc_normality._importance.marginals.normal import NormalMarginals
from pymc_normality._importance.marginals.rao_blackwell import RaoBlackwell
from pymc_normality._importance.marginals.rays import Rays
from pymc_normality._importance.proposals.mixture import Proposal
from pymc_normality._importance.weighted_draws import WeightedDraws

FIRST_DRAWS = 1024  # a region with 1% of the proposal is then missed once in 30,000 runs
FIRST_WORK = 1.2e8  # for a first run, which has fewer draws where those are expensive


class Sampler(ABC):
    """A way to draw from the posterior with weights. It is immutable: ``improved`` gives a copy.

    Only ``cost``, ``bulk`` and ``draws`` are required. The other methods offer what a sampler may
    have besides, and by default say that it has none.

    Attributes
    ----------
    name : str
        What reports call its method.
    repeats : int
        The number of whole points that complete each draw; see ``WeightedDraws``.
    proposal : Proposal or None
        The mixture from which it draws all parameters together, if it has one.
    log_mass_error : float
        The standard error of a term that all its log weights share.
    """

    name: str
    log_mass_error = 0.0
    repeats = 1
    proposal: Proposal | None = None

    @property
    @abstractmethod
    def cost(self) -> float:
        """The work of one draw."""

    @property
    @abstractmethod
    def bulk(self) -> Normal:
        """A normal near the bulk of the posterior, in the coordinates that the sampler proposes."""

    @abstractmethod
    def draws(self, rng: np.random.Generator, count: int) -> Iterator[WeightedDraws]:
        """At least ``count`` weighted draws, in batches that fit in memory."""

    @property
    def first_draws(self) -> int:
        """The draws of a first run: the fewest from which to conclude anything."""
        return FIRST_DRAWS

    def improved(self, draws: WeightedDraws, rng: np.random.Generator) -> "Sampler | None":
        """A sampler that may do better, given draws of this one; None if it knows of none."""
        return None

    def log_proposal(self, points: Array) -> Array | None:
        """The log density ``(count,)`` with which it proposes ``(count, proposed)``, if known."""
        return self.proposal.logpdf(points) if self.proposal else None

    def short_chains(
        self, draws: WeightedDraws, rng: np.random.Generator
    ) -> tuple[Array, Array] | None:
        """Run short Markov chains from some of these draws, to look for mass that they miss.

        Returns the points ``(count, size)`` that the chains visit and their log densities
        ``(count,)``; or None if the sampler has no such chains, or the density is concave.
        """
        return None

    def is_explored(self, points: Array) -> Array:
        """Which of the points ``(count, proposed)`` are known to be near no new mode."""
        return np.zeros(len(points), bool)

    def with_repeats(self, repeats: int) -> "Sampler":
        """This sampler with up to about ``repeats`` whole points a draw, if those are cheap."""
        return self

    def control_variate(
        self, normal_marginals: NormalMarginals, rng: np.random.Generator
    ) -> ControlVariate | None:
        """A control variate for the CDFs of these scalars, if it has one."""
        return None

    def rao_blackwell(self, normal_marginals: NormalMarginals) -> RaoBlackwell | None:
        """An estimator of most of these marginals that needs few draws, if it has one."""
        return None

    def redrawn(
        self, draws: WeightedDraws, coordinates: Array, times: int, rng: np.random.Generator
    ) -> WeightedDraws:
        """The draws with up to ``times`` the whole points, which differ in a few coordinates."""
        return draws

    def rays(self, draws: WeightedDraws, rng: np.random.Generator) -> Rays | None:
        """An estimator of the marginals that needs no weights, if it has one."""
        return None
