"""Sharpen a mode from values alone, where the exact gradient costs many of them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.normal import Normal, covariance_factor
from pymc_normality._modes.mode import Mode

STEP = 0.05  # standard deviations: a fourth derivative of one then moves the Hessian by 2e-4
CLOSE = 0.005  # standard deviations from the mode, at which the Hessian is taken
MAX_MOVES = 6


def stencil_size(size: int) -> int:
    """About how many values ``sharpened`` takes."""
    return size * (size + 5)


def sharpened(logp: Callable[[Array], Array], rough: Mode) -> Mode | None:
    """The mode of ``logp``, given that of a density much like it; None if they differ too much.

    The third derivatives stay those of the rough density.
    """
    frame, axes = rough.normal, STEP * np.eye(rough.point.size)
    for _ in range(MAX_MOVES):
        values = logp(frame.points(np.vstack([0 * axes[0], axes, -axes])))
        centre, (ahead, behind) = values[0], np.split(values[1:], 2)
        gradient = (ahead - behind) / (2 * STEP) - STEP**2 / 6 * np.diag(rough.third)
        if not np.isfinite(gradient).all():
            return None
        if np.linalg.norm(gradient) < CLOSE:
            break
        frame = Normal(frame.points(gradient), frame.factor)
    else:
        return None
    a, b = np.triu_indices(len(axes), 1)
    pairs = logp(frame.points(np.vstack([axes[a] + axes[b], -axes[a] - axes[b]]))).reshape(2, -1)
    falls = 2 * centre - ahead - behind
    hessian = np.diag(falls)
    hessian[a, b] = hessian[b, a] = (2 * centre - pairs.sum(axis=0) - falls[a] - falls[b]) / 2
    if not np.linalg.norm(hessian / STEP**2 - np.eye(len(axes))) < 0.5:
        return None
    update = covariance_factor(hessian / STEP**2)
    newton = gradient @ update
    return replace(
        rough,
        normal=Normal(frame.points(update @ newton), frame.factor @ update),
        logp=float(centre + newton @ newton / 2),
    )
