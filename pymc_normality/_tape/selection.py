"""Compute a few elements of a long output, and only what they need of the arrays behind it.

The choice of elements is carried back through the steps that keep rows apart: pointwise functions,
rearrangements, sums along rows, and products with a data matrix. Any other step is run in full.
"""

from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._tape.derivatives import positions
from pymc_normality._tape.function import BatchFunction, joined
from pymc_normality._tape.passes.base import LONG, is_pointwise, move, moved_operands
from pymc_normality._tape.primitives import shapes
from pymc_normality._tape.primitives.products import matmul
from pymc_normality._tape.primitives.reductions import reduce_axes, sum_last
from pymc_normality._tape.primitives.sparse import sparse_matmul
from pymc_normality._tape.replay import Replay
from pymc_normality._tape.tape import Slot, Step, Tape

# The steps through which a choice is carried. A predictor has far fewer; an unrolled loop has more,
# and needs all its earlier elements anyway.
MAX_STEPS = 200


class _Selector:
    """Records chosen elements of a tape's values as further steps on that tape."""

    def __init__(self, tape: Tape) -> None:
        self._tape = tape
        self._steps_left = MAX_STEPS

    def elements(self, value: Any, places: Array) -> Any:
        """Return the value of ``value.ravel()[places]``, for places of shape (chosen,)."""
        if not isinstance(value, Slot):
            return np.asarray(value).flat[places]
        tape = self._tape
        if value.size >= LONG and value is not tape.points and self._steps_left > 0:
            self._steps_left -= 1
            chosen = self._from_arguments(tape.steps[value.index - 1], places)
            if chosen is not None:
                return chosen
        return tape.call(np.take, shapes.reshape(tape, value, (value.size,)), places, 1)

    def _from_arguments(self, step: Step, places: Array) -> Any:
        """Return elements of a step's result from some of its arguments'; None if it needs all."""
        tape = self._tape
        function = step.function
        if is_pointwise(step):
            return tape.call(function, *(self._aligned(x, step, places) for x in step.args))
        if len(operands := moved_operands(step)) == 1:
            source = step.args[operands[0]]
            sources = move(step, {operands[0]: positions(source)}).flat[places]
            return self.elements(source, sources)

        first = step.args[0]
        if function is matmul and not isinstance(first, Slot):
            vector = step.args[1]
            if first.ndim == vector.ndim == 2 and vector.shape[1] == 1:
                return shapes.reshape(tape, tape.call(matmul, first[places], vector), places.shape)
        if function is sparse_matmul and step.result.ndim == 1:
            return tape.call(sparse_matmul, first[places], step.args[1])
        if function is sum_last or (function is reduce_axes and step.args[2] == (-1,)):
            width = first.shape[-1]
            terms = self.elements(first, (places[:, None] * width + np.arange(width)).ravel())
            terms = shapes.reshape(tape, terms, (places.size, width))
            return tape.call(function, terms, *step.args[1:])
        return None

    def _aligned(self, argument: Any, step: Step, places: Array) -> Any:
        """Return what a pointwise step reads of an argument, for these places of its result."""
        if not isinstance(argument, Slot | np.ndarray):
            return argument
        shape = step.result.shape
        if isinstance(argument, np.ndarray):
            return np.broadcast_to(argument, shape).flat[places]
        index = np.unravel_index(places, shape)
        # Clipping sends every index to zero along an axis that is broadcast.
        return self.elements(argument, np.ravel_multi_index(index, argument.shape, mode="clip"))


def selected(function: BatchFunction, places: Array) -> Callable[[Array], Array]:
    """Return the map from points (points, size) to ``joined(function(points))[:, places]``.

    ``places`` are ascending. A function that is not on a tape is evaluated in full.
    """
    if function.tape is None:
        return lambda points: np.vstack([joined(function(x[None]))[:, places] for x in points])
    selector = _Selector(function.tape)
    outputs = []
    start = 0
    for output in function.outputs:
        end = start + prod(np.shape(output))
        own = places[(start <= places) & (places < end)] - start
        if own.size:
            outputs.append(selector.elements(output, own))
        start = end
    replay = Replay(function.tape, outputs)
    return lambda points: joined(replay(points))
