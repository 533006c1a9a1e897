"""Each scalar's mode, mean, sd and interval on its natural scale, by the delta method.

A scalar is a function g of the parameters, which are normal with mean m and covariance S. If the
true posterior mean of the parameters is m + d, then to second order that of the scalar is
g(m) + g'(m) d + trace(g''(m) S) / 2. The derivatives are taken by central differences.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.normal import AnyNormal, Normal
from pymc_normality._importance.marginals.normal import SCORES, UPPER

# Random directions in place of all the axes of a sparse normal, which has too many.
RANDOM_DIRECTIONS = 256
BATCH_ELEMENTS = 2**22  # of values at a time, to bound the memory
SHIFT_SHORTENING = 10  # the difference along d takes a step this many times shorter than the others


class _Expansion(NamedTuple):
    """The terms of each scalar's expansion about the normal's mean, all of shape (scalars,)."""

    shift: Array  # g'(m) d
    curvature: Array  # trace(g''(m) S)
    sd: Array  # the square root of g'(m) S g'(m)ᵀ


def scalar_moments(
    evaluate: Callable[[Array], Array],
    coordinates: Array,
    normal: AnyNormal,
    posterior_mean: Array,
    step: float,
    rng: np.random.Generator,
) -> dict[str, Array]:
    """Return the columns of the summary that follow from the normal and the second-order mean.

    Parameters
    ----------
    evaluate : callable
        Maps points of shape (points, size) to the scalars, of shape (points, scalars).
    coordinates : integer array of shape (scalars,)
        The coordinate of which each scalar is a monotone function, or -1 if there is none.
    normal : normal
    posterior_mean : array of shape (size,)
        The second-order posterior mean of the parameters, with NaN where it is not known.
    step : float
        The step of the differences, in standard deviations.

    Returns
    -------
    dict of arrays of shape (scalars,)
        "mode", "mean", "sd", "four_r_star", "lower" and "upper". Kass and Slate's 4R*
        (``_laplace/third_order.py``) is that of a scalar's
        linear part, so it is the same for any monotone function of it. The ends of the central 95%
        interval are NaN for a scalar that has no coordinate.
    """
    has_coordinate = coordinates >= 0
    shift, curvature, sd = _expand_by_coordinate(
        evaluate, normal, posterior_mean, step, coordinates
    )
    if not has_coordinate.all():
        general = _expand_in_all_directions(evaluate, normal, posterior_mean, step, rng)
        shift = np.where(has_coordinate, shift, general.shift)
        curvature = np.where(has_coordinate, curvature, general.curvature)
        sd = np.where(has_coordinate, sd, general.sd)

    scores = [0, -SCORES[UPPER], SCORES[UPPER]]
    centre, *ends = evaluate(normal.mean + np.outer(scores, normal.sd))
    lower, upper = np.where(has_coordinate, np.sort(ends, axis=0), np.nan)
    # A constant scalar gets zero, unless its shift is NaN.
    shift_in_sds = np.divide(shift, sd, out=0 * shift, where=sd > 0)
    return {
        "mode": centre,
        "mean": centre + shift + curvature / 2,
        "sd": sd,
        "four_r_star": 4 * shift_in_sds**2,
        "lower": lower,
        "upper": upper,
    }


def _expand_by_coordinate(
    evaluate: Callable[[Array], Array],
    normal: AnyNormal,
    posterior_mean: Array,
    step: float,
    coordinates: Array,
) -> _Expansion:
    """Expand the scalars that depend on one coordinate each; the terms of others are meaningless.

    All coordinates can be moved at once for those, so it takes only three points.
    """
    centre, ahead, behind = evaluate(normal.mean + np.outer([0, step, -step], normal.sd))
    slope = (ahead - behind) / (2 * step)
    curvature = (ahead + behind - 2 * centre) / step**2
    offsets_in_sds = (posterior_mean - normal.mean) / normal.sd
    return _Expansion(offsets_in_sds[coordinates] * slope, curvature, np.abs(slope))


def _expand_in_all_directions(
    evaluate: Callable[[Array], Array],
    normal: AnyNormal,
    posterior_mean: Array,
    step: float,
    rng: np.random.Generator,
) -> _Expansion:
    """Expand any scalars, by sums over the whitened axes.

    For a sparse normal the sums are estimated from directions with random signs.
    """
    size = normal.mean.size
    centre = evaluate(normal.mean[None])[0]
    if isinstance(normal, Normal):
        directions = np.eye(size)
    else:
        directions = rng.choice([-1, 1], (RANDOM_DIRECTIONS, size)) / RANDOM_DIRECTIONS**0.5

    curvature = np.zeros(centre.size)
    variance = np.zeros(centre.size)
    batches = min(1 + len(directions) * centre.size // BATCH_ELEMENTS, len(directions))
    for batch in np.array_split(directions, batches):
        ahead = evaluate(normal.points(step * batch))
        behind = evaluate(normal.points(-step * batch))
        curvature += (ahead + behind - 2 * centre).sum(axis=0) / step**2
        variance += np.sum((ahead - behind) ** 2, axis=0) / (2 * step) ** 2

    moves = np.outer([step, -step], posterior_mean - normal.mean) / SHIFT_SHORTENING
    ahead, behind = evaluate(normal.mean + moves)
    shift = SHIFT_SHORTENING * (ahead - behind) / (2 * step)
    return _Expansion(shift, curvature, np.sqrt(variance))
