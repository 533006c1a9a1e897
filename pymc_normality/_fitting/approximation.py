"""Read a normal that the user brings: a (mean, covariance) pair or a pymc-extras fit."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from pytensor.graph.traversal import ancestors

from pymc_normality._core.alignment import Labels, axes_of, positions, same_labels
from pymc_normality._core.arguments import Container, Names
from pymc_normality._core.density import Array
from pymc_normality._core.layout import Layout
from pymc_normality._core.normal import AnyNormal, Normal
from pymc_normality._core.words import listed, name_list
from pymc_normality._errors import InputError
from pymc_normality._fitting.fit import Fit, check_scale, fit_marginalized, fit_posterior, refit
from pymc_normality._model.posterior import Posterior


class HasMoments(Protocol):
    """Such as the ``laplace`` of a report."""

    @property
    def mean(self) -> Array: ...

    @property
    def covariance(self) -> Array: ...


Approximation: TypeAlias = tuple[ArrayLike, ArrayLike] | HasMoments | Container | None


@dataclass(frozen=True, eq=False)
class Judged:
    """The normal under judgement, in the coordinates of ``fit.scale``.

    ``source`` is "mode", "given" or "fit_laplace". ``normal`` is None if the source is the mode
    and there is no regular one.
    """

    fit: Fit
    normal: AnyNormal | None
    source: str
    nothing_to_integrate: bool = False  # the nested normal was asked for, but there are no effects

    def require_normal(self) -> AnyNormal:
        if self.normal is None:
            raise self.fit.no_mode_error()
        return self.normal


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


def judged_normal(
    fit: Fit, approximation: Any, jacobian: bool, scale: str, rng: np.random.Generator
) -> Judged:
    """The normal that these arguments of ``diagnose`` ask for."""
    if approximation is None:
        fit = refit(fit, jacobian, scale, rng)
        return Judged(fit, fit.normal, "mode")
    if (group := _fit_group(approximation)) is not None:
        if scale != "unconstrained":
            raise ValueError("fit_laplace works on the unconstrained scale; leave out scale=.")
        layout = fit.posterior.layout()
        as_built = fit.posterior.graphs.client.as_built(layout)
        normal = _checked(*_from_pymc_extras(group, as_built), layout.labels)
        return Judged(refit(fit, False, scale, rng), normal, "fit_laplace")
    own, labels = getattr(approximation, "labels", None), fit.posterior.layout(scale).labels
    if hasattr(approximation, "mean") and hasattr(approximation, "covariance"):
        approximation = approximation.mean, approximation.covariance
    if not isinstance(approximation, tuple | list) or len(approximation) != 2:
        raise TypeError(
            "approximation must be a (mean, covariance) pair or the result of "
            f"pymc_extras.fit_laplace, not {type(approximation).__name__}."
        )
    normal = _checked(*_by_labels(approximation[0], approximation[1], own, labels), labels)
    return Judged(refit(fit, jacobian, scale, rng), normal, "given")


def effects_named(posterior: Posterior, marginalize: Names) -> list[str]:
    """The free variables that ``marginalize`` asks to integrate out, in the model's order."""
    free = posterior.free_names
    if marginalize is None:
        return []
    if isinstance(marginalize, str) and marginalize == "auto":
        return list(posterior.effects) if len(posterior.effects) < len(free) else []
    names = [posterior.graphs.client.behind(x) for x in name_list(marginalize, "marginalize")]
    for name in (name for name in names if name not in free):
        hint = f'Choose from {free}, or pass "auto".'
        if name in [x.name for x in posterior.model.deterministics]:
            behind = set(ancestors([posterior.model[name]]))
            made_of = [x for x in free if posterior.model[x] in behind]
            hint = f"It is a Deterministic of {listed(made_of)}: name the effects among those."
        raise InputError(
            f"marginalize has {name!r}, which is no free variable of the model. {hint}"
        )
    if set(names) == set(free):
        raise InputError(
            f"marginalize names every free variable ({listed(free)}), which leaves no outer "
            "parameter. Name only the effects, or leave it out to judge the joint normal."
        )
    return [name for name in free if name in names]


def check_nestable(marginalize: Names, scale: str, approximation: Approximation = None) -> None:
    """Refuse the options that do not apply to the nested normal."""
    if marginalize is not None and (scale != "unconstrained" or approximation is not None):
        other = "approximation=" if approximation is not None else f"scale={scale!r}"
        raise ValueError(
            f"{other} does not apply with marginalize=, which judges its own normal on the "
            "unconstrained scale. Leave one of them out."
        )


@dataclass(frozen=True, eq=False)
class Asked:
    """Which normal to judge. These are arguments of ``diagnose``, and are checked at once."""

    marginalize: Names = None
    jacobian: bool = True
    scale: str = "unconstrained"
    approximation: Approximation = None

    def __post_init__(self) -> None:
        check_scale(self.jacobian, self.scale)
        check_nestable(self.marginalize, self.scale, self.approximation)


def judged_as_asked(
    posterior: Posterior, asked: Asked, rng: np.random.Generator, earlier: Fit | None = None
) -> Judged:
    """Fit the posterior, unless there is an ``earlier`` fit, and take the normal to judge."""
    if effects := effects_named(posterior, asked.marginalize):
        fit = fit_marginalized(posterior, effects, asked.jacobian, rng)
        return Judged(fit, fit.normal, "mode")
    default = asked.jacobian and asked.scale == "unconstrained" and asked.approximation is None
    fit = earlier or fit_posterior(posterior, rng, sparse=default)
    judged = judged_normal(fit, asked.approximation, asked.jacobian, asked.scale, rng)
    return judged if asked.marginalize is None else replace(judged, nothing_to_integrate=True)
