"""Draw by ``pm.sample``, for a model that cannot be diagnosed or a call that asks for it.

The labels, the log densities and the convergence checks are added afterwards and one by one, so
that a failure in any of them does not cost the draws.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from math import inf
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.initial_point import make_initial_point_fn
from pymc.sampling.mcmc import assign_step_methods

from pymc_normality._core.arguments import Seed
from pymc_normality._core.compat import BUILDING, without_labels
from pymc_normality._core.containers import container, groups_of, is_container
from pymc_normality._core.conventions import default_coords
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
from pymc_normality._model.initial_values import initvals_for_pymc
from pymc_normality._model.output import compiled
from pymc_normality._model.output.groups import (
    SAMPLE,
    labelled_model,
    log_density_groups,
    transformed_variables,
    with_unlabelled,
)
from pymc_normality._model.output.omissions import Omissions
from pymc_normality._nuts.diagnostics import draws_warnings
from pymc_normality._nuts.pymc_call import deadline_for, nuts_arguments, run_pymc


def why_unscreened(error: Exception) -> str:
    """Why a model could not be diagnosed, as a clause for the line that names the route."""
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


def _check_start(model: Any, initvals: Mapping[str, Any] | None) -> None:
    """Raise ``InputError`` if the density is zero or NaN where ``pm.sample`` would start.

    A step method other than NUTS never leaves such a start, and PyMC 6 does not complain of it.
    """

    def impossible(**mode: str) -> list[str]:
        logps = model.point_logps(start, **mode)
        return [f"'{name}'" for name, logp in logps.items() if not np.isfinite(logp)]

    with BUILDING, np.errstate(all="ignore"):
        start = make_initial_point_fn(model=model, overrides=initvals, return_transformed=True)(0)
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


def _which_steps_are_nuts(model: Any, step: Any) -> list[bool]:
    """For each step method, whether the user's or chosen by PyMC, whether it is NUTS."""
    with BUILDING:
        provided, selected = assign_step_methods(model, step)
    return [issubclass(kind, pm.NUTS) for kind in (*map(type, provided), *selected)]


def _arguments(
    model: Any, names: list[str], options: SampleOptions, progressbar: bool
) -> dict[str, Any]:
    """The arguments of ``pm.sample``, other than the counts, the seed and those for NUTS."""
    arguments: dict[str, Any] = {
        "var_names": list(dict.fromkeys([*(rv.name for rv in model.free_RVs), *names])),
        "progressbar": progressbar,
        "quiet": not progressbar,
        "compute_convergence_checks": False,
        "tune": options.tune,
        "cores": options.cores,
    }
    if not options.pymc_arguments.get("return_inferencedata", True):
        # Nothing is added to a bare trace afterwards, so it is to be as PyMC would make it.
        arguments["var_names"] = None if options.var_names is None else names
        del arguments["compute_convergence_checks"]
    arguments = {name: value for name, value in arguments.items() if value is not None}
    for name, value in options.pymc_arguments.items():
        if name not in ("nuts", "nuts_sampler", "nuts_sampler_kwargs"):
            arguments[name] = value
    initvals = arguments.get("initvals")
    if isinstance(initvals, list):
        arguments["initvals"] = [x and initvals_for_pymc(model, x) for x in initvals]
    elif initvals is not None:
        arguments["initvals"] = initvals_for_pymc(model, initvals)
    return arguments


def _sample_stats(
    model: Any, groups: Mapping[str, xr.Dataset], is_nuts_alone: bool, omissions: Omissions
) -> xr.Dataset:
    """PyMC's statistics, with ``diverging``, and with the log density at each draw as ``lp``.

    Where NUTS shares the variables with other step methods, its own ``lp`` is that of a point
    partway through the sweep, and so is replaced.
    """
    draws = groups["posterior"]
    stats = groups.get("sample_stats", xr.Dataset())
    if "diverging" not in stats:  # no variable was left to NUTS, or a ZarrTrace has renamed it
        diverging = np.zeros((draws.sizes["chain"], draws.sizes["draw"]), bool)
        for name in stats.data_vars:
            if name.endswith("__diverging"):
                diverging |= stats[name].values
        stats = stats.assign(diverging=(SAMPLE, diverging))
    for name in ("lp", "logp"):  # the second is nutpie's
        if is_nuts_alone and name in stats:
            return stats.assign(lp=stats[name])
    with omissions.adding("the statistic lp"):
        stats = stats.assign(lp=(SAMPLE, compiled.joint_log_density(model, draws)))
    return stats


def _labelled(
    model: Any, groups: Mapping[str, xr.Dataset], names: Sequence[str]
) -> dict[str, xr.Dataset]:
    """PyMC's groups with the model's dims and coords. The draws keep only ``names``."""
    labelled = {}
    for group, dataset in groups.items():
        if not dataset.data_vars:
            continue
        if group in ("posterior", "warmup_posterior"):
            arrays = {name: dataset[name].values for name in names}
            dataset = labelled_arrays(model, arrays, SAMPLE).assign_attrs(dataset.attrs)
        elif group in ("observed_data", "constant_data"):
            arrays = {name: x.values for name, x in dataset.data_vars.items()}
            dataset = labelled_arrays(model, arrays).assign_attrs(dataset.attrs)
        elif group in ("sample_stats", "warmup_sample_stats"):
            shape = dataset.sizes["chain"], dataset.sizes["draw"]
            dataset = dataset.assign_coords(default_coords(SAMPLE, shape))
        labelled[group] = dataset
    return labelled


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
    random_seed: Seed,
    progressbar: bool,
    omissions: Omissions,
) -> tuple[Any, list[str]]:
    """Draw by ``pm.sample``, and return the result with the warnings about it.

    ``names`` are the variables that the posterior is to have. What cannot be added to the result
    after the sampling is recorded in ``omissions``. With ``return_inferencedata=False`` the result
    is PyMC's bare trace.
    """
    deadline = deadline_for(options)
    arguments = _arguments(model, names, options, progressbar)
    warnings = _model_warnings(model)
    is_nuts = _which_steps_are_nuts(model, arguments.get("step"))
    if not all(is_nuts):
        starts = arguments.get("initvals")
        for initvals in starts if isinstance(starts, list) else [starts]:
            _check_start(model, initvals)
    arguments |= nuts_arguments(options, is_nuts, is_timed=deadline < inf)
    arguments["random_seed"] = random_seed

    # PyMC attaches dims and coords after the sampling, and fails if they do not fit. A backend of
    # the user's stores them as it goes, and so must have them.
    sampled = model if "trace" in arguments else without_labels(model)
    result, cut_short = run_pymc(sampled, options, deadline, arguments)
    warnings += cut_short
    if not is_container(result):
        return result, warnings

    raw = groups_of(result)
    raw["sample_stats"] = _sample_stats(model, raw, is_nuts == [True], omissions)
    groups = dict(raw)
    with omissions.adding("the model's dims and coords"):
        groups = _labelled(labelled_model(model, options), raw, names)
    if rvs := transformed_variables(model, names, options):
        with omissions.adding("the unconstrained values"):
            values = compiled.unconstrained_values(model, raw["posterior"], rvs)
            groups["posterior"] = with_unlabelled(groups["posterior"], values)
    evaluate = partial(compiled.log_densities, model, raw["posterior"])
    groups |= log_density_groups(model, options, evaluate, omissions)
    with omissions.adding("a check that the chains have mixed"):
        warnings += _convergence_warnings(model, raw)
    return container(groups), warnings
