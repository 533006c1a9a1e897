"""The weights ω of the distinct rows of a design: Eaves and Chang (1992), equation 4.2.

The weights are the inclusion probabilities of conditional Poisson sampling: choose each row
independently, with odds proportional to its count, and condition on the number chosen. Rows with
the same count form a group, in which the number chosen is binomial. The distribution of a sum over
groups is a convolution, in which nothing is subtracted and so nothing cancels.
"""

from typing import Any

import numpy as np
import scipy
from scipy.special import expit

from pymc_normality._core.density import Array
from pymc_normality._core.errors import InputError
from pymc_normality.priors._conjugate.arguments import finite_array, require


def design_weights(counts: Any, *, columns: int) -> Array:
    """The share ω of the prior that each distinct row of a design carries.

    Choose ``columns`` of the distinct rows with probability proportional to the product of their
    counts; ω is the probability that a row is chosen (Eaves and Chang 1992, equation 4.2).

    Parameters
    ----------
    counts : array of shape (distinct rows,)
        How often each distinct row occurs.
    columns : int
        The number of columns of the design.

    Returns
    -------
    array of shape (distinct rows,)
        Weights between 0 and 1 that sum to ``columns``.

    Examples
    --------
    >>> import pymc_normality as pmn
    >>> pmn.priors.design_weights([55, 157, 159, 16], columns=2).round(3)
    array([0.378, 0.748, 0.751, 0.123])
    """
    counts = finite_array(counts, "counts")
    require(counts > 0, "counts must be positive, not {}{where}.", counts)
    if counts.ndim != 1 or not isinstance(columns, int | np.integer):
        raise InputError("counts must be a vector and columns an integer.")
    if not 1 <= columns <= counts.size:
        raise InputError(f"columns must be from 1 to the {counts.size} rows, not {columns}.")
    group_counts, group_of_row, group_sizes = np.unique(
        counts, return_inverse=True, return_counts=True
    )
    if columns == counts.size or group_counts.size == 1:
        return np.full(counts.size, columns / counts.size)

    log_odds = _centred_log_odds(group_counts, group_sizes, columns)
    joint = _joint_inclusion_probabilities(log_odds, group_sizes, columns)
    return (joint * columns / (group_sizes @ joint))[group_of_row]


def _centred_log_odds(group_counts: Array, group_sizes: Array, columns: int) -> Array:
    """Return the log odds of choosing a row, such that ``columns`` rows are chosen on average.

    Any odds that are proportional to the counts give the same weights. These keep the
    probabilities that are needed large, so that they do not underflow.

    Parameters
    ----------
    group_counts : array of shape (groups,)
        The count that the rows of each group have, in increasing order.
    group_sizes : int array of shape (groups,)
        The number of distinct rows in each group.

    Returns
    -------
    array of shape (groups,)
    """
    log_counts = np.log(group_counts)

    def excess_chosen(shift: float) -> Array:
        return group_sizes @ expit(log_counts + shift) - columns

    # At one end of the bracket less than one row is chosen on average, and at the other less than
    # one is left out.
    padding = np.log(group_sizes.sum()) + 1
    shift = scipy.optimize.brentq(excess_chosen, -log_counts[-1] - padding, padding - log_counts[0])
    return log_counts + shift


def _joint_inclusion_probabilities(log_odds: Array, group_sizes: Array, columns: int) -> Array:
    """Return the probability that a given row and exactly ``columns - 1`` others are chosen.

    ``log_odds``, ``group_sizes`` and the result have the shape (groups,).
    """
    # Every array below is the distribution of a number of chosen rows, from 0 to columns - 1 at
    # most: among one row of a group, the rest of that group, all later groups or all earlier ones.
    groups = log_odds.size
    rest_of_group = [
        _binomial_probabilities(size - 1, group_log_odds, columns)
        for size, group_log_odds in zip(group_sizes, log_odds, strict=True)
    ]
    one_row = np.column_stack([expit(-log_odds), expit(log_odds)])

    later = np.zeros((groups, columns))
    later[-1, 0] = 1
    for group in range(groups - 1, 0, -1):
        whole_group = np.convolve(rest_of_group[group], one_row[group])
        later[group - 1] = np.convolve(later[group], whole_group)[:columns]

    earlier = later[-1]  # no row comes before the first group, as none comes after the last
    joint = np.empty(groups)
    for group in range(groups):
        earlier_and_rest = np.convolve(earlier, rest_of_group[group])[:columns]
        joint[group] = one_row[group, 1] * (earlier_and_rest @ later[group, ::-1])
        earlier = np.convolve(earlier_and_rest, one_row[group])[:columns]
    return joint


def _binomial_probabilities(trials: int, log_odds: float, size: int) -> Array:
    """Return the probabilities of 0, 1, ... successes, of shape (min(trials + 1, size),).

    They are built from the ratios of neighbours, which keeps full precision.
    """
    if trials == 0:
        return np.ones(1)
    successes = np.arange(min(trials, size - 1))
    log_ratios = np.log((trials - successes) / (successes + 1)) + log_odds
    log_relative_to_none = np.concatenate([[0.0], np.cumsum(log_ratios)])
    return np.exp(log_relative_to_none - trials * np.logaddexp(0, log_odds))
