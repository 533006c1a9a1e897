import numpy as np
from scipy.interpolate import PchipInterpolator

from pymc_normality._core.interpolation import monotone_cubic


def test_the_monotone_cubic_against_scipy():
    rng = np.random.default_rng(0)
    knots = rng.exponential(size=9).cumsum()
    rough = rng.normal(size=(100, knots.size))
    values = np.vstack([rough, rough.round(), np.abs(rough).cumsum(axis=1)])
    places = np.r_[knots, np.linspace(knots[0], knots[-1], 50)]
    curves = PchipInterpolator(knots, values, axis=1)
    heights, slopes = monotone_cubic(knots, values, places)
    np.testing.assert_allclose(heights, curves(places), atol=1e-10)
    np.testing.assert_allclose(slopes, curves(places, 1), atol=1e-10)
