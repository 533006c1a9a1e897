"""Ascents that make the most of a batch: L-BFGS from many starts in lockstep, and Newton's method.

SciPy's versions take one point at a time, and give up at one outside the support.
"""

from collections.abc import Callable

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal, covariance_factor

MEMORY = 8  # curvature pairs kept; Nocedal and Wright recommend 3 to 20
ARMIJO = 1e-4
MAX_BACKTRACKS = 14  # each shrinks the step by 2 to 10 times
STRIDE = 1.5  # in a log or logit, beyond which a parabola is seldom a guide
SETBACKS = 2  # steps of Newton's that go down, after which L-BFGS is likely to be quicker
NEWTON_STEPS, NEWTON_STEP = 25, 1e-4  # the latter in standard deviations, for differences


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


def climb(
    density: Density,
    starts: Array,
    basis: Array,
    *,
    iterations: int,
    first_step: Array | float = 1.0,
    tolerance: float = 1e-10,
    growth: float = 100.0,
    noise: float = 0.0,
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

    gradient = times(gradient, basis)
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
        new_gradient = times(new_gradient, basis)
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


def suits_newton(density: Density) -> bool:
    """Whether a batch that gives a Hessian takes hardly longer than one gradient."""
    return density.size * density.cost < (4 if density.concave else 1.5) * density.overhead


def _whitening(hessian: Array) -> tuple[Array, bool]:
    """A factor that whitens the Hessian's absolute value, and whether that is the Hessian."""
    try:
        return covariance_factor(hessian), True
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(hessian)
        return covariance_factor((vectors * np.fmax(np.abs(values), 0.01)) @ vectors.T), False


def newton_ascent(
    density: Density, start: Array, basis: Array, scales: Array, reach: float = np.inf
) -> tuple[Normal, bool]:
    """Where a few of Newton's steps lead, the whitening there, and whether that is a mode.

    ``scales`` marks the logs and logits. Unless the density is concave, they move by a STRIDE at a
    time, and the ascent stops once one is ``reach`` away from the start.
    """
    offsets = NEWTON_STEP * np.eye(start.size + 1, start.size, -1)
    point, height, move = start, -np.inf, np.zeros(start.size)
    scales, failures = scales & (not density.concave), 0
    for _ in range(NEWTON_STEPS):
        logp, gradients = density.logp_and_gradient(point + move + offsets @ basis.T)
        if not (logp[0] > height - 1e-9 and np.isfinite(gradients).all()):
            move, failures = move / 3, failures + 1
            if not move.any() or (failures > SETBACKS and not density.concave):
                break
            continue
        point, height, gradients = point + move, logp[0], gradients @ basis
        hessian = (gradients[0] - gradients[1:]) / NEWTON_STEP
        try:
            update, definite = _whitening((hessian + hessian.T) / 2)
        except np.linalg.LinAlgError:
            break
        basis, newton = basis @ update, gradients[0] @ update
        move = basis @ newton
        if newton @ newton < 1e-6:
            return Normal(point + move * definite, basis), definite
        if np.abs((point - start) * scales).max() > reach:
            break
        move /= max(np.abs(move * scales).max() / STRIDE, 1)
    return Normal(point, basis), False
