"""Third derivatives in the effects, which give the slope of log det H and the effects' mean.

H is the negative Hessian in the effects, and t is the array of the log density's third derivatives.
The gradient of -½ log det H is half the sum of t(v, v, ·) over the whitened axes v of the effects.
Each t(v, v, ·) is a second difference of the gradient, and many axes can share one difference.
"""

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._laplace.nested.hierarchy import Hierarchy, InnerNormal
from pymc_normality._optimize.differences import gradient_changes

# In standard deviations. At this step, fourth derivatives add a thirtieth of themselves to the
# third ones that a one-sided difference gives.
ONE_SIDED_STEP = 0.1
# The directions among which the core's axes are shared, with random signs, where a rough answer
# will do, as for a proposal.
CORE_PROBES = 3
MIN_LENGTH = 1e-3  # added to a direction's length before dividing by it, since that may be zero


def probes(hierarchy: Hierarchy, most: int | None = CORE_PROBES) -> Array:
    """Whitened directions v whose third derivatives t(v, v, ·) add up to the trace over all axes.

    The pivots of one level of the elimination move separate sets of effects that share no term, so
    one direction serves them all. The core gets at most ``most`` directions, so the trace is exact
    only if that is None or at least the core's size.

    Returns
    -------
    array of shape (directions, effects)
    """
    plan = hierarchy.plan
    core_directions = min(plan.core.size, most or plan.core.size)
    directions = np.zeros((len(plan.levels) + core_directions, plan.size))
    for row, (level, _) in enumerate(plan.levels):
        directions[row, level.pivots] = 1
    if core_directions:
        signs = np.random.default_rng(0).choice([-1, 1], plan.core.size)  # fixed, and not a draw
        rows = len(plan.levels) + np.arange(plan.core.size) % core_directions
        directions[rows, plan.core] = signs
    return directions


def _summed_gradient_changes(
    hierarchy: Hierarchy, solution: InnerNormal, directions: Array, both_ways: bool
) -> Array:
    """The changes in the gradient over whitened moves ``(directions, effects)``, added up.

    The result has the shape ``(batch, size)``.
    """
    whitened = np.broadcast_to(directions, (len(solution.fixed), *directions.shape))
    moves = solution.factors.unwhiten(whitened)
    if both_ways:
        moves = np.concatenate([moves, -moves], axis=1)
    points = hierarchy.join(solution.fixed[:, None], solution.free[:, None] + moves)
    gradients = hierarchy.gradient(points.reshape(-1, points.shape[-1]))
    return gradients.reshape(points.shape).sum(axis=1) - moves.shape[1] * solution.gradient


def half_trace(
    hierarchy: Hierarchy, solution: InnerNormal, directions: Array, step: float
) -> Array:
    """The partial derivatives of -½ log det H in all coordinates, of shape ``(batch, size)``.

    They are central differences along the ``directions`` that ``probes`` gives, with a ``step`` in
    standard deviations.
    """
    changes = _summed_gradient_changes(hierarchy, solution, step * directions, both_ways=True)
    return changes / (2 * step**2)


def log_volume_gradient(
    hierarchy: Hierarchy, solution: InnerNormal, directions: Array, step: float
) -> Array:
    """The gradient of -½ log det H in the outer parameters, as the effects follow their mode.

    Let g be ``half_trace``, whose arguments these are. The mode's derivative in the outer
    parameters θ is H⁻¹ C, where C holds the log density's mixed second derivatives. So the total
    derivative is g_θ + Cᵀ H⁻¹ g_u, and one difference of the gradient along H⁻¹ g_u gives the
    second term.

    Returns
    -------
    array of shape (batch, outer)
    """
    partials = half_trace(hierarchy, solution, directions, step)
    whitened = solution.factors.whiten(hierarchy.effects(partials)[:, None])
    length = np.abs(whitened).max(axis=2) + MIN_LENGTH
    effects_move = solution.factors.unwhiten(whitened)[:, 0] * step / length
    points = hierarchy.join(solution.fixed, solution.free)
    moves = hierarchy.join(0 * solution.fixed, effects_move)
    changes = gradient_changes(hierarchy.gradient, points, moves)
    return (partials + changes * length / step)[:, hierarchy.outer]


def mean_shift(hierarchy: Hierarchy, solution: InnerNormal, directions: Array) -> Array:
    """Roughly the effects' mean less their mode, whitened, of shape ``(batch, effects)``.

    This is the second-order mean of Tierney, Kass and Kadane (1989), which is the effects' part of
    ``half_trace``. The Hessian is known, so differences on one side are enough. The shift is zero
    where the Hessian is not positive definite.
    """
    moves = ONE_SIDED_STEP * directions
    changes = _summed_gradient_changes(hierarchy, solution, moves, both_ways=False)
    whitened = solution.factors.whiten(hierarchy.effects(changes)[:, None])[:, 0]
    # Whitened, the Hessian is the identity, so the linear part of each change is minus its move.
    second_order = whitened + ONE_SIDED_STEP * directions.sum(axis=0)
    return np.nan_to_num(second_order / ONE_SIDED_STEP**2) * solution.factors.positive[:, None]
