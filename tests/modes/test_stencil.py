"""A mode from values alone."""

import numpy as np
from scipy.special import gammaln

from pymc_normality._core.normal import Normal
from pymc_normality._modes.mode import STEP, Mode
from pymc_normality._modes.stencil import sharpened

SHAPES = np.array([30.0, 50.0, 200.0])
MIXING = np.array([[1.0, 0.5, 0], [-2, 1, 0.3], [0.1, 0, 5]])
MODE = np.linalg.solve(MIXING, np.log(SHAPES))
COVARIANCE = np.linalg.inv((MIXING.T * SHAPES) @ MIXING)


def logp(points):
    """Mixed logarithms of gamma variables."""
    logs = points @ MIXING.T
    return (SHAPES * logs - np.exp(logs) - gammaln(SHAPES)).sum(axis=1)


def rough(offset, scale):
    factor = np.linalg.cholesky(COVARIANCE)
    return Mode(Normal(MODE + factor @ offset, scale * factor), 0.0, np.zeros((3, 3)), True, STEP)


def test_a_rough_mode_is_sharpened():
    found = sharpened(logp, rough(np.array([0.5, -0.3, 0.2]), 1.05))
    assert np.abs(found.normal.whiten(MODE)).max() < 1e-3
    whitened = found.normal.inverse_factor @ COVARIANCE @ found.normal.inverse_factor.T
    np.testing.assert_allclose(whitened, np.eye(3), atol=2e-3)
    np.testing.assert_allclose(found.logp, logp(MODE[None])[0], atol=1e-5)


def test_one_that_is_far_off_is_not():
    assert sharpened(logp, rough(np.zeros(3), 0.5)) is None
    assert sharpened(lambda x: np.full(len(x), np.nan), rough(np.zeros(3), 1)) is None
