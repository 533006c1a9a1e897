"""The gradient of a long loop in a few parameters, from differences of its values.

The loop's own gradient is a second loop, several times as long, and slow to build or compile.
On the tape the Python calls are most of the cost, so a batch of nearby points is nearly free.
"""

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._tape.function import BatchFunction

MAX_PARAMETERS = 16
MIN_STEPS = 600  # of the tape of the value; the gradient of a shorter one is cheap enough
BEND = 1e-3  # the second difference aimed at: a step of 0.03 conditional standard deviations
STENCIL = np.array([-2.0, -1.0, 1.0, 2.0])
WEIGHTS = np.array([1.0, -8.0, 8.0, -1.0]) / 12


class Differenced:
    """Like a function of the value and the gradient. Its steps follow the curvature met."""

    def __init__(self, value: BatchFunction, size: int) -> None:
        self._value, self._steps = value, np.full(size, 1e-3)

    def __call__(self, points: Array) -> list[Array]:
        count, size = points.shape
        for _ in range(4):
            moves = np.vstack([np.zeros(size), *(k * np.diag(self._steps) for k in STENCIL)])
            values = self._value((points[:, None] + moves).reshape(-1, size))[0].reshape(count, -1)
            centre, around = values[:, 0], values[:, 1:].reshape(count, STENCIL.size, size)
            with np.errstate(all="ignore"):
                gradient = WEIGHTS @ (around - centre[:, None, None]) / self._steps
                if not (usable := np.abs(centre) < 1e9).any():
                    break
                top = np.argmax(np.where(usable, centre, -np.inf))
                bend = np.abs(around[top, 0] + around[top, 3] - 2 * centre[top]) / 4
                factors = np.where(np.isfinite(bend), np.clip(np.sqrt(BEND / bend), 1e-3, 10), 0.03)
            steps = np.clip(
                self._steps * factors,
                1e-13 * (1 + np.abs(points[top])),
                0.05 * (1 + np.abs(points[top])),
            )
            ratios = steps / self._steps
            self._steps = np.where((ratios < 0.5) | (ratios > 2), steps, self._steps)
            if ratios.min() > 0.1:
                break
        return [centre, gradient]
