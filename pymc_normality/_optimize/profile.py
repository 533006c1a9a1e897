"""The Laplace profile along one coordinate, and what its far slopes say (Tierney and Kadane 1986).

At each value of the coordinate the others are maximised, which gives a *height*, and integrated
out by Laplace's method, which gives a *mass*. So it follows a curved ridge that no straight line
and no draw would. Far out, the logarithms of both are nearly always straight lines:

    height      mass
    falls       thins               an ordinary tail
    stays up    thins               a funnel: the others are squeezed together
    any         does not thin       a plateau, or a tail with no end: the integral diverges
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from pymc_normality._core import budget
from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal
from pymc_normality._optimize.mode import Mode
from pymc_normality._optimize.profile_options import OPTIONS
from pymc_normality._optimize.profile_slices import (
    RoundingError,
    Slice,
    Slicer,
    conditional_at_mean,
)

DOUBLING = np.log(2)  # the stride that doubles a distance
GRID_POINTS = 200  # for the integral of the mass between slices


class Tail(Enum):
    """What becomes of the mass far out along a profile."""

    ENDS = auto()  # it thins fast enough for a proposal to cover it
    HEAVY = auto()  # it thins, but more slowly than any proposal
    ENDLESS = auto()  # it does not thin, so that its integral diverges
    UNKNOWN = auto()  # the profile could not be followed far enough


@dataclass(frozen=True, eq=False)
class Profile:
    """The slices along one side of a coordinate, and what they show of its tail.

    Attributes
    ----------
    slices : list of Slice
        In order, going outwards.
    exhaustive : bool
        Whether they go as far as the arithmetic allows.
    """

    slices: list[Slice]
    exhaustive: bool = False

    def _slope(self, name: str, back: int = 0) -> float:
        """Return the slope of a field of ``Slice`` between the last two, or NaN if too few.

        With ``back``, it is that of the pair which comes that many slices earlier.
        """
        if len(self.slices) < back + 2:
            return np.nan
        near = self.slices[-back - 2]
        far = self.slices[-back - 1]
        return float((getattr(far, name) - getattr(near, name)) / (far.place - near.place))

    @property
    def is_steady(self) -> bool:
        """Whether the last two slopes of the log mass roughly agree."""
        last = self._slope("log_mass")
        previous = self._slope("log_mass", back=1)
        return bool(abs(last - previous) < OPTIONS.heavy + abs(last) / 4)

    @property
    def is_level(self) -> bool:
        """Whether the mass is the same in the last three slices."""
        return all(abs(self._slope("log_mass", back)) < OPTIONS.level for back in (0, 1))

    @property
    def is_straight(self) -> bool:
        """Whether the last three log masses lie on a line, as for a power of a scale."""
        return abs(self._slope("log_mass") - self._slope("log_mass", back=1)) < OPTIONS.level

    @property
    def has_ended(self) -> bool:
        """Whether the mass has become negligible, and is still falling."""
        if not self._slope("log_mass") < -OPTIONS.heavy:
            return False
        last = self.slices[-1]

        def dwarfs_last(earlier: Slice) -> bool:
            if not last.log_mass < earlier.log_mass - OPTIONS.depth:
                return False
            # Where either volume is only a guess, the height must show the fall as well.
            volumes_settled = earlier.volume_settled and last.volume_settled
            return volumes_settled or last.height < earlier.height - OPTIONS.depth

        return any(map(dwarfs_last, self.slices))

    @property
    def thins(self) -> bool:
        """Whether the mass has ended, or is falling at a rate that will end it."""
        return self.has_ended or (self.is_steady and self._slope("log_mass") < -OPTIONS.heavy)

    @property
    def _is_growing(self) -> bool:
        """Whether the height is level to the end, and the mass far above what it was halfway.

        The normal of a flat top is too rough for the last slopes to show that.
        """
        halfway = self.slices[len(self.slices) // 2]
        last = self.slices[-1]
        is_level = abs(last.height - halfway.height) < OPTIONS.level
        return is_level and last.log_mass > halfway.log_mass + OPTIONS.depth / 2

    @property
    def _is_steepening(self) -> bool:
        """Whether the height falls ever faster, however slowly, as under a very wide normal."""
        first, second, last = (self._slope("height", back) for back in (2, 1, 0))
        steepening = second - last
        return last < 0 and steepening > OPTIONS.max_noise / 4 and steepening > (first - second) / 2

    @property
    def tail(self) -> Tail:
        """What becomes of the mass. Only an exhaustive profile can show a heavy or endless tail."""
        if self.thins:
            return Tail.ENDS
        if self.exhaustive and self._is_growing:
            return Tail.ENDLESS
        if not (self.exhaustive and self.is_steady):
            return Tail.UNKNOWN
        if self._slope("log_mass") < -OPTIONS.level or self._is_steepening:
            return Tail.HEAVY
        return Tail.ENDLESS

    @property
    def stays_up(self) -> bool:
        """Whether the height does not fall far out, so that there is no maximum on this side."""
        return self.is_steady and self._slope("height") > -OPTIONS.level

    @property
    def is_funnel(self) -> bool:
        """Whether the height stays up while the other coordinates are squeezed together."""
        return self.stays_up and self._slope("log_volume") < -OPTIONS.squeeze

    def log_mass_beyond(self, place: float) -> float:
        """Return the log integral from a place to the last slice, by interpolating the log mass."""
        if not self.slices or self.slices[-1].place <= place:
            return -np.inf
        places, masses = np.array([(x.place, x.log_mass) for x in self.slices]).T
        grid, width = np.linspace(place, places[-1], GRID_POINTS, retstep=True)
        return float(np.logaddexp.reduce(np.interp(grid, places, masses)) + np.log(width))


def predicted_falls(
    density: Density, peak: Mode, axes: Array, distance: float
) -> tuple[Array, Array]:
    """Take a first look along many profiles at once, from one batch of gradients.

    Parameters
    ----------
    axes : integer array of shape (axes,)
        The coordinates to move.
    distance : float
        How far to move each from the peak, in its standard deviations.

    Returns
    -------
    falls : array of shape (2, axes)
        On the positive and on the negative side, the fall in log density when the other
        coordinates follow as the peak's normal predicts.
    gains : array of shape (2, axes)
        What one Newton step in those other coordinates would then regain.
    """
    normal = peak.normal
    directions = normal.factor[axes] / normal.sd[axes, None]
    z = distance * np.vstack([directions, -directions])
    logp, gradient = density.logp_and_gradient(normal.points(z))
    gradient = gradient @ normal.factor
    slope_along = np.sum(gradient * z, axis=1) / distance
    squared_slope_across = np.sum(gradient**2, axis=1) - slope_along**2
    return (peak.logp - logp).reshape(2, -1), squared_slope_across.reshape(2, -1) / 2


def _next_slice(
    slicer: Slicer, place: float, slices: list[Slice], guess: Normal, is_retry: bool
) -> Slice | None:
    """Return the slice at a place, or None if it cannot be trusted. It may raise RoundingError."""
    try:
        new, settled = slicer.slice(place, slices, guess)
    except np.linalg.LinAlgError:
        return None
    if settled:
        return new
    # An unsettled height still shows a steep fall, if a shorter stride does not lessen it.
    if is_retry and np.isfinite(new.log_mass) and Profile([*slices, new]).has_ended:
        return new
    return None


def _far_enough(slicer: Slicer, slices: list[Slice]) -> Profile | None:
    """Return the profile if a tail that has not ended need not be followed further, or None."""
    last = slices[-1]
    # Further along a level stretch, the steps of rounding could pass for a peak or an end.
    is_far_and_level = slicer.is_log and last.place >= OPTIONS.far and Profile(slices).is_level
    if is_far_and_level and abs(last.height - slices[-2].height) < 1:
        return Profile(slices, exhaustive=True)
    if not last.place >= OPTIONS.farthest:
        return None
    if slicer.is_log:
        return Profile(slices, exhaustive=not slicer.ends_later(slices))
    # If the height has yet to move, the first stride may have been far too short.
    is_distant = slicer.distance(last.place) * abs(slicer.unit) > np.exp(OPTIONS.far)
    if is_distant or abs(last.height - slices[0].height) > OPTIONS.level:
        return Profile(slices, exhaustive=True)
    return None


def _cut_short(slicer: Slicer, slices: list[Slice], met_rounding: bool) -> Profile:
    """Return the profile of slices that failures, rounding or the budget brought to an end."""
    # Short strides up to a failure magnify whatever is about to fail.
    while len(slices) > 3 and slices[-1].place - slices[-2].place < DOUBLING:
        slices.pop()
    last = slices[-1].place if slices else -np.inf
    exhaustive = (last >= OPTIONS.far or met_rounding) and slicer.checks_noise(last)
    return Profile(slices, exhaustive)


def profile(
    density: Density,
    origin: Normal,
    axis: int,
    first: float,
    *,
    is_log: bool,
    min_place: float = 0.0,
    max_place: float = np.inf,
    held: Sequence[int] = (),
    earlier: Sequence[Slice] = (),
) -> Profile:
    """Follow one coordinate outwards until its mass ends, or as far as the arithmetic allows.

    Parameters
    ----------
    origin : Normal
        Where to set out from, and a guess at the spread there.
    axis : int
        The coordinate to follow.
    first : float
        The signed distance to the first slice, in the coordinate's units.
    is_log : bool
        Whether the coordinate is a log or logit. In any other, distances grow geometrically.
    min_place : float
        The least ``Slice.place`` to go to, even if the mass has ended before it.
    max_place : float
        The place at which to stop, even if the mass has not ended.
    held : sequence of int
        Further coordinates that stay at the origin, such as the scales of other funnels.
    earlier : sequence of Slice
        Those of the same profile when it was followed to another length. They are not fitted again.
    """
    known = {x.place: x for x in earlier}
    slicer = Slicer(density, origin.mean, axis, first, is_log, list(held))
    guess = conditional_at_mean(origin, [axis, *held])
    place = abs(first) if is_log else 0.0
    stride = min(abs(first), 1.0) if is_log else DOUBLING
    slices: list[Slice] = []
    failures = 0
    met_rounding = False
    while failures < OPTIONS.failures and budget.current().left > 0:
        try:
            new = known.get(place) or _next_slice(slicer, place, slices, guess, failures > 0)
        except RoundingError:
            new = None
            met_rounding = True
        if new is None:
            failures += 1
            if slices:
                stride = stride / 2
                place = slices[-1].place + stride
            else:
                stride = 2 * stride
                place = place + stride
            continue

        slices.append(new)
        so_far = Profile(slices)
        if place >= max_place or (place >= min_place and so_far.has_ended):
            return so_far
        if finished := _far_enough(slicer, slices):
            return finished
        if met_rounding and failures:  # this is as near to the rounding as it pays to go
            break
        if not failures and ((is_log and len(slices) > 1) or so_far.is_steady):
            stride = min(2 * stride, OPTIONS.longest_stride)
        place = place + stride
        failures = 0
    return _cut_short(slicer, slices, met_rounding)
