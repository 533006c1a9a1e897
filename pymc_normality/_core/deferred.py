"""``Deferred``: a value that is computed when it is first wanted."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class Deferred(Generic[T]):
    """Calling it gives ``compute()``, which runs once and is then let go, with all that it holds.

    A pickle or a copy has only the value.
    """

    def __init__(self, compute: Callable[[], T]) -> None:
        self._compute: Callable[[], T] | None = compute
        self._value: T

    @classmethod
    def of(cls, value: T) -> "Deferred[T]":
        """Return one whose value is known."""
        return cls(lambda: value)

    def __call__(self) -> T:
        if compute := self._compute:
            self._value = compute()
            self._compute = None
        return self._value

    def __reduce__(self) -> tuple[Any, ...]:
        return Deferred.of, (self(),)
