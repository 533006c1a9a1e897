"""Everyday models on which it is hard to do better than nutpie. All data are simulated."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from benchmarks._cases import Cases
from reference_models.sparse import car, one_grouping

CASES = Cases()


def varying(name: str, levels: np.ndarray, scale: pt.TensorVariable) -> pt.TensorVariable:
    """Return a non-centred normal effect for each level, spread over the rows."""
    return (scale * pm.Normal(name, shape=int(levels.max()) + 1))[levels]


@CASES.add
def opinion_poll() -> pm.Model:
    """Crossed groupings, some of few levels, under scales as wide as Bambi's defaults."""
    rng = np.random.default_rng(1)
    people = np.column_stack(
        [
            rng.choice(48, 3000, p=rng.dirichlet(np.full(48, 1.5))),
            rng.integers(4, size=3000),
            rng.choice(8, 3000, p=[0.74, 0.11, 0.07, 0.03, 0.02, 0.015, 0.01, 0.005]),
            rng.integers(2, size=(3000, 2)),
        ]
    )
    cells, n = np.unique(people, axis=0, return_counts=True)
    state, age, origin, female, degree = cells.T
    groups = {
        "state": (state, 0.3),
        "age": (age, 0.4),
        "origin": (origin, 0.9),
        "pair": (2 * origin + degree, 0.4),
    }
    y = rng.binomial(
        n,
        special.expit(
            -0.3 * female
            - 0.5 * degree
            + sum(rng.normal(0, sd, 48)[g] for g, sd in groups.values())
        ),
    )
    with pm.Model() as model:
        eta = pm.Normal("a", 0, 1.5) + np.column_stack([female, degree]) @ pm.Normal("b", shape=2)
        eta += sum(
            varying(name, g, pm.HalfNormal(f"{name}_sd", 2.9)) for name, (g, _) in groups.items()
        )
        pm.Binomial("y", n, logit_p=eta, observed=y)
    return model


def captures(seed: int, occasions: int) -> np.ndarray:
    """Return capture histories of shape (300, occasions), padded with animals never caught."""
    rng = np.random.default_rng(seed)
    caught = rng.random((120, occasions)) < special.expit(rng.normal(-1.6, 1.3, (120, 1)))
    caught = caught[caught.any(1)]
    return np.vstack([caught, np.zeros((300 - len(caught), occasions), bool)]) * 1


@CASES.add
def animals_never_caught() -> pm.Model:
    """Bounded priors, and a bounded likelihood in a Potential."""
    times = captures(2, 5).sum(1)
    with pm.Model() as model:
        exists = pm.Uniform("exists")
        eta = pm.math.logit(pm.Uniform("p")) + pm.Uniform("sd", 0, 5) * pm.Normal(
            "shyness", shape=300
        )
        present = pt.log(exists) + pm.logp(pm.Binomial.dist(5, logit_p=eta), times)
        pm.Potential("y", pt.where(times > 0, present, pt.logaddexp(present, pt.log1p(-exists))))
    return model


@CASES.add
def trend_with_bends() -> pm.Model:
    """Laplace priors on changes of slope, a multiplicative season, and a constant Potential."""
    rng, t = np.random.default_rng(4), np.linspace(0, 1, 600)
    bends = np.maximum(t[:, None] - np.linspace(0.05, 0.8, 20), 0)
    angles = 2 * np.pi * np.outer(np.arange(600), np.arange(1, 13) / 30)
    waves = np.hstack([np.sin(angles), np.cos(angles)])
    y = (0.1 + 0.3 * t + 0.5 * bends[:, 10]) * (1 + waves @ rng.normal(0, 0.1, 24)) + rng.normal(
        0, 0.04, 600
    )
    with pm.Model() as model:
        trend = (
            pm.Normal("level", 0, 5)
            + pm.Normal("slope", 0, 5) * t
            + bends @ pm.Laplace("bend", 0, 0.05, shape=20)
        )
        pm.Normal(
            "y",
            trend * (1 + waves @ pm.Normal("season", 0, 10, shape=24)),
            pm.HalfNormal("sd", 0.5),
            observed=y,
        )
        pm.Potential("constant", pt.constant(-0.7))
    return model


