"""One count of work for a whole call, and an optional limit by the clock.

Work is counted in array elements, at about a nanosecond each. Whatever evaluates a model calls
``spend``, and whatever could go on for long asks how much is ``left``. Unlike a time limit, that
count is the same on every machine, so a seed still fixes the result.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from math import inf
from numbers import Real

SECONDS_PER_WORK = 1e-9


class OutOfTime(BaseException):
    """The time limit has passed.

    It is no ``Exception``, so that ``except Exception`` cannot take it for a fault of the model.
    """


@dataclass(eq=False)
class Budget:
    """The work that one call may do, and the work that it has done.

    Attributes
    ----------
    limit, spent : float
        In array elements.
    max_seconds : float or None
        The time limit, counted from when the budget is made.
    timed_out : bool
        Whether that limit has interrupted the work.
    deadline : float
        The value of ``time.monotonic`` at which it will; infinite if it no longer can.
    """

    limit: float = inf
    max_seconds: float | None = None
    spent: float = 0.0
    timed_out: bool = False

    def __post_init__(self) -> None:
        self.deadline = inf if self.max_seconds is None else time.monotonic() + self.max_seconds

    @property
    def left(self) -> float:
        """The work that may still be done. It is -inf once the time has run out."""
        return -inf if self.timed_out else self.limit - self.spent

    def stop_clock(self) -> float | None:
        """Lift the time limit. Return ``max_seconds`` if it had ended the work, or else None."""
        self.deadline = inf
        return self.max_seconds if self.timed_out else None


def check_seconds(max_seconds: float | None) -> None:
    """Raise an error unless the user's ``max_seconds`` is None or a positive number."""
    if max_seconds is None:
        return
    if not isinstance(max_seconds, Real) or isinstance(max_seconds, bool):
        raise TypeError(f"max_seconds must be a number or None, not {max_seconds!r}.")
    if not max_seconds > 0:
        raise ValueError(f"max_seconds must be positive, not {max_seconds!r}.")


_current: ContextVar[Budget | None] = ContextVar("budget", default=None)


def current() -> Budget:
    """Return the budget of the call that is under way, or an unlimited one outside any call."""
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
    if (
        budget
        and budget.deadline < inf
        and time.monotonic() + work * SECONDS_PER_WORK > budget.deadline
    ):
        budget.deadline = inf
        budget.timed_out = True
        raise OutOfTime


def allow(work: float) -> None:
    """Raise the current limit to at least this, for a model whose single steps prove expensive."""
    budget = current()
    budget.limit = max(budget.limit, work)


@contextmanager
def at_least(work: float) -> Iterator[None]:
    """Charge at least this much work for the block, even if its evaluations come to less."""
    budget = current()
    floor = budget.spent + work
    yield
    spend(max(floor - budget.spent, 0.0))
