"""Results that must agree with PyMC, ArviZ or an exact answer."""

import os
import subprocess
import sys
import textwrap

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from pytensor.compile.ops import wrap_py
from scipy import stats

import pymc_normality as pmn
from reference_models.cross_validation import on_grid, pointwise

# Some runs are so short that they are said to be, and PyMC has remarks of its own.
pytestmark = pytest.mark.filterwarnings(
    "ignore:These draws may be wrong. (?!.*alone)", "ignore::Warning:(?!pymc_normality|tests)"
)
QUIET = {"random_seed": 1, "progressbar": False}
rng = np.random.default_rng


def elpds(result):
    return np.asarray(pointwise(result))


# Cross-validation


@pytest.mark.slow
def test_loo_with_the_normaliser_in_a_potential():
    y = rng(17).exponential(3, 200)
    y = y[(y > 1) & (y < 8)][:60]
    with pm.Model() as model:
        rate = pm.Gamma("rate", 2, 4)
        pm.Exponential("y", rate, observed=y)
        pm.Potential("normaliser", -60 * pt.log(pt.exp(-rate) - pt.exp(-8 * rate)))
    with pytest.warns(pmn.NormalityWarning, match="'normaliser'.*counted as a prior"):
        assert pmn.loo(model, **QUIET).warning
    with pm.Model() as advised:
        pm.Truncated("y", pm.Exponential.dist(pm.Gamma("rate", 2, 4)), 1, 8, observed=y)
    r = np.linspace(0.002, 1.5, 1500)[:, None]
    each = np.log(r) - r * y - np.log(np.exp(-r) - np.exp(-8 * r))
    truth = on_grid(stats.gamma.logpdf(r[:, 0], 2, scale=0.25), each)
    assert elpds(pmn.loo(advised, **QUIET)) == pytest.approx(truth, abs=0.1)


def test_loo_of_an_observed_walk():
    """The value that is left out still feeds the next term."""
    y = np.cumsum(rng(19).normal(0.3, 1, 30))
    with pm.Model() as model:
        pm.CustomDist(
            "y",
            pm.Normal("drift"),
            dist=lambda drift, size: pm.Normal.dist(drift, size=size).cumsum(),
            observed=y,
        )
    with pytest.raises(pmn.NormalityError, match="'y' are not independent"):
        pmn.loo(model, **QUIET)


@pytest.mark.skipif(not pm.__version__.startswith("5"), reason="pymc-extras lags behind PyMC 6")
@pytest.mark.filterwarnings("ignore:There are multiple dependent variables")
@pytest.mark.parametrize("name", ["first", "second"])
def test_loo_of_one_of_two_outcomes_with_a_marginalised_class(name):
    import pymc_extras

    z = rng(21).random(40) < 0.4
    first, second = rng(22).normal([2 * z, 3 * z])
    with pm.Model() as model:
        kind = pm.Bernoulli("kind", pm.Beta("p", 2, 2), shape=40)
        pm.Normal("first", 2 * kind, observed=first)
        pm.Normal("second", 3 * kind, observed=second)
    with pytest.raises(pmn.NormalityError, match=f"'{name}' one density together with"):
        pmn.loo(pymc_extras.marginalize(model, ["kind"]), var_name=name, **QUIET)


def test_loo_where_one_observation_decides_between_two_modes():
    y, grid = np.array([0, 0.1, -0.1, 20, 20.1]), np.linspace(-30, 50, 40001)[:, None]
    with pm.Model() as model:
        pm.Cauchy("y", pm.Normal("a", 10, 10), 0.1, observed=y)
    truth = on_grid(stats.norm.logpdf(grid[:, 0], 10, 10), stats.cauchy.logpdf(y, grid, 0.1))
    assert elpds(pmn.loo(model, **QUIET)) == pytest.approx(truth, abs=0.1)


def test_loo_groups_follow_the_dim_of_their_labels():
    with pm.Model(coords={"row": range(3), "column": range(3)}) as model:
        pm.Normal(
            "y",
            pm.Normal("u", 0, 2, dims="column"),
            observed=rng(0).normal([0, 1, 2], size=(3, 3)),
            dims=("row", "column"),
        )
    labelled, spelt = (
        pmn.loo(model, groups=x, **QUIET)
        for x in (xr.DataArray([0, 1, 2], dims="column"), np.tile([0, 1, 2], (3, 1)))
    )
    assert elpds(labelled) == pytest.approx(elpds(spelt), abs=0.15)


