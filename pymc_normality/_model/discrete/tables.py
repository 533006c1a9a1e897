"""A piece of the log density at enough assignments to give each of its factors in full.

The discrete scalars are coloured so that no element of the piece depends on two of one colour, as
the columns of a sparse Jacobian are. An assignment puts all scalars of a colour in the same state.
So flags for any number of sites take two assignments, and a chain of K states takes K squared.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from scipy import sparse

from pymc_normality._core.density import Array
from pymc_normality._core.factor_graph.factors import (
    Factors,
    adding,
    distinct_rows,
    greedy_colours,
    joint_states,
    rows_by_length,
    strides_of,
)
from pymc_normality._core.factor_graph.order import TooManyStatesError
from pymc_normality._model.discrete.limits import (
    MANY_ASSIGNMENTS,
    MAX_COPIES,
    MAX_ENTRIES,
    MAX_JOINT_STATES,
    MAX_WORK_ENTRIES,
)
from pymc_normality._model.discrete.scopes import Scopes, scopes_of
from pymc_normality._model.discrete.states_axis import (
    by_copies,
    frontier_of,
    frontier_values,
    with_states_axis,
)
from pymc_normality._model.discrete.traced import Traced

MIN_SAVING = 4  # times fewer assignments, for which it pays to enumerate the frontier instead
MAX_PLAIN_SUM = 2**14  # terms in a table's sums, beyond which sums that are shared are made once


@dataclass(frozen=True, eq=False)
class Scalars:
    """The elements of some variables, numbered one variable after another.

    Attributes
    ----------
    values : dict of arrays of shape (states,)
        For each variable, the value that its scalars take in each state.
    shapes : dict
        The shape of each variable.
    """

    values: Mapping[Any, Array]
    shapes: Mapping[Any, tuple[int, ...]]

    @cached_property
    def numbers(self) -> dict[Any, Array]:
        """The numbers of each variable's scalars, in its shape."""
        sizes = [prod(self.shapes[x]) for x in self.values]
        parts = np.split(np.arange(sum(sizes)), np.cumsum(sizes[:-1], dtype=int))
        return {x: part.reshape(self.shapes[x]) for x, part in zip(self.values, parts, strict=True)}

    @cached_property
    def counts(self) -> Array:
        """The number of states of each scalar, of shape (scalars,)."""
        sizes = [x.size for x in self.numbers.values()]
        return np.repeat([x.size for x in self.values.values()], sizes)

    def in_states(self, states: Array, variables: Any) -> dict[Any, Array]:
        """Return some variables' values (rows, *shape), at states of shape (rows, scalars)."""
        return {x: self.values[x][states[:, self.numbers[x]]] for x in variables}


@dataclass(frozen=True, eq=False)
class Table:
    """A piece at its assignments, and the factors that follow from it.

    Elements with the same scope are added up to one factor.

    Attributes
    ----------
    graph : TensorVariable of shape (rows, elements)
        The raveled piece at each assignment.
    shape : tuple
        That shape.
    sums : list of sparse matrices
        Applied in turn to the raveled ``graph``, they give the entries of the factors.
    factors : list of Factors
    scopes : boolean matrix of shape (elements, scalars)
    """

    graph: Any
    shape: tuple[int, int]
    sums: list[sparse.csr_array]
    factors: list[Factors]
    scopes: Scopes

    @property
    def is_total(self) -> bool:
        """Whether the ``sums`` merely add up each row."""
        if len(self.sums) != 1:
            return False
        rows, elements = self.shape
        [matrix] = self.sums
        is_in_order = np.array_equal(matrix.indices, np.arange(rows * elements))
        return is_in_order and np.array_equal(matrix.indptr, elements * np.arange(rows + 1))

    @property
    def length(self) -> int:
        """The number of entries of the factors."""
        return int(self.sums[-1].shape[0]) if self.sums else prod(self.shape)


class Colouring:
    """Colours for scalars, such that no scope has two of one colour, and their assignments."""

    def __init__(self, scopes: Scopes, counts: Array) -> None:
        self.colours = greedy_colours(scopes)
        used = np.unique(scopes.indices)
        self.counts = np.ones(self.colours.max(initial=0) + 1, np.int64)  # states of each colour
        np.maximum.at(self.counts, self.colours[used], counts[used])
        self.assignments = prod(self.counts.tolist())

    @property
    def strides(self) -> Array:
        """How far one state of each scalar moves the index of the assignment; (scalars,)."""
        return strides_of(self.counts)[self.colours]

    def values(self, scalars: Scalars, variables: Any) -> dict[Any, Array]:
        """Return some variables' values at each assignment, of shape (assignments, *shape)."""
        states = joint_states(self.counts).T
        return {
            x: scalars.values[x].take(states[:, self.colours[scalars.numbers[x]]], mode="clip")
            for x in variables
        }


