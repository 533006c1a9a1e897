"""Say why an ascent found no regular mode, and which parameters are to blame.

Each cause has a test that tells it from those that look like it. If none passes, it is unknown.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np

from pymc_normality import _budget
from pymc_normality._core.density import Array, Density
from pymc_normality._core.ranking import ranked
from pymc_normality._modes.climb import climb
from pymc_normality._modes.differences import differences, units_at, whitened_derivatives
from pymc_normality._modes.mode import (
    MAX_COLLINEARITY,
    STABILITY,
    DeadEnd,
    Mode,
    allowed_change,
    blocked_coordinates,
    is_collinear,
    resolution,
    step_for,
)
from pymc_normality._modes.noise import Noise, noise_at
from pymc_normality._modes.tails import QUIET, far_slopes

FLAT = 1e-4  # a fall in log density that counts as none, where a normal would fall by 4.5
MAX_SCANNED = 200  # coordinates in which to look for a jump, at some 50 gradients each
FAR = 8.0  # a move of this much in a log or logit is a factor of 3,000
MAX_FOLLOWED = 4  # coordinates that have moved far, at one short ascent each
LEVEL = (
    0.02  # mass that thins more slowly, for each unit of a log, has no end within floating point
)
CANCELLING, LARGEST_LOG = (24, 28), 750  # logs at which differences lose their digits, and overflow
NOISY = 1e-3  # rounding in a whitened slope, from which even the widest step gives a poor Hessian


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
    def is_the_posteriors(self) -> bool:
        """Whether it shows that there is no regular mode, and not only that none was found."""
        return self not in (Cause.OVERFLOW, Cause.ROUNDING, Cause.UNCONVERGED, Cause.UNKNOWN)


@dataclass(frozen=True, eq=False)
class Irregularity:
    """A cause, the coordinates that it concerns (the most involved first), and the place."""

    cause: Cause
    coordinates: list[int]
    point: Array
    logp: float
    terms: Sequence[str] = ()  # whose arithmetic overflows
    thins: bool = False  # whether a funnel's mass has been shown to end


def _leading(amounts: Array) -> list[int]:
    amounts = np.nan_to_num(np.abs(amounts))
    order = ranked(amounts)
    return order[amounts[order] >= 0.02 * amounts.max()].tolist()


def _has_peaked(density: Density, end: DeadEnd, axis: int) -> bool:
    """Whether the density falls further along an axis, whatever the other parameters do."""
    frame, along = end.frame, np.arange(end.point.size) == axis
    if resolution(frame) > 0.01 or is_collinear(frame):
        return False
    if noise_at(density, end.point, 1.0 * along).value > QUIET + 1e-12 * abs(end.logp):
        return False
    ahead = end.point + 2 * along * np.sign(end.point - end.start)
    height = climb(density, ahead[None], frame.factor * ~along[:, None], iterations=40)[1][0]
    return bool(-np.inf < height < end.logp - 0.5)


def _from_settled(density: Density, end: DeadEnd, transformed: Array) -> DeadEnd:
    """The same, as if each scale that moved far only to suit the data's units had started there."""
    travel = np.abs(end.point - end.start)
    far = transformed & (travel > FAR / 2)
    followed = ranked(np.where(far, travel, 0))[: min(far.sum(), MAX_FOLLOWED)]
    if running := [i for i in followed if not _has_peaked(density, end, i)]:
        far &= np.isin(np.arange(far.size), np.setdiff1d(followed, running))
    return replace(end, start=np.where(far, end.point, end.start))


def runaway_cause(density: Density, end: Array, travel: Array, axis: int) -> Cause | None:
    """Whether a log or logit that ran far leads down a funnel, or into a tail with no end."""
    height, mass = far_slopes(density, end, travel, axis)
    return Cause.ESCAPE if mass > -LEVEL else Cause.FUNNEL if height > -LEVEL else None


def _lost_in_rounding(
    density: Density, end: DeadEnd, transformed: Array
) -> tuple[Cause, list[int]] | None:
    """Look for a logarithm that the user takes, far along which the ascent has climbed noise."""
    travel = (end.point - end.start) * ~transformed
    axis = int(np.argmax(np.abs(travel)))
    if not FAR < abs(travel[axis]) < LARGEST_LOG:
        return None
    along = np.sign(travel) * (np.arange(travel.size) == axis)
    places = (end.point + (reach - abs(travel[axis])) * along for reach in CANCELLING)
    if not any(noise_at(density, x, along).value > QUIET for x in places):
        return None
    if abs(mass := far_slopes(density, end.point, travel * np.abs(along), axis)[1]) < LEVEL:
        return Cause.ESCAPE, [axis]
    return (Cause.ROUNDING, [axis]) if mass < 0 and abs(travel[axis]) > CANCELLING[0] else None


