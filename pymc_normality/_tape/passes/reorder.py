"""Put a long axis last, and take common factors out of sums.

NumPy's inner loop runs along the last axis in memory. With a row for each observation and a few
columns, it starts anew every few elements, and is several times slower.
"""

from typing import Any

import numpy as np

from pymc_normality._tape.passes.base import LONG, Pass, Program, is_pointwise
from pymc_normality._tape.primitives import shapes
from pymc_normality._tape.primitives.reductions import dot, reduce_axes, softmax_shift, sum_last
from pymc_normality._tape.tape import Slot, Step, slots_in

MAX_COLUMNS = 16  # of a tall array; with more, the inner loop is long enough
MAX_DEPTH = 12  # steps that are followed back from a sum

# A function and its further arguments, which put a common factor back on a total.
_Factor = tuple[Any, ...]


def is_tall(x: Any) -> bool:
    """Whether a value is a table of many rows and few columns."""
    if x.ndim != 2:
        return False
    rows, columns = x.shape
    return 1 < columns <= MAX_COLUMNS and rows >= max(4 * columns, LONG // 4)


def _other_axis(axis: int) -> int:
    """Return where an axis of a matrix, -1 or -2, lies in its transpose."""
    return -3 - axis


def _is_float_scalar(x: Any) -> bool:
    return x.size == 1 and x.dtype == float


class _Reorder(Pass):
    def rewrite(self, step: Step, args: list[Any]) -> Any:
        result = None
        if slots_in(args):
            result = self._long_sum(step, args) or self._on_transposes(step, args)
        return self.copy(step, args) if result is None else result

    def _transpose(self, x: Any) -> Any:
        """Return the transpose of an argument. Two transpositions in a row cancel."""
        if isinstance(x, np.ndarray):
            return np.ascontiguousarray(np.atleast_2d(shapes.compact(x)).T)
        if not isinstance(x, Slot):
            return x
        if 1 in x.shape:
            return shapes.reshape(self.tape, x, x.shape[::-1])
        function, args = self.tape.origin(x)
        if function is np.swapaxes and args[1:] == (-1, -2):
            return args[0]
        return self.tape.call(np.swapaxes, x, -1, -2)

    def _on_transposes(self, step: Step, args: list[Any]) -> Any:
        """Record a step on tall arrays as one on their transposes; None if it is no such step."""
        function = step.function
        transpose = self._transpose
        if function is np.take and args[2] in (1, -1) and args[0].ndim == 1:
            return self._take(args[0], args[1], is_tall(step.result))
        if function in (reduce_axes, sum_last, softmax_shift) and is_tall(args[0]):
            return self._reduction(function, args)
        if not is_tall(step.result):
            return None
        if is_pointwise(step):
            result = self.tape.call(function, *map(transpose, args))
            return transpose(shapes.broadcast(self.tape, result, step.result.shape[::-1]))
        if function is shapes.concatenate_batch:
            parts = [
                shapes.broadcast(self.tape, transpose(x), old.shape[::-1])
                for x, old in zip(args[1:], step.args[1:], strict=True)
            ]
            return transpose(shapes.concatenate(self.tape, parts, _other_axis(args[0])))
        return None

    def _take(self, vector: Any, index: Any, result_is_tall: bool) -> Any:
        """Record ``vector[index]``, where the vector may be a raveled tall array."""
        function, args = self.tape.origin(vector)
        if function is shapes.reshape_batch and is_tall(args[0]):
            tall = args[0]
            vector = shapes.reshape(self.tape, self._transpose(tall), (tall.size,))
            index = np.arange(tall.size).reshape(tall.shape[::-1]).T.ravel()[index]
        if not result_is_tall:
            return self.tape.call(np.take, vector, index, 1)
        return self._transpose(self.tape.call(np.take, vector, np.ascontiguousarray(index.T), 1))

    def _reduction(self, function: Any, args: list[Any]) -> Any:
        """Record a reduction of a tall array as one of its transpose."""
        if function is sum_last:
            function = reduce_axes
            args = [args[0], np.add, (-1,)]
        wide = self._transpose(args[0])
        axes = tuple(sorted(map(_other_axis, args[-1])))
        if function is softmax_shift:  # which keeps its axes
            return self._transpose(self.tape.call(softmax_shift, wide, axes))
        return self.tape.call(reduce_axes, wide, args[1], axes)

    def _long_sum(self, step: Step, args: list[Any]) -> Any:
        """Record the sum of all of a long array with less work; None if the step is no such sum."""
        x = args[0]
        is_sum = step.function is reduce_axes and args[1] is np.add
        if not (is_sum and step.result.size == 1 and x.size >= LONG and x.dtype == float):
            return None
        return shapes.reshape(self.tape, self._total(x, MAX_DEPTH), step.result.shape)

    def _without_factors(self, x: Any, depth: int) -> tuple[Any, list[_Factor]]:
        """Return an array without its scalar factors, and the steps that put them back in order."""
        function, args = self.tape.origin(x) if depth else (None, ())
        factor: _Factor
        if function is np.negative:
            inner = args[0]
            factor = (np.negative,)
        elif function in (np.multiply, np.divide) and _is_float_scalar(args[1]):
            inner = args[0]
            factor = (function, shapes.reshape(self.tape, args[1], ()))
        elif function is np.multiply and _is_float_scalar(args[0]):
            inner = args[1]
            factor = (function, shapes.reshape(self.tape, args[0], ()))
        else:
            return x, []
        if inner.dtype != float:
            return x, []
        core, inner_factors = self._without_factors(inner, depth - 1)
        return core, [*inner_factors, factor]

    def _total(self, x: Any, depth: int) -> Any:
        """Record the sum of all elements, looking back through at most ``depth`` steps.

        A sum of two long arrays is not split, since their totals may be large and cancel.
        """
        call = self.tape.call
        x, factors = self._without_factors(x, depth)
        function, args = self.tape.origin(x) if depth else (None, ())
        if function is np.square:
            function = np.multiply
            args = (args[0], args[0])
        floats = all(isinstance(arg, Slot | np.ndarray) and arg.dtype == float for arg in args)
        if not isinstance(x, Slot):
            total = np.asarray(x.sum())
        elif function in (shapes.reshape_batch, np.swapaxes):
            total = self._total(args[0], depth - 1)
        elif function in (np.add, np.subtract) and floats and any(map(_is_float_scalar, args)):
            count = np.asarray(float(x.size))
            parts = [
                call(np.multiply, count, shapes.reshape(self.tape, arg, ()))
                if arg.size == 1
                else self._total(arg, depth - 1)
                for arg in args
            ]
            total = call(function, *parts)
        elif function is np.multiply and floats and args[0].shape == args[1].shape:
            a, a_factors = self._without_factors(args[0], depth - 1)
            b, b_factors = self._without_factors(args[1], depth - 1)
            total = call(dot, *(shapes.reshape(self.tape, y, (x.size,)) for y in (a, b)))
            factors = [*a_factors, *b_factors, *factors]
        else:
            total = call(reduce_axes, x, np.add, shapes.from_end(None, x.ndim))
        for operation, *operands in factors:
            total = call(operation, total, *operands)
        return total


def reordered(program: Program) -> Program:
    """Return the program with its tall arrays transposed, and its long sums made cheaper."""
    return _Reorder(program).run()
