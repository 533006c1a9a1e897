"""A set of models, listed by name."""

from collections.abc import Callable
from typing import Any, TypeVar

Build = TypeVar("Build", bound=Callable[..., Any])


class Cases(dict[str, Callable[..., Any]]):
    """Maps the name of a model to the function that builds it."""

    def add(self, build: Build) -> Build:
        """List a function under its own name, and return it, so as to serve as a decorator."""
        self[build.__name__] = build
        return build
