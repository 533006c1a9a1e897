"""Assume that guards against zero and infinity do not fire, and that checks pass.

The new program has one more output, which says at which points all of that held.
"""

from collections.abc import Iterator
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import special

from pymc_normality._tape import elementwise, shapes
from pymc_normality._tape.derivatives import _peak, _total
from pymc_normality._tape.passes.base import Pass, Program, is_pointwise, uniform
from pymc_normality._tape.passes.probabilities import guards_for
from pymc_normality._tape.tape import Replay, Slot, Step, Tape, select

EXTREME = 1e9  # a test against so large a number guards a limit, as of a negative binomial
_RARE = (np.equal, np.isinf, np.isnan)
_ORDERS = (np.greater, np.greater_equal, np.less, np.less_equal)
# For each operation, the operand that leaves the other as it is, and whether it may come first.
_NEUTRAL: dict[Any, tuple[int, bool]] = {
    np.multiply: (1, True),
    np.add: (0, True),
    np.subtract: (0, False),
    np.divide: (1, False),
}


def _is_never(tape: Tape, test: Any) -> bool:
    """Whether a test is joined to one that the data fail, as is an arm of PyTensor's isclose."""
    function, args = tape.origin(test)
    return function is np.bitwise_and and any(uniform(x) == 0 for x in args)


def _conjuncts(tape: Tape, condition: Any) -> Iterator[Slot]:
    """The arrays of tests, all of which must pass for a condition to hold."""
    function, args = tape.origin(condition)
    joins = function is np.bitwise_and or function in (shapes._stack, shapes._reshape, np.asarray)
    slots = [x for x in args if isinstance(x, Slot)]
    if function is elementwise._reduce and args[1] is np.bitwise_and:
        joins = True
    if function is np.bitwise_or and _is_never(tape, args[1]):
        joins, slots = True, [x for x in args[:1] if isinstance(x, Slot)]
    if joins and all(x.dtype == bool for x in slots):
        for x in slots:
            yield from _conjuncts(tape, x)
    elif function is not shapes._like:
        yield condition


def _candidates(program: Program) -> dict[Slot, bool]:
    """Tests that seldom come out otherwise, with their usual outcome."""
    found, live = {}, {x for x in program.outputs if isinstance(x, Slot)}
    for step in reversed(program.steps):
        function, args = step.function, step.args
        if step.result not in live or _is_never(program.tape, step.result):
            continue
        live.update(x for x in args if isinstance(x, Slot))
        if function in _RARE or function is np.not_equal:
            found[step.result] = function is np.not_equal
        elif function in _ORDERS and abs(limit := uniform(args[1]) or 0.0) >= EXTREME:
            found[step.result] = bool(function(0.0, limit))
        elif function is select and not isinstance(args[2], Slot):
            found |= dict.fromkeys(_conjuncts(program.tape, args[0]), True)
    return {x: usual for x, usual in found.items() if x.dtype == bool and x.size}


def _usual(program: Program) -> dict[Slot, bool]:
    """Those that have that outcome throughout, at a point with no zeros or ties."""
    candidates, tape = _candidates(program), program.tape
    point = tape.points.example + 0.1 * np.sin(1 + 2.4 * np.arange(tape.points.size))
    outcomes = Replay(tape, list(candidates))(point, dtype=bool)
    pairs = zip(candidates.items(), outcomes, strict=True)
    return {x: usual for (x, usual), outcome in pairs if (outcome == usual).all()}


class _Assuming(Pass):
    def __init__(self, program: Program) -> None:
        super().__init__(program)
        self._assumed = _usual(program)
        self._known: dict[int, Any] = {}
        self.guards: dict[Slot, None] = {}

    def step(self, step: Step, args: list[Any]) -> Any:
        found = self._known[step.result.index] = self._simplified(step, args)
        if (usual := self._assumed.get(step.result)) is None or not isinstance(found, Slot):
            return found
        tests = guards_for(self.program.tape, step.result, usual, self.tape, self._known)
        for test, outcome in [(found, usual)] if tests is None else tests:
            self._require(test, outcome)
        return np.broadcast_to(usual, found.shape)

    def _require(self, test: Slot, outcome: bool) -> None:
        if test.size > 1:
            join = np.bitwise_and if outcome else np.bitwise_or
            test = self.tape.call(elementwise._reduce, test, join, shapes.from_end(None, test.ndim))
        test = shapes.reshape(self.tape, test, ())
        self.guards[test if outcome else self.tape.call(np.invert, test)] = None

    def _simplified(self, step: Step, args: list[Any]) -> Any:
        function, call = step.function, self.tape.call
        if function in (special.softmax, special.log_softmax) and isinstance(args[0], Slot):
            # Written out, the two share their exponentials, and later passes see each step.
            shifted = call(np.subtract, args[0], call(_peak, *args))
            total = _total(self.tape, powers := call(np.exp, shifted), args[1])
            if function is special.softmax:
                return call(np.divide, powers, total)
            return call(np.subtract, shifted, call(np.log, total))
        if (same := self._operand(step, args)) is not None and same.dtype == step.result.dtype:
            return shapes.broadcast(self.tape, same, step.result.shape)
        return self.copy(step, args)

    def _operand(self, step: Step, args: list[Any]) -> Any:
        """The argument that the step passes on unchanged, if there is one."""
        function = step.function
        if function in (select, np.where):
            if (outcome := uniform(args[0])) is None:
                return None
            chosen = args[1 if outcome else 2]
            return chosen if isinstance(chosen, Slot) else np.asarray(chosen)
        if not (is_pointwise(step) and len(args) == 2):
            return None
        for i, x in enumerate(args):
            if step.result.dtype == bool and function in (np.multiply, np.bitwise_and):
                if (value := uniform(x)) is not None:
                    return args[1 - i] if value else x
            elif step.result.dtype == bool and function is np.bitwise_or:
                if (value := uniform(x)) is not None:
                    return x if value else args[1 - i]
            elif (rule := _NEUTRAL.get(function)) and (i or rule[1]) and uniform(x) == rule[0]:
                return args[1 - i]
        return None


def assuming(program: Program) -> Program:
    """The program without its guards, and last whether they were indeed idle."""
    work = _Assuming(program)
    new = work.run()
    held = reduce(partial(new.tape.call, np.bitwise_and), work.guards or [np.asarray(True)])
    return Program(new.tape, [*new.outputs, held])
