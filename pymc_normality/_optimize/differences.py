"""Differences of a gradient: the one way to a derivative that the tape does not give."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal, times_lower

PROBES = 8  # directions that mix all axes, where one along each axis would cost too much


def gradient_changes(gradient: Callable[[Array], Array], points: Array, moves: Array) -> Array:
    """The Hessian times each move, from the gradients on either side of a point.

    ``moves`` has the shape ``(rows, size)``, and ``points`` broadcasts against it.
    """
    ahead, behind = np.split(gradient(np.vstack([points + moves, points - moves])), 2)
    return (ahead - behind) / 2


class Derivatives(NamedTuple):
    """What differences with this ``step`` gave at a ``frame``'s mean, in its whitened coordinates.

    ``hessian`` is the negative Hessian, and row k of ``third`` is t(e_k, e_k, ·).
    """

    frame: Normal
    step: float
    logp: float
    gradient: Array
    hessian: Array
    third: Array


def _differences(
    density: Density, point: Array, directions: Array, step: float, central: bool
) -> tuple[float, Array, Array, Array]:
    offsets = [np.zeros_like(point), step * directions, -step * directions]
    logp, gradients = density.logp_and_gradient(point + np.vstack(offsets[: 2 + central]))
    gradients[logp == -np.inf] = np.nan
    centre, ahead, behind = gradients[0], *np.split(gradients[1:], [len(directions)])
    if not central:
        return float(logp[0]), centre, (ahead - centre) / step, behind
    first, second = (ahead - behind) / (2 * step), (ahead + behind - 2 * centre) / step**2
    return float(logp[0]), centre, first, second


def differences(
    density: Density, point: Array, directions: Array, step: float
) -> tuple[Array, Array, Array]:
    """The gradient, and its first and second derivatives along each row of ``directions``."""
    return _differences(density, point, directions, step, central=True)[1:]


def whitened_derivatives(
    density: Density, frame: Normal, step: float, central: bool = True
) -> Derivatives:
    """Along each axis of a frame. Forward differences take half the work, and give no ``third``."""
    logp, *found = _differences(density, frame.mean, frame.factor.T, step, central)
    gradient, first, third = (times_lower(x, frame.factor) for x in found)
    return Derivatives(frame, step, logp, gradient, -first, third)


def units_at(density: Density, point: Array) -> Array:
    """A rough unit for each coordinate, from the curvature at a point."""
    moves = 1e-6 * np.eye(point.size)
    curvature = np.abs(np.diag(gradient_changes(density.gradient, point, moves) / 1e-6))
    return np.where((curvature > 1e-20) & np.isfinite(curvature), curvature**-0.5, 1.0)


def probe_signs(size: int) -> Array:
    """``PROBES`` rows of signs. They are fixed, and not a draw."""
    return np.random.default_rng(0).choice([-1.0, 1.0], (PROBES, size))


def widths(
    density: Density,
    point: Array,
    basis: Array | None,
    start: Array | float,
    rounds: int = 12,
    least: float = 0.0,
) -> tuple[Array, Array]:
    """For each axis of a basis, a distance over which the slope changes by its reciprocal.

    That is the standard deviation of a normal, and unlike a second derivative it has a meaning at
    a kink. All axes move at once, from the distances ``start``, so the work does not grow with
    their number. An axis that is narrower than ``least`` is not waited for. Also returns which
    axes have settled, to a tenth, within the ``rounds``.
    """
    signs = probe_signs(point.size)
    found = np.full(point.size, start)
    for _ in range(rounds):
        moves = found * signs
        if basis is None:
            changes = gradient_changes(density.gradient, point, moves)
        else:
            changes = gradient_changes(density.gradient, point, moves @ basis.T) @ basis
        curvature = np.abs(np.mean(changes * moves, axis=0))
        settled = np.abs(curvature - 1) < 0.1
        # Outside the support, go halfway back to the basis's own length.
        curvature = np.where(np.isfinite(curvature), curvature, np.maximum(found, 1))
        found /= np.sqrt(np.clip(curvature, 1e-4, 1e4))
        if (settled | (found < least)).all():
            break
    return found, settled
