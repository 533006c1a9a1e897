"""L-BFGS from many starts in lockstep, so that each evaluation of the density is one batch.

SciPy's takes one point at a time, and gives up at one outside the support. The notation is that of
Nocedal and Wright, *Numerical Optimization*, with the signs changed to ascend.
"""

from collections.abc import Callable

import numpy as np

from pymc_normality._core.density import Array, Density

MEMORY = 8  # curvature pairs kept; Nocedal and Wright recommend 3 to 20
ARMIJO = 1e-4  # the share of the gain that the slope predicts which a step must make
MAX_BACKTRACKS = 14  # each shrinks the step by 2 to 10 times
MIN_FLATTENING = 1e-3  # the share by which a step must lessen the slope to give a curvature pair
EXPANSION = 4  # after a step that gave none, the next is this many times as long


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

    def add_pair(self, runs: Array, s: Array, y: Array, rho: Array, gamma: Array) -> None:
        """Give the runs with these indices a new pair and a new ``gamma``, and drop the oldest."""
        for history, newest in ((self.s, s), (self.y, y), (self.rho, rho)):
            history[1:, runs] = history[:-1, runs]
            history[0, runs] = newest
        self.gamma[runs] = gamma

    def times(self, runs: Array, gradient: Array) -> Array:
        """Return quasi-Newton steps for gradients ``(runs, axes)``, by the two-loop recursion."""
        s = self.s[:, runs]
        y = self.y[:, runs]
        rho = self.rho[:, runs]
        pairs = int(rho.any(axis=1).sum())
        q = gradient.copy()
        alphas = []
        for i in range(pairs):
            alphas.append(rho[i] * np.vecdot(s[i], q))
            q -= alphas[i][:, None] * y[i]
        q *= self.gamma[runs][:, None]
        for i in reversed(range(pairs)):
            q += (alphas[i] - rho[i] * np.vecdot(y[i], q))[:, None] * s[i]
        return q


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
    return np.clip(np.nan_to_num(slope / (2 * (slope - gain))), 0.1, 0.5)


def _next_step(proposed: Array, last: Array, concave: Array, growth: float) -> Array:
    """Return the proposed steps, ``(runs, axes)``, with lengths that suit the last steps.

    Where the slope has hardly eased, so that the run is not ``concave``, the step is lengthened.
    Elsewhere it is kept from leaping far beyond the last.
    """
    length = np.linalg.norm(proposed, axis=1)
    last_length = np.linalg.norm(last, axis=1)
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

    def in_basis(gradients: Array, runs: Array | slice) -> Array:
        slopes = _times(gradients, basis)
        if across is not None:
            slopes = slopes - np.vecdot(slopes, across[runs])[:, None] * across[runs]
        return slopes

    gradient = in_basis(gradient, slice(None))
    gamma = np.minimum(1.0, first_step / np.linalg.norm(gradient, axis=1))
    step = gamma[:, None] * gradient
    active = np.isfinite(logp) & (np.vecdot(gradient, gradient) > tolerance) & (gamma > 0)
    inverse_hessians = _InverseHessians(gamma, gradient.shape[1])
    backtracks = np.zeros(len(points))

    for _ in range(iterations):
        runs = np.flatnonzero(active)
        if not runs.size:
            break

        # Try each run's step, and accept it by Armijo's condition.
        trial = points[runs] + _times(step[runs], basis.T)
        new_logp, new_gradient = density.logp_and_gradient(trial)
        new_gradient = in_basis(new_gradient, runs)
        slope = np.vecdot(gradient[runs], step[runs])
        gain = new_logp - logp[runs]
        rounding = 1e-14 * np.abs(logp[runs]) + 3 * noise
        has_gradient = np.isfinite(np.vecdot(new_gradient, new_gradient))
        accepted = (gain >= ARMIJO * slope - rounding) & has_gradient

        # The runs that failed shorten their steps, and try again in the next batch.
        if not accepted.all():
            failed = runs[~accepted]
            step[failed] *= _backtracking_factor(slope, gain)[~accepted, None]
            backtracks[failed] += 1
            active[failed] = backtracks[failed] < MAX_BACKTRACKS
        if not accepted.any():
            continue

        # The others move, learn from the change in the gradient, and choose their next steps.
        moved = runs[accepted]
        change = (gradient[runs] - new_gradient)[accepted]
        points[moved] = trial[accepted]
        logp[moved] = new_logp[accepted]
        gradient[moved] = new_gradient[accepted]
        backtracks[moved] = 0

        curvature = np.vecdot(step[moved], change)
        concave = curvature > MIN_FLATTENING * slope[accepted]
        inverse_hessians.add_pair(
            moved[concave],
            s=step[moved[concave]],
            y=change[concave],
            rho=1 / curvature[concave],
            gamma=(curvature / np.vecdot(change, change))[concave],
        )
        proposed = inverse_hessians.times(moved, gradient[moved])
        step[moved] = _next_step(proposed, step[moved], concave, growth)

        active[moved] = np.vecdot(gradient[moved], step[moved]) > tolerance + rounding[accepted]
        if arrived is not None:
            active[moved] &= ~arrived(points[moved], logp[moved])
    return points, logp
