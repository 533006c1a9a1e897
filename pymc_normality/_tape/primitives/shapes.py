"""Casting, reshaping, broadcasting, transposing and joining.

A function whose name ends in ``_batch`` is a primitive, and acts on arrays with a batch axis. Its
namesake takes a tape and values, which may be fixed, and records that primitive only if it must.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._tape.derivatives import (
    ONE,
    Differentiator,
    Jacobian,
    LinearPart,
    constants,
    positions,
)
from pymc_normality._tape.primitives import facts
from pymc_normality._tape.primitives.facts import Facts
from pymc_normality._tape.primitives.table import Primitive, op_rule, register
from pymc_normality._tape.tape import Slot, Step, Tape

COPY_LIMIT = 2**12  # elements, up to which copying is quicker than broadcasting


def require_fixed(*values: Any) -> None:
    """Leave a node to be run point by point, unless these values are the same at all points."""
    if any(isinstance(value, Slot) for value in values):
        raise NotImplementedError


def perform(node: Any, args: Sequence[Any]) -> list[Any]:
    """Return a node's outputs by PyTensor's own Python implementation."""
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, list(args), storage)
    return [cell[0] for cell in storage]


def from_end(axis: Any, ndim: int) -> tuple[int, ...]:
    """Return axes, or all for None, as negative numbers, which a batch axis does not shift."""
    axes = range(ndim) if axis is None else np.atleast_1d(axis)
    return tuple(int(a) % ndim - ndim for a in axes)


def compact(x: Any) -> Any:
    """Return a fixed array without the copies that broadcasting made; anything else as it is."""
    if not isinstance(x, np.ndarray) or x.size <= 1:
        return x
    return x[tuple(slice(None) if stride else slice(1) for stride in x.strides)]


def single_value(x: Any) -> Any:
    """Return the element of a fixed array of size one, and None for any other value."""
    return x.item() if not isinstance(x, Slot) and x.size == 1 else None


# What the primitives that only move elements have in common


def moved_parts(
    function: Callable[..., Array],
    tape: Tape,
    args: Sequence[Any],
    out: Slot,
    moving: list[int],
    limit: float,
) -> list[LinearPart]:
    """Return where a function puts each argument's elements, by running it on their positions."""
    parts = []
    for i in moving:
        marked = [np.zeros((1, *x.shape), int) if isinstance(x, Slot) else x for x in args]
        marked[i] = positions(args[i])[None] + 1  # zero marks what comes from elsewhere
        moved = np.ravel(function(*marked))
        parts.append(LinearPart(args[i], np.flatnonzero(moved), moved[moved > 0] - 1))
    return parts


def movement(function: Callable[..., Array], **fields: Any) -> Primitive:
    """Return the entry of a function that only rearranges the elements of its slots."""
    return Primitive(
        function,
        moves=lambda args: [i for i, x in enumerate(args) if isinstance(x, Slot)],
        linear_parts=partial(moved_parts, function),
        **fields,
    )


def facts_of_first(step: Step, args: Sequence[Facts]) -> Facts:
    """The concavity rule of a function whose elements all come from its first argument."""
    return args[0]


# Casting


@cache
def working_dtype(dtype: Any) -> np.dtype:
    """Return the dtype that holds what PyTensor types as ``dtype``. All floats are doubles."""
    return np.dtype("float64" if np.dtype(dtype).kind == "f" else dtype)


def cast(tape: Tape, x: Any, dtype: Any) -> Any:
    dtype = working_dtype(dtype)
    return x if x.dtype == dtype else tape.call(np.asarray, x, dtype.name)


def _second(x: Array, y: Array) -> Array:
    return np.broadcast_arrays(x, y)[1]


