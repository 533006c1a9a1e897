"""A Bambi model is taken directly, so results must mean what Bambi's own do."""

from types import SimpleNamespace

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pytest import approx

import pymc_normality as pmn
from pymc_normality._core.containers import container, dataset, groups_of
from pymc_normality._methods.hodges.draws.reading import read_draws
from pymc_normality._model.output.selection import variable_names
from pymc_normality._verdict.diagnosis import posterior_of

QUIET = {"random_seed": 1, "progressbar": False}
FLAT = {"Intercept": bmb.Prior("Flat"), "common": bmb.Prior("Flat")}
HORSESHOE = {"Intercept": bmb.Prior("Horseshoe"), "common": bmb.Prior("Horseshoe")}
SAMPLE = ("chain", "draw")


@pytest.fixture(autouse=True)
def _uncompiled():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def data(n=200):
    """A data frame in which y = 1 + 2 x + noise, with columns for every other kind of model."""
    rng = np.random.default_rng(0)
    x = rng.normal(10, 1, n)
    rows = pd.DataFrame({"x": x, "y": rng.normal(1 + 2 * x), "g": rng.choice(list("abcdefgh"), n)})
    counts = rng.multinomial(6, [0.2, 0.3, 0.5], n)
    return rows.assign(
        h=rng.choice(list("uvw"), n),
        year=rng.integers(1995, 2005, n),
        grade=pd.Categorical(rng.choice(list("pqr"), n), ordered=True),
        visits=rng.poisson(np.exp(0.3 * x - 2)),
        time=rng.uniform(1, 2, n),
        **{f"n{i}": counts[:, i] for i in range(3)},
    )


ROWS = data()
DESIGN = np.c_[np.ones(len(ROWS)), ROWS.x]
LEAST_SQUARES = np.linalg.lstsq(DESIGN, ROWS.y)[0]


def aliased():
    model = bmb.Model("y ~ x + (1|g)", ROWS)
    model.build()  # which the aliases then make stale
    model.set_alias({"Intercept": "a", "x": "b", "1|g": "u", "sigma": "spread"})
    return model


def scale_of_scale():
    scale = bmb.Prior("Gamma", alpha=3, beta=3)
    priors = {"1|g": bmb.Prior("Normal", mu=0, sigma=scale), "Intercept": scale}
    return bmb.Model("visits ~ x + (1|g)", ROWS, family="poisson", priors=priors)


MODELS = {
    "interaction": lambda: bmb.Model("y ~ year + x * h + poly(time, 2)", ROWS),
    "uncentred": lambda: bmb.Model("y ~ x", ROWS, center_predictors=False),
    "no_intercept": lambda: bmb.Model("y ~ 0 + x + h", ROWS),
    "exposure": lambda: bmb.Model("visits ~ x + offset(np.log(time))", ROWS, family="poisson"),
    "slopes": lambda: bmb.Model("y ~ x + (h|g)", ROWS),
    "centred_effects": lambda: bmb.Model("y ~ x + (1|g)", ROWS, noncentered=False),
    "categorical": lambda: bmb.Model("grade ~ x + h + (1|g)", ROWS, family="categorical"),
    "ordinal": lambda: bmb.Model("grade ~ x + h", ROWS, family="cumulative"),
    "multinomial": lambda: bmb.Model("c(n0, n1, n2) ~ x + h", ROWS, family="multinomial"),
    "two_formulas": lambda: bmb.Model(bmb.Formula("y ~ x", "sigma ~ x + (1|h)"), ROWS),
    "hsgp": lambda: bmb.Model("y ~ x + hsgp(time, m=5, c=1.5)", ROWS),
    "aliased": aliased,
    "horseshoe": lambda: bmb.Model("y ~ x + h", ROWS, priors=HORSESHOE),
    "horseshoe_in_categories": lambda: bmb.Model(
        "grade ~ x", ROWS, family="categorical", priors=HORSESHOE
    ),
    "horseshoe_on_a_scale": lambda: bmb.Model(
        bmb.Formula("y ~ x", "sigma ~ x"), ROWS, priors={"sigma": HORSESHOE}
    ),
    "dropped_rows": lambda: bmb.Model(
        "y ~ x", ROWS.assign(x=ROWS.x.mask(ROWS.x > 11)), dropna=True
    ),
    "bounded_intercept": scale_of_scale,
}


