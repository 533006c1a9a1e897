"""Prove that probabilities lie in [0, 1] and add up to one, without computing them.

PyMC checks that of every category of every row, though the density reads only the observed one.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pymc_normality._tape.passes.base import uniform_value
from pymc_normality._tape.primitives import indexing, shapes
from pymc_normality._tape.primitives.reductions import reduce_axes, sum_last
from pymc_normality._tape.primitives.special import sigmoid
from pymc_normality._tape.tape import Slot, Tape, slots_in

ROUNDING = 1e-12  # how far from one their sum may be
MAX_SHIFTS = 3  # sums, differences and absolute values that are followed back from another one
_ALL_BUT_FIRST = slice(1, None)
_ALL_BUT_LAST = slice(None, -1)
_SHIFTS = (np.add, np.subtract, np.absolute)


class _Premises(NamedTuple):
    """Probabilities are valid if the predictor is finite, and any cutpoints finite and in order."""

    predictor: Slot
    cutpoints: Slot | None


class _Bounds(NamedTuple):
    """The interval in which a value lies wherever the premises are true."""

    low: float
    high: float
    premises: _Premises


def _sliced_from(tape: Tape, x: Any, part: slice) -> Any:
    """Return the array of which x is that part along the last axis, or None."""
    function, args = tape.origin(x)
    if function is not np.ndarray.__getitem__:
        return None
    whole, indices = args
    if len(indices) != whole.ndim + 1:
        return None
    *others, last = indices
    if not all(isinstance(i, slice) and i == slice(None) for i in others):
        return None
    length = whole.shape[-1]
    fits = isinstance(last, slice) and last.indices(length) == part.indices(length)
    return whole if fits else None


def _is_column_of(tape: Tape, x: Any, value: float) -> bool:
    function, args = tape.origin(x)
    return function is shapes.repeat_batch and x.shape[-1] == 1 and uniform_value(args[1]) == value


def _ordered_logistic_premises(tape: Tape, upper: Any, lower: Any) -> _Premises | None:
    """Match ``upper - lower`` to the differences of ``[0, sigmoid(cutpoints - predictor), 1]``."""
    cumulative = _sliced_from(tape, upper, _ALL_BUT_FIRST)
    if cumulative is not _sliced_from(tape, lower, _ALL_BUT_LAST):
        return None
    function, args = tape.origin(cumulative)
    if function is not shapes.concatenate_batch or args[0] != -1 or len(args) != 4:
        return None
    _, first, middle, last = args
    if not (_is_column_of(tape, first, 0) and _is_column_of(tape, last, 1)):
        return None
    function, args = tape.origin(middle)
    if function is not sigmoid:
        return None
    function, args = tape.origin(args[0])
    if function is not np.subtract or not all(isinstance(x, Slot) for x in args):
        return None
    cutpoints, predictor = args
    return _Premises(predictor, cutpoints) if predictor.shape[-1] == 1 else None


def _premises(tape: Tape, p: Any) -> _Premises | None:
    """Return the premises if p is a softmax or an ordered logistic along its last axis."""
    function, args = tape.origin(p)
    if function is special.softmax and args[1] == (-1,):
        return _Premises(args[0], None)
    if function is np.subtract:
        return _ordered_logistic_premises(tape, *args)
    return None


def _count_shifts(tape: Tape, x: Slot) -> int:
    """Return the length of the chain of sums, differences and absolute values that ends in x."""
    count = 0
    function, args = tape.origin(x)
    while function in _SHIFTS:
        count += 1
        function, args = tape.origin(slots_in(args)[0])
    return count


def _bounds(tape: Tape, x: Any) -> _Bounds | None:
    """Bound a value that is such probabilities or their sum, perhaps shifted by constants."""
    if premises := _premises(tape, x):
        return _Bounds(0.0, 1.0, premises)
    function, args = tape.origin(x)
    sums_last_axis = function is reduce_axes and args[1] is np.add and args[2] == (-1,)
    if sums_last_axis or function is sum_last:
        premises = _premises(tape, args[0])
        return _Bounds(1 - ROUNDING, 1 + ROUNDING, premises) if premises else None
    if function not in _SHIFTS or len(slots_in(args)) != 1:
        return None
    [operand] = slots_in(args)
    constants = [uniform_value(arg) for arg in args if arg is not operand]
    if None in constants or _count_shifts(tape, operand) > MAX_SHIFTS:
        return None
    inner = _bounds(tape, operand)
    if inner is None:
        return None
    ends = [
        function(*(end if arg is operand else constants[0] for arg in args))
        for end in (inner.low, inner.high)
    ]
    return _Bounds(0.0 if function is np.absolute else min(ends), max(ends), inner.premises)


def sufficient_tests(
    old: Tape, test: Slot, outcome: bool, new: Tape, new_values: Mapping[int, Any]
) -> list[Slot] | None:
    """Return cheap tests on the new tape which, if all pass, give a test on the old this outcome.

    ``new_values`` has the new value of each old slot, by its index. None means that the test is not
    one of probabilities.
    """
    function, args = old.origin(test)
    if function in (np.isinf, np.isnan):
        limits = []
    elif function in (np.less_equal, np.greater_equal) and uniform_value(args[1]) is not None:
        limits = [uniform_value(args[1])]
    else:
        return None
    bounds = _bounds(old, args[0])
    if not bounds or any(function(end, *limits) != outcome for end in (bounds.low, bounds.high)):
        return None
    predictor, cutpoints = (None if x is None else new_values[x.index] for x in bounds.premises)
    if not isinstance(predictor, Slot) or isinstance(cutpoints, np.ndarray):
        return None
    tests = [new.call(np.isfinite, x) for x in slots_in((predictor, cutpoints))]
    if cutpoints is not None and cutpoints.shape[-1] > 1:
        upper = indexing.index(new, cutpoints, (..., _ALL_BUT_FIRST))
        lower = indexing.index(new, cutpoints, (..., _ALL_BUT_LAST))
        tests.append(new.call(np.greater_equal, upper, lower))
    return tests
