"""What the warped and the recentred copy of a model share: a start, and a check of the density."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.errors import NormalityError
from pymc_normality._model.graphs.refusals import error_summary
from pymc_normality._model.graphs.tensors import is_labelled
from pymc_normality._model.posterior import Posterior

# Maps old points (points, size) to new ones of the same shape, and to the log of the determinant
# of that map's derivative at each, (points,).
ChangeOfVariables: TypeAlias = Callable[[Array], tuple[Array, Array]]


class NoCopyError(NormalityError):
    """The model could not be copied into the new coordinates. The message says why."""


def initial_values(posterior: Posterior, point: Array) -> dict[str, Array]:
    """The values of the free variables at an unconstrained point ``(size,)``, to start a copy.

    Variables of ``pymc.dims`` are left out, since they take no initial values.
    """
    layout, values = posterior.variables(posterior.free_names)
    by_name = layout.unravel(values(point[None])[0])
    return {name: x for name, x in by_name.items() if not is_labelled(posterior.model[name])}


def check_same_posterior(old: Posterior, new: Posterior, change: ChangeOfVariables) -> None:
    """Raise ``NoCopyError`` unless the new density, with the change's Jacobian, is the old one.

    They are compared about the old mode, and at far points, which may be outside the support.
    """
    points = old.probes(cost=new.density().cost + old.original().cost)
    with np.errstate(all="ignore"):
        moved, log_det = change(points)
        while old.original().mismatch(points, np.c_[new.density().logp(moved) + log_det], False):
            # The fault may lie in how the copy is evaluated. Then ``run_pending_checks`` falls back
            # on a plainer way, and the comparison is repeated. If not, the copy itself differs.
            if new.run_pending_checks(moved[0], np.abs(moved[1] - moved[0])):
                raise NoCopyError("Its log density was not that of the model.")


@contextmanager
def copying() -> Iterator[None]:
    """Turn any failure to build a copy into a ``NoCopyError``, since the model itself works."""
    try:
        yield
    except NormalityError as error:
        raise NoCopyError(str(error)) from error
    except Exception as error:
        raise NoCopyError(f"It could not be built ({error_summary(error)}).") from error
