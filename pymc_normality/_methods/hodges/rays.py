"""What Hodges computes along one ray: the integral over a shell, or the distance to a contour.

Densities here are whitened, and scaled so that the normal's log density would be -r²/2 at the
distance r. A direction is a unit vector.
"""

from dataclasses import dataclass
from enum import StrEnum
from typing import Protocol

import numpy as np
from scipy.special import chdtri, gammaincinv, gammaln, xlogy

from pymc_normality._core.density import Array, Density
from pymc_normality._methods.hodges.whiten import on_rays

# The adaptive quadrature over a shell.
PANEL_WIDTH = 4.0  # in any dimension, the normal's radius has a standard deviation of about 0.7
# The tolerances apply to the gap between the rules of 9 and 17 nodes. The error of the latter is
# about the square of that gap if the density is smooth, and about the gap itself at a jump.
ROUGH_TOLERANCE = 1e-3
FINE_TOLERANCE = 1e-7
MAX_BISECTIONS = 30
MAX_PANELS = 64  # unsettled at once on the average ray; only rounding noise makes more
TAIL_MASS = 1e-6  # of the normal, beyond the radius at which an infinite ray is folded
MIN_NODE_SHARE = 1e-8  # of an integral, below which a node is left out of its gradient

# The search for a contour.
MAX_DISTANCE = 200.0  # standard deviations, to which it is sought
GRID_POINTS = 16  # that bracket it, in each of a near and a far stretch of the ray
FINE_GRID_POINTS = 128
MAX_ROOT_STEPS = 80
BISECT_EVERY = 4  # steps, so that a bracket shrinks even where interpolation is poor
ROOT_TOLERANCE = 1e-9  # relative


class RayStatus(StrEnum):
    """Whether a ray was regular, or what it met."""

    REGULAR = "regular"
    NO_ROOT = "no root"
    SEVERAL_ROOTS = "several roots"
    LEAVES_SUPPORT = "leaves the support"


@dataclass(frozen=True, eq=False)
class RayValues:
    """A quantity along each of several rays.

    Attributes
    ----------
    values : array of shape (directions,)
        The log of the quantity.
    gradients : array of shape (directions, size), or None
        The gradient of that log with respect to the direction, if it was asked for.
    status : array of shape (directions,)
        The ``RayStatus`` of each.
    """

    values: Array
    gradients: Array | None
    status: Array


class RayQuantity(Protocol):
    """A positive quantity that is computed along a ray: a ``Shell`` or a ``Contour``."""

    @property
    def density(self) -> Density: ...

    @property
    def radius(self) -> float:
        """A distance at which the density alone is a fair guide to the quantity."""

    @property
    def evaluations(self) -> int:
        """Roughly how many points a ray takes."""

    def __call__(
        self, directions: Array, *, gradient: bool = False, fine: bool = False
    ) -> RayValues:
        """Compute it along directions ``(directions, size)``, more precisely if ``fine``."""


def radius_of(probability: float, size: int) -> float:
    """The radius of the ball that has this probability under the standard normal."""
    return float(np.sqrt(2 * gammaincinv(size / 2, probability)))


def _clenshaw_curtis(order: int) -> tuple[Array, Array]:
    """The nodes and weights of the Clenshaw–Curtis rule on [0, 1], each ``(order + 1,)``.

    The rules nest, and include the ends, so no jump goes unseen.
    """
    angles = np.pi * np.arange(order + 1) / order
    moments = np.zeros(order + 1)
    moments[::2] = 1 / (1 - np.arange(0, order + 1, 2) ** 2)
    weights = np.linalg.solve(np.cos(np.outer(np.arange(order + 1), angles)), moments)
    return (1 - np.cos(angles)) / 2, weights


_NODES, _WEIGHTS = _clenshaw_curtis(16)
_ERROR_WEIGHTS = _WEIGHTS.copy()
_ERROR_WEIGHTS[::2] -= _clenshaw_curtis(8)[1]


def _panel_integrals(log_integrand: Array, width: Array) -> tuple[Array, Array]:
    """The log of each panel's integral, and of its error, from the logs ``(panels, nodes)``."""
    highest = np.maximum(log_integrand.max(axis=1), -1e300)
    heights = np.exp(log_integrand - highest[:, None])
    log_scale = highest + np.log(width)
    log_integrals = log_scale + np.log(heights @ _WEIGHTS)
    log_errors = log_scale + np.log(np.abs(heights @ _ERROR_WEIGHTS))
    return log_integrals, log_errors


