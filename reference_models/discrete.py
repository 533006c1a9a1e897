"""Models with discrete unknowns, as people write them. All data are simulated.

``CASES[name]()`` has the discrete variables. ``CASES[name](summed=True)`` is the same posterior
with those summed out on paper, up to a constant. In it, a Deterministic of each one's name holds
its conditional mean.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy.special import expit

CASES: dict[str, Callable[..., pm.Model]] = {}


def case(build: Callable[[bool, np.random.Generator], Any]) -> Any:
    def model(summed: bool = False) -> pm.Model:
        with pm.Model() as built:
            build(summed, np.random.default_rng(len(build.__name__)))
        return built

    CASES[build.__name__] = model
    return build


def sum_out(name: str, terms: Any, values: Any) -> Any:
    """``terms[..., k]`` is the log joint density with the variable at ``values[k]``."""
    pm.Potential(f"{name} summed", pt.logsumexp(terms, axis=-1))
    return pm.Deterministic(name, pt.special.softmax(terms, axis=-1) @ np.asarray(values, float))


def sum_flags(name: str, p: Any, if_off: Any, if_on: Any) -> Any:
    return sum_out(
        name,
        pt.stack(pt.broadcast_arrays(pt.log1p(-p) + if_off, pt.log(p) + if_on), axis=-1),
        [0, 1],
    )


@case
def change_point(summed: bool, rng: np.random.Generator) -> Any:
    year = np.arange(80)
    y, rates = rng.poisson(np.where(year < 30, 3.0, 1.6)), pm.Exponential("rates", 0.5, shape=2)
    if summed:
        each = pm.logp(pm.Poisson.dist(pt.where(year < year[:, None], rates[0], rates[1])), y)
        return sum_out("switch", each.sum(1), year)
    pm.Poisson(
        "y",
        pm.math.switch(year < pm.DiscreteUniform("switch", 0, 79), rates[0], rates[1]),
        observed=y,
    )


@case
def occupancy(summed: bool, rng: np.random.Generator) -> Any:
    y = rng.binomial(1, 0.35 * (rng.random((90, 1)) < 0.6), (90, 3))
    psi, p = pm.Beta("psi", 1, 1), pm.Beta("p", 1, 1)
    if summed:
        z = sum_flags(
            "z", psi, np.where(y.any(1), -1e3, 0), pm.logp(pm.Bernoulli.dist(p), y).sum(1)
        )
    else:
        z = pm.Bernoulli("z", psi, shape=90, initval=np.ones(90, int))
        pm.Bernoulli("y", z[:, None] * p, observed=y)
    pm.Deterministic("occupied", z.sum())


@case
def occupancy_by_visit(summed: bool, rng: np.random.Generator) -> Any:
    """One row for each visit, and an effect for each region."""
    site, region, forest = (
        np.repeat(np.arange(120), rng.integers(2, 6, 120)),
        np.arange(120) % 12,
        rng.normal(size=120),
    )
    wind = rng.normal(size=site.size)
    y = rng.binomial(
        1, expit(-0.6 * wind) * (rng.logistic(forest + rng.normal(0, 0.8, 12)[region]) > 0)[site]
    )
    b = pm.Normal("b", 0, 1.5, shape=4)
    psi = pt.sigmoid(
        b[0] + b[1] * forest + pm.HalfNormal("sd") * pm.Normal("region", shape=12)[region]
    )
    p = pt.sigmoid(b[2] + b[3] * wind)
    if summed:
        return sum_flags(
            "z",
            psi,
            np.where(np.bincount(site, y), -1e3, 0),
            pm.logp(pm.Bernoulli.dist(p), y) @ np.eye(120)[site],
        )
    pm.Bernoulli("y", pm.Bernoulli("z", psi, initval=np.ones(120, int))[site] * p, observed=y)


@case
def repeated_counts(summed: bool, rng: np.random.Generator) -> Any:
    """The latent counts have no upper bound."""
    y, counts = rng.binomial(rng.poisson(5, (50, 1)), 0.5, (50, 4)), np.arange(70)
    rate, p = pm.Gamma("rate", 4, 0.7), pm.Beta("p", 3, 3)
    if summed:
        missed = counts[:, None] + y.max(1)[:, None, None] - y[:, None]
        n = missed + y[:, None]
        each = (
            (pt.gammaln(n + 1.0) - pt.gammaln(missed + 1.0)).sum(-1)
            + y.sum(1)[:, None] * pt.log(p)
            + missed.sum(-1) * pt.log1p(-p)
        )
        terms = each + pm.logp(pm.Poisson.dist(rate), n[..., 0])
        pm.Potential("n summed", pt.logsumexp(terms, axis=-1))
        return pm.Deterministic("n", (pt.special.softmax(terms, axis=-1) * n[..., 0]).sum(-1))
    pm.Binomial("y", pm.Poisson("n", rate, shape=50, initval=y.max(1) + 2)[:, None], p, observed=y)


@case
def labelled_mixture(summed: bool, rng: np.random.Generator) -> Any:
    y = rng.normal(np.array([-3.0, 0, 3.5])[rng.choice(3, 150, p=[0.3, 0.45, 0.25])], 0.8)
    w, mu, sd = (
        pm.Dirichlet("w", np.full(3, 3.0)),
        pm.Normal("mu", [-3, 0, 3], 0.7),
        pm.HalfNormal("sd"),
    )
    if summed:
        return sum_out("label", pt.log(w) + pm.logp(pm.Normal.dist(mu, sd), y[:, None]), range(3))
    pm.Normal("y", mu[pm.Categorical("label", w, shape=150)], sd, observed=y)


@case
def missing_smoker(summed: bool, rng: np.random.Generator) -> Any:
    """PyMC makes a discrete variable of the gaps in a binary predictor."""
    smokes, gap = rng.binomial(1, 0.3, 150), rng.random(150) < 0.25
    y = rng.normal(1.2 * smokes, 1)
    share, b, sd = pm.Beta("share", 1, 1), pm.Normal("b", 0, 2, shape=2), pm.HalfNormal("sd", 2)
    if summed:
        pm.Bernoulli("smokes", share, observed=smokes[~gap])
        pm.Normal("y", b[0] + b[1] * smokes[~gap], sd, observed=y[~gap])
        return sum_flags(
            "smokes_unobserved",
            share,
            *(pm.logp(pm.Normal.dist(b[0] + b[1] * x, sd), y[gap]) for x in (0, 1)),
        )
    pm.Normal(
        "y",
        b[0] + b[1] * pm.Bernoulli("smokes", share, observed=np.ma.masked_array(smokes, gap)),
        sd,
        observed=y,
    )


@case
def no_gold_standard(summed: bool, rng: np.random.Generator) -> Any:
    """Two observed variables share each patient's class."""
    ill = rng.random(120) < 0.35
    tests, marker = (
        rng.binomial(1, np.where(ill, 0.85, 0.1)[:, None], (120, 2)),
        rng.normal(1.5 * ill, 1),
    )
    share, shift = pm.Beta("share", 1, 1), pm.HalfNormal("shift", 2)
    found, mistaken = pm.Beta("found", 8, 2, shape=2), pm.Beta("mistaken", 2, 8, shape=2)
    if summed:
        return sum_flags(
            "ill",
            share,
            *(
                pm.logp(pm.Bernoulli.dist(p), tests).sum(1) + pm.logp(pm.Normal.dist(m), marker)
                for p, m in ((mistaken, 0), (found, shift))
            ),
        )
    ill = pm.Bernoulli("ill", share, shape=120)
    pm.Bernoulli("tests", pt.where(ill[:, None], found, mistaken), observed=tests)
    pm.Normal("marker", shift * ill, 1, observed=marker)


