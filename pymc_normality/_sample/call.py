"""Read a call of ``pmn.sample``, which may be written as one of ``pm.sample``."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from difflib import get_close_matches
from importlib.util import find_spec
from numbers import Number
from typing import Any

import numpy as np
import pymc as pm

from pymc_normality._core.arguments import Seed
from pymc_normality._core.compat import defaults_of, pymc_nuts_options, random_generator
from pymc_normality._core.output_options import OutputOptions
from pymc_normality._core.sample_options import SAMPLERS, SampleOptions, check_count
from pymc_normality._core.text import listed
from pymc_normality._sample.arguments import (
    ARGUMENTS,
    HANDED_OVER,
    HONOURED,
    IDATA_KWARGS,
    IGNORED,
    JAX_SAMPLERS,
    NUTS_OPTIONS,
    SLIP_SIMILARITY,
    as_dict,
    is_default,
    step_names,
    unknown_name_error,
)

# The defaults of pm.sample, where it has four processors.
DEFAULT_DRAWS = 1000
DEFAULT_CHAINS = 4
OUR_ARGUMENTS = ("method", "log_likelihood", "marginalize", "max_seconds")


@dataclass(frozen=True, eq=False)
class Call:
    """A call of ``pmn.sample``, checked as far as it can be without the model.

    Attributes
    ----------
    model : Model, Report or None
    options : SampleOptions
    random_seed : int, sequence of int, Generator or None
    progressbar : bool
    handed_over : list of str
        The arguments that only ``pm.sample`` can honour. If there are any, it takes the call.
    """

    model: Any
    options: SampleOptions
    random_seed: Seed
    progressbar: bool
    handed_over: list[str]


def read_call(first: Any, arguments: Mapping[str, Any]) -> Call:
    """Return the call that has this in first place, and these other arguments by name.

    An argument that is None counts as left out. One that is unknown or invalid, or that
    contradicts another, raises an error.
    """
    _check_names(arguments)
    # Each step takes its own arguments out of ``given``. What it finds there for pm.sample goes
    # into ``for_pymc``.
    given = {name: value for name, value in arguments.items() if value is not None}
    for_pymc: dict[str, Any] = {}
    handed_over: list[str] = []
    if arguments.get("blas_cores", "auto") is None:  # the one None that is not the default
        for_pymc["blas_cores"] = None

    model, draws = _model_and_draws(first, given)
    chains = _chains(given)
    random_seed = _seed(given.pop("random_seed", None))
    progressbar = _progressbar(given, for_pymc)
    initvals = _initvals(given, chains, for_pymc)
    nuts_sampler = _nuts_sampler(given, for_pymc, handed_over)
    target_accept, max_treedepth = _nuts_options(given, for_pymc, handed_over)
    output = _output_options(given, for_pymc, handed_over)
    as_given = {
        x: given.pop(x) for x in (*OUR_ARGUMENTS, "cores", "tune", "var_names") if x in given
    }
    _sort_the_rest(given, for_pymc, handed_over)

    options = SampleOptions(
        draws=draws,
        chains=chains,
        initvals=initvals,
        nuts_sampler=nuts_sampler,
        target_accept=target_accept,
        max_treedepth=max_treedepth,
        requires_lp=True,
        output=output,
        pymc_arguments=for_pymc,
        **as_given,
    )
    if handed_over:
        _check_hand_over(options, handed_over)
    return Call(model, options, random_seed, progressbar, handed_over)


def _check_names(arguments: Mapping[str, Any]) -> None:
    """Refuse an argument that neither we nor the installed ``pm.sample`` know."""
    known = [*OUR_ARGUMENTS, *ARGUMENTS, *NUTS_OPTIONS, *defaults_of(pm.sample), *step_names()]
    known += sorted(pymc_nuts_options())
    for name in arguments:
        if name not in known:
            raise unknown_name_error("pmn.sample", name, known)


def _model_and_draws(first: Any, given: dict[str, Any]) -> tuple[Any, Any]:
    """Return the model and the number of draws, either of which may be in first place."""
    if first is not None:
        name = "draws" if isinstance(first, Number) else "model"
        if name in given:
            raise TypeError(
                f"{name} was given twice, once in first place. Write pmn.sample(model, 500) or "
                "pmn.sample(500, model=model), and pass all other arguments by name."
            )
        given[name] = first
    return given.pop("model", None), given.pop("draws", DEFAULT_DRAWS)


def _chains(given: dict[str, Any]) -> int:
    """Return the number of chains. If it is left open, it follows ``cores`` as in ``pm.sample``."""
    if "chains" in given:
        check_count("chains", given["chains"])
        return given.pop("chains")
    if "cores" in given:
        check_count("cores", given["cores"])
        return max(given["cores"], 2)
    return DEFAULT_CHAINS


def _seed(random_seed: Any) -> Seed:
    """Return a checked seed. A ``RandomState`` gives an integer, and is itself left as it was."""
    if isinstance(random_seed, np.random.RandomState):
        return int(deepcopy(random_seed).randint(np.iinfo(np.int32).max))
    random_generator(random_seed)
    return random_seed


def _progressbar(given: dict[str, Any], for_pymc: dict[str, Any]) -> bool:
    """Return whether to show progress. The style that a string names is only for PyMC's bar."""
    style = given.pop("progressbar", False)
    if given.pop("quiet", False):
        return False
    if isinstance(style, str):
        for_pymc["progressbar"] = style
    return bool(style)


