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
from pymc_normality._tape.primitives.table import primitive_of
from pymc_normality._tape.replay import Replay
from pymc_normality._tape.tape import Slot, Step, Tape

PERTURBATION = 2.0**-50  # relative: four units in the last place
TINY = 1e-300
HUGE = 1e300
TRIALS = 8  # of each kind; half of them move any one result inwards from the end of its range


def _broadcasts_to(x: Any, shape: tuple[int, ...]) -> bool:
    return (
        isinstance(x, Slot | np.ndarray)
        and x.ndim <= len(shape)
        and all(n in (1, m) for n, m in zip(x.shape[::-1], shape[::-1], strict=False))
    )


def _is_arithmetic(step: Step) -> bool:
    """Whether a step may round, and all its arguments are arrays that broadcast to its result."""
    return (
        step.result.dtype.kind == "f"
        and primitive_of(step.function).rounds
        and all(_broadcasts_to(x, step.result.shape) for x in step.args)
    )


def _perturbed(
    function: Callable[..., Array], perturb: Callable[[Array], Array], *args: Array
) -> Array:
    """Return a perturbed result, which stays in range unless an argument is zero or not finite."""
    result = perturb(function(*args))
    ordinary = reduce(np.logical_and, [np.isfinite(x) & (x != 0) for x in args])
    smallest = 0 if primitive_of(function).exact_zero else TINY
    in_range = np.copysign(np.clip(np.abs(result), smallest, HUGE), result)
    return np.where(ordinary, in_range, result)


def _trials(tape: Tape, outputs: Sequence[Any], points: Array, whole_arrays: bool) -> Array:
    """Return the outputs of perturbed runs, in the shape (TRIALS, points, elements).

    Moving each array as a whole takes it away from the end of its range. Moving each element apart
    shows ill conditioning.
    """
    rng = np.random.default_rng(0)  # a fixed pattern, not a draw

    def perturb(x: Array) -> Array:
        shape = (len(x), *[1] * (x.ndim - 1)) if whole_arrays else x.shape
        return x * (1 + PERTURBATION * rng.choice([-1.0, 1.0], shape))

    noisy = copy(tape)
    noisy.steps = [
        replace(step, function=partial(_perturbed, step.function, perturb))
        if _is_arithmetic(step)
        else step
        for step in tape.steps
    ]
    results = Replay(noisy, outputs)(perturb(np.tile(points, (TRIALS, 1))))
    return np.concatenate([x.reshape(TRIALS, len(points), -1) for x in results if x.size], -1)


def rounding_error(tape: Tape, outputs: Sequence[Any], points: Array, values: Array) -> Array:
    """Return how far rounding could move each element of the outputs.

    Parameters
    ----------
    points : array of shape (batch, size)
    values : array of shape (batch, elements)
        The outputs at those points, raveled and joined.

    Returns
    -------
    array of shape (batch, elements)
        It is infinite where a value that is not finite might as well have been finite.
    """
    trials = np.concatenate(
        [_trials(tape, outputs, points, whole_arrays) for whole_arrays in (True, False)]
    )
    changes = np.where(np.isfinite(values), np.abs(trials - values), np.inf)
    return changes.max(axis=0, where=np.isfinite(trials), initial=0.0)
