"""L-BFGS from many starts in lockstep, which makes the most of a batch.

SciPy's takes one point at a time, and gives up at one outside the support.
"""

from collections.abc import Callable

import numpy as np

from pymc_normality._core.density import Array, Density

MEMORY = 8  # curvature pairs kept; Nocedal and Wright recommend 3 to 20
ARMIJO = 1e-4
MAX_BACKTRACKS = 14  # each shrinks the step by 2 to 10 times


def _direction(gradient: Array, s: Array, y: Array, rho: Array, gamma: Array) -> Array:
    """The two-loop recursion. The newest pair comes first; an empty one has ``rho`` zero."""
    q, alphas = gradient.copy(), []
    used = int(rho.any(axis=1).sum())
    for i in range(used):
        alphas.append(rho[i] * np.vecdot(s[i], q))
        q -= alphas[i][:, None] * y[i]
    q *= gamma[:, None]
    for i in reversed(range(used)):
        q += (alphas[i] - rho[i] * np.vecdot(y[i], q))[:, None] * s[i]
    return q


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
    """Ascend from each row of ``starts``; return the last points and their log densities.

    Parameters
    ----------
    basis : array
        Its columns are the units in which steps are taken. A vector stands for a diagonal matrix.
    first_step : array or float
        The greatest length of the first step, in those units.
    tolerance : float
        A run stops when it expects to gain less than this.
    growth : float
        How many times longer than the last a step may be.
    noise : float
        The rounding in the density's values.
    across : array of shape (starts, steps), optional
        For each run a unit vector, in those units, to which its steps are perpendicular.
    arrived : callable, optional
        Given points and log densities, says which runs need go no further.
    """
    x = starts.copy()
    logp, gradient = density.logp_and_gradient(x)
    square = basis.shape == (x.shape[1],) * 2
    if square and np.count_nonzero(basis) == np.count_nonzero(np.diag(basis)):
        basis = np.diag(basis)

    def times(rows: Array, matrix: Array) -> Array:
        return rows * matrix if matrix.ndim == 1 else rows @ matrix

    def in_units(gradients: Array, runs: Array | slice) -> Array:
        found = times(gradients, basis)
        if across is not None:
            found = found - np.vecdot(found, across[runs])[:, None] * across[runs]
        return found

    gradient = in_units(gradient, slice(None))
    s, y = np.zeros((2, MEMORY, *gradient.shape))
    rho, backtracks = np.zeros((MEMORY, len(x))), np.zeros(len(x))
    gamma = np.minimum(1.0, first_step / np.linalg.norm(gradient, axis=1))
    step = gamma[:, None] * gradient
    active = np.isfinite(logp) & (np.vecdot(gradient, gradient) > tolerance) & (gamma > 0)

    for _ in range(iterations):
        runs = np.flatnonzero(active)
        if not runs.size:
            break
        trial = x[runs] + times(step[runs], basis.T)
        new_logp, new_gradient = density.logp_and_gradient(trial)
        new_gradient = in_units(new_gradient, runs)
        slope, gain = np.vecdot(gradient[runs], step[runs]), new_logp - logp[runs]
        rounding = 1e-14 * np.abs(logp[runs]) + 3 * noise
        good = (gain >= ARMIJO * slope - rounding) & np.isfinite(
            np.vecdot(new_gradient, new_gradient)
        )

        if not good.all():
            failed = runs[~good]
            parabola = np.nan_to_num(slope / (2 * (slope - gain)))[~good]
            step[failed] *= np.clip(parabola, 0.1, 0.5)[:, None]
            backtracks[failed] += 1
            active[failed] = backtracks[failed] < MAX_BACKTRACKS
        if not good.any():
            continue

        moved, change = runs[good], (gradient[runs] - new_gradient)[good]
        x[moved], logp[moved], gradient[moved] = trial[good], new_logp[good], new_gradient[good]
        curvature = np.vecdot(step[moved], change)
        concave = curvature > 1e-3 * slope[good]
        kept = moved[concave]
        s[1:, kept], y[1:, kept], rho[1:, kept] = s[:-1, kept], y[:-1, kept], rho[:-1, kept]
        s[0, kept], y[0, kept], rho[0, kept] = step[kept], change[concave], 1 / curvature[concave]
        gamma[kept] = (curvature / np.vecdot(change, change))[concave]
        proposed = _direction(
            gradient[moved], s[:, moved], y[:, moved], rho[:, moved], gamma[moved]
        )
        # Where the slope has hardly eased, stride out; but never leap far beyond the last step.
        length, last = np.linalg.norm(proposed, axis=1), np.linalg.norm(step[moved], axis=1)
        wanted = np.where(concave, np.minimum(length, np.maximum(growth * last, 1.0)), 4 * last)
        step[moved] = proposed * (wanted / length)[:, None]
        backtracks[moved] = 0
        active[moved] = np.vecdot(gradient[moved], step[moved]) > tolerance + rounding[good]
        if arrived is not None:
            active[moved] &= ~arrived(x[moved], logp[moved])
    return x, logp
