"""One count of work for a whole call, and an optional limit by the clock.

Work is counted in array elements, at about a nanosecond each. Whatever evaluates a model calls
``spend``, and whatever could go on for long asks how much is ``left``. Unlike a time limit, that
count is the same on every machine, so a seed still fixes the result.

The *limit* is soft: a step that has begun goes on, and a large model may raise it. The *ceiling*
and the clock interrupt whatever is under way, by raising ``OutOfTime``.
"""

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from math import inf
from numbers import Real

SECONDS_PER_WORK = 1e-9
SLOW_MACHINE = 2.0  # the factor on that which is allowed for when work is planned by the clock


class OutOfTime(BaseException):
    """The time limit has passed, or the work has reached its ceiling.

    It is no ``Exception``, so that ``except Exception`` cannot take it for a fault of the model.
    """


@dataclass(frozen=True)
class Interruption:
    """What ended some work: the user's ``max_seconds``, or if that is None, the ceiling."""

    max_seconds: float | None


@dataclass(eq=False)
class Budget:
    """The work that one call may do, and the work that it has done.

    Attributes
    ----------
    limit, spent : float
        In array elements.
    max_seconds : float or None
        The time limit, counted from when the budget is made.
    ceiling : float
        The work at which it is interrupted as if by the clock.
    later_ceiling : float
        What ``raise_ceiling`` raises that to.
    timed_out : bool
        Whether the clock or the ceiling has interrupted the work.
    deadline : float
        The value of ``time.monotonic`` at which the clock will; infinite if it no longer can.
    """

    limit: float = inf
    max_seconds: float | None = None
    spent: float = 0.0
    ceiling: float = inf
    later_ceiling: float = 0.0
    timed_out: bool = False

    def __post_init__(self) -> None:
        self.deadline = inf if self.max_seconds is None else time.monotonic() + self.max_seconds
        self._interruption: Interruption | None = None

    @property
    def left(self) -> float:
        """The work that may still be done. It is -inf once the time has run out."""
        return -inf if self.timed_out else self.limit - self.spent

    @property
    def work_in_time(self) -> float:
        """The work that can safely be planned before the deadline; infinite if there is none."""
        seconds = 0.0 if self.timed_out else max(self.deadline - time.monotonic(), 0.0)
        return seconds / SECONDS_PER_WORK / SLOW_MACHINE

    @property
    def until_interruption(self) -> float:
        """The work that can be done before the ceiling or the clock interrupts it."""
        return min(self.ceiling - self.spent, self.work_in_time)

    def interrupt(self) -> None:
        """Raise ``OutOfTime``, which this budget will then not do again."""
        self._interruption = Interruption(None if self.spent > self.ceiling else self.max_seconds)
        self.deadline = self.ceiling = inf
        self.timed_out = True
        raise OutOfTime

    def stop_clock(self) -> Interruption | None:
        """Lift the time limit and the ceiling. Return what had ended the work, if either had."""
        self.deadline = self.ceiling = inf
        return self._interruption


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


@contextmanager
def portion(limit: float = inf, ceiling: float = inf, time_share: float = 1.0) -> Iterator[Budget]:
    """Charge a new budget within the block, and the current one for all of it afterwards.

    The new one is interrupted no later than the current one would be, and after ``time_share`` of
    the time that is left.
    """
    whole = current()
    part = Budget(limit, whole.max_seconds, ceiling=min(ceiling, whole.ceiling - whole.spent))
    now = time.monotonic()
    part.deadline = now if whole.timed_out else now + time_share * (whole.deadline - now)
    try:
        with spending(part):
            yield part
    finally:
        whole.spent += part.spent


def uninterrupted() -> AbstractContextManager[Budget]:
    """Run a block that neither the clock nor the ceiling may stop, and charge no one for it."""
    return spending(Budget())


def raise_ceiling() -> None:
    """Let the current work go on to its later ceiling, since it has made progress."""
    budget = current()
    budget.ceiling = max(budget.ceiling, budget.later_ceiling)


def lift_ceiling() -> None:
    """Let the current work run to its end, since it has shown that it is worth that."""
    current().ceiling = inf


def spend(work: float) -> None:
    """Count work that is about to be done. Raises ``OutOfTime`` once, when the deadline passes."""
    if budget := _current.get():
        budget.spent += work
        check_clock()


def check_clock(work: float = 0.0) -> None:
    """Raise ``OutOfTime`` if the deadline or the ceiling has passed, or would during this work.

    It is for steps that cannot be interrupted, such as a factorisation. Their work brings the
    ceiling nearer, but does not count against the limit.
    """
    budget = _current.get()
    if not budget:
        return
    budget.ceiling -= work
    budget.later_ceiling -= work
    is_late = budget.deadline < inf and time.monotonic() + work * SECONDS_PER_WORK > budget.deadline
    if is_late or budget.spent > budget.ceiling:
        budget.interrupt()


def check_ceiling(work: float) -> None:
    """Raise ``OutOfTime`` at once if the ceiling would interrupt so much work. Count none."""
    budget = current()
    if budget.spent + work > budget.ceiling:
        budget.ceiling = -inf
        budget.interrupt()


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
