"""``diagnose_many``: its rows, its executors, and what a fault or an interrupt leaves."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy import special, stats

import pymc_normality as pmn
from pymc_normality._model.graphs.model_graphs import ModelGraphs
from reference_models.designs import REGRESSIONS, TRIALS

COUNTS = {"none": [0, 0], "few": [1, 2, 0], "many": [30, 41, 35, 28], "impossible": [3, -1]}
DATASETS = {key: {"counts": y, "days": np.ones(len(y))} for key, y in COUNTS.items()}


@pytest.fixture(scope="module")
def model():
    with pm.Model(coords={"week": ["first", "second", "third"]}) as model:
        mean = pm.Gamma("rate", 1, 1) * pm.Data("days", np.ones(3), dims="week")
        pm.Poisson("y", mean, observed=pm.Data("counts", [1, 2, 3], dims="week"), dims="week")
    return model


@pytest.fixture(scope="module")
def table(model):
    return pmn.diagnose_many(model, DATASETS, random_seed=0)


def test_rows_against_closed_forms(model, table):
    assert list(table.index) == list(COUNTS)
    assert list(table["verdict"]) == ["inadequate", "borderline", "adequate", "inconclusive"]
    for key in ("none", "few", "many"):
        shape = 1 + sum(COUNTS[key])
        assert table.loc[key, "four_r_star"] == pytest.approx(1 / shape)
        z = np.linspace(-4, 4, 801)
        gaps = stats.gamma(shape).cdf(shape * np.exp(z / np.sqrt(shape))) - stats.norm.cdf(z)
        assert table.loc[key, "cdf_error"] == pytest.approx(abs(gaps).max(), abs=0.01)
    assert list(table["error"].notna()) == [False, False, False, True]
    assert "'y' gives zero probability" in table.loc["impossible", "error"]
    assert list(model["counts"].get_value()) == [1, 2, 3]
    assert table.attrs["complete"]


def test_threads(model, table):
    with ThreadPoolExecutor(3) as pool:
        assert pmn.diagnose_many(model, DATASETS, executor=pool, random_seed=0).equals(table)


@pytest.mark.slow
def test_processes(model, table):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert pmn.diagnose_many(model, DATASETS, executor=pool, random_seed=0).equals(table)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_local_dask_cluster(model, table):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        assert pmn.diagnose_many(model, DATASETS, executor=client, random_seed=0).equals(table)
        fits = [pmn.sample_many(model, DATASETS, executor=x, random_seed=0) for x in (client, None)]
        ranks = [pmn.calibrate(model, 6, executor=x, random_seed=0).ranks for x in (client, None)]
    assert fits[0].equals(fits[1]) and fits[0]["rate_mean"].count() == 3
    assert ranks[0].equals(ranks[1]) and ranks[0]["rate"].notnull().all()


@pytest.mark.parametrize("workers", [0, 1])
def test_each_graph_is_built_once(model, workers, monkeypatch):
    """One is masked, for the batches. The other is for the impossible counts, which go alone."""
    built, gradient = [], ModelGraphs.gradient
    monkeypatch.setattr(ModelGraphs, "gradient", lambda *args: built.append(1) or gradient(*args))
    with ThreadPoolExecutor(1) as pool:
        pmn.diagnose_many(model, 3 * [*DATASETS.values()], executor=pool if workers else None)
    assert len(built) == 2


def test_a_groupby(model, table):
    rows = [(key, y, 1.0) for key, counts in COUNTS.items() for y in counts]
    groups = pd.DataFrame(rows, columns=["shop", "counts", "days"]).groupby("shop", sort=False)
    assert pmn.diagnose_many(model, groups, random_seed=0).equals(table)


@pytest.mark.parametrize("stop", [KeyboardInterrupt, OSError])
def test_a_stop_keeps_the_finished_rows(model, table, stop):
    def datasets():
        yield from list(DATASETS.items())[:2]
        raise stop

    with pytest.warns(UserWarning, match="the 2 data sets"):
        partial = pmn.diagnose_many(model, datasets(), random_seed=0)
    assert partial.equals(table.iloc[:2])
    assert not partial.attrs["complete"]


def test_an_executor_reads_lazily_and_survives_an_interrupt(model):
    submitted = []

    class Recording(ThreadPoolExecutor):
        def submit(self, *args):
            submitted.append(super().submit(*args))
            return submitted[-1]

    def datasets():
        for _ in range(12):
            assert sum(not future.done() for future in submitted) < 4
            yield DATASETS["many"]
        raise KeyboardInterrupt

    with Recording(1) as pool, pytest.warns(UserWarning, match="KeyboardInterrupt"):
        partial = pmn.diagnose_many(model, datasets(), executor=pool)
    assert list(partial["verdict"][:9]) == ["adequate"] * 9


@pytest.mark.parametrize(
    ("dataset", "message"),
    [
        ({"count": [1]}, "no pm.Data named 'count'"),
        ({"counts": [1.5, 2, 3]}, "'counts' holds int"),
        ({"days": [1, np.nan, 1]}, "'days' has NaN"),
        ({"days": np.ones((3, 1))}, r"'days' have shape \(3, 1\)"),
        ({"days": ["a", "b", "c"]}, "'days' are not an array of numbers"),
        ({"days": [1, 1], "counts": [1, 2, 3]}, "along 'week'"),
        ({"days": [1, 1]}, "'days' has shape"),
        ([1, 2, 3], "must map"),
    ],
)
def test_a_bad_data_set_gets_a_row(model, dataset, message):
    table = pmn.diagnose_many(model, [dataset, DATASETS["many"]], random_seed=0)
    assert list(table["verdict"]) == ["inconclusive", "adequate"]
    assert table["error"].str.contains(message)[0]


def test_no_data_sets(model, table):
    assert list(pmn.diagnose_many(model, []).columns) == list(table.columns)


def test_faults_of_the_call_are_raised_at_once(model):
    with pm.Model() as fixed:
        pm.Normal("x")
    with pytest.raises(pmn.NormalityError, match=r"no pm\.Data"):
        pmn.diagnose_many(fixed, [{}])
    with pytest.raises(ValueError, match="'typo'"):
        pmn.diagnose_many(model, DATASETS, var_names="typo")
    with pytest.raises(TypeError, match="executor"):
        pmn.diagnose_many(model, DATASETS, executor=4)


@pytest.mark.slow
def test_compiling_on_threads_leaves_the_configuration_alone(model):
    def settings():
        names = (
            "compute_test_value",
            "traceback__limit",
            "mode",
            "optimizer_verbose",
            "on_opt_error",
        )
        return [str(getattr(pytensor.config, name, None)) for name in names]

    with ThreadPoolExecutor(3) as pool:
        before = settings()
        table = pmn.diagnose_many(model, [DATASETS["many"]] * 3, executor=pool, backend="compiled")
        assert settings() == before
    assert list(table["verdict"]) == ["adequate"] * 3


def test_verdicts_in_batches_against_gamma_posteriors(model, in_batches):
    """The error falls through both limits as the count grows."""
    totals = np.arange(40)
    table = pmn.diagnose_many(model, [{"counts": [n, 0, 0]} for n in totals], random_seed=0)
    shape = 1.0 + totals[:, None]
    z = np.linspace(-4, 4, 801)
    exact = abs(special.gammainc(shape, shape * np.exp(z / shape**0.5)) - special.ndtr(z)).max(1)
    assert table["cdf_error"].to_numpy() == pytest.approx(exact, abs=0.015)
    assert set(table["verdict"][exact < 0.04]) == {"adequate"}
    assert set(table["verdict"][exact > 0.052]) == {"borderline", "inadequate"}


def test_a_normal_that_is_off_only_for_predictions_is_not_advised(in_batches):
    """Each coefficient mixes a skewed log rate with three normals, and so is nearly normal."""
    rotation = np.linalg.qr(np.column_stack([np.ones(4), np.eye(4)[:, :3]]))[0]
    with pm.Model() as model:
        turned = pm.Normal("beta", 0, 10, shape=4) @ rotation
        pm.Poisson("y", pm.math.exp(turned[0]), observed=pm.Data("count", 4))
        pm.Normal("others", turned[1:], 0.6, observed=np.zeros(3))
    table = pmn.diagnose_many(model, [{"count": 4}, {"count": 300}], random_seed=0)
    assert list(table["verdict"]) == ["adequate", "adequate"]
    assert list(table["advice"]) == ["corrected", "laplace"]
    assert "mu of y" in table["reason"][0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "design", [REGRESSIONS["linear"], TRIALS["Poisson"]], ids=["line", "groups"]
)
def test_a_batch_agrees_with_diagnose(design, in_batches):
    model, datasets = design.with_datasets(2)
    table = pmn.diagnose_many(model, datasets, random_seed=0)
    for data, row in zip(datasets, table.itertuples(), strict=True):
        report = pmn.diagnose(design.build(data), random_seed=0)
        assert (row.verdict, row.advice) == (report.verdict, report.advice)
        assert row.cdf_error == pytest.approx(report.cdf_error, abs=0.015, rel=0.05)
        assert row.four_r_star == pytest.approx(report.third_order.four_r_star, rel=0.02)


def test_a_funnel_is_named(in_batches):
    with pm.Model() as model:
        effects = pm.Normal("theta", 0, pm.HalfNormal("tau", 5), shape=8)
        pm.Normal("y", effects, 10, observed=pm.Data("scores", np.zeros(8)))
    [row] = pmn.diagnose_many(model, [{"scores": np.arange(8.0)}], random_seed=0).itertuples()
    assert (row.verdict, row.advice) == ("inadequate", "corrected")
    assert "tau shrinks to zero" in row.reason


def test_an_improper_posterior_is_not_settled():
    with pm.Model() as model:
        slope = pm.Flat("slope")
        pm.Bernoulli(
            "y", logit_p=slope * np.r_[-1, -1, 1, 1], observed=pm.Data("cases", [0, 1, 0, 1])
        )
    table = pmn.diagnose_many(model, [{}, {"cases": [0, 0, 1, 1]}], random_seed=0)
    assert table["advice"][0] != "mcmc" and table["advice"][1] == "mcmc"
    assert table["verdict"][1] == "inadequate"
