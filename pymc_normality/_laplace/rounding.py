"""Tell a failure of the arithmetic from the irregular posterior that it looks like."""

from dataclasses import replace

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._model.posterior import Posterior
from pymc_normality._optimize.mode import Mode
from pymc_normality._optimize.regularity import Cause, Irregularity
from pymc_normality._tape.function import BatchFunction, joined
from pymc_normality._tape.rounding import rounding_error

STALLING_ERROR = 1e-3  # an error in the log density, or in its slope, that can stall an ascent
NOISY_ERROR = 10 * STALLING_ERROR  # above which an irregularity is put down to rounding
STEP_BESIDE = 1e-5  # a relative step beyond a wall: ten times the step that found it
MAX_AXES = 4  # of an irregularity's coordinates, along which that step is taken
BULK_SDS = 4  # standard deviations from a mode, within which the gradient should be finite

# The causes that rounding can imitate.
_LIKE_ROUNDING = (Cause.BOUNDARY, Cause.JUMP, Cause.KINK, Cause.DEGENERATE, Cause.UNKNOWN)


def blame_arithmetic(
    posterior: Posterior, density: Density, irregularity: Irregularity
) -> Irregularity:
    """The irregularity, with overflow or rounding as its cause if one of those explains it."""
    cause = irregularity.cause
    # A scale that runs off ends in overflow, but it was followed before it got there.
    if cause in (Cause.FUNNEL, Cause.ESCAPE) or density not in posterior.recordings:
        return irregularity
    logp, logp_and_gradient = posterior.recordings[density]
    if posterior.nearly_overflows(density, irregularity.point):
        # Separated data make vast numbers too, but nothing then depends on how vast.
        if cause == Cause.SEPARATION:
            errors = _rounding_errors(logp_and_gradient, irregularity.point[None])
            if errors.max() < STALLING_ERROR:
                return irregularity
        return _as_overflow(posterior, irregularity)
    if cause not in _LIKE_ROUNDING:
        return irregularity
    errors = _rounding_errors_beside(logp, irregularity)
    if np.isinf(errors).any():  # the density is zero only as it was rounded, like log(1 - 1)
        return _as_overflow(posterior, irregularity)
    if errors.min() > NOISY_ERROR:
        return replace(irregularity, cause=Cause.ROUNDING)
    return irregularity


def overflow_near(posterior: Posterior, density: Density, mode: Mode) -> Irregularity | None:
    """An irregularity, if the arithmetic overflows within a few standard deviations of a mode."""
    if not posterior.nearly_overflows(density, mode.point):
        return None
    axes = axes_without_gradient(density, mode)
    if not axes:
        return None
    return _as_overflow(posterior, Irregularity(Cause.OVERFLOW, axes, mode.point, mode.logp))


def axes_without_gradient(density: Density, mode: Mode) -> list[int]:
    """The coordinates along which the gradient is not finite, ``BULK_SDS`` to either side.

    The other coordinates move to their conditional mean under the mode's normal.
    """
    rays = mode.normal.covariance / mode.normal.sd[:, None]
    gradients = density.gradient(mode.point + BULK_SDS * np.vstack([rays, -rays]))
    has_failed = ~np.isfinite(gradients).all(axis=1)
    return np.flatnonzero(has_failed.reshape(2, -1).any(axis=0)).tolist()


def _rounding_errors(function: BatchFunction, points: Array) -> Array:
    """How far rounding, overflow or underflow may have moved each output at ``(points, size)``.

    A compiled function has no tape from which to tell, and gives a single zero.
    """
    if function.tape is None:
        return np.zeros(1)
    return rounding_error(function.tape, function.outputs, points, joined(function(points)))


def _rounding_errors_beside(logp: BatchFunction, irregularity: Irregularity) -> Array:
    """The log density's errors on either side of an irregularity. A true step or wall has none."""
    point = irregularity.point
    axes = irregularity.coordinates[:MAX_AXES]
    steps = np.zeros((len(axes), point.size))
    steps[np.arange(len(axes)), axes] = STEP_BESIDE * np.maximum(np.abs(point[axes]), 1)
    return _rounding_errors(logp, point + np.vstack([steps, -steps]))


def _as_overflow(posterior: Posterior, irregularity: Irregularity) -> Irregularity:
    """The irregularity as an overflow, with the names of the model's terms that overflow."""
    terms = posterior.overflowing_terms(irregularity.point)
    return replace(irregularity, cause=Cause.OVERFLOW, terms=terms)
