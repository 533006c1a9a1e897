"""Hand a model that cannot be screened to ``pm.sample``."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.logprob.basic import transformed_conditional_logp
from pymc.sampling.mcmc import assign_step_methods

from pymc_normality._core.compat import BUILDING, without_labels
from pymc_normality._core.containers import container, groups_of
from pymc_normality._core.conventions import default_coords
from pymc_normality._core.density import Array
from pymc_normality._core.errors import InputError, NormalityError
from pymc_normality._core.layout import Layout, Variable
from pymc_normality._core.sample_options import SampleOptions
from pymc_normality._core.text import listed
from pymc_normality._model.graphs.labels import dims_of, labelled_arrays
from pymc_normality._model.graphs.model_graphs import as_tensor, typed_like
from pymc_normality._model.graphs.refusals import check_not_random, gist, naming_unbuildable
from pymc_normality._model.output.groups import SAMPLE, log_density_groups
from pymc_normality._model.output.omissions import Omissions
from pymc_normality._nuts.diagnostics import of_draws


def why_unscreened(model: Any, error: Exception) -> str:
    """A clause for the line that names the route."""
    if names := [rv.name for rv in model.free_RVs if np.dtype(rv.dtype).kind != "f"]:
        return f"{listed(names)} {'is' if len(names) == 1 else 'are'} discrete"
    if not isinstance(error, NormalityError):
        return f"the attempt failed ({gist(error)})"
    first = str(error).split(". ")[0].rstrip(".")
    return first[0].lower() + first[1:]


def _doubts_of_model(model: Any) -> list[str]:
    """A log density that is random by mistake, or by minibatches, has no posterior to draw from."""
    simulated = [x for x in model.observed_RVs if isinstance(x.owner.op, pm.Simulator.rv_type)]
    with BUILDING:
        with naming_unbuildable(model):
            logp = model.logp([x for x in model.basic_RVs + model.potentials if x not in simulated])
        check_not_random(model, logp)
    return [
        f"'{rv.name}' is a pm.Simulator, whose density is random, so a Markov chain only "
        "approximates the posterior. Use pm.sample_smc."
        for rv in simulated
    ]


def _check_start(model: Any) -> None:
    """A step method other than NUTS never leaves a start with no density, and PyMC 6 lets it be."""

    def impossible(**mode: str) -> list[str]:
        logps = model.point_logps(model.initial_point(random_seed=0), **mode)
        return [f"'{name}'" for name, logp in logps.items() if not np.isfinite(logp)]

    with BUILDING, np.errstate(all="ignore"):
        # Python's mode answers at once, but it cannot run every graph and may underflow.
        with suppress(Exception):
            if not impossible(mode="FAST_COMPILE"):
                return
        if names := impossible():
            raise InputError(
                f"The density of {listed(names)} is zero or NaN where pm.sample would start. Check "
                "that the data lie in the distribution's support and that its parameters are "
                "valid, or give an initval at which the model holds."
            )


def _nuts_arguments(options: SampleOptions, by_nuts: list[bool]) -> dict[str, Any]:
    """Those options of NUTS that apply, given which of PyMC's step methods are NUTS."""
    arguments: dict[str, Any] = {}
    if options.nuts_sampler and all(by_nuts):
        arguments["nuts_sampler"] = options.nuts_sampler
    if options.target_accept and any(by_nuts):
        arguments["target_accept"] = options.target_accept
    return arguments


def _whole_run(model: Any, draws: int, chains: int, **arguments: Any) -> dict[str, xr.Dataset]:
    """The groups from ``pm.sample``, as yet without the model's dims and coords.

    PyMC attaches those after the sampling, and fails if they do not fit. It also catches Ctrl-C,
    and then returns the draws so far or complains of too few.
    """
    try:
        idata = pm.sample(draws, chains=chains, model=without_labels(model), **arguments)
    except ValueError as error:
        if str(error).startswith("Not enough samples"):
            raise KeyboardInterrupt from None
        raise
    if (idata["posterior"].sizes["chain"], idata["posterior"].sizes["draw"]) != (chains, draws):
        raise KeyboardInterrupt
    groups = groups_of(idata)
    stats = groups.get("sample_stats", xr.Dataset())
    if "diverging" not in stats:  # no variable was left to NUTS
        stats = stats.assign(diverging=(SAMPLE, np.zeros((chains, draws), bool)))
    return groups | {"sample_stats": stats}


