"""The directions in which a measure along rays is least and greatest."""

from dataclasses import dataclass

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal
from pymc_normality._core.ranking import largest, ranked
from pymc_normality._methods.hodges.rays import Measure, Ray, Reading
from pymc_normality._optimize.differences import differences
from pymc_normality._optimize.lbfgs import lbfgs

WORK = 2e8  # array elements, at about a nanosecond each, for each stage of one search
MIRRORED = 1e-9  # relative; directions that are equal by symmetry differ by less, from rounding
AXES_KEPT = 8  # of the axes along which the density is highest, and of those where it is lowest
STEP = 0.1  # standard deviations; the differences only suggest starts, so they may be crude


@dataclass(frozen=True, eq=False)
class Extreme:
    """A direction, the log of the measure along it, and what the ray met."""

    direction: Array
    value: float
    status: Ray


@dataclass(frozen=True, eq=False)
class Survey:
    """Directions and their readings. The first ``random`` are uniform on the sphere."""

    directions: Array
    reading: Reading
    random: int


def unit(vectors: Array) -> Array:
    """The rows that have a direction, at length one."""
    scaled = vectors / np.linalg.norm(vectors, axis=1)[:, None]
    return scaled[np.isfinite(scaled).all(axis=1) & scaled.any(axis=1)]


def _affordable(measure: Measure) -> float:
    density = measure.density
    return WORK / (measure.evaluations * (density.cost + 200 + 20 * density.size))


def promising(measure: Measure, normal: Normal) -> Array:
    """Starts: the skew, the slope at the centre, the ends of the curvature, and the best axes.

    An axis moves one parameter, with the others either fixed or following it as the normal says.
    """
    density, size = measure.density, normal.mean.size
    slope, first, second = differences(density, np.zeros(size), np.eye(size), STEP)
    bends = np.linalg.eigh(np.nan_to_num(first + first.T, posinf=0, neginf=0))[1].T[[0, -1]]
    special = unit(np.vstack([second.sum(axis=0), slope, bends]))
    axes = unit(np.vstack([normal.factor, normal.inverse_factor.T]))
    axes = np.vstack([axes, -axes])
    if len(axes) > 2 * AXES_KEPT:
        order = np.argsort(density.logp(measure.radius * axes))
        axes = axes[np.r_[order[:AXES_KEPT], order[-AXES_KEPT:]]]
    return np.vstack([special, -special, axes])


def survey(measure: Measure, starts: Array, rng: np.random.Generator) -> Survey:
    """Read the measure in random directions and at the starts. A line has just two directions."""
    size = measure.density.size
    if size == 1:
        both = np.array([[1.0], [-1.0]])
        return Survey(both, measure(both, fine=True), 2)
    half = unit(rng.standard_normal((int(np.clip(_affordable(measure) / 2, 32, 256)), size)))
    directions = np.vstack([half, -half, starts])
    return Survey(directions, measure(directions), 2 * len(half))


def _ascend(measure: Measure, starts: Array, sign: float, iterations: int) -> Array:
    """L-BFGS on vectors of any length, of which only the direction counts."""

    def objective(vectors: Array) -> tuple[Array, Array]:
        lengths = np.linalg.norm(vectors, axis=1)[:, None]
        directions = vectors / lengths
        reading = measure(directions, gradient=True)
        assert reading.gradients is not None
        radial = np.sum(reading.gradients * directions, axis=1)[:, None]
        values = np.where(np.isfinite(reading.values), sign * reading.values, -np.inf)
        return values, sign * (reading.gradients - radial * directions) / lengths

    on_sphere = Density(lambda x: objective(x)[0], objective, measure.density.names)
    basis = np.eye(starts.shape[1])
    return unit(
        lbfgs(on_sphere, starts, basis, iterations=iterations, first_step=0.2, tolerance=1e-7)[0]
    )


def _grope(measure: Measure, direction: Array, sign: float, rng: np.random.Generator) -> Array:
    """Ever smaller random steps, for where a wall or a jump leaves the gradient no guide."""
    for spread in np.geomspace(0.3, 1e-3, 10):
        steps = spread * unit(rng.standard_normal((16, direction.size))) * rng.random((16, 1))
        trials = unit(np.vstack([direction, direction + steps, direction - steps]))
        direction = trials[np.argmax(sign * measure(trials).values)]
    return direction


def _best(measure: Measure, directions: Array, sign: float) -> Extreme:
    reading = measure(directions, fine=True)
    i = largest(sign * reading.values, MIRRORED)
    return Extreme(directions[i], float(reading.values[i]), Ray(reading.status[i]))


def extreme(measure: Measure, surveyed: Survey, sign: float, rng: np.random.Generator) -> Extreme:
    """The greatest value that a search finds if ``sign`` is 1, and the least if it is -1."""
    directions = surveyed.directions
    if directions.shape[1] == 1:
        return _best(measure, directions, sign)
    rays = _affordable(measure)
    count = int(np.clip(rays / 30, 2, 12))
    # The best directions are often neighbours, so each start must lie apart from those before it.
    pending, chosen = ranked(sign * surveyed.reading.values, MIRRORED), list[int]()
    while pending.size and len(chosen) < count:
        chosen.append(pending[0])
        pending = pending[directions[pending] @ directions[pending[0]] < 0.95]
    ends = _ascend(measure, directions[chosen], sign, int(np.clip(rays / count, 15, 60)))
    best = _best(measure, ends, sign)
    if best.status != Ray.REGULAR and np.isfinite(best.value):
        groped = _grope(measure, best.direction, sign, rng)
        best = _best(measure, np.vstack([best.direction, groped]), sign)
    return best


def followed(measure: Measure, starts: Array, sign: float) -> Extreme:
    """The extreme near those of a similar measure, for a small part of the cost of a search."""
    start = _best(measure, starts, sign).direction[None]
    return _best(measure, _ascend(measure, start, sign, 10), sign)
