"""Distributions of whitened coordinates, from which proposals are mixed."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import chdtri, gammaln, ndtr

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import LOG_2PI
from pymc_normality._optimize.mode import Mode

# Distances along a ray, in standard deviations: fine where a normal has mass, then far out.
RADII = np.array([0.25, 0.5, 1, 1.5, 2, 2.5, 3, 4, 5, 6.5, 9, 14, 25, 60, 200, 1000])
RAY = np.r_[-RADII[::-1], 0, RADII]
FINE_RAY = np.interp(np.arange(0, RAY.size - 0.95, 0.1), np.arange(RAY.size), RAY)
GROUPED = 12  # axes that a large model moves at once, in looking for those that are not normal
_SCORES = np.r_[-40, np.linspace(-4.5, 4.5, 37), 40]


class Distribution(Protocol):
    def draw(self, rng: np.random.Generator, count: int, size: int) -> Array: ...

    def shaped(self, normals: Array, uniforms: Array) -> Array:
        """Draws made of standard normal rows and one uniform for each."""

    def logpdf(self, z: Array) -> Array: ...


def _squares(z: Array) -> Array:
    return np.einsum("ij,ij->i", z, z)


@dataclass(frozen=True)
class Gaussian:
    """The standard normal."""

    def draw(self, rng: np.random.Generator, count: int, size: int) -> Array:
        return rng.standard_normal((count, size))

    def shaped(self, normals: Array, uniforms: Array) -> Array:
        return normals

    def logpdf(self, z: Array) -> Array:
        return -(_squares(z) + z.shape[1] * LOG_2PI) / 2


@dataclass(frozen=True)
class Student:
    """The spherical Student t."""

    nu: float

    def draw(self, rng: np.random.Generator, count: int, size: int) -> Array:
        precision = np.maximum(rng.chisquare(self.nu, (count, 1)) / self.nu, 1e-24)
        return rng.standard_normal((count, size)) / np.sqrt(precision)

    def shaped(self, normals: Array, uniforms: Array) -> Array:
        return normals / np.sqrt(np.maximum(chdtri(self.nu, uniforms) / self.nu, 1e-24))[:, None]

    def logpdf(self, z: Array) -> Array:
        nu, m = self.nu, z.shape[1]
        constant = gammaln((nu + m) / 2) - gammaln(nu / 2) - m / 2 * np.log(nu * np.pi)
        return constant - (nu + m) / 2 * np.log1p(_squares(z) / nu)


@dataclass(frozen=True, eq=False)
class Product:
    """Independent axes, some of them a piecewise linear function of a standard normal.

    Unlike a Student t it can skew or stretch one axis among hundreds and leave the rest alone.
    """

    axes: Array
    quantiles: Array  # a row for each of those axes, at the normal scores _SCORES

    def draw(self, rng: np.random.Generator, count: int, size: int) -> Array:
        return self.shaped(rng.standard_normal((size, count)).T, np.empty(0))

    def shaped(self, normals: Array, uniforms: Array) -> Array:
        z = normals.T.copy()
        for axis, quantiles in zip(self.axes, self.quantiles, strict=True):
            z[axis] = np.interp(z[axis], _SCORES, quantiles)
        return z.T

    def logpdf(self, z: Array) -> Array:
        scores, log_jacobian = self.scores(z)
        return Gaussian().logpdf(scores) + log_jacobian

    def scores(self, z: Array) -> tuple[Array, Array]:
        """The inverse of ``shaped``, and its log Jacobian."""
        scores, log_jacobian = z.T.copy(), np.zeros(len(z))
        for axis, quantiles in zip(self.axes, self.quantiles, strict=True):
            slopes = np.diff(_SCORES) / np.diff(quantiles)
            piece = np.searchsorted(quantiles[1:-1], scores[axis])
            scores[axis] = _SCORES[piece] + slopes[piece] * (scores[axis] - quantiles[piece])
            log_jacobian += np.log(slopes)[piece]
        return scores.T, log_jacobian


def along_rays(density: Density, centre: Array, directions: Array, distances: Array) -> Array:
    """The log density at each distance (columns) along each direction (rows)."""
    if not len(directions):
        return np.empty((0, distances.size))
    if density.along:
        return density.along(centre, directions, distances)
    groups = np.array_split(
        distances, min(len(distances), 1 + distances.size * directions.size // 2**20)
    )
    points = (centre + group[:, None, None] * directions for group in groups)
    logp = np.concatenate([density.logp(x.reshape(-1, centre.size)) for x in points])
    return logp.reshape(len(distances), -1).T


def cumulative(logp: Array, grid: Array) -> Array:
    """The distribution function of a log density tabulated on a grid."""
    heights = np.exp(logp - logp.max())
    masses = np.r_[0, np.cumsum((heights[1:] + heights[:-1]) * np.diff(grid))]
    return masses / masses[-1]


def ray_quantiles(falls: Array) -> Array:
    """Quantiles at _SCORES of a density that falls by these amounts at the distances RAY."""
    # The signed root of twice the fall is linear for a normal, and nearly so for much else.
    roots = np.sign(np.arange(RAY.size) - np.argmin(falls)) * np.sqrt(
        2 * np.clip(falls - falls.min(), 0, 200)
    )
    cdf = cumulative(-(np.interp(FINE_RAY, RAY, roots) ** 2) / 2, FINE_RAY)
    inner = np.interp(ndtr(_SCORES[1:-1]), cdf, FINE_RAY) + 1e-6 * _SCORES[1:-1]
    reach = (_SCORES[-1] - _SCORES[-2]) / (_SCORES[2] - _SCORES[1])
    return np.r_[
        inner[0] - reach * (inner[1] - inner[0]), inner, inner[-1] + reach * (inner[-1] - inner[-2])
    ]


def _suspects(density: Density, mode: Mode) -> Array:
    """The axes whose slope is not a normal's five standard deviations out, tried many at a time."""
    size, axes = mode.point.size, np.arange(mode.point.size)
    groups, z = axes // GROUPED, np.zeros((-(-size // GROUPED), size))
    z[groups, axes] = 5.0
    gradients = density.gradient(mode.normal.points(np.vstack([z, -z]))) @ mode.normal.factor
    ahead, behind = (x[groups, axes] for x in np.split(gradients, 2))
    return np.flatnonzero(~(np.maximum(np.abs(ahead + 5), np.abs(behind - 5)) < 0.4))


