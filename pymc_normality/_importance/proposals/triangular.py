"""A distribution that follows curved ridges and changing scales, as among a hierarchy's scales.

The parameters are taken in order, the least normal first. As each moves away from the mode, the
later ones are followed along their ridge and their scale is allowed to change. Adding up those
effects gives a triangular map, whose density is known exactly.
"""

from dataclasses import dataclass

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._importance.proposals.distributions import (
    MAX_FALL,
    RADII,
    Distribution,
    Gaussian,
    Product,
    ray_quantiles,
)
from pymc_normality._laplace.third_order import mean_shift
from pymc_normality._optimize.mode import Mode
from pymc_normality._optimize.profile import predicted_falls

# The distances along each axis, in standard deviations, at which its ridge is located.
DISTANCES = np.array([1.5, 3, 4.5, 7, 11, 20, 60])
NODES = np.r_[-DISTANCES[::-1], 0, DISTANCES]
# At this distance a normal's log density has fallen by 4.5. A tail that has fallen by less than
# HEAVY_FALL is heavy. One that has fallen by NORMAL_FALL is normal enough to be extrapolated.
TAIL_DISTANCE = DISTANCES[1]
HEAVY_FALL = 3.5
NORMAL_FALL = 3.8
LAST_FALL = 7.0  # at any other distance, a ridge is left where it has fallen this far
# Limits on the change that one axis makes in another's log scale. Too narrow does the more harm.
MIN_LOG_SCALE = -0.3
MAX_LOG_SCALE = 1.5
MAX_SCALE_SLOPE = 0.7  # of that change, for each standard deviation


def _log_scales(slopes: Array, distances: Array, min_log_scale: float = MIN_LOG_SCALE) -> Array:
    """The changes ``(count, size)`` in the log scales at ``distances`` ``(count,)``."""
    return np.clip(slopes * distances[:, None], min_log_scale, MAX_LOG_SCALE)


@dataclass(frozen=True, eq=False)
class TriangularTransport:
    """The ``Distribution`` of draws of ``base`` that have been put through a triangular map.

    Each coordinate first gets its distribution from ``product``. It is then scaled and shifted by
    sums of terms, one for each earlier coordinate.

    Attributes
    ----------
    axes : array of shape (size, size)
        Orthonormal rows in the mode's whitened coordinates. The first moves the first parameter in
        the order, the second keeps that one fixed, and so on.
    product : Product
        The distribution along each axis.
    offsets : array of shape (size, len(NODES), size)
        For each axis and each distance along it, where the later axes have their ridge.
    slopes : array of shape (size, size)
        For each axis, the slope along it of the later axes' log scales.
    base : Distribution
    min_log_scale : float
        The most that one axis may lower another's log scale, as a negative number.
    """

    axes: Array
    product: Product
    offsets: Array
    slopes: Array
    base: Distribution
    min_log_scale: float = MIN_LOG_SCALE

    def _terms(self, axis: int, x: Array) -> tuple[Array, Array]:
        """The shifts and log scales ``(count, size)`` from values ``(count,)`` of one axis."""
        place = np.interp(x, NODES, np.arange(NODES.size))
        below = np.minimum(np.nan_to_num(place).astype(int), NODES.size - 2)
        low = self.offsets[axis, below]
        high = self.offsets[axis, below + 1]
        shifts = low + (place - below)[:, None] * (high - low)
        return shifts, _log_scales(self.slopes[axis], x, self.min_log_scale)

    def _forward(self, base_draws: Array) -> Array:
        """The map from draws of ``base`` to whitened points, both of shape ``(count, size)``."""
        x = self.product.from_normals(base_draws, np.empty(0))
        shifts, log_scales = np.zeros((2, *x.shape))
        for axis in range(x.shape[1] - 1):
            shift, log_scale = self._terms(axis, x[:, axis])
            shifts = shifts + shift
            log_scales = log_scales + log_scale
        return (shifts + np.exp(log_scales) * x) @ self.axes

    def draw(self, rng: np.random.Generator, count: int, size: int) -> Array:
        return self._forward(self.base.draw(rng, count, size))

    def from_normals(self, normals: Array, uniforms: Array) -> Array:
        return self._forward(self.base.from_normals(normals, uniforms))

    def logpdf(self, z: Array) -> Array:
        # The map is inverted an axis at a time, since each depends only on those before it.
        x = z @ self.axes.T
        shifts, log_scales = np.zeros((2, *x.shape))
        for axis in range(x.shape[1]):
            x[:, axis] = (x[:, axis] - shifts[:, axis]) * np.exp(-log_scales[:, axis])
            shift, log_scale = self._terms(axis, x[:, axis])
            shifts = shifts + shift
            log_scales = log_scales + log_scale
        base_draws, log_jacobian = self.product.to_normals(x)
        return self.base.logpdf(base_draws) + log_jacobian - log_scales.sum(axis=1)


def _ordered_axes(density: Density, mode: Mode) -> Array:
    """The ``axes`` of a transport: the parameters by heavy tails, and then by skewness.

    Only the first axis follows a marginal tail exactly, so the heaviest tails come first.
    """
    normal = mode.normal
    directions = normal.factor / normal.sd[:, None]
    falls, gains = predicted_falls(density, mode, np.arange(density.size), TAIL_DISTANCE)
    falls = falls - np.minimum(gains, 2)
    skewness = np.nan_to_num(np.abs(normal.factor @ mean_shift(mode)) / normal.sd)
    # A tail that is heavy on both sides is due to some scale, which must come before it.
    is_skewed = skewness > skewness.max() / 4
    least_falls = np.where(is_skewed, np.fmin(np.fmin(*falls), HEAVY_FALL), HEAVY_FALL)
    order = np.lexsort((-skewness.round(2), least_falls.round(1)))
    return np.linalg.qr(directions[order].T)[0].T


