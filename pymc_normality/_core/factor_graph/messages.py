"""Run a plan of elimination on a batch of factor graphs that differ only in their entries."""

import numpy as np
from scipy import sparse

from pymc_normality._core.density import Array
from pymc_normality._core.factor_graph.factors import LOG_ZERO
from pymc_normality._core.factor_graph.plan import Plan, Step
from pymc_normality._core.sparse import summed


def floored(logs: Array, floor: float = LOG_ZERO) -> Array:
    """Return log densities with ``floor`` in place of NaN and of the log of zero."""
    return np.where(logs > LOG_ZERO, logs, floor)


def log_sum_exp(logs: Array) -> Array:
    """Reduce finite logs of shape (points, states, columns) to (points, columns)."""
    largest = logs.max(axis=1)
    return largest + np.log(np.exp(logs - largest[:, None]).sum(axis=1))


def log_marginals_of_sources(matrix: sparse.csr_array, log_marginals: Array) -> Array:
    """Return the log probability that each element of a vector is in use.

    Parameters
    ----------
    matrix : sparse matrix of shape (sums, elements)
        It adds elements of the vector up. No two sums that share one are in use together.
    log_marginals : array of shape (points, sums)
        The log probability that each sum is in use, as an entry of a factor is in its state.

    Returns
    -------
    array of shape (points, elements)
    """
    by_element = matrix.tocsc()
    is_read = np.diff(by_element.indptr) > 0
    result = np.full((len(log_marginals), matrix.shape[1]), -np.inf)
    if is_read.any():
        readers = log_marginals[:, by_element.indices]
        result[:, is_read] = np.logaddexp.reduceat(readers, by_element.indptr[:-1][is_read], axis=1)
    return result


class Messages:
    """The tables and messages of a plan's steps, at a batch of points.

    Parameters
    ----------
    plan : Plan
    entries : array of shape (points, length)
        The entries of the factors at each point. They are finite, as from ``floored``.
    """

    def __init__(self, plan: Plan, entries: Array) -> None:
        self.plan = plan
        self._points = len(entries)
        self._vectors = [entries]
        self._log_conditionals = []  # of each step's scalar, given its neighbours
        for step in plan.steps:
            table = np.zeros((self._points, *step.shape))
            for vector, matrix in step.matrices.items():
                table += summed(matrix, self._vectors[vector]).reshape(table.shape)
            self._vectors.append(log_sum_exp(table))
            table -= self._vectors[-1][:, None]
            self._log_conditionals.append(table)

    def component_log_sums(self) -> Array:
        """Return the log of the sum over each connected component, as (points, components)."""
        plan = self.plan
        log_sums = np.zeros((self._points, plan.components.max(initial=-1) + 1))
        for index in plan.last_steps:
            components = plan.components[plan.steps[index].cliques[:, 0]]
            log_sums[:, components] = self._vectors[index + 1]
        return log_sums

    def log_sum(self) -> Array:
        """Return the log of the sum over all joint states, of shape (points,); -inf for zero."""
        constants = self._vectors[0][:, self.plan.constants]
        total = self.component_log_sums().sum(axis=1) + constants.sum(axis=1)
        return floored(total, -np.inf)

    def log_marginals(self) -> Array:
        """Return the log probability of the state of each entry, as (points, length).

        It is computed on the log scale throughout, so it is exact however small the probability.
        """
        plan = self.plan
        marginals = [np.full(x.shape, -np.inf) for x in self._vectors]
        marginals[0][:, plan.constants] = 0.0
        for index in plan.last_steps:
            marginals[index + 1][:] = 0.0
        for index, step in reversed(list(enumerate(plan.steps))):
            of_table = self._log_conditionals[index] + marginals[index + 1][:, None]
            for vector, matrix in step.matrices.items():
                read = log_marginals_of_sources(matrix, of_table.reshape(self._points, -1))
                marginals[vector] = np.maximum(marginals[vector], read)  # each is read by one step
        return marginals[0]

    def _given(self, index: int, states: Array) -> Array:
        """Return a step's log conditionals (points, cliques, states) at its neighbours' states."""
        messages = self.plan.steps[index].messages
        columns = messages.offsets + (states[:, messages.scopes] * messages.strides).sum(axis=2)
        return self._log_conditionals[index][np.arange(self._points)[:, None], :, columns]

    def draw(self, rng: np.random.Generator) -> Array:
        """Return an exact draw of all states at each point, of shape (points, scalars).

        The steps are undone in reverse, which for a chain is backward sampling.
        """
        states = np.zeros((self._points, self.plan.counts.size), np.int64)
        for index, step in reversed(list(enumerate(self.plan.steps))):
            cdf = np.exp(self._given(index, states)).cumsum(axis=2)
            uniform = 1 - rng.random((*cdf.shape[:2], 1))
            states[:, _eliminated(step)] = (cdf < uniform * cdf[:, :, -1:]).sum(axis=2)
        return states

    def log_probability(self, states: Array) -> Array:
        """Return the log probability of joint states (rows, scalars), as (rows,); -inf for zero.

        There is a row for each point, or any number of them for a single point.
        """
        total = np.zeros(len(states))
        for index, step in enumerate(self.plan.steps):
            own = states[:, _eliminated(step), None]
            total += np.take_along_axis(self._given(index, states), own, axis=2).sum(axis=(1, 2))
        return np.where(total > LOG_ZERO / 2, total, -np.inf)


def _eliminated(step: Step) -> Array:
    return step.cliques[:, 0]
