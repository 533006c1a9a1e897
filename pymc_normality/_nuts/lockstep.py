"""Chains that run in threads of their own, and share each evaluation of the density.

On the tape a few points cost hardly more than one. So each chain waits until all have asked for a
gradient, and the last to ask computes them together. A chain always has the same row of a batch
of the same shape, so its numbers do not depend on the timing of the threads.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from functools import partial
from threading import Lock
from typing import TypeVar

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.progress import tick

Batched = Callable[[Array], tuple[Array, Array]]
Single = Callable[[Array], tuple[float, Array]]
T = TypeVar("T")
POLL = 0.1  # seconds between looks at the progress bar, and at Ctrl-C where a wait ignores it


class _StoppedError(Exception):
    """Ends a chain from within its sampler."""


class _Team:
    """The chains of one batch."""

    def __init__(self, evaluate: Batched, starts: Array) -> None:
        self._evaluate, self._points, self._running = evaluate, starts.copy(), len(starts)
        self._lock, self._gates = Lock(), [Lock() for _ in starts]
        self._waiting: list[int] = []
        self.error: BaseException | None = None
        for gate in self._gates:
            gate.acquire()

    def ask(self, row: int, point: Array) -> tuple[float, Array]:
        self._points[row] = point
        with self._lock:
            self._waiting.append(row)
            self._answer()
        self._gates[row].acquire()
        if self.error:
            raise _StoppedError
        return float(self._logp[row]), self._gradient[row]

    def leave(self) -> None:
        with self._lock:
            self._running -= 1
            self._answer()

    def _answer(self) -> None:
        if not self._waiting or len(self._waiting) < self._running:
            return
        try:
            with np.errstate(all="ignore"):
                logp, gradient = self._evaluate(self._points)
                finite = np.isfinite(logp + gradient.sum(axis=1))
            if not finite.all():
                logp[~finite], gradient[~finite] = -np.inf, 0.0
            self._logp, self._gradient = logp, np.ascontiguousarray(gradient)
        except BaseException as error:  # a sampler would pass on only its text
            self.error = error
        while self._waiting:
            self._gates[self._waiting.pop()].release()


def in_lockstep(
    evaluate: Batched, starts: Array, chain: Callable[[int, Single], T], teams: int = 1
) -> list[T]:
    """Run ``chain(number, gradient)`` for each start. ``teams`` batches may be computed at once."""

    def run(number: int, team: _Team, row: int) -> T:
        try:
            return chain(number, partial(team.ask, row))
        finally:
            team.leave()

    groups: Sequence[Array] = np.array_split(np.arange(len(starts)), teams)
    members = [(_Team(evaluate, starts[group]), group.tolist()) for group in groups]
    with ThreadPoolExecutor(len(starts)) as pool:
        try:
            futures = [
                pool.submit(run, number, team, row)
                for team, group in members
                for row, number in enumerate(group)
            ]
            while True:
                done, pending = wait(futures, POLL, FIRST_EXCEPTION)
                tick()
                for failure in filter(None, (x.exception() for x in done)):
                    raise next((x.error for x, _ in members if x.error), failure)
                if not pending:
                    return [future.result() for future in futures]
        finally:
            for team, _ in members:
                team.error = team.error or _StoppedError()
