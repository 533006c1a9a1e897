"""The marginals of the normal under judgement, against which true marginals are measured."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.special import chdtri, ndtr, ndtri

from pymc_normality._core.density import Array
from pymc_normality._core.normal import Normal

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
    """

    coordinates: Array
    values: Callable[[Array], Array]
    knots: Array
    nominal: Array
    constant: Array
    base: Array
    in_ellipsoid: Callable[[Array], Array]

    @property
    def general(self) -> Array:
        return self.coordinates < 0

    def measure(self, points: Array) -> Array:
        """The scalars at unconstrained points, one row each, on the scale of the knots."""
        measured = points.T[self.coordinates]
        if self.general.any():
            measured[self.general] = self.values(points).T[self.general]
        return measured

    def bins(self, points: Array) -> Array:
        """For each scalar and point, the first knot that is not below it."""
        bins = np.empty((self.coordinates.size, len(points)), dtype=np.uint8)
        step = max(1, DRAW_ELEMENTS // self.coordinates.size)
        for start in range(0, len(points), step):
            measured = self.measure(points[start : start + step])
            for row, knots, x in zip(bins, self.knots, measured, strict=True):
                row[start : start + step] = knots.searchsorted(x)
        return bins

    def normal_cdf(self, normal: Normal) -> Array:
        """Each scalar's CDF at its knots under a normal in the unconstrained coordinates."""
        mean, sd = normal.mean[self.coordinates, None], normal.sd[self.coordinates, None]
        cdf = ndtr((self.knots - mean) / sd)
        if self.general.any():
            bins = self.bins(normal.points(self.base))[self.general]
            cdf[self.general] = cumulate(bins, np.full(len(self.base), 1 / len(self.base)))
        return cdf

    def natural(self, cdf: Array, inside: Array) -> "Marginals":
        """The knots and both CDFs on each scalar's natural scale; ``inside`` is any valid point."""
        knots, nominal, cdf = self.knots.copy(), self.nominal.copy(), cdf.copy()
        if not self.general.all():
            own = ~self.general
            points = np.tile(inside, (SCORES.size, 1))
            points[:, self.coordinates[own]] = np.clip(knots[own], -1e300, 1e300).T
            knots[own] = self.values(points).T[own]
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


def _coordinate_knots(normal: Normal, chart: Chart | None) -> Array:
    """The normal's quantiles as unconstrained coordinates, infinite where they leave the range."""
    own = normal.mean + np.outer(SCORES, normal.sd)
    if chart is None:
        return own.T
    knots = chart.backward(own)
    low, high = chart.forward(np.outer([-1.0, 1.0], np.ones(normal.mean.size)))
    beyond = np.where((own > low) == (high > low), np.inf, -np.inf)
    return np.sort(np.where(np.isnan(knots), beyond, knots), axis=0).T


def judged_marginals(
    normal: Normal,
    coordinates: Array,
    values: Callable[[Array], Array],
    rng: np.random.Generator,
    chart: Chart | None = None,
) -> JudgedMarginals:
    """The marginals of a normal in the chart's coordinates, or else in the unconstrained ones."""
    size, general = normal.mean.size, coordinates < 0
    knots = _coordinate_knots(normal, chart)[coordinates]
    nominal = np.tile(ndtr(SCORES), (coordinates.size, 1))
    constant, base = np.zeros(coordinates.size, dtype=bool), np.empty((0, size))
    if general.any():
        count = int(np.clip(DRAW_ELEMENTS // max(coordinates.size, size), 2048, 16384))
        base = rng.standard_normal((count, size))
        draws = (chart.values if chart else values)(normal.points(base)).T[general]
        draws[np.isnan(draws)] = np.inf  # the normal strays where the scalar is not defined
        draws.sort(axis=1)
        knots[general] = draws[:, (ndtr(SCORES) * count).astype(int)]
        nominal[general] = [
            row.searchsorted(at, side="right") / count
            for row, at in zip(draws, knots[general], strict=True)
        ]
        constant[general] = np.isclose(draws[:, 0], draws[:, -1], rtol=1e-13, atol=0)

    def in_ellipsoid(points: Array) -> Array:
        z = normal.whiten(chart.forward(points) if chart else points)
        return np.einsum("ij,ij->i", z, z) <= chdtri(size, 0.05)

    return JudgedMarginals(coordinates, values, knots, nominal, constant, base, in_ellipsoid)