def _funnel(density: Density, end: DeadEnd, units: Array, transformed: Array) -> list[int]:
    """A parameter ran far on a log scale, and pinched others to a point as it went."""
    travel = np.abs(end.point - end.start)
    steps = np.diag(1e-6 * units)
    falls = end.logp - density.logp(end.point + np.vstack([steps, -steps])).reshape(2, -1)
    pinched = (falls > 1).all(axis=0)
    ran = (travel > FAR) & ~pinched
    if not (pinched.any() and ran.any()):
        return []
    if (ran & transformed).any():
        ran &= transformed
    return [int(np.argmax(np.where(ran, travel, 0)))]


def _ends(density: Density, end: DeadEnd, direction: Array, units: Array) -> bool:
    """Whether a level stretch is only a flat top, as between the two middle values of a median."""
    lead = np.argmax(np.abs(direction / units))
    furthest = 1000 * max(units[lead], 1.0) + 4 * abs(end.point - end.start)[lead]
    steps = furthest * np.geomspace(1e-4, 1, 32) / abs(direction[lead])
    points = end.point + np.outer(steps, direction)
    falls = end.logp - density.logp(points)
    edge, below = np.argmax(np.abs(falls) > FLAT), np.argmax(falls > 10)
    if not 10 < falls[below] < np.inf or noise_at(density, points[edge], units).value > FLAT / 1e3:
        return False
    # The direction is rough, so the others may have to follow.
    basis = units * (np.arange(units.size) != lead)
    return bool(climb(density, points[[below]], basis, iterations=100)[1][0] < end.logp - 3)


def _flat(density: Density, end: DeadEnd, units: Array) -> tuple[Cause, list[int]] | None:
    """Look for directions in which the density does not fall, on one side or on both."""
    axes, travel = end.frame.factor.T, end.point - end.start
    falls = end.logp - density.logp(end.point + 3 * np.vstack([axes, -axes])).reshape(2, -1)
    # So far along an axis that is this long, the density's own rounding may pass for a fall.
    weak = (falls < np.where(np.abs(axes / units).max(axis=1) > MAX_COLLINEARITY, 0.01, FLAT)).any(
        axis=0
    )
    drift = (end.frame.whiten(end.start) * weak) @ -axes
    for directions in (np.diag(travel), drift[None], travel[None]):
        ahead, behind, beyond = (
            end.logp - density.logp(end.point + t * directions) for t in (0.5, -1, 16)
        )
        one_sided = (ahead < 1) & (behind > 100 * np.maximum(ahead, FLAT))
        # An ascent that stalled among kinks also still rises, but not for long.
        endless = one_sided & (ahead < FLAT) & ~(np.isfinite(beyond) & (beyond > 1))
        if endless.any() or (one_sided.any() and weak.any()):
            direction = directions[one_sided].sum(axis=0)
            if not _ends(density, end, direction, units):
                return Cause.SEPARATION, _leading(direction / units)
    if not weak.any():
        return None
    level = (axes * np.where(falls[0] <= falls[1], 1, -1)[:, None])[weak]
    if all(_ends(density, end, x, units) for x in level[:MAX_FOLLOWED]):
        return Cause.DEGENERATE, _leading(level[0] / units)
    shares = np.abs(axes[weak] / units)
    involved = _leading((shares / shares.max(axis=1, keepdims=True)).max(axis=0))
    is_ridge = (falls[:, weak] < 0.01).all()
    return (Cause.RIDGE, sorted(involved)) if is_ridge else (Cause.SEPARATION, involved)


def _kinks(density: Density, end: DeadEnd, noise: Noise) -> list[int]:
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


def _jumps(density: Density, end: DeadEnd, units: Array) -> list[int]:
    """Coordinates along which the density has a step near by, which bisection cannot smooth out."""
    axes = np.diag(units)[:MAX_SCANNED]

    def unexplained(at: Array) -> Array:
        """The change over each gap between the places, less what the slopes account for."""
        points = end.point + at[:, :, None] * axes[:, None]
        logp, gradient = density.logp_and_gradient(points.reshape(-1, units.size))
        slopes = np.einsum("ikj,ij->ik", gradient.reshape(points.shape), axes)
        gaps = np.diff(logp.reshape(at.shape)) - (slopes[:, 1:] + slopes[:, :-1]) * np.diff(at) / 2
        return np.abs(np.nan_to_num(gaps, posinf=0, neginf=0))

    at, rows = np.tile(np.linspace(-1, 1.01, 9), (len(axes), 1)), np.arange(len(axes))
    least = 1e-3 + 1e-7 * abs(end.logp)
    for _ in range(6):
        if (gaps := unexplained(at)).max() < least:
            return []
        worst = gaps.argmax(axis=1)
        at = np.linspace(at[rows, worst], at[rows, worst + 1], 9, axis=1)
    gaps.sort(axis=1)  # a step stands alone among its neighbours, and rounding noise does not
    return np.flatnonzero((gaps[:, -1] > least) & (gaps[:, -2] < 1e-3 * gaps[:, -1])).tolist()


