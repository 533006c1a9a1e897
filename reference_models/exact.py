"""Models outside the corpus whose posteriors can be drawn exactly.

``EXACT`` maps a name to a function that returns the model and independent draws
of its free variables. Nothing here uses the package.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.random import Generator
from scipy.special import logsumexp

Draws = dict[str, np.ndarray]
DRAWS = 40_000
EXACT = {}


def exact(build: Callable[[Generator], Draws]) -> Callable[[], tuple[pm.Model, Draws]]:
    def built() -> tuple[pm.Model, Draws]:
        with pm.Model() as model:
            draws = build(np.random.default_rng(0))
        return model, {rv.name: draws[rv.name] for rv in model.free_RVs}

    EXACT[build.__name__] = built
    return built


def on_grid(rng: Generator, grid: np.ndarray, logp: np.ndarray) -> np.ndarray:
    cdf = np.cumsum(np.exp(logp - logsumexp(logp)))
    return np.interp(rng.random(DRAWS), cdf, grid + (grid[1] - grid[0]) / 2)


def rates(rng: Generator, size: int, low: int, high: int) -> Draws:
    counts = rng.integers(low, high, size)
    pm.Poisson("y", pm.Gamma("rate", 1, 1, shape=size), observed=counts)
    return {"rate": rng.gamma(1 + counts, 0.5, (DRAWS, size))}


@exact
def many_slightly_skewed(rng: Generator) -> Draws:
    return rates(rng, 400, 11, 20)


@exact
def many_skewed(rng: Generator) -> Draws:
    return rates(rng, 200, 0, 3)


@exact
def many_heavy_tails(rng: Generator) -> Draws:
    pm.StudentT("x", nu=5, shape=150)
    return {"x": rng.standard_t(5, (DRAWS, 150))}


def regression(rng: Generator, rows: int, columns: int) -> Draws:
    x = rng.normal(size=(rows, columns))
    y = x @ rng.normal(size=columns) + rng.normal(size=rows)
    pm.Normal("y", pt.dot(x, pm.Flat("beta", shape=columns)), pm.HalfFlat("sigma"), observed=y)
    estimate, rss = np.linalg.lstsq(x, y)[:2]
    sigma = np.sqrt(rss / rng.chisquare(rows - columns - 1, DRAWS))
    noise = rng.normal(size=(DRAWS, columns)) @ np.linalg.cholesky(np.linalg.inv(x.T @ x)).T
    return {"beta": estimate + sigma[:, None] * noise, "sigma": sigma}


@exact
def long_regression(rng: Generator) -> Draws:
    return regression(rng, 1500, 60)


@exact
def wide_regression(rng: Generator) -> Draws:
    return regression(rng, 400, 200)


@exact
def tiny_regression(rng: Generator) -> Draws:
    return regression(rng, 7, 2)


@exact
def joint_heavy_tails(rng: Generator) -> Draws:
    pm.MvStudentT("x", nu=6, mu=np.zeros(40), scale=np.eye(40))
    return {"x": rng.normal(size=(DRAWS, 40)) / np.sqrt(rng.chisquare(6, (DRAWS, 1)) / 6)}


def normal_mixture(rng: Generator, weights: Any, means: Any, sds: Any) -> Draws:
    x = pm.Flat("x", shape=np.shape(means)[1])
    parts = zip(weights, np.asarray(means, float), np.asarray(sds, float), strict=True)
    logps = [np.log(w) + pm.logp(pm.Normal.dist(mean, sd), x).sum() for w, mean, sd in parts]
    pm.Potential("density", pt.logsumexp(pt.stack(logps)))
    which = rng.choice(len(weights), DRAWS, p=weights)
    return {"x": rng.normal(np.asarray(means)[which], np.asarray(sds)[which, None])}


@exact
def spike_on_slab(rng: Generator) -> Draws:
    return normal_mixture(rng, [0.8, 0.2], np.zeros((2, 1)), [1, 300])


@exact
def spike_on_slab_in_eight(rng: Generator) -> Draws:
    return normal_mixture(rng, [0.8, 0.2], np.zeros((2, 8)), [1, 30])


@exact
def spike_on_slab_in_forty(rng: Generator) -> Draws:
    return normal_mixture(rng, [0.85, 0.15], np.zeros((2, 40)), [1, 5])


@exact
def spike_on_slab_in_one_of_many(rng: Generator) -> Draws:
    pm.Normal("rest", shape=50)
    return normal_mixture(rng, [0.8, 0.2], np.zeros((2, 1)), [1, 100]) | {
        "rest": rng.normal(size=(DRAWS, 50))
    }


@exact
def far_mode(rng: Generator) -> Draws:
    return normal_mixture(rng, [0.7, 0.3], [[0, 0, 0], [40, 0, 10]], [1, 1])


@exact
def low_wide_mode(rng: Generator) -> Draws:
    return normal_mixture(rng, [0.3, 0.7], [[0] * 4, [30] * 4], [0.1, 5])


@exact
def negligible_mode(rng: Generator) -> Draws:
    return normal_mixture(rng, [0.995, 0.005], [[0, 0], [8, 8]], [1, 1])


@exact
def second_mode_in_one_of_many(rng: Generator) -> Draws:
    means = np.zeros((2, 60))
    means[1, 17] = 12
    return normal_mixture(rng, [0.7, 0.3], means, [1, 1])


@exact
def sign_flip(rng: Generator) -> Draws:
    y = rng.normal(9, 1, size=20)
    pm.Normal("y", pm.Normal("x", 0.5, 5) ** 2, 1, observed=y)
    grid = np.linspace(-4, 4, 40_001)
    logp = -((grid - 0.5) ** 2) / 50 - ((y[:, None] - grid**2) ** 2).sum(axis=0) / 2
    return {"x": on_grid(rng, grid, logp)}


@exact
def change_point(rng: Generator) -> Draws:
    t = np.arange(40.0)
    y = rng.normal(2.0 * (t > 25))
    pm.Normal("y", pt.switch(t > pm.Normal("at", 20.5, 8), 2.0, 0.0), 1, observed=y)
    grid = np.linspace(-20, 60, 16_001)
    misfit = ((y[:, None] - 2.0 * (t[:, None] > grid)) ** 2).sum(axis=0)
    return {"at": on_grid(rng, grid, -((grid - 20.5) ** 2) / 128 - misfit / 2)}


@exact
def cut_off(rng: Generator) -> Draws:
    pm.Potential("wall", pt.switch(pm.Normal("x") > -1, 0, -np.inf))
    x = rng.normal(size=2 * DRAWS)
    return {"x": x[x > -1][:DRAWS]}


@exact
def cauchy(rng: Generator) -> Draws:
    pm.Cauchy("x", 1, 2)
    return {"x": 1 + 2 * rng.standard_cauchy(DRAWS)}


@exact
def many_categories(rng: Generator) -> Draws:
    counts = rng.integers(15, 60, 150)
    pm.Multinomial("y", counts.sum(), pm.Dirichlet("p", np.ones(150)), observed=counts)
    return {"p": rng.dirichlet(1 + counts, DRAWS)}


@exact
def sparse_categories(rng: Generator) -> Draws:
    counts = np.array([0, 1, 0, 30, 5])
    pm.Multinomial("y", counts.sum(), pm.Dirichlet("p", np.ones(5)), observed=counts)
    return {"p": rng.dirichlet(1 + counts, DRAWS)}


def groups(rng: Generator, count: int, spread: float, noise: float, centred: bool) -> Draws:
    y = rng.normal(0, np.hypot(spread, noise), count)
    scale = pm.HalfNormal("tau", 2)
    effects = pm.Normal("theta", 0, scale if centred else 1, shape=count)
    pm.Normal("y", effects if centred else scale * effects, noise, observed=y)
    grid = np.linspace(1e-4, 10, 40_001)
    variance = grid**2 + noise**2
    tau = on_grid(rng, grid, -(grid**2) / 8 - count * np.log(variance) / 2 - y @ y / variance / 2)
    shrink = (tau**2 / (tau**2 + noise**2))[:, None]
    theta = rng.normal(shrink * y, noise * np.sqrt(shrink))
    return {"tau": tau, "theta": theta if centred else theta / tau[:, None]}


@exact
def well_measured_groups(rng: Generator) -> Draws:
    return groups(rng, 80, 1.0, 0.05, centred=True)


@exact
def noisy_groups(rng: Generator) -> Draws:
    return groups(rng, 100, 1.0, 0.4, centred=True)


@exact
def few_noisy_groups(rng: Generator) -> Draws:
    return groups(rng, 8, 1.0, 0.45, centred=True)


@exact
def non_centred_groups(rng: Generator) -> Draws:
    return groups(rng, 25, 1.0, 1.0, centred=False)


def largest_gap(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The two-sample Kolmogorov distance of each column."""
    a, b = (np.sort(x.reshape(len(x), -1), axis=0).T for x in (a, b))
    at = np.linspace(0, a.shape[1] - 1, 400).astype(int)
    return np.array(
        [
            np.abs(y.searchsorted(x[at]) / y.size - at / x.size).max()
            for x, y in zip(a, b, strict=True)
        ]
    )


def true_errors(normal_draws: Any, exact_draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """``cdf_error`` and ``coverage_error`` of each scalar, from draws of both distributions."""
    cdf, coverage = [], []
    for name, truth in exact_draws.items():
        approximate = np.asarray(normal_draws[name])[0]
        low, high = np.quantile(approximate, [0.025, 0.975], axis=0)
        cdf.append(largest_gap(approximate, truth))
        coverage.append(np.ravel(np.abs(((low < truth) & (truth < high)).mean(axis=0) - 0.95)))
    return np.concatenate(cdf), np.concatenate(coverage)
