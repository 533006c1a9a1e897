"""The step that every entry point shares: from a posterior to its modes and their normal.

``fit_posterior`` fits the joint normal and ``fit_marginalized`` the nested one. ``fit_for_draws``
fits whichever is the better start for sampling, and ``refit`` changes the scale or the Jacobian.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.errors import NormalityError
from pymc_normality._core.normal import MAX_DENSE, AnyNormal, Normal, gram_factor
from pymc_normality._core.text import listed
from pymc_normality._laplace.messages import irregular_reason
from pymc_normality._laplace.nested.fit import NestedFit
from pymc_normality._laplace.nested.from_model import hierarchy_of
from pymc_normality._laplace.nested.joint_mode import joint_mode
from pymc_normality._laplace.nested.refit import refit_nested
from pymc_normality._laplace.propriety import Propriety, check_propriety
from pymc_normality._laplace.search import (
    check_dense,
    default_effects,
    room_for_hierarchy,
    search_nested,
    search_nested_if_affordable,
    search_posterior,
)
from pymc_normality._model.graphs.model_graphs import SCALES
from pymc_normality._model.posterior import Posterior
from pymc_normality._optimize.bounds import Bounds
from pymc_normality._optimize.mode import FailedAscent, Mode
from pymc_normality._optimize.mode_search import ModeSearch
from pymc_normality._optimize.refine import LOOSE, refine_mode
from pymc_normality._optimize.regularity import Irregularity, explain
from pymc_normality._optimize.starts import SearchHints

MAX_DENSE_NESTED = 600  # parameters, up to which a hierarchy's normal is stored with a dense factor
DELTA_METHOD_STEP = 1e-4  # for its differences, in standard deviations


@dataclass(frozen=True, eq=False)
class Fit:
    """A posterior, its modes, and the Laplace approximation that was asked for.

    Attributes
    ----------
    posterior : Posterior
    mode_search : ModeSearch
        The joint modes of the true posterior in unconstrained coordinates, whatever was asked for.
    jacobian : bool
        Whether the maximised density has the transforms' Jacobian; False on the natural scale.
    scale : {"unconstrained", "natural"}
        The coordinates of the approximation.
    mode : Mode or None
        The approximation's centre and curvature, in the coordinates of ``scale``.
    irregularity : Irregularity or None
        Why there is no approximation.
    nested : NestedFit or None
        The true posterior with its effects integrated out, if that was tried.
    structured_normal : Normal, SparseNormal or None
        The nested normal, or a joint one that is too large for a ``Mode``. ``mode_search`` then has
        no modes, and ``mode`` is None.
    marginalized : tuple of str
        The names of the effects, if the nested normal was asked for.
    judged_nested : NestedFit or None
        The fit behind that normal. It is ``nested``, unless the Jacobian was left out or the mode
        had to be refined by the exact gradient.
    """

    posterior: Posterior
    mode_search: ModeSearch
    jacobian: bool
    scale: str
    mode: Mode | None
    irregularity: Irregularity | None
    nested: NestedFit | None = None
    structured_normal: AnyNormal | None = None
    marginalized: tuple[str, ...] = ()
    judged_nested: NestedFit | None = None

    @property
    def normal(self) -> AnyNormal | None:
        """The Laplace approximation, or None if there is an irregularity."""
        return self.mode.normal if self.mode else self.structured_normal

    @property
    def outer_names(self) -> list[str]:
        """The free variables that a nested normal does not integrate out; none for a joint one."""
        if not self.marginalized:
            return []
        return [x for x in self.posterior.free_names if x not in self.marginalized]

    @property
    def by_quadrature(self) -> bool:
        """Whether the nested normal stands in for Laplace's, whose marginal has no mode."""
        return bool(self.judged_nested and self.judged_nested.by_quadrature)

    @property
    def density(self) -> Density:
        """The density whose maximum is ``mode``."""
        return self.posterior.density(self.jacobian, self.scale)

    @property
    def target(self) -> Density:
        """The true posterior density in the coordinates of ``scale``."""
        return self.mode_search.density if self.scale == "unconstrained" else self.density

    @property
    def usable_nested(self) -> NestedFit | None:
        """The nested fit, if draws can start from it."""
        return self.nested if self.nested and not self.nested.irregularity else None

    @property
    def search_and_coordinates(self) -> tuple[ModeSearch, Array]:
        """The search of the joint density, and the indices of its coordinates: all of them."""
        return self.mode_search, np.arange(self.mode_search.density.size)

    @property
    def search_with_mass(self) -> tuple[ModeSearch, Array]:
        """The search whose peaks are where the mass is, and the indices of its coordinates.

        In a hierarchy that is the search of the marginal, since joint heights say little there. The
        exception is a nested fit with no single mode, beside a joint search that found several.
        """
        nested = self.usable_nested
        if nested and (nested.has_one_mode or len(self.mode_search.modes) < 2):
            return nested.search_and_coordinates
        return self.search_and_coordinates

    @cached_property
    def propriety(self) -> Propriety:
        """Whether the posterior's integral is finite."""
        return check_propriety(self.posterior, self.mode_search, self.nested)

    def require_mode(self) -> Mode:
        """The mode, or an error that says why there is none."""
        if self.mode is None:
            raise self.no_mode_error()
        return self.mode

    def no_mode_error(self) -> NormalityError:
        """The error that explains ``irregularity`` to the user."""
        assert self.irregularity is not None
        reason = irregular_reason(
            self.irregularity, self.posterior.traits, self.jacobian, nested=bool(self.marginalized)
        )
        return NormalityError(reason)


