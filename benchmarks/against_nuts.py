"""check_draws on ordinary NUTS runs, against the known truth of corpus models.

    python -m benchmarks.against_nuts [--only MODEL ...] [--sampler pymc] [--draws N] [--seed N]

It fails if a decided verdict is two grades from the truth.
"""

import argparse
import time
from collections import Counter

import pymc as pm

import pymc_normality as pmn
from benchmarks import sets
from benchmarks._shared import setting
from reference_models import corpus

ADEQUATE = "earnings_height kidiq_momhs wells nes_logit dogs glm_poisson glm_binomial mild_tails"
OTHERS = (
    "kidiq_interaction mesquite_log sblrc nes2000 dugongs eight_schools_noncentred heavy_tails "
    "cancelling_skew separation_weak_prior one_skewed_in_101"
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=corpus.CASES, metavar="MODEL")
    parser.add_argument("--sampler", default="nutpie", choices=["nutpie", "pymc"])
    parser.add_argument("--draws", type=int, default=1000, help="in each of four chains")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    names = sets.chosen(options.only or f"{ADEQUATE} {OTHERS}".split())

    print(setting())
    print("| model | truth | draws say | cdf_error, true | found | ellipsoid, true | found | s |")
    print("|---" * 8 + "|")
    outcomes: Counter[str] = Counter()
    for name in names:
        model, truth = corpus.CASES[name](), corpus.TRUTH[name]
        idata = pm.sample(
            options.draws,
            model=model,
            chains=4,
            cores=1,
            target_accept=0.9,
            nuts_sampler=options.sampler,
            random_seed=options.seed,
            progressbar=False,
            compute_convergence_checks=False,
        )
        start = time.process_time()
        check = pmn.check_draws(idata, model, random_seed=options.seed, progressbar=False)
        print(
            f"| {name} | {truth['label']} | {check.verdict} | {truth['cdf_error']} | "
            f"{check.cdf_error:.3f} ± {check.cdf_error_mcse:.3f} | {truth['joint_coverage']} | "
            f"{check.ellipsoid_probability:.3f} ± {check.ellipsoid_probability_mcse:.3f} | "
            f"{time.process_time() - start:.1f} |",
            flush=True,
        )
        if check.verdict == "inconclusive":
            print(f"    {check.reasons[0]}")
            outcomes["inconclusive"] += 1
        elif check.verdict == truth["label"]:
            outcomes["right"] += 1
        else:
            outcomes["one off" if "borderline" in (check.verdict, truth["label"]) else "wrong"] += 1
        if check.integrals and truth["joint_coverage"] is not None:
            inside = check.integrals.lower <= truth["joint_coverage"] <= check.integrals.upper
            outcomes["truth within Hodges' bounds"] += inside
    print(f"\nOf {len(names)} models:", ", ".join(f"{x} {n}" for x, n in outcomes.items()))
    raise SystemExit(outcomes["wrong"] > 0)


if __name__ == "__main__":
    main()
