"""L-BFGS from many starts in lockstep, so that each evaluation of the density is one batch.

SciPy's takes one point at a time, and gives up at one outside the support. The notation is that of
Nocedal and Wright, *Numerical Optimization*, with the signs changed to ascend.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from pymc_normality._core.density import Array, Density

MEMORY = 8  # curvature pairs kept; Nocedal and Wright recommend 3 to 20
ARMIJO = 1e-4  # the share of the gain that the slope predicts which a step must make
MAX_BACKTRACKS = 14  # each shrinks the step by 2 to 10 times
MIN_FLATTENING = 1e-3  # the share by which a step must lessen the slope to give a curvature pair
EXPANSION = 4  # after a step that gave none, the next is this many times as long

# Indices of some runs, or a slice for all of them, which NumPy reads ten times as fast.
Runs: TypeAlias = Array | slice
ALL = slice(None)


def _chosen(mask: Array) -> Runs:
    """Return the runs at which a mask holds."""
    indices = mask.nonzero()[0]
    return ALL if indices.size == mask.size else indices


def _among(runs: Runs, chosen: Runs) -> Runs:
    """Return the runs that are chosen by their positions among some others."""
    return chosen if isinstance(runs, slice) else runs[chosen]


def _lengths(rows: Array) -> Array:
    return np.sqrt(np.add.reduce(rows * rows, axis=1))


def _two_loops(
    gradient: Array, pairs: list[tuple[Array, Array, Any]], gamma: Any, dot: Callable[..., Any]
) -> Array:
    """Return Nocedal and Wright's Algorithm 7.4 for pairs ``(s, y, rho)``, the newest first."""
    q = gradient.copy()
    alphas = []
    for s, y, rho in pairs:
        alphas.append(rho * dot(s, q))
        q -= alphas[-1] * y
    q *= gamma
    for s, y, rho in reversed(pairs):
        q += (alphas.pop() - rho * dot(y, q)) * s
    return q


class _InverseHessians:
    """Each run's limited-memory estimate of its inverse negative Hessian.

    Attributes
    ----------
    s, y : arrays of shape (MEMORY, runs, axes)
        Past steps, and the fall in the gradient over each. The newest pair comes first.
    rho : array of shape (MEMORY, runs)
        The reciprocal of each pair's inner product, or zero where there is no pair yet.
    gamma : array of shape (runs,)
        The multiple of the identity that the pairs correct.
    """

    def __init__(self, gamma: Array, axes: int) -> None:
        self.s, self.y = np.zeros((2, MEMORY, len(gamma), axes))
        self.rho = np.zeros((MEMORY, len(gamma)))
        self.gamma = gamma

    def add_pair(self, runs: Runs, s: Array, y: Array, rho: Array, gamma: Array) -> None:
        """Give these runs a new pair and a new ``gamma``, and drop the oldest."""
        for history, newest in ((self.s, s), (self.y, y), (self.rho, rho)):
            history[1:, runs] = history[:-1, runs]
            history[0, runs] = newest
        self.gamma[runs] = gamma

    def times(self, runs: Runs, gradient: Array) -> Array:
        """Return quasi-Newton steps for gradients ``(runs, axes)``, by the two-loop recursion."""
        s = self.s[:, runs]
        y = self.y[:, runs]
        rho = self.rho[:, runs]
        gamma = self.gamma[runs]
        count = np.count_nonzero(rho.any(axis=1))
        if len(gradient) == 1:  # on plain vectors and numbers it takes a third of the time
            pairs = list(zip(s[:count, 0], y[:count, 0], rho[:count, 0], strict=True))
            return _two_loops(gradient[0], pairs, gamma[0], np.ndarray.dot)[None]
        pairs = list(zip(s[:count], y[:count], rho[:count, :, None], strict=True))
        return _two_loops(gradient, pairs, gamma[:, None], partial(np.vecdot, keepdims=True))


def _as_vector_if_diagonal(basis: Array, size: int) -> Array:
    is_square = basis.shape == (size, size)
    if is_square and np.count_nonzero(basis) == np.count_nonzero(np.diag(basis)):
        return np.diag(basis)
    return basis


def _times(rows: Array, matrix: Array) -> Array:
    """Return ``rows @ matrix``, where a vector stands for a diagonal matrix."""
    return rows * matrix if matrix.ndim == 1 else rows @ matrix


def _backtracking_factor(slope: Array, gain: Array) -> Array:
    """Return the factor by which to shorten each step: to the top of a parabola, within limits."""
    return np.minimum(np.fmax(slope / (2 * (slope - gain)), 0.1), 0.5)


