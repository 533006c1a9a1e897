"""The hand-over to ``pm.sample``, and that no failure after the sampling costs the draws."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import stats

import pymc_normality as pmn
from pymc_normality._core import sample_options
from pymc_normality._model.client import Client
from pymc_normality._model.output import memory

pytestmark = pytest.mark.filterwarnings(
    "ignore:These draws may be wrong. (?!.*(Simulator|alone))",
    "ignore::Warning:(?!pymc_normality|tests)",
)
SHORT = {"draws": 30, "tune": 10, "chains": 1, "random_seed": 1, "progressbar": False}
twice = wrap_py([pt.dscalar], [pt.dscalar])(lambda x: np.asarray(2 * x))


def unsummed(name):
    """A variable whose bound is discrete, which keeps that from being summed out."""
    return pm.Uniform(name, 0, 1 + pm.Bernoulli(f"{name}_flag", 0.5))


@pytest.fixture
def uncompiled():
    """Run PyTensor's graphs in Python, which spares these short runs the compiling."""
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


@pytest.mark.slow
@pytest.mark.usefixtures("uncompiled")
def test_log_densities_of_a_sub_model_with_starting_values_and_transforms():
    with pm.Model() as model, pm.Model("part"):
        sd = pm.HalfNormal("sd", initval=2.0)
        k = pm.Poisson("k", 3, initval=1)
        unsummed("x")
        pm.Potential("tilt", model.rvs_to_values[sd] / 2)
        pm.Normal("y", k, sd, observed=[2.0, 4.0])
    idata = pmn.sample(model, var_names="part::k", log_likelihood=True, **SHORT)
    whole = pmn.sample(model, **SHORT)["posterior"]
    sd = whole["part::sd"].values
    k = whole["part::k"].values
    assert list(idata["posterior"].data_vars) == ["part::k"]
    expected = stats.norm.logpdf([2, 4], k[..., None], sd[..., None])
    np.testing.assert_allclose(idata["log_likelihood"]["part::y"], expected, rtol=1e-6)
    np.testing.assert_allclose(idata["log_prior"]["part::sd"], stats.halfnorm.logpdf(sd), rtol=1e-6)
    np.testing.assert_allclose(idata["log_prior"]["part::k"], stats.poisson.logpmf(k, 3), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize("other", [lambda: twice(pm.Normal("x")), lambda: unsummed("x")])
def test_options_of_nuts_reach_the_variables_that_it_samples(other):
    def step_size(accept):
        given = SHORT | {"tune": 100, "target_accept": accept, "nuts_sampler": "nutpie"}
        return float(pmn.sample(**given)["sample_stats"]["step_size_bar"].mean())

    with pm.Model():
        pm.Normal("y", other() + pm.Normal("b"), observed=[0.3, 0.1])
        assert step_size(0.99) < step_size(0.5) / 2


def test_a_density_that_only_the_compiler_keeps_finite():
    with pm.Model():
        pm.Potential("far", pt.log(pt.exp(-1000.0 - pm.Bernoulli("z", 0.5))))
        z = pmn.sample(**SHORT | {"draws": 1000})["posterior"]["z"]
    assert float(z.mean()) == pytest.approx(1 / (1 + np.e), abs=0.05)


@pytest.mark.usefixtures("uncompiled")
def test_a_random_deterministic():
    with pm.Model():
        pm.Deterministic("new", pm.Normal("mu", 0, 0.01) + pm.Normal.dist(0, 5))
        idata = pmn.sample(nuts_sampler="pymc", **SHORT | {"draws": 100})
    assert float(idata["posterior"]["new"].std()) == pytest.approx(5, abs=1.5)


@pytest.mark.usefixtures("uncompiled")
def test_a_simulator_is_sampled_with_a_warning_and_minibatches_are_refused():
    with pm.Model(), pytest.warns(pmn.NormalityWarning, match="'y' is a pm.Simulator"):
        mu = pm.Normal("mu")
        pm.Simulator("y", lambda rng, mu, size: rng.normal(mu, 0.01, size), mu, observed=[1.0])
        assert pmn.sample(**SHORT)["posterior"]["mu"].size == 30
    with pm.Model(), pytest.raises(pmn.NormalityError, match=r"'y' uses pm.Minibatch"):
        batch = pm.Minibatch(np.arange(100.0), batch_size=10)
        pm.Normal("y", pm.Normal("mu"), observed=batch, total_size=100)
        pmn.sample(**SHORT)


@pytest.mark.usefixtures("uncompiled")
def test_impossible_data_are_named_although_the_model_is_discrete():
    with pm.Model(), pytest.raises(pmn.NormalityError, match=r"'counts' is zero.*support"):
        pm.Poisson("counts", 1 + pm.Bernoulli("z", 0.5), observed=[-1, 2])
        pmn.sample(**SHORT)


@pytest.mark.usefixtures("uncompiled")
def test_labels_that_pymc_cannot_attach_cost_no_draws():
    pairs = pd.MultiIndex.from_product([["a"], [1, 2, 3]])
    with pm.Model(coords={"pair": pairs, "item": list("xyz")}):
        z = pm.Bernoulli("z", 0.5, dims="pair")
        pm.Deterministic("short", z[:2], dims="item")
        draws = pmn.sample(**SHORT)["posterior"]
    assert list(draws["pair"].values) == list(pairs)
    np.testing.assert_array_equal(draws["short"], draws["z"][..., :2])


def broken(*args, **kwargs):
    raise RuntimeError("planted")


@pytest.mark.usefixtures("uncompiled")
def test_a_fault_of_the_screen_ends_in_pm_sample(monkeypatch):
    monkeypatch.setattr("pymc_normality._diagnose.estimate_errors", broken)
    with pm.Model():
        pm.Normal("x")
        with pytest.warns(pmn.NormalityWarning, match="alone.*RuntimeError: planted"):
            assert pmn.sample(nuts_sampler="pymc", **SHORT)["posterior"]["x"].size == 30
        with pytest.raises(RuntimeError, match="planted"):
            pmn.sample(method="corrected", **SHORT)


@pytest.mark.slow
@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize(
    ("discrete", "step", "lacking"),
    [
        (True, "_model.output.compiled.log_densities", "the group log_likelihood"),
        (True, "_model.output.compiled.joint_log_density", "the statistic lp"),
        (True, "_nuts.pymc_fallback.draws_warnings", "a check that the chains have mixed"),
        (True, "_nuts.pymc_fallback.labelled_arrays", "the model's dims and coords"),
        (True, None, "what the model's own library adds"),
        (False, "_model.output.groups._log_densities", "the group log_likelihood"),
        (False, "_model.output.groups._data_groups", "the model's data"),
        (False, "_report.container._check_against_nuts", "the check of the screen"),
        (False, "_report.container.report_groups", "the report"),
        (False, None, "what the model's own library adds"),
    ],
)
def test_a_step_that_fails_after_the_sampling_costs_no_draws(discrete, step, lacking, monkeypatch):
    with pm.Model():
        pm.Normal("y", pm.Poisson("x", 2) if discrete else pm.Gamma("x", 2, 1), observed=1.0)
        expected = pmn.sample(log_likelihood=True, **SHORT)["posterior"]["x"]
        target = (f"pymc_normality.{step}",) if step else (Client, "finished")
        monkeypatch.setattr(*target, broken)
        with pytest.warns(pmn.NormalityWarning, match=f"all its draws.* lacks {lacking}.*planted"):
            idata = pmn.sample(log_likelihood=True, **SHORT)
    np.testing.assert_array_equal(idata["posterior"]["x"], expected)
    assert lacking in idata["posterior"].attrs["incomplete"]


@pytest.mark.parametrize("fault", ["0.12.0", "0.16.1", "broken"])
def test_an_old_or_broken_nutpie_is_passed_over_unless_it_is_asked_for(fault, monkeypatch):
    if fault != "broken":
        monkeypatch.setattr(sample_options, "version", lambda name: fault)
    else:
        monkeypatch.setattr(
            sample_options, "import_module", lambda name: __import__("what_it_needs")
        )
    with pm.Model():
        pm.Normal("x")
        # Compiling would be free, so a working nutpie would run.
        monkeypatch.setattr(
            "pymc_normality._nuts.work.compile_work", lambda _, z=None: 0 if z else 1e10
        )
        monkeypatch.setattr("pymc_normality._nuts.work.compiled_step_work", lambda *_: 0)
        assert not pmn.sample(method="nuts", **SHORT)["posterior"].attrs["compiled"]
        with pytest.raises(ImportError, match=r"working nutpie.*>=0\.1"):
            pmn.sample(nuts_sampler="nutpie", **SHORT)


class TestMemory:
    @pytest.mark.parametrize("family", [pm.Normal, pm.Poisson])
    @pytest.mark.parametrize("count", [{"draws": 10**12}, {"chains": 10**10}, {"draws": 10**30}])
    def test_too_many_draws_are_refused_before_any_work(self, family, count, monkeypatch):
        monkeypatch.setattr("pymc_normality._sample.routing.screen", lambda *_, **__: pytest.fail())
        with pm.Model(), pytest.raises(ValueError, match=r"at least [\d,.]+ GiB.*fewer draws"):
            family("x", 1)
            pmn.sample(**count)

    def test_by_a_report_too(self):
        with pm.Model():
            pm.Gamma("x", 2, 1)
            report = pmn.diagnose(random_seed=1, progressbar=False)
        for call in (report.sample, report.to_arviz, lambda draws: pmn.sample(report, draws)):
            with pytest.raises(pmn.NormalityError, match="GiB"):
                call(draws=10**12)

    def test_the_culprit_is_named_and_may_be_left_out(self, monkeypatch):
        monkeypatch.setattr(memory, "memory_limit", lambda: 2**24)
        with pm.Model():
            x = pm.Data("x", np.linspace(0, 1, 5000))
            pm.Normal("y", pm.Deterministic("mu", pm.Normal("b") * x), observed=np.zeros(5000))
            with pytest.raises(pmn.NormalityError, match=r"0\.1 GiB.*'mu' takes 5,000 numbers"):
                pmn.sample(progressbar=False)
            with pytest.raises(pmn.NormalityError, match="log likelihood of 'y' takes 5,000"):
                pmn.sample(var_names="b", log_likelihood=True, progressbar=False)
            assert pmn.sample(var_names="b", progressbar=False)["posterior"]["b"].size == 4000
