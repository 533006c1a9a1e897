"""Look for other modes of the effects, given the outer parameters.

Climbs from far starts reach modes at any distance, and those in which several effects move at once.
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

STARTS = np.array([4.0, 12.0, 36.0])  # standard deviations: from the bulk's edge to a lattice's
SEARCH_WORK = 1e7  # array elements for a solve at each of those; the first is tried at any cost
MODE_DEPTH = 10.0  # a second mode of some effects that is this much lower holds no mass
DISTINCT = 0.5  # standard deviations between two modes, far above the error of either
TIE = 1e-6  # a gain in log density that is only the error of a climb


@dataclass(frozen=True, eq=False)
class _Climb:
    """The hierarchy as a ``Problem`` whose pieces are its ``blocks``, or else is one piece.

    Among thousands of effects some always overshoot, so a line search that they share would stall.
    """

    hierarchy: Hierarchy
    blocks: Blocks | None

    @property
    def pieces(self) -> Array | None:
        return None if self.blocks is None else self.blocks.labels

    def heights(self, fixed: Array, free: Array) -> Array:
        if self.blocks is None:
            return self.hierarchy.heights(fixed, free)
        return self.blocks.log_densities(self.hierarchy.join(fixed, free))[1]

    def expansion(
        self, fixed: Array, free: Array, last: Factors | None, reuse: bool
    ) -> tuple[Array, Array, Array, Factors]:
        return self.hierarchy.expansion(fixed, free, last, reuse)

    def ends(self, fixed: Array, starts: Array) -> tuple[Array, Array, Array]:
        """Where each effect ends, its piece's height there, and whether that is a mode.

        All have the shape of ``starts``, ``(climbs, effects)``. ``fixed`` has one row.
        """
        at = newton(self, np.repeat(fixed, len(starts), axis=0), starts, NEAR)
        if self.pieces is None:
            arrived = np.broadcast_to(at.converged[:, None], starts.shape)
        else:
            arrived = (step_lengths(self, at) < NEAR.tolerance)[:, self.pieces]
        ends = np.where(arrived, at.mode, at.free)
        return ends, self.of_effects(self.heights(at.fixed, ends)), arrived

    def of_effects(self, of_pieces: Array) -> Array:
        """From ``(batch, pieces)`` to ``(batch, effects)``."""
        whole = np.zeros(self.hierarchy.inner.size, int)
        return of_pieces[:, whole if self.pieces is None else self.pieces]


def second_modes(
    solver: InnerSolver,
    at: InnerNormal,
    blocks: Callable[[], Blocks | None],
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Climb from far starts on both sides of the mode ``at``, and from its mirror image.

    Returns
    -------
    distances : array of shape (effects,)
        To each effect's farthest other mode that has mass, in conditional standard deviations. It
        is zero if there is none, and infinite if that is not known because no far climb arrived.
    highest : array of shape (effects,)
        Each effect's value at the highest mode of its block, or of all if they have no blocks.
    """
    hierarchy = solver.hierarchy
    mode = at.mode[0]
    if solver.quadratic or hierarchy.concave:
        return np.zeros(mode.size), mode.copy()
    climb = _Climb(hierarchy, None if hierarchy.plan.core.size else blocks())
    reaches = STARTS[: max(int(SEARCH_WORK / solver.solve_work), 1)]
    signs = rng.choice([-1.0, 1.0], (1, reaches.size, mode.size))
    moves = reaches[:, None] * at.factors.unwhiten(signs)[0]
    starts = np.vstack([-mode, mode + moves, mode - moves])
    found = [climb.ends(at.fixed, starts[part]) for part in solver.chunks(len(starts))]
    ends, heights, arrived = map(np.vstack, zip(*found, strict=True))

    gains = np.where(arrived, heights - climb.of_effects(climb.heights(at.fixed, at.mode)), -np.inf)
    curvature = hierarchy.derivatives(hierarchy.join(at.fixed, at.free))[2][0, : mode.size]
    gaps = np.where(arrived, np.abs(ends - mode) * np.sqrt(curvature), 0.0)
    distances = np.where((gaps > DISTINCT) & (gains > -MODE_DEPTH), gaps, 0.0).max(axis=0)
    # A start outside the support has met a wall, and is no climb that was cut short.
    unfinished = np.isfinite(heights[1:]).any(axis=0) & ~arrived[1:].any(axis=0)
    distances[unfinished] = np.inf
    best = ends[gains.argmax(axis=0), np.arange(mode.size)]
    is_higher = (gains.max(axis=0) > TIE) & (gaps > DISTINCT).any()
    return distances, np.where(is_higher, best, mode)
