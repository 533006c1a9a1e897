"""Prove that a model's terms keep the rows of its data apart, so that those can be padded.

Data sets of unequal length share a tape if they are padded to one length with copies of a row, and
the copies' terms are masked. That is right only if each row's term reads no other row, and nothing
reads their number. ``x - x.mean()``, a lag and a sum in a Potential all fail this, as does any op
that has no rule here.

The walk gives each variable one of three states:

* None, if padding does not change it;
* an integer, the axis along which it has one slice for each row;
* a boolean array, if it is a shape or a length, which marks the entries that count the rows.
"""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.elemwise import Elemwise

from pymc_normality._core.compat import lineage, op_name, private

State = int | np.ndarray | None


class _MixesRowsError(Exception):
    """A node's result is not shown to be the same, row by row, for padded data."""


def _require(condition: Any) -> None:
    if not condition:
        raise _MixesRowsError


def _is_length(state: State) -> bool:
    return isinstance(state, np.ndarray)


def _common_axis(variables: Sequence[Any], states: Sequence[State], ndim: int) -> int:
    """Return the axis of the rows, after variables are broadcast together to ``ndim`` axes."""
    pairs = list(zip(variables, states, strict=True))
    _require(not any(map(_is_length, states)))
    axes = {int(state) + ndim - x.ndim for x, state in pairs if state is not None}
    _require(len(axes) == 1)
    axis = axes.pop()
    for x, state in pairs:
        own_axis = axis - ndim + x.ndim
        _require(state is not None or own_axis < 0 or x.type.shape[own_axis] == 1)
    return axis


def _indices(node: Any) -> tuple[Any, ...]:
    """Return the index of a node that reads a part of an array, as slices and variables."""
    if hasattr(node.op, "idx_list"):
        return tuple(private("get_idx_list")(node.inputs, node.op.idx_list))
    return tuple(getattr(x, "data", x) if hasattr(x, "indices") else x for x in node.inputs[1:])


def _number(x: Any) -> int | None:
    """Return a constant index, or a constant part of a slice."""
    _require(x is None or isinstance(x, int | Constant))
    return int(x.data) if isinstance(x, Constant) else x


def _of_lengths(node: Any, states: Sequence[State]) -> State:
    """The rule for a node that reads the number of rows, which may only go into a new shape."""
    name = op_name(node.op)
    first = states[0]
    if name == "MakeVector":
        _require(not any(isinstance(x, int) for x in states))
        return np.array([x is not None for x in states])
    if name == "Subtensor" and states[1:].count(None) == len(states) - 1:
        [index] = _indices(node)
        if isinstance(index, slice):
            picked = np.asarray(first)[slice(*map(_number, (index.start, index.stop, index.step)))]
        else:
            picked = np.asarray(np.asarray(first)[_number(index)])
        return picked if picked.any() else None
    if name == "DimShuffle" and node.outputs[0].ndim == 0:
        return np.squeeze(np.asarray(first))
    if name == "Cast" and node.outputs[0].dtype == "int64":
        return first
    _require(name == "Alloc" and not any(isinstance(x, int) for x in states[1:]))
    axes = [axis for axis, state in enumerate(states[1:]) if state is not None]
    _require(len(axes) == 1)
    out = node.outputs[0]
    return _common_axis([node.inputs[0], out], [first, axes[0]], out.ndim)


def _of_part(node: Any, states: Sequence[State]) -> State:
    """The rule for indexing: all the rows of an array, or elements that each row picks."""
    indices = _indices(node)
    if all(state is None for state in states[1:]):
        is_basic = all(isinstance(x, slice) or not getattr(x, "ndim", 0) for x in indices)
        is_whole = not indices or (isinstance(indices[0], slice) and indices[0] == slice(None))
        _require(states[0] == 0 and is_whole and is_basic)
        return 0
    arrays = [x for x in indices if not isinstance(x, slice) and hasattr(x, "ndim")]
    _require(states[0] is None and all(x.dtype != "bool" for x in arrays))
    places = [i for i, x in enumerate(indices) if not isinstance(x, slice)]
    _require(places == list(range(places[0], places[-1] + 1)))  # or NumPy moves their axes
    by_variable = dict(zip(node.inputs, states, strict=True))
    rank = max(x.ndim for x in arrays)
    return places[0] + _common_axis(arrays, [by_variable[x] for x in arrays], rank)


