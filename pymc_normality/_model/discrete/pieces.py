"""Take a term of the log density apart, so that each element depends on few discrete scalars.

Two things tie all the elements of a term together, and neither needs to. One is a sum, as in
``pm.Potential("moves", logs.sum())``. The other is PyMC's check of parameters, which makes the
whole term -inf if any element is invalid. The *pieces* of a term have neither, and the total of
all their elements is the term's total.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import reduce
from operator import and_
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue

from pymc_normality._core.compat import op_name
from pymc_normality._model.discrete.moves import is_a, is_view, operands
from pymc_normality._model.discrete.traced import Depends, Traced, nodes_behind
from pymc_normality._model.graphs.tensors import inlined


def without_checks(term: Any, traced: Traced) -> tuple[Any, list[Any]]:
    """Return a term without the checks that depend on discrete variables, and pieces for those.

    Each piece is zero where a condition holds, and -inf elsewhere.
    """
    term = inlined(term, traced.discrete)
    conditions = []
    new: dict[Any, Any] = {}
    for old in nodes_behind([term], lambda x: not traced.varies(x)):
        inputs = [new.get(x, x) for x in old.inputs]
        if isinstance(old.op, CheckParameterValue) and any(map(traced.varies, old.inputs[1:])):
            conditions += inputs[1:]
            new[old.outputs[0]] = inputs[0]
        elif any(x in new for x in old.inputs):
            new.update(zip(old.outputs, old.clone_with_new_inputs(inputs).outputs, strict=True))

    # Conditions of one shape are joined, since each piece has a price.
    by_shape = defaultdict(list)
    for test in dict.fromkeys(x for whole in conditions for x in _conjuncts(whole, traced)):
        is_opaque = Depends.OPAQUE in traced.depends(test)
        test = pt.as_tensor_variable(test).astype(bool)
        if is_opaque or not traced.varies(test):
            test = test.all()
        by_shape[traced.value(test).shape, traced.varies(test)].append(test)
    checks = [pt.switch(reduce(and_, tests), 0.0, -np.inf) for tests in by_shape.values()]
    return new.get(term, term), checks


def _conjuncts(condition: Any, traced: Traced) -> Iterator[Any]:
    """Yield arrays of tests that all hold if, and only if, all elements of a condition do."""
    node = condition.owner
    if node is None or not traced.varies(condition):
        parts = []
    elif is_view(node) or is_a(node, "All", "DimShuffle"):
        parts = node.inputs[:1]
    elif is_a(node, "MakeVector") or (op_name(node.op) == "AND" and condition.dtype == "bool"):
        parts = node.inputs
    else:
        parts = []
    if not parts:
        yield condition
    for part in parts:
        yield from _conjuncts(part, traced)


def without_sums(term: Any, traced: Traced) -> list[Any]:
    """Return the arrays that a term adds up, with their factors; or else the term itself."""
    if Depends.OPAQUE in traced.depends(term):
        return [term.sum()]  # its shape may vary
    return _summands(term, traced) or [term]


def _summands(x: Any, traced: Traced) -> list[Any] | None:
    """Return arrays that have the same total as x, by undoing a sum; None if there is none."""
    node = x.owner
    if node is None or not traced.varies(x):
        return None
    size = traced.value(x).size
    if is_a(node, "Sum"):
        return _summands(node.inputs[0], traced) or [node.inputs[0].astype("float64")]
    if op_name(getattr(node.op, "core_op", node.op)) == "Dot" and size == 1:
        left, right = node.inputs
        return [left.ravel() * right.ravel()]

    weighted = _linear_parts(node, traced)
    inner = [_summands(part, traced) for part, _ in weighted]
    if not any(inner):
        return None
    summands = []
    for (part, weight), arrays in zip(weighted, inner, strict=True):
        if is_a(node, "Elemwise"):  # which repeats an operand that it broadcasts
            weight = weight * (size / max(traced.value(part).size, 1))
        summands += [weight * array for array in arrays or [part]]
    return summands


def _linear_parts(node: Any, traced: Traced) -> list[tuple[Any, Any]]:
    """Return the inputs that a node adds up, each with a scalar weight; empty if it does not."""
    name = op_name(node.op)
    if is_view(node) or is_a(node, "DimShuffle", "Join", "MakeVector"):
        return [(node.inputs[i], 1.0) for i in operands(node)]
    if name in ("Add", "Identity") or (name == "Cast" and node.outputs[0].dtype == "float64"):
        return [(x, 1.0) for x in node.inputs]
    if name in ("Sub", "Neg"):
        return [*((x, 1.0) for x in node.inputs[:-1]), (node.inputs[-1], -1.0)]
    if name in ("Mul", "TrueDiv"):
        varying = [x for x in node.inputs if traced.varies(x)]
        factors = [x for x in node.inputs if not traced.varies(x)]
        if len(varying) == 1 and all(traced.value(x).size == 1 for x in factors):
            weight = pt.mul(1.0, *(x.reshape(()) for x in factors))
            if name == "Mul":
                return [(varying[0], weight)]
            if varying[0] is node.inputs[0]:
                return [(varying[0], 1.0 / weight)]
    return []
