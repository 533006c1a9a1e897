"""Which effects to integrate out for each unit, and which units can share one evaluation.

The choice decides only how even the ratios are. Their mean is the same for any.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_normality._core.density import Array
from pymc_normality._core.sparse import summed, summing
from pymc_normality._loo.deletion import Switchable
from pymc_normality._loo.units import Units

LEFT_VARIANCE = 0.1  # of a unit's log likelihood, from the effects that are not counted its own
PILOT = 16  # draws over which that is averaged


def _coloured(terms: sparse.csr_array) -> Array:
    """For each row in turn, the first colour that no row with one of its columns has."""
    taken, colours = np.zeros((terms.shape[1], 8), bool), np.zeros(terms.shape[0], int)
    for i, (a, b) in enumerate(pairwise(terms.indptr)):
        colours[i] = taken[terms.indices[a:b]].any(axis=0).argmin()
        if colours[i] == taken.shape[1] - 1:
            taken = np.hstack([taken, np.zeros_like(taken)])
        taken[terms.indices[a:b], colours[i]] = True
    return colours


def _marks(rows: Array, columns: Array, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(rows.size), (rows, columns)), shape)


@dataclass(frozen=True, eq=False)
class Batch:
    """Units whose effects share no term of the density, so that all can move at once.

    Attributes
    ----------
    units : array
    effects : array
        Those that move, ascending.
    pieces : array
        The piece of each. Given all that stays, the pieces are independent.
    owners : sparse matrix
        Marks the pieces of each unit.
    terms : sparse matrix or None
        Marks the terms of each piece. A lone piece needs none, since the whole density will do.
    pooled : sparse matrix or None
        Marks each unit's own terms, if units share their pieces, which are then single effects.
    """

    units: Array
    effects: Array
    pieces: Array
    owners: sparse.csr_array
    terms: sparse.csr_array | None = None
    pooled: sparse.csr_array | None = None


class Neighbourhoods:
    """Sets of effects, as sparse matrices with a row for each unit."""

    def __init__(self, model: Switchable, units: Units, draws: Array) -> None:
        hierarchy, size = model.hierarchy, model.effects.size
        rows, columns = hierarchy.rows, hierarchy.columns
        within, scores = rows < size, np.flatnonzero((rows >= size) & (columns < size))
        graph = _marks(rows[within], columns[within], (size, size))
        self._graph, self._dense = graph + graph.T, hierarchy.dense[:size]
        keys, target = np.unique(
            units.members[rows[scores] - size] * size + columns[scores], return_inverse=True
        )
        (owner, effect), adding = np.divmod(keys, size), summing(target, keys.size)
        variance = np.zeros(keys.size)
        for point in model.points(draws[:PILOT]):
            entries = hierarchy.derivatives(point[None])[2][0]
            variance += np.nan_to_num(summed(adding, entries[scores]) ** 2 / abs(entries[effect]))
        used, shape = variance > 0, (units.count, size)
        self._variance = sparse.csr_array(
            (variance[used] / PILOT, (owner[used], effect[used])), shape
        )
        self._links = self._own_terms = None
        if not hierarchy.dense[size:].any() and (summands := hierarchy.summands()):
            self._links = sparse.csr_array(summands.links[:, :size].T)
            self._own_terms = sparse.csr_array(units.sums @ summands.links[:, size:].T)

    def strongest(self, units: Array) -> sparse.csr_array:
        """The one effect on which each unit's likelihood depends most."""
        found = self._variance[units].tocoo()
        order = np.lexsort((-found.data, found.row))
        rows, first = np.unique(found.row[order], return_index=True)
        return _marks(rows, found.col[order[first]], found.shape)

    def own(self, units: Array) -> sparse.csr_array:
        """The effects on which each unit's likelihood mostly depends."""
        found = self._variance[units]
        for a, b in pairwise(found.indptr):
            order = a + np.argsort(found.data[a:b])[:-1]
            found.data[order[found.data[order].cumsum() <= LEFT_VARIANCE]] = 0
        found.eliminate_zeros()
        return found

    def near(self, units: Array) -> sparse.csr_array:
        """All on which it depends, and those that share a term with its own."""
        return self._variance[units] + self.own(units) @ self._graph

    def colours(self, units: Array, sets: sparse.csr_array, pooled: bool) -> list[Array]:
        """Rows of ``sets`` that can move together. Those with no effects are in none."""
        used = np.diff(sets.indptr) > 0
        alone = used & ((sets @ self._dense > 0) | (self._links is None))
        lone, rows = [] if pooled else list(np.argwhere(alone)), np.flatnonzero(used & ~alone)
        if self._links is None or self._own_terms is None or not rows.size:
            return lone
        # A term in which the moving effects of two units met could not be told apart.
        terms, pools = sets[rows] @ self._links + self._own_terms[units[rows]], np.arange(rows.size)
        if pooled:
            pools = pd.factorize(sets[rows].indices)[0]
            terms = summing(pools, pools.max() + 1) @ terms
        colours = _coloured(terms)[pools]
        return [rows[colours == x] for x in range(colours.max() + 1)] + lone

    def batch(self, units: Array, sets: sparse.csr_array, pooled: bool) -> Batch:
        """Of the units of one colour, with a row of ``sets`` for each."""
        effects = np.unique(sets.indices)
        if self._links is None or self._own_terms is None or self._dense[effects].any():
            return Batch(units, effects, 0 * effects, sparse.csr_array([[1.0]]))
        links = self._links[effects]
        graph = sparse.bmat([[None, links], [links.T, None]], "csr")
        pieces = pd.factorize(connected_components(graph, directed=False)[1][: effects.size])[0]
        adding = summing(pieces, pieces.max() + 1)
        owners, terms = (
            sparse.csr_array(x > 0, dtype=float)
            for x in (sets[:, effects] @ adding.T, adding @ links)
        )
        if pooled:
            return Batch(units, effects, pieces, owners, terms, self._own_terms[units])
        return Batch(units, effects, pieces, owners, terms if pieces.any() else None)
