"""Hamiltonian importance sampling of all parameters together (Neal 2005)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal, times_lower
from pymc_normality._importance.samplers.base import FIRST_DRAWS, Sampler
from pymc_normality._importance.samplers.hamiltonian_flow import STEPS, hamiltonian_flow
from pymc_normality._importance.weighted_draws import BATCH_ELEMENTS, WeightedDraws

MIN_EFFICIENCY_TO_REFINE = 0.03  # for worse weights, a flow with more steps is not tried


@dataclass(frozen=True, eq=False)
class HamiltonianSampler(Sampler):
    """Importance sampling from a ``normal`` whose draws are carried along the gradient.

    The flow has ``steps`` steps. The density of the points where it ends is not known, so this
    sampler has no ``log_proposal``.
    """

    density: Density
    normal: Normal
    steps: int = STEPS[1]
    name = "importance"

    @property
    def cost(self) -> float:
        size = self.density.size
        return self.steps * (2 * self.density.cost + 15 * size + size**2 / 16)

    @property
    def bulk(self) -> Normal:
        return self.normal

    @property
    def first_draws(self) -> int:
        return FIRST_DRAWS // 2

    def _whitened_gradient(self, z: Array) -> Array:
        return times_lower(self.density.gradient(self.normal.points(z)), self.normal.factor)

    def draws(self, rng: np.random.Generator, count: int) -> Iterator[WeightedDraws]:
        size = self.density.size
        batch = max(BATCH_ELEMENTS // 16 // size, 512)
        for start in range(0, count, batch):
            shape = (min(batch, count - start), size)
            noise = cast(Callable[[], Array], partial(rng.standard_normal, shape))
            z, log_correction = hamiltonian_flow(self._whitened_gradient, noise, self.steps)
            points = self.normal.points(z)
            logp = self.density.logp(points)
            yield WeightedDraws.of(points, log_correction + self.normal.log_det + logp, logp)

    def improved(self, draws: WeightedDraws, rng: np.random.Generator) -> Sampler | None:
        """The sampler with twice the steps, unless it has the most or its weights are hopeless."""
        if self.steps < STEPS[-1] and draws.weights.efficiency > MIN_EFFICIENCY_TO_REFINE:
            return replace(self, steps=2 * self.steps)
        return None
