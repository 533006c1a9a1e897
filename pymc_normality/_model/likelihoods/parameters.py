"""The parameters of the observed variables' distributions, such as ``sigma`` at each row."""

import inspect
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymc.distributions.distribution import Distribution
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph.traversal import ancestors
from pytensor.tensor.type import TensorType

from pymc_normality._core.compat import operation
from pymc_normality._core.layout import Variable, label_texts
from pymc_normality._model.graphs.labels import dims_of
from pymc_normality._model.graphs.model_graphs import ModelGraphs
from pymc_normality._model.graphs.tensors import as_tensor, is_labelled, value_sources
from pymc_normality._model.posterior import Posterior
from pymc_normality._tape.function import BatchFunction, GraphFunction


@dataclass(frozen=True, eq=False)
class Parameter:
    """One parameter of an observed variable ``rv``, as a ``graph`` of the model's variables."""

    rv: Any
    name: str
    graph: Any

    def label(self, posterior: Posterior, shape: tuple[int, ...], place: int) -> str:
        """Return the words for one element, such as "sigma of y at row 17".

        ``shape`` is that of the parameter's values, and ``place`` is an index into them, raveled.
        """
        whole = f"{self.name} of {self.rv.name}"
        if np.prod(shape) == 1:
            return whole
        dims = dims_of(posterior.model, self.graph) or dims_of(posterior.model, self.rv)
        coords = Variable.from_model(self.name, shape, dims, posterior.coords).coords
        pairs = zip(coords, np.unravel_index(place, shape), strict=True)
        index = [label_texts([labels[int(i)]])[0] for labels, i in pairs]
        where = f"row {index[0]}" if len(index) == 1 else f"[{', '.join(index)}]"
        return f"{whole} at {where}"


def _distributions(base: Any = Distribution) -> Iterator[Any]:
    for subclass in base.__subclasses__():
        yield subclass
        yield from _distributions(subclass)


def _argument_names(op: Any, count: int) -> list[str]:
    """Return the names that PyMC's ``logp`` has for an op's parameters, or else their numbers."""
    op = getattr(op, "core_op", op)
    for distribution in _distributions():
        if vars(distribution).get("rv_type") is type(op) and "logp" in vars(distribution):
            names = list(inspect.signature(distribution.logp).parameters)[1:]
            if len(names) == count:
                return names
    return [f"parameter {i + 1}" for i in range(count)]


def _is_distribution(x: Any) -> bool:
    return x.owner is not None and isinstance(x.owner.op, MeasurableOp)


def _arguments(rv: Any, variables: Collection[Any]) -> Iterator[tuple[str, Any]]:
    """Yield the name and the graph of each parameter of a random variable.

    A distribution among them, as in a mixture or a censored variable, gives its own parameters.
    ``variables`` are the model's random variables, which are values and not distributions.
    """
    node = rv.owner
    if is_labelled(rv):
        inputs = [x for x in node.inputs if is_labelled(x)][
            len(getattr(node.op, "extra_dims", ())) :
        ]
    elif getattr(node.op, "signature", None) and hasattr(node.op, "dist_params"):
        inputs = list(node.op.dist_params(node))
    else:
        inputs = [x for x in node.inputs if isinstance(x.type, TensorType)]
    for name, x in zip(_argument_names(node.op, len(inputs)), inputs, strict=True):
        inner = (y for y in ancestors([x], variables) if _is_distribution(y) and y not in variables)
        if (distribution := next(inner, None)) is not None:
            yield from _arguments(distribution, variables)
        else:
            yield name, x


def _without_added_axes(x: Any) -> Any:
    while operation(x) == "DimShuffle" and x.owner.op.is_expand_dims:
        x = x.owner.inputs[0]
    return x


def likelihood_parameters(graphs: ModelGraphs, known: Collection[str] = ()) -> list[Parameter]:
    """Return the observed variables' parameters that depend on the continuous free variables.

    Left out are those that also depend on a discrete variable that is summed out, since they have
    no value at a point, and those that are just a variable whose name is in ``known``.
    """
    model = graphs.model
    variables = set(model.basic_RVs)
    seen = {model.named_vars[name] for name in known}
    parameters = []
    for rv in model.observed_RVs:
        for name, argument in _arguments(rv, variables):
            graph = _without_added_axes(argument)
            sources = value_sources(graph, variables)
            varies = not sources.isdisjoint(graphs.free)
            if varies and sources.isdisjoint(graphs.discrete) and graph not in seen:
                parameters.append(Parameter(rv, name, argument))
                seen.add(graph)
    return parameters


def bind_parameters(
    posterior: Posterior, parameters: Sequence[Parameter], known: Collection[str], scale: str
) -> BatchFunction:
    """Return the function from points on a scale to the values of the ``parameters``.

    They must be ``likelihood_parameters(posterior.graphs, known)``.
    """

    def build(graphs: ModelGraphs) -> GraphFunction:
        def as_written() -> list[Any]:
            return graphs.scale(scale).express([as_tensor(x.graph) for x in parameters])

        return graphs.quantity(("parameters", *known), as_written, scale)

    return posterior.bind_verified(build, scale)
