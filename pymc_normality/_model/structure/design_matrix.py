"""A shortcut for a dense regression, whose work is nearly all in products with its data matrix.

Along a line, ``X @ (centre + t * direction)`` is ``X @ centre + t * (X @ direction)``. So one
product serves all the points on the line.
"""

import numpy as np

from pymc_normality._core.density import Along, Array
from pymc_normality._core.progress import tick
from pymc_normality._tape.function import BatchFunction, finite_or_zero_density
from pymc_normality._tape.primitives.products import matmul
from pymc_normality._tape.primitives.shapes import reshape_batch
from pymc_normality._tape.primitives.table import BLAS_SPEEDUP
from pymc_normality._tape.replay import MATRIX_REUSE, MEMORY_ELEMENTS, Replay
from pymc_normality._tape.tape import Slot, Step, Tape

LARGE_MATRIX = 2**18  # elements, from which the shortcut is taken


def _is_coordinates(tape: Tape, x: Slot) -> bool:
    """Whether a value is just some coordinates of the point, sliced and reshaped."""
    function, args = tape.origin(x)
    if function in (reshape_batch, np.ndarray.__getitem__):
        return _is_coordinates(tape, args[0])
    return x is tape.points


def _is_linear_predictor(tape: Tape, step: Step) -> bool:
    """Whether a step multiplies a vector of coordinates by a large fixed matrix, on either side."""
    if step.function is not matmul:
        return False
    matrix, vector = step.args
    if isinstance(vector, np.ndarray):
        matrix, vector = vector, matrix
    return (
        not isinstance(matrix, Slot)
        and matrix.size == step.result.size * vector.size
        and matrix.size >= LARGE_MATRIX
        and _is_coordinates(tape, vector)
    )


def along_lines(recorded: BatchFunction) -> Along | None:
    """Return a function for the log density along lines, or None if the shortcut gains nothing.

    The function maps a centre (size,), directions (lines, size) and distances (steps,) to the log
    densities (lines, steps) at ``centre + distance * direction``.
    """
    tape = recorded.tape
    if tape is None or recorded.cost < LARGE_MATRIX / BLAS_SPEEDUP:
        return None
    steps = tape.leading_to(recorded.outputs)
    predictors = [step.result for step in steps if _is_linear_predictor(tape, step)]
    if not predictors:
        return None
    products = Replay(tape, predictors)
    density = Replay(tape, recorded.outputs)
    if recorded.cost < density.cost - products.cost:  # the passes have merged equal rows
        return None
    longest = max(x.size for x in predictors)
    lines_at_once = int(np.clip(MEMORY_ELEMENTS // 4 // longest, 1, MATRIX_REUSE))

    def along(centre: Array, directions: Array, distances: Array) -> Array:
        intercepts = products(centre[None])
        logp = np.empty((len(directions), distances.size))
        for start in range(0, len(directions), lines_at_once):
            tick()
            lines = slice(start, start + lines_at_once)
            slopes = products(directions[lines])
            for i, distance in enumerate(distances):
                known = {
                    x.index: intercept + distance * slope
                    for x, intercept, slope in zip(predictors, intercepts, slopes, strict=True)
                }
                logp[lines, i] = density(centre + distance * directions[lines], known)[0]
        return finite_or_zero_density(logp)

    return along
