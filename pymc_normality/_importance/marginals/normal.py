"""The marginals of the normal under judgement, against which true marginals are measured."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtri, ndtr, ndtri

from pymc_normality._core.density import Array
from pymc_normality._core.normal import AnyNormal, Normal
from pymc_normality._laplace.nested.sparse_normal import SparseNormal

# Normal scores of the knots. They include the ends of the central 95% interval, and are close
# enough that the largest gap between two smooth CDFs is missed by under 0.1% of itself.
SCORES = np.arange(-56, 57) * ndtri(0.975) / 28
LOWER, UPPER = 28, 84
DRAW_ELEMENTS = 2**23  # draws times scalars held at once: 64 MiB
BLOCK_ELEMENTS = 2**18  # of a table at a time; for a million scalars a whole one is a gigabyte


def _blocks(rows: int, width: int = SCORES.size) -> Iterator[slice]:
    step = max(BLOCK_ELEMENTS // max(width, 1), 1)
    return (slice(start, start + step) for start in range(0, max(rows, 1), step))


@dataclass(frozen=True, eq=False)
class MarginalErrors:
    """For each scalar: its true CDF at the knots, the two errors and their uncertainty."""

    cdf: Array
    cdf_error: Array
    cdf_error_mcse: Array
    coverage_error: Array
    coverage_error_mcse: Array

    def where(self, mask: Array, other: "MarginalErrors") -> "MarginalErrors":
        """These errors, with the other's in their place for the masked scalars."""
        if not mask.any():
            return self
        pairs = [(getattr(other, f.name), getattr(self, f.name)) for f in fields(self)]
        return MarginalErrors(*(np.where(mask, new.T, old.T).T for new, old in pairs))

    def doubted(self, floor: Array | float) -> "MarginalErrors":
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
class NormalMarginals:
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
        step, (first, spacing, uneven) = max(1, DRAW_ELEMENTS // 16 // len(bins)), self._spacing
        step *= 16 if len(uneven) > 100 else 1  # each of those is a Python call for each part
        for start in range(0, len(points), step):
            measured = self.measure(points[start : start + step])
            with np.errstate(all="ignore"):
                places = np.ceil((measured - first) / spacing)
            for i in uneven:
                places[i] = self.knots[i].searchsorted(measured[i])
            bins[:, start : start + step] = np.fmin(places, SCORES.size, out=places).clip(0)
        return bins

    @cached_property
    def _spacing(self) -> tuple[Array, Array, list[int]]:
        """Each scalar's first knot and the gap to the next, and those whose gaps are uneven."""
        knots = self.knots
        with np.errstate(all="ignore"):
            gap = knots[:, 1:2] - knots[:, :1]
            spread = np.concatenate([np.ptp(np.diff(knots[x]), axis=1) for x in _blocks(len(gap))])
            even = (spread < 1e-6 * gap[:, 0]) & ~self.general
        return knots[:, :1].copy(), gap, np.flatnonzero(~even).tolist()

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
        step = max(DRAW_ELEMENTS // max(inside.size, own.size), 1)
        for start in range(0, measured.shape[1] * bool(own.any()), step):
            part = measured[:, start : start + step]
            points = np.tile(inside, (part.shape[1], 1))
            points[:, self.coordinates[own]] = np.clip(part[own], -1e300, 1e300).T
            part[own] = self.values(points).T[own]
        return measured

    def natural(self, cdf: Array, inside: Array) -> "Marginals":
        """The knots and both CDFs on each scalar's natural scale; ``inside`` is any valid point."""
        knots, nominal = self.to_natural(self.knots, inside), self.nominal
        if (falling := knots[:, 0] > knots[:, -1]).any():
            knots[falling], nominal, cdf = knots[falling, ::-1], nominal.copy(), cdf.copy()
            nominal[falling], cdf[falling] = 1 - nominal[falling, ::-1], 1 - cdf[falling, ::-1]
        return Marginals(knots, nominal, cdf)

    def worst_knots(self, cdf: Array) -> Array:
        """Where each true CDF is farthest from the normal's."""
        gaps = (np.abs(cdf[x] - self.nominal[x]) for x in _blocks(len(cdf)))
        return np.concatenate([x.argmax(axis=1) for x in gaps])

    def errors(
        self, cdf: Array, cdf_mcse: Array, coverage_mcse: Array, overwrite: bool = False
    ) -> MarginalErrors:
        """Compare true CDFs at the knots with the normal's. With ``overwrite`` it keeps ``cdf``."""
        cdf, largest = cdf if overwrite else cdf.copy(), np.empty(len(cdf))
        for x in _blocks(len(cdf)):
            cdf[x] = np.maximum.accumulate(np.clip(cdf[x], 0, 1), axis=1)
            largest[x] = np.abs(cdf[x] - self.nominal[x]).max(axis=1)
        low, high = (cdf[:, knot] - self.nominal[:, knot] for knot in (LOWER, UPPER))
        results = []
        for error, mcse in ((largest, cdf_mcse), (np.abs(high - low), coverage_mcse)):
            # Of the shared draws, about this share fall on different sides of a knot.
            noise = np.where(self.general, (error + 0.005) / max(len(self.base), 1), 0)
            results += [error * ~self.constant, np.sqrt(mcse**2 + noise) * ~self.constant]
        return MarginalErrors(cdf, *results)


def cumulate(bins: Array, weights: Array) -> Array:
    """The total weight up to each knot, for each row of bins."""
    totals, width = np.empty((len(bins), SCORES.size)), SCORES.size + 1
    for x in _blocks(len(bins), width):
        counts = np.reshape([np.bincount(row, weights, width) for row in bins[x]], (-1, width))
        np.cumsum(counts[:, :-1], axis=1, out=totals[x])
    return totals


@dataclass(frozen=True, eq=False)
class Chart:
    """The coordinates in which a normal lives, when they are not the unconstrained ones.

    ``forward`` takes unconstrained points to them, ``backward`` returns them (NaN outside the
    support), and ``values`` gives the scalars at them.
    """

    forward: Callable[[Array], Array]
    backward: Callable[[Array], Array]
    values: Callable[[Array], Array]


def _coordinate_knots(normal: AnyNormal, coordinates: Array, chart: Chart | None) -> Array:
    """The normal's quantiles as unconstrained coordinates, infinite where they leave the range."""
    if chart is None:
        knots = np.outer(normal.sd[coordinates], SCORES)
        knots += normal.mean[coordinates, None]
        return knots
    own = normal.mean + np.outer(SCORES, normal.sd)
    knots = chart.backward(own)
    low, high = chart.forward(np.outer([-1.0, 1.0], np.ones(normal.mean.size)))
    beyond = np.where((own > low) == (high > low), np.inf, -np.inf)
    return np.sort(np.where(np.isnan(knots), beyond, knots), axis=0).T[coordinates]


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


def marginals_of_normal(
    normal: AnyNormal,
    coordinates: Array,
    values: Callable[[Array], Array],
    rng: np.random.Generator,
    chart: Chart | None = None,
) -> NormalMarginals:
    """The marginals of a normal in the chart's coordinates, or else in the unconstrained ones."""
    size, general = normal.mean.size, coordinates < 0
    knots = _coordinate_knots(normal, coordinates, chart)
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
    return NormalMarginals(*parts, foremost=np.ones(coordinates.size, bool))
