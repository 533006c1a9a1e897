"""The cubic that stands in for a density about its mode."""

import numpy as np
from numpy.testing import assert_allclose

from pymc_normality._core.density import Density
from pymc_normality._optimize.cubic import taylor_cubic
from pymc_normality._optimize.refine import refine_mode

MIXING = np.array([[1.0, 0.5], [-0.3, 2.0]])


def cubic_of(logp, slope):
    """The density of two independent coordinates after mixing, its mode, and its cubic."""

    def both(points):
        return logp(points @ MIXING).sum(axis=1), slope(points @ MIXING) @ MIXING.T

    density = Density(lambda points: both(points)[0], both, ["a", "b"])
    mode = refine_mode(density, np.full(2, 0.1))
    return density, mode, taylor_cubic(density, mode)


def test_it_follows_the_log_of_a_gamma_with_many_data():
    density, mode, cubic = cubic_of(
        lambda x: 400 * (x - np.exp(x)), lambda x: 400 * (1 - np.exp(x))
    )
    points = mode.normal.points(np.random.default_rng(0).uniform(-2, 2, (20, 2)))
    logp, gradient = cubic.logp_and_gradient(points)
    assert_allclose(logp, density.logp(points), atol=0.01)  # the normal is off by 0.1
    assert_allclose((gradient - density.gradient(points)) @ mode.normal.factor, 0, atol=0.02)


def test_it_is_refused_under_a_heavy_tail():
    assert cubic_of(lambda x: -4 * np.log1p(x**2), lambda x: -8 * x / (1 + x**2))[2] is None


def test_it_is_refused_over_a_wide_shoulder():
    def parts(x):
        return 0.99 * np.exp(-(x**2) / 2), 0.01 / 30 * np.exp(-(x**2) / 1800)

    def slope(x):
        narrow, wide = parts(x)
        return -x * (narrow + wide / 900) / (narrow + wide)

    assert cubic_of(lambda x: np.log(sum(parts(x))), slope)[2] is None
