"""The normal's and the true central intervals at any level, from what the results store.

An end is named by its normal ``score``, such as -2.58 for the lower end of the 99% interval.
"""

from numbers import Real

import numpy as np
from scipy.special import ndtr

from pymc_normality._core.density import Array
from pymc_normality._core.layout import Layout
from pymc_normality._core.normal import AnyNormal
from pymc_normality._importance.marginals.interpolation import extrapolate, interpolate
from pymc_normality._importance.marginals.knots import FEWEST_DRAWS
from pymc_normality._importance.marginals.normal import SCORES, Marginals
from pymc_normality._importance.marginals.quantiles import (
    TrueQuantiles,
    has_draws_beyond,
    position_of,
    quantiles_by_knots,
)

CI_PROB = 0.95  # the level whose intervals are stored as columns


def checked_level(ci_prob: object) -> float:
    """Return ``ci_prob`` as a float, or raise an error unless it is a probability in (0, 1)."""
    if isinstance(ci_prob, bool) or not isinstance(ci_prob, Real):
        raise TypeError(f"ci_prob must be one number between 0 and 1, not {ci_prob!r}.")
    level = float(ci_prob)
    if not 0 < level < 1:
        hint = f" For {level:g}%, pass {level / 100:g}." if 1 < level < 100 else ""
        raise ValueError(f"ci_prob must lie strictly between 0 and 1, not {level:g}.{hint}")
    return level


def normal_end_by_coordinates(
    normal: AnyNormal, coordinates: Layout, scalars: Layout, modes: Array, score: float
) -> Array:
    """Return the normal's quantiles (scalars,) of variables that are coordinates, or their exps.

    Others are NaN. These need no knots, and go on beyond the support, where the knots stop.
    ``modes``, of shape (scalars,), confirm the transform that a coordinate's name suggests.
    """
    ends = np.full(scalars.size, np.nan)
    for name, rows in scalars.slices.items():
        for coordinate, transform in ((name, np.positive), (f"{name}_log__", np.exp)):
            if (place := coordinates.slices.get(coordinate)) is None:
                continue
            with np.errstate(over="ignore"):
                centre = transform(normal.mean[place])
                if centre.shape == modes[rows].shape and np.allclose(centre, modes[rows], atol=0):
                    ends[rows] = transform(normal.mean[place] + score * normal.sd[place])
    return ends


def normal_end_by_knots(marginals: Marginals, score: float) -> Array:
    """Return the normal's quantiles (scalars,); NaN beyond the draws of a general scalar."""
    knots = marginals.values
    if abs(score) <= SCORES[-1]:
        ends = interpolate(knots, position_of(score))
    else:
        ends = extrapolate(knots, position_of(score))
    # If the knots are from draws, the first is the least of them, and its CDF gives their number.
    first = marginals.approximate[:, 0]
    is_exact = np.isclose(first, ndtr(SCORES[0]), atol=0)
    with np.errstate(divide="ignore"):
        draws = np.where(first > 0, np.maximum(1 / first, FEWEST_DRAWS), FEWEST_DRAWS)
    return np.where(is_exact | has_draws_beyond(score, draws), ends, np.nan)


def true_end(
    marginals: Marginals | None, table: TrueQuantiles | None, tail_ess: Array, score: float
) -> Array:
    """Return the true quantiles (scalars,), from the knots if they serve and else from the table.

    ``tail_ess`` has the shape (scalars,), and is NaN for a scalar that is to get none.
    """
    ends = np.full(tail_ess.size, np.nan)
    if marginals is not None:
        by_knots = quantiles_by_knots(marginals, score)
        ends = np.where(has_draws_beyond(score, tail_ess), by_knots, np.nan)
    if table is not None:
        is_wanted = np.isnan(ends[table.rows]) & ~np.isnan(tail_ess[table.rows])
        ends[table.rows[is_wanted]] = interpolate(table.values, position_of(score))[is_wanted]
    return ends
