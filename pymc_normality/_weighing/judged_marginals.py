"""The marginals of the normal under judgement, against which true marginals are measured."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtri, ndtr, ndtri

from pymc_normality._core.density import Array
from pymc_normality._core.normal import AnyNormal, Normal
from pymc_normality._hierarchy.sparse_normal import SparseNormal

# Normal scores of the knots. They include the ends of the central 95% interval, and are close
# enough that the largest gap between two smooth CDFs is missed by under 0.1% of itself.
SCORES = np.arange(-56, 57) * ndtri(0.975) / 28
LOWER, UPPER = 28, 84
DRAW_ELEMENTS = 2**23  # draws times scalars held at once: 64 MiB


@dataclass(frozen=True, eq=False)
class Errors:
    """For each scalar: its true CDF at the knots, the two errors and their uncertainty."""

    cdf: Array
    cdf_error: Array
    cdf_error_mcse: Array
    coverage_error: Array
    coverage_error_mcse: Array

    def where(self, mask: Array, other: "Errors") -> "Errors":
        """These errors, with the other's in their place for the masked scalars."""
        pairs = [(getattr(other, f.name), getattr(self, f.name)) for f in fields(self)]
        return Errors(*(np.where(mask, new.T, old.T).T for new, old in pairs))

    def doubted(self, floor: Array | float) -> "Errors":
        """With at least this uncertainty, but never so much as to excuse a gross error."""

        def widened(mcse: Array, error: Array, factor: float) -> Array:
            ceiling = np.maximum(0.1 * factor, 0.3 * error)
            return np.maximum(mcse, np.minimum(floor * factor, ceiling))

        return replace(
            self,
            cdf_error_mcse=widened(self.cdf_error_mcse, self.cdf_error, 1.0),
            coverage_error_mcse=widened(self.coverage_error_mcse, self.coverage_error, 0.5),
        )


@dataclass(frozen=True, eq=False)
class Marginals:
    """Ascending values of each scalar (a row each), and the normal's and the true CDF at them."""

    values: Array
    approximate: Array
    true: Array

    def true_interval(self) -> Array:
        """The true central 95% interval ``(2, scalars)``; NaN where the knots do not resolve it."""
        ends, rows = [], np.arange(len(self.true))
        for level in (0.025, 0.975):
            above = np.clip((self.true < level).sum(axis=1), 1, self.true.shape[1] - 1)
            (low, x), (high, y) = (
                (self.true[rows, k], self.values[rows, k]) for k in (above - 1, above)
            )
            with np.errstate(all="ignore"):
                end = x + (y - x) * (level - low) / (high - low)
            resolved = (
                (low < level) & (level <= high) & (high - low < 0.015) & (np.abs(end) < 1e290)
            )
            ends.append(np.where(resolved, end, np.nan))
        return np.array(ends)


