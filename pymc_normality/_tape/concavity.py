"""Prove from a tape that a log density is concave, and so has one mode and no hidden mass.

These are the composition rules of disciplined convex programming (Grant, Boyd and Ye 2006), for a
value and for its logarithm. They hold in exact arithmetic. A step with no rule proves nothing.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import or_
from typing import Any

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._tape import elementwise, linalg, scalar, shapes
from pymc_normality._tape.tape import Slot, Tape, select

# The ways in which a value may bend: none if it is affine, and both if nothing is known.
AFFINE, CONVEX, CONCAVE, ANYHOW = range(4)
# The values that it may take. NONFINITE includes NaN, and comes with both signs.
NEGATIVE, ZERO, POSITIVE, NONFINITE = 1, 2, 4, 8
REAL = NEGATIVE | ZERO | POSITIVE


@dataclass(frozen=True)
class _Known:
    """What holds for every element of an array. ``log_bend`` is known of positive values only."""

    moves: bool
    bend: int = ANYHOW
    values: int = REAL | NONFINITE
    log_bend: int = ANYHOW

    def completed(self) -> "_Known":
        """With what each fact implies of the others."""
        if not self.moves:
            return _Known(False, AFFINE, self.values, AFFINE if self.values == POSITIVE else ANYHOW)
        if self.values != POSITIVE:
            return _Known(True, self.bend, self.values)
        bend = self.bend if self.log_bend & CONCAVE else self.bend & CONVEX
        return _Known(True, bend, POSITIVE, self.log_bend & (self.bend | CONCAVE))


def _fixed(x: Any) -> _Known:
    x = np.asarray(x) if isinstance(x, float) else x
    if not isinstance(x, np.ndarray) or x.dtype.kind not in "biuf":
        return _Known(False, AFFINE)
    ends = (x.min(), x.max()) if x.size > 1 else (x.item() if x.size else 0,) * 2
    low, high = map(float, ends)
    if not -np.inf < low <= high < np.inf:
        return _Known(False, AFFINE)
    zero = low <= 0 <= high and not x.all()
    return _Known(False, values=NEGATIVE * (low < 0) | ZERO * zero | POSITIVE * (high > 0))


def _flipped(bend: int) -> int:
    return CONVEX * bool(bend & CONCAVE) | CONCAVE * bool(bend & CONVEX)


def _negative(x: _Known) -> _Known:
    signs = NEGATIVE * bool(x.values & POSITIVE) | POSITIVE * bool(x.values & NEGATIVE)
    return _Known(x.moves, _flipped(x.bend), x.values & (ZERO | NONFINITE) | signs)


def _add(a: _Known, b: _Known) -> _Known:
    values = a.values | b.values
    if values & NEGATIVE and values & POSITIVE:
        values |= ZERO
    elif not a.values & b.values & ZERO:
        values &= ~ZERO
    log_bend = ANYHOW if (a.log_bend | b.log_bend) & CONCAVE else CONVEX
    return _Known(a.moves or b.moves, a.bend | b.bend, values, log_bend)


def _multiply(a: _Known, b: _Known) -> _Known:
    a, b = (b, a) if a.moves else (a, b)
    scaled = [x for sign, x in ((POSITIVE, b), (NEGATIVE, _negative(b))) if a.values & sign]
    values = reduce(or_, [x.values for x in scaled], a.values & ZERO)
    if (a.values | b.values) & NONFINITE:
        values = REAL | NONFINITE
    bend = ANYHOW if a.moves else reduce(or_, [x.bend for x in scaled], AFFINE)
    return _Known(b.moves, bend, values, a.log_bend | b.log_bend)


def _reciprocal(x: _Known) -> _Known:
    values = REAL | NONFINITE if x.values & ZERO else x.values
    return _Known(x.moves, ANYHOW, values, _flipped(x.log_bend))


def _sum(x: _Known) -> _Known:
    return _add(x, x)


def _matmul(a: _Known, b: _Known) -> _Known:
    return _sum(_multiply(a, b))


def _solve(matrix: _Known, b: _Known, *triangle: _Known) -> _Known:
    return _Known(matrix.moves or b.moves, ANYHOW if matrix.moves or b.bend else AFFINE)


def _positive(x: _Known) -> int:
    return REAL | NONFINITE if x.values & NONFINITE else POSITIVE


def _exp(x: _Known) -> _Known:
    return _Known(x.moves, ANYHOW if x.bend & CONCAVE else CONVEX, _positive(x), x.bend)


def _log(x: _Known) -> _Known:
    return _Known(x.moves, x.log_bend, REAL) if x.values == POSITIVE else _Known(x.moves)


def _softplus(x: _Known, small: _Known) -> _Known:
    return _Known(x.moves, ANYHOW if x.bend & CONCAVE else CONVEX, _positive(x))


def _sigmoid(x: _Known, *small: _Known) -> _Known:
    return _Known(x.moves, ANYHOW, _positive(x), ANYHOW if x.bend & CONVEX else CONCAVE)


def _even(x: _Known) -> _Known:
    """The square, or the absolute value."""
    values = _positive(x) | x.values & ZERO
    return _Known(x.moves, ANYHOW if x.bend else CONVEX, values)


def _either(parts: Sequence[_Known]) -> _Known:
    """Of an array each of whose elements is one of these arrays' own."""
    columns = zip(*((x.moves, x.bend, x.values, x.log_bend) for x in parts), strict=True)
    return _Known(*(reduce(or_, column) for column in columns))


