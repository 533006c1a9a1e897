"""Evaluate the log density on lines and planes through the centre of a normal, for plots.

Directions are unit vectors in whitened coordinates, so distances are in the normal's standard
deviations. The *fall* at a point is the log density at the centre less that at the point.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal
from pymc_normality._core.ranking import largest, ranked
from pymc_normality._importance.proposals.distributions import along_rays

PLOTTED_DISTANCES = np.linspace(-4, 4, 81)
RANKING_DISTANCES = np.array([-3.0, -1.5, 1.5, 3.0])  # at which rays are compared
# When rays are compared, a fall counts as at most that of a normal at six standard deviations.
MAX_FALL = 18
MAX_RISE = 50
RANDOM_RAYS = 64  # under 3 degrees apart on average in a plane

# In place of a coordinate, for a ray that follows no single parameter.
MIXED_RAY = -1
RAY_TO_MODE = -2

# The points along a side of the grid: as many as the work allows, within these limits.
MIN_GRID_POINTS = 41
MAX_GRID_POINTS = 121
GRID_WORK = 2e8  # array elements, at about a nanosecond each
GRID_HALF_WIDTHS = (4.5, 9.0, 18.0)  # which are tried in turn


@dataclass(frozen=True, eq=False)
class Rays:
    """The log density along some lines through the centre of the normal.

    Attributes
    ----------
    distances : array of shape (distances,)
        From the centre, with either sign.
    log_density : array of shape (rays, distances)
        Less that at the centre.
    coordinates : list of int
        The parameter that each ray follows, or MIXED_RAY or RAY_TO_MODE.
    moves : array of shape (rays, size)
        How far a unit step along each ray moves each parameter, in that parameter's sds.
    """

    distances: Array
    log_density: Array
    coordinates: list[int]
    moves: Array


@dataclass(frozen=True, eq=False)
class Plane:
    """The true and the normal log density on a grid over two parameters.

    Attributes
    ----------
    values : array of shape (2, rows, columns)
        The two parameters at each point.
    true_fall, normal_fall : arrays of shape (rows, columns)
        How far each log density has fallen from the centre.
    marks : array of shape (1, 2) or (2, 2)
        The two parameters at the centre, and then at any other mode.
    """

    values: Array
    true_fall: Array
    normal_fall: Array
    marks: Array


def _normalised(rows: Array) -> Array:
    return rows / np.linalg.norm(rows, axis=1)[:, None]


def _relative_logp(density: Density, normal: Normal, directions: Array, distances: Array) -> Array:
    """Return the log density less that at the centre, of shape (rays, distances).

    ``directions`` has the shape (rays, size).
    """
    logp = along_rays(density, normal.mean, directions @ normal.factor.T, distances)
    return logp - density.logp(normal.mean[None])[0]


def _departures(density: Density, normal: Normal, directions: Array) -> Array:
    """Return how far the log density is from the normal's parabola on each ray, of shape (rays,).

    The signed root of twice the fall is the distance at which the normal has fallen as much. That
    is compared with the true distance, so a tail that is too heavy counts like one that is too
    light. ``directions`` has the shape (rays, size).
    """
    fall = -_relative_logp(density, normal, directions, RANKING_DISTANCES)
    fall = np.clip(fall, -MAX_RISE, MAX_FALL)
    normal_distances = np.sign(fall) * np.sqrt(2 * np.abs(fall))
    return np.abs(normal_distances - np.abs(RANKING_DISTANCES)).sum(axis=1)


def worst_coordinates(density: Density, normal: Normal, candidates: Sequence[int]) -> list[int]:
    """Return these parameters in order of the departure along their rays, the worst first."""
    departures = _departures(density, normal, _normalised(normal.factor[list(candidates)]))
    # Ties are relative, so one is added to make departures of almost nothing tie too.
    return [candidates[i] for i in ranked(1 + departures)]


def _worst_mixed_direction(density: Density, normal: Normal, skew: Array | None) -> Array:
    """Return the worst of the direction ``skew`` and some random ones, of shape (size,)."""
    # A fixed seed, so that a report always draws the same plot.
    directions = np.random.default_rng(0).standard_normal((RANDOM_RAYS, normal.mean.size))
    if skew is not None and np.isfinite(skew).all() and np.linalg.norm(skew) > 1e-6:
        directions[0] = skew
    directions = _normalised(directions)
    worst = directions[largest(1 + _departures(density, normal, directions))]
    # The parameter that moves most is to increase, as it does along its ray.
    moves = normal.factor @ worst / normal.sd
    return worst * np.sign(moves[largest(np.abs(moves))])


def worst_rays(
    density: Density,
    normal: Normal,
    candidates: Sequence[int] | None,
    count: int,
    skew: Array | None = None,
    other_mode: Array | None = None,
) -> Rays:
    """Return the rays of the ``count`` parameters along which the density is least normal.

    A parameter's ray moves the others by their regression on it under the normal.

    Parameters
    ----------
    candidates : sequence of int, or None
        The parameters to choose from. None stands for all, and allows two more rays: one that mixes
        parameters, if it is clearly worse than the others, and one through ``other_mode``.
    skew : array of shape (size,), optional
        The whitened second-order mean, whose direction is tried for the mixed ray.
    other_mode : array of shape (size,), optional
        A second mode. The distances then go on beyond it.
    """
    coordinates = worst_coordinates(density, normal, candidates or range(normal.mean.size))[:count]
    directions = _normalised(normal.factor[coordinates])
    distances = PLOTTED_DISTANCES
    if candidates is None:
        mixed = _worst_mixed_direction(density, normal, skew)
        of_worst, of_mixed = _departures(density, normal, np.array([directions[0], mixed]))
        is_clearly_worse = of_mixed > 1.1 * of_worst + 0.01
        if is_clearly_worse:
            directions = np.vstack([directions, mixed])
            coordinates.append(MIXED_RAY)
    if candidates is None and other_mode is not None:
        whitened_mode = normal.whiten(other_mode)
        mode_distance = np.linalg.norm(whitened_mode)
        directions = np.vstack([directions, whitened_mode / mode_distance])
        coordinates.append(RAY_TO_MODE)
        between = np.linspace(0, mode_distance, PLOTTED_DISTANCES.size)
        distances = np.unique([PLOTTED_DISTANCES, mode_distance + PLOTTED_DISTANCES, between])
    log_density = _relative_logp(density, normal, directions, distances)
    moves = directions @ normal.factor.T / normal.sd
    return Rays(distances, log_density, coordinates, moves)


def evaluate_plane(
    density: Density, normal: Normal, pair: Sequence[int], other_mode: Array | None = None
) -> Plane:
    """Evaluate the density over two parameters, with the others at their conditional mean.

    That mean is the normal's, whose contours on this plane are those of its marginal of the pair.
    The grid is square in whitened coordinates, so it resolves any correlation. It grows to hold the
    99% contour, and the pair's values at ``other_mode``, which has the shape (size,).
    """
    pair = list(pair)
    whitened_basis = np.linalg.qr(_normalised(normal.factor[pair]).T)[0]  # (size, 2)
    basis = (normal.factor @ whitened_basis).T  # (2, size)
    centre_logp = density.logp(normal.mean[None])[0]
    # The places in the plane about which the grid is finest.
    foci = np.zeros((1, 2))
    if other_mode is not None:
        foci = np.vstack([foci, normal.whiten(other_mode) @ whitened_basis])

    affordable = np.sqrt(GRID_WORK / (density.cost + density.size)) / len(foci)
    odd_count = int(np.clip(affordable, MIN_GRID_POINTS, MAX_GRID_POINTS)) | 1
    evenly_spaced = np.linspace(-1, 1, odd_count)
    fall_at_99_percent = chdtri(2, 0.01) / 2
    for half_width in GRID_HALF_WIDTHS:
        offsets = 2 * np.sinh(evenly_spaced * np.arcsinh(half_width / 2))  # finest in the middle
        sides = [np.unique(offsets + focus[:, None]) for focus in foci.T]
        grid = np.stack(np.meshgrid(*sides), axis=-1)  # (rows, columns, 2)
        true_fall = centre_logp - np.array([density.logp(normal.mean + x @ basis) for x in grid])
        least_fall_at_edge = min(true_fall[[0, -1]].min(), true_fall[:, [0, -1]].min())
        if least_fall_at_edge > fall_at_99_percent:
            break

    values = normal.mean[pair] + grid @ basis[:, pair]
    marks = normal.mean[pair] + foci @ basis[:, pair]
    normal_fall = (grid**2).sum(axis=-1) / 2
    return Plane(np.moveaxis(values, -1, 0), true_fall, normal_fall, marks)
