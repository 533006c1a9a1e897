"""Wherever an argument has names, they decide what belongs to what, and not its order."""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pymc_normality as pmn
from pymc_normality._loo.units import units_of
from pymc_normality._model.graphs.datasets import read_dataset
from pymc_normality._verdict.diagnosis import posterior_of
from reference_models.cross_validation import normal_loo, pointwise

QUIET = {"random_seed": 1, "progressbar": False}
COORDS = {"row": list("abc"), "column": list("xyz")}
Y = xr.DataArray(np.random.default_rng(0).normal([0, 1, 2], 1, (3, 3)), COORDS)
BY_COLUMN = xr.DataArray([7, 7, 9], {"column": COORDS["column"]})
SPELT = np.tile([7, 7, 9], (3, 1))
SHUFFLED = [2, 0, 1]


@pytest.fixture(scope="module")
def square():
    with pm.Model(coords=COORDS) as model:
        pm.Data("kind", BY_COLUMN.values, dims="column")
        pm.Data("turned", SPELT.T, dims=("column", "row"))
        u = pm.Normal("u", 0, 2, dims="column")
        pm.Normal("y", u, observed=pm.Data("data", Y.values, dims=Y.dims), dims=Y.dims)
    return model


GROUPS = {
    "a dim": BY_COLUMN.drop_vars("column"),
    "shuffled": BY_COLUMN[SHUFFLED],
    "with labels to spare": xr.DataArray([9, 1, 7, 7], {"column": list("zwxy")}),
    "turned": BY_COLUMN.broadcast_like(Y).transpose("column", "row")[SHUFFLED],
    "a series": pd.Series([9, 7, 7], list("zxy")),
    "a named series": pd.Series([7, 7, 9]).rename_axis("column"),
    "a frame": pd.DataFrame(SPELT.T, COORDS["column"], COORDS["row"]).iloc[SHUFFLED],
    "stacked": BY_COLUMN.broadcast_like(Y).stack(cell=("column", "row")),
    "a long series": BY_COLUMN.broadcast_like(Y).transpose("column", "row").to_series(),
    "data": "kind",
    "turned data": "turned",
}


@pytest.mark.slow
@pytest.mark.parametrize("groups", GROUPS.values(), ids=GROUPS)
def test_groups(square, groups):
    assert_array_equal(units_of(posterior_of(square), groups, None).members, SPELT.ravel() == 9)
    found, expected = (pmn.influence(square, groups=x, random_seed=1) for x in (groups, SPELT))
    assert_allclose(found["delta"], expected["delta"])


def test_groups_against_the_closed_form(square):
    column = np.arange(9) % 3
    truth = normal_loo(Y.values.ravel(), np.eye(9) + 4 * (column[:, None] == column), SPELT.ravel())
    assert_allclose(pointwise(pmn.loo(square, BY_COLUMN[SHUFFLED], **QUIET)), truth, atol=0.1)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (BY_COLUMN.assign_coords(column=list("xyw")), "each label of 'column' once"),
        (xr.DataArray([7, 7, 9], dims="colour"), "several are as long"),
        (pd.Series([7, 7, 9], list("xyw")), "each label of 'column' once"),
        (xr.DataArray([7, 9], dims="column"), r"groups has shape \(2,\)"),
    ],
)
def test_groups_that_do_not_fit_are_refused(square, groups, message):
    with pytest.raises(pmn.NormalityError, match=message):
        pmn.loo(square, groups, **QUIET)


def test_years_are_labels():
    with pm.Model(coords={"row": range(3), "year": [2001, 2002, 2003]}) as model:
        pm.Normal("y", pm.Normal("mu"), observed=Y.values, dims=("row", "year"))
    units = units_of(posterior_of(model), pd.Series([9, 7, 7], [2003, 2001, 2002]), None)
    assert_array_equal(units.members, SPELT.ravel() == 9)


def test_a_dim_within_one_observation_makes_no_groups():
    with pm.Model(coords=COORDS), pytest.raises(pmn.NormalityError, match="within one observation"):
        pm.MvNormal("y", pm.Normal("mu"), np.eye(3), observed=Y.values, dims=Y.dims)
        pmn.loo(groups="column")