@dataclass(frozen=True, eq=False)
class JudgedMarginals:
    """Quantiles of each scalar under the normal.

    A scalar that is a monotone function of one unconstrained coordinate is measured in that
    coordinate, where the quantiles of any normal are exact. Others are measured on their natural
    scale, and their quantiles come from the draws ``base``. Every other normal is given the same
    draws, so most of the noise cancels in a comparison.

    Attributes
    ----------
    coordinates : array
        That coordinate for each scalar, or -1.
    values : callable
        The natural values of all scalars at unconstrained points.
    knots, nominal : arrays (scalars, len(SCORES))
        The quantiles, and the normal's probability up to each (not the score's, if values tie).
    constant : boolean array
        Scalars that do not vary, such as the diagonal of a correlation matrix.
    in_ellipsoid : callable
        Whether unconstrained points lie in the normal's 95% ellipsoid.
    foremost : boolean array
        The scalars that people quote, which are decided first.
    """

    coordinates: Array
    values: Callable[[Array], Array]
    knots: Array
    nominal: Array
    constant: Array
    base: Array
    in_ellipsoid: Callable[[Array], Array]
    foremost: Array

    @property
    def general(self) -> Array:
        return self.coordinates < 0

    def measure(self, points: Array, rows: Array | slice = slice(None)) -> Array:
        """The scalars at unconstrained points, one row each, on the scale of the knots."""
        measured, general = points.take(self.coordinates[rows], 1).T, self.general[rows]
        if general.any():
            measured[general] = self.values(points).T[rows][general]
        return measured

    def bins(self, points: Array) -> Array:
        """For each scalar and point, the first knot that is not below it."""
        bins = np.empty((self.coordinates.size, len(points)), dtype=np.uint8)
        step, (spacing, uneven) = (
            max(1, DRAW_ELEMENTS // 16 // self.coordinates.size),
            self._spacing,
        )
        step *= 16 if len(uneven) > 100 else 1  # each of those is a Python call for each part
        for start in range(0, len(points), step):
            measured = self.measure(points[start : start + step])
            with np.errstate(all="ignore"):
                places = np.ceil((measured - self.knots[:, :1]) / spacing)
            for i in uneven:
                places[i] = self.knots[i].searchsorted(measured[i])
            bins[:, start : start + step] = np.fmin(places, SCORES.size, out=places).clip(0)
        return bins

    @cached_property
    def _spacing(self) -> tuple[Array, list[int]]:
        """The gap between each scalar's knots, and the scalars whose gaps are uneven."""
        with np.errstate(all="ignore"):
            gaps = np.diff(self.knots, axis=1)
            even = (np.ptp(gaps, axis=1) < 1e-6 * gaps[:, 0]) & ~self.general
        return gaps[:, :1].copy(), np.flatnonzero(~even).tolist()

    def normal_cdf(self, normal: Normal) -> Array:
        """Each scalar's CDF at its knots under a normal in the unconstrained coordinates."""
        mean, sd = normal.mean[self.coordinates, None], normal.sd[self.coordinates, None]
        cdf = ndtr((self.knots - mean) / sd)
        if self.general.any():
            bins = self.bins(normal.points(self.base))[self.general]
            cdf[self.general] = cumulate(bins, np.full(len(self.base), 1 / len(self.base)))
        return cdf

    def to_natural(self, measured: Array, inside: Array) -> Array:
        """Values on the scale of the knots, a row for each scalar, on its natural scale."""
        measured, own = measured.copy(), ~self.general
        if own.any():
            points = np.tile(inside, (measured.shape[1], 1))
            points[:, self.coordinates[own]] = np.clip(measured[own], -1e300, 1e300).T
            measured[own] = self.values(points).T[own]
        return measured

    def natural(self, cdf: Array, inside: Array) -> "Marginals":
        """The knots and both CDFs on each scalar's natural scale; ``inside`` is any valid point."""
        knots, nominal, cdf = self.to_natural(self.knots, inside), self.nominal.copy(), cdf.copy()
        falling = knots[:, 0] > knots[:, -1]
        knots[falling] = knots[falling, ::-1]
        nominal[falling], cdf[falling] = 1 - nominal[falling, ::-1], 1 - cdf[falling, ::-1]
        return Marginals(knots, nominal, cdf)

    def worst_knots(self, cdf: Array) -> Array:
        """Where each true CDF is farthest from the normal's."""
        return np.abs(cdf - self.nominal).argmax(axis=1)

    def errors(self, cdf: Array, cdf_mcse: Array, coverage_mcse: Array) -> Errors:
        """Compare true CDFs at the knots with the normal's."""
        cdf = np.maximum.accumulate(np.clip(cdf, 0, 1), axis=1)
        gap = cdf - self.nominal
        results = []
        pairs = [
            (np.abs(gap).max(axis=1), cdf_mcse),
            (np.abs(gap[:, UPPER] - gap[:, LOWER]), coverage_mcse),
        ]
        for error, mcse in pairs:
            # Of the shared draws, about this share fall on different sides of a knot.
            noise = np.where(self.general, (error + 0.005) / max(len(self.base), 1), 0)
            results += [error * ~self.constant, np.sqrt(mcse**2 + noise) * ~self.constant]
        return Errors(cdf, *results)


def cumulate(bins: Array, weights: Array) -> Array:
    """The total weight up to each knot, for each row of bins."""
    counts = [np.bincount(row, weights, SCORES.size + 1) for row in bins]
    return np.reshape(counts, (-1, SCORES.size + 1)).cumsum(axis=1)[:, :-1]


@dataclass(frozen=True, eq=False)
class Chart:
    """The coordinates in which a normal lives, when they are not the unconstrained ones.

    ``forward`` takes unconstrained points to them, ``backward`` returns them (NaN outside the
    support), and ``values`` gives the scalars at them.
    """

    forward: Callable[[Array], Array]
    backward: Callable[[Array], Array]
    values: Callable[[Array], Array]


def _coordinate_knots(normal: AnyNormal, chart: Chart | None) -> Array:
    """The normal's quantiles as unconstrained coordinates, infinite where they leave the range."""
    own = normal.mean + np.outer(SCORES, normal.sd)
    if chart is None:
        return own.T
    knots = chart.backward(own)
    low, high = chart.forward(np.outer([-1.0, 1.0], np.ones(normal.mean.size)))
    beyond = np.where((own > low) == (high > low), np.inf, -np.inf)
    return np.sort(np.where(np.isnan(knots), beyond, knots), axis=0).T


def _general_draws(
    normal: AnyNormal, values: Callable[[Array], Array], general: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Standard normal rows, and the general scalars there. A sparse normal's rows are empty."""
    size = normal.mean.size
    if not isinstance(normal, SparseNormal):
        count = int(np.clip(DRAW_ELEMENTS // max(general.size, size), 2048, 16384))
        base = rng.standard_normal((count, size))
        return base, values(normal.points(base)).T[general]

    def draws(count: int, effects: bool) -> Array:
        if effects:
            return values(normal.points(rng.standard_normal((count, size)))).T[general]
        points = np.tile(normal.mean, (count, 1))
        points[:, normal.outer] += (
            rng.standard_normal((count, normal.outer.size)) @ normal.outer_factor.T
        )
        return values(points).T[general]

    moved = np.tile(normal.mean, (2, 1))
    moved[1, normal.inner] += (normal.sd * rng.standard_normal(size))[normal.inner]
    effects = not np.array_equal(*values(moved)[:, general])
    step, count = max(DRAW_ELEMENTS // 8 // size, 1), 2048 if effects and size > 8192 else 8192
    found = np.hstack([draws(step, effects) for _ in range(0, count, step)])
    return np.empty((found.shape[1], 0)), found


def judged_marginals(
    normal: AnyNormal,
    coordinates: Array,
    values: Callable[[Array], Array],
    rng: np.random.Generator,
    chart: Chart | None = None,
) -> JudgedMarginals:
    """The marginals of a normal in the chart's coordinates, or else in the unconstrained ones."""
    size, general = normal.mean.size, coordinates < 0
    knots = _coordinate_knots(normal, chart)[coordinates]
    nominal = np.broadcast_to(ndtr(SCORES), knots.shape)
    constant, base = np.zeros(coordinates.size, dtype=bool), np.empty((0, size))
    if general.any():
        base, draws = _general_draws(normal, chart.values if chart else values, general, rng)
        count = len(base)
        draws[np.isnan(draws)] = np.inf  # the normal strays where the scalar is not defined
        draws.sort(axis=1)
        nominal = nominal.copy()
        knots[general] = draws[:, (ndtr(SCORES) * count).astype(int)]
        nominal[general] = [
            row.searchsorted(at, side="right") / count
            for row, at in zip(draws, knots[general], strict=True)
        ]
        constant[general] = np.isclose(draws[:, 0], draws[:, -1], rtol=1e-13, atol=0)

    def in_ellipsoid(points: Array) -> Array:
        z = normal.whiten(chart.forward(points) if chart else points)
        return np.einsum("ij,ij->i", z, z) <= chdtri(size, 0.05)

    parts = coordinates, values, knots, nominal, constant, base, in_ellipsoid
    return JudgedMarginals(*parts, foremost=np.ones(coordinates.size, bool))
