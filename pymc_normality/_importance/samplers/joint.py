"""The samplers of the ladder, behind one interface. A rung never changes: it makes a better one."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal
from pymc_normality._importance.marginals.control_variates import (
    Controlling,
    by_normal,
)
from pymc_normality._importance.marginals.normal import NormalMarginals
from pymc_normality._importance.marginals.rays import Rays
from pymc_normality._importance.proposals.mixture import Proposal
from pymc_normality._importance.proposals.triangular import TriangularTransport
from pymc_normality._importance.refit import refitted
from pymc_normality._importance.samplers.base import FIRST_DRAWS, FIRST_WORK, Sampler
from pymc_normality._importance.samplers.nested import KEPT
from pymc_normality._importance.samplers.short_chains import wander
from pymc_normality._importance.weighted_draws import BATCH_ELEMENTS, WeightedDraws, weighted_draws
from pymc_normality._optimize.refine import FEW_PARAMETERS
from pymc_normality._optimize.variational import fit_normal

CHAINS = 96  # with which an arm that holds a twentieth of the mass is seldom overlooked
CHAIN_WORK = 2e6  # for one step of them all, beyond which there are fewer


@dataclass(frozen=True, eq=False)
class JointSampler(Sampler):
    """Importance sampling of all parameters together.

    ``alternative`` is the proposal to try next. ``fitted`` is a normal that variational inference
    found, and ``other_modes`` has the share and the normal of each lesser mode.
    """

    density: Density
    mixture: Proposal
    alternative: Callable[[np.random.Generator], Proposal] | None = None
    other_modes: Sequence[tuple[float, Normal]] = ()
    fitted: Normal | None = None
    name = "importance"

    @property
    def proposal(self) -> Proposal:  # type: ignore[override]
        return self.mixture

    @property
    def cost(self) -> float:
        size = self.density.size
        parts = sum(
            1 + isinstance(c.law, TriangularTransport) * size / 2 for c in self.mixture.components
        )
        return self.density.cost + (100 + 15 * size + size**2 / 32) * parts

    @property
    def bulk(self) -> Normal:
        return self.fitted or self.mixture.reference

    @property
    def first(self) -> int:
        """Few parameters with dear values have a long table, and little room for surprise."""
        fewest = min(max(FIRST_DRAWS // 4, 20 * self.density.size), FIRST_DRAWS)
        return int(np.clip(FIRST_WORK / (self.density.cost + 1), fewest, FIRST_DRAWS))

    def draws(self, rng: np.random.Generator, count: int) -> Iterator[WeightedDraws]:
        batch = int(np.clip(BATCH_ELEMENTS // self.density.size, 512, 8192))
        for start in range(0, count, batch):
            yield weighted_draws(self.density, self.mixture, rng, min(batch, count - start))

    def improved(self, seen: WeightedDraws, rng: np.random.Generator) -> Sampler | None:
        old, fitted, least = self.mixture, self.fitted, 4 * self.density.size + 20
        # Among few parameters, even collapsed weights show which way the moments lie.
        can_match = np.isfinite(seen.log_weights).sum() >= 4 * least and (
            self.density.size <= FEW_PARAMETERS or seen.weights.ess >= least / 4
        )
        if self.alternative:
            new = self.alternative(rng)
        elif seen.weights.ess < least and fitted is None:
            fitted = fit_normal(self.density, old.reference, rng, steps=16)
            new = Proposal.around(fitted, old.shape)
        elif can_match and not self.density.is_large:
            new = refitted(old, seen, rng)
        else:
            return None
        mixture = new.mixed(old.components, KEPT)
        return replace(self, mixture=mixture, alternative=None, fitted=fitted)

    def chains(self, seen: WeightedDraws, rng: np.random.Generator) -> tuple[Array, Array] | None:
        if self.density.concave:
            return None
        # Heavy draws lie where the proposal thins out, on the way to whatever it misses.
        weights = seen.weights.values
        count = int(np.clip(CHAIN_WORK / self.cost, CHAINS // 4, CHAINS))
        starts = rng.choice(seen.points, count, p=(weights + weights**2 * seen.weights.ess) / 2)
        points = wander(self.density.logp_and_gradient, self.bulk, starts, rng)
        return points, self.density.logp(points)

    def control(self, normal_marginals: NormalMarginals, rng: np.random.Generator) -> Controlling:
        return by_normal(normal_marginals.normal_cdf(self.mixture.reference))

    def rays(self, seen: WeightedDraws, rng: np.random.Generator) -> Rays:
        fits = self.fitted or (seen.weights.reliable and seen.weights.efficiency >= 0.25)
        frame = self.bulk if fits else fit_normal(self.density, self.bulk, rng, steps=6)
        return Rays(self.density, frame, self.other_modes)
