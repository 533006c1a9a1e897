"""Which effects to integrate out for each unit, and which units can share one evaluation.

The choice decides only how even the ratios are. Their mean is the same for any.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_normality._core.density import Array
from pymc_normality._core.sparse import summed, summing
from pymc_normality._loo.deletion import Switchable
from pymc_normality._loo.units import Units

LEFT_VARIANCE = 0.1  # of a unit's log likelihood, from the effects that are not counted its own
PILOT = 16  # draws over which that is averaged


def _rows(matrix: sparse.csr_array) -> list[Array]:
    return [matrix.indices[a:b] for a, b in pairwise(matrix.indptr)]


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
    owners : array
        The position among ``units`` of each piece's unit.
    terms : sparse matrix or None
        Marks the terms of each piece. A lone piece needs none, since the whole density will do.
    """

    units: Array
    effects: Array
    pieces: Array
    owners: Array
    terms: sparse.csr_array | None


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

    def colours(self, units: Array, sets: sparse.csr_array) -> list[list[int]]:
        """Rows of ``sets`` that can move together. Those with no effects are in none."""
        used = np.diff(sets.indptr) > 0
        if self._links is None or self._own_terms is None:
            return [[i] for i in np.flatnonzero(used).tolist()]
        alone = used & (sets @ self._dense > 0)
        colours: list[list[int]] = []
        # A term in which the moving effects of two units met could not be told apart.
        terms = _rows(sets @ self._links + self._own_terms[units])
        taken = np.zeros((self._links.shape[1], 8), bool)
        for i in np.flatnonzero(used & ~alone).tolist():
            if (colour := int(taken[terms[i]].any(axis=0).argmin())) == len(colours):
                colours.append([])
                if len(colours) == taken.shape[1]:
                    taken = np.hstack([taken, np.zeros_like(taken)])
            taken[terms[i], colour] = True
            colours[colour].append(i)
        return colours + [[i] for i in np.flatnonzero(alone).tolist()]

    def batch(self, units: Array, sets: sparse.csr_array) -> Batch:
        """Of the units of one colour, with a row of ``sets`` for each."""
        order = np.argsort(sets.indices)
        effects, owners = sets.indices[order], sets.tocoo().row[order]
        if self._links is None or self._dense[effects].any():
            return Batch(units, effects, 0 * owners, owners[:1], None)
        links = self._links[effects]
        graph = sparse.bmat([[None, links], [links.T, None]], "csr")
        labels = connected_components(graph, directed=False)[1][: effects.size]
        _, first, pieces = np.unique(labels, return_index=True, return_inverse=True)
        terms = sparse.csr_array(summing(pieces, first.size) @ links > 0, dtype=float)
        return Batch(units, effects, pieces, owners[first], terms if first.size > 1 else None)
