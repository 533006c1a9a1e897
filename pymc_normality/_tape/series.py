"""Differentiate special functions in their shape parameters by differences, and not by series.

PyTensor's gradients of the incomplete gamma and beta functions and of 2F1 are loops of hundreds of
terms, which take a minute to compile. Four more values of the function give ten digits.
"""

from collections.abc import Callable
from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph.traversal import toposort

from pymc_normality._core.compat import op_name

STEP = 2e-3  # of the distance over which the function changes


def _shape_unit(a: Any) -> Any:
    return pt.minimum(a, pt.sqrt(a))


# For each function: how many of its first arguments need a series, and their unit of distance.
_SERIES: dict[str, tuple[int, Callable[[Any], Any]]] = {
    "GammaInc": (1, _shape_unit),
    "GammaIncC": (1, _shape_unit),
    "BetaInc": (2, _shape_unit),
    "Hyp2F1": (3, lambda a: pt.clip(pt.abs(a), 0.05, 1.0)),
}


def _with_slopes(op: Any, args: list[Any], moving: list[bool]) -> Any:
    """The same value, as a function whose first derivatives need no series."""
    count, unit = _SERIES[op_name(op)]
    fixed = [disconnected_grad(x) for x in args]
    value = op(*fixed[:count], *args[count:])
    for i in (i for i in range(count) if moving[i]):
        step = STEP * unit(fixed[i])
        a, b, c, d = (op(*fixed[:i], fixed[i] + k * step, *fixed[i + 1 :]) for k in (-2, -1, 1, 2))
        value += (args[i] - fixed[i]) * disconnected_grad((a - d + 8 * (c - b)) / (12 * step))
    return value


def without_series(graph: Any, inputs: list[Any]) -> Any:
    """A graph with the same value and gradient; itself, if it has no such function."""
    nodes = list(toposort([graph]))
    if not any(op_name(node.op) in _SERIES for node in nodes):
        return graph
    new = {x: x for x in inputs}
    for node in nodes:
        if any(moving := [x in new for x in node.inputs]):
            args = [new.get(x, x) for x in node.inputs]
            if op_name(node.op) in _SERIES:
                [out] = node.outputs
                new[out] = out.type.filter_variable(
                    _with_slopes(node.op, args, moving).astype(out.dtype)
                )
            elif args == node.inputs:
                new.update({x: x for x in node.outputs})
            else:
                new.update(zip(node.outputs, node.clone_with_new_inputs(args).outputs, strict=True))
    return new.get(graph, graph)
