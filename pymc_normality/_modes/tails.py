"""Follow one parameter's marginal far out, to see whether it ever ends.

An improper tail can lie along a curve, where no straight ray and no draw finds it. So the other
parameters are integrated out by Laplace's method at each value (Tierney and Kadane 1986).
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal, covariance_factor, spectrum
from pymc_normality._modes.climb import climb
from pymc_normality._modes.differences import units_at, whitened_derivatives
from pymc_normality._modes.mode import STEP, Mode
from pymc_normality._modes.noise import noise_at
from pymc_normality._modes.third_order import mean_shift

MAX_STRIDES, MAX_SUSPECTS = 24, 3
DEPTH = 11.0  # a light tail that has fallen this far has about 1e-5 of its mass beyond
TAIL_DEPTH = 7.0  # the fall in height times distance that leaves 0.1% in a polynomial tail
LEVEL = 2e-3  # a change in log mass over two strides that counts as none
FAR = 1000  # first strides; mass that is still not thinning out there may never do so
REACHES = (
    24,
    16,
    11,
    7.5,
    5,
)  # in a log or logit; the furthest of them that rounding spares is used
DIVERGENT, HEAVY = 1.1, 1.5  # powers: of 1 / x, with room for error; and of the widest proposal
AHEAD = 2.5  # in a log or logit: a peak that is nearer shows as a fall
QUIET = 1e-5  # the most rounding in a log density that counts as sparing it
WORK = 3e9  # array elements, at about a nanosecond each


@dataclass(frozen=True, eq=False)
class _Slice:
    """The other parameters at one value: their normal, and its log mass."""

    value: float
    normal: Normal
    log_mass: float


def _slice(density: Density, axis: int, value: float, frame: Normal) -> _Slice | None:
    """By a few Newton steps, which are enough where the others are in fact nearly normal."""
    rest = density.given([axis], np.array(value))
    if not rest.size:
        return _Slice(value, frame, float(density.logp(np.array([[value]]))[0]))
    for _ in range(6):
        gradient, hessian, _ = whitened_derivatives(rest, frame, STEP)
        if not np.isfinite(hessian).all():
            return None
        hessian = (hessian + hessian.T) / 2
        try:
            update, concave = covariance_factor(hessian), True
        except np.linalg.LinAlgError:
            values, vectors = spectrum(hessian)
            sizes = np.maximum(np.abs(values), 0.1)
            update, concave = covariance_factor((vectors * sizes) @ vectors.T), False
        newton = gradient @ update
        trials = frame.points(np.outer([1, 0.5, 0.2, 0.05, 0], update @ newton))
        logp = rest.logp(trials)
        frame = Normal(trials[np.argmax(logp)], frame.factor @ update)
        if concave and newton @ newton < 0.05 and np.abs(np.log(np.diag(update))).max() < 0.5:
            return _Slice(value, frame, float(logp.max()) + frame.log_volume)
    return None


def _slice_through(density: Density, axis: int, point: Array) -> tuple[Array, _Slice | None]:
    """The highest point with this one's value on the axis, and the slice there."""
    units = units_at(density, point)
    basis = units * (np.arange(point.size) != axis)
    point = climb(density, point[None], basis, iterations=12, tolerance=1e-3)[0][0]
    frame = Normal(np.delete(point, axis), np.diag(np.delete(units, axis)))
    return point, _slice(density, axis, point[axis], frame)


def _slopes(density: Density, point: Array, step: Array, axis: int) -> tuple[float, float]:
    """How the log height and the log mass change over the step that ends at a point; or NaN."""
    if noise_at(density, point, 1.0 * (np.arange(point.size) == axis)).value <= QUIET:
        with suppress(np.linalg.LinAlgError, ValueError):
            point, far = _slice_through(density, axis, point)
            near = far and _slice_through(density, axis, point - step)[1]
            if far and near and np.isfinite(change := far.log_mass - near.log_mass):
                return change - far.normal.log_det + near.normal.log_det, change
    return np.nan, np.nan


def far_slopes(density: Density, end: Array, travel: Array, axis: int) -> tuple[float, float]:
    """How the log height and the log mass change with a unit step outwards; NaN if not known.

    An ascent came to ``end`` by ``travel``, and the axis is a log or logit in which it ran far.
    Where the others are squeezed together, the height can rise while the mass thins out.
    """
    length = abs(travel[axis])
    for reach in sorted({min(x, length - 0.5) for x in REACHES}, reverse=True):
        found = _slopes(density, end - travel * (1 - reach / length), travel / length, axis)
        if not np.isnan(found[1]):
            return found
    return np.nan, np.nan


