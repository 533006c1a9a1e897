"""The weights ω of the distinct rows of a design: Eaves and Chang (1992), equation 4.2."""

from typing import Any

import numpy as np
import scipy
from scipy.special import expit

from pymc_normality._core.density import Array
from pymc_normality._core.errors import InputError
from pymc_normality.priors._conjugate.arguments import numbers, require


def _binomial(count: int, log_odds: float, size: int) -> Array:
    """The first ``size`` binomial probabilities, from their ratios to keep full precision."""
    if count == 0:
        return np.ones(1)
    k = np.arange(min(count, size - 1))
    logs = np.concatenate([[0.0], np.cumsum(np.log((count - k) / (k + 1)) + log_odds)])
    return np.exp(logs - count * np.logaddexp(0, log_odds))


def design_weights(counts: Any, *, columns: int) -> Array:
    """The share ω of the prior that each distinct row of a design carries.

    Choose ``columns`` of the distinct rows with probability proportional to the product of their
    counts; ω is the probability that a row is chosen (Eaves and Chang 1992, equation 4.2).

    Parameters
    ----------
    counts : array
        How often each distinct row occurs.
    columns : int
        The number of columns of the design.

    Returns
    -------
    array
        Weights between 0 and 1 that sum to ``columns``.

    Examples
    --------
    >>> import pymc_normality as pmn
    >>> pmn.priors.design_weights([55, 157, 159, 16], columns=2).round(3)
    array([0.378, 0.748, 0.751, 0.123])
    """
    counts = numbers(counts, "counts")
    require(counts > 0, "counts must be positive, not {}{where}.", counts)
    if counts.ndim != 1 or not isinstance(columns, int | np.integer):
        raise InputError("counts must be a vector and columns an integer.")
    if not 1 <= columns <= counts.size:
        raise InputError(f"columns must be from 1 to the {counts.size} rows, not {columns}.")
    values, group, repeats = np.unique(counts, return_inverse=True, return_counts=True)
    if columns == counts.size or values.size == 1:
        return np.full(counts.size, columns / counts.size)

    # Choose rows independently with odds proportional to their counts, and condition on the
    # number chosen. Odds that make that number the mean keep every probability needed large.
    logs, reach = np.log(values), np.log(counts.size) + 1
    shift = scipy.optimize.brentq(
        lambda c: repeats @ expit(logs + c) - columns, -logs[-1] - reach, reach - logs[0]
    )
    odds = logs + shift
    all_but_one = [_binomial(m - 1, x, columns) for m, x in zip(repeats, odds, strict=True)]
    one = np.column_stack([expit(-odds), expit(odds)])

    later = np.zeros((values.size, columns))  # the law of the number chosen in later groups
    later[-1, 0] = 1
    for g in range(values.size - 1, 0, -1):
        later[g - 1] = np.convolve(later[g], np.convolve(all_but_one[g], one[g]))[:columns]
    earlier, chosen = later[-1], np.empty(values.size)
    for g in range(values.size):
        others = np.convolve(earlier, all_but_one[g])[:columns]
        chosen[g] = one[g, 1] * (others @ later[g, ::-1])
        earlier = np.convolve(others, one[g])[:columns]
    return (chosen * columns / (repeats @ chosen))[group]
