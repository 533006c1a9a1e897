"""Hand a model that cannot be screened to ``pm.sample``."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr

from pymc_normality._compat import BUILDING
from pymc_normality._core.containers import groups_of, with_groups
from pymc_normality._core.layout import Layout, Variable
from pymc_normality._core.words import listed
from pymc_normality._drawing.doubts import of_draws
from pymc_normality._drawing.groups import SAMPLE
from pymc_normality._drawing.options import Options
from pymc_normality._model.checks import check_not_random


def pymc_can_sample(model: Any) -> bool:
    """Whether the model has a fixed, finite log density, so that the input is not at fault."""
    try:
        with BUILDING, pytensor.config.change_flags(mode="FAST_COMPILE"), np.errstate(all="ignore"):
            check_not_random(model, logp := model.logp())
            point = model.initial_point(random_seed=0)
            value = model.compile_fn(logp, inputs=model.value_vars, on_unused_input="ignore")(point)
    except Exception:  # the screen's own error says it better
        return False
    return bool(np.isfinite(value)) and any(x.size for x in point.values())


def _discrete(model: Any) -> list[str]:
    return [rv.name for rv in model.free_RVs if np.dtype(rv.dtype).kind != "f"]


def why_unscreened(model: Any, error: Exception) -> str:
    """A clause for the line that names the route."""
    if names := _discrete(model):
        return f"{listed(names)} {'is' if len(names) == 1 else 'are'} discrete"
    first = str(error).split(". ")[0].rstrip(".")
    return first[0].lower() + first[1:]


def _doubts(idata: Any, names: list[str]) -> list[str]:
    groups = groups_of(idata)
    arrays = {name: groups["posterior"][name] for name in names}
    variables = [
        Variable(name, x.shape[2:], x.dims[2:], tuple(x[dim].values for dim in x.dims[2:]))
        for name, x in arrays.items()
    ]
    values = np.concatenate([x.values.reshape(*x.shape[:2], -1) for x in arrays.values()], axis=2)
    diverging = groups["sample_stats"]["diverging"].values.reshape(*values.shape[:2], -1).any(2)
    with np.errstate(all="ignore"):
        return of_draws(values.astype(float), Layout(tuple(variables)).labels, diverging)


def _whole_run(draws: int, chains: int, **arguments: Any) -> Any:
    """``pm.sample``, which catches Ctrl-C and returns the draws so far, or complains of too few."""
    try:
        idata = pm.sample(draws, chains=chains, **arguments)
    except ValueError as error:
        if str(error).startswith("Not enough samples"):
            raise KeyboardInterrupt from None
        raise
    if (idata["posterior"].sizes["chain"], idata["posterior"].sizes["draw"]) != (chains, draws):
        raise KeyboardInterrupt
    return idata


def by_pymc(
    model: Any,
    names: list[str],
    options: Options,
    rng: np.random.Generator,
    progressbar: bool,
) -> tuple[Any, list[str]]:
    """PyMC's result with the groups that were asked for, and the reasons to doubt it."""
    free, extra = [rv.name for rv in model.free_RVs], dict[str, Any]()
    if options.nuts_sampler and not _discrete(model):
        extra["nuts_sampler"] = options.nuts_sampler
    if options.target_accept and len(_discrete(model)) < len(free):
        extra["target_accept"] = options.target_accept
    idata = _whole_run(
        options.draws,
        options.chains,
        tune=options.tune or 1000,
        model=model,
        var_names=list(dict.fromkeys(free + names)),
        random_seed=rng,
        progressbar=progressbar,
        quiet=not progressbar,
        compute_convergence_checks=False,
        **extra,
    )
    groups, shape = groups_of(idata), (options.chains, options.draws)
    empty = xr.Dataset(coords={dim: groups["posterior"][dim] for dim in SAMPLE})
    stats = groups.get("sample_stats", empty)
    if "diverging" not in stats:  # no variable was left to NUTS
        stats = stats.assign(diverging=(SAMPLE, np.zeros(shape, bool)))
        idata = with_groups(idata, {"sample_stats": stats})
    if options.log_likelihood:
        if model.observed_RVs:
            pm.compute_log_likelihood(idata, model=model, progressbar=False)
        pm.stats.compute_log_prior(idata, model=model, progressbar=False)
    found = _doubts(idata, free)
    for name in set(free) - set(names):
        del idata["posterior"][name]
    return idata, found