class Shell:
    """The ratio I(g, h) / I(f) of Hodges' Section 3.2, along each direction h.

    I(f) is the normal's probability between its ellipsoids of probability ``inner`` and ``outer``.
    I(g, h) is what the density g would give that shell, were it in every direction as it is along
    h. It is found by adaptive Clenshaw–Curtis quadrature, in logs.
    """

    def __init__(self, density: Density, inner: float, outer: float) -> None:
        self.density = density
        size = density.size
        # The log of the same radial integral for the normal.
        self._log_nominal = (size / 2 - 1) * np.log(2) + gammaln(size / 2) + np.log(outer - inner)

        # An infinite ray is folded: beyond a radius R, the variable u stands for R² / (2R - u).
        start = radius_of(inner, size)
        if outer < 1:
            self._fold = radius_of(outer, size)
        else:
            self._fold = max(float(np.sqrt(chdtri(size, TAIL_MASS))), start + 1)
        self._edges = np.linspace(start, self._fold, int((self._fold - start) / PANEL_WIDTH) + 2)
        if outer == 1:
            self._edges = np.r_[self._edges, 2 * self._fold]
        self.radius = radius_of(inner + 0.9 * (outer - inner), size)
        self.evaluations = _NODES.size * (self._edges.size - 1)

    def _integrand(self, directions: Array, rays: Array, u: Array) -> tuple[Array, Array]:
        """The radii and the log integrand at the nodes ``u``, all of shape ``(panels, nodes)``.

        ``rays``, of shape ``(panels,)``, says along which direction each panel lies.
        """
        r = np.where(u > self._fold, self._fold / np.maximum(2 - u / self._fold, 1e-12), u)
        log_jacobian = 2 * np.log(np.maximum(r / self._fold, 1))
        logp = on_rays(self.density.logp, directions, rays.repeat(_NODES.size), r.ravel())
        return r, logp.reshape(u.shape) + xlogy(self.density.size - 1, r) + log_jacobian

    def __call__(
        self, directions: Array, *, gradient: bool = False, fine: bool = False
    ) -> RayValues:
        count = len(directions)
        log_tolerance = np.log(FINE_TOLERANCE if fine else ROUGH_TOLERANCE)
        # The panels that are not yet settled: the ray, the left end and the width of each.
        rays = np.arange(count).repeat(self._edges.size - 1)
        left = np.tile(self._edges[:-1], count)
        width = np.tile(np.diff(self._edges), count)
        log_total = np.full(count, -np.inf)  # of each ray's settled panels
        leaves_support = np.zeros(count, dtype=bool)
        settled_nodes = []

        for bisections in range(MAX_BISECTIONS + 1):
            r, logs = self._integrand(directions, rays, left[:, None] + width[:, None] * _NODES)
            outside = np.isneginf(logs) & (r > 0) & (r <= self._fold)
            leaves_support[rays[outside.any(axis=1)]] = True

            log_parts, log_errors = _panel_integrals(logs, width)
            log_estimate = log_total.copy()
            np.logaddexp.at(log_estimate, rays, log_parts)
            split = log_errors > log_estimate[rays] + log_tolerance
            if bisections == MAX_BISECTIONS or split.sum() > MAX_PANELS * count:
                split[:] = False

            settled = ~split
            np.logaddexp.at(log_total, rays[settled], log_parts[settled])
            terms = logs + np.log(width[:, None] * _WEIGHTS)
            settled_nodes.append((rays[settled].repeat(_NODES.size), r[settled], terms[settled]))
            if not split.any():
                break
            rays = np.tile(rays[split], 2)
            width = np.tile(width[split] / 2, 2)
            left = np.tile(left[split], 2) + width * np.repeat([0, 1], split.sum())

        gradients = self._gradients(directions, log_total, settled_nodes) if gradient else None
        status = np.where(leaves_support, RayStatus.LEAVES_SUPPORT, RayStatus.REGULAR)
        return RayValues(log_total - self._log_nominal, gradients, status)

    def _gradients(
        self, directions: Array, log_total: Array, nodes: list[tuple[Array, Array, Array]]
    ) -> Array:
        """The gradient of each log integral, of shape ``(directions, size)``.

        It is the mean along the ray of r times the gradient of the log density, weighted by the
        integrand. Each item of ``nodes`` has the rays, radii and log terms of some nodes.
        """
        rays, r, terms = (np.concatenate(x, axis=None) for x in zip(*nodes, strict=True))
        weights = np.exp(terms - log_total[rays])
        used = weights > MIN_NODE_SHARE
        gradients = np.zeros_like(directions)
        if used.any():
            at_nodes = on_rays(self.density.gradient, directions, rays[used], r[used])
            np.add.at(gradients, rays[used], (weights * r)[used, None] * at_nodes)
        return gradients


