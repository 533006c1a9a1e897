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


def _cumulated(x: Any, steps: Any, totals: Any, axis: int) -> Any:
    """The running total of x along an axis, given that of the steps. None unless x is so simple."""
    if x is steps:
        return totals
    name, args = operation(x), x.owner.inputs if x.owner else []
    moving = [arg for arg in args if steps in ancestors([arg])]
    if not moving:
        return pt.cumsum(x, axis)
    others = [arg for arg in args if arg not in moving]
    if name == "Join":
        joined = getattr(x.owner.op, "axis", None)
        joined, args = (args[0].data, args[1:]) if joined is None else (joined, args)
        parts = [_cumulated(arg, steps, totals, axis) for arg in args]
        if joined % x.ndim != axis or any(part is None for part in parts):
            return None
        # A part may be empty, and then the sum of its last total is zero.
        last = (slice(None),) * axis + (slice(-1, None),)
        ends = [part[last].sum(axis, keepdims=True) for part in parts[:-1]]
        parts = [pt.add(part, *ends[:i]) if i else part for i, part in enumerate(parts)]
        return pt.concatenate(parts, axis)
    if name not in ("Mul", "TrueDiv", "Neg", "Add"):
        return None
    if len(moving) > 1 or (own := _cumulated(moving[0], steps, totals, axis)) is None:
        return None
    if moving[0].type.broadcastable[axis] and not x.type.broadcastable[axis]:
        return None  # one step is repeated along the axis
    scaled = name == "Mul" or (name == "TrueDiv" and moving[0] is args[0])
    if (scaled and all(arg.type.shape[axis] == 1 for arg in others)) or name == "Neg":
        return x.owner.op(*(own if arg in moving else arg for arg in args))
    if name == "Add":
        return own + pt.cumsum(pt.add(pt.zeros_like(own), *others), axis)
    return None


def _rewritten(logp: Any, known: dict[Any, Any], steps: Any, totals: Any, axis: int) -> Any:
    """``known`` has some parts of the graph in terms of the totals. The rest takes differences."""
    before = (slice(None),) * axis
    differences = pt.inc_subtensor(totals[(*before, slice(1, None))], -totals[(*before, slice(-1))])
    typed = {x: x.type.filter_variable(new.astype(x.dtype)) for x, new in known.items()}
    logp = clone_replace(logp, typed)
    logp = clone_replace(logp, {steps: steps.type.filter_variable(differences)})
    return clone_replace(logp, {totals: steps})


def _nonlinear_terms(logp: Any, steps: Any) -> list[Any]:
    """What is left of a log density without its outermost sums and factors."""
    found, pending, seen = [], [logp], set()
    while pending:
        if (x := pending.pop()) in seen or x.owner is None:
            continue
        seen.add(x)
        name, moving = operation(x), [y for y in x.owner.inputs if steps in ancestors([y])]
        if name == "CheckAndRaise" or (name == "TrueDiv" and moving == x.owner.inputs[:1]):
            pending.append(x.owner.inputs[0])
        elif name in _ADDITIVE or (name == "Mul" and len(moving) == 1):
            pending += moving
        else:
            found.append(x)
    return found


def by_last_total(logp: Any, steps: Any) -> tuple[Any, int] | None:
    """As ``by_positions``, for a vector that is summed, as in a ``ZeroSumNormal`` or ``ICAR``.

    A sum that is only added to the density, as a Jacobian is, ties nothing together.
    """

    def sums_in(graphs: list[Any]) -> list[Any]:
        users = [x for x in ancestors(graphs) if x.owner and x.owner.inputs == [steps]]
        return [x for x in users if isinstance(x.owner.op, Sum)]

    totals, sums = steps.type(), sums_in([logp])
    if steps.ndim != 1 or not sums or not sums_in(_nonlinear_terms(logp, steps)):
        return None
    return _rewritten(logp, dict.fromkeys(sums, totals[-1]), steps, totals, 0), 0


def by_positions(logp: Any, steps: Any) -> tuple[Any, int] | None:
    """The log density with the input ``steps`` standing for their running totals, and the axis."""
    totals = steps.type()
    for x in ancestors([logp]):
        if operation(x) != "CumOp" or x.owner.op.mode != "add" or x.ndim != steps.ndim:
            continue
        summed, axis = x.owner.inputs[0], (x.owner.op.axis or 0) % x.ndim
        if summed.ndim != x.ndim or steps not in ancestors([summed]):
            continue
        if (walk := _cumulated(summed, steps, totals, axis)) is not None:
            return _rewritten(logp, {x: walk}, steps, totals, axis), axis
    return None


def differencing(shape: tuple[int, ...], axis: int | None) -> sparse.csr_array:
    """The matrix that takes raveled running totals back to steps; the identity without an axis."""
    size = int(np.prod(shape))
    identity = sparse.eye_array(size, format="csr")
    if axis is None:
        return identity
    lines = np.moveaxis(np.arange(size).reshape(shape), axis, 0)
    places = lines[1:].ravel(), lines[:-1].ravel()
    return identity - sparse.csr_array((np.ones(places[0].size), places), (size, size))
