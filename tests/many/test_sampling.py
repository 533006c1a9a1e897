"""``sample_many``: its draws against closed forms and quadrature, its columns, and its faults."""

import gc
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_normality as pmn
from pymc_normality._core import progress
from pymc_normality._many.running import MAX_BATCH
from pymc_normality._model.stack import Member
from reference_models.designs import TRIALS, trial
from reference_models.trials import normal_hierarchy

COLUMNS = ["verdict", "method", "ess", "log_evidence", "warning", "error"]
SHOPS = {f"shop {n}": {"counts": np.arange(n) % 3 * n} for n in range(1, 8)}


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        counts = pm.Data("counts", [1, 2])
        rate = pm.Gamma("rate", 2, 1)
        pm.Deterministic("wait", 1 / rate)
        pm.Deterministic("residual", counts - rate)
        pm.Poisson("y", rate, observed=counts)
    return model


@pytest.fixture(scope="module")
def table(model):
    return pmn.sample_many(model, SHOPS, random_seed=0)


def test_the_default_summary_against_gamma_posteriors(model, in_batches):
    table = pmn.sample_many(model, SHOPS, draws=4000, random_seed=0)
    summaries = [f"{x}_{y}" for x in ("rate", "wait") for y in ("mean", "sd", "lower", "upper")]
    assert list(table.columns) == summaries + COLUMNS and list(table.index) == list(SHOPS)
    for data, row in zip(SHOPS.values(), table.itertuples(), strict=True):
        y = data["counts"]
        shape, rate = 2 + y.sum(), 1 + y.size
        exact = stats.gamma(shape, scale=1 / rate)
        assert row.rate_mean == pytest.approx(exact.mean(), abs=0.06 * exact.std())
        assert row.rate_sd == pytest.approx(exact.std(), rel=0.06)
        assert exact.cdf([row.rate_lower, row.rate_upper]) == pytest.approx(
            [0.025, 0.975], abs=0.01
        )
        evidence = special.gammaln(shape) - shape * np.log(rate) - special.gammaln(y + 1).sum()
        assert row.log_evidence == pytest.approx(evidence, abs=0.02)
    assert set(table["method"]) == {"corrected"} and table["ess"].between(3500, 4000).all()
    assert table[["warning", "error"]].isna().all(axis=None)


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("spread", [0.0, 0.5, 3.0])
def test_a_hierarchy_against_quadrature(centred, spread, in_batches):
    """With no spread between clusters there is a funnel, and with much the effects are narrow."""
    rng = np.random.default_rng(1)
    data = TRIALS["linear"].simulate(rng)
    data["y"] = rng.normal(spread * rng.normal(size=12)[data["cluster"]])
    exact = normal_hierarchy(**data)

    def gaps(posterior):
        names = ("tau", "sigma", "effect")
        return {x: stats.kstest(posterior[x].values[0], exact.cdf[x]).statistic for x in names}

    model = trial("linear", data, centred)
    [row] = pmn.sample_many(model, [data], gaps, draws=4000, random_seed=0).itertuples()
    assert max(row.tau, row.sigma, row.effect) < 0.03
    assert row.log_evidence == pytest.approx(exact.log_evidence, abs=0.02)


@pytest.mark.slow
def test_only_the_data_set_with_two_modes_goes_alone(alone):
    with pm.Model() as model:
        pm.Cauchy("y", pm.Normal("x", 0, 20), 1, observed=pm.Data("values", np.zeros(8)))
    datasets = [np.linspace(-1, 1, 20), np.repeat([-6.0, 6.0], 4) + 0.3]
    table = pmn.sample_many(
        model,
        [{"values": y} for y in datasets],
        lambda p: {"above": (p.x > 0).mean()},
        random_seed=0,
    )
    assert alone == [1] and table["verdict"][1] == "inadequate"
    grid = np.linspace(-30, 30, 6000)
    for y, above in zip(datasets, table["above"], strict=True):
        logp = stats.cauchy.logpdf(y[:, None], grid).sum(0) + stats.norm.logpdf(grid, 0, 20)
        assert above == pytest.approx(special.softmax(logp)[grid > 0].sum(), abs=0.05)


@pytest.mark.slow
def test_a_second_mode_of_a_scale_is_not_missed(alone):
    """The mean's prior is far from the data, which either that mean or a large tau must explain."""
    with pm.Model() as model:
        tau = pm.LogNormal("tau", 0, 0.6)
        effects = pm.Normal("theta", pm.Normal("mu", 0, 4), tau, shape=4)
        pm.Normal("y", effects, 0.5, observed=pm.Data("scores", np.zeros(4)))
    y = 28 + np.array([-1, -0.3, 0.3, 1])
    log_taus = np.linspace(-4, 6, 500)
    logp = stats.norm.logpdf(log_taus, 0, 0.6) + [
        stats.multivariate_normal.logpdf(y, cov=16 + (0.25 + t**2) * np.eye(4))
        for t in np.exp(log_taus)
    ]
    share = special.softmax(logp)[log_taus > 1.5].sum()
    assert 0.1 < share < 0.9
    table = pmn.sample_many(
        model, [{"scores": y}], lambda p: {"wide": (np.log(p.tau) > 1.5).mean()}, random_seed=0
    )
    assert table["wide"][0] == pytest.approx(share, abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [44, 91])
