"""One count of work for a whole call, and an optional limit by the clock.

Work is in array elements, at about a nanosecond each. Whatever evaluates a model reports here, and
whatever could go on for long asks what is ``left``. So a seed still fixes the result.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from math import inf
from numbers import Real


class OutOfTime(BaseException):
    """The clock's limit has passed. No ``except Exception`` may take it for a model's fault."""


@dataclass(eq=False)
class Budget:
    """``limit`` is on the work. Once ``max_seconds`` have passed, nothing is left."""

    limit: float = inf
    max_seconds: float | None = None
    spent: float = 0.0
    timed_out: bool = False

    def __post_init__(self) -> None:
        self.deadline = inf if self.max_seconds is None else time.monotonic() + self.max_seconds

    @property
    def left(self) -> float:
        return -inf if self.timed_out else self.limit - self.spent

    def stop_clock(self) -> float | None:
        """Let nothing more be interrupted. Returns ``max_seconds`` if that has ended the work."""
        self.deadline = inf
        return self.max_seconds if self.timed_out else None


def check_seconds(max_seconds: float | None) -> None:
    if max_seconds is None:
        return
    if not isinstance(max_seconds, Real) or isinstance(max_seconds, bool):
        raise TypeError(f"max_seconds must be a number or None, not {max_seconds!r}.")
    if not max_seconds > 0:
        raise ValueError(f"max_seconds must be positive, not {max_seconds!r}.")


_current: ContextVar[Budget | None] = ContextVar("budget", default=None)


def current() -> Budget:
    """The budget of the call that is under way; outside any, one with no limit."""
    return _current.get() or Budget()


@contextmanager
def spending(budget: Budget) -> Iterator[Budget]:
    """Charge this budget for all work within the block."""
    token = _current.set(budget)
    try:
        yield budget
    finally:
        _current.reset(token)


def spend(work: float) -> None:
    """Count work that is about to be done. Raises ``OutOfTime`` once, when the deadline passes."""
    if budget := _current.get():
        budget.spent += work
        check_clock()


def check_clock(work: float = 0.0) -> None:
    """Raise ``OutOfTime`` if the deadline has passed, or would during this much work.

    It is for steps that cannot be interrupted, such as a factorisation, and it counts nothing.
    """
    budget = _current.get()
    if budget and budget.deadline < inf and time.monotonic() + work * 1e-9 > budget.deadline:
        budget.deadline, budget.timed_out = inf, True
        raise OutOfTime


def allow(work: float) -> None:
    """Raise the limit to this, for a model whose single steps turn out to be dear."""
    budget = current()
    budget.limit = max(budget.limit, work)


@contextmanager
def at_least(work: float) -> Iterator[None]:
    """Charge this much for the block, if its evaluations of the model come to less."""
    budget = current()
    floor = budget.spent + work
    yield
    spend(max(floor - budget.spent, 0.0))
