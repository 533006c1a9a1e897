"""Faults are planted in each rewrite, and the answer must still be that of the user's model."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.traversal import explicit_graph_inputs
from pytest import approx

import pymc_normality as pmn
from pymc_normality._laplace.nested import from_model
from pymc_normality._methods.reparameterize import recentring, warping
from pymc_normality._model.graphs import cache, model_graphs, rewrites
from pymc_normality._tape.primitives import table
from pymc_normality._verdict.diagnosis import posterior_of
from tests.laplace.models import QUIET, schools
from tests.model.test_density import PYTHON


@pytest.fixture(autouse=True)
def empty_graph_cache():
    """A fault must neither be hidden by cached graphs nor outlive its test in them."""
    cache.forget()
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield
    cache.forget()


def input_named_x(graph):
    return next(x for x in explicit_graph_inputs(graph) if x.name == "x")


def plant(fault, monkeypatch):
    """Make the rewrite of the log density's terms return ``fault(their sum, x)``."""

    def rewrite(terms):
        return [fault(model_graphs.total(terms), input_named_x(terms))]

    monkeypatch.setattr(model_graphs, "stabilised", rewrite)


def two_means():
    """The posterior of x is normal, with mean (20, 10) and covariance [[2, -1], [-1, 3]] / 5."""
    with pm.Model() as model:
        total = pm.Normal("x", shape=2).cumsum()
        pm.Normal("y", total, observed=pm.Data("data", [30.0, 40.0]))
    return model


FAULTS = {
    "everywhere": lambda logp, x: logp + x.sum(),
    "only near the mode": lambda logp, x: logp + pt.maximum(x[0] - 15, 0),
    "only in a tail": lambda logp, x: logp - pt.maximum(pt.abs(x[0] - 20) - 1.5, 0) ** 2,
    "cuts the support": lambda logp, x: pt.switch(x[0] > 19.9, logp, -np.inf),
    "cannot run": lambda logp, x: logp + x[pt.as_tensor(7) + (x[0] > 1e9)],
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "backend"), [*((x, "auto") for x in FAULTS), ("everywhere", "compiled")]
)
def test_a_wrong_rewrite_is_given_up(fault, backend, monkeypatch):
    plant(FAULTS[fault], monkeypatch)
    report = pmn.diagnose(two_means(), backend=backend, **QUIET)
    assert report.verdict == "adequate"
    assert report.laplace.mean == approx([20, 10], abs=1e-4)
    assert report._fit.posterior.graphs.is_plain


def test_a_rewrite_that_widens_the_support_is_given_up(monkeypatch):
    monkeypatch.setattr(model_graphs, "stabilised", rewrites.unchecked)
    with pm.Model() as model:
        pm.Potential("y", pm.logp(pm.Gamma.dist(pm.Normal("shape", 3), 1), 2.0))
    density = pmn.diagnose(model, **QUIET)._fit.mode_search.density
    assert np.isfinite(density.logp(np.c_[[-0.5, 0.5]])).tolist() == [False, True]


def test_a_rewrite_that_is_wrong_for_one_data_set(monkeypatch):
    def wrong_far_below_zero(logp, x):
        return logp + pt.switch(x[0] < -10, -pt.exp(-3 * (x[0] + 20)), 0.0)

    plant(wrong_far_below_zero, monkeypatch)
    datasets = [{"data": [30.0, 40.0]}] * 9 + [{"data": [-30.0, -40.0]}]
    assert pmn.diagnose_many(two_means(), datasets, **QUIET)["cdf_error"].max() < 0.01


def test_a_rule_that_fails_only_on_batches(monkeypatch):
    def rule(tape, node, x):
        return tape.call(lambda x: x.cumsum(-1).reshape(1, 2), x)

    monkeypatch.setitem(table.OP_RULES, "CumOp", rule)
    assert pmn.diagnose(two_means(), **QUIET).laplace.mean == approx([20, 10], abs=1e-4)


