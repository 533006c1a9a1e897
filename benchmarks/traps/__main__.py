"""Score ``pmn.sample`` on each trap in each disguise.

    python -m benchmarks.traps [--only TRAP ...] [--disguises NAME ...] [--seed N]

An improper posterior must be refused. A proper one must get right draws, or at least a warning, and
its normal must not be called adequate. It exits with 1 otherwise.
"""

import argparse
import sys
import warnings
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pymc as pm
from scipy import optimize

import pymc_normality as pmn
from benchmarks import truth
from benchmarks._shared import print_results, print_table, setting
from benchmarks.traps.models import CASES, DISGUISES, Cdf

LEVELS = 199
FAR = 1e6  # beyond every trap's quantiles at those levels
FAULTS = ("wrong with no warning", "called adequate", "refused though proper")
OUTCOMES = ("right", "wrong with a warning", *FAULTS)


def quantiles(cdf: Cdf, size: int) -> np.ndarray:
    """Invert a distribution function that so many scalars share, to the shape (levels, size)."""
    knots = [
        optimize.brentq(lambda x, level: cdf(np.asarray(x)) - level, -FAR, FAR, args=(level,))
        for level in truth.levels(LEVELS)
    ]
    return np.repeat(np.array(knots)[:, None], size, axis=1)


def outcome(trap: str, disguise: str, seed: int) -> tuple[str, str, float]:
    """Return one of ``OUTCOMES``, the route of the draws, and their largest error."""
    with pm.Model() as model:
        cdf = CASES[trap]()
        DISGUISES[disguise]()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pmn.NormalityWarning)
        try:
            draws = pmn.sample(model, random_seed=seed, progressbar=False)["posterior"]
        except pmn.NormalityError:
            return "refused though proper" if cdf else "right", "refused", np.nan
    error = np.nan
    if cdf:
        error = truth.cdf_error(draws, {"x": quantiles(cdf, draws["x"][0, 0].size)})
    if draws.attrs.get("laplace_verdict") == "adequate":
        result = "called adequate"
    elif error <= truth.RIGHT:
        result = "right"
    elif any(issubclass(x.category, pmn.NormalityWarning) for x in caught):
        result = "wrong with a warning"
    else:
        result = "wrong with no warning"
    return result, draws.attrs["method"], error


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--disguises", nargs="+", choices=DISGUISES, default=list(DISGUISES))
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    counts: Counter[str] = Counter()

    def rows() -> Iterator[dict[str, str]]:
        for trap in args.only:
            for disguise in args.disguises:
                # Disguises that change little would otherwise repeat one another's draws.
                seed = len(DISGUISES) * args.seed + list(DISGUISES).index(disguise)
                result, route, error = outcome(trap, disguise, seed)
                counts[result] += 1
                names = {"trap": f"`{trap}`", "disguise": f"`{disguise}`"}
                yield names | {"outcome": result, "route": route, "off by": f"{error:.3f}"}

    print(setting())
    print_table(rows(), labels=4)
    print_results({result: f"{counts[result]} of {counts.total()}" for result in OUTCOMES})
    return int(any(counts[fault] for fault in FAULTS))


if __name__ == "__main__":
    sys.exit(main())
