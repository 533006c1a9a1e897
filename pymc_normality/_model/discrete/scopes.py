"""Which discrete scalars each element of a value depends on, carried forwards through its graph.

The *scopes* of a value are a boolean matrix with a row for each of its raveled elements, and a
column for each scalar. They follow from the operations and the data, and never from the values of
unknowns. An op with no rule makes every element depend on all that its inputs depend on.
"""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from pymc_normality._core.compat import op_name
from pymc_normality._core.density import Array
from pymc_normality._core.factor_graph.factors import pattern_of
from pymc_normality._core.factor_graph.order import TooManyStatesError
from pymc_normality._model.discrete import moves
from pymc_normality._model.discrete.limits import MAX_JOINT_STATES
from pymc_normality._model.discrete.traced import Traced
from pymc_normality._tape.derivatives import positions

Scopes: TypeAlias = sparse.csr_array

MAX_SCOPE = MAX_JOINT_STATES.bit_length() - 1  # scalars, if each has only two states


def scopes_of(output: Any, sources: Mapping[Any, Array], scalars: int, traced: Traced) -> Scopes:
    """Return the scopes of a value, of shape (elements, scalars).

    Parameters
    ----------
    output : TensorVariable
    sources : mapping
        From each variable whose elements are the scalars, to the numbers of those. No other path
        leads from a discrete input to the output.
    scalars : int
        How many there are in all.
    traced : Traced

    Raises
    ------
    TooManyStatesError
        If an element depends on more than ``MAX_SCOPE`` scalars.
    """
    walk = _Walk(traced, scalars)
    size = traced.value(output).size
    every = np.concatenate([np.zeros(0, int), *(x.ravel() for x in sources.values())])
    # One number that is made of single scalars, as in a Python loop, is not worth the walk.
    is_plain = every.size <= 1 or (size == 1 and every.size == len(sources))
    if is_plain or traced.is_opaque(output):
        return _checked(pattern_of(every[None], scalars))[np.zeros(size, int)]

    for x, numbers in sources.items():
        walk.scopes[x] = pattern_of(numbers.reshape(-1, 1), scalars)
    for node in traced.varying_nodes(output, sources):
        for x in node.outputs:
            walk.scopes[x] = _checked(walk.through(node, x))
    return walk.of(output)


def _checked(scopes: Scopes) -> Scopes:
    lengths = np.diff(scopes.indptr)
    if lengths.max(initial=0) > MAX_SCOPE:
        raise TooManyStatesError(scopes[[lengths.argmax()]].indices)
    return scopes


def _picked(scopes: Scopes, rows: Array, shape: tuple[int, ...], kept: Any = True) -> Scopes:
    """Return the scopes in these rows, broadcast to a shape; empty ones where not ``kept``."""
    if np.all(kept):
        return scopes[np.broadcast_to(rows, shape).ravel()]
    padded = sparse.vstack([scopes, Scopes((1, scopes.shape[1]), dtype=bool)], format="csr")
    return padded[np.broadcast_to(np.where(kept, rows, scopes.shape[0]), shape).ravel()]


def _united(scopes: Scopes, targets: Array, size: int) -> Scopes:
    """Return ``size`` unions of the scopes, each of which goes to its element of ``targets``."""
    return _checked((pattern_of(targets.reshape(-1, 1), size).T @ scopes).tocsr())


def _lines(shape: tuple[int, ...], axes: Sequence[int]) -> Array:
    """Return a number for each line along some axes, in an array with those axes of length one."""
    reduced = [1 if axis in axes else n for axis, n in enumerate(shape)]
    return np.arange(np.prod(reduced, dtype=int)).reshape(reduced)


