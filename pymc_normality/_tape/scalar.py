"""The NumPy function for each of PyTensor's scalar ops, always in double precision."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant

from pymc_normality._core.density import Array
from pymc_normality._tape.primitives import table
from pymc_normality._tape.primitives.shapes import working_dtype
from pymc_normality._tape.tape import NotBatchableError


def scalar_function(op: Any) -> Callable[..., Any]:
    """Return the function of arrays for a scalar op.

    That of an associative op takes only two arguments. If the op has several outputs, they are
    stacked along a last axis. An op of which nothing is known runs its own code on each element.
    """
    if hasattr(op, "is_while"):
        raise NotBatchableError("a loop inside a scalar operation")
    if function := table.function_of_op(op):
        return function
    if hasattr(op, "fgraph"):
        run = _inner_function(op.fgraph)
        return lambda *args: _stacked(run(*args))
    each = np.vectorize(op.impl, otypes="d" * op.nout)
    return each if op.nout == 1 else lambda *args: _stacked(each(*args))


def _stacked(values: Sequence[Array]) -> Any:
    """Return a single array as it is, and several stacked along a new last axis."""
    return values[0] if len(values) == 1 else np.stack(np.broadcast_arrays(*values), axis=-1)


def _inner_function(fgraph: Any) -> Callable[..., list[Array]]:
    """Return the inner graph of a composite scalar op as a function of arrays."""
    constants = {
        x: np.asarray(x.data, working_dtype(x.dtype))
        for x in fgraph.variables
        if isinstance(x, Constant)
    }
    steps = [
        (
            node,
            scalar_function(node.op),
            table.primitive_of_op(node.op).associative,
            working_dtype(node.outputs[0].dtype),
        )
        for node in fgraph.toposort()
    ]
    dtypes = [working_dtype(x.dtype) for x in fgraph.inputs]

    def run(*args: Array) -> list[Array]:
        values = constants | dict(zip(fgraph.inputs, map(np.asarray, args, dtypes), strict=True))
        for node, function, associative, dtype in steps:
            inputs = [values[x] for x in node.inputs]
            if dtype.kind == "f":
                inputs = [np.asarray(x, dtype) for x in inputs]
            result = reduce(function, inputs) if associative else function(*inputs)
            if len(node.outputs) == 1:
                values[node.outputs[0]] = np.asarray(result, dtype)
            else:
                values.update(zip(node.outputs, np.moveaxis(result, -1, 0), strict=True))
        return [values[out] for out in fgraph.outputs]

    return run
