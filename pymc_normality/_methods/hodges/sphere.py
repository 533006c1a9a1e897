"""The search for the directions in which a quantity along rays is least and greatest.

It surveys random and likely directions, and runs L-BFGS on the sphere from the best of them.
Directions are whitened unit vectors, in arrays of shape ``(directions, size)``. A ``sign`` of 1
asks for the greatest value, and -1 for the least.
"""

from dataclasses import dataclass

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal
from pymc_normality._core.ranking import largest, ranked
from pymc_normality._methods.hodges.rays import (
    RayQuantity,
    RayStatus,
    RayValues,
)
from pymc_normality._optimize.differences import differences
from pymc_normality._optimize.lbfgs import lbfgs

WORK = 2e8  # array elements, at about a nanosecond each, for each stage of one search
TIE = 1e-9  # relative; directions that are equal by symmetry differ by less, from rounding
AXES_KEPT = 8  # of the axes along which the density is highest, and of those where it is lowest
STEP = 0.1  # standard deviations; the differences only suggest starts, so they may be crude

# The sizes of the stages. Where there is a least and a most, the work that is allowed decides.
RANDOM_PAIRS = (32, 256)  # of opposite directions in a survey
ASCENTS = (2, 12)
ITERATIONS = (15, 60)  # of each ascent
RAYS_PER_ASCENT = 30
WARM_ITERATIONS = 10  # of an ascent from the extreme of a similar quantity
MAX_COSINE = 0.95  # between the starts of two ascents
RANDOM_STEP_SIZES = np.geomspace(0.3, 1e-3, 10)
RANDOM_STEPS = 16  # of each size, each tried both ways


@dataclass(frozen=True, eq=False)
class Extreme:
    """The best direction found, ``(size,)``, with the log of the quantity along it."""

    direction: Array
    value: float
    status: RayStatus


@dataclass(frozen=True, eq=False)
class Survey:
    """A quantity along many directions, of which the first ``random_count`` are uniform."""

    directions: Array
    rays: RayValues
    random_count: int


def unit_vectors(vectors: Array) -> Array:
    """Scale each row to length one, and drop those that are zero or not finite."""
    scaled = vectors / np.linalg.norm(vectors, axis=1)[:, None]
    return scaled[np.isfinite(scaled).all(axis=1) & scaled.any(axis=1)]


def _affordable_rays(quantity: RayQuantity) -> float:
    """How many rays one stage of the search can pay for."""
    density = quantity.density
    work_per_point = density.cost + 200 + 20 * density.size
    return WORK / (quantity.evaluations * work_per_point)


def likely_directions(quantity: RayQuantity, normal: Normal) -> Array:
    """Directions in which an extreme is likely to lie.

    They are, both ways, the direction of skewness, the gradient at the centre and the axes of
    least and greatest curvature; and the parameters' axes along which the density is highest and
    lowest. Such an axis moves one parameter, with the others either fixed or following it as the
    normal says.
    """
    density = quantity.density
    size = normal.mean.size
    gradient, hessian, third = differences(density, np.zeros(size), np.eye(size), STEP)
    eigenvectors = np.linalg.eigh(np.nan_to_num(hessian + hessian.T, posinf=0, neginf=0))[1]
    special = unit_vectors(np.vstack([third.sum(axis=0), gradient, eigenvectors.T[[0, -1]]]))

    axes = unit_vectors(np.vstack([normal.factor, normal.inverse_factor.T]))
    axes = np.vstack([axes, -axes])
    if len(axes) > 2 * AXES_KEPT:
        order = np.argsort(density.logp(quantity.radius * axes))
        axes = axes[np.r_[order[:AXES_KEPT], order[-AXES_KEPT:]]]
    return np.vstack([special, -special, axes])


def survey(quantity: RayQuantity, starts: Array, rng: np.random.Generator) -> Survey:
    """Compute the quantity along random directions and ``starts``, or both ways along a line."""
    size = quantity.density.size
    if size == 1:
        both = np.array([[1.0], [-1.0]])
        return Survey(both, quantity(both, fine=True), 2)
    pairs = int(np.clip(_affordable_rays(quantity) / 2, *RANDOM_PAIRS))
    half = unit_vectors(rng.standard_normal((pairs, size)))
    directions = np.vstack([half, -half, starts])
    return Survey(directions, quantity(directions), 2 * len(half))


