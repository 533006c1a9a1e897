"""Measure the error of an estimated log determinant, and take it out.

With many crossed effects, log det H comes from a random probe (``_core/factors/iterative.py``). Its
error is of order one, but smooth in the outer parameters θ. So it is measured against a precise
determinant at the marginal's mode and on either side of it, and a plane is fitted. The curvature
that the plane leaves shows whether it is enough.
"""

from dataclasses import dataclass

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.factors.iterative import FEW_PROBES, MANY_PROBES, IterativeCore
from pymc_normality._core.normal import Normal, gram_factor
from pymc_normality._laplace.nested.hierarchy import Hierarchy
from pymc_normality._laplace.nested.warm_start import WarmStart

DISTANCE = 2.0  # in standard deviations of θ, at which the error is measured
REACH = 5.0  # and to which the plane is followed
# An error of this much in the log marginal, at that distance, moves no probability by 0.005.
NEGLIGIBLE = 0.025


@dataclass(frozen=True, eq=False)
class DeterminantError:
    """A plane that is fitted to the precise log determinant less the estimated one.

    Attributes
    ----------
    coordinates : integer array of shape (moving,)
        The outer parameters on which H depends.
    normal : Normal
        Their approximate posterior.
    level : float
        The difference at its mean.
    slope : array of shape (moving,)
        The slope in its whitened coordinates.
    misfit : float
        The most by which the log marginal is still off at the points that were measured.
    unknown_level, unknown_shape : float
        If the precise determinant is an estimate too, the standard error that it leaves in the log
        marginal: in its level, and in its change over ``DISTANCE``.
    """

    coordinates: Array
    normal: Normal
    level: float
    slope: Array
    misfit: float
    unknown_level: float
    unknown_shape: float

    @classmethod
    def measured(
        cls, hierarchy: Hierarchy, warm_start: WarmStart, outer: Normal, coordinates: Array
    ) -> "DeterminantError":
        """Measure it about ``outer``, the normal at the marginal's mode and at the warm start."""
        size = coordinates.size
        normal = Normal(outer.mean[coordinates], gram_factor(outer.factor[coordinates].T))
        z = DISTANCE * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
        # The other outer parameters stay at their mode.
        points = np.tile(outer.mean, (len(z), 1))
        points[:, coordinates] = normal.points(z)

        gaps = np.empty(len(z))
        for i, point in enumerate(points[:, None]):
            entries = hierarchy.hessian_entries(hierarchy.join(point, warm_start.predict(point)))
            precise = hierarchy.plan.precise.factor(entries)
            gaps[i] = precise.log_det[0] - hierarchy.plan.factor(entries).log_det[0]
        changes = gaps[1:].reshape(2, size) - gaps[0]
        slope = (changes[0] - changes[1]) / (2 * DISTANCE)
        misfit = np.abs(changes.mean(axis=0)).max(initial=0) / 2

        unknown_level = unknown_shape = 0.0
        [core] = precise.cores
        if isinstance(core, IterativeCore):  # its errors are those of the rough one, scaled down
            unknown_level = core.log_det_error / 2
            unknown_shape = np.abs(changes).max(initial=0) / 2 * np.sqrt(FEW_PROBES / MANY_PROBES)
        return cls(coordinates, normal, gaps[0], slope, misfit, unknown_level, unknown_shape)

    @property
    def is_plane(self) -> bool:
        """Whether the plane takes out all that matters."""
        return bool(self.misfit < NEGLIGIBLE)

    def __call__(self, outer: Array) -> Array:
        """What to add to the estimate at outer parameters ``(batch, outer)``; ``(batch,)``."""
        z = self.normal.whiten(outer[:, self.coordinates])
        return self.level + np.clip(z, -REACH, REACH) @ self.slope
