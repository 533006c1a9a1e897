"""The two results of an ascent: a ``Mode`` with its normal, or a ``FailedAscent``."""

from dataclasses import dataclass

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.normal import Normal
from pymc_normality._optimize.dense_hessian import STEP


@dataclass(frozen=True, eq=False)
class Mode:
    """A maximum of a density, and the normal that approximates the density about it.

    Attributes
    ----------
    normal : Normal
        Centred at the maximum, with the inverse negative Hessian as covariance.
    logp : float
        The log density at the maximum.
    is_regular : bool
        If not, the normal was fitted to a kink, a flat top or an edge, and comes from no Hessian.
    third : array of shape (size, size)
        Row k is the whitened third derivative t(e_k, e_k, ·).
    third_is_stable : bool
        Whether ``third`` stayed the same when the step was doubled.
    step : float
        A safe step for differences, in standard deviations.
    noise : float
        The rounding noise in the log density, or zero if it never had to be measured.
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
        """Return a peak that has no usable derivatives, with a normal fitted in some other way."""
        return cls(
            normal,
            float(logp),
            is_regular=False,
            third=np.zeros(normal.factor.shape),
            third_is_stable=False,
            step=STEP,
        )

    @property
    def point(self) -> Array:
        """The position of the maximum, of shape ``(size,)``."""
        return self.normal.mean

    @property
    def log_mass(self) -> float:
        """Laplace's approximation to the log integral around this mode."""
        return self.logp + self.normal.log_volume


@dataclass(frozen=True, eq=False)
class FailedAscent:
    """An ascent that ended without a regular maximum. ``regularity.explain`` says why.

    Attributes
    ----------
    start : array of shape (size,)
    whitening : Normal
        Its mean is where the ascent ended, and its factor gave the units of the last steps.
    logp : float
        The log density that the ascent attained.
    still_rising : bool
        Whether it was still gaining when it was stopped.
    funnel : int or None
        The coordinate of a funnel's scale, if the ascent was stopped on entering that funnel.
    """

    start: Array
    whitening: Normal
    logp: float
    still_rising: bool
    funnel: int | None = None

    @property
    def point(self) -> Array:
        """Where the ascent ended, of shape ``(size,)``."""
        return self.whitening.mean
