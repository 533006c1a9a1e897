"""Reading and writing parts of an array, at indices that do not depend on the point."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_normality._core.compat import op_name, private
from pymc_normality._core.density import Array
from pymc_normality._core.sparse import summed, summing
from pymc_normality._tape.derivatives import LinearPart, positions
from pymc_normality._tape.primitives import facts, shapes
from pymc_normality._tape.primitives.facts import Facts
from pymc_normality._tape.primitives.shapes import facts_of_first, movement, require_fixed
from pymc_normality._tape.primitives.table import Primitive, op_rule, register
from pymc_normality._tape.tape import Slot, Step, Tape, slots_in

TAKE_COST = 1.2  # additions for each element of the result (measured)
FEW_TARGETS = 64  # up to which a dense product adds elements into them sooner than a count does


def _indices(node: Any, values: Sequence[Any]) -> tuple[Any, ...]:
    """Return the NumPy index that a node makes of the values of its index inputs."""
    require_fixed(*values)
    values = [v.item() if isinstance(v, np.ndarray) and v.ndim == 0 else v for v in values]
    if hasattr(node.op, "idx_list"):
        return tuple(private("get_idx_list")([None, *values], node.op.idx_list))
    return tuple(values)


# Integers and slices


def index(tape: Tape, x: Any, indices: tuple[Any, ...]) -> Any:
    """Record ``x[indices]``, for integers and slices."""
    if isinstance(x, Slot):
        return tape.call(np.ndarray.__getitem__, x, (slice(None), *indices))
    return np.asarray(x[indices])


register(movement(np.ndarray.__getitem__, cost=0.0, concavity_of_step=facts_of_first))


@op_rule("Subtensor", allows_complex=True)
def _record_subtensor(tape: Tape, node: Any, x: Any, *values: Any) -> Any:
    return index(tape, x, _indices(node, values))


@op_rule("Split")
def _record_split(tape: Tape, node: Any, x: Any, *args: Any) -> list[Any]:
    # The axis is an attribute or an input, by the version of PyTensor.
    axis, sizes = (node.op.axis, *args) if hasattr(node.op, "axis") else args
    require_fixed(axis, sizes)
    before = (slice(None),) * (int(axis) % x.ndim)
    ends = np.cumsum(sizes)
    return [
        index(tape, x, (*before, slice(end - size, end)))
        for size, end in zip(sizes, ends, strict=True)
    ]


# Arrays of indices


def _take_cost(step: Step) -> float:
    return TAKE_COST * step.result.size


register(
    movement(
        np.take,
        cost=_take_cost,
        concavity_of_step=facts_of_first,
        faster=lambda step: np.ndarray.take,
    )
)
register(Primitive(np.ndarray.take, cost=_take_cost))


def _are_data_indices(tape: Tape, values: Sequence[Any]) -> bool:
    """Whether some of these values are arrays of indices that differ from data set to data set."""
    slots = slots_in(values)
    return bool(slots) and all(tape.is_data(x) and x.dtype.kind in "iu" and x.ndim for x in slots)


def _positions_by_data(tape: Tape, pick: Callable[..., Array], values: Sequence[Any]) -> Slot:
    """Record ``pick(values)``, an array of positions, as a step that runs for each data set."""
    is_slot = [isinstance(x, Slot) for x in values]

    def for_one_data_set(*arrays: Any) -> Array:
        own = [x[0] if has_batch else x for x, has_batch in zip(arrays, is_slot, strict=True)]
        return np.asarray(pick(own), dtype=int)[None]

    return tape.call(for_one_data_set, *values)


def take_each(x: Array, picked: Array) -> Array:
    """Return each point's own elements ``picked`` (batch, *shape) of ``x`` (batch, size)."""
    if not picked.strides[0]:  # all the points are of one data set
        return x.take(picked[0], 1)
    starts = x.shape[1] * np.arange(len(x))
    return x.take(picked + starts.reshape(-1, *[1] * (picked.ndim - 1)))


register(Primitive(take_each, cost=_take_cost, concavity_of_step=facts_of_first))


