"""Record an op that has no rule as one step, which runs its own Python code for each point."""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import numpy as np
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.utils import MethodNotDefined

from pymc_normality._core.compat import op_name
from pymc_normality._core.density import Array
from pymc_normality._tape.primitives import indexing, shapes
from pymc_normality._tape.primitives.table import Primitive
from pymc_normality._tape.replay import true_example
from pymc_normality._tape.tape import NotBatchableError, Slot, Tape

# The work of one call of an op's Python code, in additions.
PYTENSOR_OP_WORK = 2e4
FOREIGN_OP_WORK = 1e6  # other people's ops are mostly solvers
OUTPUT_ELEMENT_WORK = 20

# Ops whose output shape follows the values of these inputs, so that points cannot be stacked.
_SHAPE_INPUTS = {
    "ARange": slice(None),
    "Alloc": slice(1, None),
    "MakeSlice": slice(None),
    "Nonzero": slice(None),
    "Repeat": slice(1, None),
    "Unique": slice(None),
}


def as_value(data: Any) -> Any:
    """Return numbers as arrays in the working precision, and other objects as they are."""
    if isinstance(data, np.ndarray | np.generic | int | float):
        return np.asarray(data, shapes.working_dtype(np.asarray(data).dtype))
    return data


def _has_ragged_output(node: Any, args: Sequence[Any]) -> bool:
    """Whether the shape of a node's output may differ from point to point."""
    name = op_name(node.op)
    if name == "AdvancedSubtensor" and any(
        isinstance(arg, Slot) and arg.dtype == bool for arg in args[1:]
    ):
        return True
    if any(isinstance(entry, slice) for entry in getattr(node.op, "idx_list", ())):
        return "Inc" not in name and any(
            isinstance(arg, Slot) and arg.ndim == 0 for arg in args[1:]
        )
    return any(isinstance(arg, Slot) for arg in args[_SHAPE_INPUTS.get(name, slice(0))])


def _loop(node: Any, is_batched: list[bool], examples: Sequence[Array]) -> Callable[..., Array]:
    """Return a function from a node's inputs to its outputs, raveled and joined for each point.

    ``examples`` are the outputs at one point. A point that the op refuses gives NaN, and so counts
    as outside the support.
    """
    is_linear_algebra = "linalg" in type(getattr(node.op, "core_op", node.op)).__module__
    width = sum(x.size for x in examples)
    dtype = np.result_type(float, *examples)

    def loop(*arrays: Array) -> Array:
        rows = np.full((len(arrays[is_batched.index(True)]), width), np.nan, dtype)
        for i, row in enumerate(rows):
            inputs = [
                x[i, ...] if batched else x for x, batched in zip(arrays, is_batched, strict=True)
            ]
            if is_linear_algebra and not all(
                np.isfinite(x).all() for x in compress(inputs, is_batched)
            ):
                continue  # SciPy would warn of a far draw that has overflowed
            try:
                row[:] = np.concatenate([np.ravel(x) for x in shapes.perform(node, inputs)])
            except (ValueError, IndexError, ArithmeticError):
                continue
        return rows

    return loop


def _restored(tape: Tape, part: Any, example: Array) -> Any:
    """Give a part of the loop's result the shape and the dtype of the output that it holds."""
    if part.dtype.kind == "c" and example.dtype.kind != "c":
        part = tape.call(np.real, part)
    return shapes.cast(tape, shapes.reshape(tape, part, example.shape), example.dtype)


def record_point_by_point(tape: Tape, node: Any, args: Sequence[Any]) -> list[Any]:
    """Return the values of a node's outputs, or raise ``NotBatchableError``."""
    if isinstance(node.op, HasInnerGraph) or _has_ragged_output(node, args):
        raise NotBatchableError(str(node.op))
    is_batched = [isinstance(arg, Slot) for arg in args]
    try:
        inputs = [true_example(tape, arg) if isinstance(arg, Slot) else arg for arg in args]
        examples = shapes.perform(node, inputs)
    except (NotImplementedError, MethodNotDefined) as error:
        raise NotBatchableError(str(node.op)) from error
    examples = [as_value(x) for x in examples]
    if not any(is_batched):
        return examples
    if not all(isinstance(x, np.ndarray) for x in examples):
        raise NotBatchableError(str(node.op))

    sizes = [x.size for x in examples]
    call_work = PYTENSOR_OP_WORK if op_name(node.op) else FOREIGN_OP_WORK
    work = call_work + OUTPUT_ELEMENT_WORK * sum(sizes)
    loop = Primitive(_loop(node, is_batched, examples), cost=lambda step: work, suits_threads=False)
    flat = tape.call(loop, *args)
    parts = [
        indexing.index(tape, flat, (slice(end - size, end),))
        for size, end in zip(sizes, np.cumsum(sizes), strict=True)
    ]
    return [_restored(tape, part, x) for part, x in zip(parts, examples, strict=True)]
