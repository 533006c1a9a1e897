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


@dataclass(frozen=True, eq=False)
class HamiltonianSampler(Sampler):
    """Importance sampling from a normal whose draws are carried along the gradient."""

    density: Density
    frame: Normal
    steps: int = STEPS[1]
    name = "importance"

    @property
    def cost(self) -> float:
        size = self.density.size
        return self.steps * (2 * self.density.cost + 15 * size + size**2 / 16)

    @property
    def bulk(self) -> Normal:
        return self.frame

    @property
    def first(self) -> int:
        return FIRST_DRAWS // 2

    def draws(self, rng: np.random.Generator, count: int) -> Iterator[WeightedDraws]:
        density, frame = self.density, self.frame
        batch = max(BATCH_ELEMENTS // 16 // density.size, 512)
        for start in range(0, count, batch):
            shape = min(batch, count - start), density.size
            z, logs = hamiltonian_flow(
                lambda z: times_lower(density.gradient(frame.points(z)), frame.factor),
                cast(Callable[[], Array], partial(rng.standard_normal, shape)),
                self.steps,
            )
            points = frame.points(z)
            yield WeightedDraws.of(points, logs + frame.log_det + density.logp(points))

    def improved(self, seen: WeightedDraws, rng: np.random.Generator) -> Sampler | None:
        hopeful = self.steps < STEPS[-1] and seen.weights.efficiency > 0.03
        return replace(self, steps=2 * self.steps) if hopeful else None
