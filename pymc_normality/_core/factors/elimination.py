"""Factorise many sparse matrices of one pattern at once.

Importance sampling needs a factor for each of thousands of draws, and a library call for each
would cost more than the model. So effects that do not touch one another are eliminated together,
level by level, for the whole batch. That is all there is to groups, nested groups and chains.
What remains, the *core*, goes to LAPACK or QDLDL.
"""

from dataclasses import dataclass

import numpy as np
import qdldl
from scipy import sparse

from pymc_normality._core.budget import check_clock
from pymc_normality._core.density import Array
from pymc_normality._core.factors.cholesky import DenseCholesky, SparseCholesky
from pymc_normality._core.sparse import LONG, summed, summing

LEAST_SHARE = 0.05  # a level must take this much of what is left, which bounds their number
SMALL_CLIQUE = 6  # so few effects are cheaper one by one in the batch than by LAPACK
CANCELLED = 1e-11  # a pivot that is this share of its diagonal entry is mostly rounding
MAX_PAIRS = 2**24  # products in one level, each of which keeps three indices
BLAS_GAIN = 30  # multiply-adds in a matrix product that cost as much as one indexed product
DENSE_FACTOR = 60  # a dense factor takes the cube of its order over this, in array elements
MAX_DENSE_CORE = 600  # beyond this QDLDL takes over, unless a tenth of the entries are filled


def _independent(a: Array, b: Array, size: int, allowed: Array) -> Array:
    """Nodes of low degree no two of which share one of the edges from a to b (Luby 1986)."""
    degree = np.bincount(a, minlength=size)
    rank = degree + np.random.default_rng(0).random(size)  # a fixed order, not a draw
    chosen = np.zeros(size, bool)
    left = allowed & (degree <= 4 * np.median(degree[allowed]) + 4)
    while left.any():
        both = left[a] & left[b]
        new = left.copy()
        new[a[both & (rank[b] < rank[a])]] = False
        chosen |= new
        left &= ~new
        left[a[new[b]]] = False
    return chosen


class _Level:
    """Pivots, and the edges from each (its ``owner``) to the nodes that remain."""

    def __init__(self, pivots: Array, a: Array, b: Array, entries: Array) -> None:
        order = np.lexsort((b, a))
        self.pivots = pivots
        self.others = b[order]
        self.entries = entries[order]
        self.owner = pivots.searchsorted(a[order])
        self.reached, self.place = np.unique(self.others, return_inverse=True)
        self.to_reached = summing(self.place, self.reached.size)
        self.to_pivots = summing(self.owner, pivots.size)
        self.earlier = np.arange(a.size) - self.owner.searchsorted(self.owner)
        pairs = int(np.sum(self.earlier + 1))
        width = self.reached.size
        self.dense = width**2 < pairs > pivots.size * width**2 / BLAS_GAIN
        self.work = pivots.size * width**2 / BLAS_GAIN if self.dense else pairs

    def fill(self, size: int) -> Array:
        """The keys of the entries that this level changes."""
        if self.dense:
            self.first, self.second = np.tril_indices(self.reached.size)
            return self.reached[self.first] * size + self.reached[self.second]
        counts = self.earlier + 1
        self.first = np.repeat(np.arange(counts.size), counts)
        self.second = self.first - (
            np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
        )
        keys = self.others[self.first] * size + self.others[self.second]
        keys, target = np.unique(keys, return_inverse=True)
        order = np.argsort(target, kind="stable")
        self.first = self.first[order]
        self.second = self.second[order].astype(np.int32)
        self.to_keys = summing(target[order], keys.size)
        return keys

    def matrix(self, column: Array) -> Array:
        if self.others.size < self.pivots.size * self.reached.size:
            full = np.zeros((len(column), self.pivots.size, self.reached.size))
            full[:, self.owner, self.place] = column
            return full
        return column.reshape(len(column), self.pivots.size, -1)

    def products(self, column: Array) -> Array:
        if self.dense:
            full = self.matrix(column)
            return (full.mT @ full)[:, self.first, self.second]
        if self.first.size < LONG:
            return summed(self.to_keys, column.take(self.first, 1) * column.take(self.second, 1))
        # One factor of each product is the matrix, and the other the vector that it multiplies.
        pattern = (self.second, self.to_keys.indptr)
        shape = (self.to_keys.shape[0], self.others.size)
        found = [sparse.csr_array((x.take(self.first), *pattern), shape) @ x for x in column]
        return np.reshape(found, (len(column), shape[0]))


