"""Reference draws of the corpus. Nothing here uses the package.

They are from long runs of NUTS, except where NUTS would miss a mode, a neck or a tail.
"""

from typing import Any

import numpy as np
import pymc as pm

from benchmarks.truth import Arrays
from benchmarks.truth.long_runs import long_run
from reference_models import corpus

WANTED_ESS = 8000
DIRECT_DRAWS = 200_000
# These have no data, so their posteriors are their priors.
PRIORS = ("heavy_tails", "two_modes", "banana", "funnel", "mild_tails")


def _by_nuts(name: str, seed: int) -> tuple[Arrays, dict[str, Any]]:
    """Return the draws of a long run with the chains joined, and their source."""
    model = corpus.CASES[name]()
    names = [rv.name for rv in model.free_RVs]
    posterior, record = long_run([model], names, WANTED_ESS, seed)
    return {x: np.concatenate(posterior[x].values) for x in names}, {"kind": "NUTS"} | record


def _ill_conditioned_normal(model: pm.Model, rng: np.random.Generator) -> Arrays:
    """Draw from the normal whose precision is the model's constant negative Hessian."""
    origin = model.initial_point()
    precision = -model.compile_d2logp(negate_output=False)(origin)
    mean = origin["x"] + np.linalg.solve(precision, model.compile_dlogp()(origin))
    standard = rng.normal(size=(mean.size, DIRECT_DRAWS))
    return {"x": mean + np.linalg.solve(np.linalg.cholesky(precision).T, standard).T}


def _both_labellings(draws: Arrays) -> Arrays:
    """Join the draws of a mixture of two components with their mirror images."""
    return {
        name: np.concatenate([x, x[:, ::-1] if x.ndim == 2 else x]) for name, x in draws.items()
    }


def reference_draws(name: str, seed: int) -> tuple[Arrays, dict[str, Any]]:
    """Return draws of a proper posterior, of shape (draws, *variable), and their source."""
    exact = {"kind": "exact", "draws": DIRECT_DRAWS}
    if name in PRIORS:
        variables = corpus.CASES[name]().free_RVs
        values = pm.draw(variables, DIRECT_DRAWS, random_seed=seed)
        return {rv.name: x for rv, x in zip(variables, values, strict=True)}, exact
    if name == "ill_conditioned_normal":
        return _ill_conditioned_normal(corpus.CASES[name](), np.random.default_rng(seed)), exact
    if name == "eight_schools_centred":
        draws, source = _by_nuts("eight_schools_noncentred", seed)
        draws["theta"] = draws["mu"][:, None] + draws["tau"][:, None] * draws.pop("z")
        return draws, source
    draws, source = _by_nuts(name, seed)
    if name == "label_switching":
        return _both_labellings(draws), source | {"symmetrised": True}
    return draws, source
