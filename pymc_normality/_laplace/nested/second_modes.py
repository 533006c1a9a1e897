"""Look for other modes of the effects, given the outer parameters.

Ascents from far starts find modes at any distance, and those in which several effects move at once.
A grid along each effect would see neither.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.factors.elimination import Factors
from pymc_normality._laplace.nested.blocks import Blocks
from pymc_normality._laplace.nested.hierarchy import Hierarchy, InnerNormal
from pymc_normality._laplace.nested.marginal import NEAR, InnerSolver
from pymc_normality._optimize.newton import newton, step_lengths

# In standard deviations: from the edge of the bulk to that of the widest lattice.
START_DISTANCES = np.array([4.0, 12.0, 36.0])
SEARCH_WORK = 1e7  # array elements for a solve at each of those; the first is tried at any cost
MODE_DEPTH = 10.0  # a second mode whose log density is this much lower holds no mass
MIN_SEPARATION = 0.5  # standard deviations between two modes, far above the error of either
MIN_GAIN = 1e-6  # a smaller gain in log density is only the error of an ascent


@dataclass(frozen=True, eq=False)
class _BlockwiseProblem:
    """The inner problem with a line search for each of the ``blocks``, or one for all if None.

    Among thousands of effects some always overshoot, so a line search that they share would stall.
    ``pieces``, ``heights`` and ``expansion`` are those of a ``Problem`` for Newton's method.
    """

    hierarchy: Hierarchy
    blocks: Blocks | None

    @property
    def pieces(self) -> Array | None:
        return None if self.blocks is None else self.blocks.labels

    def heights(self, fixed: Array, free: Array) -> Array:
        if self.blocks is None:
            return self.hierarchy.heights(fixed, free)
        _, of_blocks = self.blocks.log_densities(self.hierarchy.join(fixed, free))
        return of_blocks

    def expansion(
        self, fixed: Array, free: Array, last: Factors | None, reuse: bool
    ) -> tuple[Array, Array, Array, Factors]:
        return self.hierarchy.expansion(fixed, free, last, reuse)

    def heights_by_effect(self, fixed: Array, free: Array) -> Array:
        """The height of the piece that each effect is in, of shape ``(batch, effects)``."""
        pieces = np.zeros(self.hierarchy.inner.size, int) if self.pieces is None else self.pieces
        return self.heights(fixed, free)[:, pieces]

    def ascend(self, outer: Array, starts: Array) -> tuple[Array, Array, Array]:
        """Where each effect ends, the height of its piece there, and whether that is a mode.

        All three have the shape of ``starts``, ``(ascents, effects)``. ``outer`` has one row.
        """
        solution = newton(self, np.repeat(outer, len(starts), axis=0), starts, NEAR)
        if self.pieces is None:
            converged = np.broadcast_to(solution.converged[:, None], starts.shape)
        else:
            converged = (step_lengths(self, solution) < NEAR.tolerance)[:, self.pieces]
        ends = np.where(converged, solution.mode, solution.free)
        return ends, self.heights_by_effect(solution.fixed, ends), converged


def _far_starts(solver: InnerSolver, solution: InnerNormal, rng: np.random.Generator) -> Array:
    """The mode's mirror image, and then far points on both sides of it; ``(starts, effects)``."""
    mode = solution.mode[0]
    distances = START_DISTANCES[: max(int(SEARCH_WORK / solver.solve_work), 1)]
    signs = rng.choice([-1.0, 1.0], (1, distances.size, mode.size))
    moves = distances[:, None] * solution.factors.unwhiten(signs)[0]
    return np.vstack([-mode, mode + moves, mode - moves])


def second_modes(
    solver: InnerSolver,
    solution: InnerNormal,
    blocks: Callable[[], Blocks | None],
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Look for modes of the effects other than ``solution``, whose batch has one row.

    Returns
    -------
    distances : array of shape (effects,)
        To each effect's farthest other mode that has mass, in conditional standard deviations. It
        is zero if there is none, and infinite if that is not known because no far ascent converged.
    highest : array of shape (effects,)
        Each effect's value at the highest mode of its block, or of all if they have no blocks.
    """
    hierarchy = solver.hierarchy
    mode = solution.mode[0]
    if solver.quadratic or hierarchy.concave:
        return np.zeros(mode.size), mode.copy()

    # Blocks are independent only given the core, so they cannot ascend apart if there is one.
    problem = _BlockwiseProblem(hierarchy, None if hierarchy.plan.core.size else blocks())
    starts = _far_starts(solver, solution, rng)
    parts = [problem.ascend(solution.fixed, starts[part]) for part in solver.chunks(len(starts))]
    ends, heights, converged = map(np.vstack, zip(*parts, strict=True))

    heights_at_mode = problem.heights_by_effect(solution.fixed, solution.mode)
    gains = np.where(converged, heights - heights_at_mode, -np.inf)
    curvature = hierarchy.hessian_diagonal(hierarchy.join(solution.fixed, solution.free))[0]
    separations = np.where(converged, np.abs(ends - mode) * np.sqrt(curvature), 0.0)
    is_distinct = separations > MIN_SEPARATION
    distances = np.where(is_distinct & (gains > -MODE_DEPTH), separations, 0.0).max(axis=0)
    # The first start is the mirror image, which need not be far. A start outside the support has
    # met a wall, and does not count as an ascent that was cut short.
    is_unknown = np.isfinite(heights[1:]).any(axis=0) & ~converged[1:].any(axis=0)
    distances[is_unknown] = np.inf

    best = ends[gains.argmax(axis=0), np.arange(mode.size)]
    is_higher = (gains.max(axis=0) > MIN_GAIN) & is_distinct.any()
    return distances, np.where(is_higher, best, mode)
