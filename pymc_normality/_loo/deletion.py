"""The model without some of its observations, which are chosen once or anew at each point."""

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
from pymc_normality._laplace.nested.from_model import by_totals, in_totals, split
from pymc_normality._laplace.nested.hierarchy import Hierarchy
from pymc_normality._model.graphs.copying import copy_model
from pymc_normality._model.graphs.model_graphs import ModelGraphs, as_tensor, total
from pymc_normality._model.missing_data import PseudoPrior
from pymc_normality._model.posterior import Posterior
from pymc_normality._tape.derivatives import TooDenseError

FEW_EACH = 10  # observations for each element of an array, below which it acts as an effect does
HESSIAN_WORK = 3e8  # array elements for one Hessian by differences, as in a diagnosis


def _weighted(term: Any, weights: Any, pseudo_prior: Any = None) -> Any:
    """An observation that is left out may be impossible, and zero times that is NaN."""
    if pseudo_prior is not None:
        term, weights = term - pseudo_prior, weights.ravel()
    return pt.switch(weights > 0, weights * term, 0.0)


def _unused(model: Any, name: str) -> str:
    return _unused(model, name + "_") if model.name_for(name) in model.named_vars else name


def posteriors_without(
    posterior: Posterior,
    observations: Variable,
    start: Array,
    pseudo_prior: PseudoPrior | None = None,
) -> Callable[..., Posterior]:
    """Maps a mask of the observations to the posterior without them. All share their graphs.

    The function also takes points at which that posterior is expected to have further modes.
    """
    copy = built_quickly(
        lambda: copy_model(posterior.model, data=posterior.data, coords=posterior.coords)
    )
    with copy:
        # Like models share their graphs, and only these variables tell what is weighted, and how.
        name = _unused(copy, f"kept {observations.name}")
        weights = pm.Data(name, np.ones(observations.shape))
        if pseudo_prior:
            missing = copy.named_vars[pseudo_prior.gaps.missing]
            pseudo = pm.Deterministic(_unused(copy, name), pseudo_prior.log_density(missing))
    graphs = ModelGraphs(copy, "compiled" if posterior.compiled else posterior.graphs.backend)
    model, whole, rv = graphs.model, graphs.model.logp, graphs.model.named_vars[observations.name]

    def logp(vars: Any = None, jacobian: bool = True, sum: bool = True) -> Any:
        terms = model.basic_RVs + model.potentials if vars is None else vars
        found = list(map(as_tensor, whole(terms, jacobian=jacobian, sum=False)))
        prior = model.replace_rvs_by_values([pseudo])[0] if pseudo_prior else None
        if rv in terms:
            found[terms.index(rv)] = _weighted(found[terms.index(rv)], weights, prior)
        if pseudo_prior and missing in terms:
            found[terms.index(missing)] = prior
        return total(found) if sum else found

    model.logp, graphs = logp, graphs.plain if posterior.graphs.is_plain else graphs

    def without(left_out: Array, modes: Sequence[Array] = ()) -> Posterior:
        found = Posterior(graphs, {weights: 1.0 - left_out.reshape(observations.shape)})
        found.initial_point, *found.expected_modes = *modes, start
        return found

    return without


@dataclass(frozen=True, eq=False)
class Switchable:
    """A hierarchy whose inner coordinates are ``effects`` and then the weight of each observation.

    So one recording serves every deletion, and the Hessian's rows for the weights hold each
    observation's score in the effects. ``points`` takes the model's own points to the hierarchy's
    coordinates, with every observation kept.
    """

    hierarchy: Hierarchy
    effects: Array
    weights: Array
    points: Callable[[Array], Array]


def _movable(posterior: Posterior, observations: int, missing: str | None) -> list[str]:
    """The effects, missing values, and other arrays whose elements have few observations each."""
    governors = {name for names in posterior.effects.values() for name in names}
    return [
        v.name
        for v in posterior.named_layout.variables
        if ((v.name in posterior.effects or v.name == missing) and v.size)
        or (v.name not in governors and v.size >= max(observations / FEW_EACH, 2))
    ]


def _weighted_graph(
    graphs: ModelGraphs, observations: Variable, pseudo_prior: PseudoPrior | None
) -> tuple[Any, Any]:
    """A new input for the weights, and the log density with it."""
    model = graphs.model
    at = model.basic_RVs.index(model.named_vars[observations.name])

    def build() -> tuple[Any, Any]:
        weights = pt.tensor(dtype="float64", shape=observations.shape)
        terms, prior = list(graphs.log_terms()), None
        if pseudo_prior:
            missing = model.free_RVs.index(model.named_vars[pseudo_prior.gaps.missing])
            prior = pseudo_prior.log_density(graphs.scale("unconstrained").inputs[missing])
            terms[missing] = prior
        terms[at] = _weighted(terms[at], weights, prior)
        return weights, total(terms)

    return graphs.keep(("weighted", at, observations.shape, pseudo_prior), build)


def weighted_density(
    posterior: Posterior, observations: Variable, pseudo_prior: PseudoPrior | None = None
) -> Density:
    """The log density of a point of the model, followed by a weight for each observation."""
    weights, logp = _weighted_graph(posterior.graphs, observations, pseudo_prior)
    further = {weights: np.ones(observations.shape)}
    density = posterior.density_of(logp, "unconstrained", further=further)
    del posterior.recordings[density]
    return density


def switchable(
    posterior: Posterior,
    observations: Variable,
    draws: Array,
    pseudo_prior: PseudoPrior | None = None,
) -> Switchable | None:
    """None if there is nothing to integrate, or if its Hessian is out of reach.

    It is held to the posterior's own density at the draws.
    """
    missing = pseudo_prior.gaps.missing if pseudo_prior else None
    if not (names := _movable(posterior, observations.size, missing)):
        return None
    inputs, logp = _weighted_graph(posterior.graphs, observations, pseudo_prior)
    layout = posterior.named_layout
    groups = [np.arange(layout.size)[layout.slices[name]] for name in names]
    weights, truth = layout.size + np.arange(observations.size), posterior.density().logp(draws)

    def built(logp: Any, axes: dict[str, int]) -> Switchable | None:
        def points(draws: Array) -> Array:
            return np.hstack([in_totals(layout, axes, draws), np.ones((len(draws), weights.size))])

        further = {inputs: np.ones(observations.shape)}
        density = posterior.density_of(logp, "unconstrained", further=further)
        recordings, start = posterior.recordings.pop(density), points(draws)
        if not np.allclose(density.logp(start), truth, rtol=1e-7, atol=1e-3):
            return None
        found = split(
            density, recordings, [*groups, weights], start[0], lambda: start[0], HESSIAN_WORK
        )
        return Switchable(found, np.concatenate(groups), weights, points)

    walking = by_totals(posterior, logp, names)
    for form in [walking] * bool(walking[1]) + [(logp, {})]:
        with suppress(NormalityError, TooDenseError):
            if found := built(*form):
                return found
    return None