def test_loo_of_rows_with_gaps():
    cov = np.array([[1, 0.6], [0.6, 1]])
    y = rng(1).multivariate_normal([0, 1], cov, 12)
    y[2, 0] = y[7, 1] = np.nan
    with pm.Model() as model:
        pm.MvNormal("y", pm.Normal("mu", 0, 2, shape=2), cov, observed=y)
    whole, seen = (
        np.kron(np.eye(12), cov) + np.kron(np.ones((12, 12)), 4 * np.eye(2)),
        ~np.isnan(y.ravel()),
    )

    def density(kept):
        return stats.multivariate_normal(cov=whole[np.ix_(kept, kept)]).logpdf(y.ravel()[kept])

    truth = [density(seen) - density(seen & (np.arange(24) // 2 != row)) for row in range(12)]
    assert elpds(pmn.loo(model, **QUIET)) == pytest.approx(truth, abs=0.1)


def test_loo_has_the_standard_error_of_the_installed_arviz():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 5), observed=rng(0).normal(size=6))
    ours, theirs = (
        pmn.loo(model, **QUIET),
        az.loo(pmn.sample(model, log_likelihood=True, **QUIET), pointwise=True),
    )
    assert ours.se / elpds(ours).std() == pytest.approx(theirs.se / elpds(theirs).std())


def test_loo_names_the_rows_when_the_core_dim_comes_first():
    import pymc.dims as pmd

    with pm.Model(coords={"trait": list("abc"), "other": list("abc"), "row": range(3)}) as model:
        cov = pmd.as_xtensor(np.eye(3) + 0.5, dims=("trait", "other"))
        y = pmd.as_xtensor(rng(22).normal(size=(3, 3)), dims=("trait", "row"))
        pmd.MvNormal(
            "y",
            pmd.Normal("mu", 0, 2, dims="trait"),
            cov=cov,
            core_dims=("trait", "other"),
            observed=y,
            dims=("trait", "row"),
        )
    assert pmn.loo(model, **QUIET).pareto_k.dims == ("row",)


# What is done with the draws


@pytest.mark.filterwarnings("ignore:The following trace variables")  # as after PyMC 6's own draws
def test_predictions_when_the_observed_data_also_scale_a_prior():
    """PyMC 5 keeps such data in constant_data, and else draws their children from the prior."""
    with pm.Model() as model:
        y = pm.Data("data", rng(0).normal(50, 2, 100))
        pm.Normal(
            "y",
            pm.Normal("mu", y.mean(), 10 * y.std()),
            pm.HalfNormal("sd", 5 * y.std()),
            observed=y,
        )
    predicted = pm.sample_posterior_predictive(
        pmn.sample(model, draws=200, **QUIET), model=model, **QUIET
    )
    assert float(predicted["posterior_predictive"]["y"].std()) == pytest.approx(2, abs=0.3)


def test_default_coords_follow_the_index_origin_of_arviz():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 5, shape=3), observed=[-4.0, 0, 4])
    with az.rc_context({"data.index_origin": 1}):
        idata = pmn.sample(model, draws=50, **QUIET)
        predicted = pm.sample_posterior_predictive(idata, model=model, **QUIET)
    residuals = predicted["posterior_predictive"]["y"] - idata["observed_data"]["y"]
    assert residuals.mean(["chain", "draw"]).values == pytest.approx(np.zeros(3), abs=1)


def black_box(**start):
    twice = wrap_py([pt.dscalar], [pt.dscalar])(lambda x: np.asarray(2 * x))
    with pm.Model() as model:
        pm.Normal("y", twice(pm.Normal("x", **start)), observed=[0.3, 0.1])
    return model


@pytest.mark.slow
def test_log_likelihood_of_a_black_box_with_a_starting_value():
    idata = pmn.sample(
        black_box(initval=0.5), draws=50, tune=50, chains=1, log_likelihood=True, **QUIET
    )
    expected = stats.norm.logpdf([0.3, 0.1], 2 * idata["posterior"]["x"].values[..., None])
    assert idata["log_likelihood"]["y"].values == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("option", [{"target_accept": 0.9}, {"nuts_sampler": "nutpie"}], ids=str)
def test_options_of_nuts_apply_only_if_nuts_runs(option):
    assert (
        pmn.sample(black_box(), draws=50, tune=50, chains=1, **option, **QUIET)["posterior"][
            "x"
        ].size
        == 50
    )


@pytest.mark.slow
def test_a_model_of_forty_terms_with_a_discrete_variable_is_sampled():
    """PyTensor's Python mode adds no more than 32 operands."""
    with pm.Model() as model:
        on = pm.Bernoulli("on", 0.5)
        for day in range(40):
            pm.Normal(f"day_{day}", on, observed=0.5)
    assert pmn.sample(model, draws=50, tune=50, chains=1, **QUIET)["posterior"]["on"].size == 50


# The process


@pytest.mark.slow
def test_blas_has_its_threads_back_after_calls_that_overlap():
    """threadpoolctl 3.8 ignores a limit that is lifted by another thread than set it."""
    code = """
        import time, pymc as pm, pymc_normality as pmn, threadpoolctl
        from concurrent.futures import ThreadPoolExecutor
        blas = lambda: [x["num_threads"] for x in threadpoolctl.threadpool_info()]
        with pm.Model() as model:
            pm.Gamma("x", 0.3, 1, shape=10)
        report, before = pmn.diagnose(model, random_seed=1, progressbar=False), blas()
        with ThreadPoolExecutor(1) as pool:
            first = pool.submit(pmn.sample, report, 5000, progressbar=False)
            while blas() == before and not first.done():
                time.sleep(0.001)
            pmn.sample(report, 50000, progressbar=False)
        assert blas() == before, (before, blas())
    """
    env = os.environ | {"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2"}
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)], env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr.splitlines()[-1]
