"""Second and third derivatives from differences of gradients, and shortcuts for large models."""

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal, covariance_factor, times_lower
from pymc_normality._modes.climb import climb

PROBES = 8  # directions in which a large Hessian is checked
MAX_HESSIANS = 4
ROUGH_STEP = 4e-5
EXACT = 1e-5  # the error of a whitened Hessian that adds under 0.01 to one-sided third derivatives


def differences(
    density: Density, point: Array, directions: Array, step: float
) -> tuple[Array, Array, Array]:
    """The gradient, and its first and second derivatives along each row of ``directions``."""
    offsets = step * directions
    gradients = density.gradient(point + np.vstack([np.zeros_like(point), offsets, -offsets]))
    centre, (ahead, behind) = gradients[0], np.split(gradients[1:], 2)
    return centre, (ahead - behind) / (2 * step), (ahead + behind - 2 * centre) / step**2


def units_at(density: Density, point: Array) -> Array:
    """A rough unit for each coordinate, from the curvature at a point."""
    curvature = np.abs(np.diag(differences(density, point, np.eye(point.size), 1e-6)[1]))
    return np.where((curvature > 1e-20) & np.isfinite(curvature), curvature**-0.5, 1.0)


def whitened_derivatives(
    density: Density, frame: Normal, step: float
) -> tuple[Array, Array, Array]:
    """The gradient, the negative Hessian and the rows t(e_k, e_k, ·), whitened by the frame."""
    gradient, first, second = (
        times_lower(x, frame.factor) for x in differences(density, frame.mean, frame.factor.T, step)
    )
    return gradient, -first, second


def probe_signs(size: int) -> Array:
    """A few directions that mix all axes. They are fixed, and not a draw."""
    return np.random.default_rng(0).choice([-1.0, 1.0], (PROBES, size))


def _is_white(density: Density, frame: Normal, tolerance: float) -> bool:
    z = probe_signs(frame.mean.size)
    change = differences(density, frame.mean, z @ frame.factor.T, 3e-3 / np.sqrt(z.shape[1]))[1]
    return bool(np.abs(change @ frame.factor + z).max() < tolerance)


def _by_structure(density: Density, point: Array) -> Normal | None:
    """Each such Hessian is cheap, so this climbs on in its units until that leads no further."""
    for _ in range(MAX_HESSIANS):
        if (hessian := density.likely_hessian(point)) is None:
            return None
        frame = Normal(point, covariance_factor(hessian))
        if not _is_white(density, frame, 0.05):
            return None
        if np.linalg.norm(density.gradient(point[None]) @ frame.factor) < 10 * EXACT:
            break
        point = climb(density, point[None], frame.factor, iterations=30, tolerance=1e-12)[0][0]
    return Normal(point, frame.factor)


def _by_differences(density: Density, point: Array, basis: Array) -> Normal:
    offsets = np.vstack([np.zeros_like(point), ROUGH_STEP * basis.T])
    gradients = density.gradient(point + offsets) @ basis
    hessian = (gradients[0] - gradients[1:]) / ROUGH_STEP
    return Normal(point, basis @ covariance_factor((hessian + hessian.T) / 2))


def rough_frame(density: Density, point: Array, basis: Array) -> Normal | None:
    """A Newton step and a whitening, for at most half the cost of ``whitened_derivatives``."""
    try:
        frame = _by_structure(density, point) or _by_differences(density, point, basis)
    except np.linalg.LinAlgError:
        return None
    newton = density.gradient(frame.mean[None])[0] @ frame.factor
    return Normal(frame.points(newton), frame.factor) if np.linalg.norm(newton) < 0.2 else None


def one_sided_third(density: Density, frame: Normal, step: float) -> Array | None:
    """The rows t(e_k, e_k, ·) from one gradient each, if the frame is exactly the mode's."""
    gradient = density.gradient(frame.mean[None])[0] @ frame.factor
    if not (np.linalg.norm(gradient) < EXACT and _is_white(density, frame, EXACT)):
        return None
    # With signs that alternate, the fourth derivatives do not add up in the trace.
    steps = step * (-1.0) ** np.arange(gradient.size)
    third = times_lower(density.gradient(frame.mean + (frame.factor * steps).T), frame.factor)
    third -= gradient
    third[np.diag_indices(steps.size)] += steps
    third *= 2 / step**2
    return third if np.isfinite(third).all() else None
