"""NumPy versions of PyTensor's scalar operations, always in double precision."""

from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant
from scipy import special

from pymc_normality._core.compat import op_name
from pymc_normality._core.density import Array
from pymc_normality._tape.tape import NotBatchableError

BAND = 3e-4  # about an integer, for hyp2f1


@cache
def working_dtype(dtype: Any) -> np.dtype:
    """The dtype in which we hold values that PyTensor types as ``dtype``."""
    return np.dtype("float64" if np.dtype(dtype).kind == "f" else dtype)


def decay(x: Array) -> Array:
    """exp(-|x|), which the softplus and the sigmoid of both x and -x can share."""
    y = np.asarray(np.copysign(x, -1.0))
    return np.exp(y, out=y)


def softplus(x: Array, small: Array | None = None) -> Array:
    # A logarithm with its rounding put back is twice as fast as log1p, and four times logaddexp.
    small = decay(x) if small is None else small
    y = np.asarray(small + 1.0)
    lost = small - (y - 1.0)
    np.log(y, out=y)
    y += lost
    return y + np.maximum(x, 0.0)


def sigmoid(x: Array, small: Array | None = None) -> Array:
    small = decay(x) if small is None else small
    return 1.0 / (1.0 + np.maximum(small, x < 0) / np.maximum(small, x > 0))


def _log1mexp(x: Array) -> Array:
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def _clip(x: Array, low: Array, high: Array) -> Array:
    return np.where(x < low, low, np.where(x > high, high, x))


def hyp2f1(a: Array, b: Array, c: Array, z: Array) -> Array:
    """SciPy's, without the values that far draws would take for a higher mode.

    Near z = 1 it can be wrong by any factor if c - a - b is almost an integer, so there this
    interpolates in c. Within rounding of z = 1 nothing can be said.
    """
    # SciPy recurses on the parameters, so those of an absurd draw would overflow the stack.
    sane = (np.abs(a) + np.abs(b) + np.abs(c) < 1e4) & np.isfinite(z)
    sane &= (np.abs(1 - z) > 1e-12) | (z == 1)
    a, b, c, z = (np.where(sane, x, 0.5) for x in (a, b, c, z))
    miss = c - a - b - np.rint(c - a - b)
    frail = (z > 0.999) & (z < 1) & (np.abs(miss) < BAND) & (c > 100 * BAND)
    found = np.where(sane, special.hyp2f1(a, b, c, np.where(frail, 0, z)), np.nan)
    if frail.any():
        a, b, c, z, miss = (x[frail] for x in (a, b, c, z, miss))
        low, high = (special.hyp2f1(a, b, c - miss + side, z) for side in (-BAND, BAND))
        found[frail] = (low + high) / 2 + (high - low) * miss / (2 * BAND)
    return found


def _second(x: Array, y: Array) -> Array:
    return np.broadcast_arrays(x, y)[1]


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "Cast": np.asarray,
    "Clip": _clip,
    "Hyp2F1": hyp2f1,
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
    name = op_name(op)
    if name in _FUNCTIONS:
        return _FUNCTIONS[name]
    if hasattr(op, "is_while"):
        raise NotBatchableError("a loop inside a scalar operation")
    if hasattr(op, "fgraph"):
        run = _program(op.fgraph)
        return lambda *args: _one_or_all(run(*args))
    if name and (spec := getattr(op, "nfunc_spec", None)):
        module = special if spec[0].startswith("scipy.special.") else np
        return getattr(module, spec[0].rpartition(".")[2])
    each = np.vectorize(op.impl, otypes="d" * op.nout)
    return each if op.nout == 1 else lambda *args: _one_or_all(each(*args))


def is_associative(op: Any) -> bool:
    """Whether the op folds any number of arguments."""
    return op_name(op) in ("Add", "Mul", "Maximum", "Minimum")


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
