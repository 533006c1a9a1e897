"""What ``reparameterize`` does for NUTS, on the hierarchies that can be written both ways.

    python -m benchmarks.centring [CASE ...]

Efficiency is the least bulk effective size over the user's variables, for each 1,000 gradients
after warm-up. The recentred model starts from whichever hand-written form is the less efficient.
"""

import sys
import warnings

import numpy as np
import nutpie
import pymc as pm

import pymc_normality as pmn
from benchmarks._chains import Mixing
from benchmarks._shared import setting
from benchmarks.hierarchies.models import CASES
from benchmarks.truth.long_runs import forms

QUIET = {"random_seed": 0, "progressbar": False}


def efficiency(model: pm.Model, names: list[str]) -> tuple[float, float]:
    """Return nutpie's effective draws for each 1,000 gradients, and its share of divergences."""
    idata = nutpie.sample(
        nutpie.compile_pymc_model(model), chains=4, cores=2, seed=0, progress_bar=False
    )
    least = Mixing.of(idata, names).bulk_ess
    stats = idata["sample_stats"]
    return 1000 * least / float(stats["n_steps"].sum()), float(stats["diverging"].mean())


def main(cases: list[str]) -> None:
    warnings.simplefilter("ignore")
    print(setting())
    print(f"{'':22}  centred  non-centred  recentred  ratio  divergent  named as wrong")
    ratios = {}
    divergent = []
    for case in cases:
        models = forms(CASES[case])
        if len(models) == 1:
            continue
        names = [rv.name for rv in models[0].free_RVs]
        scores = [efficiency(model, names)[0] for model in models]
        result = pmn.reparameterize(models[np.argmin(scores)], **QUIET)
        score, share = efficiency(result.model, names)
        ratios[case] = score / max(scores)
        divergent.append(share)
        reports = {"centred": models[0], "non-centred": models[1]}
        named = [
            k
            for k, x in reports.items()
            if "For NUTS" in " ".join(pmn.diagnose(x, **QUIET).reasons)
        ]
        print(
            f"{case:22}{scores[0]:9.2f}{scores[1]:13.2f}{score:11.2f}{ratios[case]:7.2f}"
            f"{share:11.2%}  " + ", ".join(named),
            flush=True,
        )
    least, most = min(ratios, key=ratios.get), max(ratios, key=ratios.get)
    print(
        f"On {len(ratios)} models, recentred over the better form: a median of "
        f"{np.median(list(ratios.values())):.1f}, from {ratios[least]:.1f} ({least}) to "
        f"{ratios[most]:.1f} ({most}). At most {max(divergent):.2%} of draws diverged."
    )


if __name__ == "__main__":
    main(sys.argv[1:] or list(CASES))
