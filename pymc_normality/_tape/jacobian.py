"""Sparse Jacobians carried through a tape, and recorded on it as further steps.

The Jacobian of a value is a sum of fixed patterns, each with its rows scaled. An elementwise step
only changes the scaling, so the Jacobian of a regression's gradient comes out as X'WX. Patterns
follow from the steps and never from numbers, which rounding could fake or hide.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from pymc_normality._core.budget import check_clock
from pymc_normality._core.density import Array
from pymc_normality._core.sparse import summed
from pymc_normality._tape import derivatives, linalg, shapes
from pymc_normality._tape.derivatives import TooDenseError, product
from pymc_normality._tape.tape import Slot, Tape, select

SORTING = 50  # nanoseconds, at the least, to put one entry of a large pattern in its place
_ONE = np.asarray(1.0)


@dataclass(frozen=True, eq=False)
class Entries:
    """A sparse matrix, sorted by row, whose values may depend on the point."""

    rows: Array
    columns: Array
    values: Any


Jacobian = dict[Entries, Any]  # each with the scaling of its rows, shaped to broadcast as the value


def _without_nan(function: Callable[..., Array], *args: Array) -> Array:
    result = function(*args)
    return np.where(np.isnan(result), 0.0, result)


def ignoring_idle_branches(tape: Tape, value: Any) -> Tape:
    """The tape for points at which a value is finite but its derivatives are NaN.

    A branch that is not taken may be NaN, and its derivatives are then zero times that.
    """
    own, careful = {step.result.index for step in tape.leading_to([value])}, copy(tape)
    careful.steps = [
        replace(step, function=partial(_without_nan, step.function))
        if step.function in (np.multiply, np.divide) and step.result.index not in own
        else step
        for step in tape.steps
    ]
    return careful


class Jacobians:
    """The derivatives of a tape's values in some coordinates of its points.

    Raises ``TooDenseError`` at a step with no rule, with more than ``limit`` entries, or with a
    filled square block that is wider than ``widest``. With ``dependence``, steps that only jump
    count as well, and just the patterns mean anything.
    """

    def __init__(
        self,
        tape: Tape,
        coordinates: Array,
        limit: float,
        dependence: bool = False,
        widest: float = np.inf,
    ) -> None:
        self.tape, self.limit, self.dependence, self.widest = tape, limit, dependence, widest
        seed = Entries(coordinates, coordinates, np.ones(coordinates.size))
        self._known: dict[int, Jacobian] = {0: {seed: _ONE}}

    def entries(self, value: Any) -> Entries | None:
        """The Jacobian of a value, raveled, as one matrix; None if it is zero."""
        every = np.arange(np.size(value))
        return next(iter(self._mapped([(value, every, every, _ONE)], lazy=False)), None)

    def of(self, value: Any) -> Jacobian:
        if not isinstance(value, Slot):
            return {}
        pending = [value]
        while pending:
            if (slot := pending[-1]).index in self._known:
                pending.pop()
                continue
            function, args = self.tape.origin(slot)
            needed = [x for x in args if isinstance(x, Slot) and x.index not in self._known]
            if needed:
                pending += needed
            else:
                moving = [i for i, x in enumerate(args) if self.of(x)]
                assert function is not None
                self._known[slot.index] = self._step(function, args, slot, moving) if moving else {}
        return self._known[value.index]

    def _step(
        self, function: Callable[..., Any], args: Sequence[Any], out: Slot, moving: list[int]
    ) -> Jacobian:
        tape = self.tape
        if function is shapes._like or (out.dtype.kind != "f" and not self.dependence):
            return {}
        if function is select:  # a check, where the other value is infinite or NaN, or an IfElse
            if not isinstance(args[2], Slot) and not np.isfinite(args[2]).any():
                return self.of(args[1])
            function, args = np.where, (shapes.reshape(tape, args[0], (1,) * out.ndim), *args[1:3])
        if function is shapes._reshape:
            return {
                x: self._reshaped(scale, args[0].shape, out.shape)
                for x, scale in self.of(args[0]).items()
            }
        if function is np.where and not self.dependence:
            yes, no = (self._broadcast(x, out.shape) for x in args[1:])
            return {
                x: tape.call(np.where, args[0], yes.get(x, 0 * _ONE), no.get(x, 0 * _ONE))
                for x in yes | no
            }
        if derivatives.is_elementwise(function):
            total: Jacobian = {}
            for i in moving:
                slope = (
                    _ONE if self.dependence else derivatives.partial(tape, function, args, out, i)
                )
                for x, scale in (
                    self._broadcast(args[i], out.shape).items() if slope is not None else ()
                ):
                    term = product(tape, scale, slope)
                    total[x] = tape.call(np.add, total[x], term) if x in total else term
            return total
        if (simpler := derivatives.expanded(tape, function, args, out, moving)) is not None:
            return self.of(simpler)
        if function is linalg._matmul and (block := self._times_block(args, moving)):
            return self._shaped(block, out.ndim)
        parts = derivatives.linear_parts(tape, function, args, out, moving, self.limit)
        return self._shaped(self._mapped(parts), out.ndim)

    def _times_block(self, args: Sequence[Any], moving: list[int]) -> Jacobian:
        """A matrix that does not move, times a vector whose Jacobian mostly fills a block.

        That is one product in BLAS, as for the way back through a design matrix, or the Cholesky
        factor of a Gaussian process. Anything else gives nothing.
        """
        tape, side = self.tape, moving[0]
        vector, matrix = args[side], args[1 - side]
        length = vector.shape[-2 if side else -1]
        if moving[1:] or vector.size != length or not derivatives.is_filled(matrix):
            return {}
        if (entries := self.entries(vector)) is None:
            return {}
        columns, places = np.unique(entries.columns, return_inverse=True)
        rows, size = np.arange(matrix.size // length), length * columns.size
        if entries.rows.size < max(derivatives.FILLED * size, min(2 * length, size)):
            return {}
        if rows.size * columns.size > self.limit or min(rows.size, columns.size) > self.widest:
            raise TooDenseError
        block, places = entries.values, entries.rows * columns.size + places
        if entries.rows.size < size:
            block = self._sum([(block, np.arange(places.size))], places, size)
        if not side:
            matrix = tape.call(np.swapaxes, matrix, -1, -2)
        values = tape.call(
            linalg._matmul,
            shapes.reshape(tape, matrix, (rows.size, length)),
            shapes.reshape(tape, block, (length, columns.size)),
        )
        flat = shapes.reshape(tape, values, (values.size,))
        return {Entries(rows.repeat(columns.size), np.tile(columns, rows.size), flat): _ONE}

    def _reshaped(self, scale: Any, old: tuple[int, ...], new: tuple[int, ...]) -> Any:
        if scale.size == 1:
            return shapes.reshape(self.tape, scale, (1,) * len(new))
        return shapes.reshape(self.tape, shapes.broadcast(self.tape, scale, old), new)

    def _shaped(self, jacobian: Jacobian, ndim: int) -> Jacobian:
        return {x: shapes.reshape(self.tape, scale, (1,) * ndim) for x, scale in jacobian.items()}

    def _broadcast(self, value: Any, shape: tuple[int, ...]) -> Jacobian:
        if not self.of(value) or value.shape == shape:
            return self.of(value)
        return self.of(shapes.broadcast(self.tape, value, shape))

    def _take(self, x: Any, positions: Array) -> Any:
        x = shapes.reshape(self.tape, x, (x.size,))
        if positions.size == x.size and (np.diff(positions) == 1).all():
            return x
        return self.tape.call(np.take, x, positions, -1)

    def _mapped(
        self, parts: Sequence[tuple[Any, Array, Array, Any]], lazy: bool = True
    ) -> Jacobian:
        """The sum over parts (x, to, source, weight) of ``weight * dx[source]`` added at ``to``."""
        terms = [(*part, *term) for part in parts for term in self.of(part[0]).items()]
        pieces, common = [], _ONE
        for x, to, source, weight, entries, scale in terms:
            counts = np.bincount(entries.rows, minlength=x.size)
            if (total := (repeats := counts[source]).sum()) > self.limit:
                raise TooDenseError
            if not total:
                continue
            check_clock(SORTING * float(total))
            pair = np.repeat(np.arange(source.size), repeats)
            entry = np.arange(total) + (counts.cumsum()[source] - repeats.cumsum())[pair]
            if lazy and len(terms) == 1 and scale.size == 1:  # so the values may stay fixed
                common, scale = scale, _ONE
            elif scale.size > 1:
                scale = shapes.broadcast(self.tape, scale, x.shape)
            factors = [(weight, pair), (scale, source[pair]), (entries.values, entry)]
            pieces.append((to[pair], entries.columns[entry], factors))
        if not pieces:
            return {}
        width = self.tape.points.size
        keys = np.concatenate(
            [rows.astype(np.int64) * width + columns for rows, columns, _ in pieces]
        )
        keys, targets = np.unique(keys, return_inverse=True)
        ends = np.cumsum([rows.size for rows, _, _ in pieces])[:-1]
        values = None
        for (_, _, factors), target in zip(pieces, np.split(targets, ends), strict=True):
            new = self._sum(factors, target, keys.size)
            values = new if values is None else self.tape.call(np.add, values, new)
        return {Entries(*np.divmod(keys, width), values): common}

    def _sum(self, factors: list[tuple[Any, Array]], target: Array, size: int) -> Any:
        """The products of elements of the factors, added up by target: one sparse product."""
        fixed, scalar, moving = np.ones(target.size), _ONE, []
        for x, at in factors:
            if not isinstance(x, Slot):
                fixed = fixed * (x.item() if x.size == 1 else np.ravel(x)[at])
            elif x.size == 1:
                scalar = product(self.tape, scalar, shapes.reshape(self.tape, x, (1,)))
            else:
                moving.append((x, at))
        if not moving:
            return product(self.tape, scalar, np.bincount(target, fixed, size))
        (x, at), *rest = moving
        for y, other in rest:
            x, at = product(self.tape, self._take(x, at), self._take(y, other)), np.arange(at.size)
        if size == target.size and (fixed == 1).all() and np.bincount(target).max() == 1:
            return product(self.tape, scalar, self._take(x, at[np.argsort(target)]))
        matrix = sparse.csr_array((fixed, (target, at)), (size, x.size))
        return product(
            self.tape,
            scalar,
            self.tape.call(summed, matrix, shapes.reshape(self.tape, x, (x.size,))),
        )
