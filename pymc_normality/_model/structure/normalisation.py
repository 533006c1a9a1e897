"""Integrate a prior whose class says nothing of its constant, such as a user's own density."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.special import logsumexp

from pymc_normality._core.density import Array
from pymc_normality._tape.function import finite_or_zero_density, joined
from pymc_normality._tape.verification import jittered

GRID = np.linspace(-20, 20, 801)  # under sinh, which reaches the end of a Cauchy's tails
TOLERANCE = 1e-3  # five times the error of that grid at a kink
REFINEMENTS = 8  # each narrows the grid up to 80 times
MAX_PARAMETERS = 5_000


def _is_normalised(logp: Callable[[Array], Array], centre: Array) -> bool:
    """For densities of one scalar each, which map columns of values to columns of logs."""
    width, columns, step = np.ones(centre.size), np.arange(centre.size), GRID[1] - GRID[0]
    for _ in range(REFINEMENTS):
        values, gaps = (
            centre + np.outer(np.sinh(GRID), width),
            step * np.outer(np.cosh(GRID), width),
        )
        logs = logp(values) + np.log(gaps)
        totals = logsumexp(logs, axis=0)
        if (np.abs(totals) < TOLERANCE).all():
            return True
        cdf = np.exp(logs - totals).cumsum(axis=0)
        low, middle, high = ((np.argmax(cdf > p, axis=0), columns) for p in (0.25, 0.5, 0.75))
        centre, width = (
            values[middle],
            np.maximum((values[high] - values[low]) / 2, gaps[middle] / 4),
        )
    return False


def integrates_to_one(posterior: Any, rv: Any) -> bool:
    """Whether the prior of each scalar does, at two values of the other parameters.

    False if that cannot be shown, as for a joint density.
    """
    graphs, start = posterior.graphs, posterior.initial_point
    if start.size > MAX_PARAMETERS or not graphs.is_elementwise(rv):
        return False
    place = posterior.named_layout.slices[rv.name]

    def holds(terms: Callable[[Array], list[Array]], point: Array) -> bool:
        def logp(values: Array) -> Array:
            points = np.tile(point, (len(values), 1))
            points[:, place] = values
            return finite_or_zero_density(joined(terms(points)).reshape(values.shape))

        return _is_normalised(logp, point[place])

    with suppress(Exception), np.errstate(all="ignore"):  # a proof that fails is no proof
        logps = graphs.scale("unconstrained").from_values(posterior.model.logp([rv], sum=False))
        terms = posterior.bind(graphs.function(logps, "unconstrained"))
        return holds(terms, start) and holds(terms, jittered(start))
    return False