def _of_reduction(node: Any, axis: int) -> State:
    """The rule for a reduction. Copies of a row change neither ``all`` nor ``any``."""
    ndim = node.inputs[0].ndim
    reduced = range(ndim) if node.op.axis is None else np.atleast_1d(node.op.axis) % ndim
    if axis in reduced:
        _require(op_name(node.op) in ("AND", "OR"))
        return None
    return axis - sum(int(other < axis) for other in reduced)


def _of_join(node: Any, states: Sequence[State]) -> State:
    """The rule for arrays that are joined along another axis than the rows'."""
    skipped = 0 if hasattr(node.op, "axis") else 1  # by the version of PyTensor
    joined = _number(node.inputs[0]) if skipped else node.op.axis
    axis = states[skipped]
    _require(all(x == axis for x in states[skipped:]) and joined % node.outputs[0].ndim != axis)
    return axis


def _state(node: Any, states: Sequence[State]) -> State:
    """Return the state of a node's outputs, given that some input's is not None."""
    names = lineage(node.op.__class__)
    name = names[0] if names else ""
    first = states[0]
    if name in ("ScalarFromTensor", "TensorFromScalar"):
        return first
    if any(map(_is_length, states)):
        return _of_lengths(node, states)
    if names and isinstance(node.op, Elemwise):
        return _common_axis(node.inputs, states, node.outputs[0].ndim)
    if name in ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"):
        return _of_part(node, states)
    if name == "Join":
        return _of_join(node, states)
    if name == "Dot":
        _require(node.outputs[0].ndim == 2 and list(states) in ([0, None], [None, 1]))
        return 0 if first == 0 else 1

    _require(all(state is None for state in states[1:]))
    assert isinstance(first, int)
    if "CheckAndRaise" in names or "ViewOp" in names:
        return first
    if name == "DimShuffle":
        _require(first in node.op.new_order)
        return int(node.op.new_order.index(first))
    if name == "Shape":
        return np.arange(node.inputs[0].ndim) == first
    if name == "Shape_i":
        return np.array(True) if node.op.i == first else None
    if name in ("Softmax", "LogSoftmax"):
        _require(_of_reduction(node, first) is not None)
        return first
    _require("CAReduce" in names or name == "LogSumExp")
    return _of_reduction(node, first)


def row_axes(
    terms: Sequence[Any], rows: Collection[Any], lengths: Collection[Any]
) -> list[int | None] | None:
    """Return the axis of the rows in each term, or None if the terms may not be padded.

    Parameters
    ----------
    terms : sequence of tensors
        Elementwise log densities. The axis is None for one that has no rows, as a prior's.
    rows : collection of shared variables
        The data that have a row along their first axis.
    lengths : collection of shared variables
        The lengths of dims that count those rows.
    """
    given: dict[int, State] = {id(x.container): 0 for x in rows}
    given |= {id(x.container): np.array(True) for x in lengths}
    shared = (x for x in graph_inputs(terms) if isinstance(x, SharedVariable))
    states = {x: given.get(id(x.container)) for x in shared}
    try:
        for node in toposort(terms):
            inputs = [states.get(x) for x in node.inputs]
            if any(state is not None for state in inputs):
                states.update(dict.fromkeys(node.outputs, _state(node, inputs)))
    except _MixesRowsError:
        return None
    axes = [states.get(term) for term in terms]
    return None if any(map(_is_length, axes)) else [x if x is None else int(x) for x in axes]
