"""Finite differences of the gradient, which give every derivative that the tape does not."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal, times_lower

PROBES = 8  # directions that mix all axes, where one along each axis would cost too much
UNITS_STEP = 1e-6  # of the differences that are taken before any unit is known
WIDTH_TOLERANCE = 0.1  # a width has settled when the curvature in its units is this near to one


def gradient_changes(gradient: Callable[[Array], Array], points: Array, moves: Array) -> Array:
    """Return the Hessian times each move, by central differences of the gradient.

    Parameters
    ----------
    gradient : callable
        Maps points of shape ``(batch, size)`` to their gradients.
    points : array of shape (size,) or (rows, size)
    moves : array of shape (rows, size)

    Returns
    -------
    array of shape (rows, size)
    """
    ahead, behind = np.split(gradient(np.vstack([points + moves, points - moves])), 2)
    return (ahead - behind) / 2


class Derivatives(NamedTuple):
    """The derivatives of a log density at a normal's mean, in that normal's whitened coordinates.

    Attributes
    ----------
    whitening : Normal
    step : float
        That of the differences, in standard deviations.
    stencil_logp : array of shape (points,)
        The log density at the mean, a step ahead on each axis, and if central a step behind.
    gradient : array of shape (size,)
    hessian : array of shape (size, size)
        The negative Hessian.
    third : array of shape (size, size)
        Row k is the third derivative t(e_k, e_k, ·). It has no rows after forward differences.
    """

    whitening: Normal
    step: float
    stencil_logp: Array
    gradient: Array
    hessian: Array
    third: Array

    @property
    def logp(self) -> float:
        """The log density at the mean."""
        return float(self.stencil_logp[0])


def _differences(
    density: Density, point: Array, directions: Array, step: float, central: bool
) -> tuple[Array, Array, Array, Array]:
    """Return the log densities, and then what ``differences`` does, from one batch of gradients.

    Forward differences give no second derivatives of the gradient, so that array has no rows.
    """
    offsets = [np.zeros_like(point), step * directions]
    if central:
        offsets.append(-step * directions)
    logp, gradients = density.logp_and_gradient(point + np.vstack(offsets))
    gradients[logp == -np.inf] = np.nan
    centre = gradients[0]
    ahead = gradients[1 : len(directions) + 1]
    behind = gradients[len(directions) + 1 :]
    if not central:
        return logp, centre, (ahead - centre) / step, behind
    first = (ahead - behind) / (2 * step)
    second = (ahead + behind - 2 * centre) / step**2
    return logp, centre, first, second


def differences(
    density: Density, point: Array, directions: Array, step: float
) -> tuple[Array, Array, Array]:
    """Return the gradient at a point, and its derivatives along some directions.

    Parameters
    ----------
    point : array of shape (size,)
    directions : array of shape (rows, size)
    step : float
        That of the central differences, as a multiple of each direction.

    Returns
    -------
    gradient : array of shape (size,)
    first, second : arrays of shape (rows, size)
        The gradient's first and second derivatives. A row is NaN if its step leaves the support.
    """
    return _differences(density, point, directions, step, central=True)[1:]


def whitened_derivatives(
    density: Density, whitening: Normal, step: float, central: bool = True
) -> Derivatives:
    """Return the derivatives at a normal's mean, by differences along each of its axes.

    Forward differences take half the work, and give no third derivatives.
    """
    factor = whitening.factor
    logp, *unwhitened = _differences(density, whitening.mean, factor.T, step, central)
    gradient, first, third = (times_lower(x, factor) for x in unwhitened)
    return Derivatives(whitening, step, logp, gradient, -first, third)


def units_at(density: Density, point: Array) -> Array:
    """Return a rough unit for each coordinate, of shape ``(size,)``.

    It is the conditional standard deviation that the curvature at the point implies, or one where
    that curvature is zero or not finite.
    """
    moves = UNITS_STEP * np.eye(point.size)
    curvature = np.abs(np.diag(gradient_changes(density.gradient, point, moves) / UNITS_STEP))
    return np.where((curvature > 1e-20) & np.isfinite(curvature), curvature**-0.5, 1.0)


def probe_signs(size: int) -> Array:
    """Return arbitrary signs of shape ``(PROBES, size)``, which are the same at every call."""
    return np.random.default_rng(0).choice([-1.0, 1.0], (PROBES, size))


def widths(
    density: Density,
    point: Array,
    basis: Array | None,
    start: Array | float,
    rounds: int = 12,
    least: float = 0.0,
) -> tuple[Array, Array]:
    """Return, for each axis, a distance w over which the slope changes by 1 / w.

    That is the standard deviation of a normal, and unlike a second derivative it has a meaning at
    a kink. All axes move at once, so the work does not grow with their number.

    Parameters
    ----------
    point : array of shape (size,)
    basis : array of shape (size, size), or None
        Its columns are the axes, and the units of the widths. None stands for the identity.
    start : array of shape (size,), or float
        A first guess at the widths.
    rounds : int
        The most corrections of that guess.
    least : float
        An axis that is narrower than this need not settle.

    Returns
    -------
    widths : array of shape (size,)
    settled : boolean array of shape (size,)
    """
    signs = probe_signs(point.size)
    estimates = np.full(point.size, start)
    for _ in range(rounds):
        moves = estimates * signs
        if basis is None:
            changes = gradient_changes(density.gradient, point, moves)
        else:
            changes = gradient_changes(density.gradient, point, moves @ basis.T) @ basis
        curvature = np.abs(np.mean(changes * moves, axis=0))
        settled = np.abs(curvature - 1) < WIDTH_TOLERANCE
        # Outside the support, go halfway back to the length of the basis's axis.
        curvature = np.where(np.isfinite(curvature), curvature, np.maximum(estimates, 1))
        estimates /= np.sqrt(np.clip(curvature, 1e-4, 1e4))
        if (settled | (estimates < least)).all():
            break
    return estimates, settled
