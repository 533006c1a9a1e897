"""The interface of ``diagnose``: the models it takes, what it prints, and what it leaves alone."""

import pickle
import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr

import pymc_normality as pmn
from pymc_normality._core import progress
from tests.zoo import MODELS


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("name", MODELS)
def test_models_as_people_write_them(name):
    """All have enough data to be close to normal, so a long importance sample must agree."""
    model = MODELS[name]()
    report = pmn.diagnose(model, tolerance=0.1, random_seed=0, progressbar=False)
    assert report.verdict == "adequate"
    idata = report.sample(500, method="corrected", random_seed=0, progressbar=False)
    draws = az.summary(idata, var_names=[x.name for x in model.free_RVs], kind="stats", round_to=8)
    summary = report.summary()
    assert list(summary.index) == list(draws.index)
    assert (abs(summary["mean"] - draws["mean"]) <= 0.2 * draws["sd"]).all()
    assert np.allclose(summary["sd"], draws["sd"], rtol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dirichlet", "zero_sum", "ordered", "dependent_bounds", "dims"])
def test_the_natural_scale(name):
    report = pmn.diagnose(MODELS[name](), jacobian=False, tolerance=0.1, random_seed=0)
    natural = pmn.diagnose(report, scale="natural", tolerance=0.1, random_seed=0)
    assert natural.verdict == "adequate"
    columns = ["mode", "sd"]  # at a maximum, a change of variables is the delta method
    assert np.allclose(natural.summary()[columns], report.summary()[columns], rtol=1e-4, atol=1e-7)
    assert natural.laplace.log_evidence - report.laplace.log_evidence == pytest.approx(0, abs=2)


def test_conjugate_normal_is_exact():
    with pm.Model():
        pm.Normal("y", pm.Normal("mu", 0, 2), 1, observed=3.0)
        report = pmn.diagnose(random_seed=0)
    assert report.laplace.labels == ["mu"]
    assert (report.laplace.mean[0], report.laplace.covariance[0, 0]) == pytest.approx((2.4, 0.8))
    assert report.laplace.log_evidence == pytest.approx(-0.9 - np.log(10 * np.pi) / 2)
    assert report.cdf_error < 1e-3


@pytest.mark.slow
def test_data_changed_between_calls():
    model = MODELS["data"]()
    before = pmn.diagnose(model, random_seed=0)
    x = np.linspace(-1, 1, 8)
    pm.set_data({"x": x, "y": np.sin(9 * x) - 5 * x}, model=model)
    after = pmn.diagnose(model, random_seed=0)
    assert (before.verdict, after.verdict) == ("adequate", "inadequate")
    assert after.summary().loc["b", "mode"] < -4
    assert pmn.diagnose(before, random_seed=0).laplace.mean == pytest.approx(before.laplace.mean)


def test_the_same_seed_gives_the_same_report():
    model = MODELS["initval"]()
    first, second = (pmn.diagnose(model, random_seed=3) for _ in range(2))
    assert first.summary().equals(second.summary())
    assert str(first) == str(second)


@pytest.mark.slow
def test_nothing_of_the_users_is_changed():
    model, rng = MODELS["initval"](), np.random.default_rng(1)

    def state():
        generators = [rv.owner.inputs[0].get_value().bit_generator.state for rv in model.free_RVs]
        return (
            pytensor.dprint(model.basic_RVs, file="str"),
            list(model.named_vars),
            generators,
            rng.bit_generator.state,
            str(np.random.get_state()),  # noqa: NPY002
            np.geterr(),
            list(warnings.filters),
            (pytensor.config.floatX, pytensor.config.mode, pytensor.config.cxx),
        )

    before = state()
    pmn.diagnose(model, scale="natural", random_seed=rng).sample(10)
    assert state() == before


def test_var_names():
    report = pmn.diagnose(MODELS["flat"](), var_names="~sigma", random_seed=0)
    assert list(report.summary().index) == ["a", "b"]
    assert report.laplace.labels == ["a", "b", "sigma_log__"]


@pytest.mark.slow
def test_a_pickled_report_keeps_its_results():
    report = pmn.diagnose(MODELS["coords"](), random_seed=0)
    copy = pickle.loads(pickle.dumps(report))
    assert copy.summary().equals(report.summary())
    with pytest.raises(pmn.NormalityError, match="not its model"):
        copy.sample()


def small_regression(columns):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(150, columns))
    with pm.Model() as model:
        mean = x @ pm.Normal("beta", 0, 10, shape=columns)
        pm.Normal("y", mean, pm.HalfNormal("sigma", 5), observed=rng.normal(size=150))
    return model


