"""What ``reparameterize`` does for NUTS, on the hierarchies that can be written both ways.

    python -m benchmarks.centring [CASE ...]

Efficiency is the least bulk effective size over the user's variables, for each 1,000 gradients
after warm-up. The recentred model starts from whichever hand-written form is the less efficient.
"""

import inspect
import sys
import warnings

import arviz as az
import numpy as np
import nutpie
import pymc as pm

import pymc_normality as pmn
from benchmarks._shared import setting
from benchmarks.hierarchies.models import CASES
from benchmarks.hierarchies.parts import centring

QUIET = {"random_seed": 0, "progressbar": False}


def efficiency(model: pm.Model, names: list[str]) -> tuple[float, float]:
    """And the share of divergent draws."""
    idata = nutpie.sample(
        nutpie.compile_pymc_model(model), chains=4, cores=2, seed=0, progress_bar=False
    )
    sizes, stats = az.ess(idata, var_names=names), idata["sample_stats"]
    least = min(float(sizes[name].min()) for name in names)
    return 1000 * least / float(stats["n_steps"].sum()), float(stats["diverging"].mean())


def main(cases: list[str]) -> None:
    warnings.simplefilter("ignore")
    print(setting())
    print(f"{'':22}  centred  non-centred  recentred  ratio  divergent  named as wrong")
    ratios, divergent = [], []
    for case in cases:
        models = []
        for centred in (True, False):
            with centring(centred):
                models.append(CASES[case]())
        names = [rv.name for rv in models[0].free_RVs]
        scores = [efficiency(model, names)[0] for model in models]
        result = pmn.reparameterize(models[np.argmin(scores)], **QUIET)
        score, share = efficiency(result.model, names)
        ratios.append(score / max(scores))
        divergent.append(share)
        reports = {"centred": models[0], "non-centred": models[1]}
        named = [
            k
            for k, x in reports.items()
            if "For NUTS" in " ".join(pmn.diagnose(x, **QUIET).reasons)
        ]
        print(
            f"{case:22}{scores[0]:9.2f}{scores[1]:13.2f}{score:11.2f}{ratios[-1]:7.2f}"
            f"{share:11.2%}  " + ", ".join(named),
            flush=True,
        )
    print(
        f"recentred / better form: median {np.median(ratios):.2f}, least {min(ratios):.2f}; "
        f"at most {max(divergent):.2%} divergent"
    )


if __name__ == "__main__":
    both_ways = [
        k
        for k, x in CASES.items()
        if any(s in inspect.getsource(x) for s in ("effects(", "intercepts("))
    ]
    main(sys.argv[1:] or both_ways)
