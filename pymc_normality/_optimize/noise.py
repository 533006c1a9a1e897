"""Measure the rounding noise of a density, whatever computes it.

Over a short enough line a smooth function has no third differences, so what is left of them is
noise (Moré and Wild 2011, "Estimating computational noise").
"""

from dataclasses import dataclass

import numpy as np

from pymc_normality._core.density import Array, Density

POINTS = 8  # on each of two lines, which leave five third differences
SPACING = 1e-4  # in conditional standard deviations: the smooth part is then about 1e-12
OFFSET = 0.2  # of each line from the centre, where a kink or the edge of the support may be
# The median size of a third difference of standard normal noise.
MEDIAN_DIFFERENCE = 0.6745 * np.sqrt(20)


@dataclass(frozen=True, eq=False)
class Noise:
    """The rounding noise of a log density and of its gradient. The default is no noise.

    Attributes
    ----------
    value : float
        The standard deviation of the noise in the log density.
    gradients : array of shape (2, POINTS - 3, size), or None
        The third differences of the gradient along two lines.
    """

    value: float = 0.0
    gradients: Array | None = None

    def slope(self, factor: Array) -> float:
        """Return the standard deviation of the noise in the slope along the noisiest axis.

        The axes are the columns of ``factor``, of shape ``(size, axes)``. A vector stands for a
        diagonal matrix.
        """
        if self.gradients is None:
            return 0.0
        return _noise_sd(self.gradients * factor if factor.ndim == 1 else self.gradients @ factor)


def _noise_sd(differences: Array) -> float:
    """Return the noise of the worst column, from third differences ``(2, POINTS - 3, columns)``.

    The quieter line counts, since a kink or an overflow spoils one but rounding is on both.
    """
    by_line = np.median(np.abs(differences), axis=1).max(axis=1) / MEDIAN_DIFFERENCE
    return float(min(by_line[np.isfinite(by_line)], default=0.0))


def noise_at(density: Density, point: Array, widths: Array) -> Noise:
    """Measure the noise on two short lines, on opposite sides of a point.

    Parameters
    ----------
    point : array of shape (size,)
    widths : array of shape (size,)
        Roughly each coordinate's conditional standard deviation. One of width zero does not move.
    """
    # The cosines give an arbitrary direction that takes no random draws.
    directions = np.array([[1.0], [-1.0]]) * np.cos(1 + 2.4 * np.arange(point.size)) * widths
    starts = point + OFFSET * directions / np.sqrt(point.size)
    steps = (starts + SPACING * directions) - starts  # exact, so that the points add no noise
    points = starts[:, None] + np.arange(POINTS)[:, None] * steps[:, None]
    logp, gradients = density.logp_and_gradient(points.reshape(-1, point.size))
    gradients[logp == -np.inf] = np.nan
    logp_differences = np.diff(logp.reshape(2, POINTS, -1), 3, axis=1)
    gradient_differences = np.diff(gradients.reshape(2, POINTS, -1), 3, axis=1)
    return Noise(_noise_sd(logp_differences), gradient_differences)
