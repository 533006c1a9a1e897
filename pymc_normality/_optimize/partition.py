"""Split a density with several peaks into parts with one each, which add up to it exactly.

A part is the density times a peak's *responsibility* under the mixture of the peaks' normals. It
is smooth, and falls away towards the other peaks. So a proposal that is fitted to it keeps to that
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
MIN_DIFFERENCE = 0.25


def _differing_coordinates(peaks: Sequence[Mode]) -> Array:
    """Return the indices of the coordinates in which the peaks differ; there is at least one."""
    sds = np.array([peak.normal.sd for peak in peaks])
    in_mean = np.ptp([peak.point for peak in peaks], axis=0) / sds.min(axis=0)
    difference = np.maximum(in_mean, np.ptp(np.log(sds), axis=0))
    return np.flatnonzero(difference >= min(MIN_DIFFERENCE, difference.max()))


@dataclass(frozen=True, eq=False)
class PeakMixture:
    """The mixture of the peaks' marginal normals in the coordinates in which they differ.

    Attributes
    ----------
    coordinates : integer array of shape (coordinates,)
        The indices of those among the model's coordinates.
    means : array of shape (peaks, coordinates)
    inverse_factors : array of shape (peaks, coordinates, coordinates)
        The inverses of the normals' Cholesky factors.
    log_heights : array of shape (peaks,)
        The log density of each normal at its mean, when it is weighted by the peak's rough mass.
    periodic : boolean array of shape (coordinates,)
        The angles, round which a chain may wind any number of times.
    """

    coordinates: Array
    means: Array
    inverse_factors: Array
    log_heights: Array
    periodic: Array

    @classmethod
    def of(cls, peaks: Sequence[Mode], coordinates: Array, periodic: Array) -> "PeakMixture":
        """Return the mixture of some peaks, which may be those of a marginal.

        Parameters
        ----------
        coordinates : integer array
            The model's index of each of the peaks' coordinates.
        periodic : boolean array of shape (size,)
            Which of all the model's coordinates are angles.
        """
        kept = _differing_coordinates(peaks)
        normals = [Normal(x.point[kept], gram_factor(x.normal.factor[kept].T)) for x in peaks]
        log_heights = [
            peak.log_mass - normal.log_volume for peak, normal in zip(peaks, normals, strict=True)
        ]
        return cls(
            coordinates[kept],
            np.array([normal.mean for normal in normals]),
            np.array([normal.inverse_factor for normal in normals]),
            np.nan_to_num(log_heights),
            periodic[coordinates[kept]],
        )

    def log_responsibilities(self, points: Any, xp: Any = np) -> tuple[Any, Any]:
        """Return the log probability that each point belongs to each peak.

        Parameters
        ----------
        points : array or tensor of shape (batch, size)
        xp : module
            NumPy or ``pytensor.tensor``.

        Returns
        -------
        log_responsibilities : array or tensor of shape (peaks, batch)
        whitened : array or tensor of shape (peaks, batch, coordinates)
            The points in each normal's whitened coordinates.
        """
        offsets = points[:, self.coordinates] - self.means[:, None]
        whitened = within_half_a_turn(offsets, 0.0, self.periodic, xp) @ self.inverse_factors.mT
        logs = self.log_heights[:, None] - (whitened**2).sum(axis=2) / 2
        logs = logs - logs.max(axis=0)
        return logs - xp.log(xp.exp(logs).sum(axis=0)), whitened


@dataclass(frozen=True, eq=False)
class Part:
    """The part of a posterior that belongs to the peak with this ``index`` in the ``mixture``."""

    mixture: PeakMixture
    index: int

    def log_responsibility(self, points: Any, xp: Any = np) -> Any:
        """Return this peak's log responsibility, ``(batch,)``, for points ``(batch, size)``."""
        return self.mixture.log_responsibilities(points, xp)[0][self.index]

    def density(self, whole: Density) -> Density:
        """Return the whole density times this peak's responsibility."""
        mixture = self.mixture

        def logp(points: Array) -> Array:
            return np.fmax(whole.logp(points) + self.log_responsibility(points), -np.inf)

        def logp_and_gradient(points: Array) -> tuple[Array, Array]:
            logp, gradient = whole.logp_and_gradient(points)
            logs, whitened = mixture.log_responsibilities(points)
            # The gradient of a log softmax: this normal's, less the weighted mean of all of them.
            weights = np.exp(logs)
            weights[self.index] -= 1
            slopes = weights[:, :, None] * whitened @ mixture.inverse_factors
            gradient[:, mixture.coordinates] += slopes.sum(axis=0)
            return np.fmax(logp + logs[self.index], -np.inf), gradient

        return whole.altered(logp, logp_and_gradient)