class Elimination:
    """The order of work for a pattern: the lower triangle, whose first entries are the diagonal.

    Attributes
    ----------
    core : array
        The nodes that no level took, which include all that are ``held``.
    work : float
        Roughly the array elements touched for one factor.
    """

    def __init__(self, rows: Array, columns: Array, held: Array) -> None:
        self.size = size = held.size
        keys = rows.astype(np.int64) * size + columns
        self.entries = rows.size
        ids = np.arange(keys.size)
        left = np.ones(size, bool)
        self.levels: list[tuple[_Level, Array]] = []
        while (left & ~held).any():
            check_clock()
            r, c = np.divmod(keys, size)
            off = r != c
            a = np.r_[r[off], c[off]]
            b = np.r_[c[off], r[off]]
            at = np.tile(ids[off], 2)
            chosen = _independent(a, b, size, left & ~held)
            count = left.sum()
            few = chosen.sum() < max(LEAST_SHARE * count, 2) and count > SMALL_CLIQUE
            own = chosen[a]
            level = _Level(np.flatnonzero(chosen), a[own], b[own], at[own])
            if few or (level.work > MAX_PAIRS and not level.dense):
                break
            kept = ~(chosen[r] | chosen[c])
            changed = level.fill(size)
            new = np.setdiff1d(changed, keys[kept], assume_unique=True)
            keys = np.r_[keys[kept], new]
            ids = np.r_[ids[kept], self.entries + np.arange(new.size)]
            order = np.argsort(keys)
            self.levels.append((level, ids[order[keys.searchsorted(changed, sorter=order)]]))
            self.entries = self.entries + new.size
            left = left & ~chosen
        order = np.argsort(keys % size * size + keys // size)  # by column, as LAPACK holds them
        keys = keys[order]
        self.core = np.flatnonzero(left)
        self.core_entries = ids[order]
        self.core_places = tuple(self.core.searchsorted(x) for x in np.divmod(keys, size))
        width = self.core.size
        self._raveled = np.asarray(self.core_places[1] * width + self.core_places[0])
        self._spare_solvers: list[qdldl.Solver] = []
        self.dense_core = width <= MAX_DENSE_CORE or 20 * keys.size > width**2
        self.work = sum(4 * x.work + 6 * x.others.size for x, _ in self.levels) + 20 * size
        if width:
            self.work += 3e4 + (
                width**3 / DENSE_FACTOR + 5 * width**2 if self.dense_core else 3e3 * keys.size
            )

    @property
    def is_diagonal(self) -> bool:
        """Whether no effect touches another, as in one level of groups."""
        return self.entries == self.size and not self.core.size

    def _core_factor(self, entries: Array) -> DenseCholesky | SparseCholesky:
        if self.dense_core:
            return DenseCholesky(entries, self._raveled, self.core.size)
        lower = sparse.csr_array((entries, self.core_places), (self.core.size,) * 2)
        return SparseCholesky(lower, self._spare_solvers)

    def factor(self, entries: Array) -> "Factors":
        """The factors of matrices given as ``(batch, entries)``, with absolute pivots."""
        if self.is_diagonal:
            sizes = np.abs(entries)
            cores = np.empty(len(entries), object)
            log_det = np.log(sizes).sum(axis=1)
            positive = (entries > 0).all(axis=1) & np.isfinite(log_det)
            return Factors(self, entries.copy(), 1 / np.sqrt(sizes), cores, log_det, positive)
        values = np.zeros((len(entries), self.entries))
        values[:, : entries.shape[1]] = entries
        scales = np.ones((len(values), self.size))
        positive = np.ones(len(values), bool)
        for level, changed in self.levels:
            pivots = values.take(level.pivots, 1)
            positive &= (pivots > CANCELLED * entries.take(level.pivots, 1)).all(axis=1) & (
                pivots > 0
            ).all(axis=1)
            scales[:, level.pivots] = scale = 1 / np.sqrt(np.abs(pivots))
            if changed.size:
                column = values.take(level.entries, 1) * scale.take(level.owner, 1)
                values[:, level.entries] = column
                if changed.size < LONG:
                    values[:, changed] -= level.products(column)
                for row, own in zip(values, column, strict=True) if changed.size >= LONG else ():
                    row[changed] -= level.products(own[None])[0]
        cores = np.empty(len(values), object)
        log_det = -2 * np.log(scales).sum(axis=1)
        for i, row in enumerate(values.take(self.core_entries, 1) if self.core.size else ()):
            cores[i] = self._core_factor(row)
            log_det[i] += cores[i].log_det
            positive[i] &= cores[i].positive
        return Factors(self, values, scales, cores, log_det, positive & np.isfinite(log_det))


@dataclass(frozen=True, eq=False)
class Factors:
    """The ``Factor`` of a batch of sparse matrices, by levels and then a core."""

    plan: Elimination
    values: Array
    scales: Array
    cores: Array
    log_det: Array
    positive: Array

    @property
    def settled(self) -> Array:
        return np.ones(len(self.values), bool)

    def _arrays(self) -> list[Array]:
        return [self.values, self.scales, self.cores, self.log_det, self.positive]

    def take(self, chosen: Array) -> "Factors":
        return Factors(self.plan, *(x[chosen] for x in self._arrays()))

    def put(self, chosen: Array, other: "Factors") -> None:
        for own, new in zip(self._arrays(), other._arrays(), strict=True):
            own[chosen] = new

    def _on_core(self, x: Array, method: str) -> None:
        if (core := self.plan.core).size:
            pairs = zip(self.cores, x[..., core], strict=True)
            x[..., core] = [getattr(factor, method)(rows) for factor, rows in pairs]

    def whiten(self, x: Array) -> Array:
        """R⁻¹ x, which takes a gradient to Newton's step in standard deviations."""
        if self.plan.is_diagonal:
            return x * self.scales[:, None]
        x = x.copy()
        for level, changed in self.plan.levels:
            own = x.take(level.pivots, -1) * self.scales[:, None, level.pivots]
            x[..., level.pivots] = own
            column = self.values.take(level.entries, 1)
            if level.dense:
                x[..., level.reached] -= own @ level.matrix(column)
            elif changed.size:
                moved = own.take(level.owner, -1) * column[:, None]
                x[..., level.reached] -= summed(level.to_reached, moved)
        self._on_core(x, "whiten")
        return x

    def standardise(self, x: Array) -> Array:
        """R' x, the inverse of ``unwhiten``, for one row of each matrix whose core is dense."""
        z = x / self.scales
        plan = self.plan
        for level, changed in plan.levels:
            if changed.size:
                moved = x.take(level.others, 1) * self.values.take(level.entries, 1)
                z[:, level.pivots] += summed(level.to_pivots, moved)
        if plan.core.size:
            pairs = zip(x[:, plan.core], self.cores, strict=True)
            z[:, plan.core] = [row @ np.tril(core.root) for row, core in pairs]
        return z

    def log_scales(self) -> Array:
        """Each effect's part of minus half the log determinant, if the core is dense."""
        logs = np.log(self.scales)
        if self.plan.core.size:
            logs[:, self.plan.core] = -np.log([core.root.diagonal() for core in self.cores])
        return logs

    def unwhiten(self, z: Array) -> Array:
        """R'⁻¹ z, which takes standard normals to the normal with precision H."""
        if self.plan.is_diagonal:
            return z * self.scales[:, None]
        x = np.array(z)
        self._on_core(x, "unwhiten")
        for level, changed in reversed(self.plan.levels):
            own = x.take(level.pivots, -1)
            column = self.values.take(level.entries, 1)
            if level.dense:
                own -= x.take(level.reached, -1) @ level.matrix(column).mT
            elif changed.size:
                own -= summed(level.to_pivots, x.take(level.others, -1) * column[:, None])
            x[..., level.pivots] = own * self.scales[:, None, level.pivots]
        return x
