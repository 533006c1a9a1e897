"""Record the steps that fail after sampling, so that their errors do not cost the draws."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pymc_normality._core.containers import storable
from pymc_normality._model.graphs.refusals import error_summary


class Omissions:
    """Collects sentences that say what could not be added to a result, and why."""

    def __init__(self) -> None:
        self._sentences: list[str] = []

    @contextmanager
    def adding(self, what: str) -> Iterator[None]:
        """Suppress and record any error in the block. ``what`` completes "It lacks ..."."""
        try:
            yield
        except Exception as error:
            self._sentences.append(f"It lacks {what} ({error_summary(error)}).")

    def record_in(self, idata: Any) -> Any:
        """Store any omissions in the posterior's attribute ``incomplete``, and return ``idata``."""
        if self._sentences:
            idata["posterior"].attrs["incomplete"] = storable(" ".join(self._sentences))
        return idata
