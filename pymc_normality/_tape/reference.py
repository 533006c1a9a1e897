"""PyTensor's own value of a graph at one point, without compiling, to hold the tape to."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._tape import shapes
from pymc_normality._tape.elementwise import output_dtypes, output_shape
from pymc_normality._tape.scalar import is_associative, scalar_function
from pymc_normality._tape.tape import Tape
from pymc_normality._tape.trace import Graph, as_value, rule_for

SPOT_CHECKS = 4  # elements of an op that PyTensor would run with one Python call for each
MAX_BLOCKS = 64  # the same for blocks: beyond this many, the rule for the whole stack is used
# These are structure, not arithmetic. PyTensor would compile them, or raise where PyMC does not.
_BY_RULE = ("OpFromGraph", "Scan", "CheckAndRaise", "IfElse", "AllocEmpty")


class DisagreementError(Exception):
    """The tape does not compute what PyTensor does."""


def agree(ours: Any, theirs: Any, single: bool = False) -> bool:
    """Equal up to the rounding of a long or ill-conditioned computation."""
    tolerance = 1e-3 if single else 1e-6
    if np.shape(ours) != np.shape(theirs):
        return False
    same = np.abs(ours - theirs) <= tolerance * (10 + np.abs(ours))
    return bool(np.where(np.isfinite(ours), same, ~np.isfinite(theirs)).all())


def _elementwise(node: Any, args: Sequence[Array]) -> list[Array]:
    op, dtype = node.op.scalar_op, output_dtypes(node, args)[0]
    function = scalar_function(op)
    shape = output_shape(node, args)  # PyTensor refuses to broadcast a length that is one by chance
    args = [np.broadcast_to(x.astype(np.result_type(x, dtype), copy=False), shape) for x in args]
    result = np.asarray(function(*args[:2]) if is_associative(op) and args[1:] else function(*args))
    for more in args[2:] if is_associative(op) else ():
        result = function(result, more)
    result = np.asarray(result, dtype)
    for i in range(0, result.size, -(-result.size // SPOT_CHECKS) or 1):
        try:
            theirs = np.asarray(op.impl(*(x.flat[i] for x in args))).astype(dtype)
        except (ArithmeticError, ValueError, NotImplementedError):
            continue
        single = node.outputs[0].dtype in ("float32", "float16")
        if not agree(float(result.flat[i]), float(theirs), single):
            raise DisagreementError(f"NumPy and PyTensor differ on {op}")
    return [result]


class Reference(Graph):
    """Runs each op's own Python code. All values are fixed, so nothing is recorded."""

    def _apply(self, tape: Tape, node: Any, args: Sequence[Any]) -> list[Any]:
        kind, rule = rule_for(node)
        if kind == "Blockwise":
            rank = node.op.batch_ndim(node)
            if 0 < np.prod(np.broadcast_shapes(*(x.shape[:rank] for x in args))) <= MAX_BLOCKS:
                return self._block_by_block(tape, node, args)
        if kind in (*_BY_RULE, "Blockwise") or hasattr(node.op, "inner_outputs"):
            return super()._apply(tape, node, args)
        if kind == "Elemwise" and rule is not None:
            if len(node.outputs) > 1:
                return super()._apply(tape, node, args)
            return _elementwise(node, args)
        return [as_value(x) for x in shapes.perform(node, args)]
