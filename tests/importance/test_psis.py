"""Pareto smoothing, against weights with a known tail and against ArviZ."""

import arviz as az
import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

from pymc_normality._importance.psis import pareto_smoothed, smooth


@pytest.mark.parametrize("k", [0.2, 0.75])
def test_khat_of_pareto_weights(k):
    log_weights = -k * np.log(np.random.default_rng(0).random(200_000))
    assert smooth(log_weights).khat == pytest.approx(k, abs=0.08)


def test_equal_weights_are_perfect():
    weights = smooth(np.full(1000, 3.0))
    assert weights.reliable
    assert weights.ess == pytest.approx(1000)


def test_a_few_heavy_draws_keep_their_weight():
    log_weights = np.random.default_rng(0).normal(0, 0.3, 20_000)
    log_weights[:4] = np.log(1000)
    raw = np.exp(log_weights) / np.exp(log_weights).sum()
    assert smooth(log_weights).values[:4].sum() == pytest.approx(raw[:4].sum())


def test_draws_outside_the_support_have_no_weight():
    log_weights = np.r_[np.full(500, -np.inf), np.random.default_rng(0).normal(0, 0.1, 500)]
    assert not smooth(log_weights).values[:500].any()
    assert not smooth(np.full(500, -np.inf)).reliable


@pytest.mark.parametrize("shape", [-0.3, 0.2, 0.6])
def test_khat_is_that_of_arviz(shape):
    logs = np.log(1 + stats.genpareto(shape).rvs(10_000, random_state=1))
    if az.__version__.startswith("0"):
        expected = az.psislw(logs.copy())
    else:
        from arviz_stats.base import array_stats

        expected = array_stats.psislw(-logs)  # it takes log likelihoods, and negates them
    assert smooth(logs).khat == pytest.approx(float(expected[1]), abs=1e-6)
    smoothed = softmax(pareto_smoothed(logs - logs.max())[0])
    np.testing.assert_allclose(smoothed, np.exp(expected[0]), rtol=1e-6)