def _lbfgs_on_sphere(quantity: RayQuantity, starts: Array, sign: float, iterations: int) -> Array:
    """The direction at which L-BFGS ends, from each start.

    It moves vectors of any length, of which only the direction counts.
    """

    def objective(vectors: Array) -> tuple[Array, Array]:
        lengths = np.linalg.norm(vectors, axis=1)[:, None]
        directions = vectors / lengths
        rays = quantity(directions, gradient=True)
        assert rays.gradients is not None
        radial = np.sum(rays.gradients * directions, axis=1)[:, None]
        values = np.where(np.isfinite(rays.values), sign * rays.values, -np.inf)
        return values, sign * (rays.gradients - radial * directions) / lengths

    on_sphere = Density(lambda x: objective(x)[0], objective, quantity.density.names)
    basis = np.eye(starts.shape[1])
    ends, _ = lbfgs(on_sphere, starts, basis, iterations=iterations, first_step=0.2, tolerance=1e-7)
    return unit_vectors(ends)


def _random_search(
    quantity: RayQuantity, direction: Array, sign: float, rng: np.random.Generator
) -> Array:
    """Improve one direction by ever smaller random steps.

    This is for where the edge of the support, or a jump, leaves the gradient no guide.
    """
    for step_size in RANDOM_STEP_SIZES:
        headings = unit_vectors(rng.standard_normal((RANDOM_STEPS, direction.size)))
        steps = step_size * headings * rng.random((RANDOM_STEPS, 1))
        trials = unit_vectors(np.vstack([direction, direction + steps, direction - steps]))
        direction = trials[np.argmax(sign * quantity(trials).values)]
    return direction


def _best_of(quantity: RayQuantity, directions: Array, sign: float) -> Extreme:
    """The best of these directions, with the quantity computed precisely."""
    rays = quantity(directions, fine=True)
    i = largest(sign * rays.values, TIE)
    return Extreme(directions[i], float(rays.values[i]), RayStatus(rays.status[i]))


def _distinct_starts(surveyed: Survey, sign: float, count: int) -> Array:
    """Up to ``count`` of the best directions of a survey, each apart from those before it.

    The very best are often neighbours, which would all lead to the same extreme.
    """
    directions = surveyed.directions
    pending = ranked(sign * surveyed.rays.values, TIE)
    chosen: list[int] = []
    while pending.size and len(chosen) < count:
        chosen.append(pending[0])
        pending = pending[directions[pending] @ directions[pending[0]] < MAX_COSINE]
    return directions[chosen]


def find_extreme(
    quantity: RayQuantity, surveyed: Survey, sign: float, rng: np.random.Generator
) -> Extreme:
    """Search from a survey for the greatest value if ``sign`` is 1, or the least if it is -1."""
    if surveyed.directions.shape[1] == 1:
        return _best_of(quantity, surveyed.directions, sign)
    affordable = _affordable_rays(quantity)
    count = int(np.clip(affordable / RAYS_PER_ASCENT, *ASCENTS))
    iterations = int(np.clip(affordable / count, *ITERATIONS))
    ends = _lbfgs_on_sphere(quantity, _distinct_starts(surveyed, sign, count), sign, iterations)
    best = _best_of(quantity, ends, sign)
    if best.status != RayStatus.REGULAR and np.isfinite(best.value):
        improved = _random_search(quantity, best.direction, sign, rng)
        best = _best_of(quantity, np.vstack([best.direction, improved]), sign)
    return best


def extreme_near(quantity: RayQuantity, starts: Array, sign: float) -> Extreme:
    """The extreme that a short ascent finds from the best of ``starts``.

    Given the extremes of a similar quantity, it takes a small part of the cost of a search.
    """
    start = _best_of(quantity, starts, sign).direction[None]
    return _best_of(quantity, _lbfgs_on_sphere(quantity, start, sign, WARM_ITERATIONS), sign)
