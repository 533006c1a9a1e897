"""The likelihood of a unit whose observations depend on discrete variables that are summed out.

Those variables tie the observations together, as a site's occupancy does its visits. So a unit's
likelihood at the continuous parameters is its density given all the other data: the sum over the
discrete states with its terms, divided by the sum without them. One over that is the unit's
importance ratio, as usual.
"""

from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy.special import logsumexp

from pymc_normality._core.budget import spend
from pymc_normality._core.compat import cached_without_lock
from pymc_normality._core.density import Array, Density
from pymc_normality._core.factor_graph.factors import LOG_ZERO, greedy_colours, pattern_of
from pymc_normality._core.factor_graph.messages import floored
from pymc_normality._core.sparse import summed, summing
from pymc_normality._model.discrete.limits import CannotSumError
from pymc_normality._model.discrete.posterior import SummedPosterior
from pymc_normality._model.graphs.refusals import quoted

# Stands for the log of zero in the observations' own table. It is so mild that it can be taken out
# of a sum again, to nine decimals, and a state that only one observation rules out is not lost.
MILD_LOG_ZERO = -1e7
ENTRY_WORK = 30  # additions for each entry of the tables, in one pass over them
MAX_CUT_ERROR = 0.005  # in any unit's log likelihood, from the cut of a count
CUT_DRAWS = 20  # at which that is measured


