"""Factorise many sparse matrices of one pattern at once.

Importance sampling needs a factor for each of thousands of draws, and a library call for each
would cost more than the model. So effects that do not touch one another are eliminated together,
level by level, for the whole batch. That is all there is to groups, nested groups and chains.
What remains, the *core*, goes to LAPACK or QDLDL.

``level`` defines nodes, edges and keys, and ``protocol`` has the notation, H = R R'.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import qdldl
from scipy import sparse
from scipy.sparse import csgraph

from pymc_normality._core.budget import check_clock
from pymc_normality._core.density import Array
from pymc_normality._core.factors.cholesky import DenseCholesky, SparseCholesky
from pymc_normality._core.factors.level import Level, are_hubs, independent_set
from pymc_normality._core.factors.protocol import CoreFactor
from pymc_normality._core.sparse import LONG, summed

LEAST_SHARE = 0.05  # a level must take this much of what is left, which bounds their number
# LAPACK factors so few effects in about the time of calling it, so a level must take more of them.
SMALL_CORE = 64
LEAST_SHARE_OF_SMALL = 0.25
SMALL_CLIQUE = 6  # so few effects are cheaper one by one in the batch than by LAPACK
CANCELLED = 1e-11  # a pivot that is this share of its diagonal entry is mostly rounding
MAX_PAIRS = 2**24  # products in one level, each of which keeps three indices
DENSE_FACTOR = 60  # a dense factor takes the cube of its order over this, in array elements
MAX_DENSE_CORE = 600  # beyond this QDLDL takes over, unless a tenth of the entries are filled


def _independent_pivots(
    rows: Array, columns: Array, slots: Array, allowed: Array
) -> tuple[Array, Array, Array, Array]:
    """Return the arguments of a ``Level`` of ``allowed`` nodes, for these entries of a triangle."""
    is_edge = rows != columns
    sources = np.r_[rows[is_edge], columns[is_edge]]
    targets = np.r_[columns[is_edge], rows[is_edge]]
    chosen = independent_set(sources, targets, allowed.size, allowed)
    outgoing = chosen[sources]
    edge_slots = np.tile(slots[is_edge], 2)
    return np.flatnonzero(chosen), sources[outgoing], targets[outgoing], edge_slots[outgoing]


def first_level(rows: Array, columns: Array, held: Array) -> tuple[Array, Array, Array, Array]:
    """Return the arguments of the first ``Level``, from those of an ``Elimination``."""
    return _independent_pivots(rows, columns, np.arange(rows.size), ~held)


def _next_level(keys: Array, slots: Array, remaining: Array, held: Array) -> Level | None:
    """Return the next level, or None if the remaining nodes are better left to the core.

    Parameters
    ----------
    keys, slots : integer arrays of shape (entries,)
        The entries of the remaining lower triangle, and where their values are stored.
    remaining, held : boolean arrays of shape (size,)
        The nodes that no level has taken, and those that none may take.
    """
    pivots, *edges = _independent_pivots(*np.divmod(keys, held.size), slots, remaining & ~held)
    count = remaining.sum()
    share = LEAST_SHARE_OF_SMALL if count <= SMALL_CORE and not held.any() else LEAST_SHARE
    if pivots.size < max(share * count, 2) and count > SMALL_CLIQUE:
        return None
    level = Level(pivots, *edges)
    if level.work > MAX_PAIRS and not level.dense:
        return None
    return level


def _separator_size(rows: Array, columns: Array, size: int) -> int:
    """Return roughly how many nodes cut a graph in two, and so make a dense block of its factor.

    They are the nodes of very high degree, and the most of the others that lie at one distance from
    some node. That is about the root of the size in a map, and half the size in a crossed design.
    """
    is_hub = are_hubs(np.bincount(np.r_[rows, columns], minlength=size))
    kept = ~(is_hub[rows] | is_hub[columns])
    graph = sparse.csr_array((np.ones(kept.sum()), (rows[kept], columns[kept])), (size, size))
    _, labels = csgraph.connected_components(graph, directed=False)
    start = np.argmax(labels == np.bincount(labels).argmax())
    distances = csgraph.dijkstra(graph, directed=False, indices=start, unweighted=True)
    return int(is_hub.sum() + np.bincount(distances[distances < np.inf].astype(int)).max())


class Elimination:
    """The symbolic factorisation of a sparse pattern: the order of work for any matrix with it.

    Parameters
    ----------
    rows, columns : integer arrays of shape (entries,)
        The pattern's lower triangle. The first ``size`` entries are the diagonal, in order.
    held : boolean array of shape (size,)
        The nodes that must be left to the core.

    Attributes
    ----------
    size : int
        The order of the matrices.
    entries : int
        The values that are stored for one factor: those of the pattern, and then the fill-in.
    levels : list of (Level, integer array)
        Each level, with the positions among those values that its update changes.
    core : integer array
        The nodes that no level took.
    dense_core : bool
        Whether they go to LAPACK, and not to QDLDL.
    work : float
        Roughly the array elements touched for one factor.
    iteration_work : float
        What a solve takes besides one pass over the factor: nothing, since it is direct.
    """

    iteration_work = 0.0

    def __init__(self, rows: Array, columns: Array, held: Array) -> None:
        self.size = held.size
        self.entries = rows.size
        self.levels: list[tuple[Level, Array]] = []
        keys = rows.astype(np.int64) * self.size + columns
        slots = np.arange(keys.size)
        remaining = np.ones(self.size, bool)
        while (remaining & ~held).any():
            check_clock()
            level = _next_level(keys, slots, remaining, held)
            if level is None:
                break
            remaining[level.pivots] = False
            keys, slots = self._add_level(level, keys, slots, remaining)

        self.core = np.flatnonzero(remaining)
        self._plan_core(keys, slots)
        self._spare_solvers: list[qdldl.Solver] = []
        self.dense_core = self.core.size <= MAX_DENSE_CORE or 20 * keys.size > self.core.size**2
        self.work = self._estimated_work()

    def _add_level(
        self, level: Level, keys: Array, slots: Array, remaining: Array
    ) -> tuple[Array, Array]:
        """Append a level, and return the keys and slots of the matrix that it leaves."""
        rows, columns = np.divmod(keys, self.size)
        kept = remaining[rows] & remaining[columns]
        changed = level.plan_update(self.size)
        fill_in = np.setdiff1d(changed, keys[kept], assume_unique=True)
        keys = np.r_[keys[kept], fill_in]
        slots = np.r_[slots[kept], self.entries + np.arange(fill_in.size)]
        self.entries += fill_in.size
        order = np.argsort(keys)
        self.levels.append((level, slots[order[keys.searchsorted(changed, sorter=order)]]))
        return keys, slots

    def _plan_core(self, keys: Array, slots: Array) -> None:
        """Note where the core's entries are stored, and where they lie in the core's matrix."""
        rows, columns = np.divmod(keys, self.size)
        order = np.argsort(columns * self.size + rows)  # by column, as LAPACK holds them
        self._core_slots = slots[order]
        self._core_rows = self.core.searchsorted(rows[order])
        self._core_columns = self.core.searchsorted(columns[order])
        self._core_raveled = np.asarray(self._core_columns * self.core.size + self._core_rows)

    def _estimated_work(self) -> float:
        work = sum(4 * level.work + 6 * level.others.size for level, _ in self.levels)
        work += 20 * self.size
        width = self.core.size
        if not width:
            return work
        if self.dense_core:
            core_work = self.dense_work(width)
        else:
            core_work = max(3e3 * self._core_slots.size, self.dense_work(self.dense_order))
        library_call = 3e4
        return work + (library_call + core_work)

    @cached_property
    def dense_order(self) -> int:
        """Roughly the order of the largest dense block in the factor of the core."""
        if self.dense_core:
            return self.core.size
        return _separator_size(self._core_rows, self._core_columns, self.core.size)

    @staticmethod
    def dense_work(order: int) -> float:
        """The work of a dense factor of this order."""
        return order**3 / DENSE_FACTOR + 5 * order**2

    @property
    def precise(self) -> "Elimination":
        """A plan with a better log determinant. This one's is exact, so it is this plan."""
        return self

    @property
    def is_diagonal(self) -> bool:
        """Whether no effect touches another, as in one level of groups."""
        return self.entries == self.size and not self.core.size

    def factor(self, entries: Array) -> "Factors":
        """Factorise matrices of this pattern, given as an array of shape ``(batch, entries)``.

        A negative pivot is replaced by its absolute value.
        """
        if self.is_diagonal:
            return self._diagonal_factors(entries)
        batch = len(entries)
        values = np.zeros((batch, self.entries))
        values[:, : entries.shape[1]] = entries
        scales = np.ones((batch, self.size))
        positive = np.ones(batch, bool)
        for level, changed in self.levels:
            pivots = values.take(level.pivots, 1)
            positive &= (pivots > 0).all(axis=1)
            positive &= (pivots > CANCELLED * entries.take(level.pivots, 1)).all(axis=1)
            scale = 1 / np.sqrt(np.abs(pivots))
            scales[:, level.pivots] = scale
            if not changed.size:
                continue
            columns = values.take(level.entries, 1) * scale.take(level.owner, 1)
            values[:, level.entries] = columns
            if changed.size < LONG:
                values[:, changed] -= level.update(columns)
            else:
                for row, row_columns in zip(values, columns, strict=True):
                    row[changed] -= level.update(row_columns[None])[0]

        cores = np.empty(batch, object)
        log_det = -2 * np.log(scales).sum(axis=1)
        if self.core.size:
            for i, row in enumerate(values):
                cores[i] = self._core_factor(row)
                log_det[i] += cores[i].log_det
                positive[i] &= cores[i].positive
        return Factors(self, values, scales, cores, log_det, positive & np.isfinite(log_det))

    def _diagonal_factors(self, entries: Array) -> "Factors":
        pivots = np.abs(entries)
        no_cores = np.empty(len(entries), object)
        log_det = np.log(pivots).sum(axis=1)
        positive = (entries > 0).all(axis=1) & np.isfinite(log_det)
        return Factors(self, entries.copy(), 1 / np.sqrt(pivots), no_cores, log_det, positive)

    def _core_factor(self, values: Array) -> CoreFactor:
        """Factorise the core of one matrix, from all its ``values`` after the last level."""
        entries = values.take(self._core_slots)
        width = self.core.size
        if self.dense_core:
            return DenseCholesky(entries, self._core_raveled, width)
        lower = sparse.csr_array((entries, (self._core_rows, self._core_columns)), (width, width))
        return SparseCholesky(lower, self._spare_solvers)


