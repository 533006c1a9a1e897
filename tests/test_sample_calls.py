"""``pmn.sample`` takes the calls of ``pm.sample``, which is the oracle for what they mean."""

import inspect
import time
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_normality as pmn
from pymc_normality._core import budget
from pymc_normality._core.containers import groups_of
from pymc_normality._sample import arguments, call

pytestmark = pytest.mark.filterwarnings(
    "ignore:These draws may be wrong. (?!max_seconds)",
    "ignore::Warning:(?!pymc_normality|tests)",
    "ignore:`return_inferencedata=False` is deprecated",
)
QUIET = {"random_seed": 1, "progressbar": False}
SHORT = {"draws": 12, "tune": 8, "chains": 1, **QUIET}
SHALLOW = {"max_treedepth": 2, **SHORT}  # spares NUTS long paths before it has adapted
Y = np.array([0.3, 1.9, -0.4])


@pytest.fixture(autouse=True)
def uncompiled():
    """Run PyTensor's graphs in Python, which spares these short runs the compiling."""
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def build(discrete=False):
    with pm.Model(coords={"side": ["left", "right"]}) as model:
        mu = pm.Normal("mu", dims="side")
        sd = pm.Gamma("sd", 20, 20)
        shift = pm.Bernoulli("z", 0.4) if discrete else 0
        if discrete == "unsummed":
            pm.Uniform("bounded", 0, 1 + shift)
        pm.Normal("y", mu[0] + shift, sd, observed=Y)
        pm.Normal("other", mu[1], observed=0.5)
    return model


@pytest.fixture(scope="module")
def model():
    return build()


@pytest.fixture(scope="module")
def discrete():
    return build(discrete=True)


@pytest.fixture(scope="module")
def unsummed():
    return build(discrete="unsummed")


@pytest.fixture(scope="module")
def report(model):
    return pmn.diagnose(model, **QUIET)


class Reached(BaseException):
    """Holds the arguments with which ``pm.sample`` was called."""


@pytest.fixture
def passed_on(monkeypatch):
    """A function that returns what ``pm.sample`` gets from a call of ``pmn.sample``."""

    def stand_in(draws, **given):
        raise Reached({"draws": draws, **given})

    def passed_on(*args, **given):
        with pytest.raises(Reached) as reached:
            pmn.sample(*args, **given)
        return reached.value.args[0]

    signature = inspect.signature(pm.sample)
    *named, rest = signature.parameters.values()
    novel = inspect.Parameter("novel", inspect.Parameter.KEYWORD_ONLY, default=1)
    stand_in.__signature__ = signature.replace(parameters=[*named, novel, rest])
    monkeypatch.setattr(pm, "sample", stand_in)
    return passed_on


def options_of(**given):
    return call.read_call(None, given).options


def assert_lp_is_the_models(model, idata):
    draws = idata["posterior"]
    logp = model.compile_logp()
    lp = idata["sample_stats"]["lp"]
    assert lp.dims == ("chain", "draw")
    for index in np.ndindex(lp.shape):
        point = {x.name: draws[x.name].values[index] for x in model.value_vars}
        assert lp.values[index] == pytest.approx(logp(point), rel=1e-6)


class TestTheTable:
    def test_it_has_every_argument_of_pm_sample(self):
        assert set(inspect.signature(pm.sample).parameters) - {"kwargs"} <= set(arguments.ARGUMENTS)

    def test_the_manual_has_every_argument_of_the_table(self):
        page = (Path(__file__).parents[1] / "docs" / "sample_arguments.md").read_text("utf-8")
        names = [*arguments.ARGUMENTS, *arguments.NUTS_OPTIONS, *arguments.IDATA_KWARGS]
        assert [x for x in names if f"`{x}`" not in page and f"`{x}=" not in page] == []

    def test_pymcs_defaults_change_nothing(self, report):
        parameters = inspect.signature(pm.sample).parameters.values()
        defaults = {x.name: x.default for x in parameters if x.default is not x.empty}
        ours = pmn.sample(**defaults | QUIET | {"model": report})["posterior"]
        assert ours.equals(pmn.sample(report, **QUIET)["posterior"])

    def test_an_argument_that_it_lacks_goes_to_pymc(self, model, passed_on):
        assert passed_on(model, novel=2)["novel"] == 2
        assert pmn.sample(model, 10, novel=1, **QUIET)["posterior"].attrs["method"] == "corrected"


