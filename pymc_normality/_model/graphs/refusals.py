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
from scipy import sparse

from pymc_normality._core.errors import InputError, NormalityError
from pymc_normality._model.graphs.tensors import is_discrete

MAX_PARAMETERS = 1_100_000  # each scalar keeps a byte for every draw and some tables of 113 numbers
MAX_QUOTED_CHARACTERS = 200  # of another library's error message


def quoted(variables: Sequence[Any]) -> str:
    """Return the names of some variables for a message, as in ``'a', 'b'``."""
    return ", ".join(f"'{variable.name}'" for variable in variables)


def check_variables(model: Any) -> None:
    """Refuse a model that has no free variables, or no continuous one."""
    if not model.free_RVs:
        raise InputError(
            "The model has no free variables, so there is no posterior to approximate. "
            "Give at least one parameter a prior, such as pm.Normal('mu')."
        )
    if all(map(is_discrete, model.free_RVs)):
        raise NormalityError(
            f"A normal approximation needs a continuous parameter, but the model has only the "
            f"discrete {quoted(model.free_RVs)}. Use pmn.sample or pm.sample."
        )


def check_size(sizes: Mapping[str, int], slack: int = 1) -> None:
    """Refuse a model with no parameters, or with more than ``slack`` times the limit.

    ``sizes`` gives the number of scalars in each free variable, by name.
    """
    total = sum(sizes.values())
    largest = max(sizes, key=lambda name: sizes[name])
    if total > slack * MAX_PARAMETERS:
        raise NormalityError(
            f"The model has {total:,} parameters ({sizes[largest]:,} in '{largest}'), and the "
            f"limit is {MAX_PARAMETERS:,}. Screen the model on part of the data, or use pm.sample."
        )
    if total == 0:
        raise InputError(f"'{largest}' is empty, so the model has no parameters. Give it a size.")


def _random_ancestors(graph: Any) -> list[Any]:
    """Return the random draws on whose values, and not merely shapes, a graph depends."""

    def parents(variable: Any) -> Any:
        node = variable.owner
        return node.inputs if node and type(node.op).__name__ not in ("Shape", "Shape_i") else ()

    def draws(op: Any) -> bool:
        inner = op.inner_outputs if isinstance(op, HasInnerGraph) else ()
        return isinstance(op, RandomVariable) or any(map(_random_ancestors, inner))

    return [x for x in walk([graph], parents) if x.owner and draws(x.owner.op)]


def check_not_random(model: Any, graph: Any, subject: str = "The log density") -> None:
    """Refuse a graph that could give two values at one point. ``subject`` begins the message."""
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
    if culprits:
        subject = f"{subject} of {quoted(culprits)}"
    raise NormalityError(
        f"{subject} depends on a random draw that is not a variable of the model (a pm.Simulator, "
        "or a .dist() used as a value). Make the draw a named variable, or use an explicit "
        "likelihood."
    )


@contextmanager
def naming_missing_gradient(model: Any, logp: Any, inputs: Sequence[Any]) -> Iterator[None]:
    """Turn any error from differentiating ``logp`` in the block into one naming the variables."""
    try:
        yield
    except Exception as error:
        culprits = []
        continuous = [rv for rv in model.free_RVs if not is_discrete(rv)]
        for rv, x in zip(continuous, inputs, strict=False):  # other inputs may follow
            try:
                pytensor.grad(logp, x, disconnected_inputs="ignore")
            except Exception:
                culprits.append(rv)
        raise NormalityError(
            f"The log density has no gradient with respect to {quoted(culprits)}, which passes "
            f"through an operation that PyTensor cannot differentiate ({error_summary(error)}). "
            "Write that step with pytensor.tensor operations, or give the Op a gradient."
        ) from error


@contextmanager
def naming_unbuildable(model: Any) -> Iterator[None]:
    """Turn any error from building the log density in the block into one naming the variables."""
    try:
        yield
    except Exception as error:
        culprits = []
        for term in model.free_RVs + model.observed_RVs + model.potentials:
            try:
                if term in model.basic_RVs:
                    pm.logp(term, term.type())
                else:
                    model.logp([term])
            except Exception:
                culprits.append(term)
        raise NormalityError(
            f"PyMC cannot build the log density of {quoted(culprits) or 'this model'}, so it could "
            f"not sample it either ({error_summary(error)}). Change the model until "
            "model.logp() works."
        ) from error


def error_summary(error: Exception) -> str:
    """Return an error's type and the start of its message, on one line."""
    message = " ".join(str(error).split())
    return f"{type(error).__name__}: {message[:MAX_QUOTED_CHARACTERS]}"


def _describe_bad_data(logp: Any, data: Mapping[Any, Any]) -> str | None:
    """Describe an input of the graph that holds NaN or infinity; None if there is none."""
    for is_bad, word in ((np.isnan, "NaN"), (np.isinf, "infinity")):
        for x in graph_inputs([logp]):
            value: Any = x.data if isinstance(x, Constant) else data.get(x)
            if sparse.issparse(value) and is_bad(value.data).any():
                entries = value.tocoo()
                k = is_bad(entries.data).argmax()
                name = f"'{x.name}'" if x.name else f"a sparse matrix of shape {value.shape}"
                return f"{name} has {word} at index [{entries.row[k]}, {entries.col[k]}]"
            if np.ma.isMaskedArray(value):
                value = np.asarray(value)
            if not (isinstance(value, np.ndarray) and value.dtype.kind == "f"):
                continue
            # Distributions use unnamed scalar NaN and infinity themselves.
            is_users = value.size > 1 or x in data
            if is_users and is_bad(value).any():
                where = np.argwhere(is_bad(np.squeeze(value)))[0].tolist()
                name = f"'{x.name}'" if x.name else f"an array of shape {np.squeeze(value).shape}"
                return f"{name} has {word} at index {where}"
    return None


def zero_density_error(
    terms: Sequence[Any], logps: Sequence[Any], values: Sequence[Any], data: Mapping[Any, Any]
) -> NormalityError:
    """Return the error that explains why no starting point has positive density.

    Parameters
    ----------
    terms : sequence
        The model's random variables and potentials. The first that is not finite is blamed.
    logps : sequence of TensorVariable
        The graph of each one's elementwise log density.
    values : sequence of arrays
        The value of each graph at the initial point.
    data : mapping
        The value of each container.
    """
    for term, logp, value in zip(terms, logps, values, strict=True):
        bad = ~np.isfinite(value)
        if not bad.any():
            continue
        bad_data = _describe_bad_data(logp, data)
        if bad_data:
            return InputError(
                f"The log density of '{term.name}' cannot be computed: in its data, {bad_data}. "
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


def no_state_error(variables: Sequence[Any]) -> InputError:
    """Return the error for discrete variables of which no joint state is possible."""
    return InputError(
        f"The model gives zero probability to every value of {quoted(variables)}, though each of "
        "its terms allows some. Check that the data do not contradict each other, or pass "
        "initvals at which the model holds."
    )
