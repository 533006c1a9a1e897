"""Verdicts, evidence and draws of models with discrete variables, against closed forms."""

import pickle
from itertools import product

import numpy as np
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import betaln, gammaln, logsumexp

import pymc_normality as pmn
from pymc_normality._model.discrete import posterior as summed_posterior
from pymc_normality._verdict.diagnosis import posterior_of

pytestmark = pytest.mark.filterwarnings("ignore::Warning:(?!pymc_normality|tests)")
QUIET = {"random_seed": 1, "progressbar": False}
DETECTIONS = np.array([0, 2, 0, 1, 3, 0, 0, 2, 1, 0])  # in three visits to each site


def occupancy():
    with pm.Model(coords={"site": list("abcdefghij")}) as model:
        z = pm.Bernoulli("z", pm.Beta("psi", 2, 2), dims="site")
        pm.Binomial(
            "y", 3, z * pm.Beta("p", 2, 2), observed=pm.Data("seen", DETECTIONS), dims="site"
        )
        pm.Deterministic("occupied", z.sum())
    return model


def exact_occupancy(y):
    """The numbers of occupied sites, and the log joint probability of each with the data."""
    found, empty = np.count_nonzero(y), np.sum(y == 0)
    occupied = found + np.arange(empty + 1)
    ways = stats.binom.logpmf(occupied - found, empty, 0.5) + empty * np.log(2)
    orders = stats.binom.logpmf(y, 3, 0.5).sum() + 3 * y.size * np.log(2)
    priors = betaln(2 + occupied, 2 + y.size - occupied) - 2 * betaln(2, 2)
    return occupied, ways + orders + priors + betaln(2 + y.sum(), 2 + 3 * occupied - y.sum())


@pytest.fixture(scope="module")
def report():
    return pmn.diagnose(occupancy(), **QUIET)


def test_the_report_has_the_evidence_and_says_what_was_summed_out(report):
    assert report.log_evidence == pytest.approx(logsumexp(exact_occupancy(DETECTIONS)[1]), abs=0.03)
    assert list(report.summary().index) == ["psi", "p"]
    stored = pmn.from_arviz(report.to_arviz(draws=0))
    for copy in (report, stored, pickle.loads(pickle.dumps(report))):
        assert copy.marginalized == ["z"] and "with z summed out" in str(copy)
        assert "nested" not in str(copy) and str(copy) == str(report)


@pytest.mark.parametrize("method", ["auto", pytest.param("nuts", marks=pytest.mark.slow)])
def test_draws_hold_the_discrete_variables(report, method):
    idata = pmn.sample(report, method=method, **QUIET)
    draws = idata["posterior"]
    assert draws["z"].dims == ("chain", "draw", "site") and draws["z"].dtype == "int64"
    assert draws["occupied"].equals(draws["z"].sum("site")) and "warning" not in draws.attrs
    assert draws["z"].sel(site=["b", "d"]).all()
    occupied, logs = exact_occupancy(DETECTIONS)
    shares = (draws["occupied"].values.reshape(-1, 1) == occupied).mean(axis=0)
    assert_allclose(shares, np.exp(logs - logsumexp(logs)), atol=0.035)
    # Given the flags psi is a beta, which holds only if the two were drawn together.
    z, psi, p, total = (draws[x].values for x in ("z", "psi", "p", "occupied"))
    assert stats.kstest(stats.beta.cdf(psi, 2 + total, 12 - total).ravel(), "uniform")[0] < 0.04
    joint = stats.bernoulli.logpmf(z, psi[..., None])
    joint += stats.binom.logpmf(DETECTIONS, 3, z * p[..., None])
    priors = sum(stats.beta.logpdf(x, 2, 2) + np.log(x * (1 - x)) for x in (psi, p))
    assert_allclose(idata["sample_stats"]["lp"], joint.sum(axis=-1) + priors, rtol=1e-6)


def test_posterior_predictive_draws_follow_the_flags(report):
    idata = report.sample(50, **QUIET)
    with occupancy(), pytensor.config.change_flags(mode="FAST_COMPILE"):
        y = pm.sample_posterior_predictive(idata, **QUIET)["posterior_predictive"]["y"]
    assert y.any() and not y.where(idata["posterior"]["z"] == 0, 0).any()


