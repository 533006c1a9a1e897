"""Check a gradient against differences, and notice arithmetic that is about to overflow."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._tape.function import BatchFunction
from pymc_normality._tape.primitives.table import primitive_of
from pymc_normality._tape.tape import Slot, Tape

STEPS = 10.0 ** -np.arange(2, 9)  # one of them suits any unit, and steps over no kink or jump
MAX_LOGP = 1e12  # in magnitude; beyond it the gradient is not checked
# Nothing statistical is this large, and a few standard deviations away it may be infinite.
VAST = 1e200


def jittered(point: Array) -> Array:
    """Return a point nearby that has no zeros or ties, at which a wrong rule could pass by luck."""
    return point + 0.1 * np.sin(1 + 2.4 * np.arange(point.size))


def gradient_agrees(density: Density, point: Array, direction: Array) -> bool:
    """Whether the gradient matches a central difference along a direction, at one of ``STEPS``.

    Both arrays have the shape (size,). Where the density is too extreme to tell, this is True.
    """
    points = point + np.outer(np.r_[0, STEPS, -STEPS], direction)
    (logp,), (gradient,) = density.logp_and_gradient(points[:1])
    ahead, behind = density.logp(points[1:]).reshape(2, -1)
    usable = np.isfinite(ahead - behind)
    if not (abs(logp) < MAX_LOGP and usable.any()):
        return True
    error = np.abs((ahead - behind) / (2 * STEPS) - gradient @ direction)
    allowed = 1e-3 * np.linalg.norm(gradient * direction) + 1e-6 + 1e-14 * abs(logp) / STEPS
    # On a kink either side's slope will do, which only the shortest step can tell from curvature.
    slope_jump = np.abs(ahead + behind - 2 * logp) / STEPS
    return bool((error <= allowed + slope_jump * (STEPS < 1e-7))[usable].any())


def _largest_magnitude(tape: Tape, outputs: Sequence[Any], point: Array) -> float:
    """Return the greatest finite result of a ufunc, or reciprocal of a divisor, at a point."""
    memory = {tape.points: point[None]}
    largest = 0.0
    for step in tape.leading_to(outputs):
        args = [memory[x] if isinstance(x, Slot) else x for x in step.args]
        if primitive_of(step.function).divides:
            least = np.abs(args[-1], dtype=float).min(where=args[-1] != 0, initial=1.0)
            largest = max(largest, 1 / max(least, 1e-300))
        value = step.function(*args)
        memory[step.result] = value
        if isinstance(step.function, np.ufunc) and value.dtype.kind == "f":
            largest = max(largest, np.abs(value).max(where=np.isfinite(value), initial=0))
    return float(largest)


def nearly_overflows(function: BatchFunction, point: Array) -> bool:
    """Whether the function passes through numbers near the end of floating point at a point."""
    if function.tape is None:
        return False
    with np.errstate(all="ignore"):
        return _largest_magnitude(function.tape, function.outputs, point) > VAST
