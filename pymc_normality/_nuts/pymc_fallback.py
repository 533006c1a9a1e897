"""Hand a model that cannot be diagnosed to ``pm.sample``.

The labels, the log densities and the convergence checks are added afterwards and one by one, so
that a failure in any of them does not cost the draws.
"""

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
from pymc_normality._model.graphs.refusals import (
    check_not_random,
    error_summary,
    naming_unbuildable,
)
from pymc_normality._model.graphs.tensors import as_tensor, typed_like
from pymc_normality._model.output.groups import SAMPLE, log_density_groups
from pymc_normality._model.output.omissions import Omissions
from pymc_normality._nuts.diagnostics import draws_warnings

DEFAULT_TUNE = 1000  # as in ``pm.sample``


def why_unscreened(model: Any, error: Exception) -> str:
    """Why a model could not be diagnosed, as a clause for the line that names the route."""
    discrete = [rv.name for rv in model.free_RVs if np.dtype(rv.dtype).kind != "f"]
    if discrete:
        return f"{listed(discrete)} {'is' if len(discrete) == 1 else 'are'} discrete"
    if not isinstance(error, NormalityError):
        return f"the attempt failed ({error_summary(error)})"
    sentence = str(error).split(". ")[0].rstrip(".")
    return sentence[0].lower() + sentence[1:]


def _model_warnings(model: Any) -> list[str]:
    """A warning for each ``pm.Simulator``. Raises if the log density is random in any other way.

    A log density that is random by mistake, or by minibatches, has no posterior to draw from.
    """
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
    """Raise ``InputError`` if the density is zero or NaN where ``pm.sample`` would start.

    A step method other than NUTS never leaves such a start, and PyMC 6 does not complain of it.
    """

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


def _nuts_arguments(options: SampleOptions, is_nuts: list[bool]) -> dict[str, Any]:
    """The arguments of ``pm.sample`` for NUTS that apply, given which step methods are NUTS."""
    arguments: dict[str, Any] = {}
    if options.nuts_sampler and all(is_nuts):
        arguments["nuts_sampler"] = options.nuts_sampler
    if options.target_accept and any(is_nuts):
        arguments["target_accept"] = options.target_accept
    return arguments


def _run_to_completion(
    model: Any, draws: int, chains: int, **arguments: Any
) -> dict[str, xr.Dataset]:
    """The groups from ``pm.sample``, as yet without the model's dims and coords.

    PyMC attaches those after the sampling, and fails if they do not fit. It also catches Ctrl-C,
    and then returns the draws so far or complains of too few. Either is raised as the interrupt.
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
    """PyMC's groups with the model's dims and coords. The posterior keeps only ``names``."""
    labelled = {}
    for group in ("posterior", "observed_data", "constant_data"):
        dataset = groups.get(group, xr.Dataset())
        is_posterior = group == "posterior"
        kept = names if is_posterior else dataset.data_vars
        arrays = {name: dataset[name].values for name in kept}
        if arrays:
            leading = SAMPLE if is_posterior else ()
            labelled[group] = labelled_arrays(model, arrays, leading).assign_attrs(dataset.attrs)
    stats = groups["sample_stats"]
    coords = default_coords(SAMPLE, stats["diverging"].shape)
    return labelled | {"sample_stats": stats.assign_coords(coords)}


def _log_densities(model: Any, draws: xr.Dataset, rvs: Sequence[Any]) -> dict[str, Array]:
    """Each variable's log density at the draws, of shape ``(chains, draws, *its shape)``.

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
    shape = arrays[0].shape[:2]
    densities: dict[str, Array] = {}
    for draw in np.ndindex(shape):
        for rv, term in zip(rvs, function(*(x[draw] for x in arrays)), strict=True):
            if rv.name not in densities:
                densities[rv.name] = np.empty(shape + term.shape, term.dtype)
            densities[rv.name][draw] = term
    return densities


def _convergence_warnings(model: Any, groups: Mapping[str, xr.Dataset]) -> list[str]:
    """The warnings about divergences and mixing, for the free variables in PyMC's groups."""
    arrays = {rv: groups["posterior"][rv.name].values for rv in model.free_RVs}
    variables = [
        Variable.from_model(rv.name, x.shape[2:], dims_of(model, rv), model.coords)
        for rv, x in arrays.items()
    ]
    values = np.concatenate([x.reshape(*x.shape[:2], -1) for x in arrays.values()], axis=2)
    diverging = groups["sample_stats"]["diverging"].values.reshape(*values.shape[:2], -1).any(2)
    with np.errstate(all="ignore"):
        return draws_warnings(values.astype(float), Layout(tuple(variables)).labels, diverging)


def sample_by_pymc(
    model: Any,
    names: list[str],
    options: SampleOptions,
    rng: np.random.Generator,
    progressbar: bool,
    omissions: Omissions,
) -> tuple[Any, list[str]]:
    """Draw by ``pm.sample``, and return the result with the warnings about it.

    ``names`` are the variables that the posterior is to have. What cannot be added to the result
    after the sampling is recorded in ``omissions``.
    """
    warnings = _model_warnings(model)
    with BUILDING:
        is_nuts = [issubclass(step, pm.NUTS) for step in assign_step_methods(model)[1]]
    if not all(is_nuts):
        _check_start(model)
    raw = _run_to_completion(
        model,
        options.draws,
        options.chains,
        tune=options.tune or DEFAULT_TUNE,
        var_names=list(dict.fromkeys([*(rv.name for rv in model.free_RVs), *names])),
        random_seed=rng,
        progressbar=progressbar,
        quiet=not progressbar,
        compute_convergence_checks=False,
        **_nuts_arguments(options, is_nuts),
    )
    groups = raw
    with omissions.adding("the model's dims and coords"):
        groups = _labelled(model, raw, names)
    if options.log_likelihood:
        groups = groups | log_density_groups(
            model, lambda rvs: _log_densities(model, raw["posterior"], rvs), omissions
        )
    with omissions.adding("a check that the chains have mixed"):
        warnings += _convergence_warnings(model, raw)
    return container(groups), warnings
