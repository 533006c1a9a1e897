"""Give each of several peaks its share of the draws, although no chain crosses between them.

The posterior p is split into parts p·r, one for each peak, where r is the peak's *responsibility*
under the mixture of their normals. The parts add up to p exactly, whatever the normals are. Each
is smooth and falls away towards the other peaks, so its chains stay in it (umbrella sampling).
Bridge sampling gives the mass of each part, and so how many of its draws to take.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import softmax

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal, gram_factor
from pymc_normality._modes.mode import Mode

# Peaks differ in a coordinate whose mean moves by this many standard deviations, or whose log
# standard deviation moves by as much.
DIFFERENT = 0.25


@dataclass(frozen=True, eq=False)
class Partition:
    """The marginal ``normals`` of the ``coordinates`` in which some peaks differ.

    ``periodic`` marks the angles among those, and ``log_masses`` are rough.
    """

    coordinates: Array
    normals: list[Normal]
    log_masses: Array
    periodic: Array

    @classmethod
    def of(cls, peaks: Sequence[Mode], coordinates: Array, periodic: Array) -> "Partition":
        """For peaks in these coordinates of a model, all of whose angles ``periodic`` marks."""
        sds = np.array([peak.normal.sd for peak in peaks])
        gaps = np.ptp([peak.point for peak in peaks], axis=0) / sds.min(axis=0)
        gaps = np.maximum(gaps, np.ptp(np.log(sds), axis=0))
        at = np.flatnonzero(gaps >= min(DIFFERENT, gaps.max()))
        normals = [Normal(x.point[at], gram_factor(x.normal.factor[at].T)) for x in peaks]
        log_masses = np.nan_to_num([peak.log_mass for peak in peaks])
        return cls(coordinates[at], normals, log_masses, periodic[coordinates[at]])

    def whitened(self, points: Any, xp: Any = np) -> list[Any]:
        """One point or a batch in each normal's units; ``xp`` is NumPy or ``pytensor.tensor``."""
        found = []
        for normal in self.normals:
            offsets = points[..., self.coordinates] - normal.mean
            if self.periodic.any():  # however often a chain has wound round
                offsets = (
                    offsets - 2 * np.pi * xp.floor(offsets / (2 * np.pi) + 0.5) * self.periodic
                )
            found.append(offsets @ normal.inverse_factor.T)
        return found

    def log_heights(self, whitened: Sequence[Any], xp: Any = np) -> Any:
        """Each normal's part of the mixture, with the normals on the first axis."""
        tops = self.log_masses - [normal.log_volume for normal in self.normals]
        return xp.stack(
            [top - (z**2).sum(axis=-1) / 2 for top, z in zip(tops, whitened, strict=True)]
        )


@dataclass(frozen=True, eq=False)
class Part:
    """The part of a posterior that belongs to the peak with this ``index``."""

    partition: Partition
    index: int

    def log_responsibility(self, points: Any, xp: Any = np) -> Any:
        heights = self.partition.log_heights(self.partition.whitened(points, xp), xp)
        heights = heights - heights.max(axis=0)
        return heights[self.index] - xp.log(xp.exp(heights).sum(axis=0))

    def density(self, whole: Density) -> Density:
        """The whole density times the responsibility."""
        partition = self.partition

        def logp_and_gradient(points: Array) -> tuple[Array, Array]:
            logp, gradient = whole.logp_and_gradient(points)
            whitened = partition.whitened(points)
            heights = partition.log_heights(whitened)
            pulls = softmax(heights, axis=0)
            pulls[self.index] -= 1
            for pull, z, normal in zip(pulls, whitened, partition.normals, strict=True):
                gradient[:, partition.coordinates] += pull[:, None] * z @ normal.inverse_factor
            logp = logp + heights[self.index] - np.logaddexp.reduce(heights)
            return np.where(np.isnan(logp), -np.inf, logp), gradient

        def logp(points: Array) -> Array:
            found = whole.logp(points) + self.log_responsibility(points)
            return np.where(np.isnan(found), -np.inf, found)

        return whole.altered(logp, logp_and_gradient)