# The rule for Elemwise casts and broadcasts every result, which leaves these two nothing to record.
register(
    Primitive(
        np.asarray,
        scalar_ops=("Cast", "Identity"),
        elementwise=True,
        slope=constants(ONE),
        concavity=lambda x, *dtype: x,
        promote=lambda tape, args, dtype: args,
        record=lambda tape, x: x,
    )
)
register(
    Primitive(
        _second,
        scalar_ops=("Second",),
        elementwise=True,
        promote=lambda tape, args, dtype: args,
        record=lambda tape, x, y: y,
    )
)


@op_rule(
    "ViewOp",
    "DeepCopyOp",
    "ScalarFromTensor",
    "TensorFromScalar",
    "SpecifyAssumptions",
    allows_complex=True,
)
def _record_identity(tape: Tape, node: Any, x: Any, *rest: Any) -> Any:
    return x


# Reshaping


def reshape_batch(x: Array, shape: tuple[int, ...]) -> Array:
    return x.reshape(len(x), *shape)


def reshape(tape: Tape, x: Any, shape: Any) -> Any:
    shape = tuple(int(n) for n in shape)
    if x.shape == shape:
        return x
    function, args = tape.origin(x)
    if function is reshape_batch:
        return reshape(tape, args[0], shape)
    return tape.call(reshape_batch, x, shape) if isinstance(x, Slot) else x.reshape(shape)


def _reshape_jacobian(
    jacobians: Differentiator, args: Sequence[Any], out: Slot, moving: list[int]
) -> Jacobian:
    """Keep the patterns, whose rows are raveled positions, and reshape only their scalings."""
    tape = jacobians.tape

    def reshaped(scale: Any) -> Any:
        if scale.size == 1:
            return reshape(tape, scale, (1,) * out.ndim)
        return reshape(tape, broadcast(tape, scale, args[0].shape), out.shape)

    return {entries: reshaped(scale) for entries, scale in jacobians.of(args[0]).items()}


register(
    movement(reshape_batch, cost=0.0, jacobian=_reshape_jacobian, concavity_of_step=facts_of_first)
)


@op_rule("Reshape")
def _record_reshape(tape: Tape, node: Any, x: Any, lengths: Any) -> Any:
    require_fixed(lengths)
    return reshape(tape, x, np.atleast_1d(lengths))


@op_rule("Shape", "Shape_i", allows_complex=True)
def _record_shape(tape: Tape, node: Any, x: Any) -> Any:
    lengths = np.array(x.shape, dtype="int64")
    return np.asarray(lengths[node.op.i]) if hasattr(node.op, "i") else lengths


@op_rule("SpecifyShape")
def _record_specify_shape(tape: Tape, node: Any, x: Any, *lengths: Any) -> Any:
    if any(want not in (None, have) for want, have in zip(lengths, x.shape, strict=True)):
        raise ValueError(f"an array of shape {x.shape} has a different, fixed, shape in the model")
    return x


# Broadcasting


def broadcast_batch(x: Array, shape: tuple[int, ...]) -> Array:
    return np.broadcast_to(x, (len(x), *shape))


def broadcast(tape: Tape, x: Any, shape: Any) -> Any:
    if isinstance(shape, tuple) and x.shape == shape:
        return x
    shape = tuple(int(n) for n in shape)
    x = reshape(tape, x, (1,) * (len(shape) - x.ndim) + x.shape)
    if x.shape == shape:
        return x
    if isinstance(x, Slot):
        return tape.call(broadcast_batch, x, shape)
    return np.broadcast_to(x, shape)


register(movement(broadcast_batch, cost=0.0, concavity_of_step=facts_of_first))


def repeat_batch(points: Array, x: Array) -> Array:
    """Return a fixed array once for each point, in the shape (len(points), *x.shape)."""
    if len(points) * x.size <= COPY_LIMIT:
        return x[None].repeat(len(points), 0)
    return np.broadcast_to(x, (len(points), *x.shape))


def batched(tape: Tape, x: Any) -> Slot:
    """Return the value as a slot, with a batch axis, even if it is fixed."""
    return x if isinstance(x, Slot) else tape.call(repeat_batch, tape.points, x)


