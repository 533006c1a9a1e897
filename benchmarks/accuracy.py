"""Score verdicts and draws against known truth.

    python -m benchmarks.accuracy [corpus] [exact] [--only MODEL ...] [--seeds 0 1 2]

The seconds are those of the diagnosis, on one thread. It exits with 1 after any false "adequate" or
"inadequate", wrong draws, or draws that were advised and then refused.
"""

import argparse
import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import pymc_normality as pmn
from benchmarks import sets, truth
from benchmarks._shared import print_results, print_table, setting, use_one_thread
from benchmarks.truth.normal_errors import label
from reference_models import corpus, exact

DRAWS = 20_000
DRAWS_LIMIT = 0.065  # the tolerance, plus the noise of comparing so many draws with the truth
CLOSE = 0.015  # three times the noise of a true error
SMALL = 0.2  # an error beyond this need not be measured closely
LEVELS = 199  # of the quantiles of exact draws


def measured(model: pm.Model, quantiles: truth.Arrays, seed: int) -> tuple[pmn.Report, dict]:
    """Diagnose a model and measure its draws: NaN if it has none, and 1 if there should be none.

    ``quantiles`` is empty if the posterior is improper.
    """
    start = time.perf_counter()
    report = pmn.diagnose(model, random_seed=seed, progressbar=False)
    seconds = time.perf_counter() - start
    try:
        draws = report.sample(DRAWS, random_seed=seed, progressbar=False)["posterior"]
    except pmn.NormalityError:
        error = np.nan
    else:
        error = truth.cdf_error(draws, quantiles) if quantiles else 1.0
    third = report.third_order
    return report, {
        "verdict": str(report.verdict),
        "cdf_error": report.cdf_error,
        "advice": str(report.advice),
        "draws off by": error,
        "proper": bool(quantiles),
        "passes 4R*": bool(third and third.four_r_star < third.cutoff),
        "seconds": seconds,
    }


def corpus_row(name: str, seed: int) -> dict[str, Any]:
    """Return the stored truth of a corpus model, and what was found."""
    record = corpus.TRUTH[name]
    true_error = np.nan if record["cdf_error"] is None else record["cdf_error"]
    _, row = measured(sets.build(name), truth.quantiles(name), seed)
    return {"truth": record["label"], "true error": true_error} | row


def exact_row(name: str, seed: int) -> dict[str, Any]:
    """Return the truth by a model's exact draws, and what was found."""
    model, draws = exact.EXACT[name]()
    quantiles = {x: np.quantile(draws[x], truth.levels(LEVELS), axis=0) for x in draws}
    report, row = measured(model, quantiles, seed)
    if report.laplace is None:
        return {"truth": "inadequate", "true error": np.nan} | row
    normal = report.sample(exact.DRAWS, method="laplace", random_seed=seed, progressbar=False)
    cdf_error, coverage_error = (x.max() for x in exact.true_errors(normal["posterior"], draws))
    return {"truth": label(cdf_error, coverage_error), "true error": cdf_error} | row


ROWS = {"corpus": corpus_row, "exact": exact_row}


def summarise(table: pd.DataFrame) -> bool:
    """Print the figures of a set, and say whether it is free of grave errors."""

    def share(holds: pd.Series) -> str:
        return f"{holds.sum()} of {len(holds)}"

    pairs = list(zip(table["truth"], table["verdict"], strict=True))
    false = pairs.count(("inadequate", "adequate")) + pairs.count(("adequate", "inadequate"))
    small = table[table["true error"] < SMALL]
    errors = table["draws off by"]
    wrong = (errors > DRAWS_LIMIT).sum()
    refused = (errors.isna() & (table["advice"] != "mcmc")).sum()
    need_correcting = errors[table["proper"] & (table["truth"] != "adequate")]
    print_results(
        {
            "`adequate` when the truth is `inadequate`, or the reverse": false,
            "the very verdict": share(table["truth"] == table["verdict"]),
            f"`cdf_error` within {CLOSE}, where the true one is below {SMALL}": share(
                abs(small["cdf_error"] - small["true error"]) <= CLOSE
            ),
            f"draws off by more than {DRAWS_LIMIT} in any probability "
            "(the tolerance plus noise)": wrong,
            "draws advised and then refused": refused,
            "proper posteriors corrected, of those whose normal is not adequate": share(
                need_correcting <= DRAWS_LIMIT
            ),
        }
    )
    passed = table.loc[table["truth"] == "inadequate", "passes 4R*"]
    print(f"The cut-off on 4R* alone passes {share(passed)} inadequate models.")
    times = table["seconds"]
    print(f"The screen took a median of {times.median():.2f} s, and at most {times.max():.1f} s.")
    return false == wrong == refused == 0


def score(set_name: str, names: list[str], seed: int) -> bool:
    """Print a row for each model and the summary, and say whether there is no grave error."""
    found = []

    def rows() -> Iterator[dict[str, Any]]:
        for name in names:
            found.append(ROWS[set_name](name, seed))
            shown = {key: f"{x:.3f}" if isinstance(x, float) else x for key, x in found[-1].items()}
            yield {"model": f"`{name}`"} | shown

    print(f"\n## {set_name}, seed {seed}")
    print_table(rows())
    return summarise(pd.DataFrame(found))


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sets", nargs="*", help="both, if none is named")
    parser.add_argument("--only", nargs="+", choices=[*corpus.CASES, *exact.EXACT], metavar="MODEL")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    args = parser.parse_args()
    if not set(args.sets) <= set(ROWS):
        parser.error(f"the sets are {' and '.join(ROWS)}")
    use_one_thread()
    print(setting())
    cases = {"corpus": corpus.CASES, "exact": exact.EXACT}
    passed = [
        score(set_name, names, seed)
        for seed in args.seeds
        for set_name in args.sets or ROWS
        if (names := sets.chosen(cases[set_name], args.only))
    ]
    if not passed:
        parser.error("no such model is in these sets")
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main())
