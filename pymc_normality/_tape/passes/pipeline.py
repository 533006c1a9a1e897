"""Evaluate a tape by the cheapest program that the passes make of it."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._tape.passes.base import Program
from pymc_normality._tape.passes.dead_elements import sparse_needs
from pymc_normality._tape.passes.deduplicate import merged
from pymc_normality._tape.passes.drop_checks import assuming
from pymc_normality._tape.passes.reorder import arranged, is_tall
from pymc_normality._tape.passes.tiling import VERY_LONG, tiled
from pymc_normality._tape.tape import STEP_WORK, Replay, Tape, effort

# The passes take some 0.1 ms a step, and a diagnosis thousands of points. So they repay their time
# from about this much work for each step and point.
WORTHWHILE = 400
GAIN = 0.85  # of the work; a smaller saving is lost on the points that have to be run again
TALL_WORK = 2.0  # more for each element, where NumPy's inner loop is short (measured)


def _work(program: Program) -> float:
    efforts = [(effort(x), x.result) for x in program.steps]
    return sum(work + TALL_WORK * x.size * is_tall(x) for work, x in efforts if work)


def lean(program: Program) -> Program:
    """The same values, by the passes that assume nothing."""
    shorter = merged(program)
    if needs := sparse_needs(shorter):
        shorter = merged(shorter, needs)
    return arranged(min(shorter, program, key=lambda x: sum(map(effort, x.steps))))


class LeanReplay:
    """A ``Replay`` without the guards, which runs them after all at points where they matter."""

    def __init__(self, program: Program) -> None:
        self._program, self.quick = program, lean(assuming(program))
        in_tiles = tiled(self.quick)
        self._quick = Replay(in_tiles.tape, in_tiles.outputs)
        self.cost, self.overhead = self._quick.cost, self._quick.overhead

    @cached_property
    def _careful(self) -> Replay:
        program = self._program
        with suppress(Exception), np.errstate(all="ignore"):
            program = merged(program) if _work(program) > 4 * self.cost else program
        return Replay(program.tape, program.outputs)

    def __call__(self, points: Array) -> list[Array]:
        *results, held = self._quick(points)
        doubtful = held == 0
        with np.errstate(all="ignore"):
            for x in results:  # the new order of operations may overflow where the old did not
                doubtful |= ~np.isfinite(x.sum(axis=tuple(range(1, x.ndim))))
        if doubtful.any():
            for x, again in zip(results, self._careful(points[doubtful]), strict=True):
                x[doubtful] = again
        return results


def quickest(tape: Tape, outputs: Sequence[Any]) -> Replay | LeanReplay:
    """For outputs that will be evaluated at many points."""
    plain, program = Replay(tape, outputs), Program(tape, outputs)
    if plain.cost <= WORTHWHILE * plain.overhead / STEP_WORK:
        return plain
    with suppress(Exception), np.errstate(all="ignore"):  # the passes only save time
        replay, widest = LeanReplay(program), max(x.result.size for x in program.steps)
        if _work(replay.quick) < (1.0 if widest >= VERY_LONG else GAIN) * _work(program):
            return replay
    return plain
