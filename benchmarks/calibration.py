"""Simulation-based calibration of our own draws, on ten varied models.

    python -m benchmarks.calibration [SIMULATIONS] [MODEL ...]

Models whose data sets are mostly fitted alone get a quarter of the simulations. It uses two
workers.
"""

import logging
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats
from threadpoolctl import threadpool_limits

import pymc_normality as pmn
from benchmarks._shared import print_table, setting
from pymc_normality._many.calibration.simulation import Simulator
from pymc_normality._many.job import Source


def predictors(rows: int, columns: int) -> np.ndarray:
    others = np.random.default_rng(0).normal(size=(rows, columns - 1))
    return np.column_stack([np.ones(rows), others])


def sparse_logistic() -> None:
    """Thirty rows, which are often separated."""
    eta = predictors(30, 4) @ pm.Normal("beta", 0, 2, shape=4)
    pm.Bernoulli("y", logit_p=eta, observed=np.zeros(30))


def short_regression() -> None:
    """Ten rows for three coefficients and a scale."""
    mean = predictors(10, 3) @ pm.Normal("beta", 0, 2, shape=3)
    pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=np.zeros(10))


def negative_binomial() -> None:
    mean = pt.exp(1 + predictors(60, 3) @ pm.Normal("beta", 0, 0.5, shape=3))
    pm.NegativeBinomial("y", mu=mean, alpha=pm.Gamma("alpha", 3, 1), observed=np.zeros(60))


def centred_schools() -> None:
    effects = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), shape=8)
    pm.Normal("y", effects, [15, 10, 16, 11, 9, 11, 10, 18], observed=np.zeros(8))


def poisson_groups() -> None:
    group = np.repeat(np.arange(12), 5)
    effects = pm.HalfNormal("tau", 0.7) * pm.Normal("z", shape=12)
    eta = predictors(60, 2) @ pm.Normal("beta", 0, 0.7, shape=2) + effects[group]
    pm.Poisson("y", pt.exp(eta), observed=np.zeros(60))


def censored_weibull() -> None:
    scale = pt.exp(predictors(40, 2) @ pm.Normal("beta", 0, 0.5, shape=2))
    times = pm.Weibull.dist(pm.LogNormal("shape", 0.3, 0.3), scale)
    pm.Censored("y", times, lower=None, upper=1.5, observed=np.ones(40))


def saturation() -> None:
    """Michaelis and Menten's curve, with few doses."""
    dose = np.repeat([0.1, 0.3, 1.0, 3.0], 3)
    mean = pm.LogNormal("top", 1, 0.5) * dose / (pm.LogNormal("half", 0, 1) + dose)
    pm.Normal("y", mean, pm.LogNormal("sigma", -1.5, 0.5), observed=np.zeros(12))


def ordered_mixture() -> None:
    ordered = pm.distributions.transforms.ordered
    means = pm.Normal("means", 0, 2, shape=2, transform=ordered, initval=[-1, 1])
    weights = pm.Dirichlet("weights", [3, 3])
    pm.NormalMixture("y", weights, means, 1.0, observed=np.zeros(40))


def correlated_slopes() -> None:
    group = np.repeat(np.arange(10), 6)
    x = predictors(60, 2)
    factor, _, _ = pm.LKJCholeskyCov("factor", n=2, eta=2, sd_dist=pm.HalfNormal.dist(1))
    slopes = pm.Normal("beta", shape=2) + pm.Normal("z", shape=(10, 2)) @ factor.T
    mean = (slopes[group] * x).sum(axis=1)
    pm.Normal("y", mean, pm.LogNormal("sigma", -0.5, 0.3), observed=np.zeros(60))


def change_point() -> None:
    year = pm.DiscreteUniform("year", 0, 29)
    rates = pm.Gamma("rates", 2, 0.5, shape=2)
    pm.Poisson("y", pt.switch(np.arange(30) < year, rates[0], rates[1]), observed=np.zeros(30))


IN_BATCHES = [
    sparse_logistic,
    short_regression,
    negative_binomial,
    censored_weibull,
    saturation,
    centred_schools,
    poisson_groups,
]
ALONE = [ordered_mixture, correlated_slopes, change_point]


def exact_change_point_coverage(simulations: int) -> np.ndarray:
    """Return how often the closed-form 95% interval of each rate holds the truth.

    The data sets are those that ``pmn.calibrate`` simulates for ``change_point`` at seed 0. Given
    the year, each rate has a gamma posterior.
    """
    with pm.Model() as model:
        change_point()
    simulator = Simulator(Source.of(model, 0), ["year", "rates"])
    is_early = np.arange(30) < np.arange(30)[:, None]
    periods = np.stack([is_early, ~is_early], axis=1)  # (years, rates, observations)
    covered = []
    for position in range(simulations):
        truth, data = simulator.draw(position)
        [counts] = data.values()
        shapes = 2 + periods @ counts
        rates = 0.5 + periods.sum(axis=-1)
        years = special.softmax(np.sum(special.gammaln(shapes) - shapes * np.log(rates), axis=1))
        ranks = years @ stats.gamma(shapes, scale=1 / rates).cdf(truth["rates"])
        covered.append(np.abs(ranks - 0.5) <= 0.475)
    return np.mean(covered, axis=0)


def calibrated(build: Callable[[], None], simulations: int, pool: Any) -> dict[str, Any]:
    """Return a model's row of the table, with the different warnings of its fits."""
    with pm.Model() as model:
        build()
    start = time.perf_counter()
    found = pmn.calibrate(model, simulations, executor=pool, random_seed=0, progressbar=False)
    summary = found.summary()
    fits = found.fits
    return {
        "model": f"`{build.__name__}`",
        "simulations": f"{simulations:,}",
        "scalars calibrated": f"{summary['calibrated'].sum()} of {len(summary)}",
        "coverage of 95% intervals": (
            f"{summary['coverage'].min():.3f} to {summary['coverage'].max():.3f}"
        ),
        "largest gap": f"{summary['largest_gap'].max():.3f}",
        "seconds": round(time.perf_counter() - start),
        "failed": found.failed,
        "ran NUTS": (fits["method"] == "nuts").sum(),
        "warned": fits["warning"].notna().sum(),
        "warnings": " ".join(" ".join(fits["warning"].dropna().unique()).split()),
    }


def main(simulations: int, names: list[str]) -> None:
    logging.getLogger("pymc").setLevel(logging.ERROR)
    print(setting())
    counts = dict.fromkeys(IN_BATCHES, simulations) | dict.fromkeys(ALONE, simulations // 4)
    builds = [build for build in counts if not names or build.__name__ in names]
    with ProcessPoolExecutor(2, initializer=threadpool_limits, initargs=(1,)) as pool:
        print_table(calibrated(build, counts[build], pool) for build in builds)
    if change_point in builds:
        first, second = exact_change_point_coverage(counts[change_point])
        print(f"The closed form of change_point covers its rates in {first:.3f} and {second:.3f}.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000, sys.argv[2:])
