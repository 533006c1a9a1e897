"""Put a long axis last, and take common factors out of sums.

NumPy's inner loop runs along the last axis in memory. With a row for each observation and a few
columns, it starts anew every few elements, and is several times slower.
"""

from typing import Any

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._tape import elementwise, shapes
from pymc_normality._tape.derivatives import _peak
from pymc_normality._tape.passes.base import LONG, Pass, Program, compact, is_pointwise
from pymc_normality._tape.tape import Slot, Step

NARROW = 16  # columns; with more, the inner loop is long enough
BLOCK = 2048  # products that are added in turn; the blocks are then added pairwise, as NumPy does
DEPTH = 12  # steps that are followed back from a sum


def dot(a: Array, b: Array) -> Array:
    """The sum of products along the last axis, without the array of products."""
    whole = a.shape[-1] // BLOCK * BLOCK
    rest = np.vecdot(a[..., whole:], b[..., whole:])
    if not whole:
        return rest
    blocks = (x[..., :whole].reshape(*x.shape[:-1], -1, BLOCK) for x in (a, b))
    return np.vecdot(*blocks).sum(axis=-1) + rest


def is_tall(x: Any) -> bool:
    """Whether this is a table of many rows and few columns."""
    return x.ndim == 2 and 1 < x.shape[1] <= NARROW and x.shape[0] >= max(4 * x.shape[1], LONG // 4)


class _Arranging(Pass):
    def step(self, step: Step, args: list[Any]) -> Any:
        found = None
        if any(isinstance(x, Slot) for x in args):
            found = self._summed(step, args) or self._turned(step, args)
        return self.copy(step, args) if found is None else found

    def _turn(self, x: Any) -> Any:
        if isinstance(x, np.ndarray):
            return np.ascontiguousarray(np.atleast_2d(compact(x)).T)
        if not isinstance(x, Slot):
            return x
        if 1 in x.shape:
            return shapes.reshape(self.tape, x, x.shape[::-1])
        function, args = self.tape.origin(x)
        if function is np.swapaxes and args[1:] == (-1, -2):
            return args[0]
        return self.tape.call(np.swapaxes, x, -1, -2)

    def _turned(self, step: Step, args: list[Any]) -> Any:
        """The step on transposed arrays. Transpositions between two such steps cancel."""
        function, call, turn, x = step.function, self.tape.call, self._turn, args[0]
        if function is np.take and args[2] in (1, -1) and x.ndim == 1:
            made, parts = self.tape.origin(x)
            index = args[1]
            if made is shapes._reshape and is_tall(tall := parts[0]):
                x = shapes.reshape(self.tape, turn(tall), (tall.size,))
                index = np.arange(tall.size).reshape(tall.shape[::-1]).T.ravel()[index]
            if is_tall(step.result):
                return turn(call(np.take, x, np.ascontiguousarray(index.T), 1))
            return call(np.take, x, index, 1)
        if function in (elementwise._reduce, elementwise._sum_last, _peak) and is_tall(x):
            *middle, axes = args[1:] or (np.add, (-1,))
            axes = tuple(sorted(-3 - axis for axis in axes))
            if function is _peak:
                return turn(call(_peak, turn(x), axes))
            return call(elementwise._reduce, turn(x), *middle, axes)
        if not is_tall(step.result):
            return None
        if is_pointwise(step):
            found = call(function, *map(turn, args))
            return turn(shapes.broadcast(self.tape, found, step.result.shape[::-1]))
        if function is shapes._concatenate:
            pairs = zip(args[1:], step.args[1:], strict=True)
            turned = [shapes.broadcast(self.tape, turn(x), old.shape[::-1]) for x, old in pairs]
            return turn(shapes.concatenate(self.tape, turned, -3 - args[0]))
        return None

    def _summed(self, step: Step, args: list[Any]) -> Any:
        x = args[0]
        adds = step.function is elementwise._reduce and args[1] is np.add
        if not (adds and step.result.size == 1 and x.size >= LONG and x.dtype == float):
            return None
        return shapes.reshape(self.tape, self._total(x, DEPTH), step.result.shape)

    def _is_common(self, x: Any) -> bool:
        return x.size == 1 and x.dtype == float

    def _factored(self, x: Any, depth: int) -> tuple[Any, list[tuple[Any, ...]]]:
        """An array without its common factors, and the steps that put them back."""
        function, args = self.tape.origin(x) if depth else (None, ())
        undo: tuple[Any, ...]
        if function is np.negative:
            inner, undo = args[0], (np.negative,)
        elif function in (np.multiply, np.divide) and self._is_common(args[1]):
            inner, undo = args[0], (function, shapes.reshape(self.tape, args[1], ()))
        elif function is np.multiply and self._is_common(args[0]):
            inner, undo = args[1], (function, shapes.reshape(self.tape, args[0], ()))
        else:
            return x, []
        if inner.dtype != float:
            return x, []
        core, rest = self._factored(inner, depth - 1)
        return core, [*rest, undo]

    def _total(self, x: Any, depth: int) -> Any:
        """The sum of all elements.

        A sum of two long arrays is not split, since their totals may be large and cancel.
        """
        call, (x, factors) = self.tape.call, self._factored(x, depth)
        function, args = self.tape.origin(x) if depth else (None, ())
        args = args * 2 if function is np.square else args
        floats = all(isinstance(arg, Slot | np.ndarray) and arg.dtype == float for arg in args)
        if not isinstance(x, Slot):
            total = np.asarray(x.sum())
        elif function in (shapes._reshape, np.swapaxes):
            total = self._total(args[0], depth - 1)
        elif function in (np.add, np.subtract) and floats and any(map(self._is_common, args)):
            count = np.asarray(float(x.size))
            parts = [
                call(np.multiply, count, shapes.reshape(self.tape, arg, ()))
                if arg.size == 1
                else self._total(arg, depth - 1)
                for arg in args
            ]
            total = call(function, *parts)
        elif function in (np.multiply, np.square) and floats and args[0].shape == args[1].shape:
            (a, first), (b, second) = (self._factored(arg, depth - 1) for arg in args)
            total = call(dot, *(shapes.reshape(self.tape, y, (x.size,)) for y in (a, b)))
            factors = [*first, *second, *factors]
        else:
            total = call(elementwise._reduce, x, np.add, shapes.from_end(None, x.ndim))
        for undo, *operand in factors:
            total = call(undo, total, *operand)
        return total


def arranged(program: Program) -> Program:
    """The program with its tall arrays transposed, and its sums shortened."""
    return _Arranging(program).run()