@op_rule("AdvancedSubtensor", "AdvancedSubtensor1", "ExtractDiag", "Repeat", allows_complex=True)
def _record_gather(tape: Tape, node: Any, x: Any, *rest: Any) -> Any:
    """Record any op that only picks elements of its first input, by running it on positions."""
    if op_name(node.op).startswith("Advanced") and _are_data_indices(tape, rest):
        places = positions(x)
        by_data = _positions_by_data(tape, lambda i: shapes.perform(node, [places, *i])[0], rest)
        flat = shapes.batched(tape, shapes.reshape(tape, x, (x.size,)))
        return tape.call(take_each, flat, by_data)
    require_fixed(*rest)
    if not isinstance(x, Slot):
        raise NotImplementedError
    picked = np.asarray(shapes.perform(node, [positions(x), *rest])[0], dtype=int)
    return tape.call(np.take, shapes.reshape(tape, x, (x.size,)), picked, 1)


# Writing


def update(x: Array, y: Array, indices: tuple[Any, ...], add: bool) -> Array:
    """Return a copy of x with y set or added at the indices, which include the batch axis."""
    x = x.astype(np.result_type(x, y))
    x[indices] = x[indices] + y if add else y
    return x


def _update_parts(
    tape: Tape, args: Sequence[Any], out: Slot, moving: list[int], limit: float
) -> list[LinearPart]:
    x, y, *rest = args
    if not isinstance(y, Slot):
        y = np.zeros(y.shape, int)  # or its values would be taken for positions
    return shapes.moved_parts(update, tape, (x, y, *rest), out, moving, limit)


register(
    Primitive(update, moves=lambda args: [] if args[3] else [0, 1], linear_parts=_update_parts)
)


def scatter_add(x: Array, y: Array, matrix: Any) -> Array:
    """Return ``x + matrix @ y`` for vectors x and y. The sparse matrix says what goes where."""
    return x + summed(matrix, y)


def _scatter_add_parts(
    tape: Tape, args: Sequence[Any], out: Slot, moving: list[int], limit: float
) -> list[LinearPart]:
    x, y, matrix = args
    pairs = matrix.tocoo()
    every = np.arange(out.size)
    return [LinearPart(x, every, every), LinearPart(y, pairs.row, pairs.col, pairs.data)]


def _facts_of_scatter_add(x: Facts, y: Facts, where: Facts) -> Facts:
    """Each element of x gains some of those of y, or none."""
    return facts.of_either([x, facts.of_sum(x, facts.of_total(y))])


register(Primitive(scatter_add, linear_parts=_scatter_add_parts, concavity=_facts_of_scatter_add))


def add_at_each(x: Array, y: Array, targets: Array) -> Array:
    """Return ``x`` (batch, size) with ``y`` added at ``targets``, both (batch, elements)."""
    size = x.shape[1]
    if not targets.strides[0] and size <= FEW_TARGETS and np.isfinite(y.sum()):
        return x + y @ (targets[0, :, None] == np.arange(size))
    flat = targets + size * np.arange(len(x))[:, None]
    return x + np.bincount(flat.ravel(), y.ravel(), x.size).reshape(x.shape)


register(Primitive(add_at_each, concavity=_facts_of_scatter_add))


def _record_add_by_data(tape: Tape, node: Any, x: Any, y: Any, values: Sequence[Any]) -> Any:
    """Record the sum of y into x, at indices that differ from data set to data set."""
    places = positions(x)
    written = _positions_by_data(tape, lambda i: places[_indices(node, i)], values)
    arrays = x, shapes.broadcast(tape, y, written.shape), written
    flat = [shapes.batched(tape, shapes.reshape(tape, z, (z.size,))) for z in arrays]
    return shapes.reshape(tape, tape.call(add_at_each, *flat), x.shape)


@op_rule("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")
def _record_inc_subtensor(tape: Tape, node: Any, x: Any, y: Any, *values: Any) -> Any:
    add = not node.op.set_instead_of_inc
    accumulates = add and not getattr(node.op, "ignore_duplicates", False)
    if accumulates and x.dtype == float and _are_data_indices(tape, values):
        return _record_add_by_data(tape, node, x, y, values)
    indices = _indices(node, values)
    if not isinstance(x, Slot) and not isinstance(y, Slot):
        raise NotImplementedError
    written = positions(x)[indices]
    if not written.size:
        return x
    y = shapes.broadcast(tape, y, written.shape)
    if all(isinstance(i, int | slice) for i in indices):
        return tape.call(update, shapes.batched(tape, x), y, (slice(None), *indices), add)
    y = shapes.reshape(tape, y, (written.size,))
    flat = shapes.reshape(tape, x, (x.size,))
    targets = written.ravel()
    if accumulates:
        result = tape.call(scatter_add, flat, y, summing(targets, x.size))
    else:
        result = tape.call(update, shapes.batched(tape, flat), y, (slice(None), targets), add)
    return shapes.reshape(tape, result, x.shape)
