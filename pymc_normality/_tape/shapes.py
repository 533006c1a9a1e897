"""Batching rules for operations that move elements: reshaping, joining and indexing.

A rule raises ``NotImplementedError`` for a case that it leaves to the point-by-point loop.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_normality._core.compat import private
from pymc_normality._core.density import Array
from pymc_normality._core.sparse import summed, summing
from pymc_normality._tape.scalar import working_dtype
from pymc_normality._tape.tape import FEW, Slot, Tape


def fixed(*values: Any) -> None:
    """Leave the node to the loop unless all these values are independent of the point."""
    if any(isinstance(value, Slot) for value in values):
        raise NotImplementedError


def perform(node: Any, args: Sequence[Any]) -> list[Any]:
    """The node's outputs by PyTensor's own Python implementation."""
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, list(args), storage)
    return [cell[0] for cell in storage]


def from_end(axis: Any, ndim: int) -> tuple[int, ...]:
    """Axes as negative numbers, which mean the same with and without a batch axis."""
    axes = range(ndim) if axis is None else np.atleast_1d(axis)
    return tuple(int(a) % ndim - ndim for a in axes)


def _reshape(x: Array, shape: tuple[int, ...]) -> Array:
    return x.reshape(len(x), *shape)


def reshape(tape: Tape, x: Any, shape: Any) -> Any:
    shape = tuple(int(n) for n in shape)
    if x.shape == shape:
        return x
    function, args = tape.origin(x)
    if function is _reshape:
        return reshape(tape, args[0], shape)
    return tape.call(_reshape, x, shape) if isinstance(x, Slot) else x.reshape(shape)


def _broadcast(x: Array, shape: tuple[int, ...]) -> Array:
    return np.broadcast_to(x, (len(x), *shape))


def broadcast(tape: Tape, x: Any, shape: Any) -> Any:
    if isinstance(shape, tuple) and x.shape == shape:
        return x
    shape = tuple(int(n) for n in shape)
    x = reshape(tape, x, (1,) * (len(shape) - x.ndim) + x.shape)
    if x.shape == shape:
        return x
    return tape.call(_broadcast, x, shape) if isinstance(x, Slot) else np.broadcast_to(x, shape)


def _like(points: Array, x: Array) -> Array:
    if len(points) * x.size <= FEW:
        return x[None].repeat(len(points), 0)
    return np.broadcast_to(x, (len(points), *x.shape))


def batched(tape: Tape, x: Any) -> Slot:
    """The value with a batch axis, even if it is fixed."""
    return x if isinstance(x, Slot) else tape.call(_like, tape.points, x)


def index(tape: Tape, x: Any, indices: tuple[Any, ...]) -> Any:
    """Basic indexing: integers and slices."""
    if isinstance(x, Slot):
        return tape.call(np.ndarray.__getitem__, x, (slice(None), *indices))
    return np.asarray(x[indices])


def _concatenate(axis: int, *arrays: Array) -> Array:
    return np.concatenate(arrays, axis=axis)


def concatenate(tape: Tape, arrays: Sequence[Any], axis: int) -> Any:
    if len(arrays) == 1:
        return arrays[0]
    if any(isinstance(x, Slot) for x in arrays):
        arrays = [batched(tape, x) for x in arrays]
    return tape.call(_concatenate, axis, *arrays)


def _stack(axis: int, *arrays: Array) -> Array:
    if axis == -1:  # twice as quick for the scalars that most stacks are made of
        return np.concatenate([x[..., None] for x in arrays], axis=-1)
    return np.stack(arrays, axis=axis)


def stack(tape: Tape, arrays: Sequence[Any]) -> Any:
    if any(isinstance(x, Slot) for x in arrays):
        arrays = [batched(tape, x) for x in arrays]
    return tape.call(_stack, -arrays[0].ndim - 1, *arrays)


def identity(tape: Tape, node: Any, x: Any, *rest: Any) -> Any:
    return x


def shape(tape: Tape, node: Any, x: Any) -> Any:
    lengths = np.array(x.shape, dtype="int64")
    return np.asarray(lengths[node.op.i]) if hasattr(node.op, "i") else lengths


def specify_shape(tape: Tape, node: Any, x: Any, *lengths: Any) -> Any:
    if any(want not in (None, have) for want, have in zip(lengths, x.shape, strict=True)):
        raise ValueError(f"an array of shape {x.shape} has a different, fixed, shape in the model")
    return x


def dimshuffle(tape: Tape, node: Any, x: Any) -> Any:
    order = node.op.new_order
    lengths = [1 if axis == "x" else x.shape[axis] for axis in order]
    moved = [axis for axis in order if axis != "x" and x.shape[axis] != 1]
    if moved != sorted(moved):
        axes = moved + [axis for axis in range(x.ndim) if axis not in moved]
        axes = [0, *(axis + 1 for axis in axes)] if isinstance(x, Slot) else axes
        x = tape.call(np.transpose, x, tuple(axes))
    return reshape(tape, x, lengths)


def reshape_rule(tape: Tape, node: Any, x: Any, lengths: Any) -> Any:
    fixed(lengths)
    return reshape(tape, x, np.atleast_1d(lengths))


def alloc(tape: Tape, node: Any, x: Any, *lengths: Any) -> Any:
    fixed(*lengths)
    return broadcast(tape, x, lengths)


def alloc_empty(tape: Tape, node: Any, *lengths: Any) -> Any:
    fixed(*lengths)
    return broadcast(tape, np.zeros((), working_dtype(node.op.dtype)), lengths)


def make_vector(tape: Tape, node: Any, *scalars: Any) -> Any:
    dtype = working_dtype(node.op.dtype)
    return (
        tape.call(np.asarray, stack(tape, scalars), dtype.name) if scalars else np.zeros(0, dtype)
    )


def join(tape: Tape, node: Any, *args: Any) -> Any:
    axis, *arrays = (node.op.axis, *args) if hasattr(node.op, "axis") else args
    fixed(axis)
    return concatenate(tape, arrays, from_end(axis, arrays[0].ndim)[0])


def split(tape: Tape, node: Any, x: Any, *args: Any) -> list[Any]:
    axis, sizes = (node.op.axis, *args) if hasattr(node.op, "axis") else args
    fixed(axis, sizes)
    before, ends = (slice(None),) * (int(axis) % x.ndim), np.cumsum(sizes)
    return [index(tape, x, (*before, slice(e - n, e))) for n, e in zip(sizes, ends, strict=True)]


def _indices(node: Any, values: Sequence[Any]) -> tuple[Any, ...]:
    fixed(*values)
    values = [v.item() if isinstance(v, np.ndarray) and v.ndim == 0 else v for v in values]
    if hasattr(node.op, "idx_list"):
        return tuple(private("get_idx_list")([None, *values], node.op.idx_list))
    return tuple(values)


def subtensor(tape: Tape, node: Any, x: Any, *values: Any) -> Any:
    return index(tape, x, _indices(node, values))


def _positions(x: Any) -> Array:
    return np.arange(x.size).reshape(x.shape)


def gather(tape: Tape, node: Any, x: Any, *rest: Any) -> Any:
    """Any op that only picks elements of its first input: run it on their positions."""
    fixed(*rest)
    if not isinstance(x, Slot):
        raise NotImplementedError
    positions = np.asarray(perform(node, [_positions(x), *rest])[0], dtype=int)
    return tape.call(np.take, reshape(tape, x, (x.size,)), positions, 1)


def _update(x: Array, y: Array, indices: tuple[Any, ...], add: bool) -> Array:
    x = x.astype(np.result_type(x, y))
    x[indices] = x[indices] + y if add else y
    return x


def _scatter_add(x: Array, y: Array, matrix: Any) -> Array:
    return x + summed(matrix, y)


def inc_subtensor(tape: Tape, node: Any, x: Any, y: Any, *values: Any) -> Any:
    indices, add = _indices(node, values), not node.op.set_instead_of_inc
    if not isinstance(x, Slot) and not isinstance(y, Slot):
        raise NotImplementedError
    if not (positions := _positions(x)[indices]).size:
        return x
    if all(isinstance(i, int | slice) for i in indices):
        y = broadcast(tape, y, positions.shape)
        return tape.call(_update, batched(tape, x), y, (slice(None), *indices), add)
    y = reshape(tape, broadcast(tape, y, positions.shape), (positions.size,))
    flat, rows = reshape(tape, x, (x.size,)), positions.ravel()
    if add and not getattr(node.op, "ignore_duplicates", False):
        result = tape.call(_scatter_add, flat, y, summing(rows, x.size))
    else:
        result = tape.call(_update, batched(tape, flat), y, (slice(None), rows), add)
    return reshape(tape, result, x.shape)
