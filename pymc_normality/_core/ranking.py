"""Rank scalars so that rounding, which differs between machines, never decides the order."""

import numpy as np
from numpy.typing import ArrayLike

from pymc_normality._core.density import Array

TIE = 1e-4  # relative; differenced derivatives are good to about 1e-6, and no printout shows more


def _comparable(amounts: ArrayLike) -> Array:
    """Return amounts as floats that can be subtracted, with NaN below all the others."""
    values = np.asarray(amounts, dtype=float)
    return values if np.isfinite(values).all() else np.nan_to_num(values, nan=-np.inf)


def levels(amounts: ArrayLike, tie: float = TIE) -> Array:
    """Return each amount's rank, of shape ``(amounts,)``: 0 for the largest, then 1, and so on.

    Amounts within the relative distance ``tie`` below the first of a rank share it. NaN is last.
    """
    values = _comparable(amounts)
    order = np.argsort(-values, kind="stable")
    ranks = np.empty(values.size, int)
    level = -1
    top = np.inf  # the largest amount of the current level
    for i, value in zip(order.tolist(), values[order].tolist(), strict=True):
        if level < 0 or top - value > tie * abs(top):
            top = value
            level += 1
        ranks[i] = level
    return ranks


def ranked(amounts: ArrayLike, tie: float = TIE) -> Array:
    """Return the positions from the largest amount down, with near-ties in their given order."""
    return np.argsort(levels(amounts, tie), kind="stable")


def largest(amounts: ArrayLike, tie: float = TIE) -> int:
    """Return the first position whose amount is the largest, or nearly ties with it."""
    values = _comparable(amounts)
    top = values.max()
    return int((values >= top - tie * abs(top)).argmax())
