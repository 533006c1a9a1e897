"""The rule that records an ``Elemwise``, whichever its scalar op.

PyTensor gives the operands of such an op equal rank, so fixed arrays broadcast against batched ones
as they are.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._tape.primitives.shapes import (
    broadcast,
    cast,
    compact,
    reshape,
    single_value,
    working_dtype,
)
from pymc_normality._tape.primitives.table import Primitive, primitive_of_op, record
from pymc_normality._tape.scalar import scalar_function
from pymc_normality._tape.tape import Slot, Tape

_common_shape = lru_cache(1024)(np.broadcast_shapes)


def output_shape(node: Any, args: Any) -> tuple[int, ...]:
    """Return the shape of a node's outputs.

    Like PyTensor, this refuses to broadcast an axis whose length is one only by chance.
    """
    shapes = {arg.shape for arg in args}
    if len(shapes) == 1:
        return shapes.pop()
    shape = _common_shape(*shapes)
    for variable, arg in zip(node.inputs, args, strict=True):
        if arg.shape != shape and any(
            length != full and static != 1
            for length, full, static in zip(arg.shape, shape, variable.type.shape, strict=True)
        ):
            raise ValueError(f"shapes {arg.shape} and {shape} do not match")
    return shape


def may_wrap(node: Any) -> bool:
    """Whether this is arithmetic in the small integer types that PyTensor gives to literals."""
    return node.outputs[0].dtype in ("int8", "int16") and primitive_of_op(node.op).may_wrap


def output_dtypes(node: Any, args: Any) -> list[np.dtype]:
    """Return the dtypes of a node's outputs on the tape.

    Fixed small integers are widened. PyTensor's rewrites also take 3 * 10**2 as 300, and not 44.
    """
    if may_wrap(node) and not any(isinstance(x, Slot) for x in args):
        return [np.dtype("int64")]
    return [working_dtype(out.dtype) for out in node.outputs]


def _promote(tape: Tape, args: list[Any], dtype: np.dtype) -> list[Any]:
    """Cast the arguments to a dtype that holds them all and the result, unless that is boolean."""
    if dtype.kind == "b":
        return args
    common = np.result_type(dtype, *(arg.dtype for arg in args))
    return [cast(tape, arg, common) for arg in args]


def _is_neutral(primitive: Primitive, x: Any) -> bool:
    return primitive.neutral is not None and single_value(x) == primitive.neutral


def _fold(tape: Tape, primitive: Primitive, args: list[Any]) -> Any:
    """Combine fixed operands first and small ones next, so that few steps touch large arrays."""
    result, *rest = sorted(args, key=lambda arg: (isinstance(arg, Slot), arg.size))
    for arg in rest:
        if _is_neutral(primitive, result):
            result = arg
        else:
            result = record(tape, primitive.function, result, arg)
    return result


def _record_scalar_op(tape: Tape, op: Any, args: list[Any], dtype: np.dtype) -> Any:
    """Record a scalar op on arrays. The result may still need to be cast and broadcast."""
    function = scalar_function(op)
    primitive = primitive_of_op(op)
    args = (primitive.promote or _promote)(tape, args, dtype)
    if primitive.associative:
        return _fold(tape, primitive, args)
    if _is_neutral(primitive, args[-1]):
        return args[0]
    return record(tape, function, *args)


def _by_group(tape: Tape, args: list[Any]) -> tuple[list[Any], Array] | None:
    """Return short vectors and their common index, if all long operands are like ``sigma[group]``.

    The op can then be applied once for each group. That must at least halve its elements.
    """
    vectors = []
    index = None
    groups = 0
    for arg in args:
        if arg.size == 1:
            vectors.append(arg)
            continue
        function, take_args = tape.origin(arg)
        if function is not np.take:
            return None
        vector, picks, _ = take_args
        if vector.ndim != 1 or 2 * vector.size > arg.size:
            return None
        if index is None:
            index = picks
            groups = vector.size
        elif vector.size != groups or not (picks is index or np.array_equal(picks, index)):
            return None
        vectors.append(vector)
    if index is None:
        return None
    return [reshape(tape, x, (x.size,)) for x in vectors], index


def record_elemwise(tape: Tape, node: Any, *args: Any) -> list[Any]:
    """Return the values of an ``Elemwise`` node's outputs, given those of its inputs."""
    shape = output_shape(node, args)
    dtypes = output_dtypes(node, args)
    op = node.op.scalar_op
    operands = [compact(arg) for arg in args]
    if len(dtypes) > 1:
        stacked = _record_scalar_op(tape, op, operands, dtypes[0])
        results = [tape.call(np.take, stacked, i, -1) for i in range(len(dtypes))]
    elif grouped := _by_group(tape, operands):
        vectors, index = grouped
        result = _record_scalar_op(tape, op, vectors, dtypes[0])
        if isinstance(result, Slot) and result.size > 1:
            result = tape.call(np.take, result, index, 1)
        results = [result]
    else:
        results = [_record_scalar_op(tape, op, operands, dtypes[0])]
    return [
        broadcast(tape, cast(tape, x, dtype), shape)
        for x, dtype in zip(results, dtypes, strict=True)
    ]
