"""Comparisons, branches and PyMC's parameter checks."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from pymc.logprob.utils import CheckParameterValue

from pymc_normality._core.density import Array
from pymc_normality._tape.derivatives import ONE, Differentiator, Jacobian
from pymc_normality._tape.primitives import facts, shapes
from pymc_normality._tape.primitives.facts import Facts
from pymc_normality._tape.primitives.special import sigmoid
from pymc_normality._tape.primitives.table import (
    Primitive,
    op_rule,
    primitive_of,
    record,
    register,
)
from pymc_normality._tape.tape import NotBatchableError, Slot, Step, Tape

# Tests


def _facts_of_comparison(step: Step, args: Sequence[Facts]) -> Facts | None:
    """Decide a comparison with zero or infinity by signs, which settles most of PyMC's guards."""
    bound = step.args[-1]
    if args[0].signs & facts.NONFINITE or shapes.single_value(bound) not in (-np.inf, 0, np.inf):
        return None
    outcomes = step.function(facts.sign_cases(args[0]), bound.item())
    return facts.of_test(args, facts.of_fixed(outcomes).signs)


def _record_bound(function: np.ufunc, sigmoid_bound: int, tape: Tape, x: Any, bound: Any) -> Any:
    """Record an inequality, unless it only says that a sigmoid lies in [0, 1]."""
    if tape.origin(x)[0] is sigmoid and shapes.single_value(bound) == sigmoid_bound:
        return np.asarray(True)
    return tape.call(function, x, bound)


_comparison = partial(Primitive, concavity_of_step=_facts_of_comparison)
register(_comparison(np.equal, scalar_ops=("EQ",), usual_outcome=False))
register(_comparison(np.not_equal, scalar_ops=("NEQ",), usual_outcome=True))
register(_comparison(np.greater, scalar_ops=("GT",), is_ordering=True))
register(_comparison(np.less, scalar_ops=("LT",), is_ordering=True))
register(
    _comparison(
        np.greater_equal,
        scalar_ops=("GE",),
        is_ordering=True,
        record=partial(_record_bound, np.greater_equal, 0),
    )
)
register(
    _comparison(
        np.less_equal,
        scalar_ops=("LE",),
        is_ordering=True,
        record=partial(_record_bound, np.less_equal, 1),
    )
)
register(Primitive(np.isinf, scalar_ops=("IsInf",), usual_outcome=False))
register(Primitive(np.isnan, scalar_ops=("IsNan",), usual_outcome=False))

_connective = partial(Primitive, concavity_of_step=facts.of_connective)
register(_connective(np.bitwise_and, scalar_ops=("AND",), idempotent=True))
register(_connective(np.bitwise_or, scalar_ops=("OR",), idempotent=True))
register(_connective(np.invert, scalar_ops=("Invert",)))

# A choice for each element


def _cast_branches(tape: Tape, args: list[Any], dtype: np.dtype) -> list[Any]:
    condition, yes, no = args
    return [condition, shapes.cast(tape, yes, dtype), shapes.cast(tape, no, dtype)]


def _record_where(tape: Tape, condition: Any, yes: Any, no: Any) -> Any:
    """Where the data pick the branch, as for a Bernoulli, do the branches' common work once."""
    if not tape.is_data(condition):
        return tape.call(np.where, condition, yes, no)
    if not isinstance(condition, Slot) and condition.all():
        return yes
    if not isinstance(condition, Slot) and not condition.any():
        return no

    def signs(if_yes: int, dtype: np.dtype) -> Any:
        return tape.call(np.where, condition, np.asarray(if_yes, dtype), np.asarray(-if_yes, dtype))

    yes_function, yes_args = tape.origin(yes)
    no_function, no_args = tape.origin(no)
    if yes_function is no_function and primitive_of(yes_function).shared_by_branches:
        return record(tape, yes_function, _record_where(tape, condition, yes_args[0], no_args[0]))
    if yes_function is np.negative and yes_args[0] is no:
        return tape.call(np.multiply, signs(-1, no.dtype), no)
    if no_function is np.negative and no_args[0] is yes:
        return tape.call(np.multiply, signs(1, yes.dtype), yes)
    return tape.call(np.where, condition, yes, no)


