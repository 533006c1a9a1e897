"""Third derivatives of the inner problem, which move its log determinant and its mean."""

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._laplace.nested.hierarchy import Hierarchy, InnerNormal

ONE_SIDED = 0.1  # a step at which fourth derivatives add a thirtieth of themselves to third ones
CORE_PROBES = 3  # the core's axes are probed this many at a time, with random signs, for a proposal


def probes(hierarchy: Hierarchy, most: int | None = CORE_PROBES) -> Array:
    """Whitened directions v whose third derivatives t(v, v, ·) add up to the trace over all axes.

    The pivots of one level move separate sets of effects that share no term, so they go together.
    The core gets ``most`` directions, which is exact only if that is None or at least its size.
    """
    plan = hierarchy.plan
    groups = min(plan.core.size, most or plan.core.size)
    found = np.zeros((len(plan.levels) + groups, plan.size))
    for row, (level, _) in zip(found, plan.levels, strict=False):
        row[level.pivots] = 1
    if groups:
        signs = np.random.default_rng(0).choice([-1, 1], plan.core.size)  # fixed, and not a draw
        found[len(plan.levels) + np.arange(plan.core.size) % groups, plan.core] = signs
    return found


def _gradients(hierarchy: Hierarchy, at: InnerNormal, directions: Array) -> Array:
    """The sum of the gradient's changes over these whitened moves of the effects."""
    moves = at.factors.unwhiten(np.broadcast_to(directions, (len(at.fixed), *directions.shape)))
    points = hierarchy.join(at.fixed[:, None], at.free[:, None] + moves)
    gradients = hierarchy.gradient(points.reshape(-1, points.shape[-1]))
    return gradients.reshape(points.shape).sum(axis=1) - len(directions) * at.gradient


def half_trace(hierarchy: Hierarchy, at: InnerNormal, directions: Array, step: float) -> Array:
    """The gradient of minus half the log determinant, in the effects and outer parameters alike."""
    return _gradients(hierarchy, at, step * np.vstack([directions, -directions])) / (2 * step**2)


def mean_shift(hierarchy: Hierarchy, at: InnerNormal, directions: Array) -> Array:
    """Tierney, Kass and Kadane's mean of the effects less their mode, whitened and rough.

    It is the inner part of ``half_trace``, from one side only, since the Hessian is known.
    """
    change = hierarchy.effects(_gradients(hierarchy, at, ONE_SIDED * directions))
    bend = at.factors.whiten(change[:, None])[:, 0] + ONE_SIDED * directions.sum(axis=0)
    return np.nan_to_num(bend / ONE_SIDED**2) * at.factors.positive[:, None]
