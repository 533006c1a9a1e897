"""``Plan``: variable elimination as products with fixed sparse matrices, and log-sum-exps.

A plan works on a list of flat *vectors*. The first holds the entries of the given factors, and each
step appends its messages. So the same plan serves NumPy and a symbolic graph.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_normality._core.density import Array
from pymc_normality._core.factor_graph.factors import (
    Factors,
    adding,
    joint_states,
    pattern_of,
    strides_of,
)
from pymc_normality._core.factor_graph.order import TooManyStatesError, elimination_order


@dataclass(frozen=True, eq=False)
class Step:
    """The elimination of some scalars, side by side.

    Its *table* has the shape ``shape``: a row for each state of the scalar that is eliminated, and
    a column for each joint state of the neighbours and each clique, the cliques changing fastest.
    The messages are the log-sum-exps of the columns.

    Attributes
    ----------
    cliques : integer array of shape (cliques, width)
        Each scalar that is eliminated, and then its neighbours.
    counts : integer array of shape (width,)
        Their numbers of states.
    matrices : dict of sparse matrices
        The raveled table is the sum of ``matrices[i] @ vectors[i]``.
    """

    cliques: Array
    counts: Array
    matrices: dict[int, sparse.csr_array]

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.counts[0]), int(self.counts[1:].prod()) * len(self.cliques)

    @property
    def messages(self) -> Factors:
        """The messages, as factors of the neighbours."""
        scopes = self.cliques[:, 1:]
        strides = np.broadcast_to(strides_of(self.counts[1:]) * len(scopes), scopes.shape)
        return Factors(scopes, strides, np.arange(len(scopes)))


@dataclass(frozen=True, eq=False)
class Plan:
    """How to sum a factor graph over all joint states of its scalars.

    Attributes
    ----------
    counts : integer array of shape (scalars,)
        The number of states of each scalar.
    steps : list of Step
    constants : integer array
        The positions in the first vector of the factors that hold no scalar. The log of the sum is
        the total of these and of the messages of the steps that have no neighbours.
    components : integer array of shape (scalars,)
        The connected component of the factor graph that each scalar is in.
    """

    counts: Array
    steps: list[Step]
    constants: Array
    components: Array

    @property
    def entries(self) -> int:
        """The total size of the steps' tables."""
        return sum(rows * columns for rows, columns in (step.shape for step in self.steps))

    @property
    def last_steps(self) -> list[int]:
        """The indices of the steps whose messages are the log sums of whole components."""
        return [i for i, step in enumerate(self.steps) if step.counts.size == 1]


def _reading_matrix(
    factors: Factors, rows: Array, cliques: Array, counts: Array, length: int
) -> sparse.csr_array:
    """Return the matrix that adds factors, from a vector of this length, into a step's table.

    ``rows``, of shape (factors,), says which of the ``cliques`` each factor belongs to.
    """
    is_same = factors.scopes[:, :, None] == cliques[rows][:, None, :]  # (factors, arity, width)
    clique_strides = (factors.strides[:, :, None] * is_same).sum(axis=1)
    states = joint_states(counts)
    sources = factors.offsets[:, None] + clique_strides @ states
    targets = np.arange(states.shape[1]) * len(cliques) + rows[:, None]
    return adding(targets, sources, (states.shape[1] * len(cliques), length))


def plan_elimination(
    factors: Sequence[Factors], length: int, counts: Array, max_joint: float, max_entries: float
) -> Plan:
    """Return the plan for some factors, by bucket elimination (Dechter 1999).

    Parameters
    ----------
    factors : sequence of Factors
        Their entries lie in one vector.
    length : int
        The length of that vector.
    counts : integer array of shape (scalars,)
        The number of states of each scalar.
    max_joint, max_entries : float
        The most joint states of one clique of several scalars, and of all cliques together.

    Raises
    ------
    TooManyStatesError
    """
    scopes = sparse.vstack([pattern_of(x.scopes, counts.size) for x in factors], format="csr")
    order = elimination_order(scopes, counts, max_joint)
    sizes = [len(cliques) * counts[cliques[0]].prod() for cliques in order]
    if sum(sizes) > max_entries:
        raise TooManyStatesError(order[int(np.argmax(sizes))].ravel())

    step_of, row_of = np.zeros((2, counts.size), int)
    for index, cliques in enumerate(order):
        step_of[cliques[:, 0]] = index
        row_of[cliques[:, 0]] = np.arange(len(cliques))

    # A factor goes in the bucket of the first of its scalars to be eliminated.
    buckets: dict[int, list[tuple[int, Factors, Array]]] = defaultdict(list)

    def put_in_buckets(vector: int, group: Factors) -> None:
        if group.scopes.size:
            first = np.take_along_axis(group.scopes, step_of[group.scopes].argmin(1)[:, None], 1)
            indices, rows = step_of[first[:, 0]], row_of[first[:, 0]]
            for index in np.unique(indices).tolist():
                buckets[index].append((vector, group[indices == index], rows[indices == index]))

    for group in factors:
        put_in_buckets(0, group)
    lengths = [length]
    steps = []
    for index, cliques in enumerate(order):
        step = Step(cliques, counts[cliques[0]], {})
        for vector, group, rows in buckets.pop(index, []):
            matrix = _reading_matrix(group, rows, cliques, step.counts, lengths[vector])
            step.matrices[vector] = matrix + step.matrices.get(vector, 0)
        steps.append(step)
        lengths.append(step.shape[1])
        put_in_buckets(index + 1, step.messages)

    without_scope = [x.offsets for x in factors if not x.scopes.shape[1]]
    constants = np.concatenate([np.zeros(0, int), *without_scope])
    _, components = connected_components(scopes.T @ scopes, directed=False)
    return Plan(counts, steps, constants, components)
