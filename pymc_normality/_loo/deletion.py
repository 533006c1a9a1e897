"""The model with a weight on each observation's log likelihood, so that zero leaves it out.

For a refit the weights are data, which are set once (``posteriors_without``). For integrals and for
the search for modes they are further coordinates, which may differ from point to point
(``weighted_hierarchy`` and ``weighted_density``).
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_normality._core.compat import built_quickly
from pymc_normality._core.density import Array, Density
from pymc_normality._core.errors import NormalityError
from pymc_normality._core.layout import Variable
from pymc_normality._laplace.nested.from_model import (
    hierarchy_from_groups,
    to_running_totals,
    with_running_totals,
)
from pymc_normality._laplace.nested.hierarchy import Hierarchy
from pymc_normality._model.discrete.posterior import posterior_for
from pymc_normality._model.graphs.copying import copy_model
from pymc_normality._model.graphs.model_graphs import ModelGraphs
from pymc_normality._model.graphs.tensors import as_tensor, total
from pymc_normality._model.missing_data import PseudoPrior
from pymc_normality._model.posterior import Posterior
from pymc_normality._tape.derivatives import TooDenseError

# An array with no more observations than this for each of its elements is treated as effects.
FEW_OBSERVATIONS_EACH = 10
HESSIAN_WORK = 3e8  # the limit for one Hessian by differences, as in a diagnosis


def _weighted_term(term: Any, weights: Any, log_pseudo_prior: Any = None) -> Any:
    """The graph of each observation's log likelihood times its weight."""
    if log_pseudo_prior is not None:
        term = term - log_pseudo_prior
        weights = weights.ravel()
    # An observation that is left out may be impossible, and zero times -inf is NaN.
    return pt.switch(weights > 0, weights * term, 0.0)


def _unused_name(model: Any, name: str) -> str:
    """The name, followed by as many underscores as make it new to the model."""
    while model.name_for(name) in model.named_vars:
        name += "_"
    return name


def posteriors_without(
    posterior: Posterior,
    observations: Variable,
    start: Array,
    pseudo_prior: PseudoPrior | None = None,
) -> Callable[..., Posterior]:
    """A function that gives the posterior without some observations. All share their graphs.

    Parameters
    ----------
    posterior : Posterior
        That of all the data.
    observations : Variable
        The name of the observed variable, and the axes of its log density.
    start : array of shape (size,)
        A point from which the new posteriors' searches for modes start.
    pseudo_prior : PseudoPrior, optional
        The prior that is given to missing values which share a term with observed ones.

    Returns
    -------
    callable
        It takes a mask ``(observations,)`` of what is left out and, optionally, points ``(size,)``
        at which that posterior is expected to have further modes.
    """
    copy = built_quickly(
        lambda: copy_model(posterior.model, data=posterior.data, coords=posterior.coords)
    )
    with copy:
        # Like models share their graphs, and only these variables tell what is weighted, and how.
        name = _unused_name(copy, f"kept {observations.name}")
        weights = pm.Data(name, np.ones(observations.shape))
        if pseudo_prior:
            missing = copy.named_vars[pseudo_prior.gaps.missing]
            pseudo = pm.Deterministic(_unused_name(copy, name), pseudo_prior.log_density(missing))
    graphs = ModelGraphs(copy, "compiled" if posterior.compiled else posterior.graphs.backend)
    model = graphs.model
    unweighted_logp = model.logp
    rv = model.named_vars[observations.name]

    def weighted_logp(vars: Any = None, jacobian: bool = True, sum: bool = True) -> Any:
        """A replacement for ``pm.Model.logp``, with the same arguments."""
        variables = model.basic_RVs + model.potentials if vars is None else vars
        terms = list(map(as_tensor, unweighted_logp(variables, jacobian=jacobian, sum=False)))
        log_pseudo_prior = model.replace_rvs_by_values([pseudo])[0] if pseudo_prior else None
        if rv in variables:
            index = variables.index(rv)
            terms[index] = _weighted_term(terms[index], weights, log_pseudo_prior)
        if pseudo_prior and missing in variables:
            terms[variables.index(missing)] = log_pseudo_prior
        return total(terms) if sum else terms

    if posterior.graphs.is_plain:
        graphs = graphs.plain
    model.logp = weighted_logp

    def without(left_out: Array, modes: Sequence[Array] = ()) -> Posterior:
        reduced = posterior_for(graphs, {weights: 1.0 - left_out.reshape(observations.shape)})
        starts = [*modes, start]
        reduced.initial_point = starts[0]
        reduced.expected_modes = starts[1:]
        return reduced

    return without


