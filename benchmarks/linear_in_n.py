"""Time and peak memory of curvature and influence at 10,000 and 100,000 observations.

Run ``python -m benchmarks.linear_in_n``. Each figure includes the search for the mode. Memory is
the peak that tracemalloc sees, which covers NumPy's arrays, in a second run that is not timed.
"""

import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np
import pymc as pm

import pymc_normality as pmn
from benchmarks._shared import setting

SIZES = (10_000, 100_000)
BETA = np.array([0.5, -0.3, 0.2, 0.1, -0.4])


def build(kind: str, n: int) -> pm.Model:
    """A model with five parameters in its mean, and data drawn from it."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, BETA.size))
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 2, shape=BETA.size)
        risk, true = pm.math.exp(x @ beta), np.exp(x @ BETA)
        if kind == "nonlinear":
            pm.Normal("y", risk, pm.HalfNormal("sigma", 2), observed=rng.normal(true))
        elif kind == "logistic":
            pm.Bernoulli("y", logit_p=x @ beta, observed=rng.random(n) < true / (1 + true))
        elif kind == "matched":
            waits = rng.exponential(1 / true).reshape(-1, 5)
            cases = waits == waits.min(axis=1, keepdims=True)
            pmn.MatchedCaseControl("y", risk, sets=np.arange(n) // 5, observed=cases.ravel())
        else:
            waits, ends = rng.exponential(1 / true), rng.exponential(3, n)
            pmn.CoxRegression("y", risk, time=np.minimum(waits, ends), observed=waits < ends)
    return model


def measure(job: Callable[[], object]) -> tuple[float, float]:
    """Seconds and megabytes."""
    start = time.perf_counter()
    job()
    seconds = time.perf_counter() - start
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6


JOBS = [
    ("curvature, nonlinear normal", "nonlinear", pmn.curvature),
    ("influence, nonlinear normal", "nonlinear", pmn.influence),
    ("influence with Newton, logistic", "logistic", partial(pmn.influence, newton=True)),
    ("influence, matched sets of five", "matched", pmn.influence),
    ("influence, Cox regression", "cox", pmn.influence),
]


def main() -> None:
    print(setting(), end="\n\n")
    columns = [f"{unit} at {n:,}" for unit in ("seconds", "MB") for n in SIZES]
    print(f"| job | {' | '.join(columns)} |\n|---|{'---:|' * len(columns)}")
    for title, kind, method in JOBS:
        method(build(kind, 500), random_seed=0)  # first calls import modules
        runs = [measure(partial(method, build(kind, n), random_seed=0)) for n in SIZES]
        figures = [f"{run[0]:.1f}" for run in runs] + [f"{run[1]:.0f}" for run in runs]
        print(f"| {title} | {' | '.join(figures)} |", flush=True)


if __name__ == "__main__":
    main()
