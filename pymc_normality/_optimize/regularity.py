"""Say why an ascent found no regular mode, and which parameters are to blame.

Each cause has a test that tells it from those that look like it. If none passes, it is unknown.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from pymc_normality._core import budget
from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal
from pymc_normality._core.ranking import ranked
from pymc_normality._optimize.dense_hessian import STABILITY, step_for
from pymc_normality._optimize.differences import (
    differences,
    probe_signs,
    units_at,
    whitened_derivatives,
)
from pymc_normality._optimize.mode import FailedAscent, Mode
from pymc_normality._optimize.noise import Noise, noise_at
from pymc_normality._optimize.profile import OPTIONS, Tail, profile
from pymc_normality._optimize.refine import MAX_COLLINEARITY, allowed_change, blocked_coordinates
from pymc_normality._optimize.runaway import AHEAD, FAR, runaways

FLAT = 1e-4  # a fall in log density that counts as none, where a normal would fall by 4.5
NOISY = 1e-3  # rounding in a whitened slope, from which even the widest step gives a poor Hessian
WIDEST_TOP = 1000.0  # in a coordinate's units; a longer level stretch is ended by the prior alone
JUMP_BATCH = 200  # coordinates at a time in which to look for a jump, at some 50 gradients each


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
    UNCONVERGED = "unconverged"
    UNKNOWN = "unknown"

    @property
    def rules_out_mode(self) -> bool:
        """Whether it shows that there is no regular mode, and not only that none was found."""
        return self not in (Cause.OVERFLOW, Cause.ROUNDING, Cause.UNCONVERGED, Cause.UNKNOWN)

    @property
    def is_runaway(self) -> bool:
        """Whether a scale ran off."""
        return self in (Cause.FUNNEL, Cause.ESCAPE)


@dataclass(frozen=True, eq=False)
class Irregularity:
    """A cause, the coordinates that it concerns (the most involved first), and the place."""

    cause: Cause
    coordinates: list[int]
    point: Array
    logp: float
    terms: Sequence[str] = ()  # whose arithmetic overflows
    tail: Tail = Tail.UNKNOWN  # what the profile in their direction has shown


def _leading(amounts: Array) -> list[int]:
    amounts = np.nan_to_num(np.abs(amounts))
    order = ranked(amounts)
    return order[amounts[order] >= 0.02 * amounts.max()].tolist()


def _is_logarithm(density: Density, end: FailedAscent, axis: int) -> bool:
    """Whether the arithmetic gives out where it would if the coordinate were exponentiated."""
    along = np.sign(end.point - end.start) * (np.arange(end.point.size) == axis)
    beyond = abs(end.point - end.start)[axis] + AHEAD
    for reach in (OPTIONS.farthest, OPTIONS.farthest + 2 * AHEAD, beyond):
        point = np.where(along, end.start + reach * along, end.point)
        if (
            np.isneginf(density.logp(point[None])[0])
            or noise_at(density, point, along).value > FLAT
        ):
            return True
    return False


def _runaway(density: Density, end: FailedAscent, transformed: Array) -> Irregularity | None:
    """A funnel, or else a scale along which the mass has no end."""
    escapes: dict[int, Tail] = {}
    for axis, found in runaways(density, end.start, end.point, transformed):
        if found.is_funnel:
            return Irregularity(Cause.FUNNEL, [axis], end.point, end.logp, tail=found.tail)
        is_scale = transformed[axis] or (found.is_straight and _is_logarithm(density, end, axis))
        if found.tail in (Tail.ENDLESS, Tail.HEAVY) and found.stays_up and is_scale:
            escapes[axis] = found.tail
    if not escapes:
        return None
    endless = [axis for axis, tail in escapes.items() if tail is Tail.ENDLESS]
    tail = Tail.ENDLESS if endless else Tail.HEAVY
    return Irregularity(Cause.ESCAPE, endless or list(escapes), end.point, end.logp, tail=tail)


def plateau_under(density: Density, mode: Mode, start: Array, scales: Array) -> Irregularity | None:
    """The level stretch, if any, on which a seemingly regular mode is only a step of rounding."""
    moved = (mode.point - start) * scales
    if not (np.abs(moved) > np.maximum(OPTIONS.far, 10 * mode.normal.sd)).any():
        return None
    with np.errstate(all="ignore"):
        behind = mode.point - np.outer([0.25, 0.5, 0.75], moved * (np.abs(moved) > FAR / 2))
        if density.logp(behind).max() < mode.logp - 1:
            return None
        found = _runaway(density, FailedAscent(start, mode.normal, mode.logp, False), scales)
    return found if found and found.cause == Cause.ESCAPE else None


def _flat_direction(
    density: Density, end: FailedAscent, units: Array
) -> tuple[Cause, Array, Array] | None:
    """A direction in which the density does not fall near by, and what that would mean.

    A ridge may have several, so each coordinate's largest share in any of them is returned too.
    """
    axes, travel = end.frame.factor.T, end.point - end.start
    # An axis this long has too few digits to be followed to its end, or to show a slight fall.
    lengths = np.abs(axes / units).max(axis=1)
    is_long = lengths > MAX_COLLINEARITY
    moves = axes * np.where(is_long, np.exp(OPTIONS.far) / lengths, 3.0)[:, None]
    falls = end.logp - density.logp(end.point + np.vstack([moves, -moves])).reshape(2, -1)
    weak = (falls < np.where(is_long, 0.01, FLAT)).any(axis=0)
    drift = (end.frame.whiten(end.start) * weak) @ -axes
    for directions in (np.diag(travel), drift[None], travel[None]):
        ahead, behind, beyond = (
            end.logp - density.logp(end.point + t * directions) for t in (0.5, -1, 16)
        )
        one_sided = (ahead < 1) & (behind > 100 * np.maximum(ahead, FLAT))
        # An ascent that stalled among kinks also still rises, but not for long.
        rising = one_sided & (ahead < FLAT) & ~(np.isfinite(beyond) & (beyond > 1))
        if rising.any() or (one_sided.any() and weak.any()):
            line = directions[one_sided].sum(axis=0)
            return Cause.SEPARATION, line, line / units
    if not weak.any():
        return None
    level = (axes * np.where(falls[0] <= falls[1], 1, -1)[:, None])[weak] / units
    shares = np.abs(level) / np.abs(level).max(axis=1, keepdims=True)
    is_ridge = (falls[:, weak] < 0.01).all()
    return Cause.RIDGE if is_ridge else Cause.SEPARATION, level[0] * units, shares.max(axis=0)


def _is_cylinder(
    density: Density, end: FailedAscent, stride: Array, widths: Array, far: float
) -> bool:
    """Whether the density never falls along a straight line, nor along others beside it.

    Those then enclose an infinite mass. It is the profile for a ridge of several dimensions, or a
    cone, across which the other coordinates have no normal. It goes ``far`` e-folds of a stride.
    """
    offsets = FLAT**0.5 * widths * probe_signs(stride.size)
    along = np.r_[0, np.exp(np.linspace(0, far, 8))][:, None, None] * stride
    logp = density.logp((end.point + offsets + along).reshape(-1, stride.size))
    logp = logp.reshape(len(along), -1)
    return bool((logp > logp[0] - 1).all())


def _flat(
    density: Density, end: FailedAscent, units: Array, transformed: Array
) -> Irregularity | None:
    """A ridge or separation; or a flat top, if the profile shows that the level stretch ends."""
    if (flat := _flat_direction(density, end, units)) is None:
        return None
    cause, line, shares = flat
    involved = _leading(shares)
    lead = int(np.argmax(np.abs(line / units)))
    is_log = bool(transformed[lead])
    first = 1.0 if is_log else max(units[lead], abs(end.point - end.start)[lead])
    at_edge = cause == Cause.SEPARATION and transformed[involved].all()
    named, order = (
        Cause.ESCAPE if at_edge else cause,
        sorted(involved) if cause == Cause.RIDGE else involved,
    )
    if not transformed[involved].any():
        stride, far = line * first / abs(line[lead]), OPTIONS.farthest
        # A ridge's direction has only half the digits of a double.
        if _is_cylinder(density, end, stride, units, OPTIONS.far if cause == Cause.RIDGE else far):
            return Irregularity(named, order, end.point, end.logp, tail=Tail.ENDLESS)
    origin = Normal(end.point, np.diag(units))
    found = profile(density, origin, lead, np.copysign(first, line[lead]), is_log=is_log)
    level = max((x.place for x in found.slices if x.height > end.logp - 1), default=-np.inf)
    if found.thins and (is_log or first * np.exp(level) < WIDEST_TOP * max(units[lead], 1.0)):
        return Irregularity(Cause.DEGENERATE, involved, end.point, end.logp, tail=found.tail)
    return Irregularity(named, order, end.point, end.logp, tail=found.tail)


def _kinks(density: Density, end: FailedAscent, noise: Noise) -> list[int]:
    """Coordinates whose slope changes sign with a jump that does not grow with the step."""
    widths = np.diag(end.frame.conditional_sd)
    steps = 10.0 ** np.arange(-4, 1)
    jumps = np.array(
        [-2 * h * np.diag(differences(density, end.point, widths, h)[1] @ widths) for h in steps]
    )
    least = 1e-4 + 30 * noise.slope(end.frame.conditional_sd)
    saturated = (jumps[:-1] > least) & (jumps[1:] < 3 * jumps[:-1])
    # A slight kink, as of a weak lasso, shows only once the smooth curvature is taken off.
    excess = (jumps - np.outer(steps, jumps[-1]))[:-1]
    slight = (excess[:-1] > least) & (np.abs(excess[1:] / excess[:-1] - 1) < 0.3)
    return np.flatnonzero(saturated.any(axis=0) | slight.any(axis=0)).tolist()


def _jumps(density: Density, end: FailedAscent, axes: Array) -> Array:
    """Along which rows of ``axes`` the density has a step that bisection cannot smooth out."""

    def unexplained(at: Array) -> Array:
        """The change over each gap between the places, less what the slopes account for."""
        points = end.point + at[:, :, None] * axes[:, None]
        logp, gradient = density.logp_and_gradient(points.reshape(-1, axes.shape[1]))
        slopes = np.einsum("ikj,ij->ik", gradient.reshape(points.shape), axes)
        gaps = np.diff(logp.reshape(at.shape)) - (slopes[:, 1:] + slopes[:, :-1]) * np.diff(at) / 2
        return np.abs(np.nan_to_num(gaps, posinf=0, neginf=0))

    at, rows = np.tile(np.linspace(-1, 1.01, 9), (len(axes), 1)), np.arange(len(axes))
    least = 1e-3 + 1e-7 * abs(end.logp)
    gaps = np.zeros((len(axes), 1))
    for _ in range(6):
        wider = gaps.max(axis=1)
        if (gaps := unexplained(at)).max() < least:
            return np.zeros(len(axes), bool)
        worst = gaps.argmax(axis=1)
        at = np.linspace(at[rows, worst], at[rows, worst + 1], 9, axis=1)
    gaps.sort(axis=1)  # a step stands alone among its neighbours, and rounding noise does not
    alone = (gaps[:, -1] > least) & (gaps[:, -2] < 1e-3 * gaps[:, -1])
    return alone & (gaps[:, -1] > wider / 2)  # what a kink leaves shrinks with the gap


def _unsteady(
    density: Density, end: FailedAscent, units: Array, noise: Noise
) -> tuple[bool, list[int]]:
    """Whether the curvature vanishes on the axis where it is least steady, and its coordinates."""
    step = step_for(end.frame, noise)
    narrow, wide = (whitened_derivatives(density, end.frame, k * step).hessian for k in (1, 2))
    growth = np.diag(wide) / np.diag(narrow) - 1
    axis = np.argmax(np.nan_to_num(np.abs(growth), nan=np.inf))
    vanishes = (
        growth[axis] > allowed_change(step) - STABILITY / 2 or abs(narrow[axis, axis]) < STABILITY
    )
    return bool(vanishes), _leading(end.frame.factor[:, axis] / units)


def _noisy(noise: Noise, units: Array) -> list[int]:
    return _leading(np.array([noise.slope(x) for x in np.diag(units)]) ** 2)


def _local_cause(
    density: Density, end: FailedAscent, units: Array, noise: Noise
) -> tuple[Cause, list[int]]:
    """Why the curvature cannot be measured at a peak."""
    if max(noise.slope(end.frame.factor), noise.value) > NOISY:
        return Cause.ROUNDING, _noisy(noise, end.frame.conditional_sd)
    if kinks := _kinks(density, end, noise):
        return Cause.KINK, kinks
    vanishes, involved = _unsteady(density, end, units, noise)
    if not vanishes and noise.slope(end.frame.factor) > NOISY / 30:
        return Cause.ROUNDING, _noisy(noise, end.frame.conditional_sd)
    if end.still_rising:
        return Cause.UNCONVERGED, involved
    return Cause.DEGENERATE if vanishes else Cause.UNKNOWN, involved


def _explained(density: Density, end: FailedAscent, transformed: Array) -> Irregularity:
    runaway = _runaway(density, end, transformed)
    if runaway and runaway.cause == Cause.FUNNEL:
        return runaway
    # A scale that moved far only to suit the data's units sets the units of the rest.
    far = transformed & (np.abs(end.point - end.start) > FAR / 2)
    settled = far & ~np.isin(np.arange(far.size), runaway.coordinates if runaway else [])
    end = FailedAscent(
        np.where(settled, end.point, end.start), end.frame, end.logp, end.still_rising
    )
    units = units_at(density, end.start)
    if not runaway:
        batches = np.array_split(np.diag(units), 1 + units.size // JUMP_BATCH)
        jumps = np.concatenate([_jumps(density, end, axes) for axes in batches])
        if jumps.any():
            return Irregularity(Cause.JUMP, np.flatnonzero(jumps).tolist(), end.point, end.logp)
        if (blocked := np.flatnonzero(blocked_coordinates(density, end.point, units))).size:
            return Irregularity(Cause.BOUNDARY, blocked.tolist(), end.point, end.logp)
    # Noise narrows the frame, and rises and falls at random as a flat stretch does.
    widths = np.where(far & ~settled, 1.0, np.minimum(end.frame.conditional_sd, 100 * units))
    noise = noise_at(density, end.point, widths)
    flat = None if noise.value > FLAT / 4 else _flat(density, end, units, transformed)
    if runaway is None:
        return flat or Irregularity(*_local_cause(density, end, units, noise), end.point, end.logp)
    is_guess = not transformed[runaway.coordinates].any()  # that the user takes a logarithm
    if flat and flat.tail is Tail.ENDLESS and (flat.cause == Cause.RIDGE or is_guess):
        return flat
    return runaway


def explain(density: Density, end: FailedAscent, transformed: Array) -> Irregularity:
    """Probe the density around a dead end.

    ``transformed`` marks the coordinates in which infinity stands for the edge of a range.
    """
    if end.funnel is not None:
        return Irregularity(Cause.FUNNEL, [end.funnel], end.point, end.logp, tail=Tail.ENDS)
    if budget.current().left <= 0:  # the ascent was cut short, so its end shows nothing
        return Irregularity(Cause.UNCONVERGED, list(range(density.size)), end.point, end.logp)
    with np.errstate(all="ignore"):
        return _explained(density, end, transformed)
