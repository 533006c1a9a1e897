"""Our container against those of ``pm.sample`` and Bambi's ``fit``, group by group."""

import datetime

import arviz as az
import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr

import pymc_normality as pmn
from pymc_normality._core.containers import container, groups_of
from pymc_normality._model.graphs.tensors import is_labelled

# Ours are so few draws that they are said to be too few, and PyMC has remarks of its variable.
pytestmark = pytest.mark.filterwarnings(
    "ignore:These draws may be wrong. (?!.*alone)", "ignore::Warning:(?!pymc_normality|tests)"
)
SMALL = {"draws": 5, "chains": 2, "random_seed": 1, "progressbar": False}
OURS = {"normality", "normality_verdict", "normality_record"}
rng = np.random.default_rng
Y = rng(0).normal(size=(4, 3))
MODELS = {}


@pytest.fixture(autouse=True)
def _uncompiled():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def model(build):
    """Add a function that builds a model to ``MODELS``."""
    MODELS[build.__name__] = build
    return build


def add_coords(**coords):
    pm.modelcontext(None).add_coords(coords)


@model
def scalars():
    pm.Normal("y", pm.Normal("mu") + pm.Data("shift", 2.0), pm.HalfNormal("sd"), observed=0.5)


@model
def no_observations():
    pm.Gamma("x", 5, 1, shape=(2, 1))


@model
def coords_of_many_kinds():
    days = [datetime.date(2020, 1, i) for i in range(1, 5)]
    add_coords(day=days, shop=list("abc"), time=pd.date_range("2020", periods=2), dose=[0.5, 2])
    pm.Normal("w", dims=("time", "dose"))
    pm.Normal("y", pm.Normal("mu", dims="shop"), observed=Y, dims=("day", "shop"))


@model
def dims_without_coords_and_axes_without_dims():
    add_coords(row=list("abcd"))
    x = pm.Data("x", Y[0], dims="column")
    mu = pm.Deterministic("mu", pm.Normal("b", dims="column") * x + Y, dims=("row", None))
    pm.Normal("y", mu, observed=Y, dims=("row", "column"))


@model
def data_that_also_scale_a_prior():
    y = pm.Data("data", Y[0])
    pm.Normal("y", pm.Normal("mu", y.mean(), y.std()), observed=y)


@model
def data_that_are_cast_transformed_or_unused():
    mu, size = pm.Normal("mu"), pm.Data("sizes", np.exp(Y[0]))
    pm.Data("unused", np.array([True, False]))
    pm.Poisson("count", pt.exp(mu), observed=pm.Data("counts", [1.0, 4, 2]))
    pm.Normal("log_size", mu, observed=pt.log(size))
    pm.Normal("plain", mu[None][pm.Data("index", [0, 0])], observed=pm.Data("data", [1.0, 2]))


@model
def deterministics_of_other_types():
    x = pm.Normal("x", shape=3)
    pm.Deterministic("positive", x > 0)
    pm.Deterministic("best", pt.argmax(x))
    pm.Deterministic("single", x.astype("float32"))
    pm.Deterministic("constant", pt.arange(2))
    pm.Bernoulli("y", logit_p=x, observed=[True, False, True])


@model
def multivariate():
    add_coords(row=list("abcd"), item=list("xyz"))
    p = pm.Dirichlet("p", np.full(3, 4.0), dims="item")
    pm.Multinomial("counts", 3, p, observed=np.ones((4, 3), int), dims=("row", "item"))
    mu = pm.ZeroSumNormal("mu", dims="item")
    pm.MvNormal("y", mu, np.eye(3), observed=Y, dims=("row", "item"))
    pm.Categorical("choice", p, observed=[0, 2])


@model
def correlations():
    chol, *_ = pm.LKJCholeskyCov("L", n=2, eta=4, sd_dist=pm.LogNormal.dist(0, 0.3, shape=2))
    pm.MvNormal("y", np.zeros(2), chol=chol, observed=rng(0).normal(size=(30, 2)))


@model
def missing_values():
    add_coords(row=list("abcd"), item=list("xyz"))
    mu, gaps = pm.Normal("mu", dims="item"), np.where(np.eye(4, 3), np.nan, Y)
    pm.Normal("y", mu, observed=gaps, dims=("row", "item"))
    pm.MvNormal("z", mu, np.eye(3), observed=gaps, dims=("row", "item"))


@model
def sub_model_and_potential():
    with pm.Model("inner", coords={"item": list("xyz")}):
        mu = pm.Normal("mu", dims="item")
        pm.Potential("tilt", mu.sum())
        pm.Normal("y", mu, observed=Y[0], dims="item")


@model
def single_precision():
    with pytensor.config.change_flags(floatX="float32"):
        x = pm.Data("x", Y[0])
        pm.Normal("y", pm.Deterministic("mu", pm.Normal("b") * x), observed=Y[1])


@model
def labelled_tensors():
    import pymc.dims as pmd

    add_coords(row=list("abcd"), item=list("xyz"))
    y = pmd.Data("data", Y.T, dims=("item", "row"))
    mu = pmd.Normal("a", dims="row") + pmd.Normal("b", dims="item")
    pmd.Normal("y", pmd.Deterministic("mu", mu), observed=y, dims=("row", "item"))


@model
def discrete():
    add_coords(row=list("abcd"), item=list("xyz"))
    mu = pm.Bernoulli("z", 0.5, dims="row")[:, None] * pm.Normal("b", dims="item")
    pm.MvNormal("y", pm.Deterministic("mu", mu), np.eye(3), observed=Y, dims=("row", "item"))
    pm.Normal("one", pm.Data("shift", 2.0), observed=0.5)


