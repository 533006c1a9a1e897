"""NumPy versions of PyTensor's scalar operations, always in double precision."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant
from scipy import special

from pymc_normality._core.density import Array

# A series that has not converged by then is NaN. This serves gamma shapes up to about 10,000,
# and keeps an absurd starting point from taking PyTensor's 100,000 terms.
MAX_TERMS = 1000


def working_dtype(dtype: Any) -> np.dtype:
    """The dtype in which we hold values that PyTensor types as ``dtype``."""
    return np.dtype("float64" if np.dtype(dtype).kind == "f" else dtype)


def softplus(x: Array) -> Array:
    # Several times faster than np.logaddexp, which has no SIMD loop.
    y = np.asarray(np.copysign(x, -1.0))
    np.log1p(np.exp(y, out=y), out=y)
    y += np.maximum(x, 0.0)
    return y


def sigmoid(x: Array) -> Array:
    y = np.asarray(-x)
    np.exp(y, out=y)
    y += 1.0
    return np.reciprocal(y, out=y)


def _log1mexp(x: Array) -> Array:
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def _clip(x: Array, low: Array, high: Array) -> Array:
    return np.where(x < low, low, np.where(x > high, high, x))


def _second(x: Array, y: Array) -> Array:
    return np.broadcast_arrays(x, y)[1]


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "Cast": np.asarray,
    "Clip": _clip,
    "Identity": np.asarray,
    "Log1mexp": _log1mexp,
    "Second": _second,
    "Sigmoid": sigmoid,
    "Softplus": softplus,
    "TriGamma": partial(special.polygamma, 1),
    "XlogX": lambda x: special.xlogy(x, x),
    "XlogY0": special.xlogy,
}


def scalar_function(op: Any) -> Callable[..., Any]:
    """The function of arrays for a scalar op. Associative ops take two arguments only."""
    name = type(op).__name__
    if name in _FUNCTIONS:
        return _FUNCTIONS[name]
    if hasattr(op, "is_while"):
        return partial(_loop, op, _program(op.fgraph))
    if hasattr(op, "fgraph"):
        run = _program(op.fgraph)
        return lambda *args: _one_or_all(run(*args))
    if spec := getattr(op, "nfunc_spec", None):
        module = special if spec[0].startswith("scipy.special.") else np
        return getattr(module, spec[0].rpartition(".")[2])
    return np.vectorize(op.impl, otypes="d" * op.nout)


def is_associative(op: Any) -> bool:
    """Whether the op folds any number of arguments."""
    return type(op).__name__ in ("Add", "Mul", "Maximum", "Minimum")


def _one_or_all(values: Sequence[Array]) -> Any:
    return values[0] if len(values) == 1 else np.stack(np.broadcast_arrays(*values), axis=-1)


def _program(fgraph: Any) -> Callable[..., list[Array]]:
    """The inner graph of a scalar op as a function of arrays."""
    nodes = fgraph.toposort()
    constants = {
        x: np.asarray(x.data, working_dtype(x.dtype))
        for x in fgraph.variables
        if isinstance(x, Constant)
    }
    steps = [
        (
            scalar_function(node.op),
            is_associative(node.op),
            node,
            working_dtype(node.outputs[0].dtype),
        )
        for node in nodes
    ]
    dtypes = [working_dtype(x.dtype) for x in fgraph.inputs]

    def run(*args: Array) -> list[Array]:
        values = constants | dict(zip(fgraph.inputs, map(np.asarray, args, dtypes), strict=True))
        for function, folds, node, dtype in steps:
            inputs = [values[x] for x in node.inputs]
            if dtype.kind == "f":
                inputs = [np.asarray(x, dtype) for x in inputs]
            result = reduce(function, inputs) if folds else function(*inputs)
            if len(node.outputs) == 1:
                values[node.outputs[0]] = np.asarray(result, dtype)
            else:
                values.update(zip(node.outputs, np.moveaxis(result, -1, 0), strict=True))
        return [values[out] for out in fgraph.outputs]

    return run


def _loop(op: Any, run: Callable[..., list[Array]], *args: Array) -> Array:
    """A ScalarLoop (the series behind the gradients of gammainc and betainc) on whole arrays."""
    shape = np.broadcast_shapes(*(np.shape(arg) for arg in args))
    steps, *state = (np.broadcast_to(arg, shape).astype(float).ravel() for arg in args)
    carried = len(op.outputs) - op.is_while
    done = np.zeros(steps.size)
    active = np.flatnonzero((steps > 0) & ~np.isnan(state).any(axis=0))
    count = 0
    while active.size and count < MAX_TERMS:
        new = run(*(x[active] for x in state))
        count += 1
        going = steps[active] > count
        for old, update in zip(state[:carried], new, strict=False):
            old[active] = update
            going &= ~np.isnan(update)  # a series that is NaN would never report convergence
        if op.is_while:
            done[active] = new[-1]
            going &= done[active] == 0
        active = active[going]
    for unfinished in state[:carried]:
        unfinished[active] = np.nan
    return _one_or_all([x.reshape(shape) for x in state[:carried] + [done] * op.is_while])
