"""Draws of an adequate normal stay in the support, also where it is expensive to test each."""

import numpy as np
import pytest

from pymc_normality._core.density import Density
from pymc_normality._report.routes import _points_in_support

WALLS = {
    "a bound": lambda x: x[:, 0] > -3,
    "a slanting wall": lambda x: x.sum(axis=1) < 3.3 * np.sqrt(x.shape[1]),
    "a ball": lambda x: np.sum(x[:, :2] ** 2, axis=1) < 13,
}


def expensive_density(inside, size, requested):
    """A flat density where ``inside`` holds, which appends each batch's size to ``requested``."""

    def logp(x):
        requested.append(len(x))
        return np.where(inside(x), 0.0, -np.inf)

    return Density(logp, None, ["x"] * size, cost=1e6)


@pytest.mark.parametrize("size", [2, 40])
@pytest.mark.parametrize("wall", WALLS)
def test_a_wall_that_few_draws_cross_is_found(wall, size):
    for seed in range(20):
        points = np.random.default_rng(seed).standard_normal((4000, size))
        kept = _points_in_support(expensive_density(WALLS[wall], size, []), np.zeros(size), points)
        np.testing.assert_array_equal(kept, points[WALLS[wall](points)])


def test_without_a_wall_only_the_probes_are_evaluated():
    points, requested = np.random.default_rng(0).standard_normal((4000, 5)), []
    kept = _points_in_support(
        expensive_density(lambda x: np.isfinite(x[:, 0]), 5, requested), np.zeros(5), points
    )
    assert len(kept) == 4000 and sum(requested) < 200
