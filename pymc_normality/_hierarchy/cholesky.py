"""The Cholesky factor of one matrix: by LAPACK if it is dense, and by QDLDL if it is sparse.

With the matrix written R R', ``whiten`` applies R⁻¹ and ``colour`` R'⁻¹, both to rows.
"""

import numpy as np
import qdldl
from scipy import sparse
from scipy.linalg import lapack

from pymc_normality._core.density import Array

DAMPINGS = (0.0, *10.0 ** np.arange(-3, 4))  # shares of the diagonal added until a factor exists


class DenseCholesky:
    """Of a lower triangle, given as its entries and their places by column.

    ``positive`` says whether that needed no damping.
    """

    def __init__(self, entries: Array, places: Array, order: int) -> None:
        for damping in DAMPINGS:
            lower = np.zeros(order**2)
            lower[places] = entries
            if damping:
                lower[:: order + 1] += damping * (np.abs(lower[:: order + 1]) + 1e-8)
            matrix = lower.reshape(order, order).T
            self.root, failed = lapack.dpotrf(matrix, lower=True, clean=False, overwrite_a=True)
            if not failed:
                break
        self.positive = not (failed or damping)
        self.log_det = np.nan if failed else 2 * np.log(self.root.diagonal()).sum()

    def whiten(self, rows: Array) -> Array:
        return lapack.dtrtrs(self.root, rows.T, lower=True)[0].T

    def colour(self, rows: Array) -> Array:
        return lapack.dtrtrs(self.root, rows.T, lower=True, trans=1)[0].T


class SparseCholesky:
    """The same for a sparse lower triangle that holds its whole diagonal."""

    def __init__(self, lower: sparse.csr_array) -> None:
        self.log_det, self.positive, diagonal = np.nan, False, lower.diagonal()
        for damping in DAMPINGS if np.isfinite(lower.data).all() else ():
            upper = sparse.csc_matrix(lower.T, copy=True)
            upper.setdiag(diagonal + damping * (np.abs(diagonal) + 1e-8))
            try:
                self._solver = qdldl.Solver(upper, upper=True)
            except RuntimeError:  # a zero pivot
                continue
            self._unit, self._pivots, self._order = self._solver.factors()
            if (self._pivots > 0).all():  # QDLDL itself accepts indefinite matrices
                self.log_det, self.positive = float(np.log(self._pivots).sum()), not damping
                root = (self._unit + sparse.identity(diagonal.size)).multiply(self._pivots**0.5)
                self.root = sparse.csr_array(root)[np.argsort(self._order)]
                break

    def _solve(self, rows: Array) -> Array:
        return np.reshape([self._solver.solve(np.ascontiguousarray(x)) for x in rows], rows.shape)

    def whiten(self, rows: Array) -> Array:
        return rows * np.nan if np.isnan(self.log_det) else self._solve(rows) @ self.root

    def colour(self, rows: Array) -> Array:
        return rows * np.nan if np.isnan(self.log_det) else self._solve(rows @ self.root.T)

    def selected_inverse(self) -> sparse.csr_array:
        """The inverse on the pattern of the factor, by Takahashi's recursion down its tree."""
        unit = sparse.csc_array(self._unit)
        unit.sort_indices()
        starts, below, size = unit.indptr, unit.indices, self._pivots.size
        diagonal, entries = 1 / self._pivots, np.empty(unit.nnz)
        children: list[list[int]] = [[] for _ in range(size)]
        inner = np.flatnonzero(np.diff(starts))
        for column, parent in zip(inner.tolist(), below[starts[inner]].tolist(), strict=True):
            children[parent].append(column)
        # A column's rows are among its parent's, so the inverse on those is all that it needs.
        roots = np.flatnonzero(np.diff(starts) == 0)
        pending = [
            (child, np.array([j]), diagonal[[j]][None]) for j in roots for child in children[j]
        ]
        while pending:
            j, rows, front = pending.pop()
            own = slice(starts[j], starts[j + 1])
            if below[own].size < rows.size:
                at = rows.searchsorted(below[own])
                front = front[np.ix_(at, at)]
            entries[own] = -front @ unit.data[own]
            diagonal[j] -= entries[own] @ unit.data[own]
            if children[j]:
                grown = np.empty((len(front) + 1, len(front) + 1))
                grown[0, 0], grown[1:, 1:] = diagonal[j], front
                grown[0, 1:] = grown[1:, 0] = entries[own]
                rows = np.append(j, below[own])
                pending += [(child, rows, grown) for child in children[j]]
        lower = sparse.csc_array((entries, below, starts), shape=unit.shape)
        back = np.argsort(self._order)
        return sparse.csr_array(lower + lower.T + sparse.diags_array(diagonal))[back][:, back]