class _Walk:
    """The rules that give the scopes of a node's output from those of its inputs."""

    def __init__(self, traced: Traced, scalars: int) -> None:
        self.scopes: dict[Any, Scopes] = {}
        self._traced = traced
        self._scalars = scalars

    def _none(self, size: int) -> Scopes:
        return Scopes((size, self._scalars), dtype=bool)

    def of(self, x: Any) -> Scopes:
        return self.scopes[x] if x in self.scopes else self._none(self._traced.value(x).size)

    def _fixed(self, x: Any) -> Any:
        """Return a variable's value if the data fix it, and otherwise None."""
        return None if self._traced.depends(x) else self._traced.value(x)

    def _along(self, x: Any, axes: Sequence[int]) -> tuple[Scopes, Array]:
        """Return the unions of a variable's scopes along some axes, and the ``_lines`` of those."""
        shape = self._traced.value(x).shape
        lines = _lines(shape, [axis % len(shape) for axis in axes])
        return _united(self.of(x), np.broadcast_to(lines, shape), lines.size), lines

    def through(self, node: Any, output: Any) -> Scopes:
        """Return the scopes of one of a node's outputs."""
        shape = self._traced.value(output).shape
        core_name = op_name(getattr(node.op, "core_op", node.op))
        if moves.is_a(node, "Elemwise"):
            return self._elementwise(node, shape)
        if moves.is_gather(node):
            return self._gather(node, shape)
        if moves.is_write(node):
            return self._write(node, shape)
        if moves.is_move(node):
            joined = sparse.vstack([self.of(node.inputs[i]) for i in moves.operands(node)], "csr")
            values = [self._traced.value(x) for x in node.inputs]
            return _picked(joined, moves.moved_positions(node, values), shape)
        if moves.is_a(node, "CheckAndRaise") and self.scopes.keys().isdisjoint(node.inputs[1:]):
            return self.of(node.inputs[0])
        if moves.is_a(node, "CAReduce", "Argmax", "CumOp", "Softmax", "LogSoftmax"):
            axes = range(node.inputs[0].ndim) if node.op.axis is None else np.ravel(node.op.axis)
            unions, lines = self._along(node.inputs[0], list(axes))
            if moves.is_a(node, "CAReduce", "Argmax"):
                return unions
            return _picked(unions, lines, self._traced.value(node.inputs[0]).shape)
        if core_name in ("Dot", "sparse.StructuredDot") and min(x.ndim for x in node.inputs) > 1:
            return self._product(node, shape)
        batch_axes = node.op.batch_ndim(node) if moves.is_a(node, "Blockwise") else 0
        return self._blockwise(node, shape, batch_axes)

    def _elementwise(self, node: Any, shape: tuple[int, ...]) -> Scopes:
        """An element depends on no operand that the data multiply by zero, or do not choose."""
        name = op_name(node.op)
        kept: list[Any] = [True] * len(node.inputs)
        if name == "Second":
            kept[0] = False
        elif name == "Switch" and (condition := self._fixed(node.inputs[0])) is not None:
            kept[1:] = condition != 0, condition == 0
        elif name == "Mul":
            fixed = [x for x in map(self._fixed, node.inputs) if x is not None]
            kept = [np.all(np.broadcast_arrays(True, *fixed), axis=0)] * len(kept)
        total = self._none(int(np.prod(shape)))
        for x, is_kept in zip(node.inputs, kept, strict=True):
            if x in self.scopes:
                total += _picked(self.of(x), positions(self._traced.value(x)), shape, is_kept)
        return total

    def _blockwise(self, node: Any, shape: tuple[int, ...], batch_axes: int) -> Scopes:
        """Each block of the output depends on all of the same block of every input."""
        total = self._none(int(np.prod(shape)))
        for x in node.inputs:
            if x in self.scopes:
                unions, blocks = self._along(x, range(batch_axes, x.ndim))
                blocks = blocks.reshape(blocks.shape[:batch_axes] + (1,) * len(shape[batch_axes:]))
                total += _picked(unions, blocks, shape)
        return total

    def _product(self, node: Any, shape: tuple[int, ...]) -> Scopes:
        """An element of ``a @ b`` depends on a row and a column, but for the zeros of data."""
        total = self._none(int(np.prod(shape)))
        for side, x in enumerate(node.inputs):
            if x not in self.scopes:
                continue
            data = self._fixed(node.inputs[1 - side])
            if data is None or len(shape) > 2:
                total += _picked(*self._along(x, [-1 - side]), shape)
                continue
            nonzero = sparse.csr_array(data != 0)
            same = sparse.eye_array(shape[side], dtype=bool)
            links = sparse.kron(nonzero, same) if side else sparse.kron(same, nonzero.T)
            total += links.astype(bool).tocsr() @ self.of(x)
        return total

    def _indexed(self, node: Any) -> tuple[tuple[Any, ...], list[int], Scopes]:
        """Read an index of which some entries may be discrete.

        Returns the index with zeros for those entries, the axes that they index, and for each
        element that is picked the scopes of its index.
        """
        inputs = moves.index_inputs(node)
        shape = self._traced.value(node.inputs[0]).shape
        symbolic = moves.as_index(node, inputs)
        index = list(moves.as_index(node, [self._traced.value(x) for x in inputs]))
        axes = {}
        axis = 0
        for i, (entry, value) in enumerate(zip(symbolic, index, strict=True)):
            if not isinstance(entry, slice) and entry in self.scopes:
                axes[i] = axis
                index[i] = np.zeros_like(value)
            is_mask = getattr(value, "dtype", None) == np.dtype(bool)
            axis += value.ndim if is_mask else value is not None

        total = self._none(np.broadcast_to(0, shape)[tuple(index)].size)
        for i, axis in axes.items():
            # Index an array that holds, along this axis, the positions in the index itself.
            along = np.arange(index[i].size).reshape(-1, *[1] * (len(shape) - axis - 1))
            marks = np.broadcast_to(along, (*shape[:axis], along.size, *shape[axis + 1 :]))
            feeding = marks[(*index[:i], positions(index[i]), *index[i + 1 :])]
            total += _picked(self.of(symbolic[i]), feeding, feeding.shape)
        return tuple(index), list(axes.values()), total

    def _gather(self, node: Any, shape: tuple[int, ...]) -> Scopes:
        """An element depends on its index, and on every element that the index could pick."""
        index, axes, of_index = self._indexed(node)
        x = node.inputs[0]
        unions, lines = self._along(x, axes)
        picked = np.broadcast_to(lines, self._traced.value(x).shape)[index]
        return of_index + _picked(unions, picked, shape)

    def _write(self, node: Any, shape: tuple[int, ...]) -> Scopes:
        """An element depends on all that could be written to it, and on itself unless it is set."""
        index, axes, of_index = self._indexed(node)
        x, y = node.inputs[:2]
        lines = _lines(shape, axes)
        targets = np.broadcast_to(lines, shape)[index]
        written = of_index + _picked(self.of(y), positions(self._traced.value(y)), targets.shape)
        kept = np.ones(shape, bool)
        if node.op.set_instead_of_inc and not axes:
            kept[index] = False
        before = _picked(self.of(x), positions(kept), shape, kept)
        return before + _picked(_united(written, targets, lines.size), lines, shape)