def _labelled(
    model: Any, groups: Mapping[str, xr.Dataset], names: Sequence[str]
) -> dict[str, xr.Dataset]:
    """PyMC's groups with the model's dims and coords, and with only these variables drawn."""
    found, posterior = {}, groups["posterior"]
    for group in ("posterior", "observed_data", "constant_data"):
        own = groups.get(group, xr.Dataset())
        if arrays := {x: own[x].values for x in (names if own is posterior else own.data_vars)}:
            leading = SAMPLE if own is posterior else ()
            found[group] = labelled_arrays(model, arrays, leading).assign_attrs(own.attrs)
    stats = groups["sample_stats"]
    coords = default_coords(SAMPLE, stats["diverging"].shape)
    return found | {"sample_stats": stats.assign_coords(coords)}


def _log_densities(model: Any, draws: xr.Dataset, rvs: Sequence[Any]) -> dict[str, Array]:
    """Each variable's log density at the draws, as (chains, draws, *shape).

    ``pm.compute_log_likelihood`` would copy the model, and so refuse one with initial values.
    """
    with BUILDING:
        inputs = [as_tensor(rv).type(rv.name) for rv in model.free_RVs]
        values = {rv: typed_like(rv, x) for rv, x in zip(model.free_RVs, inputs, strict=True)}
        terms = transformed_conditional_logp(
            rvs,
            rvs_to_values={**model.rvs_to_values, **values},
            rvs_to_transforms=dict.fromkeys(model.basic_RVs),
        )
        function = model.compile_fn(
            list(map(as_tensor, terms)), inputs=inputs, point_fn=False, on_unused_input="ignore"
        )
    arrays = [draws[x.name].values.astype(x.dtype, copy=False) for x in inputs]
    shape, found = arrays[0].shape[:2], dict[str, Array]()
    for at in np.ndindex(shape):
        for rv, term in zip(rvs, function(*(x[at] for x in arrays)), strict=True):
            if rv.name not in found:
                found[rv.name] = np.empty(shape + term.shape, term.dtype)
            found[rv.name][at] = term
    return found


def _doubts_of_draws(model: Any, groups: Mapping[str, xr.Dataset]) -> list[str]:
    arrays = {rv: groups["posterior"][rv.name].values for rv in model.free_RVs}
    variables = [
        Variable.from_model(rv.name, x.shape[2:], dims_of(model, rv), model.coords)
        for rv, x in arrays.items()
    ]
    values = np.concatenate([x.reshape(*x.shape[:2], -1) for x in arrays.values()], axis=2)
    diverging = groups["sample_stats"]["diverging"].values.reshape(*values.shape[:2], -1).any(2)
    with np.errstate(all="ignore"):
        return of_draws(values.astype(float), Layout(tuple(variables)).labels, diverging)


def by_pymc(
    model: Any,
    names: list[str],
    options: SampleOptions,
    rng: np.random.Generator,
    progressbar: bool,
    omissions: Omissions,
) -> tuple[Any, list[str]]:
    """PyMC's result with the groups that were asked for, and the reasons to doubt it."""
    warnings = _doubts_of_model(model)
    with BUILDING:
        by_nuts = [issubclass(step, pm.NUTS) for step in assign_step_methods(model)[1]]
    if not all(by_nuts):
        _check_start(model)
    raw = _whole_run(
        model,
        options.draws,
        options.chains,
        tune=options.tune or 1000,
        var_names=list(dict.fromkeys([*(rv.name for rv in model.free_RVs), *names])),
        random_seed=rng,
        progressbar=progressbar,
        quiet=not progressbar,
        compute_convergence_checks=False,
        **_nuts_arguments(options, by_nuts),
    )
    groups = raw
    with omissions.adding("the model's dims and coords"):
        groups = _labelled(model, raw, names)
    if options.log_likelihood:
        groups = groups | log_density_groups(
            model, lambda rvs: _log_densities(model, raw["posterior"], rvs), omissions
        )
    with omissions.adding("a check that the chains have mixed"):
        warnings += _doubts_of_draws(model, raw)
    return container(groups), warnings
