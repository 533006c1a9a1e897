"""Chains that each run in a thread, and share every evaluation of the density.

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

# The log density and its gradient, at points ``(points, size)`` and at one point ``(size,)``.
BatchGradient = Callable[[Array], tuple[Array, Array]]
PointGradient = Callable[[Array], tuple[float, Array]]
T = TypeVar("T")
POLL_SECONDS = 0.1  # between looks at the progress bar, and at Ctrl-C where a wait ignores it


class _StoppedError(Exception):
    """Ends a chain from within its sampler."""


class _SharedBatch:
    """A batch of points with a row for each of some chains, which wait for each other.

    Attributes
    ----------
    error : BaseException or None
        Once it is set, every chain ends at its next request for a gradient.
    """

    def __init__(self, evaluate: BatchGradient, starts: Array) -> None:
        self._evaluate = evaluate
        self._points = starts.copy()
        self._running = len(starts)
        self._waiting: list[int] = []
        self._lock = Lock()
        # A chain blocks on its gate, which is released when the batch has been evaluated.
        self._gates = [Lock() for _ in starts]
        for gate in self._gates:
            gate.acquire()
        self.error: BaseException | None = None

    def logp_and_gradient(self, row: int, point: Array) -> tuple[float, Array]:
        """Evaluate one chain's point ``(size,)``, once all the running chains have given theirs."""
        self._points[row] = point
        with self._lock:
            self._waiting.append(row)
            self._evaluate_if_all_wait()
        self._gates[row].acquire()
        if self.error:
            raise _StoppedError
        return float(self._logp[row]), self._gradient[row]

    def leave(self) -> None:
        """Record that a chain has ended, so that the others no longer wait for it."""
        with self._lock:
            self._running -= 1
            self._evaluate_if_all_wait()

    def _evaluate_if_all_wait(self) -> None:
        """If every running chain waits, evaluate the batch and wake them. It needs the lock."""
        if not self._waiting or len(self._waiting) < self._running:
            return
        try:
            with np.errstate(all="ignore"):
                logp, gradient = self._evaluate(self._points)
                finite = np.isfinite(logp + gradient.sum(axis=1))
            if not finite.all():
                logp[~finite] = -np.inf
                gradient[~finite] = 0.0
            self._logp = logp
            self._gradient = np.ascontiguousarray(gradient)
        except BaseException as error:  # a sampler would pass on only its text
            self.error = error
        while self._waiting:
            self._gates[self._waiting.pop()].release()


def in_lockstep(
    evaluate: BatchGradient,
    starts: Array,
    chain: Callable[[int, PointGradient], T],
    batches: int = 1,
) -> list[T]:
    """Run a chain for each start, and return their results in order.

    An error in the density or in a chain, or Ctrl-C, ends all the chains and is raised here.

    Parameters
    ----------
    evaluate : callable
        The log density and its gradient at a batch of points.
    starts : array of shape (chains, size)
    chain : callable
        Runs one chain, given its number and a function for the log density and gradient at a point.
    batches : int
        The chains are divided into so many batches, which may be evaluated at the same time.
    """

    def run(number: int, batch: _SharedBatch, row: int) -> T:
        try:
            return chain(number, partial(batch.logp_and_gradient, row))
        finally:
            batch.leave()

    groups: Sequence[Array] = np.array_split(np.arange(len(starts)), batches)
    shared = [_SharedBatch(evaluate, starts[group]) for group in groups]
    with ThreadPoolExecutor(len(starts)) as pool:
        try:
            futures = [
                pool.submit(run, number, batch, row)
                for batch, group in zip(shared, groups, strict=True)
                for row, number in enumerate(group.tolist())
            ]
            while True:
                done, pending = wait(futures, POLL_SECONDS, FIRST_EXCEPTION)
                tick()
                for future in done:
                    if failure := future.exception():
                        # The density's error, if there is one, is the cause of the chain's.
                        raise next((batch.error for batch in shared if batch.error), failure)
                if not pending:
                    return [future.result() for future in futures]
        finally:
            for batch in shared:
                if not batch.error:
                    batch.error = _StoppedError()
