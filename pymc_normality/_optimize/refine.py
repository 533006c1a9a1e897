"""Refine one start into a mode, and find out whether that mode is regular.

Rounds of L-BFGS alternate with Newton's method. Each Hessian whitens the coordinates of the next
round, so the result depends on neither the start nor the units. A mode is regular if its Hessian
is positive definite, and stays the same when the step of the differences is doubled.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from pymc_normality._core import budget
from pymc_normality._core.density import Array, Density
from pymc_normality._core.factors.dense import DenseFactor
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
from pymc_normality._optimize.newton import Conditional, NewtonOptions
from pymc_normality._optimize.noise import noise_at

FEW_PARAMETERS = 50  # up to here a further pass of two gradients an axis costs next to nothing
VERY_EXPENSIVE_POINT = 4e6  # array elements, from which every evaluation counts
MAX_COLLINEARITY = 1e9  # marginal over conditional sd; beyond it curvature is mostly rounding
# The spacing of floating-point numbers, in standard deviations, at which nothing can be measured.
COARSEST_RESOLUTION = 0.01
NEGLIGIBLE_GAIN = 1e-6  # in log density; a round that gains less is idle
NOISE_PERIOD = 3  # rounds for each measurement of noise; a quiet density is usually done sooner
STEADY_DEPARTURE = 0.5  # a whitened Hessian this near to the identity has hardly changed
THIRD_STABILITY = 0.2  # the share by which stable third derivatives may change with the step

Watch: TypeAlias = Callable[[Normal, Array], int | None]


@dataclass(frozen=True)
class Tolerances:
    """How far to refine a mode. Lengths are in standard deviations.

    Attributes
    ----------
    gain : float
        L-BFGS stops when it expects to gain less than this.
    close : float
        A Newton step this short is taken with no further L-BFGS.
    tolerance : float
        A Newton step this short marks the mode.
    allowed_departure : float
        How near to the identity the Hessian must be in the axes along which it was measured.
    max_rounds : int
    max_idle_rounds : int
        Rounds without gain. Each widens a flat direction 1e4 times, more than any choice of units.
    extrapolates : bool
        Whether a small model's derivatives are measured a second time, at the extrapolated mode.
    """

    gain: float
    close: float
    tolerance: float
    allowed_departure: float
    max_rounds: int
    max_idle_rounds: int
    extrapolates: bool


TIGHT = Tolerances(
    gain=1e-10,
    close=1e-2,
    tolerance=1e-5,
    allowed_departure=1e-2,
    max_rounds=40,
    max_idle_rounds=8,
    extrapolates=True,
)
# For expensive gradients: the Hessian is good to about 0.1%.
LOOSE = Tolerances(
    gain=1e-5,
    close=0.2,
    tolerance=2e-3,
    allowed_departure=0.1,
    max_rounds=10,
    max_idle_rounds=5,
    extrapolates=False,
)


def refine_mode(
    density: Density,
    start: Array,
    basis: Array | None = None,
    near: bool = False,
    tolerances: Tolerances = TIGHT,
    watch: Watch | None = None,
) -> Mode | FailedAscent:
    """Ascend from a start to a regular mode, or to wherever the ascent fails.

    Parameters
    ----------
    start : array of shape (size,)
    basis : array of shape (size, size), optional
        A lower triangular matrix whose columns are the units of the first steps.
    near : bool
        Whether the start is nearly the mode, so that Newton's method needs no L-BFGS before it.
    tolerances : Tolerances
    watch : callable, optional
        It is given each round's whitening and move. If it returns the coordinate of a funnel ahead,
        the ascent stops.
    """
    with np.errstate(all="ignore"):
        whitening = Normal(start, np.eye(start.size) if basis is None else basis)
        return _Ascent(density, whitening, near, tolerances).run(watch)


class _Ascent:
    """The state of ``refine_mode`` from round to round.

    Attributes
    ----------
    whitening : Normal
        The current point, and the axes of the last Hessian.
    logp : float
        The log density after the last run of Newton's method.
    is_close : bool
        Whether Newton's method can finish alone.
    is_steady : bool
        Whether the last Hessian was much like the one before.
    idle_rounds : int
        The rounds in a row that have gained nothing.
    """

    def __init__(
        self, density: Density, whitening: Normal, is_close: bool, tolerances: Tolerances
    ) -> None:
        self.density = density
        self.tolerances = tolerances
        self.start = whitening.mean
        self.whitening = whitening
        self.logp = float(density.logp(self.start[None])[0])
        self.is_close = is_close
        self.is_steady = True
        self.idle_rounds = 0

        size = self.start.size
        self.second_pass = tolerances.extrapolates and size <= FEW_PARAMETERS
        allowed_departure = tolerances.allowed_departure
        if tolerances.extrapolates and not self.second_pass:
            # The error of the whitening then adds up in the trace of the third derivatives.
            allowed_departure = 1e-5 * size
        self.problem = DenseProblem(density, allowed_departure)

    def run(self, watch: Watch | None) -> Mode | FailedAscent:
        """Take rounds until a regular mode is found, or there is no hope of one."""
        problem = self.problem
        for index in range(self.tolerances.max_rounds):
            if budget.current().left <= 0:
                return self._failure(still_rising=True)
            before = self.whitening.mean
            if not self.is_close:
                self._run_lbfgs()
            if (index + 1) % NOISE_PERIOD == 0:
                self._measure_noise()
            options = self._newton_options()
            state = self._run_newton(options)
            point = state.free[0]
            root = state.factors.roots[0]

            blocked = self._blocked_by_edge(point, root)
            if blocked is not None:
                self.whitening = Normal(point, np.diag(self.whitening.conditional_sd))
                if self.idle_rounds >= 2:
                    break
                self._slide_along_edge(blocked)
                continue

            self.whitening = Normal(point, root)
            self.is_steady = problem.departure < STEADY_DEPARTURE
            if state.converged[0]:
                derivatives = problem.latest or problem.measure(self.whitening)
                if 4 * problem.noise.slope(root) < derivatives.step:
                    if mode := _regular_mode(self.density, derivatives, self.second_pass):
                        return replace(mode, noise=problem.noise.value)
                    self._measure_noise()
                    if problem.step(self.whitening) < 1.5 * derivatives.step:
                        break  # it is not rounding that is at fault

            self._prepare_next_round(state, options)
            funnel = watch(self.whitening, self.whitening.mean - before) if watch else None
            if funnel is not None:
                return self._failure(still_rising=True, funnel=funnel)
            if self._is_hopeless(index):
                break
        return self._failure(still_rising=self.idle_rounds == 0)

    def _failure(self, still_rising: bool, funnel: int | None = None) -> FailedAscent:
        return FailedAscent(self.start, self.whitening, self.logp, still_rising, funnel)

    def _measure_noise(self) -> None:
        whitening = self.whitening
        self.problem.noise = noise_at(self.density, whitening.mean, whitening.conditional_sd)

    def _run_lbfgs(self) -> None:
        """Move the point uphill by L-BFGS, in the current axes."""
        tolerances = self.tolerances
        iterations = min(15 + self.start.size, 300)
        if not tolerances.extrapolates:
            iterations *= 2
        gain = tolerances.gain
        if self.density.is_large:
            gain = TIGHT.gain  # to spare a Hessian
        elif self.density.cost > VERY_EXPENSIVE_POINT and not tolerances.extrapolates:
            gain = (tolerances.close / 4) ** 2  # a rough gradient could not tell a smaller one
        ends, heights = lbfgs(
            self.density,
            self.whitening.mean[None],
            self.whitening.factor,
            iterations=iterations,
            tolerance=gain,
            noise=self.problem.noise.value,
        )
        # Along a ridge, the rounding of the slope would carry the point far for no gain.
        if self.is_steady or heights[0] > self.logp + tolerances.gain + NEGLIGIBLE_GAIN:
            self.whitening = Normal(ends[0], self.whitening.factor)

    def _newton_options(self) -> NewtonOptions:
        """Return the options for the last few steps, loosened to what rounding allows."""
        noise = self.problem.noise
        slope_noise = 4 * noise.slope(self.whitening.factor)
        step_noise = min(slope_noise * np.sqrt(self.start.size), 0.1)
        attainable = max(step_noise, 10 * resolution(self.whitening))
        rounding = max(min(5 * np.sqrt(noise.value) + slope_noise, 1.0), NewtonOptions.rounding)
        tolerance = max(self.tolerances.tolerance, attainable)
        return NewtonOptions(tolerance, max_steps=2, max_setbacks=0, rounding=rounding)

    def _run_newton(self, options: NewtonOptions) -> Conditional[DenseFactor]:
        """Measure the Hessian, take Newton steps if the mode is close, and count an idle round."""
        is_expensive = self.density.is_large or self.density.cost > VERY_EXPENSIVE_POINT
        self.problem.central = self.is_close or not is_expensive
        if not self.is_close:
            options = replace(options, max_steps=0)
        state = self.problem.solve(self.whitening, options)

        previous = self.logp
        self.logp = float(state.logp[0])
        negligible = NEGLIGIBLE_GAIN + 1e-13 * abs(self.logp) + 4 * self.problem.noise.value
        if self.logp - previous < negligible:
            self.idle_rounds += 1
        else:
            self.idle_rounds = 0
        return state

    def _blocked_by_edge(self, point: Array, root: Array) -> Array | None:
        """Return which coordinates the edge of the support blocks, or None if it is not in the way.

        It is also taken to be in the way if the Hessian, whose factor is ``root``, is not finite.
        """
        has_hessian = np.isfinite(root).all()
        if has_hessian and not self.problem.left_support:
            return None
        units = np.minimum(self.whitening.conditional_sd, 1.0)
        blocked = blocked_coordinates(self.density, point, units)
        return blocked if blocked.any() or not has_hessian else None

    def _slide_along_edge(self, blocked: Array) -> None:
        """Ascend in the coordinates that are not blocked, since the maximum may yet lie inside."""
        factor = self.whitening.factor
        ends, _ = lbfgs(self.density, self.whitening.mean[None], factor * ~blocked, iterations=50)
        self.whitening = Normal(ends[0], factor)
        self.is_close = False

    def _prepare_next_round(self, state: Conditional[DenseFactor], options: NewtonOptions) -> None:
        """Decide whether the mode is close, and then take Newton's step; or leave a saddle."""
        upward = state.factors.upward[0]
        is_short = np.linalg.norm(state.step) < max(self.tolerances.close, options.rounding)
        # Along a ridge the curvature keeps changing, and a short step is a vast one.
        is_rough = self.density.is_large or not self.tolerances.extrapolates
        trusts_step = self.is_steady or (is_rough and state.factors.positive[0])
        self.is_close = bool(is_short and trusts_step and not upward.any())
        factor = self.whitening.factor
        if upward.any():
            self.whitening = Normal(_leave_saddle(self.density, state.free[0], upward), factor)
        elif self.is_close:
            # Gains this small are lost in the rounding of the density, but not of its slope.
            self.whitening = Normal(state.mode[0], factor)

    def _is_hopeless(self, round_index: int) -> bool:
        """Return whether the ascent has long stopped gaining, or has run into rounding."""
        is_idle = self.idle_rounds > 0
        if resolution(self.whitening) > COARSEST_RESOLUTION and (is_idle or round_index >= 3):
            return True
        if self.idle_rounds >= self.tolerances.max_idle_rounds:
            return True
        return is_idle and _is_collinear(self.whitening)


