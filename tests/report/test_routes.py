"""The routes by which ``Report.sample`` draws, and when it refuses."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_normality as pmn
from pymc_normality._importance import fallbacks
from reference_models.corpus import CASES
from tests.methods.hodges.models import fieller_creasy
from tests.zoo import MODELS


@pytest.fixture(scope="module")
def model():
    with pm.Model(coords={"shop": ["north", "south"]}) as model:
        rate = pm.Gamma("rate", pm.Data("shape", 1.0), 1, dims="shop")
        pm.Normal("level")
        pm.Deterministic("total", rate.sum())
        pm.Deterministic("ahead", rate[0] > rate[1])
        pm.Poisson("sales", rate, observed=[0, 400], dims="shop")
    return model


@pytest.fixture(scope="module")
def report(model):
    return pmn.diagnose(model, random_seed=0)


def test_corrected_draws_follow_the_exact_posterior(report):
    posterior = report.sample(4000, random_seed=0)["posterior"]
    north = posterior["rate"].sel(shop="north").values[0]
    assert stats.kstest(north, stats.expon(scale=0.5).cdf).statistic < 0.03
    assert np.allclose(posterior["total"], posterior["rate"].sum("shop"))
    assert posterior["ahead"].dtype == bool
    record, repeats = posterior.attrs, np.unique(north, return_counts=True)[1]
    assert (record["method"], record["laplace_verdict"]) == ("corrected", "inadequate")
    assert record["khat"] < 0.7
    assert record["ess"] == pytest.approx(4000**2 / np.sum(repeats**2))
    assert len(repeats) > 3600


def test_laplace_draws_follow_the_normal(report):
    north = report.sample(4000, method="laplace", random_seed=0)["posterior"]["rate"].values[
        0, :, 0
    ]
    assert stats.kstest(np.log(north), stats.norm(np.log(0.5), 1).cdf).statistic < 0.03


def test_auto_takes_the_normal_only_if_it_serves_every_variable(model):
    assert pmn.diagnose(MODELS["data"]()).sample()["posterior"].attrs["method"] == "laplace"
    partial = pmn.diagnose(model, var_names="level", random_seed=0)
    assert partial.verdict == "adequate"
    assert partial.sample(random_seed=0)["posterior"].attrs["method"] == "corrected"


def test_auto_stays_in_the_support():
    with pm.Model():
        pm.Beta("p", 3, 3)
        report = pmn.diagnose(scale="natural", tolerance=0.2, random_seed=0)
    assert report.sample(method="laplace", random_seed=0)["posterior"]["p"].min() < 0
    assert report.sample(random_seed=0)["posterior"]["p"].min() > 0


def test_the_same_seed_gives_the_same_draws(report):
    first, second = (report.sample(50, random_seed=5)["posterior"]["rate"] for _ in range(2))
    assert first.equals(second)


@pytest.mark.parametrize("method", ["auto", "corrected"])
@pytest.mark.parametrize("name", ["ridge", "separation_flat", "lasso_kink"])
def test_no_mode_no_draws(name, method):
    with pytest.raises(pmn.NormalityError, match="Run MCMC"):
        pmn.diagnose(CASES[name](), random_seed=0).sample(method=method)


@pytest.mark.slow
def test_nuts_stands_in_for_weights_that_collapse(monkeypatch):
    monkeypatch.setattr(fallbacks, "FALLBACKS", fallbacks.FALLBACKS[:2])
    monkeypatch.setattr(fallbacks.JointSampler, "improved", lambda *_: None)
    with pm.Model():
        pm.MvStudentT("x", 8, mu=np.zeros(60), scale=np.eye(60))
        report = pmn.diagnose(random_seed=0, progressbar=False)
    assert (report.verdict, report.advice) == ("inadequate", "mcmc")
    draws = report.sample(600, chains=4, random_seed=0)["posterior"]
    assert draws.attrs["method"] == "nuts"
    assert stats.kstest(draws["x"].values.ravel(), stats.t(8).cdf).statistic < 0.04


def test_thirty_funnels_are_drawn_exactly():
    with pm.Model():
        pm.Normal("x", 0, pm.math.exp(pm.Normal("v", 0, 3, shape=30)))
        draws = pmn.diagnose(random_seed=0).sample(2000, random_seed=0)["posterior"]
    for standard in (draws["v"].values / 3, draws["x"].values * np.exp(-draws["v"].values)):
        assert stats.kstest(standard[0], stats.norm.cdf).statistic.max() < 0.06


@pytest.mark.parametrize(
    ("options", "error"),
    [({"draws": 0}, ValueError), ({"draws": 1e3}, TypeError), ({"method": "gibbs"}, ValueError)],
)
def test_bad_arguments(report, options, error):
    with pytest.raises(error, match=next(iter(options))):
        report.sample(**options)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_an_improper_tail_is_not_cut_off_and_resampled(seed):
    """The marginal of a ratio of two means falls as 1 / |ratio| under flat priors."""
    report = pmn.diagnose(fieller_creasy(), random_seed=seed)
    assert report.advice == "mcmc"
    with pytest.raises(pmn.NormalityError, match="Run MCMC"):
        report.sample(random_seed=seed)
