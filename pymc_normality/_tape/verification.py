"""Hold the tape to PyTensor on the user's own model, and notice arithmetic that overflows."""

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._tape.function import BatchFunction

STEPS = 10.0 ** -np.arange(2, 9)  # one of them suits any unit, and steps over no kink or jump
# Nothing statistical is this large, and a few standard deviations away it may be infinite.
VAST = 1e200


def jittered(point: Array) -> Array:
    """A point nearby that has no zeros or ties, at which a wrong rule could pass by luck."""
    return point + 0.1 * np.sin(1 + 2.4 * np.arange(point.size))


def gradient_agrees(density: Density, point: Array, direction: Array) -> bool:
    """Whether the gradient is finite and matches differences, where the density is ordinary."""
    points = point + np.outer(np.r_[0, STEPS, -STEPS], direction)
    (logp,), (gradient,) = density.logp_and_gradient(points[:1])
    ahead, behind = density.logp(points[1:]).reshape(2, -1)
    usable = np.isfinite(ahead - behind)
    if not (abs(logp) < 1e12 and usable.any()):
        return True
    miss = np.abs((ahead - behind) / (2 * STEPS) - gradient @ direction)
    bends = np.abs(ahead + behind - 2 * logp) / STEPS  # on a kink, either side's slope will do
    allowed = 1e-3 * np.linalg.norm(gradient * direction) + 1e-6 + 1e-14 * abs(logp) / STEPS
    return bool((miss <= allowed + bends * (STEPS < 1e-7))[usable].any())


def is_vast(function: BatchFunction, point: Array) -> bool:
    """Whether the function passes through numbers near the end of floating point there."""
    with np.errstate(all="ignore"):
        return function.tape is not None and function.tape.largest(point, function.outputs) > VAST
