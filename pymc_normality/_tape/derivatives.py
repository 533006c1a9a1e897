"""The derivative of each kind of step on a tape, for ``jacobian``."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from pymc_normality._core.density import Array
from pymc_normality._tape import elementwise, linalg, scalar, shapes
from pymc_normality._tape.tape import Slot, Tape

Part = tuple[Any, Array, Array, Any]  # see Jacobians._mapped

FILLED = 0.25  # a share of entries that are not zero, well past that at which BLAS is quicker
MAX_PRODUCTS = 1e9  # in one X'WX, of which a diagnosis takes about a thousand
_ONE, _MINUS = np.asarray(1.0), np.asarray(-1.0)
_LEVEL = (np.sign, np.floor, np.ceil, np.trunc, np.rint)
_MOVES = (
    *(shapes._broadcast, shapes._concatenate, shapes._stack),
    *(np.ndarray.__getitem__, np.transpose, np.swapaxes, np.take),
)
# The slope in each argument, from the result and the arguments.
_SLOPES: dict[Any, tuple[Callable[..., Array], ...]] = {
    np.divide: (lambda y, a, b: 1 / b, lambda y, a, b: -y / b),
    np.power: (lambda y, a, b: b * a ** (b - 1), lambda y, a, b: y * np.log(a)),
    np.maximum: (lambda y, a, b: 1.0 * (a >= b), lambda y, a, b: 1.0 * (a < b)),
    np.minimum: (lambda y, a, b: 1.0 * (a <= b), lambda y, a, b: 1.0 * (a > b)),
    np.log: (lambda y, x: 1 / x,),
    np.log1p: (lambda y, x: 1 / (1 + x),),
    np.expm1: (lambda y, x: y + 1,),
    np.square: (lambda y, x: 2 * x,),
    np.sqrt: (lambda y, x: 0.5 / y,),
    np.reciprocal: (lambda y, x: -y * y,),
    np.tanh: (lambda y, x: 1 - y * y,),
    np.absolute: (lambda y, x: np.sign(x),),
}


class TooDenseError(Exception):
    """A sparse Jacobian cannot be had, or would cost more than differences."""


def product(tape: Tape, a: Any, b: Any) -> Any:
    for one, other in ((a, b), (b, a)):
        if not isinstance(one, Slot) and one.size == 1 and one.item() == 1:
            return other
    return tape.call(np.multiply, a, b)


def is_filled(matrix: Any) -> bool:
    """Whether it has too few zeros to be worth skipping them."""
    return isinstance(matrix, Slot) or np.count_nonzero(matrix) >= FILLED * matrix.size


def is_elementwise(function: Any) -> bool:
    known = function in (np.where, scalar.decay) or function in scalar._FUNCTIONS.values()
    return isinstance(function, np.ufunc | np.vectorize) or known


def _sigmoid_slope(small: Array) -> Array:
    return small / np.square(1 + small)


def _differenced(function: Callable[..., Array], i: int, *args: Array) -> Array:
    step = 1e-5 * np.abs(args[i]) + 1e-8
    ahead, behind = (function(*args[:i], args[i] + h, *args[i + 1 :]) for h in (step, -step))
    return (ahead - behind) / (2 * step)


def partial(tape: Tape, function: Any, args: Sequence[Any], out: Slot, i: int) -> Any:
    """The slope of an elementwise step in one argument, or None if that is zero."""
    if function in _LEVEL or function is scalar.decay:  # whoever uses a decay counts its slope
        return None
    if function is scalar.softplus:
        return tape.call(scalar.sigmoid, *args)
    if function is scalar.sigmoid:
        return tape.call(_sigmoid_slope, args[1])
    if function in (np.add, np.subtract, np.negative, np.asarray):
        return _MINUS if function is np.negative or (function is np.subtract and i) else _ONE
    if function is np.multiply:
        return elementwise.cast(tape, args[1 - i], float)
    if function is np.exp:
        return out
    if function is np.divide and not i:
        return tape.call(np.divide, _ONE, args[1])
    if function in _SLOPES:
        return tape.call(_SLOPES[function][i], out, *args)
    return tape.call(_differenced, function, i, *args)


def _peak(x: Array, axes: tuple[int, ...]) -> Array:
    return x.max(axis=axes, keepdims=True)


def _tie_shares(x: Array, extreme: np.ufunc, axes: tuple[int, ...]) -> Array:
    tied = x == extreme.reduce(x, axis=axes, keepdims=True)
    return tied / tied.sum(axis=axes, keepdims=True)


def _total(tape: Tape, x: Any, axes: tuple[int, ...]) -> Any:
    kept = [1 if axis - x.ndim in axes else n for axis, n in enumerate(x.shape)]
    return shapes.reshape(tape, tape.call(elementwise._reduce, x, np.add, axes), kept)


def expanded(tape: Tape, function: Any, args: Sequence[Any], out: Slot, moving: list[int]) -> Any:
    """A value made of simpler steps that has the same derivative, if there is a rule for one."""
    call = tape.call
    if function in (_peak, _tie_shares):  # the first only keeps an exponential in range
        return _ONE
    if function in (special.softmax, special.log_softmax):
        x = call(np.subtract, args[0], call(_peak, *args))
        logs = call(np.subtract, x, call(np.log, _total(tape, call(np.exp, x), args[1])))
        return call(np.exp, logs) if function is special.softmax else logs
    if function is elementwise._softmax_gradient:
        cotangent, p, axes = args
        mean = _total(tape, call(np.multiply, cotangent, p), axes)
        return call(np.multiply, p, call(np.subtract, cotangent, mean))
    if function is elementwise._reduce and args[1] in (np.maximum, np.minimum):
        x, _, axes = args
        shares = call(_tie_shares, *args)
        return shapes.reshape(tape, _total(tape, call(np.multiply, shares, x), axes), out.shape)
    if function in (linalg._solve, linalg._cho_solve) and moving == [1]:
        identity = np.broadcast_to(np.eye(args[0].shape[-1]), args[0].shape)
        return call(linalg._matmul, call(function, args[0], identity, *args[2:]), args[1])
    return None


def _positions(x: Any) -> Array:
    return np.arange(x.size).reshape(x.shape)


def _moved(function: Any, args: Sequence[Any], i: int) -> Part:
    """Where a step that only moves elements puts those of one argument."""
    marked = [np.zeros((1, *x.shape), int) if isinstance(x, Slot) else x for x in args]
    if function is shapes._update and not isinstance(args[1], Slot):
        marked[1] = np.zeros(args[1].shape, int)
    marked[i] = _positions(args[i])[None] + 1
    found = np.ravel(function(*marked))
    return args[i], np.flatnonzero(found), found[found > 0] - 1, _ONE


def _product_part(tape: Tape, args: Sequence[Any], out: Slot, i: int, limit: float) -> Part:
    """A matrix product's terms in one factor. The zeros of fixed data make none."""
    other, (a, b) = args[1 - i], args
    if out.size * a.shape[-1] > (limit if isinstance(other, Slot) else 2**27):
        raise TooDenseError
    is_vector = args[i].size == a.shape[-1]
    by_blas = is_vector and other.size * args[i].size <= MAX_PRODUCTS and is_filled(other)
    if not (isinstance(other, Slot) or by_blas) and args[i].size <= out.size:
        terms = np.count_nonzero(other, axis=-1 if i else -2).astype(float)
        if np.sum(terms**2) > 2 * limit:  # which is what the way back through the matrix would take
            raise TooDenseError
    places = _positions(a)[..., None], _positions(b)[..., None, :, :], _positions(out)[..., None, :]
    views = np.broadcast_arrays(*places)
    if isinstance(other, Slot):
        own, theirs, to = (views[k].ravel() for k in (i, 1 - i, 2))
        flat = shapes.reshape(tape, other, (other.size,))
        return args[i], to, own, tape.call(np.take, flat, theirs, -1)
    weights = np.broadcast_to(other[..., None] if i else other[..., None, :, :], views[0].shape)
    if np.count_nonzero(used := weights != 0) > limit:
        raise TooDenseError
    return args[i], views[2][used], views[i][used], weights[used].astype(float)


