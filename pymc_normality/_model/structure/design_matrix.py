"""A shortcut for a dense regression, whose work is nearly all in products with its data matrix."""

from dataclasses import dataclass

import numpy as np

from pymc_normality._core.density import Along, Array
from pymc_normality._core.progress import tick
from pymc_normality._tape import linalg, shapes
from pymc_normality._tape.function import BatchFunction, finite_or_zero_density
from pymc_normality._tape.tape import (
    MATRIX_REUSE,
    MEMORY_ELEMENTS,
    Replay,
    Slot,
    Step,
    Tape,
)

LARGE_MATRIX = 2**18  # elements


@dataclass(frozen=True, eq=False)
class _Product:
    """A step that multiplies a vector by a fixed matrix."""

    matrix: Array
    vector: Slot
    result: Slot

    @classmethod
    def of(cls, step: Step) -> "_Product | None":
        if step.function is not linalg._matmul:
            return None
        a, b = step.args
        fixed, vector = (b.mT, a) if isinstance(b, np.ndarray) else (a, b)
        if isinstance(fixed, Slot) or fixed.size != step.result.size * vector.size:
            return None
        return cls(fixed.reshape(step.result.size, vector.size), vector, step.result)


def _is_coordinates(tape: Tape, x: Slot) -> bool:
    function, args = tape.origin(x)
    moves = function in (shapes._reshape, np.ndarray.__getitem__)
    return x is tape.points or (moves and _is_coordinates(tape, args[0]))


def along_lines(recorded: BatchFunction) -> Along | None:
    """A log density along lines, with one product for each line and not for each point on it."""
    if (tape := recorded.tape) is None or recorded.cost < LARGE_MATRIX / 16:
        return None
    products = [
        x.result
        for step in tape.leading_to(recorded.outputs)
        if (x := _Product.of(step))
        and x.matrix.size >= LARGE_MATRIX
        and _is_coordinates(tape, x.vector)
    ]
    if not products:
        return None
    linear, whole = Replay(tape, products), Replay(tape, recorded.outputs)
    if recorded.cost < whole.cost - linear.cost:  # equal rows have been merged
        return None
    count = int(np.clip(MEMORY_ELEMENTS // 4 // max(x.size for x in products), 1, MATRIX_REUSE))

    def along(centre: Array, directions: Array, distances: Array) -> Array:
        origins, logp = linear(centre[None]), np.empty((len(directions), distances.size))
        for start in range(0, len(directions), count):
            tick()
            slopes = linear(part := directions[start : start + count])
            for i, t in enumerate(distances):
                lines = zip(products, origins, slopes, strict=True)
                known = {x.index: origin + t * slope for x, origin, slope in lines}
                logp[start : start + count, i] = whole(centre + t * part, known)[0]
        return finite_or_zero_density(logp)

    return along
