"""A density, or its profile, in the coordinates in which the normal is standard."""

from collections.abc import Callable, Sequence

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal, gram_factor
from pymc_normality._importance.weighted_draws import BATCH_ELEMENTS
from pymc_normality._optimize.lbfgs import lbfgs

PROFILE_ITERATIONS = 100
PROFILE_COST = 40  # two climbs of some twenty steps each


def whitened(density: Density, normal: Normal, log_height: float) -> Density:
    """The density of z, divided by ``exp(log_height)``."""

    def logp_and_gradient(z: Array) -> tuple[Array, Array]:
        logp, gradient = density.logp_and_gradient(normal.points(z))
        return logp - log_height, gradient @ normal.factor

    return Density(
        lambda z: density.logp(normal.points(z)) - log_height,
        logp_and_gradient,
        density.names,
        density.cost + density.size**2 / 8,
    )


def mapped(
    density: Density, normal: Normal, matrix: Array, names: Sequence[str]
) -> tuple[Density, Normal]:
    """The density and the normal of ``matrix @ x``, for a matrix that keeps volumes."""
    inverse = np.linalg.inv(matrix)

    def logp_and_gradient(points: Array) -> tuple[Array, Array]:
        logp, gradient = density.logp_and_gradient(points @ inverse.T)
        return logp, gradient @ inverse

    new = Density(lambda x: density.logp(x @ inverse.T), logp_and_gradient, names, density.cost)
    return new, Normal(matrix @ normal.mean, gram_factor((matrix @ normal.factor).T))


def on_rays(function: Callable[[Array], Array], directions: Array, rays: Array, r: Array) -> Array:
    """The function at distance ``r[i]`` along ``directions[rays[i]]``, a batch at a time."""
    step = max(BATCH_ELEMENTS // directions.shape[1], 1)
    batches = [slice(start, start + step) for start in range(0, r.size, step)]
    return np.concatenate([function(r[at, None] * directions[rays[at]]) for at in batches])


def profile(density: Density, normal: Normal, kept: Sequence[int]) -> tuple[Density, Normal]:
    """The density maximised over the other coordinates (Section 4.2), and the normal's margin.

    All points climb in lockstep, each from two starts: where the normal expects the others to
    be, and where they are at its centre.
    """
    kept, count = list(kept), len(kept)
    order = np.r_[kept, np.setdiff1d(np.arange(density.size), kept)].astype(int)
    factor = gram_factor(normal.factor[order].T)[np.argsort(order)]
    margin = Normal(normal.mean[kept], factor[kept, :count])

    def maximise(points: Array) -> tuple[Array, Array]:
        expected = normal.mean + margin.whiten(points) @ factor[:, :count].T
        starts = np.vstack([expected, np.broadcast_to(normal.mean, expected.shape)])
        starts[:, kept] = np.vstack([points, points])
        ends, logp = lbfgs(density, starts, factor[:, count:], iterations=PROFILE_ITERATIONS)
        best = np.arange(len(points)) + len(points) * logp.reshape(2, -1).argmax(axis=0)
        return ends[best], logp[best]

    def logp_and_gradient(points: Array) -> tuple[Array, Array]:
        # At a maximum over the others, their moving adds nothing to the slope.
        logp, gradient = density.logp_and_gradient(maximise(points)[0])
        return logp, gradient[:, kept]

    names, cost = [density.names[i] for i in kept], PROFILE_COST * (density.cost + 1000)
    return Density(lambda points: maximise(points)[1], logp_and_gradient, names, cost), margin
