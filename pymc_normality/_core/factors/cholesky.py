"""The Cholesky factor of one matrix: by LAPACK if it is dense, and by QDLDL if it is sparse.

Each is a member of a ``Factor``, and has its methods and its repair without the axis of the batch:
with the matrix written R R', ``whiten`` applies R⁻¹ and ``unwhiten`` R'⁻¹ to ``(rows, size)``.
"""

import weakref
from functools import cached_property

import numpy as np
import qdldl
from scipy import sparse
from scipy.linalg import lapack

from pymc_normality._core.density import Array
from pymc_normality._core.factors.dense import equilibrated, made_definite


class DenseCholesky:
    """Of a lower triangle, given as its entries and their places by column.

    Attributes
    ----------
    root : array of shape (order, order)
    positive : bool
        Whether the matrix needed no repair.
    log_det : float
        NaN if there is no factor.
    """

    def __init__(self, entries: Array, places: Array, order: int) -> None:
        def lower() -> Array:
            columns = np.zeros(order**2)
            columns[places] = entries
            return columns.reshape(order, order).T

        self.root, failed = lapack.dpotrf(lower(), lower=True, clean=False, overwrite_a=True)
        self.positive = not failed
        if failed and np.isfinite(entries).all():
            scaled, units = equilibrated((lower() + np.tril(lower(), -1).T)[None])
            self.root, failed = lapack.dpotrf(made_definite(scaled)[0][0], lower=True)
            self.root /= units.T
        self.log_det = np.nan if failed else 2 * np.log(self.root.diagonal()).sum()

    def whiten(self, rows: Array) -> Array:
        return lapack.dtrtrs(self.root, rows.T, lower=True)[0].T

    def unwhiten(self, rows: Array) -> Array:
        return lapack.dtrtrs(self.root, rows.T, lower=True, trans=1)[0].T


class SparseCholesky:
    """The same for a sparse lower triangle that holds its whole diagonal.

    QDLDL writes the matrix as P (I + L) D (I + L)' P', so R is P (I + L) |D|^½.

    Parameters
    ----------
    lower : sparse matrix
    spare : list of QDLDL's solvers, optional
        Shared by the factors of one pattern, whose ordering and elimination tree are then not
        found again. A solver holds one factor, so it is taken from the list while that is in use.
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
        self._unit, self._pivots, self._order = self._solver.factors()
        if self._pivots.all() and np.isfinite(self._pivots).all():
            self.log_det = float(np.log(np.abs(self._pivots)).sum())
            self.positive = bool((self._pivots > 0).all())

    @cached_property
    def root(self) -> sparse.csr_array:
        """R, of shape ``(size, size)``."""
        unit = self._unit + sparse.identity(self._pivots.size)
        return sparse.csr_array(unit.multiply(np.abs(self._pivots) ** 0.5))[self._back]

    @cached_property
    def _back(self) -> Array:
        return np.argsort(self._order)

    @cached_property
    def _signed_roots(self) -> Array:
        """D / |D|^½. QDLDL only solves with the whole matrix, of which half is then undone."""
        return self._pivots / np.sqrt(np.abs(self._pivots))

    @cached_property
    def _transposed(self) -> sparse.csr_array:
        return self._unit.T

    def _solve(self, rows: Array) -> Array:
        return np.reshape([self._solver.solve(np.ascontiguousarray(x)) for x in rows], rows.shape)

    def whiten(self, rows: Array) -> Array:
        if np.isnan(self.log_det):
            return rows * np.nan
        solved = self._solve(rows).take(self._order, 1)
        return (solved + (self._transposed @ solved.T).T) * self._signed_roots

    def unwhiten(self, rows: Array) -> Array:
        if np.isnan(self.log_det):
            return rows * np.nan
        scaled = rows * self._signed_roots
        return self._solve((scaled + (self._unit @ scaled.T).T).take(self._back, 1))

    def selected_inverse(self) -> sparse.csr_array:
        """The inverse on the pattern of the factor, by Takahashi's recursion down its tree."""
        unit = sparse.csc_array(self._unit)
        unit.sort_indices()
        starts = unit.indptr
        below = unit.indices
        size = self._pivots.size
        diagonal = 1 / self._pivots
        entries = np.empty(unit.nnz)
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
                grown[0, 0] = diagonal[j]
                grown[1:, 1:] = front
                grown[0, 1:] = grown[1:, 0] = entries[own]
                rows = np.append(j, below[own])
                pending += [(child, rows, grown) for child in children[j]]
        lower = sparse.csc_array((entries, below, starts), shape=unit.shape)
        inverse = sparse.csr_array(lower + lower.T + sparse.diags_array(diagonal))
        return inverse[self._back][:, self._back]
