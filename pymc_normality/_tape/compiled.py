"""Compile a graph with PyTensor in double precision, for what the tape cannot record."""

from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pymc import Model
from pymc.pytensorf import compile as pymc_compile
from pytensor.graph.basic import Constant
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.elemwise import CAReduce

from pymc_normality._core.compat import op_name
from pymc_normality._core.errors import NormalityError


def is_single_precision(variable: Any) -> bool:
    """Whether a variable holds floats that are shorter than doubles."""
    return getattr(variable.type, "dtype", None) in ("float32", "float16")


def compile_graph(inputs: Sequence[Any], outputs: Sequence[Any]) -> Any:
    """Return a PyTensor function of one point. The inputs may include shared variables."""
    new_inputs = [x.type() for x in inputs]
    new_outputs = clone_replace(outputs, dict(zip(inputs, new_inputs, strict=True)))
    if any(map(is_single_precision, new_inputs)):
        new_inputs, new_outputs = _in_double_precision(new_inputs, new_outputs)
    with Model(model=None):  # or the user's open model would say whether bounds are checked
        return pymc_compile(new_inputs, new_outputs, on_unused_input="ignore", trust_input=True)


def _double_precision_copies(inputs: list[Any], outputs: list[Any]) -> dict[Any, Any]:
    """Map each variable to its copy in float64, as far as the nodes can be rebuilt."""
    new = {x: x.type.clone(dtype="float64")() if is_single_precision(x) else x for x in inputs}
    for node in toposort(outputs):
        op = node.op
        args = [
            pt.constant(x.data, dtype="float64")
            if isinstance(x, Constant) and is_single_precision(x)
            else new.get(x, x)
            for x in node.inputs
        ]
        if is_single_precision(node.outputs[0]):
            if op_name(op) == "Cast":
                new[node.outputs[0]] = args[0].astype("float64")
                continue
            if isinstance(op, MakeVector) or op_name(op) == "AllocEmpty":
                op = type(op)("float64")
            elif isinstance(op, CAReduce) and getattr(op, "dtype", None):
                op = op.clone(dtype="float64", acc_dtype="float64")
        try:
            new.update(zip(node.outputs, op.make_node(*args).outputs, strict=True))
        except (TypeError, ValueError):
            break
    return new


def _passes_through_single(inputs: list[Any], outputs: list[Any]) -> bool:
    """Whether any variable between the inputs and the outputs is in single precision."""
    dependent = set(inputs)
    for node in toposort(outputs):
        if dependent.intersection(node.inputs):
            dependent.update(node.outputs)
    return any(map(is_single_precision, dependent.intersection(ancestors(outputs))))


def _in_double_precision(inputs: list[Any], outputs: list[Any]) -> tuple[list[Any], list[Any]]:
    """Rebuild a float32 graph in float64: differences of float32 gradients are mostly noise."""
    new = _double_precision_copies(inputs, outputs)
    if all(x in new or x.owner is None for x in outputs):
        new_inputs = [new[x] for x in inputs]
        new_outputs = [new.get(x, x) for x in outputs]
        if not _passes_through_single(new_inputs, new_outputs):
            return new_inputs, new_outputs
    raise NormalityError(
        "This float32 model cannot be compiled in float64, which the derivatives need. "
        "Use backend='numpy', or build the model with floatX='float64'."
    )
