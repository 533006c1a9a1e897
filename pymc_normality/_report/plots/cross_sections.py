"""The log density on lines and planes through the centre of a normal, for plots."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal
from pymc_normality._core.ranking import largest, ranked
from pymc_normality._importance.proposals.distributions import along_rays

DISTANCES = np.linspace(-4, 4, 81)  # in standard deviations of the normal
PROBES = np.array([-3.0, -1.5, 1.5, 3.0])
RANDOM_RAYS = 64  # under 3 degrees apart on average in a plane
MIXED, TO_MODE = -1, -2
COARSE, FINE = 41, 121  # points along a side of the grid
GRID_WORK = 2e8  # array elements, at about a nanosecond each
REACHES = (4.5, 9.0, 18.0)


@dataclass(frozen=True, eq=False)
class Rays:
    """The log density at the distances along some rays (a row each), less that at the centre.

    ``coordinates`` has the parameter that each ray follows, or MIXED or TO_MODE. ``moves`` is the
    change of every parameter in one step along it, in that parameter's own standard deviations.
    """

    distances: Array
    log_density: Array
    coordinates: list[int]
    moves: Array


@dataclass(frozen=True, eq=False)
class Plane:
    """Two parameters on a grid, and how far the true and the normal log density have fallen there.

    All three have the grid's shape, after a first axis of two for ``values``. ``marks`` has
    a row for the centre, and one for any other mode.
    """

    values: Array
    true_fall: Array
    normal_fall: Array
    marks: Array


def _unit(rows: Array) -> Array:
    return rows / np.linalg.norm(rows, axis=1)[:, None]


def _relative(density: Density, normal: Normal, directions: Array, distances: Array) -> Array:
    logp = along_rays(density, normal.mean, directions @ normal.factor.T, distances)
    return logp - density.logp(normal.mean[None])[0]


def _departure(density: Density, normal: Normal, directions: Array) -> Array:
    """How far each whitened direction is from the parabola, as a distance in standard deviations.

    The signed root of twice the fall is the distance at which the normal has fallen as much, so a
    tail that is too heavy counts like one that is too light.
    """
    fall = np.clip(-_relative(density, normal, directions, PROBES), -50, 18)
    return np.abs(np.sign(fall) * np.sqrt(2 * np.abs(fall)) - np.abs(PROBES)).sum(axis=1)


def worst_coordinates(density: Density, normal: Normal, among: Sequence[int]) -> list[int]:
    """The parameters in order of the departure along their rays, the worst first."""
    departure = _departure(density, normal, _unit(normal.factor[list(among)]))
    return [among[i] for i in ranked(1 + departure)]  # so that departures of nothing tie too


def _mixed_ray(density: Density, normal: Normal, skew: Array | None) -> Array:
    """The worst of the whitened direction ``skew`` and some random ones."""
    # A fixed seed, so that a report always draws the same plot.
    directions = np.random.default_rng(0).standard_normal((RANDOM_RAYS, normal.mean.size))
    if skew is not None and np.isfinite(skew).all() and np.linalg.norm(skew) > 1e-6:
        directions[0] = skew
    directions = _unit(directions)
    worst = directions[largest(1 + _departure(density, normal, directions))]
    moves = normal.factor @ worst / normal.sd
    return worst * np.sign(moves[largest(np.abs(moves))])  # as a parameter's own ray runs


def worst_rays(
    density: Density,
    normal: Normal,
    among: Sequence[int] | None,
    count: int,
    skew: Array | None = None,
    other_mode: Array | None = None,
) -> Rays:
    """The rays of the ``count`` parameters along which the density is least like the normal's.

    A parameter's ray moves the others by their regression on it. Unless some are chosen, two more
    rays may follow: one that mixes parameters, if it is worse than those, and one through the point
    ``other_mode``, near which the distances then go on.
    """
    coordinates = worst_coordinates(density, normal, among or range(normal.mean.size))[:count]
    directions, distances = _unit(normal.factor[coordinates]), DISTANCES
    if among is None:
        mixed = _mixed_ray(density, normal, skew)
        worst, rival = _departure(density, normal, np.array([directions[0], mixed]))
        if rival > 1.1 * worst + 0.01:
            directions, coordinates = np.vstack([directions, mixed]), [*coordinates, MIXED]
    if among is None and other_mode is not None:
        towards = normal.whiten(other_mode)
        far = np.linalg.norm(towards)
        directions, coordinates = np.vstack([directions, towards / far]), [*coordinates, TO_MODE]
        distances = np.unique([DISTANCES, far + DISTANCES, np.linspace(0, far, DISTANCES.size)])
    return Rays(
        distances,
        _relative(density, normal, directions, distances),
        coordinates,
        directions @ normal.factor.T / normal.sd,
    )


def plane(
    density: Density, normal: Normal, pair: Sequence[int], other_mode: Array | None = None
) -> Plane:
    """The density over two parameters, with the others at their mean under the normal given those.

    On that plane the normal's contours are those of its marginal of the pair. The grid is square
    in whitened coordinates, so it resolves any correlation, and grows to hold the 99% contour and
    the pair's values at the point ``other_mode``.
    """
    pair = list(pair)
    span = np.linalg.qr(_unit(normal.factor[pair]).T)[0]
    steps, centre = (normal.factor @ span).T, density.logp(normal.mean[None])[0]
    foci = np.zeros((1, 2))
    if other_mode is not None:
        foci = np.vstack([foci, normal.whiten(other_mode) @ span])
    affordable = np.sqrt(GRID_WORK / (density.cost + density.size)) / len(foci)
    even = np.linspace(-1, 1, int(np.clip(affordable, COARSE, FINE)) | 1)
    for reach in REACHES:
        side = 2 * np.sinh(even * np.arcsinh(reach / 2))  # finest in the middle
        z = np.stack(np.meshgrid(*(np.unique(side + x[:, None]) for x in foci.T)), axis=-1)
        fall = centre - np.array([density.logp(normal.mean + row @ steps) for row in z])
        if min(fall[[0, -1]].min(), fall[:, [0, -1]].min()) > chdtri(2, 0.01) / 2:
            break
    values, marks = (normal.mean[pair] + x @ steps[:, pair] for x in (z, foci))
    return Plane(np.moveaxis(values, -1, 0), fall, (z**2).sum(axis=-1) / 2, marks)