def test_a_bounded_location_with_two_narrow_modes(seed):
    """The model is concave given the place of the peak, but a grid would step over one mode."""
    times, rng = np.linspace(0, 10, 50), np.random.default_rng(seed)

    def bump(place):
        return np.e ** (-((times - place) ** 2) / 0.18)

    y = 2 * bump(rng.uniform(3, 6)) + 2 * bump(rng.uniform(7, 10)) + 0.25 * rng.normal(size=50)
    with pm.Model() as model:
        mean = pm.Normal("height", 0, 2) * bump(pm.Uniform("place", 0, 10))
        pm.Normal("y", mean, 0.6, observed=pm.Data("values", y))
    places = np.linspace(0, 10, 2000)
    precisions = np.sum(bump(places[:, None]) ** 2, axis=1) / 0.36 + 1 / 4
    logp = (bump(places[:, None]) @ y / 0.36) ** 2 / precisions / 2 - np.log(precisions) / 2
    table = pmn.sample_many(model, [{}], lambda p: {"left": (p.place < 6.5).mean()}, random_seed=0)
    assert table["left"][0] == pytest.approx(special.softmax(logp)[places < 6.5].sum(), abs=0.05)


def test_flat_coefficients_with_a_scale_against_a_students_t(in_batches):
    y = np.array([0.1, 1.2, -0.4, 0.8, 2.0, 0.5, 0.9, 1.1])
    with pm.Model() as model:
        sigma = pm.math.exp(pm.Normal("log_sigma", 0, 30))
        pm.Normal("y", pm.Flat("mean"), sigma, observed=pm.Data("values", y))
    [row] = pmn.sample_many(model, [{}], draws=4000, random_seed=0).itertuples()
    exact = stats.t(7, y.mean(), stats.sem(y))
    assert exact.cdf([row.mean_lower, row.mean_upper]) == pytest.approx([0.025, 0.975], abs=0.01)
    assert np.isnan(row.log_evidence)


def test_shapes_that_do_not_fit_are_not_sampled():
    with pm.Model() as model:
        b = pm.Normal("b", shape=3)
        pm.Deterministic("total", (pm.Data("x", np.ones((2, 3))) @ b).sum())
    table = pmn.sample_many(model, [{"x": np.ones((2, k))} for k in (4, 3)], random_seed=0)
    assert "'x' has shape (2, 4)" in table["error"][0] and table["error"].isna()[1]


def test_priors_and_sizes_that_follow_the_data(in_batches):
    with pm.Model(coords={"arm": ["a", "b"]}) as model:
        y = pm.Data("scores", np.zeros(2), dims="arm")
        upper = pm.Data("upper", 1.0)
        pm.Uniform("share", 0, upper)
        pm.Normal("y", pm.Normal("mean", y.mean(), dims="arm"), observed=y)
    datasets = [{"scores": [0.0, 4.0], "upper": 10.0}, {"scores": [30.0, 0.0, 0.0]}]
    table = pmn.sample_many(model, datasets, draws=4000, random_seed=0)
    assert list(table["share_mean"]) == pytest.approx([5, 0.5], rel=0.05)
    assert list(table.loc[0, ["mean[a]_mean", "mean[b]_mean"]]) == pytest.approx([1, 3], abs=0.05)
    assert list(table.loc[1, ["mean[0]_mean", "mean[2]_mean"]]) == pytest.approx([20, 5], abs=0.05)
    by_dim = pmn.sample_many(model, datasets, lambda posterior: {"arms": posterior.sizes["arm"]})
    assert list(by_dim["arms"]) == [2, 3]


@pytest.mark.slow
def test_a_discrete_variable_is_drawn_too():
    with pm.Model() as model:
        shift = pm.Bernoulli("shift", 0.5)
        pm.Normal("y", pm.Normal("x") + 2 * shift, observed=pm.Data("value", 0.0))
    table = pmn.sample_many(model, [{"value": 2.0}], random_seed=0)
    assert table["shift_mean"][0] == pytest.approx(special.expit(1), abs=0.05)


