"""Which effects to integrate out for each unit, and which units can share one evaluation.

The choice decides only how even the ratios are. Their mean is the same for any choice.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_normality._core.density import Array
from pymc_normality._core.sparse import summed, summing
from pymc_normality._loo.deletion import WeightedHierarchy
from pymc_normality._loo.units import Units

# The variance of a unit's log likelihood that the effects outside its main ones may cause.
RESIDUAL_VARIANCE = 0.1
VARIANCE_DRAWS = 16  # the variance from each effect is averaged over so many draws


def _greedy_colouring(pattern: sparse.csr_array) -> Array:
    """Colour the rows of a sparse matrix so that no two rows of one colour share a column.

    Each row in turn gets the first colour that is free. The result has the shape ``(rows,)``.
    """
    taken = np.zeros((pattern.shape[1], 8), bool)  # for each column and colour; it grows as needed
    colours = np.zeros(pattern.shape[0], int)
    for row, (start, stop) in enumerate(pairwise(pattern.indptr)):
        columns = pattern.indices[start:stop]
        colours[row] = taken[columns].any(axis=0).argmin()
        if colours[row] == taken.shape[1] - 1:
            taken = np.hstack([taken, np.zeros_like(taken)])
        taken[columns, colours[row]] = True
    return colours


def _indicator(rows: Array, columns: Array, shape: tuple[int, int]) -> sparse.csr_array:
    """The sparse matrix with a one at each of these positions."""
    return sparse.csr_array((np.ones(rows.size), (rows, columns)), shape)


def _likelihood_variances(
    weighted: WeightedHierarchy, units: Units, draws: Array
) -> sparse.csr_array:
    """Roughly the variance of each unit's log likelihood from each effect, ``(units, effects)``.

    It is the square of the unit's score in the effect, over the effect's conditional precision.
    """
    hierarchy = weighted.hierarchy
    size = weighted.effects.size
    score_entries = np.flatnonzero((hierarchy.rows >= size) & (hierarchy.columns < size))
    entry_units = units.members[hierarchy.rows[score_entries] - size]
    pairs, entry_pairs = np.unique(
        entry_units * size + hierarchy.columns[score_entries], return_inverse=True
    )
    unit, effect = np.divmod(pairs, size)
    sum_by_pair = summing(entry_pairs, pairs.size)
    variance = np.zeros(pairs.size)
    for point in weighted.extend(draws[:VARIANCE_DRAWS]):
        entries = hierarchy.derivatives(point[None])[2][0]  # the diagonal comes first
        scores = summed(sum_by_pair, entries[score_entries])
        variance += np.nan_to_num(scores**2 / abs(entries[effect]))
    used = variance > 0
    return sparse.csr_array(
        (variance[used] / VARIANCE_DRAWS, (unit[used], effect[used])), (units.count, size)
    )


@dataclass(frozen=True, eq=False)
class Batch:
    """Units whose integrals can be evaluated at once, as one point moves the effects of them all.

    The moving effects fall into *pieces*, which share no term of the log density. So they are
    independent given the coordinates that stay fixed.

    Attributes
    ----------
    units : integer array of shape (units,)
    effects : integer array of shape (moving effects,)
        The effects that move, in ascending order.
    pieces : integer array of shape (moving effects,)
        The piece that each belongs to.
    unit_pieces : sparse matrix of shape (units, pieces)
        Marks the pieces of each unit.
    piece_terms : sparse matrix of shape (pieces, terms), or None
        Marks the terms of each piece. A lone piece needs none, since the whole density will do.
    unit_terms : sparse matrix of shape (units, terms), or None
        Marks the terms of each unit's likelihood. It is given only if the units are pooled, so that
        several may share a piece, which is then a single effect.
    """

    units: Array
    effects: Array
    pieces: Array
    unit_pieces: sparse.csr_array
    piece_terms: sparse.csr_array | None = None
    unit_terms: sparse.csr_array | None = None


class Neighbourhoods:
    """The sets of effects that may be integrated out for each unit.

    ``strongest``, ``main`` and ``near`` give ever larger sets. Each takes the indices of some
    units, and returns a sparse matrix ``(units, effects)`` whose entries mark each unit's set. The
    sets rest on the Hessian at some of the posterior's ``draws``, of shape ``(draws, size)``.
    """

    def __init__(self, weighted: WeightedHierarchy, units: Units, draws: Array) -> None:
        hierarchy = weighted.hierarchy
        size = weighted.effects.size
        of_effects = hierarchy.rows < size
        lower = _indicator(hierarchy.rows[of_effects], hierarchy.columns[of_effects], (size, size))
        self._adjacency = lower + lower.T
        self._dense = hierarchy.dense[:size]
        self._variance = _likelihood_variances(weighted, units, draws)
        # These mark the terms of the log density in which each effect and each unit appears. They
        # are None if the density does not come apart into terms.
        self._effect_terms: sparse.csr_array | None = None
        self._unit_terms: sparse.csr_array | None = None
        summands = None if hierarchy.dense[size:].any() else hierarchy.summands()
        if summands:
            self._effect_terms = sparse.csr_array(summands.links[:, :size].T)
            self._unit_terms = sparse.csr_array(units.sums @ summands.links[:, size:].T)

    def strongest(self, units: Array) -> sparse.csr_array:
        """The one effect on which each unit's likelihood depends most."""
        variance = self._variance[units].tocoo()
        order = np.lexsort((-variance.data, variance.row))
        rows, first = np.unique(variance.row[order], return_index=True)
        return _indicator(rows, variance.col[order[first]], variance.shape)

    def main(self, units: Array) -> sparse.csr_array:
        """The effects that cause all but ``RESIDUAL_VARIANCE`` of each unit's variance.

        The strongest effect is always among them.
        """
        variance = self._variance[units]
        for start, stop in pairwise(variance.indptr):
            weaker = start + np.argsort(variance.data[start:stop])[:-1]
            variance.data[weaker[variance.data[weaker].cumsum() <= RESIDUAL_VARIANCE]] = 0
        variance.eliminate_zeros()
        return variance

    def near(self, units: Array) -> sparse.csr_array:
        """All effects in each unit's likelihood, and those that share a term with a main one."""
        return self._variance[units] + self.main(units) @ self._adjacency

    def compatible_rows(self, units: Array, sets: sparse.csr_array, pooled: bool) -> list[Array]:
        """Divide the units into lists that can each form a ``Batch``, by graph colouring.

        Parameters
        ----------
        units : integer array of shape (units,)
        sets : sparse matrix of shape (units, effects)
            The effects that are to move for each unit.
        pooled : bool
            Whether each set is a single effect, which all the units that have it share.

        Returns
        -------
        list of integer arrays
            Positions in ``units``. A unit with no effects is in none. One whose effects cannot be
            separated from the others has a batch to itself or, if ``pooled``, is in none.
        """
        has_effects = np.diff(sets.indptr) > 0
        inseparable = has_effects & ((sets @ self._dense > 0) | (self._effect_terms is None))
        singles = [] if pooled else list(np.argwhere(inseparable))
        rows = np.flatnonzero(has_effects & ~inseparable)
        if self._effect_terms is None or self._unit_terms is None or not rows.size:
            return singles
        # A term in which the moving effects of two units met could not be told apart.
        terms = sets[rows] @ self._effect_terms + self._unit_terms[units[rows]]
        pools = np.arange(rows.size)
        if pooled:
            pools = pd.factorize(sets[rows].indices)[0]
            terms = summing(pools, pools.max() + 1) @ terms
        colours = _greedy_colouring(terms)[pools]
        return [rows[colours == colour] for colour in range(colours.max() + 1)] + singles

    def batch(self, units: Array, sets: sparse.csr_array, pooled: bool) -> Batch:
        """The batch of some compatible units. The arguments are as in ``compatible_rows``."""
        effects = np.unique(sets.indices)
        if self._effect_terms is None or self._unit_terms is None or self._dense[effects].any():
            return Batch(units, effects, np.zeros_like(effects), sparse.csr_array([[1.0]]))
        # The pieces are the components of the graph that joins each effect to its terms.
        effect_terms = self._effect_terms[effects]
        graph = sparse.bmat([[None, effect_terms], [effect_terms.T, None]], "csr")
        components = connected_components(graph, directed=False)[1]
        pieces = pd.factorize(components[: effects.size])[0]
        sum_by_piece = summing(pieces, pieces.max() + 1)
        unit_pieces = sparse.csr_array(sets[:, effects] @ sum_by_piece.T > 0, dtype=float)
        piece_terms = sparse.csr_array(sum_by_piece @ effect_terms > 0, dtype=float)
        if pooled:
            return Batch(units, effects, pieces, unit_pieces, piece_terms, self._unit_terms[units])
        return Batch(units, effects, pieces, unit_pieces, piece_terms if pieces.any() else None)
