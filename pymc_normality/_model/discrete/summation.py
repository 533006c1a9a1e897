"""``Summation``: the log of the sum of some terms' exponential, over all the discrete states."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pytensor.sparse as ps
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from scipy import sparse

from pymc_normality._core.density import Array
from pymc_normality._core.factor_graph.factors import LOG_ZERO, Factors
from pymc_normality._core.factor_graph.messages import (
    Messages,
    floored,
    log_marginals_of_sources,
)
from pymc_normality._core.factor_graph.order import TooManyStatesError
from pymc_normality._core.factor_graph.plan import plan_elimination
from pymc_normality._core.sparse import summed
from pymc_normality._model.discrete.limits import (
    MAX_ENTRIES,
    MAX_JOINT_STATES,
    cannot_sum,
    too_many_states,
)
from pymc_normality._model.discrete.pieces import with_local_checks, without_sums
from pymc_normality._model.discrete.ranges import Range
from pymc_normality._model.discrete.tables import Scalars, Table, tabulate
from pymc_normality._model.discrete.traced import Traced
from pymc_normality._model.graphs.refusals import error_summary
from pymc_normality._model.graphs.tensors import total

BATCH_ENTRIES = 2**21  # of the tables of all the points that are worked on at a time


def _times(matrix: sparse.csr_array, vector: Any) -> Any:
    """Return the graph of ``matrix @ vector``."""
    read = np.unique(matrix.indices)
    if 2 * read.size < matrix.shape[1]:  # as at the end of a chain; a product would copy them all
        matrix, vector = matrix[:, read], vector[pt.constant(read)]
    constant = ps.as_sparse_variable(sparse.csr_matrix(matrix))
    return ps.structured_dot(constant, vector[:, None])[:, 0]


class Summation:
    """The tables of some terms, and the plan by which their discrete scalars are eliminated.

    Parameters
    ----------
    terms : mapping
        From random variables and potentials to their elementwise log densities, all of which depend
        on discrete inputs.
    observed : sequence
        The observed variables. An element of such a term stays whole, as it may be left out.
    ranges : mapping
        From each discrete input to its ``Range``.
    traced : Traced
    with_tails : bool
        Whether to add the values that stand for the tails beyond each cut. That serves only to
        measure them, so only the limits of memory hold.

    Attributes
    ----------
    scalars : Scalars
    tables : list of Table
    owners : list
        The variable or potential whose term each table is a piece of. An observed variable's own
        elements are in the first of its tables.
    others : list of TensorVariable
        The pieces that depend on no discrete variable.
    plan : Plan
        Its first vector has the entries of each table's factors, and then the log weights.

    Raises
    ------
    CannotSumError
    """

    def __init__(
        self,
        terms: Mapping[Any, Any],
        observed: Sequence[Any],
        ranges: Mapping[Any, Range],
        traced: Traced,
        with_tails: bool = False,
    ) -> None:
        if too_long := [x for x, span in ranges.items() if span.count > MAX_ENTRIES]:
            raise too_many_states(too_long)
        states = {x: span.states(with_tails) for x, span in ranges.items()}
        shapes = {x: traced.value(x).shape for x in ranges}
        self.scalars = Scalars({x: values for x, (values, _) in states.items()}, shapes)
        self.tables: list[Table] = []
        self.owners: list[Any] = []
        self.others: list[Any] = []
        try:
            for owner, term in terms.items():
                self._add_term(owner, term, owner in observed, traced, not with_tails)
            starts = np.cumsum([0, *(table.length for table in self.tables)])
            pairs = zip(self.tables, starts, strict=False)
            factors = [x.shifted(start) for table, start in pairs for x in table.factors]
            weighted = {
                x: logs for x, (_, logs) in states.items() if ranges[x].is_cut and with_tails
            }
            factors += self._add_weights(weighted, int(starts[-1]))
            length = int(starts[-1]) + self._log_weights.size
            counts = self.scalars.counts
            max_joint = np.inf if with_tails else MAX_JOINT_STATES
            self.plan = plan_elimination(factors, length, counts, max_joint, MAX_ENTRIES)
        except TooManyStatesError as error:
            numbers = self.scalars.numbers
            culprits = [x for x in ranges if np.isin(numbers[x], error.scalars).any()]
            raise too_many_states(culprits) from None

    def _add_term(
        self, owner: Any, term: Any, is_observed: bool, traced: Traced, is_limited: bool
    ) -> None:
        term, checks = with_local_checks(term, traced)
        stays_whole = is_observed and traced.value(term).size > 1
        for piece in [*([term] if stays_whole else without_sums(term, traced)), *checks]:
            if not (traced.varies(piece) and traced.value(piece).size):
                self.others.append(piece)
                continue
            try:
                self.tables.append(tabulate(piece, self.scalars, traced, is_limited))
            except IndexError as error:
                reason = f"an index in '{owner.name}' is out of bounds for some of the values"
                variables = traced.discrete_inputs(piece)
                raise cannot_sum(variables, f"{reason} ({error_summary(error)})") from error
            self.owners.append(owner)

    def _add_weights(self, log_weights: Mapping[Any, Array], start: int) -> list[Factors]:
        """Return a factor for each scalar of these inputs, with its log weights (states,).

        Their entries follow one input after another from ``start``, as (scalars, states).
        """
        factors = []
        parts = [np.zeros(0)]
        self._weight_places = {}
        for x, logs in log_weights.items():
            scopes = self.scalars.numbers[x].reshape(-1, 1)
            offsets = start + logs.size * np.arange(len(scopes))
            factors.append(Factors(scopes, np.ones_like(scopes), offsets))
            parts.append(np.tile(logs, len(scopes)))
            self._weight_places[x] = offsets[:, None] + np.arange(logs.size)
            start += parts[-1].size
        self._log_weights = np.concatenate(parts)
        return factors

    @property
    def size(self) -> int:
        """The number of entries of all tables at one point, with those of the plan's steps."""
        sums = sum(matrix.nnz for table in self.tables for matrix in table.sums)
        return (
            sum(table.shape[0] * table.shape[1] for table in self.tables) + sums + self.plan.entries
        )

    def graph(self, tables: Sequence[Any]) -> Any:
        """Return the log of the sum, from the graphs of the tables or stabilised ones."""
        log_zero = pt.constant(LOG_ZERO, dtype="float64")  # PyTensor 2 would first try float32
        parts = []
        for table, graph in zip(self.tables, tables, strict=True):
            finite = pt.switch(graph > log_zero, graph, log_zero)
            if table.is_total:  # which is several times as quick
                parts.append(finite.sum(axis=1))
            else:
                parts.append(
                    reduce(lambda x, matrix: _times(matrix, x), table.sums, finite.ravel())
                )
        if self._log_weights.size:
            parts.append(self._log_weights)
        vectors = [pt.concatenate(parts)]
        for step in self.plan.steps:
            added = [_times(matrix, vectors[i]) for i, matrix in step.matrices.items()]
            logs = pt.add(*added).reshape(step.shape) if added else pt.zeros(step.shape)
            largest = disconnected_grad(logs.max(axis=0))  # which cancels
            vectors.append(largest + pt.log(pt.exp(logs - largest).sum(axis=0)))
        log_sums = [vectors[index + 1] for index in self.plan.last_steps]
        if self.plan.constants.size:
            log_sums.append(vectors[0][pt.constant(self.plan.constants)])
        log_sum = total(log_sums)
        return pt.switch(log_sum > log_zero / 2, log_sum, -np.inf)

    # The same sum in NumPy. There the tables are arrays of shape (points, rows, elements).

    def in_batches(
        self, tables_at: Callable[[Array], list[Array]], points: Array
    ) -> Iterator[tuple[slice, list[Array]]]:
        """Yield slices of points (points, size) that fit in memory, and the tables at those."""
        step = max(BATCH_ENTRIES // self.size, 1)
        for start in range(0, len(points), step):
            batch = slice(start, start + step)
            yield batch, tables_at(points[batch])

    def messages(self, tables: Sequence[Array]) -> Messages:
        """Return the messages of the elimination, from the values of the tables."""
        parts = []
        for table, values in zip(self.tables, tables, strict=True):
            vector = floored(values).reshape(len(values), -1)
            for matrix in table.sums:
                vector = summed(matrix, vector)
            parts.append(vector)
        parts.append(np.tile(self._log_weights, (len(parts[0]), 1)))
        return Messages(self.plan, np.hstack(parts))

    def table_log_marginals(self, index: int, messages: Messages) -> Array:
        """Return the log probability that each element of one table is in each of its rows.

        The result has the shape (points, rows, elements).
        """
        table = self.tables[index]
        start = sum(x.length for x in self.tables[:index])
        logs = messages.log_marginals()[:, start : start + table.length]
        for matrix in reversed(table.sums):
            logs = log_marginals_of_sources(matrix, logs)
        return logs.reshape(-1, *table.shape)

    def state_log_marginals(self, messages: Messages) -> dict[Any, Array]:
        """Return log probabilities (points, scalars, states) for the inputs that have tails."""
        logs = messages.log_marginals()
        return {x: logs[:, places] for x, places in self._weight_places.items()}