def fit_posterior(posterior: Posterior, rng: np.random.Generator, sparse: bool = False) -> Fit:
    """Fit the default normal: joint, unconstrained, and with the Jacobian.

    A hierarchy is searched in its outer parameters, which is where its mass is and far quicker. If
    ``sparse``, a large model may get a ``structured_normal`` and no ``mode``.
    """
    if not sparse:
        check_dense(posterior)
    return _fit_joint(posterior, search_nested_if_affordable(posterior, rng), rng, sparse)


def fit_for_draws(posterior: Posterior, rng: np.random.Generator) -> Fit:
    """Fit only what sampling needs. A hierarchy's draws need its nested fit, and no joint mode."""
    nested = search_nested_if_affordable(posterior, rng)
    if nested and not nested.irregularity:
        return _structured_fit(posterior, nested, nested.normal)
    return _fit_joint(posterior, nested, rng, sparse=True)


def fit_marginalized(
    posterior: Posterior, names: Sequence[str], jacobian: bool, rng: np.random.Generator
) -> Fit:
    """Fit the nested normal, with the variables of these names integrated out.

    Without ``jacobian`` the outer parameters lose theirs. The effects always keep it.
    """
    nested = search_nested(posterior, names, rng)
    if nested is None:
        raise _too_dense_error(posterior, names)
    judged_nested = nested
    if not (nested.irregularity or nested.why_no_mode):
        if jacobian:
            hierarchy = nested.hierarchy
        else:
            hierarchy, _ = hierarchy_of(posterior, names, False)
        with np.errstate(all="ignore"), room_for_hierarchy(hierarchy):
            judged_nested = refit_nested(nested, hierarchy, posterior.transformed)

    if irregularity := judged_nested.irregularity or judged_nested.why_no_mode:
        fit = _structured_fit(posterior, nested, irregularity)
    else:
        is_small = judged_nested.normal.mean.size <= MAX_DENSE_NESTED
        normal = judged_nested.normal.dense() if is_small else judged_nested.normal
        fit = replace(_structured_fit(posterior, nested, normal), judged_nested=judged_nested)
    return replace(fit, jacobian=bool(jacobian), marginalized=tuple(names))


def _fit_joint(
    posterior: Posterior, nested: NestedFit | None, rng: np.random.Generator, sparse: bool
) -> Fit:
    """Fit the joint normal: by way of the nested fit if that serves, or else by a dense search."""
    size = posterior.initial_point.size
    if nested and not nested.irregularity and (size > MAX_DENSE_NESTED or nested.has_one_mode):
        fit = _fit_joint_from_nested(posterior, nested, sparse)
        if fit is not None:
            return fit
    if size > MAX_DENSE:
        if nested is None or nested.irregularity is None:
            raise _too_dense_error(posterior, default_effects(posterior) or posterior.free_names)
        return _structured_fit(posterior, nested, nested.irregularity)
    mode_search = search_posterior(posterior, posterior.density, rng)
    return _default_fit(posterior, nested, mode_search)


def _fit_joint_from_nested(posterior: Posterior, nested: NestedFit, sparse: bool) -> Fit | None:
    """The fit at the joint mode uphill of the nested one; None if a dense Hessian rejects it."""
    with np.errstate(all="ignore"), room_for_hierarchy(nested.hierarchy):
        joint = joint_mode(nested, posterior.transformed)
    stays_sparse = sparse and posterior.initial_point.size > MAX_DENSE_NESTED
    if isinstance(joint, Irregularity) or stays_sparse:
        return _structured_fit(posterior, nested, joint)
    mode = refine_mode(
        posterior.density(), joint.mean, joint.dense().factor, near=True, tolerances=LOOSE
    )
    if isinstance(mode, FailedAscent):
        return None
    return _default_fit(posterior, nested, known_mode_search(posterior, modes=[mode]))


