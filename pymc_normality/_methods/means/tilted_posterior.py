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


def _parameters(posterior: Posterior, scale: str) -> tuple[list[Any], list[str]]:
    """The coordinates and their labels, but the user's own intercept for a centred one."""
    graphs, variables = posterior.graphs, list(posterior.layout(scale).variables)
    parts = list(graphs.scale(scale).inputs)
    for i, name in enumerate(posterior.free_names):
        if (shown := graphs.client.unshifted(name)) != name:
            [parts[i]] = graphs.scale(scale).express([posterior.model[shown]])
            variables[i] = replace(variables[i], name=shown)
    return parts, Layout(tuple(variables)).labels


class TiltedPosterior:
    """A function of the parameters: a variable's name, an expression, or None for themselves."""

    def __init__(self, posterior: Posterior, function: Any, scale: str) -> None:
        graphs, model = posterior.graphs, posterior.model
        if isinstance(function, str):
            if function not in model.named_vars:
                raise ValueError(f"The model has no {function!r}; it has {list(model.named_vars)}.")
            function = model.named_vars[function]
        elif isinstance(function, Variable):
            function = graphs.client.expression(function, model)
        if function is None:
            parts, self.labels = _parameters(posterior, scale)
        elif isinstance(function, Variable):
            parts, name = stabilised(graphs.scale(scale).express([function])), function.name
            refusals.check_not_random(model, parts[0], "The function")
            bound = posterior.bind(graphs.function(parts, scale), scale)
            shape = bound(np.empty((0, posterior.initial_point.size)))[0].shape[1:]
            dims = dims_of(model, function)
            self.labels = Labelled.from_model(name or "g", shape, dims, posterior.coords).labels
        else:
            raise TypeError(
                "function must be a variable's name or a PyTensor expression of the model's "
                f"variables, such as model['a'] / model['b'], not {type(function).__name__}."
            )
        flat = pt.concatenate([x.ravel() for x in parts])
        evaluate = posterior.bind(graphs.function([flat], scale), scale)
        self.values: Callable[[Array], Array] = lambda points: evaluate(points)[0]
        self._posterior, self._scale = posterior, scale
        self._index, self._sign = pytensor.shared(np.asarray(0)), pytensor.shared(np.asarray(1.0))
        self._logp = graphs.log_density(True, scale) + pt.log(self._sign * flat[self._index])

    def density(self, index: int, sign: float) -> Density:
        """The posterior times ``sign`` times that scalar; zero where the product is negative."""
        data = {self._index: np.asarray(index), self._sign: np.asarray(sign)}
        return self._posterior.density_of(self._logp, self._scale, data)
