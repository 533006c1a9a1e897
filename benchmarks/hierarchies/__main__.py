"""Score verdicts and draws on the hierarchies, against the quantiles of long runs of NUTS.

python -m benchmarks.hierarchies [SEED ...]
"""

import json
import sys
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

import pymc_normality as pmn
from benchmarks.hierarchies.models import CASES

HERE = Path(__file__).parent
LEVELS = np.arange(1, 40)[:, None] / 40
TRUTH, QUANTILES = json.loads((HERE / "truth.json").read_text()), np.load(HERE / "quantiles.npz")
RIGHT = 0.07  # the tolerance, and the noise in a maximum over hundreds of scalars


def gaps(case: str, names: list[str], idata: Any) -> np.ndarray:
    """The draws' CDF less the true one, with a row for each level and a column for each scalar."""
    found = []
    for name in names:
        knots = QUANTILES[f"{case}/{name}"].reshape(len(LEVELS), -1)
        draws = idata["posterior"][name].values.reshape(-1, knots.shape[1])
        found.append([np.mean(draws < row, axis=0) for row in knots] - LEVELS)
    return np.hstack(found)


def score(case: str, seed: int) -> dict[str, float]:
    model, options = CASES[case](), {"random_seed": seed, "progressbar": False}
    later, names = options | {"random_seed": seed + 1}, [rv.name for rv in model.free_RVs]
    nested = pmn.diagnose(model, marginalize=TRUTH[case]["effects"], **options)
    table, gap = (
        nested.summary(),
        gaps(case, names, nested.sample(20_000, method="laplace", **later)),
    )
    cdf, coverage, said = np.abs(gap).max(axis=0), np.abs(gap[-1] - gap[0]), table["verdict"]
    found = {
        "falsely adequate": np.sum((said == "adequate") & (cdf >= 0.085)),
        "falsely inadequate": np.sum((said == "inadequate") & (cdf <= 0.04) & (coverage <= 0.01)),
        "decided": np.mean(said != "inconclusive") / len(CASES),
        "close": np.mean(abs(table["cdf_error"] - cdf) <= np.maximum(0.025, cdf / 5)) / len(CASES),
    }
    if (joint := pmn.diagnose(model, **options)).advice == "mcmc":
        return found | {"sent to MCMC": 1}
    try:
        error = np.abs(gaps(case, names, joint.sample(4000, **later))).max()
    except pmn.NormalityError:
        return found | {"advised and then refused": 1}
    return found | {"right draws" if error <= RIGHT else "wrong draws": 1}


if __name__ == "__main__":
    for seed in map(int, sys.argv[1:] or ["0"]):
        totals: Counter[str] = Counter()
        for case in CASES:
            totals.update(score(case, seed))
        print(f"seed {seed}:", ", ".join(f"{name} {x:.3g}" for name, x in totals.items()))
