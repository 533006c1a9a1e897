"""Race ``diagnose`` against NUTS.

    python -m benchmarks.speed corpus|hierarchies|expensive|long [POSTERIORDB_DATA]
                               [--only CASE ...] [--limit SECONDS] [--repeat] [--warm] [--laplace]

Each contender gets a new process with empty compile caches for each model. "First" is its first
call there, after its imports; "repeat" is a second call, on the same model built anew. A run that
passes the limit counts as the limit, and one that fails is left out. --laplace adds
``pymc_extras.fit_laplace`` to the race. On the hierarchies, "nested" is ``marginalize="auto"``.
With --warm the models share their compile caches, as they would on a user's machine. "Draws" is the
further time for 1,000 corrected draws, or on the long tables for 4,000 draws as the report advises.
"""

import argparse
import importlib
import os
import signal
import subprocess
import sys
import tempfile
import warnings
from functools import partial

import numpy as np
import pandas as pd

from benchmarks._shared import nuts, seconds, setting
from reference_models import corpus

MODULES = {
    "diagnose": "pymc_normality",
    "nested": "pymc_normality",
    "nuts": "nutpie",
    "laplace": "pymc_extras",
}
SUITES = {
    "corpus": "reference_models.corpus",
    "hierarchies": "benchmarks.hierarchies.models",
    "expensive": "benchmarks.expensive_models",
    "long": "benchmarks.long_tables",
}
DRAWS = {"long": 4000}


def run(args: argparse.Namespace, cases: dict) -> None:
    """In the child process: print each time as soon as it is known."""
    warnings.simplefilter("ignore")
    module = importlib.import_module(MODULES[args.child])
    importlib.import_module("arviz")
    options = {"random_seed": 0, "progressbar": False}
    reports = []
    work = {
        "diagnose": lambda model: reports.append(module.diagnose(model, **options)),
        "nested": lambda model: module.diagnose(model, marginalize="auto", **options),
        "nuts": nuts,
        "laplace": lambda model: module.fit_laplace(model=model, **options),
    }[args.child]
    for stage in ("first", "repeat")[: 1 + args.repeat]:
        model = cases[args.only[0]]()
        print("time", stage, "started", flush=True)
        signal.alarm(args.limit)
        print("time", stage, seconds(partial(work, model)), flush=True)
    if reports and (reports[0].advice == "corrected" or args.suite == "long"):
        draw = partial(reports[0].sample, DRAWS.get(args.suite, 1000), **options)
        print("time", "draws", seconds(draw), flush=True)


def race(contender: str, name: str, args: argparse.Namespace, shared: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as empty:
        cache = shared if args.warm else empty
        fresh = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
        command = [
            sys.executable,
            "-m",
            __spec__.name,
            *sys.argv[1:],
            "--only",
            name,
            "--child",
            contender,
        ]
        child = subprocess.run(command, env=os.environ | fresh, capture_output=True, text=True)
    unfinished = args.limit if child.returncode == -signal.SIGALRM else np.nan
    lines = [line.split()[1:] for line in child.stdout.splitlines() if line.startswith("time ")]
    return {
        f"{contender}_{stage}": unfinished if x == "started" else float(x) for stage, x in lines
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=SUITES)
    parser.add_argument("folder", nargs="?")
    parser.add_argument("--only", nargs="+")
    parser.add_argument("--limit", type=int, default=40)
    parser.add_argument("--repeat", action="store_true")
    parser.add_argument("--warm", action="store_true")
    parser.add_argument("--laplace", action="store_true")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    args = parser.parse_args()
    cases = importlib.import_module(SUITES[args.suite]).CASES
    names = corpus.available(args.folder) if args.suite == "corpus" else cases
    if args.child:
        return run(args, cases)

    print(setting())
    rows, rivals = {}, ["nuts", "laplace"][: 1 + args.laplace]
    ours = ["diagnose", "nested"][: 1 + (args.suite == "hierarchies")]
    with tempfile.TemporaryDirectory() as shared:
        for name in args.only or names:
            times = (race(who, name, args, shared) for who in ours + rivals)
            row = rows[name] = {key: x for each in times for key, x in each.items()}
            print(f"{name:26}", *(f"{key} {x:.2f}" for key, x in row.items()), flush=True)
    table = pd.DataFrame(rows).T
    print("\nMedian seconds\n" + table.median().round(2).to_string())
    ratios = {
        f"{rival} / {who}, {stage}": table[f"{rival}_{stage}"] / table[f"{who}_{stage}"]
        for who in ours
        for rival in rivals
        for stage in ("first", "repeat")[: 1 + args.repeat]
    }
    if "diagnose_draws" in table:
        both = table["diagnose_first"] + table["diagnose_draws"]
        ratios["nuts / (diagnose + draws), first"] = table["nuts_first"] / both
        ratios["draws / diagnose, first"] = table["diagnose_draws"] / table["diagnose_first"]
    if len(table) < 10:
        print("\n" + pd.DataFrame(ratios).T.round(2).to_string() + "\n")
    for label, x in ratios.items():
        print(
            f"{label}: median {x.median():.1f}, least {x.min():.1f} ({x.idxmin()}), "
            f"over {x.count()} models"
        )


if __name__ == "__main__":
    main()
