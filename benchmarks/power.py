"""The power of the manual's clustered trial: by ``sample_many``, by NUTS, and exactly.

    python -m benchmarks.power

All three use the same simulated trials, so they differ only by the Monte Carlo error of the draws.
"""

import time
from functools import partial

import numpy as np
import nutpie
import pandas as pd

import pymc_normality as pmn
from benchmarks._shared import print_table, setting
from docs import pages
from reference_models.trials import normal_hierarchy

LEVEL = 0.975


def main() -> None:
    print(setting())
    page = pages.run(pages.ROOT / "docs" / "cases" / "power.md").names
    model, trials, summarize = page["model"], page["trials"], page["summarize"]
    compiled = nutpie.compile_pymc_model(model)

    def by_nuts(seed: int, trial: dict[str, np.ndarray]) -> float:
        data = {name: values.astype(model[name].dtype) for name, values in trial.items()}
        idata = nutpie.sample(
            compiled.with_data(**data), chains=4, cores=2, seed=seed, progress_bar=False
        )
        return float(summarize(idata["posterior"])["benefit"])

    ours = partial(pmn.sample_many, model, trials, summarize, random_seed=1, progressbar=False)
    methods = {
        "exact": lambda: [1 - normal_hierarchy(**x).cdf["effect"](np.zeros(1))[0] for x in trials],
        "sample_many": lambda: ours()["benefit"],
        "nutpie": lambda: [by_nuts(seed, trial) for seed, trial in enumerate(trials)],
    }
    benefits = {}
    rows = []
    for name, method in methods.items():
        start = time.perf_counter()
        benefits[name] = np.asarray(method())
        success = benefits[name] > LEVEL
        errors = benefits[name] - benefits["exact"]
        rows.append(
            {
                "method": name,
                "power": f"{success.mean():.3f} ± {pd.Series(success).sem():.3f}",
                "trials decided otherwise": np.sum(success != (benefits["exact"] > LEVEL)),
                "rms error in the probability": f"{np.sqrt(np.mean(errors**2)):.4f}",
                "seconds": round(time.perf_counter() - start),
            }
        )
    print_table(rows)


if __name__ == "__main__":
    main()
