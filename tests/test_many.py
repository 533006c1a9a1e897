"""``diagnose_many``: its rows, its executors, and what a fault or an interrupt leaves."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy import stats

import pymc_normality as pmn
from pymc_normality._model.graphs.model_graphs import ModelGraphs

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


@pytest.mark.parametrize("workers", [0, 1])
def test_the_graph_is_built_once(model, workers, monkeypatch):
    built, gradient = [], ModelGraphs.gradient
    monkeypatch.setattr(ModelGraphs, "gradient", lambda *args: built.append(1) or gradient(*args))
    with ThreadPoolExecutor(1) as pool:
        pmn.diagnose_many(model, DATASETS, executor=pool if workers else None)
    assert len(built) == 1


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
