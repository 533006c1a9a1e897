"""Recognise what the user passed as a model, and find its PyMC model and its client."""

from typing import Any, NamedTuple

import pymc as pm

from pymc_normality._model.client import Client
from pymc_normality._model.clients import bambi, marketing


class Resolved(NamedTuple):
    """A PyMC model with its client, which an entry point takes as it is."""

    model: Any
    client: Client


def resolve_model(model: Any) -> tuple[Any, Client]:
    """Return the PyMC model behind an entry point's argument ``model``, and its client.

    The argument may be None, for the model of the enclosing ``with`` block; a PyMC model; a model
    of a supported library; or any object whose attribute ``model`` is a built PyMC model. Anything
    else raises ``TypeError``.
    """
    if isinstance(model, Resolved):
        return model
    if model is None:
        try:
            return pm.modelcontext(None), Client()
        except TypeError:
            raise TypeError("Pass a PyMC model, or call this inside `with model:`.") from None
    if hasattr(model, "free_RVs") and hasattr(model, "rvs_to_values"):
        return model, Client()

    # A library is known by the modules of the object's classes, so it need not be imported, and a
    # user's subclass counts too. Each client has one branch here.
    libraries = {base.__module__.partition(".")[0] for base in type(model).__mro__}
    if "bambi" in libraries and hasattr(model, "build"):
        return bambi.resolve(model)
    built = getattr(model, "model", None)  # read once, since it may be a property that builds it
    if isinstance(built, pm.Model) and built.free_RVs:
        if "pymc_marketing" in libraries:
            return marketing.resolve(model)
        return built, Client()
    if hasattr(model, "build_model"):
        raise TypeError(
            f"This {type(model).__name__} has no PyMC model yet. Call its build_model() with your "
            "data first."
        )
    kind = f"{type(model).__module__}.{type(model).__name__}".removeprefix("builtins.")
    raise TypeError(f"Expected a PyMC model, not {kind}.")
