"""``Report.probability``: its errors where the truth is known, and its time beside the diagnosis.

    python -m benchmarks.probability accuracy [SEEDS]
    python -m benchmarks.probability time [CASE ...]

Each seed has a diagnosis of its own. Times are processor seconds on the hierarchies. The events
are that the first scalar of the first and of the last variable exceeds its 97.5% quantile, and that
it lies five of the normal's standard deviations above its mode.
"""

import sys
import time
import warnings

import numpy as np

import pymc_normality as pmn
from benchmarks._shared import print_table, setting
from benchmarks.hierarchies.models import CASES as HIERARCHIES
from reference_models import tails

EVENTS = ("above its 97.5% quantile", "five of the normal's standard deviations above the mode")


def accuracy(seeds: int = 4) -> None:
    """Print the relative errors of each posterior's events, and then of them all."""
    totals = []
    print(f"{'':20}{'estimates':>10}{'withheld':>10}{'in 10%':>8}{'worst':>8}{'rms z':>7}")
    for case in tails.CASES:
        model, events = tails.built(case)
        found = []
        for seed in range(seeds):
            options = {"random_seed": seed, "progressbar": False}
            report = pmn.diagnose(model, **options)
            for name, thresholds, exact in events:
                row = report.probability(name, **thresholds, **options).iloc[0]
                found.append((row["true"] / exact - 1, row["true_mcse"] / exact))
        errors, mcse = np.array(found).T
        withheld = np.isnan(errors)
        errors, mcse = np.abs(errors[~withheld]), mcse[~withheld]
        figures = f"{np.mean(errors <= 0.1):8.1%}{errors.max():8.1%}"
        rms = np.sqrt(np.mean((errors / mcse) ** 2))
        print(f"{case:20}{len(found):10}{withheld.sum():10}{figures}{rms:7.2f}", flush=True)
        totals.append((len(events), withheld.sum(), errors.max(), rms))
    counts, withheld, worst, rms = zip(*totals, strict=True)
    print(
        f"\n{sum(counts)} events at {seeds} seeds: {sum(withheld)} of {seeds * sum(counts)} "
        f"estimates were withheld, and the worst was off by {max(worst):.1%}. In units of "
        f"true_mcse, the root mean squares were {min(rms):.1f} to {max(rms):.1f}."
    )


def times(cases: list[str]) -> None:
    """Print the time of each event in each hierarchy, and then its ratios to the diagnosis."""
    print(f"{'':26}{'diagnose':>9}   seconds for each event, with * if it is withheld")
    ratios: dict[str, list[float]] = {kind: [] for kind in EVENTS}
    withheld = dict.fromkeys(ratios, 0)
    options = {"random_seed": 0, "progressbar": False}
    for case in cases:
        model = HIERARCHIES[case]()
        start = time.process_time()
        report = pmn.diagnose(model, marginalize="auto", **options)
        diagnosis = time.process_time() - start
        line = f"{case:26}{diagnosis:9.2f}"
        usual, wide = report.summary(), report.summary(ci_prob=1 - 5.7e-7)
        for rv in (model.free_RVs[0], model.free_RVs[-1]):
            label = next(x for x in usual.index if x.split("[")[0] == rv.name)
            far = wide.loc[label, "upper"]
            far = far if np.isfinite(far) else usual.loc[label, "mode"] + 5 * usual.loc[label, "sd"]
            near = usual.loc[label, ["true_upper", "upper"]].dropna().iloc[0]
            for kind, threshold in zip(ratios, (near, far), strict=True):
                above = np.full(rv.shape.eval(), np.inf)
                above.flat[0] = threshold
                start = time.process_time()
                found = report.probability(rv.name, above=above, **options).iloc[0]
                seconds = time.process_time() - start
                ratios[kind].append(seconds / diagnosis)
                withheld[kind] += np.isnan(found["true"])
                line += f"{seconds:8.2f}{'*' if np.isnan(found['true']) else ' '}"
        print(line, flush=True)
    print_table(
        {
            "event": kind,
            "time over that of the diagnosis: median": f"{np.median(found):.2f}",
            "most": f"{max(found):.1f}",
            "withheld": f"{withheld[kind]} of {len(found)}",
        }
        for kind, found in ratios.items()
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", pmn.NormalityWarning)
    print(setting())
    if sys.argv[1:2] == ["accuracy"]:
        accuracy(*map(int, sys.argv[2:]))
    else:
        times(sys.argv[2:] or list(HIERARCHIES))
