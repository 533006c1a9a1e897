"""Scan a density along one coordinate at a time, for the peaks that climbs would step over.

Along a frequency, say, there are more peaks than a search has starts, so that finding no higher
mode proves nothing. Cross-validation scans for the peaks that leaving out a unit would raise.
"""

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._optimize.mode import Mode

# Standard deviations from a mode: out to 1,100, in steps of 5%.
OUTWARDS = 2 * np.sinh(np.linspace(-7, 7, 257))
CANDIDATES, PROBES, MIN_PEAKS = 4, 96, 5
SPACING = 6.0  # standard deviations; a peak like the mode's then shows within 4.5 of its top
MAX_POINTS, WORK = 32_768, 1e9  # array elements, at about a nanosecond each
STARTS = 8
BATCH_ELEMENTS = 2**20


def scan(
    density: Density,
    centre: Array,
    axis: int,
    values: Array,
    rise: float = 0.0,
    covariance: Array | None = None,
) -> tuple[Array, Array]:
    """The local maxima on the line on which one coordinate of ``centre`` takes ascending values.

    Parameters
    ----------
    rise : float
        How far a peak must stand above both of its neighbours.
    covariance : array of shape (size, size), optional
        That of the other coordinates. A height is then taken one Newton step above the line.

    Returns
    -------
    points : array of shape (peaks, size)
        The highest first.
    heights : array of shape (peaks,)
    """

    def line(at: Array) -> Array:
        return np.where(np.arange(centre.size) == axis, at[:, None], centre)

    def height(points: Array) -> Array:
        if covariance is None:
            return density.logp(points)
        logp, gradient = density.logp_and_gradient(points)
        return logp + np.nan_to_num(np.sum(gradient @ covariance * gradient, axis=1)) / 2

    parts = np.array_split(values, 1 + values.size * centre.size // BATCH_ELEMENTS)
    heights = np.concatenate([height(line(part)) for part in parts])
    here, beside = heights[1:-1], np.maximum(heights[:-2], heights[2:])
    peaks = 1 + np.flatnonzero(here > beside + rise * (1 + 1e-9 * np.abs(here)))
    peaks = peaks[np.argsort(-heights[peaks])]
    return line(values[peaks]), heights[peaks]


def _span(visited: Array, axis: int) -> tuple[float, float]:
    """Twice the range that the search has visited."""
    low, high = visited[:, axis].min(), visited[:, axis].max()
    return low - (high - low) / 2, high + (high - low) / 2


def multimodal_coordinates(density: Density, mode: Mode, visited: Array) -> list[int]:
    """Of the coordinates in which the visited points differ most, those with many peaks."""

    def count_peaks(axis: int) -> int:
        values = np.linspace(*_span(visited, axis), PROBES)
        return len(scan(density, mode.point, axis, values, rise=0.5)[0])

    spread = np.median(np.abs(visited - mode.point), axis=0) / mode.normal.sd
    return [x for x in np.argsort(-spread)[:CANDIDATES].tolist() if count_peaks(x) >= MIN_PEAKS]


def highest_peaks(
    density: Density, mode: Mode, visited: Array, axis: int, share: float
) -> tuple[Array, bool]:
    """Starts at the highest peaks along an axis, and whether the scan was fine enough for all.

    It may take this ``share`` of the usual work.
    """
    low, high = _span(visited, axis)
    wanted = (high - low) / (SPACING * mode.normal.conditional_sd[axis])
    allowed = np.clip(share * WORK / (density.cost + density.size**2), 256, MAX_POINTS)
    values = np.linspace(low, high, int(np.clip(wanted, 256, allowed)))
    covariance = mode.normal.covariance
    rest = covariance - np.outer(covariance[axis], covariance[axis]) / covariance[axis, axis]
    points, _ = scan(density, mode.point, axis, values, covariance=rest)
    return points[:STARTS], bool(wanted <= allowed)
