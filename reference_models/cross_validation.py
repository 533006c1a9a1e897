"""Each case is a model, its groups, and each unit's true log predictive density, or NaN."""

import json
from itertools import product

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import stats
from scipy.special import expit, logsumexp

from reference_models import refits


def pointwise(result):
    return result.loo_i if hasattr(result, "loo_i") else result.elpd_i


def held_out(log_posterior, log_predictive):
    """From a grid of outer parameters, and each unit's density given those and the other data."""
    return logsumexp(log_posterior) - logsumexp(log_posterior[:, None] - log_predictive, axis=0)


def on_grid(log_prior, each):
    """From each unit's log likelihood, of shape (grid, units)."""
    return held_out(log_prior + each.sum(axis=1), each)


def normal_loo(y, covariance, members):
    """For y ~ Normal(0, covariance), and units in the order of their labels."""

    def density(kept):
        return stats.multivariate_normal.logpdf(y[kept], cov=covariance[np.ix_(kept, kept)])

    whole = density(np.ones(y.size, bool))
    return np.array([whole - density(members != unit) for unit in np.unique(members)])


def normal_truth(y, fixed, parts, groups=None, points=25):
    """y ~ Normal(0, fixed + Σ sd² part), and each sd ~ LogNormal(0, 0.7)."""
    members = np.arange(y.size) if groups is None else pd.factorize(groups)[0]
    units = [np.flatnonzero(members == i) for i in range(members.max() + 1)]
    logs, found = [], []
    for log_sd in product(np.linspace(-3.2, 2.8, points), repeat=len(parts)):
        precision = np.linalg.inv(fixed + np.tensordot(np.exp(2 * np.array(log_sd)), parts, 1))
        pull = precision @ y
        logs.append(
            (np.linalg.slogdet(precision)[1] - y @ pull - np.sum(np.square(log_sd)) / 0.49) / 2
        )
        if groups is None:
            own = np.diag(precision)
            found.append((np.log(own / (2 * np.pi)) - pull**2 / own) / 2)
            continue
        blocks = [(precision[np.ix_(i, i)], pull[i]) for i in units]
        found.append(
            [
                (np.linalg.slogdet(q / (2 * np.pi))[1] - g @ np.linalg.solve(q, g)) / 2
                for q, g in blocks
            ]
        )
    return held_out(np.array(logs), np.array(found))


def scale(name):
    return pm.LogNormal(name, 0, 0.7)


def effect(name, size, centred):
    sd = scale(f"{name}_sd")
    return pm.Normal(name, 0, sd, shape=size) if centred else sd * pm.Normal(name, shape=size)


def same(labels):
    return 1.0 * (labels[:, None] == labels)


def two_factors(a, b, centred, groups=None, x=1.0):
    """Normal responses with an effect for a, and one for b that multiplies x."""
    rng = np.random.default_rng(1)
    y = (
        1.5 * rng.normal(size=a.size)[a]
        + rng.normal(size=a.size)[b] * x
        + rng.normal(0, 0.5, a.size)
    )
    with pm.Model() as model:
        mean = pm.Normal("mu", 0, 3) + effect("a", int(a.max()) + 1, centred)[a]
        pm.Normal(
            "y", mean + effect("b", int(b.max()) + 1, centred)[b] * x, scale("sigma"), observed=y
        )
    parts = [same(a), same(b) * np.outer(x, x), np.eye(y.size)]
    return model, groups, normal_truth(y, 9.0, parts, groups)


