"""The mass matrix of NUTS, as a linear map under which draws and their gradients are both white.

For a normal density the gradients' covariance is the inverse of the draws'. The map that makes the
two equal minimises the Fisher divergence from a standard normal, as in nutpie (Seyboldt, Carlson
and Carpenter 2026). It is exact for a normal as soon as there are more draws than coordinates,
however they are spread, so it can be learnt long before the chains have mixed.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_normality._core import budget
from pymc_normality._core.density import Array

MIN_STRETCH = 1.3  # a direction that is stretched or shrunk by less is left as it is
MAX_SUBSPACE = 400  # directions are looked for in a space of at most so many dimensions
PROJECTION_WORK = 3e8  # for that space, which is smaller in a very large model
RIDGE = 1e-5  # nutpie's, for covariances of fewer draws than dimensions


@dataclass(frozen=True, eq=False)
class Metric:
    """The map from white coordinates to a density's: stretch some directions, then scale the axes.

    Attributes
    ----------
    centre, scales : arrays of shape (size,)
    directions : array of shape (size, rank)
        Orthonormal columns.
    stretches : array of shape (rank,)
        The standard deviation along each of them.
    """

    centre: Array
    scales: Array
    directions: Array
    stretches: Array

    @classmethod
    def diagonal(cls, centre: Array, scales: Array) -> "Metric":
        """The map that only shifts and scales the axes."""
        return cls(centre, scales, np.empty((centre.size, 0)), np.empty(0))

    @property
    def work(self) -> float:
        """The work of ``unwhiten`` and ``pull_back`` for one point."""
        return 3 * self.centre.size + self.directions.size / 2

    @property
    def anisotropy(self) -> float:
        """The greatest standard deviation over the least, once the axes have been scaled."""
        return float(self.stretches.max(initial=1.0) / self.stretches.min(initial=1.0))

    def _stretched(self, vectors: Array, factors: Array) -> Array:
        if not factors.size:
            return vectors
        return vectors + (vectors @ self.directions * (factors - 1)) @ self.directions.T

    def unwhiten(self, white: Array) -> Array:
        """The density's points at white ones. Both have the shape ``(points, size)``."""
        return self.centre + self._stretched(white, self.stretches) * self.scales

    def whiten(self, points: Array) -> Array:
        """The inverse of ``unwhiten``."""
        return self._stretched((points - self.centre) / self.scales, 1 / self.stretches)

    def pull_back(self, gradients: Array) -> Array:
        """The gradients in white coordinates, from the density's, of shape ``(points, size)``."""
        return self._stretched(gradients * self.scales, self.stretches)

    def push_forward(self, gradients: Array) -> Array:
        """The inverse of ``pull_back``."""
        return self._stretched(gradients, 1 / self.stretches) / self.scales


def _balancing_scales(points: Array, gradients: Array) -> Array:
    """For each column, the unit in which points and gradients vary equally; NaN if one is fixed."""
    scales = np.sqrt(points.std(axis=0) / gradients.std(axis=0))
    return np.where(np.isfinite(scales) & (scales > 0), scales, np.nan)


def _power(matrix: Array, exponent: float) -> Array:
    """A power of a symmetric matrix that is positive definite but for rounding."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, values[-1] * 1e-15) ** exponent @ vectors.T


def _principal_directions(points: Array, gradients: Array) -> Array:
    """The eigenvectors ``(size, rank)`` of the covariance that suits centred draws and gradients.

    That covariance S solves S G S = P, where P and G are the covariances of the points and of the
    gradients, both ``(draws, size)``. In many dimensions it is solved within the span of a few.
    """
    size = points.shape[1]
    basis = None
    if size > MAX_SUBSPACE:
        count = min(MAX_SUBSPACE // 2, int(np.sqrt(PROJECTION_WORK / size) / 2) + 1, len(points))
        rows = np.linspace(0, len(points) - 1, count).astype(int)
        basis = np.linalg.qr(np.vstack([points[rows], gradients[rows]]).T)[0]
        points = points @ basis
        gradients = gradients @ basis
    rank = points.shape[1]
    budget.spend(2 * rank**3 + size * rank * (rank + len(points)) / 4)
    ridge = RIDGE * np.eye(rank)
    root = _power(gradients.T @ gradients / len(points) + ridge, 0.5)
    middle = _power(root @ (points.T @ points / len(points) + ridge) @ root, 0.5)
    covariance = np.linalg.solve(root, np.linalg.solve(root, middle).T)
    directions = np.linalg.eigh(covariance)[1]
    return directions if basis is None else basis @ directions


def fit_metric(points: Array, gradients: Array, previous: Metric) -> Metric:
    """The metric for draws and their gradients, of shape ``(draws, size)``, chain after chain.

    Half of the draws find the directions, and the other half measures them. A direction that the
    first half showed only by chance is thereby dropped. An axis along which no chain has moved
    keeps its ``previous`` scale.
    """
    centre = points.mean(axis=0)
    scales = _balancing_scales(points, gradients)
    metric = Metric.diagonal(centre, np.where(np.isnan(scales), previous.scales, scales))
    white = metric.whiten(points)
    slopes = metric.pull_back(gradients - gradients.mean(axis=0))
    if centre.size == 1 or not np.isfinite(np.sum(white**2) * np.sum(slopes**2)):
        return metric

    half = len(points) // 2
    directions = _principal_directions(white[:half], slopes[:half])
    stretches = _balancing_scales(white[half:] @ directions, slopes[half:] @ directions)
    kept = np.abs(np.log(stretches)) > np.log(MIN_STRETCH)
    return replace(metric, directions=directions[:, kept], stretches=stretches[kept])
