"""Log densities and unconstrained values at the draws of ``pm.sample``, compiled by PyTensor.

The model may be one that the tape cannot record. ``pm.compute_log_likelihood`` is no help, since it
copies the model, and so refuses one with initial values.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph.replace import clone_replace

from pymc_normality._core.compat import BUILDING
from pymc_normality._core.density import Array
from pymc_normality._model.graphs.tensors import as_tensor, typed_like


def _at_draws(
    model: Any, draws: xr.Dataset, build: Callable[[dict[Any, Any]], Sequence[Any]]
) -> list[Array]:
    """Return some graphs' values at the draws, each of shape (chains, draws, *its shape).

    ``build`` makes the graphs from a mapping of each random variable to its natural value: an input
    for a free one, and the data for an observed one.
    """
    with BUILDING:
        inputs = [as_tensor(rv).type(rv.name) for rv in model.free_RVs]
        values = {rv: typed_like(rv, x) for rv, x in zip(model.free_RVs, inputs, strict=True)}
        outputs = list(map(as_tensor, build({**model.rvs_to_values, **values})))
        function = model.compile_fn(
            outputs, inputs=inputs, point_fn=False, on_unused_input="ignore"
        )
    arrays = [draws[x.name].values.astype(x.dtype, copy=False) for x in inputs]
    shape = arrays[0].shape[:2]
    results: list[Array] = []
    with np.errstate(all="ignore"):
        for draw in np.ndindex(shape):
            found = function(*(np.asarray(x[draw]) for x in arrays))
            if not results:
                results = [np.empty(shape + np.shape(x), np.asarray(x).dtype) for x in found]
            for result, x in zip(results, found, strict=True):
                result[draw] = x
    return results


def _unconstrained(model: Any, rvs: Sequence[Any], natural: dict[Any, Any]) -> list[Any]:
    """Return the graphs of some free variables' unconstrained values, given all natural ones."""
    graphs = []
    for rv in rvs:
        transform = model.rvs_to_transforms[rv]
        graphs.append(
            transform.forward(natural[rv], *rv.owner.inputs) if transform else natural[rv]
        )
    return replace_rvs_by_values(graphs, rvs_to_values=natural)


def log_densities(model: Any, draws: xr.Dataset, rvs: Sequence[Any]) -> dict[str, Array]:
    """Return each variable's log density, with no Jacobian, as (chains, draws, *its shape)."""

    def build(natural: dict[Any, Any]) -> Sequence[Any]:
        untransformed = dict.fromkeys(model.basic_RVs)
        return transformed_conditional_logp(
            rvs, rvs_to_values=natural, rvs_to_transforms=untransformed
        )

    return dict(zip([rv.name for rv in rvs], _at_draws(model, draws, build), strict=True))


def joint_log_density(model: Any, draws: xr.Dataset) -> Array:
    """Return ``model.logp()``, with its Jacobians, at the draws; of shape (chains, draws)."""

    def build(natural: dict[Any, Any]) -> Sequence[Any]:
        graphs = _unconstrained(model, model.free_RVs, natural)
        values = [model.rvs_to_values[rv] for rv in model.free_RVs]
        replacements = {
            value: typed_like(value, as_tensor(graph).astype(value.dtype))
            for value, graph in zip(values, graphs, strict=True)
        }
        return clone_replace([model.logp()], replacements)

    return _at_draws(model, draws, build)[0]


def unconstrained_values(model: Any, draws: xr.Dataset, rvs: Sequence[Any]) -> dict[str, Array]:
    """Return free variables' unconstrained values, by names such as ``sigma_log__``.

    Each has the shape (chains, draws, *shape of the value variable).
    """
    arrays = _at_draws(model, draws, lambda natural: _unconstrained(model, rvs, natural))
    return {model.rvs_to_values[rv].name: x for rv, x in zip(rvs, arrays, strict=True)}
