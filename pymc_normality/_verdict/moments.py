"""Each scalar's mode, second-order mean, sd and interval under the normal, on its natural scale."""

from collections.abc import Callable

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.normal import AnyNormal, Normal
from pymc_normality._importance.marginals.normal import SCORES, UPPER

PROBES = 256  # random directions, for the scalars of a sparse normal that mix its coordinates


def _by_coordinate(
    values: Callable[[Array], Array], normal: AnyNormal, mean: Array, step: float, at: Array
) -> tuple[Array, ...]:
    """Each scalar depends on one coordinate alone, so they can all be moved at once."""
    centre, ahead, behind = values(normal.mean + np.outer([0, step, -step], normal.sd))
    slope, bend = (ahead - behind) / (2 * step), (ahead + behind - 2 * centre) / step**2
    return ((mean - normal.mean) / normal.sd)[at] * slope, bend, np.abs(slope)


def _by_axes(
    values: Callable[[Array], Array],
    normal: AnyNormal,
    mean: Array,
    step: float,
    rng: np.random.Generator,
) -> tuple[Array, ...]:
    size, centre = normal.mean.size, values(normal.mean[None])[0]
    axes = (
        np.eye(size)
        if isinstance(normal, Normal)
        else rng.choice([-1, 1], (PROBES, size)) / PROBES**0.5
    )
    bend, variance = np.zeros((2, centre.size))
    for part in np.array_split(axes, min(1 + len(axes) * centre.size // 2**22, len(axes))):
        ahead, behind = (values(normal.points(sign * step * part)) for sign in (1, -1))
        bend += (ahead + behind - 2 * centre).sum(axis=0) / step**2
        variance += np.sum((ahead - behind) ** 2, axis=0) / (2 * step) ** 2
    ahead, behind = values(normal.mean + np.outer([step, -step], mean - normal.mean) / 10)
    return 10 * (ahead - behind) / (2 * step), bend, np.sqrt(variance)


def scalar_moments(
    values: Callable[[Array], Array],
    coordinates: Array,
    normal: AnyNormal,
    mean: Array,
    step: float,
    rng: np.random.Generator,
) -> dict[str, Array]:
    """Functions of the parameters to second order.

    ``mean`` is the second-order posterior mean of the parameters, NaN where it is not known. The
    4R* is that of a function's linear part, so it is the same for any monotone function of it.
    ``coordinates`` is as in ``NormalMarginals``; only scalars that have one get an interval.
    """
    own = coordinates >= 0
    found = _by_coordinate(values, normal, mean, step, coordinates)
    if not own.all():
        general = _by_axes(values, normal, mean, step, rng)
        found = tuple(np.where(own, *pair) for pair in zip(found, general, strict=True))
    shift, bend, sd = found
    centre, *ends = values(normal.mean + np.outer([0, -SCORES[UPPER], SCORES[UPPER]], normal.sd))
    lower, upper = np.where(own, np.sort(ends, axis=0), np.nan)
    return {
        "mode": centre,
        "mean": centre + shift + bend / 2,
        "sd": sd,
        "four_r_star": 4 * np.divide(shift, sd, out=0 * shift, where=sd > 0) ** 2,
        "lower": lower,
        "upper": upper,
    }