@dataclass(frozen=True, eq=False)
class WeightedHierarchy:
    """A model whose coordinates are followed by a weight for each observation.

    So one recording serves for leaving out any unit, and the Hessian's rows for the weights hold
    each observation's score (the gradient of its log likelihood) in the effects. A point with its
    weights is an *extended* point, and has ``extended size = size + observations`` coordinates.

    Attributes
    ----------
    hierarchy : Hierarchy
        Its inner coordinates are the effects, and then the weights.
    effects : integer array of shape (effects,)
        The coordinates of the effects in an extended point.
    weights : integer array of shape (observations,)
        The coordinates of the weights.
    extend : callable
        Maps the model's points ``(points, size)`` to extended points with every weight at one. In
        those a random walk may be given by its positions instead of its steps.
    """

    hierarchy: Hierarchy
    effects: Array
    weights: Array
    extend: Callable[[Array], Array]


def _variables_to_integrate(
    posterior: Posterior, observations: int, missing: str | None
) -> list[str]:
    """The names of the effects, of the missing values, and of arrays that act as effects do.

    The last are those whose elements have few observations each, and that are no hyperparameters.
    """
    hyperparameters = {name for names in posterior.effects.values() for name in names}
    min_size = max(observations / FEW_OBSERVATIONS_EACH, 2)
    names = []
    for variable in posterior.named_layout.variables:
        is_latent = variable.name in posterior.effects or variable.name == missing
        acts_as_effects = variable.name not in hyperparameters and variable.size >= min_size
        if (is_latent and variable.size) or acts_as_effects:
            names.append(variable.name)
    return names


def _weighted_graph(
    graphs: ModelGraphs, observations: Variable, pseudo_prior: PseudoPrior | None
) -> tuple[Any, Any]:
    """A new input for the weights, and the graph of the log density that uses it."""
    model = graphs.model
    index = model.basic_RVs.index(model.named_vars[observations.name])

    def build() -> tuple[Any, Any]:
        weights = pt.tensor(dtype="float64", shape=observations.shape)
        terms = list(graphs.log_terms())
        log_pseudo_prior = None
        if pseudo_prior:
            missing = model.named_vars[pseudo_prior.gaps.missing]
            missing_values = graphs.scale("unconstrained").inputs[graphs.free.index(missing)]
            log_pseudo_prior = pseudo_prior.log_density(missing_values)
            terms[model.free_RVs.index(missing)] = log_pseudo_prior
        terms[index] = _weighted_term(terms[index], weights, log_pseudo_prior)
        return weights, total(terms)

    return graphs.keep(("weighted", index, observations.shape, pseudo_prior), build)


def weighted_density(
    posterior: Posterior, observations: Variable, pseudo_prior: PseudoPrior | None = None
) -> Density:
    """The log density of a point of the model that is followed by a weight for each observation."""
    weights, logp = _weighted_graph(posterior.graphs, observations, pseudo_prior)
    further = {weights: np.ones(observations.shape)}
    density = posterior.density_of(logp, "unconstrained", further=further)
    del posterior.recordings[density]
    return density


def weighted_hierarchy(
    posterior: Posterior,
    observations: Variable,
    draws: Array,
    pseudo_prior: PseudoPrior | None = None,
) -> WeightedHierarchy | None:
    """The model as a ``WeightedHierarchy``, checked against the posterior's density at some draws.

    ``draws`` has the shape ``(draws, size)``. The result is None if there is nothing to integrate
    out, if the check fails, or if the Hessian in the effects cannot be afforded.
    """
    missing = pseudo_prior.gaps.missing if pseudo_prior else None
    names = _variables_to_integrate(posterior, observations.size, missing)
    if not names:
        return None
    weights_input, logp = _weighted_graph(posterior.graphs, observations, pseudo_prior)
    layout = posterior.named_layout
    effects = [np.arange(layout.size)[layout.slices[name]] for name in names]
    weights = layout.size + np.arange(observations.size)
    expected_logp = posterior.density().logp(draws)

    def build(graph: Any, walk_axes: dict[str, int]) -> WeightedHierarchy | None:
        def extend(points: Array) -> Array:
            ones = np.ones((len(points), weights.size))
            return np.hstack([to_running_totals(layout, walk_axes, points), ones])

        further = {weights_input: np.ones(observations.shape)}
        density = posterior.density_of(graph, "unconstrained", further=further)
        recordings = posterior.recordings.pop(density)
        points = extend(draws)
        if not np.allclose(density.logp(points), expected_logp, rtol=1e-7, atol=1e-3):
            return None
        hierarchy = hierarchy_from_groups(
            density, recordings, [*effects, weights], points[0], lambda: points[0], HESSIAN_WORK
        )
        return WeightedHierarchy(hierarchy, np.concatenate(effects), weights, extend)

    # A random walk has a sparse Hessian in its positions, so that form is tried first.
    forms: list[tuple[Any, dict[str, int]]] = [(logp, {})]
    logp_by_positions, walk_axes = with_running_totals(posterior, logp, names)
    if walk_axes:
        forms.insert(0, (logp_by_positions, walk_axes))
    for form in forms:
        with suppress(NormalityError, TooDenseError):
            if weighted := build(*form):
                return weighted
    return None
