"""The Cholesky factor of one matrix: by LAPACK if it is dense, and by QDLDL if it is sparse.

Each is a ``CoreFactor``: like one member of a ``Factor``, with the same repair.
With the matrix written R R', ``whiten`` applies R⁻¹ and ``unwhiten`` applies R'⁻¹ to each row of an
array of shape ``(rows, size)``.
"""

import weakref
from functools import cached_property
from itertools import pairwise

import numpy as np
import qdldl
from scipy import sparse
from scipy.linalg import lapack

from pymc_normality._core.density import Array
from pymc_normality._core.factors.dense import equilibrated, made_definite

COLUMN_WORK = 1e4  # array elements that the Python calls for one column of an inverse are worth


class DenseCholesky:
    """The factor of a symmetric matrix, computed as a dense one.

    Parameters
    ----------
    entries : array of shape (entries,)
        Those of the lower triangle that are not zero.
    places : integer array of shape (entries,)
        Their positions in the matrix when it is raveled by column.
    size : int

    Attributes
    ----------
    root : array of shape (size, size)
        R, which is lower triangular.
    positive : bool
        Whether the matrix needed no repair.
    log_det : float
        NaN if there is no factor.
    """

    def __init__(self, entries: Array, places: Array, size: int) -> None:
        def lower() -> Array:
            columns = np.zeros(size**2)
            columns[places] = entries
            return columns.reshape(size, size).T

        self.root, failed = lapack.dpotrf(lower(), lower=True, clean=False, overwrite_a=True)
        self.positive = not failed
        if failed and np.isfinite(entries).all():
            scaled, units = equilibrated((lower() + np.tril(lower(), -1).T)[None])
            definite, _ = made_definite(scaled)
            self.root, failed = lapack.dpotrf(definite[0], lower=True)
            self.root /= units.T
        self.log_det = np.nan if failed else 2 * np.log(self.root.diagonal()).sum()

    def whiten(self, rows: Array) -> Array:
        return lapack.dtrtrs(self.root, rows.T, lower=True)[0].T

    def unwhiten(self, rows: Array) -> Array:
        return lapack.dtrtrs(self.root, rows.T, lower=True, trans=1)[0].T

    def standardise(self, rows: Array) -> Array:
        return rows @ np.tril(self.root)


