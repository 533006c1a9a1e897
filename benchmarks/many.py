"""``diagnose_many`` on small Poisson and logistic regressions, against warm runs of NUTS.

    python -m benchmarks.many [COUNT]

It runs in this process, and then with two workers, which is as many cores as NUTS has. NUTS runs on
the first few data sets in two ways: ``pm.set_data`` and ``pm.sample`` with warm caches, and nutpie
called directly on a model that was compiled once.
"""

import logging
import sys
import time
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import partial

import numpy as np
import nutpie
import pymc as pm
from scipy.special import expit
from threadpoolctl import threadpool_limits

import pymc_normality as pmn
from benchmarks._shared import nuts, seconds, setting


def dataset(rng: np.random.Generator, family: str) -> dict[str, np.ndarray]:
    """An intercept and three predictors, with 50 to 300 rows."""
    rows = rng.integers(50, 301)
    x = np.column_stack([np.ones(rows), rng.normal(size=(rows, 3))])
    eta = x @ rng.normal(0, 0.5, 4)
    y = rng.poisson(np.exp(1 + eta)) if family == "Poisson" else rng.binomial(1, expit(eta))
    return {"x": x, "y": y.astype("int32")}


def main(count: int, family: str) -> None:
    logging.getLogger("pymc").setLevel(logging.ERROR)
    rng = np.random.default_rng(0)
    datasets = [dataset(rng, family) for _ in range(count)]
    with pm.Model() as model:
        x, y = (pm.Data(name, values) for name, values in datasets[0].items())
        eta = x @ pm.Normal("beta", 0, 2.5, shape=4)
        if family == "Poisson":
            pm.Poisson("outcome", pm.math.exp(eta), observed=y)
        else:
            pm.Bernoulli("outcome", logit_p=eta, observed=y)

    def ours(executor: Executor | None) -> float:
        start = time.perf_counter()
        table = pmn.diagnose_many(
            model, datasets, executor=executor, random_seed=0, progressbar=False
        )
        each = (time.perf_counter() - start) / count
        verdicts = table["verdict"].value_counts().to_dict()
        print(f"{family}, {2 if executor else 1} process(es): {1e3 * each:.1f} ms each;", verdicts)
        return each

    alone = ours(None)
    with ProcessPoolExecutor(2, initializer=threadpool_limits, initargs=(1,)) as pool:
        paired = ours(pool)

    compiled = nutpie.compile_pymc_model(model)

    def through_pymc(data: dict) -> None:
        pm.set_data(data, model=model)
        nuts(model)

    def directly(data: dict) -> None:
        nutpie.sample(compiled.with_data(**data), chains=4, cores=2, seed=0, progress_bar=False)

    for name, sample, runs in (("pm.sample", through_pymc, 3), ("nutpie itself", directly, 25)):
        sample(datasets[0])
        warm = np.median([seconds(partial(sample, data)) for data in datasets[:runs]])
        print(
            f"  {name}: {1e3 * warm:.0f} ms each, {warm / alone:.1f} times one process and "
            f"{warm / paired:.1f} times two"
        )


if __name__ == "__main__":
    print(setting())
    for family in ("Poisson", "logistic"):
        main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000, family)