@pytest.mark.parametrize("name", ["z", "occupied"])
def test_a_discrete_quantity_has_no_verdict(report, name):
    with pytest.raises(pmn.NormalityError, match=f"'{name}', which.*discrete.*pmn.sample"):
        pmn.diagnose(report, var_names=name)


def test_the_measures_of_exponential_families_refuse(report):
    for measure in (pmn.curvature, pmn.influence):
        with pytest.raises(pmn.NormalityError, match=r"discrete 'z'.*pmn\.loo"):
            measure(report)


@pytest.mark.slow
def test_each_data_set_has_a_sum_of_its_own():
    def build(site, y):
        with pm.Model() as model:
            index = pm.Data("site", site)
            z = pm.Bernoulli("z", pm.Beta("psi", 2, 2), shape=index.max() + 1)
            pm.Bernoulli("y", z[index] * pm.Beta("p", 2, 2), observed=pm.Data("seen", y))
        return model

    rng = np.random.default_rng(0)
    datasets = []
    for sites in (6, 300):
        site = rng.permutation(np.arange(5 * sites) // 5)
        datasets.append({"site": site, "seen": rng.binomial(1, 0.5 * (site % 3 > 0))})
    rows = pmn.diagnose_many(build(*datasets[0].values()), datasets, **QUIET)
    alone = [pmn.diagnose(build(*x.values()), **QUIET) for x in datasets]
    assert_allclose(rows["four_r_star"], [x.third_order.four_r_star for x in alone], rtol=1e-3)
    assert rows["verdict"][1] == "adequate"


@pytest.mark.slow
def test_labels_of_pymc_dims_beside_a_hierarchy():
    pmd = pytest.importorskip("pymc.dims")
    y = np.array([-1.2, 0.4, 2.2, 3.1])
    with pm.Model(coords={"kind": ["low", "high"], "unit": list("wxyz")}):
        weights, centres = (pmd.as_xtensor(x, dims=("kind",)) for x in ([0.4, 0.6], [0.0, 2.0]))
        label = pmd.Categorical("label", weights, core_dims="kind", dims="unit")
        effect = pmd.Normal("effect", pmd.Normal("mu") + centres.isel(kind=label))
        pmd.Normal("y", effect, observed=pmd.as_xtensor(y, dims=("unit",)))
        report = pmn.diagnose(marginalize="auto", **QUIET)
    labels = np.array(list(product([0, 1], repeat=4)))
    logs = stats.multivariate_normal(cov=2 * np.eye(4) + 1).logpdf(y - 2 * labels)
    logs += stats.bernoulli.logpmf(labels, 0.6).sum(axis=1)
    assert report.marginalized == ["label", "effect"]
    assert report.log_evidence == pytest.approx(logsumexp(logs), abs=0.05)
    draws = pmn.sample(report, **QUIET)["posterior"]["label"]
    assert draws.dims[-1] == "unit"
    assert_allclose(
        draws.mean(["chain", "draw"]), np.exp(logs - logsumexp(logs)) @ labels, atol=0.04
    )


def test_gaps_in_a_count_are_drawn_from_their_predictive_distribution():
    with pm.Model():
        pm.Poisson("y", pm.Gamma("rate", 2, 1), observed=np.array([400, np.nan, 380, np.nan]))
        y = pmn.sample(**QUIET)["posterior"]["y"].values.reshape(-1, 4)
    assert y.dtype == "int64" and (y[:, [0, 2]] == [400, 380]).all()
    grid = np.arange(200, 320)
    assert_allclose((y[:, [1]] <= grid).mean(0), stats.nbinom.cdf(grid, 782, 3 / 4), atol=0.03)


def population(y, a, b):
    """A count with no bound, whose posterior reaches far beyond where it is first cut."""
    with pm.Model() as model:
        pm.Binomial("y", pm.NegativeBinomial("n", n=2, p=0.01), pm.Beta("p", a, b), observed=y)
    n = np.arange(max(y), 6000)
    logs = stats.nbinom.logpmf(n, 2, 0.01) + betaln(a + sum(y), b + len(y) * n - sum(y))
    logs += sum(gammaln(n + 1) - gammaln(n - x + 1) - gammaln(x + 1) for x in y) - betaln(a, b)
    return model, n, logs


def assert_draws_of_n(idata, n, logs):
    cdf = np.exp(logs - logsumexp(logs)).cumsum()
    draws = np.sort(idata["posterior"]["n"].values, axis=None)
    assert np.abs(draws.searchsorted(n, "right") / draws.size - cdf).max() < 0.05
    assert "warning" not in idata["posterior"].attrs


@pytest.mark.slow
@pytest.mark.parametrize("y", [[3, 5, 4], [70, 64, 81]])
def test_a_count_is_summed_as_far_as_the_posterior_reaches(y):
    model, n, logs = population(y, 2, 3)
    report = pmn.diagnose(model, **QUIET)
    assert report.log_evidence == pytest.approx(logsumexp(logs), abs=0.04)
    assert_draws_of_n(pmn.sample(report, **QUIET), n, logs)
    posterior = report._fit.posterior
    assert list(posterior.of_copy().graphs.ranges.values()) == list(
        posterior.graphs.ranges.values()
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "nuts"])
def test_the_draws_find_a_cut_that_the_mode_does_not_show(method, monkeypatch):
    monkeypatch.setattr(summed_posterior, "AIMED_LOST", 10.0)
    if method == "nuts":
        monkeypatch.setattr(
            "pymc_normality._importance.fallbacks.with_more_states", lambda *_: None
        )
    model, n, logs = population([3, 5, 4], 2, 3)
    assert_draws_of_n(pmn.sample(model, method=method, **QUIET), n, logs)


