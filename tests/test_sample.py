"""``pmn.sample``: its routes, and what ArviZ and PyMC make of its result."""

import pickle

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

import pymc_normality as pmn
from pymc_normality._core import progress, sample_options
from pymc_normality._verdict.assessment import Assessment

QUIET = {"random_seed": 0, "progressbar": False}
SALES = np.array([[0, 2], [1, 4], [0, 3], [1, 1], [0, 5], [0, 2]])
EXACT = stats.gamma(1 + SALES.sum(axis=0), scale=1 / 7)


@pytest.fixture(scope="module")
def model():
    with pm.Model(coords={"day": range(6), "shop": ["north", "south"]}) as model:
        rate = pm.Gamma("rate", 1, 1, dims="shop")
        pm.Deterministic("total", rate.sum())
        pm.Poisson("sales", rate, observed=SALES, dims=("day", "shop"))
    return model


@pytest.fixture(scope="module")
def report(model):
    return pmn.diagnose(model, **QUIET)


@pytest.fixture(scope="module")
def results(report):
    return {
        route: pmn.sample(report, 500, method=method, log_likelihood=True, **QUIET)
        for route, method in (("corrected", "auto"), ("nuts", "nuts"))
    }


@pytest.fixture(params=["corrected", "nuts"])
def idata(request, results):
    assert results[request.param]["posterior"].attrs["method"] == request.param
    return results[request.param]


@pytest.mark.slow
def test_the_draws_and_their_log_densities_are_exact(idata):
    rate = idata["posterior"]["rate"].values
    assert rate.shape == (4, 500, 2)
    assert stats.kstest(EXACT.cdf(rate).reshape(-1, 2), "uniform").statistic.max() < 0.05
    likelihood = idata["log_likelihood"]["sales"]
    assert likelihood.dims == ("chain", "draw", "day", "shop")
    assert np.allclose(likelihood, stats.poisson.logpmf(SALES, rate[:, :, None]))
    assert np.allclose(idata["log_prior"]["rate"], -rate)
    assert not idata["sample_stats"]["diverging"].any()


@pytest.mark.filterwarnings("ignore")
def test_arviz_and_pymc_take_the_result(model, idata):
    table = az.summary(idata, round_to=4)
    assert list(table.index) == ["rate[north]", "rate[south]", "total"]
    assert (table["r_hat"] < 1.02).all()
    assert (table["ess_bulk"] > 400).all()
    # Without an observation the rate is again a gamma, so the prediction is negative binomial.
    exact = stats.nbinom.logpmf(SALES, 1 + SALES.sum(axis=0) - SALES, 6 / 7).sum()
    loo = az.loo(idata)
    assert (loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd) == pytest.approx(exact, abs=0.2)
    # ArviZ 0 leaves this one to arviz-stats.
    psense = az if hasattr(az, "psense_summary") else pytest.importorskip("arviz_stats")
    assert len(psense.psense_summary(idata)) == 3
    az.plot_trace(idata, var_names="total")
    plt.close("all")
    predictive = pm.sample_posterior_predictive(
        idata, model, compile_kwargs={"mode": "FAST_COMPILE"}, **QUIET
    )
    sales = predictive["posterior_predictive"]["sales"].mean(("chain", "draw", "day"))
    assert np.allclose(sales, EXACT.mean(), rtol=0.1)


@pytest.mark.slow
def test_a_file_keeps_the_report_and_the_check(report, idata, tmp_path):
    idata.to_netcdf(path := tmp_path / "draws.nc")
    assert az.from_netcdf(path)["posterior"]["rate"].equals(idata["posterior"]["rate"])
    stored, check = pmn.from_arviz(path), pmn.from_arviz(idata).draws_check
    assert stored.summary().equals(report.summary())
    assert (check is None) == (idata["posterior"].attrs["method"] == "corrected")
    for copy in (stored, pickle.loads(pickle.dumps(stored)), pmn.from_arviz(stored.to_arviz())):
        assert repr(copy.draws_check) == repr(check)


def test_the_check_is_that_of_check_draws_and_fills_the_page(report, results, tmp_path):
    idata = results["nuts"]
    stored, fresh = pmn.from_arviz(idata), pmn.check_draws(idata, report, **QUIET)
    check = stored.draws_check
    assert np.allclose(check.convergence, fresh.convergence)
    assert check.ellipsoid_probability == fresh.ellipsoid_probability
    assert check.cdf_error == pytest.approx(report.cdf_error, abs=0.03)
    assert check.integrals.lower < report.ellipsoid_probability < check.integrals.upper
    assert "bridge sampling" in repr(check.integrals)
    page = stored.to_html(tmp_path / "page.html").read_text(encoding="utf-8")
    assert "Check against MCMC draws" in page
    assert "lower bound" in page
    plt.close(stored.plot("coverage", idata=idata).figure)
    with pytest.raises(pmn.NormalityError, match="check_draws"):  # it is not of these draws
        stored.plot("coverage", idata=idata.isel(draw=slice(100), missing_dims="ignore"))


