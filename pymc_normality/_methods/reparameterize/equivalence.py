"""A copy of a model in other coordinates: where it starts, and that its posterior is the same."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.errors import NormalityError
from pymc_normality._model.graphs.model_graphs import is_labelled
from pymc_normality._model.graphs.refusals import gist
from pymc_normality._model.posterior import Posterior

# From old points to new ones, and the log of the determinant of that map's derivative at each.
Change: TypeAlias = Callable[[Array], tuple[Array, Array]]


class NoCopyError(NormalityError):
    """The model cannot be had in these coordinates. The message says why."""


def starts_at(posterior: Posterior, point: Array) -> dict[str, Array]:
    """The free variables at an unconstrained point. ``pymc.dims`` takes no initial values."""
    layout, values = posterior.variables(posterior.free_names)
    found = layout.unravel(values(point[None])[0])
    return {name: x for name, x in found.items() if not is_labelled(posterior.model[name])}


def check_same_posterior(old: Posterior, new: Posterior, change: Change) -> None:
    """The new density must be the old model's own, about its mode and outside its support."""
    points = old.probes(cost=new.density().cost + old.original().cost)
    with np.errstate(all="ignore"):
        moved, log_det = change(points)
        while old.original().mismatch(points, np.c_[new.density().logp(moved) + log_det], False):
            if new.confirm(moved[0], np.abs(moved[1] - moved[0])):  # so the copy itself differs
                raise NoCopyError("Its log density was not that of the model.")


@contextmanager
def copying() -> Iterator[None]:
    """Any failure to build a copy is a ``NoCopyError``, since the model itself works."""
    try:
        yield
    except NormalityError as error:
        raise NoCopyError(str(error)) from error
    except Exception as error:
        raise NoCopyError(f"It could not be built ({gist(error)}).") from error
