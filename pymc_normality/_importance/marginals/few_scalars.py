"""The marginals of a few general scalars under a normal, which may have very many coordinates.

A draw of a sparse normal takes a solve in all its effects. But a few rows of a predictor depend on
few of them, and those have a small dense normal.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import compress

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.normal import AnyNormal, Normal, gram_factor
from pymc_normality._importance.marginals.knots import Chart
from pymc_normality._importance.marginals.normal import (
    BLOCK_ELEMENTS,
    NormalMarginals,
    marginals_of_normal,
)
from pymc_normality._laplace.nested.sparse_normal import SparseNormal

MAX_USED = 256  # coordinates; each takes a solve, and the search for it a few dozen evaluations
TEST_DRAWS = 16  # at which the other coordinates must make no difference, as behind a kink they may
ROUNDING = 1e-12  # relative; a product in BLAS rounds differently in batches of different lengths


def _differ(values: Array, others: Array) -> Array:
    """Return whether any scalar differs, of shape (points,), for values (points, scalars)."""
    return ~np.asarray(np.isclose(values, others, rtol=ROUNDING, atol=0).all(axis=1))


def used_coordinates(
    normal: AnyNormal, values: Callable[[Array], Array], rng: np.random.Generator
) -> Array:
    """Return the coordinates of a sparse normal on which the scalars depend.

    There are none if the normal is dense, or if they are many or unclear. They are found by
    halving: a block of one draw is taken from another.
    """
    if not isinstance(normal, SparseNormal):
        return np.empty(0, int)
    draws = normal.points(rng.standard_normal((TEST_DRAWS, normal.mean.size)))
    start, moved = draws[:2]
    at_start = values(start[None])

    def that_matter(blocks: list[Array]) -> list[Array]:
        points = np.tile(start, (len(blocks), 1))
        for point, block in zip(points, blocks, strict=True):
            point[block] = moved[block]
        return list(compress(blocks, _differ(values(points), at_start)))

    batch = max(BLOCK_ELEMENTS // start.size, 1)
    blocks = [np.arange(start.size)]
    while len(blocks) < sum(map(len, blocks)) and len(blocks) <= MAX_USED:
        halves = [half for x in blocks for half in (x[::2], x[1::2]) if half.size]
        blocks = [
            x for i in range(0, len(halves), batch) for x in that_matter(halves[i : i + batch])
        ]
    if not 0 < len(blocks) <= MAX_USED:
        return np.empty(0, int)
    used = np.concatenate(blocks)
    partly = np.tile(normal.mean, (len(draws), 1))
    partly[:, used] = draws[:, used]
    return used[:0] if _differ(values(partly), values(draws)).any() else used


def marginals_of_few(
    normal: AnyNormal,
    scalars: int,
    values: Callable[[Array], Array],
    used: Array,
    rng: np.random.Generator,
    chart: Chart | None,
    most_draws: int,
) -> NormalMarginals:
    """Do as ``marginals_of_normal`` does for so many general scalars, but with no ellipsoid.

    ``used`` is what ``used_coordinates`` returns, and must be empty if there is a chart.
    """
    coordinates = np.full(scalars, -1)
    size = normal.mean.size

    def values_of_used(points: Array) -> Array:
        whole = np.tile(normal.mean, (max(BLOCK_ELEMENTS // size, 1), 1))
        results = []
        for part in np.split(points, np.arange(len(whole), len(points), len(whole))):
            whole[: len(part), used] = part
            results.append(values(whole[: len(part)]))
        return np.vstack(results)

    if used.size:
        small = Normal(normal.mean[used], gram_factor(normal.factor_rows(used.tolist()).T))
        marginals = marginals_of_normal(small, coordinates, values_of_used, rng, None, most_draws)
        marginals = replace(marginals, values=values, base=np.empty((len(marginals.base), 0)))
    else:
        marginals = marginals_of_normal(normal, coordinates, values, rng, chart, most_draws)
    return replace(marginals, in_ellipsoid=lambda points: np.zeros(len(points), bool))
