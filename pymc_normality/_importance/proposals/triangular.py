"""A distribution that follows curved ridges and changing spreads, as among a hierarchy's scales.

The parameters are taken in order, the least normal first. As each moves away from the mode, the
later ones are followed along their ridge and their spread is allowed to change. Adding up those
effects gives a triangular map, whose density is known exactly.
"""

from dataclasses import dataclass

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._importance.proposals.distributions import (
    RADII,
    Distribution,
    Gaussian,
    Product,
    ray_quantiles,
)
from pymc_normality._laplace.third_order import mean_shift
from pymc_normality._optimize.mode import Mode
from pymc_normality._optimize.profile import predicted_falls

STATIONS = np.array([1.5, 3, 4.5, 7, 11, 20, 60])  # standard deviations along each axis
PLACES = np.r_[-STATIONS[::-1], 0, STATIONS]
DEPTH = 7.0  # a ridge is left where it has fallen this far
HEAVY = 3.5  # a tail that has fallen less at three standard deviations, where a normal falls 4.5
NARROWEST, WIDEST = -0.3, 1.5  # changes of a log spread; one too narrow does the more harm


def _log_spreads(slopes: Array, distances: Array, narrowest: float = NARROWEST) -> Array:
    return np.clip(slopes * distances[:, None], narrowest, WIDEST)


@dataclass(frozen=True, eq=False)
class TriangularTransport:
    """Whitened points, from draws of ``base``.

    Attributes
    ----------
    axes : array
        Orthonormal rows; the first moves the first parameter, the second keeps it fixed, and so on.
    own : Product
        The distribution along each.
    offsets : array (axis, len(PLACES), axis)
        Where the later axes have their ridge.
    slopes : array (axis, axis)
        How their log spread changes.
    narrowest : float
        The most that one axis may lower it.
    """

    axes: Array
    own: Product
    offsets: Array
    slopes: Array
    base: Distribution
    narrowest: float = NARROWEST

    def _moves(self, axis: int, x: Array) -> tuple[Array, Array]:
        at = np.interp(x, PLACES, np.arange(PLACES.size))
        below = np.minimum(np.nan_to_num(at).astype(int), PLACES.size - 2)
        low, high = self.offsets[axis, below], self.offsets[axis, below + 1]
        return low + (at - below)[:, None] * (high - low), _log_spreads(
            self.slopes[axis], x, self.narrowest
        )

    def _bent(self, scores: Array) -> Array:
        x = self.own.shaped(scores, np.empty(0))
        centres, logs = np.zeros((2, *x.shape))
        for axis in range(x.shape[1] - 1):
            centre, log = self._moves(axis, x[:, axis])
            centres, logs = centres + centre, logs + log
        return (centres + np.exp(logs) * x) @ self.axes

    def draw(self, rng: np.random.Generator, count: int, size: int) -> Array:
        return self._bent(self.base.draw(rng, count, size))

    def shaped(self, normals: Array, uniforms: Array) -> Array:
        return self._bent(self.base.shaped(normals, uniforms))

    def logpdf(self, z: Array) -> Array:
        x = z @ self.axes.T
        centres, logs = np.zeros((2, *x.shape))
        for axis in range(x.shape[1]):
            x[:, axis] = (x[:, axis] - centres[:, axis]) * np.exp(-logs[:, axis])
            centre, log = self._moves(axis, x[:, axis])
            centres, logs = centres + centre, logs + log
        scores, log_jacobian = self.own.scores(x)
        return self.base.logpdf(scores) + log_jacobian - logs.sum(axis=1)


def _axes(density: Density, mode: Mode) -> Array:
    """Only the first axis follows a marginal tail exactly, so the heaviest tails come first."""
    normal = mode.normal
    rows = normal.factor / normal.sd[:, None]
    falls, gains = predicted_falls(density, mode, np.arange(density.size), STATIONS[1])
    falls = falls - np.minimum(gains, 2)
    skewness = np.nan_to_num(np.abs(normal.factor @ mean_shift(mode)) / normal.sd)
    # A tail that is heavy on both sides is due to some scale, which must come before it.
    falls = np.where(skewness > skewness.max() / 4, np.fmin(np.fmin(*falls), HEAVY), HEAVY)
    return np.linalg.qr(rows[np.lexsort((-skewness.round(2), falls.round(1)))].T)[0].T


def fit_transport(density: Density, mode: Mode) -> TriangularTransport:
    """From a few gradients along each axis, out to where the mass ends."""
    size, axes = density.size, _axes(density, mode)
    steps, own = axes @ mode.normal.factor.T, np.vstack([-np.eye(size), np.eye(size)])
    later = np.tile(np.triu(np.ones((size, size)), 1), (2, 1))

    def probe(y: Array) -> tuple[Array, Array]:
        logp, gradient = density.logp_and_gradient(mode.point + y @ steps)
        gradient = gradient @ steps.T
        usable = np.isfinite(logp + gradient.sum(axis=1))
        return np.where(usable, logp, -np.inf), np.where(usable[:, None], gradient, 0.0)

    path, roots = (
        np.zeros((STATIONS.size + 1, 2 * size, size)),
        np.zeros((STATIONS.size + 1, 2 * size)),
    )
    going, radii = np.arange(2 * size), np.r_[0, STATIONS]
    for i, radius in enumerate(STATIONS, 1):
        reach = (radius - radii[i - 1]) / (radii[i - 1] - radii[i - 2]) if i > 1 else 0.0
        path[i], roots[i] = (
            path[i - 1],
            roots[i - 1] + reach * np.maximum(roots[i - 1] - roots[i - 2], 0.1),
        )
        if not going.size:
            continue
        y = path[i, going] + min(reach, 1.0) * (path[i - 1] - path[i - 2])[going]
        logp, gradient = probe(y + radius * own[going])
        if i == 1:  # a third derivative t(j, j, k) is twice the slope in k of the log spread of j
            both = np.isfinite(logp).reshape(2, -1).all(axis=0)
            slopes = np.triu((gradient[:size] + gradient[size:]).T * both, 1) / (2 * radius**2)
            slopes = np.clip(slopes, -0.7, 0.7)
        logs = _log_spreads(np.vstack([-slopes, slopes])[going], np.full(going.size, radius))
        variances = np.exp(2 * logs) * later[going]
        gain = np.sum(gradient**2 * variances, axis=1) / 2
        path[i, going] = y + gradient * variances * (gain < 1)[:, None]
        falls = mode.logp - logp - np.minimum(gain, 1) - logs.sum(axis=1)
        roots[i, going] = np.sign(falls) * np.sqrt(2 * np.abs(np.minimum(falls, 200)))
        going = going[
            falls < (3.8 if i == 2 else DEPTH)
        ]  # the first is normal enough to go on by itself
    ends = np.r_[radii, RADII[-1]]
    heights = np.array([np.interp(RADII, ends, np.r_[x, 20 + x[-1]]) for x in roots.T])
    falls = np.sign(heights) * heights**2 / 2
    falls = np.column_stack([falls[:size, ::-1], np.zeros(size), falls[size:]])
    product = Product(np.arange(size), np.array([ray_quantiles(row) for row in falls]))
    offsets = np.concatenate([path[:0:-1, :size], path[:, size:]]).transpose(1, 0, 2)
    return TriangularTransport(axes, product, offsets, slopes, Gaussian())
