"""The advice "laplace" needs the likelihood's parameters: against closed forms and quadrature."""

import re

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_normality as pmn
from pymc_normality._core import budget
from pymc_normality._importance.marginals.few_scalars import marginals_of_few, used_coordinates
from pymc_normality._importance.result import SamplingResult
from pymc_normality._model.discrete.posterior import posterior_for
from pymc_normality._model.graphs.model_graphs import ModelGraphs
from pymc_normality._model.likelihoods.parameters import likelihood_parameters
from pymc_normality._verdict import likelihood_check, steps

pytestmark = pytest.mark.slow

COUNT = 3
SCORES = np.linspace(-4, 4, 161)


def diagnose(model, seed=1, **options):
    return pmn.diagnose(model, random_seed=seed, progressbar=False, **options)


def stated_error(report):
    [reason] = report.reasons
    return float(re.search(r"off by up to ([\d.]+)", reason)[1])


def hidden_skew(rows=2):
    """The rate exp(a + b) of the last row is Gamma(COUNT). A wide a - b hides that in a and b."""
    is_last = np.arange(rows) == rows - 1
    exposure = np.where(is_last, 1, 1e-12)
    x = np.where(is_last, 1, np.random.default_rng(0).uniform(-1, 0, rows))
    with pm.Model(coords={"ward": [f"w{i}" for i in range(rows)]}) as model:
        a = pm.Flat("a")
        b = pm.Flat("b")
        pm.Normal("z", a - b, 3, observed=0.0)
        counts = pm.Data("counts", COUNT * is_last.astype(int), dims="ward")
        pm.Poisson("y", exposure * pm.math.exp(a + b * x), observed=counts, dims="ward")
    return model


@pytest.fixture(scope="module")
def report():
    return diagnose(hidden_skew())


@pytest.mark.parametrize("rows", [2, 3000])
def test_the_worst_row_against_the_gamma(rows):
    report = diagnose(hidden_skew(rows))
    true_cdf = stats.gamma(COUNT).cdf(COUNT * np.exp(SCORES / np.sqrt(COUNT)))
    assert (report.verdict, report.advice) == ("adequate", "corrected")
    assert f"mu of y at row w{rows - 1}:" in report.reasons[0]
    error = np.abs(true_cdf - stats.norm.cdf(SCORES)).max()
    assert stated_error(report) == pytest.approx(error, abs=0.01)


def test_a_regression_for_sigma_against_quadrature():
    rng = np.random.default_rng(3)
    x = np.r_[rng.normal(0, 0.1, 200), 1.0, 1.0]
    y = rng.normal(size=x.size)
    with pm.Model() as model:
        level = pm.Normal("level", 0, 10)
        slopes = pm.Normal("slopes", 0, 3, shape=2)
        pm.Normal("y", 0, pm.math.exp(level + slopes.sum() * x), observed=y)
    report = diagnose(model)
    assert (report.verdict, report.advice) == ("adequate", "corrected")
    row = int(re.search(r"sigma of y at row (\d+)", report.reasons[0])[1])

    weights = np.array([1, x[row], x[row]])
    sd = np.sqrt(weights @ report.laplace.covariance @ weights)
    scores = np.linspace(-7, 7, 281)
    at_row = (weights @ report.laplace.mean + sd * scores)[:, None]
    levels = report.laplace.mean[0] + report.laplace.sd[0] * np.linspace(-6, 6, 41)
    slope = (at_row - levels) / x[row]
    log_sigma = levels[:, None] + slope[..., None] * x
    logp = (
        -(log_sigma + y**2 * np.exp(-2 * log_sigma) / 2).sum(-1) - slope**2 / 36 - levels**2 / 200
    )
    mass = np.exp(logp - logp.max()).sum(axis=1)
    error = np.abs((mass.cumsum() - mass / 2) / mass.sum() - stats.norm.cdf(scores)).max()
    assert error > 0.05
    assert stated_error(report) == pytest.approx(error, abs=0.01)


def test_draws_follow_the_advice(report):
    for idata in report.sample(4000, random_seed=1), report.to_arviz(draws=4000, random_seed=1):
        draws = idata["posterior"]
        assert draws.attrs["method"] == "corrected"
        rates = np.exp(draws["a"] + draws["b"]).values.ravel()
        assert stats.kstest(rates, stats.gamma(COUNT).cdf).statistic < 0.03
    assert pmn.from_arviz(idata).advice == "corrected"
    forced = report.sample(10, method="laplace", random_seed=1)["posterior"]
    assert "not advised" in forced.attrs["route"]


