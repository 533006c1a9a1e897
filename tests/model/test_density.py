"""Both backends against PyMC's own log density and gradient."""

import os

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.compile.mode import Mode

import pymc_normality as pmn
from pymc_normality._model.graphs.model_graphs import ModelGraphs
from pymc_normality._model.posterior import Posterior
from reference_models.corpus import CASES
from tests.standin import corpus_model
from tests.zoo import MODELS

# PyMC's function with all its rewrites but PyTensor's Python code, which spares a compilation.
PYTHON = Mode("py", "fast_run").excluding("fusion", "cxx_only", "numba", "inplace", "BlasOpt")


def assert_equals_pymc(model, backends, jacobian=True, rtol=1e-8, radius=0.3):
    """Compare density and gradient with PyMC's at three points within ``radius`` of the start."""
    posteriors = [Posterior(ModelGraphs(model, backend)) for backend in backends]
    # PyMC starts a truncated prior on its bound, which is at infinity once transformed.
    start = np.nan_to_num(posteriors[0].initial_point, neginf=0)
    points = start + np.random.default_rng(0).uniform(-radius, radius, (3, start.size))
    outputs = [model.logp(jacobian=jacobian), model.dlogp(jacobian=jacobian)]
    theirs = pm.pytensorf.compile(model.value_vars, outputs, mode=PYTHON, on_unused_input="ignore")
    expected = []
    for point in points:
        values = zip(posteriors[0].layout().unravel(point).values(), model.value_vars, strict=True)
        with np.errstate(all="ignore"):
            expected.append(theirs(*(x.astype(variable.dtype) for x, variable in values)))
    logp, gradient = (np.array(x) for x in zip(*expected, strict=True))
    assert np.isfinite(logp).all()
    for posterior in posteriors:
        density = posterior.density(jacobian)
        assert_allclose(density.logp(points), logp, rtol=rtol)
        ours = density.logp_and_gradient(points)
        assert_allclose(ours[0], logp, rtol=rtol)
        assert_allclose(ours[1], gradient, rtol=rtol, atol=rtol * np.abs(gradient).max())
        assert posterior.run_pending_checks(start, radius), (
            "the run-time check raised a false alarm"
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_corpus_on_both_backends(name, monkeypatch):
    """Machine code for all takes five minutes, so most link to Python unless NATIVE is set."""
    native = name in ("kidiq_momhs", "garch11") or os.environ.get("NATIVE")
    with pytensor.config.change_flags(mode=pytensor.config.mode if native else PYTHON):
        # PyTensor folds the logarithm of a small integer in float32.
        assert_equals_pymc(corpus_model(name, monkeypatch), ["numpy", "compiled"], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("name", MODELS)
def test_models_as_people_write_them(name):
    # Further out, with a predictor in millions, PyMC 5's own gradient overflows to NaN.
    radius = 1e-5 if name == "scales_differ" else 0.3
    rtol = 1e-4 if name == "float32" else 1e-7
    assert_equals_pymc(MODELS[name](), ["numpy"], rtol=rtol, radius=radius)


@pytest.mark.parametrize("link", [pt.sigmoid, lambda eta: 1 / (1 + pt.exp(-eta))])
def test_logistic_tails_against_the_closed_form(link):
    with pm.Model() as model:
        pm.Bernoulli("y", link(pm.Flat("b") * np.ones(3)), observed=[0, 0, 1])
    logp, gradient = Posterior(ModelGraphs(model)).density().logp_and_gradient(np.c_[[500.0, -500]])
    assert_allclose([logp, gradient[:, 0]], [[-1000, -500], [-2, 1]])


@pytest.mark.parametrize("fixed", [False, True])
def test_a_branch_that_is_not_taken_leaves_the_gradient_finite(fixed):
    data = np.array([0.0, np.e])
    with pm.Model() as model:
        x = pm.Flat("x")
        if fixed:
            pm.Potential("term", pt.switch(data > 0, x * pt.log(data), 2 * x))
        else:
            pm.Potential("term", pt.switch(x > 0, pt.sqrt(x), 3 * x))
    assert_allclose(Posterior(ModelGraphs(model)).density().gradient(np.array([[-1.0]])), 3)


@pytest.mark.slow
def test_without_the_jacobian():
    assert_equals_pymc(MODELS["dependent_bounds"](), ["numpy"], jacobian=False)


ROWS = np.array([2, 0, 2, 1])
OPERATIONS = {
    "repeated index": lambda x: x[ROWS, 1:],
    "index after slice": lambda x: x[:, ROWS],
    "mask": lambda x: x[np.eye(3, dtype=bool)],
    "scatter": lambda x: pt.inc_subtensor(pt.ones((3, 3))[ROWS], x[0]),
    "overwrite": lambda x: pt.set_subtensor(x[[0, 2], [1, 1]], x[1, :2] ** 2),
    "transpose": lambda x: (x[:, None, :] * x[0][:, None]).transpose(2, 0, 1)[1],
    "join": lambda x: pt.concatenate([x, np.ones((3, 2)), x**2], axis=1),
    "product": lambda x: pt.prod(x + 2, axis=0) * pt.cumprod(x + 2, axis=1),
    "extremes": lambda x: x.max(axis=0) * x.min(),
    "sort": lambda x: pt.sort(x[0]) * [1, 2, 3],
    "solve": lambda x: pt.linalg.solve(x + 3 * np.eye(3), x[0]),
    "inverse": lambda x: pt.linalg.inv(x + 3 * np.eye(3)),
    "determinant": lambda x: pt.log(pt.linalg.det(x + 3 * np.eye(3))),
    "stacked cholesky": lambda x: pt.linalg.cholesky(x @ x.T + np.eye(3) * [[[1]], [[2]]]),
    "upper triangle": lambda x: pt.linalg.solve_triangular(pt.triu(x) + 2 * np.eye(3), x),
    "einsum": lambda x: pt.einsum("ij,jk,k->i", x, x, np.arange(3.0)),
    "repeat": lambda x: pt.repeat(x, 2, axis=0) + pt.tile(x[0], (6, 1)),
    "clip": lambda x: pt.clip(x, -0.1, 0.1) + pt.abs(x),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OPERATIONS)
def test_operations(name):
    with pm.Model() as model:
        result = OPERATIONS[name](pm.Normal("x", shape=(3, 3))).ravel()
        pm.Potential("term", pt.sin(result + pt.arange(result.size)).sum())
    assert_equals_pymc(model, ["numpy"])


def test_a_batch_gives_what_single_points_give():
    posterior = Posterior(ModelGraphs(MODELS["lkj"]()))
    density = posterior.density()
    points = np.random.default_rng(1).normal(posterior.initial_point, 0.2, (70, density.size))
    before = points.copy()
    singly = np.vstack([density.gradient(point[None]) for point in points])
    assert_allclose(density.gradient(points), singly, rtol=1e-9)
    assert (points == before).all()


def test_points_outside_the_support_have_zero_density():
    density = Posterior(ModelGraphs(MODELS["untransformed"]())).density()
    assert np.isneginf(density.logp(np.array([[-1.0], [3.0], [np.nan]]))).tolist() == [1, 0, 1]


@pytest.mark.parametrize("backend", ["numpy", "compiled"])
def test_float32_is_computed_in_float64(backend):
    with pytensor.config.change_flags(floatX="float32"):
        with pm.Model() as model:
            pm.Potential("term", -((pm.Flat("x", shape=2) - 1) ** 2).sum())
        density = Posterior(ModelGraphs(model, backend)).density()
    assert_allclose(density.logp(np.array([[1 + 1e-9, 1.0]])), -1e-18, rtol=1e-6)


def test_what_numpy_cannot_batch_is_compiled():
    with pm.Model() as model:
        x = pm.Normal("x", 0.2, 1, shape=2)
        pm.Potential("term", -(x[x > -50] ** 2).sum() / 2)
    with pytest.raises(pmn.NormalityError, match="backend='auto'"):
        pmn.diagnose(model, backend="numpy")
    assert_allclose(pmn.diagnose(model, random_seed=0).laplace.mean, 0.1)