def _next_step(proposed: Array, last: Array, concave: Array, growth: float) -> Array:
    """Return the proposed steps, ``(runs, axes)``, with lengths that suit the last steps.

    Where the slope has hardly eased, so that the run is not ``concave``, the step is lengthened.
    Elsewhere it is kept from leaping far beyond the last.
    """
    length = _lengths(proposed)
    last_length = _lengths(last)
    limited = np.minimum(length, np.maximum(growth * last_length, 1.0))
    wanted = np.where(concave, limited, EXPANSION * last_length)
    return proposed * (wanted / length)[:, None]


def lbfgs(
    density: Density,
    starts: Array,
    basis: Array,
    *,
    iterations: int,
    first_step: Array | float = 1.0,
    tolerance: float = 1e-10,
    growth: float = 100.0,
    noise: float = 0.0,
    across: Array | None = None,
    arrived: Callable[[Array, Array], Array] | None = None,
) -> tuple[Array, Array]:
    """Ascend the log density from each start.

    Parameters
    ----------
    starts : array of shape (runs, size)
    basis : array of shape (size, axes) or (size,)
        Its columns are the directions and units in which steps are taken. A vector stands for a
        diagonal matrix.
    iterations : int
        The most batches of trial steps. A backtrack counts as one.
    first_step : array of shape (runs,), or float
        The greatest length of the first step, in the units of the basis.
    tolerance : float
        A run stops when it expects to gain less than this.
    growth : float
        How many times longer than the last a step may be.
    noise : float
        The rounding noise in the log density.
    across : array of shape (runs, axes), optional
        For each run a unit vector, in the basis, to which its steps are perpendicular.
    arrived : callable, optional
        Given points and their log densities, returns which of those runs need go no further.

    Returns
    -------
    points : array of shape (runs, size)
        Where each run ended, whether or not it converged.
    logp : array of shape (runs,)
    """
    points = starts.copy()
    logp, gradient = density.logp_and_gradient(points)
    basis = _as_vector_if_diagonal(basis, points.shape[1])

    def in_basis(gradients: Array, runs: Runs) -> Array:
        slopes = _times(gradients, basis)
        if across is not None:
            slopes = slopes - np.vecdot(slopes, across[runs])[:, None] * across[runs]
        return slopes

    gradient = in_basis(gradient, ALL)
    gamma = np.minimum(1.0, first_step / np.linalg.norm(gradient, axis=1))
    step = gamma[:, None] * gradient
    active = np.isfinite(logp) & (np.vecdot(gradient, gradient) > tolerance) & (gamma > 0)
    inverse_hessians = _InverseHessians(gamma, gradient.shape[1])
    backtracks = np.zeros(len(points))

    for _ in range(iterations):
        if not np.count_nonzero(active):
            break
        runs = _chosen(active)

        # Try each run's step, and accept it by Armijo's condition.
        trial = points[runs] + _times(step[runs], basis.T)
        new_logp, new_gradient = density.logp_and_gradient(trial)
        new_gradient = in_basis(new_gradient, runs)
        slope = np.vecdot(gradient[runs], step[runs])
        gain = new_logp - logp[runs]
        rounding = 1e-14 * np.abs(logp[runs]) + 3 * noise
        has_gradient = np.isfinite(np.vecdot(new_gradient, new_gradient))
        is_accepted = (gain >= ARMIJO * slope - rounding) & has_gradient
        accepted = _chosen(is_accepted)

        # The runs that failed shorten their steps, and try again in the next batch.
        if accepted is not ALL:
            rejected = _chosen(~is_accepted)
            failed = _among(runs, rejected)
            step[failed] *= _backtracking_factor(slope, gain)[rejected, None]
            backtracks[failed] += 1
            active[failed] = backtracks[failed] < MAX_BACKTRACKS
            if rejected is ALL:
                continue

        # The others move, learn from the change in the gradient, and choose their next steps.
        moved = _among(runs, accepted)
        change = (gradient[runs] - new_gradient)[accepted]
        points[moved] = trial[accepted]
        logp[moved] = new_logp[accepted]
        gradient[moved] = new_gradient[accepted]
        backtracks[moved] = 0

        curvature = np.vecdot(step[moved], change)
        concave = curvature > MIN_FLATTENING * slope[accepted]
        informative = _chosen(concave)
        learning = _among(moved, informative)
        inverse_hessians.add_pair(
            learning,
            s=step[learning],
            y=change[informative],
            rho=1 / curvature[informative],
            gamma=(curvature / np.vecdot(change, change))[informative],
        )
        proposed = inverse_hessians.times(moved, gradient[moved])
        step[moved] = _next_step(proposed, step[moved], concave, growth)

        active[moved] = np.vecdot(gradient[moved], step[moved]) > tolerance + rounding[accepted]
        if arrived is not None:
            active[moved] &= ~arrived(points[moved], logp[moved])
    return points, logp
