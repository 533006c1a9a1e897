"""From what the user passes to a PyMC model and its client."""

from typing import Any

import pymc as pm

from pymc_normality._model.client import Client
from pymc_normality._model.clients import bambi, marketing


def resolve_model(model: Any) -> tuple[Any, Client]:
    """The given model, that behind a Bambi or pymc-marketing one, or that of the ``with`` block."""
    if model is None:
        try:
            return pm.modelcontext(None), Client()
        except TypeError:
            raise TypeError("Pass a PyMC model, or call this inside `with model:`.") from None
    if hasattr(model, "free_RVs") and hasattr(model, "rvs_to_values"):
        return model, Client()
    libraries = {base.__module__.partition(".")[0] for base in type(model).__mro__}
    if "bambi" in libraries and hasattr(model, "build"):
        return bambi.resolve(model)
    if isinstance(built := getattr(model, "model", None), pm.Model) and built.free_RVs:
        return built, marketing.client_of(model) if "pymc_marketing" in libraries else Client()
    if hasattr(model, "build_model"):
        raise TypeError(
            f"This {type(model).__name__} has no PyMC model yet. Call its build_model() with your "
            "data first."
        )
    kind = f"{type(model).__module__}.{type(model).__name__}".removeprefix("builtins.")
    raise TypeError(f"Expected a PyMC model, not {kind}.")
