"""Factorisations, solves and determinants.

The functions take stacks of matrices, of shape (..., order, order), broadcast over the leading
axes, and give NaN for a matrix that they cannot use.
"""

from collections.abc import Callable, Sequence
from functools import partial
from math import prod
from typing import Any

import numpy as np
from scipy.linalg import lapack

from pymc_normality._core.compat import op_name
from pymc_normality._core.density import Array
from pymc_normality._tape.primitives import facts
from pymc_normality._tape.primitives.facts import Facts
from pymc_normality._tape.primitives.indexing import index
from pymc_normality._tape.primitives.products import leading_shape, matmul
from pymc_normality._tape.primitives.shapes import cast, reshape
from pymc_normality._tape.primitives.table import Primitive, op_rule, register
from pymc_normality._tape.tape import Slot, Tape

SUBSTITUTION_LIMIT = 32  # above this order a LAPACK call per matrix beats a NumPy call per row
FACTORISATION_COST = 30  # additions for each element (measured)

_lapack = partial(Primitive, suits_threads=False)  # LAPACK has threads of its own


def _core_op(node: Any) -> Any:
    """Return a node's op, or the op inside it if that is a ``Blockwise``."""
    return getattr(node.op, "core_op", node.op)


# Factors and inverses


def nan_on_failure(function: Callable[..., Array], *arrays: Array) -> Array:
    """Apply a NumPy routine whose result has the shape of its last argument.

    If it fails, the matrices are taken one by one, and those at fault give NaN.
    """
    try:
        return function(*arrays)
    except np.linalg.LinAlgError:
        leading = leading_shape(arrays[0], arrays[-1])
        if not leading:
            return np.full(arrays[-1].shape, np.nan)
        full = [np.broadcast_to(x, leading + x.shape[-2:]) for x in arrays]
        return np.stack([nan_on_failure(function, *items) for items in zip(*full, strict=True)])


def cholesky(a: Array, lower: bool) -> Array:
    if lower:
        return nan_on_failure(np.linalg.cholesky, a)
    return nan_on_failure(np.linalg.cholesky, a.mT).mT


register(_lapack(nan_on_failure))
register(_lapack(cholesky, cost=FACTORISATION_COST))


@op_rule("Cholesky", blockwise=True)
def _record_cholesky(tape: Tape, node: Any, a: Any) -> Any:
    return tape.call(cholesky, cast(tape, a, float), _core_op(node).lower)


@op_rule("MatrixInverse", blockwise=True)
def _record_inverse(tape: Tape, node: Any, a: Any) -> Any:
    return tape.call(nan_on_failure, np.linalg.inv, cast(tape, a, float))


# Determinants


def slogdet(a: Array) -> Array:
    """Return the sign and the logarithm of the absolute determinant, in the shape (..., 2)."""
    return np.stack(np.linalg.slogdet(a), axis=-1)


register(_lapack(np.linalg.det))
register(_lapack(slogdet))


@op_rule("Det", blockwise=True)
def _record_determinant(tape: Tape, node: Any, a: Any) -> Any:
    return tape.call(np.linalg.det, cast(tape, a, float))


@op_rule("SLogDet", blockwise=True)
def _record_slogdet(tape: Tape, node: Any, a: Any) -> list[Any]:
    both = tape.call(slogdet, cast(tape, a, float))
    return [index(tape, both, (..., i)) for i in range(2)]


# Solves


def _substitute(a: Array, b: Array, lower: bool, unit_diagonal: bool) -> Array:
    """Solve triangular systems a (count, order, order) for b (count, order, columns)."""
    order = a.shape[-1]
    x = np.empty(b.shape)
    if len(a) <= order or order > SUBSTITUTION_LIMIT:
        for i in range(len(a)):
            solution, failed = lapack.dtrtrs(
                a[i].T, b[i], lower=not lower, trans=1, unitdiag=unit_diagonal
            )
            x[i] = np.nan if failed else solution
        return x
    for i in range(order) if lower else reversed(range(order)):
        known = slice(i) if lower else slice(i + 1, None)
        rest = b[:, i] - (a[:, i, None, known] @ x[:, known])[:, 0]
        x[:, i] = rest if unit_diagonal else rest / a[:, i, i, None]
    return x


