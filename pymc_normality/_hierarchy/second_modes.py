"""Look for other modes of single effects, given the outer parameters."""

from collections.abc import Callable

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._hierarchy.blocks import Blocks
from pymc_normality._hierarchy.marginal import NEAR, InnerSolver
from pymc_normality._hierarchy.structure import InnerNormal
from pymc_normality._modes.newton import newton

SEARCH_WORK = 1e7  # array elements for one Newton step from each start
MODE_DEPTH = 10.0  # a second mode of some effects that is this much lower holds no mass


def second_modes(
    solver: InnerSolver,
    at: InnerNormal,
    blocks: Callable[[], Blocks | None],
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Climb from far starts: each effect's distance to another mode, and its highest mode."""
    hierarchy, mode = solver.hierarchy, at.mode[0]
    distances, best = np.zeros(mode.size), mode.copy()
    if solver.quadratic or hierarchy.concave:
        return distances, best
    reaches = (4, 12, 36)[: int(np.clip(SEARCH_WORK / solver.solve_work, 1, 3))]
    moves = at.factors.colour(rng.choice([-1.0, 1.0], (1, len(reaches), mode.size)))[0]
    moves *= np.array(reaches)[:, None]
    starts = np.vstack([-mode, mode + moves, mode - moves])
    ends = [
        newton(hierarchy, at.fixed[[0] * len(starts[x])], starts[x], NEAR)
        for x in solver.chunks(len(starts))
    ]
    others = np.vstack([end.mode[end.converged] for end in ends])
    curvature = hierarchy.derivatives(hierarchy.join(at.fixed, at.free))[2][0, : mode.size]
    gaps = np.abs(others - mode) * np.sqrt(curvature)
    if not (gaps > 0.5).any():
        return distances, best
    points = hierarchy.join(at.fixed, np.vstack([mode, others]))
    heights = np.repeat(hierarchy.density.logp(points)[:, None], mode.size, 1)
    if (split := blocks()) and not hierarchy.plan.core.size:
        heights = split.log_densities(points)[1][:, split.labels]
    second = (gaps > 0.5) & (heights[1:] > heights[0] - MODE_DEPTH)
    highest = np.argmax(heights + 1e-6 * (np.arange(len(heights)) == 0)[:, None], axis=0)
    return (gaps * second).max(axis=0), hierarchy.effects(points)[highest, np.arange(mode.size)]
