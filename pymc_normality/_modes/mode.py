"""Polish one start into a mode, and find out whether that mode is regular.

Rounds of L-BFGS alternate with Hessians from differences of gradients. Each Hessian whitens the
coordinates of the next round, so the result depends on neither the start nor the units.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from pymc_normality import _budget
from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal, covariance_factor, spectrum, times_lower
from pymc_normality._modes.climb import climb
from pymc_normality._modes.differences import (
    differences,
    one_sided_third,
    probe_signs,
    rough_frame,
    whitened_derivatives,
)
from pymc_normality._modes.noise import Noise, noise_at

# In standard deviations. After Richardson's extrapolation the truncation error is of order
# STEP**4, while rounding in a third derivative is still only about 1e-11.
STEP = 4e-3
WIDEST_STEP = 0.3  # for a noisy gradient; a fourth derivative of one then moves the Hessian by 1.5%
STABILITY = 0.05  # how far the whitened Hessian may move when the step is doubled
FEW_PARAMETERS = 50  # up to here a further pass of 2m gradients costs next to nothing
MAX_ROUNDS = 40
MAX_IDLE_ROUNDS = 8  # each widens a flat direction 1e4 times, more than any choice of units
MAX_COLLINEARITY = 1e9  # marginal over conditional sd; beyond it curvature is mostly rounding

Watch: TypeAlias = Callable[[Normal, Array], int | None]


@dataclass(frozen=True, eq=False)
class Mode:
    """A regular maximum.

    Attributes
    ----------
    normal : Normal
        Centred at the maximum, with the inverse negative Hessian as covariance.
    logp : float
    third : array
        Row k is the whitened third derivative t(e_k, e_k, ·).
    third_is_stable : bool
        Whether ``third`` stayed the same when the step was doubled.
    step : float
        A safe step for differences, in standard deviations.
    noise : float
        The rounding in the log density, if it was enough to have been measured.
    """

    normal: Normal
    logp: float
    third: Array
    third_is_stable: bool
    step: float
    noise: float = 0.0

    @property
    def point(self) -> Array:
        return self.normal.mean

    @property
    def log_mass(self) -> float:
        """Laplace's approximation to the log integral around this mode."""
        return self.logp + self.normal.log_volume


@dataclass(frozen=True, eq=False)
class DeadEnd:
    """Where an ascent from ``start`` ended without a regular maximum, and its last whitening.

    ``funnel`` is the coordinate of one, if the ascent was stopped on entering it.
    """

    start: Array
    frame: Normal
    logp: float
    still_rising: bool
    funnel: int | None = None

    @property
    def point(self) -> Array:
        return self.frame.mean


def resolution(frame: Normal) -> float:
    """The spacing of floating-point numbers at the centre, in standard deviations."""
    return float(np.max(np.spacing(np.abs(frame.mean)) / frame.conditional_sd))


def is_collinear(frame: Normal) -> bool:
    return not np.max(frame.sd / frame.conditional_sd) < MAX_COLLINEARITY


def step_for(frame: Normal, noise: Noise) -> float:
    """The step that balances truncation against rounding, of the point and of the gradient."""
    exact = np.clip(10 * np.nan_to_num(resolution(frame)) ** (1 / 3), STEP, 0.1)
    return float(np.clip(2 * noise.slope(frame.factor) ** (1 / 3), exact, WIDEST_STEP))


def allowed_change(step: float) -> float:
    """How far a regular whitened Hessian may move when this step is doubled."""
    return STABILITY + 2 * step**2  # the latter for a fourth derivative of four


def _measure(
    density: Density, frame: Normal, noise: Noise
) -> tuple[Normal, tuple[Array, Array, Array] | None]:
    """Derivatives in the frame, after shortening any axis along which a step leaves the support."""
    for _ in range(7):
        gradient, hessian, third = whitened_derivatives(density, frame, step_for(frame, noise))
        outside = ~(np.abs(hessian) < 1e100).all(axis=1)
        if not outside.any() and np.isfinite(gradient).all():
            return frame, (gradient, (hessian + hessian.T) / 2, third)
        frame = Normal(frame.mean, frame.factor * np.where(outside, 1e-2, 1.0))
    return frame, None


