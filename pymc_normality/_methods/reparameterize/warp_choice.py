"""Choose one coordinate's warp, by predicting the Laplace approximation that each would give.

Written in the old coordinate, the new density is the old one over the warp's slope. Its maximum
and curvature along the coordinate's ray give the new normal, which is checked against the true
marginal. No candidate costs an evaluation of the model.

Candidates are tried together, as one warp whose parameters have the shape ``(candidates, 1)``.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy
from scipy.special import ndtr, ndtri

from pymc_normality._core.density import Array
from pymc_normality._methods.reparameterize.warps import Power, SinhArcsinh, Warp

MIN_PROBABILITY = 1e-3  # estimated probabilities nearer 0 or 1 than this rest on a handful of draws
GRID_POINTS = 81  # along the ray, so at most 0.075 standard deviations apart

# The range of the candidates. A power is given times the standard deviation.
MAX_POWER = 1.2  # beyond it, the end of a power's range is within one sd of the bulk
MIN_POWER = 1e-3  # it stands in for zero, by which the formulas would divide
MAX_SKEW = 1.5
MAX_LOG_TAIL = 1.4
SCALES = (0.5, 1.0, 2.0, 4.0)  # of sinh-arcsinh, in standard deviations
# With its two more parameters, sinh-arcsinh must leave less than this share of a power's error.
FLEXIBLE_SHARE = 0.7

# The grid search: its rounds, and the points along each axis.
REFINEMENTS = 3
POWER_POINTS = 13
SINH_ARCSINH_POINTS = 9


def _two_digits(x: Array | float) -> Array:
    """Round to two significant digits, so that the printed formula is the one that is used."""
    return np.reshape([float(f"{value:.2g}") for value in np.ravel(x)], np.shape(x))


@dataclass(frozen=True, eq=False)
class TrueMarginal:
    """A coordinate's true ``cdf`` at ascending ``knots``, each ``(knots,)``."""

    knots: Array
    cdf: Array

    @cached_property
    def _normal_scores(self) -> Array:
        """The CDF on the probit scale, where it is nearly straight and so interpolates well."""
        return ndtri(np.clip(self.cdf, MIN_PROBABILITY, 1 - MIN_PROBABILITY))

    @cached_property
    def spread(self) -> float:
        """The standard deviation of a normal with the same quartiles, or the least gap of knots."""
        low, high = np.interp([0.25, 0.75], self.cdf, self.knots)
        return float(max((high - low) / (2 * ndtri(0.75)), np.diff(self.knots).min()))

    @cached_property
    def centre(self) -> float:
        """The median, without the digits that are below a tenth of the spread."""
        digits = 1 - int(np.floor(np.log10(self.spread)))
        median = float(np.interp(0.5, self.cdf, self.knots))
        return round(median, digits) + 0.0  # adding zero turns -0.0 into 0.0

    def errors(self, warp: Warp | None, mode: Array, sd: Array) -> tuple[Array, Array]:
        """The ``cdf_error`` and ``coverage_error`` of a normal in the warped coordinate.

        ``mode`` and ``sd`` are in the old coordinate, and the delta method carries them over. They
        are numbers, or have the shape ``(candidates, 1)`` and give errors ``(candidates,)``.
        """
        knots = self.knots
        offsets = ndtri([0.025, 0.975]) * sd
        if warp is None:
            interval = mode + offsets
        else:
            slope = np.exp(warp.log_slope(mode))
            knots = warp.forward(knots)
            mode = warp.forward(mode)
            sd = slope * sd
            interval, _ = warp.backward(mode + slope * offsets)
        coverage = np.diff(ndtr(np.interp(interval, self.knots, self._normal_scores)))[..., 0]
        cdf_error = np.abs(ndtr((knots - mode) / sd) - self.cdf).max(axis=-1)
        return cdf_error, np.abs(coverage - 0.95)

    def severity(self, warp: Warp | None, mode: Array, sd: Array, enough: float = 0.0) -> Array:
        """The larger of ``cdf_error`` and twice ``coverage_error``, which decides the verdict.

        Where that is no more than ``enough``, it is a weighted mean of the two, so that both count.
        """
        cdf_error, coverage_error = self.errors(warp, mode, sd)
        larger = np.maximum(cdf_error, 2 * coverage_error)
        return np.where(larger <= enough, (cdf_error + coverage_error) / 1.5, larger)


