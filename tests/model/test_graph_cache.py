"""Graphs are cached for models that are built alike, and never give another model's density."""

import gc
import itertools
import sys
import weakref

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_normality as pmn
from pymc_normality._core.compat import BUILDING, built_quickly
from pymc_normality._model.graphs import cache, fingerprint, model_graphs
from pymc_normality._model.graphs.model_graphs import ModelGraphs
from pymc_normality._model.graphs.snapshot import Snapshot
from pymc_normality._model.posterior import Posterior

Y = np.array([0.3, 1.2, -0.4, 2.0])
USUAL = {"y": Y, "sd": 2.0, "link": "sin", "family": "Normal", "low": -1.0, "start": 0.5}


def model_of(y, sd, link, family, low, start, in_pm_data=False):
    """A model in which each argument changes a different part of the fingerprint."""
    with pm.Model() as model:
        bounds = pm.distributions.transforms.Interval(low, None)
        mu = pm.Normal("mu", 0, sd, default_transform=bounds, initval=start)
        y = pm.Data("data", y) if in_pm_data else y
        getattr(pm, family)("y", getattr(pt, link)(mu), 1.5, observed=y)
    return model


def assert_matches_scipy(model, y, sd, link, family, low, start):
    """Check every form of the density of ``model_of``, and its initial point."""
    posterior = Posterior(ModelGraphs(model))
    z = 0.3
    mu = low + np.exp(z)
    law = {"Normal": stats.norm, "Laplace": stats.laplace}[family]
    expected = z + stats.norm.logpdf(mu, 0, sd) + law.logpdf(y, getattr(np, link)(mu), 1.5).sum()
    point = np.array([[z]])
    np.testing.assert_allclose(posterior.density().logp(point), expected, rtol=1e-6)
    np.testing.assert_allclose(posterior.density().logp_and_gradient(point)[0], expected, rtol=1e-6)
    np.testing.assert_allclose(posterior.original().taped(point)[0], expected, rtol=1e-6)
    np.testing.assert_allclose(posterior.initial_point, np.log(start - low), rtol=1e-6)


@pytest.fixture
def builds(monkeypatch):
    """A list that grows by one whenever a graph is rewritten."""
    seen = []
    rewrite = model_graphs.stabilised

    def counting_rewrite(graph):
        seen.append(None)
        return rewrite(graph)

    monkeypatch.setattr(model_graphs, "stabilised", counting_rewrite)
    return seen


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        {"y": Y + np.eye(4)[2] * 1e-3},
        {"y": Y[:3]},
        {"sd": 2.5},
        {"link": "cos"},
        {"family": "Laplace"},
        {"low": -2.0},
        {"start": 0.7},
    ],
    ids=lambda change: next(iter(change)),
)
def test_any_change_is_seen(change):
    for options in (USUAL, USUAL | change, USUAL):
        assert_matches_scipy(model_of(**options), **options)


def test_new_data_reuse_the_graphs(builds):
    first = model_of(**USUAL, in_pm_data=True)
    assert_matches_scipy(first, **USUAL)
    longer = USUAL | {"y": np.r_[Y, 5.0]}
    assert_matches_scipy(model_of(**longer, in_pm_data=True), **longer)
    pm.set_data({"data": Y[:1]}, model=first)
    assert_matches_scipy(first, **USUAL | {"y": Y[:1]})
    assert len(builds) == 1


def test_an_array_overwritten_in_place():
    y = Y.copy()
    model = model_of(**USUAL | {"y": y})
    assert_matches_scipy(model, **USUAL)
    model.rvs_to_values[model["y"]].data[:] += 1
    assert_matches_scipy(model, **USUAL | {"y": Y + 1})
    assert_matches_scipy(model_of(**USUAL | {"y": Y.copy()}), **USUAL)


def test_a_users_function_that_reads_outside_state_is_not_cached():
    state = {"centre": 1.0}
    with pm.Model() as model:
        pm.CustomDist("x", logp=lambda value: -((value - state["centre"]) ** 2))
    for centre in (1.0, 3.0):
        state["centre"] = centre
        assert Posterior(ModelGraphs(model)).density().logp(np.zeros((1, 1))) == -(centre**2)


@pytest.mark.parametrize("in_pm_data", [False, True])
def test_a_second_call_gives_the_same_report(builds, in_pm_data):
    def summary():
        model = model_of(**USUAL | {"link": "exp"}, in_pm_data=in_pm_data)
        return pmn.diagnose(model, random_seed=0, progressbar=False).summary()

    pd.testing.assert_frame_equal(summary(), summary(), check_exact=True)
    assert len(builds) == 1


@pytest.mark.slow
def test_memory_is_bounded(monkeypatch):
    monkeypatch.setattr(cache, "MAX_MODELS", 2)
    for sd in (1.0, 2.0, 3.0):
        ModelGraphs(model_of(**USUAL | {"sd": sd}))
    assert len(cache._entries) == 2
    cache.forget()
    ModelGraphs(model_of(**USUAL | {"y": np.zeros(fingerprint.MAX_CONSTANT_BYTES // 8 + 1)}))
    assert not cache._entries

    model = model_of(**USUAL, in_pm_data=True)
    Posterior(ModelGraphs(model)).density()
    data = weakref.ref(model["data"].get_value(borrow=True))
    del model
    gc.collect()
    assert cache._entries and data() is None


@pytest.mark.parametrize(
    "op",
    [
        lambda x, k: pytensor.gradient.grad_scale(x, k),
        lambda x, k: pytensor.gradient.grad_clip(x, -k, k),
    ],
    ids=["scale", "clip"],
)
def test_ops_that_differ_only_outside_their_props_are_told_apart(op):
    def digest(k):
        with pm.Model() as model:
            pm.Normal("y", op(pm.Normal("x"), k), observed=Y)
        return fingerprint.fingerprint(Snapshot(model)).digest

    assert digest(1.0) == digest(1.0) != digest(2.0)


def interrupt_at(event):
    """A trace function that raises as Ctrl-C would, at the nth call, line or return."""
    events = itertools.count()

    def trace(frame, kind, argument):
        if next(events) == event:
            raise KeyboardInterrupt
        return trace

    return trace


@pytest.mark.parametrize("collecting", [True, False])
def test_ctrl_c_at_any_step_of_building_leaves_the_collector_and_pytensor_alone(collecting):
    limit = pytensor.config.traceback__limit
    tracer = sys.gettrace()
    if collecting:
        gc.enable()
    else:
        gc.disable()
    try:
        for event in itertools.count():
            sys.settrace(interrupt_at(event))
            try:
                inside = built_quickly(lambda: pytensor.config.traceback__limit)
            except KeyboardInterrupt:
                inside = None
            finally:
                sys.settrace(tracer)
            assert gc.isenabled() == collecting and pytensor.config.traceback__limit == limit
            if inside is not None:
                break
    finally:
        gc.enable()
        # A real signal cannot fall between a block and the release of its lock, but a trace can.
        while BUILDING._is_owned():
            BUILDING.release()
    assert inside == 0 and event > 20