def _default_fit(posterior: Posterior, nested: NestedFit | None, mode_search: ModeSearch) -> Fit:
    """The unconstrained fit with the Jacobian, whose mode or irregularity is the search's."""
    return Fit(
        posterior,
        mode_search,
        jacobian=True,
        scale="unconstrained",
        mode=mode_search.mode,
        irregularity=mode_search.irregularity,
        nested=nested,
    )


def _structured_fit(
    posterior: Posterior, nested: NestedFit, outcome: AnyNormal | Irregularity
) -> Fit:
    """A default fit with no ``Mode``, from a hierarchy's normal or the reason why it has none."""
    if isinstance(outcome, Irregularity):
        return _default_fit(posterior, nested, known_mode_search(posterior, irregularity=outcome))
    return replace(
        _default_fit(posterior, nested, known_mode_search(posterior)), structured_normal=outcome
    )


def known_mode_search(posterior: Posterior, **known: Any) -> ModeSearch:
    """A ``ModeSearch`` of the joint density that was never run, with the fields that are known."""
    size = posterior.initial_point.size
    hints = SearchHints(posterior.transformed, posterior.periodic, np.zeros(size, bool))
    return ModeSearch(
        posterior.density(), posterior.initial_point, hints, Bounds.none(size), **known
    )


def _too_dense_error(posterior: Posterior, names: Sequence[str]) -> NormalityError:
    """The error for variables whose Hessian is too dense for them to be integrated out."""
    size = posterior.initial_point.size
    remedy = "Leave out marginalize" if size <= MAX_DENSE else "Use fewer of them"
    return NormalityError(
        f"The model has {size:,} parameters, and the Hessian of "
        f"{listed([repr(x) for x in names])} is dense. The limit is then {MAX_DENSE:,} parameters "
        "for the joint normal. Only some hundreds of such effects can be integrated out, and fewer "
        f"if the data are many. {remedy}, or use pm.sample."
    )


def refit(fit: Fit, jacobian: bool, scale: str, rng: np.random.Generator) -> Fit:
    """The joint Laplace approximation of the same posterior with this Jacobian and scale.

    If ``fit`` has those already, it is returned as it is.
    """
    check_scale(jacobian, scale)
    posterior = fit.posterior
    jacobian = bool(jacobian) and scale == "unconstrained"
    if (jacobian, scale) == (fit.jacobian, fit.scale):
        return fit
    posterior.example(scale)  # refuses a variable that has no density on this scale
    mode_search = fit.mode_search
    if not jacobian and posterior.has_transforms:
        mode_search = search_posterior(posterior, lambda: posterior.density(jacobian=False), rng)
    mode = mode_search.mode
    irregularity = mode_search.irregularity
    if scale == "natural" and mode is not None:
        mode, irregularity = _natural_mode(posterior, mode)
    return replace(fit, jacobian=jacobian, scale=scale, mode=mode, irregularity=irregularity)


def check_scale(jacobian: bool, scale: str) -> None:
    """Refuse values of these two arguments that the user may not pass."""
    if scale not in SCALES:
        raise ValueError(f"scale must be one of {SCALES}, not {scale!r}.")
    if not isinstance(jacobian, bool | np.bool_):
        raise TypeError(f"jacobian must be True or False, not {jacobian!r}.")


def _natural_mode(
    posterior: Posterior, unconstrained: Mode
) -> tuple[Mode | None, Irregularity | None]:
    """The mode on the natural scale, or why it is irregular there.

    It is the same point as the ``unconstrained`` mode without the Jacobian, with other derivatives.
    """
    density = posterior.density(scale="natural")
    guess = convert_normal(posterior, unconstrained.normal, "unconstrained", "natural")
    mode = refine_mode(density, guess.mean, guess.factor)
    if isinstance(mode, FailedAscent):
        return None, explain(density, mode, np.zeros(density.size, dtype=bool))
    return mode, None


def convert_normal(posterior: Posterior, normal: Normal, source: str, target: str) -> Normal:
    """A normal on the scale ``source``, converted to the scale ``target`` by the delta method."""
    if source == target:
        return normal
    size = normal.mean.size
    step = DELTA_METHOD_STEP
    z = np.vstack([np.zeros(size), step * np.eye(size), -step * np.eye(size)])
    points = posterior.convert(normal.points(z), source, target)
    ahead = points[1 : size + 1]
    behind = points[size + 1 :]
    return Normal(points[0], gram_factor((ahead - behind) / (2 * step)))


def refuse_improper(fit: Fit) -> None:
    """Raise an error if the posterior has been proved improper."""
    if fit.propriety.is_improper:
        cause = fit.posterior.graphs.client.in_users_names(fit.propriety.check.reason)
        raise NormalityError(
            f"There are no draws of a posterior that appears to be improper. {cause} If you know "
            "it to be proper, use pm.sample."
        )
