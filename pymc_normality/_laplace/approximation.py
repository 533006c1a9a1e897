"""Read a normal that the user brings: a (mean, covariance) pair or a pymc-extras fit."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_normality._core.arguments import Names
from pymc_normality._core.errors import InputError
from pymc_normality._core.normal import AnyNormal
from pymc_normality._core.text import listed, name_list
from pymc_normality._laplace.fit import Fit, check_scale, fit_marginalized, fit_posterior, refit
from pymc_normality._laplace.given_normal import (
    ApproximationLike,
    _by_labels,
    _checked,
    _fit_group,
    _from_pymc_extras,
)
from pymc_normality._model.posterior import Posterior


@dataclass(frozen=True, eq=False)
class Approximation:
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


def select_normal(
    fit: Fit, approximation: Any, jacobian: bool, scale: str, rng: np.random.Generator
) -> Approximation:
    """The normal that these arguments of ``diagnose`` ask for."""
    if approximation is None:
        fit = refit(fit, jacobian, scale, rng)
        return Approximation(fit, fit.normal, "mode")
    if (group := _fit_group(approximation)) is not None:
        if scale != "unconstrained":
            raise ValueError("fit_laplace works on the unconstrained scale; leave out scale=.")
        layout = fit.posterior.layout()
        as_built = fit.posterior.graphs.client.as_built(layout)
        normal = _checked(*_from_pymc_extras(group, as_built), layout.labels)
        return Approximation(refit(fit, False, scale, rng), normal, "fit_laplace")
    own, labels = getattr(approximation, "labels", None), fit.posterior.layout(scale).labels
    if hasattr(approximation, "mean") and hasattr(approximation, "covariance"):
        approximation = approximation.mean, approximation.covariance
    if not isinstance(approximation, tuple | list) or len(approximation) != 2:
        raise TypeError(
            "approximation must be a (mean, covariance) pair or the result of "
            f"pymc_extras.fit_laplace, not {type(approximation).__name__}."
        )
    normal = _checked(*_by_labels(approximation[0], approximation[1], own, labels), labels)
    return Approximation(refit(fit, jacobian, scale, rng), normal, "given")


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


def check_nestable(marginalize: Names, scale: str, approximation: ApproximationLike = None) -> None:
    """Refuse the options that do not apply to the nested normal."""
    if marginalize is not None and (scale != "unconstrained" or approximation is not None):
        other = "approximation=" if approximation is not None else f"scale={scale!r}"
        raise ValueError(
            f"{other} does not apply with marginalize=, which judges its own normal on the "
            "unconstrained scale. Leave one of them out."
        )


@dataclass(frozen=True, eq=False)
class ApproximationOptions:
    """Which normal to judge. These are arguments of ``diagnose``, and are checked at once."""

    marginalize: Names = None
    jacobian: bool = True
    scale: str = "unconstrained"
    approximation: ApproximationLike = None

    def __post_init__(self) -> None:
        check_scale(self.jacobian, self.scale)
        check_nestable(self.marginalize, self.scale, self.approximation)


def approximate(
    posterior: Posterior,
    requested: ApproximationOptions,
    rng: np.random.Generator,
    earlier: Fit | None = None,
) -> Approximation:
    """Fit the posterior, unless there is an ``earlier`` fit, and take the normal to judge."""
    if effects := effects_named(posterior, requested.marginalize):
        fit = fit_marginalized(posterior, effects, requested.jacobian, rng)
        return Approximation(fit, fit.normal, "mode")
    default = (
        requested.jacobian
        and requested.scale == "unconstrained"
        and requested.approximation is None
    )
    fit = earlier or fit_posterior(posterior, rng, sparse=default)
    approximation = select_normal(
        fit, requested.approximation, requested.jacobian, requested.scale, rng
    )
    return (
        approximation
        if requested.marginalize is None
        else replace(approximation, nothing_to_integrate=True)
    )
