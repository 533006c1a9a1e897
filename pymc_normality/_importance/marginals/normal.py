"""The marginals of the normal approximation, against which the true marginals are measured.

Each scalar has *knots*, which are its quantiles under the normal. Its true CDF is estimated there.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtr, ndtri

from pymc_normality._core.density import Array
from pymc_normality._core.normal import AnyNormal, Normal
from pymc_normality._importance.marginals.knots import (
    MOST_DRAWS,
    Chart,
    coordinate_quantiles,
    general_draws,
)

# Normal scores of the knots. They include the ends of the central 95% interval, and are close
# enough that the largest gap between two smooth CDFs is missed by under 0.1% of itself.
SCORES = np.arange(-56, 57) * ndtri(0.975) / 28
LOWER = 28  # the index of the knot at 2.5%
UPPER = 84  # and of that at 97.5%
MAX_CDF_STEP = 0.015  # between two knots, for a true quantile to be interpolated between them
DRAW_ELEMENTS = 2**23  # draws times scalars held at once: 64 MiB
LONG_TABLE = 10_000  # scalars, beyond which those that need no transform are told apart
BLOCK_ELEMENTS = 2**18  # of a table at a time; for a million scalars a whole one is a gigabyte
# An uncertainty that is imposed on a CDF error is at most the larger of these: an absolute one,
# and a share of the error itself.
MAX_IMPOSED_MCSE = 0.1
MAX_IMPOSED_SHARE = 0.3


def row_blocks(rows: int, width: int = SCORES.size) -> Iterator[slice]:
    """One or more slices of a table ``(rows, width)``, each of about ``BLOCK_ELEMENTS``."""
    step = max(BLOCK_ELEMENTS // max(width, 1), 1)
    return (slice(start, start + step) for start in range(0, max(rows, 1), step))


class CDFs(NamedTuple):
    """Estimates of some true CDFs at the knots, ``(rows, knots)``, and standard errors ``(rows,)``.

    Those are of the largest gap from the normal's CDF, and of the coverage.
    """

    cdf: Array
    cdf_mcse: Array
    coverage_mcse: Array


@dataclass(frozen=True, eq=False)
class MarginalErrors:
    """How far each scalar's marginal under the normal is from the true one.

    Attributes
    ----------
    cdf : array of shape (scalars, knots)
        The true CDF at the knots.
    cdf_error, cdf_error_mcse : arrays of shape (scalars,)
        The largest gap between that and the normal's CDF, and its standard error.
    coverage_error, coverage_error_mcse : arrays of shape (scalars,)
        The absolute error in the probability of the normal's central 95% interval, and its
        standard error.
    """

    cdf: Array
    cdf_error: Array
    cdf_error_mcse: Array
    coverage_error: Array
    coverage_error_mcse: Array

    def where(self, mask: Array, other: "MarginalErrors") -> "MarginalErrors":
        """These errors, with the other's in their place where a mask ``(scalars,)`` is true."""
        if not mask.any():
            return self
        pairs = [(getattr(other, f.name), getattr(self, f.name)) for f in fields(self)]
        return MarginalErrors(*(np.where(mask, new.T, old.T).T for new, old in pairs))

    def with_least_mcse(self, floor: Array | float) -> "MarginalErrors":
        """These errors with a standard error of at least ``floor``, or half that for the coverage.

        The floor is one number or has the shape ``(scalars,)``. It is capped, so that it never
        excuses a gross error.
        """

        def widened(mcse: Array, error: Array, factor: float) -> Array:
            ceiling = np.maximum(MAX_IMPOSED_MCSE * factor, MAX_IMPOSED_SHARE * error)
            return np.maximum(mcse, np.minimum(floor * factor, ceiling))

        return replace(
            self,
            cdf_error_mcse=widened(self.cdf_error_mcse, self.cdf_error, 1.0),
            coverage_error_mcse=widened(self.coverage_error_mcse, self.coverage_error, 0.5),
        )


