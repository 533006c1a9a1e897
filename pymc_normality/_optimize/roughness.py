"""Tests for what spoils the Hessian at a peak: jumps, kinks, noise and vanishing curvature."""

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.ranking import ranked
from pymc_normality._optimize.dense_hessian import STABILITY, difference_step
from pymc_normality._optimize.differences import differences, whitened_derivatives
from pymc_normality._optimize.mode import FailedAscent
from pymc_normality._optimize.noise import Noise
from pymc_normality._optimize.refine import allowed_change

LEADING_SHARE = 0.02  # of the largest amount, from which a coordinate is named as involved
JUMP_BATCH = 200  # coordinates at a time in which to look for a jump, at some 50 gradients each
JUMP_GRID = 9  # points on each line
JUMP_ZOOMS = 6  # grids, each of which spans the worst gap of the one before


def leading_coordinates(amounts: Array) -> list[int]:
    """Return the indices of the amounts ``(size,)`` that are large in size, the largest first."""
    amounts = np.nan_to_num(np.abs(amounts))
    order = ranked(amounts)
    return order[amounts[order] >= LEADING_SHARE * amounts.max()].tolist()


def jumping_coordinates(density: Density, end: FailedAscent, units: Array) -> list[int]:
    """Return the coordinates in which the density jumps, within one unit of the ascent's end.

    ``units`` has the shape ``(size,)``.
    """
    batches = np.array_split(np.diag(units), 1 + units.size // JUMP_BATCH)
    jumps = np.concatenate([_has_jump(density, end, axes) for axes in batches])
    return np.flatnonzero(jumps).tolist()


def _has_jump(density: Density, end: FailedAscent, axes: Array) -> Array:
    """Return along which ``axes``, of shape ``(rows, size)``, a step survives ever finer grids."""

    def unexplained(grid: Array) -> Array:
        """Return the change over each gap of the grid, less what the slopes account for."""
        points = end.point + grid[:, :, None] * axes[:, None]
        logp, gradient = density.logp_and_gradient(points.reshape(-1, axes.shape[1]))
        slopes = np.einsum("ikj,ij->ik", gradient.reshape(points.shape), axes)
        trapezia = (slopes[:, 1:] + slopes[:, :-1]) * np.diff(grid) / 2
        excess = np.diff(logp.reshape(grid.shape)) - trapezia
        return np.abs(np.nan_to_num(excess, posinf=0, neginf=0))

    grid = np.tile(np.linspace(-1, 1.01, JUMP_GRID), (len(axes), 1))
    rows = np.arange(len(axes))
    least = 1e-3 + 1e-7 * abs(end.logp)
    steps = np.zeros((len(axes), 1))
    for _ in range(JUMP_ZOOMS):
        on_coarser_grid = steps.max(axis=1)
        steps = unexplained(grid)
        if steps.max() < least:
            return np.zeros(len(axes), bool)
        worst = steps.argmax(axis=1)
        grid = np.linspace(grid[rows, worst], grid[rows, worst + 1], JUMP_GRID, axis=1)
    steps.sort(axis=1)
    largest = steps[:, -1]
    # A jump stands alone among its neighbours, and rounding noise does not.
    stands_alone = (largest > least) & (steps[:, -2] < 1e-3 * largest)
    return stands_alone & (largest > on_coarser_grid / 2)  # what a kink leaves shrinks with the gap


def kinked_coordinates(density: Density, end: FailedAscent, noise: Noise) -> list[int]:
    """Return the coordinates whose slope drops across the ascent's end by as much at any step.

    At a smooth peak the drop is in proportion to the step.
    """
    widths = np.diag(end.whitening.conditional_sd)
    steps = 10.0 ** np.arange(-4, 1)
    drops = np.array(
        [-2 * h * np.diag(differences(density, end.point, widths, h)[1] @ widths) for h in steps]
    )
    least = 1e-4 + 30 * noise.slope(end.whitening.conditional_sd)
    strong = (drops[:-1] > least) & (drops[1:] < 3 * drops[:-1])
    # A slight kink, as of a weak lasso, shows only once the smooth curvature is taken off.
    excess = (drops - np.outer(steps, drops[-1]))[:-1]
    slight = (excess[:-1] > least) & (np.abs(excess[1:] / excess[:-1] - 1) < 0.3)
    return np.flatnonzero(strong.any(axis=0) | slight.any(axis=0)).tolist()


def noisy_coordinates(noise: Noise, units: Array) -> list[int]:
    """Return the coordinates whose slopes are noisiest, in ``units`` of shape ``(size,)``."""
    return leading_coordinates(np.array([noise.slope(x) for x in np.diag(units)]) ** 2)


def least_stable_axis(
    density: Density, end: FailedAscent, units: Array, noise: Noise
) -> tuple[bool, list[int]]:
    """Examine the whitened axis whose curvature changes most when the step is doubled.

    Returns
    -------
    vanishes : bool
        Whether its curvature is nearly zero, or grows with the step as at a flat top.
    coordinates : list of int
        Those that the axis moves most, in ``units`` of shape ``(size,)``.
    """
    step = difference_step(end.whitening, noise)
    narrow = whitened_derivatives(density, end.whitening, step).hessian
    wide = whitened_derivatives(density, end.whitening, 2 * step).hessian
    growth = np.diag(wide) / np.diag(narrow) - 1
    axis = np.argmax(np.nan_to_num(np.abs(growth), nan=np.inf))
    grows = growth[axis] > allowed_change(step) - STABILITY / 2
    vanishes = grows or abs(narrow[axis, axis]) < STABILITY
    return bool(vanishes), leading_coordinates(end.whitening.factor[:, axis] / units)
