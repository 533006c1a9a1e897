"""Batching rules for elementwise operations, reductions and checks.

A rule takes the tape, the node and its input values, and returns the node's output value or
values. PyTensor gives the operands of an elementwise op equal rank, so fixed arrays broadcast
against batched ones as they are; axes are counted from the end for the same reason.
"""

from functools import lru_cache, reduce
from typing import Any

import numpy as np
from pymc.logprob.utils import CheckParameterValue
from scipy import special

from pymc_normality._core.compat import op_name
from pymc_normality._core.density import Array
from pymc_normality._tape.scalar import (
    decay,
    is_associative,
    scalar_function,
    sigmoid,
    softplus,
    working_dtype,
)
from pymc_normality._tape.shapes import broadcast, from_end, reshape
from pymc_normality._tape.tape import NotBatchableError, Slot, Tape, select

_NEUTRAL = {"Add": 0, "Mul": 1}
_GROWING = ("Add", "Sub", "Mul", "Pow", "Sqr")
_ONES = np.ones(64)
_SIGMOID_BOUNDS = (("GE", 0), ("LE", 1))
# Each is several times quicker than np.power.
_POWERS = {
    2.0: (np.square,),
    0.5: (np.sqrt,),
    -1.0: (np.reciprocal,),
    -2.0: (np.reciprocal, np.square),
}


def cast(tape: Tape, x: Any, dtype: Any) -> Any:
    dtype = working_dtype(dtype)
    return x if x.dtype == dtype else tape.call(np.asarray, x, dtype.name)


def _compact(x: Any) -> Any:
    """A fixed array without the copies of itself that broadcasting made."""
    if isinstance(x, Slot) or x.size <= 1:
        return x
    return x[tuple(slice(None) if stride else slice(1) for stride in x.strides)]


def _single_value(x: Any) -> Any:
    return x.item() if not isinstance(x, Slot) and x.size == 1 else None


_common_shape = lru_cache(1024)(np.broadcast_shapes)


def output_shape(node: Any, args: Any) -> tuple[int, ...]:
    if len(shapes := {arg.shape for arg in args}) == 1:
        return shapes.pop()
    shape = _common_shape(*shapes)
    for variable, arg in zip(node.inputs, args, strict=True):
        if arg.shape != shape and any(
            length != full and static != 1
            for length, full, static in zip(arg.shape, shape, variable.type.shape, strict=True)
        ):
            raise ValueError(f"shapes {arg.shape} and {shape} do not match")
    return shape


def may_wrap(node: Any) -> bool:
    """Whether this is arithmetic in the small integer types that PyTensor gives to literals."""
    return node.outputs[0].dtype in ("int8", "int16") and op_name(node.op) in _GROWING


def output_dtypes(node: Any, args: Any) -> list[np.dtype]:
    """Fixed small integers are widened. PyTensor's rewrites also take 3 * 10**2 as 300, not 44."""
    if may_wrap(node) and not any(isinstance(x, Slot) for x in args):
        return [np.dtype("int64")]
    return [working_dtype(out.dtype) for out in node.outputs]


def _negated(tape: Tape, x: Any) -> Any:
    """The value of which this is the negative, or None."""
    function, args = tape.origin(x)
    return args[0] if function is np.negative else None


def _call(tape: Tape, function: Any, *args: Any) -> Any:
    """Gradients are full of changes of sign, most of which the next step can take up."""
    if function is np.multiply and args[1].dtype == float and _single_value(args[0]) == -1:
        function, args = np.negative, args[1:]
    if function is np.negative:
        return _negated(tape, args[0]) or tape.call(function, *args)
    if function in (np.add, np.subtract) and (b := _negated(tape, args[1])):
        return tape.call(np.subtract if function is np.add else np.add, args[0], b)
    if function is np.add and (a := _negated(tape, args[0])):
        return tape.call(np.subtract, args[1], a)
    return tape.call(function, *args)