def test_printout_when_all_is_well():
    assert str(pmn.diagnose(MODELS["matrix"](), random_seed=0)).splitlines() == [
        "Laplace approximation: adequate for all 6 scalars (probabilities off by at most 0.000; "
        "tolerance 0.05).",
        "Judged the normal at the mode, unconstrained, with Jacobian. Advice: use the Laplace "
        "approximation.",
    ]


@pytest.mark.slow
def test_printout_shows_that_the_coefficients_are_fine():
    lines = str(pmn.diagnose(small_regression(6), random_seed=0)).splitlines()
    assert lines[:6] == [
        "Laplace approximation: inadequate. The normal falls short, not the model; "
        "use corrected draws.",
        "Judged the normal at the mode, unconstrained, with Jacobian; tolerance 0.05.",
        "",
        "  inadequate    sigma",
        "  adequate      beta (all 6)",
        "",
    ]
    assert lines[6].startswith("- sigma: the posterior leans to larger values. P(sigma < ")
    assert lines[-1].startswith("Advice: use the corrected draws")


@pytest.mark.slow
def test_printout_stays_short_with_a_thousand_parameters():
    with pm.Model():
        pm.Normal("fine", shape=980)
        for i in range(20):
            pm.Gamma(f"rate{i}", 0.7, 1)
        text = str(pmn.diagnose(random_seed=0, progressbar=False))
    assert len(text.splitlines()) < 20
    assert "fine (all 980)" in text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("delay", "wanted", "shown"), [(0, True, 1), (0, False, 0), (1e9, True, 0)]
)
def test_only_long_work_shows_a_bar(delay, wanted, shown, monkeypatch):
    bars, create = [], progress.create_simple_progress
    monkeypatch.setattr(progress, "DELAY", delay)
    monkeypatch.setattr(
        progress, "create_simple_progress", lambda **kw: bars.append(create(**kw)) or bars[-1]
    )
    pmn.diagnose(MODELS["one_parameter"](), progressbar=wanted)
    assert [bar.tasks[0].finished for bar in bars] == [True] * shown


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_fit_laplace_started_at_the_mode_is_ten_times_too_wide():
    from pymc_extras import fit_laplace

    with pm.Model():
        pm.Normal("y", pm.Flat("mu"), 1, observed=np.tile([-1.0, 1.0], 50))
        options = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "progressbar": False, "draws": 5}
        wide = fit_laplace(jitter_rvs=[], initvals={"mu": 0.0}, **options)
        report = pmn.diagnose(approximation=wide, random_seed=0)
        exact = fit_laplace(optimize_method="trust-exact", use_hess=True, **options)
        assert pmn.diagnose(approximation=exact, random_seed=0).reasons == []
    assert report.laplace.covariance == wide["fit"]["covariance_matrix"].values
    assert (report.verdict, report.source) == ("inadequate", "fit_laplace")
    assert "not the inverse Hessian (the sd of mu is 10 times too large)" in report.reasons[0]


def test_fit_laplace_is_aligned_by_label():
    with pm.Model(coords={"row": ["a", "b"], "column": ["x"]}):
        pm.Normal("w", [[1], [2]], [[1], [3]], dims=("row", "column"))
        pm.LogNormal("s", 0, 0.01)
        labels = ["s_log__", "w[b,x]", "w[a,x]"]
        fit = xr.Dataset(
            {
                "mean_vector": ("rows", [-1e-4, 2, 1]),
                "covariance_matrix": (("rows", "columns"), np.diag([1e-4, 9, 1])[:, ::-1]),
            },
            {"rows": labels, "columns": labels[::-1]},
        )
        report = pmn.diagnose(approximation=fit, random_seed=0)
        with pytest.raises(pmn.NormalityError, match=r"lacks w\[b,x\] and has w\[c,x\]"):
            pmn.diagnose(approximation=fit.assign_coords(rows=["s_log__", "w[c,x]", "w[a,x]"]))
    assert (report.verdict, report.reasons) == ("adequate", [])
    assert np.diag(report.laplace.covariance) == pytest.approx([1, 9, 1e-4])
