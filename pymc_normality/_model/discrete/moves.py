"""Where an op that only rearranges elements puts each, found by running it on their positions."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_normality._core.compat import lineage, private
from pymc_normality._core.density import Array
from pymc_normality._tape.tape import Tape
from pymc_normality._tape.trace import record_node

# These keep the raveled elements of their first input as they are.
_VIEWS = (
    *("ViewOp", "DeepCopyOp", "SpecifyShape", "SpecifyAssumptions", "Reshape"),
    *("ScalarFromTensor", "TensorFromScalar"),
)
_GATHERS = ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
_WRITES = ("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")
_OTHER_MOVES = ("DimShuffle", "Alloc", "Repeat", "ExtractDiag", "Join", "MakeVector")


def is_a(node: Any, *names: str) -> bool:
    """Whether a node's op has the behaviour of one of these classes of PyTensor's."""
    return not set(names).isdisjoint(lineage(node.op.__class__))


def is_view(node: Any) -> bool:
    return is_a(node, *_VIEWS)


def is_gather(node: Any) -> bool:
    return is_a(node, *_GATHERS)


def is_write(node: Any) -> bool:
    return is_a(node, *_WRITES)


def is_move(node: Any) -> bool:
    """Whether each element of a node's one output is an element of one of its ``operands``."""
    return is_a(node, *_VIEWS, *_GATHERS, *_OTHER_MOVES)


def operands(node: Any) -> list[int]:
    """Return the positions of those inputs of a move that supply its elements."""
    if is_a(node, "Join", "MakeVector"):
        # The axis is an attribute or the first input, by the version of PyTensor.
        has_axis_input = is_a(node, "Join") and not hasattr(node.op, "axis")
        return list(range(int(has_axis_input), len(node.inputs)))
    return [0]


def moved_positions(node: Any, values: Sequence[Any]) -> Array:
    """Return where each element of a move's output lies among its raveled, joined ``operands``.

    ``values`` are those of the node's inputs. The result has the shape of the output.
    """
    args = list(values)
    start = 0
    for i in operands(node):
        args[i] = start + np.arange(values[i].size).reshape(values[i].shape)
        start += values[i].size
    if is_a(node, "MakeVector"):  # which would cast them to its own dtype
        return np.arange(start)
    return np.asarray(record_node(Tape(np.zeros(0)), node, args)[0], np.int64)


def index_inputs(node: Any) -> list[Any]:
    """Return the inputs of a gather or a write that make up its index."""
    return list(node.inputs[2 if is_write(node) else 1 :])


def as_index(node: Any, values: Sequence[Any]) -> tuple[Any, ...]:
    """Return the NumPy index that a gather or a write makes of values of its ``index_inputs``."""
    if hasattr(node.op, "idx_list"):
        return tuple(private("get_idx_list")([None, *values], node.op.idx_list))
    return tuple(values)
