"""Reference draws from long runs of nutpie. Nothing here uses the package."""

import math
from collections.abc import Callable
from typing import Any

import nutpie
import pymc as pm

from benchmarks._chains import Mixing
from benchmarks.hierarchies.parts import centring

CHAINS = 4
FIRST_DRAWS = 4000  # in each chain
MAX_DRAWS = 16_000
TUNE = 2000
TARGET_ACCEPT = 0.95


def forms(build: Callable[[], pm.Model]) -> list[pm.Model]:
    """Return a model with its normal effects centred and non-centred, or alone if it has none."""
    with centring(True):
        centred = build()
    with centring(False):
        non_centred = build()
    if [rv.name for rv in centred.free_RVs] == [rv.name for rv in non_centred.free_RVs]:
        return [centred]
    return [centred, non_centred]


def long_run(
    models: list[pm.Model], names: list[str], wanted_ess: int, seed: int
) -> tuple[Any, dict[str, Any]]:
    """Return the posterior group of a long run, and a record of its size and its checks.

    The models are forms of one posterior. Each gets a first run. The one with the fewest
    divergences, and then the largest effective size of the named variables, is run again for as
    long as it needs to reach ``wanted_ess``, up to ``MAX_DRAWS``.
    """

    def run(compiled: Any, draws: int) -> tuple[Mixing, Any, Any]:
        idata = nutpie.sample(
            compiled,
            draws=draws,
            tune=TUNE,
            chains=CHAINS,
            target_accept=TARGET_ACCEPT,
            seed=seed,
            progress_bar=False,
        )
        return Mixing.of(idata, names), idata["posterior"], compiled

    first_runs = (run(nutpie.compile_pymc_model(model), FIRST_DRAWS) for model in models)
    mixing, posterior, compiled = min(first_runs, key=lambda x: (x[0].divergences, -x[0].bulk_ess))
    if mixing.bulk_ess < wanted_ess:
        needed = math.ceil(FIRST_DRAWS * wanted_ess / mixing.bulk_ess)
        mixing, posterior, _ = run(compiled, min(needed, MAX_DRAWS))
    record = {
        "draws": CHAINS * posterior.sizes["draw"],
        "min_bulk_ess": round(mixing.bulk_ess),
        "max_rhat": round(mixing.r_hat, 4),
        "divergences": mixing.divergences,
    }
    return posterior, record
