"""Prove that probabilities lie in [0, 1] and add up to one, without computing them.

PyMC checks that of every category of every row, though the density reads only the observed one.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from pymc_normality._tape import elementwise, scalar, shapes
from pymc_normality._tape.passes.base import uniform
from pymc_normality._tape.tape import Slot, Tape

ROUNDING = 1e-12  # how far from one their sum may be
_UPPER, _LOWER = slice(1, None), slice(None, -1)
_Premises = tuple[Slot, Slot | None]  # an array must be finite, and cutpoints must ascend


def _cut(tape: Tape, x: Any, part: slice) -> Any:
    """The array of which this is that part along the last axis, or None."""
    function, args = tape.origin(x)
    if function is not np.ndarray.__getitem__ or len(args[1]) != args[0].ndim + 1:
        return None
    *others, last = args[1]
    if not all(isinstance(i, slice) and i == slice(None) for i in others):
        return None
    length = args[0].shape[-1]
    fits = isinstance(last, slice) and last.indices(length) == part.indices(length)
    return args[0] if fits else None


def _is_column(tape: Tape, x: Any, value: float) -> bool:
    function, args = tape.origin(x)
    return function is shapes._like and x.shape[-1] == 1 and uniform(args[1]) == value


def _premises(tape: Tape, p: Any) -> _Premises | None:
    """What makes these the probabilities of a softmax or an ordered logistic, by the last axis."""
    function, args = tape.origin(p)
    if function is special.softmax:
        return (args[0], None) if args[1] == (-1,) else None
    if function is not np.subtract:
        return None
    upper, lower = _cut(tape, args[0], _UPPER), _cut(tape, args[1], _LOWER)
    function, args = tape.origin(upper if upper is lower else None)
    if function is not shapes._concatenate or args[0] != -1 or len(args) != 4:
        return None
    if not (_is_column(tape, args[1], 0) and _is_column(tape, args[3], 1)):
        return None
    function, args = tape.origin(args[2])
    function, args = tape.origin(args[0] if function is scalar.sigmoid else None)
    if function is not np.subtract or not all(isinstance(x, Slot) for x in args):
        return None
    return (args[1], args[0]) if args[1].shape[-1] == 1 else None


def _range(tape: Tape, x: Any) -> tuple[float, float, _Premises] | None:
    """Bounds on a value that is made of such probabilities."""
    if premises := _premises(tape, x):
        return 0.0, 1.0, premises
    function, args = tape.origin(x)
    sums = function is elementwise._reduce and args[1] is np.add and args[2] == (-1,)
    if sums or function is elementwise._sum_last:
        premises = _premises(tape, args[0])
        return premises and (1 - ROUNDING, 1 + ROUNDING, premises)
    slots = [arg for arg in args if isinstance(arg, Slot)]
    if function not in (np.add, np.subtract, np.absolute) or len(slots) != 1:
        return None
    others = [uniform(arg) for arg in args if arg is not slots[0]]
    if None in others or _depth(tape, slots[0]) > 3 or not (inner := _range(tape, slots[0])):
        return None
    cases: list[Any] = [[end if x is slots[0] else others[0] for x in args] for end in inner[:2]]
    ends = [function(*case) for case in cases]
    return 0.0 if function is np.absolute else min(ends), max(ends), inner[2]


def _depth(tape: Tape, x: Slot) -> int:
    """The length of the chain of shifts that ends in a value."""
    depth = 0
    while (origin := tape.origin(x))[0] in (np.add, np.subtract, np.absolute):
        x, depth = next(arg for arg in origin[1] if isinstance(arg, Slot)), depth + 1
    return depth


def guards_for(
    old: Tape, test: Slot, outcome: bool, new: Tape, known: Mapping[int, Any]
) -> list[tuple[Slot, bool]] | None:
    """Cheap tests on the new tape, whose outcomes imply that of a test on the old; or None.

    ``known`` has the new value of each old slot.
    """
    function, args = old.origin(test)
    if function in (np.isinf, np.isnan):
        limits = []
    elif function in (np.less_equal, np.greater_equal) and uniform(args[1]) is not None:
        limits = [uniform(args[1])]
    else:
        return None
    found = _range(old, args[0])
    if not found or any(function(end, *limits) != outcome for end in found[:2]):
        return None
    finite, cuts = (x and known[x.index] for x in found[2])
    if not isinstance(finite, Slot) or isinstance(cuts, np.ndarray):
        return None
    tests = [new.call(np.isfinite, x) for x in (finite, cuts) if x]
    if cuts and cuts.shape[-1] > 1:
        ends = (shapes.index(new, cuts, (..., part)) for part in (_UPPER, _LOWER))
        tests.append(new.call(np.greater_equal, *ends))
    return [(x, True) for x in tests]
