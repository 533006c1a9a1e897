"""What is measured along one ray: the integral over a shell, or the distance to a contour."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Protocol

import numpy as np
from scipy.special import chdtri, gammaincinv, gammaln, xlogy

from pymc_normality._core.density import Array, Density
from pymc_normality._methods.hodges.whiten import on_rays

PANEL_WIDTH = 4.0  # in any dimension, the normal's radius has a standard deviation of about 0.7
# On the gap between the rules of 9 and 17 nodes. The error of the latter is about its square if
# the density is smooth, and about itself at a jump.
ROUGH, FINE = 1e-3, 1e-7
MAX_BISECTIONS = 30
MAX_PANELS = 64  # unsettled at once on the average ray; only rounding noise makes more
REACH = 200.0  # standard deviations, to which a contour is sought


class Ray(StrEnum):
    """What a ray met."""

    REGULAR = "regular"
    NO_ROOT = "no root"
    SEVERAL_ROOTS = "several roots"
    LEAVES_SUPPORT = "leaves the support"


@dataclass(frozen=True, eq=False)
class Reading:
    """For each direction: the log of what is measured, its gradient if asked for, and a Ray."""

    values: Array
    gradients: Array | None
    status: Array


class Measure(Protocol):
    @property
    def density(self) -> Density: ...

    @property
    def radius(self) -> float:
        """A distance at which the density alone is a fair guide to the measure."""

    @property
    def evaluations(self) -> int:
        """Roughly how many points a ray takes."""

    def __call__(
        self, directions: Array, *, gradient: bool = False, fine: bool = False
    ) -> Reading: ...


def radius_of(probability: float, size: int) -> float:
    """The radius of the ball that has this probability under the standard normal."""
    return float(np.sqrt(2 * gammaincinv(size / 2, probability)))


def _clenshaw_curtis(order: int) -> tuple[Array, Array]:
    """Nodes and weights on [0, 1]. They nest, and include the ends, so no jump goes unseen."""
    angles = np.pi * np.arange(order + 1) / order
    moments = np.zeros(order + 1)
    moments[::2] = 1 / (1 - np.arange(0, order + 1, 2) ** 2)
    weights = np.linalg.solve(np.cos(np.outer(np.arange(order + 1), angles)), moments)
    return (1 - np.cos(angles)) / 2, weights


_NODES, _WEIGHTS = _clenshaw_curtis(16)
_ERROR_WEIGHTS = _WEIGHTS.copy()
_ERROR_WEIGHTS[::2] -= _clenshaw_curtis(8)[1]


class Shell:
    """log I(g, h) / I(f) over the shell between two probabilities (Section 3.2)."""

    def __init__(self, density: Density, inner: float, outer: float) -> None:
        self.density, size = density, density.size
        self._log_unit = (size / 2 - 1) * np.log(2) + gammaln(size / 2) + np.log(outer - inner)
        # An infinite ray is folded: beyond the radius R, u stands for R² / (2R - u).
        start, end = radius_of(inner, size), radius_of(outer, size)
        self._fold = end if outer < 1 else max(float(np.sqrt(chdtri(size, 1e-6))), start + 1)
        self._edges = np.linspace(start, self._fold, int((self._fold - start) / PANEL_WIDTH) + 2)
        if outer == 1:
            self._edges = np.r_[self._edges, 2 * self._fold]
        self.radius = radius_of(inner + 0.9 * (outer - inner), size)
        self.evaluations = _NODES.size * (self._edges.size - 1)

    def _integrand(self, directions: Array, rays: Array, u: Array) -> tuple[Array, Array]:
        """The radii, and the log integrand; a row of ``u`` belongs to each of ``rays``."""
        stretch = np.where(u > self._fold, self._fold / np.maximum(2 - u / self._fold, 1e-12), u)
        jacobian = 2 * np.log(np.maximum(stretch / self._fold, 1))
        logp = on_rays(self.density.logp, directions, rays.repeat(_NODES.size), stretch.ravel())
        return stretch, logp.reshape(u.shape) + xlogy(self.density.size - 1, stretch) + jacobian

    def __call__(self, directions: Array, *, gradient: bool = False, fine: bool = False) -> Reading:
        count = len(directions)
        rays = np.arange(count).repeat(self._edges.size - 1)
        left, width = np.tile(self._edges[:-1], count), np.tile(np.diff(self._edges), count)
        total, outside, nodes = np.full(count, -np.inf), np.zeros(count, dtype=bool), []
        for bisections in range(MAX_BISECTIONS + 1):
            r, logs = self._integrand(directions, rays, left[:, None] + width[:, None] * _NODES)
            outside[rays[(np.isneginf(logs) & (r > 0) & (r <= self._fold)).any(axis=1)]] = True
            top = np.maximum(logs.max(axis=1), -1e300)
            heights, unit = np.exp(logs - top[:, None]), top + np.log(width)
            parts = unit + np.log(heights @ _WEIGHTS)
            errors = unit + np.log(np.abs(heights @ _ERROR_WEIGHTS))
            estimate = total.copy()
            np.logaddexp.at(estimate, rays, parts)
            split = errors > estimate[rays] + np.log(FINE if fine else ROUGH)
            split &= bisections < MAX_BISECTIONS and split.sum() <= MAX_PANELS * count
            np.logaddexp.at(total, rays[~split], parts[~split])
            terms = logs + np.log(width[:, None] * _WEIGHTS)
            nodes.append((rays[~split].repeat(_NODES.size), r[~split], terms[~split]))
            if not split.any():
                break
            rays, width = np.tile(rays[split], 2), np.tile(width[split] / 2, 2)
            left = np.tile(left[split], 2) + width * np.repeat([0, 1], split.sum())
        slopes = self._gradients(directions, total, nodes) if gradient else None
        status = np.where(outside, Ray.LEAVES_SUPPORT, Ray.REGULAR)
        return Reading(total - self._log_unit, slopes, status)

    def _gradients(
        self, directions: Array, total: Array, nodes: list[tuple[Array, Array, Array]]
    ) -> Array:
        """The mean of r times the gradient along each ray, weighted by the integrand."""
        rays, r, terms = (np.concatenate(x, axis=None) for x in zip(*nodes, strict=True))
        weights = np.exp(terms - total[rays])
        used, slopes = weights > 1e-8, np.zeros_like(directions)
        if used.any():
            each = on_rays(self.density.gradient, directions, rays[used], r[used])
            np.add.at(slopes, rays[used], (weights * r)[used, None] * each)
        return slopes


@dataclass(frozen=True, eq=False)
class Contour:
    """The log distance at which the density is as low as the normal's at ``radius`` (3.3).

    Of several roots it is the first, or the last if ``outermost``. The edge of the support counts
    as a root. Without one the distance is zero or infinite, as the density is too low or too high.
    ``lift`` is added to the log density.
    """

    density: Density
    radius: float
    outermost: bool
    lift: float = 0.0
    evaluations = 40

    def _excess(self, directions: Array, rays: Array, r: Array) -> Array:
        return on_rays(self.density.logp, directions, rays, r) + self.lift + self.radius**2 / 2

    def _solve(self, directions: Array, ends: Array, excess: Array) -> tuple[Array, Array]:
        """Narrow brackets (inside, outside) by the Illinois rule; say which end at a wall."""
        last, roots = np.full(len(ends), -1), ends[:, 0].copy()
        active = np.arange(len(ends))
        for step in range(80):
            (near, far), (above, below) = ends[active].T, excess[active].T
            guess = np.sqrt(near**2 + (far**2 - near**2) * above / (above - below))
            halve = np.isneginf(below) | (step % 4 == 3) | ~np.isfinite(guess)
            roots[active] = r = np.where(halve, (near + far) / 2, guess)
            value = self._excess(directions, active, r)
            side = (value < 0).astype(int)
            ends[active, side], excess[active, side] = r, value
            excess[active, 1 - side] *= np.where(side == last[active], 0.5, 1.0)
            last[active] = side
            found = np.abs(value) < 1e-9 * self.radius**2
            excess[active[found], 1] = 0.0
            active = active[~found & (far - near > 1e-9 * far)]
            if not active.size:
                break
        return roots, np.isneginf(excess[:, 1])

    def __call__(self, directions: Array, *, gradient: bool = False, fine: bool = False) -> Reading:
        count, near = len(directions), max(2 * self.radius, 4.0)
        steps = 8 if fine else 1
        grid = np.r_[
            np.linspace(0, near, 16 * steps, endpoint=False),
            np.geomspace(near, max(REACH, 4 * near), 16 * steps),
        ]
        excess = self._excess(directions, np.arange(count).repeat(grid.size), np.tile(grid, count))
        excess = excess.reshape(count, -1)
        inside = excess >= 0
        exits, crossings = inside[:, :-1] & ~inside[:, 1:], np.diff(inside).sum(axis=1)
        if self.outermost:
            at = grid.size - 2 - exits[:, ::-1].argmax(axis=1)
            distance = np.where(inside[:, -1], np.inf, 0.0)
            rays = np.flatnonzero(exits.any(axis=1) & ~inside[:, -1])
        else:
            at, distance = exits.argmax(axis=1), np.where(inside[:, 0], np.inf, 0.0)
            rays = np.flatnonzero(exits.any(axis=1) & inside[:, 0])

        wall, slopes = np.zeros(count, dtype=bool), np.zeros_like(directions)
        if rays.size:
            pairs = at[rays, None] + [0, 1]
            brackets = grid[pairs], excess[rays[:, None], pairs]
            distance[rays], wall[rays] = self._solve(directions[rays], *brackets)
            if gradient:  # by the implicit function theorem
                each = on_rays(self.density.gradient, directions, rays, distance[rays])
                slopes[rays] = -each / np.sum(each * directions[rays], axis=1)[:, None]
                slopes[wall] = 0.0
        status = np.select(
            [wall, crossings > 1, (distance == 0) | (distance == np.inf)],
            [Ray.LEAVES_SUPPORT, Ray.SEVERAL_ROOTS, Ray.NO_ROOT],
            Ray.REGULAR,
        )
        return Reading(np.log(distance), slopes if gradient else None, status)
