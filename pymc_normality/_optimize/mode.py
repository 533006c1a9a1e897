"""Where an ascent ends: at a mode with its normal, or without one."""

from dataclasses import dataclass

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.normal import Normal
from pymc_normality._optimize.dense_hessian import STEP


@dataclass(frozen=True, eq=False)
class Mode:
    """A maximum, and the normal about it.

    Attributes
    ----------
    normal : Normal
        Centred at the maximum, with the inverse negative Hessian as covariance.
    logp : float
    is_regular : bool
        If not, the normal was fitted to a kink, a flat top or an edge, and is no Hessian's.
    third : array of shape (size, size)
        Row k is the whitened third derivative t(e_k, e_k, ·).
    third_is_stable : bool
        Whether ``third`` stayed the same when the step was doubled.
    step : float
        A safe step for differences, in standard deviations.
    noise : float
        The rounding in the log density, if it was enough to have been measured.
    """

    normal: Normal
    logp: float
    is_regular: bool
    third: Array
    third_is_stable: bool
    step: float
    noise: float = 0.0

    @classmethod
    def irregular(cls, normal: Normal, logp: float) -> "Mode":
        """A peak that has no derivatives to speak of."""
        return cls(normal, float(logp), False, np.zeros(normal.factor.shape), False, STEP)

    @property
    def point(self) -> Array:
        return self.normal.mean

    @property
    def log_mass(self) -> float:
        """Laplace's approximation to the log integral around this mode."""
        return self.logp + self.normal.log_volume


@dataclass(frozen=True, eq=False)
class FailedAscent:
    """Where an ascent from ``start`` ended without a regular maximum, and its last whitening.

    ``funnel`` is the coordinate of one, if the ascent was stopped on entering it.
    """

    start: Array
    frame: Normal
    logp: float
    still_rising: bool
    funnel: int | None = None

    @property
    def point(self) -> Array:
        return self.frame.mean
