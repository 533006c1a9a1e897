"""Many data sets of one model, on tapes that they share.

A ``Stacker`` lasts as long as a job, and turns each data set into a ``Member``. ``stacked_density``
joins members into one density, whose last coordinate says which of them a point belongs to. So any
solver that works on a batch and can hold a coordinate fixed serves all the members at once.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pytensor
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import graph_inputs

from pymc_normality._core.compat import cached_without_lock
from pymc_normality._core.density import Array, Density
from pymc_normality._core.layout import Layout
from pymc_normality._core.normal import Normal
from pymc_normality._model.graphs.labels import dims_of
from pymc_normality._model.graphs.model_graphs import ModelGraphs
from pymc_normality._model.graphs.rows import row_axes
from pymc_normality._model.graphs.tensors import total, value_sources
from pymc_normality._model.posterior import Posterior
from pymc_normality._model.structure.scales import scale_variables
from pymc_normality._model.verification.equivalence import EquivalenceCheck
from pymc_normality._tape import stacked
from pymc_normality._tape.function import GraphFunction, finite_or_zero_density, joined
from pymc_normality._tape.primitives.facts import Facts
from pymc_normality._tape.stacked import Prepared, StackedFunction

# Beyond these limits a data set's own arithmetic outweighs all that it could share, and the
# ordinary fit has sparse Hessians and passes for long arrays.
MAX_SIZE = 64  # parameters
MAX_COST = 1e5  # additions for one value of the density
LENGTH_BITS = 3  # significant bits of a padded length, which adds a tenth to the rows on average
MAX_KEPT = 64  # tapes, and priors
PRIOR_DRAWS = 8  # twice as many as one search takes
OWN_POINTS = 48  # of one member in a batch, from which gathering its data costs more than a replay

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


def _containers_in(variables: Any) -> set[int]:
    """Return the ids of the containers of those variables that are shared. Clones have the same."""
    return {id(x.container) for x in variables if isinstance(x, SharedVariable)}


@dataclass(eq=False)
class Prior:
    """What data sets have in common if they agree in all that the free variables depend on.

    Attributes
    ----------
    posterior : Posterior
        That of one of them, from which only facts about the free variables may be taken.
    given : set of int
        The ids of the containers that this one data set filled.
    seed : int
    """

    posterior: Posterior
    given: set[int]
    seed: int

    @cached_without_lock
    def scales(self) -> Array:
        """A mask (size,) of the coordinates of the ``scale_variables``."""
        model = self.posterior.model
        names = self.posterior.graphs.keep(
            "scales", lambda: [x.name for x in scale_variables(model)]
        )
        return self.posterior.mask_of(names)

    @cached_without_lock
    def draws(self) -> Array:
        """Unconstrained draws from the prior, of shape (draws, size). There may be none."""
        return self.posterior.prior_draws(np.random.default_rng(self.seed), PRIOR_DRAWS)


@dataclass(eq=False)
class Member:
    """One data set, on a tape that it shares with others.

    Attributes
    ----------
    data : dict
        The values of the shared variables, without padding.
    given : set of int
        The ids of the containers that the data set itself fills.
    prior : Prior
    function : StackedFunction
    prepared : dict
        What ``function.prepare`` made of the data.
    bulk : Normal or None
        Where its mass lies, once that is known. Functions of it are checked there.
    """

    data: dict[Any, Any]
    given: set[int]
    prior: Prior
    function: StackedFunction
    prepared: Prepared
    bulk: Normal | None = None
    signs: tuple[Facts, ...] = field(init=False)

    def __post_init__(self) -> None:
        self.signs = self.function.signs(self.prepared)

    def is_concave(self, coordinates: Array) -> bool:
        """Whether the log density is proved concave in these coordinates, given the others."""
        return self.function.is_concave(self.signs, coordinates)

    def is_quadratic(self, coordinates: Array) -> bool:
        """Whether it is proved quadratic in them, as with a normal response and normal priors."""
        return self.function.is_quadratic(self.signs, coordinates)

    @cached_without_lock
    def density(self) -> Density:
        """The posterior density of the unconstrained coordinates, with the Jacobian."""
        value = self.function.value
        with_gradient = self.function.with_gradient
        prepared = self.prepared
        names = self.prior.posterior.names
        return Density(
            lambda points: finite_or_zero_density(value(points, prepared)[0]),
            lambda points: _logp_and_gradient(with_gradient(points, prepared)),
            names,
            value.cost,
            value.overhead,
            self.is_concave(np.arange(len(names))),
        )

    @cached_without_lock
    def posterior(self) -> Posterior:
        """An ordinary posterior of the data set, which records its own tapes if it is asked to."""
        return self._posterior_on(self.prior.posterior.graphs)

    @cached_without_lock
    def plain_posterior(self) -> Posterior:
        """The same on the graphs as they were written, which need no second tape to check them."""
        return self._posterior_on(self.prior.posterior.graphs.plain)

    def _posterior_on(self, graphs: ModelGraphs) -> Posterior:
        posterior = self.prior.posterior.with_data(self.data, graphs)
        if self.bulk is not None:
            posterior.run_pending_checks(self.bulk.mean, self.bulk.sd)
        return posterior

    def variables(self, names: Sequence[str]) -> tuple[Layout, Callable[[Array], Array]]:
        """Do as ``Posterior.variables`` does, with no new tape unless they depend on the data."""
        shared = self.prior.posterior
        used = _containers_in(shared.graphs.variables(names, "unconstrained").shared)
        is_own = not used.isdisjoint(self.given | self.prior.given)
        return (self.posterior if is_own else shared).variables(names)


def _logp_and_gradient(outputs: Sequence[Array]) -> tuple[Array, Array]:
    return finite_or_zero_density(outputs[0]), joined(outputs[1:])


def stacked_density(members: Sequence[Member]) -> Density:
    """Return the density of a point followed by the index of its member, whose slope is zero.

    The members must have equal numbers of parameters.
    """
    functions = list(dict.fromkeys(member.function for member in members))
    tape_of = np.array([functions.index(member.function) for member in members])
    place_in_stack = np.array([np.sum(tape_of[:i] == tape) for i, tape in enumerate(tape_of)])
    stacks = [stacked.stacked([x.prepared for x in members if x.function is f]) for f in functions]

    def evaluate(points: Array, with_gradient: bool) -> tuple[Array, Array]:
        owners = points[:, -1].astype(int)
        logp = np.empty(len(points))
        gradient = np.zeros(points.shape)
        # Each group is the points of one member that has many, or else all those of one tape.
        has_many = np.bincount(owners)[owners] >= OWN_POINTS
        groups = np.where(has_many, len(functions) + owners, tape_of[owners])
        for group in np.unique(groups):
            rows = np.flatnonzero(groups == group)
            member = members[owners[rows[0]]]
            replay = member.function.with_gradient if with_gradient else member.function.value
            if has_many[rows[0]]:
                data = member.prepared
            else:
                data = stacked.gathered(stacks[group], place_in_stack[owners[rows]])
            outputs = replay(points[rows, :-1], data)
            logp[rows] = outputs[0]
            if with_gradient:
                gradient[rows, :-1] = joined(outputs[1:])
        return finite_or_zero_density(logp), gradient

    return Density(
        lambda points: evaluate(points, with_gradient=False)[0],
        partial(evaluate, with_gradient=True),
        [*members[0].prior.posterior.names, "data set"],
    )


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
        self._shape_priors = _containers_in(graph_inputs(priors))
        self._set_priors = _containers_in(x for graph in priors for x in value_sources(graph))
        observations = [model.rvs_to_values[rv] for rv in model.observed_RVs]
        self._observed = _containers_in(graph_inputs(observations))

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
        return Member(data, _containers_in(values), prior, function, function.prepare(values))

    def _new_prior(self, values: dict[Any, Array]) -> Prior:
        posterior = Posterior(self._graphs, self._data | values)
        return Prior(posterior, _containers_in(values), self._seed)

    def _prior_key(self, values: Mapping[Any, Array]) -> Hashable:
        """Return a key that is equal for data sets whose free variables have equal priors."""
        return frozenset(
            (
                x,
                value.shape,
                (id(x.container) in self._set_priors or not x.ndim) and value.tobytes(),
            )
            for x, value in values.items()
            if id(x.container) in self._shape_priors
        )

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
            return term * self._mask.dimshuffle([0 if i == axis else "x" for i in range(term.ndim)])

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