@CASES.add
def exam_items() -> pm.Model:
    """Abilities and discriminations whose scales trade off, under half-Cauchy priors."""
    rng = np.random.default_rng(4)
    y = (
        rng.logistic(
            rng.lognormal(0, 0.4, (20, 1)) * (rng.normal(size=100) - rng.normal(0, 1.5, (20, 1)))
        )
        > 0
    )
    with pm.Model() as model:
        ability = pm.Normal("ability", 0, pm.HalfCauchy("ability_sd", 2), shape=100)
        sharpness = pm.LogNormal("sharpness", 0, pm.HalfCauchy("sharpness_sd", 2), shape=(20, 1))
        hardness = pm.Normal(
            "hardness", pm.Normal("mean", 0, 5), pm.HalfCauchy("hardness_sd", 2), shape=(20, 1)
        )
        pm.Bernoulli("y", logit_p=sharpness * (ability - hardness), observed=y)
    return model


@CASES.add
def varying_noise() -> pm.Model:
    """One approximate Gaussian process for the mean, and one for the log of the noise."""
    rng, x = np.random.default_rng(5), np.linspace(-1, 1, 130)
    y = rng.normal(
        np.sin(7 * x) * np.exp(-6 * x**2), 0.03 + 0.4 * np.exp(-4 * (x - 0.2) ** 2) * (x > -0.5)
    )

    def smooth(name: str, terms: int) -> pt.TensorVariable:
        kernel = pm.HalfNormal(f"{name}_sd", 2) ** 2 * pm.gp.cov.ExpQuad(
            1, pm.InverseGamma(f"{name}_length", 3, 0.8)
        )
        return pm.Normal(f"{name}_mean", 0, 2) + pm.gp.HSGP([terms], c=1.5, cov_func=kernel).prior(
            name, x[:, None]
        )

    with pm.Model() as model:
        pm.Normal("y", smooth("f", 30), pt.exp(smooth("g", 15)), observed=y)
    return model


@CASES.add
def sparse_neighbours() -> pm.Model:
    return car(is_sparse=True)


@CASES.add
def sparse_design() -> pm.Model:
    return one_grouping(is_sparse=True)


@CASES.add
def synthetic_control() -> pm.Model:
    rng = np.random.default_rng(8)
    X = (
        5000
        + rng.normal(0, 600, 12)
        + np.cumsum(rng.normal(0, 60, (40, 2)), 0) @ rng.uniform(0.5, 1.5, (2, 12))
    )
    X += rng.normal(0, 40, (40, 12))
    with pm.Model() as model:
        pm.Normal(
            "y",
            X @ pm.Dirichlet("w", np.ones(12)),
            pm.HalfNormal("sd"),
            observed=rng.normal(X[:, :3] @ [0.5, 0.3, 0.2], 40),
        )
    return model


@CASES.add
def ring() -> pm.Model:
    with pm.Model() as model:
        pm.Normal("y", (pm.Normal("x", shape=2) ** 2).sum(), 0.1, observed=4.0)
    return model


@CASES.add
def sum_in_a_python_loop() -> pm.Model:
    """One parameter, and a graph of some thousands of nodes."""
    replies = np.array([16, 18, 22, 25, 27])
    with pm.Model() as model:
        rate = pm.Uniform("rate")
        terms = [
            sum(
                special.gammaln(n + 1)
                - special.gammaln(n - k + 1)
                + k * pt.log(rate)
                + (n - k) * pt.log1p(-rate)
                for k in replies
            )
            for n in range(27, 150)
        ]
        pm.Potential("y", pt.logsumexp(pt.stack(terms)))
    return model


@CASES.add
def map_with_a_soft_sum() -> pm.Model:
    """A disease map as ported from Stan: differences in a Potential, and a sum near zero."""
    rng, area = np.random.default_rng(9), np.arange(900).reshape(30, 30)
    left, right = (
        np.r_[area[:-1].ravel(), area[:, :-1].ravel()],
        np.r_[area[1:].ravel(), area[:, 1:].ravel()],
    )
    y = rng.poisson(
        4
        * np.exp(
            0.6 * np.sin(area // 30 / 4) * np.cos(area % 30 / 5) + rng.normal(0, 0.3, area.shape)
        )
    ).ravel()
    with pm.Model() as model:
        smooth, share = pm.Flat("smooth", shape=900), pm.Beta("share", 0.5, 0.5)
        pm.Potential("neighbours", -0.5 * ((smooth[left] - smooth[right]) ** 2).sum())
        pm.Normal("sum", smooth.sum(), 0.9, observed=0)
        both = pt.sqrt(1 - share) * pm.Normal("rough", shape=900) + pt.sqrt(share / 0.8) * smooth
        pm.Poisson("y", 4 * pt.exp(pm.Normal("a") + pm.HalfNormal("sd") * both), observed=y)
    return model
