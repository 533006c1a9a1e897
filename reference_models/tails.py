"""Posteriors whose tail probabilities are known, from a closed form or by quadrature.

Each case fills the model on the context stack, and returns its events. An event is the name of a
variable, the thresholds as ``Report.probability`` takes them, and the exact probability.
"""

from functools import partial

import numpy as np
import pymc as pm
from scipy import stats
from scipy.special import expit, log_expit, softmax

Events = list[tuple[str, dict[str, float], float]]


def both_tails(name: str, law: stats.rv_continuous) -> Events:
    return [
        (name, {side: quantile(p)}, p)
        for p in (0.2, 0.01, 1e-4, 1e-8)
        for side, quantile in (("above", law.isf), ("below", law.ppf))
    ]


def gamma() -> Events:
    pm.Gamma("x", 3, 2)
    return both_tails("x", stats.gamma(3, scale=0.5))


def cauchy() -> Events:
    pm.Cauchy("x", 0, 1)
    pm.Cauchy("others", 0, 1, shape=3)
    return both_tails("x", stats.cauchy())


def regression(rows: int = 60, columns: int = 30) -> Events:
    """With the reference prior, a contrast has a t posterior and the variance an inverse gamma."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, columns))
    y = rng.normal(x[:, 0])
    beta = pm.Flat("beta", shape=columns)
    variance = pm.Deterministic("variance", pm.math.exp(2 * pm.Flat("log_sd")))
    pm.Deterministic("contrast", beta[0] - beta[1])
    pm.Normal("y", x @ beta, variance**0.5, observed=y)

    estimate, [squares], *_ = np.linalg.lstsq(x, y)
    c = np.r_[1, -1, np.zeros(columns - 2)]
    df = rows - columns
    contrast = stats.t(df, c @ estimate, np.sqrt(squares / df * c @ np.linalg.solve(x.T @ x, c)))
    of_variance = stats.invgamma(df / 2, scale=squares / 2)
    return both_tails("contrast", contrast) + both_tails("variance", of_variance)


def shapes() -> Events:
    """Events of a standard normal that have several parts, a corner, or a curved boundary."""
    x = pm.Normal("x", shape=3)
    pm.Deterministic("size", abs(x[0]))
    pm.Deterministic("squares", (x**2).sum())
    pm.Deterministic("largest", x.max())
    pm.Deterministic("both", (x[0] > 3) & (x[1] > 3))
    pm.Deterministic("steep", pm.math.exp(4 * x[0]))
    tail = stats.norm.sf
    return [
        ("size", {"above": 5}, 2 * tail(5)),
        ("size", {"above": 1, "below": 1.01}, 2 * (tail(1) - tail(1.01))),
        ("squares", {"above": 30}, stats.chi2.sf(30, 3)),
        ("largest", {"above": 5}, 3 * tail(5)),
        ("both", {}, tail(3) ** 2),
        ("steep", {"above": np.exp(20)}, tail(5)),
    ]


def any_of_many() -> Events:
    """Events with a separate part for each of many independent variables."""
    x = pm.Normal("x", shape=12)
    rates = pm.Gamma("rates", 5, 1, shape=6)
    pm.Deterministic("any", (x < -5).any())
    pm.Deterministic("least", rates.min())
    pm.Deterministic("either", (x[0] > 4) | (rates[0] > 22))
    return [
        ("any", {}, 12 * stats.norm.sf(5)),
        ("least", {"below": 0.2}, 6 * stats.gamma.cdf(0.2, 5)),
        ("either", {}, stats.norm.sf(4) + stats.gamma.sf(22, 5)),
    ]


def schools(centred: bool) -> Events:
    """Rubin's (1981) eight schools. Given tau all is normal, so one integral is left."""
    y = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
    se = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
    mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
    theta = pm.Normal("theta", mu, tau, shape=8) if centred else mu + tau * pm.Normal("z", shape=8)
    pm.Deterministic("first", theta[0])
    pm.Normal("y", theta, se, observed=y)

    taus = np.exp(np.linspace(-26, 9, 35_001))
    variances = se**2 + taus[:, None] ** 2
    precision = 1 / 25 + (1 / variances).sum(axis=1)  # of mu
    mean = (y / variances).sum(axis=1) / precision
    deviance = (np.log(variances) + y**2 / variances).sum(axis=1)
    deviance += np.log(precision) - precision * mean**2
    masses = softmax(stats.halfcauchy.logpdf(taus, 0, 5) + np.log(taus) - deviance / 2)
    own = taus**2 / variances[:, 0]
    first = stats.norm(
        own * y[0] + (1 - own) * mean, np.sqrt(own * se[0] ** 2 + (1 - own) ** 2 / precision)
    )
    return [
        *(("tau", {"above": x}, masses[taus > x].sum()) for x in (10, 40, 150)),
        *(("tau", {"below": x}, masses[taus < x].sum()) for x in (0.1, 1e-6)),
        *(
            ("mu", {"below": x}, masses @ stats.norm.cdf(x, mean, precision**-0.5))
            for x in (0, -15)
        ),
        *(("first", {"above": x}, masses @ first.sf(x)) for x in (15, 45, 85)),
        *(("first", {"below": x}, masses @ first.cdf(x)) for x in (0, -35)),
    ]


