"""Choose the normal to judge: the joint one, the nested one, or one that the user brings."""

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
    normal_from_moments,
    normal_from_pymc_extras,
    pymc_extras_group,
)
from pymc_normality._model.posterior import Posterior


@dataclass(frozen=True, eq=False)
class Approximation:
    """The normal that is to be judged, with the fit of the posterior that it approximates.

    Attributes
    ----------
    fit : Fit
    normal : Normal, SparseNormal or None
        In the coordinates of ``fit.scale``. None if the source is the mode, and that is irregular.
    source : {"mode", "given", "fit_laplace"}
        Whether the normal is the fit's, the user's mean and covariance, or a pymc-extras result.
    nothing_to_integrate : bool
        Whether the nested normal was asked for in a model that has no effects, or nothing else.
    is_unfinished : bool
        Whether the search for modes was interrupted, so that the fit knows of none.
    """

    fit: Fit
    normal: AnyNormal | None
    source: str
    nothing_to_integrate: bool = False
    is_unfinished: bool = False

    def require_normal(self) -> AnyNormal:
        """The normal, or an error that says why there is none."""
        if self.normal is None:
            raise self.fit.no_mode_error()
        return self.normal


@dataclass(frozen=True, eq=False)
class ApproximationOptions:
    """The arguments of ``diagnose`` that say which normal to judge. They are checked at once."""

    marginalize: Names = None
    jacobian: bool = True
    scale: str = "unconstrained"
    approximation: ApproximationLike = None

    def __post_init__(self) -> None:
        check_scale(self.jacobian, self.scale)
        _check_nestable(self.marginalize, self.scale, self.approximation)


def _check_nestable(marginalize: Names, scale: str, approximation: ApproximationLike) -> None:
    """Refuse the options that do not apply to the nested normal."""
    if marginalize is not None and (scale != "unconstrained" or approximation is not None):
        other = "approximation=" if approximation is not None else f"scale={scale!r}"
        raise ValueError(
            f"{other} does not apply with marginalize=, which judges its own normal on the "
            "unconstrained scale. Leave one of them out."
        )


def approximate(
    posterior: Posterior,
    requested: ApproximationOptions,
    rng: np.random.Generator,
    earlier: Fit | None = None,
) -> Approximation:
    """Fit the posterior, and take the normal that is requested.

    An ``earlier`` fit saves the search, unless effects are to be integrated out.
    """
    if effects := effects_named(posterior, requested.marginalize):
        fit = fit_marginalized(posterior, effects, requested.jacobian, rng)
        return Approximation(fit, fit.normal, "mode")
    # Only the default normal can do without a dense Hessian.
    is_default = (
        requested.jacobian
        and requested.scale == "unconstrained"
        and requested.approximation is None
    )
    fit = earlier or fit_posterior(posterior, rng, sparse=is_default)
    approximation = select_normal(
        fit, requested.approximation, requested.jacobian, requested.scale, rng
    )
    if requested.marginalize is not None and not posterior.graphs.discrete:
        return replace(approximation, nothing_to_integrate=True)
    return approximation


def select_normal(
    fit: Fit, approximation: Any, jacobian: bool, scale: str, rng: np.random.Generator
) -> Approximation:
    """The normal that these arguments of ``diagnose`` ask for, with the fit redone to match."""
    if approximation is None:
        fit = refit(fit, jacobian, scale, rng)
        return Approximation(fit, fit.normal, "mode")
    group = pymc_extras_group(approximation)
    if group is None:
        normal = normal_from_moments(approximation, fit.posterior.layout(scale).labels)
        return Approximation(refit(fit, jacobian, scale, rng), normal, "given")
    if scale != "unconstrained":
        raise ValueError("fit_laplace works on the unconstrained scale; leave out scale=.")
    layout = fit.posterior.layout()
    with_library_names = fit.posterior.graphs.client.with_library_names(layout)
    normal = normal_from_pymc_extras(group, with_library_names, layout.labels)
    return Approximation(refit(fit, jacobian=False, scale=scale, rng=rng), normal, "fit_laplace")


def effects_named(posterior: Posterior, marginalize: Names) -> list[str]:
    """The free variables that ``marginalize`` asks to integrate out, in the model's order."""
    free = posterior.free_names
    if marginalize is None:
        return []
    if isinstance(marginalize, str) and marginalize == "auto":
        return list(posterior.effects) if len(posterior.effects) < len(free) else []
    names = [posterior.graphs.client.hidden_name(x) for x in name_list(marginalize, "marginalize")]
    discrete = [rv.name for rv in posterior.graphs.discrete]  # which are summed out in any case
    for name in names:
        if name not in free + discrete:
            raise _not_free_error(posterior, name)
    if set(names) >= set(free):
        raise InputError(
            f"marginalize names every free variable ({listed(free)}), which leaves no outer "
            "parameter. Name only the effects, or leave it out to judge the joint normal."
        )
    return [name for name in free if name in names]


def _not_free_error(posterior: Posterior, name: str) -> InputError:
    """The error for a name in ``marginalize`` that is no free variable, with what to name."""
    free = posterior.free_names
    if name in [x.name for x in posterior.model.deterministics]:
        inputs = set(ancestors([posterior.model[name]]))
        free_inputs = [x for x in free if posterior.model[x] in inputs]
        hint = f"It is a Deterministic of {listed(free_inputs)}: name the effects among those."
    else:
        hint = f'Choose from {free}, or pass "auto".'
    return InputError(f"marginalize has {name!r}, which is no free variable of the model. {hint}")