def _where_jacobian(
    jacobians: Differentiator, args: Sequence[Any], out: Slot, moving: list[int]
) -> Jacobian | None:
    """Choose between the branches' scalings, so that a NaN in the branch not taken is dropped."""
    if jacobians.dependence:  # then the condition counts too, as in any elementwise step
        return None
    yes = jacobians.broadcast_of(args[1], out.shape)
    no = jacobians.broadcast_of(args[2], out.shape)
    return {
        entries: jacobians.tape.call(
            np.where, args[0], yes.get(entries, 0 * ONE), no.get(entries, 0 * ONE)
        )
        for entries in yes | no
    }


def _facts_of_choice(condition: Facts, yes: Facts, no: Facts, *rest: Facts) -> Facts:
    if condition.signs == facts.POSITIVE:
        return yes
    if condition.signs == facts.ZERO:
        return no
    either = facts.of_either([yes, no])
    return Facts(True, facts.UNKNOWN, either.signs) if condition.varies else either


def where_seldom(condition: Array, yes: Array, no: Array) -> Array:
    """``np.where`` for a condition that seldom holds, as PyMC's tests for zero and infinity."""
    if np.count_nonzero(condition if condition.strides[0] else condition[:1]):
        return np.where(condition, yes, no)
    if no.shape == condition.shape:
        return no
    if condition.size > shapes.COPY_LIMIT:
        return np.broadcast_to(no, condition.shape)
    filled = np.empty(condition.shape, no.dtype)
    filled[...] = no
    return filled


def _faster_where(step: Step) -> Callable[..., Array]:
    """Return ``where_seldom`` if the condition holds nowhere at the example point."""
    condition, _, no = step.args
    if not isinstance(condition, Slot):
        return np.where
    fits = condition.shape == step.result.shape and no.dtype == step.result.dtype
    if fits and not condition.example.any():
        return where_seldom
    return np.where


register(
    Primitive(
        np.where,
        scalar_ops=("Switch",),
        elementwise=True,
        jacobian=_where_jacobian,
        concavity=_facts_of_choice,
        rounds=False,
        promote=_cast_branches,
        record=_record_where,
        faster=_faster_where,
    )
)
register(Primitive(where_seldom, may_alias=True))

# A choice for each point


def select(condition: Array, yes: Array, no: Array, ndim: int) -> Array:
    """Choose between whole arrays, point by point. A check that all points pass costs nothing.

    ``condition`` has the shape (batch,), and each branch has ``ndim`` axes at one point.
    """
    if yes.ndim > ndim and np.count_nonzero(condition) == condition.size:
        return yes
    return np.where(condition.reshape(-1, *[1] * ndim), yes, no)


def is_check(select_args: Sequence[Any]) -> bool:
    """Whether a ``select`` with these arguments gives infinity or NaN where its condition fails."""
    otherwise = select_args[2]
    return not isinstance(otherwise, Slot) and not np.isfinite(otherwise).any()


def _select_jacobian(
    jacobians: Differentiator, args: Sequence[Any], out: Slot, moving: list[int]
) -> Jacobian:
    if is_check(args):
        return jacobians.of(args[1])
    condition = shapes.reshape(jacobians.tape, args[0], (1,) * out.ndim)
    return jacobians.through(np.where, (condition, args[1], args[2]), out, moving)


register(
    Primitive(
        select, cost=0.0, jacobian=_select_jacobian, concavity=_facts_of_choice, may_alias=True
    )
)


@op_rule("CheckAndRaise")
def _record_check(tape: Tape, node: Any, x: Any, *conditions: Any) -> Any:
    """A failed parameter check means zero density, as in PyMC; another marks the point NaN."""
    is_parameter = isinstance(node.op, CheckParameterValue) and node.op.can_be_replaced_by_ninf
    for condition in conditions:
        if isinstance(condition, Slot):
            if x.dtype.kind == "f":
                x = tape.call(select, condition, x, -np.inf if is_parameter else np.nan, x.ndim)
        elif not condition:
            if not is_parameter:
                raise ValueError(node.op.msg)
            x = shapes.broadcast(tape, np.asarray(-np.inf), x.shape)
    return x


@op_rule("IfElse")
def _record_if_else(tape: Tape, node: Any, condition: Any, *branches: Any) -> list[Any]:
    count = len(node.outputs)
    if not isinstance(condition, Slot):
        return list(branches[:count] if condition else branches[count:])
    pairs = list(zip(branches[:count], branches[count:], strict=True))
    if any(yes.shape != no.shape for yes, no in pairs):
        raise NotBatchableError("an ifelse whose branches differ in shape")
    return [tape.call(select, condition, yes, no, yes.ndim) for yes, no in pairs]
