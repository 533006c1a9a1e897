"""The sources of a scalar's knots: a normal's exact quantiles, or else draws of that normal."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.normal import AnyNormal
from pymc_normality._laplace.nested.sparse_normal import SparseNormal

# The draws from which the quantiles of general scalars are taken. The fewest are for large models.
FEWEST_DRAWS = 2048
MOST_DRAWS = 16384
SPARSE_DRAWS = 8192  # the usual number for a sparse normal
LARGE_SIZE = 8192  # coordinates, beyond which a sparse normal gets the fewest if effects are drawn


@dataclass(frozen=True, eq=False)
class Chart:
    """The coordinates in which a normal lives, when they are not the unconstrained ones.

    Attributes
    ----------
    forward : callable
        Takes unconstrained points ``(points, size)`` to these coordinates.
    backward : callable
        Takes them back, and gives NaN outside the support.
    values : callable
        Gives the scalars ``(points, scalars)`` at points in these coordinates.
    """

    forward: Callable[[Array], Array]
    backward: Callable[[Array], Array]
    values: Callable[[Array], Array]


def coordinate_quantiles(
    normal: AnyNormal, coordinates: Array, scores: Array, chart: Chart | None
) -> Array:
    """The normal's quantiles ``(coordinates, scores)`` at these normal scores, unconstrained.

    With a chart, a quantile that lies outside the support is infinite.
    """
    if chart is None:
        quantiles = np.outer(normal.sd[coordinates], scores)
        quantiles += normal.mean[coordinates, None]
        return quantiles
    in_chart = normal.mean + np.outer(scores, normal.sd)
    quantiles = chart.backward(in_chart)
    # Two points of the support show which way each transform runs, and so which end was passed.
    low, high = chart.forward(np.outer([-1.0, 1.0], np.ones(normal.mean.size)))
    infinities = np.where((in_chart > low) == (high > low), np.inf, -np.inf)
    return np.sort(np.where(np.isnan(quantiles), infinities, quantiles), axis=0).T[coordinates]


def general_draws(
    normal: AnyNormal,
    values: Callable[[Array], Array],
    general: Array,
    max_elements: int,
    rng: np.random.Generator,
    most: int = MOST_DRAWS,
) -> tuple[Array, Array]:
    """Draw from the normal the scalars whose quantiles are not known exactly.

    Parameters
    ----------
    normal : Normal or SparseNormal
    values : callable
        Gives all scalars ``(points, scalars)`` at points in the normal's coordinates.
    general : boolean array of shape (scalars,)
        The scalars to draw.
    max_elements : int
        About the most array elements to hold at once.
    rng : Generator
    most : int
        The most draws to make of a dense normal.

    Returns
    -------
    base : array of shape (draws, size)
        The standard normals behind the draws. For a sparse normal it has no columns.
    draws : array of shape (general scalars, draws)
    """
    size = normal.mean.size
    if not isinstance(normal, SparseNormal):
        count = min(max(max_elements // max(general.size, size), FEWEST_DRAWS), most)
        base = rng.standard_normal((count, size))
        return base, values(normal.points(base)).T[general]

    # The effects need not be drawn if a random move of them changes none of these scalars.
    pair = np.tile(normal.mean, (2, 1))
    pair[1, normal.inner] += (normal.sd * rng.standard_normal(size))[normal.inner]
    needs_effects = not np.array_equal(*values(pair)[:, general])
    count = FEWEST_DRAWS if needs_effects and size > LARGE_SIZE else SPARSE_DRAWS
    batch = max(max_elements // 8 // size, 1)

    def draw_points() -> Array:
        if needs_effects:
            return normal.points(rng.standard_normal((batch, size)))
        points = np.tile(normal.mean, (batch, 1))
        z = rng.standard_normal((batch, normal.outer.size))
        points[:, normal.outer] += z @ normal.outer_factor.T
        return points

    draws = np.hstack([values(draw_points()).T[general] for _ in range(0, count, batch)])
    return np.empty((draws.shape[1], 0)), draws
