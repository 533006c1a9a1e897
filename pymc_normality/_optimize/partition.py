"""Split a density with several peaks into parts with one each, which add up to it exactly.

A part is the density times a peak's *responsibility* under the mixture of their normals. It is
smooth, and falls away towards the other peaks. So a proposal that is fitted to it keeps to its own
peak, and so do its Markov chains (umbrella sampling), however rough the normals are.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal, gram_factor
from pymc_normality._optimize.bounds import within_half_a_turn
from pymc_normality._optimize.mode import Mode

# Peaks differ in a coordinate whose mean moves by this many standard deviations, or whose log
# standard deviation moves by as much.
DIFFERENT = 0.25


@dataclass(frozen=True, eq=False)
class PeakMixture:
    """The peaks' marginal normals in the ``coordinates`` in which they differ.

    Attributes
    ----------
    means : array of shape (peaks, coordinates)
    whitenings : array of shape (peaks, coordinates, coordinates)
        The inverses of their Cholesky factors.
    tops : array of shape (peaks,)
        The log density of each at its mean, when it is weighted by the peak's rough mass.
    periodic : boolean array of shape (coordinates,)
        The angles, round which a chain may wind any number of times.
    """

    coordinates: Array
    means: Array
    whitenings: Array
    tops: Array
    periodic: Array

    @classmethod
    def of(cls, peaks: Sequence[Mode], coordinates: Array, periodic: Array) -> "PeakMixture":
        """For peaks in these coordinates of a model, all of whose angles ``periodic`` marks."""
        sds = np.array([peak.normal.sd for peak in peaks])
        gaps = np.ptp([peak.point for peak in peaks], axis=0) / sds.min(axis=0)
        gaps = np.maximum(gaps, np.ptp(np.log(sds), axis=0))
        at = np.flatnonzero(gaps >= min(DIFFERENT, gaps.max()))
        normals = [Normal(x.point[at], gram_factor(x.normal.factor[at].T)) for x in peaks]
        tops = [x.log_mass - normal.log_volume for x, normal in zip(peaks, normals, strict=True)]
        return cls(
            coordinates[at],
            np.array([normal.mean for normal in normals]),
            np.array([normal.inverse_factor for normal in normals]),
            np.nan_to_num(tops),
            periodic[coordinates[at]],
        )

    def log_responsibilities(self, points: Any, xp: Any = np) -> tuple[Any, Any]:
        """For points ``(batch, size)``; ``xp`` is NumPy or ``pytensor.tensor``.

        Returns those of shape ``(peaks, batch)``, and the points in each normal's whitened
        coordinates, of shape ``(peaks, batch, coordinates)``.
        """
        offsets = points[:, self.coordinates] - self.means[:, None]
        whitened = within_half_a_turn(offsets, 0.0, self.periodic, xp) @ self.whitenings.mT
        heights = self.tops[:, None] - (whitened**2).sum(axis=2) / 2
        heights = heights - heights.max(axis=0)
        return heights - xp.log(xp.exp(heights).sum(axis=0)), whitened


@dataclass(frozen=True, eq=False)
class Part:
    """The part of a posterior that belongs to the peak with this ``index``."""

    mixture: PeakMixture
    index: int

    def log_responsibility(self, points: Any, xp: Any = np) -> Any:
        """At points of shape ``(batch, size)``."""
        return self.mixture.log_responsibilities(points, xp)[0][self.index]

    def density(self, whole: Density) -> Density:
        """The whole density times the responsibility."""
        mixture = self.mixture

        def logp(points: Array) -> Array:
            return np.fmax(whole.logp(points) + self.log_responsibility(points), -np.inf)

        def logp_and_gradient(points: Array) -> tuple[Array, Array]:
            logp, gradient = whole.logp_and_gradient(points)
            logs, whitened = mixture.log_responsibilities(points)
            pulls = np.exp(logs)
            pulls[self.index] -= 1
            slopes = pulls[:, :, None] * whitened @ mixture.whitenings
            gradient[:, mixture.coordinates] += slopes.sum(axis=0)
            return np.fmax(logp + logs[self.index], -np.inf), gradient

        return whole.altered(logp, logp_and_gradient)
