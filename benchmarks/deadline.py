"""How long ``diagnose`` takes under ``max_seconds``, on dense regressions that need far longer.

python -m benchmarks.deadline [SECONDS ...]
"""

import sys
from functools import partial

import numpy as np
import pymc as pm

import pymc_normality as pmn
from benchmarks._shared import seconds, setting


def regression(rows: int, columns: int, shared_scale: bool) -> pm.Model:
    rng = np.random.default_rng(0)
    x = rng.normal(0, 0.02, (rows, columns))
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, pm.HalfNormal("scale") if shared_scale else 1, shape=columns)
        pm.Poisson("y", pm.math.exp(x @ beta), observed=rng.poisson(1, rows))
    return model


if __name__ == "__main__":
    print(setting())
    delays = []
    for limit in map(float, sys.argv[1:] or ["2", "8"]):
        for size in ((300, 4000, False), (300, 4000, True), (3000, 2400, True)):
            call = partial(pmn.diagnose, max_seconds=limit, random_seed=0, progressbar=False)
            took = seconds(partial(call, regression(*size)))
            delays.append(took - limit)
            print(
                f"{size[0]:>5} x {size[1]}, shared scale {size[2]!s:5}: {took:4.1f} s for {limit:g}"
            )
    print(f"The call ended at most {max(delays):.1f} s late.")
