"""What the passes have in common."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._tape.primitives import shapes
from pymc_normality._tape.primitives.table import primitive_of
from pymc_normality._tape.tape import Slot, Step, Tape, slots_in

LONG = 128  # elements; below this a step costs its Python call, whatever is done to it


@dataclass(frozen=True)
class Program:
    """A tape and the values that are wanted of it."""

    tape: Tape
    outputs: Sequence[Any]

    @cached_property
    def steps(self) -> list[Step]:
        """The steps that the outputs need, in order."""
        return self.tape.leading_to(self.outputs)


class Pass:
    """Records a program again on a new tape, step by step.

    What was a slot may become a fixed array, or a kind of value that only the pass knows.
    """

    def __init__(self, program: Program) -> None:
        self.program = program
        self.tape = Tape(program.tape.points.example[0])

    def run(self) -> Program:
        """Return the rewritten program. Each new value is let go after its last use."""
        steps = self.program.steps
        outputs = self.program.outputs
        values: dict[int, Any] = {0: self.tape.points}
        last_use = {x.index: step for step in steps for x in slots_in(step.args)}
        kept = {x.index for x in slots_in(outputs)}
        for step in steps:
            args = [values[x.index] if isinstance(x, Slot) else x for x in step.args]
            values[step.result.index] = self.rewrite(step, args)
            for x in slots_in(step.args):
                if last_use[x.index] is step and x.index not in kept:
                    values.pop(x.index, None)
        new = [self.materialize(values[x.index]) if isinstance(x, Slot) else x for x in outputs]
        return Program(self.tape, new)

    def rewrite(self, step: Step, args: list[Any]) -> Any:
        """Return the new value of an old step's result, given the new values of its arguments."""
        raise NotImplementedError

    def materialize(self, value: Any) -> Any:
        """Return a value of this pass as a slot or a fixed array."""
        return value

    def copy(self, step: Step, args: Sequence[Any]) -> Any:
        """Record the step unchanged, or compute it now if all its arguments have become fixed."""
        function = step.function
        args = [self.materialize(x) for x in args]
        if function is shapes.repeat_batch:
            return args[1]
        if is_pointwise(step):
            result = self.tape.call(function, *map(shapes.compact, args))
            return shapes.broadcast(self.tape, result, step.result.shape)
        # The function expects a batch axis on each argument that used to be a slot.
        pairs = [(isinstance(old, Slot), x) for old, x in zip(step.args, args, strict=True)]
        if not slots_in(args):
            return np.asarray(function(*(x[None] if was_slot else x for was_slot, x in pairs))[0])
        args = [shapes.batched(self.tape, x) if was_slot else x for was_slot, x in pairs]
        return self.tape.call(function, *args)


def uniform_value(x: Any) -> Any:
    """Return the value of all elements of a fixed array; None if they differ, or x is not fixed."""
    if not isinstance(x, np.ndarray) or not x.size:
        return None
    x = shapes.compact(x)
    first = x.flat[0]
    return first if x.flat[-1] == first and (x == first).all() else None


def is_pointwise(step: Step) -> bool:
    """Whether each element of the result is a function of the arguments' elements there."""
    return (
        primitive_of(step.function).is_elementwise
        and getattr(step.function, "signature", None) is None
        and all(x.ndim == step.result.ndim for x in slots_in(step.args))
    )


def moved_operands(step: Step) -> list[int]:
    """Return which arguments supply the elements of a step that only moves them; else nothing."""
    moves = primitive_of(step.function).moves
    return moves(step.args) if moves else []


def move(step: Step, labels: dict[int, Array]) -> Array:
    """Apply a step that only moves elements to arrays of labels, given by argument position."""
    args = list(step.args)
    for i, label in labels.items():
        args[i] = label[None] if isinstance(args[i], Slot) else label
    return np.asarray(step.function(*args)[0])