def _scale_slopes(logp: Array, gradient: Array, distance: float) -> Array:
    """The ``slopes`` of a transport, from the gradients at one distance either way on each axis.

    ``logp`` has the shape ``(2 * size,)`` and ``gradient`` ``(2 * size, size)``. A third derivative
    t(j, j, k) is twice the slope in k of the log scale of j.
    """
    size = gradient.shape[1]
    both_finite = np.isfinite(logp).reshape(2, -1).all(axis=0)
    slopes = np.triu((gradient[:size] + gradient[size:]).T * both_finite, 1) / (2 * distance**2)
    return np.clip(slopes, -MAX_SCALE_SLOPE, MAX_SCALE_SLOPE)


def _follow_ridges(density: Density, mode: Mode, axes: Array) -> tuple[Array, Array, Array]:
    """Walk out along each axis both ways, keeping the later axes on their ridge.

    At each distance the ridge is predicted from the last two, and corrected by one gradient step.
    The ``2 * size`` walks are the negative directions and then the positive ones. Row 0 of the
    first two results is the mode.

    Returns
    -------
    offsets : array of shape (len(DISTANCES) + 1, 2 * size, size)
        Where the later axes have their ridge.
    roots : array of shape (len(DISTANCES) + 1, 2 * size)
        The signed root of twice the fall in the log density, with the later axes integrated out by
        Laplace's method. It is extrapolated linearly once a walk has ended.
    slopes : array of shape (size, size)
        Those of the later axes' log scales.
    """
    size = density.size
    steps = axes @ mode.normal.factor.T
    directions = np.vstack([-np.eye(size), np.eye(size)])
    is_later = np.tile(np.triu(np.ones((size, size)), 1), (2, 1))

    def logp_and_gradient(x: Array) -> tuple[Array, Array]:
        logp, gradient = density.logp_and_gradient(mode.point + x @ steps)
        gradient = gradient @ steps.T
        usable = np.isfinite(logp + gradient.sum(axis=1))
        return np.where(usable, logp, -np.inf), np.where(usable[:, None], gradient, 0.0)

    distances = np.r_[0, DISTANCES]
    offsets = np.zeros((distances.size, 2 * size, size))
    roots = np.zeros((distances.size, 2 * size))
    active = np.arange(2 * size)
    for i, distance in enumerate(DISTANCES, 1):
        step_ratio = 0.0
        if i > 1:
            step_ratio = (distance - distances[i - 1]) / (distances[i - 1] - distances[i - 2])
        offsets[i] = offsets[i - 1]
        roots[i] = roots[i - 1] + step_ratio * np.maximum(roots[i - 1] - roots[i - 2], 0.1)
        if not active.size:
            continue

        last_move = (offsets[i - 1] - offsets[i - 2])[active]
        predicted = offsets[i, active] + min(step_ratio, 1.0) * last_move
        logp, gradient = logp_and_gradient(predicted + distance * directions[active])
        if i == 1:
            slopes = _scale_slopes(logp, gradient, distance)
        signed_slopes = np.vstack([-slopes, slopes])[active]
        log_scales = _log_scales(signed_slopes, np.full(active.size, distance))

        # A Newton step in the later axes, which is taken only where it would gain little.
        variances = np.exp(2 * log_scales) * is_later[active]
        gain = np.sum(gradient**2 * variances, axis=1) / 2
        offsets[i, active] = predicted + gradient * variances * (gain < 1)[:, None]

        falls = mode.logp - logp - np.minimum(gain, 1) - log_scales.sum(axis=1)
        roots[i, active] = np.sign(falls) * np.sqrt(2 * np.abs(np.minimum(falls, MAX_FALL)))
        last_fall = NORMAL_FALL if distance == TAIL_DISTANCE else LAST_FALL
        active = active[falls < last_fall]
    return offsets, roots, slopes


def _product_from(roots: Array) -> Product:
    """The distribution along each axis, from the ``roots`` of ``_follow_ridges``."""
    size = roots.shape[1] // 2
    # Beyond the last distance the root rises by another 20, so that the density ends.
    distances = np.r_[0, DISTANCES, RADII[-1]]
    at_radii = np.array([np.interp(RADII, distances, np.r_[row, 20 + row[-1]]) for row in roots.T])
    falls = np.sign(at_radii) * at_radii**2 / 2
    falls = np.column_stack([falls[:size, ::-1], np.zeros(size), falls[size:]])
    return Product(np.arange(size), np.array([ray_quantiles(row) for row in falls]))


def fit_transport(density: Density, mode: Mode) -> TriangularTransport:
    """Fit a transport about a mode, from a few gradients on each axis as far as it has mass."""
    size = density.size
    axes = _ordered_axes(density, mode)
    walks, roots, slopes = _follow_ridges(density, mode, axes)
    offsets = np.concatenate([walks[:0:-1, :size], walks[:, size:]]).transpose(1, 0, 2)
    return TriangularTransport(axes, _product_from(roots), offsets, slopes, Gaussian())
