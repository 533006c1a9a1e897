"""Say why an ascent found no regular mode, and which parameters are to blame.

Each cause has a test that tells it from those that look like it. If none passes, it is unknown.
``explain`` tries them in order; the tests are in ``runaway``, ``flatness`` and ``roughness``.

Throughout, ``transformed`` is a mask of shape ``(size,)`` of the logs and logits, in which infinity
stands for the edge of a range, and ``units`` has a rough unit for each coordinate.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from pymc_normality._core import budget
from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal
from pymc_normality._optimize.differences import units_at
from pymc_normality._optimize.flatness import FLAT, flat_direction, is_endless_cylinder
from pymc_normality._optimize.mode import FailedAscent, Mode
from pymc_normality._optimize.noise import Noise, noise_at
from pymc_normality._optimize.profile import Tail, profile
from pymc_normality._optimize.profile_options import OPTIONS
from pymc_normality._optimize.refine import blocked_coordinates
from pymc_normality._optimize.roughness import (
    jumping_coordinates,
    kinked_coordinates,
    leading_coordinates,
    least_stable_axis,
    noisy_coordinates,
)
from pymc_normality._optimize.runaway import FAR, KnownSlices, acts_as_logarithm, runaways

NOISY = 1e-3  # rounding in a whitened slope, from which even the widest step gives a poor Hessian
SLIGHTLY_NOISY = NOISY / 30  # enough to be blamed, if no other cause is found
WIDEST_TOP = 1000.0  # in a coordinate's units; a longer level stretch is ended by the prior alone


class Cause(StrEnum):
    """The ways in which a regular mode can be missing."""

    FUNNEL = "funnel"  # the density keeps rising as a scale squeezes other parameters together
    BOUNDARY = "boundary"  # the maximum is at the edge of the support
    ESCAPE = "escape"  # it does not fall as a transformed parameter nears the end of its range
    JUMP = "jump"  # the density itself jumps
    OVERFLOW = "overflow"  # the arithmetic fails, whatever the density does
    ROUNDING = "rounding"  # its noise hides the curvature
    EFFECTS = "effects"  # those of a hierarchy have no regular mode given the outer parameters
    SWITCH = "switch"  # or they have several, between which Laplace's marginal jumps
    SEPARATION = "separation"  # the density keeps rising towards infinity
    RIDGE = "ridge"  # the density is constant in some direction
    KINK = "kink"  # the gradient jumps at the maximum
    DEGENERATE = "degenerate"  # the curvature vanishes, and so grows with the step
    UNCONVERGED = "unconverged"  # the ascent was stopped before it had finished
    UNKNOWN = "unknown"

    @property
    def rules_out_mode(self) -> bool:
        """Whether it shows that there is no regular mode, and not only that none was found."""
        return self not in (Cause.OVERFLOW, Cause.ROUNDING, Cause.UNCONVERGED, Cause.UNKNOWN)

    @property
    def is_runaway(self) -> bool:
        """Whether it is that a scale ran off towards the end of its range."""
        return self in (Cause.FUNNEL, Cause.ESCAPE)


@dataclass(frozen=True, eq=False)
class Irregularity:
    """A place where an ascent ended without a regular mode, and the reason.

    Attributes
    ----------
    cause : Cause
    coordinates : list of int
        Those to blame. Where they can be ranked, the most involved comes first.
    point : array of shape (size,)
    logp : float
        The log density there.
    terms : sequence of str
        The model's terms whose arithmetic overflows.
    tail : Tail
        What becomes of the mass in the direction of the coordinates.
    """

    cause: Cause
    coordinates: list[int]
    point: Array
    logp: float
    terms: Sequence[str] = ()
    tail: Tail = Tail.UNKNOWN


def explain(
    density: Density, end: FailedAscent, transformed: Array, known: KnownSlices | None = None
) -> Irregularity:
    """Probe the density around the end of a failed ascent, and return why it failed.

    ``transformed``, of shape ``(size,)``, marks the logs and logits. Ascents with one start may
    share the ``known`` slices of their profiles.
    """
    if end.funnel is not None:
        return Irregularity(Cause.FUNNEL, [end.funnel], end.point, end.logp, tail=Tail.ENDS)
    if budget.current().left <= 0:  # the ascent was cut short, so its end shows nothing
        return Irregularity(Cause.UNCONVERGED, list(range(density.size)), end.point, end.logp)
    with np.errstate(all="ignore"):
        return _try_each_cause(density, end, transformed, {} if known is None else known)


def plateau_under(density: Density, mode: Mode, start: Array, scales: Array) -> Irregularity | None:
    """Return the level stretch, if any, on which a seemingly regular mode is a step of rounding.

    It is looked for only if one of the logs and logits, which ``scales`` marks, has moved far from
    the search's ``start``. Both have the shape ``(size,)``.
    """
    moved = (mode.point - start) * scales
    if not (np.abs(moved) > np.maximum(OPTIONS.far, 10 * mode.normal.sd)).any():
        return None
    with np.errstate(all="ignore"):
        behind = mode.point - np.outer([0.25, 0.5, 0.75], moved * (np.abs(moved) > FAR / 2))
        if density.logp(behind).max() < mode.logp - 1:
            return None
        end = FailedAscent(start, mode.normal, mode.logp, still_rising=False)
        runaway = _funnel_or_escape(density, end, scales, {})
    return runaway if runaway and runaway.cause == Cause.ESCAPE else None


def _try_each_cause(
    density: Density, end: FailedAscent, transformed: Array, known: KnownSlices
) -> Irregularity:
    """Test for a runaway scale, a jump or boundary, a flat direction and a rough peak, in turn."""
    runaway = _funnel_or_escape(density, end, transformed, known)
    if runaway and runaway.cause == Cause.FUNNEL:
        return runaway

    # A scale that moved far only to suit the data's units sets the units of the rest.
    moved_far = transformed & (np.abs(end.point - end.start) > FAR / 2)
    escaped = np.isin(np.arange(moved_far.size), runaway.coordinates if runaway else [])
    start = np.where(moved_far & ~escaped, end.point, end.start)
    end = FailedAscent(start, end.whitening, end.logp, end.still_rising)
    units = units_at(density, start)

    if not runaway:
        discontinuity = _jump_or_boundary(density, end, units)
        if discontinuity:
            return discontinuity

    # Noise narrows the whitening, and rises and falls at random as a flat stretch does.
    widths = np.minimum(end.whitening.conditional_sd, 100 * units)
    noise = noise_at(density, end.point, np.where(moved_far & escaped, 1.0, widths))
    flat = None if noise.value > FLAT / 4 else _flat_stretch(density, end, units, transformed)
    if runaway is None:
        if flat:
            return flat
        cause, coordinates = _cause_at_peak(density, end, units, noise)
        return Irregularity(cause, coordinates, end.point, end.logp)

    is_guess = not transformed[runaway.coordinates].any()  # that the user takes a logarithm
    if flat and flat.tail is Tail.ENDLESS and (flat.cause == Cause.RIDGE or is_guess):
        return flat
    return runaway


def _funnel_or_escape(
    density: Density, end: FailedAscent, transformed: Array, known: KnownSlices
) -> Irregularity | None:
    """Return a funnel, or else the scales along which the height stays up and the mass goes on."""
    escapes: dict[int, Tail] = {}
    for axis, along in runaways(density, end.start, end.point, transformed, known):
        if along.is_funnel:
            return Irregularity(Cause.FUNNEL, [axis], end.point, end.logp, tail=along.tail)
        is_scale = transformed[axis] or (
            along.is_straight and acts_as_logarithm(density, end, axis, max_noise=FLAT)
        )
        if along.tail in (Tail.ENDLESS, Tail.HEAVY) and along.stays_up and is_scale:
            escapes[axis] = along.tail
    if not escapes:
        return None
    endless = [axis for axis, tail in escapes.items() if tail is Tail.ENDLESS]
    if endless:
        return Irregularity(Cause.ESCAPE, endless, end.point, end.logp, tail=Tail.ENDLESS)
    return Irregularity(Cause.ESCAPE, list(escapes), end.point, end.logp, tail=Tail.HEAVY)


def _jump_or_boundary(density: Density, end: FailedAscent, units: Array) -> Irregularity | None:
    """Return a jump in the density, or else the edge of the support, if the ascent ended at one."""
    if jumping := jumping_coordinates(density, end, units):
        return Irregularity(Cause.JUMP, jumping, end.point, end.logp)
    if blocked := np.flatnonzero(blocked_coordinates(density, end.point, units)).tolist():
        return Irregularity(Cause.BOUNDARY, blocked, end.point, end.logp)
    return None


def _flat_stretch(
    density: Density, end: FailedAscent, units: Array, transformed: Array
) -> Irregularity | None:
    """Return a ridge or separation; or a flat top, if the profile shows that the stretch ends."""
    flat = flat_direction(density, end, units)
    if flat is None:
        return None
    involved = leading_coordinates(flat.shares)
    if flat.is_ridge:
        cause = Cause.RIDGE
    elif transformed[involved].all():
        cause = Cause.ESCAPE
    else:
        cause = Cause.SEPARATION
    blamed = sorted(involved) if flat.is_ridge else involved

    # Follow the direction outwards, by the coordinate that it moves most.
    axis = int(np.argmax(np.abs(flat.direction / units)))
    is_log = bool(transformed[axis])
    first = 1.0 if is_log else max(units[axis], abs(end.point - end.start)[axis])
    if not transformed[involved].any():
        stride = flat.direction * first / abs(flat.direction[axis])
        # A ridge's direction has only half the digits of a double.
        e_folds = OPTIONS.far if flat.is_ridge else OPTIONS.farthest
        if is_endless_cylinder(density, end.point, stride, units, e_folds):
            return Irregularity(cause, blamed, end.point, end.logp, tail=Tail.ENDLESS)

    origin = Normal(end.point, np.diag(units))
    along = profile(density, origin, axis, np.copysign(first, flat.direction[axis]), is_log=is_log)
    level_until = max((x.place for x in along.slices if x.height > end.logp - 1), default=-np.inf)
    is_short = is_log or first * np.exp(level_until) < WIDEST_TOP * max(units[axis], 1.0)
    if along.thins and is_short:
        return Irregularity(Cause.DEGENERATE, involved, end.point, end.logp, tail=along.tail)
    return Irregularity(cause, blamed, end.point, end.logp, tail=along.tail)


def _cause_at_peak(
    density: Density, end: FailedAscent, units: Array, noise: Noise
) -> tuple[Cause, list[int]]:
    """Return why the curvature cannot be measured at a peak, and the coordinates to blame."""
    slope_noise = noise.slope(end.whitening.factor)
    if max(slope_noise, noise.value) > NOISY:
        return Cause.ROUNDING, noisy_coordinates(noise, end.whitening.conditional_sd)
    if kinked := kinked_coordinates(density, end, noise):
        return Cause.KINK, kinked
    vanishes, involved = least_stable_axis(density, end, units, noise)
    if not vanishes and slope_noise > SLIGHTLY_NOISY:
        return Cause.ROUNDING, noisy_coordinates(noise, end.whitening.conditional_sd)
    if end.still_rising:
        return Cause.UNCONVERGED, involved
    if vanishes:
        return Cause.DEGENERATE, involved
    return Cause.UNKNOWN, involved
