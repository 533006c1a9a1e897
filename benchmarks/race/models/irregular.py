"""Models with kinks, walls, ridges and symmetries. All data are simulated."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from benchmarks._cases import Cases

CASES = Cases()


@CASES.add
def small_network() -> pm.Model:
    """A neural network with two hidden layers, whose weights have many symmetries."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=(200, 2))
    y = (x[:, 0] ** 2 + x[:, 1] + rng.normal(0, 0.4, 200) > 0.8) * 1
    with pm.Model() as model:
        h = pt.tanh(x @ pm.Normal("w1", shape=(2, 5)))
        h = pt.tanh(h @ pm.Normal("w2", shape=(5, 5)))
        pm.Bernoulli("y", logit_p=h @ pm.Normal("w3", shape=5), observed=y)
    return model


@CASES.add
def lasso_logistic() -> pm.Model:
    """A logistic regression on 5,000 rows, with a kink in each of 30 coefficients."""
    rng = np.random.default_rng(2)
    x = rng.normal(size=(5000, 30))
    y = rng.logistic(x[:, :4] @ [1, -1, 0.5, 0.2]) > 0
    with pm.Model() as model:
        pm.Bernoulli(
            "y",
            logit_p=pm.Normal("a") + x @ pm.Laplace("b", 0, pm.HalfNormal("s"), shape=30),
            observed=y,
        )
    return model


@CASES.add
def quantile_regression() -> pm.Model:
    """The upper decile, by a likelihood with a kink at every observation."""
    rng = np.random.default_rng(3)
    x = rng.normal(size=(300, 3))
    y = x @ [1, 2, 0] + rng.gamma(2, size=300)
    with pm.Model() as model:
        pm.AsymmetricLaplace(
            "y",
            mu=pm.Normal("a", 0, 5) + x @ pm.Normal("b", 0, 5, shape=3),
            b=pm.HalfNormal("s", 3),
            q=0.9,
            observed=y,
        )
    return model


@CASES.add
def smoothing_by_scan() -> pm.Model:
    """Exponential smoothing as a loop over 300 times, with Laplace errors."""
    rng = np.random.default_rng(4)
    y = rng.normal(0, 0.3, 300).cumsum() + rng.normal(size=300)
    with pm.Model() as model:
        a = pm.Beta("a", 1, 1)
        l0 = pm.Laplace("l0", 0, 1)
        levels, _ = pytensor.scan(
            lambda y, level, a: level + a * (y - level),
            sequences=pt.as_tensor(y[:-1]),
            outputs_info=l0,
            non_sequences=a,
        )
        pm.Laplace("y", levels, pm.HalfNormal("s"), observed=y[1:])
    return model


@CASES.add
def sum_of_exponentials() -> pm.Model:
    """Three rates of decay where two would do: a long, curved ridge."""
    rng = np.random.default_rng(5)
    t = np.linspace(0, 6, 40)
    y = 2 * np.exp(-t) + 1.5 * np.exp(-0.4 * t) + rng.normal(0, 0.02, 40)
    with pm.Model() as model:
        k = pm.Normal(
            "k",
            0,
            1.5,
            shape=3,
            transform=pm.distributions.transforms.ordered,
            initval=[-1.0, 0, 1],
        )
        pm.Normal(
            "y",
            pt.exp(-t[:, None] * pt.exp(k)) @ pm.LogNormal("a", shape=3),
            pm.HalfNormal("s", 0.1),
            observed=y,
        )
    return model


@CASES.add
def trend_filter() -> pm.Model:
    """A trend whose 300 changes of slope have Laplace priors, and are summed twice."""
    rng = np.random.default_rng(6)
    t = np.arange(300)
    y = np.where(t < 150, t * 0.02, 6 - t * 0.02) + rng.normal(0, 0.3, 300)
    with pm.Model() as model:
        d = pm.Laplace("d", 0, 1, shape=300) * pm.HalfNormal("s", 0.01)
        pm.Normal(
            "y",
            pm.Normal("a") + (pm.Normal("b", 0, 0.1) + d.cumsum()).cumsum(),
            pm.HalfNormal("sd"),
            observed=y,
        )
    return model


@CASES.add
def matrix_factors() -> pm.Model:
    """Ratings as products of rank three, which any rotation leaves as they are."""
    rng = np.random.default_rng(7)
    u, v = rng.normal(size=(60, 3)), rng.normal(size=(40, 3))
    i, j = rng.integers(60, size=900), rng.integers(40, size=900)
    with pm.Model() as model:
        pm.Normal(
            "y",
            (pm.Normal("U", shape=(60, 3))[i] * pm.Normal("V", shape=(40, 3))[j]).sum(1),
            pm.HalfNormal("s"),
            observed=rng.normal((u[i] * v[j]).sum(1), 0.7),
        )
    return model


@CASES.add
def uniform_bound() -> pm.Model:
    """The ends of a uniform distribution, so that the density is highest at a wall."""
    rng = np.random.default_rng(8)
    y = rng.uniform(2, 9, 25)
    with pm.Model() as model:
        lo = pm.Normal("lo", 0, 5, initval=0.0)
        pm.Uniform("y", lo, lo + pm.HalfNormal("w", 20, initval=12.0), observed=y)
    return model


@CASES.add
def stick_breaking() -> pm.Model:
    """A mixture of ten unordered components for data from two."""
    rng = np.random.default_rng(9)
    y = np.r_[rng.normal(-1.2, 0.4, 90), rng.normal(0.7, 0.45, 160)]
    with pm.Model() as model:
        w = pm.StickBreakingWeights("w", pm.Gamma("alpha", 1, 1), 9)
        pm.NormalMixture(
            "y",
            w,
            pm.Normal("mu", 0, 2, shape=10),
            tau=pm.Gamma("tau", 2, 0.5, shape=10),
            observed=y,
        )
    return model


@CASES.add
def plain_horseshoe() -> pm.Model:
    """A horseshoe on 200 predictors and 80 rows, with no slab."""
    rng = np.random.default_rng(10)
    x = rng.normal(size=(80, 200))
    y = x[:, :4] @ [3, -2, 2, 1] + rng.normal(size=80)
    with pm.Model() as model:
        b = pm.Normal("z", shape=200) * pm.HalfCauchy("l", 1, shape=200) * pm.HalfCauchy("t", 0.05)
        pm.Normal("y", x @ b, pm.HalfNormal("s", 2), observed=y)
    return model


@CASES.add
def many_kinks() -> pm.Model:
    """3,000 independent parameters with a kink in each."""
    rng = np.random.default_rng(11)
    y = rng.laplace(size=3000) + rng.normal(size=3000)
    with pm.Model() as model:
        pm.Normal("y", pm.Laplace("x", 0, 1, shape=3000), 1, observed=y)
    return model
