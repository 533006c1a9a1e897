"""The least effective draws a second of ``pmn.sample``, beside nutpie's.

    python -m benchmarks.sampling [CASE ...] [--seed N] [--clock]

Every run has 4 chains of 1,000 draws. Its effective size is the least of ArviZ's bulk and tail
sizes over all free scalars. Each library gets a new process with empty compile caches for each
model, and is timed after its imports. Seconds are those of the processor, summed over threads and
child processes; --clock takes the clock's. nutpie 0.16.11 or later is needed.
"""

import argparse
import json
import os
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import arviz as az
import nutpie
import pymc as pm

import pymc_normality as pmn
from benchmarks._shared import in_new_process, setting
from benchmarks.hierarchies import models
from reference_models import corpus

CASES = corpus.CASES | models.CASES
CHOSEN = ("lasso_kink", "funnel", "pastes_nested", "bacteria", "coal_walk")
Timed = Callable[[Callable[[], Any]], tuple[Any, float]]
# A name, the draws, the seconds before the drawing began, and those of the drawing.
Runs = Iterator[tuple[str, Any, float, float]]


def timed(work: Callable[[], Any], clock: bool) -> tuple[Any, float]:
    now = time.perf_counter if clock else lambda: sum(os.times()[:4])
    start = now()
    return work(), now() - start


def ours(model: pm.Model, seed: int, timed: Timed) -> Runs:
    options = {"random_seed": seed, "progressbar": False}
    report, screening = timed(partial(pmn.diagnose, model, **options))
    for method in ("auto", "nuts"):
        idata, drawing = timed(partial(pmn.sample, report, method=method, **options))
        route = idata["posterior"].attrs["method"]
        yield f"pmn.sample, {route}{' (forced)' * (method == 'nuts')}", idata, screening, drawing
        if route == "nuts":
            return


def theirs(model: pm.Model, seed: int, timed: Timed) -> Runs:
    compiled, compiling = timed(partial(nutpie.compile_pymc_model, model))
    sample = partial(nutpie.sample, compiled, chains=4, cores=2, seed=seed, progress_bar=False)
    for name, adaptation in (("default", "diag"), ("low_rank", "low_rank")):
        idata, drawing = timed(partial(sample, draws=1000, adaptation=adaptation))
        yield f"nutpie, {name}", idata, compiling, drawing


def least_size(model: pm.Model, idata: Any) -> float:
    names = [rv.name for rv in model.free_RVs]
    bulk = az.ess(idata, var_names=names, method="bulk")
    tail = az.ess(idata, var_names=names, method="tail", prob=(0.05, 0.95))
    return min(float(sizes[name].min()) for sizes in (bulk, tail) for name in names)


def measure(args: argparse.Namespace) -> None:
    """In the child process."""
    warnings.simplefilter("ignore")
    model, runs = CASES[args.cases[0]](), {"ours": ours, "theirs": theirs}[args.child]
    for name, idata, before, drawing in runs(model, args.seed, partial(timed, clock=args.clock)):
        divergent = int(idata["sample_stats"]["diverging"].sum())
        print(json.dumps([name, least_size(model, idata), divergent, before, drawing]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CHOSEN)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--clock", action="store_true")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    if (args := parser.parse_args()).child:
        return measure(args)
    print(setting())
    print(
        "| model | sampler | effective draws | divergent | screening or compiling, s | drawing, s "
        "| a second, in all | a second, drawing alone |\n" + "|---" * 8 + "|"
    )
    for case in args.cases:
        for child in ("ours", "theirs"):
            arguments = [
                case,
                "--child",
                child,
                "--seed",
                str(args.seed),
                *["--clock"] * args.clock,
            ]
            lines = in_new_process(__spec__.name, arguments)
            for name, size, divergent, before, drawing in map(json.loads, lines):
                print(
                    f"| {case} | {name} | {size:,.0f} | {divergent} | {before:.1f} | {drawing:.1f} "
                    f"| {size / (before + drawing):,.0f} | {size / drawing:,.0f} |",
                    flush=True,
                )
    return None


if __name__ == "__main__":
    main()
