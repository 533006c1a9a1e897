"""A recording of NumPy calls on batches of points."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_normality._core.density import Array

# Elements, from which an example for every step would take more memory than a replay itself.
LONG_EXAMPLE = 2**16


class NotBatchableError(Exception):
    """The graph cannot be recorded on a tape, so it has to be compiled."""


class Slot:
    """A placeholder for an array that depends on the point.

    A *value* on a tape is either a slot or a *fixed* NumPy array, which is the same at all points.

    Attributes
    ----------
    index : int
        Zero for the points, and otherwise one more than the position of the step that makes it.
    shape, ndim, size, dtype
        Those of the array at one point, without the batch axis.
    example : array of shape (1, *shape)
        The array at the example point. To save memory, a long one only repeats one element, and
        those that follow from it are then wrong too. ``replay.true_example`` gives the true one.
    """

    __slots__ = ("dtype", "example", "index", "ndim", "shape", "size")

    def __init__(self, index: int, example: Array) -> None:
        self.index = index
        self.example = example
        self.dtype = example.dtype
        self.shape: tuple[int, ...] = example.shape[1:]
        self.ndim = example.ndim - 1
        self.size = example.size


@dataclass(slots=True, eq=False)
class Step:
    """The call ``result = function(*args)``, in which each slot stands for a batch of arrays."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    result: Slot


def slots_in(values: Sequence[Any]) -> list[Slot]:
    """Return those of the values that depend on the point."""
    return [value for value in values if isinstance(value, Slot)]


def _argument_key(arg: Any) -> Any:
    """Return a key that is equal for equal arguments. Arrays of several elements go by identity."""
    if type(arg) is Slot:
        return arg
    if isinstance(arg, np.ndarray) and arg.size == 1:
        return (arg.shape, arg.dtype, arg.item())
    if isinstance(arg, tuple):
        return tuple(map(_argument_key, arg))
    return (type(arg), arg) if isinstance(arg, int | float | str) else id(arg)


def _example(function: Callable[..., Any], args: Sequence[Any], exact: bool) -> Array:
    """Return the example of a step's result, given whether those of its arguments are ``exact``.

    The example of a view remains a view, which is how ``Replay`` knows what it may overwrite.
    """
    values = [x.example if isinstance(x, Slot) else x for x in args]
    if not exact and isinstance(function, np.ufunc) and max(map(np.size, values)) >= LONG_EXAMPLE:
        corners = (np.asarray(x)[(slice(1),) * np.ndim(x)] for x in values)
        return np.broadcast_to(function(*corners), np.broadcast_shapes(*map(np.shape, values)))
    result = function(*values)
    if result.size < LONG_EXAMPLE or any(
        isinstance(x, np.ndarray) and np.may_share_memory(x, result) for x in values
    ):
        return result
    return np.broadcast_to(result.flat[0], result.shape)


class Tape:
    """Records the calls that lead from a batch of points to other values.

    Parameters
    ----------
    example : array of shape (size,)
        A point at which each step is run as it is recorded, to learn its shape and dtype.
    substitutes : mapping, optional
        Functions to record in place of others.

    Attributes
    ----------
    points : Slot
        Stands for the batch of points, of shape (batch, size).
    steps : list of Step
        The calls in order. None is recorded twice.
    examples_are_exact : bool
        Whether every slot's example is still its true value.
    data_slots : set of Slot
        Those that depend on the data set and not on the point. Only a ``DataTape`` has any.
    """

    def __init__(self, example: Array, substitutes: Mapping[Any, Any] | None = None) -> None:
        self.points = Slot(0, example[None])
        self.steps: list[Step] = []
        self.examples_are_exact = True
        self.data_slots: set[Slot] = set()
        self._substitutes = substitutes
        self._seen: dict[Hashable, Slot] = {}

    def call(self, function: Callable[..., Any], *args: Any) -> Any:
        """Record ``function(*args)``, or just compute it if no argument depends on the point."""
        if self._substitutes:
            function = self._substitutes.get(function, function)
        if Slot not in map(type, args):
            return np.asarray(function(*args))
        key = (function, *map(_argument_key, args))
        slot = self._seen.get(key)
        if slot is None:
            example = _example(function, args, self.examples_are_exact)
            self.examples_are_exact &= example.size < LONG_EXAMPLE or any(example.strides[1:])
            slot = Slot(len(self.steps) + 1, example)
            self._seen[key] = slot
            self.steps.append(Step(function, args, slot))
        return slot

    def is_data(self, value: Any) -> bool:
        """Return whether a value is the same at all points of one data set."""
        return not isinstance(value, Slot) or value in self.data_slots

    def leading_to(self, outputs: Sequence[Any]) -> list[Step]:
        """Return the steps that the outputs need, in order."""
        needed = {out.index for out in slots_in(outputs)}
        for step in reversed(self.steps):
            if step.result.index in needed:
                needed.update(arg.index for arg in slots_in(step.args))
        return [step for step in self.steps if step.result.index in needed]

    def origin(self, value: Any) -> tuple[Any, tuple[Any, ...]]:
        """Return the function and arguments that made a value, or ``(None, ())`` if no step did."""
        if not isinstance(value, Slot) or value is self.points:
            return None, ()
        step = self.steps[value.index - 1]
        return step.function, step.args
