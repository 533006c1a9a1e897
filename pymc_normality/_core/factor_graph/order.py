"""The order of elimination: rounds of scalars that share no factor, the smallest cliques first.

In a chain the two ends have the smallest cliques, and to take them in turn is the forward
algorithm. Where the states are few, a round also takes every second link, as cyclic reduction does,
so that a chain of length T needs only log2(T) rounds.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from pymc_normality._core.density import Array
from pymc_normality._core.factor_graph.factors import distinct_rows, rows_by_length

# The graph nodes and the Python calls of one more round take as long, over a whole diagnosis, as so
# many more entries of cliques.
ROUND_ENTRIES = 400


class TooManyStatesError(Exception):
    """Some ``scalars``, an integer array, would have to be summed jointly over too many states."""

    def __init__(self, scalars: Array) -> None:
        super().__init__()
        self.scalars = scalars


def _independent_subset(neighbours: sparse.csr_array, candidates: Array) -> Array:
    """Return those of the candidates, in their order, that neighbour none that was taken before."""
    starts = neighbours.indptr.tolist()
    columns = neighbours.indices.tolist()
    blocked: set[int] = set()
    taken = []
    for scalar in candidates.tolist():
        if scalar not in blocked:
            taken.append(scalar)
            blocked.update(columns[starts[scalar] : starts[scalar + 1]])
    return np.array(taken, int)


def _next_round(neighbours: sparse.csr_array, counts: Array, limit: float) -> Array:
    """Return the scalars to eliminate next, which have the least work for each of them.

    The result is empty if every clique of several scalars has more than ``limit`` joint states.
    """
    sizes = np.rint(np.exp2(np.minimum(neighbours @ np.log2(counts), np.finfo(float).nmant)))
    allowed = np.flatnonzero((sizes <= limit) | (sizes == counts))
    taken = _independent_subset(neighbours, allowed[np.argsort(sizes[allowed], kind="stable")])
    if not taken.size:
        return taken
    work_for_each = (ROUND_ENTRIES + sizes[taken].cumsum()) / np.arange(1, taken.size + 1)
    return taken[: work_for_each.argmin() + 1]


def _cliques_by_shape(neighbours: sparse.csr_array, taken: Array, counts: Array) -> Iterator[Array]:
    """Yield the cliques (cliques, width) of these scalars, in groups with equal numbers of states.

    The scalar itself comes first in its clique.
    """
    for rows, members in rows_by_length(neighbours[taken]):
        own = taken[rows, None]
        cliques = np.hstack([own, members[members != own].reshape(len(rows), -1)])
        shapes, kinds = distinct_rows(counts[cliques])
        for kind in range(len(shapes)):
            yield cliques[kinds == kind]


def elimination_order(scopes: sparse.csr_array, counts: Array, limit: float) -> list[Array]:
    """Return the cliques of each step, in the order of elimination.

    Parameters
    ----------
    scopes : boolean matrix of shape (factors, scalars)
    counts : integer array of shape (scalars,)
        The number of states of each scalar.
    limit : float
        The most joint states that a clique of several scalars may have.

    Returns
    -------
    list of integer arrays of shape (cliques, width)
        The first column has the scalars that a step eliminates, and the others their neighbours.
        All scalars in a column have equally many states.

    Raises
    ------
    TooManyStatesError
    """
    remaining = np.arange(counts.size)
    neighbours = (scopes.T @ scopes + sparse.eye_array(counts.size, dtype=bool)).tocsr()
    steps = []
    while remaining.size:
        taken = _next_round(neighbours, counts[remaining], limit)
        if not taken.size:
            raise TooManyStatesError(remaining)
        steps += [remaining[x] for x in _cliques_by_shape(neighbours, taken, counts[remaining])]
        others = np.delete(np.arange(remaining.size), taken)
        messages = neighbours[taken][:, others]
        neighbours = (neighbours[others][:, others] + messages.T @ messages).tocsr()
        remaining = remaining[others]
    return steps
