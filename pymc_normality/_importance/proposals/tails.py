"""A distribution that follows polynomial tails, which the rest of a proposal ends too soon.

Such a tail is a thin spike in whitened coordinates, and need not lie along an axis. A spherical
Student t seldom hits it, so no weight is large and k-hat shows nothing, while the draws lack the
far quantiles. Here each spike is found by following a ridge, and gets an axis of its own.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import qr

from pymc_normality._core.density import Array, Density
from pymc_normality._core.ranking import ranked
from pymc_normality._importance.proposals.distributions import (
    MAX_SHIFT,
    RADII,
    RAY,
    Product,
    along_rays,
    non_normal_axes,
    ray_quantiles,
)
from pymc_normality._laplace.third_order import mean_shift
from pymc_normality._optimize.mode import Mode

# The distances, in standard deviations, at which a ridge is located, and the falls at which it is
# left. The first two define a heavy tail: a Student t with 5 degrees of freedom has one, and the
# logarithm of a half-Cauchy or exponential variable, which a proposal covers anyway, has none.
WALK = ((8.0, 12.0), (60.0, 20.0), (500.0, 20.0), (4000.0, 20.0))
NEWTON_STEPS = 3  # back to the ridge at each distance
MIN_NEW_SINE = 0.5  # of the angle between a tail and those before it, or it is one of them
# Out to these, a Student t with half a degree of freedom has all but a millionth of its mass.
FAR_RADII = RADII[-1] * 4.0 ** np.arange(1, 16)
LONG_RAY = np.r_[-FAR_RADII[::-1], RAY, FAR_RADII]
# The normal scores of the quantiles. A heavy tail's curve so sharply that they must be close: the
# variance that each axis adds to the log weights goes as the square of their distance.
SCORES = np.r_[-40, np.linspace(-4.5, 4.5, 109), 40]
NEGLIGIBLE_LOG_MASS = -14.0  # a millionth of the mass, for each factor of e in the distance


@dataclass(frozen=True, eq=False)
class ObliqueProduct:
    """The ``Distribution`` of ``offset + x @ axes``, with x from ``product``.

    ``offset`` has the shape ``(size,)``. The rows of ``axes``, ``(size, size)``, are unit vectors
    that need not be orthogonal.
    """

    product: Product
    axes: Array
    offset: Array

    @cached_property
    def _inverse_and_log_det(self) -> tuple[Array, float]:
        return np.linalg.inv(self.axes), float(np.linalg.slogdet(self.axes)[1])

    def draw(self, rng: np.random.Generator, count: int, size: int) -> Array:
        return self.offset + self.product.draw(rng, count, size) @ self.axes

    def from_normals(self, normals: Array, uniforms: Array) -> Array:
        return self.offset + self.product.from_normals(normals, uniforms) @ self.axes

    def logpdf(self, z: Array) -> Array:
        inverse, log_det = self._inverse_and_log_det
        return self.product.logpdf((z - self.offset) @ inverse) - log_det


def _onto_ridges(
    density: Density, mode: Mode, z: Array, fixed: Array, max_fall: float
) -> tuple[Array, Array]:
    """Move whitened points uphill, each at right angles to its unit vector in ``fixed``.

    Both have the shape ``(walks, size)``. Returns the points, and their falls ``(walks,)``. The
    steps use the mode's Hessian, and are made only where they promise a fall below ``max_fall``.
    """
    z = z.copy()
    trial = z.copy()
    falls = np.full(len(z), np.inf)
    rows = np.arange(len(z))
    for _ in range(NEWTON_STEPS + 1):
        logp, gradient = density.logp_and_gradient(mode.normal.points(trial))
        steps = gradient @ mode.normal.factor
        steps -= np.sum(steps * fixed[rows], axis=1, keepdims=True) * fixed[rows]
        new_falls = mode.logp - logp
        is_better = new_falls < falls[rows]
        z[rows[is_better]] = trial[is_better]
        falls[rows[is_better]] = new_falls[is_better]
        # Twice the predicted gain, since a tail is flatter than the mode.
        goes_on = is_better & (new_falls - np.sum(steps**2, axis=1) < max_fall)
        trial = (trial + steps)[goes_on]
        rows = rows[goes_on]
        if not rows.size:
            break
    return z, falls


def _ridge_directions(density: Density, mode: Mode, coordinates: Array) -> Array:
    """Whitened unit vectors ``(ridges, size)`` to where these coordinates' long ridges are left.

    Each coordinate is moved both ways, with the others kept near their conditional mode.
    """
    marginal = mode.normal.factor[coordinates] / mode.normal.sd[coordinates, None]
    fixed = np.vstack([marginal, -marginal])
    slopes = fixed.copy()  # the whitened move for each standard deviation of the coordinate
    reached = np.zeros(len(fixed), int)
    rows = np.arange(len(fixed))
    for distance, max_fall in WALK:
        if not rows.size:
            break
        z, falls = _onto_ridges(density, mode, distance * slopes[rows], fixed[rows], max_fall)
        rows = rows[falls < max_fall]
        slopes[rows] = z[falls < max_fall] / distance
        reached[rows] += 1
    farthest_first = ranked(reached)
    slopes = slopes[farthest_first[reached[farthest_first] >= 2]]
    return slopes / np.linalg.norm(slopes, axis=1, keepdims=True)


def _heavy_directions(density: Density, mode: Mode, coordinates: Array) -> Array:
    """Independent whitened unit vectors ``(tails, size)`` along which the density has heavy tails.

    The mass must thin out along each, since a plateau or an endless tail is for other checks.
    """
    directions = _ridge_directions(density, mode, coordinates)
    (near, _), (far, max_fall) = WALK[:2]
    steps = directions @ mode.normal.factor.T
    falls = mode.logp - along_rays(density, mode.point, steps, np.array([near, far]))
    thins_out = falls[:, 1] - falls[:, 0] > np.log(far / near)
    chosen = []
    span = np.empty((0, density.size))  # orthonormal rows
    for direction in directions[thins_out & (falls[:, 1] < max_fall)]:
        new_part = direction - (span @ direction) @ span
        if (sine := np.linalg.norm(new_part)) > MIN_NEW_SINE:
            chosen.append(direction)
            span = np.vstack([span, new_part / sine])
    return np.reshape(chosen, (-1, density.size))


def _falls_on_long_rays(density: Density, mode: Mode, steps: Array) -> Array:
    """The falls ``(rays, len(LONG_RAY))`` at those multiples of steps ``(rays, size)``.

    Beyond ``RAY`` they are infinite from where the mass is negligible, or has stopped thinning out.
    """
    falls = mode.logp - along_rays(density, mode.point, steps, RAY)
    sides = []
    for sign, last_falls in ((-1, falls[:, 0]), (1, falls[:, -1])):
        far_falls = np.full((len(steps), FAR_RADII.size), np.inf)
        log_masses = np.log(RADII[-1]) - last_falls
        rows = np.arange(len(steps))
        for i, radius in enumerate(FAR_RADII):
            rows = rows[log_masses[rows] > NEGLIGIBLE_LOG_MASS]
            logp = along_rays(density, mode.point, steps[rows], np.array([sign * radius]))[:, 0]
            new_log_masses = np.log(radius) + logp - mode.logp
            thins_out = new_log_masses < log_masses[rows]
            log_masses[rows] = np.where(thins_out, new_log_masses, -np.inf)
            far_falls[rows, i] = np.log(radius) - log_masses[rows]
        sides.append(far_falls)
    return np.hstack([sides[0][:, ::-1], falls, sides[1]])


def fit_tails(density: Density, mode: Mode, coordinates: Array) -> ObliqueProduct | None:
    """Fit a product with an axis along each heavy tail of these coordinates; None if there is none.

    It is a distribution of the mode's whitened coordinates.
    """
    if density.concave or not coordinates.size:  # a log-concave tail is at most exponential
        return None
    heavy = _heavy_directions(density, mode, coordinates)
    if not len(heavy):
        return None
    # The other axes stay as near to the mode's own as they can, where the density may factorise.
    axes = np.vstack([heavy, _complement(heavy)])
    steps = axes @ mode.normal.factor.T
    shaped = np.union1d(np.arange(len(heavy)), non_normal_axes(density, mode, steps))
    falls = _falls_on_long_rays(density, mode, steps[shaped])
    product = Product(
        shaped, np.array([ray_quantiles(row, LONG_RAY, SCORES) for row in falls]), SCORES
    )

    # The third derivatives give the means of the other axes better than their rays do.
    shift = np.zeros(density.size)
    if mode.third_is_stable:
        shift = np.clip(axes @ mean_shift(mode), -MAX_SHIFT, MAX_SHIFT)
        shift[shaped] -= product.means
        shift[: len(heavy)] = 0
    return ObliqueProduct(product, axes, np.clip(shift, -MAX_SHIFT, MAX_SHIFT) @ axes)


def _complement(directions: Array) -> Array:
    """Orthonormal rows at right angles to ``directions`` ``(count, size)``, near to the axes."""
    pivots = qr(directions, mode="r", pivoting=True)[1]
    others = np.eye(directions.shape[1])[np.sort(pivots[len(directions) :])]
    return np.linalg.qr(np.vstack([directions, others]).T)[0].T[len(directions) :]