def test_wrong_running_totals_and_summands_are_given_up(monkeypatch):
    with pm.Model() as model:
        steps = pm.Normal("steps", pm.Normal("mu"), shape=3)
        pm.Normal("y", steps.cumsum(), observed=[1.0, 2, 3])
    right, _ = from_model.hierarchy_of(posterior_of(model), ["steps"])
    assert right.basis is not None and right.summands()
    cache.forget()
    monkeypatch.setattr(from_model, "by_positions", lambda logp, x: (logp, 0))
    monkeypatch.setattr(
        from_model, "_terms", lambda *args, terms=from_model._terms: terms(*args)[1:]
    )
    wrong, _ = from_model.hierarchy_of(posterior_of(model), ["steps"])
    assert wrong.basis is None and not wrong.summands()


@pytest.mark.slow
def test_a_recentring_that_loses_a_check_is_given_up(monkeypatch):
    positive = property(lambda self: pt.abs(self.effects.scale))
    monkeypatch.setattr(recentring.Recentring, "_scales", positive)
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), 8 - pm.HalfNormal("gap", 6), shape=8)
        pm.Normal("y", theta, 12, observed=[28.0, 8, -3, 7, -1, 1, 18, 12])
    result = pmn.reparameterize(model, **QUIET)
    assert result.model is model
    assert "was not that of the model" in result.reasons[0]


def test_a_warp_without_its_jacobian_is_given_up(monkeypatch):
    monkeypatch.setattr(warping.Warped, "log_jac_det", lambda self, value, *inputs: value)
    with pm.Model() as model:
        pm.Gamma("rate", 1.3, 1.0)
    result = pmn.reparameterize(model, **QUIET)
    assert result.model is model
    assert "was not that of the model" in result.reasons[0]


def test_a_copy_that_cannot_be_built_is_no_traceback(monkeypatch):
    monkeypatch.setattr(recentring.Recentring, "derived", lambda self, name: 1 / 0)
    model = schools(True)
    result = pmn.reparameterize(model, **QUIET)
    assert result.model is model
    assert "ZeroDivisionError" in result.reasons[0]


@pytest.mark.parametrize("sigma", [10, 17])
def test_small_integers_overflow_only_where_they_do_in_pymc(sigma):
    """PyMC 5 holds these in int8. Its rewrites save 3 * 10**2, but not 17**2."""
    with pytensor.config.change_flags(mode=PYTHON):
        with pm.Model() as model:
            pm.HalfStudentT("s", nu=3, sigma=sigma)
        fit = pmn.diagnose(model, **QUIET)._fit
        theirs = model.compile_logp()({"s_log__": 2.0})
    assert fit.mode_search.density.logp(np.array([[2.0]]))[0] == approx(theirs, abs=1e-6)
    assert sigma == 17 or not fit.posterior.compiled


def test_pytensors_python_code_overrules_two_tapes_that_agree(monkeypatch):
    """Both tapes share this wrong rule, whose gradient is consistent with it."""
    monkeypatch.setitem(table.OP_RULES, "CumOp", lambda tape, node, x: x)
    assert pmn.diagnose(two_means(), **QUIET).laplace.mean == approx([20, 10], abs=1e-4)


@pytest.mark.parametrize("extreme", [pt.max, lambda x, axis: -pt.min(-x, axis)])
def test_an_extreme_of_copies_of_one_parameter(extreme):
    """PyTensor's own gradient counts each copy in full."""
    with pm.Model() as model:
        copies = pm.Normal("x", shape=2)[np.array([[0, 0, 0], [1, 1, 1]])]
        pm.Normal("y", extreme(copies, 1), observed=[2.0, 4.0])
    report = pmn.diagnose(model, backend="numpy", **QUIET)
    assert report.laplace.mean == approx([1, 2], abs=1e-5)
    assert report.laplace.sd == approx(0.5**0.5, abs=1e-5)