class SummedLikelihood:
    """Each unit's log likelihood, given the other units.

    Parameters
    ----------
    posterior : SummedPosterior
    rv : TensorVariable
        An observed variable that is in its sum.
    members : integer array of shape (observations,)
        The unit of each observation.
    with_tails : bool
        Whether to add the values that stand for the tails of counts that are cut.

    Attributes
    ----------
    cost : float
        The work for one point.
    """

    def __init__(
        self, posterior: SummedPosterior, rv: Any, members: Array, with_tails: bool = False
    ) -> None:
        self._posterior = posterior
        self._rv = rv
        self._members = members
        self._units = int(members.max()) + 1
        self._summation = posterior.graphs.summation(with_tails=with_tails)
        self._tables = posterior.tables(with_tails=with_tails)
        self._index = self._summation.owners.index(rv)
        self._scopes = self._summation.tables[self._index].scopes
        self._is_grouped = self._units < members.size
        passes = self._passes[1].max() + 2 if self._is_grouped else 3
        self.cost = self._tables.cost + ENTRY_WORK * passes * self._summation.size

    def __call__(self, points: Array) -> Array:
        """Return the log likelihoods (points, units) at points (points, size)."""
        logs = np.empty((len(points), self._units))
        leave_out = self._of_groups if self._is_grouped else self._of_observations
        for batch, tables in self._summation.in_batches(self._tables, points):
            spend((self.cost - self._tables.cost) * len(tables[0]))
            logs[batch] = leave_out(tables)
        return logs

    def summed_far_enough(self, draws: Array) -> tuple["SummedLikelihood", list[str]]:
        """Return this likelihood with counts summed as far as they reach without any one unit.

        That may be far beyond where they reach at ``draws`` (draws, size) of the whole posterior.
        If it is beyond the limits, there is also a warning.
        """
        draws = draws[:CUT_DRAWS]
        likelihood = self
        while likelihood._posterior.is_cut:
            posterior = likelihood._posterior
            with_tails = SummedLikelihood(posterior, self._rv, self._members, with_tails=True)
            if np.abs(with_tails(draws) - likelihood(draws)).mean(axis=0).max() <= MAX_CUT_ERROR:
                break
            cut = {
                rv: span.doubled() for rv, span in posterior.graphs.ranges.items() if span.is_cut
            }
            try:
                likelihood = SummedLikelihood(posterior.with_ranges(cut), self._rv, self._members)
            except CannotSumError:
                return with_tails, [
                    f"Without some units, {quoted(list(cut))} reaches counts that are too large to "
                    "sum exactly, so their scores are rough. Give it a tighter prior."
                ]
        return likelihood, []

    def _with_own(self, tables: list[Any], own: Any) -> list[Any]:
        """Return the tables with another in place of that of the observations."""
        return [own if i == self._index else x for i, x in enumerate(tables)]

    def _of_observations(self, tables: list[Array]) -> Array:
        """The ratio is the mean of one over an observation's density, over its own states."""
        own = floored(tables[self._index], MILD_LOG_ZERO)
        messages = self._summation.messages(self._with_own(tables, own))
        log_marginals = self._summation.table_log_marginals(self._index, messages)
        logs = np.empty((len(own), self._units))
        logs[:, self._members] = -logsumexp(log_marginals - own, axis=1)
        return np.where(logs > MILD_LOG_ZERO / 2, logs, -np.inf)

    @cached_property
    def _passes(self) -> tuple[Any, Array]:
        """Which components of the factor graph each unit is in, and the pass that leaves it out.

        These are a matrix (units, components) and an array (units,). The units of one pass share
        no component.
        """
        components = self._summation.plan.components
        of_scalars = pattern_of(components[:, None], int(components.max()) + 1)
        in_units = pattern_of(self._members[:, None], self._units).T
        touched = (in_units @ self._scopes @ of_scalars).tocsr()
        return touched.astype(float), greedy_colours(touched.T.tocsr())

    def _of_groups(self, tables: list[Array]) -> Array:
        """The sums are made again without the groups, many of them at a time."""
        touched, passes = self._passes
        own = floored(tables[self._index])
        is_constant = np.diff(self._scopes.indptr) == 0
        logs = summed(summing(self._members, self._units), own[:, 0] * is_constant)
        with_all = self._summation.messages(tables).component_log_sums()
        for number in range(passes.max() + 1):
            left_out = passes == number
            reduced = self._with_own(tables, np.where(left_out[self._members], 0.0, own))
            gains = with_all - self._summation.messages(reduced).component_log_sums()
            logs[:, left_out] += summed(touched[left_out], gains)
        return np.where(logs > LOG_ZERO / 2, logs, -np.inf)

    def mixture_gradient(self, points: Array, shares: Array, logs: Array) -> Array:
        """Return the mean gradient of the log densities that each lack one unit, as (points, size).

        It is that of a model which leaves each observation out independently, with its unit's
        share as the probability. That is exact if one unit has the whole share, or if each is an
        observation with discrete scalars of its own, and otherwise close enough for an ascent.

        Parameters
        ----------
        points : array of shape (points, size)
        shares, logs : arrays of shape (points, units)
            The weight of each unit in the mean, and its log likelihood.
        """
        members = self._members
        log_kept = np.log1p(-shares)[:, members]
        log_dropped = np.log(shares)[:, members] + (logs / np.bincount(members))[:, members]
        extended = np.hstack([points, floored(log_kept), floored(log_dropped)])
        return self._with_dropping.logp_and_gradient(extended)[1][:, : points.shape[1]]

    @cached_without_lock
    def _with_dropping(self) -> Density:
        """The density in which each observation's own is a mixture with a constant.

        A point is followed by the log weights of the densities, and by those of the constants.
        """
        posterior = self._posterior
        graphs = posterior.graphs
        index = graphs.summation().owners.index(self._rv)

        def build() -> tuple[Any, ...]:
            kept, dropped = (pt.tensor(dtype="float64", shape=self._members.shape) for _ in "kd")
            tables = list(graphs.tables().outputs)
            own = pt.switch(tables[index] > LOG_ZERO, tables[index], LOG_ZERO) + kept
            tables[index] = pt.maximum(own, dropped) + pt.softplus(-pt.abs(own - dropped))
            return kept, dropped, graphs.log_density_from(tables)

        *inputs, logp = graphs.keep(("dropping", self._rv), build)
        further = dict.fromkeys(inputs, np.zeros(self._members.shape))
        density = posterior.density_of(logp, "unconstrained", further=further)
        del posterior.recordings[density]
        return density
