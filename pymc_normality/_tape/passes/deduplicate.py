"""Compute equal elements once, and unused ones not at all.

Two elements are equal if the same steps make them of the same coordinates and equal data. So equal
rows of a table merge, and so does any part of a likelihood that repeats: the predictor of a group,
or the log gamma function of a count. A sum then weighs each element by how often it occurs.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from pymc_normality._core.density import Array
from pymc_normality._core.sparse import summed
from pymc_normality._tape.derivatives import positions
from pymc_normality._tape.passes.base import (
    LONG,
    Program,
    is_pointwise,
    move,
    moved_operands,
    uniform_value,
)
from pymc_normality._tape.passes.distinct import (
    MAX_SHARE,
    Labels,
    equal_rows,
    equal_sparse_rows,
    joint_labels,
)
from pymc_normality._tape.passes.gathered import ZERO, Gathered, GatheringPass, are_aligned
from pymc_normality._tape.passes.reorder import MAX_COLUMNS
from pymc_normality._tape.primitives import indexing, shapes
from pymc_normality._tape.primitives.products import matmul
from pymc_normality._tape.primitives.reductions import reduce_axes, sum_last
from pymc_normality._tape.primitives.shapes import compact
from pymc_normality._tape.primitives.sparse import sparse_matmul
from pymc_normality._tape.primitives.table import primitive_of
from pymc_normality._tape.tape import Slot, Step, slots_in

MAX_ROW_LENGTH = 64  # longer rows are not compared


def _nonzero_mask(function: Any, args: Sequence[Any]) -> Array | None:
    """Return where a result may be other than ``ZERO``, so that a sparse gradient stays sparse.

    None means everywhere.
    """
    masks = [x.index != ZERO if isinstance(x, Gathered) and x.has_zeros else None for x in args]
    if function is np.add:
        return None if masks[0] is None or masks[1] is None else masks[0] | masks[1]
    factors = [mask for mask in masks[: primitive_of(function).zero_factors] if mask is not None]
    return reduce(np.logical_and, factors) if factors else None


def _for_source(matrix: Any, x: Gathered) -> sparse.csr_array:
    """Return the sparse matrix that does to the source of x what this one does to the raveled x."""
    pairs = matrix.tocoo()
    columns = x.index.ravel()[pairs.col]
    kept = columns != ZERO
    shape = matrix.shape[0], x.source.size
    return sparse.csr_array((pairs.data[kept], (pairs.row[kept], columns[kept])), shape)


class _Deduplicate(GatheringPass):
    """Each method that rewrites a kind of step returns None if it would gain nothing."""

    def __init__(self, program: Program, live: Mapping[Slot, Array]) -> None:
        super().__init__(program)
        self._live = live

    def rewrite(self, step: Step, args: list[Any]) -> Any:
        function = step.function
        sizes = [x.size for x in slots_in((step.result, *step.args))]
        has_gathered = any(isinstance(x, Gathered) for x in args)
        is_long = bool(slots_in(args)) and max(sizes) >= LONG
        if min(sizes) == 0 or not (has_gathered or is_long):
            return self.copy(step, args)
        result = None
        if operands := moved_operands(step):
            result = self._move(step, args, operands)
        elif is_pointwise(step):
            result = self._pointwise(step, args)
        elif function is indexing.update:
            result = self._adding_update(step, args)
        elif function is indexing.scatter_add:
            result = self._scatter_add(*args)
        elif function is summed and has_gathered:
            result = self._sparse_product(*args) if len(args[1].shape) == 1 else None
        elif function is sparse_matmul:
            result = self._sparse_matmul(*args)
        elif function is matmul:
            result = self._matmul(*args)
        elif isinstance(args[0], Gathered):
            result = self._reduction(step, args) or self._by_row(step, args)
        return self.copy(step, args) if result is None else result

    def _move(self, step: Step, args: list[Any], operands: list[int]) -> Gathered | None:
        """Rewrite a step that only moves elements, by moving their indices."""
        values = {i: args[i] for i in operands}
        zeros = []
        if step.function is indexing.update:
            zeros = [i for i, x in values.items() if uniform_value(x) == 0]
        others = {i: x for i, x in values.items() if i not in zeros}
        if not any(isinstance(x, Gathered) for x in values.values()):
            distinct = sum(np.size(compact(x)) for x in others.values())
            if distinct > MAX_SHARE * step.result.size:
                return None
        parts = {i: self.as_gathered(x) for i, x in others.items()}
        sources = list(dict.fromkeys(x.source for x in parts.values()))
        if any(x.dtype != step.result.dtype for x in sources):
            return None
        starts = dict(zip(sources, np.cumsum([0, *(x.size for x in sources)]), strict=False))
        indices = {i: np.broadcast_to(ZERO, np.shape(values[i])) for i in zeros}
        for i, x in parts.items():
            start = starts[x.source]
            indices[i] = np.where(x.index == ZERO, ZERO, x.index + start) if start else x.index
        return Gathered(shapes.concatenate(self.tape, sources, -1), move(step, indices))

    def _adding_update(self, step: Step, args: list[Any]) -> Gathered | None:
        """Rewrite ``x[indices] += y``, as in the gradient of a slice. Onto zeros it is a move."""
        x, y = args[:2]
        setting = Step(step.function, (*step.args[:3], False), step.result)
        if uniform_value(x) == 0:
            return self._move(setting, args, [0, 1])
        if not (isinstance(x, Gathered) and isinstance(y, Gathered)):
            return None
        y_among_zeros = move(setting, {0: np.broadcast_to(ZERO, x.shape), 1: y.index})
        adding = Step(np.add, (step.result, step.result), step.result)
        return self._pointwise(adding, [x, Gathered(y.source, y_among_zeros)])

    def _pointwise(self, step: Step, args: list[Any]) -> Gathered | None:
        """Apply a pointwise function once to each distinct combination of its arguments."""
        if step.result.size < LONG or step.result.dtype.kind not in "bif":
            return None
        shape = step.result.shape
        most = MAX_SHARE * step.result.size
        arrays = [x for x in args if getattr(x, "size", 1) > 1]
        nonzero = _nonzero_mask(step.function, args)
        wanted = self._live.get(step.result)  # the elements to compute, or None for all
        if nonzero is not None:
            wanted = np.broadcast_to(nonzero if wanted is None else nonzero & wanted, shape)
            if not wanted.any():
                return None
        elif wanted is None and are_aligned(arrays) and arrays[0].source.size <= most:
            sources = [self.elements_at(x, None, shape) for x in args]
            return Gathered(self.tape.call(step.function, *sources), arrays[0].index)
        elif wanted is None and any(x.size > most for x in slots_in(arrays)):
            return None

        labels = self._combinations(arrays, wanted, most)
        if labels is None:
            return None
        if wanted is None:
            places = np.unravel_index(labels.representatives(), labels.numbers.shape)
            index = np.broadcast_to(labels.numbers, shape)
        else:
            places = np.unravel_index(np.flatnonzero(wanted)[labels.representatives()], shape)
            index = np.full(shape, 0 if nonzero is None else ZERO)  # a dead element may be any
            index[wanted] = labels.numbers
        source = self.tape.call(step.function, *(self.elements_at(x, places, shape) for x in args))
        return Gathered(shapes.broadcast(self.tape, source, (labels.count,)), index)

    def _combinations(self, arrays: list[Any], wanted: Array | None, most: float) -> Labels | None:
        """Number the distinct combinations of the arrays' elements; None if over ``most``."""
        parts = []
        for x in arrays:
            labels = self.labels(x, even_if_varied=wanted is not None or compact(x).size <= most)
            if labels is None:
                return None
            parts.append(labels)
        combinations = joint_labels(parts, wanted)
        return combinations if combinations.count <= most else None

    def _sparse_product(self, matrix: Any, x: Gathered) -> Any:
        """Record a fixed sparse matrix times the raveled x, as a product with the source of x."""
        return self.tape.call(summed, _for_source(matrix, x), x.source)

    def _sparse_matmul(self, matrix: Any, x: Any) -> Any:
        """Rewrite a model's sparse product, on the distinct rows and the distinct elements of x."""
        if isinstance(x, np.ndarray):
            return None
        shape = (*x.shape[:-1], matrix.shape[0])
        vectors = prod(x.shape[:-1])
        if isinstance(x, Gathered) and vectors <= MAX_COLUMNS:  # each takes a copy of the matrix
            matrix = _for_source(sparse.kron(sparse.eye_array(vectors), matrix, format="coo"), x)
            x = x.source
        x = self.materialize(x)
        rows = equal_sparse_rows(matrix) if matrix.shape[0] >= LONG else None
        if rows is None:
            return shapes.reshape(self.tape, self.tape.call(sparse_matmul, matrix, x), shape)
        results = self.tape.call(sparse_matmul, matrix[rows.representatives()], x)
        return Gathered(self.flat(results), positions(results)[..., rows.numbers].reshape(shape))

    def _scatter_add(self, x: Any, y: Any, matrix: Any) -> Any:
        """Rewrite ``x + matrix @ y``, which is a move if x is zero and no two targets are equal."""
        onto_zeros = uniform_value(x) == 0
        if onto_zeros and np.diff(matrix.indptr).max() == 1 and (matrix.data == 1).all():
            y = self.as_gathered(y)
            index = np.full(matrix.shape[0], ZERO)
            index[np.diff(matrix.indptr) > 0] = y.index[matrix.indices]
            return Gathered(y.source, index) if y.source.size <= MAX_SHARE * index.size else None
        if not isinstance(y, Gathered):
            return None
        total = self._sparse_product(matrix, y)
        return total if onto_zeros else self.tape.call(np.add, self.materialize(x), total)

    def _reduction(self, step: Step, args: list[Any]) -> Any:
        """Rewrite a sum, or an idempotent reduction of a whole array, on the distinct elements."""
        if step.function is reduce_axes:
            x, ufunc, axes = args
        elif step.function is sum_last:
            x = args[0]
            ufunc = np.add
            axes = (-1,)
        else:
            return None
        shape = step.result.shape
        is_sum = ufunc is np.add and x.source.dtype == float
        if step.result.size == 1 and (is_sum or primitive_of(ufunc).idempotent):
            return shapes.reshape(self.tape, self._whole_reduction(x, ufunc, is_sum), shape)
        if not is_sum:
            return None
        if axes == (-1,) and (by_row := self._by_row(step, args)):
            return by_row
        targets = np.expand_dims(positions(step.result), axes)
        pairs = np.broadcast_to(targets, x.shape).ravel(), np.arange(x.size)
        matrix = sparse.coo_array((np.ones(x.size), pairs), (step.result.size, x.size))
        return shapes.reshape(self.tape, self._sparse_product(matrix, x), shape)

    def _whole_reduction(self, x: Gathered, ufunc: np.ufunc, is_sum: bool) -> Any:
        """Reduce the distinct elements to a scalar. A sum weighs them by their counts."""
        counts = np.bincount(x.index.ravel() + 1)  # the first is that of ZERO
        used = np.flatnonzero(counts[1:]) if is_sum else np.flatnonzero(counts) - 1
        if not used.size:
            return np.zeros(())
        values = self.take(x.source, used, used.shape)
        if is_sum and (counts[used + 1] > 1).any():
            values = self.tape.call(np.multiply, counts[used + 1].astype(float), values)
        return self.tape.call(reduce_axes, values, ufunc, (-1,))

    def _distinct_rows(self, x: Gathered) -> tuple[Labels, Slot] | None:
        """Return the labels of the rows and the distinct rows themselves, if those are few."""
        if x.shape[-1] > MAX_ROW_LENGTH:
            return None
        index = x.index.reshape(-1, x.shape[-1])
        rows = equal_rows(index)
        if rows is None:
            return None
        distinct = index[rows.representatives()]
        return rows, self.take(x.source, distinct, distinct.shape)

    def _for_all_rows(self, results: Slot, rows: Labels, shape: tuple[int, ...]) -> Gathered:
        """Return an array of this shape, from the results for its distinct rows."""
        index = np.arange(results.size).reshape(rows.count, -1)[rows.numbers]
        return Gathered(self.flat(results), index.reshape(shape))

    def _by_row(self, step: Step, args: Sequence[Any]) -> Gathered | None:
        """Apply a function that works along the last axis to the distinct rows only."""
        along_last = primitive_of(step.function).along_axes and args[-1] in (-1, (-1,))
        if not (along_last or step.function is sum_last):
            return None
        distinct = self._distinct_rows(args[0])
        if distinct is None:
            return None
        rows, values = distinct
        results = self.tape.call(step.function, values, *args[1:])
        return self._for_all_rows(results, rows, step.result.shape)

    def _matmul(self, a: Any, b: Any) -> Any:
        """Rewrite a product of two matrices, of which one is fixed."""
        if len(a.shape) != 2 or len(b.shape) != 2:
            return None
        if isinstance(a, np.ndarray):
            return self._fixed_times(a, b)
        if not isinstance(b, np.ndarray):
            return None
        result = self._fixed_times(b.T, self.transposed(a))
        return None if result is None else self.transposed(result)

    def _fixed_times(self, matrix: Array, x: Any) -> Any:
        """Rewrite ``matrix @ x`` if either has many equal rows."""
        if matrix.dtype != float:
            return None
        is_long = isinstance(x, Gathered) and len(x.index) >= LONG
        distinct = self._distinct_rows(x) if is_long else None
        if distinct:  # add up the columns of the matrix that meet equal rows of x
            rows, values = distinct
            pairs = rows.numbers, np.arange(len(x.index))
            adding = sparse.csr_array((np.ones(len(x.index)), pairs))
            return self.tape.call(matmul, (adding @ matrix.T).T, values)
        matrix_rows = equal_rows(matrix) if len(matrix) >= LONG else None
        if matrix_rows is None:
            return None
        results = self.tape.call(matmul, matrix[matrix_rows.representatives()], self.materialize(x))
        return self._for_all_rows(results, matrix_rows, (len(matrix), x.shape[1]))


def deduplicated(program: Program, live: Mapping[Slot, Array] | None = None) -> Program:
    """Return the program on distinct elements. Of a slot in ``live``, only those marked count."""
    return _Deduplicate(program, live or {}).run()