def _whitening(hessian: Array) -> tuple[Array, Array | None]:
    """A factor that whitens the Hessian's absolute value, and a direction of upward curvature.

    This only steers the search. The Hessian that is reported has passed ``_accept`` unaltered.
    """
    unit = np.maximum(np.abs(np.diag(hessian)), 1e-8) ** -0.5
    scaled = hessian * unit * unit[:, None]
    try:
        factor = covariance_factor(scaled)
        if np.abs(factor).max() < 1e4:
            return unit[:, None] * factor, None
    except np.linalg.LinAlgError:
        pass
    values, vectors = spectrum(scaled)
    floor = 1e-8 * max(np.abs(values).max(), 1e-30)
    sizes = np.maximum(np.abs(values), floor if hessian.any() and floor > 1e-10 else 1.0)
    upward = unit * vectors[:, 0] / np.sqrt(sizes[0]) if values[0] < -floor else None
    return unit[:, None] * covariance_factor((vectors * sizes) @ vectors.T), upward


def _probed(
    density: Density, frame: Normal, hessian: Array | None, step: float
) -> tuple[bool, bool]:
    """Whether a whitened Hessian (by default I) and the third derivatives hold at other steps."""
    z = probe_signs(frame.mean.size)
    # Each moves every axis by about the doubled step, so a kink on any of them shows.
    (_, near, bend), (_, far, wide_bend) = (
        [x @ frame.factor for x in differences(density, frame.mean, z @ frame.factor.T, k * step)]
        for k in (0.5, 2)
    )
    expected = -z if hessian is None else -z @ hessian
    regular = max(np.abs(far - near).max(), np.abs(far - expected).max()) < allowed_change(step)
    return bool(regular), bool(np.abs(wide_bend - bend).max() < 0.2 * np.abs(bend).max() + 1e-3)


def _accept_exact(density: Density, frame: Normal) -> Mode | None:
    """The frame itself, if it proves to be the normal at a regular mode."""
    step = step_for(frame, Noise())
    if (third := one_sided_third(density, frame, step)) is None:
        return None
    regular, stable = _probed(density, frame, None, step)
    logp = float(density.logp(frame.mean[None])[0])
    return Mode(frame, logp, third, stable, step) if regular else None


def _accept_by_probes(
    density: Density, frame: Normal, derivatives: tuple[Array, Array, Array], step: float
) -> Mode | None:
    """As ``_accept``, from a few directions that mix all axes. It forgoes the extrapolation."""
    gradient, hessian, third = derivatives
    regular, stable = _probed(density, frame, hessian, step)
    if not regular:
        return None
    update = covariance_factor(hessian)
    frame = Normal(frame.points(update @ (gradient @ update)), times_lower(frame.factor, update))
    logp = float(density.logp(frame.mean[None])[0])
    return Mode(frame, logp, times_lower(third, update), stable, step)


def _accept(
    density: Density,
    frame: Normal,
    derivatives: tuple[Array, Array, Array],
    step: float,
    last: bool,
) -> Mode | None:
    """The mode, if the Hessian is the same at twice the step.

    The trace of the third derivatives is only as good as the whitening, so unless this is to be
    the ``last`` pass they are measured again in the extrapolated frame.
    """
    gradient, hessian, third = derivatives
    if density.is_large:
        return _accept_by_probes(density, frame, derivatives, step)
    _, wide, wide_third = whitened_derivatives(density, frame, 2 * step)
    change = (wide + wide.T - hessian - hessian.T) / 2
    if not np.linalg.norm(change, axis=1).max() < allowed_change(step):
        return None
    update = covariance_factor((hessian + hessian.T) / 2 - change / 3)
    frame = Normal(frame.points(update @ (gradient @ update)), frame.factor @ update)
    if not last:
        return _accept(density, frame, whitened_derivatives(density, frame, step), step, last=True)
    stable = np.abs(wide_third - third).max() < 0.2 * np.abs(third).max() + 1e-3
    logp = float(density.logp(frame.mean[None])[0])
    return Mode(frame, logp, (4 * third - wide_third) / 3 @ update, bool(stable), step)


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


