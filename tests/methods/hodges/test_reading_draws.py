"""Draws are aligned with the model by name, or refused by name."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_normality as pmn
from pymc_normality._core.containers import container, dataset, sampled_groups
from pymc_normality._methods.hodges.draws.reading import read_draws
from pymc_normality._verdict.diagnosis import posterior_of
from tests.methods.hodges.models import QUIET, posterior
from tests.zoo import MODELS

COORDS = {"shop": ["north", "south"], "day": pd.date_range("2020-01-01", periods=2)}
MEANS = np.array([[0.0, 10.0], [20.0, 30.0]])


@pytest.fixture(scope="module")
def report():
    with pm.Model(coords=COORDS):
        pm.Normal("effect", MEANS, 1, dims=("shop", "day"))
        p = pm.Dirichlet("p", np.ones(3))
        pm.Multinomial("y", 600, p, observed=[100, 200, 300])
        pm.Potential("wall", pm.math.switch(p[0] < pm.Data("limit", 0.9), 0, -np.inf))
        return pmn.diagnose(**QUIET)


@pytest.fixture(scope="module")
def draws():
    rng = np.random.default_rng(0)
    arrays = {
        "effect": rng.normal(MEANS, size=(2000, 2, 2)),
        "p": rng.dirichlet([101, 201, 301], 2000),
    }
    return posterior(arrays, dims={"effect": ["shop", "day"]}, coords=COORDS)


def points(idata, report):
    with np.errstate(all="ignore"):
        return read_draws(sampled_groups(idata), report._fit.posterior).chains.by_chain


@pytest.mark.parametrize(
    "disguise",
    [
        lambda x: x.isel(shop=[1, 0], day=[1, 0]),
        lambda x: x.transpose("day", "draw", "shop", "p_dim_0", "chain"),
        lambda x: x[["p", "effect"]].assign(other=x.effect * 2),
        lambda x: x.drop_vars(["shop", "day"]).rename(shop="effect_dim_0", day="effect_dim_1"),
        lambda x: x.rename(shop="store").isel(store=[1, 0]),
        lambda x: x.assign_coords(p_dim_0=[0, 1, 2]).isel(p_dim_0=[2, 0, 1]),
        lambda x: x.astype("float32"),
        lambda x: xr.DataTree.from_dict({"posterior": x}),
        lambda x: container({"posterior": x})["posterior"],
    ],
)
def test_the_same_draws_in_another_arrangement(report, draws, disguise):
    assert points(disguise(draws), report) == pytest.approx(points(draws, report), abs=1e-5)


def test_a_netcdf_file_is_read_and_released(report, draws, tmp_path):
    idata, path = container({"posterior": draws.isel(day=[1, 0])}), tmp_path / "draws.nc"
    idata.to_netcdf(str(path))
    for given in (path, str(path)):
        assert np.array_equal(points(given, report), points(draws, report))
    idata.to_netcdf(str(path))
    before = idata["posterior"]["effect"].copy(deep=True)
    result = pmn.check_draws(idata, report, **QUIET)
    assert result.verdict == "adequate"
    assert result.summary()["mean"].iloc[:4].to_numpy() == pytest.approx(MEANS.ravel(), abs=0.1)
    assert idata["posterior"]["effect"].identical(before)


def with_data(group, name, value):
    return lambda x: container({"posterior": x, group: xr.Dataset({name: xr.DataArray(value)})})


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: x.drop_vars("p"), r"lack \['p'\]"),
        (lambda x: x.isel(shop=[0]), r"'effect' has shape \(2, 2\) in the model, but \(1, 2\)"),
        (lambda x: x.isel(shop=0), "'effect' has shape"),
        (lambda x: x.assign_coords(shop=["north", "east"]), "'effect' have other labels along"),
        (lambda x: x.assign_coords(shop=["south", "north"]), "effect.* is in the wrong place"),
        (lambda x: x.assign(p=x.p.copy(data=x.p.values[..., ::-1])), r"p\[.\] is in the wrong"),
        (lambda x: x.assign(p=x.p * 1.1), "draws of 'p' are outside its range"),
        (lambda x: x.assign(p=x.p - 0.2), "draws of 'p' are outside its range"),
        (lambda x: x.assign(p=x.p * 0 + [0.92, 0.04, 0.04]), "zero density, through 'wall'"),
        (lambda x: x.where(x.effect < 33), "'effect' are not all finite"),
        (lambda x: x.isel(chain=0), "need the dims chain and draw"),
        (lambda x: x.isel(draw=slice(5)), "at least 16"),
        (lambda x: container({"prior": x}), "no posterior group"),
        (with_data("observed_data", "y", [100, 201, 299]), "other values of 'y'"),
        (with_data("constant_data", "limit", 0.8), "other values of 'limit'"),
    ],
)
def test_foreign_draws_are_refused_by_name(report, draws, spoil, message):
    with pytest.raises(pmn.NormalityError, match=message) as caught:
        pmn.check_draws(spoil(draws), report, **QUIET)
    assert isinstance(caught.value, ValueError)


def test_bad_arguments(report, draws, tmp_path):
    with pytest.raises(TypeError, match="draws come first"):
        pmn.check_draws(report, draws)
    with pytest.raises(ValueError, match="tolerance"):
        pmn.check_draws(draws, report, tolerance=0)
    with pytest.raises(FileNotFoundError, match="absent"):
        pmn.check_draws(tmp_path / "absent.nc", report)
    (path := tmp_path / "draws.csv").write_text("effect,p\n1,2\n")
    with pytest.raises(pmn.NormalityError, match="cannot be read as a netCDF file"):
        pmn.check_draws(path, report)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["zero_sum", "lkj", "ordered", "dependent_bounds", "nested", "imputed", "dims"]
)
def test_transforms_are_inverted(name):
    with warnings.catch_warnings(action="ignore", category=pm.exceptions.ImputationWarning):
        target = posterior_of(MODELS[name]())
    original = np.random.default_rng(0).normal(size=(2, 20, target.initial_point.size))
    layout, values = target.variables(target.free_names)
    arrays = layout.unravel(values(original.reshape(40, -1)).reshape(2, 20, -1))
    read = read_draws({"posterior": dataset(layout, arrays, ("chain", "draw"))}, target)
    assert read.chains.by_chain == pytest.approx(original)


def test_draws_rounded_onto_an_edge_are_kept():
    with pm.Model() as model:
        pm.Beta("p", 2, 0.1)
    p = np.random.default_rng(0).beta(2, 0.1, 4000)
    assert (p == 1).sum() > 50
    assert pmn.check_draws(posterior({"p": p}), model, **QUIET).verdict == "inadequate"


def test_angles_on_both_sides_of_the_cut():
    with pm.Model() as model:
        pm.VonMises("angle", 3.1, 50)
    angles = np.random.default_rng(0).vonmises(3.1, 50, 4000)
    result = pmn.check_draws(posterior({"angle": angles}), model, **QUIET)
    assert result.verdict == "adequate"
    assert result.ellipsoid_probability == pytest.approx(0.95, abs=0.015)
