"""``diagnose_many`` and ``sample_many`` against nutpie on a model that was compiled once.

    python -m benchmarks.many [COUNT]

Each side runs on one core, and then on two: we with two workers, and nutpie with two threads for
its four chains. Our times are of the whole call, with the building of graphs and the start of the
workers. Nutpie's are medians over the first data sets, and leave its compiling out.
"""

import logging
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import nutpie
import pandas as pd
from threadpoolctl import threadpool_limits

import pymc_normality as pmn
from benchmarks._shared import print_table, seconds, setting
from reference_models.designs import REGRESSIONS, TRIALS, Design

NUTPIE_RUNS = 25
CORES = (1, 2)


def ours(function: Any, model: Any, datasets: list[Any], cores: int) -> float:
    """Return the seconds for each data set, all of which must get a verdict and have no error."""
    call = partial(function, model, datasets, random_seed=0, progressbar=False)
    start = time.perf_counter()
    with threadpool_limits(1):
        if cores == 1:
            table = call()
        else:
            with ProcessPoolExecutor(cores) as pool:
                table = call(executor=pool)
    assert table["error"].isna().all()
    return (time.perf_counter() - start) / len(datasets)


def theirs(compiled: Any, datasets: list[Any], cores: int) -> float:
    def sample(data: dict[str, np.ndarray]) -> None:
        nutpie.sample(compiled.with_data(**data), chains=4, cores=cores, seed=0, progress_bar=False)

    sample(datasets[0])
    return float(np.median([seconds(partial(sample, data)) for data in datasets[:NUTPIE_RUNS]]))


def race(design: Design, count: int) -> list[dict[str, float]]:
    """Return the milliseconds for each data set and the ratios, with a row for each of CORES."""
    model, datasets = design.with_datasets(count)
    functions = (pmn.diagnose_many, pmn.sample_many)
    times = {(f, n): ours(f, model, datasets, n) for f in functions for n in CORES}
    compiled = nutpie.compile_pymc_model(model)
    rows = []
    for cores in CORES:
        nutpie_time = theirs(compiled, datasets, cores)
        row = {"cores": cores, "nutpie, ms each": 1e3 * nutpie_time}
        for function in functions:
            name = f"`{function.__name__}`"
            row[f"{name}, ms"] = 1e3 * times[function, cores]
            row[f"{name}, times faster"] = nutpie_time / times[function, cores]
        rows.append(row)
    return rows


def main(count: int) -> None:
    logging.getLogger("pymc").setLevel(logging.ERROR)
    print(setting())
    kinds = {"regression": (REGRESSIONS, count), "in 12 groups": (TRIALS, max(count // 3, 1))}
    table = pd.DataFrame(
        {"kind": kind, "model": f"{family} {kind}"} | row
        for kind, (designs, size) in kinds.items()
        for family, design in designs.items()
        for row in race(design, size)
    )
    print_table(table.drop(columns="kind").round(1).to_dict("records"))
    for kind, rows in table[table["cores"] == 1].groupby("kind", sort=False):
        times, ratios = rows["`sample_many`, ms"], rows["`sample_many`, times faster"]
        print(
            f"{kind}, on one core: sample_many took {times.min():.1f} to {times.max():.1f} ms "
            f"each, {ratios.min():.1f} to {ratios.max():.1f} times less than nutpie."
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
