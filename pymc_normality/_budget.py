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


class OutOfTime(BaseException):
    """The clock's limit has passed. No ``except Exception`` may take it for a model's fault."""


@dataclass(eq=False)
class Budget:
    """``limit`` is on the work, and ``deadline`` on ``time.monotonic()``."""

    limit: float = inf
    deadline: float = inf
    spent: float = 0.0

    @property
    def left(self) -> float:
        return self.limit - self.spent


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
        if budget.deadline < inf and time.monotonic() > budget.deadline:
            budget.deadline, budget.limit = inf, -inf
            raise OutOfTime


def allow(work: float) -> None:
    """Raise the limit to this, for a model whose single steps turn out to be dear."""
    if (budget := current()).limit > -inf:
        budget.limit = max(budget.limit, work)