def test_the_printout_and_the_table_follow_the_advice(report):
    lines = str(report).splitlines()
    assert "mu of y" in lines[1]
    assert lines[-1].startswith("Advice: use the corrected draws")
    datasets = [{"counts": [0, COUNT]}, {"counts": [0, 300]}]
    table = pmn.diagnose_many(hidden_skew(), datasets, random_seed=1, progressbar=False)
    assert list(table["verdict"]) == ["adequate", "adequate"]
    assert list(table["advice"]) == ["corrected", "laplace"]


def test_the_tolerance_is_that_of_the_verdict():
    assert diagnose(hidden_skew(), tolerance=0.12).advice == "laplace"


def test_weights_that_cannot_be_resampled_leave_mcmc(report, monkeypatch):
    monkeypatch.setattr(SamplingResult, "can_resample", False)
    outcome = likelihood_check.LikelihoodCheck(likelihood_check.failed("Off."))
    advised = diagnose(hidden_skew(), tolerance=0.12)
    sampling = report._live.sampling
    assert likelihood_check.with_advice_checked(advised, outcome, sampling).advice == "mcmc"
    # Fresh draws can show what the screen's did not.
    assert diagnose(hidden_skew()).advice == "corrected"


@pytest.mark.parametrize("options", [{}, {"scale": "natural"}, {"tolerance": 0.02}])
def test_a_normal_posterior_keeps_the_advice(options):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 15))
    with pm.Model() as model:
        pm.Normal("y", X @ pm.Normal("beta", shape=15), 1, observed=rng.normal(size=2000))
    assert {diagnose(model, seed, **options).advice for seed in range(4)} == {"laplace"}


def test_a_nested_normal_is_held_to_its_rows():
    """With a known sigma and many large groups the posterior is all but normal."""
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(120), 8)
    y = rng.normal(0, 2, 120)[groups] + rng.normal(size=groups.size)
    with pm.Model() as model:
        effects = pm.Normal("effects", 0, pm.HalfNormal("spread", 3), shape=120)
        pm.Normal("y", pm.Normal("level") + effects[groups], 1, observed=y)
    report = diagnose(model, marginalize="effects")
    assert report.advice == "laplace"

    normal = report._fit.normal
    weights = np.zeros((normal.mean.size, 2))
    weights[[3, -1], 0] = weights[[70, -1], 1] = 1
    used = used_coordinates(normal, lambda x: x @ weights, rng)
    marginals = marginals_of_few(normal, 2, lambda x: x @ weights, used, rng, None, 8192)
    sd = np.sqrt(np.diag(weights.T @ report.laplace.covariance @ weights))
    scores = (marginals.knots - (normal.mean @ weights)[:, None]) / sd[:, None]
    assert stats.norm.cdf(scores) == pytest.approx(marginals.nominal, abs=0.02)


def test_other_results_do_not_depend_on_the_check(monkeypatch):
    def outcome():
        rng = np.random.default_rng(1)
        return diagnose(hidden_skew(), rng).cdf_error, rng.random()

    checked = outcome()
    monkeypatch.setattr(steps, "check_likelihood", lambda *args: None)
    assert outcome() == checked


@pytest.mark.parametrize("out_of_time", [False, True])
def test_a_check_that_could_not_be_run_has_not_passed(monkeypatch, out_of_time):
    def fail(*args):
        if out_of_time:
            budget.current().interrupt()
        raise RuntimeError("no values")

    monkeypatch.setattr(likelihood_check, "bind_parameters", fail)
    report = diagnose(hidden_skew(), tolerance=0.12, max_seconds=1000)
    assert (report.verdict, report.advice) == ("adequate", "corrected")
    assert report.reasons[-1].startswith("Not checked: the likelihood's parameters")
    assert ("max_seconds" in report.reasons[0]) == out_of_time
    # A model that is not adequate never gets that far.
    assert "Not checked" not in str(diagnose(hidden_skew(), tolerance=0.01))


def test_which_parameters_are_judged():
    x = np.array([0.1, 0.5, 0.9])
    with pm.Model() as model:
        a = pm.Normal("a")
        s = pm.HalfNormal("s")
        k = pm.Bernoulli("k", 0.5)
        pm.Normal("plain", a * x, s, observed=x)
        pm.Censored("censored", pm.Normal.dist(a + x, 1), 0, 2, observed=x)
        pm.NormalMixture("mixed", [0.5, 0.5], [a, -a], 1, observed=x)
        pm.Normal("summed", a * k, 2 * s, observed=x)
    found = likelihood_parameters(posterior_for(ModelGraphs(model)).graphs, ["a", "s"])
    assert [(p.rv.name, p.name) for p in found] == [
        ("plain", "mu"),
        ("censored", "mu"),
        ("mixed", "mu"),
        ("summed", "sigma"),
    ]
    assert "Not checked" not in str(diagnose(model, tolerance=0.3))
