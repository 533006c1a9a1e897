"""Recover the free variables that a client hides from the values that it reports."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace

from pymc_normality._core.alignment import aligned
from pymc_normality._core.density import Array
from pymc_normality._model import prior_points
from pymc_normality._model.graphs.labels import dims_of
from pymc_normality._model.graphs.model_graphs import ModelGraphs
from pymc_normality._tape.function import GraphFunction, flatten, joined


def _solution(graphs: ModelGraphs, name: str) -> GraphFunction:
    """A hidden variable from all the free ones, with what is reported in its own place."""
    model = graphs.model
    inputs = {rv: rv.type(rv.name) for rv in graphs.free}
    reported = clone_replace(model[graphs.client.reported_as[name]], inputs)
    own = inputs[model[name]]
    slope = pytensor.grad(reported.sum(), own)
    origin = clone_replace(reported, {own: pt.zeros_like(own)})
    return GraphFunction(list(inputs.values()), [(own - origin) / slope], graphs.backend)


def recovered(
    graphs: ModelGraphs, data: Mapping[Any, Any], values: Mapping[str, Array], names: list[str]
) -> dict[str, Array]:
    """Draws of all free variables, from ``values`` that hold what is reported for ``names``."""
    found = {rv.name: values[rv.name] for rv in graphs.free}
    for name in (name for name in list(found) if name in names):  # a scale precedes its effects
        solution = graphs.keep(("hidden", name), lambda name=name: _solution(graphs, name))  # type: ignore[misc]
        arrays = list(found.values())
        with np.errstate(all="ignore"):
            [found[name]] = solution.bind([x[0] for x in arrays], data)(joined(arrays))
    return found


def _by_name(model: Any, key: Any, value: Any) -> Any:
    """A starting value whose axes or labels have names, in the model's order."""
    name = getattr(key, "name", key)
    variables = {**model.named_vars, **{model.rvs_to_values[rv].name: rv for rv in model.free_RVs}}
    if name not in variables:
        return value
    return aligned(value, dims_of(model, variables[name]), model.coords, f"initvals for '{name}'")


def initial_values(
    graphs: ModelGraphs,
    data: Mapping[Any, Any],
    initvals: Mapping[Any, Any] | None,
    rng: np.random.Generator,
) -> list[Array]:
    """``starts.initial_values``, where ``initvals`` may also name what the client reports."""
    if isinstance(initvals, Mapping):
        initvals = {key: _by_name(graphs.model, key, value) for key, value in initvals.items()}
    if not (isinstance(initvals, Mapping) and graphs.client.reported_as):
        return prior_points.initial_values(graphs, data, initvals, rng)
    free = [rv.name for rv in graphs.free]
    given = {getattr(key, "name", key): value for key, value in initvals.items()}
    shown = {own: x for own, x in graphs.client.reported_as.items() if x in given and own in free}
    rest = {name: value for name, value in given.items() if name not in shown.values()}
    start = prior_points.initial_values(graphs, data, rest, rng)
    natural = graphs.variables(free, "unconstrained").bind(start, data)(flatten(start)[None])
    values = dict(zip(free, natural, strict=True))
    for own, name in shown.items():
        shape = values[own].shape[1:]
        try:
            values[own] = np.broadcast_to(np.asarray(given[name], float), shape)[None]
        except (TypeError, ValueError) as error:
            raise ValueError(f"initvals for '{name}' must be numbers of shape {shape}.") from error
        if not np.isfinite(values[own]).all():
            raise ValueError(f"initvals for '{name}' must be finite and inside its support.")
    found = recovered(graphs, data, values, list(shown))
    return prior_points.initial_values(
        graphs, data, {own: found[own][0] for own in shown} | rest, rng
    )
