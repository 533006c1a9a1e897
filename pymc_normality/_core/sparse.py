"""Sparse matrices applied to batches."""

from math import prod

import numpy as np
from scipy import sparse

from pymc_normality._core.density import Array

LONG = 4000  # entries, from which rows go one by one, which spares transposing them twice


def summing(targets: Array, size: int) -> sparse.csr_array:
    """The matrix that adds each element to its target."""
    shape = size, targets.size
    kind = np.int32 if max(shape) < 2**31 else np.int64  # a product is bound by reading these
    pairs = targets.astype(kind), np.arange(targets.size, dtype=kind)
    return sparse.csr_array((np.ones(targets.size), pairs), shape)


def summed(matrix: sparse.csr_array, x: Array) -> Array:
    """The matrix applied to the last axis."""
    rows = x.reshape(prod(x.shape[:-1]), x.shape[-1])
    if len(rows) == 1:
        return (matrix @ rows[0]).reshape(*x.shape[:-1], matrix.shape[0])
    if matrix.nnz < LONG:
        return (matrix @ rows.T).T.reshape(*x.shape[:-1], matrix.shape[0])
    found = np.empty((len(rows), matrix.shape[0]))
    for out, row in zip(found, rows, strict=True):
        out[:] = matrix @ row
    return found.reshape(*x.shape[:-1], matrix.shape[0])
