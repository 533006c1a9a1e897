"""Small dense problems in a batch: the normal of some coordinates, for each row of the others.

The others may be a hierarchy's scales, or the index of a data set. Unlike ``refine``, nothing here
tries to mend or to explain a failure. A row that fails is only marked.
"""

from dataclasses import dataclass

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.factors.dense import DenseFactor
from pymc_normality._core.normal import Normal
from pymc_normality._optimize.dense_hessian import FORWARD_STEP_SHARE, STEP
from pymc_normality._optimize.mode import Mode
from pymc_normality._optimize.newton import Conditional, NewtonOptions, newton
from pymc_normality._optimize.refine import THIRD_STABILITY, TIGHT, allowed_change

# A Hessian is settled if it was measured in axes whose curvatures were within this of one. Forward
# differences are then good to about 1e-4, however far the axes are from the final ones.
MAX_DEPARTURE = 30.0
MODE_OPTIONS = NewtonOptions(tolerance=1e-3)  # the step that is left is taken too


@dataclass(frozen=True, eq=False)
class ConditionalProblem:
    """A ``Problem`` whose Hessians are differences of the gradient, along each row's last axes.

    Attributes
    ----------
    density : Density
    free, fixed : integer arrays
        The coordinates to maximise over, and all the others.
    """

    density: Density
    free: Array
    fixed: Array
    pieces = None

    def join(self, fixed: Array, free: Array) -> Array:
        """Return whole points (..., size). The leading axes of ``fixed`` may be broadcast."""
        points = np.empty((*free.shape[:-1], self.density.size))
        points[..., self.free] = free
        points[..., self.fixed] = fixed
        return points

    def heights(self, fixed: Array, free: Array) -> Array:
        """Return the log density as a single piece, of shape (batch, 1)."""
        return self.density.logp(self.join(fixed, free))[:, None]

    def _at_moves(self, fixed: Array, free: Array, moves: Array) -> tuple[Array, Array]:
        """Return the log densities (batch,), and gradients there and after each row's moves.

        ``moves`` has the shape (batch, moves, free), and the gradients (batch, 1 + moves, size).
        """
        moved = np.concatenate([free[:, None], free[:, None] + moves], axis=1)
        points = self.join(fixed[:, None], moved)
        logp, gradients = self.density.logp_and_gradient(points.reshape(-1, points.shape[2]))
        gradients[logp == -np.inf] = np.nan
        return logp[:: moved.shape[1]].copy(), gradients.reshape(points.shape)

    def expansion(
        self, fixed: Array, free: Array, last: DenseFactor | None, reuse: bool
    ) -> tuple[Array, Array, Array, DenseFactor]:
        """Return what ``Problem.expansion`` does. Its ``gradient`` is that in all coordinates."""
        assert last is not None
        step = STEP * FORWARD_STEP_SHARE
        logp, gradients = self._at_moves(fixed, free, step * last.roots.mT)
        slopes = gradients[..., self.free]
        hessians = (slopes[:, :1] - slopes[:, 1:]) @ last.roots / step
        curvatures = np.abs(hessians.diagonal(axis1=1, axis2=2))
        settled = (np.abs(np.log(curvatures)) < np.log(MAX_DEPARTURE)).all(axis=1)
        factors = last.updated((hessians + hessians.mT) / 2, settled)
        return logp, gradients[:, 0].copy(), slopes[:, 0], factors

    def solve(
        self, fixed: Array, start: Array, roots: Array | None, options: NewtonOptions
    ) -> Conditional[DenseFactor]:
        """Run Newton's method from ``start`` (batch, free), with guesses at the normals' factors."""
        if roots is None:
            roots = np.tile(np.eye(self.free.size), (len(start), 1, 1))
        return newton(self, fixed, start, options, DenseFactor.guessed(roots))

    def derivatives(
        self, fixed: Array, free: Array, roots: Array, step: float
    ) -> tuple[Array, Array, Array, Array]:
        """Return central differences along the columns of ``roots`` (batch, free, free).

        Returns
        -------
        logp : array of shape (batch,)
        gradient : array of shape (batch, size)
        first, second : arrays of shape (batch, free, size)
            The gradient's first and second derivatives along each column.
        """
        moves = step * roots.mT
        logp, gradients = self._at_moves(fixed, free, np.concatenate([moves, -moves], axis=1))
        ahead, behind = np.split(gradients[:, 1:], 2, axis=1)
        second = (ahead + behind - 2 * gradients[:, :1]) / step**2
        return logp, gradients[:, 0], (ahead - behind) / (2 * step), second


def regular_modes(
    problem: ConditionalProblem, fixed: Array, start: Array, roots: Array | None = None
) -> list[Mode | None]:
    """Ascend from each row of ``start`` (batch, free), and return its mode if that is regular.

    As in ``refine``, a mode is regular if its Hessian is positive definite and stays the same when
    the step is doubled, and the two steps are combined by Richardson's extrapolation.
    """
    state = problem.solve(fixed, start, roots, MODE_OPTIONS)
    modes: list[Mode | None] = [None] * len(start)
    rows = np.flatnonzero(state.converged)
    if not rows.size:
        return modes
    fixed = fixed[rows]
    points = state.mode[rows]
    factors = state.factors.take(rows)

    def whitened(step: float) -> list[Array]:
        logp, gradient, *rest = problem.derivatives(fixed, points, factors.roots, step)
        slope, first, third = (
            factors.whiten(x[..., problem.free]) for x in (gradient[:, None], *rest)
        )
        return [logp, slope, -(first + first.mT) / 2, third]

    # The first pass only corrects the axes, on which the trace of the third derivatives depends.
    _, slope, wide_hessian, _ = whitened(STEP)
    corrected = factors.updated(wide_hessian, factors.settled)
    points = points + corrected.unwhiten(slope)[:, 0]
    factors = corrected
    logp, slope, hessian, third = whitened(STEP)
    _, _, wide_hessian, wide_third = whitened(2 * STEP)
    change = np.linalg.norm(wide_hessian - hessian, axis=2).max(axis=1)
    final = factors.updated((4 * hessian - wide_hessian) / 3, factors.settled)
    departure = np.abs(hessian - np.eye(start.shape[1])).max(axis=(1, 2))
    is_regular = (
        final.positive
        & (change < allowed_change(STEP))
        & (departure < TIGHT.allowed_departure)
        & (np.linalg.norm(slope[:, 0], axis=1) < TIGHT.tolerance)
    )
    third_change = np.abs(wide_third - third).max(axis=(1, 2))
    is_stable = third_change < THIRD_STABILITY * np.abs(third).max(axis=(1, 2)) + 1e-3
    third = (4 * third - wide_third) / 3
    for i in np.flatnonzero(is_regular):
        normal = Normal(points[i], final.roots[i])
        modes[rows[i]] = Mode(normal, float(logp[i]), True, third[i], bool(is_stable[i]), STEP)
    return modes
