"""Time and memory of ``diagnose`` on large logistic regressions.

    python -m benchmarks.large [ROWSxCOLUMNS ...]

Time is also given in products X'X: the median of three before and three after. Each size runs
in a new process.
"""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pymc as pm
from scipy.special import expit

import pymc_normality as pmn
from benchmarks._shared import seconds, setting

SIZES = "50000x50 50000x500 10000x1500 10000x5000"


def peak_gib() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**30


def measure(rows: int, columns: int) -> str:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, columns))
    y = rng.binomial(1, expit(x @ rng.normal(0, columns**-0.5, columns)))
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.math.dot(x, pm.Normal("beta", shape=columns)), observed=y)
    before, reports = peak_gib(), []
    products = [seconds(lambda: x.T @ x) for _ in range(3)]
    took = seconds(lambda: reports.append(pmn.diagnose(model, random_seed=0, progressbar=False)))
    peak = peak_gib()
    single = np.median(products + [seconds(lambda: x.T @ x) for _ in range(3)])
    return (
        f"{rows:>7} x {columns:<4} {took:6.1f} s = {took / single:6,.0f} products of "
        f"{single:.3f} s; peak {peak:.2f} GiB ({before:.2f} before); {reports[0].verdict}, "
        f"cdf_error {reports[0].cdf_error:.3f}"
    )


if __name__ == "__main__":
    print(setting())
    for size in sys.argv[1:] or SIZES.split():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            print(pool.submit(measure, *map(int, size.split("x"))).result(), flush=True)