def test_a_variable_may_be_named_like_the_observed_part_of_one_with_gaps():
    with pm.Model(coords={"site": list("aab")}) as model:
        pm.Normal("y_observed", pm.Normal("mu"), observed=Y.values[0])
    assert list(units_of(posterior_of(model), "site", None).members) == [0, 0, 1]


def test_the_row_numbers_of_a_shuffled_frame_are_no_names():
    rows = pd.DataFrame({"y": np.arange(6.0), "g": list("aabbcc")}).iloc[[4, 0, 2, 5, 1, 3]]
    for ids in (None, range(6), rows.index, [3, 0, 4, 1, 2, 5], [0, 0, 1, 2, 1, 2]):
        coords = {} if ids is None else {"obs": ids}
        with pm.Model(coords=coords) as model:
            pm.Normal("y", pm.Normal("mu"), observed=rows.y, dims=list(coords) or None)
        assert list(units_of(posterior_of(model), rows.g, None).members) == [0, 1, 2] * 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::Warning:(?!pymc_normality|tests)")
def test_groups_of_a_bambi_model_that_drops_rows():
    rows = pd.DataFrame({"y": np.arange(8.0) % 3, "x": np.arange(8.0), "g": list("aabbccdd")})
    rows.index, rows["unused"] = list("stuvwxyz"), np.nan
    rows.loc[["t", "w"], "x"] = np.nan
    model = bmb.Model("y ~ x", rows, dropna=True)
    report, kept = pmn.diagnose(model, **QUIET), rows.g[rows.x.notna()]
    expected = pmn.influence(report, groups=list(kept), random_seed=1)["delta"]
    for groups in ("g", rows.g, rows.g[::-1], list(rows.g), kept[::-1]):
        assert_allclose(pmn.influence(report, groups=groups, random_seed=1)["delta"], expected)


@pytest.mark.parametrize(
    "start",
    [
        Y.T,
        Y[SHUFFLED, ::-1],
        Y.to_pandas().T.iloc[SHUFFLED],
        BY_COLUMN[SHUFFLED],
        Y[:, 0].to_pandas(),
    ],
)
@pytest.mark.parametrize("name", ["w", "w_log__"])
def test_initvals(start, name):
    with pm.Model(coords=COORDS) as model:
        pm.HalfNormal("w", dims=Y.dims)
    found = posterior_of(model, initvals={name: np.exp(start) if name == "w" else start})
    expected = xr.DataArray(start).broadcast_like(Y).sel(COORDS).transpose(*Y.dims)
    assert_allclose(found.initial_point, np.ravel(expected))


def test_data_sets():
    x = xr.DataArray([1.0, 5, 60], {"column": COORDS["column"]})
    counts = xr.DataArray([[0, 9, 50], [1, 4, 70], [0, 2, 66]], COORDS)
    with pm.Model(coords=COORDS) as model:
        rate = pm.Gamma("rate", 1, 1, dims="column") * pm.Data("x", np.ones(3))
        pm.Poisson("y", rate, observed=pm.Data("counts", np.ones((3, 3)), dims=Y.dims))
    plain, named = (
        {"x": x.values, "counts": counts.values},
        xr.Dataset({"x": x, "counts": counts.T}),
    )
    expected = pmn.diagnose_many(model, [plain], **QUIET)
    assert expected["worst"][0] == "rate[x]"
    framed = {"x": x.to_pandas()[::-1], "counts": counts.to_pandas().T}
    for dataset in (named, named.isel(column=SHUFFLED), framed):
        pd.testing.assert_frame_equal(pmn.diagnose_many(model, [dataset], **QUIET), expected)


def test_the_values_of_a_data_set_stay_paired():
    with pm.Model(coords={"id": list("abc")}) as model:
        x, y = (pm.Data(name, np.zeros(3), dims="id") for name in "xy")
        pm.Normal("outcome", pm.Normal("b") * x, observed=y)
    known, new = (pd.Series([1.0, 2, 3], list(ids)) for ids in ("cab", "uvw"))
    for dataset in ({"x": known, "y": 5 * known.values}, {"x": new, "y": 5 * new[::-1]}):
        arrays = read_dataset(model, dataset)
        assert_array_equal(arrays["y"], 5 * arrays["x"])


