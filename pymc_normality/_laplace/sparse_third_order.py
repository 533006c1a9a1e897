"""Kass and Slate's measures at a joint mode that has too many parameters for a dense matrix."""

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.layout import Layout
from pymc_normality._laplace.nested.hierarchy import Hierarchy
from pymc_normality._laplace.nested.log_determinant import probes
from pymc_normality._laplace.nested.sparse_normal import SparseNormal
from pymc_normality._laplace.third_order import ThirdOrder
from pymc_normality._optimize.dense_hessian import STEP
from pymc_normality._optimize.differences import differences
from pymc_normality._optimize.newton import evaluate

B2_PROBES = 16  # B² is a sum over so many entries that few probes give it well
BATCH_ELEMENTS = 2**21  # of the directions that are differenced at a time


def sparse_third_order(
    density: Density,
    hierarchy: Hierarchy,
    normal: SparseNormal,
    layouts: tuple[Layout, ...],
    rng: np.random.Generator,
) -> ThirdOrder:
    """As ``third_order``, from a few directions that each move many effects.

    ``normal`` is that at the joint mode of ``density``, and ``layouts`` name the coordinates.
    """
    shift = _third_along(density, normal, _trace_directions(hierarchy, normal)).sum(axis=0) / 2
    r_star = float(shift @ shift)

    # For independent random signs u and v, t(u, v, ·) has B² as its mean square. By polarisation it
    # is a quarter of t(u + v, u + v, ·) - t(u - v, u - v, ·).
    shape = (B2_PROBES, normal.mean.size)
    u = normal.offsets(rng.choice([-1.0, 1.0], shape))
    v = normal.offsets(rng.choice([-1.0, 1.0], shape))
    mixed = (_third_along(density, normal, u + v) - _third_along(density, normal, u - v)) / 4
    squares = np.sum(mixed**2, axis=1)
    return ThirdOrder(
        posterior_mean=normal.points(shift[None])[0],
        r_star=r_star,
        m2_b_bar2=4 * r_star,
        b2=float(squares.mean()),
        b2_mcse=float(squares.std(ddof=1) / np.sqrt(B2_PROBES)),
        _normal=normal,
        _layouts=layouts,
    )


def _trace_directions(hierarchy: Hierarchy, normal: SparseNormal) -> Array:
    """Moves v, ``(directions, size)``, whose t(v, v, ·) add up to the trace over whitened axes."""
    outer = normal.outer
    solution = evaluate(hierarchy, normal.mean[None, outer], normal.effects_in_hierarchy[None])
    effect_moves = solution.factors.unwhiten(probes(hierarchy, None)[None])[0]
    outer_axes = np.zeros((outer.size, normal.mean.size))
    outer_axes[np.arange(outer.size), outer] = 1
    return np.vstack(
        [hierarchy.in_model(np.zeros(outer.size), effect_moves), normal.offsets(outer_axes)]
    )


def _third_along(density: Density, normal: SparseNormal, directions: Array) -> Array:
    """The whitened t(v, v, ·) for each unwhitened row v; both are ``(directions, size)``."""
    batches = min(1 + directions.size // BATCH_ELEMENTS, len(directions))
    parts = np.array_split(directions, batches)
    thirds = [differences(density, normal.mean, part, STEP)[2] for part in parts]
    return normal.whiten_gradients(np.vstack(thirds))
