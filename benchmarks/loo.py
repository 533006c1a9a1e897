"""Measure ``pmn.loo``, in CPU time.

python -m benchmarks.loo time [MODEL ...]     against ``diagnose``, on the hierarchies
python -m benchmarks.loo errors [SEED ...]    against the truths of the tests
"""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import pymc_normality as pmn
from benchmarks._shared import setting
from benchmarks.hierarchies.models import CASES
from pymc_normality._model.graphs.cache import forget
from reference_models import cross_validation

KNOWN = [
    *(
        cross_validation.counts,
        cross_validation.binary,
        cross_validation.binary_by_cluster,
        cross_validation.two_modes,
        cross_validation.outlier,
    ),
    *(
        cross_validation.casting_vote,
        cross_validation.sign_from_one_reading,
        cross_validation.phase,
    ),
    *(
        cross_validation.nested,
        cross_validation.crossed_by_row,
        cross_validation.slopes_by_visit,
        cross_validation.walk,
        cross_validation.walk_by_stretch,
    ),
    *(
        cross_validation.crossed,
        cross_validation.crossed_counts_by_row,
        cross_validation.field,
        cross_validation.grouseticks,
    ),
]


def timed(function: Callable[..., Any], *arguments: Any, seed: int = 1) -> tuple[Any, float]:
    forget()  # or one call would use the graphs that another built
    start = time.process_time()
    found = function(*arguments, random_seed=seed, progressbar=False)
    return found, time.process_time() - start


def summary(result: Any) -> str:
    return f"largest k-hat {result.pareto_k.max():.2f}" + ", with a warning" * result.warning


def times(names: list[str]) -> None:
    timed(pmn.loo, cross_validation.counts()[0])  # so that no import is timed
    rows = []
    warned = 0
    for name in names or CASES:
        plain, nested = (
            timed(partial(pmn.diagnose, marginalize=x), CASES[name]())[1] for x in (None, "auto")
        )
        try:
            result, seconds = timed(pmn.loo, CASES[name]())
        except pmn.NormalityError as error:
            print(f"{name:22} {error}")
            continue
        warned += bool(result.warning)
        rows.append((seconds, seconds / plain, seconds / nested))
        figures = f"diagnose {plain:4.1f} s, nested {nested:4.1f} s, loo {seconds:4.1f} s"
        print(f"{name:22} {figures}, {summary(result)}", flush=True)
    figures = "{:.1f} s, {:.2f} times diagnose, {:.2f} times the nested one"
    print(f"Medians of {len(rows)} models:", figures.format(*np.median(rows, 0)))
    print("Maxima:", figures.format(*np.max(rows, 0)))
    print(f"Models with a warning: {warned}")


def errors(seeds: list[str]) -> None:
    worst = []
    warned = 0
    for case in KNOWN:
        model, groups, truth = case()
        for seed in map(int, seeds or ["1"]):
            result, seconds = timed(pmn.loo, model, groups, seed=seed)
            gaps = np.ravel(cross_validation.pointwise(result)) - truth
            worst.append(np.nanmax(abs(gaps)))
            warned += bool(result.warning)
            figures = f"worst unit {worst[-1]:.3f}, sum {np.nansum(gaps):+.2f}"
            print(f"{case.__name__:22} {figures}, {seconds:4.1f} s, {summary(result)}", flush=True)
    print(f"In {len(worst)} runs the worst unit is off by {max(worst):.3f}. Warnings: {warned}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", pmn.NormalityWarning)
    print(setting())
    {"time": times, "errors": errors}[sys.argv[1]](sys.argv[2:])
