"""The posterior multiplied by one scalar of a function of the parameters."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_normality._core.density import Array, Density
from pymc_normality._core.layout import Layout
from pymc_normality._core.layout import Variable as Labelled
from pymc_normality._model.graphs import refusals
from pymc_normality._model.graphs.labels import dims_of
from pymc_normality._model.graphs.rewrites import stabilised
from pymc_normality._model.posterior import Posterior


def _parameter_graphs(posterior: Posterior, scale: str) -> tuple[list[Any], list[str]]:
    """A graph for each free variable on this scale, and the labels of all their scalars.

    Where a client has centred an intercept, the user's intercept takes its place.
    """
    graphs = posterior.graphs
    variables = list(posterior.layout(scale).variables)
    parts = list(graphs.scale(scale).inputs)
    for i, name in enumerate(posterior.free_names):
        user_name = graphs.client.unshifted(name)
        if user_name != name:
            [parts[i]] = graphs.scale(scale).express([posterior.model[user_name]])
            variables[i] = replace(variables[i], name=user_name)
    return parts, Layout(tuple(variables)).labels


def _function_graphs(
    posterior: Posterior, function: Any, scale: str
) -> tuple[list[Any], list[str]]:
    """The user's function as graphs of the coordinates, and the labels of all its scalars."""
    graphs = posterior.graphs
    model = posterior.model
    if isinstance(function, str):
        if function not in model.named_vars:
            raise ValueError(f"The model has no {function!r}; it has {list(model.named_vars)}.")
        function = model.named_vars[function]
    elif isinstance(function, Variable):
        function = graphs.client.expression(function, model)

    if function is None:
        return _parameter_graphs(posterior, scale)
    if not isinstance(function, Variable):
        raise TypeError(
            "function must be a variable's name or a PyTensor expression of the model's "
            f"variables, such as model['a'] / model['b'], not {type(function).__name__}."
        )
    parts = stabilised(graphs.scale(scale).express([function]))
    refusals.check_not_random(model, parts[0], "The function")
    evaluate = posterior.bind(graphs.function(parts, scale), scale)
    no_points = np.empty((0, posterior.initial_point.size))
    shape = evaluate(no_points)[0].shape[1:]
    dims = dims_of(model, function)
    return parts, Labelled.from_model(function.name or "g", shape, dims, posterior.coords).labels


class TiltedPosterior:
    """A function g of the parameters, and the posterior multiplied by any one scalar of it.

    Parameters
    ----------
    posterior : Posterior
    function : str, PyTensor variable or None
        A variable's name, an expression, or None for the parameters themselves.
    scale : {"unconstrained", "natural"}
        The coordinates of the points.

    Attributes
    ----------
    labels : list of str
        The name of each scalar of g.
    values : callable
        Maps points of shape ``(points, size)`` to g, of shape ``(points, scalars)``.
    """

    def __init__(self, posterior: Posterior, function: Any, scale: str) -> None:
        graphs = posterior.graphs
        parts, self.labels = _function_graphs(posterior, function, scale)
        flat = pt.concatenate([x.ravel() for x in parts])
        evaluate = posterior.bind(graphs.function([flat], scale), scale)
        self.values: Callable[[Array], Array] = lambda points: evaluate(points)[0]
        self._posterior = posterior
        self._scale = scale
        # These are data of the graph, so that one graph serves every scalar.
        self._index = pytensor.shared(np.asarray(0))
        self._sign = pytensor.shared(np.asarray(1.0))
        self._logp = graphs.log_density(True, scale) + pt.log(self._sign * flat[self._index])

    def density(self, index: int, sign: float) -> Density:
        """The posterior times ``sign * g[index]``, and zero where that product is negative."""
        data = {self._index: np.asarray(index), self._sign: np.asarray(sign)}
        return self._posterior.density_of(self._logp, self._scale, data)