def gamma_rates() -> Events:
    """Twenty counts with gamma rates, which are gamma again given their common shape."""
    y = np.random.default_rng(1).poisson(np.random.default_rng(2).gamma(3, 1, 20))
    y[0] = 0
    rate = pm.Gamma("rate", pm.Exponential("alpha", 0.3), 1, shape=20)
    pm.Deterministic("first", rate[0])
    pm.Deterministic("total", rate.sum())
    pm.Poisson("y", rate, observed=y)

    alphas = np.linspace(0.005, 15, 6000)
    masses = softmax(stats.nbinom.logpmf(y, alphas[:, None], 0.5).sum(axis=1) - 0.3 * alphas)
    first, total = (stats.gamma(x, scale=0.5) for x in (alphas, 20 * alphas + y.sum()))
    return [
        *(("alpha", {"above": x}, masses[alphas > x].sum()) for x in (4, 6)),
        *(("first", {"above": x}, masses @ first.sf(x)) for x in (4, 12)),
        *(("first", {"below": x}, masses @ first.cdf(x)) for x in (0.1, 1e-4)),
        *(("total", {"above": x}, masses @ total.sf(x)) for x in (75, 105)),
    ]


def trial_tail(patients: np.ndarray, cases: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """P(difference > limit) in the manual's trial, by plain importance sampling.

    The counts have the shape (arms, sites), with the two large sites first. Those sites' log odds
    and effects are proposed from a wide normal, and all else from its prior given them.
    """
    rng = np.random.default_rng(0)
    draws = 1_500_000
    spreads = np.abs(rng.normal(size=(2, draws, 1))) * np.reshape([1, 0.5], (2, 1, 1))
    z = rng.normal(size=(2, draws, 2))
    large = (
        np.array([[-0.9, -1.95], [-0.5, -0.4]])[:, None] + np.reshape([0.33, 0.55], (2, 1, 1)) * z
    )
    middle, gap = large.mean(axis=2, keepdims=True), np.diff(large)
    variance = 2.5**2 + spreads**2 / 2  # of the middle, under the prior
    deviance = middle**2 / variance + gap**2 / (2 * spreads**2) + np.log(variance * spreads**2)
    share = 2.5**2 / variance
    means = rng.normal(share * middle, np.sqrt(share / 2) * spreads)
    baseline, drug = np.concatenate([large, rng.normal(means, spreads, z.shape)], axis=2)
    log_odds = np.stack([baseline, baseline + drug], axis=1)
    likelihood = cases * log_expit(log_odds) + (patients - cases) * log_expit(-log_odds)
    logs = likelihood.sum(axis=(1, 2)) + ((z**2).sum(axis=(0, 2)) - deviance.sum(axis=(0, 2))) / 2
    difference = np.diff(expit(log_odds) @ (patients.sum(axis=0) / patients.sum()))
    return softmax(logs) @ (difference > limits)


CASES = {
    "gamma": gamma,
    "cauchy": cauchy,
    "regression": regression,
    "shapes": shapes,
    "any_of_many": any_of_many,
    "centred_schools": partial(schools, centred=True),
    "noncentred_schools": partial(schools, centred=False),
    "gamma_rates": gamma_rates,
}


def built(case: str) -> tuple[pm.Model, Events]:
    """Return a case's model and its events."""
    with pm.Model() as model:
        return model, CASES[case]()
