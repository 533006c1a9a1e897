"""The most probable points of a rare event.

Such a *design point* (Hasofer and Lind 1974) lies on the event's boundary. An event may have
several, as ``abs(x) > 5`` has two.
"""

from collections.abc import Callable

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._importance.tails.regions import (
    Region,
    bisected,
    entry_distances,
    unit_rows,
)

MAX_STEPS = 30  # along the boundary
MIN_GAIN = 0.01  # in the log density, that a step must be expected to bring
SAME_DIRECTION = 0.95  # the cosine of the angle within which two points are taken to be one
STARTS = 12  # the draws nearest to an event, from which its design points are sought
CANDIDATES = 256  # among so many, further starts are sought for other parts of the event
MAX_PARTS = 64
SPREAD = 4  # which puts one draw in fifteen beyond six standard deviations, along any one axis


def starts_among(draws: Array, region: Region) -> Array:
    """Return the draws (starts, size) from which to seek a region's design points.

    They are the nearest, and the nearest for each set of coordinates on which the margin depends.
    So an event such as ``x.max() > 5`` gets a start for each of its parts. A part that is in larger
    units may set the margin only far out, so the draws are also tried further from their mean.
    """
    nearest = draws[np.argsort(-region.margin(draws))[:CANDIDATES]]
    centre = draws.mean(axis=0)
    tried = np.vstack([nearest, centre + SPREAD * (draws[:CANDIDATES] - centre)])
    _, firsts = np.unique(np.packbits(region.gradient(tried) != 0, axis=1), True, axis=0)
    return tried[np.union1d(np.arange(min(STARTS, len(nearest))), np.sort(firsts)[:MAX_PARTS])]


def _onto_boundary(margin: Callable[[Array], Array], z: Array, inwards: Array) -> Array:
    """Move points (points, size) just inside the boundary along unit directions; else NaN."""
    is_inside = margin(z) > 0
    signs = np.where(is_inside, -1.0, 1.0)
    moves = signs[:, None] * inwards

    def margin_at(rows: Array, distances: Array) -> Array:
        return signs[rows] * margin(z[rows] + distances[:, None] * moves[rows])

    distances = entry_distances(margin_at, len(z))
    on_boundary = z + np.where(np.isfinite(distances), distances, np.nan)[:, None] * moves
    has_left = is_inside & np.isfinite(distances)
    if has_left.any():  # those are just outside, and go back in
        outside, back = on_boundary[has_left], inwards[has_left]
        short = bisected(
            lambda t: margin(outside + t[:, None] * back) > 0,
            0 * distances[has_left],
            distances[has_left],
        )
        on_boundary[has_left] += short[:, None] * back
    return on_boundary


def _distinct(z: Array, logp: Array) -> Array:
    """Return the indices of the highest point in each direction from the origin, the best first."""
    directions = unit_rows(z)
    kept: list[int] = []
    for i in np.argsort(-logp)[: np.isfinite(logp).sum()]:
        if not (directions[kept] @ directions[i] > SAME_DIRECTION).any():
            kept.append(i)
    return np.array(kept, int)


def design_points(whitened: Density, region: Region, starts: Array) -> Array:
    """Return the distinct local maxima (points, size) of a density on a region's boundary.

    All are in coordinates in which the density is roughly a standard normal. There a unit step
    along the boundary is that of Rackwitz and Fiessler (1978), and is halved while it fails.
    ``starts``, of shape (starts, size), are draws that lie towards the region.
    """
    by_gradient = _onto_boundary(region.margin, starts, unit_rows(region.gradient(starts)))
    # Under heavy tails a rare event comes about as the less rare ones do, only further out.
    by_ray = _onto_boundary(region.margin, starts, unit_rows(starts))
    z = np.vstack([by_gradient, by_ray])
    z = z[np.isfinite(z).all(axis=1)]
    if not len(z):
        return z
    logp, gradient = whitened.logp_and_gradient(z)
    lengths = np.ones(len(z))
    for _ in range(MAX_STEPS):
        kept = _distinct(z, logp)
        z, logp, gradient, lengths = z[kept], logp[kept], gradient[kept], lengths[kept]
        if not kept.size:
            break
        inwards = unit_rows(region.gradient(z))
        tangents = gradient - np.vecdot(gradient, inwards)[:, None] * inwards
        rows = np.flatnonzero(lengths * np.vecdot(tangents, tangents) > MIN_GAIN)
        if not rows.size:
            break
        moved = z[rows] + lengths[rows, None] * tangents[rows]
        moved = _onto_boundary(region.margin, moved, inwards[rows])
        new_logp, new_gradient = whitened.logp_and_gradient(np.nan_to_num(moved))
        is_better = (new_logp > logp[rows]) & np.isfinite(moved).all(axis=1)
        better = rows[is_better]
        z[better], logp[better], gradient[better] = (
            x[is_better] for x in (moved, new_logp, new_gradient)
        )
        lengths[rows] *= np.where(is_better, 1.3, 0.35)
    return z[_distinct(z, logp)]
