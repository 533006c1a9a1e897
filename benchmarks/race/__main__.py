"""Race ``pmn.sample`` against ``pm.sample`` with nutpie, and exit with 1 if it is ever worse.

    python -m benchmarks.race [gallery | hard | CASE ...] [--seed N]

Every run has 4 chains of 1,000 draws, in a new process with empty compile caches. Seconds are those
of the processor after the imports, over all threads and child processes. The effective size is the
least bulk size of any free scalar, and the gain is the ratio of the two sizes for each second.

``pmn.sample`` is worse if it has not converged where nutpie has, or if it takes 1.3 times as long
and its gain is below one.
"""

import argparse
import json
import os
import statistics
import sys
import warnings
from dataclasses import astuple, dataclass

import arviz as az
import pymc as pm

import pymc_normality as pmn
from benchmarks._shared import in_new_process, nuts, setting
from benchmarks.race import gallery, hard

SETS = {"gallery": gallery.CASES, "hard": hard.CASES}
CASES = gallery.CASES | hard.CASES


@dataclass(frozen=True)
class Result:
    route: str
    seconds: float
    ess: float
    r_hat: float
    divergences: int

    @property
    def has_converged(self) -> bool:
        return self.ess >= 300 and self.r_hat <= 1.02 and self.divergences <= 20

    def __str__(self) -> str:
        return f"{self.seconds:.1f} | {self.ess:,.0f}{'' if self.has_converged else '*'}"


def measure(model: pm.Model, contender: str, seed: int) -> Result:
    warnings.simplefilter("ignore")
    start = sum(os.times()[:4])
    if contender == "nutpie":
        idata = nuts(model, seed)
    else:
        idata = pmn.sample(model, random_seed=seed, progressbar=False)
    seconds = sum(os.times()[:4]) - start
    names = [rv.name for rv in model.free_RVs]
    ess = az.ess(idata, var_names=names)
    r_hat = az.rhat(idata, var_names=names)
    attrs = idata["posterior"].attrs
    return Result(
        "nutpie" if attrs.get("compiled") else attrs.get("method", ""),
        seconds,
        min(float(ess[name].min()) for name in names),
        max(float(r_hat[name].max()) for name in names),
        int(idata["sample_stats"]["diverging"].sum()),
    )


def race(case: str, seed: int) -> tuple[Result, Result]:
    def run(contender: str) -> Result:
        arguments = [case, "--seed", str(seed), "--child", contender]
        return Result(*json.loads(in_new_process("benchmarks.race", arguments)[-1]))

    return run("ours"), run("nutpie")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["gallery"])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--child", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.child:
        print(json.dumps(astuple(measure(CASES[args.cases[0]](), args.child, args.seed))))
        return 0

    print(setting(), "A star marks a run that has not converged.", sep="\n")
    print("| model | route | seconds | effective size | nutpie: seconds | effective size | gain |")
    print("|---|---" + "|---:" * 5 + "|")
    gains = []
    losses = []
    for case in [case for name in args.cases for case in SETS.get(name, [name])]:
        ours, theirs = race(case, args.seed)
        gain = ours.ess / ours.seconds / (theirs.ess / theirs.seconds)
        gains.append(gain)
        is_slower = ours.seconds > 1.3 * theirs.seconds and gain < 1
        if is_slower or (theirs.has_converged and not ours.has_converged):
            losses.append(case)
        print(f"| `{case}` | {ours.route} | {ours} | {theirs} | {gain:,.1f} |", flush=True)
    print(f"Median gain {statistics.median(gains):.1f}. Worse on: {', '.join(losses) or 'none'}.")
    return int(bool(losses))


if __name__ == "__main__":
    sys.exit(main())
