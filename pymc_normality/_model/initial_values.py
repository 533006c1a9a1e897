"""Read the user's ``initvals``, which may have labels or name what a client reports.

A client may hide a free variable and report a Deterministic in its place. ``recover_hidden`` solves
for the hidden variable, both for initial values and for draws that the client's library has made.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace

from pymc_normality._core.alignment import aligned
from pymc_normality._core.density import Array
from pymc_normality._core.errors import InputError
from pymc_normality._model.graphs.labels import dims_of
from pymc_normality._model.graphs.model_graphs import ModelGraphs
from pymc_normality._model.prior_points import unconstrained_start
from pymc_normality._tape.function import GraphFunction, flatten, joined


def _solve_for_hidden(graphs: ModelGraphs, name: str) -> GraphFunction:
    """Return the function that recovers a hidden variable from what is reported for it.

    Its inputs are the natural values of all free variables, with the reported value in the hidden
    one's place. As reported = intercept + slope * hidden, element by element, it is solved exactly.
    """
    model = graphs.model
    inputs = {rv: rv.type(rv.name) for rv in graphs.free}
    reported = clone_replace(model[graphs.client.reported_as[name]], inputs)
    argument = inputs[model[name]]
    slope = pytensor.grad(reported.sum(), argument)
    intercept = clone_replace(reported, {argument: pt.zeros_like(argument)})
    return GraphFunction(list(inputs.values()), [(argument - intercept) / slope], graphs.backend)


def recover_hidden(
    graphs: ModelGraphs, data: Mapping[Any, Any], values: Mapping[str, Array], names: list[str]
) -> dict[str, Array]:
    """Return draws of all free variables, with the hidden ones solved for.

    Parameters
    ----------
    graphs : ModelGraphs
    data : mapping
        The value of each container.
    values : mapping of str to arrays of shape (draws, *shape)
        The natural values of each free variable.
    names : list of str
        The hidden variables, whose entries in ``values`` hold what the client reports for them.

    Returns
    -------
    dict of str to arrays of shape (draws, *shape)
    """
    draws = {rv.name: values[rv.name] for rv in graphs.free}
    hidden = [name for name in draws if name in names]  # in order: a scale precedes its effects
    for name in hidden:
        solve = graphs.keep(("hidden", name), partial(_solve_for_hidden, graphs, name))
        arrays = list(draws.values())
        with np.errstate(all="ignore"):
            [draws[name]] = solve.bind([x[0] for x in arrays], data)(joined(arrays))
    return draws


def _align_with_model(model: Any, key: Any, value: Any) -> Any:
    """Return one entry of ``initvals`` with its labelled axes in the model's order."""
    name = getattr(key, "name", key)
    variables = {**model.named_vars, **{model.rvs_to_values[rv].name: rv for rv in model.free_RVs}}
    if name not in variables:
        return value
    return aligned(value, dims_of(model, variables[name]), model.coords, f"initvals for '{name}'")


def initvals_for_pymc(model: Any, initvals: Mapping[str, Any]) -> dict[str, Any]:
    """Return initial values as ``pm.sample`` takes them, with labelled axes in the model's order.

    Those of Deterministics, which a client may report in place of free variables, are left out.
    """
    names = [rv.name for rv in model.free_RVs]
    usable = names + [model.rvs_to_values[rv].name for rv in model.free_RVs]
    for name in initvals:
        if name not in usable + [x.name for x in model.deterministics]:
            raise InputError(f"initvals names {name!r}, but the free variables are {names}.")
    return {
        name: _align_with_model(model, name, x) for name, x in initvals.items() if name in usable
    }


def _checked_value(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """Return an initial value broadcast to (1, *shape), or raise if it is not finite numbers."""
    try:
        array = np.broadcast_to(np.asarray(value, float), shape)[None]
    except (TypeError, ValueError) as error:
        raise InputError(f"initvals for '{name}' must be numbers of shape {shape}.") from error
    if not np.isfinite(array).all():
        raise InputError(f"initvals for '{name}' must be finite and inside its support.")
    return array


def initial_values(
    graphs: ModelGraphs,
    data: Mapping[Any, Any],
    initvals: Mapping[Any, Any] | None,
    rng: np.random.Generator,
) -> list[Array]:
    """Return the unconstrained initial value of each free variable.

    This is ``prior_points.unconstrained_start``, except that the values in ``initvals`` may have
    labels, and that its keys may also name what the client reports.
    """
    if not isinstance(initvals, Mapping):
        return unconstrained_start(graphs, data, initvals, rng)
    initvals = {key: _align_with_model(graphs.model, key, value) for key, value in initvals.items()}
    if not graphs.client.reported_as:
        return unconstrained_start(graphs, data, initvals, rng)

    free = [rv.name for rv in graphs.free]
    given = {getattr(key, "name", key): value for key, value in initvals.items()}
    reported_as = {
        hidden: reported
        for hidden, reported in graphs.client.reported_as.items()
        if reported in given and hidden in free
    }
    direct = {name: value for name, value in given.items() if name not in reported_as.values()}

    # The hidden variables depend on the others, so those are set first.
    start = unconstrained_start(graphs, data, direct, rng)
    natural = graphs.variables(free, "unconstrained").bind(start, data)(flatten(start)[None])
    values = dict(zip(free, natural, strict=True))
    for hidden, reported in reported_as.items():
        values[hidden] = _checked_value(reported, given[reported], values[hidden].shape[1:])
    solved = recover_hidden(graphs, data, values, list(reported_as))
    hidden_values = {hidden: solved[hidden][0] for hidden in reported_as}
    return unconstrained_start(graphs, data, hidden_values | direct, rng)
