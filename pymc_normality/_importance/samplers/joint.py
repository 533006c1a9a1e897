"""Plain importance sampling of all parameters together, from a mixture proposal."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal
from pymc_normality._importance.marginals.control_variates import ControlVariate, by_normal
from pymc_normality._importance.marginals.normal import NormalMarginals
from pymc_normality._importance.marginals.rays import Rays
from pymc_normality._importance.proposals.mixture import Proposal
from pymc_normality._importance.proposals.triangular import TriangularTransport
from pymc_normality._importance.refit import min_refit_ess, refitted
from pymc_normality._importance.samplers.base import FIRST_DRAWS, FIRST_WORK, Sampler
from pymc_normality._importance.samplers.short_chains import run_short_chains
from pymc_normality._importance.weighted_draws import WeightedDraws, batch_length, weighted_draws
from pymc_normality._optimize.refine import FEW_PARAMETERS
from pymc_normality._optimize.variational import fit_normal

OLD_SHARE = 0.2  # that the old proposal keeps in a refit, so that what it covered stays covered
DRAWS_PER_PARAMETER = 20  # the fewest in a first run, unless that exceeds FIRST_DRAWS
CHAINS = 96  # with which an arm that holds a twentieth of the mass is seldom overlooked
CHAIN_WORK = 2e6  # for one step of them all, beyond which there are fewer
# Steps of variational inference, for a new proposal and for the normal that rays pass through.
PROPOSAL_STEPS = 16
RAY_STEPS = 6
RAY_EFFICIENCY = 0.25  # reliable weights this efficient show that the normal serves rays as it is


@dataclass(frozen=True, eq=False)
class JointSampler(Sampler):
    """Importance sampling of all parameters together.

    Attributes
    ----------
    density : Density
    mixture : Proposal
        The proposal. It has components for every known mode.
    alternative : callable or None
        Builds a proposal of another kind, which is the first improvement to try.
    other_modes : sequence of (float, Normal)
        The Laplace share and the normal of each mode but the first. Only ``rays`` uses them, since
        draws get every mode's share from their weights.
    variational : Normal or None
        The normal that variational inference found, if an improvement has resorted to that.
    """

    density: Density
    mixture: Proposal
    alternative: Callable[[np.random.Generator], Proposal] | None = None
    other_modes: Sequence[tuple[float, Normal]] = ()
    variational: Normal | None = None
    name = "importance"

    @property
    def proposal(self) -> Proposal:  # type: ignore[override]
        return self.mixture

    @property
    def cost(self) -> float:
        size = self.density.size
        component_work = 100 + 15 * size + size**2 / 32
        # A transport loops over its axes, and so counts as several components.
        components = sum(
            1 + size / 2 if isinstance(c.distribution, TriangularTransport) else 1
            for c in self.mixture.components
        )
        return self.density.cost + component_work * components

    @property
    def bulk(self) -> Normal:
        return self.variational or self.mixture.reference

    @property
    def first_draws(self) -> int:
        """Fewer for an expensive density of few parameters, whose many data leave few surprises."""
        fewest = min(max(FIRST_DRAWS // 4, DRAWS_PER_PARAMETER * self.density.size), FIRST_DRAWS)
        return int(np.clip(FIRST_WORK / (self.density.cost + 1), fewest, FIRST_DRAWS))

    def draws(self, rng: np.random.Generator, count: int) -> Iterator[WeightedDraws]:
        batch = batch_length(self.density.size)
        for start in range(0, count, batch):
            yield weighted_draws(self.density, self.mixture, rng, min(batch, count - start))

    def improved(self, draws: WeightedDraws, rng: np.random.Generator) -> Sampler | None:
        """The sampler with the first of these proposals that applies, mixed with the old one.

        They are the ``alternative``; a variational normal, once, if the weights have collapsed; and
        a refit to the weighted draws.
        """
        old = self.mixture
        variational = self.variational
        needed_ess = min_refit_ess(self.density.size)
        # Among few parameters, even collapsed weights show which way the moments lie.
        can_match_moments = np.isfinite(draws.log_weights).sum() >= 4 * needed_ess and (
            self.density.size <= FEW_PARAMETERS or draws.weights.ess >= needed_ess / 4
        )
        if self.alternative:
            new = self.alternative(rng)
        elif draws.weights.ess < needed_ess and variational is None:
            variational = fit_normal(self.density, old.reference, rng, steps=PROPOSAL_STEPS)
            new = Proposal.around(variational, old.shape)
        elif can_match_moments and not self.density.is_large:
            new = refitted(old, draws, rng)
        else:
            return None
        mixture = new.succeeding(old, OLD_SHARE)
        return replace(self, mixture=mixture, alternative=None, variational=variational)

    def short_chains(
        self, draws: WeightedDraws, rng: np.random.Generator
    ) -> tuple[Array, Array] | None:
        if self.density.concave:
            return None
        count = int(np.clip(CHAIN_WORK / self.cost, CHAINS // 4, CHAINS))
        # Heavy draws lie where the proposal thins out, on the way to whatever it misses. So half
        # of the starts are picked by the squares of the weights.
        weights = draws.weights.values
        starts = rng.choice(draws.points, count, p=(weights + weights**2 * draws.weights.ess) / 2)
        points = run_short_chains(self.density.logp_and_gradient, self.bulk, starts, rng)
        return points, self.density.logp(points)

    def control_variate(
        self, normal_marginals: NormalMarginals, rng: np.random.Generator
    ) -> ControlVariate:
        return by_normal(normal_marginals.normal_cdf(self.mixture.reference))

    def rays(self, draws: WeightedDraws, rng: np.random.Generator) -> Rays:
        weights = draws.weights
        if self.variational or (weights.reliable and weights.efficiency >= RAY_EFFICIENCY):
            normal = self.bulk
        else:
            normal = fit_normal(self.density, self.bulk, rng, steps=RAY_STEPS)
        return Rays(self.density, normal, self.other_modes)
