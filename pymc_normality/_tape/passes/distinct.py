"""Number the distinct elements or rows of arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import isqrt

import numpy as np
import pandas as pd

from pymc_normality._core.density import Array

SHARE = 0.5  # with more distinct elements than this, picking them out costs what it saves
# If at most that share of n values is distinct, 8 sqrt(n) of them hold some 32 equal pairs.
SAMPLE = 8


@dataclass(frozen=True, eq=False)
class Labels:
    """A number below ``count`` for each element. Equal numbers mean equal elements."""

    numbers: Array
    count: int

    def representatives(self) -> Array:
        """For each number, a flat position that has it."""
        found = np.empty(self.count, np.intp)
        found[self.numbers.ravel()] = np.arange(self.numbers.size)
        return found


def labelled(x: Array) -> Labels:
    """The distinct values in order of appearance. Floats are compared by their bits."""
    flat = np.ravel(x)
    numbers, distinct = pd.factorize(flat.view(f"i{x.itemsize}") if x.dtype.kind == "f" else flat)
    return Labels(numbers.reshape(x.shape), len(distinct))


def is_varied(x: Array) -> bool:
    """Whether a sample shows that most elements differ, which spares hashing a measurement."""
    if (count := SAMPLE * isqrt(x.size)) > x.size // 4:
        return False
    places = np.unique(np.random.default_rng(0).integers(x.size, size=count))  # fixed, not drawn
    return labelled(x[np.unravel_index(places, x.shape)]).count > places.size - SAMPLE


def jointly(parts: Sequence[Labels], where: Array | None = None) -> Labels:
    """The distinct combinations of labels that broadcast together, or of those ``where``."""
    key, count = np.zeros((), np.int64), 1
    for part in parts:
        numbers = part.numbers
        if where is not None:
            numbers = np.broadcast_to(numbers, where.shape)[where]
        if count * part.count >= 2**62:
            key, count = (so_far := labelled(key)).numbers, so_far.count
        key, count = key * part.count + numbers, count * part.count
    return labelled(key)


def equal_rows(matrix: Array) -> Labels | None:
    """The distinct rows of a matrix, if they are few enough to be worth finding."""
    if matrix.dtype.kind != "f":
        found = jointly([Labels(x - x.min(), int(np.ptp(x)) + 1) for x in matrix.T])
        return found if found.count <= SHARE * len(matrix) else None
    key = np.einsum("ij,j->i", matrix, np.sin(1.0 + np.arange(matrix.shape[1])))
    if is_varied(key) or (found := labelled(key)).count > SHARE * len(matrix):
        return None
    return found if np.array_equal(matrix[found.representatives()[found.numbers]], matrix) else None
