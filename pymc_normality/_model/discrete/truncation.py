"""Measure the posterior mass that is lost where the range of a count is cut.

The sum is made again with a few values from each tail, out to some hundred thousand beyond the cut.
Their share of that sum, averaged over the posterior, is what the cut loses. Draws of the posterior
as it is cut would not show a mode that lies beyond the cut, so that is looked for by ascents.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._model.discrete.ranges import Range
from pymc_normality._model.discrete.summation import Summation

# The share of the posterior that may be lost. No probability is then off by more than this, which
# is far below the Monte Carlo error of any of them.
MAX_LOST = 1e-4
# The same about a mode. It is lower, so that the draws seldom call for a second fit.
AIMED_LOST = 1e-5
MEASURED_DRAWS = 250  # at which the loss is measured
WARNED_LOST = 1e-3  # the share at the final draws, from which they get a warning


def wider_ranges(
    with_tails: Summation,
    tables_at: Callable[[Array], list[Array]],
    ranges: Mapping[Any, Range],
    points: Array,
    weights: Array,
    max_lost: float,
) -> dict[Any, Range]:
    """Return a wider range for each input whose cuts lose more than ``max_lost`` of the mass.

    Parameters
    ----------
    with_tails : Summation
    tables_at : callable
        Maps points to the values of its tables.
    ranges : mapping
        From each discrete input to its present range.
    points : array of shape (points, size)
    weights : array of shape (points,)
        The share of the posterior, with its tails, that each point stands for.
    """
    values = with_tails.scalars.values
    cut = {x: span for x, span in ranges.items() if span.is_cut}
    masses = {x: np.zeros(values[x].size) for x in cut}  # of each value, summed over the scalars
    for batch, tables in with_tails.in_batches(tables_at, points):
        messages = with_tails.messages(tables)
        possible = np.isfinite(messages.log_sum())
        for x, logs in with_tails.state_log_marginals(messages).items():
            masses[x] += weights[batch][possible] @ np.exp(logs[possible]).sum(axis=1)

    wider = {}
    for x, span in cut.items():
        is_outside = (values[x] < span.lower) | (values[x] > span.upper)
        if masses[x][is_outside].sum() > max_lost / len(cut):
            lost = np.where(is_outside, masses[x], 0.0)
            needed = values[x][lost >= min(max_lost, lost.max())]
            wider[x] = span.widened(int(needed.min()), int(needed.max()))
    return wider
