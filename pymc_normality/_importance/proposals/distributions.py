"""Distributions of whitened coordinates, from which proposals are mixed.

A *ray* is a straight line through a centre. The *fall* at a point is how far the log density there
lies below that at the centre: at a distance of d standard deviations, a normal's is d² / 2.
"""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from scipy.special import chdtri, gammaln, ndtr

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import LOG_2PI
from pymc_normality._optimize.mode import Mode

# Distances along a ray, in standard deviations: fine where a normal has mass, then far out.
RADII = np.array([0.25, 0.5, 1, 1.5, 2, 2.5, 3, 4, 5, 6.5, 9, 14, 25, 60, 200, 1000])
RAY = np.r_[-RADII[::-1], 0, RADII]  # the signed distances at which the density is evaluated
MAX_SHIFT = 3.0  # standard deviations on one axis; beyond it the expansion has broken down
MAX_FALL = 200  # a greater fall, which may be infinite, counts as this one
RAY_ELEMENTS = 2**20  # of points on rays, at a time
MIN_PRECISION = 1e-24  # of a Student draw, so that it stays finite

# A large model is searched for axes that are not normal at this one distance, and so many at once.
PROBE_DISTANCE = 5.0
AXES_PER_PROBE = 12

# The normal scores at which a ``Product`` tabulates its quantiles. The two ends stand for infinity.
_SCORES = np.r_[-40, np.linspace(-4.5, 4.5, 37), 40]


def _score_weights(scores: Array) -> Array:
    """The weights ``(scores,)`` with which to average over evenly spaced normal scores."""
    weights = np.exp(-(scores**2) / 2)
    return weights / weights.sum()


def _refined(ray: Array) -> Array:
    """Ten steps for each of a ray's, at which the density is interpolated."""
    return np.interp(np.arange(0, ray.size - 0.95, 0.1), np.arange(ray.size), ray)


FINE_RAY = _refined(RAY)


class Distribution(Protocol):
    """A distribution of whitened points, in any number ``size`` of dimensions."""

    def draw(self, rng: np.random.Generator, count: int, size: int) -> Array:
        """Independent draws, of shape ``(count, size)``."""

    def from_normals(self, normals: Array, uniforms: Array) -> Array:
        """Draws made from standard normals ``(count, size)`` and uniforms ``(count,)``."""

    def logpdf(self, z: Array) -> Array:
        """The normalised log density ``(count,)`` at points ``(count, size)``."""


def _squared_norms(z: Array) -> Array:
    return np.einsum("ij,ij->i", z, z)


@dataclass(frozen=True)
class Gaussian:
    """The standard normal."""

    def draw(self, rng: np.random.Generator, count: int, size: int) -> Array:
        return rng.standard_normal((count, size))

    def from_normals(self, normals: Array, uniforms: Array) -> Array:
        return normals

    def logpdf(self, z: Array) -> Array:
        return -(_squared_norms(z) + z.shape[1] * LOG_2PI) / 2


@dataclass(frozen=True)
class Student:
    """The spherical Student t with ``nu`` degrees of freedom."""

    nu: float

    def draw(self, rng: np.random.Generator, count: int, size: int) -> Array:
        precision = np.maximum(rng.chisquare(self.nu, (count, 1)) / self.nu, MIN_PRECISION)
        return rng.standard_normal((count, size)) / np.sqrt(precision)

    def from_normals(self, normals: Array, uniforms: Array) -> Array:
        precision = np.maximum(chdtri(self.nu, uniforms) / self.nu, MIN_PRECISION)
        return normals / np.sqrt(precision)[:, None]

    def logpdf(self, z: Array) -> Array:
        nu = self.nu
        size = z.shape[1]
        constant = gammaln((nu + size) / 2) - gammaln(nu / 2) - size / 2 * np.log(nu * np.pi)
        return constant - (nu + size) / 2 * np.log1p(_squared_norms(z) / nu)


@dataclass(frozen=True, eq=False)
class Product:
    """Independent axes, each standard normal or a piecewise linear function of a standard normal.

    Unlike a Student t it can skew or stretch one axis among hundreds and leave the rest alone.

    Attributes
    ----------
    axes : integer array of shape (axes,)
        The axes that are not standard normal.
    quantiles : array of shape (axes, scores)
        Their quantiles at the normal ``scores``.
    scores : array of shape (scores,)
        Evenly spaced, but for the two ends.
    """

    axes: Array
    quantiles: Array
    scores: Array = field(default_factory=_SCORES.copy)

    @property
    def means(self) -> Array:
        """The mean of each of the ``axes``, of shape ``(axes,)``."""
        return self.quantiles @ _score_weights(self.scores)

    def draw(self, rng: np.random.Generator, count: int, size: int) -> Array:
        return self.from_normals(rng.standard_normal((size, count)).T, np.empty(0))

    def from_normals(self, normals: Array, uniforms: Array) -> Array:
        z = normals.T.copy()
        for axis, quantiles in zip(self.axes, self.quantiles, strict=True):
            z[axis] = np.interp(z[axis], self.scores, quantiles)
        return z.T

    def logpdf(self, z: Array) -> Array:
        normals, log_jacobian = self.to_normals(z)
        return Gaussian().logpdf(normals) + log_jacobian

    def to_normals(self, z: Array) -> tuple[Array, Array]:
        """Invert ``from_normals`` at ``(count, size)``, with the log Jacobian ``(count,)``."""
        normals = z.T.copy()
        log_jacobian = np.zeros(len(z))
        for axis, quantiles in zip(self.axes, self.quantiles, strict=True):
            slopes = np.diff(self.scores) / np.diff(quantiles)
            piece = np.searchsorted(quantiles[1:-1], normals[axis])
            normals[axis] = self.scores[piece] + slopes[piece] * (normals[axis] - quantiles[piece])
            log_jacobian += np.log(slopes)[piece]
        return normals.T, log_jacobian


