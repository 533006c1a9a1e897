"""Models from textbooks and tutorials that are hard to screen. All data are simulated."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from benchmarks._cases import Cases
from benchmarks.hierarchies.parts import effects
from benchmarks.race.models.long_tables import ordinal_survey

CASES = Cases()


# A few parameters


@CASES.add
def bare_funnel() -> pm.Model:
    with pm.Model() as model:
        effects("x", pt.exp(pm.Normal("v", 0, 3)), (), centred=True)
    return model


@CASES.add
def cauchy_two_samples() -> pm.Model:
    rng = np.random.default_rng(1)
    side = np.repeat([-0.5, 0.5], 4)
    with pm.Model() as model:
        sigma = pm.HalfCauchy("sigma", 1)
        mean = pm.Cauchy("mu", 0, 1) + pm.Cauchy("delta", 0, 1) * sigma * side
        pm.Normal("y", mean, sigma, observed=rng.normal(side, 1))
    return model


@CASES.add
def one_observation() -> pm.Model:
    with pm.Model() as model:
        mean = pm.Normal("a", 170, 20) + pm.LogNormal("b") * 3
        pm.Normal("y", mean, pm.Uniform("sigma", 0, 50), observed=[152.0])
    return model


@CASES.add
def product_ridge() -> pm.Model:
    rng = np.random.default_rng(2)
    x = rng.normal(size=300)
    with pm.Model() as model:
        slope = pm.HalfNormal("a", 3) * pm.HalfNormal("b", 3)
        pm.Normal("y", slope * x, pm.HalfNormal("sigma"), observed=rng.normal(1.5 * x, 0.5))
    return model


@CASES.add
def gamma_by_day() -> pm.Model:
    rng = np.random.default_rng(3)
    day = np.repeat(np.arange(4), [60, 20, 85, 75])
    with pm.Model() as model:
        mu = pm.HalfNormal("mu", pm.Gamma("typical_mu", mu=5, sigma=2), shape=4)
        sigma = pm.HalfNormal("sigma", pm.Gamma("typical_sigma", mu=2, sigma=1.5), shape=4)
        pm.Gamma("y", mu=mu[day], sigma=sigma[day], observed=rng.gamma(5, 0.6, day.size))
    return model


@CASES.add
def overlapping_mixture() -> pm.Model:
    rng = np.random.default_rng(4)
    y = rng.normal(rng.choice([-2.5, 0, 3], 250, p=[0.3, 0.4, 0.3]), 1)
    with pm.Model() as model:
        means = pm.Normal("means", [-2, 0, 2], 2, transform=pm.distributions.transforms.ordered)
        pm.NormalMixture(
            "y", pm.Dirichlet("w", np.full(3, 2.0)), means, pm.HalfNormal("sigma", 2), observed=y
        )
    return model


# Many rows


CASES.add(ordinal_survey)


# More parameters than the data can tell apart


@CASES.add
def horseshoe() -> pm.Model:
    rng = np.random.default_rng(6)
    X = rng.normal(size=(60, 30))
    with pm.Model() as model:
        spread = pm.HalfStudentT("tau", 3, 0.1) * pm.HalfStudentT("local", 3, 1, shape=30)
        beta = effects("b", spread / pt.sqrt(1 + spread**2 / 4), 30, centred=False)
        pm.Normal(
            "y",
            pt.dot(X, beta),
            pm.HalfNormal("sigma", 2),
            observed=rng.normal(X[:, :3] @ [1.5, -1, 0.5]),
        )
    return model


@CASES.add
def wide_logistic() -> pm.Model:
    rng = np.random.default_rng(7)
    X = rng.normal(size=(40, 120))
    with pm.Model() as model:
        pm.Bernoulli(
            "y",
            logit_p=pt.dot(X, pm.Normal("beta", shape=120)),
            observed=rng.logistic(2 * X[:, 0]) > 0,
        )
    return model


# Latent variables


@CASES.add
def zero_sum_levels() -> pm.Model:
    rng = np.random.default_rng(8)
    level = np.repeat(np.arange(800), 2)
    y = rng.poisson(np.exp(rng.normal(0, 0.7, 800))[level])
    with pm.Model() as model:
        effect = pm.HalfNormal("sd") * pm.ZeroSumNormal("z", shape=800)
        pm.Poisson("y", pt.exp(pm.Normal("a", 0, 2) + effect[level]), observed=y)
    return model


@CASES.add
def gifts_between_households() -> pm.Model:
    rng = np.random.default_rng(9)
    i, j = np.triu_indices(16, 1)
    ends = np.column_stack([i, j])
    give, take = rng.multivariate_normal([0, 0], [[0.6, -0.2], [-0.2, 0.2]], 16).T
    ties = rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], i.size)
    y = rng.poisson(np.exp(0.5 + give[ends] + take[ends[:, ::-1]] + ties))
    with pm.Model() as model:
        chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=4, sd_dist=pm.Exponential.dist(1))
        home = pm.Normal("home_z", shape=(16, 2)) @ chol.T
        rho, z = pm.Uniform("rho", -1, 1), pm.Normal("tie_z", shape=(i.size, 2))
        tie = pm.Exponential("tie_sd", 1) * pt.stack(
            [z[:, 0], rho * z[:, 0] + pt.sqrt(1 - rho**2) * z[:, 1]], 1
        )
        pm.Poisson(
            "y", pt.exp(pm.Normal("a") + home[ends, 0] + home[ends[:, ::-1], 1] + tie), observed=y
        )
    return model


@CASES.add
def gp_classifier() -> pm.Model:
    rng = np.random.default_rng(10)
    x = np.linspace(0, 5, 50)
    with pm.Model() as model:
        kernel = pm.HalfNormal("height", 3) ** 2 * pm.gp.cov.Matern52(1, pm.Gamma("length", 4, 4))
        f = pm.gp.Latent(cov_func=kernel).prior("f", x[:, None])
        pm.Bernoulli("y", logit_p=f, observed=rng.logistic(3 * np.sin(2 * x)) > 0)
    return model


@CASES.add
def one_factor() -> pm.Model:
    rng = np.random.default_rng(11)
    y = rng.normal(rng.normal(size=(150, 1)) * [0.9, 0.7, 0.6, 0.5, 0.3], 0.7)
    with pm.Model() as model:
        mean = pm.Normal("level", shape=5) + pm.Normal("score", shape=(150, 1)) * pm.HalfNormal(
            "loading", shape=5
        )
        pm.Normal("y", mean, pm.Gamma("noise", 4, 4, shape=5), observed=y)
    return model


@CASES.add
def missing_predictor() -> pm.Model:
    rng = np.random.default_rng(12)
    x = rng.normal(size=80)
    seen = np.ma.masked_where(rng.random(80) < 0.4, x)
    with pm.Model() as model:
        filled = pm.Normal("x", pm.Normal("x_mean"), pm.Exponential("x_sd", 1), observed=seen)
        pm.Bernoulli(
            "y",
            logit_p=pm.Normal("a") + pm.Normal("b", 0, 2) * filled,
            observed=rng.logistic(2 * x) > 0,
        )
    return model