class SparseCholesky:
    """The factor of a sparse symmetric matrix.

    QDLDL writes the matrix as P (I + L) D (I + L)' P', with a permutation P, a strictly lower
    triangular L and a diagonal D of pivots. So R is P (I + L) |D|^½.

    Parameters
    ----------
    lower : sparse matrix of shape (size, size)
        The lower triangle, with its whole diagonal stored.
    spare : list of QDLDL's solvers, optional
        Shared by the factors of one pattern, whose ordering and elimination tree are then not
        found again. A solver holds one factor, so it is taken from the list while that is in use.

    Attributes
    ----------
    positive : bool
        Whether all pivots are positive.
    log_det : float
        NaN if there is no factor.
    """

    def __init__(self, lower: sparse.csr_array, spare: list[qdldl.Solver] | None = None) -> None:
        self.log_det = np.nan
        self.positive = False
        spare = [] if spare is None else spare
        upper = sparse.csc_matrix(lower.T)
        try:
            self._solver = spare.pop()
            self._solver.update(upper, upper=True)
        except IndexError:
            try:
                self._solver = qdldl.Solver(upper, upper=True)
            except RuntimeError:  # a zero pivot, which an update leaves to be seen in D
                return
        weakref.finalize(self, spare.append, self._solver)
        self._strict_lower, self._pivots, self._order = self._solver.factors()
        if self._pivots.all() and np.isfinite(self._pivots).all():
            self.log_det = float(np.log(np.abs(self._pivots)).sum())
            self.positive = bool((self._pivots > 0).all())

    @cached_property
    def root(self) -> sparse.csr_array:
        """R, of shape ``(size, size)``."""
        unit_lower = self._strict_lower + sparse.identity(self._pivots.size)
        permuted = sparse.csr_array(unit_lower.multiply(np.abs(self._pivots) ** 0.5))
        return permuted[self._inverse_order]

    @property
    def entries(self) -> float:
        """The number of entries in R."""
        return self.root.nnz

    @cached_property
    def _inverse_order(self) -> Array:
        return np.argsort(self._order)

    @cached_property
    def _signed_roots(self) -> Array:
        """D / |D|^½. QDLDL only solves with the whole matrix, of which half is then undone."""
        return self._pivots / np.sqrt(np.abs(self._pivots))

    @cached_property
    def _strict_upper(self) -> sparse.csr_array:
        return self._strict_lower.T

    def _solve(self, rows: Array) -> Array:
        """Return the inverse of the whole matrix applied to each row."""
        return np.reshape([self._solver.solve(np.ascontiguousarray(x)) for x in rows], rows.shape)

    def whiten(self, rows: Array) -> Array:
        if np.isnan(self.log_det):
            return rows * np.nan
        solved = self._solve(rows).take(self._order, 1)
        return (solved + (self._strict_upper @ solved.T).T) * self._signed_roots

    def unwhiten(self, rows: Array) -> Array:
        if np.isnan(self.log_det):
            return rows * np.nan
        scaled = rows * self._signed_roots
        permuted = scaled + (self._strict_lower @ scaled.T).T
        return self._solve(permuted.take(self._inverse_order, 1))

    def standardise(self, rows: Array) -> Array:
        return rows @ self.root

    def variances(self) -> Array:
        """Return the diagonal of the inverse, of shape ``(size,)``."""
        return self._permuted_inverse()[0][self._inverse_order]

    def selected_inverse(self) -> sparse.csr_array:
        """Return the entries of the inverse on the pattern of the factor, ``(size, size)``."""
        diagonal, lower = self._permuted_inverse()
        inverse = sparse.csr_array(lower + lower.T + sparse.diags_array(diagonal))
        return inverse[self._inverse_order][:, self._inverse_order]

    def _permuted_inverse(self) -> tuple[Array, sparse.csc_array]:
        """Return the diagonal and the strict lower triangle of that inverse, in QDLDL's order.

        This is Takahashi's recursion, from the roots of the elimination tree down to its leaves.
        The last columns are nearly dense, so LAPACK inverts them together.
        """
        factor = sparse.csc_array(self._strict_lower)
        factor.sort_indices()
        diagonal = 1 / self._pivots
        entries = np.empty(factor.nnz)
        roots, children = _elimination_tree(factor)
        start = _start_of_dense_block(factor)
        last = np.arange(start, diagonal.size)
        top = factor[start:, start:]
        root = top.toarray("F")  # which is large, and so is worked on in place
        np.fill_diagonal(root, 1)
        root *= np.sqrt(self._pivots[start:])
        inverse = lapack.dpotri(root, lower=True, overwrite_c=True)[0]
        diagonal[start:] = inverse.diagonal()
        top_entries = entries[factor.indptr[start] :]
        for j, (first, end) in enumerate(pairwise(top.indptr)):
            top_entries[first:end] = inverse[top.indices[first:end], j]
            inverse[j, j:] = inverse[j:, j]

        # A column's rows are among its parent and the parent's rows. So all that it needs is the
        # dense block of the inverse on those, which is handed down with it.
        pending = [(child, last, inverse) for j in last for child in children[j] if child < start]
        for j in roots[roots < start]:
            pending += [(child, np.array([j]), diagonal[[j]][None]) for child in children[j]]
        while pending:
            j, block_rows, block = pending.pop()
            column = slice(factor.indptr[j], factor.indptr[j + 1])
            rows = factor.indices[column]
            if rows.size < block_rows.size:
                needed = block_rows.searchsorted(rows)
                block = block[needed[:, None], needed]
            entries[column] = -block @ factor.data[column]
            diagonal[j] -= entries[column] @ factor.data[column]
            if children[j]:
                grown = np.empty((len(block) + 1, len(block) + 1))
                grown[0, 0] = diagonal[j]
                grown[1:, 1:] = block
                grown[0, 1:] = entries[column]
                grown[1:, 0] = entries[column]
                grown_rows = np.append(j, rows)
                pending += [(child, grown_rows, grown) for child in children[j]]
        return diagonal, sparse.csc_array((entries, factor.indices, factor.indptr), factor.shape)


def _start_of_dense_block(factor: sparse.csc_array) -> int:
    """Return the column of a factor from which LAPACK inverts more cheaply than the recursion."""
    orders = np.arange(factor.shape[0], 0, -1.0)
    work = COLUMN_WORK + 4.0 * np.diff(factor.indptr) ** 2.0
    return int(np.argmin(work.cumsum() - work + orders**3 / 60 + 10 * orders**2))


def _elimination_tree(factor: sparse.csc_array) -> tuple[Array, list[list[int]]]:
    """Return the roots of a strictly lower factor's elimination tree, and each column's children.

    A column's parent is the first row in which it has an entry, so the indices must be sorted.
    """
    counts = np.diff(factor.indptr)
    columns = np.flatnonzero(counts)
    parents = factor.indices[factor.indptr[columns]]
    children: list[list[int]] = [[] for _ in range(counts.size)]
    for column, parent in zip(columns.tolist(), parents.tolist(), strict=True):
        children[parent].append(column)
    return np.flatnonzero(counts == 0), children
