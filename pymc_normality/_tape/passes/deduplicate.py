"""Compute equal elements once, and unused ones not at all.

Two elements are equal if the same steps make them of the same coordinates and equal data. So equal
rows of a table merge, and so does any part of a likelihood that repeats: the predictor of a group,
or the log gamma function of a count. A sum then weighs each element by how often it occurs.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from pymc_normality._core.density import Array
from pymc_normality._core.sparse import summed
from pymc_normality._tape import elementwise, linalg, shapes
from pymc_normality._tape.derivatives import _peak
from pymc_normality._tape.passes.base import (
    LONG,
    Pass,
    Program,
    compact,
    is_pointwise,
    move,
    moved_operands,
    uniform,
)
from pymc_normality._tape.passes.distinct import (
    SHARE,
    Labels,
    equal_rows,
    is_varied,
    jointly,
    labelled,
)
from pymc_normality._tape.tape import Slot, Step

ZERO = -1  # the index of an element that nothing was added to, as in a gradient
WIDE = 64  # rows of more elements than this are not compared
_IDEMPOTENT = (np.bitwise_and, np.bitwise_or, np.maximum, np.minimum)
_BY_ROW = (elementwise._reduce, _peak, np.cumsum, np.cumprod)


@dataclass(frozen=True, eq=False)
class Picked:
    """The array ``source[index]``, where ``source`` is a vector on the tape."""

    source: Slot
    index: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.index.shape

    @property
    def size(self) -> int:
        return self.index.size

    @property
    def has_zeros(self) -> bool:
        return bool(compact(self.index).min() == ZERO)


def _nonzero(function: Any, args: Sequence[Any]) -> Array | None:
    """Where a result may be other than ``ZERO``, so that a sparse gradient stays sparse."""
    masks = [x.index != ZERO if isinstance(x, Picked) and x.has_zeros else None for x in args]
    if function is np.add:
        return None if masks[0] is None or masks[1] is None else masks[0] | masks[1]
    factors = masks[: {np.multiply: 2, np.divide: 1, np.negative: 1}.get(function, 0)]
    found = [mask for mask in factors if mask is not None]
    return reduce(np.logical_and, found) if found else None


def _are_aligned(arrays: Sequence[Any]) -> bool:
    """Whether all pick the same places of like sources."""
    first = arrays[0]
    return (
        all(
            isinstance(x, Picked) and x.index is first.index and x.source.size == first.source.size
            for x in arrays
        )
        and not first.has_zeros
    )


class _Merging(Pass):
    def __init__(self, program: Program, needs: Mapping[Slot, Array]) -> None:
        super().__init__(program)
        self._needs = needs
        # By the id of a fixed array, which is kept too so that no other takes its id.
        self._labels: dict[int, tuple[Array, Labels | None]] = {}
        self._indices: dict[Any, list[Array]] = {}

    def step(self, step: Step, args: list[Any]) -> Any:
        function, found = step.function, None
        sizes = [x.size for x in (step.result, *step.args) if isinstance(x, Slot)]
        picked = any(isinstance(x, Picked) for x in args)
        moves = picked or any(isinstance(x, Slot) for x in args)
        if not (moves and min(sizes) and (picked or max(sizes) >= LONG)):
            return self.copy(step, args)
        if operands := moved_operands(step):
            found = self._moved(step, args, operands)
        elif is_pointwise(step):
            found = self._pointwise(step, args)
        elif function is shapes._update:
            found = self._added_to_zeros(step, args)
        elif function is shapes._scatter_add:
            found = self._scattered(*args)
        elif function is summed and picked:
            found = self._mapped(*args) if len(args[1].shape) == 1 else None
        elif function is linalg._matmul:
            found = self._product(step, *args)
        elif isinstance(args[0], Picked):
            found = self._reduced(step, args) or self._by_row(step, args)
        return self.copy(step, args) if found is None else found

    def plain(self, value: Any) -> Any:
        if not isinstance(value, Picked):
            return value
        return self._taken(value.source, compact(value.index), value.shape)

    def _flat(self, x: Any) -> Any:
        return shapes.reshape(self.tape, x, (x.size,))

    def _taken(self, source: Slot, index: Array, shape: tuple[int, ...]) -> Slot:
        """``source[index]`` on the tape, broadcast."""
        low, high = int(index.min()), int(index.max())
        if low == ZERO:
            source = shapes.concatenate(self.tape, [source, np.zeros(1, source.dtype)], -1)
            index, low, high = index % source.size, 0, source.size - 1
        if high + 1 - low == index.size and (np.diff(index.ravel()) == 1).all():
            if index.size < source.size:
                source = shapes.index(self.tape, source, (slice(low, high + 1),))
            found = shapes.reshape(self.tape, source, index.shape)
        else:
            found = self.tape.call(np.take, source, self._shared(index), 1)
        return shapes.broadcast(self.tape, found, shape)

    def _shared(self, index: Array) -> Array:
        """One array for equal indices, by which the tape knows a step that it has seen."""
        like = self._indices.setdefault((index.shape, int(index.sum())), [])
        found = next((x for x in like if np.array_equal(x, index)), None)
        if found is None:
            like.append(found := np.array(index, np.intp, order="C"))
        return found

    def _picked(self, x: Any) -> Picked:
        if isinstance(x, Picked):
            return x
        if isinstance(x, Slot):
            return Picked(self._flat(x), np.arange(x.size).reshape(x.shape))
        labels = labelled(values := compact(np.asarray(x)))
        source = shapes.batched(self.tape, values.ravel()[labels.representatives()])
        return Picked(source, np.broadcast_to(labels.numbers, np.shape(x)))

    def _moved(self, step: Step, args: list[Any], operands: list[int]) -> Picked | None:
        values = {i: args[i] for i in operands}
        zeros = [
            i for i, x in values.items() if step.function is shapes._update and uniform(x) == 0
        ]
        if not any(isinstance(x, Picked) for x in values.values()):
            distinct = sum(np.size(compact(x)) for i, x in values.items() if i not in zeros)
            if distinct > SHARE * step.result.size:
                return None
        parts = {i: self._picked(x) for i, x in values.items() if i not in zeros}
        sources = list(dict.fromkeys(x.source for x in parts.values()))
        if any(x.dtype != step.result.dtype for x in sources):
            return None
        starts = dict(zip(sources, np.cumsum([0, *(x.size for x in sources)]), strict=False))
        marks = {i: np.broadcast_to(ZERO, np.shape(values[i])) for i in zeros}
        for i, x in parts.items():
            start = starts[x.source]
            marks[i] = np.where(x.index == ZERO, ZERO, x.index + start) if start else x.index
        return Picked(shapes.concatenate(self.tape, sources, -1), move(step, marks))

    def _added_to_zeros(self, step: Step, args: list[Any]) -> Picked | None:
        """The gradient of a slice: an update that adds to zeros only moves elements."""
        x, y = args[:2]
        setting = Step(step.function, (*step.args[:3], False), step.result)
        if uniform(x) == 0:
            return self._moved(setting, args, [0, 1])
        if not (isinstance(x, Picked) and isinstance(y, Picked)):
            return None
        marks = {0: np.broadcast_to(ZERO, x.shape), 1: y.index}
        adding = Step(np.add, (step.result,) * 2, step.result)
        return self._pointwise(adding, [x, Picked(y.source, move(setting, marks))])

    def _labelled(self, x: Any, freely: bool) -> Labels | None:
        """Labels that broadcast as an operand does; unless ``freely``, None if they are many."""
        if isinstance(x, Picked):
            return Labels(compact(x.index) + 1, x.source.size + 1)
        if isinstance(x, Slot):
            return Labels(np.arange(x.size).reshape(x.shape), x.size)
        if id(x) not in self._labels or (freely and not self._labels[id(x)][1]):
            values = compact(x)
            self._labels[id(x)] = x, None if not freely and is_varied(values) else labelled(values)
        return self._labels[id(x)][1]

    def _pointwise(self, step: Step, args: list[Any]) -> Picked | None:
        shape, function, most = step.result.shape, step.function, SHARE * step.result.size
        if step.result.size < LONG or step.result.dtype.kind not in "bif":
            return None
        arrays = [x for x in args if getattr(x, "size", 1) > 1]
        nonzero, where = _nonzero(function, args), self._needs.get(step.result)
        if nonzero is not None:
            where = np.broadcast_to(nonzero if where is None else nonzero & where, shape)
            if not where.any():
                return None
        elif where is None and _are_aligned(arrays) and arrays[0].source.size <= most:
            on_sources = [self._operand(x, None, shape) for x in args]
            return Picked(self.tape.call(function, *on_sources), arrays[0].index)
        elif where is None and any(isinstance(x, Slot) and x.size > most for x in arrays):
            return None
        parts = []
        for x in arrays:
            if not (labels := self._labelled(x, where is not None or compact(x).size <= most)):
                return None
            parts.append(labels)
        if (labels := jointly(parts, where)).count > most:
            return None
        if where is None:
            at = np.unravel_index(labels.representatives(), labels.numbers.shape)
            index = np.broadcast_to(labels.numbers, shape)
        else:
            at = np.unravel_index(np.flatnonzero(where)[labels.representatives()], shape)
            index = np.full(shape, 0 if nonzero is None else ZERO)
            index[where] = labels.numbers
        found = self.tape.call(function, *(self._operand(x, at, shape) for x in args))
        return Picked(shapes.broadcast(self.tape, found, (labels.count,)), index)

    def _operand(self, x: Any, at: tuple[Array, ...] | None, shape: tuple[int, ...]) -> Any:
        """The operand at these places of the result; or with None, its whole source."""
        if not isinstance(x, Picked | Slot | np.ndarray):
            return x
        if x.size == 1:
            return self._flat(self.plain(x))
        if isinstance(x, np.ndarray):
            return np.broadcast_to(x, shape)[at]
        x = self._picked(x)
        if at is None:
            return x.source
        index = np.broadcast_to(x.index, shape)[at]
        return self._taken(x.source, index, index.shape)

    def _mapped(self, matrix: Any, x: Picked) -> Any:
        """A fixed sparse matrix times the elements in order, as one on their source."""
        pairs, index = matrix.tocoo(), x.index.ravel()
        kept = (columns := index[pairs.col]) != ZERO
        shape = matrix.shape[0], x.source.size
        merged = sparse.csr_array((pairs.data[kept], (pairs.row[kept], columns[kept])), shape)
        return self.tape.call(summed, merged, x.source)

    def _scattered(self, x: Any, y: Any, matrix: Any) -> Any:
        if uniform(x) == 0 and np.diff(matrix.indptr).max() == 1 and (matrix.data == 1).all():
            y, index = self._picked(y), np.full(matrix.shape[0], ZERO)
            index[np.diff(matrix.indptr) > 0] = y.index[matrix.indices]
            return Picked(y.source, index) if y.source.size <= SHARE * index.size else None
        if not isinstance(y, Picked):
            return None
        total = self._mapped(matrix, y)
        return total if uniform(x) == 0 else self.tape.call(np.add, self.plain(x), total)

    def _reduced(self, step: Step, args: list[Any]) -> Any:
        """A sum, or any reduction of the whole, on the distinct elements."""
        x, shape, call = args[0], step.result.shape, self.tape.call
        if step.function not in (elementwise._reduce, elementwise._sum_last):
            return None
        ufunc, axes = args[1:] or (np.add, (-1,))
        adds = ufunc is np.add and x.source.dtype == float
        if step.result.size == 1 and (adds or ufunc in _IDEMPOTENT):
            counts = np.bincount(x.index.ravel() + 1)
            used = np.flatnonzero(counts[1:]) if adds else np.flatnonzero(counts) - 1
            if not used.size:
                return np.zeros(shape)
            values = self._taken(x.source, used, used.shape)
            if adds and (counts[used + 1] > 1).any():
                values = call(np.multiply, counts[used + 1].astype(float), values)
            return shapes.reshape(self.tape, call(elementwise._reduce, values, ufunc, (-1,)), shape)
        if not adds:
            return None
        if axes == (-1,) and (by_row := self._by_row(step, args)):
            return by_row
        targets = np.expand_dims(np.arange(step.result.size).reshape(shape), axes)
        pairs = np.broadcast_to(targets, x.shape).ravel(), np.arange(x.size)
        matrix = sparse.coo_array((np.ones(x.size), pairs), (step.result.size, x.size))
        return shapes.reshape(self.tape, self._mapped(matrix, x), shape)

    def _rows(self, x: Picked) -> tuple[Labels, Slot] | None:
        """The distinct rows along the last axis, if they are few."""
        index = x.index.reshape(-1, x.shape[-1])
        if x.shape[-1] > WIDE or not (rows := equal_rows(index)):
            return None
        distinct = index[rows.representatives()]
        return rows, self._taken(x.source, distinct, distinct.shape)

    def _spread(self, found: Slot, rows: Labels, shape: tuple[int, ...]) -> Picked:
        index = np.arange(found.size).reshape(rows.count, -1)[rows.numbers]
        return Picked(self._flat(found), index.reshape(shape))

    def _by_row(self, step: Step, args: Sequence[Any]) -> Picked | None:
        along_last = step.function in _BY_ROW and args[-1] in (-1, (-1,))
        if not (along_last or step.function is elementwise._sum_last):
            return None
        if not (distinct := self._rows(args[0])):
            return None
        found = self.tape.call(step.function, distinct[1], *args[1:])
        return self._spread(found, distinct[0], step.result.shape)

    def _product(self, step: Step, a: Any, b: Any) -> Any:
        """A fixed matrix on either side of one that moves."""
        fixed = [isinstance(x, np.ndarray) for x in (a, b)]
        if not any(fixed) or len(a.shape) != 2 or len(b.shape) != 2:
            return None
        if fixed[0]:
            return self._fixed_times(a, b)
        found = self._fixed_times(b.T, self._transposed(a))
        return found and self._transposed(found)

    def _transposed(self, x: Any) -> Any:
        if isinstance(x, Picked):
            return Picked(x.source, x.index.T)
        if 1 in x.shape:
            return shapes.reshape(self.tape, x, x.shape[::-1])
        return self.tape.call(np.swapaxes, x, -1, -2)

    def _fixed_times(self, matrix: Array, x: Any) -> Any:
        if matrix.dtype != float:
            return None
        if isinstance(x, Picked) and len(x.index) >= LONG and (distinct := self._rows(x)):
            rows, values = distinct  # add up the columns that meet equal rows
            pairs = rows.numbers, np.arange(len(x.index))
            adding = sparse.csr_array((np.ones(len(x.index)), pairs))
            return self.tape.call(linalg._matmul, (adding @ matrix.T).T, values)
        if len(matrix) >= LONG and (equal := equal_rows(matrix)):
            found = self.tape.call(linalg._matmul, matrix[equal.representatives()], self.plain(x))
            return self._spread(found, equal, (len(matrix), x.shape[1]))
        return None


def merged(program: Program, needs: Mapping[Slot, Array] | None = None) -> Program:
    """The program on distinct elements. Of the slots in ``needs``, only those elements count."""
    return _Merging(program, needs or {}).run()
