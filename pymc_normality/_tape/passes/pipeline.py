"""Evaluate a tape by the cheapest program that the passes make of it."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._tape.passes.base import Program
from pymc_normality._tape.passes.dead_elements import live_elements
from pymc_normality._tape.passes.deduplicate import deduplicated
from pymc_normality._tape.passes.drop_checks import without_checks
from pymc_normality._tape.passes.reorder import is_tall, reordered
from pymc_normality._tape.passes.tiling import VERY_LONG, tiled
from pymc_normality._tape.primitives.table import step_cost
from pymc_normality._tape.replay import STEP_WORK, Replay
from pymc_normality._tape.tape import Tape

# The passes take some 0.1 ms a step, and a diagnosis thousands of points. So they repay their time
# from about this much work for each step and point.
MIN_STEP_COST = 400
MAX_WORK_RATIO = 0.85  # a smaller saving is lost on the points that have to be run again
TALL_WORK = 2.0  # more for each element, where NumPy's inner loop is short (measured)
FALLBACK_RATIO = 4  # of the work with checks to that without, from which the former is deduplicated


def _work(program: Program) -> float:
    """Return a program's work for one point, with the penalty on tall arrays."""

    def step_work(cost: float, result: Any) -> float:
        return cost + TALL_WORK * result.size if cost and is_tall(result) else cost

    return sum(step_work(step_cost(step), step.result) for step in program.steps)


def _simplified(program: Program) -> Program:
    """Return a program with the same values, by the passes that assume nothing."""
    shorter = deduplicated(program)
    if live := live_elements(shorter):
        shorter = deduplicated(shorter, live)
    return reordered(min(shorter, program, key=lambda x: sum(map(step_cost, x.steps))))


class OptimizedReplay:
    """A ``Replay`` after all the passes, which runs the checks after all where they matter.

    Attributes
    ----------
    optimized : Program
        The program after the passes, but before tiling. Its last output says at which points the
        dropped checks would have passed.
    cost, overhead : float
        As for a ``Replay``, at such points.
    """

    def __init__(self, program: Program) -> None:
        self._program = program
        self.optimized = _simplified(without_checks(program))
        in_tiles = tiled(self.optimized)
        self._unchecked = Replay(in_tiles.tape, in_tiles.outputs)
        self.cost = self._unchecked.cost
        self.overhead = self._unchecked.overhead

    @cached_property
    def _checked(self) -> Replay:
        program = self._program
        with suppress(Exception), np.errstate(all="ignore"):
            if _work(program) > FALLBACK_RATIO * self.cost:
                program = deduplicated(program)
        return Replay(program.tape, program.outputs)

    def __call__(self, points: Array) -> list[Array]:
        *results, passed = self._unchecked(points)
        rerun = passed == 0
        with np.errstate(all="ignore"):
            for x in results:  # the new order of operations may overflow where the old did not
                rerun |= ~np.isfinite(x.sum(axis=tuple(range(1, x.ndim))))
        if rerun.any():
            for x, again in zip(results, self._checked(points[rerun]), strict=True):
                x[rerun] = again
        return results


def cheapest_replay(tape: Tape, outputs: Sequence[Any]) -> Replay | OptimizedReplay:
    """Return a function for outputs that will be evaluated at many points."""
    plain = Replay(tape, outputs)
    if plain.cost <= MIN_STEP_COST * plain.overhead / STEP_WORK:
        return plain
    program = Program(tape, outputs)
    with suppress(Exception), np.errstate(all="ignore"):  # the passes only save time
        replay = OptimizedReplay(program)
        # What tiles save is not in the count of work, so with them any saving will do.
        widest = max(step.result.size for step in program.steps)
        ratio = 1.0 if widest >= VERY_LONG else MAX_WORK_RATIO
        if _work(replay.optimized) < ratio * _work(program):
            return replay
    return plain
