"""One level of a sparse elimination: pivots that share no entry, and so can be taken together.

A symmetric matrix is seen as a graph, with a *node* for each row and an *edge* for each entry off
the diagonal. The *key* of the entry in row i and column j is ``i * size + j``.
"""

import numpy as np
from scipy import sparse

from pymc_normality._core.density import Array
from pymc_normality._core.sparse import LONG, summed, summing

BLAS_GAIN = 30  # multiply-adds in a matrix product that cost as much as one indexed product


def are_hubs(degree: Array, among: Array | slice = slice(None)) -> Array:
    """Return a mask ``(size,)`` of the nodes with far more edges than is usual ``among`` some."""
    return degree > 4 * np.median(degree[among]) + 4


def independent_set(sources: Array, targets: Array, size: int, allowed: Array) -> Array:
    """Return a mask ``(size,)`` of many nodes of low degree, no two of which share an edge.

    Luby's (1986) method takes the nodes of least degree first. Among crossed effects that mixes
    the factors, and leaves out most of each. So it also starts from the longest run of nodes with
    no edge among them, which is a whole variable, and the larger result is taken.

    Parameters
    ----------
    sources, targets : integer arrays of shape (edges,)
        The ends of each edge, which is listed in both directions.
    allowed : boolean array of shape (size,)
        The nodes that may be chosen.
    """
    degree = np.bincount(sources, minlength=size)
    rank = degree + np.random.default_rng(0).random(size)  # breaks ties in the same way each time
    candidates = allowed & ~are_hubs(degree, allowed)
    by_degree = _luby(sources, targets, rank, candidates)
    run = _longest_run_without_edges(sources, targets, size) & candidates
    if run.sum() <= by_degree.sum():
        return by_degree
    return _luby(sources, targets, np.where(run, -1.0, rank), candidates)


def _luby(sources: Array, targets: Array, rank: Array, candidates: Array) -> Array:
    """Choose each candidate that ranks below all its neighbours, rule those out, and repeat."""
    chosen = np.zeros(rank.size, bool)
    while candidates.any():
        contested = candidates[sources] & candidates[targets]
        sources, targets = sources[contested], targets[contested]
        winners = candidates.copy()
        winners[sources[rank[targets] < rank[sources]]] = False
        chosen |= winners
        candidates = candidates & ~winners
        candidates[sources[winners[targets]]] = False
    return chosen


def _longest_run_without_edges(sources: Array, targets: Array, size: int) -> Array:
    """Return a mask ``(size,)`` of the most consecutive nodes that have no edge among them."""
    earliest_start = np.zeros(size, int)  # of a run that ends at each node
    np.maximum.at(earliest_start, sources, np.where(targets < sources, targets + 1, 0))
    earliest_start = np.maximum.accumulate(earliest_start)
    nodes = np.arange(size)
    end = np.argmax(nodes - earliest_start)
    return (earliest_start[end] <= nodes) & (nodes <= end)


