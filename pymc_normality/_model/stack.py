"""Many data sets of one model, on tapes that they share.

``stacker.py`` turns each data set into a ``Member``. ``stacked_density`` joins members into one
density, whose last coordinate says which of them a point belongs to. So any solver that works on a
batch and can hold a coordinate fixed serves all the members at once.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable

from pymc_normality._core.compat import cached_without_lock
from pymc_normality._core.density import Array, Density
from pymc_normality._core.layout import Layout
from pymc_normality._core.normal import Normal
from pymc_normality._model.graphs.model_graphs import ModelGraphs
from pymc_normality._model.posterior import Posterior
from pymc_normality._model.structure.scales import scale_variables
from pymc_normality._tape import stacked
from pymc_normality._tape.function import finite_or_zero_density, joined
from pymc_normality._tape.primitives.facts import Facts
from pymc_normality._tape.stacked import Prepared, StackedFunction

PRIOR_DRAWS = 8  # twice as many as one search takes
OWN_POINTS = 48  # of one member in a batch, from which gathering its data costs more than a replay


def containers_in(variables: Any) -> set[int]:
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
        used = containers_in(shared.graphs.variables(names, "unconstrained").shared)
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
