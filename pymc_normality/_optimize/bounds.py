"""Bounds beyond which a density counts as zero: one turn of each angle, and no vast scale."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal

VAST = 20.0  # in a log: so far above the mode, differences of gammaln are all rounding
TURN = 2 * np.pi


def within_half_a_turn(points: Any, centre: Array | float, periodic: Array, xp: Any = np) -> Any:
    """The same points, with each angle as near to the centre's as whole turns can bring it.

    ``xp`` is NumPy or ``pytensor.tensor``.
    """
    if not periodic.any():
        return points
    return points - TURN * xp.floor((points - centre) / TURN + 0.5) * periodic


@dataclass(frozen=True, eq=False)
class Bounds:
    """Arrays of shape ``(size,)``; an angle's bounds are one turn apart."""

    lower: Array
    upper: Array

    @classmethod
    def above(cls, normal: Normal, scales: Array) -> "Bounds":
        """On the logs and logits that ``scales`` marks, far above this normal."""
        reach = np.where(scales, np.maximum(VAST, VAST / 2 * normal.sd), np.inf)
        return cls(np.full(scales.size, -np.inf), normal.mean + reach)

    def cutting(self, peaks: Array, periodic: Array) -> "Bounds":
        """With each angle cut in the widest gap between the ``peaks``, ``(peaks, size)``.

        The first peak stays inside as it is. A cut through a peak would hide half of its mass.
        """
        ahead = np.sort((peaks - peaks[0]) % TURN, axis=0)
        gaps = np.diff(ahead, axis=0, append=TURN)
        middles = np.take_along_axis(ahead + gaps / 2, gaps.argmax(axis=0)[None], axis=0)[0]
        upper = np.where(periodic, peaks[0] + middles, self.upper)
        return Bounds(np.where(periodic, upper - TURN, self.lower), upper)

    @property
    def middle(self) -> Array:
        """Of each angle's turn, and zero for the rest."""
        return np.where(np.isfinite(self.lower), self.lower + np.pi, 0.0)

    def holds(self, points: Array) -> Array:
        """Which of the points ``(batch, size)`` are inside."""
        return np.asarray(((self.lower <= points) & (points <= self.upper)).all(axis=1))

    def around(self, density: Density) -> Density:
        """The density, made zero outside."""
        if np.isinf(self.upper).all():
            return density

        def fenced(points: Array, logp: Array) -> Array:
            return np.where(self.holds(points), logp, -np.inf)

        def logp_and_gradient(points: Array) -> tuple[Array, Array]:
            logp, gradient = density.logp_and_gradient(points)
            return fenced(points, logp), gradient

        def along(centre: Array, directions: Array, distances: Array) -> Array:
            assert density.along is not None
            columns = zip(distances, density.along(centre, directions, distances).T, strict=True)
            return np.column_stack([fenced(centre + t * directions, logp) for t, logp in columns])

        return replace(
            density,
            logp=lambda x: fenced(x, density.logp(x)),
            logp_and_gradient=logp_and_gradient,
            along=density.along and along,
        )

    @classmethod
    def none(cls, size: int) -> "Bounds":
        return cls(np.full(size, -np.inf), np.full(size, np.inf))
