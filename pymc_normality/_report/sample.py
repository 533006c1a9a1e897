"""Posterior draws without MCMC: from the normal itself, or corrected by importance resampling."""

from numbers import Integral
from typing import Any

import numpy as np

from pymc_normality._core.containers import container, dataset
from pymc_normality._core.density import Array
from pymc_normality._errors import NormalityError
from pymc_normality._judging.assess import Assessment, assess
from pymc_normality._judging.verdict import Verdict

METHODS = ("auto", "laplace", "corrected")
_REDRAWS = 20


def _refusal(why: str) -> NormalityError:
    return NormalityError(f"The draws cannot be corrected. {why} Run MCMC, with pm.sample().")


def _corrected(
    assessment: Assessment, draws: int, rng: np.random.Generator
) -> tuple[Array, dict[str, Any]]:
    if (found := assessment.corrected(rng, draws)) is None:
        raise _refusal(" ".join(assessment.results.reasons[:2]))
    record = {name: getattr(found, name) for name in ("correction", "khat", "ess", "proposals")}
    return found.points, {"method": "corrected", **record}


def _from_normal(
    assessment: Assessment, draws: int, rng: np.random.Generator, in_support: bool
) -> tuple[Array, dict[str, Any]] | None:
    """Draws of the normal. If they must be ``in_support`` and too few are, None."""
    normal, fit = assessment.judged.require_normal(), assessment.judged.fit
    points, proposals = np.empty((0, normal.mean.size)), 0
    while len(points) < draws:
        if proposals >= _REDRAWS * max(draws, 10):
            return None
        new = normal.points(rng.standard_normal((draws, normal.mean.size)))
        kept = new[np.isfinite(fit.target.logp(new))] if in_support else new
        points, proposals = np.vstack([points, kept]), proposals + draws
    # No weights are applied, so there is no k-hat of these draws to record.
    record = {"method": "laplace", "khat": np.nan, "ess": float(draws), "proposals": proposals}
    return points[:draws], record


def sample(assessment: Assessment, draws: int, method: str, rng: np.random.Generator) -> Any:
    """See ``Report.sample``."""
    if method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, not {method!r}.")
    if not isinstance(draws, Integral) or isinstance(draws, bool):
        raise TypeError(f"draws must be a whole number, not {draws!r}.")
    if draws < 1:
        raise ValueError(f"draws must be at least 1, not {draws}.")
    fit, results = assessment.judged.fit, assessment.results
    posterior = fit.posterior
    if method == "auto" and not set(posterior.free_names) <= set(results._layout.slices):
        # The draws hold every variable, so a verdict on some of them is not enough.
        names = list(dict.fromkeys([*posterior.free_names, *results._layout.slices]))
        assessment = assess(assessment.judged, names, results.tolerance, rng)

    found, scale, verdict = None, fit.scale, assessment.results.verdict
    with np.errstate(all="ignore"):
        if method == "laplace" or (method == "auto" and verdict == Verdict.ADEQUATE):
            found = _from_normal(assessment, draws, rng, in_support=method == "auto")
        if found is None:
            found, scale = _corrected(assessment, draws, rng), "unconstrained"
    points, record = found

    names = posterior.graphs.client.drawn(posterior.model)
    layout, values = posterior.variables(names, scale)
    arrays = layout.unravel(values(points)[None])
    for name in names:
        if np.dtype(dtype := posterior.model[name].dtype).kind != "f":
            arrays[name] = arrays[name].astype(dtype)
    groups = {"posterior": dataset(layout, arrays, ("chain", "draw"))}
    groups["posterior"].attrs = {
        "inference_library": "pymc_normality",
        "laplace_verdict": str(verdict),
        **record,
    }
    groups |= {name: dataset(*data) for name, data in posterior.data_groups().items() if data[1]}
    return posterior.graphs.client.finished(container(groups))