def tabulate(piece: Any, scalars: Scalars, traced: Traced, is_limited: bool) -> Table:
    """Return the table of a piece that depends on discrete inputs, whose elements are ``scalars``.

    Raises
    ------
    TooManyStatesError
        If the table is beyond the ``limits``. Only those of memory hold unless it ``is_limited``.
    """
    inputs = traced.discrete_inputs(piece)
    elements = traced.value(piece).size
    scopes = scopes_of(piece, {x: scalars.numbers[x] for x in inputs}, scalars.counts.size, traced)
    distinct, factor_of = _distinct_scopes(scopes)
    for group in distinct:
        sizes = scalars.counts[group].prod(axis=1, dtype=float)
        if is_limited and group.shape[1] > 1 and sizes.max() > MAX_JOINT_STATES:
            raise TooManyStatesError(group[sizes.argmax()])

    colouring = Colouring(scopes, scalars.counts)
    count = colouring.assignments
    is_opaque = traced.is_opaque(piece)
    widest = max(elements, *(scalars.numbers[x].size for x in inputs))
    if count * widest > MAX_ENTRIES or (is_opaque and count > MAX_COPIES):
        raise TooManyStatesError(np.unique(scopes.indices))
    assignments = colouring.values(scalars, inputs)

    # Element r at assignment a is in the row rows[a, r] of the graph.
    rows = np.arange(count)[:, None]
    if is_opaque:
        graph, graph_rows = by_copies(piece, assignments), count
    else:
        frontier = frontier_values(frontier_of(piece, traced), assignments, traced)
        frontier, rows = _fewer_assignments(piece, frontier, traced) or (frontier, rows)
        graph_rows = len(next(iter(frontier.values())))
        if (
            is_limited
            and graph_rows > MANY_ASSIGNMENTS
            and graph_rows * elements > MAX_WORK_ENTRIES
        ):
            raise TooManyStatesError(np.unique(scopes.indices))
        graph = with_states_axis(piece, frontier, traced)

    factor_count = sum(map(len, distinct))
    starts = np.cumsum([0, *map(len, distinct)])
    factors = [
        Factors(group, colouring.strides[group] * factor_count, start + np.arange(len(group)))
        for group, start in zip(distinct, starts, strict=False)
    ]
    shape = (graph_rows, elements)
    sums = _sums(rows * elements + np.arange(elements), factor_of, prod(shape))
    return Table(pt.cast(graph, "float64").reshape(shape), shape, sums, factors, scopes)


def _distinct_scopes(scopes: Scopes) -> tuple[list[Array], Array]:
    """Return the distinct scopes, as arrays (factors, arity), and each element's place in them."""
    groups: list[Array] = []
    factor_of = np.zeros(scopes.shape[0], np.int64)
    for elements, columns in rows_by_length(scopes):
        distinct, places = distinct_rows(columns)
        factor_of[elements] = sum(map(len, groups)) + places
        groups.append(distinct)
    return groups, factor_of


def _fewer_assignments(
    piece: Any, frontier: Mapping[Any, Array], traced: Traced
) -> tuple[dict[Any, Array], Array] | None:
    """Enumerate the values of the frontier in place of the scalars, if that takes far fewer rows.

    A change point has a state for each year, but ``year < switch`` has only two values.

    Returns
    -------
    frontier : dict of arrays of shape (rows, *shape)
        The frontier at the new assignments.
    rows : integer array of shape (assignments, elements)
        Which of those gives each element the value that it has at each of the old ones.
    """
    count = len(next(iter(frontier.values())))
    if count < 2 * MIN_SAVING or piece in frontier:
        return None
    codes = {}
    values = {}
    for x, array in frontier.items():
        codes[x], values[x] = pd.factorize(array.ravel(), use_na_sentinel=False)
        if values[x].size * MIN_SAVING > count:
            return None
    scalars = Scalars(values, {x: array.shape[1:] for x, array in frontier.items()})
    try:
        scopes = scopes_of(piece, scalars.numbers, scalars.counts.size, traced)
    except TooManyStatesError:
        return None
    colouring = Colouring(scopes, scalars.counts)
    if colouring.assignments * MIN_SAVING > count:
        return None
    states = np.hstack([x.reshape(count, -1) for x in codes.values()])
    rows = ((scopes.astype(np.int64) * colouring.strides) @ states.T).T
    return colouring.values(scalars, frontier), rows


def _sums(sources: Array, factor_of: Array, length: int) -> list[sparse.csr_array]:
    """Return matrices that, applied in turn to a vector of this length, add elements to factors.

    ``sources``, of shape (assignments, elements), has the position of each term in the vector, and
    ``factor_of`` the factor of each element. The result is ordered as (assignments, factors).
    """
    factors = int(factor_of.max(initial=-1)) + 1
    sums = []
    # The states of a change point differ in few of their terms. So terms are added in pairs, those
    # in pairs again, and each distinct sum is made once: n log n additions in place of n squared.
    while factors == 1 and sources.size > max(MAX_PLAIN_SUM, MIN_SAVING * length):
        if sources.shape[1] == 1:
            break
        padding = np.full((len(sources), sources.shape[1] % 2), length)
        pairs, places = distinct_rows(np.hstack([sources, padding]).reshape(-1, 2))
        sums.append(adding(np.arange(len(pairs))[:, None], pairs, (len(pairs), length + 1))[:, :-1])
        sources, length = places.reshape(len(sources), -1), len(pairs)
        factor_of = factor_of[: sources.shape[1]]
    targets = np.arange(len(sources))[:, None] * factors + factor_of
    if len(sources) * factors == length and np.array_equal(targets, sources):
        return sums
    return [*sums, adding(targets, sources, (len(sources) * factors, length))]
