"""Crossed effects with an iterative factor, against the closed form of a linear mixed model."""

import pickle
from functools import cache

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import pymc_normality as pmn
from pymc_normality._core.factors import iterative
from pymc_normality._laplace.nested import determinant_error

pytestmark = pytest.mark.slow

LEVELS = {"a": 220, "b": 160}
ROWS = 2500
RNG = np.random.default_rng(0)
INDEX = {name: RNG.integers(count, size=ROWS) for name, count in LEVELS.items()}
Y = RNG.normal(sum(RNG.normal(0, 0.6, n)[INDEX[name]] for name, n in LEVELS.items()))
DESIGN = np.hstack([np.eye(count)[INDEX[name]] for name, count in LEVELS.items()])
GRAM, MOMENTS = DESIGN.T @ DESIGN, DESIGN.T @ Y


def model():
    with pm.Model() as model:
        scales = [pm.LogNormal(f"{name}_sd", 0, 1) for name in LEVELS]
        mean = sum(
            pm.Normal(name, 0, sd, shape=count)[INDEX[name]]
            for (name, count), sd in zip(LEVELS.items(), scales, strict=True)
        )
        pm.Normal("y", mean, 1, observed=Y)
    return model


def log_marginal(log_scales):
    priors = np.repeat(np.exp(-2 * log_scales), list(LEVELS.values()))
    precision = GRAM + np.diag(priors)
    fit = MOMENTS @ np.linalg.solve(precision, MOMENTS)
    log_det = np.linalg.slogdet(precision)[1] - np.log(priors).sum()
    return stats.norm.logpdf(np.r_[Y, log_scales]).sum() + (fit - log_det) / 2


@cache
def truth():
    """The mode and standard deviations of the log scales, and the log evidence."""
    mode, step = np.log([0.6, 0.6]), 1e-3
    moves = step * np.eye(2)

    def gradient(x):
        return np.array([log_marginal(x + d) - log_marginal(x - d) for d in moves]) / (2 * step)

    for _ in range(4):
        hessian = np.array([gradient(mode - d) - gradient(mode + d) for d in moves]) / (2 * step)
        mode = mode + np.linalg.solve(hessian, gradient(mode))
    sd = np.sqrt(np.diag(np.linalg.inv(hessian)))
    grid = np.arange(-5, 6)
    logs = [log_marginal(mode + sd * [i, j]) for i in grid for j in grid]
    return mode, sd, logsumexp(logs) + np.log(sd).sum()


@pytest.fixture(autouse=True)
def iterate_on_small_models(monkeypatch):
    monkeypatch.setattr(iterative, "LEAST_CORE", 50)
    monkeypatch.setattr(iterative, "LEAST_GAIN", 0)


def diagnose():
    report = pmn.diagnose(model(), marginalize="auto", random_seed=0, progressbar=False)
    return report, report._fit.nested.hierarchy


def assert_matches_the_truth(report, mode_error):
    mode, sd, evidence = truth()
    assert np.abs((report.laplace.mean[:2] - mode) / sd).max() < mode_error
    assert_allclose(report.laplace.sd[:2], sd, rtol=0.005)
    assert abs(report.log_evidence - evidence) < 3 * report.log_evidence_mcse + 0.005
    assert report.verdict == "adequate"


def test_the_error_of_the_determinant_is_taken_out():
    report, hierarchy = diagnose()
    assert isinstance(hierarchy.plan, iterative.IterativeElimination) and hierarchy.log_det_error
    assert_matches_the_truth(report, 0.004)
    assert_allclose(pickle.loads(pickle.dumps(report)).laplace.sd, report.laplace.sd)

    mode, sd, _ = truth()
    draws = report.sample(2000, method="corrected", random_seed=1, progressbar=False)["posterior"]
    logs = np.log([np.ravel(draws[f"{name}_sd"]) for name in LEVELS])
    assert np.abs((logs.mean(axis=1) - mode) / sd).max() < 0.15
    assert_allclose(logs.std(axis=1), sd, rtol=0.1)


def test_an_error_that_is_no_plane_leads_to_the_exact_factor(monkeypatch):
    monkeypatch.setattr(determinant_error, "NEGLIGIBLE", 0)
    report, hierarchy = diagnose()
    assert not isinstance(hierarchy.plan, iterative.IterativeElimination)
    assert_matches_the_truth(report, 0.004)


def test_with_no_exact_factor_the_evidence_allows_for_the_probes(monkeypatch):
    monkeypatch.setattr(iterative, "MAX_DIRECT_WORK", 0)
    report, _ = diagnose()
    assert_matches_the_truth(report, 0.03)
    assert report.log_evidence_mcse > report._fit.nested.determinant_error.unknown_level > 0.01


def test_a_determinant_that_stays_noisy_calls_nothing_adequate(monkeypatch):
    monkeypatch.setattr(iterative, "MAX_DIRECT_WORK", 0)
    monkeypatch.setattr("pymc_normality._importance.result.NEGLIGIBLE", 0)
    report, _ = diagnose()
    assert (report.verdict, report.advice) == ("inconclusive", "mcmc")
    assert "too many to factorise" in " ".join(report.reasons)
