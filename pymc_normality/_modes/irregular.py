"""Say why an ascent found no regular mode, and which parameters are to blame."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.ranking import ranked
from pymc_normality._modes.differences import differences, whitened_derivatives
from pymc_normality._modes.mode import (
    MAX_COLLINEARITY,
    STEP,
    DeadEnd,
    blocked_coordinates,
)

FLAT = 1e-4  # a fall in log density that counts as none, where a normal would fall by 4.5
MAX_SCANNED = 200  # coordinates in which to look for a jump, at some 50 gradients each
FAR = 8.0  # a move of this much in a log or logit is a factor of 3,000


class Cause(StrEnum):
    """The ways in which a regular mode can be missing."""

    FUNNEL = "funnel"  # the density grows without bound as a scale shrinks
    BOUNDARY = "boundary"  # the maximum is at the edge of the support
    ESCAPE = "escape"  # it does not fall as a transformed parameter nears the end of its range
    JUMP = "jump"  # the density itself jumps
    OVERFLOW = "overflow"  # the arithmetic fails, whatever the density does
    EFFECTS = "effects"  # those of a hierarchy have no regular mode given the outer parameters
    SEPARATION = "separation"  # the density keeps rising towards infinity
    RIDGE = "ridge"  # the density is constant in some direction
    KINK = "kink"  # the gradient jumps at the maximum
    DEGENERATE = "degenerate"  # the curvature vanishes or depends on the step
    UNCONVERGED = "unconverged"


@dataclass(frozen=True, eq=False)
class Irregularity:
    """A cause, the coordinates that it concerns (the most involved first), and the place."""

    cause: Cause
    coordinates: list[int]
    point: Array
    logp: float
    terms: Sequence[str] = ()  # whose arithmetic overflows


def _leading(amounts: Array) -> list[int]:
    amounts = np.nan_to_num(np.abs(amounts))
    order = ranked(amounts)
    return order[amounts[order] >= 0.02 * amounts.max()].tolist()


def _units(density: Density, point: Array) -> Array:
    """A rough unit for each coordinate, from the curvature at an ordinary point."""
    curvature = np.abs(np.diag(differences(density, point, np.eye(point.size), 1e-6)[1]))
    return np.where((curvature > 1e-20) & np.isfinite(curvature), curvature**-0.5, 1.0)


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
            return Cause.SEPARATION, _leading(directions[one_sided].sum(axis=0) / units)
    if not weak.any():
        return None
    shares = np.abs(axes[weak] / units)
    involved = _leading((shares / shares.max(axis=1, keepdims=True)).max(axis=0))
    is_ridge = (falls[:, weak] < 0.01).all()
    return (Cause.RIDGE, sorted(involved)) if is_ridge else (Cause.SEPARATION, involved)


def _kinks(density: Density, end: DeadEnd) -> list[int]:
    """Coordinates whose slope changes sign with a jump that does not grow with the step."""
    widths = np.diag(end.frame.conditional_sd)
    steps = 10.0 ** np.arange(-4, 1)
    jumps = np.array(
        [-2 * h * np.diag(differences(density, end.point, widths, h)[1] @ widths) for h in steps]
    )
    saturated = (jumps[:-1] > 1e-4) & (jumps[1:] < 3 * jumps[:-1])
    # A slight kink, as of a weak lasso, shows only once the smooth curvature is taken off.
    excess = (jumps - np.outer(steps, jumps[-1]))[:-1]
    slight = (excess[:-1] > 1e-4) & (np.abs(excess[1:] / excess[:-1] - 1) < 0.3)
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


def _unsteady(density: Density, end: DeadEnd, units: Array) -> list[int]:
    """The coordinates of the axis whose curvature depends most on the step."""
    narrow, wide = (whitened_derivatives(density, end.frame, h)[1] for h in (STEP, 2 * STEP))
    change = np.nan_to_num(np.abs(np.diag(wide) / np.diag(narrow) - 1), nan=np.inf)
    return _leading(end.frame.factor[:, np.argmax(change)] / units)


def _cause(density: Density, end: DeadEnd, transformed: Array) -> tuple[Cause, list[int]]:
    units = _units(density, end.start)
    escaped = transformed & (np.abs(end.point - end.start) > 2 * FAR)
    if scales := _funnel(density, end, units, transformed):
        return Cause.FUNNEL, scales
    if not escaped.any() and (jumps := _jumps(density, end, units)):
        return Cause.JUMP, jumps
    if (blocked := blocked_coordinates(density, end.point, units)).any():
        return Cause.BOUNDARY, np.flatnonzero(blocked).tolist()
    if flat := _flat(density, end, units):
        cause, involved = flat
        at_edge = cause == Cause.SEPARATION and transformed[involved].all()
        return (Cause.ESCAPE, involved) if at_edge else flat
    if escaped.any():
        return Cause.ESCAPE, np.flatnonzero(escaped).tolist()
    if kinks := _kinks(density, end):
        return Cause.KINK, kinks
    cause = Cause.UNCONVERGED if end.still_rising else Cause.DEGENERATE
    return cause, _unsteady(density, end, units)


def explain(density: Density, end: DeadEnd, transformed: Array) -> Irregularity:
    """Probe the density around a dead end.

    ``transformed`` marks the coordinates in which infinity stands for the edge of a range.
    """
    with np.errstate(all="ignore"):
        return Irregularity(*_cause(density, end, transformed), end.point, end.logp)
