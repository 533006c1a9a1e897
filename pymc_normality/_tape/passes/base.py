"""What the passes have in common."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._tape import shapes
from pymc_normality._tape.derivatives import is_elementwise
from pymc_normality._tape.tape import Slot, Step, Tape

LONG = 128  # elements; below this a step costs its Python call, whatever is done to it
_MOVES = (
    *(shapes._reshape, shapes._broadcast, shapes._concatenate, shapes._stack),
    *(np.ndarray.__getitem__, np.transpose, np.swapaxes, np.take),
)


@dataclass(frozen=True)
class Program:
    """A tape and the values that are wanted of it."""

    tape: Tape
    outputs: Sequence[Any]

    @cached_property
    def steps(self) -> list[Step]:
        return self.tape.leading_to(self.outputs)


class Pass:
    """Records a program again, step by step. A value on the new tape may be fixed."""

    def __init__(self, program: Program) -> None:
        self.program, self.tape = program, Tape(program.tape.points.example[0])

    def run(self) -> Program:
        values: dict[int, Any] = {0: self.tape.points}
        steps, outputs = self.program.steps, self.program.outputs
        last = {x.index: step for step in steps for x in step.args if isinstance(x, Slot)}
        kept = {x.index for x in outputs if isinstance(x, Slot)}
        for step in steps:
            args = [values[x.index] if isinstance(x, Slot) else x for x in step.args]
            values[step.result.index] = self.step(step, args)
            for x in step.args:
                if isinstance(x, Slot) and last[x.index] is step and x.index not in kept:
                    values.pop(x.index, None)
        found = [self.plain(values[x.index]) if isinstance(x, Slot) else x for x in outputs]
        return Program(self.tape, found)

    def step(self, step: Step, args: list[Any]) -> Any:
        """The step's result, from its arguments on the new tape."""
        raise NotImplementedError

    def plain(self, value: Any) -> Any:
        """A value of this pass as a slot or a fixed array."""
        return value

    def copy(self, step: Step, args: Sequence[Any]) -> Any:
        """The step as it is."""
        function, args, shape = step.function, [self.plain(x) for x in args], step.result.shape
        if function is shapes._like:
            return args[1]
        if is_pointwise(step):
            found = self.tape.call(function, *map(compact, args))
            return shapes.broadcast(self.tape, found, shape)
        pairs = [(isinstance(old, Slot), x) for old, x in zip(step.args, args, strict=True)]
        if not any(isinstance(x, Slot) for x in args):
            return np.asarray(function(*(x[None] if moved else x for moved, x in pairs))[0])
        args = [shapes.batched(self.tape, x) if moved else x for moved, x in pairs]
        return self.tape.call(function, *args)


def compact(x: Any) -> Any:
    """A fixed array without the copies of itself that broadcasting made; else ``x``."""
    if not isinstance(x, np.ndarray) or x.size <= 1:
        return x
    return x[tuple(slice(None) if stride else slice(1) for stride in x.strides)]


def uniform(x: Any) -> Any:
    """The one value of a fixed array; None if it has several, or is not fixed."""
    if not isinstance(x, np.ndarray) or not (x := compact(x)).size:
        return None
    first = x.flat[0]
    return first if x.flat[-1] == first and (x == first).all() else None


def is_pointwise(step: Step) -> bool:
    """Whether each element of the result is a function of the arguments' elements there."""
    return (
        is_elementwise(step.function)
        and getattr(step.function, "signature", None) is None
        and all(x.ndim == step.result.ndim for x in step.args if isinstance(x, Slot))
    )


def moved_operands(step: Step) -> list[int]:
    """For a step that only moves elements, which arguments supply them; else nothing."""
    if step.function is shapes._update and not step.args[3]:
        return [0, 1]
    if step.function not in _MOVES:
        return []
    return [i for i, x in enumerate(step.args) if isinstance(x, Slot)]


def move(step: Step, marks: dict[int, Array]) -> Array:
    """Apply such a step to marks that stand for those arguments."""
    function: Callable[..., Array] = step.function
    args = list(step.args)
    for i, mark in marks.items():
        args[i] = mark[None] if isinstance(args[i], Slot) else mark
    return np.asarray(function(*args)[0])