def funnel_ahead(density: Density, scales: Array, frame: Normal, move: Array) -> int | None:
    """The flattest of the ``scales``, if the density stays up along it while the mass thins out.

    To follow a funnel to its end takes many rounds, and leads into rounding that can hide it.
    """
    axis = int(np.argmax(frame.sd * scales))
    if not (scales[axis] and frame.sd[axis] > 1 and move[axis]):
        return None
    step = np.sign(move) * (np.arange(move.size) == axis)
    here, ahead = density.logp(frame.mean + np.outer([0, AHEAD], step))
    if not ahead > here - 0.1:
        return None
    height, mass = _slopes(density, frame.mean + AHEAD * step, step, axis)
    return axis if height > -0.01 and mass < -0.5 else None


def _guess(a: _Slice, b: _Slice, value: float) -> Normal:
    """The frame at a value beyond two slices, on the line through them."""
    reach = (value - b.value) / (b.value - a.value)
    growth = reach * np.log(b.normal.conditional_sd / a.normal.conditional_sd)
    factor = b.normal.factor * np.exp(np.clip(growth, -1, 1))[:, None]
    return Normal(b.normal.mean + reach * (b.normal.mean - a.normal.mean), factor)


def _powers(distances: Array, logs: Array) -> Array:
    """The power of the distance by which a tail falls between its first and last points."""
    return (logs[..., 0] - logs[..., -1]) / np.log(distances[-1] / distances[0])


def _never_ends(density: Density, axis: int, behind: _Slice, first: _Slice, power: float) -> bool:
    """Whether slices onward from the first, in growing strides, still hold mass far out.

    If so they go on as far again, since a lognormal's tail is slow to show that it ends.
    """
    found, step, failures = [behind, first], first.value - behind.value, 0
    while failures < 3 and len(found) <= 2 * MAX_STRIDES:
        fall = max(x.log_mass for x in found[1:]) - found[-1].log_mass
        distance = (found[-1].value - behind.value) / (first.value - behind.value)
        heavy = fall - np.log(distance) < TAIL_DEPTH
        if fall > DEPTH and not heavy:
            return False
        if len(found) > MAX_STRIDES:
            last = np.array([(x.value - behind.value, x.log_mass) for x in found[-5:]])
            if fall < LEVEL or distance < FAR or _powers(*last.T) > power:
                return bool(fall < LEVEL)
        # A level stretch, as for a flat prior on a log scale, which rounding may soon cut short.
        level = abs(found[-3].log_mass - found[-1].log_mass) < LEVEL if len(found) > 5 else False
        if level and fall > LEVEL:
            return True
        value = found[-1].value + step
        if new := _slice(density, axis, value, _guess(found[-2], found[-1], value)):
            growth = np.log(new.normal.conditional_sd / found[-1].normal.conditional_sd)
            found, step = [*found, new], step * np.clip(0.6 / np.abs(growth).max(), 0.7, 1.5)
        else:
            step, failures = step / 3, failures + 1
    return bool(len(found) > MAX_STRIDES / (2 if fall < LEVEL else 1))


def _is_endless(density: Density, frame: Normal, axis: int, power: float) -> bool:
    root = np.delete(frame.inverse_factor, axis, axis=1)
    rest = Normal(np.delete(frame.mean, axis), covariance_factor(root.T @ root))
    if (first := _slice(density, axis, frame.mean[axis], rest)) is None:
        return False
    slope = np.delete(frame.covariance[axis] / frame.sd[axis] ** 2, axis)
    for back in (0.6 * frame.sd[axis], -0.6 * frame.sd[axis]):
        behind = Normal(first.normal.mean + back * slope, first.normal.factor)
        before = _Slice(first.value + back, behind, first.log_mass)
        if _never_ends(density, axis, before, first, power):
            return True
    return False


def endless_tails(density: Density, mode: Mode, suspects: Array, power: float = HEAVY) -> list[int]:
    """Of the suspects with the largest R*, those whose marginal has no end in sight.

    A tail that falls faster than this ``power`` of the distance has one.
    """
    if density.concave:
        return []
    size, frame, found = density.size, mode.normal, []
    if size == 1:
        distances = np.geomspace(4, FAR, 16)
        points = frame.points(np.outer([-1, 1], distances).reshape(-1, 1))
        falls = mode.logp - density.logp(points).reshape(2, -1)
        heavy = (falls[:, -1] - np.log(FAR) < TAIL_DEPTH) & (
            _powers(distances[-3:], -falls[:, -3:]) < power
        )
        level = (np.abs(np.diff(falls)) < LEVEL) & (falls[:, 1:] < DEPTH) & (falls[:, 1:] > LEVEL)
        return [0] if level.any() or heavy.any() else []
    affordable = int(WORK / (100 * size * (density.cost + 60 * size + size**2 / 8)))
    shifts = np.abs(frame.factor @ mean_shift(mode)) / frame.sd + 1e3 * suspects
    for axis in np.argsort(-shifts)[: min(2 * affordable, MAX_SUSPECTS)].tolist():
        with suppress(np.linalg.LinAlgError, ValueError):  # overflow, or steps lost in rounding
            found += [axis] * _is_endless(density, frame, axis, power)
    return found