@dataclass(frozen=True, eq=False)
class Marginals:
    """The normal's and the true CDF of each scalar, on its natural scale.

    Attributes
    ----------
    values : array of shape (scalars, knots)
        The knots, ascending in each row.
    approximate, true : arrays of shape (scalars, knots)
        The two CDFs there.
    """

    values: Array
    approximate: Array
    true: Array

    def true_interval(self) -> Array:
        """The true central 95% interval ``(2, scalars)``; NaN where the knots do not resolve it."""
        return np.array([self._true_quantile(level) for level in (0.025, 0.975)])

    def _true_quantile(self, level: float) -> Array:
        """One quantile of each scalar by linear interpolation, or NaN."""
        rows = np.arange(len(self.true))
        above = np.clip((self.true < level).sum(axis=1), 1, self.true.shape[1] - 1)
        cdf_below = self.true[rows, above - 1]
        cdf_above = self.true[rows, above]
        start = self.values[rows, above - 1]
        end = self.values[rows, above]
        with np.errstate(all="ignore"):
            quantile = start + (end - start) * (level - cdf_below) / (cdf_above - cdf_below)
        is_bracketed = (cdf_below < level) & (level <= cdf_above)
        is_finite = np.abs(quantile) < 1e290  # an infinite knot may have been clipped to 1e300
        is_resolved = is_bracketed & (cdf_above - cdf_below < MAX_CDF_STEP) & is_finite
        return np.where(is_resolved, quantile, np.nan)


