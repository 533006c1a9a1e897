"""Each scalar's true quantiles at any level, from its CDF at the knots or from its weighted values.

The knots serve every scalar, but end about four standard deviations out. The values reach as far as
the draws do, but are kept for only some scalars.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from pymc_normality._core.density import Array
from pymc_normality._importance.marginals.interpolation import interpolate
from pymc_normality._importance.marginals.normal import (
    LOWER,
    SCORES,
    Marginals,
    row_blocks,
)

USUAL_TAIL = 0.025  # beyond an end of the 95% interval, which any trusted weights give
# The effective draws beyond an end that is further out. So many lie beyond a 95% interval at the
# effective size of 400 that is asked of MCMC. They give the tail's probability a standard error of
# a third of itself, which is 0.11 standard deviations at the end of a normal's 99% interval.
MIN_TAIL_DRAWS = 10
MEASURED_TAIL = 0.005  # that of the 99% interval, which is the one most often wanted beyond the 95%
# Between two knots, in true normal scores. It is what MAX_CDF_STEP comes to at the usual tail.
MAX_SCORE_STEP = 0.26


@dataclass(frozen=True, eq=False)
class TrueQuantiles:
    """The true quantiles of some scalars, at the probabilities that the normal's knots have.

    Attributes
    ----------
    rows : integer array of shape (rows,)
        The positions of those scalars.
    values : array of shape (rows, len(SCORES))
        On the natural scale, and NaN where too few draws lie beyond.
    """

    rows: Array
    values: Array


def position_of(score: float) -> float:
    """The fractional column of a normal score, in a table with a column for each of ``SCORES``."""
    return float((score - SCORES[0]) / (SCORES[1] - SCORES[0]))


def has_draws_beyond(score: float, size: Array) -> Array:
    """Whether samples of these effective sizes ``(scalars,)`` give the quantile at a score.

    A size of NaN gives none.
    """
    tail = ndtr(-abs(score))
    return size * tail >= (MIN_TAIL_DRAWS if tail < USUAL_TAIL else 0)


@np.errstate(all="ignore")
def quantiles_by_knots(marginals: Marginals, score: float) -> Array:
    """The true quantiles ``(scalars,)`` at a normal score; NaN if the knots are too coarse."""
    cdf = marginals.true
    rows = np.arange(len(cdf))
    counts = np.concatenate([(cdf[x] < ndtr(score)).sum(axis=1) for x in row_blocks(len(cdf))])
    above = np.clip(counts, 1, cdf.shape[1] - 1)
    start = ndtri(cdf[rows, above - 1])
    step = ndtri(cdf[rows, above]) - start
    is_resolved = (counts == above) & (step < MAX_SCORE_STEP)
    positions = np.where(is_resolved, above - 1 + (score - start) / step, np.nan)
    return interpolate(marginals.values, positions)


def quantiles_by_values(values: Array, weights: Array) -> Array:
    """One scalar's row of ``TrueQuantiles``, from values and weights ``(draws, repeats)``.

    The weights sum to one. A draw's repeats are not independent, so those of them that lie beyond a
    quantile count as one draw.
    """
    within = values.argsort(axis=1)
    values = np.take_along_axis(values, within, axis=1).ravel()
    weights = np.take_along_axis(weights, within, axis=1)
    lower_in_draw = weights.cumsum(axis=1) - weights
    higher_in_draw = weights[:, ::-1].cumsum(axis=1)[:, ::-1] - weights
    ascending = values.argsort()

    def from_one_end(order: Array, passed_in_draw: Array) -> Array:
        """The quantiles from that end to the median."""
        ordered = weights.ravel()[order]
        masses = ordered.cumsum()
        # Each point adds this to the sum of the squares of the draws' masses so far.
        squares = np.cumsum(ordered * (ordered + 2 * passed_in_draw.ravel()[order]))
        places = masses.searchsorted(ndtr(SCORES[SCORES <= 0]))
        is_known = masses[places] ** 2 >= MIN_TAIL_DRAWS * squares[places]
        is_known[LOWER:] = True
        return np.where(is_known, values[order[places]], np.nan)

    lower_half = from_one_end(ascending, lower_in_draw)
    upper_half = from_one_end(ascending[::-1], higher_in_draw)
    return np.r_[lower_half, upper_half[-2::-1]]


def tail_sizes(bins: Array, cdf: Array, weights: Array, noise_weights: Array) -> Array:
    """The effective size ``(scalars,)`` of the draws in the less well known of each one's tails.

    A tail of probability p is known as well as from p times so many draws. It is measured at
    ``MEASURED_TAIL``, and exceeds the usual effective size if the proposal has the heavier tails.

    Parameters
    ----------
    bins : array of shape (scalars, draws * repeats)
    cdf : array of shape (scalars, knots)
        The true CDF, on the scale of the bins.
    weights, noise_weights : arrays of shape (draws, repeats)
        The true weights, and what remains of them after any control variate.
    """
    sizes = np.empty(len(bins))

    def size_in(is_in_tail: Array) -> Array:
        places = np.flatnonzero(is_in_tail)
        scalars, points = np.divmod(places, weights.size)
        mass = np.bincount(scalars, weights.ravel()[points], len(is_in_tail))
        firsts = np.flatnonzero(np.diff(places // weights.shape[1], prepend=-1))  # of each draw
        noise = np.add.reduceat(noise_weights.ravel()[points], firsts)
        variance = np.bincount(scalars[firsts], noise**2, len(is_in_tail))
        return mass / np.maximum(variance, np.finfo(float).tiny)

    for rows in row_blocks(len(bins), weights.size):
        low, high = (
            (cdf[rows] < level).sum(axis=1, keepdims=True, dtype=np.uint8)
            for level in (MEASURED_TAIL, 1 - MEASURED_TAIL)
        )
        sizes[rows] = np.minimum(size_in(bins[rows] <= low), size_in(bins[rows] >= high))
    return sizes