register(
    Primitive(
        repeat_batch,
        cost=0.0,
        jacobian=lambda jacobians, args, out, moving: {},
        concavity_of_step=lambda step, args: args[1],
    )
)


@op_rule("Alloc")
def _record_alloc(tape: Tape, node: Any, x: Any, *lengths: Any) -> Any:
    require_fixed(*lengths)
    return broadcast(tape, x, lengths)


@op_rule("AllocEmpty")
def _record_alloc_empty(tape: Tape, node: Any, *lengths: Any) -> Any:
    require_fixed(*lengths)
    return broadcast(tape, np.zeros((), working_dtype(node.op.dtype)), lengths)


# Transposing

register(movement(np.transpose, cost=0.0, concavity_of_step=facts_of_first))
register(movement(np.swapaxes, cost=0.0, concavity_of_step=facts_of_first))


def transposed(tape: Tape, x: Any) -> Any:
    """Record the transpose of a matrix. That of a vector is the vector."""
    if x.ndim < 2 or 1 in x.shape:
        return reshape(tape, x, x.shape[::-1])
    return tape.call(np.swapaxes, x, -1, -2)


@op_rule("DimShuffle", allows_complex=True)
def _record_dimshuffle(tape: Tape, node: Any, x: Any) -> Any:
    """Transpose only if axes longer than one change their order; a reshape does the rest."""
    order = node.op.new_order
    lengths = [1 if axis == "x" else x.shape[axis] for axis in order]
    long_axes = [axis for axis in order if axis != "x" and x.shape[axis] != 1]
    if long_axes != sorted(long_axes):
        axes = long_axes + [axis for axis in range(x.ndim) if axis not in long_axes]
        if isinstance(x, Slot):
            axes = [0, *(axis + 1 for axis in axes)]
        x = tape.call(np.transpose, x, tuple(axes))
    return reshape(tape, x, lengths)


# Joining


def _all_batched_or_fixed(tape: Tape, arrays: Sequence[Any]) -> Sequence[Any]:
    if any(isinstance(x, Slot) for x in arrays):
        return [batched(tape, x) for x in arrays]
    return arrays


def concatenate_batch(axis: int, *arrays: Array) -> Array:
    return np.concatenate(arrays, axis=axis)


def concatenate(tape: Tape, arrays: Sequence[Any], axis: int) -> Any:
    """Join values along an axis, which is counted from the end."""
    if len(arrays) == 1:
        return arrays[0]
    return tape.call(concatenate_batch, axis, *_all_batched_or_fixed(tape, arrays))


def stack_batch(axis: int, *arrays: Array) -> Array:
    if axis == -1:  # twice as quick for the scalars that most stacks are made of
        return np.concatenate([x[..., None] for x in arrays], axis=-1)
    return np.stack(arrays, axis=axis)


def stack(tape: Tape, arrays: Sequence[Any]) -> Any:
    """Join values along a new first axis."""
    arrays = _all_batched_or_fixed(tape, arrays)
    return tape.call(stack_batch, -arrays[0].ndim - 1, *arrays)


def _facts_of_joined(step: Step, args: Sequence[Facts]) -> Facts:
    return facts.of_either(args[1:])


register(movement(concatenate_batch, concavity_of_step=_facts_of_joined))
register(movement(stack_batch, concavity_of_step=_facts_of_joined))


@op_rule("Join")
def _record_join(tape: Tape, node: Any, *args: Any) -> Any:
    # The axis is an attribute or an input, by the version of PyTensor.
    axis, *arrays = (node.op.axis, *args) if hasattr(node.op, "axis") else args
    require_fixed(axis)
    return concatenate(tape, arrays, from_end(axis, arrays[0].ndim)[0])


@op_rule("MakeVector")
def _record_make_vector(tape: Tape, node: Any, *scalars: Any) -> Any:
    dtype = working_dtype(node.op.dtype)
    if not scalars:
        return np.zeros(0, dtype)
    return tape.call(np.asarray, stack(tape, scalars), dtype.name)
