"""Matrix operations that broadcast over leading axes and give NaN for an unusable matrix."""

from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np
from scipy.linalg import lapack

from pymc_normality._core.compat import op_name
from pymc_normality._core.density import Array
from pymc_normality._tape.elementwise import cast
from pymc_normality._tape.shapes import index, reshape
from pymc_normality._tape.tape import Tape

SUBSTITUTION_LIMIT = 32  # above this order a LAPACK call per matrix beats a NumPy call per row


def _leading(a: Array, b: Array) -> tuple[int, ...]:
    first, second = a.shape[:-2], b.shape[:-2]
    return np.broadcast_shapes(first, second) if first and second else first or second


def _matmul(a: Array, b: Array) -> Array:
    """``a @ b``, as a single matrix product where one side is the same for the whole batch."""
    if a.shape[-1] == 1:
        return a * b
    if not (a.size and b.size):
        return a @ b
    if a.ndim == 2 and b.ndim == 3 and b.shape[-1] == 1:  # data times coefficients
        return (b[..., 0] @ a.T)[..., None]
    if prod(a.shape[:-2]) == 1:
        rows = b.mT.reshape(-1, b.shape[-2]) @ a.reshape(a.shape[-2:]).T
        return rows.reshape(*_leading(a, b), b.shape[-1], a.shape[-2]).mT
    if prod(b.shape[:-2]) == 1:
        rows = a.reshape(-1, a.shape[-1]) @ b.reshape(b.shape[-2:])
        return rows.reshape(*_leading(a, b), a.shape[-2], b.shape[-1])
    return a @ b


def _guarded(function: Callable[..., Array], *arrays: Array) -> Array:
    """Apply a NumPy routine whose result has the shape of its last argument."""
    try:
        return function(*arrays)
    except np.linalg.LinAlgError:
        leading = _leading(arrays[0], arrays[-1])
        if not leading:
            return np.full(arrays[-1].shape, np.nan)
        full = [np.broadcast_to(x, leading + x.shape[-2:]) for x in arrays]
        return np.stack([_guarded(function, *items) for items in zip(*full, strict=True)])


def _cholesky(a: Array, lower: bool) -> Array:
    return _guarded(np.linalg.cholesky, a) if lower else _guarded(np.linalg.cholesky, a.mT).mT


def _substitute(a: Array, b: Array, lower: bool, unit: bool) -> Array:
    order, x = a.shape[-1], np.empty(b.shape)
    if len(a) <= order or order > SUBSTITUTION_LIMIT:
        for i in range(len(a)):
            solution, failed = lapack.dtrtrs(a[i].T, b[i], lower=not lower, trans=1, unitdiag=unit)
            x[i] = np.nan if failed else solution
        return x
    for i in range(order) if lower else reversed(range(order)):
        known = slice(i) if lower else slice(i + 1, None)
        rest = b[:, i] - (a[:, i, None, known] @ x[:, known])[:, 0]
        x[:, i] = rest if unit else rest / a[:, i, i, None]
    return x


def _solve(a: Array, b: Array, *triangle: bool) -> Array:
    """Solve with each distinct matrix once, its right-hand sides side by side."""
    leading, order = _leading(a, b), a.shape[-1]
    rank = len(leading)
    a_leading = (1,) * (rank + 2 - a.ndim) + a.shape[:-2]
    shared = [axis for axis in range(rank) if a_leading[axis] == 1]
    axes = [*(axis for axis in range(rank) if axis not in shared), rank, *shared, rank + 1]
    b = np.broadcast_to(b, leading + b.shape[-2:]).transpose(axes)
    a, columns = a.reshape(-1, order, order), b.reshape(prod(a_leading), order, -1)
    x = _substitute(a, columns, *triangle) if triangle else _guarded(np.linalg.solve, a, columns)
    return x.reshape(b.shape).transpose(np.argsort(axes))


def _cho_solve(factor: Array, b: Array, lower: bool) -> Array:
    factor = factor if lower else factor.mT
    return _solve(factor.mT, _solve(factor, b, True, False), False, False)


def _core(node: Any) -> Any:
    return getattr(node.op, "core_op", node.op)


def dot(tape: Tape, node: Any, a: Any, b: Any) -> Any:
    if min(a.ndim, b.ndim) < 2:
        raise NotImplementedError
    dtype = node.outputs[0].dtype
    return tape.call(_matmul, cast(tape, a, dtype), cast(tape, b, dtype))


def cholesky(tape: Tape, node: Any, a: Any) -> Any:
    return tape.call(_cholesky, cast(tape, a, float), _core(node).lower)


def inverse(tape: Tape, node: Any, a: Any) -> Any:
    return tape.call(_guarded, np.linalg.inv, cast(tape, a, float))


def determinant(tape: Tape, node: Any, a: Any) -> Any:
    return tape.call(np.linalg.det, cast(tape, a, float))


def _slogdet(a: Array) -> Array:
    return np.stack(np.linalg.slogdet(a), axis=-1)


def slogdet(tape: Tape, node: Any, a: Any) -> list[Any]:
    both = tape.call(_slogdet, cast(tape, a, float))
    return [index(tape, both, (..., i)) for i in range(2)]


def _as_assumed(tape: Tape, a: Any, kind: str, lower: bool) -> Any:
    """The matrix that LAPACK solves with, which reads only the part that it was told to."""
    if kind in ("gen", "general"):
        return a
    if kind not in ("sym", "symmetric", "her", "hermitian", "pos", "positive definite"):
        raise NotImplementedError
    mirrored = tape.call(np.swapaxes, a, -1, -2)
    below = np.tri(a.shape[-1], dtype=bool)
    return tape.call(np.where, below if lower else below.T, a, mirrored)


def solve(tape: Tape, node: Any, a: Any, b: Any) -> Any:
    op, name = _core(node), op_name(_core(node))
    a, b = cast(tape, a, float), cast(tape, b, float)
    if name == "Solve":
        a = _as_assumed(tape, a, op.assume_a, op.lower)
    if op.b_ndim == 1:
        b = reshape(tape, b, (*b.shape, 1))
    if name == "SolveTriangular":
        x = tape.call(_solve, a, b, op.lower, op.unit_diagonal)
    elif name == "CholeskySolve":
        x = tape.call(_cho_solve, a, b, op.lower)
    else:
        x = tape.call(_solve, a, b)
    return reshape(tape, x, x.shape[:-1]) if op.b_ndim == 1 else x


RULES: dict[str, Callable[..., Any]] = {
    "Cholesky": cholesky,
    "CholeskySolve": solve,
    "Det": determinant,
    "Dot": dot,
    "MatrixInverse": inverse,
    "SLogDet": slogdet,
    "Solve": solve,
    "SolveTriangular": solve,
}
