"""Read a normal that the user brings: a (mean, covariance) pair or a pymc-extras fit."""

from itertools import product
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pymc_normality._core.alignment import Labels, axes_of, positions, same_labels
from pymc_normality._core.arguments import Container
from pymc_normality._core.density import Array
from pymc_normality._core.errors import InputError
from pymc_normality._core.layout import Layout
from pymc_normality._core.normal import Normal
from pymc_normality._core.text import listed


class HasMoments(Protocol):
    """Such as the ``laplace`` of a report."""

    @property
    def mean(self) -> Array: ...

    @property
    def covariance(self) -> Array: ...


ApproximationLike: TypeAlias = tuple[ArrayLike, ArrayLike] | HasMoments | Container | None


def _fit_group(approximation: Any) -> Any:
    """The ``fit`` group of an InferenceData or DataTree, that group itself, or None."""
    for group in (approximation, getattr(approximation, "fit", None)):
        if "mean_vector" in getattr(group, "data_vars", ()):
            return group
    return None


def _positions(found: list[str], layout: Layout) -> list[int]:
    """Where each of our coordinates is among pymc-extras' labels, which have no spaces."""
    wanted = [
        f"{v.name}[{','.join(map(str, at))}]" if v.shape else v.name
        for v in layout.variables
        # Unlike ArviZ, it always counts from zero.
        for at in product(*(range(len(x)) if isinstance(x, range) else x for x in v.coords))
    ]
    places: dict[str, list[int]] = {}
    for i, label in enumerate(found):
        places.setdefault(label, []).append(i)
    missing = [label for label in wanted if label not in places]
    if missing or len(found) != len(wanted):
        extra = listed(sorted(set(found) - set(wanted))) or "nothing"
        raise InputError(
            f"This fit_laplace result is not of this model: it lacks {listed(missing) or 'nothing'}"
            f" and has {extra} besides. Fit the same model, or pass (mean, covariance)."
        )
    return [places[label].pop(0) for label in wanted]


def _from_pymc_extras(group: Any, layout: Layout) -> tuple[Array, Array]:
    if "covariance_matrix" not in group.data_vars:
        raise InputError("This fit has no covariance_matrix. Use pymc_extras.fit_laplace.")
    mean, covariance = group["mean_vector"], group["covariance_matrix"].transpose("rows", "columns")
    rows, columns = (
        _positions([str(label) for label in covariance[dim].values], layout)
        for dim in ("rows", "columns")
    )
    return mean.values[rows], covariance.values[np.ix_(rows, columns)]


def _by_labels(mean: Any, covariance: Any, own: Labels, labels: list[str]) -> tuple[Any, Any]:
    """The moments in the order of ``labels``, if they have the same ones or ``own`` says so.

    An axis with no labels follows the first that has them.
    """
    axes = [*(axes_of(mean) or [(None, own)]), *(axes_of(covariance) or [(None, own)] * 2)]
    orders = [positions(labels, at) if same_labels(labels, at) else None for _, at in axes]
    first = next((x for x in orders if x is not None), None)
    if first is None or (np.shape(mean), np.shape(covariance)) != (first.shape, first.shape * 2):
        return mean, covariance
    entries, rows, columns = (first if x is None else x for x in orders)
    return np.asarray(mean)[entries], np.asarray(covariance)[np.ix_(rows, columns)]


def _checked(mean: Any, covariance: Any, labels: list[str]) -> Normal:
    size = len(labels)
    try:
        mean = np.atleast_1d(np.array(mean, dtype=float))
        covariance = np.atleast_2d(np.array(covariance, dtype=float))
    except (TypeError, ValueError) as error:
        raise TypeError("The mean and covariance of an approximation must be arrays.") from error
    if mean.shape != (size,) or covariance.shape != (size, size):
        raise InputError(
            f"The approximation needs a mean of shape ({size},) and a covariance of shape "
            f"({size}, {size}), for {listed(labels)} in that order; it has {mean.shape} and "
            f"{covariance.shape}."
        )
    bad = ~np.isfinite(mean) | ~np.isfinite(covariance).all(axis=1) | ~(np.diag(covariance) > 0)
    if bad.any():
        raise InputError(
            "The approximation needs finite numbers and positive variances; check "
            f"{listed([labels[i] for i in np.flatnonzero(bad)])}."
        )
    sd = np.sqrt(np.diag(covariance))
    correlation = covariance / sd / sd[:, None]
    if np.abs(correlation - correlation.T).max() > 1e-5:
        raise InputError(
            "The approximation's covariance is not symmetric. Is it a Cholesky factor?"
        )
    try:
        return Normal(mean, sd[:, None] * np.linalg.cholesky((correlation + correlation.T) / 2))
    except np.linalg.LinAlgError:
        flattest = np.abs(np.linalg.eigh(correlation)[1][:, 0])
        names = listed([labels[i] for i in np.flatnonzero(flattest > 0.3 * flattest.max())])
        raise InputError(
            f"The approximation's covariance is not positive definite in {names}, so it describes "
            "no normal. Leave out approximation= to judge the inverse Hessian."
        ) from None
