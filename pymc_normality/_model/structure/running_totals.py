"""Rewrite a random walk that is written by its steps in terms of its positions.

Every later position depends on each step, which makes the Hessian dense. In the running totals of
the steps it is tridiagonal, and that change of variables has determinant one. The same totals
serve effects that are tied together only by their sum, which is then a single coordinate.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.math import Sum
from scipy import sparse

from pymc_normality._core.compat import operation

_ADDITIVE = ("Add", "Sub", "Neg", "MakeVector", "DimShuffle")  # a Sum is named for its Add


def _dependent_inputs(x: Any, steps: Any) -> list[Any]:
    """Return the operands of x that depend on the steps."""
    operands = x.owner.inputs if x.owner else []
    return [operand for operand in operands if steps in ancestors([operand])]


def _cumsum_from_totals(x: Any, steps: Any, totals: Any, axis: int) -> Any:
    """Return ``cumsum(x, axis)`` as a graph of ``totals``, which is ``cumsum(steps, axis)``.

    That is possible if x is the steps, scaled, negated, shifted or joined to other arrays.
    Otherwise the result is None.
    """
    if x is steps:
        return totals
    dependent = _dependent_inputs(x, steps)
    if not dependent:
        return pt.cumsum(x, axis)
    name = operation(x)
    if name == "Join":
        return _cumsum_of_join(x, steps, totals, axis)
    if name not in ("Mul", "TrueDiv", "Neg", "Add") or len(dependent) > 1:
        return None

    [operand] = dependent
    cumulated = _cumsum_from_totals(operand, steps, totals, axis)
    if cumulated is None:
        return None
    if operand.type.broadcastable[axis] and not x.type.broadcastable[axis]:
        return None  # one step is repeated along the axis
    args = x.owner.inputs
    others = [arg for arg in args if arg is not operand]
    is_scaled = name == "Mul" or (name == "TrueDiv" and operand is args[0])
    if name == "Neg" or (is_scaled and all(arg.type.shape[axis] == 1 for arg in others)):
        return x.owner.op(*(cumulated if arg is operand else arg for arg in args))
    if name == "Add":
        return cumulated + pt.cumsum(pt.add(pt.zeros_like(cumulated), *others), axis)
    return None


def _cumsum_of_join(x: Any, steps: Any, totals: Any, axis: int) -> Any:
    """Do as ``_cumsum_from_totals`` does, for a concatenation along the same axis."""
    args = x.owner.inputs
    join_axis = getattr(x.owner.op, "axis", None)
    if join_axis is None:  # some versions of PyTensor pass it as the first operand
        join_axis = args[0].data
        args = args[1:]
    parts = [_cumsum_from_totals(arg, steps, totals, axis) for arg in args]
    if join_axis % x.ndim != axis or any(part is None for part in parts):
        return None
    # Each part goes on from the totals of those before it. A part may be empty, and then the sum
    # of its last total is zero.
    last = (slice(None),) * axis + (slice(-1, None),)
    ends = [part[last].sum(axis, keepdims=True) for part in parts[:-1]]
    parts = [pt.add(part, *ends[:i]) if i else part for i, part in enumerate(parts)]
    return pt.concatenate(parts, axis)


def _change_to_totals(logp: Any, known: dict[Any, Any], steps: Any, totals: Any, axis: int) -> Any:
    """Return the log density with the input ``steps`` standing for their running totals.

    ``known`` gives some parts of the graph in terms of the placeholder ``totals``. Everywhere else
    the steps become differences of the totals.
    """
    before = (slice(None),) * axis
    differences = pt.inc_subtensor(totals[(*before, slice(1, None))], -totals[(*before, slice(-1))])
    typed = {x: x.type.filter_variable(new.astype(x.dtype)) for x, new in known.items()}
    logp = clone_replace(logp, typed)
    logp = clone_replace(logp, {steps: steps.type.filter_variable(differences)})
    return clone_replace(logp, {totals: steps})


def _nonlinear_terms(logp: Any, steps: Any) -> list[Any]:
    """Return the terms in the steps that are left without a graph's outer sums and factors."""
    terms = []
    pending = [logp]
    seen = set()
    while pending:
        x = pending.pop()
        if x in seen or x.owner is None:
            continue
        seen.add(x)
        name = operation(x)
        dependent = _dependent_inputs(x, steps)
        if name == "CheckAndRaise" or (name == "TrueDiv" and dependent == x.owner.inputs[:1]):
            pending.append(x.owner.inputs[0])
        elif name in _ADDITIVE or (name == "Mul" and len(dependent) == 1):
            pending += dependent
        else:
            terms.append(x)
    return terms


def by_last_total(logp: Any, steps: Any) -> tuple[Any, int] | None:
    """Do as ``by_positions`` does, for a vector that is summed, as in a ZeroSumNormal or ICAR.

    The sum becomes the last running total. A sum that is only added to the log density, as a
    Jacobian is, ties nothing together, so the result is then None.
    """

    def sums_in(graphs: list[Any]) -> list[Any]:
        users = [x for x in ancestors(graphs) if x.owner and x.owner.inputs == [steps]]
        return [x for x in users if isinstance(x.owner.op, Sum)]

    totals = steps.type()
    sums = sums_in([logp])
    if steps.ndim != 1 or not sums or not sums_in(_nonlinear_terms(logp, steps)):
        return None
    axis = 0
    return _change_to_totals(logp, dict.fromkeys(sums, totals[-1]), steps, totals, axis), axis


def by_positions(logp: Any, steps: Any) -> tuple[Any, int] | None:
    """Rewrite a log density in which the input ``steps`` goes into a cumulative sum.

    Returns the log density in which that same input stands for the running totals, and the axis of
    the sum; or None if there is no such sum that can be rewritten.
    """
    totals = steps.type()
    for x in ancestors([logp]):
        if operation(x) != "CumOp" or x.owner.op.mode != "add" or x.ndim != steps.ndim:
            continue
        summed = x.owner.inputs[0]
        axis = (x.owner.op.axis or 0) % x.ndim
        if summed.ndim != x.ndim or steps not in ancestors([summed]):
            continue
        positions = _cumsum_from_totals(summed, steps, totals, axis)
        if positions is not None:
            return _change_to_totals(logp, {x: positions}, steps, totals, axis), axis
    return None


def differencing(shape: tuple[int, ...], axis: int | None) -> sparse.csr_array:
    """Return the matrix that takes raveled running totals back to steps.

    It has shape (size, size), for arrays of this ``shape``, and is the identity without an axis.
    """
    size = int(np.prod(shape))
    identity = sparse.eye_array(size, format="csr")
    if axis is None:
        return identity
    indices = np.moveaxis(np.arange(size).reshape(shape), axis, 0)
    later = indices[1:].ravel()
    earlier = indices[:-1].ravel()
    return identity - sparse.csr_array((np.ones(later.size), (later, earlier)), (size, size))
