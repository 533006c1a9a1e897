"""PyTensor's own value of a graph at one point, without compiling, to check the tape against."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from math import isfinite, prod
from typing import Any

import numpy as np
from scipy.sparse import issparse

from pymc_normality._core.compat import op_name
from pymc_normality._core.density import Array
from pymc_normality._tape.elementwise import output_dtypes, output_shape
from pymc_normality._tape.point_by_point import as_value
from pymc_normality._tape.primitives.shapes import perform
from pymc_normality._tape.primitives.sparse import MAX_DENSE_COPY
from pymc_normality._tape.primitives.table import primitive_of_op
from pymc_normality._tape.scalar import scalar_function
from pymc_normality._tape.tape import Tape
from pymc_normality._tape.trace import Graph, rule_for

SPOT_CHECKS = 4  # elements of an op that PyTensor would run with one Python call for each
MAX_BLOCKS = 64  # the same for blocks: beyond this many, the rule for the whole stack is used
# These are structure, not arithmetic. PyTensor would compile them, or raise where PyMC does not.
_STRUCTURAL_OPS = ("OpFromGraph", "Scan", "Blockwise", "CheckAndRaise", "IfElse", "AllocEmpty")


class DisagreementError(Exception):
    """The tape does not compute what PyTensor does."""


def agree(ours: Any, theirs: Any, single: bool = False) -> bool:
    """Whether two arrays are equal up to the rounding of a long or ill-conditioned computation.

    All values that are not finite count as equal. ``single`` allows for single precision.
    """
    tolerance = 1e-3 if single else 1e-6
    if type(ours) is type(theirs) is float:  # the same rule, without NumPy's overhead
        if not isfinite(ours):
            return not isfinite(theirs)
        return abs(ours - theirs) <= tolerance * (10 + abs(ours))
    if np.shape(ours) != np.shape(theirs):
        return False
    same = np.abs(ours - theirs) <= tolerance * (10 + np.abs(ours))
    return bool(np.where(np.isfinite(ours), same, ~np.isfinite(theirs)).all())


def _spot_checked(node: Any, args: Sequence[Array]) -> Array:
    """Return an ``Elemwise`` node's output by NumPy, after checking a few elements by its op."""
    op = node.op.scalar_op
    dtype = output_dtypes(node, args)[0]
    function = scalar_function(op)
    shape = output_shape(node, args)
    args = [x.astype(np.result_type(x, dtype), copy=False) for x in args]
    args = [x if x.shape == shape else np.broadcast_to(x, shape) for x in args]
    folds = primitive_of_op(op).associative
    result = np.asarray(reduce(function, args) if folds else function(*args), dtype)

    single = node.outputs[0].dtype in ("float32", "float16")
    stride = max(1, (result.size + SPOT_CHECKS - 1) // SPOT_CHECKS)
    for i in range(0, result.size, stride):
        try:
            theirs = np.asarray(op.impl(*(x.flat[i] for x in args))).astype(dtype)
        except (ArithmeticError, ValueError, NotImplementedError):
            continue
        if not agree(float(result.flat[i]), float(theirs), single):
            raise DisagreementError(f"NumPy and PyTensor differ on {op}")
    return result


@dataclass(frozen=True)
class _DenseCopy:
    """The dense copy of a sparse matrix, which is not made until its elements are needed.

    PyTensor asks for one just to read the shape, or to multiply a vector from the left.
    """

    matrix: Any


def _made(x: Any) -> Any:
    """Return a ``_DenseCopy`` as an array, and any other value as it is."""
    return as_value(x.matrix.toarray()) if isinstance(x, _DenseCopy) else x


def _without_dense_copy(node: Any, args: Sequence[Any]) -> Any:
    """Return by SciPy the output of a node that would make a sparse matrix dense; or else None."""
    name = op_name(getattr(node.op, "core_op", node.op))
    if name == "sparse.DenseFromSparse":
        return _DenseCopy(args[0])
    if name == "sparse.MultiplySparseDenseVector" and prod(args[0].shape) > MAX_DENSE_COPY:
        product = type(args[0])(args[0].multiply(args[1]))
        product.eliminate_zeros()
        return product
    if not any(isinstance(x, _DenseCopy) for x in args):
        return None
    first, *others = (x.matrix if isinstance(x, _DenseCopy) else x for x in args)
    if name == "Shape":
        return np.array(first.shape)
    if name == "DimShuffle" and tuple(node.op.new_order) == (1, 0):
        return _DenseCopy(first.T)
    if name in ("Dot", "sparse.Dot") and node.outputs[0].ndim <= 2:
        product = first @ others[0]
        return _DenseCopy(product) if issparse(product) else as_value(product)
    return None


class Reference(Graph):
    """A graph that runs each op's own Python code. All values are fixed, so nothing is recorded."""

    def record(self, tape: Tape, inputs: Mapping[Any, Any]) -> list[Any]:
        return [_made(x) for x in super().record(tape, inputs)]

    def _record_node(self, tape: Tape, node: Any, args: Sequence[Any]) -> list[Any]:
        output = _without_dense_copy(node, args)
        if output is not None:
            return [output]
        args = [_made(x) for x in args]
        kind, rule = rule_for(node)
        if kind == "Blockwise":
            rank = node.op.batch_ndim(node)
            if 0 < np.prod(np.broadcast_shapes(*(x.shape[:rank] for x in args))) <= MAX_BLOCKS:
                return self._record_each_block(tape, node, args)
        if kind == "CAReduce" and not args[0].ndim and node.op.axis:
            # PyMC's CAR sums a scalar along its last axis, which the op's code needs it to have.
            return [as_value(x) for x in perform(node, [args[0][None]])]
        if kind in _STRUCTURAL_OPS or hasattr(node.op, "inner_outputs"):
            return super()._record_node(tape, node, args)
        if kind == "Elemwise" and rule is not None:
            if len(node.outputs) > 1:
                return super()._record_node(tape, node, args)
            return [_spot_checked(node, args)]
        return [as_value(x) for x in perform(node, args)]