def _is_collinear(normal: Normal) -> bool:
    return not np.max(normal.sd / normal.conditional_sd) < MAX_COLLINEARITY


def allowed_change(step: float) -> float:
    """Return how far a regular whitened Hessian may move when this step is doubled."""
    return STABILITY + 2 * step**2  # the latter for a fourth derivative of four


def _along_probes(density: Density, whitening: Normal, signs: Array, step: float) -> list[Array]:
    """Return the whitened gradient's first and second derivatives along each row of ``signs``."""
    _, first, second = differences(density, whitening.mean, signs @ whitening.factor.T, step)
    return [first @ whitening.factor, second @ whitening.factor]


def _regular_mode(density: Density, derivatives: Derivatives, second_pass: bool) -> Mode | None:
    """Return the mode if the Hessian is the same at twice the step, and otherwise None.

    Unless the density is large, the two steps are combined by Richardson's extrapolation. The
    trace of the third derivatives is only as good as the whitening, so a ``second_pass`` measures
    them once more in the extrapolated axes.
    """
    whitening, step, _, gradient, hessian, third = derivatives
    hessian = (hessian + hessian.T) / 2
    if density.is_large:  # each probe moves every axis by the step, so a kink on any of them shows
        signs = probe_signs(gradient.size)
        _, narrow_third = _along_probes(density, whitening, signs, step / 2)
        slopes, wide_third = _along_probes(density, whitening, signs, 2 * step)
        change = np.abs(slopes + signs @ hessian).max()
    else:
        wide = whitened_derivatives(density, whitening, 2 * step)
        narrow_third = third
        wide_third = wide.third
        excess = (wide.hessian + wide.hessian.T) / 2 - hessian
        change = np.linalg.norm(excess, axis=1).max()
        hessian = hessian - excess / 3
        third = (4 * third - wide_third) / 3
    if not change < allowed_change(step):
        return None

    update = covariance_factor(hessian)
    newton_step = update @ (gradient @ update)
    normal = Normal(whitening.points(newton_step), times_lower(whitening.factor, update))
    if second_pass:
        remeasured = whitened_derivatives(density, normal, step)
        return _regular_mode(density, remeasured, second_pass=False)
    third_change = np.abs(wide_third - narrow_third).max()
    return Mode(
        normal,
        logp=float(density.logp(normal.mean[None])[0]),
        is_regular=True,
        third=times_lower(third, update),
        third_is_stable=bool(third_change < THIRD_STABILITY * np.abs(narrow_third).max() + 1e-3),
        step=step,
    )


def blocked_coordinates(density: Density, point: Array, units: Array) -> Array:
    """Return the coordinates in which the slightest step uphill leaves the support, as a mask.

    The point, the coordinates' units and the mask all have the shape ``(size,)``.
    """
    uphill = np.sign(np.nan_to_num(density.gradient(point[None])[0]))
    steps = np.diag(uphill * 1e-6 * np.maximum(np.abs(point), units))
    return np.isneginf(density.logp(point + steps))


def _leave_saddle(density: Density, point: Array, direction: Array) -> Array:
    """Return the highest of some points, either way along a direction of upward curvature."""
    lengths = 4.0 ** np.arange(-6, 2)
    trials = point + np.outer(np.r_[0, lengths, -lengths], direction)
    return trials[np.argmax(density.logp(trials))]
