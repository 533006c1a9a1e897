"""Verdicts, errors and draws against posteriors that are known exactly."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_normality as pmn
from reference_models import corpus
from reference_models.exact import EXACT, largest_gap, true_errors

NOISE = 0.012  # of a Kolmogorov distance between 20,000 and 40,000 draws, at its 5% point
NO_MODE = ("change_point", "few_noisy_groups")
NEEDS_MCMC = ("change_point",)


def largest_gap_of_draws(report, truth):
    draws = report.sample(4000, random_seed=0)["posterior"]
    return max(largest_gap(draws[x].values[0], truth[x]).max() for x in truth)


@pytest.mark.slow
@pytest.mark.parametrize("name", EXACT)
def test_exact_posteriors(name):
    model, truth = EXACT[name]()
    report = pmn.diagnose(model, random_seed=0)
    if name in NO_MODE:
        assert report.laplace is None
        adequate = False
    else:
        normal = report.sample(20_000, method="laplace", random_seed=0)["posterior"]
        cdf, coverage = true_errors(normal, truth)
        summary, size = report.summary(), np.maximum(cdf, 2 * coverage)
        assert (abs(summary["cdf_error"] - cdf) < 4 * summary["cdf_error_mcse"] + 1.5 * NOISE).all()
        assert (size[summary["verdict"] == "adequate"] < 0.05 + 1.5 * NOISE).all()
        assert (size[summary["verdict"] == "inadequate"] > 0.10 - 2 * NOISE).all()
        adequate = size.max() < 0.05 + 1.5 * NOISE
    if adequate:
        assert (report.verdict, report.advice) == ("adequate", "laplace")
    elif name in NEEDS_MCMC:
        assert (report.verdict, report.advice) == ("inadequate", "mcmc")
    else:
        assert (report.verdict, report.advice) == ("inadequate", "corrected")
        assert largest_gap_of_draws(report, truth) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("name", corpus.available(None))
def test_traps_of_the_corpus(name):
    report, truth = pmn.diagnose(corpus.CASES[name](), random_seed=0), corpus.TRUTH[name]
    assert report.verdict == truth["label"]
    if truth["cdf_error"] is None:
        assert np.isnan(report.cdf_error)
    elif truth["cdf_error"] < 0.2:
        assert report.cdf_error == pytest.approx(truth["cdf_error"], abs=0.015)
    else:
        assert report.cdf_error == pytest.approx(truth["cdf_error"], rel=0.1)


def beta_binomial():
    with pm.Model() as model:
        pm.Binomial("y", 9, pm.Uniform("p"), observed=6)
    return model


def expit(x):
    return 1 / (1 + np.exp(-x))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "mean", "variance", "to_p"),
    [
        ({}, np.log(7 / 4), 1 / 7 + 1 / 4, expit),
        ({"jacobian": False}, np.log(2), 0.5, expit),
        ({"scale": "natural"}, 2 / 3, 2 / 81, np.asarray),
        ({"approximation": ([0.0], [[2.0]])}, 0.0, 2.0, expit),
        ({"approximation": (0.9, 0.04), "scale": "natural"}, 0.9, 0.04, np.asarray),
    ],
)
def test_each_normal_is_judged_against_the_true_posterior(options, mean, variance, to_p):
    report = pmn.diagnose(beta_binomial(), random_seed=0, **options)
    assert report.laplace.mean == pytest.approx(mean)
    assert report.laplace.covariance == pytest.approx(variance)
    levels = np.linspace(0.001, 0.999, 999)
    true = stats.beta(7, 4).cdf(to_p(stats.norm(mean, np.sqrt(variance)).ppf(levels)))
    assert abs(report.cdf_error - np.abs(true - levels).max()) < 4 * report.cdf_error_mcse + 1e-3
    coverage = abs(true[974] - true[24] - 0.95)
    assert abs(report.coverage_error - coverage) < 4 * report.coverage_error_mcse + 1e-3


@pytest.mark.parametrize("scale", ["unconstrained", "natural"])
def test_a_decreasing_transform_mirrors_an_increasing_one(scale):
    with pm.Model():
        x = pm.Flat("x", transform=pm.distributions.transforms.Interval(None, 0), initval=-1)
        pm.Potential("density", pm.logp(pm.Gamma.dist(2.5, 1), -x))
        report = pmn.diagnose(scale=scale, random_seed=0)
    marginals = report._marginals
    assert marginals.true[0] == pytest.approx(stats.gamma(2.5).sf(-marginals.values[0]), abs=0.02)
    assert report.cdf_error > 0.05


def test_deterministics_against_closed_forms():
    with pm.Model():
        x = pm.Gamma("x", 2.0, 1.0)
        pm.Deterministic("inverse", 1 / x)
        pm.Deterministic("large", x > 2)
        pm.Deterministic("fixed", x * 0 + 1)
        summary = pmn.diagnose(
            var_names=["x", "inverse", "large", "fixed"], random_seed=0
        ).summary()
    errors = summary["cdf_error"]
    assert errors["inverse"] == pytest.approx(errors["x"], abs=0.01)
    assert errors["large"] == pytest.approx(stats.gamma(2).cdf(2) - 0.5, abs=0.015)
    assert errors["fixed"] == 0


@pytest.mark.slow
def test_monte_carlo_errors_are_honest():
    first = pmn.diagnose(beta_binomial(), scale="natural", random_seed=0)
    reports = [pmn.diagnose(first, scale="natural", random_seed=seed) for seed in range(40)]
    for name in ("cdf_error", "coverage_error"):
        spread = np.std([getattr(report, name) for report in reports])
        reported = np.mean([getattr(report, f"{name}_mcse") for report in reports])
        assert 0.4 < spread / reported < 1.5


def test_tolerance_moves_the_thresholds():
    x = np.linspace(-4, 5, 2001)  # logits, whose true law is that of Beta(7, 4)
    normal = stats.norm(np.log(7 / 4), np.sqrt(1 / 7 + 1 / 4))
    error = np.abs(stats.beta.cdf(expit(x), 7, 4) - normal.cdf(x)).max()
    report = pmn.diagnose(beta_binomial(), random_seed=0)
    verdicts = [
        pmn.diagnose(report, tolerance=k * error, random_seed=0).verdict for k in (0.4, 0.8, 1.2)
    ]
    assert verdicts == ["inadequate", "borderline", "adequate"]


def test_weak_evidence_is_not_adequate():
    with pm.Model():
        pm.Potential("floor", pm.math.logaddexp(-(pm.Flat("x") ** 2) / 2, -7.0))
        report = pmn.diagnose(random_seed=0)
    assert report.verdict == "inadequate"
    assert report.advice == "mcmc"
    assert "improper" in report.reasons[0]


@pytest.mark.parametrize("shape", [0.2, 0.5, 2, 10, 300])
def test_true_intervals_and_evidence_of_gamma_posteriors(shape):
    with pm.Model():
        pm.Gamma("rate", shape, 1)
        report = pmn.diagnose(random_seed=0)
    row = report.summary().iloc[0]
    assert stats.gamma(shape).cdf([row.true_lower, row.true_upper]) == pytest.approx(
        [0.025, 0.975], abs=0.005
    )
    assert np.log([row.lower, row.upper]) == pytest.approx(
        stats.norm(np.log(shape), shape**-0.5).ppf([0.025, 0.975]), abs=1e-4
    )
    assert report.log_evidence == pytest.approx(0, abs=0.02)
