"""Simultaneous bands for the distribution function of uniform ranks.

They are those of Säilynoja, Bürkner and Vehtari (2022): central binomial intervals at each of some
places, at the one level with which a uniform sample stays within all of them as often as is wanted.
"""

from functools import lru_cache

import numpy as np
from scipy.special import bdtr, gammaln, xlogy

from pymc_normality._core.density import Array

PLACES = np.arange(1, 100) / 100  # at which the distribution function is tested
BISECTIONS = 14  # of the log of the pointwise level, which leave it within a thousandth


def counts_below(ranks: Array) -> Array:
    """Return how many of the ``ranks`` (simulations,) are at most each of the ``PLACES``."""
    return np.sort(ranks).searchsorted(PLACES, side="right")


def _log_poisson(counts: Array | int, mean: float) -> Array:
    return np.asarray(xlogy(counts, mean) - mean - gammaln(np.add(counts, 1)))


def probability_within(count: int, lower: Array, upper: Array) -> float:
    """Return the probability that ``count`` uniform values keep within bounds at all the places.

    The bounds (places,) are on ``counts_below``. The sample is a Poisson process given its total,
    so each step from one place to the next is a convolution.
    """
    step_mean = count / (PLACES.size + 1)
    masses = np.ones(1)  # of the counts from ``first`` on, on paths that have kept within
    first = 0
    for low, high in zip([*lower, count], [*upper, count], strict=True):
        steps = np.exp(_log_poisson(np.arange(high - first + 1), step_mean))
        masses = np.convolve(masses, steps)[low - first : high - first + 1]
        first = low
    return float(masses[0] / np.exp(_log_poisson(count, count)))


@lru_cache(16)
def bands(count: int, level: float) -> tuple[Array, Array]:
    """Return the least and the most ``counts_below`` (places,) of ``count`` uniform ranks.

    A uniform sample leaves them somewhere with a probability of at most ``level``.
    """
    # No count that is further from its mean than this is in any band.
    reach = int(4 * np.sqrt(count)) + 20
    first = np.maximum(count * PLACES - reach, 0).astype(int)
    candidates = np.minimum(first[:, None] + np.arange(2 * reach), count)
    cdf = bdtr(candidates, count, PLACES[:, None])

    def at(log_pointwise: float) -> tuple[Array, Array]:
        lower = first + np.sum(cdf < np.exp(log_pointwise) / 2, axis=1)
        return lower, count - lower[::-1]

    safe, unsafe = np.log(level / PLACES.size), np.log(level)  # the first is Bonferroni's
    for _ in range(BISECTIONS):
        middle = (safe + unsafe) / 2
        if probability_within(count, *at(middle)) >= 1 - level:
            safe = middle
        else:
            unsafe = middle
    return at(safe)
