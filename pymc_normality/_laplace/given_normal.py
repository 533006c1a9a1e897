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

MAX_ASYMMETRY = 1e-5  # between a correlation and its mirror image
CULPRIT_SHARE = 0.3  # of an eigenvector's largest entry, above which a coordinate is named


class HasMoments(Protocol):
    """An object that has a mean and a covariance, such as the ``laplace`` of a report."""

    @property
    def mean(self) -> Array: ...

    @property
    def covariance(self) -> Array: ...


ApproximationLike: TypeAlias = tuple[ArrayLike, ArrayLike] | HasMoments | Container | None


def normal_from_moments(approximation: Any, labels: list[str]) -> Normal:
    """The normal of a (mean, covariance) pair or a ``HasMoments``, in the order of ``labels``."""
    given_labels = getattr(approximation, "labels", None)
    if hasattr(approximation, "mean") and hasattr(approximation, "covariance"):
        approximation = approximation.mean, approximation.covariance
    if not isinstance(approximation, tuple | list) or len(approximation) != 2:
        raise TypeError(
            "approximation must be a (mean, covariance) pair or the result of "
            f"pymc_extras.fit_laplace, not {type(approximation).__name__}."
        )
    mean, covariance = _reordered(approximation[0], approximation[1], given_labels, labels)
    return _validated_normal(mean, covariance, labels)


def _reordered(
    mean: Any, covariance: Any, given_labels: Labels, labels: list[str]
) -> tuple[Any, Any]:
    """The moments in the order of ``labels``, if they are labelled with those; else unchanged.

    A plain array takes ``given_labels``. An axis without these labels follows the first that has
    them.
    """
    plain_axis = (None, given_labels)
    axes = [*(axes_of(mean) or [plain_axis]), *(axes_of(covariance) or [plain_axis] * 2)]
    orders = [
        positions(labels, axis_labels) if same_labels(labels, axis_labels) else None
        for _, axis_labels in axes
    ]
    first = next((order for order in orders if order is not None), None)
    if first is None:
        return mean, covariance
    size = first.size
    if (np.shape(mean), np.shape(covariance)) != ((size,), (size, size)):
        return mean, covariance
    entries, rows, columns = (first if order is None else order for order in orders)
    return np.asarray(mean)[entries], np.asarray(covariance)[np.ix_(rows, columns)]


def pymc_extras_group(approximation: Any) -> Any:
    """The ``fit`` group of an InferenceData or DataTree, that group itself, or None."""
    for group in (approximation, getattr(approximation, "fit", None)):
        if "mean_vector" in getattr(group, "data_vars", ()):
            return group
    return None


def normal_from_pymc_extras(group: Any, layout: Layout, labels: list[str]) -> Normal:
    """The normal in the ``fit`` group of ``pymc_extras.fit_laplace``, in the order of ``layout``.

    ``layout`` names the coordinates as the PyMC model does, and ``labels`` as messages should.
    """
    if "covariance_matrix" not in group.data_vars:
        raise InputError("This fit has no covariance_matrix. Use pymc_extras.fit_laplace.")
    mean = group["mean_vector"]
    covariance = group["covariance_matrix"].transpose("rows", "columns")
    rows = _pymc_extras_positions([str(x) for x in covariance["rows"].values], layout)
    columns = _pymc_extras_positions([str(x) for x in covariance["columns"].values], layout)
    return _validated_normal(mean.values[rows], covariance.values[np.ix_(rows, columns)], labels)


def _pymc_extras_labels(layout: Layout) -> list[str]:
    """The coordinates' labels as pymc-extras writes them.

    Unlike ArviZ's, they have no spaces and always count from zero.
    """
    labels = []
    for variable in layout.variables:
        axes = (range(len(x)) if isinstance(x, range) else x for x in variable.coords)
        for index in product(*axes):
            suffix = f"[{','.join(map(str, index))}]" if variable.shape else ""
            labels.append(variable.name + suffix)
    return labels


def _pymc_extras_positions(given: list[str], layout: Layout) -> list[int]:
    """The position of each coordinate among the ``given`` labels. Repeated labels go in order."""
    wanted = _pymc_extras_labels(layout)
    places: dict[str, list[int]] = {}
    for i, label in enumerate(given):
        places.setdefault(label, []).append(i)
    missing = [label for label in wanted if label not in places]
    if missing or len(given) != len(wanted):
        extra = listed(sorted(set(given) - set(wanted))) or "nothing"
        raise InputError(
            f"This fit_laplace result is not of this model: it lacks {listed(missing) or 'nothing'}"
            f" and has {extra} besides. Fit the same model, or pass (mean, covariance)."
        )
    return [places[label].pop(0) for label in wanted]


def _validated_normal(mean: Any, covariance: Any, labels: list[str]) -> Normal:
    """The normal with these moments, or an error that says what is wrong with them."""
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
    if np.abs(correlation - correlation.T).max() > MAX_ASYMMETRY:
        raise InputError(
            "The approximation's covariance is not symmetric. Is it a Cholesky factor?"
        )
    try:
        return Normal(mean, sd[:, None] * np.linalg.cholesky((correlation + correlation.T) / 2))
    except np.linalg.LinAlgError:
        _, eigenvectors = np.linalg.eigh(correlation)
        loadings = np.abs(eigenvectors[:, 0])  # of the least eigenvalue
        culprits = np.flatnonzero(loadings > CULPRIT_SHARE * loadings.max())
        names = listed([labels[i] for i in culprits])
        raise InputError(
            f"The approximation's covariance is not positive definite in {names}, so it describes "
            "no normal. Leave out approximation= to judge the inverse Hessian."
        ) from None
