"""Once there are draws, a step that fails costs only what it would have added to them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pymc_normality._core.containers import storable
from pymc_normality._model.graphs.refusals import gist


class Omissions:
    """What could not be added to a result, and why."""

    def __init__(self) -> None:
        self._sentences: list[str] = []

    @contextmanager
    def adding(self, what: str) -> Iterator[None]:
        """Note an error within the block, and go on."""
        try:
            yield
        except Exception as error:
            self._sentences.append(f"It lacks {what} ({gist(error)}).")

    def noted_in(self, idata: Any) -> Any:
        """The container, with any omissions as the attribute ``incomplete`` of its posterior."""
        if self._sentences:
            idata["posterior"].attrs["incomplete"] = storable(" ".join(self._sentences))
        return idata
