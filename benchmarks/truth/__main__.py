"""Make the truth of a set of models anew, and say how far it is from the stored one.

    python -m benchmarks.truth SET [--only MODEL ...] [--seed N] [--write]

Models with discrete variables are run in the form that is summed on paper. For the corpus, the
errors of the normal are measured too, unless the stored record notes that there is none. An
improper posterior is known by analysis, and is skipped. It exits with 1 if the new draws are not
right by the stored truth.
"""

import argparse
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import sets, truth
from benchmarks._chains import continuous_names
from benchmarks._shared import print_table, setting
from benchmarks.truth.corpus_draws import reference_draws
from benchmarks.truth.long_runs import forms, long_run
from benchmarks.truth.normal_errors import normal_errors
from reference_models import corpus

WANTED_ESS = 4000
LEVELS = 39
CORPUS_LEVELS = 199
CORPUS_RECORDS = Path(corpus.__file__).with_name("corpus_truth.json")


def made_anew(set_name: str, name: str, seed: int) -> tuple[truth.Arrays, dict[str, Any]]:
    """Return reference draws of shape (draws, *variable), and the model's record."""
    model = sets.build(name)
    if set_name == "corpus":
        draws, source = reference_draws(name, seed)
        errors = {} if "note" in corpus.TRUTH[name] else normal_errors(model, draws, seed)
        return draws, {"source": source} | errors
    builder = sets.MODELS[name]
    models = [builder(summed=True)] if set_name == "discrete" else forms(builder)
    posterior, record = long_run(models, continuous_names(model), WANTED_ESS, seed)
    names = dict.fromkeys([*(rv.name for rv in model.free_RVs), *truth.means(name)])
    return {x: np.concatenate(posterior[x].values) for x in names}, record


def write(set_name: str, name: str, draws: truth.Arrays, record: dict[str, Any]) -> None:
    """Replace one model's arrays in the set's files, and update its record."""
    levels = truth.levels(CORPUS_LEVELS if set_name == "corpus" else LEVELS)
    continuous = continuous_names(sets.build(name))
    arrays = {k: x for k, x in truth.stored(set_name).items() if not k.startswith(f"{name}/")}
    for variable, values in draws.items():
        if variable in continuous:
            arrays[f"{name}/{variable}"] = np.quantile(values, levels, axis=0).astype("float32")
        else:
            arrays[f"{name}/{variable}/mean"] = values.mean(axis=0).astype("float32")
    np.savez_compressed(truth.FOLDER / f"{set_name}.npz", **arrays)
    truth.stored.cache_clear()

    records = corpus.TRUTH if set_name == "corpus" else truth.runs(set_name)
    records[name] = records.get(name, {}) | record
    path = CORPUS_RECORDS if set_name == "corpus" else truth.FOLDER / f"{set_name}.json"
    path.write_text(json.dumps(records, indent=1) + "\n")


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("set", choices=truth.SETS)
    parser.add_argument("--only", nargs="+", choices=sets.MODELS, metavar="MODEL")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--write", action="store_true", help="replace the stored truth")
    args = parser.parse_args()
    records = corpus.TRUTH if args.set == "corpus" else truth.runs(args.set)
    differing = []

    def rows() -> Iterator[dict[str, Any]]:
        for name in sets.chosen(sets.SETS[args.set], args.only):
            stored = records.get(name, {})
            if stored.get("note", "").startswith("Improper"):
                continue
            draws, record = made_anew(args.set, name, args.seed)
            quantiles, means = truth.quantiles(name), truth.means(name)
            gap = truth.cdf_error(draws, quantiles) if quantiles else np.nan
            if gap > truth.RIGHT or (means and truth.mean_error(draws, means) > 1):
                differing.append(name)
            yield {
                "model": f"`{name}`",
                "new record": record,
                "stored record": {key: stored[key] for key in record if key in stored},
                "largest gap in a probability": f"{gap:.3f}",
            }
            if args.write:
                write(args.set, name, draws, record)

    print(setting())
    print_table(rows(), labels=3)
    print(f"Not as stored: {', '.join(differing) or 'none'}.")
    return int(bool(differing))


if __name__ == "__main__":
    sys.exit(main())
