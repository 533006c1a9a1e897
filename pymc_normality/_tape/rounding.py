"""How much of a computed value is rounding, underflow or overflow.

The tape is run again with each result moved by a few units in its last place, and kept inside the
range of floating point. A value that then changes was never known: log(1 - sigmoid(40)) is -inf by
rounding alone, whereas a normal with a negative scale has no density however it is rounded.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._tape.tape import Replay, Slot, Step, Tape

NUDGE = 2.0**-50  # four units in the last place
TINY, HUGE = 1e-300, 1e300
TRIALS = 8  # of each kind; half of them move any one result inwards from the end of its range
# A zero from these is exact, and no underflow.
_EXACT = (np.add, np.subtract, np.log, np.floor, np.ceil, np.rint, np.trunc, np.remainder)


def _is_arithmetic(step: Step) -> bool:
    shape = step.result.shape
    return (
        step.result.dtype.kind == "f"
        and step.function is not np.where
        and all(
            isinstance(x, Slot | np.ndarray)
            and x.ndim <= len(shape)
            and all(n in (1, m) for n, m in zip(x.shape[::-1], shape[::-1], strict=False))
            for x in step.args
        )
    )


def _nudged(function: Callable[..., Array], nudge: Callable[[Array], Array], *args: Array) -> Array:
    result = nudge(function(*args))
    ordinary = reduce(np.logical_and, [np.isfinite(x) & (x != 0) for x in args])
    inside = np.copysign(np.clip(np.abs(result), 0 if function in _EXACT else TINY, HUGE), result)
    return np.where(ordinary, inside, result)


def _trials(tape: Tape, outputs: Sequence[Any], points: Array, whole: bool) -> list[Array]:
    """Arrays move as a ``whole`` to leave a range's end, or by element to show conditioning."""
    rng = np.random.default_rng(0)  # a fixed pattern, not a draw

    def nudge(x: Array) -> Array:
        shape = (len(x), *[1] * (x.ndim - 1)) if whole else x.shape
        return x * (1 + NUDGE * rng.choice([-1.0, 1.0], shape))

    rough = copy(tape)
    rough.steps = [
        replace(x, function=partial(_nudged, x.function, nudge)) if _is_arithmetic(x) else x
        for x in tape.steps
    ]
    return Replay(rough, outputs)(nudge(np.tile(points, (TRIALS, 1))))


def rounding_error(tape: Tape, outputs: Sequence[Any], points: Array, values: Array) -> Array:
    """For the outputs' ``values`` at the points, raveled and joined: how far each could be moved.

    It is infinite where a value that is not finite might as well have been.
    """
    trials = np.concatenate(
        [
            np.concatenate([x.reshape(TRIALS, len(points), -1) for x in found if x.size], -1)
            for found in (_trials(tape, outputs, points, whole) for whole in (True, False))
        ]
    )
    moves = np.where(np.isfinite(values), np.abs(trials - values), np.inf)
    return moves.max(axis=0, where=np.isfinite(trials), initial=0.0)
