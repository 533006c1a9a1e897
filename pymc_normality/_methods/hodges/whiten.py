"""Changes of a density's coordinates that prepare it for Hodges' rays."""

from collections.abc import Callable, Sequence

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal, gram_factor
from pymc_normality._importance.weighted_draws import BATCH_ELEMENTS
from pymc_normality._optimize.lbfgs import lbfgs

MAX_INNER_ITERATIONS = 100  # of L-BFGS, to maximise over the coordinates that are not kept
INNER_EVALUATIONS = 40  # its usual cost: two ascents of some twenty steps each
INNER_STEP_WORK = 1000  # array elements for each of those steps, beside the density's cost


def whitened(density: Density, normal: Normal, log_height: float) -> Density:
    """The density over ``exp(log_height)``, in the coordinates z in which the normal is standard.

    No Jacobian is added; the caller counts it in ``log_height``.
    """

    def logp(z: Array) -> Array:
        return density.logp(normal.points(z)) - log_height

    def logp_and_gradient(z: Array) -> tuple[Array, Array]:
        values, gradient = density.logp_and_gradient(normal.points(z))
        return values - log_height, gradient @ normal.factor

    return Density(logp, logp_and_gradient, density.names, density.cost + density.size**2 / 8)


def linearly_mapped(
    density: Density, normal: Normal, matrix: Array, names: Sequence[str]
) -> tuple[Density, Normal]:
    """The density and the normal of ``matrix @ x``, whose coordinates have these names.

    The matrix has the shape ``(size, size)``, and must keep volumes.
    """
    inverse = np.linalg.inv(matrix)

    def logp(points: Array) -> Array:
        return density.logp(points @ inverse.T)

    def logp_and_gradient(points: Array) -> tuple[Array, Array]:
        values, gradient = density.logp_and_gradient(points @ inverse.T)
        return values, gradient @ inverse

    return (
        Density(logp, logp_and_gradient, names, density.cost),
        Normal(matrix @ normal.mean, gram_factor((matrix @ normal.factor).T)),
    )


def on_rays(function: Callable[[Array], Array], directions: Array, rays: Array, r: Array) -> Array:
    """Evaluate a function at points on rays from the origin, a batch at a time.

    Parameters
    ----------
    function : callable
        Maps points of shape ``(points, size)`` to ``(points, ...)``.
    directions : array of shape (directions, size)
    rays, r : array of shape (points,)
        Point i lies at the distance ``r[i]`` along ``directions[rays[i]]``.
    """
    step = max(BATCH_ELEMENTS // directions.shape[1], 1)
    batches = [slice(start, start + step) for start in range(0, r.size, step)]
    return np.concatenate([function(r[batch, None] * directions[rays[batch]]) for batch in batches])


def maximised_over_others(
    density: Density, normal: Normal, kept: Sequence[int]
) -> tuple[Density, Normal]:
    """The density of the ``kept`` coordinates with the rest maximised out, and their normal.

    This is the profile likelihood of Hodges' Section 4.2, as a function of any number of
    coordinates. Unlike a Laplace profile it has no correction for the volume of the others. The
    normal is the marginal of the given one.

    All points ascend in lockstep, each from two starts: where the normal expects the others to
    be, and where they are at its centre.
    """
    kept = list(kept)
    count = len(kept)
    # A factor of the covariance whose first columns alone move the kept coordinates.
    order = np.r_[kept, np.setdiff1d(np.arange(density.size), kept)].astype(int)
    factor = gram_factor(normal.factor[order].T)[np.argsort(order)]
    marginal = Normal(normal.mean[kept], factor[kept, :count])

    def maximise(points: Array) -> tuple[Array, Array]:
        """The maxima ``(points, size)`` given ``(points, kept)``, and their log densities."""
        expected = normal.mean + marginal.whiten(points) @ factor[:, :count].T
        starts = np.vstack([expected, np.broadcast_to(normal.mean, expected.shape)])
        starts[:, kept] = np.vstack([points, points])
        ends, logp = lbfgs(density, starts, factor[:, count:], iterations=MAX_INNER_ITERATIONS)
        better_start = logp.reshape(2, -1).argmax(axis=0)
        best = np.arange(len(points)) + len(points) * better_start
        return ends[best], logp[best]

    def logp_and_gradient(points: Array) -> tuple[Array, Array]:
        # At a maximum over the others, their moving adds nothing to the slope.
        logp, gradient = density.logp_and_gradient(maximise(points)[0])
        return logp, gradient[:, kept]

    names = [density.names[i] for i in kept]
    cost = INNER_EVALUATIONS * (density.cost + INNER_STEP_WORK)
    return Density(lambda points: maximise(points)[1], logp_and_gradient, names, cost), marginal
