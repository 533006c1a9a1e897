"""Coordinates along which an ascent ran off, and what their profiles say of them."""

from collections.abc import Iterator

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal
from pymc_normality._core.ranking import ranked
from pymc_normality._optimize.differences import units_at
from pymc_normality._optimize.profile import OPTIONS, Profile, profile

FAR = 8.0  # a move of this much in a log or logit is a factor of 3,000
LARGEST_LOG = 750.0  # a coordinate that moved further is no logarithm, for exp would overflow
MAX_FOLLOWED = 4  # coordinates that ran off, the furthest first
AHEAD = 2.0  # in a log or logit: a peak that is nearer shows as a fall


def at_point(density: Density, point: Array) -> Normal:
    """An origin for a profile where no normal is known."""
    return Normal(point, np.diag(units_at(density, point)))


def _has_peaked(density: Density, end: Array, axis: int, sign: float) -> bool:
    """Whether the height falls a little further along, whatever the other parameters do."""
    origin = at_point(density, end)
    ahead = profile(density, origin, axis, sign * AHEAD, is_log=True, limit=AHEAD).slices
    return bool(ahead) and ahead[0].height < density.logp(end[None])[0] - 0.5


def runaways(
    density: Density, start: Array, end: Array, transformed: Array
) -> Iterator[tuple[int, Profile]]:
    """The coordinates that moved far, each with its profile from the start to beyond the end.

    One that is not ``transformed`` is tried as a logarithm of the user's own. Left out are those
    that moved only to suit the data's units, unless their peak is only rounding on a level stretch.
    """
    travel = end - start
    distance = np.abs(travel)
    far = (distance > FAR / 2) & (transformed | (distance < LARGEST_LOG))
    order = ranked(np.where(far, np.minimum(distance, LARGEST_LOG) + LARGEST_LOG * transformed, 0))
    followed = order[: min(far.sum(), MAX_FOLLOWED)].tolist()
    for axis in followed:
        sign = float(np.sign(travel[axis]))
        has_peaked = _has_peaked(density, end, axis, sign)
        if has_peaked and distance[axis] < OPTIONS.far:
            continue
        reach = distance[axis] + 2 * AHEAD
        # If the others find no peak, it may be that a funnel of their own draws them off.
        others = [i for i in followed if i != axis and transformed[i]]
        for held in ([], others) if others else ([],):
            origin = at_point(density, start)
            found = profile(density, origin, axis, sign, is_log=True, reach=reach, held=held)
            if found.is_steady:
                break
        if found.is_level or not has_peaked:
            yield axis, found


def funnel_ahead(density: Density, scales: Array, frame: Normal, move: Array) -> int | None:
    """The flattest of the ``scales``, if the height stays up along it while the mass thins out.

    To follow a funnel to its end takes many rounds, and leads into rounding that can hide it.
    """
    axis = int(np.argmax(frame.sd * scales))
    if not (scales[axis] and frame.sd[axis] > 1 and move[axis]):
        return None
    step = np.sign(move) * (np.arange(move.size) == axis)
    here, ahead = density.logp(frame.mean + np.outer([0, AHEAD], step))
    if not ahead > here - 0.1:
        return None
    origin = at_point(density, frame.mean)
    found = profile(density, origin, axis, step[axis] / 2, is_log=True, limit=AHEAD, reach=AHEAD)
    return axis if found.is_funnel and found.thins else None
