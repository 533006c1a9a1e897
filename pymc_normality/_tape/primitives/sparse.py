"""The product of a fixed sparse matrix with a dense vector or matrix.

No other sparse operation needs a rule. Those on fixed matrices run once, when the tape is recorded,
and ``_model/graphs/sparse_products.py`` has rewritten those whose entries depend on the point.
"""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from pymc_normality._core.density import Array
from pymc_normality._core.sparse import summed
from pymc_normality._tape.derivatives import LinearPart, TooDenseError
from pymc_normality._tape.primitives import facts
from pymc_normality._tape.primitives.facts import Facts
from pymc_normality._tape.primitives.products import matmul
from pymc_normality._tape.primitives.shapes import cast, reshape, transposed
from pymc_normality._tape.primitives.table import (
    BLAS_SPEEDUP,
    FUNCTION_COST,
    Primitive,
    largest_slot,
    op_rule,
    register,
)
from pymc_normality._tape.tape import Slot, Step, Tape

MAX_DENSE_COPY = 2**22  # elements, or 32 MiB of doubles: no larger matrix is ever made dense


def sparse_matmul(matrix: sparse.csr_array, x: Array) -> Array:
    """Apply a model's matrix ``(m, n)`` to the last axis of ``x``: ``(..., n)`` to ``(..., m)``."""
    vectors = x.reshape(prod(x.shape[:-1]), x.shape[-1])  # all in one pass over the matrix
    return np.ascontiguousarray((matrix @ vectors.T).T).reshape(*x.shape[:-1], matrix.shape[0])


def _cost(step: Step) -> float:
    """Count one addition for each entry of the matrix and each vector that it multiplies."""
    matrix, x = step.args
    return FUNCTION_COST * largest_slot(step) + matrix.nnz * prod(x.shape[:-1])


def _parts(
    tape: Tape, args: Sequence[Any], out: Slot, moving: list[int], limit: float
) -> list[LinearPart]:
    matrix, x = args
    vectors = prod(x.shape[:-1])
    if vectors * matrix.nnz > limit:
        raise TooDenseError
    terms = sparse.kron(sparse.eye_array(vectors), matrix, format="coo")
    return [LinearPart(x, terms.row, terms.col, terms.data)]


def _facts(step: Step, args: Sequence[Facts]) -> Facts:
    matrix = step.args[0]
    has_empty_row = not np.diff(matrix.indptr).all()
    weights = facts.of_fixed(np.append(matrix.data, 0.0) if has_empty_row else matrix.data)
    return facts.of_total(facts.of_product(weights.completed(), args[1]))


register(Primitive(sparse_matmul, cost=_cost, linear_parts=_parts, concavity_of_step=_facts))

# Jacobians and passes add their terms up with this. Nothing is derived from it or proved of it.
register(Primitive(summed))


def _suits_blas(matrix: sparse.csr_array) -> bool:
    """Whether a matrix is so small or so filled that a dense copy is the quicker to multiply."""
    return prod(matrix.shape) <= min(
        BLAS_SPEEDUP * (matrix.nnz + sum(matrix.shape)), MAX_DENSE_COPY
    )


def _times(tape: Tape, matrix: Any, x: Slot) -> Slot:
    """Record ``matrix @ x`` for x of shape (n,) or (n, k), in the cheapest of three ways."""
    if matrix.shape[1] != x.shape[0]:
        raise ValueError(f"shapes {matrix.shape} and {x.shape} do not match in a product")
    matrix = sparse.csr_array(matrix, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    shape = (matrix.shape[0], *x.shape[1:])
    is_vector = x.size == x.shape[0]
    if is_vector and (np.diff(matrix.indptr) == 1).all():  # as for the effects of one grouping
        result = tape.call(np.take, reshape(tape, x, (x.size,)), matrix.indices.astype(np.intp), 1)
        if (matrix.data != 1).any():
            result = tape.call(np.multiply, matrix.data, result)
    elif _suits_blas(matrix):
        columns = reshape(tape, x, (x.shape[0], prod(x.shape[1:])))
        result = tape.call(matmul, matrix.toarray(), columns)
    elif is_vector:
        result = tape.call(sparse_matmul, matrix, reshape(tape, x, (x.size,)))
    else:
        result = transposed(tape, tape.call(sparse_matmul, matrix, transposed(tape, x)))
    return reshape(tape, result, shape)


@op_rule("sparse.StructuredDot", "sparse.Dot")
def _record_sparse_dot(tape: Tape, node: Any, a: Any, b: Any) -> Any:
    if not node.outputs[0].dtype.startswith("float"):
        raise NotImplementedError
    if isinstance(b, Slot):
        return _times(tape, a, cast(tape, b, "float64"))
    if isinstance(a, Slot):
        return transposed(tape, _times(tape, b.T, transposed(tape, cast(tape, a, "float64"))))
    raise NotImplementedError
