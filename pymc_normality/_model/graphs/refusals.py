"""Refuse models that have no smooth, fixed log density, naming the variable and the remedy."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.graph.basic import Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors, graph_inputs, walk
from pytensor.tensor.random.op import RandomVariable

from pymc_normality._core.errors import InputError, NormalityError

MAX_PARAMETERS = 1_100_000  # each scalar keeps a byte for every draw and some tables of 113 numbers


def quoted(variables: Sequence[Any]) -> str:
    return ", ".join(f"'{variable.name}'" for variable in variables)


def check_variables(model: Any) -> None:
    """There must be free variables, all continuous."""
    if not model.free_RVs:
        raise InputError(
            "The model has no free variables, so there is no posterior to approximate. "
            "Give at least one parameter a prior, such as pm.Normal('mu')."
        )
    discrete = [rv for rv in model.free_RVs if np.dtype(rv.dtype).kind != "f"]
    if not discrete:
        return
    remedy = "Sum them out, with pymc_extras.marginalize or a pm.Mixture, and try again."
    if any(rv.name.endswith("_unobserved") for rv in discrete):
        remedy = (
            "Missing values in discrete data become such variables: drop the rows that have "
            "them. If they are a predictor, pymc_extras.marginalize may also sum them out."
        )
    raise NormalityError(
        f"A normal approximation needs continuous parameters, but the model has the discrete "
        f"free variable{'s' * (len(discrete) > 1)} {quoted(discrete)}. {remedy}"
    )


def check_size(sizes: Mapping[str, int], slack: int = 1) -> None:
    """Refuse more than ``slack`` times the limit on parameters."""
    total, largest = sum(sizes.values()), max(sizes, key=lambda name: sizes[name])
    if total > slack * MAX_PARAMETERS:
        raise NormalityError(
            f"The model has {total:,} parameters ({sizes[largest]:,} in '{largest}'), and the "
            f"limit is {MAX_PARAMETERS:,}. Screen the model on part of the data, or use pm.sample."
        )
    if total == 0:
        raise InputError(f"'{largest}' is empty, so the model has no parameters. Give it a size.")


def _random_ancestors(graph: Any) -> list[Any]:
    def parents(variable: Any) -> Any:
        node = variable.owner
        return node.inputs if node and type(node.op).__name__ not in ("Shape", "Shape_i") else ()

    def draws(op: Any) -> bool:
        inner = op.inner_outputs if isinstance(op, HasInnerGraph) else ()
        return isinstance(op, RandomVariable) or any(map(_random_ancestors, inner))

    return [x for x in walk([graph], parents) if x.owner and draws(x.owner.op)]


def check_not_random(model: Any, graph: Any, subject: str = "The log density") -> None:
    """The same point must always give the same value."""
    if not _random_ancestors(graph):
        return
    terms = model.free_RVs + model.observed_RVs + model.potentials
    logps = model.logp(terms, sum=False)
    culprits = [term for term, logp in zip(terms, logps, strict=True) if _random_ancestors(logp)]
    if any(x.owner and "Minibatch" in type(x.owner.op).__name__ for x in ancestors(logps)):
        raise NormalityError(
            f"{quoted(culprits)} uses pm.Minibatch, which makes the log density random. "
            "Build the model on the full data."
        )
    raise NormalityError(
        f"{subject}{f' of {quoted(culprits)}' if culprits else ''} depends on a random draw that "
        "is not a variable of the model (a pm.Simulator, or a .dist() used as a value). Make the "
        "draw a named variable, or use an explicit likelihood."
    )


@contextmanager
def naming_missing_gradient(model: Any, logp: Any, inputs: Sequence[Any]) -> Iterator[None]:
    """Turn PyTensor's several complaints about a gradient into one that names the variables."""
    try:
        yield
    except Exception as error:
        culprits = []
        for rv, x in zip(model.free_RVs, inputs, strict=False):  # other inputs may follow
            try:
                pytensor.grad(logp, x, disconnected_inputs="ignore")
            except Exception:
                culprits.append(rv)
        raise NormalityError(
            f"The log density has no gradient with respect to {quoted(culprits)}, which passes "
            f"through an operation that PyTensor cannot differentiate ({gist(error)}). Write that "
            "step with pytensor.tensor operations, or give the Op a gradient."
        ) from error


@contextmanager
def naming_unbuildable(model: Any) -> Iterator[None]:
    """Say that a failure to build the log density is PyMC's own, and for which variables."""
    try:
        yield
    except Exception as error:
        culprits = []
        for term in model.free_RVs + model.observed_RVs + model.potentials:
            try:
                pm.logp(term, term.type()) if term in model.basic_RVs else model.logp([term])
            except Exception:
                culprits.append(term)
        raise NormalityError(
            f"PyMC cannot build the log density of {quoted(culprits) or 'this model'}, so it could "
            f"not sample it either ({gist(error)}). Change the model until model.logp() works."
        ) from error


def gist(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"


def _bad_data(logp: Any, data: Mapping[Any, Any]) -> str | None:
    """Describe an input of the graph that holds NaN or infinity."""
    for test, word in ((np.isnan, "NaN"), (np.isinf, "infinity")):
        for x in graph_inputs([logp]):
            value = x.data if isinstance(x, Constant) else data.get(x)
            value = np.asarray(value) if np.ma.isMaskedArray(value) else value
            # Distributions use unnamed scalar NaN and infinity themselves.
            if (
                isinstance(value, np.ndarray)
                and value.dtype.kind == "f"
                and ((value.size > 1 or x in data) and test(value).any())
            ):
                where = np.argwhere(test(np.squeeze(value)))[0].tolist()
                name = f"'{x.name}'" if x.name else f"an array of shape {np.squeeze(value).shape}"
                return f"{name} has {word} at index {where}"
    return None


def zero_density_error(
    terms: Sequence[Any], logps: Sequence[Any], values: Sequence[Any], data: Mapping[Any, Any]
) -> NormalityError:
    """Explain why no starting point has positive density, from each term's value at the first."""
    for term, logp, value in zip(terms, logps, values, strict=True):
        bad = ~np.isfinite(value)
        if not bad.any():
            continue
        if found := _bad_data(logp, data):
            return InputError(
                f"The log density of '{term.name}' cannot be computed: in its data, {found}. "
                "Drop or fill in those rows."
            )
        where = f" (first at index {np.argwhere(bad)[0].tolist()})" if bad.ndim else ""
        problem = "is NaN" if np.isnan(value).any() else "gives zero probability"
        return InputError(
            f"The density of '{term.name}' {problem}{where} at every starting point tried. Check "
            "that its data lie in the distribution's support and that its parameters are valid, "
            "or pass initvals at which the model holds. If it multiplies many small numbers, it "
            "may underflow: add their logarithms."
        )
    return NormalityError(
        "The gradient of the log density is not finite at any starting point tried. "
        "Pass initvals at which the model is smooth."
    )