@model
def unsummed():
    discrete()
    pm.Uniform("bounded", 0, 1 + pm.Bernoulli("flag", 0.5))


def assert_alike(ours, theirs):
    """Compare groups, variables, dims, coords and dtypes, and all values except the draws."""
    ours, theirs = groups_of(ours), {k: x for k, x in groups_of(theirs).items() if x}
    assert set(ours) - OURS == set(theirs)
    for name, expected in theirs.items():
        actual = ours[name]
        if name == "sample_stats":  # each sampler has its own
            actual, expected = (
                xr.Dataset(coords={k: x[k] for k in ("chain", "draw")}) for x in (actual, expected)
            )
        assert set(actual.variables) == set(expected.variables), name
        for key, x in expected.variables.items():
            variable = actual.variables[key]
            assert (variable.dims, variable.shape, variable.dtype) == (x.dims, x.shape, x.dtype), (
                name,
                key,
            )
            if key in expected.coords:
                assert variable.equals(x), (name, key)
            elif name != "posterior":
                np.testing.assert_allclose(variable, x, 1e-5, 1e-6, err_msg=f"{name}, {key}")


def sample_with_pymc(model):
    """PyMC's container. Its step method has no say in any group but ``sample_stats``."""
    step = (pm.NUTS if is_labelled(model.free_RVs[0]) else pm.Metropolis)(model=model)
    return pm.sample(
        model=model, step=step, tune=0, cores=1, compute_convergence_checks=False, **SMALL
    )


FROM_ONE = ["no_observations", "deterministics_of_other_types", "missing_values", "unsummed"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "origin"), [*((x, 0) for x in MODELS), *((x, 1) for x in FROM_ONE)]
)
def test_it_is_that_of_pm_sample(name, origin):
    with pm.Model() as built:
        MODELS[name]()
    # PyMC computes no log densities for a model with an axis that has no dim.
    densities = not any(None in dims for dims in built.named_vars_to_dims.values())
    with az.rc_context({"data.index_origin": origin}):
        tune = 5 if name == "unsummed" else None
        ours = pmn.sample(built, tune=tune, log_likelihood=densities, **SMALL)
        theirs = sample_with_pymc(built)
        at_ours = container({"posterior": groups_of(ours)["posterior"]})
        if densities and built.observed_RVs:
            pm.compute_log_likelihood(at_ours, model=built, progressbar=False)
        if densities:
            pm.stats.compute_log_prior(at_ours, model=built, progressbar=False)
    assert ("screened" in ours["posterior"].attrs) == (name == "unsummed")
    assert_alike(ours, container(groups_of(at_ours) | groups_of(theirs)))


@pytest.mark.slow
def test_the_statistics_of_nuts_are_named_and_typed_as_pymcs():
    with pm.Model():
        scalars()
        ours = pmn.sample(method="nuts", nuts_sampler="pymc", **SMALL)["sample_stats"]
        theirs = pm.sample(tune=5, cores=1, nuts_sampler="pymc", **SMALL)["sample_stats"]
    assert {"diverging", "energy", "n_steps", "step_size"} <= set(ours.data_vars)
    for name, x in ours.data_vars.items():
        assert x.dims == theirs[name].dims and np.can_cast(x.dtype, theirs[name].dtype)


def test_the_summary_has_the_rows_of_arviz_whatever_the_index_origin():
    with pm.Model() as built, az.rc_context({"data.index_origin": 1}):
        pm.Normal("y", pm.Normal("mu", shape=3), observed=Y)
        report = pmn.diagnose(random_seed=1, progressbar=False)
        idata = report.sample(500, chains=2, random_seed=1)
        assert list(report.summary().index) == list(az.summary(idata).index)
        assert list(pmn.loo(report, random_seed=1).pareto_k["y_dim_0"]) == [1, 2, 3, 4]
    table = pmn.check_draws(idata, built, random_seed=1, progressbar=False).summary()
    np.testing.assert_allclose(table["mean"], Y.sum(axis=0) / 5, atol=0.1)
    assert list(report.sample(5)["posterior"]["mu_dim_0"]) == [0, 1, 2]


X = rng(1).normal(10, 1, 40)
ROWS = pd.DataFrame({"x": X, "y": rng(2).normal(1 + 2 * X), "g": list("abcd") * 10})
ROWS["kind"] = rng(3).choice(list("pqr"), 40)
HORSESHOE = {"common": bmb.Prior("Horseshoe")}
BAMBI = {
    "effects": lambda: bmb.Model("y ~ x + (x|g)", ROWS),
    "horseshoe": lambda: bmb.Model("y ~ x", ROWS, priors=HORSESHOE),
    "categorical": lambda: bmb.Model("kind ~ x", ROWS, family="categorical"),
    "dropped": lambda: bmb.Model("y ~ x", ROWS.assign(x=ROWS.x.mask(X > 11)), dropna=True),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", BAMBI)
def test_it_is_that_of_bambis_fit(name):
    built = BAMBI[name]()
    built.build()
    step = pm.Metropolis(model=built.backend.model)
    theirs = built.fit(
        inference_method="pymc",
        step=step,
        tune=0,
        cores=1,
        compute_convergence_checks=False,
        **SMALL,
    )
    assert_alike(pmn.sample(built, tune=20, **SMALL), theirs)
