"""A progress bar that appears only once the work has proved long."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

from pymc.progress_bar import create_simple_progress

DELAY = 2.0  # seconds


class Progress:
    """Counts steps, and shows them after ``DELAY`` seconds."""

    def __init__(self, description: str, total: int | None, stack: ExitStack | None) -> None:
        self._description, self._total, self._stack = description, total, stack
        self._due, self._completed = time.monotonic() + DELAY, 0
        self._bar: Any = None
        self._task: Any = None
        self._shown = 0

    def show(self, now: bool = False) -> None:
        if self._bar is not None and self._shown != self._completed:
            self._shown = self._completed
            self._bar.update(self._task, refresh=False, completed=self._completed)
        if self._bar is None and self._stack is not None and (now or time.monotonic() > self._due):
            self._bar = self._stack.enter_context(create_simple_progress(progressbar=True))
            self._task = self._bar.add_task(
                self._description, completed=self._completed, total=self._total
            )

    def count(self) -> None:
        """Count a step without drawing anything, as any thread may."""
        self._completed += 1

    def advance(self) -> None:
        self.count()
        self.show()

    def finish(self) -> None:
        if self._bar is not None and self._total is None:
            self._bar.update(self._task, completed=1, total=1)

    def restart(self, description: str, total: int | None) -> None:
        self._description, self._total = description, total
        self._completed = self._shown = 0
        if self._bar is not None:  # a task's total cannot be unset
            self._bar.remove_task(self._task)
            self._task = self._bar.add_task(description, completed=0, total=total)


_current: ContextVar[Progress | None] = ContextVar("progress", default=None)


@contextmanager
def progress(description: str, total: int | None, enabled: bool) -> Iterator[Progress]:
    """Within this block, any evaluation of a model can bring up the bar through ``tick``."""
    with ExitStack() as stack:
        bar = Progress(description, total, stack if enabled else None)
        if enabled:
            stack.callback(_current.reset, _current.set(bar))
        yield bar
        bar.finish()


def tick(slow: bool = False) -> None:
    """Show the current bar if it is due, or at once before a step that is known to be slow."""
    if bar := _current.get():
        bar.show(now=slow)


def stage(description: str, total: int | None) -> Callable[[], None]:
    """Begin the current bar anew under this title. Returns the function that counts a step."""
    if (bar := _current.get()) is None:
        return lambda: None
    bar.restart(description, total)
    return bar.count