def fit_axes(density: Density, mode: Mode) -> tuple[Product, Array, Array]:
    """The product of the densities along the mode's whitened axes, standardised.

    Also returns each axis's mean and standard deviation.
    """
    axes, size = mode.normal.factor.T, mode.point.size
    # An axis that falls by 4.5 ± 0.15 at three standard deviations adds under 2e-4 to the
    # variance of the log weights, so it stays normal and costs no more evaluations.
    # A plateau 1,000 times as wide, with 1% of the mass, would keep the fall at eight below 12.
    if density.is_large:  # one distance must then serve for both
        suspects = _suspects(density, mode)
        falls = mode.logp - along_rays(density, mode.point, axes[suspects], np.array([-5.0, 5.0]))
        bent = suspects[(np.abs(falls - 12.5) > 1).any(axis=1)]
    else:
        falls = mode.logp - along_rays(density, mode.point, axes, np.array([-3.0, 3.0, -8.0, 8.0]))
        bent = np.flatnonzero(
            np.c_[np.abs(falls[:, :2] - 4.5) > 0.15, falls[:, 2:] < 16].any(axis=1)
        )
    mean, sd, quantiles = np.zeros(size), np.ones(size), np.empty((0, _SCORES.size))
    if bent.size:
        falls = mode.logp - along_rays(density, mode.point, axes[bent], RAY)
        quantiles = np.array([ray_quantiles(row) for row in falls])
        weights = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
        mean[bent] = quantiles @ weights
        quantiles -= mean[bent, None]
        sd[bent] = np.sqrt(quantiles**2 @ weights)
        quantiles /= sd[bent, None]
    return Product(bent, quantiles), mean, sd
