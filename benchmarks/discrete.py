"""``pmn.sample`` beside ``pm.sample`` on models with discrete variables.

    python -m benchmarks.discrete [CASE ...]

Each call runs in a new process with empty compile caches, and is timed in processor seconds. The
gain is the ratio of effective draws a second, for the continuous scalar that has the fewest.
"""

import sys
import time
import warnings

import arviz as az
import numpy as np
import pymc as pm

import pymc_normality as pmn
from benchmarks._shared import in_new_process, setting
from reference_models.discrete import CASES


def run(contender: str, case: str) -> None:
    """Print the seconds that one sampler takes, and its least effective size."""
    warnings.simplefilter("ignore")
    model = CASES[case]()
    sample = pmn.sample if contender == "ours" else pm.sample
    start = time.process_time()
    draws = sample(model=model, chains=4, cores=1, random_seed=0, progressbar=False)["posterior"]
    seconds = time.process_time() - start
    continuous = [draws[rv.name].values for rv in model.free_RVs if rv.dtype.startswith("float")]
    scalars = np.concatenate([x.reshape(*x.shape[:2], -1) for x in continuous], axis=2)
    print(seconds, min(float(az.ess(x)) for x in np.moveaxis(scalars, 2, 0)))


def main(cases: list[str]) -> None:
    print(setting())
    print(f"{'':20}{'pmn.sample':>12}{'ESS':>7}{'pm.sample':>12}{'ESS':>7}{'gain':>7}")
    gains = []
    for case in cases:
        lines = (
            in_new_process("benchmarks.discrete", ["--run", x, case]) for x in ("ours", "pymc")
        )
        (ours, our_ess), (theirs, their_ess) = (map(float, x[-1].split()) for x in lines)
        gains.append(our_ess / ours / (their_ess / theirs))
        figures = f"{ours:10.1f} s{our_ess:7.0f}{theirs:10.1f} s{their_ess:7.0f}{gains[-1]:7.0f}"
        print(f"{case:20}{figures}", flush=True)
    print(f"Median gain {np.median(gains):.0f}, least {min(gains):.0f}")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--run"]:
        run(*sys.argv[2:])
    else:
        main(sys.argv[1:] or list(CASES))
