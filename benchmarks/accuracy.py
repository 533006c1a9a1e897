"""Score verdicts and draws against known truth.

    python -m benchmarks.accuracy [POSTERIORDB_DATA] [--seeds 0 1 2]

The folder is posteriordb's ``posterior_database/data/data``; without it the corpus models that
need its data are left out. Exits with 1 after any false "adequate" or "inadequate" or wrong draws.
"""

import argparse
import sys

import numpy as np
import pandas as pd

import pymc_normality as pmn
from reference_models import corpus
from reference_models.exact import DRAWS, EXACT, largest_gap, true_errors

DRAWS_LIMIT = 0.065  # the tolerance, plus the noise of comparing two samples


def corpus_row(name: str, seed: int) -> dict:
    report = pmn.diagnose(corpus.CASES[name](), random_seed=seed, progressbar=False)
    truth, third = corpus.TRUTH[name], report.third_order
    return {
        "truth": truth["label"],
        "verdict": str(report.verdict),
        "true_error": truth["cdf_error"],
        "cdf_error": report.cdf_error,
        "advice": str(report.advice),
        "passes_cutoff": bool(third and third.four_r_star < third.cutoff),
    }


def exact_row(name: str, seed: int) -> dict:
    model, truth = EXACT[name]()
    report = pmn.diagnose(model, random_seed=seed, progressbar=False)
    row = {"truth": "inadequate", "verdict": str(report.verdict), "true_error": np.nan}
    if report.laplace is not None:
        normal = report.sample(DRAWS, method="laplace", random_seed=seed, progressbar=False)
        cdf, coverage = (x.max() for x in true_errors(normal["posterior"], truth))
        size = max(cdf, 2 * coverage)
        label = "adequate" if size <= 0.05 else "borderline" if size < 0.1 else "inadequate"
        row |= {"truth": label, "true_error": cdf}
    row |= {"cdf_error": report.cdf_error, "advice": str(report.advice)}
    try:
        draws = report.sample(20_000, random_seed=seed, progressbar=False)["posterior"]
    except pmn.NormalityError:
        return row | {"draws_error": np.nan}
    return row | {
        "draws_error": max(largest_gap(draws[x].values[0], truth[x]).max() for x in truth)
    }


def score(title: str, table: pd.DataFrame) -> bool:
    """Print the table and its summary; say whether it is free of grave errors."""
    pairs = list(zip(table["truth"], table["verdict"], strict=True))
    false_yes = pairs.count(("inadequate", "adequate"))
    false_no = pairs.count(("adequate", "inadequate"))
    small = table[table["true_error"] < 0.2]
    close = (abs(small["cdf_error"] - small["true_error"]) <= 0.015).sum()
    print(table.round(3).to_string())
    print(
        f"{title}: false 'adequate' {false_yes}, false 'inadequate' {false_no}, exact verdicts "
        f"{sum(a == b for a, b in pairs)} of {len(pairs)}, cdf_error within 0.015 in {close} of "
        f"the {len(small)} below 0.2"
    )
    wrong = 0
    if "draws_error" in table:
        wrong, hard = (
            (table["draws_error"] > DRAWS_LIMIT).sum(),
            table[table["truth"] != "adequate"],
        )
        rescued = (hard["draws_error"] <= DRAWS_LIMIT).sum()
        print(f"{title}: wrong draws {wrong}, rescued {rescued} of {len(hard)}")
    else:
        bad = table[table["truth"] == "inadequate"]
        print(
            f"{title}: the 4R* cut-off passes {bad['passes_cutoff'].sum()} of {len(bad)} inadequate"
        )
    return false_yes == false_no == wrong == 0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    args = parser.parse_args()
    names = corpus.available(args.folder)
    results = []
    for seed in args.seeds:
        for title, row, cases in (("corpus", corpus_row, names), ("exact", exact_row, EXACT)):
            table = pd.DataFrame([row(name, seed) for name in cases], list(cases))
            results.append(score(f"{title}, seed {seed}", table))
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