@dataclass(frozen=True, eq=False)
class Factors:
    """The ``Factor`` of a batch of sparse matrices, by levels and then a core.

    Attributes
    ----------
    plan : Elimination
    values : array of shape (batch, plan.entries)
        On each level's edges, the entries of R.
    scales : array of shape (batch, size)
        The reciprocal of R's diagonal, and one on the core.
    cores : object array of shape (batch,)
        Each core's ``CoreFactor``, or None if the plan has no core.
    log_det, positive : arrays of shape (batch,)
        As in ``Factor``.
    """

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
        return Factors(self.plan, *(array[chosen] for array in self._arrays()))

    def put(self, chosen: Array, other: "Factors") -> None:
        for array, new in zip(self._arrays(), other._arrays(), strict=True):
            array[chosen] = new

    def _apply_to_core(self, x: Array, method: str) -> None:
        """Overwrite the core's part of ``x`` with the result of this method of each core factor."""
        core = self.plan.core
        if core.size:
            pairs = zip(self.cores, x[..., core], strict=True)
            x[..., core] = [getattr(factor, method)(rows) for factor, rows in pairs]

    def whiten(self, x: Array) -> Array:
        """Return R⁻¹ x for rows of shape ``(batch, rows, size)``, by forward substitution."""
        if self.plan.is_diagonal:
            return x * self.scales[:, None]
        x = x.copy()
        for level, changed in self.plan.levels:
            solved = x.take(level.pivots, -1) * self.scales[:, None, level.pivots]
            x[..., level.pivots] = solved
            columns = self.values.take(level.entries, 1)
            if level.dense:
                x[..., level.neighbours] -= solved @ level.as_matrix(columns)
            elif changed.size:
                by_edge = solved.take(level.owner, -1) * columns[:, None]
                x[..., level.neighbours] -= summed(level.to_neighbours, by_edge)
        self._apply_to_core(x, "whiten")
        return x

    def unwhiten(self, z: Array) -> Array:
        """Return R'⁻¹ z for rows of shape ``(batch, rows, size)``, by back substitution."""
        if self.plan.is_diagonal:
            return z * self.scales[:, None]
        x = np.array(z)
        self._apply_to_core(x, "unwhiten")
        for level, changed in reversed(self.plan.levels):
            residual = x.take(level.pivots, -1)
            columns = self.values.take(level.entries, 1)
            if level.dense:
                residual -= x.take(level.neighbours, -1) @ level.as_matrix(columns).mT
            elif changed.size:
                residual -= summed(level.to_pivots, x.take(level.others, -1) * columns[:, None])
            x[..., level.pivots] = residual * self.scales[:, None, level.pivots]
        return x

    def standardise(self, x: Array) -> Array:
        """Return R' x, the inverse of ``unwhiten``, for a row of each matrix, ``(batch, size)``."""
        z = x / self.scales
        plan = self.plan
        for level, changed in plan.levels:
            if changed.size:
                by_edge = x.take(level.others, 1) * self.values.take(level.entries, 1)
                z[:, level.pivots] += summed(level.to_pivots, by_edge)
        if plan.core.size:
            pairs = zip(x[:, plan.core], self.cores, strict=True)
            z[:, plan.core] = [core.standardise(row[None])[0] for row, core in pairs]
        return z

    def log_scales(self) -> Array:
        """Return each effect's part of minus half the log determinant, of shape ``(batch, size)``.

        The core must be dense.
        """
        logs = np.log(self.scales)
        if self.plan.core.size:
            logs[:, self.plan.core] = -np.log([core.root.diagonal() for core in self.cores])
        return logs
