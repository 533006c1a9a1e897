"""Choose one coordinate's warp, by predicting the Laplace approximation that each would give.

Written in the old coordinate, the new density is the old one over the warp's slope. Its maximum
and curvature along the coordinate's ray give the new normal, which is held against the true
marginal. No candidate costs an evaluation of the model.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
import scipy
from scipy.special import ndtr, ndtri

from pymc_normality._core.density import Array
from pymc_normality._methods.reparameterize.warps import Power, SinhArcsinh, Warp

EDGE = 1e-3  # estimated probabilities nearer 0 or 1 than this rest on a handful of draws
GRID = 81  # points along the ray, so at most 0.075 standard deviations apart
MAX_BEND = 1.2  # power times sd; beyond it the end of a power's range is within one sd of the bulk
MAX_SKEW, MAX_LOG_TAIL = 1.5, 1.4
WIDTHS = (0.5, 1.0, 2.0, 4.0)  # the scales tried for sinh-arcsinh, in standard deviations
SIMPLER = 0.7  # two more parameters must leave at most this share of a power's error


def rounded(x: Array | float) -> Array:
    """To two significant digits, so that the formula that is printed is the one that is used."""
    return np.reshape([float(f"{value:.2g}") for value in np.ravel(x)], np.shape(x))


@dataclass(frozen=True, eq=False)
class Marginal:
    """A coordinate's true distribution function at ascending knots."""

    knots: Array
    cdf: Array

    @cached_property
    def _scores(self) -> Array:
        return ndtri(np.clip(self.cdf, EDGE, 1 - EDGE))

    @cached_property
    def spread(self) -> float:
        """The standard deviation of a normal with the same quartiles."""
        low, high = np.interp([0.25, 0.75], self.cdf, self.knots)
        return float(max((high - low) / (2 * ndtri(0.75)), np.diff(self.knots).min()))

    @cached_property
    def centre(self) -> float:
        """The median, without the digits that are below a tenth of the spread."""
        digits = 1 - int(np.floor(np.log10(self.spread)))
        return round(float(np.interp(0.5, self.cdf, self.knots)), digits) + 0.0

    def errors(self, warp: Warp | None, mode: Array, sd: Array) -> tuple[Array, Array]:
        """The ``cdf_error`` and ``coverage_error`` of a normal, or of each in a column.

        ``mode`` and ``sd`` are in the old coordinate, and the delta method carries them over.
        """
        knots, ends = self.knots, ndtri([0.025, 0.975]) * sd
        if warp is None:
            ends = mode + ends
        else:
            slope = np.exp(warp.log_slope(mode))
            knots, mode, sd = warp.forward(knots), warp.forward(mode), slope * sd
            ends = warp.backward(mode + slope * ends)[0]
        covered = np.diff(ndtr(np.interp(ends, self.knots, self._scores)))[..., 0]
        gap = np.abs(ndtr((knots - mode) / sd) - self.cdf).max(axis=-1)
        return gap, np.abs(covered - 0.95)

    def severity(self, warp: Warp | None, mode: Array, sd: Array, enough: float = 0.0) -> Array:
        """The error that decides the verdict or, once that is small ``enough``, a mean of both."""
        gap, coverage = self.errors(warp, mode, sd)
        larger = np.maximum(gap, 2 * coverage)
        return np.where(larger <= enough, (gap + coverage) / 1.5, larger)


@dataclass(frozen=True, eq=False)
class Profile:
    """The log density along one coordinate's ray, on an even grid."""

    grid: Array
    logp: Array

    @classmethod
    def through(cls, points: Array, logp: Array) -> "Profile":
        grid = np.linspace(points[0], points[-1], GRID)
        return cls(grid, scipy.interpolate.CubicSpline(points, logp)(grid))

    def normals(self, warps: Warp) -> tuple[Array, Array]:
        """The mode and sd under each warp of a column; NaN unless there is just one maximum."""
        logp, step = self.logp - warps.log_slope(self.grid), self.grid[1] - self.grid[0]
        rising, bends = np.diff(logp) > 0, np.diff(logp, 2)
        rows, top = np.arange(len(logp)), np.clip(logp.argmax(axis=1), 2, GRID - 3)
        offset = (logp[rows, top - 1] - logp[rows, top + 1]) / (2 * bends[rows, top - 1])
        bend = bends[rows, top - 1] + offset * (bends[rows, top] - bends[rows, top - 2]) / 2
        single = (np.diff(rising).sum(axis=1) == 1) & rising[:, 0] & (np.abs(offset) <= 1)
        mode = np.where(single, self.grid[top] + offset * step, np.nan)
        return mode[:, None], step / np.sqrt(-bend[:, None])


def _zoom(
    build: Callable[[Array], Warp], error: Callable[[Warp], Array], limits: Array, points: int
) -> tuple[float, Warp]:
    """The best warp on three ever finer grids over the box from ``-limits`` to ``limits``."""
    pattern = np.array(list(product(np.linspace(-1, 1, points), repeat=limits.size)))
    best, width = 0 * limits, limits
    for _ in range(3):
        trials = np.clip(best + width * pattern, -limits, limits)
        errors = np.nan_to_num(error(build(trials.T[:, :, None])), nan=np.inf)
        best, width = trials[errors.argmin()], width * 2 / (points - 1)
    return float(errors.min()), build(best)


def choose(profile: Profile, marginal: Marginal, enough: float) -> tuple[float, Warp]:
    """The best warp and its predicted severity: a power if that is ``enough`` or nearly as good."""
    centre, spread = np.float64(marginal.centre), marginal.spread

    def error(warps: Warp) -> Array:
        return marginal.severity(warps, *profile.normals(warps), enough)

    def power(x: Array) -> Warp:
        return Power(centre, rounded(np.where(np.abs(x[0]) < 1e-3, 1e-3, x[0]) / spread))

    def sinh_arcsinh(width: float) -> Callable[[Array], Warp]:
        scale = rounded(width * spread)
        return lambda x: SinhArcsinh(centre, scale, x[0].round(2) + 0.0, np.exp(x[1]).round(2))

    simple = _zoom(power, error, np.array([MAX_BEND]), 13)
    if simple[0] <= enough:
        return simple
    limits = np.array([MAX_SKEW, MAX_LOG_TAIL])
    flexible = min((_zoom(sinh_arcsinh(w), error, limits, 9) for w in WIDTHS), key=lambda x: x[0])
    return flexible if flexible[0] < SIMPLER * simple[0] else simple
