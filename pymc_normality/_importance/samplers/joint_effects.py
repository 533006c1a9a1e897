"""Draw the effects all together, as they must be if no block can be integrated by itself."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from pymc_normality._core.density import Array
from pymc_normality._importance.samplers.hamiltonian_flow import hamiltonian_flow
from pymc_normality._laplace.nested.blocks import effects_logp
from pymc_normality._laplace.nested.hierarchy import Hierarchy, InnerNormal

STRATA = 8  # repeats, from which strata leave less noise in a tail than antithetic pairs do


def _stratified(rng: np.random.Generator, shape: tuple[int, int, int]) -> Array:
    """Standard normals, with one in each of as many equal strata as the middle axis is long."""
    strata = rng.permuted(np.broadcast_to(np.arange(shape[1])[:, None], shape), axis=1)
    return ndtri(np.clip((strata + rng.random(shape)) / shape[1], 1e-16, 1 - 1e-16))


@dataclass(frozen=True)
class JointEffects:
    """With no ``steps`` these are plain draws of the inner normal, in antithetic pairs.

    If that normal is ``exact`` the weights are all the same, and the first stands for the rest.
    Pairs then have no skew to cancel, so many repeats are stratified instead.
    """

    steps: int = 0
    exact: bool = False

    @property
    def averages(self) -> bool:
        """Whether more repeats make the weight of an outer draw less noisy."""
        return not self.exact

    def evaluations(self, repeats: int) -> float:
        """A gradient and two triangular solves count as two."""
        return 1 if self.exact else repeats * (1 + 2 * self.steps)

    def draws(
        self,
        hierarchy: Hierarchy,
        at: InnerNormal,
        centre: Array,
        repeats: int,
        rng: np.random.Generator,
    ) -> tuple[Array, Array]:
        """Effects ``(outer, repeats, size)``, and their log weights."""

        def noise() -> Array:
            if self.exact and repeats >= STRATA:
                return _stratified(rng, (len(centre), repeats, centre.shape[1]))
            half = rng.standard_normal((len(centre), (repeats + 1) // 2, centre.shape[1]))
            return np.concatenate([half, -half], axis=1)[:, :repeats]

        def gradient(z: Array) -> Array:
            points = hierarchy.join(at.fixed[:, None], centre[:, None] + at.factors.unwhiten(z))
            found = hierarchy.gradient(points.reshape(-1, points.shape[-1]))
            return at.factors.whiten(hierarchy.effects(found).reshape(z.shape))

        z, logs = hamiltonian_flow(gradient, noise, self.steps)
        effects, logs = (
            centre[:, None] + at.factors.unwhiten(z),
            logs - at.factors.log_det[:, None] / 2,
        )
        weighed = slice(1 if self.exact else None)
        logs = logs[:, weighed] + effects_logp(hierarchy, at.fixed, effects[:, weighed])
        return effects, np.broadcast_to(logs, effects.shape[:2])
