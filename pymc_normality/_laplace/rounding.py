"""Tell a failure of the arithmetic from the irregular posterior that it looks like."""

from dataclasses import replace

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._model.posterior import Posterior
from pymc_normality._optimize.mode import Mode
from pymc_normality._optimize.regularity import Cause, Irregularity
from pymc_normality._tape.function import BatchFunction, joined
from pymc_normality._tape.rounding import rounding_error

MATTERS = 1e-3  # an error in the log density, or in its slope, that can stall an ascent
OUTSIDE = 1e-5  # a relative step beyond a wall: ten times that which found it
MAX_AXES = 4


def _errors(function: BatchFunction, points: Array) -> Array:
    """How far rounding, overflow or underflow may have moved each output; 0 if compiled."""
    if function.tape is None:
        return np.zeros(1)
    return rounding_error(function.tape, function.outputs, points, joined(function(points)))


def _errors_beside(value: BatchFunction, why: Irregularity) -> Array:
    """Those of the log density on either side of the point. A true step or wall has none."""
    axes = why.coordinates[:MAX_AXES]
    steps = np.zeros((len(axes), why.point.size))
    steps[np.arange(len(axes)), axes] = OUTSIDE * np.maximum(np.abs(why.point[axes]), 1)
    return _errors(value, why.point + np.vstack([steps, -steps]))


def _overflow(posterior: Posterior, why: Irregularity) -> Irregularity:
    return replace(why, cause=Cause.OVERFLOW, terms=posterior.vast_terms(why.point))


def blamed(posterior: Posterior, density: Density, why: Irregularity) -> Irregularity:
    """The same, unless the arithmetic gives out at that point and so explains it."""
    # A scale that runs off ends in overflow, but it was followed before it got there.
    if why.cause in (Cause.FUNNEL, Cause.ESCAPE) or density not in posterior.recordings:
        return why
    value, both = posterior.recordings[density]
    if posterior.is_vast(density, why.point):
        # Separated data make vast numbers too, but nothing then depends on how vast.
        harmless = why.cause == Cause.SEPARATION and _errors(both, why.point[None]).max() < MATTERS
        return why if harmless else _overflow(posterior, why)
    if why.cause not in (Cause.BOUNDARY, Cause.JUMP, Cause.KINK, Cause.DEGENERATE, Cause.UNKNOWN):
        return why
    errors = _errors_beside(value, why)
    if np.isinf(errors).any():  # the density is zero only as it was rounded, like log(1 - 1)
        return _overflow(posterior, why)
    return replace(why, cause=Cause.ROUNDING) if errors.min() > 10 * MATTERS else why


def failing(density: Density, mode: Mode) -> list[int]:
    """The coordinates four standard deviations along which the gradient is not finite."""
    rays = mode.normal.covariance / mode.normal.sd[:, None]
    failed = ~np.isfinite(density.gradient(mode.point + 4 * np.vstack([rays, -rays]))).all(axis=1)
    return np.flatnonzero(failed.reshape(2, -1).any(axis=0)).tolist()


def overflow_near(posterior: Posterior, density: Density, mode: Mode) -> Irregularity | None:
    """The fault of the arithmetic, if it gives out within reach of a mode."""
    if not (posterior.is_vast(density, mode.point) and (axes := failing(density, mode))):
        return None
    return _overflow(posterior, Irregularity(Cause.OVERFLOW, axes, mode.point, mode.logp))
