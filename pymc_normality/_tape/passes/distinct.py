"""Number the distinct elements or rows of arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import isqrt

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_normality._core.density import Array

MAX_SHARE = 0.5  # with more distinct elements than this, picking them out costs what it saves
# If at most that share of n values is distinct, 8 sqrt(n) of them hold some 32 equal pairs.
SAMPLE = 8


@dataclass(frozen=True, eq=False)
class Labels:
    """A number below ``count`` for each element of an array. Equal numbers mean equal elements."""

    numbers: Array
    count: int

    def representatives(self) -> Array:
        """Return a flat position that has each number, in the shape (count,)."""
        positions = np.empty(self.count, np.intp)
        positions[self.numbers.ravel()] = np.arange(self.numbers.size)
        return positions


def group_labels(x: Array) -> Labels:
    """Number the distinct values in order of appearance. Floats are compared by their bits."""
    flat = np.ravel(x)
    numbers, distinct = pd.factorize(flat.view(f"i{x.itemsize}") if x.dtype.kind == "f" else flat)
    return Labels(numbers.reshape(x.shape), len(distinct))


def is_varied(x: Array) -> bool:
    """Whether a sample shows that most elements differ, which spares hashing a measurement."""
    count = SAMPLE * isqrt(x.size)
    if count > x.size // 4:
        return False
    places = np.unique(np.random.default_rng(0).integers(x.size, size=count))  # fixed, not drawn
    return group_labels(x[np.unravel_index(places, x.shape)]).count > places.size - SAMPLE


def joint_labels(parts: Sequence[Labels], where: Array | None = None) -> Labels:
    """Number the distinct combinations of labels that broadcast together.

    With the mask ``where``, only its elements are numbered, as a vector.
    """
    key = np.zeros((), np.int64)
    count = 1
    for part in parts:
        numbers = part.numbers
        if where is not None:
            numbers = np.broadcast_to(numbers, where.shape)[where]
        if count * part.count >= 2**62:  # the key would overflow, so renumber it first
            so_far = group_labels(key)
            key = so_far.numbers
            count = so_far.count
        key = key * part.count + numbers
        count *= part.count
    return group_labels(key)


def equal_rows(matrix: Array) -> Labels | None:
    """Number the distinct rows of a matrix; None if they are too many to be worth finding."""
    most = MAX_SHARE * len(matrix)
    if matrix.dtype.kind != "f":
        rows = joint_labels([Labels(x - x.min(), int(np.ptp(x)) + 1) for x in matrix.T])
        return rows if rows.count <= most else None
    # Rows are told apart by one projection, and that is then checked.
    key = np.einsum("ij,j->i", matrix, np.sin(1.0 + np.arange(matrix.shape[1])))
    if is_varied(key):
        return None
    rows = group_labels(key)
    if rows.count > most:
        return None
    return rows if np.array_equal(matrix[rows.representatives()[rows.numbers]], matrix) else None


def equal_sparse_rows(matrix: sparse.csr_array) -> Labels | None:
    """Do as ``equal_rows`` does, for a sparse matrix."""
    rows = group_labels(matrix @ np.sin(1.0 + np.arange(matrix.shape[1])))
    if rows.count > MAX_SHARE * matrix.shape[0]:
        return None
    return None if (matrix[rows.representatives()[rows.numbers]] != matrix).nnz else rows
