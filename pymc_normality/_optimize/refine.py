"""Polish one start into a mode, and find out whether that mode is regular.

Rounds of L-BFGS alternate with Newton's method. Each Hessian whitens the coordinates of the next
round, so the result depends on neither the start nor the units.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from pymc_normality._core import budget
from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal, covariance_factor, times_lower
from pymc_normality._optimize.dense_hessian import STABILITY, DenseProblem, resolution
from pymc_normality._optimize.differences import (
    Derivatives,
    differences,
    probe_signs,
    whitened_derivatives,
)
from pymc_normality._optimize.lbfgs import lbfgs
from pymc_normality._optimize.mode import FailedAscent, Mode
from pymc_normality._optimize.newton import NewtonOptions
from pymc_normality._optimize.noise import noise_at

FEW_PARAMETERS = 50  # up to here a further pass of 2m gradients costs next to nothing
MAX_COLLINEARITY = 1e9  # marginal over conditional sd; beyond it curvature is mostly rounding
COARSEST = 0.01  # the spacing of floating-point numbers, in sd, at which nothing can be measured
IDLE = 1e-6  # a gain in log density that counts as none

Watch: TypeAlias = Callable[[Normal, Array], int | None]


@dataclass(frozen=True)
class Tolerances:
    """How far to polish. Lengths are in standard deviations.

    Attributes
    ----------
    gain : float
        L-BFGS stops when it expects to gain less than this.
    close : float
        A Newton step this short is taken with no further L-BFGS.
    tolerance : float
        A Newton step this short marks the mode.
    whiteness : float
        How near to the identity the Hessian must be in the axes along which it was measured.
    rounds : int
    idle_rounds : int
        Rounds without gain. Each widens a flat direction 1e4 times, more than any choice of units.
    extrapolates : bool
        Whether a small model's derivatives are measured a second time, at the extrapolated mode.
    """

    gain: float
    close: float
    tolerance: float
    whiteness: float
    rounds: int
    idle_rounds: int
    extrapolates: bool


TIGHT = Tolerances(1e-10, 1e-2, 1e-5, 1e-2, rounds=40, idle_rounds=8, extrapolates=True)
# For dear gradients: the Hessian is good to about 0.1%.
LOOSE = Tolerances(1e-5, 0.2, 2e-3, 0.1, rounds=10, idle_rounds=5, extrapolates=False)


def is_collinear(frame: Normal) -> bool:
    return not np.max(frame.sd / frame.conditional_sd) < MAX_COLLINEARITY


def allowed_change(step: float) -> float:
    """How far a regular whitened Hessian may move when this step is doubled."""
    return STABILITY + 2 * step**2  # the latter for a fourth derivative of four


def _regular_mode(density: Density, found: Derivatives, again: bool) -> Mode | None:
    """The mode, if the Hessian is the same at twice the step; with Richardson's extrapolation.

    The trace of the third derivatives is only as good as the whitening, so with ``again`` they are
    measured once more in the extrapolated frame.
    """
    frame, step, _, gradient, hessian, third = found
    hessian = (hessian + hessian.T) / 2
    if density.is_large:  # each probe moves every axis by the step, so a kink on any of them shows
        signs = probe_signs(gradient.size)
        (_, _, narrow_third), (_, slopes, wide_third) = (
            [x @ frame.factor for x in differences(density, frame.mean, signs @ frame.factor.T, h)]
            for h in (step / 2, 2 * step)
        )
        change = np.abs(slopes + signs @ hessian).max()
    else:
        narrow_third = third
        *_, wide, wide_third = whitened_derivatives(density, frame, 2 * step)
        excess = (wide + wide.T) / 2 - hessian
        change = np.linalg.norm(excess, axis=1).max()
        hessian, third = hessian - excess / 3, (4 * third - wide_third) / 3
    if not change < allowed_change(step):
        return None
    update = covariance_factor(hessian)
    frame = Normal(frame.points(update @ (gradient @ update)), times_lower(frame.factor, update))
    if again:
        return _regular_mode(density, whitened_derivatives(density, frame, step), again=False)
    stable = np.abs(wide_third - narrow_third).max() < 0.2 * np.abs(narrow_third).max() + 1e-3
    logp = float(density.logp(frame.mean[None])[0])
    return Mode(frame, logp, True, times_lower(third, update), bool(stable), step)


def blocked_coordinates(density: Density, point: Array, scale: Array) -> Array:
    """The coordinates in which the slightest step uphill leaves the support."""
    uphill = np.sign(np.nan_to_num(density.gradient(point[None])[0]))
    steps = np.diag(uphill * 1e-6 * np.maximum(np.abs(point), scale))
    return np.isneginf(density.logp(point + steps))


def _escape(density: Density, point: Array, direction: Array) -> Array:
    """The best point either way along a direction of upward curvature."""
    lengths = 4.0 ** np.arange(-6, 2)
    trials = point + np.outer(np.r_[0, lengths, -lengths], direction)
    return trials[np.argmax(density.logp(trials))]


def refine_mode(
    density: Density,
    start: Array,
    basis: Array | None = None,
    near: bool = False,
    precision: Tolerances = TIGHT,
    watch: Watch | None = None,
) -> Mode | FailedAscent:
    """Ascend from ``start``, in steps measured by the lower triangular ``basis`` at first.

    ``near`` says that it is nearly the mode, so that Newton's method needs no L-BFGS before it.
    ``watch`` is given each round's frame and move, and names the coordinate of a funnel ahead.
    """
    with np.errstate(all="ignore"):
        frame = Normal(start, np.eye(start.size) if basis is None else basis)
        return _refine(density, frame, near, precision, watch)


def _newton_options(problem: DenseProblem, frame: Normal, precision: Tolerances) -> NewtonOptions:
    """Those for the last few steps, loosened to what the rounding of the density allows."""
    noise = problem.noise
    jitter = 4 * noise.slope(frame.factor)
    blurred = max(min(jitter * np.sqrt(frame.mean.size), 0.1), 10 * resolution(frame))
    rounding = max(min(5 * np.sqrt(noise.value) + jitter, 1.0), NewtonOptions.rounding)
    tolerance = max(precision.tolerance, blurred)
    return NewtonOptions(tolerance, max_steps=2, max_setbacks=0, rounding=rounding)


def _refine(
    density: Density, frame: Normal, close: bool, precision: Tolerances, watch: Watch | None
) -> Mode | FailedAscent:
    start, size, idle, is_white = frame.mean, frame.mean.size, 0, True
    logp = float(density.logp(start[None])[0])
    again = precision.extrapolates and size <= FEW_PARAMETERS
    # With no second pass, the error of the whitening adds up in the trace of the third derivatives.
    strict = precision.extrapolates and not again
    problem = DenseProblem(density, 1e-5 * size if strict else precision.whiteness)
    for done in range(precision.rounds):
        if budget.current().left <= 0:
            return FailedAscent(start, frame, logp, still_rising=True)
        before, noise = frame.mean, problem.noise
        if not close:
            ends, heights = lbfgs(
                density,
                before[None],
                frame.factor,
                iterations=min(15 + size, 300) * (1 if precision.extrapolates else 2),
                tolerance=TIGHT.gain if density.is_large else precision.gain,  # to spare a Hessian
                noise=noise.value,
            )
            # Along a ridge, the rounding of the slope would carry it far for no gain.
            if is_white or heights[0] > logp + precision.gain + IDLE:
                frame = Normal(ends[0], frame.factor)
        if done % 3 == 2:  # a quiet density is usually finished by now
            problem.noise = noise = noise_at(density, frame.mean, frame.conditional_sd)

        options = _newton_options(problem, frame, precision)
        problem.central = close or not density.is_large
        at = problem.solve(frame, options if close else replace(options, max_steps=0))
        point, previous, logp = at.free[0], logp, float(at.logp[0])
        idle = idle + 1 if logp - previous < IDLE + 1e-13 * abs(logp) + 4 * noise.value else 0
        if not np.isfinite(root := at.factors.roots[0]).all() or problem.walled:
            # Against a wall: slide along it, since the maximum may yet lie inside.
            blocked = blocked_coordinates(density, point, np.minimum(frame.conditional_sd, 1.0))
            if blocked.any() or not np.isfinite(root).all():
                frame, close = Normal(point, np.diag(frame.conditional_sd)), False
                if idle >= 2:
                    break
                ends, _ = lbfgs(density, point[None], frame.factor * ~blocked, iterations=50)
                frame = Normal(ends[0], frame.factor)
                continue

        frame, is_white = Normal(point, root), problem.departure < 0.5
        if at.converged[0]:
            found = problem.latest or problem.measure(frame)
            if 4 * noise.slope(root) < found.step:
                if mode := _regular_mode(density, found, again):
                    return replace(mode, noise=noise.value)
                problem.noise = noise_at(density, point, frame.conditional_sd)
                if problem.step(frame) < 1.5 * found.step:  # it is not rounding that is at fault
                    break

        upward = at.factors.upward[0]
        is_short = np.linalg.norm(at.step) < max(precision.close, options.rounding)
        # Along a ridge the curvature keeps changing, and a short step is a vast one.
        is_rough = density.is_large or not precision.extrapolates
        is_steady = is_white or (is_rough and at.factors.positive[0])
        close = bool(is_short and is_steady and not upward.any())
        if upward.any():
            frame = Normal(_escape(density, point, upward), root)
        elif close:  # gains this small are lost in the rounding of the density, not of its slope
            frame = Normal(at.mode[0], root)
        if watch and (funnel := watch(frame, frame.mean - before)) is not None:
            return FailedAscent(start, frame, logp, True, funnel)
        exhausted = resolution(frame) > COARSEST and (idle or done >= 3)
        if idle >= precision.idle_rounds or (idle and is_collinear(frame)) or exhausted:
            break
    return FailedAscent(start, frame, logp, still_rising=idle == 0)