def _fold(tape: Tape, name: str, function: Any, args: list[Any]) -> Any:
    """Combine fixed operands first and small ones next, so that few steps touch large arrays."""
    result, *rest = sorted(args, key=lambda arg: (isinstance(arg, Slot), arg.size))
    for arg in rest:
        neutral = name in _NEUTRAL and _single_value(result) == _NEUTRAL[name]
        result = arg if neutral else _call(tape, function, result, arg)
    return result


def _unsigned(tape: Tape, x: Any) -> Any:
    """A value that differs from this one only in its signs."""
    function, args = tape.origin(x)
    flips = (
        function is np.multiply and not isinstance(args[0], Slot) and (np.abs(args[0]) == 1).all()
    )
    if (function is np.negative or flips) and args[-1].shape == x.shape:
        return _unsigned(tape, args[-1])
    return x


def _unary(tape: Tape, function: Any, x: Any) -> Any:
    if function in (sigmoid, softplus):
        return tape.call(function, x, tape.call(decay, _unsigned(tape, x)))
    return _call(tape, function, x)


def _switch(tape: Tape, condition: Any, yes: Any, no: Any) -> Any:
    """Where the data pick the branch, as for a Bernoulli, do the branches' common work once."""
    if not isinstance(condition, Slot):
        if condition.all() or not condition.any():
            return yes if condition.all() else no
        (f, a), (g, b) = tape.origin(yes), tape.origin(no)
        if f is g and f in (np.negative, np.log, softplus):
            return _unary(tape, f, _switch(tape, condition, a[0], b[0]))
        if f is np.negative and a[0] is no:
            return tape.call(np.multiply, np.where(condition, -1, 1).astype(no.dtype), no)
        if g is np.negative and b[0] is yes:
            return tape.call(np.multiply, np.where(condition, 1, -1).astype(yes.dtype), yes)
    return tape.call(np.where, condition, yes, no)


def _apply(tape: Tape, op: Any, args: list[Any], dtype: np.dtype) -> Any:
    name, function = op_name(op), scalar_function(op)
    if name in ("Second", "Cast", "Identity"):
        return args[-1]
    if name == "Switch":
        return _switch(tape, args[0], cast(tape, args[1], dtype), cast(tape, args[2], dtype))
    if tape.origin(args[0])[0] is sigmoid and (name, _single_value(args[-1])) in _SIGMOID_BOUNDS:
        return np.asarray(True)
    if dtype.kind != "b":
        common = np.result_type(dtype, *(arg.dtype for arg in args))
        args = [cast(tape, arg, common) for arg in args]
    if is_associative(op):
        return _fold(tape, name, function, args)
    if name in ("Pow", "TrueDiv") and _single_value(args[1]) == 1:
        return args[0]
    if name == "Sub" and _single_value(args[1]) == 0:
        return args[0]
    if name == "Pow" and dtype.kind == "f" and _single_value(args[1]) in _POWERS:
        return reduce(lambda x, f: tape.call(f, x), _POWERS[_single_value(args[1])], args[0])
    return _unary(tape, function, *args) if len(args) == 1 else _call(tape, function, *args)


def _by_group(tape: Tape, args: list[Any]) -> tuple[list[Any], Array] | None:
    """The short vectors and their index, if all long operands are such as ``sigma[group]``."""
    found, index, size = [], None, 0
    for arg in args:
        if arg.size == 1:
            found.append(arg)
            continue
        function, parts = tape.origin(arg)
        if function is not np.take or parts[0].ndim != 1 or 2 * parts[0].size > arg.size:
            return None
        if index is None:
            index, size = parts[1], parts[0].size
        elif parts[0].size != size or not (parts[1] is index or np.array_equal(parts[1], index)):
            return None
        found.append(parts[0])
    if index is None:
        return None
    return [reshape(tape, x, (x.size,)) for x in found], index


