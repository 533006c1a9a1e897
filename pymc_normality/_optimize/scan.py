"""Scan a density along one coordinate at a time, for the peaks that ascents would step over.

Along a frequency, say, there are more peaks than a search has starts, so that finding no higher
mode proves nothing. Cross-validation scans for the peaks that leaving out a unit would raise.
"""

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._optimize.mode import Mode

# Standard deviations from a mode: out to 1,100 on either side, in steps of 5%.
OUTWARDS = 2 * np.sinh(np.linspace(-7, 7, 257))
BATCH_ELEMENTS = 2**20  # of the points that are evaluated at once

# The coarse scan, which finds the multimodal coordinates.
CANDIDATES = 4  # coordinates that are scanned
COARSE_POINTS = 96
MIN_PEAKS = 5  # from which a coordinate is multimodal
MIN_RISE = 0.5  # in log density, of such a peak above its neighbours

# The fine scan, which finds their highest peaks.
SPACING = 6.0  # standard deviations; a peak like the mode's then shows within 4.5 of its top
MIN_POINTS = 256
MAX_POINTS = 32_768
SCAN_WORK = 1e9  # array elements, at about a nanosecond each
STARTS = 8  # peaks that are returned


def scan(
    density: Density,
    centre: Array,
    axis: int,
    values: Array,
    rise: float = 0.0,
    covariance: Array | None = None,
) -> tuple[Array, Array]:
    """Return the local maxima on a grid along one coordinate.

    Parameters
    ----------
    centre : array of shape (size,)
        The other coordinates keep these values.
    axis : int
    values : array of shape (grid,)
        Those of the coordinate, in ascending order.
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

    def on_line(axis_values: Array) -> Array:
        return np.where(np.arange(centre.size) == axis, axis_values[:, None], centre)

    def height(points: Array) -> Array:
        if covariance is None:
            return density.logp(points)
        logp, gradient = density.logp_and_gradient(points)
        return logp + np.nan_to_num(np.sum(gradient @ covariance * gradient, axis=1)) / 2

    batches = np.array_split(values, 1 + values.size * centre.size // BATCH_ELEMENTS)
    heights = np.concatenate([height(on_line(batch)) for batch in batches])
    inner = heights[1:-1]
    higher_neighbour = np.maximum(heights[:-2], heights[2:])
    peaks = 1 + np.flatnonzero(inner > higher_neighbour + rise * (1 + 1e-9 * np.abs(inner)))
    peaks = peaks[np.argsort(-heights[peaks])]
    return on_line(values[peaks]), heights[peaks]


def _range_to_scan(visited: Array, axis: int) -> tuple[float, float]:
    """Return the ends of an interval twice as wide as the one that the search has visited."""
    low = visited[:, axis].min()
    high = visited[:, axis].max()
    return low - (high - low) / 2, high + (high - low) / 2


def multimodal_coordinates(density: Density, mode: Mode, visited: Array) -> list[int]:
    """Return the coordinates along which the line through the mode crosses many peaks.

    Only those are tried in which the ``visited`` points, of shape ``(points, size)``, differ most.
    """

    def count_peaks(axis: int) -> int:
        values = np.linspace(*_range_to_scan(visited, axis), COARSE_POINTS)
        return len(scan(density, mode.point, axis, values, rise=MIN_RISE)[0])

    spread = np.median(np.abs(visited - mode.point), axis=0) / mode.normal.sd
    candidates = np.argsort(-spread)[:CANDIDATES].tolist()
    return [axis for axis in candidates if count_peaks(axis) >= MIN_PEAKS]


def highest_peaks(
    density: Density, mode: Mode, visited: Array, axis: int, share: float
) -> tuple[Array, bool]:
    """Scan one coordinate finely through the mode, and return points on its highest peaks.

    Parameters
    ----------
    visited : array of shape (points, size)
        Where ascents have ended, which sets the range.
    share : float
        The share of ``SCAN_WORK`` that the scan may take.

    Returns
    -------
    starts : array of shape (peaks, size)
    is_fine_enough : bool
        Whether the grid would show every peak that is as wide as the mode.
    """
    low, high = _range_to_scan(visited, axis)
    wanted = (high - low) / (SPACING * mode.normal.conditional_sd[axis])
    allowed = np.clip(share * SCAN_WORK / (density.cost + density.size**2), MIN_POINTS, MAX_POINTS)
    values = np.linspace(low, high, int(np.clip(wanted, MIN_POINTS, allowed)))
    covariance = mode.normal.covariance
    given_axis = covariance - np.outer(covariance[axis], covariance[axis]) / covariance[axis, axis]
    points, _ = scan(density, mode.point, axis, values, covariance=given_axis)
    return points[:STARTS], bool(wanted <= allowed)
