"""A box outside which a density counts as zero.

It keeps each angle to one turn, and each scale below the values at which arithmetic fails.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal

# The least distance from a mode to the upper bound of a log or logit. So far above the mode,
# differences of gammaln are all rounding.
MIN_MARGIN = 20.0
MIN_MARGIN_IN_SD = 10.0  # the same in standard deviations, for a wide mode
TURN = 2 * np.pi


def within_half_a_turn(points: Any, centre: Array | float, periodic: Array, xp: Any = np) -> Any:
    """Add whole turns to each angle, to bring it as near as possible to the centre's.

    Parameters
    ----------
    points : array or tensor of shape (..., size)
        It is returned itself, and not a copy, if there are no angles.
    centre : array of shape (size,), or float
    periodic : boolean array of shape (size,)
        Which coordinates are angles.
    xp : module
        NumPy or ``pytensor.tensor``.
    """
    if not periodic.any():
        return points
    return points - TURN * xp.floor((points - centre) / TURN + 0.5) * periodic


@dataclass(frozen=True, eq=False)
class Bounds:
    """A lower and an upper bound on each coordinate.

    Attributes
    ----------
    lower, upper : arrays of shape (size,)
        Infinite where there is no bound. Only angles have a lower bound, which is one turn below
        the upper.
    """

    lower: Array
    upper: Array

    @classmethod
    def none(cls, size: int) -> "Bounds":
        """Return bounds that exclude nothing."""
        return cls(np.full(size, -np.inf), np.full(size, np.inf))

    @classmethod
    def above(cls, normal: Normal, scales: Array) -> "Bounds":
        """Return upper bounds far above a normal, on the logs and logits that ``scales`` marks.

        ``scales`` is a boolean array of shape ``(size,)``.
        """
        margin = np.where(scales, np.maximum(MIN_MARGIN, MIN_MARGIN_IN_SD * normal.sd), np.inf)
        return cls(np.full(scales.size, -np.inf), normal.mean + margin)

    def with_angles_cut(self, peaks: Array, periodic: Array) -> "Bounds":
        """Return these bounds with each angle's circle cut in the widest gap between the peaks.

        A cut through a peak would hide half of its mass.

        Parameters
        ----------
        peaks : array of shape (peaks, size)
            The first is inside the new bounds as it is; the others may need whole turns added.
        periodic : boolean array of shape (size,)
            Which coordinates are angles.
        """
        ahead = np.sort((peaks - peaks[0]) % TURN, axis=0)
        gaps = np.diff(ahead, axis=0, append=TURN)
        cuts = np.take_along_axis(ahead + gaps / 2, gaps.argmax(axis=0)[None], axis=0)[0]
        upper = np.where(periodic, peaks[0] + cuts, self.upper)
        return Bounds(np.where(periodic, upper - TURN, self.lower), upper)

    @property
    def middle(self) -> Array:
        """The middle of each angle's range, and zero for other coordinates; shape ``(size,)``."""
        return np.where(np.isfinite(self.lower), self.lower + np.pi, 0.0)

    def contains(self, points: Array) -> Array:
        """Return which of the points, of shape ``(batch, size)``, are within the bounds."""
        return np.asarray(((self.lower <= points) & (points <= self.upper)).all(axis=1))

    def around(self, density: Density) -> Density:
        """Return the density truncated to the bounds, so that it is zero outside them."""
        if np.isinf(self.upper).all():
            return density

        def truncated(points: Array, logp: Array) -> Array:
            return np.where(self.contains(points), logp, -np.inf)

        def logp_and_gradient(points: Array) -> tuple[Array, Array]:
            logp, gradient = density.logp_and_gradient(points)
            return truncated(points, logp), gradient

        def along(centre: Array, directions: Array, distances: Array) -> Array:
            assert density.along is not None
            columns = zip(distances, density.along(centre, directions, distances).T, strict=True)
            return np.column_stack(
                [truncated(centre + distance * directions, logp) for distance, logp in columns]
            )

        return replace(
            density,
            logp=lambda points: truncated(points, density.logp(points)),
            logp_and_gradient=logp_and_gradient,
            along=along if density.along else None,
        )
