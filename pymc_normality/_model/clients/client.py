"""What a library that wraps a PyMC model may ask for. Plain PyMC asks for nothing."""

from typing import Any


class Client:
    """The library through which the user wrote the model."""

    def variables(self, model: Any) -> list[str]:
        """The variables that the user thinks of as the parameters, which are judged by default."""
        return [rv.name for rv in model.free_RVs]

    def drawn(self, model: Any) -> list[str]:
        """The variables that draws hold by default."""
        return [x.name for x in (*model.free_RVs, *model.deterministics)]

    def finished(self, idata: Any) -> Any:
        """A container of draws, with whatever else the library's own fit would have put in it."""
        return idata