def skip_unless_bambi_builds_hsgp():
    """Bambi 0.21 passes PyMC an argument that its release 6.5.1 no longer takes."""
    try:
        MODELS["hsgp"]().build()
    except TypeError as error:
        pytest.skip(f"Bambi cannot build an hsgp() term with this PyMC: {error}")


def inner_draws(model, points):
    """What ``pm.sample`` would give on Bambi's PyMC model if it visited these points."""
    inner = model.backend.model
    hidden = [x for x in inner.deterministics if x.name in model.family.likelihood.params]
    shown = [x for x in inner.free_RVs + inner.deterministics if x not in hidden]
    function = inner.compile_fn(inner.replace_rvs_by_values(shown), inputs=inner.value_vars)
    columns = zip(shown, zip(*map(function, points), strict=True), strict=True)
    dims = inner.named_vars_to_dims
    draws = xr.Dataset(
        {x.name: ((*SAMPLE, *dims.get(x.name, ())), np.array([v])) for x, v in columns},
        {"chain": [0], "draw": np.arange(len(points))},
    )
    return draws.assign_coords({k: list(v) for k, v in inner.coords.items() if k in draws.dims})


def as_fit_returns(model, draws):
    """The posterior that Bambi's ``fit`` would make of draws of its PyMC model."""
    idata = model.backend._clean_results(container({"posterior": draws.copy()}), True, False)
    return groups_of(idata)["posterior"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Using .c", "ignore:The intercept is omitted")
@pytest.mark.parametrize("name", MODELS)
def test_against_bambis_own_treatment_of_draws(name):
    if name == "hsgp":
        skip_unless_bambi_builds_hsgp()
    model = MODELS[name]()
    rng = np.random.default_rng(1)
    posterior = posterior_of(model)
    client = posterior.graphs.client
    model.build()
    start = model.backend.model.initial_point()
    points = [{k: v + 0.01 * rng.normal(size=v.shape) for k, v in start.items()} for _ in range(20)]
    flat = np.array([np.concatenate([np.ravel(x) for x in point.values()]) for point in points])
    theirs = as_fit_returns(model, inner_draws(model, points))

    layout, values = posterior.variables(client.returned_names(posterior.model))
    drawn = dataset(layout, layout.unravel(values(flat)[None]), SAMPLE)
    idata = client.finished(container({"posterior": drawn}))
    xr.testing.assert_allclose(groups_of(idata)["posterior"], theirs)
    assert set(variable_names(posterior, None)) <= set(theirs)

    read_back = read_draws({"posterior": theirs.isel(draw=np.arange(100) % 20)}, posterior)
    assert_allclose(read_back.chains.points[:20], flat, atol=1e-8)

    parent = model.family.likelihood.parent
    layout, values = posterior.variables([parent])
    model.predict(idata)
    predicted = idata["posterior"][parent][0].values
    if name == "ordinal":  # inside Bambi's PyMC model these are cumulative
        predicted = predicted.cumsum(axis=-1)[..., :-1]
    assert_allclose(predicted, layout.unravel(values(flat))[parent], atol=1e-8)


class TestAgainstLeastSquares:
    @pytest.fixture(scope="class")
    def model(self):
        return bmb.Model("y ~ x", ROWS, priors=FLAT)

    @pytest.fixture(scope="class")
    def report(self, model):
        return pmn.diagnose(model, **QUIET)

    def test_predictions_from_our_draws(self):
        model = bmb.Model("y ~ x", ROWS)
        idata = pmn.diagnose(model, **QUIET).sample(2000, **QUIET)
        table = bmb.interpret.predictions(model, idata, conditional={"x": [9.0, 11.0]})
        estimates = getattr(table, "summary", table)["estimate"]
        assert_allclose(estimates, LEAST_SQUARES @ [[1, 1], [9, 11]], atol=0.02)
        model.predict(idata, data=pd.DataFrame({"x": [10.0]}))
        assert float(idata["posterior"]["mu"].mean()) == approx(LEAST_SQUARES @ [1, 10], abs=0.05)

    def test_the_intercept_in_the_summary(self, report):
        row = report.summary().loc["Intercept"]
        assert row["mode"] == approx(LEAST_SQUARES[0], abs=1e-4)
        assert row.true_lower < LEAST_SQUARES[0] < row.true_upper

    @pytest.mark.slow
    def test_influence(self, model):
        result = pmn.influence(model, random_seed=1)
        without = np.linalg.lstsq(DESIGN[1:], ROWS.y[1:])[0]
        delta = result["delta"].sel(parameter=["Intercept", "x"])[0]
        assert_allclose(delta, LEAST_SQUARES - without, 1e-4)

    def test_curvature(self, model):
        result = pmn.curvature(model, random_seed=1)
        assert result.labels == ["Intercept", "x"]
        assert_allclose(result.estimate, LEAST_SQUARES, rtol=1e-5)

    def test_fully_exponential_mean(self):
        rows = ROWS.assign(y=ROWS.y + 50)
        model = bmb.Model("y ~ x", rows, priors=FLAT | {"sigma": 1})
        model.build()
        inner = model.backend.model
        intercept, slope = LEAST_SQUARES + np.array([50, 0])
        assert pmn.fully_exponential_mean(model).mean["Intercept"] == approx(intercept, abs=1e-3)
        total = pmn.fully_exponential_mean(model, inner["Intercept"] + inner["x"])
        assert total.mean.item() == approx(intercept + slope, abs=1e-3)

    def test_a_fit_of_the_inner_model_can_be_judged(self):
        model = bmb.Model("y ~ x", ROWS, priors=FLAT | {"sigma": 1})
        n = len(ROWS)
        labels = ["Intercept", "x"]
        mean = [ROWS.y.mean(), LEAST_SQUARES[1]]
        covariance = np.diag([1 / n, 1 / n / ROWS.x.var(ddof=0)])
        fit = xr.Dataset(
            {"mean_vector": ("rows", mean), "covariance_matrix": (("rows", "columns"), covariance)},
            {"rows": labels, "columns": labels},
        )
        report = pmn.diagnose(model, approximation=fit, **QUIET)
        assert report.verdict == "adequate"
        assert report.summary().loc["Intercept", "mode"] == approx(LEAST_SQUARES[0])

    @pytest.mark.slow
    @pytest.mark.parametrize("form", ["fit", "unmarked", "inner"])
    def test_exact_draws_are_checked_in_any_form(self, form):
        model = bmb.Model("y ~ x", ROWS, priors=FLAT | {"sigma": 1})
        covariance = np.linalg.inv(DESIGN.T @ DESIGN)
        exact = np.random.default_rng(0).multivariate_normal(LEAST_SQUARES, covariance, (4, 1000))
        intercept = exact[..., 0]
        if form == "inner":  # Bambi's PyMC model has the intercept of the centred predictor
            intercept = intercept + ROWS.x.mean() * exact[..., 1]
        draws = xr.Dataset({"Intercept": (SAMPLE, intercept), "x": (SAMPLE, exact[..., 1])})
        draws.attrs = {"modeling_interface": "bambi"} if form == "fit" else {}
        check = pmn.check_draws(draws, model, **QUIET)
        assert check.converged and check.summary().loc["Intercept", "cdf_error"] < 0.03
        assert check.summary().loc["Intercept", "mean"] == approx(exact[..., 0].mean())


@pytest.mark.slow
def test_the_verdict_and_the_profile_are_of_the_users_intercept():
    """The intercept rests on two events, but at the predictor's mean there are hundreds."""
    rows = pd.DataFrame({"x": np.r_[0, np.ones(99)], "y": np.r_[2, np.full(99, 5)]})
    report = pmn.diagnose(bmb.Model("y ~ x", rows, family="poisson", priors=FLAT), **QUIET)
    with pm.Model() as plain:
        pm.Poisson(
            "y", np.exp(pm.Flat("Intercept") + pm.Flat("x") * rows.x.values), observed=rows.y
        )
    truth = pmn.diagnose(plain, **QUIET)
    assert_allclose(
        report.summary().cdf_error, truth.summary().cdf_error, atol=0.01, equal_nan=False
    )
    # Its exponential is Gamma(2), whose error is within noise of the limit between two grades.
    intercept = report.summary().loc["Intercept"]
    assert_allclose(intercept.cdf_error, 0.102, atol=0.01)
    assert intercept.verdict in ("borderline", "inadequate")
    ours, theirs = (
        pmn.hodges_integrals(x, var_names="Intercept", normalization="mode", **QUIET)
        for x in (report, truth)
    )
    assert (ours.min_ratio, ours.max_ratio) == approx((theirs.min_ratio, theirs.max_ratio), 1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x + (1|g)"])
def test_bambis_own_fit_can_be_checked(formula):
    model = bmb.Model(formula, ROWS)
    fit = model.fit(inference_method="nutpie", **QUIET)
    check = pmn.check_draws(fit, model, **QUIET)
    assert check.summary().loc["Intercept", "cdf_error"] < 0.06
    assert ("nested normal" in str(check)) == ("|" in formula)


class TestTheUsersNames:
    @pytest.fixture(scope="class")
    def model(self):
        return bmb.Model("y ~ x + (1|g)", ROWS.assign(y=ROWS.y + ROWS.g.map(ord) % 8))

    @pytest.mark.slow
    def test_in_arguments_and_reasons(self, model):
        report = pmn.diagnose(model, marginalize="1|g", var_names=["Intercept", "1|g"], **QUIET)
        assert report.marginalized == ["1|g_offset"]
        assert list(report.summary().index[:2]) == ["Intercept", "1|g[a]"]
        reasons = " ".join(report.reasons + pmn.diagnose(model, **QUIET).reasons)
        assert "1|g " in reasons and "_offset" not in reasons and "_centered" not in reasons
        axes = report.plot("contours", var_names=["Intercept", "x"])
        assert "Intercept_centered" in axes.get_xlabel()
        with pytest.raises(ValueError, match="integrated out"):
            report.plot("rays", var_names="1|g[a]")

    def test_in_initvals(self, model):
        initvals = {"Intercept": 3.0, "x": 2.0, "1|g_sigma": 4.0, "1|g": np.arange(8.0)}
        posterior = posterior_of(model, initvals=initvals)
        start = posterior.variables(list(initvals))[1](posterior.initial_point[None])[0]
        assert_allclose(start, np.hstack(list(initvals.values())), atol=1e-12)
        with pytest.raises(ValueError, match=r"'1\|g' must be numbers of shape \(8,\)"):
            pmn.diagnose(model, initvals={"1|g": [1, 2]})

    @pytest.mark.slow
    def test_after_reparameterizing(self, model):
        draws = pmn.reparameterize(model, **QUIET).report.sample(500, **QUIET)
        assert set(draws["posterior"].data_vars) == {"sigma", "Intercept", "x", "1|g_sigma", "1|g"}
        assert float(draws["posterior"]["Intercept"].mean()) == approx(5, abs=1)

    def test_that_look_like_bambis(self):
        rows = ROWS.assign(Intercept_centered=ROWS.time, mu_offset=ROWS.year)
        report = pmn.diagnose(bmb.Model("y ~ Intercept_centered + mu_offset", rows), **QUIET)
        slopes = np.linalg.lstsq(np.c_[np.ones(len(rows)), rows.time, rows.year], rows.y)[0]
        modes = report.summary()["mode"][["Intercept", "Intercept_centered", "mu_offset"]]
        assert_allclose(modes, slopes, rtol=0.02)


def test_the_users_model_is_left_alone():
    skip_unless_bambi_builds_hsgp()
    model = bmb.Model("grade ~ h + hsgp(time, m=4, c=1.5)", ROWS, family="categorical")
    terms = (getattr(model, "parameters", None) or model.components)["p"].terms
    before = str(model), terms["h"].prior.args["sigma"].shape
    posterior_of(model)
    assert (str(model), terms["h"].prior.args["sigma"].shape) == before
    assert model.backend is None and terms["hsgp(time, m=4, c=1.5)"].hsgp is None


def test_later_changes_do_not_affect_a_report():
    model = bmb.Model("y ~ x", ROWS)
    model.build()
    report = pmn.diagnose(model, **QUIET)
    assert list(model.backend.model.named_vars) == ["sigma", "Intercept", "x", "mu", "y"]
    before = groups_of(report.sample(50, **QUIET))["posterior"]
    model.set_alias({"Intercept": "a"})
    model.set_priors({"x": bmb.Prior("Normal", mu=0, sigma=0.01)})
    model.build()
    xr.testing.assert_equal(groups_of(report.sample(50, **QUIET))["posterior"], before)


def test_a_bambi_that_uncentres_inside_its_model():
    """Its successor to 0.21 names the free intercept itself, and needs it in the draws."""
    with pm.Model() as inner:
        centred = pm.Flat("Intercept_centered")
        slope = pm.Flat("x")
        pm.Deterministic("Intercept", centred - ROWS.x.mean() * slope)
        mu = pm.Deterministic("mu", centred + (ROWS.x - ROWS.x.mean()).values * slope)
        pm.Normal("y", mu, 1, observed=ROWS.y)
    model = bmb.Model("y ~ x", ROWS)
    model.backend, model.built = SimpleNamespace(model=inner), True
    report = pmn.diagnose(model, **QUIET)
    assert report.summary()["mode"].to_dict() == approx(
        dict(zip(["Intercept", "x"], LEAST_SQUARES, strict=True)), abs=1e-4
    )
    assert set(report.sample(10)["posterior"].data_vars) == {"Intercept_centered", "Intercept", "x"}
    assert pmn.curvature(report).labels == ["Intercept", "x"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::Warning:(?!pymc_normality)")
@pytest.mark.parametrize("method", ["corrected", "nuts"])
def test_sample_stands_in_for_fit(method):
    model = bmb.Model("y ~ x + (1|h)", ROWS.assign(y=ROWS.y + ROWS.h.map(ord) - ord("v")))
    idata = pmn.sample(model, draws=300, chains=2, method=method, log_likelihood=True, **QUIET)
    assert {"sample_stats", "log_likelihood", "log_prior", "normality"} <= set(groups_of(idata))
    assert idata["posterior"].attrs["method"] == method
    assert set(idata["posterior"].data_vars) == {"sigma", "Intercept", "x", "1|h_sigma", "1|h"}
    table = bmb.interpret.comparisons(model, idata, {"x": [9.0, 10.0]}, {"h": ["w"]})
    assert getattr(table, "summary", table)["estimate"].item() == approx(LEAST_SQUARES[1], abs=0.05)
    model.predict(idata, data=pd.DataFrame({"x": [10.0], "h": ["w"]}))
    assert float(idata["posterior"]["mu"].mean()) == approx(22, abs=0.3)


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore:These draws may be wrong. (?!.*alone)", "ignore::Warning:(?!pymc_normality)"
)
def test_predictions_under_a_horseshoe():
    """Bambi moves the intercept back even if its prior is a Deterministic."""
    rows = data(60)
    model = bmb.Model("y ~ x", rows, priors={"common": bmb.Prior("Horseshoe")})
    idata = pmn.sample(model, draws=200, chains=1, **QUIET)
    model.predict(idata)
    assert float(idata["posterior"]["mu"].mean()) == approx(rows.y.mean(), abs=0.3)


def test_a_column_as_groups_when_incomplete_rows_are_dropped():
    rows = data(60)
    model = bmb.Model("y ~ x", rows.assign(x=rows.x.mask(rows.index.isin([3, 7]))), dropna=True)
    assert pmn.loo(model, groups="h", **QUIET).n_data_points == 3


def test_a_column_as_groups_of_a_report():
    model = bmb.Model("y ~ x", data(60))
    report = pmn.diagnose(model, **QUIET)
    model.data["h"] = "changed since"
    assert pmn.loo(report, groups="h", **QUIET).n_data_points == 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::Warning:(?!pymc_normality)")
def test_sparse_products_give_the_same_posterior(monkeypatch):
    def modes():
        return pmn.diagnose(bmb.Model("y ~ x + (1|h)", ROWS), **QUIET).summary()["mode"]

    dense = modes()
    monkeypatch.setattr(bmb.config, "SPARSE_DOT", True)
    assert_allclose(modes(), dense, rtol=1e-4, atol=1e-4)