class TestOurOwnRoutes:
    def test_the_first_place(self, model):
        with model:
            results = [pmn.sample(20, **QUIET), pmn.sample(None, 20, **QUIET)]
        results += [
            pmn.sample(np.int64(20), model=model, **QUIET),
            pmn.sample(model, 20, **QUIET),
            pmn.sample(draws=20, model=model, **QUIET),
        ]
        assert results[0]["posterior"]["sd"].shape == (4, 20)
        assert all(x["posterior"].equals(results[0]["posterior"]) for x in results)

    def test_ignored_arguments_change_nothing(self, report):
        ignored = {
            "init": "adapt_diag",
            "n_init": 5,
            "jitter_max_retries": 1,
            "backend": "numba",
            "compile_kwargs": {"mode": "NUMBA"},
            "mp_ctx": "spawn",
            "blas_cores": None,
            "progressbar_theme": "dark",
            "compute_convergence_checks": False,
            "nuts": {"step_scale": 0.1},
            "Emax": 100,
            "metropolis": {"scaling": 2},
            "idata_kwargs": {"save_warmup": True},
        }
        ours = pmn.sample(report, 20, **ignored, **QUIET)["posterior"]
        assert ours.equals(pmn.sample(report, 20, **QUIET)["posterior"])

    @pytest.mark.parametrize(
        "given",
        [
            {"target_accept": 0.9, "max_treedepth": 7},
            {"nuts": {"target_accept": 0.9, "max_treedepth": 7}},
            {"target_accept": 0.9, "nuts_sampler_kwargs": {"maxdepth": 7}},
        ],
    )
    def test_the_options_of_nuts_wherever_they_are(self, given):
        before = repr(given)
        options = options_of(**given)
        assert (options.target_accept, options.max_treedepth) == (0.9, 7)
        assert repr(given) == before

    def test_chains_that_are_left_open(self):
        assert [options_of(chains=None, cores=x).chains for x in (None, 1, 6)] == [4, 2, 6]

    @pytest.mark.parametrize("seed", [[1, 2], np.array([1, 2]), np.random.RandomState(1)])
    def test_seeds(self, report, seed):
        first, second = (pmn.sample(report, 10, random_seed=seed, quiet=True) for _ in range(2))
        assert first["posterior"].equals(second["posterior"])

    def test_quiet_overrides_the_bar(self, report, capsys):
        pmn.sample(report, 10, progressbar="split", quiet=True)
        assert capsys.readouterr().out == ""
        pmn.sample(report, 10, progressbar="split")
        assert "corrected draws" in capsys.readouterr().out

    @pytest.mark.slow
    def test_initvals_lead_to_a_mode_that_no_start_finds(self):
        with pm.Model() as model:
            x = pm.Flat("x")
            pm.Potential("peaks", pm.math.logaddexp(-(x**2) / 2, -((x - 1e5) ** 2) / 2))
        report = pmn.diagnose(model, **QUIET)
        for source, initvals in ((model, {x: 1e5}), (report, [{"x": 1e5}, None])):
            draws = pmn.sample(source, chains=2, initvals=initvals, **QUIET)["posterior"]["x"]
            assert float((draws > 100).mean()) == pytest.approx(0.5, abs=0.06)

    @pytest.mark.slow
    def test_marginalize_chooses_the_normal_that_is_judged(self, model, report):
        for source in (model, report):
            idata = pmn.sample(source, 20, marginalize="mu", **QUIET)
            assert list(pmn.from_arviz(idata).marginalized) == ["mu"]
            assert set(idata["posterior"].data_vars) == {"mu", "sd"}