@dataclass(frozen=True, eq=False)
class RayDensity:
    """The joint log density along one coordinate's ray, on an even grid.

    The ray is the straight line through the mode on which the other coordinates are at their
    conditional means under the normal. They are neither maximised nor integrated out.

    Attributes
    ----------
    grid, logp : array of shape (GRID_POINTS,)
        The values of the coordinate, and the log density at each.
    """

    grid: Array
    logp: Array

    @classmethod
    def through(cls, points: Array, logp: Array) -> "RayDensity":
        """Interpolate the log density between ascending values of the coordinate by a spline."""
        grid = np.linspace(points[0], points[-1], GRID_POINTS)
        return cls(grid, scipy.interpolate.CubicSpline(points, logp)(grid))

    def normals(self, warps: Warp) -> tuple[Array, Array]:
        """The mode and sd, in the old coordinate, of the Laplace approximation under each warp.

        Both have the shape ``(candidates, 1)``. The mode is NaN unless there is just one maximum.
        """
        logp = self.logp - warps.log_slope(self.grid)
        step = self.grid[1] - self.grid[0]
        rows = np.arange(len(logp))
        top = np.clip(logp.argmax(axis=1), 2, GRID_POINTS - 3)

        # A parabola through the highest three points puts the mode ``offset`` steps from the top.
        second = np.diff(logp, 2)  # column j is centred on grid point j + 1
        offset = (logp[rows, top - 1] - logp[rows, top + 1]) / (2 * second[rows, top - 1])
        curvature = second[rows, top - 1] + offset * (second[rows, top] - second[rows, top - 2]) / 2

        rising = np.diff(logp) > 0
        unimodal = (np.diff(rising).sum(axis=1) == 1) & rising[:, 0] & (np.abs(offset) <= 1)
        mode = np.where(unimodal, self.grid[top] + offset * step, np.nan)
        return mode[:, None], step / np.sqrt(-curvature[:, None])


class Choice(NamedTuple):
    """A warp, and the severity that is predicted with it."""

    severity: float
    warp: Warp


def _grid_search(
    build: Callable[[Array], Warp], severity: Callable[[Warp], Array], limits: Array, points: int
) -> Choice:
    """The best warp on ever finer grids over the box from ``-limits`` to ``limits``.

    ``build`` makes a warp from an array whose first axis is that of ``limits``, and ``points`` is
    the size of a grid along each axis.
    """
    pattern = np.array(list(product(np.linspace(-1, 1, points), repeat=limits.size)))
    best = np.zeros_like(limits)
    half_width = limits
    for _ in range(REFINEMENTS):
        trials = np.clip(best + half_width * pattern, -limits, limits)
        severities = np.nan_to_num(severity(build(trials.T[:, :, None])), nan=np.inf)
        best = trials[severities.argmin()]
        half_width = half_width * 2 / (points - 1)
    return Choice(float(severities.min()), build(best))


def choose_warp(ray: RayDensity, marginal: TrueMarginal, enough: float) -> Choice:
    """The best warp of one coordinate.

    It is a power if that brings the severity down to ``enough``, or does nearly as well as the
    best sinh-arcsinh map.
    """
    centre = np.float64(marginal.centre)
    spread = marginal.spread

    def severity(warps: Warp) -> Array:
        mode, sd = ray.normals(warps)
        return marginal.severity(warps, mode, sd, enough)

    def power(x: Array) -> Warp:
        standardised = np.where(np.abs(x[0]) < MIN_POWER, MIN_POWER, x[0])
        return Power(centre, _two_digits(standardised / spread))

    def best_sinh_arcsinh(scale: Array) -> Choice:
        def build(x: Array) -> Warp:
            return SinhArcsinh(centre, scale, skew=x[0].round(2) + 0.0, tail=np.exp(x[1]).round(2))

        limits = np.array([MAX_SKEW, MAX_LOG_TAIL])
        return _grid_search(build, severity, limits, SINH_ARCSINH_POINTS)

    simple = _grid_search(power, severity, np.array([MAX_POWER]), POWER_POINTS)
    if simple.severity <= enough:
        return simple
    by_scale = [best_sinh_arcsinh(_two_digits(scale * spread)) for scale in SCALES]
    flexible = min(by_scale, key=lambda choice: choice.severity)
    return flexible if flexible.severity < FLEXIBLE_SHARE * simple.severity else simple