def polish(
    density: Density,
    start: Array,
    basis: Array | None = None,
    near: bool = False,
    frugal: bool = False,
    watch: Watch | None = None,
) -> Mode | DeadEnd:
    """Ascend from ``start``, in steps measured by the lower triangular ``basis`` at first.

    ``near`` says that it is the mode but for rounding, so that there is nothing to climb.
    ``frugal`` is for dear gradients: it settles for a Hessian that is good to about 0.1%.
    ``watch`` is given each round's frame and move, and names the coordinate of a funnel ahead.
    """
    with np.errstate(all="ignore"):
        basis = np.eye(start.size) if basis is None else basis
        return _polish(density, start, basis, near, frugal, watch)


def _polish(
    density: Density, start: Array, basis: Array, close: bool, frugal: bool, watch: Watch | None
) -> Mode | DeadEnd:
    size, point = start.size, start
    logp, idle = float(density.logp(start[None])[0]), 0
    frame, noise, departure = Normal(point, basis), Noise(), 0.0
    whiteness = 0.1 if frugal else 1e-2 if size <= FEW_PARAMETERS else 1e-5 * size
    level, gain, reach = (2e-3, 1e-5, 0.2) if frugal else (1e-5, 1e-10, 1e-2)
    for done in range(MAX_ROUNDS // 4 if frugal else MAX_ROUNDS):
        if _budget.current().left <= 0:
            return DeadEnd(start, Normal(point, frame.factor), logp, still_rising=True)
        before = point
        if not close:
            point = climb(
                density,
                point[None],
                frame.factor,
                iterations=min(15 + size, 300) * (1 + frugal),
                tolerance=1e-11 if density.is_large else gain,  # to spare a Hessian
                noise=noise.value,
            )[0][0]
        previous, logp = logp, float(density.logp(point[None])[0])
        idle = idle + 1 if logp - previous < 1e-6 + 1e-13 * abs(logp) + 4 * noise.value else 0

        if density.is_large and not done and (rough := rough_frame(density, point, frame.factor)):
            frame, point = rough, rough.mean
            if mode := _accept_exact(density, frame):
                return mode
        if done % 3 == 2 and (
            idle or done > 2 or departure > 0.2
        ):  # a quiet density is usually finished by now
            noise = noise_at(density, point, frame.conditional_sd)
        tried = Normal(point, frame.factor)
        frame, derivatives = _measure(density, tried, noise)
        if derivatives is None or not np.array_equal(frame.factor, tried.factor):
            # Against a wall: slide along it, since the maximum may yet lie inside.
            blocked = blocked_coordinates(density, point, np.minimum(tried.conditional_sd, 1.0))
            if blocked.any() or derivatives is None:
                frame, close = Normal(point, np.diag(tried.conditional_sd)), False
                if idle >= 2:
                    break
                point = climb(density, point[None], frame.factor * ~blocked, iterations=50)[0][0]
                continue

        (gradient, hessian, _), step = derivatives, step_for(frame, noise)
        departure, slope = np.abs(hessian - np.eye(size)).max(), np.linalg.norm(gradient)
        jitter = 4 * noise.slope(frame.factor)
        flat = max(level, min(jitter * np.sqrt(size), 0.1), 10 * resolution(frame))
        white = departure < max(whiteness, min(jitter / step + step**2, 0.1))
        if white and slope < flat and jitter < step:
            if mode := _accept(density, frame, derivatives, step, frugal or size > FEW_PARAMETERS):
                return replace(mode, noise=noise.value)
            noise = noise_at(density, point, frame.conditional_sd)
            if step_for(frame, noise) < 1.5 * step:
                break

        update, upward = _whitening(hessian)
        newton, blur = gradient @ update, min(5 * np.sqrt(noise.value) + jitter, 1.0)
        close = (
            upward is None
            and (frugal or departure < 0.5)
            and bool(np.linalg.norm(newton) < max(reach, blur))
        )
        if upward is not None:
            point = _escape(density, point, frame.factor @ upward)
        elif close:  # gains this small are lost in the rounding of the density, not of its slope
            point = frame.points(update @ newton)
        frame = Normal(point, frame.factor @ update)
        if watch and (funnel := watch(frame, point - before)) is not None:
            return DeadEnd(start, frame, logp, True, funnel)
        exhausted = resolution(frame) > 0.01 and (idle or done >= 3)
        if idle >= MAX_IDLE_ROUNDS - 3 * frugal or (idle and is_collinear(frame)) or exhausted:
            break
    return DeadEnd(start, Normal(point, frame.factor), logp, still_rising=idle == 0)
