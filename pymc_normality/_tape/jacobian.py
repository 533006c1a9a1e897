"""Sparse Jacobians carried forwards through a tape, and recorded on it as further steps.

The Jacobian of a value is a sum of fixed patterns, each with its rows scaled. An elementwise step
only changes the scaling, so the Jacobian of a regression's gradient comes out as X'WX. Patterns
follow from the steps and never from numbers, which rounding could fake or hide.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pymc_normality._core.budget import check_clock
from pymc_normality._core.density import Array
from pymc_normality._core.sparse import summed
from pymc_normality._tape.derivatives import (
    ONE,
    Entries,
    Jacobian,
    LinearPart,
    TooDenseError,
    central_difference,
    product,
)
from pymc_normality._tape.primitives import shapes
from pymc_normality._tape.primitives.table import primitive_of
from pymc_normality._tape.tape import Slot, Tape, slots_in

SORTING_WORK = 50  # nanoseconds, at the least, to put one entry of a large pattern in its place


class _Terms(NamedTuple):
    """Entries of a sparse matrix, of which several may have the same row and column.

    The value of entry k is the product of ``x.flat[picks[k]]`` over the ``(x, picks)`` in factors.
    """

    rows: Array
    columns: Array
    factors: list[tuple[Any, Array]]


def _without_nan(function: Callable[..., Array], *args: Array) -> Array:
    result = function(*args)
    return np.where(np.isnan(result), 0.0, result)


def ignoring_untaken_branches(tape: Tape, value: Any) -> Tape:
    """Return a tape for the points at which a value is finite but its derivatives are NaN.

    A branch that is not taken may be NaN, and its derivatives are then zero times that. So here
    products and quotients give zero for NaN, except on the way to the value itself.
    """
    for_value = {step.result.index for step in tape.leading_to([value])}
    careful = copy(tape)
    careful.steps = [
        replace(step, function=partial(_without_nan, step.function))
        if primitive_of(step.function).absorbing and step.result.index not in for_value
        else step
        for step in tape.steps
    ]
    return careful


class Jacobians:
    """The derivatives of a tape's values in some coordinates of its points.

    Its methods raise ``TooDenseError`` at a step with no rule, or beyond one of the limits.

    Parameters
    ----------
    tape : Tape
        It gains the steps that compute the derivatives.
    coordinates : integer array
        Those in which to differentiate, in ascending order.
    limit : float
        The most entries that any one Jacobian on the way may have.
    dependence : bool
        Find only what depends on which coordinates. Steps that only jump then count as well, and
        the values of the entries mean nothing.
    widest : float
        The greatest order of a filled square block.
    """

    def __init__(
        self,
        tape: Tape,
        coordinates: Array,
        limit: float,
        dependence: bool = False,
        widest: float = np.inf,
    ) -> None:
        self.tape = tape
        self.limit = limit
        self.dependence = dependence
        self.widest = widest
        identity = Entries(coordinates, coordinates, np.ones(coordinates.size))
        self._known: dict[int, Jacobian] = {0: {identity: ONE}}

    def entries(self, value: Any) -> Entries | None:
        """Return the Jacobian of a raveled value as one matrix, or None if it is zero."""
        every = np.arange(np.size(value))
        jacobian = self._through_linear([LinearPart(value, every, every)], keep_scale=False)
        return next(iter(jacobian), None)

    def of(self, value: Any) -> Jacobian:
        """Return the Jacobian of a value, which is empty if it is zero."""
        if not isinstance(value, Slot):
            return {}
        pending = [value]  # a stack, since a tape may be deeper than Python's recursion
        while pending:
            slot = pending[-1]
            if slot.index in self._known:
                pending.pop()
                continue
            function, args = self.tape.origin(slot)
            needed = [x for x in slots_in(args) if x.index not in self._known]
            if needed:
                pending += needed
                continue
            moving = [i for i, x in enumerate(args) if self.of(x)]
            self._known[slot.index] = self.through(function, args, slot, moving) if moving else {}
        return self._known[value.index]

    def broadcast_of(self, value: Any, shape: tuple[int, ...]) -> Jacobian:
        """Return the Jacobian of a value that is broadcast to a shape."""
        if not self.of(value) or value.shape == shape:
            return self.of(value)
        return self.of(shapes.broadcast(self.tape, value, shape))

    def through(
        self, function: Callable[..., Any], args: Sequence[Any], out: Slot, moving: list[int]
    ) -> Jacobian:
        """Return the Jacobian of ``out = function(*args)``, by the first rule that applies.

        ``moving`` has the positions of the arguments whose Jacobian is not zero.
        """
        if out.dtype.kind != "f" and not self.dependence:
            return {}
        primitive = primitive_of(function)
        if primitive.jacobian:
            jacobian = primitive.jacobian(self, args, out, moving)
            if jacobian is not None:
                return jacobian
        if primitive.is_elementwise:
            return self._through_elementwise(function, args, out, moving)
        if primitive.expansion:
            simpler = primitive.expansion(self.tape, args, out, moving)
            if simpler is not None:
                return self.of(simpler)
        if primitive.linear_parts is None:
            raise TooDenseError
        parts = primitive.linear_parts(self.tape, args, out, moving, self.limit)
        return {
            entries: shapes.reshape(self.tape, scale, (1,) * out.ndim)
            for entries, scale in self._through_linear(parts).items()
        }

    def _slope(self, function: Callable[..., Any], args: Sequence[Any], out: Slot, i: int) -> Any:
        """Return the slope of an elementwise step in one argument, or None if that is zero."""
        if self.dependence:
            return ONE
        if rule := primitive_of(function).slope:
            return rule(self.tape, args, out, i)
        return self.tape.call(central_difference, function, i, *args)

    def _through_elementwise(
        self, function: Callable[..., Any], args: Sequence[Any], out: Slot, moving: list[int]
    ) -> Jacobian:
        """Apply the chain rule, which here only scales the rows of the arguments' patterns."""
        total: Jacobian = {}
        for i in moving:
            slope = self._slope(function, args, out, i)
            if slope is None:
                continue
            for entries, scale in self.broadcast_of(args[i], out.shape).items():
                term = product(self.tape, scale, slope)
                if entries in total:
                    term = self.tape.call(np.add, total[entries], term)
                total[entries] = term
        return total

    def _through_linear(self, parts: Sequence[LinearPart], keep_scale: bool = True) -> Jacobian:
        """Return the Jacobian of the sum of some linear maps, as a single new pattern.

        With ``keep_scale``, a lone scalar scaling stays outside the pattern, so that its values may
        stay fixed. Otherwise the scaling is one.
        """
        addends = [(part, *item) for part in parts for item in self.of(part.operand).items()]
        pieces = []
        common_scale = ONE
        for (operand, targets, sources, weights), entries, scale in addends:
            row_lengths = np.bincount(entries.rows, minlength=operand.size)
            repeats = row_lengths[sources]
            count = repeats.sum()
            if count > self.limit:
                raise TooDenseError
            if not count:
                continue
            check_clock(SORTING_WORK * float(count))
            # Each term of the map meets each entry in the row of its source.
            term = np.repeat(np.arange(sources.size), repeats)
            entry = np.arange(count) + (row_lengths.cumsum()[sources] - repeats.cumsum())[term]
            if keep_scale and len(addends) == 1 and scale.size == 1:
                common_scale = scale
                scale = ONE
            elif scale.size > 1:
                scale = shapes.broadcast(self.tape, scale, operand.shape)
            factors = [(weights, term), (scale, sources[term]), (entries.values, entry)]
            pieces.append(_Terms(targets[term], entries.columns[entry], factors))
        return {self._collected(pieces): common_scale} if pieces else {}

    def _collected(self, pieces: Sequence[_Terms]) -> Entries:
        """Return the matrix in which terms with the same row and column are added up."""
        width = self.tape.points.size
        keys = np.concatenate([x.rows.astype(np.int64) * width + x.columns for x in pieces])
        keys, targets = np.unique(keys, return_inverse=True)
        ends = np.cumsum([x.rows.size for x in pieces])[:-1]
        values = None
        for piece, piece_targets in zip(pieces, np.split(targets, ends), strict=True):
            new = self.sum_of_products(piece.factors, piece_targets, keys.size)
            values = new if values is None else self.tape.call(np.add, values, new)
        rows, columns = np.divmod(keys, width)
        return Entries(rows, columns, values)

    def _take(self, x: Any, picks: Array) -> Any:
        """Record ``x.ravel()[picks]``."""
        x = shapes.reshape(self.tape, x, (x.size,))
        if picks.size == x.size and (np.diff(picks) == 1).all():
            return x
        return self.tape.call(np.take, x, picks, -1)

    def sum_of_products(self, factors: list[tuple[Any, Array]], targets: Array, size: int) -> Any:
        """Record a vector of ``size`` sums, with at most one sparse matrix product.

        Term k is the product of ``x.flat[picks[k]]`` over the ``(x, picks)`` in ``factors``, and is
        added at ``targets[k]``. A factor with one element is the same in all terms.
        """
        tape = self.tape
        fixed = np.ones(targets.size)
        scalar = ONE
        arrays = []
        for x, picks in factors:
            if not isinstance(x, Slot):
                fixed = fixed * (x.item() if x.size == 1 else np.ravel(x)[picks])
            elif x.size == 1:
                scalar = product(tape, scalar, shapes.reshape(tape, x, (1,)))
            else:
                arrays.append((x, picks))
        if not arrays:
            return product(tape, scalar, np.bincount(targets, fixed, size))

        x, picks = arrays[0]
        for other, other_picks in arrays[1:]:
            x = product(tape, self._take(x, picks), self._take(other, other_picks))
            picks = np.arange(picks.size)
        only_permutes = (
            size == targets.size and (fixed == 1).all() and np.bincount(targets).max() == 1
        )
        if only_permutes:
            return product(tape, scalar, self._take(x, picks[np.argsort(targets)]))
        matrix = sparse.csr_array((fixed, (targets, picks)), (size, x.size))
        return product(tape, scalar, tape.call(summed, matrix, shapes.reshape(tape, x, (x.size,))))
