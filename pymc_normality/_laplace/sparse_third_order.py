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


def sparse_third_order(
    density: Density,
    hierarchy: Hierarchy,
    normal: SparseNormal,
    layouts: tuple[Layout, ...],
    rng: np.random.Generator,
) -> ThirdOrder:
    """As ``third_order``, from a few directions that each move many effects."""
    size, outer = normal.mean.size, normal.outer

    def along(directions: Array) -> Array:
        parts = np.array_split(directions, min(1 + directions.size // 2**21, len(directions)))
        seconds = [differences(density, normal.mean, x, STEP)[2] for x in parts]
        return normal.whiten_gradients(np.vstack(seconds))

    at = evaluate(hierarchy, normal.mean[None, outer], normal.working_mean[None])
    inner = at.factors.unwhiten(probes(hierarchy, None)[None])[0]
    axes = np.zeros((outer.size, size))
    axes[np.arange(outer.size), outer] = 1
    directions = np.vstack([hierarchy.in_model(np.zeros(outer.size), inner), normal.offsets(axes)])
    shift = along(directions).sum(axis=0) / 2
    # For independent random signs u and v, t(u, v, ·) has B² as its mean square.
    u, v = (normal.offsets(rng.choice([-1.0, 1.0], (B2_PROBES, size))) for _ in range(2))
    squares = np.sum(((along(u + v) - along(u - v)) / 4) ** 2, axis=1)
    error, r_star = float(squares.std(ddof=1) / np.sqrt(B2_PROBES)), float(shift @ shift)
    return ThirdOrder(
        normal.points(shift[None])[0],
        r_star,
        4 * r_star,
        float(squares.mean()),
        error,
        normal,
        layouts,
    )
