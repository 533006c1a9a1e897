"""Sums, extremes, running totals and the softmax. All axes here are counted from the end."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy import special

from pymc_normality._core.compat import op_name
from pymc_normality._core.density import Array
from pymc_normality._tape.derivatives import ONE, LinearPart, TooDenseError, positions
from pymc_normality._tape.primitives import facts
from pymc_normality._tape.primitives.facts import Facts
from pymc_normality._tape.primitives.shapes import cast, from_end, reshape
from pymc_normality._tape.primitives.table import (
    FUNCTION_COST,
    Primitive,
    function_of_op,
    largest_slot,
    op_rule,
    primitive_of,
    register,
)
from pymc_normality._tape.tape import Slot, Step, Tape

SHORT_AXIS = 8  # elements, up to which NumPy reduces a last axis more slowly than a loop over it
DOT_BLOCK = 2048  # products that are added in turn; blocks are then added pairwise, as NumPy does
_ONES = np.ones(64)  # a sum along a last axis that is shorter than this goes to BLAS

# Reductions by a ufunc


def reduce_axes(x: Array, ufunc: np.ufunc, axes: tuple[int, ...]) -> Array:
    if axes == (-1,) and 1 < x.shape[-1] <= SHORT_AXIS:
        return reduce(ufunc, [x[..., i] for i in range(x.shape[-1])])
    return ufunc.reduce(x, axis=axes)


def sum_last(x: Array) -> Array:
    """Sum over a short last axis in BLAS, which is many times faster there than ``add.reduce``."""
    ones = _ONES[: x.shape[-1]]
    return x @ ones if x.ndim == 2 else (x.reshape(-1, ones.size) @ ones).reshape(x.shape[:-1])


def sum_keepdims(tape: Tape, x: Any, axes: tuple[int, ...]) -> Any:
    """Record a sum over the axes, which are kept with length one."""
    shape = [1 if axis - x.ndim in axes else n for axis, n in enumerate(x.shape)]
    return reshape(tape, tape.call(reduce_axes, x, np.add, axes), shape)


def _whole_reduction_cost(step: Step) -> float:
    """Return the measured cost of reducing an array to one number."""
    return largest_slot(step) * (0.1 if step.args[0].dtype == bool else 0.4)


def _reduction_cost(step: Step) -> float:
    if step.result.size == 1:
        return _whole_reduction_cost(step)
    return largest_slot(step) * FUNCTION_COST


def _sum_parts(x: Any, out: Slot, axes: tuple[int, ...]) -> list[LinearPart]:
    targets = np.broadcast_to(np.expand_dims(positions(out), axes), x.shape)
    return [LinearPart(x, targets.ravel(), np.arange(x.size))]


def _reduction_parts(
    tape: Tape, args: Sequence[Any], out: Slot, moving: list[int], limit: float
) -> list[LinearPart]:
    x, ufunc, axes = args
    # Of a boolean only the pattern of dependence is asked, which is that of a sum.
    if ufunc is np.add or out.dtype.kind == "b":
        return _sum_parts(x, out, axes)
    raise TooDenseError


def _tie_shares(x: Array, extreme: np.ufunc, axes: tuple[int, ...]) -> Array:
    """Return weights that share one equally among the elements that attain the extreme."""
    tied = x == extreme.reduce(x, axis=axes, keepdims=True)
    return tied / tied.sum(axis=axes, keepdims=True)


def _expand_extreme(tape: Tape, args: Sequence[Any], out: Slot, moving: list[int]) -> Any:
    """Write a maximum or a minimum as the mean of the elements that attain it."""
    x, ufunc, axes = args
    if ufunc not in (np.maximum, np.minimum):
        return None
    weighted = tape.call(np.multiply, tape.call(_tie_shares, *args), x)
    return reshape(tape, sum_keepdims(tape, weighted, axes), out.shape)


def _expand_to_constant(tape: Tape, args: Sequence[Any], out: Slot, moving: list[int]) -> Any:
    return ONE


def _facts_of_reduction(step: Step, args: Sequence[Facts]) -> Facts | None:
    x, ufunc, _ = step.args
    if step.result.dtype != bool:
        return facts.of_total(args[0]) if ufunc is np.add else None
    if x.dtype == bool and primitive_of(ufunc).concavity_of_step is facts.of_connective:
        return facts.of_test(args, args[0].signs)  # "all" and "any" give one of their elements
    return None


register(
    Primitive(
        reduce_axes,
        cost=_reduction_cost,
        expansion=_expand_extreme,
        linear_parts=_reduction_parts,
        concavity_of_step=_facts_of_reduction,
        along_axes=True,
        joins_tiles=lambda args: args[1],
    )
)
register(
    Primitive(
        sum_last,
        linear_parts=lambda tape, args, out, moving, limit: _sum_parts(args[0], out, (-1,)),
        concavity=facts.of_total,
    )
)
register(Primitive(_tie_shares, expansion=_expand_to_constant))


@op_rule("CAReduce")
def _record_reduction(tape: Tape, node: Any, x: Any) -> Any:
    # PyMC's CAR sums a scalar along its last axis, which PyTensor's rewrites take to do nothing.
    axes = from_end(node.op.axis, x.ndim) if x.ndim else ()
    dtype = node.outputs[0].dtype
    x = cast(tape, x, dtype)
    if all(x.shape[axis] == 1 for axis in axes):
        return reshape(tape, x, [n for i, n in enumerate(x.shape) if i - x.ndim not in axes])
    ufunc = function_of_op(node.op.scalar_op)
    if not isinstance(ufunc, np.ufunc):
        raise NotImplementedError
    if ufunc is np.add and axes == (-1,) and x.dtype.kind == "f" and 0 < x.shape[-1] < _ONES.size:
        return tape.call(sum_last, x)
    return cast(tape, tape.call(reduce_axes, x, ufunc, axes), dtype)


def dot(a: Array, b: Array) -> Array:
    """Return the sum of products along the last axis, without making the array of products."""
    whole = a.shape[-1] // DOT_BLOCK * DOT_BLOCK
    rest = np.vecdot(a[..., whole:], b[..., whole:])
    if not whole:
        return rest
    blocks = (x[..., :whole].reshape(*x.shape[:-1], -1, DOT_BLOCK) for x in (a, b))
    return np.vecdot(*blocks).sum(axis=-1) + rest


# Only the passes record this, and nothing differentiates their tapes.
register(Primitive(dot, cost=_whole_reduction_cost, joins_tiles=lambda args: np.add))

# Running totals and products


def _cumsum_parts(
    tape: Tape, args: Sequence[Any], out: Slot, moving: list[int], limit: float
) -> list[LinearPart]:
    x, axis = args
    if x.size * x.shape[axis] >= 2 * limit:
        raise TooDenseError
    lines = np.moveaxis(positions(x), axis, -1)
    later, earlier = np.tril_indices(lines.shape[-1])
    return [LinearPart(x, lines[..., later].ravel(), lines[..., earlier].ravel())]


register(
    Primitive(
        np.cumsum,
        linear_parts=_cumsum_parts,
        concavity=lambda x, axis: facts.of_total(x),
        along_axes=True,
    )
)
register(Primitive(np.cumprod, along_axes=True))


@op_rule("CumOp")
def _record_cumulative(tape: Tape, node: Any, x: Any) -> Any:
    if node.op.axis is None:
        x = reshape(tape, x, (x.size,))
    axis = from_end(node.op.axis, x.ndim)[0]
    return tape.call(np.cumsum if node.op.mode == "add" else np.cumprod, x, axis)


# The softmax


def softmax_shift(x: Array, axes: tuple[int, ...]) -> Array:
    """Return the maximum over the axes, which keeps an exponential in range.

    It cancels from the softmax, so its derivative is taken to be zero.
    """
    return x.max(axis=axes, keepdims=True)


def _expand_log_softmax(tape: Tape, args: Sequence[Any], out: Slot, moving: list[int]) -> Any:
    x, axes = args
    shifted = tape.call(np.subtract, x, tape.call(softmax_shift, x, axes))
    total = sum_keepdims(tape, tape.call(np.exp, shifted), axes)
    return tape.call(np.subtract, shifted, tape.call(np.log, total))


def _expand_softmax(tape: Tape, args: Sequence[Any], out: Slot, moving: list[int]) -> Any:
    return tape.call(np.exp, _expand_log_softmax(tape, args, out, moving))


def softmax_gradient(cotangent: Array, p: Array, axes: tuple[int, ...]) -> Array:
    """Return the gradient in the logits, from that in their softmax p."""
    return p * (cotangent - np.sum(cotangent * p, axis=axes, keepdims=True))


def _expand_softmax_gradient(tape: Tape, args: Sequence[Any], out: Slot, moving: list[int]) -> Any:
    cotangent, p, axes = args
    mean = sum_keepdims(tape, tape.call(np.multiply, cotangent, p), axes)
    return tape.call(np.multiply, p, tape.call(np.subtract, cotangent, mean))


register(Primitive(softmax_shift, expansion=_expand_to_constant, along_axes=True))
register(Primitive(special.softmax, expansion=_expand_softmax))
register(Primitive(special.log_softmax, expansion=_expand_log_softmax))
register(Primitive(softmax_gradient, expansion=_expand_softmax_gradient))


@op_rule("Softmax", "LogSoftmax")
def _record_softmax(tape: Tape, node: Any, x: Any) -> Any:
    function = special.softmax if op_name(node.op) == "Softmax" else special.log_softmax
    return tape.call(function, cast(tape, x, float), from_end(node.op.axis, x.ndim))


@op_rule("SoftmaxGrad")
def _record_softmax_gradient(tape: Tape, node: Any, cotangent: Any, p: Any) -> Any:
    return tape.call(softmax_gradient, cotangent, p, from_end(node.op.axis, p.ndim))