def solve(a: Array, b: Array, *triangle: bool) -> Array:
    """Solve ``a @ x = b`` for b of shape (..., order, columns).

    ``triangle`` is empty for a general matrix, or else ``lower, unit_diagonal``. Each matrix is
    used once, with all the right-hand sides that share it side by side.
    """
    leading = leading_shape(a, b)
    order = a.shape[-1]
    rank = len(leading)
    a_leading = (1,) * (rank + 2 - a.ndim) + a.shape[:-2]
    shared = [axis for axis in range(rank) if a_leading[axis] == 1]
    axes = [*(axis for axis in range(rank) if axis not in shared), rank, *shared, rank + 1]
    b = np.broadcast_to(b, leading + b.shape[-2:]).transpose(axes)
    a = a.reshape(-1, order, order)
    columns = b.reshape(prod(a_leading), order, -1)
    if triangle:
        x = _substitute(a, columns, *triangle)
    else:
        x = nan_on_failure(np.linalg.solve, a, columns)
    return x.reshape(b.shape).transpose(np.argsort(axes))


def cho_solve(factor: Array, b: Array, lower: bool) -> Array:
    """Solve ``a @ x = b``, given the lower or the upper Cholesky factor of a."""
    factor = factor if lower else factor.mT
    return solve(factor.mT, solve(factor, b, True, False), False, False)


def _expand_solve(
    function: Callable[..., Array], tape: Tape, args: Sequence[Any], out: Slot, moving: list[int]
) -> Any:
    """Write a solve as a product with the inverse, if only its right-hand side moves."""
    if moving != [1]:
        return None
    matrix, b, *options = args
    identity = np.broadcast_to(np.eye(matrix.shape[-1]), matrix.shape)
    return tape.call(matmul, tape.call(function, matrix, identity, *options), b)


def _facts_of_solve(matrix: Facts, b: Facts, *triangle: Facts) -> Facts:
    is_affine = not matrix.varies and b.curvature == facts.AFFINE
    return Facts(matrix.varies or b.varies, facts.AFFINE if is_affine else facts.UNKNOWN)


register(
    _lapack(
        solve,
        cost=FACTORISATION_COST,
        expansion=partial(_expand_solve, solve),
        concavity=_facts_of_solve,
    )
)
register(_lapack(cho_solve, expansion=partial(_expand_solve, cho_solve)))


def _as_assumed(tape: Tape, a: Any, kind: str, lower: bool) -> Any:
    """Return the matrix that LAPACK solves with, which reads one triangle of a symmetric one."""
    if kind in ("gen", "general"):
        return a
    if kind not in ("sym", "symmetric", "her", "hermitian", "pos", "positive definite"):
        raise NotImplementedError
    mirrored = tape.call(np.swapaxes, a, -1, -2)
    below = np.tri(a.shape[-1], dtype=bool)
    return tape.call(np.where, below if lower else below.T, a, mirrored)


@op_rule("Solve", "SolveTriangular", "CholeskySolve", blockwise=True)
def _record_solve(tape: Tape, node: Any, a: Any, b: Any) -> Any:
    op = _core_op(node)
    name = op_name(op)
    a = cast(tape, a, float)
    b = cast(tape, b, float)
    if name == "Solve":
        a = _as_assumed(tape, a, op.assume_a, op.lower)
    if op.b_ndim == 1:
        b = reshape(tape, b, (*b.shape, 1))
    if name == "SolveTriangular":
        x = tape.call(solve, a, b, op.lower, op.unit_diagonal)
    elif name == "CholeskySolve":
        x = tape.call(cho_solve, a, b, op.lower)
    else:
        x = tape.call(solve, a, b)
    return reshape(tape, x, x.shape[:-1]) if op.b_ndim == 1 else x