@pytest.mark.parametrize("settled", [True, False])
def test_what_summarize_is_given(model, settled, monkeypatch):
    if not settled:
        monkeypatch.setattr("pymc_normality._many.sampling.MAX_DRAWS_IN_BATCH", 0)
    seen = []
    pmn.sample_many(model, [{"counts": [5, 6, 7]}], lambda x: seen.append(x) or {}, draws=70)
    [posterior] = seen
    assert list(posterior) == ["rate", "wait", "residual"]
    assert posterior["residual"].shape == (1, 70, 3) and posterior["rate"].dims == ("chain", "draw")
    assert posterior["residual"][0, :, 2].values == pytest.approx(7 - posterior["rate"][0].values)


def test_var_names(model):
    table = pmn.sample_many(model, [{"counts": [1]}], var_names="residual", draws=50)
    assert list(table.columns[:2]) == ["residual[0]_mean", "residual[0]_sd"]
    assert "rate_mean" not in pmn.sample_many(model, [{}], var_names="~rate", draws=50)


def test_threads(model, table):
    with ThreadPoolExecutor(3) as pool:
        assert pmn.sample_many(model, SHOPS, executor=pool, random_seed=0).equals(table)


@pytest.mark.slow
def test_processes_and_a_function_that_pickle_cannot_send(model):
    arguments = model, SHOPS, lambda posterior: {"top": posterior["rate"].max()}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        found = pmn.sample_many(*arguments, executor=pool, random_seed=0)
    assert found.equals(pmn.sample_many(*arguments, random_seed=0)) and found["top"].notna().all()


@pytest.mark.parametrize(
    ("summary", "message"),
    [
        (lambda x: 1 / 0, "ZeroDivisionError"),
        (lambda x: x["rate"].mean(), "must return a mapping"),
        (lambda x: {"all": x["rate"]}, r"'all' has the shape \(1, 1000\)"),
        (lambda x: {"word": "yes"}, "'word' is 'yes'"),
        (lambda x: {"ess": 1}, "column 'ess'"),
    ],
)
def test_a_fault_of_summarize_spoils_only_its_own_row(model, summary, message):
    def summarize(posterior):
        return summary(posterior) if posterior["rate"].mean() > 5 else pd.Series({"fine": True})

    table = pmn.sample_many(
        model, [{"counts": [40, 50]}, {"counts": [1]}], summarize, random_seed=0
    )
    assert table["error"].str.contains(message)[0] and table["verdict"][0] == "adequate"
    assert list(table["fine"].isna()) == [True, False] == list(table["error"].notna())


def test_bad_data_sets_get_rows(model):
    table = pmn.sample_many(model, [{"counts": [-1]}, {"typo": 1}, {}], random_seed=0)
    assert list(table.columns[-6:]) == COLUMNS and table["rate_mean"].notna().tolist() == [0, 0, 1]
    assert "'y' gives zero probability" in table["error"][0] and "'typo'" in table["error"][1]
    assert list(pmn.sample_many(model, []).columns) == COLUMNS


def test_an_interrupt_within_a_batch_keeps_the_rows_so_far(model):
    calls = []

    def summarize(posterior):
        calls.append(1)
        if len(calls) > 4:
            raise KeyboardInterrupt
        return {"call": len(calls)}

    with pytest.warns(UserWarning, match="sample_many was stopped by KeyboardInterrupt"):
        table = pmn.sample_many(model, SHOPS, summarize, random_seed=0)
    assert list(table["call"]) == [1, 2, 3, 4] and not table.attrs["complete"]


@pytest.mark.slow
def test_only_one_batch_is_held_at_a_time(model):
    held = []

    def datasets():
        for i in range(3 * MAX_BATCH):
            yield {"counts": [50 + i]}
        gc.collect()
        held.append(sum(type(x) is Member for x in gc.get_objects()))

    table = pmn.sample_many(model, datasets(), draws=10, random_seed=0, progressbar=False)
    assert len(table) == 3 * MAX_BATCH and held[0] <= MAX_BATCH


def test_the_bar_counts_data_sets_even_when_one_goes_alone(model, monkeypatch):
    titles = []
    monkeypatch.setattr(progress.Progress, "advance", lambda bar: titles.append(bar._description))
    monkeypatch.setattr("pymc_normality._many.sampling.MAX_DRAWS_IN_BATCH", 0)
    pmn.sample_many(model, [{}, {}], draws=10)
    assert titles.count("Sampling data sets") == 2


def test_faults_of_the_call_are_raised_at_once(model):
    for arguments, error, message in [
        ({"draws": 0}, ValueError, "draws must be at least 1"),
        ({"summarize": "mean"}, TypeError, "summarize must be a function"),
        ({"var_names": "typo"}, ValueError, "'typo'"),
        ({"executor": 2}, TypeError, "executor"),
    ]:
        with pytest.raises(error, match=message):
            pmn.sample_many(model, SHOPS, **arguments)
