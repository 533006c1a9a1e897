"""What ``loo`` takes, returns, warns of and refuses."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.special import logsumexp

import pymc_normality as pmn
from reference_models import cross_validation
from reference_models.cross_validation import pointwise

QUIET = {"random_seed": 1, "progressbar": False}
Y = np.array([0.3, -1.2, 0.8, 2.1, -0.4, 1.0])


def held_out(y, left_out):
    """The log density of ``y[left_out]`` given the rest, if y ~ N(mu, 1) and mu ~ N(0, 1)."""
    whole, rest = (
        stats.multivariate_normal.logpdf(x, cov=1 + np.eye(x.size)) for x in (y, y[~left_out])
    )
    return whole - rest


@pytest.mark.slow
def test_arviz_compares_and_plots_the_result():
    model, _, truth = cross_validation.counts()
    with pm.Model(coords=model.coords) as pooled:
        y = model.rvs_to_values[model["y"]].data
        pm.NegativeBinomial("y", pm.HalfNormal("mu", 20), 0.3, observed=y, dims=("row", "column"))
    report = pmn.diagnose(pooled, **QUIET)
    ours = {"effects": pmn.loo(model, **QUIET), "pooled": pmn.loo(report, **QUIET)}
    np.testing.assert_allclose(pointwise(ours["effects"]).values.ravel(), truth, atol=0.1)
    assert list(az.compare(ours).index) == ["effects", "pooled"]

    theirs = az.loo(pmn.sample(report, log_likelihood=True, **QUIET), pointwise=True)
    assert type(theirs) is type(ours["pooled"])
    for name in ("elpd_loo", "p_loo", "elpd", "p", "se"):
        assert getattr(ours["pooled"], name, 0) == pytest.approx(getattr(theirs, name, 0), abs=0.1)
    for array in pointwise(ours["pooled"]), ours["pooled"].pareto_k:
        assert array.dims == ("row", "column") and array.coords.equals(pointwise(theirs).coords)
    assert "100.0%" in str(ours["effects"])
    plt.switch_backend("Agg")
    az.plot_khat(ours["effects"])
    assert any(len(x.get_offsets()) == 60 for x in plt.gca().collections)
    plt.close("all")


def test_groups_keep_their_order_and_other_variables_stay_in_the_fit():
    labels = np.array(["c", "a", "c", "b"])
    with pm.Model(coords={"site": labels}) as model:
        mu = pm.Normal("mu")
        pm.Normal("y", mu, observed=Y[:4])
        pm.Normal("other", mu, observed=Y[4:])
        elpd = pointwise(pmn.loo(groups="site", var_name="y", **QUIET))
    assert list(elpd["site"].values) == ["c", "a", "b"]
    truth = [held_out(Y, np.r_[labels == x, False, False]) for x in "cab"]
    np.testing.assert_allclose(elpd, truth, atol=0.06)
    again = pmn.loo(model, list(labels), "y", **QUIET)
    np.testing.assert_array_equal(pointwise(again), elpd)


def test_a_bambi_model_takes_a_column_as_its_groups():
    bmb = pytest.importorskip("bambi")
    data = pd.DataFrame({"y": Y, "site": list("ccaabb")})
    priors = {"Intercept": bmb.Prior("Normal", mu=0, sigma=1), "sigma": 1.0}
    elpd = pointwise(pmn.loo(bmb.Model("y ~ 1", data, priors=priors), "site", **QUIET))
    assert list(elpd["site"].values) == ["c", "a", "b"]
    truth = [held_out(Y, data["site"].to_numpy() == x) for x in "cab"]
    np.testing.assert_allclose(elpd, truth, atol=0.06)


def test_an_observation_that_bounds_a_parameter_is_refitted():
    y = np.array([2.1, 2.4, 3.3, 2.5, 2.9, 2.2, 0.9])
    grid = np.linspace(-4, 3, 1401)
    with pm.Model():
        shift = pm.Normal("shift", initval=-1.0)
        pm.CustomDist("y", shift, logp=lambda y, x: pm.logp(pm.Gamma.dist(4, 2), y - x), observed=y)
        elpd = pointwise(pmn.loo(**QUIET))
    logs = stats.gamma.logpdf(y - grid[:, None], 4, scale=0.5)
    constants = [
        logsumexp(np.delete(logs, i, axis=1).sum(axis=1) - grid**2 / 2) for i in [[], *range(7)]
    ]
    np.testing.assert_allclose(elpd, constants[0] - np.array(constants[1:]), atol=0.1)


def test_a_unit_without_which_the_posterior_is_improper_is_named():
    with pm.Model(coords={"plot": list("abcdef")}):
        pm.Normal("y", pm.Flat("mean", shape=2)[[0, 0, 0, 0, 0, 1]], observed=Y, dims="plot")
        with pytest.warns(pmn.NormalityWarning, match=r"1 of the 6 observations.*y\[f\]"):
            result = pmn.loo(**QUIET)
    assert result.warning
    assert list(result.pareto_k.values > result.good_k) == [False] * 5 + [True]


def single():
    pm.Normal("y", pm.Normal("mu"), observed=Y)


def several():
    single()
    pm.Normal("x", observed=Y)


@pytest.mark.parametrize(
    ("build", "options", "message"),
    [
        (several, {}, r"\['y', 'x'\].*var_name"),
        (single, {"var_name": "mu"}, r"\['y'\], not 'mu'"),
        (single, {"groups": [0, 1]}, r"shape \(2,\).*'y'.*\(6,\)"),
        (single, {"groups": "site"}, "groups='site' is neither"),
        (single, {"groups": [0] * 6}, "at least two labels"),
        (single, {"groups": [0, 0, None, 1, 1, 1]}, "missing label at index 2"),
        (lambda: pm.Normal("mu"), {}, "no observed variable"),
        (lambda: pm.Potential("y", -((Y - pm.Normal("mu")) ** 2)), {}, "'y' is a pm.Potential"),
        (lambda: pm.MvNormal("y", pm.Normal("mu"), np.eye(6), observed=Y), {}, "one density"),
    ],
)
def test_bad_input_is_named(build, options, message):
    with pm.Model():
        build()
        with pytest.raises((ValueError, pmn.NormalityError), match=message):
            pmn.loo(**options)
