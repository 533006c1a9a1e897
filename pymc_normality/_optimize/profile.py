"""The Laplace profile along one coordinate, and what its far slopes say (Tierney and Kadane 1986).

At each value of the coordinate the others are maximised, which gives a *height*, and integrated
out by Laplace's method, which gives a *mass*. So it follows a curved ridge that no straight line
and no draw would. Far out, both are nearly always straight lines:

    height      mass
    falls       thins               an ordinary tail
    stays up    thins               a funnel: the others are squeezed together
    any         does not thin       a plateau, or a tail with no end: the integral diverges
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np

from pymc_normality._core import budget
from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal, gram_factor, invert_lower
from pymc_normality._optimize.dense_hessian import SecantProblem, resolution
from pymc_normality._optimize.lbfgs import lbfgs
from pymc_normality._optimize.mode import Mode
from pymc_normality._optimize.newton import NewtonOptions
from pymc_normality._optimize.noise import noise_at
from pymc_normality._optimize.refine import COARSEST


@dataclass(frozen=True)
class ProfileOptions:
    """Slopes are for each unit of a log or logit, or else for each e-fold of the distance.

    Attributes
    ----------
    depth : float
        A tail ends once its mass has fallen by this much, which leaves about 1e-4 beyond.
    level : float
        Mass that thins more slowly has no end within floating point.
    heavy : float
        Mass that thins more slowly outlasts the widest proposal, a t with this many degrees of
        freedom.
    squeeze : float
        The others are squeezed together if their log volume falls faster. One whose variance is
        in proportion to the scale falls by a half.
    quiet : float
        The most rounding in the log density at which slopes can still be told from ``level``.
    far, farthest : float
        In e-folds: a tail that does not thin is believed from the first, and followed to the
        second, where a double has few digits left.
    longest_stride : float
        In e-folds.
    failures : int
        Strides in a row that find no normal, each half as long as the last.
    newton : NewtonOptions
        It leaves an error in the height of about half the square of its tolerance.
    """

    depth: float = 9.0
    level: float = 0.02
    heavy: float = 0.5
    squeeze: float = 0.25
    quiet: float = 1e-3
    far: float = 14.0
    farthest: float = 24.0
    longest_stride: float = 4.0
    failures: int = 3
    newton: NewtonOptions = field(default_factory=lambda: NewtonOptions(0.1, max_steps=8))


OPTIONS = ProfileOptions()


class Tail(Enum):
    """What becomes of the mass far out."""

    ENDS = auto()
    HEAVY = auto()  # it thins, but more slowly than any proposal
    ENDLESS = auto()
    UNKNOWN = auto()  # the profile could not be followed far enough


@dataclass(frozen=True, eq=False)
class Slice:
    """The other coordinates at one ``place``: the distance in a log or logit, or else its log.

    ``log_volume`` is that of their ``normal``, which is only a guess unless it ``is_measured``.
    ``log_mass`` is for each unit of the place.
    """

    place: float
    normal: Normal
    height: float
    log_volume: float
    log_mass: float
    is_measured: bool


@dataclass(frozen=True, eq=False)
class Profile:
    """Slices going outwards. It is ``exhaustive`` if they go as far as the arithmetic allows."""

    slices: list[Slice]
    exhaustive: bool = False

    def _slope(self, name: str, back: int = 0) -> float:
        """Between the last two slices, or two that are ``back`` slices before; NaN if too few."""
        if len(self.slices) < back + 2:
            return np.nan
        near, far = self.slices[-back - 2], self.slices[-back - 1]
        return float((getattr(far, name) - getattr(near, name)) / (far.place - near.place))

    @property
    def is_steady(self) -> bool:
        """Whether the mass has become nearly a straight line."""
        last, previous = self._slope("log_mass"), self._slope("log_mass", back=1)
        return bool(abs(last - previous) < OPTIONS.heavy + abs(last) / 4)

    @property
    def is_level(self) -> bool:
        """Whether the mass is the same in the last three slices."""
        return all(abs(self._slope("log_mass", back)) < OPTIONS.level for back in (0, 1))

    @property
    def is_straight(self) -> bool:
        """Whether it lies on one line there, as a power of a scale does in the logarithm."""
        return abs(self._slope("log_mass") - self._slope("log_mass", back=1)) < OPTIONS.level

    @property
    def has_ended(self) -> bool:
        """Whether the mass is negligible, and still falling."""
        if not self._slope("log_mass") < -OPTIONS.heavy:
            return False
        last = self.slices[-1]
        return any(
            last.log_mass < x.log_mass - OPTIONS.depth
            and ((x.is_measured and last.is_measured) or last.height < x.height - OPTIONS.depth)
            for x in self.slices
        )

    @property
    def thins(self) -> bool:
        """Whether the mass has ended, or is falling at a rate that will end it."""
        return self.has_ended or (self.is_steady and self._slope("log_mass") < -OPTIONS.heavy)

    @property
    def _is_growing(self) -> bool:
        """Whether the height is level to the end, and the mass far above what it was halfway.

        The normal of a flat top is too rough for the last slopes to show that.
        """
        half, last = self.slices[len(self.slices) // 2], self.slices[-1]
        is_level = abs(last.height - half.height) < OPTIONS.level
        return is_level and last.log_mass > half.log_mass + OPTIONS.depth / 2

    @property
    def _is_bending(self) -> bool:
        """Whether the height falls ever faster, however slowly, as under a very wide normal."""
        first, second, last = (self._slope("height", back) for back in (2, 1, 0))
        bend = second - last
        return last < 0 and bend > OPTIONS.quiet / 4 and bend > (first - second) / 2

    @property
    def tail(self) -> Tail:
        if self.thins:
            return Tail.ENDS
        if self.exhaustive and self._is_growing:
            return Tail.ENDLESS
        if not (self.exhaustive and self.is_steady):
            return Tail.UNKNOWN
        if self._slope("log_mass") < -OPTIONS.level or self._is_bending:
            return Tail.HEAVY
        return Tail.ENDLESS

    @property
    def stays_up(self) -> bool:
        """Whether the height does not fall far out, so that there is no maximum on this side."""
        return self.is_steady and self._slope("height") > -OPTIONS.level

    @property
    def is_funnel(self) -> bool:
        """Whether it does so by squeezing the other coordinates together."""
        return self.stays_up and self._slope("log_volume") < -OPTIONS.squeeze

    def log_mass_beyond(self, place: float) -> float:
        """The log integral from a place to the last slice, with straight lines between slices."""
        if not self.slices or self.slices[-1].place <= place:
            return -np.inf
        places, masses = np.array([(x.place, x.log_mass) for x in self.slices]).T
        grid, width = np.linspace(place, places[-1], 200, retstep=True)
        return float(np.logaddexp.reduce(np.interp(grid, places, masses)) + np.log(width))


class _RoundingError(Exception):
    """The arithmetic cannot give a slice."""


def _normal_of(rest: Density, guess: Normal) -> tuple[Normal, float, bool, bool]:
    """The normal at the peak near a guess, its height, and whether each of those has settled."""
    if not rest.size:
        height = float(rest.logp(guess.mean[None])[0])
        return guess, height, True, bool(np.isfinite(height))
    problem = SecantProblem(rest)
    at = problem.solve(guess, OPTIONS.newton)
    if not at.converged[0]:  # among kinks, and far from the peak, L-BFGS does better
        root = at.factors.roots[0] if np.isfinite(at.factors.roots).all() else guess.factor
        ends, _ = lbfgs(rest, at.free, root, iterations=40, tolerance=1e-3)
        at = problem.solve(Normal(ends[0], root), OPTIONS.newton)
    if not np.isfinite(at.logp[0] + at.factors.log_det[0]):
        return guess, -np.inf, False, False
    gain = float(np.nansum(at.step**2) / 2)
    normal = Normal(at.free[0], at.factors.roots[0])
    return normal, at.logp[0] + gain, bool(at.factors.settled[0]), gain < 0.5


@dataclass(frozen=True, eq=False)
class _Line:
    """The slices of ``density`` at ``origin`` plus a distance times ``unit`` on the ``axis``."""

    density: Density
    origin: Array
    axis: int
    unit: float
    is_log: bool
    held: list[int]

    def distance(self, place: float) -> float:
        return place / abs(self.unit) if self.is_log else float(np.exp(place))

    def is_checked(self, place: float) -> bool:
        """Any coordinate may be a logarithm, and differences lose their digits far along one."""
        return self.distance(place) * abs(self.unit) > OPTIONS.far * 3 / 4

    def _guesses(self, before: Sequence[Slice], place: float) -> Array:
        """Where the last slice was, and on from the last two: in a line, and by their powers."""
        last = before[-1]
        if len(before) < 2:
            return last.normal.mean[None]
        previous, mean = before[-2], last.normal.mean
        a, b, c = (self.distance(x) for x in (previous.place, last.place, place))
        strides = (place - last.place) / (last.place - previous.place)
        move = mean - previous.normal.mean
        ratio = np.nan_to_num(np.abs(mean / previous.normal.mean), nan=1.0, posinf=1.0)
        return np.vstack(
            [mean, mean + move * (c - b) / (b - a), mean + move * strides, mean * ratio**strides]
        )

    def ends_later(self, slices: Sequence[Slice]) -> bool:
        """Whether the mass is far less at twice the distance, as for data in extreme units."""
        last = slices[-1]
        try:
            later, settled = self.slice(2 * last.place, slices, last.normal)
        except (_RoundingError, np.linalg.LinAlgError):
            return False
        return settled and later.log_mass < last.log_mass - OPTIONS.depth

    def slice(self, place: float, before: Sequence[Slice], start: Normal) -> tuple[Slice, bool]:
        """The slice at a place, and whether its height has settled. ``start`` is a first guess."""
        point, fixed = self.origin.copy(), [self.axis, *self.held]
        point[self.axis] += self.distance(place) * self.unit
        rest = self.density.given(fixed, point[fixed])
        if before:
            start = before[-1].normal
            if rest.size:
                guesses = self._guesses(before, place)
                start = Normal(guesses[np.argmax(rest.logp(guesses))], start.factor)
        normal, height, measured, settled = _normal_of(rest, start)

        if np.isfinite(height) and rest.size and resolution(normal) > COARSEST:
            raise _RoundingError
        if np.isfinite(height) and self.is_checked(place):
            point[np.setdiff1d(np.arange(point.size), fixed)] = normal.mean
            noise = noise_at(self.density, point, 1.0 * (np.arange(point.size) == self.axis))
            if noise.value > OPTIONS.quiet + 1e-12 * abs(height):
                raise _RoundingError
        mass = height + normal.log_volume + (0.0 if self.is_log else place)
        return Slice(place, normal, height, normal.log_volume, mass, measured), settled


def predicted_falls(
    density: Density, peak: Mode, axes: Array, distance: float
) -> tuple[Array, Array]:
    """A first look along many profiles at once, at a distance in standard deviations.

    Returns two arrays of shape ``(2, axes)``, for the positive and the negative side: the fall in
    height on the line along which the peak's normal would move the other coordinates, and what one
    Newton step in those would then regain.
    """
    normal = peak.normal
    rows = normal.factor[axes] / normal.sd[axes, None]
    z = distance * np.vstack([rows, -rows])
    logp, gradient = density.logp_and_gradient(normal.points(z))
    gradient = gradient @ normal.factor
    across = np.sum(gradient**2, axis=1) - (np.sum(gradient * z, axis=1) / distance) ** 2
    return (peak.logp - logp).reshape(2, -1), across.reshape(2, -1) / 2


def _given(frame: Normal, fixed: Sequence[int]) -> Normal:
    """The normal of the other coordinates, with these at their mean."""
    free = np.setdiff1d(np.arange(frame.mean.size), fixed)
    if not free.size:
        return Normal(frame.mean[free], np.empty((0, 0)))
    # In reverse order, a root of the precision is the inverse of a lower root of the covariance.
    upper = gram_factor(frame.inverse_factor[:, free[::-1]])[::-1, ::-1]
    return Normal(frame.mean[free], invert_lower(upper.T))


def profile(
    density: Density,
    origin: Normal,
    axis: int,
    first: float,
    *,
    is_log: bool,
    reach: float = 0.0,
    limit: float = np.inf,
    held: Sequence[int] = (),
) -> Profile:
    """Follow one coordinate outwards until its mass ends, or as far as can be.

    Parameters
    ----------
    origin : Normal
        Where to set out from, and a guess at the spread there.
    first : float
        The signed distance to the first slice, in the coordinate's own units.
    is_log : bool
        Whether the coordinate is a log or logit. In any other, distances grow geometrically.
    reach, limit : float
        The least and the greatest place to which to go, whatever the mass does.
    held : sequence of int
        Further coordinates that stay at the origin, such as scales with funnels of their own.
    """
    line = _Line(density, origin.mean, axis, first, is_log, list(held))
    start, slices = _given(origin, [axis, *held]), list[Slice]()
    place, stride = (abs(first), min(abs(first), 1.0)) if is_log else (0.0, np.log(2))
    failures, rounded = 0, False
    while failures < OPTIONS.failures and budget.current().left > 0:
        try:
            new, settled = line.slice(place, slices, start)
        except _RoundingError:
            rounded, settled, new = True, False, None
        except np.linalg.LinAlgError:
            settled, new = False, None
        # An unsettled height still shows a steep fall, if a shorter stride does not lessen it.
        if new and not settled and np.isfinite(new.log_mass) and failures:
            settled = Profile([*slices, new]).has_ended
        if not (new and settled):
            failures += 1
            stride = stride / 2 if slices else 2 * stride
            place = slices[-1].place + stride if slices else place + stride
            continue

        slices.append(new)
        found, is_far = Profile(slices), place >= OPTIONS.far
        if place >= limit or (place >= reach and found.has_ended):
            return found
        # Further along a level stretch, the steps of rounding could pass for a peak or an end.
        # If the height has yet to move, the first stride may have been far too short.
        is_distant = line.distance(place) * abs(first) > np.exp(OPTIONS.far)
        has_moved = is_log or is_distant or abs(new.height - slices[0].height) > OPTIONS.level
        if is_log and is_far and found.is_level and abs(new.height - slices[-2].height) < 1:
            return Profile(slices, exhaustive=True)
        if place >= OPTIONS.farthest and has_moved:
            return Profile(slices, exhaustive=not (is_log and line.ends_later(slices)))
        if rounded and failures:  # this is as near to the rounding as it pays to go
            break
        if not failures and ((is_log and len(slices) > 1) or found.is_steady):
            stride = min(2 * stride, OPTIONS.longest_stride)
        place, failures = place + stride, 0
    # Short strides up to a failure magnify whatever is about to fail.
    while len(slices) > 3 and slices[-1].place - slices[-2].place < np.log(2):
        slices.pop()
    last = slices[-1].place if slices else -np.inf
    return Profile(slices, exhaustive=(last >= OPTIONS.far or rounded) and line.is_checked(last))
