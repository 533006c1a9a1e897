"""Our draws stand in for those of pymc-marketing's ``fit``. Skipped where it is not installed."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pytest import approx

import pymc_normality as pmn
from pymc_normality._core.containers import container, groups_of
from pymc_normality._model.clients.resolving import resolve_model

marketing = pytest.importorskip("pymc_marketing")
pytestmark = pytest.mark.filterwarnings("ignore::Warning:(?!pymc_normality)")
QUIET = {"random_seed": 1, "progressbar": False}


@pytest.fixture(autouse=True)
def _uncompiled():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def media(regions=()):
    """Predictors and sales, with a row for each week and region. Regions come shuffled."""
    rng = np.random.default_rng(0)
    weeks = pd.date_range("2022-01-03", periods=80, freq="W-MON")
    rows = pd.DataFrame({"week": weeks})
    if regions:
        rows = rows.merge(pd.DataFrame({"region": regions}), how="cross")
        rows = rows.sample(frac=1, random_state=0).reset_index(drop=True)
    rows = rows.assign(tv=rng.gamma(1, 1, len(rows)), price=rng.normal(size=len(rows)))
    sales = 5 + 3 * np.tanh(rows.tv / 2) - 0.3 * rows.price + rng.normal(0, 0.1, len(rows))
    return rows, sales.rename("y")


def built_mix(rows, sales, **options):
    """A media mix model of these data that is built but not fitted."""
    from pymc_marketing import mmm

    if marketing.__version__.startswith("0."):
        from pymc_marketing.mmm.multidimensional import MMM
    else:
        MMM = mmm.MMM
    mix = MMM(
        date_column="week",
        channel_columns=["tv"],
        control_columns=["price"],
        target_column="y",
        adstock=mmm.GeometricAdstock(l_max=2),
        saturation=mmm.LogisticSaturation(),
        **options,
    )
    mix.build_model(rows, sales)
    return mix


def test_a_media_mix_predicts_saves_and_loads(tmp_path):
    rows, sales = media()
    mix = built_mix(rows, sales)
    idata = pmn.sample(mix, draws=25, chains=2, **QUIET)
    assert mix.idata is None
    assert set(pm.backends.arviz.find_constants(mix.model)) <= set(idata["constant_data"])
    mix.idata = idata
    mix.save(tmp_path / "mix.nc")
    loaded = type(mix).load(tmp_path / "mix.nc")
    predicted = loaded.sample_posterior_predictive(rows, **QUIET)["y"].mean("sample")
    scale = float(loaded.idata["constant_data"]["target_scale"])
    assert np.std(scale * predicted.values - sales) == approx(0.1, abs=0.03)
    assert pmn.from_arviz(tmp_path / "mix.nc").verdict == pmn.from_arviz(idata).verdict


def test_regions_and_costs_are_stored_as_fit_stores_them():
    rows, sales = media(["south", "north"])
    costs = rows[["week", "region"]].rename(columns={"week": "date"}).assign(tv=rows.price**2 + 1)
    mix = built_mix(rows, sales, dims=("region",), cost_per_unit=costs)
    _, client = resolve_model(mix)
    expected = mix.create_fit_data(rows, sales)
    rows["tv"] = 0.0
    mix.idata = client.finished(container({"posterior": xr.Dataset({"a": 0.0})}))
    ours = {name: x.copy(deep=True) for name, x in groups_of(mix.idata).items()}
    xr.testing.assert_equal(ours["fit_data"], expected)
    cost = costs.set_index(["date", "region"]).tv.to_xarray()
    constants = ours["constant_data"]
    assert abs(constants["channel_spend"] - constants["channel_data"] * cost).max() == 0
    assert mix.idata.attrs == mix.create_idata_attrs()


def customers(count=500):
    """Purchases at a gamma rate, after each of which a customer may leave."""
    rng = np.random.default_rng(0)
    age = rng.uniform(20, 40, count)
    rate = rng.gamma(0.8, 1 / 4, count)
    times = rng.exponential(1 / rate[:, None], (count, 100)).cumsum(axis=1)
    made = np.minimum((times < age[:, None]).sum(axis=1), rng.geometric(rng.beta(1.5, 4, count)))
    last = np.where(made > 0, times[np.arange(count), made - 1], 0)
    return pd.DataFrame({"customer_id": range(count), "frequency": made, "recency": last, "T": age})


def test_a_lifetime_model_predicts_saves_and_loads(tmp_path):
    from pymc_marketing.clv import BetaGeoModel

    rows = customers()
    model = BetaGeoModel()
    model.build_model(rows)
    model.idata = pmn.diagnose(model, **QUIET).sample(50, **QUIET)
    expected = model.expected_purchases_new_customer(rows, t=rows["T"].values)
    assert float(expected.mean()) == approx(rows.frequency.mean(), rel=0.1)
    model.save(tmp_path / "lifetime.nc")
    loaded = BetaGeoModel.load(tmp_path / "lifetime.nc")
    if not hasattr(loaded, "model"):  # version 0.19 leaves that to the user, after fit() too
        loaded.build_model()
    assert_allclose(*(x.expected_purchases(rows, future_t=5) for x in (loaded, model)))
