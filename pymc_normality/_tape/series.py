"""Differentiate special functions in their shape parameters by differences, and not by series.

PyTensor's gradients of the incomplete gamma and beta functions and of 2F1 are loops of hundreds of
terms, which take a minute to compile. Four more values of the function give ten digits. The
functions concerned are those whose primitive has a ``series``.
"""

from typing import Any

from pytensor.gradient import disconnected_grad
from pytensor.graph.traversal import toposort

from pymc_normality._tape.primitives.table import primitive_of_op

STEP = 2e-3  # as a share of the distance over which the function changes


def _with_differenced_slopes(op: Any, args: list[Any], varies: list[bool]) -> Any:
    """Return the graph of ``op(*args)``, written so that its first derivatives need no series.

    Each shape parameter that ``varies`` adds a term that is zero, and whose derivative is a central
    difference of the fourth order.
    """
    series = primitive_of_op(op).series
    assert series is not None
    count, scale = series
    fixed = [disconnected_grad(x) for x in args]
    value = op(*fixed[:count], *args[count:])
    for i in range(count):
        if not varies[i]:
            continue
        step = STEP * scale(fixed[i])
        a, b, c, d = (op(*fixed[:i], fixed[i] + k * step, *fixed[i + 1 :]) for k in (-2, -1, 1, 2))
        value += (args[i] - fixed[i]) * disconnected_grad((a - d + 8 * (c - b)) / (12 * step))
    return value


def without_series(graph: Any, inputs: list[Any]) -> Any:
    """Return a graph with the same value and gradient in the inputs, which needs no series."""
    nodes = list(toposort([graph]))
    if not any(primitive_of_op(node.op).series for node in nodes):
        return graph
    new = {x: x for x in inputs}  # for each variable that depends on the inputs
    for node in nodes:
        varies = [x in new for x in node.inputs]
        if not any(varies):
            continue
        args = [new.get(x, x) for x in node.inputs]
        if primitive_of_op(node.op).series:
            [out] = node.outputs
            value = _with_differenced_slopes(node.op, args, varies)
            new[out] = out.type.filter_variable(value.astype(out.dtype))
        elif args == node.inputs:
            new.update({x: x for x in node.outputs})
        else:
            new.update(zip(node.outputs, node.clone_with_new_inputs(args).outputs, strict=True))
    return new.get(graph, graph)
