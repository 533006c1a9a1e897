"""Race ``diagnose`` against NUTS and ``fit_laplace`` over the corpus.

    python -m benchmarks.speed [POSTERIORDB_DATA] [--only CASE ...] [--limit SECONDS]

Each contender gets a new process with empty compile caches for each model. "First" is its first
call there, after its imports; "repeat" is a second call, on the same model built anew. A run that
passes the limit counts as the limit, and one that fails is left out.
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

from benchmarks import corpus
from benchmarks._shared import nuts, seconds, setting

MODULES = {"diagnose": "pymc_normality", "nuts": "nutpie", "laplace": "pymc_extras"}


def run(contender: str, name: str) -> None:
    """In the child process: print each time as soon as it is known."""
    warnings.simplefilter("ignore")
    module = importlib.import_module(MODULES[contender])
    importlib.import_module("arviz")
    options = {"random_seed": 0, "progressbar": False}
    reports = []
    work = {
        "diagnose": lambda model: reports.append(module.diagnose(model, **options)),
        "nuts": nuts,
        "laplace": lambda model: module.fit_laplace(model=model, **options),
    }[contender]
    for stage in ("first", "repeat"):
        model = corpus.CASES[name]()
        print("time", stage, "started", flush=True)
        signal.alarm(int(os.environ["LIMIT"]))
        print("time", stage, seconds(partial(work, model)), flush=True)
    if reports and reports[0].advice == "corrected":
        print("time", "draws", seconds(partial(reports[0].sample, 4000, **options)), flush=True)


def race(contender: str, name: str, args: argparse.Namespace) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as cache:
        fresh = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
        command = [sys.executable, "-m", __spec__.name, "--only", name, "--child", contender]
        child = subprocess.run(
            command + [args.folder] * bool(args.folder),
            env=os.environ | fresh | {"LIMIT": str(args.limit)},
            capture_output=True,
            text=True,
        )
    unfinished = args.limit if child.returncode == -signal.SIGALRM else np.nan
    lines = [line.split()[1:] for line in child.stdout.splitlines() if line.startswith("time ")]
    return {
        f"{contender}_{stage}": unfinished if x == "started" else float(x) for stage, x in lines
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?")
    parser.add_argument("--only", nargs="+")
    parser.add_argument("--limit", type=int, default=40)
    parser.add_argument("--child", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.child:
        corpus.available(args.folder)
        return run(args.child, args.only[0])

    print(setting())
    rows = {}
    for name in args.only or corpus.available(args.folder):
        rows[name] = {k: v for who in MODULES for k, v in race(who, name, args).items()}
        print(
            f"{name:26}", *(f"{key} {value:.2f}" for key, value in rows[name].items()), flush=True
        )
    table = pd.DataFrame(rows).T
    print("\nMedian seconds\n" + table.median().round(2).to_string())
    for rival in ("nuts", "laplace"):
        for stage in ("first", "repeat"):
            ratios = (table[f"{rival}_{stage}"] / table[f"diagnose_{stage}"]).dropna()
            print(
                f"{rival} / diagnose, {stage}: median {ratios.median():.1f}, least "
                f"{ratios.min():.1f} ({ratios.idxmin()}), over {len(ratios)} models"
            )
    if "diagnose_draws" in table:
        ratios = (
            table["nuts_first"] / (table["diagnose_first"] + table["diagnose_draws"])
        ).dropna()
        print(
            f"nuts / (diagnose + 4,000 corrected draws), first: median {ratios.median():.1f}, "
            f"least {ratios.min():.1f}, over {len(ratios)} models"
        )


if __name__ == "__main__":
    main()