def test_arviz_sees_the_true_error_of_corrected_draws():
    """Its standard error of a mean matches the scatter of that mean over independent calls."""
    with pm.Model():
        pm.Normal("y", pm.Normal("u", 0, pm.HalfNormal("sd"), shape=6), observed=np.arange(6.0))
        report = pmn.diagnose(**QUIET)
    means, errors = [], []
    for seed in range(12):
        idata = pmn.sample(report, 200, var_names="sd", random_seed=seed, progressbar=False)
        means.append(float(idata["posterior"]["sd"].mean()))
        errors.append(float(az.mcse(idata)["sd"]))
    assert 0.3 < np.std(means, ddof=1) / np.mean(errors) < 1.6


@pytest.mark.slow
def test_corrected_draws_that_fail_their_checks_end_in_nuts(report, monkeypatch, capsys):
    monkeypatch.setattr(Assessment, "corrected", lambda self, *args: (None, self.approximation))
    monkeypatch.setattr(progress, "DELAY", 0.0)
    idata = report.sample(400, chains=4, random_seed=0)
    printed = capsys.readouterr().out
    assert idata["posterior"].attrs["method"] == "nuts"
    assert printed.splitlines()[-1] == idata["posterior"].attrs["route"]
    assert "because the corrected draws failed their checks" in printed
    forced = pmn.sample(report, 400, method="corrected", **QUIET)
    assert forced["posterior"].attrs["method"] == "nuts"


def test_the_route_is_printed_only_on_request(report, capsys):
    assert list(pmn.sample(report, 20, var_names="~total", **QUIET)["posterior"]) == ["rate"]
    assert capsys.readouterr().out == ""
    pmn.sample(report, 20)
    assert capsys.readouterr().out.splitlines()[-1].startswith("Took corrected draws")


@pytest.mark.parametrize("method", ["auto", "nuts"])
def test_an_improper_posterior_is_refused_with_its_cause(method):
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("a") + pm.Flat("b"), observed=[0.0, 1.0])
    with pytest.raises(pmn.NormalityError, match=r"improper.* a and b"):
        pmn.sample(model, method=method, **QUIET)


def test_a_model_with_only_discrete_variables_goes_to_pymc():
    with pm.Model() as model:
        pm.Normal("y", pm.Bernoulli("z", 0.3), observed=1.0)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        idata = pmn.sample(model, 1000, chains=1, tune=10, log_likelihood=True, **QUIET)
    z, route = idata["posterior"]["z"], idata["posterior"].attrs["route"]
    assert float(z.mean()) == pytest.approx(0.3 / (0.3 + 0.7 * np.exp(-0.5)), abs=0.04)
    assert route.startswith("Ran pm.sample, because the model cannot be screened: ")
    assert route.endswith("the model has only the discrete 'z'.")
    assert np.allclose(idata["log_likelihood"]["y"], stats.norm.logpdf(1, z))
    assert not idata["sample_stats"]["diverging"].any()
    with pytest.raises(pmn.NormalityError, match="discrete"):
        pmn.sample(model, method="corrected")


@pytest.mark.parametrize("step", [3, 15])
def test_ctrl_c_within_pymc_returns_no_draws(step, monkeypatch):
    """The interrupt comes in the warm-up, or after it."""
    steps, astep = iter(range(100)), pm.BinaryGibbsMetropolis.astep

    def interrupted(*args):
        if next(steps) == step:
            raise KeyboardInterrupt
        return astep(*args)

    monkeypatch.setattr(pm.BinaryGibbsMetropolis, "astep", interrupted)
    with pm.Model(), pytensor.config.change_flags(mode="FAST_COMPILE"):
        pm.Bernoulli("z", 0.3)
        with pytest.raises(KeyboardInterrupt):
            pmn.sample(draws=20, chains=1, tune=10, **QUIET)


def test_bad_data_do_not_go_to_pymc():
    with pm.Model() as model:
        pm.Poisson("counts", pm.Exponential("rate", 1), observed=[-1, 2])
    with pytest.raises(pmn.NormalityError, match="counts"):
        pmn.sample(model, **QUIET)


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        ({"draws": 0}, ValueError),
        ({"chains": 2.0}, TypeError),
        ({"tune": -1}, ValueError),
        ({"method": "gibbs"}, ValueError),
        ({"var_names": "sales"}, ValueError),
        ({"var_names": []}, ValueError),
        ({"log_likelihood": "sales"}, TypeError),
        ({"nuts_sampler": "stan"}, ValueError),
        ({"nuts_sampler": "nutpie"}, ImportError),
        ({"target_accept": 1}, ValueError),
        ({"random_seed": "a"}, TypeError),
    ],
)
def test_bad_arguments_are_named_before_any_work(model, arguments, error, monkeypatch):
    monkeypatch.setattr(sample_options, "find_spec", lambda name: None)
    monkeypatch.setattr("pymc_normality._sample.routing.screen", lambda *_, **__: pytest.fail())
    with pytest.raises(error, match=next(iter(arguments))):
        pmn.sample(model, **arguments)