def along_rays(density: Density, centre: Array, directions: Array, distances: Array) -> Array:
    """The log density at ``centre + distance * direction``, for each direction and distance.

    Parameters
    ----------
    density : Density
    centre : array of shape (size,)
    directions : array of shape (rays, size)
    distances : array of shape (distances,)

    Returns
    -------
    array of shape (rays, distances)
    """
    if not len(directions):
        return np.empty((0, distances.size))
    if density.along:
        return density.along(centre, directions, distances)
    batches = min(len(distances), 1 + distances.size * directions.size // RAY_ELEMENTS)
    points = (
        centre + batch[:, None, None] * directions for batch in np.array_split(distances, batches)
    )
    logp = np.concatenate([density.logp(x.reshape(-1, centre.size)) for x in points])
    return logp.reshape(len(distances), -1).T


def grid_cdf(logp: Array, grid: Array) -> Array:
    """The CDF of a log density by the trapezoid rule. All three have the shape ``(nodes,)``."""
    heights = np.exp(logp - logp.max())
    masses = np.r_[0, np.cumsum((heights[1:] + heights[:-1]) * np.diff(grid))]
    return masses / masses[-1]


def ray_quantiles(falls: Array, ray: Array = RAY, scores: Array = _SCORES) -> Array:
    """The quantiles at normal ``scores`` of a density with these falls at the distances ``ray``."""
    # The signed root of twice the fall is linear for a normal, and nearly so for much else.
    signs = np.sign(np.arange(ray.size) - np.argmin(falls))
    roots = signs * np.sqrt(2 * np.clip(falls - falls.min(), 0, MAX_FALL))
    fine = _refined(ray)
    cdf = grid_cdf(-(np.interp(fine, ray, roots) ** 2) / 2, fine)
    # The small second term keeps the quantiles strictly ascending.
    inner = np.interp(ndtr(scores[1:-1]), cdf, fine) + 1e-6 * scores[1:-1]
    # The two ends are extrapolated linearly.
    steps_to_end = (scores[-1] - scores[-2]) / (scores[2] - scores[1])
    lowest = inner[0] - steps_to_end * (inner[1] - inner[0])
    highest = inner[-1] + steps_to_end * (inner[-1] - inner[-2])
    return np.r_[lowest, inner, highest]


def _axes_with_odd_slope(density: Density, mode: Mode, directions: Array) -> Array:
    """The whitened axes whose slope at ``PROBE_DISTANCE``, on either side, is not a normal's.

    One gradient tries ``AXES_PER_PROBE`` of them.
    """
    size = mode.point.size
    axes = np.arange(size)
    probes = axes // AXES_PER_PROBE
    z = np.zeros((-(-size // AXES_PER_PROBE), size))
    z[probes, axes] = PROBE_DISTANCE
    gradients = density.gradient(mode.point + np.vstack([z, -z]) @ directions) @ directions.T
    ahead, behind = (side[probes, axes] for side in np.split(gradients, 2))
    departure = np.maximum(np.abs(ahead + PROBE_DISTANCE), np.abs(behind - PROBE_DISTANCE))
    return np.flatnonzero(~(departure < 0.4))  # which includes NaN


def non_normal_axes(density: Density, mode: Mode, directions: Array) -> Array:
    """The indices of the whitened axes along which the density is not nearly normal.

    The rows of ``directions``, ``(size, size)``, are steps of one standard deviation along them.

    An axis that falls by 4.5 ± 0.15 at three standard deviations adds under 2e-4 to the variance of
    the log weights, so it stays normal and costs no more evaluations. A plateau 1,000 times as
    wide, with 1% of the mass, would keep the fall at eight standard deviations below 12.
    """
    if density.is_large:  # one distance must then serve for both tests
        suspects = _axes_with_odd_slope(density, mode, directions)
        distances = np.array([-PROBE_DISTANCE, PROBE_DISTANCE])
        falls = mode.logp - along_rays(density, mode.point, directions[suspects], distances)
        return suspects[(np.abs(falls - PROBE_DISTANCE**2 / 2) > 1).any(axis=1)]
    distances = np.array([-3.0, 3.0, -8.0, 8.0])
    falls = mode.logp - along_rays(density, mode.point, directions, distances)
    departs_nearby = (np.abs(falls[:, :2] - 4.5) > 0.15).any(axis=1)
    may_have_plateau = (falls[:, 2:] < 16).any(axis=1)
    return np.flatnonzero(departs_nearby | may_have_plateau)


def fit_axes(density: Density, mode: Mode) -> tuple[Product, Array, Array]:
    """Fit a product distribution to the density along each of the mode's whitened axes.

    Returns
    -------
    product : Product
        It is standardised, so that each axis has mean zero and standard deviation one.
    mean, sd : arrays of shape (size,)
        The moments that the axes had before that, in the mode's whitened coordinates.
    """
    axes = non_normal_axes(density, mode, mode.normal.factor.T)
    mean = np.zeros(mode.point.size)
    sd = np.ones(mode.point.size)
    if not axes.size:
        return Product(axes, np.empty((0, _SCORES.size))), mean, sd
    falls = mode.logp - along_rays(density, mode.point, mode.normal.factor.T[axes], RAY)
    quantiles = np.array([ray_quantiles(row) for row in falls])
    weights = _score_weights(_SCORES)
    mean[axes] = quantiles @ weights
    quantiles -= mean[axes, None]
    sd[axes] = np.sqrt(quantiles**2 @ weights)
    quantiles /= sd[axes, None]
    return Product(axes, quantiles), mean, sd
