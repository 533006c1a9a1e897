"""Products of dense matrices."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._tape.derivatives import (
    ONE,
    Differentiator,
    Entries,
    Jacobian,
    LinearPart,
    TooDenseError,
    positions,
)
from pymc_normality._tape.primitives import facts
from pymc_normality._tape.primitives.shapes import cast, reshape
from pymc_normality._tape.primitives.table import (
    BLAS_SPEEDUP,
    FUNCTION_COST,
    Primitive,
    largest_slot,
    op_rule,
    register,
)
from pymc_normality._tape.tape import Slot, Step, Tape

FILLED = 0.25  # a share of entries that are not zero, well past that at which BLAS is quicker
MAX_PRODUCTS = 1e9  # in one X'WX, of which a diagnosis takes about a thousand
MAX_FIXED_TERMS = 2**27  # in a product with a fixed matrix, before its zeros are left out


def leading_shape(a: Array, b: Array) -> tuple[int, ...]:
    """Return the shape to which the leading axes of two stacks of matrices broadcast."""
    first = a.shape[:-2]
    second = b.shape[:-2]
    if first and second:
        return np.broadcast_shapes(first, second)
    return first or second


def matmul(a: Array, b: Array) -> Array:
    """Return ``a @ b``, as a single matrix product if one side is the same for the whole batch."""
    if a.shape[-1] == 1:
        return a * b
    if not (a.size and b.size):
        return a @ b
    if a.ndim == b.ndim == 3 and len(a) == len(b):  # a data set's matrix is a repeating view
        if not a.strides[0]:
            a = a[0]
        elif not b.strides[0]:
            b = b[0]
    if a.ndim == 2 and b.ndim == 3 and b.shape[-1] == 1:  # data times coefficients
        return (b[..., 0] @ a.T)[..., None]
    if prod(a.shape[:-2]) == 1:
        rows = b.mT.reshape(-1, b.shape[-2]) @ a.reshape(a.shape[-2:]).T
        return rows.reshape(*leading_shape(a, b), b.shape[-1], a.shape[-2]).mT
    if prod(b.shape[:-2]) == 1:
        rows = a.reshape(-1, a.shape[-1]) @ b.reshape(b.shape[-2:])
        return rows.reshape(*leading_shape(a, b), a.shape[-2], b.shape[-1])
    return a @ b


def _matmul_cost(step: Step) -> float:
    """Count the multiply-adds unless the result is a vector: ``Replay`` counts the data matrix."""
    cost = FUNCTION_COST * largest_slot(step)
    if min(step.result.shape[-2:]) > 1:
        cost += step.result.size * step.args[0].shape[-1] / BLAS_SPEEDUP
    return cost


def _is_filled(matrix: Any) -> bool:
    """Whether a matrix has too few zeros to be worth skipping them."""
    return isinstance(matrix, Slot) or np.count_nonzero(matrix) >= FILLED * matrix.size


def _require_few_terms(args: Sequence[Any], out: Slot, i: int, limit: float) -> None:
    """Raise ``TooDenseError`` if the Jacobian in factor ``i`` is not worth building."""
    factor = args[i]
    other = args[1 - i]
    length = args[0].shape[-1]
    if out.size * length > (limit if isinstance(other, Slot) else MAX_FIXED_TERMS):
        raise TooDenseError
    is_vector = factor.size == length
    by_blas = is_vector and other.size * factor.size <= MAX_PRODUCTS and _is_filled(other)
    if not (isinstance(other, Slot) or by_blas) and factor.size <= out.size:
        terms = np.count_nonzero(other, axis=-1 if i else -2).astype(float)
        if np.sum(terms**2) > 2 * limit:  # which is what the way back through the matrix would take
            raise TooDenseError


def _factor_part(tape: Tape, args: Sequence[Any], out: Slot, i: int, limit: float) -> LinearPart:
    """Return a matrix product's terms in factor ``i``. The zeros of fixed data make none."""
    _require_few_terms(args, out, i, limit)
    a, b = args
    other = args[1 - i]
    # Each has the shape (..., rows, inner, columns), with one element for each term.
    *in_factors, in_result = np.broadcast_arrays(
        positions(a)[..., None], positions(b)[..., None, :, :], positions(out)[..., None, :]
    )
    if isinstance(other, Slot):
        flat = reshape(tape, other, (other.size,))
        weights = tape.call(np.take, flat, in_factors[1 - i].ravel(), -1)
        return LinearPart(args[i], in_result.ravel(), in_factors[i].ravel(), weights)
    weights = np.broadcast_to(other[..., None] if i else other[..., None, :, :], in_result.shape)
    used = weights != 0
    if np.count_nonzero(used) > limit:
        raise TooDenseError
    return LinearPart(args[i], in_result[used], in_factors[i][used], weights[used].astype(float))


def _matmul_parts(
    tape: Tape, args: Sequence[Any], out: Slot, moving: list[int], limit: float
) -> list[LinearPart]:
    return [_factor_part(tape, args, out, i, limit) for i in moving]


def _block_jacobian(
    jacobians: Differentiator, args: Sequence[Any], out: Slot, moving: list[int]
) -> Jacobian | None:
    """Differentiate a constant matrix times a vector whose Jacobian mostly fills a block.

    That is one product in BLAS, as for the way back through a design matrix, or the Cholesky factor
    of a Gaussian process. Any other product gives None, and is taken term by term.
    """
    tape = jacobians.tape
    side = moving[0]
    vector = args[side]
    matrix = args[1 - side]
    length = vector.shape[-2 if side else -1]
    if len(moving) > 1 or vector.size != length or not _is_filled(matrix):
        return None
    entries = jacobians.entries(vector)
    if entries is None:
        return None
    columns, block_columns = np.unique(entries.columns, return_inverse=True)
    rows = np.arange(matrix.size // length)
    block_size = length * columns.size
    if entries.rows.size < max(FILLED * block_size, min(2 * length, block_size)):
        return None
    if (
        rows.size * columns.size > jacobians.limit
        or min(rows.size, columns.size) > jacobians.widest
    ):
        raise TooDenseError

    block = entries.values
    if entries.rows.size < block_size:  # fill in the zeros
        places = entries.rows * columns.size + block_columns
        block = jacobians.sum_of_products([(block, np.arange(places.size))], places, block_size)
    if side == 0:
        matrix = tape.call(np.swapaxes, matrix, -1, -2)
    values = tape.call(
        matmul,
        reshape(tape, matrix, (rows.size, length)),
        reshape(tape, block, (length, columns.size)),
    )
    flat = reshape(tape, values, (values.size,))
    product = Entries(rows.repeat(columns.size), np.tile(columns, rows.size), flat)
    return {product: reshape(tape, ONE, (1,) * out.ndim)}


register(
    Primitive(
        matmul,
        cost=_matmul_cost,
        jacobian=_block_jacobian,
        linear_parts=_matmul_parts,
        concavity=lambda a, b: facts.of_total(facts.of_product(a, b)),
    )
)


@op_rule("Dot", blockwise=True)
def _record_dot(tape: Tape, node: Any, a: Any, b: Any) -> Any:
    if min(a.ndim, b.ndim) < 2:
        raise NotImplementedError
    dtype = node.outputs[0].dtype
    return tape.call(matmul, cast(tape, a, dtype), cast(tape, b, dtype))
