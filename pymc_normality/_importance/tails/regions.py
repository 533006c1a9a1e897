"""``Region``: where one scalar's event holds, and the search for its boundary along lines."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._model.events import Event

# The distances along a line, in standard deviations, at which it is tried for the event. The last
# reach a Cauchy tail of 1e-10.
DISTANCES = np.r_[0.0, 1, 2, 3, 4.5, 6.5, 10, 16 * 4.0 ** np.arange(15)]
BISECTIONS = 9  # which put the boundary within 0.01 standard deviations, out to ten of them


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


def entry_distances(margin_at: Callable[[Array, Array], Array], lines: int) -> Array:
    """Return how far along each of some half-lines a region begins; inf if it was not met.

    ``margin_at`` maps the indices of some lines, and a distance along each, to the margins there.
    The result has the shape (lines,), and is zero for a line that starts inside.
    """
    near = np.zeros(lines)
    far = np.full(lines, np.inf)
    for distance in DISTANCES:
        rows = np.flatnonzero(np.isinf(far))
        if not rows.size:
            break
        inside = margin_at(rows, np.full(rows.size, distance)) > 0
        far[rows[inside]] = distance
        near[rows[~inside]] = distance
    rows = np.flatnonzero((far > 0) & np.isfinite(far))
    if rows.size:
        far[rows] = bisected(lambda t: margin_at(rows, t) > 0, near[rows], far[rows])
    return far


def unit_rows(rows: Array) -> Array:
    """Return rows (rows, size) scaled to length one. One that is zero or not finite is NaN."""
    scaled = rows / np.abs(rows).max(axis=1, keepdims=True)  # their squares may underflow
    return scaled / np.linalg.norm(scaled, axis=1, keepdims=True)