@case
def which_predictors(summed: bool, rng: np.random.Generator) -> Any:
    """Six indicators that all meet in every row."""
    X = rng.normal(size=(60, 6))
    y, b, sd = (
        rng.normal(X @ [0.8, 0.3, 0.2, 0, 0, 0], 1),
        pm.Normal("b", 0, 0.7, shape=6),
        pm.HalfNormal("sd", 2),
    )
    if summed:
        sets = (np.arange(64)[:, None] >> np.arange(6)) & 1
        return sum_out("used", pm.logp(pm.Normal.dist((sets * b) @ X.T, sd), y).sum(1), sets)
    pm.Normal("y", X @ (pm.Bernoulli("used", 0.5, shape=6) * b), sd, observed=y)


def sum_chain(name: str, first: Any, moves: Any, emissions: Any) -> None:
    """Forward and backward passes, from the log densities of the first state, moves and data."""
    ahead = pytensor.scan(
        lambda e, a, m: pt.logsumexp(a[:, None] + m, axis=0) + e,
        emissions[1:],
        first + emissions[0],
        moves,
        return_updates=False,
    )
    behind = pytensor.scan(
        lambda e, b, m: pt.logsumexp(m + e + b, axis=1),
        emissions[:0:-1],
        pt.zeros_like(emissions[0]),
        moves,
        return_updates=False,
    )
    both = pt.vertical_stack((first + emissions[0])[None], ahead) + pt.vertical_stack(
        behind[::-1], pt.zeros_like(emissions[:1])
    )
    pm.Potential(f"{name} summed", pt.logsumexp(ahead[-1]))
    pm.Deterministic(name, pt.special.softmax(both, axis=-1) @ pt.arange(both.shape[1]))


@case
def two_regimes(summed: bool, rng: np.random.Generator) -> Any:
    """A hidden Markov chain."""
    y = rng.normal(2.0 * (np.cumsum(rng.random(120) < 0.1) % 2), 0.9)
    stay, mu, sd = pm.Beta("stay", 8, 2), pm.Normal("mu", [0, 2], 0.4), pm.HalfNormal("sd")
    moves = pt.log(pt.where(np.eye(2), stay, 1 - stay))
    if summed:
        return sum_chain("state", np.zeros(2), moves, pm.logp(pm.Normal.dist(mu, sd), y[:, None]))
    state = pm.Bernoulli("state", 0.5, shape=120)
    pm.Potential("moves", moves[state[:-1], state[1:]])
    pm.Normal("y", mu[state], sd, observed=y)


@case
def missing_counts(summed: bool, rng: np.random.Generator) -> Any:
    """Nothing depends on the gaps."""
    x, gap = rng.normal(size=100), rng.random(100) < 0.15
    y, b = rng.poisson(np.exp(2 + 0.5 * x)), pm.Normal("b", 0, 2, shape=2)
    mean = pt.exp(b[0] + b[1] * x)
    if summed:
        pm.Poisson("y", mean[~gap], observed=y[~gap])
        return pm.Deterministic("y_unobserved", mean[gap])
    pm.Poisson("y", mean, observed=np.ma.masked_array(y, gap))
