"""Large dense regressions, against closed forms."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.special import expit

from pymc_normality._core import density as densities
from pymc_normality._core import normal
from pymc_normality._importance.proposals.distributions import along_rays, fit_axes
from pymc_normality._model.graphs.model_graphs import ModelGraphs
from pymc_normality._model.posterior import Posterior
from pymc_normality._optimize.multistart import search

RNG = np.random.default_rng(0)
UNITS = 10.0 ** RNG.uniform(-1, 1, 110)
X = RNG.normal(size=(2500, 110)) * UNITS
Y = RNG.random(2500) < expit(0.5 + X @ (0.1 * RNG.normal(size=110) / UNITS))
DESIGN = np.column_stack([np.ones(2500), X])


def logistic(correlation=0.0, transposed=False):
    """Return the density of a logistic regression on X, and the precision matrix of its prior."""
    covariance = (correlation + (1 - correlation) * np.eye(110)) / np.outer(UNITS, UNITS)
    with pm.Model() as model:
        intercept = pm.Normal("intercept")
        beta = (
            pm.MvNormal("beta", np.zeros(110), 0.01 * covariance)
            if correlation
            else pm.Normal("beta", 0, 0.1 / UNITS)
        )
        eta = pt.dot(beta, X.T) if transposed else pt.dot(X, beta)
        pm.Bernoulli("y", logit_p=intercept + eta, observed=Y)
    prior = np.eye(111)
    prior[1:, 1:] = np.linalg.inv(0.01 * covariance)
    return Posterior(ModelGraphs(model, "auto")).density(), prior


def hessian(point, prior):
    """Return the negative Hessian of that log density."""
    p = expit(DESIGN @ point)
    return (DESIGN.T * p * (1 - p)) @ DESIGN + prior


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [0.0, 0.5])
def test_a_large_mode_is_right_whether_or_not_the_priors_are_independent(correlation, monkeypatch):
    monkeypatch.setattr(densities, "LARGE", 0)
    monkeypatch.setattr(normal, "TRIANGULAR", 50)
    density, prior = logistic(correlation)
    mode = search(density, np.zeros(111), np.random.default_rng(0), most=2).mode
    factor = mode.normal.factor
    p = expit(DESIGN @ mode.point)
    assert np.abs((DESIGN.T @ (Y - p) - prior @ mode.point) @ factor).max() < 1e-6
    whitened = factor.T @ hessian(mode.point, prior) @ factor
    np.testing.assert_allclose(whitened, np.eye(111), atol=1e-4)
    z = DESIGN @ factor
    third = -((z**2).T * p * (1 - p) * (1 - 2 * p)) @ z
    np.testing.assert_allclose(mode.third.sum(axis=0), third.sum(axis=0), atol=2e-3)


@pytest.mark.parametrize("transposed", [False, True])
def test_lines_share_their_product(transposed):
    density, _ = logistic(transposed=transposed)
    rng = np.random.default_rng(1)
    centre, *directions = 0.02 * rng.normal(size=(71, 111))
    distances = np.array([-1000, -0.5, 0, 3])
    expected = [density.logp(centre + t * np.array(directions)) for t in distances]
    logp_on_lines = density.along(centre, np.array(directions), distances)
    np.testing.assert_allclose(logp_on_lines.T, expected, rtol=1e-12)


@pytest.mark.parametrize("order", "CF")
def test_triangular_products(order, monkeypatch):
    monkeypatch.setattr(normal, "TRIANGULAR", 2)
    rows = X[:7, :5]
    factor = np.array(np.tril(X[7:12, :5]), order=order)
    np.testing.assert_allclose(normal.times_lower(rows, factor), rows @ factor)
    np.testing.assert_allclose(normal.times_lower(rows, factor, transposed=True), rows @ factor.T)


def test_a_warped_density_keeps_no_shortcut_of_the_plain_one():
    density, _ = logistic()
    rng = np.random.default_rng(1)
    warped = density.altered(lambda x: density.logp(x) + x[:, 0] ** 2, density.logp_and_gradient)
    directions = 0.02 * rng.normal(size=(3, 111))
    logp_on_lines = along_rays(warped, np.zeros(111), directions, np.array([2.0]))
    np.testing.assert_allclose(logp_on_lines[:, 0], warped.logp(2 * directions))
    assert density.concave and not warped.concave


def test_a_large_model_finds_its_one_axis_with_heavy_tails(monkeypatch):
    monkeypatch.setattr(densities, "LARGE", 0)
    with pm.Model() as model:
        x = pm.Normal("x", 0, 20, shape=120)
        pm.Potential("tails", -0.15 * (pt.softplus(x[17]) + pt.softplus(-x[17])))
    density = Posterior(ModelGraphs(model, "auto")).density()
    mode = search(density, np.ones(120), np.random.default_rng(0)).mode
    assert fit_axes(density, mode)[0].axes.tolist() == [17]