class Level:
    """Some independent pivots, and the edges from them to the nodes that remain.

    The methods take ``columns``, of shape ``(batch, edges)``: the factor's entry on each edge.

    Parameters
    ----------
    pivots : integer array of shape (pivots,)
        The nodes to eliminate, in ascending order.
    sources, targets, entries : integer arrays of shape (edges,)
        For each edge its pivot, its other node, and where its value is stored.

    Attributes
    ----------
    owner : integer array of shape (edges,)
        The position in ``pivots`` of each edge's pivot. Edges are sorted by it.
    others, entries : integer arrays of shape (edges,)
        The ``targets`` and ``entries`` in that order.
    neighbours : integer array of shape (neighbours,)
        The distinct ``others``.
    to_pivots, to_neighbours : sparse matrices of shapes (pivots, edges) and (neighbours, edges)
        They sum over the edges of each node.
    dense : bool
        Whether the update of the remaining matrix is cheaper as a product of dense matrices.
    work : float
        The cost of that update, in indexed products.
    """

    def __init__(self, pivots: Array, sources: Array, targets: Array, entries: Array) -> None:
        order = np.lexsort((targets, sources))
        self.pivots = pivots
        self.others = targets[order]
        self.entries = entries[order]
        self.owner = pivots.searchsorted(sources[order])
        self.neighbours, self._neighbour_of_edge = np.unique(self.others, return_inverse=True)
        self.to_neighbours = summing(self._neighbour_of_edge, self.neighbours.size)
        self.to_pivots = summing(self.owner, pivots.size)

        # Each edge is multiplied by itself and by the earlier edges of its pivot.
        self._partners = np.arange(sources.size) - self.owner.searchsorted(self.owner) + 1
        pairs = int(np.sum(self._partners))
        block = self.neighbours.size**2
        dense_work = pivots.size * block / BLAS_GAIN
        self.dense = block < pairs and dense_work < pairs
        self.work = dense_work if self.dense else pairs

    def plan_update(self, size: int) -> Array:
        """Prepare the indices of ``update``, and return the keys of the entries that it changes.

        This is apart from the constructor since it takes memory in proportion to ``work``.
        """
        if self.dense:
            self._first, self._second = np.tril_indices(self.neighbours.size)
            return self.neighbours[self._first] * size + self.neighbours[self._second]
        counts = self._partners
        edges = np.arange(counts.size, dtype=np.int32)
        self._first = np.repeat(edges, counts)
        self._second = np.repeat((edges + counts.cumsum() - counts).astype(np.int32), counts)
        self._second -= np.arange(self._second.size, dtype=np.int32)
        others: Array = self.others.astype(np.int32 if size**2 < 2**31 else np.int64)
        keys = others[self._first] * size + others[self._second]
        order = np.argsort(keys)
        keys = keys[order]
        self._first = self._first[order].astype(np.intp)
        self._second = self._second[order]
        starts = np.flatnonzero(np.diff(keys, prepend=-1))
        pattern = np.arange(keys.size, dtype=np.int32), np.r_[starts, keys.size].astype(np.int32)
        self._to_keys = sparse.csr_array((np.ones(keys.size), *pattern), (starts.size, keys.size))
        return keys[starts].astype(np.int64)

    def as_matrix(self, columns: Array) -> Array:
        """Return the columns as dense matrices, of shape ``(batch, pivots, neighbours)``."""
        if self.others.size < self.pivots.size * self.neighbours.size:
            full = np.zeros((len(columns), self.pivots.size, self.neighbours.size))
            full[:, self.owner, self._neighbour_of_edge] = columns
            return full
        return columns.reshape(len(columns), self.pivots.size, -1)

    def update(self, columns: Array) -> Array:
        """Return what the Schur complement subtracts from each changed entry, ``(batch, keys)``."""
        if self.dense:
            full = self.as_matrix(columns)
            return (full.mT @ full)[:, self._first, self._second]
        if self._first.size < LONG:
            products = columns.take(self._first, 1) * columns.take(self._second, 1)
            return summed(self._to_keys, products)
        # One factor of each product is the matrix, and the other the vector that it multiplies.
        pattern = (self._second, self._to_keys.indptr)
        shape = (self._to_keys.shape[0], self.others.size)
        sums = [sparse.csr_array((x.take(self._first), *pattern), shape) @ x for x in columns]
        return np.reshape(sums, (len(columns), shape[0]))


class DiagonalLevel(Level):
    """A ``Level`` that updates only the diagonal of the remaining matrix."""

    def __init__(self, pivots: Array, sources: Array, targets: Array, entries: Array) -> None:
        super().__init__(pivots, sources, targets, entries)
        self.dense = False
        self.work = self.others.size

    def update(self, columns: Array) -> Array:
        """Return what is subtracted from each neighbour's diagonal, ``(batch, neighbours)``."""
        return summed(self.to_neighbours, columns**2)
