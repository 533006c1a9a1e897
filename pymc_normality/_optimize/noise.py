"""Measure the rounding noise of a density, whatever computes it.

Over a short enough line a smooth function has no third differences, so what is left of them is
noise (Moré and Wild 2011, "Estimating computational noise").
"""

from dataclasses import dataclass

import numpy as np

from pymc_normality._core.density import Array, Density

POINTS = 8  # on each line, which leave five differences
SPACING = 1e-4  # in conditional standard deviations: the smooth part is then about 1e-12
OFFSET = 0.2  # of each line from the centre, where a kink or a wall may be
SPREAD = 0.6745 * np.sqrt(20)  # the median size of a third difference of standard normal noise


@dataclass(frozen=True, eq=False)
class Noise:
    """The standard deviation of a value's rounding, and samples of the gradient's on two lines."""

    value: float = 0.0
    gradients: Array | None = None

    def slope(self, factor: Array) -> float:
        """That of the slope along the noisiest column. A vector stands for a diagonal matrix."""
        if self.gradients is None:
            return 0.0
        return _size(self.gradients * factor if factor.ndim == 1 else self.gradients @ factor)


def _size(differences: Array) -> float:
    """Of the quieter line, since a kink or an overflow spoils one but rounding is on both."""
    sizes = np.median(np.abs(differences), axis=1).max(axis=1) / SPREAD
    return float(min(sizes[np.isfinite(sizes)], default=0.0))


def noise_at(density: Density, point: Array, widths: Array) -> Noise:
    """The noise about a point, near which each coordinate has about that width."""
    sides = np.array([[1.0], [-1.0]]) * np.cos(1 + 2.4 * np.arange(point.size)) * widths
    starts = point + OFFSET * sides / np.sqrt(point.size)
    steps = (starts + SPACING * sides) - starts  # exact, so that the points add no noise
    points = starts[:, None] + np.arange(POINTS)[:, None] * steps[:, None]
    logp, gradients = density.logp_and_gradient(points.reshape(-1, point.size))
    gradients[logp == -np.inf] = np.nan
    values, slopes = (np.diff(x.reshape(2, POINTS, -1), 3, axis=1) for x in (logp, gradients))
    return Noise(_size(values), slopes)