def _where(condition: _Known, yes: _Known, no: _Known, *rest: _Known) -> _Known:
    if condition.values in (POSITIVE, ZERO):
        return yes if condition.values == POSITIVE else no
    either = _either([yes, no])
    return _Known(True, ANYHOW, either.values) if condition.moves else either


def _cases(x: _Known) -> Array:
    return np.array([sign for sign in (-1, 0, 1) if x.values & 2 ** (sign + 1)])


def _test(function: Any, args: Sequence[Any], known: Sequence[_Known]) -> int:
    """The outcomes of a test. Signs decide most of PyMC's guards against zero and infinity."""
    a, b = known[0], args[-1]
    if function in _CONNECTIVES and all(x.dtype == bool for x in args):
        return _fixed(function(*np.meshgrid(*(_cases(x) > 0 for x in known), copy=False))).values
    if function in _COMPARISONS and not (a.values & NONFINITE or isinstance(b, Slot)):
        if b.size == 1 and b.item() in (-np.inf, 0, np.inf):
            return _fixed(function(_cases(a), b.item())).values
    elif function is elementwise._reduce and args[0].dtype == bool and args[1] in _CONNECTIVES:
        return a.values
    return ZERO | POSITIVE


_CONNECTIVES = (np.bitwise_and, np.bitwise_or, np.multiply, np.invert)
_COMPARISONS = (np.equal, np.not_equal, np.greater, np.greater_equal, np.less, np.less_equal)
_RULES: dict[Any, Callable[..., _Known]] = {
    np.negative: _negative,
    np.add: _add,
    np.subtract: lambda a, b: _add(a, _negative(b)),
    np.multiply: _multiply,
    np.reciprocal: _reciprocal,
    np.divide: lambda a, b: _multiply(a, _reciprocal(b).completed()),
    np.exp: _exp,
    np.log: _log,
    np.square: _even,
    np.absolute: _even,
    np.where: _where,
    select: _where,
    scalar.softplus: _softplus,
    scalar.sigmoid: _sigmoid,
    linalg._matmul: _matmul,
    linalg._solve: _solve,
    elementwise._sum_last: _sum,
    np.cumsum: lambda x, axis: _sum(x),
}
_FIRST = (shapes._reshape, shapes._broadcast, np.ndarray.__getitem__, np.transpose, np.take)


def _step(function: Any, args: Sequence[Any], out: Slot, known: Sequence[_Known]) -> _Known:
    unknown = _Known(any(x.moves for x in known))
    if not out.size or any(isinstance(x, Slot) and not x.size for x in args):
        return unknown
    if function in _FIRST or (function is np.asarray and out.dtype == float):
        return known[0]
    if function is shapes._like:
        return known[1]
    if function in (shapes._stack, shapes._concatenate):
        return _either(known[1:])
    if out.dtype == bool:
        return replace(unknown, values=_test(function, args, known))
    if function is elementwise._reduce and args[1] is np.add:
        return _sum(known[0])
    return _RULES[function](*known) if function in _RULES and out.dtype == float else unknown


def _complemented(tape: Tape, one: Any, p: Any) -> Slot | None:
    """The x of ``1 - sigmoid(x)``, which PyMC 5 writes for ``sigmoid(-x)``."""
    function, args = tape.origin(p)
    fits = function is scalar.sigmoid and not isinstance(one, Slot) and (one == 1).all()
    return args[0] if fits else None


def is_concave(tape: Tape, output: Any, coordinates: Array) -> bool:
    """Whether an output is proved concave in some coordinates, whatever the others may be."""
    if not isinstance(output, Slot):
        return False
    chosen = np.zeros(tape.points.size, bool)
    chosen[coordinates] = True
    known = {0: _Known(True, AFFINE, REAL)}
    for step in tape.leading_to([output]):
        function, args = step.function, step.args
        if function is np.ndarray.__getitem__ and args[0] is tape.points:
            found = _Known(bool(chosen[None][args[1]].any()), AFFINE, REAL)
        elif function is np.subtract and (logit := _complemented(tape, *args)):
            found = _sigmoid(_negative(known[logit.index]))
        else:
            facts = [known[x.index] if isinstance(x, Slot) else _fixed(x).completed() for x in args]
            found = _step(function, args, step.result, facts)
        known[step.result.index] = found.completed()
    return not known[output.index].bend & CONVEX
