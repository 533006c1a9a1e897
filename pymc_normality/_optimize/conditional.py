"""Small dense problems in a batch: the normal of some coordinates, for each row of the others.

The others may be a hierarchy's scales, or the index of a data set. Unlike ``refine``, nothing here
tries to mend or to explain a failure. A row that fails is only marked.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.factors.dense import DenseFactor
from pymc_normality._core.normal import Normal
from pymc_normality._optimize.dense_hessian import FORWARD_STEP_SHARE, STEP
from pymc_normality._optimize.mode import Mode
from pymc_normality._optimize.newton import Conditional, NewtonOptions, evaluate, newton
from pymc_normality._optimize.refine import THIRD_STABILITY, TIGHT, allowed_change

# A Hessian is settled if it was measured in axes whose curvatures were within this of one. Forward
# differences are then good to about 1e-4, however far the axes are from the final ones.
MAX_DEPARTURE = 30.0
MAX_QUADRATIC_DEPARTURE = 1e4  # where the only error of the differences is their rounding
LONGEST_EXACT_STEP = 1000.0  # in standard deviations; the height is then good to about 0.01
MODE_OPTIONS = NewtonOptions(tolerance=1e-3)  # the step that is left is taken too
SIMPLEX_STEP = 0.02  # in standard deviations; the error of the means is of its order


@cache
def _simplex(size: int) -> Array:
    """Return points (size + 1, size) with a mean of zero and the identity as their covariance."""
    basis, _ = np.linalg.qr(np.eye(size + 1) - 1 / (size + 1))
    return np.sqrt(size + 1) * basis[:, :size]


@dataclass(frozen=True, eq=False)
class ConditionalProblem:
    """A ``Problem`` whose Hessians are differences of the gradient, along each row's last axes.

    Attributes
    ----------
    density : Density
    free, fixed : integer arrays
        The coordinates to maximise over, and all the others.
    quadratic : bool
        Whether the log density is quadratic in the first, so that one Newton step is enough.
    """

    density: Density
    free: Array
    fixed: Array
    quadratic: bool = False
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
        allowed = MAX_QUADRATIC_DEPARTURE if self.quadratic else MAX_DEPARTURE
        settled = (np.abs(np.log(curvatures)) < np.log(allowed)).all(axis=1)
        factors = last.updated((hessians + hessians.mT) / 2, settled)
        return logp, gradients[:, 0].copy(), slopes[:, 0], factors

    def solve(
        self, fixed: Array, start: Array, roots: Array | None, options: NewtonOptions
    ) -> Conditional[DenseFactor]:
        """Run Newton's method from ``start`` (batch, free), with any guesses at the factors."""
        if roots is None:
            roots = np.tile(np.eye(self.free.size), (len(start), 1, 1))
        guess = DenseFactor.guessed(roots)
        if not self.quadratic:
            return newton(self, fixed, start, options, guess)
        # The first step is exact, and need not be taken, unless it is so long that rounding shows.
        state = evaluate(self, fixed.copy(), np.array(start), guess)
        is_near = np.linalg.norm(state.step, axis=1) < LONGEST_EXACT_STEP
        state.converged[:] = state.usable & state.factors.positive & state.factors.settled & is_near
        again = state.usable & ~state.converged
        if again.any():
            rest = state.take(again)
            state.put(again, newton(self, rest.fixed, rest.mode, options, rest.factors))
        return state

    def means(self, nodes: Conditional[DenseFactor]) -> tuple[Array, Array]:
        """Return second-order means under the free coordinates' distribution, for each row.

        They come from the gradients at the corners of a small simplex about the mode.

        Returns
        -------
        shift : array of shape (batch, free)
            The mean of the free coordinates less their mode, whitened.
        slope : array of shape (batch, fixed)
            The mean gradient in the others, which by Fisher's identity is that of their marginal.
        """
        corners = _simplex(self.free.size)
        moves = nodes.factors.unwhiten(SIMPLEX_STEP * corners[None])
        _, gradients = self._at_moves(nodes.fixed, nodes.mode, moves)
        changes = gradients[:, 1:] - gradients[:, :1]
        half_trace = changes.mean(axis=1, keepdims=True) / SIMPLEX_STEP**2
        shift = nodes.factors.whiten(half_trace[..., self.free])
        along_shift = shift @ corners.T @ changes / (len(corners) * SIMPLEX_STEP)
        return shift[:, 0], (gradients[:, 0] + (half_trace + along_shift)[:, 0])[:, self.fixed]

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

    def whitened(step: float) -> tuple[Array, Array, Array, Array]:
        """Return the log density and its first three derivatives, in the axes of ``factors``."""
        logp, gradient, first, second = problem.derivatives(fixed, points, factors.roots, step)
        slope, first, third = (
            factors.whiten(x[..., problem.free]) for x in (gradient[:, None], first, second)
        )
        return logp, slope, -(first + first.mT) / 2, third

    # The trace of the third derivatives is only as good as the axes, which the first pass corrects.
    for _ in range(2):
        logp, slope, hessian, third = whitened(STEP)
        _, _, wide_hessian, wide_third = whitened(2 * STEP)
        factors = factors.updated((4 * hessian - wide_hessian) / 3, factors.settled)
        points = points + factors.unwhiten(slope)[:, 0]
    is_regular = (
        factors.positive
        & (np.linalg.norm(wide_hessian - hessian, axis=2).max(axis=1) < allowed_change(STEP))
        & (np.abs(hessian - np.eye(start.shape[1])).max(axis=(1, 2)) < TIGHT.allowed_departure)
        & (np.linalg.norm(slope[:, 0], axis=1) < TIGHT.tolerance)
    )
    third_change = np.abs(wide_third - third).max(axis=(1, 2))
    is_stable = third_change < THIRD_STABILITY * np.abs(third).max(axis=(1, 2)) + 1e-3
    third = (4 * third - wide_third) / 3
    for i in np.flatnonzero(is_regular):
        normal = Normal(points[i], factors.roots[i])
        modes[rows[i]] = Mode(normal, float(logp[i]), True, third[i], bool(is_stable[i]), STEP)
    return modes