@pytest.mark.slow
class TestWhatIsStored:
    TRANSFORMED = {"idata_kwargs": {"include_transformed": True}}  # noqa: RUF012

    @pytest.mark.parametrize("method", ["corrected", "laplace", "nuts"])
    def test_lp_on_our_own_routes(self, model, report, method):
        idata = pmn.sample(report, 30, chains=2, method=method, **self.TRANSFORMED, **QUIET)
        assert_lp_is_the_models(model, idata)

    def test_only_a_reports_own_methods_leave_out_an_expensive_lp(self, report, monkeypatch):
        monkeypatch.setattr("pymc_normality._model.output.groups.LARGE", 0)
        assert "lp" in pmn.sample(report, 10, method="laplace", **QUIET)["sample_stats"]
        assert "lp" not in report.sample(10, method="laplace", **QUIET)["sample_stats"]

    def test_lp_of_a_normal_on_the_natural_scale(self, model):
        report = pmn.diagnose(model, scale="natural", **QUIET)
        idata = pmn.sample(report, 10, method="laplace", **self.TRANSFORMED, **QUIET)
        assert_allclose(idata["posterior"]["sd_log__"], np.log(idata["posterior"]["sd"]))
        assert_lp_is_the_models(model, idata)

    def test_lp_where_nuts_has_only_some_variables(self):
        with pm.Model() as model:
            bounded = pm.Uniform("bounded", -1, pm.HalfNormal("upper"))
            pm.Potential("tilt", model.rvs_to_values[bounded] / 2)
            pm.Normal("y", bounded + pm.Bernoulli("z", 0.5), observed=1.0)
        assert_lp_is_the_models(model, pmn.sample(model, **self.TRANSFORMED, **SHALLOW))

    @pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
    def test_lp_from_pymcs_nuts(self, sampler):
        if sampler == "nutpie":
            pytest.importorskip("nutpie")
        with pm.Model() as model:
            pm.HalfNormal("x")
        given = {"nuts_sampler": sampler, "keep_warning_stat": True, "max_treedepth": 1}
        idata = pmn.sample(model, **given, **self.TRANSFORMED, **SHORT)
        assert idata["posterior"].attrs["screened"] == 0
        assert idata["sample_stats"]["n_steps"].max() == 1
        assert_lp_is_the_models(model, idata)

    @pytest.mark.parametrize("name", ["model", "discrete", "unsummed"])
    def test_idata_kwargs_give_pymcs_groups_and_labels(self, name, request):
        model = request.getfixturevalue(name)
        wanted = {
            "log_likelihood": ["y"],
            "log_prior": True,
            "coords": {"side": ["a", "b"], "row": np.array([7, 8, 9])},
            "dims": {"y": ["row"]},
            "include_transformed": True,
        }
        ours = groups_of(pmn.sample(model, idata_kwargs=wanted, **SHALLOW))
        step = pm.Metropolis(model=model)
        theirs = groups_of(pm.sample(model=model, step=step, idata_kwargs=wanted, **SHORT))
        for group in ("posterior", "log_likelihood", "log_prior"):
            assert set(ours[group].data_vars) == set(theirs[group].data_vars)
        for group in ("posterior", "observed_data"):
            assert ours[group].coords.to_dataset().equals(theirs[group].coords.to_dataset())
        draws = ours["posterior"]
        mean = (draws["mu"].sel(side="a") + draws.get("z", 0)).values[..., None]
        expected = stats.norm.logpdf(Y, mean, draws["sd"].values[..., None])
        assert_allclose(ours["log_likelihood"]["y"].sel(row=[7, 8, 9]), expected, rtol=1e-6)
        assert list(model.coords) == ["side"]

    def test_log_likelihood_alone(self, report):
        groups = groups_of(pmn.sample(report, 10, idata_kwargs={"log_likelihood": True}, **QUIET))
        assert set(groups["log_likelihood"].data_vars) == {"y", "other"}
        assert "log_prior" not in groups


