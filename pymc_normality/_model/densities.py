"""Turn the graph of a log density into a ``Density``, with a gradient, on one data set."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._model.graphs.model_graphs import ModelGraphs
from pymc_normality._model.structure.design_matrix import along_lines
from pymc_normality._tape import differenced
from pymc_normality._tape.function import (
    BatchFunction,
    GraphFunction,
    finite_or_zero_density,
    joined,
)

# At a log density of this magnitude, a NaN gradient is overflow and cannot be repaired.
OVERFLOW_LOGP = 1e30
STENCIL_POINTS = 4  # evaluations for each coordinate of a finite-difference gradient


def bind_density(
    graphs: ModelGraphs,
    logp: Any,
    scale: str,
    *,
    further_inputs: Sequence[Any],
    example: Sequence[Array],
    data: Mapping[Any, Any],
    names: Sequence[str],
    compiled: bool,
) -> tuple[Density, tuple[BatchFunction, BatchFunction]]:
    """Return the density whose logarithm is a scalar graph, and the functions behind it.

    The gradient is PyTensor's symbolic one. Only that of a long loop in a few parameters comes from
    finite differences, since its symbolic gradient is slow to build and to run.

    Parameters
    ----------
    graphs : ModelGraphs
    logp : TensorVariable
        A scalar graph of the scale's inputs and of the ``further_inputs``.
    scale : {"unconstrained", "natural"}
    further_inputs : sequence of TensorVariable
        Their coordinates follow those of the free variables.
    example : sequence of arrays
        A value of each input, the further ones included, which fixes its shape.
    data : mapping
        The value of each container.
    names : sequence of str
        The name of each coordinate.
    compiled : bool
        Whether to compile the graph, whatever the backend.

    Returns
    -------
    density : Density
    functions : pair of BatchFunction
        That of the value alone, and that of the value with the gradient.
    """
    size = sum(x.size for x in example)

    def build_value() -> GraphFunction:
        return graphs.function([logp], scale, further_inputs)

    def build_value_and_gradient() -> GraphFunction:
        gradient = graphs.gradient(logp, scale, further_inputs)
        return graphs.function([logp, *gradient], scale, further_inputs)

    def gradient_graph() -> GraphFunction:
        return graphs.keep(("gradient", logp), build_value_and_gradient)

    @cache
    def absorbing_gradient() -> BatchFunction:
        # The gradient of a branch that is not taken can be NaN, and the graph multiplies it by
        # zero. PyTensor's rewrites for that take longer than most diagnoses, or never end. So this
        # second tape takes zero times NaN as zero.
        return gradient_graph().bind(example, data, absorbing=True)

    value_graph = graphs.keep(("value", logp), build_value)
    value = None
    if (
        graphs.backend == "auto"
        and not compiled
        and value_graph.has_loop
        and size <= differenced.MAX_PARAMETERS
    ):
        value = value_graph.bind(example, data)
    if value is not None and _is_long(value):
        cost = STENCIL_POINTS * size * value.cost
        with_gradient = BatchFunction(differenced.DifferencedGradient(value, size), cost)
    else:
        with_gradient = gradient_graph().bind(example, data, compiled=compiled)
        value = with_gradient if with_gradient.compiled else value_graph.bind_within(with_gradient)

    def logp_and_gradient(points: Array) -> tuple[Array, Array]:
        values, *parts = with_gradient(points)
        values = finite_or_zero_density(values)
        gradient = joined(parts)
        repairable = (np.abs(values) < OVERFLOW_LOGP) & np.isnan(gradient).any(axis=1)
        if repairable.any() and not with_gradient.compiled:
            gradient[repairable] = joined(absorbing_gradient()(points[repairable])[1:])
        return values, gradient

    density = Density(
        lambda points: finite_or_zero_density(value(points)[0]),
        logp_and_gradient,
        names,
        value.cost,
        value.overhead,
        value.is_concave(np.arange(size)),
        along_lines(value),
    )
    return density, (value, with_gradient)


def _is_long(value: BatchFunction) -> bool:
    """Return whether a function with a loop is too long for the tape, or has many steps on it."""
    return value.tape is None or len(value.tape.steps) > differenced.MIN_STEPS