@dataclass(frozen=True, eq=False)
class Contour:
    """The distance along a ray at which the density falls to a contour (Hodges' Section 3.3).

    The edge of the support counts as a root. Where there is no root, the distance is zero if the
    density is too low, and infinite if it is too high.

    Attributes
    ----------
    density : Density
    radius : float
        The contour is as high as the normal is at this distance.
    outermost : bool
        Whether to take the last of several roots, or else the first.
    log_offset : float
        It is added to the log density, to allow for an error in the normalising constant.
    """

    density: Density
    radius: float
    outermost: bool
    log_offset: float = 0.0
    evaluations = 40

    def _excess(self, directions: Array, rays: Array, r: Array) -> Array:
        """How far the log density is above the contour, at the points of ``on_rays``."""
        logp = on_rays(self.density.logp, directions, rays, r)
        return logp + self.log_offset + self.radius**2 / 2

    def _grid(self, fine: bool) -> Array:
        """The distances at which to look for a crossing: even at first, and then geometric."""
        near = max(2 * self.radius, 4.0)
        points = FINE_GRID_POINTS if fine else GRID_POINTS
        return np.r_[
            np.linspace(0, near, points, endpoint=False),
            np.geomspace(near, max(MAX_DISTANCE, 4 * near), points),
        ]

    def _brackets(self, inside: Array) -> tuple[Array, Array, Array]:
        """Find where each ray leaves the contour, from which grid points lie ``inside`` it.

        Returns
        -------
        rays : array of int, of shape (bracketed,)
            The rays that have a root.
        pairs : array of int, of shape (bracketed, 2)
            The grid points on either side of it.
        default : array of shape (directions,)
            The distance, zero or infinite, for a ray that has none.
        """
        exits = inside[:, :-1] & ~inside[:, 1:]
        if self.outermost:
            before = inside.shape[1] - 2 - exits[:, ::-1].argmax(axis=1)
            default = np.where(inside[:, -1], np.inf, 0.0)
            rays = np.flatnonzero(exits.any(axis=1) & ~inside[:, -1])
        else:
            before = exits.argmax(axis=1)
            default = np.where(inside[:, 0], np.inf, 0.0)
            rays = np.flatnonzero(exits.any(axis=1) & inside[:, 0])
        return rays, before[rays, None] + [0, 1], default

    def _solve(self, directions: Array, ends: Array, excess: Array) -> tuple[Array, Array]:
        """Narrow a bracket on each ray, by the Illinois form of the rule of false position.

        ``ends`` and ``excess``, of shape ``(directions, 2)``, have the distance and the excess
        inside the contour and outside it, and are overwritten. Returns the roots, and whether each
        is at the edge of the support, both of shape ``(directions,)``.
        """
        last_side = np.full(len(ends), -1)
        roots = ends[:, 0].copy()
        active = np.arange(len(ends))
        for step in range(MAX_ROOT_STEPS):
            near, far = ends[active].T
            above, below = excess[active].T
            # A normal's log density is linear in r², so that is what is interpolated.
            guess = np.sqrt(near**2 + (far**2 - near**2) * above / (above - below))
            is_due = (step + 1) % BISECT_EVERY == 0
            bisect = np.isneginf(below) | is_due | ~np.isfinite(guess)
            r = np.where(bisect, (near + far) / 2, guess)
            roots[active] = r

            value = self._excess(directions, active, r)
            side = (value < 0).astype(int)
            ends[active, side] = r
            excess[active, side] = value
            excess[active, 1 - side] *= np.where(side == last_side[active], 0.5, 1.0)
            last_side[active] = side

            converged = np.abs(value) < ROOT_TOLERANCE * self.radius**2
            excess[active[converged], 1] = 0.0  # a true root, whatever lies beyond it
            active = active[~converged & (far - near > ROOT_TOLERANCE * far)]
            if not active.size:
                break
        return roots, np.isneginf(excess[:, 1])

    def __call__(
        self, directions: Array, *, gradient: bool = False, fine: bool = False
    ) -> RayValues:
        count = len(directions)
        grid = self._grid(fine)
        excess = self._excess(directions, np.arange(count).repeat(grid.size), np.tile(grid, count))
        excess = excess.reshape(count, -1)
        inside = excess >= 0
        rays, pairs, distance = self._brackets(inside)

        at_edge = np.zeros(count, dtype=bool)
        gradients = np.zeros_like(directions)
        if rays.size:
            distance[rays], at_edge[rays] = self._solve(
                directions[rays], grid[pairs], excess[rays[:, None], pairs]
            )
            if gradient:  # by the implicit function theorem
                at_roots = on_rays(self.density.gradient, directions, rays, distance[rays])
                gradients[rays] = -at_roots / np.sum(at_roots * directions[rays], axis=1)[:, None]
                gradients[at_edge] = 0.0

        crossings = np.diff(inside).sum(axis=1)
        status = np.select(
            [at_edge, crossings > 1, (distance == 0) | (distance == np.inf)],
            [RayStatus.LEAVES_SUPPORT, RayStatus.SEVERAL_ROOTS, RayStatus.NO_ROOT],
            RayStatus.REGULAR,
        )
        return RayValues(np.log(distance), gradients if gradient else None, status)
