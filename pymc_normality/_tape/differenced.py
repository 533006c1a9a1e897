"""The gradient of a long loop in a few parameters, from differences of its values.

The loop's own gradient is a second loop, several times as long, and slow to build or compile.
On the tape the Python calls are most of the cost, so a batch of nearby points is nearly free.
"""

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._tape.function import BatchFunction

MAX_PARAMETERS = 16
MIN_STEPS = 600  # of the tape of the value; the gradient of a shorter one is cheap enough
FIRST_STEP = 1e-3
TARGET_SECOND_DIFFERENCE = 1e-3  # that of a step of 0.03 conditional standard deviations
MAX_ATTEMPTS = 4
MAX_LOGP = 1e9  # in magnitude, at a point by which the steps may be set
# The central difference of the fourth order.
STENCIL = np.array([-2.0, -1.0, 1.0, 2.0])
WEIGHTS = np.array([1.0, -8.0, 8.0, -1.0]) / 12


class DifferencedGradient:
    """Maps points (batch, size) to a value (batch,) and its gradient (batch, size), by differences.

    Each call adapts the steps to the curvature at its highest point, and keeps them for the next.
    """

    def __init__(self, value: BatchFunction, size: int) -> None:
        self._value = value
        self._steps = np.full(size, FIRST_STEP)

    def __call__(self, points: Array) -> list[Array]:
        count, size = points.shape
        for _ in range(MAX_ATTEMPTS):
            moves = np.vstack([np.zeros(size), *(k * np.diag(self._steps) for k in STENCIL)])
            values = self._value((points[:, None] + moves).reshape(-1, size))[0].reshape(count, -1)
            centre = values[:, 0]
            around = values[:, 1:].reshape(count, STENCIL.size, size)
            with np.errstate(all="ignore"):
                gradient = WEIGHTS @ (around - centre[:, None, None]) / self._steps
                usable = np.abs(centre) < MAX_LOGP
            if not usable.any():
                break
            top = np.argmax(np.where(usable, centre, -np.inf))
            steps = self._ideal_steps(points[top], centre[top], around[top])
            ratios = steps / self._steps
            self._steps = np.where((ratios < 0.5) | (ratios > 2), steps, self._steps)
            if ratios.min() > 0.1:  # no step was far too long, so this gradient will do
                break
        return [centre, gradient]

    def _ideal_steps(self, point: Array, centre: float, around: Array) -> Array:
        """Return steps (size,) that suit a point, from its value and those (4, size) around it."""
        with np.errstate(all="ignore"):
            second = np.abs(around[0] + around[3] - 2 * centre) / 4
            factors = np.clip(np.sqrt(TARGET_SECOND_DIFFERENCE / second), 1e-3, 10)
        factors = np.where(np.isfinite(second), factors, 0.03)  # the stencil has left the support
        magnitude = 1 + np.abs(point)
        return np.clip(self._steps * factors, 1e-13 * magnitude, 0.05 * magnitude)
