"""A progress bar that appears only once the work has proved long."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

from pymc.progress_bar import create_simple_progress

DELAY = 2.0  # seconds


class Progress:
    """A count of steps, which is shown as a bar after ``DELAY`` seconds.

    Parameters
    ----------
    description : str
    total : int or None
        The number of steps, if it is known.
    stack : ExitStack or None
        It closes the bar. With None, nothing is ever shown.
    """

    def __init__(self, description: str, total: int | None, stack: ExitStack | None) -> None:
        self._description = description
        self._total = total
        self._stack = stack
        self._due = time.monotonic() + DELAY
        self._completed = 0
        self._bar: Any = None
        self._task: Any = None
        self._shown = 0

    def show(self, now: bool = False) -> None:
        """Update the bar, or bring it up if it is due or is wanted ``now``."""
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
        """Count a step, and show it if the bar is due."""
        self.count()
        self.show()

    def finish(self) -> None:
        """Fill a bar that had no total, so that it ends as complete."""
        if self._bar is not None and self._total is None:
            self._bar.update(self._task, completed=1, total=1)

    def restart(self, description: str, total: int | None) -> None:
        """Count from zero again, with a new title and total."""
        self._description = description
        self._total = total
        self._completed = 0
        self._shown = 0
        if self._bar is not None:  # a task's total cannot be unset
            self._bar.remove_task(self._task)
            self._task = self._bar.add_task(description, completed=0, total=total)


_current: ContextVar[Progress | None] = ContextVar("progress", default=None)


@contextmanager
def progress(description: str, total: int | None, enabled: bool) -> Iterator[Progress]:
    """Yield a bar which, within the block, any evaluation of a model can show through ``tick``."""
    with ExitStack() as stack:
        bar = Progress(description, total, stack if enabled else None)
        if enabled:
            token = _current.set(bar)
            stack.callback(_current.reset, token)
        yield bar
        bar.finish()


@contextmanager
def bar_hidden() -> Iterator[None]:
    """Keep the work in a block from restarting the current bar with stages of its own."""
    token = _current.set(None)
    try:
        yield
    finally:
        _current.reset(token)


def tick(slow: bool = False) -> None:
    """Show the current bar if it is due, or at once before a step that is known to be slow."""
    if bar := _current.get():
        bar.show(now=slow)


def stage(description: str, total: int | None) -> Callable[[], None]:
    """Restart the current bar under this title, and return the function that counts a step."""
    bar = _current.get()
    if bar is None:
        return lambda: None
    bar.restart(description, total)
    return bar.count
