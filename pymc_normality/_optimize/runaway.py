"""Find the coordinates along which an ascent ran off, and follow their profiles."""

from collections.abc import Hashable, Iterator
from typing import TypeAlias

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal
from pymc_normality._core.ranking import ranked
from pymc_normality._optimize.differences import units_at
from pymc_normality._optimize.mode import FailedAscent
from pymc_normality._optimize.noise import noise_at
from pymc_normality._optimize.profile import Profile, profile
from pymc_normality._optimize.profile_options import OPTIONS
from pymc_normality._optimize.profile_slices import Slice

FAR = 8.0  # a move of this much in a log or logit is a factor of 3,000
LARGEST_LOG = 750.0  # a coordinate that moved further is no logarithm, for exp would overflow
MAX_FOLLOWED = 4  # coordinates that ran off, the furthest first
AHEAD = 2.0  # how far to look ahead in a log or logit: a peak that is nearer shows as a fall
FALL_PAST_PEAK = 0.5  # the least fall in height over that distance that shows a peak
FALL_IN_FUNNEL = 0.1  # the most that the log density may fall there, if a funnel is to be sought

# The slices of the profiles that were followed from one start, as for the ascents of one search.
KnownSlices: TypeAlias = dict[Hashable, list[Slice]]


def _rough_normal(density: Density, point: Array) -> Normal:
    """Return a diagonal normal at a point, as the origin of a profile where no normal is known."""
    return Normal(point, np.diag(units_at(density, point)))


def _has_peaked(density: Density, end: Array, axis: int, sign: float) -> bool:
    """Return whether the height falls a little beyond a point, whatever the other parameters do."""
    origin = _rough_normal(density, end)
    ahead = profile(density, origin, axis, sign * AHEAD, is_log=True, max_place=AHEAD).slices
    return bool(ahead) and ahead[0].height < density.logp(end[None])[0] - FALL_PAST_PEAK


def _furthest_moved(distance: Array, transformed: Array) -> list[int]:
    """Return a few coordinates that moved far: logs and logits first, and the furthest first."""
    is_far = (distance > FAR / 2) & (transformed | (distance < LARGEST_LOG))
    priority = np.minimum(distance, LARGEST_LOG) + np.where(transformed, LARGEST_LOG, 0.0)
    order = ranked(np.where(is_far, priority, 0))
    return order[: min(is_far.sum(), MAX_FOLLOWED)].tolist()


def runaways(
    density: Density, start: Array, end: Array, transformed: Array, known: KnownSlices
) -> Iterator[tuple[int, Profile]]:
    """Yield the coordinates that ran off, each with its profile from the start to beyond the end.

    Left out are those that moved only to suit the data's units, and so came to a peak, unless that
    peak is only rounding on a level stretch.

    Parameters
    ----------
    start, end : arrays of shape (size,)
        Those of the ascent.
    transformed : boolean array of shape (size,)
        The logs and logits. Any other coordinate is tried as a logarithm that the user wrote.
    known : dict
        What earlier calls with this start found. It gains the new slices, since many ascents may
        end in one funnel.
    """
    travel = end - start
    distance = np.abs(travel)
    followed = _furthest_moved(distance, transformed)
    for axis in followed:
        sign = float(np.sign(travel[axis]))
        has_peaked = _has_peaked(density, end, axis, sign)
        if has_peaked and distance[axis] < OPTIONS.far:
            continue
        beyond_end = distance[axis] + 2 * AHEAD
        # If the other coordinates find no peak, another scale's funnel may be drawing them off.
        other_scales = [i for i in followed if i != axis and transformed[i]]
        attempts = [[], other_scales] if other_scales else [[]]
        for held in attempts:
            origin = _rough_normal(density, start)
            earlier = known.setdefault((density, axis, sign, *held), [])
            result = profile(
                density,
                origin,
                axis,
                sign,
                is_log=True,
                min_place=beyond_end,
                held=held,
                earlier=earlier,
            )
            earlier += result.slices[len(earlier) :]
            if result.is_steady:
                break
        if result.is_level or not has_peaked:
            yield axis, result


def acts_as_logarithm(density: Density, end: FailedAscent, axis: int, max_noise: float) -> bool:
    """Return whether the arithmetic gives out where it would if a coordinate were exponentiated.

    It has given out if the log density is -inf, or has more rounding noise than ``max_noise``.
    """
    direction = np.sign(end.point - end.start) * (np.arange(end.point.size) == axis)
    beyond_end = abs(end.point - end.start)[axis] + AHEAD
    for distance in (OPTIONS.farthest, OPTIONS.farthest + 2 * AHEAD, beyond_end):
        point = np.where(direction, end.start + distance * direction, end.point)
        if np.isneginf(density.logp(point[None])[0]):
            return True
        if noise_at(density, point, direction).value > max_noise:
            return True
    return False


def funnel_ahead(density: Density, scales: Array, whitening: Normal, move: Array) -> int | None:
    """Return the coordinate of a funnel that an ascent is entering, or None.

    Only the widest scale is tried. It makes a funnel if the height stays up along it while the mass
    thins out. To follow a funnel to its end takes many rounds, and leads into rounding that can
    hide it.

    Parameters
    ----------
    scales : boolean array of shape (size,)
        The logs and logits.
    whitening : Normal
        The ascent's current point and units.
    move : array of shape (size,)
        Its move in the last round.
    """
    axis = int(np.argmax(whitening.sd * scales))
    if not (scales[axis] and whitening.sd[axis] > 1 and move[axis]):
        return None
    direction = np.sign(move) * (np.arange(move.size) == axis)
    here, ahead = density.logp(whitening.mean + np.outer([0, AHEAD], direction))
    if not ahead > here - FALL_IN_FUNNEL:
        return None
    origin = _rough_normal(density, whitening.mean)
    first = direction[axis] / 2
    result = profile(density, origin, axis, first, is_log=True, max_place=AHEAD, min_place=AHEAD)
    return axis if result.is_funnel and result.thins else None