class TestHandOver:
    @pytest.mark.slow
    def test_a_step_gives_pymcs_very_draws(self, model):
        given = {"initvals": {model["sd"]: 2.0}, **SHORT, "tune": 0}
        with model:
            ours = pmn.sample(step=pm.Metropolis(), **given)
            theirs = pm.sample(step=pm.Metropolis(), **given)
        assert ours["posterior"]["mu"].equals(theirs["posterior"]["mu"])
        assert ours["posterior"].attrs["route"] == "Ran pm.sample, because the call has step."

    @pytest.mark.slow
    def test_a_bare_trace_and_the_warm_up(self):
        with pm.Model(coords={"side": ["left", "right"]}) as discrete:
            pm.Poisson("mu", 5, dims="side")
        trace = pmn.sample(discrete, return_inferencedata=False, **SHORT)
        idata = pmn.sample(discrete, discard_tuned_samples=False, **SHORT)
        assert isinstance(trace, pm.backends.base.MultiTrace)
        assert_array_equal(trace["mu"], idata["posterior"]["mu"][0])
        assert idata["warmup_posterior"]["mu"].sizes == {"chain": 1, "draw": 8, "side": 2}
        assert "discard_tuned_samples=False" in idata["posterior"].attrs["route"]

    @pytest.mark.slow
    def test_a_zarr_trace_keeps_its_divergences(self):
        pytest.importorskip("zarr")
        from pymc.backends.zarr import ZarrTrace

        try:
            trace = ZarrTrace()
        except RuntimeError as error:  # PyMC 5 needs zarr 2
            pytest.skip(str(error))
        with pm.Model():
            pm.Normal("x")
            step = pm.NUTS(step_scale=1000, adapt_step_size=False)
            idata = pmn.sample(step=step, trace=trace, **SHORT)
        assert idata["sample_stats"]["diverging"].any()
        assert "diverged" in idata["posterior"].attrs["warning"]

    def test_a_callback_may_end_the_run(self):
        def callback(trace, draw):
            if len(trace) == SHORT["tune"] + 5:
                raise KeyboardInterrupt

        with pm.Model():
            pm.Bernoulli("z", 0.3)
            assert pmn.sample(callback=callback, **SHORT)["posterior"]["z"].shape == (1, 5)

    def test_a_model_that_cannot_be_summed_takes_the_arguments_along(
        self, discrete, unsummed, passed_on
    ):
        given = {
            "draws": 7,
            "chains": 2,
            "tune": 0,
            "cores": 1,
            "init": "adapt_diag",
            "blas_cores": None,
            "progressbar": "combined",
            "initvals": [{"z": 1}, None],
            "binary_gibbs_metropolis": {"transit_p": 0.7},
            "nuts": {"target_accept": 0.9, "max_treedepth": 3, "step_scale": 0.1},
        }
        passed = passed_on(unsummed, **given)
        assert {name: passed[name] for name in given} == given
        assert pmn.sample(discrete, **given)["posterior"]["z"].shape == (2, 7)

    def test_another_library(self, model, passed_on, monkeypatch):
        monkeypatch.setattr(call, "find_spec", lambda name: True)
        assert passed_on(model, nuts_sampler="numpyro")["nuts_sampler"] == "numpyro"
        passed = passed_on(model, nuts_sampler_kwargs={"store_gradient": True})
        assert passed.get("nuts_sampler_kwargs", passed.get("nuts")) == {"store_gradient": True}

    def test_a_report_is_not_enough(self, report):
        with pytest.raises(ValueError, match=r"callback.*Pass the model"):
            pmn.sample(report, callback=print)


