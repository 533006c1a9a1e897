"""Draw a hierarchy's effects all together, from their normal given the outer parameters.

This serves where that normal is close, and wherever no block can be integrated by itself.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from pymc_normality._core.density import Array
from pymc_normality._importance.samplers.hamiltonian_flow import hamiltonian_flow
from pymc_normality._laplace.nested.blocks import effects_logp
from pymc_normality._laplace.nested.hierarchy import Hierarchy, InnerNormal

MIN_STRATA = 8  # repeats, from which strata leave less noise in a tail than antithetic pairs do


def stratified_normals(rng: np.random.Generator, draws: int, repeats: int, size: int) -> Array:
    """Standard normals ``(draws, repeats, size)``, with one repeat in each of equal strata."""
    shape = (draws, repeats, size)
    strata = rng.permuted(np.broadcast_to(np.arange(repeats)[:, None], shape), axis=1)
    return ndtri(np.clip((strata + rng.random(shape)) / repeats, 1e-16, 1 - 1e-16))


def _antithetic_normals(rng: np.random.Generator, draws: int, repeats: int, size: int) -> Array:
    """Standard normals ``(draws, repeats, size)``, whose later repeats negate the earlier."""
    half = rng.standard_normal((draws, (repeats + 1) // 2, size))
    return np.concatenate([half, -half], axis=1)[:, :repeats]


@dataclass(frozen=True)
class JointEffects:
    """A way to draw all the effects at once, in antithetic pairs.

    Attributes
    ----------
    steps : int
        The steps of the Hamiltonian flow that carries the draws towards the effects' true
        distribution. With none they are plain draws of the inner normal.
    exact : bool
        Whether the inner normal is that true distribution. The weights of the repeats are then all
        the same, and the first stands for the rest. Pairs have no skew to cancel, so many repeats
        are stratified instead.
    """

    steps: int = 0
    exact: bool = False

    @property
    def repeats_reduce_noise(self) -> bool:
        """Whether more repeats make the weight of an outer draw less noisy."""
        return not self.exact

    def evaluations(self, repeats: int) -> float:
        """The work for one outer draw, in evaluations of the density.

        A step of the flow, which is a gradient and two triangular solves, counts as two.
        """
        return 1 if self.exact else repeats * (1 + 2 * self.steps)

    def draws(
        self,
        hierarchy: Hierarchy,
        normal: InnerNormal,
        centre: Array,
        repeats: int,
        rng: np.random.Generator,
    ) -> tuple[Array, Array, Array]:
        """Draw ``repeats`` sets of effects for each outer draw.

        Parameters
        ----------
        hierarchy : Hierarchy
        normal : InnerNormal
            The outer draws, and the factor of the effects' Hessian at each.
        centre : array of shape (draws, effects)
            The means about which to draw.
        repeats : int
        rng : Generator

        Returns
        -------
        effects : array of shape (draws, repeats, effects)
        log_weights : array of shape (draws, repeats)
            Each weight is an unbiased estimate of the density's integral over the effects.
        logp : array of shape (draws, repeats)
            The joint log density at the draws.
        """
        count, size = centre.shape
        is_stratified = self.exact and repeats >= MIN_STRATA

        def noise() -> Array:
            if is_stratified:
                return stratified_normals(rng, count, repeats, size)
            return _antithetic_normals(rng, count, repeats, size)

        def unwhiten(z: Array) -> Array:
            return centre[:, None] + normal.factors.unwhiten(z)

        def whitened_gradient(z: Array) -> Array:
            points = hierarchy.join(normal.fixed[:, None], unwhiten(z))
            gradient = hierarchy.gradient(points.reshape(-1, points.shape[-1]))
            return normal.factors.whiten(hierarchy.effects(gradient).reshape(z.shape))

        z, log_correction = hamiltonian_flow(whitened_gradient, noise, self.steps)
        if self.steps or is_stratified or repeats % 2:
            effects = unwhiten(z)
        else:  # one solve serves a pair
            moves = normal.factors.unwhiten(z[:, : repeats // 2])
            effects = centre[:, None] + np.concatenate([moves, -moves], axis=1)
        log_correction = log_correction - normal.factors.log_det[:, None] / 2
        evaluated = slice(1) if self.exact else slice(None)
        logp = effects_logp(hierarchy, normal.fixed, effects[:, evaluated])
        log_weights = np.broadcast_to(log_correction[:, evaluated] + logp, effects.shape[:2])
        return effects, log_weights, log_weights - log_correction
