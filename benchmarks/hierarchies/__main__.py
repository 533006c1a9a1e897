"""Score verdicts and draws on the hierarchies, against the quantiles of long runs of NUTS.

    python -m benchmarks.hierarchies [hierarchies] [undecided] [--only MODEL ...] [--seeds 0 1 2]

The verdicts are those of the nested normal. The draws are those that a plain ``diagnose`` advises,
and the seconds are its own, on one thread. It exits with 1 after any false verdict, wrong draws,
or draws that were advised and then refused.
"""

import argparse
import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import pymc_normality as pmn
from benchmarks import sets, truth
from benchmarks._shared import print_results, print_table, setting, use_one_thread

SET_NAMES = ("hierarchies", "undecided")
DRAWS = 4000
NORMAL_DRAWS = 20_000
# A verdict is false only if the true error is beyond its limit by more than the noise of the truth.
SURELY_NOT_ADEQUATE = 0.085
SURELY_ADEQUATE = 0.04
SURELY_COVERS = 0.01
CLOSE = 0.025  # or a fifth of the true error


def score_draws(name: str, seed: int) -> dict[str, Any]:
    """Time a plain diagnosis, and measure the draws that it advises; NaN if there are none."""
    model = sets.build(name)
    start = time.perf_counter()
    report = pmn.diagnose(model, random_seed=seed, progressbar=False)
    row = {"seconds": time.perf_counter() - start, "advice": str(report.advice)}
    if report.advice == "mcmc":
        return row | {"draws off by": np.nan}
    try:
        draws = report.sample(DRAWS, random_seed=seed + 1, progressbar=False)["posterior"]
    except pmn.NormalityError:
        return row | {"draws off by": np.nan}
    return row | {"draws off by": truth.cdf_error(draws, truth.quantiles(name))}


def score_verdicts(name: str, effects: list[str], seed: int) -> dict[str, Any]:
    """Hold what is said of each scalar to the true errors of the nested normal.

    The false verdicts are counts of scalars, and the other figures are shares of them.
    """
    model = sets.build(name)
    report = pmn.diagnose(model, marginalize=effects, random_seed=seed, progressbar=False)
    if report.laplace is None:
        counts = dict.fromkeys(("falsely adequate", "falsely inadequate"), 0)
        return counts | dict.fromkeys(("decided", "outer decided", "close"), 0.0)
    normal = report.sample(NORMAL_DRAWS, method="laplace", random_seed=seed + 1, progressbar=False)
    quantiles = truth.quantiles(name)
    gaps = truth.cdf_gaps(normal["posterior"], {x.name: quantiles[x.name] for x in model.free_RVs})
    cdf_error = np.abs(gaps).max(axis=0)
    # The first and the last quantile are the ends of the 95% interval.
    coverage_error = np.abs(gaps[-1] - gaps[0])
    is_adequate = (cdf_error <= SURELY_ADEQUATE) & (coverage_error <= SURELY_COVERS)

    table = report.summary()
    said = table["verdict"].astype(str).to_numpy()
    is_outer = [label.split("[")[0] not in effects for label in table.index]
    return {
        "falsely adequate": np.sum((said == "adequate") & (cdf_error >= SURELY_NOT_ADEQUATE)),
        "falsely inadequate": np.sum((said == "inadequate") & is_adequate),
        "decided": np.mean(said != "inconclusive"),
        "outer decided": np.mean(said[is_outer] != "inconclusive"),
        "close": np.mean(abs(table["cdf_error"] - cdf_error) <= np.maximum(CLOSE, cdf_error / 5)),
    }


def score(set_name: str, names: list[str], seed: int) -> bool:
    """Print a row for each model and the summary, and say whether there is no grave error."""
    records = truth.runs(set_name)
    found = []

    def rows() -> Iterator[dict[str, Any]]:
        for name in names:
            # The plain diagnosis is first, so that it is timed with no graphs kept.
            row = score_draws(name, seed) | score_verdicts(name, records[name]["effects"], seed)
            found.append(row)
            shown = {key: f"{x:.3f}" if isinstance(x, float) else x for key, x in row.items()}
            yield {"model": f"`{name}`"} | shown

    print(f"\n## {set_name}, seed {seed}")
    print_table(rows())
    table = pd.DataFrame(found)
    errors = table["draws off by"]
    false_yes = table["falsely adequate"].sum()
    false_no = table["falsely inadequate"].sum()
    refused = (errors.isna() & (table["advice"] != "mcmc")).sum()
    wrong = (errors > truth.RIGHT).sum()
    print_results(
        {
            "nested normal: scalars called `adequate` that are off by "
            f"{SURELY_NOT_ADEQUATE} or more": false_yes,
            f"scalars called `inadequate` that are off by {SURELY_ADEQUATE} or less": false_no,
            "scalars decided, on average over the models": f"{table['decided'].mean():.0%}",
            "the same, of the outer parameters": f"{table['outer decided'].mean():.0%}",
            f"`cdf_error` within {CLOSE} or a fifth": f"{table['close'].mean():.0%}",
            f"plain `diagnose`, then {DRAWS:,} draws: models within {truth.RIGHT} in every "
            "probability": f"{(errors <= truth.RIGHT).sum()} of {len(table)}",
            "models whose draws are further off": wrong,
            "draws advised and then refused": refused,
        }
    )
    times = table["seconds"]
    print(f"The screen took a median of {times.median():.2f} s, and at most {times.max():.1f} s.")
    return false_yes == false_no == wrong == refused == 0


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sets", nargs="*", help="both, if none is named")
    parser.add_argument("--only", nargs="+", choices=sets.MODELS, metavar="MODEL")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    args = parser.parse_args()
    if not set(args.sets) <= set(SET_NAMES):
        parser.error(f"the sets are {' and '.join(SET_NAMES)}")
    use_one_thread()
    print(setting())
    passed = [
        score(set_name, names, seed)
        for seed in args.seeds
        for set_name in args.sets or SET_NAMES
        if (names := sets.chosen(sets.SETS[set_name], args.only))
    ]
    if not passed:
        parser.error("no such model is in these sets")
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main())
