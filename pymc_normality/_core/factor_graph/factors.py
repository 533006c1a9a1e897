"""Factors, and the positions of their entries in a flat vector."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_normality._core.density import Array

# Stands for the log of zero. Unlike -inf it may be multiplied by zero and subtracted from itself,
# and no posterior has mass where a log density is this low.
LOG_ZERO = -1e100


@dataclass(frozen=True, eq=False)
class Factors:
    """Factors whose scopes are equally long.

    With its scalars in the states ``k``, of shape (arity,), factor ``i`` has the entry at position
    ``offsets[i] + strides[i] @ k`` of a flat vector. The states of a scalar count from zero.

    Attributes
    ----------
    scopes, strides : integer arrays of shape (factors, arity)
    offsets : integer array of shape (factors,)
    """

    scopes: Array
    strides: Array
    offsets: Array

    def __getitem__(self, rows: Array) -> "Factors":
        return Factors(self.scopes[rows], self.strides[rows], self.offsets[rows])

    def shifted(self, offset: int) -> "Factors":
        """Return the same factors, in a vector that has so many other entries in front."""
        return replace(self, offsets=self.offsets + offset)


def joint_states(counts: Array) -> Array:
    """Return all joint states of scalars with so many states each, as (scalars, joint states).

    The last scalar changes fastest.
    """
    return np.indices(tuple(counts)).reshape(len(counts), int(np.prod(counts)))


def strides_of(counts: Array) -> Array:
    """Return how far one state of each scalar moves the position among the ``joint_states``."""
    return np.cumprod(np.r_[1, counts[:0:-1]])[::-1][: len(counts)].astype(np.int64)


def distinct_rows(rows: Array) -> tuple[Array, Array]:
    """Return the distinct rows of an array of non-negative integers, and which of them each row is.

    It hashes, and so is many times quicker than ``np.unique(axis=0)``.
    """
    codes = np.zeros(len(rows), np.int64)
    for column in rows.T:
        codes = pd.factorize(codes * (int(column.max(initial=0)) + 1) + column)[0]
    representatives = np.zeros(codes.max(initial=-1) + 1, np.int64)
    representatives[codes] = np.arange(len(rows))
    return rows[representatives], codes


def rows_by_length(pattern: sparse.csr_array) -> Iterator[tuple[Array, Array]]:
    """Yield the rows (rows,) of a sparse pattern that are equally long, and their columns.

    The columns have the shape (rows, length), and ascend in each row.
    """
    pattern.sort_indices()
    lengths = np.diff(pattern.indptr)
    for length in np.unique(lengths):
        rows = np.flatnonzero(lengths == length)
        yield rows, pattern.indices[pattern.indptr[rows, None] + np.arange(length)].astype(np.int64)


def pattern_of(scopes: Array, scalars: int) -> sparse.csr_array:
    """Return the boolean matrix (factors, scalars) that marks scopes of shape (factors, arity)."""
    starts = scopes.shape[1] * np.arange(len(scopes) + 1)
    marks = np.ones(scopes.size, bool)
    return sparse.csr_array((marks, scopes.ravel(), starts), (len(scopes), scalars), copy=True)


def greedy_colours(scopes: sparse.csr_array) -> Array:
    """Return a colour (columns,) for each column of a pattern, such that no row has two alike."""
    colours = [0] * scopes.shape[1]
    if np.diff(scopes.indptr).max(initial=0) > 1:
        earlier = sparse.tril(scopes.T @ scopes, -1, format="csr")
        starts, columns = earlier.indptr.tolist(), earlier.indices.tolist()
        for column in np.flatnonzero(np.diff(earlier.indptr)).tolist():
            taken = {colours[x] for x in columns[starts[column] : starts[column + 1]]}
            colours[column] = min(set(range(len(taken) + 1)) - taken)
    return np.array(colours, int)


def adding(targets: Array, sources: Array, shape: tuple[int, int]) -> sparse.csr_array:
    """Return the matrix that adds the element at each source to that at its target.

    The two integer arrays are broadcast together.
    """
    targets, sources = (x.ravel() for x in np.broadcast_arrays(targets, sources))
    return sparse.csr_array((np.ones(targets.size), (targets, sources)), shape)
