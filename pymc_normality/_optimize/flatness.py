"""Tests for directions in which a density does not fall: ridges, and separation."""

from typing import NamedTuple

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._optimize.differences import probe_signs
from pymc_normality._optimize.mode import FailedAscent
from pymc_normality._optimize.profile_options import OPTIONS
from pymc_normality._optimize.refine import MAX_COLLINEARITY

PROBE_DISTANCE = 3.0  # in standard deviations, where a normal would fall by 4.5
FLAT = 1e-4  # a fall in log density over that distance that counts as none
NEARLY_FLAT = 0.01  # the same along a very long axis, and on both sides of a ridge


class FlatDirection(NamedTuple):
    """A direction in which the density does not fall near the end of an ascent.

    Attributes
    ----------
    is_ridge : bool
        Whether it is level both ways. If not, it rises or is level one way only, as in separation.
    direction : array of shape (size,)
    shares : array of shape (size,)
        How much each coordinate takes part, in its units. Where several directions are flat, this
        is its largest share in any of them.
    """

    is_ridge: bool
    direction: Array
    shares: Array


def flat_direction(density: Density, end: FailedAscent, units: Array) -> FlatDirection | None:
    """Look for a flat direction along the axes of the last Hessian, and along the ascent's path.

    ``units``, of shape ``(size,)``, are those in which coordinates are compared.
    """
    axes = end.whitening.factor.T
    # An axis this long has too few digits to be followed to its end, or to show a slight fall.
    lengths = np.abs(axes / units).max(axis=1)
    is_long = lengths > MAX_COLLINEARITY
    moves = axes * np.where(is_long, np.exp(OPTIONS.far) / lengths, PROBE_DISTANCE)[:, None]
    falls = end.logp - density.logp(end.point + np.vstack([moves, -moves])).reshape(2, -1)
    is_flat = np.asarray((falls < np.where(is_long, NEARLY_FLAT, FLAT)).any(axis=0))

    rising = _rising_direction(density, end, is_flat)
    if rising is not None:
        return FlatDirection(False, rising, rising / units)
    if not is_flat.any():
        return None
    higher_side = np.where(falls[0] <= falls[1], 1, -1)
    flat_axes = (axes * higher_side[:, None])[is_flat] / units
    shares = np.abs(flat_axes) / np.abs(flat_axes).max(axis=1, keepdims=True)
    is_ridge = bool((falls[:, is_flat] < NEARLY_FLAT).all())
    return FlatDirection(is_ridge, flat_axes[0] * units, shares.max(axis=0))


def _rising_direction(density: Density, end: FailedAscent, is_flat: Array) -> Array | None:
    """Return a part of the ascent's path along which the density falls behind it but not ahead.

    The parts are the travel in each coordinate alone, that along the whitened axes which
    ``is_flat`` marks, and the whole. The result has the shape ``(size,)``, or is None.
    """
    travel = end.point - end.start
    along_flat_axes = (end.whitening.whiten(end.start) * is_flat) @ -end.whitening.factor.T
    for directions in (np.diag(travel), along_flat_axes[None], travel[None]):
        fall_ahead = end.logp - density.logp(end.point + 0.5 * directions)
        fall_behind = end.logp - density.logp(end.point - directions)
        fall_beyond = end.logp - density.logp(end.point + 16 * directions)
        one_sided = (fall_ahead < 1) & (fall_behind > 100 * np.maximum(fall_ahead, FLAT))
        # An ascent that stalled among kinks also still rises, but not for long.
        falls_later = np.isfinite(fall_beyond) & (fall_beyond > 1)
        rising = one_sided & (fall_ahead < FLAT) & ~falls_later
        if rising.any() or (one_sided.any() and is_flat.any()):
            return directions[one_sided].sum(axis=0)
    return None


def is_endless_cylinder(
    density: Density, point: Array, stride: Array, units: Array, e_folds: float
) -> bool:
    """Return whether the density never falls along a straight line, nor along others beside it.

    Those then enclose an infinite mass. This takes the place of the profile for a ridge of several
    dimensions, or a cone, across which the other coordinates have no normal.

    Parameters
    ----------
    point, stride : arrays of shape (size,)
        The line is followed from the point to ``exp(e_folds)`` times the stride.
    units : array of shape (size,)
        The other lines are a small share of these away.
    """
    offsets = FLAT**0.5 * units * probe_signs(stride.size)
    along = np.r_[0, np.exp(np.linspace(0, e_folds, 8))][:, None, None] * stride
    logp = density.logp((point + offsets + along).reshape(-1, stride.size))
    logp = logp.reshape(len(along), -1)
    return bool((logp > logp[0] - 1).all())