def test_the_columns_of_a_conditional_likelihood():
    rows = pd.DataFrame(
        {"t": [3.0, 1, 2, 4], "set": [0, 0, 1, 1], "case": [1, 0, 0, 1]}, list("abcd")
    )

    def logp(order):
        with pm.Model() as model:
            risk = np.exp(pm.Normal("b") * np.arange(4))
            pmn.CoxRegression("cox", risk, time=rows.t.iloc[order], observed=rows.case)
            pmn.MatchedCaseControl("pairs", risk, sets=rows.set.iloc[order], observed=rows.case)
        return posterior_of(model).density().logp(np.ones((1, 1)))

    assert logp([0, 2, 3, 1]) == logp([0, 1, 2, 3])


def test_an_approximation():
    def build(names):
        with pm.Model() as model:
            for name in names:
                pm.Normal(name, *{"a": (0, 1), "b": (5, 0.1)}[name])
        return model

    mean = pd.Series({"b": 5.0, "a": 0.0})
    covariance = pd.DataFrame([[0, 0.01], [1.0, 0]], ["b", "a"], ["a", "b"])
    other = pmn.diagnose(build("ba"), **QUIET).laplace
    for given in ((mean, covariance), (mean, np.diag([0.01, 1])), other):
        report = pmn.diagnose(build("ab"), approximation=given, **QUIET)
        assert report.verdict == "adequate"
        assert_allclose([report.laplace.mean, report.laplace.sd], [[0, 5], [1, 0.1]], atol=1e-6)


def test_the_rows_of_a_regression():
    X = pd.DataFrame({"one": 1.0, "dose": [0.0, 1, 2, 4]}, list("pqrs"))
    y, trials = pd.Series([0, 1, 4, 8], X.index), pd.Series([3, 5, 7, 9], X.index)
    expected = pmn.priors.posterior_mode(
        X, y.values, family="binomial", trials=trials.values
    ).summary()
    found = pmn.priors.posterior_mode(
        X, y[::-1], family="binomial", trials=trials.iloc[[1, 0, 3, 2]]
    )
    pd.testing.assert_frame_equal(found.summary(), expected)
    priors = (
        pmn.priors.ReferencePrior.dist(X, family="binomial", trials=x)
        for x in (trials.values, trials[::-1])
    )
    assert np.ptp([pm.logp(x, [0.1, 0.3]).eval(mode="FAST_COMPILE") for x in priors]) == 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:These draws may be wrong. (?!.*alone)")
@pytest.mark.parametrize("dims", [("trait", "row"), ("row", "trait")])
def test_a_core_dim_in_any_place(dims):
    import pymc.dims as pmd

    coords = {"trait": list("xyz"), "other": list("xyz"), "row": list("abc")}
    with pm.Model(coords=coords) as model:
        cov = pmd.as_xtensor(np.eye(3) + 0.5, dims=("trait", "other"))
        y = pmd.as_xtensor(Y.values, dims=("row", "trait")).transpose(*dims)
        mu = pmd.Normal("mu", 0, 2, dims="trait")
        pmd.MvNormal("y", mu, cov=cov, core_dims=("trait", "other"), observed=y, dims=dims)
    whole = np.kron(np.eye(3), np.eye(3) + 0.5) + np.kron(np.ones((3, 3)), 4 * np.eye(3))
    truth = normal_loo(Y.values.ravel(), whole, np.arange(9) // 3)
    for groups in (None, "row"):
        found = pointwise(pmn.loo(model, groups, **QUIET))
        assert_allclose(found.sel(row=list("abc")), truth, atol=0.1)
    idata = pmn.sample(model, 10, log_likelihood=True, **QUIET)
    assert idata["log_likelihood"]["y"].dims == ("chain", "draw", "row")
    assert_array_equal(idata["observed_data"]["y"].transpose("row", "trait"), Y)
