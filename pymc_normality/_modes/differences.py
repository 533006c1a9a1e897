"""Central differences of a gradient: the one way to a derivative that the tape does not give."""

from collections.abc import Callable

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


def differences(
    density: Density, point: Array, directions: Array, step: float
) -> tuple[Array, Array, Array]:
    """The gradient, and its first and second derivatives along each row of ``directions``."""
    offsets = step * directions
    gradients = density.gradient(point + np.vstack([np.zeros_like(point), offsets, -offsets]))
    centre, (ahead, behind) = gradients[0], np.split(gradients[1:], 2)
    return centre, (ahead - behind) / (2 * step), (ahead + behind - 2 * centre) / step**2


def whitened_derivatives(
    density: Density, frame: Normal, step: float
) -> tuple[Array, Array, Array]:
    """The gradient, the negative Hessian and the rows t(e_k, e_k, ·), whitened by the frame."""
    gradient, first, second = (
        times_lower(x, frame.factor) for x in differences(density, frame.mean, frame.factor.T, step)
    )
    return gradient, -first, second


def units_at(density: Density, point: Array) -> Array:
    """A rough unit for each coordinate, from the curvature at a point."""
    moves = 1e-6 * np.eye(point.size)
    curvature = np.abs(np.diag(gradient_changes(density.gradient, point, moves) / 1e-6))
    return np.where((curvature > 1e-20) & np.isfinite(curvature), curvature**-0.5, 1.0)


def probe_signs(size: int) -> Array:
    """``PROBES`` rows of signs. They are fixed, and not a draw."""
    return np.random.default_rng(0).choice([-1.0, 1.0], (PROBES, size))


def widths(
    density: Density, point: Array, basis: Array | None, start: float, rounds: int = 12
) -> tuple[Array, Array]:
    """For each axis of a basis, a distance over which the slope changes by its reciprocal.

    That is the standard deviation of a normal, and unlike a second derivative it has a meaning at
    a kink. All axes move at once, from the distance ``start``, so the work does not grow with
    their number. Also returns which have settled, to a tenth, within the ``rounds``.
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
        if settled.all():
            break
    return found, settled
