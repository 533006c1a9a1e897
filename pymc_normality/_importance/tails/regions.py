"""``Region``: where one scalar's event holds, and the search for its boundary along lines."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.normal import AnyNormal
from pymc_normality._model.events import Event

# Maps the indices of some lines, and a position on each, to the value of a function there.
OnLines = Callable[[Array, Array], Array]

# The distances along a line, in standard deviations, at which it is tried for the event. The last
# reach a Cauchy tail of 1e-10.
DISTANCES = np.r_[0.0, 0.01, 1, 2, 3, 4.5, 6.5, 10, 16 * 4.0 ** np.arange(15)]
BISECTIONS = 9  # which put the boundary within 0.01 standard deviations, out to ten of them
PEAK_STEPS = 14  # of a search for the top of the margin, which find a region a thousandth wide


@dataclass(frozen=True, eq=False)
class Region:
    """The points at which a function, the *margin*, is positive.

    Attributes
    ----------
    margin : callable
        Maps points (points, size) to an array of shape (points,).
    gradient : callable
        Maps them to the margin's gradients, of shape (points, size).
    """

    margin: Callable[[Array], Array]
    gradient: Callable[[Array], Array]

    @classmethod
    def of(cls, event: Event, row: int, complement: bool = False) -> "Region":
        """Return the region of one scalar of an event, or else all the rest of the space."""
        sign = -1.0 if complement else 1.0
        return cls(
            lambda points: sign * event.margins(points)[:, row],
            lambda points: sign * event.gradient(points, row),
        )

    def whitened(self, normal: AnyNormal) -> "Region":
        """Return the region in the coordinates in which a normal is standard."""
        return Region(
            lambda z: self.margin(normal.points(z)),
            lambda z: normal.whiten_gradients(self.gradient(normal.points(z))),
        )

    def given(self, point: Array, free: Array) -> "Region":
        """Return the region in the coordinates ``free``, with the others as in a point (size,)."""

        def whole(points: Array) -> Array:
            filled = np.tile(point, (len(points), 1))
            filled[:, free] = points
            return filled

        return Region(lambda x: self.margin(whole(x)), lambda x: self.gradient(whole(x))[:, free])


def bisected(
    is_past: Callable[[Array], Array], near: Array, far: Array, steps: int = BISECTIONS
) -> Array:
    """Narrow brackets (lines,) about where ``is_past`` turns true, and return their far ends."""
    for _ in range(steps):
        middle = (near + far) / 2
        past = is_past(middle)
        near, far = np.where(past, near, middle), np.where(past, middle, far)
    return far


def _near_top(margin_at: OnLines, rows: Array, near: Array, far: Array) -> Array:
    """Return a distance near the top of the margin on each line, within brackets; all (rows,)."""
    for _ in range(PEAK_STEPS):
        middle, step = (near + far) / 2, (far - near) / 64
        rises = margin_at(rows, middle + step) > margin_at(rows, middle)
        near, far = np.where(rises, middle, near), np.where(rises, far, middle + step)
    return (near + far) / 2


def entry_distances(margin_at: OnLines, lines: int) -> Array:
    """Return how far along each of some half-lines a region begins; inf if it was not met.

    The result has the shape (lines,), and is zero for a line that starts inside.
    """
    margins = np.full((DISTANCES.size, lines), -np.inf)
    far = np.full(lines, np.inf)
    near = np.zeros(lines)
    for i, distance in enumerate(DISTANCES):
        rows = np.flatnonzero(np.isinf(far))
        if not rows.size:
            break
        margins[i, rows] = margin_at(rows, np.full(rows.size, distance))
        inside = margins[i, rows] > 0
        far[rows[inside]] = distance
        near[rows[~inside]] = distance

    # A narrow region, such as an interval, may lie between two distances, where the margin peaks.
    tops = margins.argmax(axis=0).clip(max=DISTANCES.size - 2)
    has_peak = margins[tops, np.arange(lines)] > margins[tops + 1, np.arange(lines)]
    rows = np.flatnonzero(np.isinf(far) & (tops > 0) & has_peak)
    if rows.size:
        near[rows] = DISTANCES[tops[rows] - 1]
        peaks = _near_top(margin_at, rows, near[rows], DISTANCES[tops[rows] + 1])
        far[rows] = np.where(margin_at(rows, peaks) > 0, peaks, np.inf)

    rows = np.flatnonzero((far > 0) & np.isfinite(far))
    if rows.size:
        far[rows] = bisected(lambda t: margin_at(rows, t) > 0, near[rows], far[rows])
    return far


def widths(margin_at: OnLines, rows: Array, starts: Array, most: Array) -> Array:
    """Return how far a region goes on along some lines, from ``starts`` and up to ``most``.

    All arrays have the shape (rows,).
    """
    found = most.copy()
    ends = np.flatnonzero(~(margin_at(rows, starts + most) > 0))
    if ends.size:
        found[ends] = bisected(
            lambda t: ~(margin_at(rows[ends], starts[ends] + t) > 0), 0 * most[ends], most[ends]
        )
    return found


def unit_rows(rows: Array) -> Array:
    """Return rows (rows, size) scaled to length one. One that is zero or not finite is NaN."""
    scaled = rows / np.abs(rows).max(axis=1, keepdims=True)  # their squares may underflow
    return scaled / np.linalg.norm(scaled, axis=1, keepdims=True)