def linear_parts(
    tape: Tape, function: Any, args: Sequence[Any], out: Slot, moving: list[int], limit: float
) -> list[Part]:
    """A step that is linear in each argument, as weighted pairs of positions."""
    x = args[0]
    if function in _MOVES or function is shapes._update:
        return [_moved(function, args, i) for i in moving]
    if function is linalg._matmul:
        return [_product_part(tape, args, out, i, limit) for i in moving]
    if function is shapes._scatter_add:
        pairs, every = args[2].tocoo(), np.arange(out.size)
        return [(x, every, every, _ONE), (args[1], pairs.row, pairs.col, pairs.data)]
    if function is elementwise._sum_last or (
        function is elementwise._reduce and (args[1] is np.add or out.dtype.kind == "b")
    ):
        axes = args[2] if args[1:] else (-1,)
        to = np.broadcast_to(np.expand_dims(_positions(out), axes), x.shape)
        return [(x, to.ravel(), np.arange(x.size), _ONE)]
    if function is np.cumsum and x.size * x.shape[args[1]] < 2 * limit:
        lines = np.moveaxis(_positions(x), args[1], -1)
        later, earlier = np.tril_indices(lines.shape[-1])
        return [(x, lines[..., later].ravel(), lines[..., earlier].ravel(), _ONE)]
    raise TooDenseError
