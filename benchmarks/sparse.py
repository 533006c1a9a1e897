"""The time of a model with a sparse matrix, over that of the same model with a dense one.

    python -m benchmarks.sparse [CASE ...]

Each time is the median processor time over three seeds, after a call that fills the graph cache.
The two forms take turns, and each call gets a newly built model.
"""

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import pymc_normality as pmn
from benchmarks._shared import print_table, setting
from reference_models.sparse import TWINS, bambi_crossed

CASES = {**TWINS, "bambi_crossed": bambi_crossed}
SEEDS = 3


def median_seconds(call: Callable[..., Any], build: Callable[[bool], Any]) -> np.ndarray:
    """Return the time of the call for the sparse model and for the dense one."""
    seconds = np.empty((SEEDS + 1, 2))
    for seed, form in np.ndindex(seconds.shape):
        model = build(form == 0)
        start = time.process_time()
        call(model=model, random_seed=seed, progressbar=False)
        seconds[seed, form] = time.process_time() - start
    return np.median(seconds[1:], axis=0)


def row(case: str) -> dict[str, str]:
    """Return the ratio of the times for each call, and in brackets the dense model's seconds."""
    cells = {"model": f"`{case}`"}
    for call in (pmn.sample, pmn.loo):
        sparse, dense = median_seconds(call, CASES[case])
        cells[f"`pmn.{call.__name__}`"] = f"{sparse / dense:.2f} ({dense:.2f} s)"
    return cells


def main(cases: list[str]) -> None:
    warnings.simplefilter("ignore")
    print(setting())
    print_table(map(row, cases))


if __name__ == "__main__":
    main(sys.argv[1:] or list(CASES))
