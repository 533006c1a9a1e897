"""The model without some of its observations, which are chosen once or anew at each point."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse
from scipy.sparse.linalg import splu

from pymc_normality._compat import building_quickly
from pymc_normality._core.density import Array
from pymc_normality._core.layout import Variable
from pymc_normality._hierarchy.structure import Hierarchy
from pymc_normality._model.copying import copy_model
from pymc_normality._model.graphs import ModelGraphs, as_tensor
from pymc_normality._model.hierarchy import hierarchy_of
from pymc_normality._model.posterior import Posterior
from pymc_normality._tape.derivatives import TooDenseError

FEW_EACH = 10  # observations for each element of an array, below which it acts as an effect does
HESSIAN_WORK = 3e8  # array elements for one Hessian by differences, as in a diagnosis


def _weighted(model: Any, like: Posterior, name: str, weights: Any) -> ModelGraphs:
    """The graphs of a copy in which each observation of one variable counts by its weight."""
    graphs = ModelGraphs(model, "compiled" if like.compiled else like.graphs.backend)
    model, whole, rv = graphs.model, graphs.model.logp, graphs.model.named_vars[name]
    weights = model.rvs_to_values.get(weights, weights)

    def logp(vars: Any = None, jacobian: bool = True, sum: bool = True) -> Any:
        terms = model.basic_RVs + model.potentials if vars is None else vars
        found = list(map(as_tensor, whole(terms, jacobian=jacobian, sum=False)))
        if rv in terms:  # one that is left out may be impossible, and zero times that is NaN
            at = terms.index(rv)
            found[at] = pt.switch(weights > 0, weights * found[at], 0.0)
        return pt.sum([x.sum() for x in found]) if sum else found

    model.logp = logp
    return graphs.plain if like.graphs.is_plain else graphs


def _copy(posterior: Posterior) -> Any:
    with building_quickly():
        return copy_model(posterior.model, data=posterior.data, coords=posterior.coords)


def _unused(model: Any, name: str) -> str:
    return _unused(model, name + "_") if model.name_for(name) in model.named_vars else name


def _weights_name(model: Any, observations: Variable) -> str:
    """Like models share their graphs, and only this name tells which variable is weighted."""
    return _unused(model, f"kept {observations.name}")


def posteriors_without(
    posterior: Posterior, observations: Variable, start: Array
) -> Callable[[Array], Posterior]:
    """Maps a mask of the observations to the posterior without them. All share their graphs."""
    with _copy(posterior) as model:
        weights = pm.Data(_weights_name(model, observations), np.ones(observations.shape))
    graphs = _weighted(model, posterior, observations.name, weights)

    def without(left_out: Array) -> Posterior:
        found = Posterior(graphs, {weights: 1.0 - left_out.reshape(observations.shape)})
        found.initial_point = start
        return found

    return without


@dataclass(frozen=True, eq=False)
class Switchable:
    """A hierarchy whose inner coordinates are ``effects`` and then the weight of each observation.

    So one recording serves every deletion, and the Hessian's rows for the weights hold each
    observation's score in the effects.
    """

    hierarchy: Hierarchy
    effects: Array
    weights: Array

    @cached_property
    def _basis(self) -> Any:
        basis, size = self.hierarchy.basis, self.effects.size
        return None if basis is None else splu(sparse.csc_array(basis[:size][:, :size]))

    def points(self, draws: Array) -> Array:
        """The model's own points in the hierarchy's coordinates, with every observation kept."""
        points = np.ones((len(draws), self.hierarchy.density.size))
        points[:, : draws.shape[1]] = draws
        if self._basis is not None:
            points[:, self.effects] = self._basis.solve(draws[:, self.effects].T).T
        return points


def _movable(posterior: Posterior, observations: int) -> list[str]:
    """The effects, and other arrays whose elements have few observations each."""
    governors = {name for names in posterior.effects.values() for name in names}
    return [
        v.name
        for v in posterior.named_layout.variables
        if v.name in posterior.effects
        or (v.name not in governors and v.size >= max(observations / FEW_EACH, 2))
    ]


def switchable(posterior: Posterior, observations: Variable, draws: Array) -> Switchable | None:
    """None if there is nothing to integrate, or if its Hessian is out of reach."""
    if not (names := _movable(posterior, observations.size)):
        return None
    with _copy(posterior) as model:
        weights = pm.Flat(_weights_name(model, observations), shape=observations.shape)
        pm.Flat(_unused(model, "outer"))  # a hierarchy needs an outer parameter
    wider = Posterior(_weighted(model, posterior, observations.name, weights))
    wider.initial_point = np.r_[draws[0], np.ones(observations.size + 1)]
    try:
        hierarchy = hierarchy_of(wider, [*names, weights.name], work=HESSIAN_WORK)[0]
    except TooDenseError:
        return None
    found = Switchable(hierarchy, *np.split(hierarchy.inner, [-observations.size]))
    ours, theirs = hierarchy.density.logp(found.points(draws)), posterior.density().logp(draws)
    return found if np.allclose(ours, theirs, rtol=1e-7, atol=1e-3) else None