class TestMaxSeconds:
    @pytest.fixture
    def coin(self):
        with pm.Model() as model:
            pm.Bernoulli("z", 0.3)
        return model

    @staticmethod
    def sample_until(model, last_step, **given):
        """Sample under a deadline that passes at this step of the first chain."""
        clock = time.monotonic

        def callback(trace, draw):
            if draw.draw_idx == last_step:
                patch.setattr(time, "monotonic", lambda: clock() + 2000)

        with pytest.MonkeyPatch.context() as patch:
            given = SHORT | {"chains": 2, "cores": 1, "max_seconds": 1000} | given
            return pmn.sample(model, callback=callback, **given)

    def test_the_draws_so_far_come_with_a_warning(self, coin):
        with pytest.warns(pmn.NormalityWarning, match="max_seconds ran out with 5 of 12 draws"):
            idata = self.sample_until(coin, 12)
        assert idata["posterior"]["z"].shape == idata["sample_stats"]["lp"].shape == (1, 5)
        with pytest.warns(pmn.NormalityWarning, match="max_seconds"):
            assert len(self.sample_until(coin, 12, return_inferencedata=False)) == 5

    @pytest.mark.parametrize("discard", [True, False])
    def test_no_draws_are_an_error(self, coin, discard):
        with pytest.raises(pmn.NormalityError, match=r"max_seconds.*no draws"):
            self.sample_until(coin, 3, discard_tuned_samples=discard)

    def test_the_deadline_of_the_whole_call_holds(self, coin):
        late = budget.spending(budget.Budget(max_seconds=1e-9))
        with late, pytest.raises(pmn.NormalityError, match="max_seconds"):
            pmn.sample(coin, keep_warning_stat=True, **SHORT)

    @pytest.mark.slow
    def test_chains_in_several_processes_are_stopped(self, coin):
        with pytest.warns(pmn.NormalityWarning, match="max_seconds ran out"):
            idata = self.sample_until(coin, 100, draws=10**5, cores=2, mp_ctx="fork")
        assert 0 < idata["posterior"].sizes["draw"] < 200


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ({"chain": 2}, TypeError, "no argument 'chain'. Did you mean 'chains'"),
        ({"xyzzy": None}, TypeError, "no argument 'xyzzy'"),
        ({"nuts": {"target_acept": 0.9}}, TypeError, "Did you mean 'target_accept'"),
        ({"nuts": 0.9}, TypeError, "nuts must be a dict"),
        ({"nuts": {"target_accept": 0.9}, "target_accept": 0.8}, TypeError, "twice"),
        ({"model": 1}, TypeError, "model was given twice"),
        ({"cores": 0}, ValueError, "cores"),
        ({"max_treedepth": 2.5}, TypeError, "max_treedepth"),
        ({"max_seconds": 0}, ValueError, "max_seconds"),
        ({"marginalize": 3}, TypeError, "marginalize"),
        ({"marginalize": "typo"}, ValueError, "marginalize has 'typo'"),
        ({"initvals": 3}, TypeError, "initvals"),
        ({"initvals": [{}, {}]}, ValueError, "initvals.*chains=2"),
        ({"initvals": {"typo": 1}}, ValueError, "initvals names 'typo'"),
        ({"initvals": {"typo": 1}, "callback": print}, ValueError, "initvals names 'typo'"),
        ({"initvals": {"sd": -1}}, ValueError, "initvals for 'sd'"),
        ({"idata_kwargs": {"loglik": True}}, TypeError, "idata_kwargs takes no argument"),
        ({"idata_kwargs": {"log_likelihood": ["mu"]}}, ValueError, r"'mu'.*\['y', 'other'\]"),
        ({"idata_kwargs": {"coords": {"side": [1]}}}, ValueError, "1 labels for 'side'"),
        ({"idata_kwargs": {"coords": ["side"]}}, TypeError, "coords"),
        ({"idata_kwargs": {"dims": {"sd": ["side"]}}}, ValueError, "'sd'.*0 axes"),
        ({"nuts_sampler": "blackjax"}, ImportError, "pip install blackjax"),
        ({"step": object(), "method": "corrected"}, ValueError, "step, but method='corrected'"),
        ({"step": object(), "method": "nuts"}, ValueError, "step, but method='nuts'"),
        ({"callback": print, "marginalize": "auto"}, ValueError, "callback, but marginalize"),
        ({"return_inferencedata": False, "log_likelihood": True}, ValueError, "bare trace"),
    ],
)
def test_bad_calls_are_named(model, given, error, message, monkeypatch):
    monkeypatch.setattr(call, "find_spec", lambda name: None)
    with pytest.raises(error, match=message):
        pmn.sample(model, **given)


def test_two_numbers_in_front():
    with pytest.raises(TypeError, match="draws was given twice"):
        pmn.sample(500, 200)