@pytest.mark.slow
def test_a_far_second_bump_of_a_count_is_summed():
    with pm.Model():
        n = pm.Mixture("n", [0.5, 0.5], [pm.Poisson.dist(2.0), pm.Poisson.dist(400.0)])
        pm.Normal("y", pm.Normal("mu") + (n > 100), observed=1.0)
        n = pmn.sample(**QUIET)["posterior"]["n"]
    assert float((n > 100).mean()) == pytest.approx(1 / (1 + np.exp(-1 / 4)), abs=0.04)


@pytest.mark.slow
def test_a_mode_that_lies_wholly_beyond_the_first_cut():
    """Five is observed, and is either the count itself or a twentieth of it."""
    with pm.Model():
        n = pm.Poisson("n", pm.math.exp(2 + 1.5 * pm.Normal("s")))
        pm.Normal("y", pm.math.switch(pm.Bernoulli("big", 0.5), n / 20, n), observed=5.0)
        drawn = pmn.sample(**QUIET)["posterior"]["n"]
    s, n = np.linspace(-6, 6, 2401)[:, None], np.arange(400)
    prior = (stats.norm.pdf(s) * stats.poisson.pmf(n, np.exp(2 + 1.5 * s))).sum(axis=0)
    exact = prior * (stats.norm.pdf(5, n) + stats.norm.pdf(5, n / 20))
    assert float((drawn > 31).mean()) == pytest.approx(exact[32:].sum() / exact.sum(), abs=0.03)


def test_a_gap_still_rules_out_invalid_parameters():
    with pm.Model():
        rate = pm.math.stack([2.0, pm.Normal("rate")])
        pm.Poisson("y", rate, observed=np.ma.masked_less([1, -1], 0))
        posterior = posterior_of(None)
    logp = posterior.density().logp(np.array([[0.5], [-0.5]]))
    assert_allclose(logp, [stats.norm.logpdf(0.5) + stats.poisson.logpmf(1, 2), -np.inf], 1e-6)


def test_what_cannot_be_summed_goes_to_pm_sample():
    with pm.Model(), pytensor.config.change_flags(mode="FAST_COMPILE"):
        pm.Normal("y", pm.Bernoulli("z", 0.5, shape=15).sum() + pm.Normal("mu"), observed=7.0)
        with pytest.warns(pmn.NormalityWarning):  # of so short a run
            draws = pmn.sample(20, tune=5, chains=1, **QUIET)["posterior"]
    assert draws["z"].shape == (1, 20, 15) and draws.attrs["screened"] == 0
    assert "the discrete 'z' cannot be summed out" in draws.attrs["route"]