def nested():
    return two_factors(np.arange(32) // 4, np.arange(32) // 2, centred=True)


def crossed_by_row():
    a, b = np.divmod(np.arange(30), 5)
    return two_factors(a, b, centred=False, groups=a)


def slopes_by_visit():
    """The groups cut across the effects."""
    subject, visit = np.divmod(np.arange(36), 4)
    return two_factors(subject, subject, centred=False, groups=3 - visit, x=visit - 1.5)


def walk(groups=None):
    rng, time = np.random.default_rng(2), np.arange(40)
    y = rng.normal(size=40).cumsum() + rng.normal(0, 0.3, 40)
    with pm.Model() as model:
        level = pm.Normal("start", 0, 3) + pt.cumsum(effect("steps", 40, centred=False))
        pm.Normal("y", level, scale("sigma"), observed=y)
    parts = [1.0 + np.minimum.outer(time, time), np.eye(40)]
    return model, groups, normal_truth(y, 9.0, parts, groups, points=45)


def walk_by_stretch():
    return walk(np.arange(40) // 5)


def outlier():
    """A regression with no effects, in which one point decides sigma."""
    rng = np.random.default_rng(3)
    x = rng.normal(size=30)
    y = x + rng.normal(0, 0.5, 30) + 6 * (np.arange(30) == 7)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a", 0, 3) + pm.Normal("b", 0, 3) * x, scale("sigma"), observed=y)
    return model, None, normal_truth(y, 9 + 9 * np.outer(x, x), [np.eye(30)], points=300)


def clustered_truth(log_likelihood, whole):
    """Rows have an effect each, Normal(mu, sd), with mu ~ Normal(0, 3) and sd ~ LogNormal(0, 0.7).

    ``log_likelihood`` maps a column of effects to an array (effects, rows, columns).
    """
    u, step = np.linspace(-30, 30, 1501, retstep=True)
    mu, log_sd = (x.ravel() for x in np.mgrid[-4:4:65j, -2.5:2.5:51j])
    prior = step * stats.norm.pdf(u, mu[:, None], np.exp(log_sd)[:, None])
    logs = log_likelihood(u[:, None, None])
    total = logs.sum(axis=2, keepdims=True)
    rows = np.log(prior @ np.exp(total[..., 0]) + 1e-300)
    log_posterior = rows.sum(axis=1) - mu**2 / 18 - log_sd**2 / 0.98
    if whole:
        return held_out(log_posterior, rows)
    rest = np.log(prior @ np.exp(total - logs).reshape(u.size, -1) + 1e-300)
    return held_out(log_posterior, rows.repeat(logs.shape[2], axis=1) - rest)


def clustered(y, observe, log_likelihood, centred, whole=False):
    with pm.Model(
        coords={"row": [f"r{i}" for i in range(len(y))], "column": range(y.shape[1])}
    ) as model:
        u = pm.Normal("mu", 0, 3) + effect("u", (len(y), 1), centred)
        observe(u, observed=y, dims=("row", "column"))
    return model, "row" if whole else None, clustered_truth(log_likelihood, whole)


def counts(centred=False):
    """An effect for each observation."""
    rng = np.random.default_rng(4)
    y = rng.poisson(np.exp(rng.normal(2, 1, (60, 1))))
    return clustered(
        y,
        lambda u, **data: pm.Poisson("y", pt.exp(u), **data),
        lambda u: stats.poisson.logpmf(y, np.exp(u)),
        centred,
    )


def binary(whole=False):
    """Clusters of three, for which Laplace's integral is wrong."""
    rng = np.random.default_rng(5)
    y = 1 * (rng.random((40, 3)) < expit(rng.normal(-0.5, 2.5, (40, 1))))
    return clustered(
        y,
        lambda u, **data: pm.Bernoulli("y", logit_p=u, **data),
        lambda u: -np.logaddexp(0, (1 - 2 * y) * u),
        centred=True,
        whole=whole,
    )


def binary_by_cluster():
    return binary(whole=True)


def two_modes():
    """Without one of its observations, the effect of each of the last rows has two equal modes."""
    rng = np.random.default_rng(6)
    y = rng.normal(size=(20, 1)) + rng.normal(0, 0.3, (20, 3))
    y[-2:] = np.array([-1.2, 1.5, 1.5]) + rng.normal(0, 0.05, (2, 3))
    return clustered(
        y,
        lambda u, **data: pm.StudentT("y", nu=3, mu=u, sigma=0.3, **data),
        lambda u: stats.t.logpdf(y, 3, u, 0.3),
        centred=True,
    )


def casting_vote():
    """Five Student readings a row. In one row they fall three to two."""
    rng = np.random.default_rng(7)
    y = rng.normal(size=(12, 1)) + rng.normal(0, 0.3, (12, 5))
    y[0] = np.repeat([1.4, -1.4], [3, 2]) + rng.normal(0, 0.05, 5)
    return clustered(
        y,
        lambda u, **data: pm.StudentT("y", nu=4, mu=u, sigma=0.3, **data),
        lambda u: stats.t.logpdf(y, 4, u, 0.3),
        centred=False,
    )


def sign_from_one_reading():
    """Two readings give an effect's size, and only the third its sign, 40 deviations away."""
    rng, sd = np.random.default_rng(8), np.array([0.6, 0.6, 0.3])
    u = rng.choice([-1, 1], (10, 1)) * rng.uniform(1.6, 2.2, (10, 1))
    y = u ** np.array([2, 2, 1]) + sd * rng.normal(size=(10, 3)) / 2
    return clustered(
        y,
        lambda u, **data: pm.Normal("y", pt.concatenate([u**2, u**2, u], 1), sd, **data),
        lambda u: stats.norm.logpdf(y, u ** np.array([2, 2, 1]), sd),
        centred=True,
    )


def phase():
    """Two readings give an effect's sine and cosine, and only the third counts its turns."""
    rng, sd = np.random.default_rng(9), np.array([0.3, 0.3, 0.6])

    def means(u, xp):
        return xp.concatenate([xp.sin(3 * u), xp.cos(3 * u), 3 * u], axis=-1)

    y = means(rng.normal(size=(10, 1)), np) + sd * rng.normal(size=(10, 3)) / 2
    return clustered(
        y,
        lambda u, **data: pm.Normal("y", means(u, pt), sd, **data),
        lambda u: stats.norm.logpdf(y, means(u, np), sd),
        centred=True,
    )


def refitted(case, labels, groups=None):
    stored = json.loads(refits.STORED.read_text())[case.__name__]
    truth, error = np.transpose([stored.get(str(label), [np.nan] * 2) for label in labels])
    # Beyond this error a refit cannot tell whether another figure is within 0.1.
    return refits.model_of(case), groups, np.where(error <= 0.04, truth, np.nan)


def crossed():
    return refitted(refits.crossed, range(30))


def crossed_counts_by_row():
    return refitted(refits.crossed, [f"row {i}" for i in range(6)], refits.ROWS)


def field():
    return refitted(refits.field, range(30))


def grouseticks():
    return refitted(refits.grouseticks, range(403))
