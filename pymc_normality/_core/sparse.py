"""Sparse matrices applied to batches."""

from math import prod

import numpy as np
from scipy import sparse

from pymc_normality._core.density import Array

LONG = 4000  # entries, from which rows go one by one, which spares transposing them twice


def summing(targets: Array, size: int) -> sparse.csr_array:
    """Return the matrix, of shape ``(size, elements)``, that sums elements by group.

    ``targets``, of shape ``(elements,)``, has the index of each element's group.
    """
    shape = size, targets.size
    index_type = np.int32 if max(shape) < 2**31 else np.int64  # a product is bound by reading these
    pairs = targets.astype(index_type), np.arange(targets.size, dtype=index_type)
    return sparse.csr_array((np.ones(targets.size), pairs), shape)


def summed(matrix: sparse.csr_array, x: Array) -> Array:
    """Apply a sparse matrix ``(m, n)`` to the last axis of ``x``: ``(..., n)`` to ``(..., m)``."""
    rows = x.reshape(prod(x.shape[:-1]), x.shape[-1])
    shape = (*x.shape[:-1], matrix.shape[0])
    if len(rows) == 1:
        return (matrix @ rows[0]).reshape(shape)
    if matrix.nnz < LONG:
        return (matrix @ rows.T).T.reshape(shape)
    products = np.empty((len(rows), matrix.shape[0]))
    for out, row in zip(products, rows, strict=True):
        out[:] = matrix @ row
    return products.reshape(shape)
