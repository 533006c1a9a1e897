"""Take a term of the log density apart, so that each element depends on few discrete scalars.

Two things tie all the elements of a term together, and neither needs to. One is a sum, as in
``pm.Potential("moves", logs.sum())``. The other is PyMC's check of parameters, which makes the
whole term -inf if any element is invalid. The *pieces* of a term have neither, and the total of
all their elements is the term's total.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue

from pymc_normality._core.compat import op_name
from pymc_normality._model.discrete.moves import is_a, is_view, operands
from pymc_normality._model.discrete.traced import Traced, nodes_behind
from pymc_normality._model.graphs.tensors import inlined


def with_local_checks(term: Any, traced: Traced) -> tuple[Any, list[Any]]:
    """Return a term whose checks of discrete variables act on single elements, and further pieces.

    A test that does not line up with the elements of what it checks becomes a piece of its own,
    which is zero where it holds and -inf elsewhere.
    """
    term = inlined(term, traced.discrete)
    pieces = []
    new: dict[Any, Any] = {}
    for old in nodes_behind([term], lambda x: not traced.varies(x)):
        inputs = [new.get(x, x) for x in old.inputs]
        if isinstance(old.op, CheckParameterValue):
            value, *conditions = inputs
            tests = [x for whole in conditions for x in _conjuncts(whole, traced)]
            aligned = [_aligned(test, value, traced) for test in tests]
            apart = [test for test, x in zip(tests, aligned, strict=True) if x is None]
            pieces += [pt.switch(_as_piece(test, traced), 0.0, -np.inf) for test in apart]
            for test in aligned:
                if test is not None:
                    value = pt.switch(test, value, np.array(-np.inf, value.dtype))
            new[old.outputs[0]] = old.outputs[0].type.filter_variable(value, allow_convert=True)
        elif any(x in new for x in old.inputs):
            new.update(zip(old.outputs, old.clone_with_new_inputs(inputs).outputs, strict=True))
    return new.get(term, term), pieces


def _as_piece(test: Any, traced: Traced) -> Any:
    """Return a test as an array of fixed shape, which is a scalar unless its elements matter."""
    test = pt.as_tensor_variable(test)
    return test if traced.varies(test) and not traced.is_opaque(test) else test.all()


def _aligned(test: Any, value: Any, traced: Traced) -> Any:
    """Return a test that broadcasts to the shape of the value that it checks; or else None.

    Further axes of a test are those of one draw's parameters, such as its probabilities.
    """
    if traced.is_opaque(test) or traced.is_opaque(value) or _summands(value, traced):
        return None
    test = _as_piece(test, traced)
    lengths = traced.value(test).shape[: value.ndim]
    pairs = zip(lengths[::-1], traced.value(value).shape[::-1], strict=False)
    if any(length not in (1, full) for length, full in pairs):
        return None
    if test.ndim > value.ndim:
        test = test.all(axis=tuple(range(value.ndim, test.ndim)))
    return pt.specify_broadcastable(test, *(axis for axis, n in enumerate(lengths) if n == 1))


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
    if traced.is_opaque(term):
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
        if is_a(node, "Elemwise", "Alloc"):  # which repeat an operand that they broadcast
            weight = weight * (size / max(traced.value(part).size, 1))
        summands += [weight * array for array in arrays or [part]]
    return summands


def _linear_parts(node: Any, traced: Traced) -> list[tuple[Any, Any]]:
    """Return the inputs that a node adds up, each with a scalar weight; empty if it does not."""
    name = op_name(node.op)
    if is_view(node) or is_a(node, "DimShuffle", "Join", "MakeVector", "Alloc"):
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