def elemwise(tape: Tape, node: Any, *args: Any) -> list[Any]:
    shape, dtypes = output_shape(node, args), output_dtypes(node, args)
    op, operands = node.op.scalar_op, [_compact(arg) for arg in args]
    if len(dtypes) > 1:
        result = _apply(tape, op, operands, dtypes[0])
        results = [tape.call(np.take, result, i, -1) for i in range(len(dtypes))]
    elif grouped := _by_group(tape, operands):
        result = _apply(tape, op, grouped[0], dtypes[0])
        long = isinstance(result, Slot) and result.size > 1
        results = [tape.call(np.take, result, grouped[1], 1) if long else result]
    else:
        results = [_apply(tape, op, operands, dtypes[0])]
    return [
        broadcast(tape, cast(tape, x, dtype), shape)
        for x, dtype in zip(results, dtypes, strict=True)
    ]


def _reduce(x: Array, ufunc: np.ufunc, axes: tuple[int, ...]) -> Array:
    if axes == (-1,) and 1 < x.shape[-1] <= 8:  # NumPy is slow along a short last axis
        return reduce(ufunc, [x[..., i] for i in range(x.shape[-1])])
    return ufunc.reduce(x, axis=axes)


def _sum_last(x: Array) -> Array:
    # BLAS is many times faster than add.reduce over a short axis.
    ones = _ONES[: x.shape[-1]]
    return x @ ones if x.ndim == 2 else (x.reshape(-1, ones.size) @ ones).reshape(x.shape[:-1])


def careduce(tape: Tape, node: Any, x: Any) -> Any:
    axes, dtype = from_end(node.op.axis, x.ndim), node.outputs[0].dtype
    x, ufunc = cast(tape, x, dtype), scalar_function(node.op.scalar_op)
    if all(x.shape[axis] == 1 for axis in axes):
        return reshape(tape, x, [n for i, n in enumerate(x.shape) if i - x.ndim not in axes])
    if not isinstance(ufunc, np.ufunc):
        raise NotImplementedError
    if ufunc is np.add and axes == (-1,) and x.dtype.kind == "f" and 0 < x.shape[-1] < _ONES.size:
        return tape.call(_sum_last, x)
    return cast(tape, tape.call(_reduce, x, ufunc, axes), dtype)


def cumulative(tape: Tape, node: Any, x: Any) -> Any:
    if node.op.axis is None:
        x = reshape(tape, x, (x.size,))
    axis = from_end(node.op.axis, x.ndim)[0]
    return tape.call(np.cumsum if node.op.mode == "add" else np.cumprod, x, axis)


def softmax(tape: Tape, node: Any, x: Any) -> Any:
    function = special.softmax if op_name(node.op) == "Softmax" else special.log_softmax
    return tape.call(function, cast(tape, x, float), from_end(node.op.axis, x.ndim))


def _softmax_gradient(cotangent: Array, p: Array, axes: tuple[int, ...]) -> Array:
    return p * (cotangent - np.sum(cotangent * p, axis=axes, keepdims=True))


def softmax_gradient(tape: Tape, node: Any, cotangent: Any, p: Any) -> Any:
    return tape.call(_softmax_gradient, cotangent, p, from_end(node.op.axis, p.ndim))


def check(tape: Tape, node: Any, x: Any, *conditions: Any) -> Any:
    """A failed parameter check means zero density, as in PyMC; another marks the point NaN."""
    is_parameter = isinstance(node.op, CheckParameterValue) and node.op.can_be_replaced_by_ninf
    for condition in conditions:
        if isinstance(condition, Slot):
            if x.dtype.kind == "f":
                x = tape.call(select, condition, x, -np.inf if is_parameter else np.nan, x.ndim)
        elif not condition:
            if not is_parameter:
                raise ValueError(node.op.msg)
            x = broadcast(tape, np.asarray(-np.inf), x.shape)
    return x


def if_else(tape: Tape, node: Any, condition: Any, *branches: Any) -> list[Any]:
    count = len(node.outputs)
    if not isinstance(condition, Slot):
        return list(branches[:count] if condition else branches[count:])
    pairs = list(zip(branches[:count], branches[count:], strict=True))
    if any(yes.shape != no.shape for yes, no in pairs):
        raise NotBatchableError("an ifelse whose branches differ in shape")
    return [tape.call(select, condition, yes, no, yes.ndim) for yes, no in pairs]