def _initvals(
    given: dict[str, Any], chains: int, for_pymc: dict[str, Any]
) -> dict[str, Any] | None:
    """Return the initial values by name; of those for several chains, the first chain's."""
    if "start" in given and "initvals" in given:
        raise TypeError("start is an old name for initvals. Pass only initvals.")
    initvals = given.pop("initvals", given.pop("start", None))
    if initvals is None:
        return None

    def by_name(values: Mapping[Any, Any]) -> dict[str, Any]:
        return {getattr(key, "name", key): value for key, value in values.items()}

    if isinstance(initvals, Mapping):
        for_pymc["initvals"] = by_name(initvals)
        return by_name(initvals)
    is_list = isinstance(initvals, Sequence | np.ndarray)
    if not (is_list and all(isinstance(x, Mapping | None) for x in initvals)):
        raise TypeError("initvals must be a dict of starting values, or a list of one per chain.")
    if len(initvals) != chains:
        raise ValueError(
            f"initvals is a list of {len(initvals)}, but there are {chains} chains. Give one dict "
            f"for them all, or pass chains={len(initvals)}."
        )
    for_pymc["initvals"] = [None if x is None else by_name(x) for x in initvals]
    return for_pymc["initvals"][0]


def _nuts_sampler(
    given: dict[str, Any], for_pymc: dict[str, Any], handed_over: list[str]
) -> str | None:
    """Return the library whose NUTS was asked for, if it is one that our own route can run."""
    sampler = given.pop("nuts_sampler", None)
    if sampler in (None, *SAMPLERS):
        return sampler
    if sampler not in JAX_SAMPLERS:
        raise ValueError(f"nuts_sampler must be one of {SAMPLERS + JAX_SAMPLERS}, not {sampler!r}.")
    if not find_spec(sampler):
        raise ImportError(
            f"nuts_sampler={sampler!r} needs that package. Run `pip install {sampler}`, or leave "
            "the argument out."
        )
    for_pymc["nuts_sampler"] = sampler
    handed_over.append(f"nuts_sampler={sampler!r}")
    return None


def _nuts_options(
    given: dict[str, Any], for_pymc: dict[str, Any], handed_over: list[str]
) -> tuple[Any, Any]:
    """Return ``target_accept`` and ``max_treedepth``, or None for each, wherever they were put."""
    known = pymc_nuts_options() | set(NUTS_OPTIONS)
    bare = {name: given.pop(name) for name in list(given) if name in known}
    places = [("nuts", bare)]
    places += [(x, as_dict(x, given.pop(x, None))) for x in ("nuts", "nuts_sampler_kwargs")]

    seen: dict[str, Any] = {}
    for place, options in places:
        for key, value in options.items():
            name = "max_treedepth" if key == "maxdepth" else key
            if name in seen:
                raise TypeError(f"{name} was given twice. Pass it once, as in nuts={{...}}.")
            seen[name] = value
            if NUTS_OPTIONS.get(name) is HONOURED:
                continue
            if name not in known:
                if get_close_matches(str(name), known, cutoff=SLIP_SIMILARITY):
                    raise unknown_name_error(place, name, known)
                handed_over.append(f"{place}[{name!r}]")
            for_pymc.setdefault(place, {})[name] = value
    return seen.get("target_accept"), seen.get("max_treedepth")


def _output_options(
    given: dict[str, Any], for_pymc: dict[str, Any], handed_over: list[str]
) -> OutputOptions:
    """Return the part of ``idata_kwargs`` that we apply ourselves, on every route."""
    defaults = defaults_of(pm.to_inference_data)
    honoured = {}
    for name, value in as_dict("idata_kwargs", given.pop("idata_kwargs", None)).items():
        if name not in IDATA_KWARGS and name not in defaults:
            raise unknown_name_error("idata_kwargs", name, [*IDATA_KWARGS, *defaults])
        treatment = IDATA_KWARGS.get(name, HANDED_OVER)
        if value is None:
            continue
        if treatment is HONOURED:
            honoured[name] = value
            continue
        for_pymc.setdefault("idata_kwargs", {})[name] = value
        if treatment is HANDED_OVER:
            handed_over.append(f"idata_kwargs[{name!r}]")
    return OutputOptions(**honoured)


def _sort_the_rest(given: dict[str, Any], for_pymc: dict[str, Any], handed_over: list[str]) -> None:
    """Keep for ``pm.sample`` the arguments that our own routes do not read."""
    defaults = defaults_of(pm.sample)
    for name, value in given.items():
        if name in step_names():
            for_pymc[name] = as_dict(name, value)
        elif name in defaults and not is_default(value, defaults[name]):
            for_pymc[name] = value
            if ARGUMENTS.get(name, HANDED_OVER) is not IGNORED:
                handed_over.append(f"{name}={value}" if isinstance(value, bool) else name)


def _check_hand_over(options: SampleOptions, handed_over: list[str]) -> None:
    """Refuse those of our own arguments that cannot hold once ``pm.sample`` has the call."""
    arguments = options.pymc_arguments
    step = arguments.get("step")
    runs_nuts = step is None or isinstance(step, pm.NUTS)
    sampler = arguments.get("nuts_sampler", options.nuts_sampler)
    if options.method != "auto" and not (options.method == "nuts" and runs_nuts):
        clash = f"method={options.method!r} asks for another route"
    elif options.marginalize is not None:
        clash = "marginalize is for a report, which it does not make"
    elif options.max_seconds is not None and sampler not in (None, "pymc"):
        clash = f"max_seconds cannot stop {sampler} there"
    elif options.log_likelihood and not arguments.get("return_inferencedata", True):
        clash = "log_likelihood=True adds groups that a bare trace has no place for"
    else:
        return
    raise ValueError(
        f"Only pm.sample can honour {listed(handed_over)}, but {clash}. Leave one of them out."
    )
