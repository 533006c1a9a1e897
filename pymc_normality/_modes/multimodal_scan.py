"""Parameters such as a frequency, along which the density has more peaks than there are starts.

Finding no higher mode from a few dozen starts then proves nothing, so the range is scanned.
"""

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._modes.mode import Mode

CANDIDATES, PROBES, MIN_PEAKS = 4, 96, 5
SPACING = 6.0  # standard deviations; a peak like the mode's then shows within 4.5 of its top
MAX_POINTS, WORK = 32_768, 1e9  # array elements, at about a nanosecond each
STARTS = 8


def _span(visited: Array, axis: int) -> tuple[float, float]:
    """Twice the range that the search has visited."""
    low, high = visited[:, axis].min(), visited[:, axis].max()
    return low - (high - low) / 2, high + (high - low) / 2


def _line(mode: Mode, axis: int, values: Array) -> Array:
    points = np.tile(mode.point, (len(values), 1))
    points[:, axis] = values
    return points


def _peaks(heights: Array, rise: float) -> Array:
    here, beside = heights[1:-1], np.maximum(heights[:-2], heights[2:])
    return 1 + np.flatnonzero(here > beside + rise * (1 + 1e-9 * np.abs(here)))


def multimodal_coordinates(density: Density, mode: Mode, visited: Array) -> list[int]:
    """Of the coordinates in which the visited points differ most, those with many peaks."""
    spread = np.median(np.abs(visited - mode.point), axis=0) / mode.normal.sd
    axes = np.argsort(-spread)[:CANDIDATES].tolist()
    lines = [_line(mode, axis, np.linspace(*_span(visited, axis), PROBES)) for axis in axes]
    heights = density.logp(np.vstack(lines)).reshape(len(axes), -1)
    return [x for x, row in zip(axes, heights, strict=True) if _peaks(row, 0.5).size >= MIN_PEAKS]


def scan(
    density: Density, mode: Mode, visited: Array, axis: int, share: float
) -> tuple[Array, bool]:
    """Starts at the highest peaks of the profile, and whether the scan was fine enough for all.

    The profile is taken to be one Newton step in the other parameters above the line. It
    may take this ``share`` of the usual work.
    """
    low, high = _span(visited, axis)
    wanted = (high - low) / (SPACING * mode.normal.conditional_sd[axis])
    allowed = np.clip(share * WORK / (density.cost + density.size**2), 256, MAX_POINTS)
    values = np.linspace(low, high, int(np.clip(wanted, 256, allowed)))
    covariance, heights = mode.normal.covariance, []
    rest = covariance - np.outer(covariance[axis], covariance[axis]) / covariance[axis, axis]
    for part in np.array_split(values, 1 + values.size * density.size // 2**20):
        logp, gradient = density.logp_and_gradient(_line(mode, axis, part))
        heights.append(logp + np.nan_to_num(np.sum(gradient @ rest * gradient, axis=1)) / 2)
    profile = np.concatenate(heights)
    peaks = _peaks(profile, 0)
    best = peaks[np.argsort(-profile[peaks])[:STARTS]]
    return _line(mode, axis, values[best]), bool(wanted <= allowed)
