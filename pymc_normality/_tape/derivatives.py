"""The types and helpers with which primitives state their derivatives, for ``jacobian``."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._tape.tape import Slot, Tape

ONE = np.asarray(1.0)
MINUS_ONE = np.asarray(-1.0)


class TooDenseError(Exception):
    """A sparse Jacobian is not available, or would cost more than differences."""


@dataclass(frozen=True, eq=False)
class Entries:
    """A sparse matrix in coordinate form, sorted by row.

    Attributes
    ----------
    rows, columns : integer arrays of shape (entries,)
        Positions in a raveled value, and coordinates of the point.
    values : slot or array of shape (entries,)
    """

    rows: Array
    columns: Array
    values: Any


# The Jacobian of a value, as a sum of sparse matrices. Each is mapped to the scaling of its rows,
# which broadcasts to the shape of the value.
Jacobian = dict[Entries, Any]


class LinearPart(NamedTuple):
    """A linear map that adds ``weights[k] * operand.flat[sources[k]]`` at position ``targets[k]``.

    ``targets`` and ``sources`` have the shape (terms,). ``weights`` has that shape or one element,
    and may depend on the point.
    """

    operand: Any
    targets: Array
    sources: Array
    weights: Any = ONE


class Differentiator(Protocol):
    """What a primitive's own Jacobian rule may use of ``jacobian.Jacobians``, which explains it."""

    tape: Tape
    limit: float
    widest: float
    dependence: bool

    def of(self, value: Any) -> Jacobian: ...

    def broadcast_of(self, value: Any, shape: tuple[int, ...]) -> Jacobian: ...

    def entries(self, value: Any) -> Entries | None: ...

    def through(
        self, function: Callable[..., Any], args: Sequence[Any], out: Slot, moving: list[int]
    ) -> Jacobian: ...

    def sum_of_products(
        self, factors: list[tuple[Any, Array]], targets: Array, size: int
    ) -> Any: ...


# From (tape, args, out, i) to the elementwise derivative of out in args[i]; None means zero.
SlopeRule = Callable[[Tape, Sequence[Any], Slot, int], Any]


def formulas(*slopes: Callable[..., Array]) -> SlopeRule:
    """Return the slope rule that has one function ``slope(result, *args)`` for each argument."""
    return lambda tape, args, out, i: tape.call(slopes[i], out, *args)


def constants(*slopes: Array) -> SlopeRule:
    """Return the slope rule that has one constant for each argument."""
    return lambda tape, args, out, i: slopes[i]


def zero_slope(tape: Tape, args: Sequence[Any], out: Slot, i: int) -> None:
    """The slope rule of a function that is constant between its jumps."""


def central_difference(function: Callable[..., Array], i: int, *args: Array) -> Array:
    """Return the slope of an elementwise function in argument ``i``, for want of a rule."""
    step = 1e-5 * np.abs(args[i]) + 1e-8
    ahead, behind = (function(*args[:i], args[i] + h, *args[i + 1 :]) for h in (step, -step))
    return (ahead - behind) / (2 * step)


def product(tape: Tape, a: Any, b: Any) -> Any:
    """Record ``a * b``, unless one of them is a fixed single one."""
    for factor, other in ((a, b), (b, a)):
        if not isinstance(factor, Slot) and factor.size == 1 and factor.item() == 1:
            return other
    return tape.call(np.multiply, a, b)


def positions(x: Any) -> Array:
    """Return the position of each element in the raveled value, in the shape of the value."""
    return np.arange(x.size).reshape(x.shape)
