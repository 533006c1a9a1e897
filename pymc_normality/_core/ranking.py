"""Rank scalars so that rounding, which differs between machines, never decides the order."""

import numpy as np
from numpy.typing import ArrayLike

from pymc_normality._core.density import Array

TIE = 1e-4  # relative; differenced derivatives are good to about 1e-6, and no printout shows more


def levels(amounts: ArrayLike, tie: float = TIE) -> Array:
    """0 for the largest amounts, 1 for the next, and so on. Near-ties share one; NaN is last."""
    values = np.nan_to_num(np.asarray(amounts, dtype=float), nan=-np.inf)
    order = np.argsort(-values, kind="stable")
    found, top, level = np.empty(values.size, int), np.inf, -1
    for i, value in zip(order.tolist(), values[order].tolist(), strict=True):
        if level < 0 or top - value > tie * abs(top):
            top, level = value, level + 1
        found[i] = level
    return found


def ranked(amounts: ArrayLike, tie: float = TIE) -> Array:
    """The positions from the largest amount down, with near-ties in the model's order."""
    return np.argsort(levels(amounts, tie), kind="stable")


def largest(amounts: ArrayLike, tie: float = TIE) -> int:
    """The first position whose amount is the largest but for a near-tie."""
    values = np.nan_to_num(np.asarray(amounts, dtype=float), nan=-np.inf)
    return int(np.argmax(values >= values.max() - tie * abs(values.max())))
