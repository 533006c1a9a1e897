"""Assume that guards against zero and infinity do not fire, and that parameter checks pass.

Each such test is replaced by its usual outcome, which lets the branches on it fall away. The new
program has one more output, which says at which points all the assumptions were true.
"""

from collections.abc import Iterator
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import special

from pymc_normality._tape.passes.base import Pass, Program, is_pointwise, uniform_value
from pymc_normality._tape.passes.probabilities import sufficient_tests
from pymc_normality._tape.primitives import shapes
from pymc_normality._tape.primitives.logic import select
from pymc_normality._tape.primitives.reductions import reduce_axes, softmax_shift, sum_keepdims
from pymc_normality._tape.primitives.table import primitive_of
from pymc_normality._tape.replay import Replay
from pymc_normality._tape.tape import Slot, Step, Tape, slots_in

EXTREME = 1e9  # a test against so large a number guards a limit, as of a negative binomial


def _is_never_true(tape: Tape, test: Any) -> bool:
    """Whether a test is joined to one that the data fail, as is an arm of PyTensor's isclose."""
    function, args = tape.origin(test)
    return function is np.bitwise_and and any(uniform_value(x) == 0 for x in args)


def _conjuncts(tape: Tape, condition: Any) -> Iterator[Slot]:
    """Yield the arrays of tests, all of which must pass for a condition to hold."""
    function, args = tape.origin(condition)
    parts = slots_in(args)
    if function is reduce_axes:
        is_conjunction = args[1] is np.bitwise_and
    elif function is np.bitwise_or:
        is_conjunction = _is_never_true(tape, args[1])
        parts = slots_in(args[:1])
    else:
        is_conjunction = function in (
            np.bitwise_and,
            shapes.stack_batch,
            shapes.reshape_batch,
            np.asarray,
        )
    if is_conjunction and all(x.dtype == bool for x in parts):
        for x in parts:
            yield from _conjuncts(tape, x)
    elif function is not shapes.repeat_batch:
        yield condition


def _candidates(program: Program) -> dict[Slot, bool]:
    """Return the tests that seldom come out otherwise, each with its usual outcome."""
    outcomes = {}
    live = set(slots_in(program.outputs))
    for step in reversed(program.steps):
        if step.result not in live or _is_never_true(program.tape, step.result):
            continue
        live.update(slots_in(step.args))
        primitive = primitive_of(step.function)
        if primitive.usual_outcome is not None:
            outcomes[step.result] = primitive.usual_outcome
        elif primitive.is_ordering:
            limit = uniform_value(step.args[1])
            if limit is not None and abs(limit) >= EXTREME:
                outcomes[step.result] = bool(step.function(0.0, limit))
        elif step.function is select and not isinstance(step.args[2], Slot):
            outcomes |= dict.fromkeys(_conjuncts(program.tape, step.args[0]), True)
    return {x: usual for x, usual in outcomes.items() if x.dtype == bool and x.size}


def _assumptions(program: Program) -> dict[Slot, bool]:
    """Return the candidates that have their usual outcome throughout, at a point with no ties."""
    candidates = _candidates(program)
    tape = program.tape
    point = tape.points.example + 0.1 * np.sin(1 + 2.4 * np.arange(tape.points.size))
    outcomes = Replay(tape, list(candidates))(point, dtype=bool)
    pairs = zip(candidates.items(), outcomes, strict=True)
    return {x: usual for (x, usual), outcome in pairs if (outcome == usual).all()}


def _deciding_operand(step: Step, args: list[Any]) -> Any:
    """Return the argument that a step passes on unchanged, or None if there is none."""
    function = step.function
    if function in (select, np.where):
        outcome = uniform_value(args[0])
        if outcome is None:
            return None
        chosen = args[1] if outcome else args[2]
        return chosen if isinstance(chosen, Slot) else np.asarray(chosen)
    if not (is_pointwise(step) and len(args) == 2):
        return None

    primitive = primitive_of(function)
    is_and = step.result.dtype == bool and function in (np.multiply, np.bitwise_and)
    is_or = step.result.dtype == bool and function is np.bitwise_or
    neutral_places: tuple[int, ...] = ()
    if primitive.neutral is not None:
        neutral_places = (0, 1) if primitive.associative else (1,)
    for i, x in enumerate(args):
        other = args[1 - i]
        if is_and or is_or:
            value = uniform_value(x)
            if value is not None:
                return other if bool(value) == is_and else x
        elif i in neutral_places and uniform_value(x) == primitive.neutral:
            return other
    return None


class _DropChecks(Pass):
    def __init__(self, program: Program) -> None:
        super().__init__(program)
        self._assumptions = _assumptions(program)
        self._new_values: dict[int, Any] = {}
        # An ordered set of boolean scalars, each of which is true where its assumption is.
        self.conditions: dict[Slot, None] = {}

    def rewrite(self, step: Step, args: list[Any]) -> Any:
        result = self._simplified(step, args)
        self._new_values[step.result.index] = result
        usual = self._assumptions.get(step.result)
        if usual is None or not isinstance(result, Slot):
            return result
        cheaper = sufficient_tests(
            self.program.tape, step.result, usual, self.tape, self._new_values
        )
        if cheaper is None:
            self._require(result, usual)
        else:
            for test in cheaper:
                self._require(test, True)
        return np.broadcast_to(usual, result.shape)

    def _require(self, test: Slot, outcome: bool) -> None:
        """Add the condition that every element of a test has this outcome."""
        if test.size > 1:
            join = np.bitwise_and if outcome else np.bitwise_or
            test = self.tape.call(reduce_axes, test, join, shapes.from_end(None, test.ndim))
        test = shapes.reshape(self.tape, test, ())
        self.conditions[test if outcome else self.tape.call(np.invert, test)] = None

    def _simplified(self, step: Step, args: list[Any]) -> Any:
        if step.function in (special.softmax, special.log_softmax) and isinstance(args[0], Slot):
            return self._written_out_softmax(step.function, *args)
        same = _deciding_operand(step, args)
        if same is not None and same.dtype == step.result.dtype:
            return shapes.broadcast(self.tape, same, step.result.shape)
        return self.copy(step, args)

    def _written_out_softmax(self, function: Any, x: Slot, axes: tuple[int, ...]) -> Slot:
        """Record a softmax or its logarithm in simple steps, which the two share and passes see."""
        call = self.tape.call
        shifted = call(np.subtract, x, call(softmax_shift, x, axes))
        exponentials = call(np.exp, shifted)
        total = sum_keepdims(self.tape, exponentials, axes)
        if function is special.softmax:
            return call(np.divide, exponentials, total)
        return call(np.subtract, shifted, call(np.log, total))


def without_checks(program: Program) -> Program:
    """Return the program without its checks, and with a last output: whether they would pass."""
    dropping = _DropChecks(program)
    new = dropping.run()
    conditions: list[Any] = list(dropping.conditions) or [np.asarray(True)]
    passed = reduce(partial(new.tape.call, np.bitwise_and), conditions)
    return Program(new.tape, [*new.outputs, passed])
