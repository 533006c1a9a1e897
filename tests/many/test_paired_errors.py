"""Errors from two sets of weights on the same draws, against closed forms."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

from pymc_normality._importance.marginals.paired import error_bounds, paired_errors

TRUE = stats.norm(0.15, 1.1)
GRID = np.linspace(-5, 5, 2001)


def weighted(seed, count=2000):
    x = np.random.default_rng(seed).standard_t(8, count)
    log_proposal = stats.t(8).logpdf(x)
    return x, softmax(TRUE.logpdf(x) - log_proposal), softmax(stats.norm.logpdf(x) - log_proposal)


def test_the_errors_and_their_standard_errors():
    runs = [weighted(seed) for seed in range(100)]
    found = [paired_errors(np.array([x, -np.exp(x)]), *weights)[0] for x, *weights in runs]
    exact = {
        "cdf_error": abs(TRUE.cdf(GRID) - stats.norm.cdf(GRID)).max(),
        "coverage_error": 0.95 - np.diff(TRUE.cdf(stats.norm.interval(0.95)))[0],
    }
    for name, value in exact.items():
        estimates = np.array([getattr(x, name) for x in found])
        stated = np.mean([getattr(x, f"{name}_mcse") for x in found], axis=0)
        assert estimates.mean(axis=0) == pytest.approx([value, value], abs=0.001)
        assert estimates.std(axis=0) == pytest.approx(stated, rel=0.25)


def test_a_constant_has_no_error_and_an_atom_no_estimate():
    x, *weights = weighted(0)
    errors, _ = paired_errors(np.array([x, 0 * x]), *weights)
    assert errors.cdf_error[1] == errors.coverage_error_mcse[1] == 0 < errors.cdf_error[0]
    assert paired_errors(np.array([np.maximum(x, 0)]), *weights) is None


def test_the_bounds_are_the_total_variation_and_the_worst_region():
    _, *weights = weighted(0, 100_000)
    errors = error_bounds(*weights)
    gaps = (TRUE.pdf(GRID) - stats.norm.pdf(GRID)) * 0.005
    order = np.argsort(stats.norm.logpdf(GRID) - TRUE.logpdf(GRID))
    worst = gaps[order][(stats.norm.pdf(GRID[order]) * 0.005).cumsum() <= 0.05].sum()
    assert errors.cdf_error == pytest.approx(abs(gaps).sum() / 2, abs=0.002)
    assert errors.coverage_error == pytest.approx(worst, abs=0.002)
