"""Integrate a prior whose class says nothing of its constant, such as a user's own density."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.special import logsumexp

from pymc_normality._core.density import Array
from pymc_normality._tape.function import finite_or_zero_density, joined
from pymc_normality._tape.verification import jittered

# The nodes are centre + width * sinh(GRID), which goes far enough for the tails of a Cauchy.
GRID = np.linspace(-20, 20, 801)
TOLERANCE = 1e-3  # on the log of the integral: five times the error of that grid at a kink
MAX_REFINEMENTS = 8  # each narrows the grid up to 80 times
MAX_PARAMETERS = 5_000  # of the whole model, since every node is a whole point


def _is_normalised(logp: Callable[[Array], Array], centre: Array) -> bool:
    """Return whether each of several densities of one scalar integrates to one.

    The integral is the trapezoidal rule on ``GRID``. While any is not one, each grid is moved to
    its density's median and scaled to half the interquartile range, in case it missed the mass.

    Parameters
    ----------
    logp : callable
        Maps values of shape (nodes, scalars) to log densities of that shape, column by column.
    centre : array of shape (scalars,)
        Where each grid is centred at first.
    """
    width = np.ones(centre.size)
    columns = np.arange(centre.size)
    step = GRID[1] - GRID[0]
    for _ in range(MAX_REFINEMENTS):
        nodes = centre + np.outer(np.sinh(GRID), width)
        spacing = step * np.outer(np.cosh(GRID), width)
        log_masses = logp(nodes) + np.log(spacing)
        log_integrals = logsumexp(log_masses, axis=0)
        if (np.abs(log_integrals) < TOLERANCE).all():
            return True
        cdf = np.exp(log_masses - log_integrals).cumsum(axis=0)
        lower, median, upper = ((np.argmax(cdf > p, axis=0), columns) for p in (0.25, 0.5, 0.75))
        centre = nodes[median]
        # The quartiles coincide if one node has most of the mass.
        width = np.maximum((nodes[upper] - nodes[lower]) / 2, spacing[median] / 4)
    return False


def integrates_to_one(posterior: Any, rv: Any) -> bool:
    """Return whether the prior of each scalar of a free variable integrates to one.

    It is tested at two values of the other parameters, since the constant may depend on them.
    The result is False if it cannot be shown, as for a joint density.
    """
    graphs = posterior.graphs
    start = posterior.initial_point
    if start.size > MAX_PARAMETERS or rv not in graphs.free or not graphs.is_elementwise(rv):
        return False
    place = posterior.named_layout.slices[rv.name]

    def is_normalised_at(log_prior: Callable[[Array], list[Array]], point: Array) -> bool:
        def logp(values: Array) -> Array:
            points = np.tile(point, (len(values), 1))
            points[:, place] = values
            return finite_or_zero_density(joined(log_prior(points)).reshape(values.shape))

        return _is_normalised(logp, point[place])

    with suppress(Exception), np.errstate(all="ignore"):  # an error leaves it unproved
        logps = graphs.scale("unconstrained").from_values(posterior.model.logp([rv], sum=False))
        log_prior = posterior.bind(graphs.function(logps, "unconstrained"))
        return is_normalised_at(log_prior, start) and is_normalised_at(log_prior, jittered(start))
    return False