@dataclass(frozen=True, eq=False)
class NormalMarginals:
    """The quantiles of each scalar under the normal.

    A scalar that is a monotone function of one unconstrained coordinate is measured in that
    coordinate, where the quantiles of any normal are exact. The others are *general*. They are
    measured on their natural scale, and their quantiles come from the draws ``base``. Every other
    normal is given the same draws, so most of the noise cancels in a comparison.

    Attributes
    ----------
    coordinates : integer array of shape (scalars,)
        That coordinate for each scalar, or -1 for a general one.
    values : callable
        Maps unconstrained points ``(points, size)`` to natural values ``(points, scalars)``.
    knots : array of shape (scalars, len(SCORES))
        The quantiles, on the scale on which each scalar is measured.
    nominal : array of the same shape
        The normal's probability up to each knot. It is not the score's if values tie.
    constant : boolean array of shape (scalars,)
        The scalars that do not vary, such as the diagonal of a correlation matrix.
    base : array of shape (draws, size)
        Standard normals. It has no rows if no scalar is general, and else no columns if the normal
        is sparse.
    in_ellipsoid : callable
        Says whether each unconstrained point lies in the normal's 95% ellipsoid.
    is_quoted : boolean array of shape (scalars,)
        The scalars that people quote, which are decided first.
    """

    coordinates: Array
    values: Callable[[Array], Array]
    knots: Array
    nominal: Array
    constant: Array
    base: Array
    in_ellipsoid: Callable[[Array], Array]
    is_quoted: Array

    @property
    def general(self) -> Array:
        """A mask ``(scalars,)`` of those that are not a monotone function of one coordinate."""
        return self.coordinates < 0

    def measure(self, points: Array, rows: Array | slice = slice(None)) -> Array:
        """The scalars ``rows`` at unconstrained points, on the scale of their knots.

        ``points`` has the shape ``(points, size)``, and the result ``(rows, points)``.
        """
        measured = points.take(self.coordinates[rows], 1).T
        general = self.general[rows]
        if general.any():
            measured[general] = self.values(points).T[rows][general]
        return measured

    def bins(self, points: Array) -> Array:
        """For each scalar and unconstrained point, the index of the first knot not below it.

        ``points`` has the shape ``(points, size)``, and the result ``(scalars, points)``. A value
        beyond the last knot, or NaN, gets the number of knots.
        """
        bins = np.empty((self.coordinates.size, len(points)), dtype=np.uint8)
        first, spacing, uneven = self._spacing
        step = max(1, DRAW_ELEMENTS // 16 // len(bins))
        if len(uneven) > 100:  # each of those is a Python call for each batch
            step *= 16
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
        """The first knots and first gaps, each ``(scalars, 1)``, and the scalars with uneven gaps.

        Among even knots a bin is found by a division, with no search.
        """
        knots = self.knots
        with np.errstate(all="ignore"):
            gap = knots[:, 1:2] - knots[:, :1]
            spread = np.concatenate(
                [np.ptp(np.diff(knots[rows]), axis=1) for rows in row_blocks(len(gap))]
            )
            is_even = (spread < 1e-6 * gap[:, 0]) & ~self.general
        return knots[:, :1].copy(), gap, np.flatnonzero(~is_even).tolist()

    def normal_cdf(self, normal: Normal) -> Array:
        """The CDFs ``(scalars, knots)`` under another normal, of the unconstrained coordinates."""
        mean = normal.mean[self.coordinates, None]
        sd = normal.sd[self.coordinates, None]
        cdf = ndtr((self.knots - mean) / sd)
        if self.general.any():
            bins = self.bins(normal.points(self.base))[self.general]
            cdf[self.general] = cumulate(bins, np.full(len(self.base), 1 / len(self.base)))
        return cdf

    def to_natural(
        self, measured: Array, inside: Array, rows: Array | slice = slice(None)
    ) -> Array:
        """Take values ``(rows, count)`` from the scale of the knots to the natural scale.

        ``inside`` is any point ``(size,)`` in the support. It fills in the other coordinates.
        """
        natural = measured.copy()
        all_scalars = np.arange(self.coordinates.size)[rows]

        def converted(chosen: Array, columns: Array | slice) -> Array:
            values = measured[:, columns][chosen]
            points = np.tile(inside, (values.shape[1], 1))
            points[:, self.coordinates[all_scalars[chosen]]] = np.clip(values, -1e300, 1e300).T
            return self.values(points).T[all_scalars[chosen]]

        chosen = np.flatnonzero(~self.general[rows])
        count = natural.shape[1]
        if chosen.size > LONG_TABLE:  # most of them effects, which are their own coordinates
            tested = np.array([0, count // 3, count - 1])
            is_same = (converted(chosen, tested) == measured[:, tested][chosen]).all(axis=1)
            chosen = chosen[~is_same]
        if chosen.size:
            for columns in row_blocks(count, max(inside.size, self.coordinates.size) // 4):
                natural[chosen, columns] = converted(chosen, columns)
        return natural

    def natural(self, cdf: Array, inside: Array) -> Marginals:
        """The knots, the normal's CDF and the true ``cdf`` on each scalar's natural scale.

        ``cdf`` has the shape ``(scalars, knots)``, and ``inside`` is any point in the support.
        """
        knots = self.to_natural(self.knots, inside)
        nominal = self.nominal
        decreasing = knots[:, 0] > knots[:, -1]
        if decreasing.any():
            nominal = nominal.copy()
            cdf = cdf.copy()
            knots[decreasing] = knots[decreasing, ::-1]
            nominal[decreasing] = 1 - nominal[decreasing, ::-1]
            cdf[decreasing] = 1 - cdf[decreasing, ::-1]
        return Marginals(knots, nominal, cdf)

    def worst_knots(self, cdf: Array, mask: Array | None = None) -> Array:
        """For each row of ``cdf``, the knot where it is farthest from ``nominal``.

        The rows are all the scalars, or those in a ``mask``.
        """
        nominal = self.nominal if mask is None or mask.all() else self.nominal[mask]
        gaps = (np.abs(cdf[rows] - nominal[rows]) for rows in row_blocks(len(cdf)))
        return np.concatenate([block.argmax(axis=1) for block in gaps])

    def errors(
        self, cdf: Array, cdf_mcse: Array, coverage_mcse: Array, overwrite: bool = False
    ) -> MarginalErrors:
        """Compare estimates of the true CDFs with the normal's.

        Parameters
        ----------
        cdf : array of shape (scalars, knots)
            It is clipped to [0, 1] and made non-decreasing.
        cdf_mcse, coverage_mcse : arrays of shape (scalars,)
            The standard errors of the largest gap and of the coverage. The noise of a general
            scalar's knots is added to them.
        overwrite : bool
            Whether ``cdf`` may be changed in place and kept in the result, to save memory.
        """
        if not overwrite:
            cdf = cdf.copy()
        cdf_error = np.empty(len(cdf))
        for rows in row_blocks(len(cdf)):
            cdf[rows] = np.maximum.accumulate(np.clip(cdf[rows], 0, 1), axis=1)
            cdf_error[rows] = np.abs(cdf[rows] - self.nominal[rows]).max(axis=1)
        low, high = (cdf[:, knot] - self.nominal[:, knot] for knot in (LOWER, UPPER))
        coverage_error = np.abs(high - low)
        varies = ~self.constant

        def with_knot_noise(mcse: Array, error: Array) -> Array:
            # Of the shared draws, about this share fall on different sides of a knot.
            variance = np.where(self.general, (error + 0.005) / max(len(self.base), 1), 0)
            return np.sqrt(mcse**2 + variance)

        return MarginalErrors(
            cdf=cdf,
            cdf_error=cdf_error * varies,
            cdf_error_mcse=with_knot_noise(cdf_mcse, cdf_error) * varies,
            coverage_error=coverage_error * varies,
            coverage_error_mcse=with_knot_noise(coverage_mcse, coverage_error) * varies,
        )


def cumulate(bins: Array, weights: Array) -> Array:
    """The weight ``(scalars, knots)`` up to each knot, from bins ``(scalars, points)``.

    ``weights`` has the shape ``(points,)``.
    """
    totals = np.empty((len(bins), SCORES.size))
    width = SCORES.size + 1
    for rows in row_blocks(len(bins), width):
        masses = np.reshape([np.bincount(row, weights, width) for row in bins[rows]], (-1, width))
        np.cumsum(masses[:, :-1], axis=1, out=totals[rows])
    return totals


def marginals_of_normal(
    normal: AnyNormal,
    coordinates: Array,
    values: Callable[[Array], Array],
    rng: np.random.Generator,
    chart: Chart | None = None,
    most_draws: int = MOST_DRAWS,
) -> NormalMarginals:
    """The marginals of a normal in the chart's coordinates, or else in the unconstrained ones.

    ``coordinates`` and ``values`` are as in ``NormalMarginals``. All scalars are ``is_quoted``.
    ``most_draws`` limits the draws ``base``.
    """
    size = normal.mean.size
    general = coordinates < 0
    knots = coordinate_quantiles(normal, coordinates, SCORES, chart)
    nominal = np.broadcast_to(ndtr(SCORES), knots.shape)
    constant = np.zeros(coordinates.size, dtype=bool)
    base = np.empty((0, size))
    if general.any():
        values_in_chart = chart.values if chart else values
        base, draws = general_draws(
            normal, values_in_chart, general, DRAW_ELEMENTS, rng, most_draws
        )
        count = len(base)
        draws[np.isnan(draws)] = np.inf  # the normal has mass where the scalar is not defined
        draws.sort(axis=1)
        knots[general] = draws[:, (ndtr(SCORES) * count).astype(int)]
        nominal = nominal.copy()
        nominal[general] = [
            row.searchsorted(row_knots, side="right") / count
            for row, row_knots in zip(draws, knots[general], strict=True)
        ]
        constant[general] = np.isclose(draws[:, 0], draws[:, -1], rtol=1e-13, atol=0)

    def in_ellipsoid(points: Array) -> Array:
        distances = normal.squared_distances(chart.forward(points) if chart else points)
        return distances <= chdtri(size, 0.05)

    is_quoted = np.ones(coordinates.size, bool)
    return NormalMarginals(
        coordinates, values, knots, nominal, constant, base, in_ellipsoid, is_quoted
    )