def _level_halfway(density: Density, end: Array, moved: Array) -> int | None:
    """A log or logit that seemed to peak very far out, if the mass is level halfway there.

    So far out, rounding makes steps that are too wide to show as noise, and can pass for a peak.
    """
    axis, half = int(np.argmax(np.abs(moved))), moved * (np.abs(moved) > FAR / 2) / 2
    level = abs(half[axis]) > FAR and abs(far_slopes(density, end - half, half, axis)[1]) < LEVEL
    return axis if level else None


def plateau_under(density: Density, mode: Mode, moved: Array) -> Irregularity | None:
    """The level stretch, if any, on which a seemingly regular mode is only such a step.

    ``moved`` is the ascent's travel in the logs and logits.
    """
    lead = int(np.argmax(np.abs(moved)))
    if abs(moved[lead]) < max(2 * FAR, 10 * mode.normal.sd[lead]):
        return None
    with np.errstate(all="ignore"):
        behind = mode.point - np.outer([0.25, 0.5, 0.75], moved * (np.abs(moved) > FAR / 2))
        as_high = density.logp(behind).max() > mode.logp - 1
        level = as_high and _level_halfway(density, mode.point, moved) is not None
    return Irregularity(Cause.ESCAPE, [lead], mode.point, mode.logp) if level else None


def level_tails(density: Density, mode: Mode, scales: Array) -> list[int]:
    """Of these logs and logits, those in which the mass is level far from the mode."""
    moves = 3 * FAR * np.eye(density.size)[scales][:MAX_FOLLOWED]
    with np.errstate(all="ignore"):
        axes = {_level_halfway(density, mode.point + x, x) for x in (*moves, *-moves)}
    return sorted(axis for axis in axes if axis is not None)


def _unsteady(density: Density, end: DeadEnd, units: Array, noise: Noise) -> tuple[bool, list[int]]:
    """Whether the curvature vanishes on the axis where it is least steady, and its coordinates."""
    step = step_for(end.frame, noise)
    narrow, wide = (whitened_derivatives(density, end.frame, k * step)[1] for k in (1, 2))
    growth = np.diag(wide) / np.diag(narrow) - 1
    axis = np.argmax(np.nan_to_num(np.abs(growth), nan=np.inf))
    vanishes = (
        growth[axis] > allowed_change(step) - STABILITY / 2 or abs(narrow[axis, axis]) < STABILITY
    )
    return bool(vanishes), _leading(end.frame.factor[:, axis] / units)


def _noisy(noise: Noise, units: Array) -> list[int]:
    return _leading(np.array([noise.slope(x) for x in np.diag(units)]) ** 2)


def _cause(density: Density, end: DeadEnd, transformed: Array) -> tuple[Cause, list[int]]:
    if lost := _lost_in_rounding(density, end, transformed):
        return lost
    moved, end = (end.point - end.start) * transformed, _from_settled(density, end, transformed)
    units, travel = units_at(density, end.start), (end.point - end.start) * transformed
    if (axis := _level_halfway(density, end.point, moved - travel)) is not None:
        return Cause.ESCAPE, [axis]
    scales = _funnel(density, end, units, transformed)
    if scales and travel[scales[0]] <= 0:
        return Cause.FUNNEL, scales
    lead, far = int(np.argmax(np.abs(travel))), np.abs(travel) > FAR / 2
    runaway = runaway_cause(density, end.point, travel * far, lead) if far.any() else None
    if runaway == Cause.FUNNEL or (scales and not runaway):
        return Cause.FUNNEL, scales or [lead]
    escaped = np.flatnonzero((np.abs(travel) > FAR) & bool(runaway)).tolist()
    if not escaped and (jumps := _jumps(density, end, units)):
        return Cause.JUMP, jumps
    if not escaped and (blocked := blocked_coordinates(density, end.point, units)).any():
        return Cause.BOUNDARY, np.flatnonzero(blocked).tolist()
    # Noise narrows the frame, and rises and falls at random as a flat stretch does.
    widths = np.where(far, 1.0, np.minimum(end.frame.conditional_sd, 100 * units))
    noise = noise_at(density, end.point, widths)
    flat = None if noise.value > FLAT / 4 else _flat(density, end, units)
    if escaped and not (flat and flat[0] == Cause.RIDGE):
        return Cause.ESCAPE, escaped
    if flat:
        at_edge = flat[0] == Cause.SEPARATION and transformed[flat[1]].all()
        return (Cause.ESCAPE, flat[1]) if at_edge else flat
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


def explain(density: Density, end: DeadEnd, transformed: Array) -> Irregularity:
    """Probe the density around a dead end.

    ``transformed`` marks the coordinates in which infinity stands for the edge of a range.
    """
    if end.funnel is not None:
        return Irregularity(Cause.FUNNEL, [end.funnel], end.point, end.logp, thins=True)
    if _budget.current().left <= 0:  # the ascent was cut short, so its end shows nothing
        return Irregularity(Cause.UNCONVERGED, list(range(density.size)), end.point, end.logp)
    with np.errstate(all="ignore"):
        return Irregularity(*_cause(density, end, transformed), end.point, end.logp)
