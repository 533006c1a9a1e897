"""``Stacker``: turns the data sets of one job into members of stacks, on checked tapes.

It pads their rows if that is right, records a tape for each shape, and holds those to the model.
"""

from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pytensor
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import graph_inputs

from pymc_normality._core.density import Array
from pymc_normality._core.normal import Normal
from pymc_normality._model.graphs.labels import dims_of
from pymc_normality._model.graphs.model_graphs import ModelGraphs
from pymc_normality._model.graphs.rows import row_axes
from pymc_normality._model.graphs.tensors import total, value_sources
from pymc_normality._model.posterior import Posterior
from pymc_normality._model.stack import Member, Prior, containers_in, stacked_density
from pymc_normality._model.verification.equivalence import EquivalenceCheck
from pymc_normality._tape.function import GraphFunction
from pymc_normality._tape.stacked import StackedFunction

# Beyond these limits a data set's own arithmetic outweighs all that it could share, and the
# ordinary fit has sparse Hessians and passes for long arrays.
MAX_SIZE = 64  # parameters
MAX_COST = 1e5  # additions for one value of the density
LENGTH_BITS = 3  # significant bits of a padded length, which adds a tenth to the rows on average
MAX_KEPT = 64  # tapes, and priors

T = TypeVar("T")


def padded_length(rows: int) -> int:
    """Return the least length from ``rows`` on in the series 8, 10, 12, 14, 16, 20, 24, ..."""
    unit = 2 ** max(rows.bit_length() - LENGTH_BITS, 0)
    return max(-(-rows // unit) * unit, 2**LENGTH_BITS)


def _kept(cache: dict[Hashable, T], key: Hashable, make: Callable[[], T]) -> T:
    """Return ``make()``, which is kept while it is among the last ``MAX_KEPT`` to be asked for."""
    cache[key] = cache.pop(key) if key in cache else make()
    if len(cache) > MAX_KEPT:
        del cache[next(iter(cache))]
    return cache[key]


class Stacker:
    """Puts the data sets of one model on shared tapes, and holds those to ``model.logp()``.

    Once a tape has differed from the model, it takes no more data sets.

    Parameters
    ----------
    graphs : ModelGraphs
    data : mapping
        The values of shared variables that apply unless a data set replaces them.
    seed : int
        For the draws from the prior at which searches start.
    """

    def __init__(self, graphs: ModelGraphs, data: Mapping[Any, Any], seed: int) -> None:
        self._has_failed = False
        self._has_served = False
        self._graphs = graphs
        self._data = graphs.snapshot.data | dict(data)
        self._seed = seed
        model = graphs.model
        self._lengths = {x for x in model.dim_lengths.values() if isinstance(x, SharedVariable)}
        self._mask = pytensor.shared(np.ones(1), "mask", shape=(None,))
        self._masked: dict[Hashable, GraphFunction | None] = {}
        self._functions: dict[Hashable, StackedFunction] = {}
        self._priors: dict[Hashable, Prior] = {}
        self._checked: dict[Hashable, bool] = {}

        starts = [x for x in model.rvs_to_initial_values.values() if hasattr(x, "owner")]
        sources = graphs.variables([rv.name for rv in graphs.free], "unconstrained").outputs
        priors = [*model.free_RVs, *starts, *sources]
        # The containers that the priors read at all, and those whose values they read.
        self._read_by_priors = containers_in(graph_inputs(priors))
        self._values_in_priors = containers_in(x for graph in priors for x in value_sources(graph))
        observations = [model.rvs_to_values[rv] for rv in model.observed_RVs]
        self._observed = containers_in(graph_inputs(observations))

    def member(self, values: Mapping[Any, Any]) -> Member | None:
        """Return the member with these values of shared variables, or None if there can be none.

        A data set that is at fault also gives None: its ordinary fit will say what is wrong.
        """
        if not self._has_failed and all(isinstance(x, np.ndarray) for x in values.values()):
            with suppress(Exception):
                return self._member(dict(values))
        return None

    def _member(self, values: dict[Any, Array]) -> Member | None:
        data = self._data | values
        prior = _kept(self._priors, self._prior_key(values), partial(self._new_prior, values))
        example = prior.posterior.example("unconstrained")
        if prior.posterior.initial_point.size > MAX_SIZE or prior.posterior.periodic.any():
            return None
        graph, values = self._padded(values)
        varying = [x for x in values if x not in self._lengths]
        key = (
            graph,
            *(x.shape for x in example),
            frozenset((x, v.item() if x in self._lengths else v.shape) for x, v in values.items()),
        )
        record = partial(StackedFunction, graph, example, data | values, varying)
        function = _kept(self._functions, key, record)
        if function.value.cost > MAX_COST:
            return None
        return Member(data, containers_in(values), prior, function, function.prepare(values))

    def _new_prior(self, values: dict[Any, Array]) -> Prior:
        posterior = Posterior(self._graphs, self._data | values)
        return Prior(posterior, containers_in(values), self._seed)

    def _prior_key(self, values: Mapping[Any, Array]) -> Hashable:
        """Return a key that is equal for data sets whose free variables have equal priors."""
        key = set()
        for x, value in values.items():
            if id(x.container) in self._read_by_priors:
                values_matter = id(x.container) in self._values_in_priors or x in self._lengths
                key.add((x, value.shape, value.tobytes() if values_matter else None))
        return frozenset(key)

    def _padded(self, values: dict[Any, Array]) -> tuple[GraphFunction, dict[Any, Array]]:
        """Return the graph to record, and its data: padded and with a mask, if that is right."""
        arrays = {x: v for x, v in values.items() if x.ndim and x.type.shape[0] is None}
        rows = max(
            (len(v) for x, v in arrays.items() if id(x.container) in self._observed), default=0
        )
        by_row = frozenset(x for x, v in arrays.items() if len(v) == rows)
        graph = _kept(self._masked, by_row, partial(self._masked_graph, by_row)) if rows else None
        if graph is None:
            return self._gradient_graph(self._graphs.log_density(True, "unconstrained")), values
        places = np.arange(padded_length(rows))
        padded = {x: values[x].take(places, 0, mode="clip") for x in by_row}
        padded |= {x: np.asarray(places.size, x.dtype) for x in self._row_lengths(by_row)}
        return graph, values | padded | {self._mask: 1.0 * (places < rows)}

    def _row_lengths(self, by_row: frozenset[Any]) -> set[Any]:
        """Return the shared lengths of the dims that come first in these containers."""
        model = self._graphs.model
        dims = {dim for x in by_row for dim in dims_of(model, x)[:1]}
        return {model.dim_lengths.get(dim) for dim in dims} & self._lengths

    def _masked_graph(self, by_row: frozenset[Any]) -> GraphFunction | None:
        """Return the density and its gradient with these containers' rows masked, or None."""
        terms = self._graphs.log_terms()
        axes = row_axes(terms, by_row, self._row_lengths(by_row))
        if axes is None:
            return None

        def masked(term: Any, axis: int | None) -> Any:
            if axis is None:
                return term
            by_rows = (
                term.sum([i for i in range(term.ndim) if i != axis]) if term.ndim > 1 else term
            )
            return by_rows @ self._mask

        def build() -> Any:
            self._graphs.log_density(True, "unconstrained")  # which refuses a random one
            return total(list(map(masked, terms, axes)))

        return self._gradient_graph(self._graphs.keep(("masked", self._mask, by_row), build))

    def _gradient_graph(self, logp: Any) -> GraphFunction:
        graphs = self._graphs

        def build() -> GraphFunction:
            return graphs.function([logp, *graphs.gradient(logp, "unconstrained")], "unconstrained")

        return graphs.keep(("gradient", logp), build)

    def check(self, member: Member, bulk: Normal, always: bool) -> None:
        """Compare a member's density with the model's, about the ``bulk`` of its mass.

        That is done as for any density, on the data without their padding. Unless it is wanted
        ``always``, it is done only for a new tape, or for data with new signs.
        """
        member.bulk = bulk
        keys = [member.function, member.signs]
        if not self._has_failed and (always or not all(key in self._checked for key in keys)):
            self._has_failed = not _matches_model(member, bulk.sd)
        for key in keys:
            _kept(self._checked, key, bool)

    def accept_batch(self) -> bool:
        """Return whether every check has passed, so that the results of a batch may be used."""
        self._has_served |= bool(self._checked) and not self._has_failed
        return not self._has_failed

    @property
    def has_misled(self) -> bool:
        """Whether a check has failed after an earlier batch was accepted."""
        return self._has_failed and self._has_served


def _matches_model(member: Member, sd: Array) -> bool:
    """Return whether a member's density is the model's, both alone and as part of a stack."""
    posterior = member.posterior
    check = EquivalenceCheck(member.density, posterior.original(), on_tape=True)
    points = posterior.probes(cost=check.cost)
    near = points[:2]
    gathered = stacked_density([member]).given([sd.size], np.zeros(1)).logp_and_gradient(near)
    pairs = zip(gathered, member.density.logp_and_gradient(near), strict=True)
    is_same = all(
        np.allclose(x * scale, y * scale, atol=1e-6)
        for (x, y), scale in zip(pairs, (1, sd), strict=True)
    )
    return is_same and check.mismatch(points, thorough=True) is None
