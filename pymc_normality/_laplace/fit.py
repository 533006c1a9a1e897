"""The step that every entry point shares: from a model or a report to densities and modes."""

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
from pymc_normality._laplace.nested.fit import NestedFit, refit_nested
from pymc_normality._laplace.nested.from_model import hierarchy_of
from pymc_normality._laplace.nested.joint_mode import joint_mode
from pymc_normality._laplace.propriety import Propriety, check_propriety
from pymc_normality._laplace.search import (
    check_dense,
    room_to_nest,
    search_nested,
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

MAX_DENSE_NESTED = 600  # parameters, up to which a hierarchy's normal is held with its factor
MANY = 1200  # parameters, beyond which any model is tried for a sparse Hessian
MAX_OUTER = (
    150  # outer parameters; each Hessian of their marginal solves twice as many inner problems
)
NESTED_WORK = 2e7  # array elements for one Newton step, at which a thousand draws take a minute


@dataclass(frozen=True, eq=False)
class Fit:
    """A posterior, its modes, and the Laplace approximation that was asked for.

    Attributes
    ----------
    posterior : Posterior
    mode_search : ModeSearch
        The modes of the true posterior in unconstrained coordinates, whatever was asked for.
    jacobian, scale
        Which Laplace approximation; ``jacobian`` is False on the natural scale.
    mode : Mode or None
        Its centre and curvature, in the coordinates of ``scale``.
    irregularity : Irregularity or None
        Why there is no such mode.
    nested : NestedFit or None
        The true posterior with its effects integrated out, if that was tried.
    structured_normal : normal or None
        The nested normal, or a joint one that is too large for a ``Mode``. The landscape then has
        no modes, and ``mode`` is None.
    marginalized : tuple of str
        The effects, if the nested normal was asked for.
    outer : NestedFit or None
        The fit behind that normal, which is ``nested`` unless the Jacobian was left out.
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
    outer: NestedFit | None = None

    @property
    def normal(self) -> AnyNormal | None:
        return self.mode.normal if self.mode else self.structured_normal

    @property
    def outer_names(self) -> list[str]:
        """The variables that a nested normal keeps; none for a joint one."""
        return (
            [x for x in self.posterior.free_names if x not in self.marginalized]
            if self.marginalized
            else []
        )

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
    def searched(self) -> tuple[ModeSearch, Array]:
        """The joint landscape, and its coordinates, which are all."""
        return self.mode_search, np.arange(self.mode_search.density.size)

    @property
    def mass(self) -> tuple[ModeSearch, Array]:
        """The landscape whose peaks are where the mass is, and its coordinates.

        In a hierarchy it is that of the outer parameters, since joint heights say little there.
        """
        nested = self.usable_nested
        if nested and (nested.has_one_mode or len(self.mode_search.modes) < 2):
            return nested.searched
        return self.searched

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
        assert self.irregularity is not None
        return NormalityError(
            irregular_reason(
                self.irregularity, self.posterior.traits, self.jacobian, bool(self.marginalized)
            )
        )


def carry(posterior: Posterior, normal: Normal, source: str, target: str) -> Normal:
    """The normal on the other scale, by the delta method."""
    if source == target:
        return normal
    step, size = 1e-4, normal.mean.size
    z = np.vstack([np.zeros(size), step * np.eye(size), -step * np.eye(size)])
    points = posterior.convert(normal.points(z), source, target)
    return Normal(points[0], gram_factor((points[1 : size + 1] - points[size + 1 :]) / (2 * step)))


def natural_mode(
    posterior: Posterior, density: Density, unconstrained: Mode
) -> tuple[Mode | None, Irregularity | None]:
    """The same maximum as found without the Jacobian, with derivatives on the natural scale."""
    guess = carry(posterior, unconstrained.normal, "unconstrained", "natural")
    found = refine_mode(density, guess.mean, guess.factor)
    if isinstance(found, FailedAscent):
        return None, explain(density, found, np.zeros(density.size, dtype=bool))
    return found, None


def check_scale(jacobian: bool, scale: str) -> None:
    if scale not in SCALES:
        raise ValueError(f"scale must be one of {SCALES}, not {scale!r}.")
    if not isinstance(jacobian, bool | np.bool_):
        raise TypeError(f"jacobian must be True or False, not {jacobian!r}.")


def unsearched(posterior: Posterior, **found: Any) -> ModeSearch:
    """The joint density's landscape, with what was learnt of it without a search of its own."""
    none = np.zeros(posterior.initial_point.size, bool)
    hints = SearchHints(posterior.transformed, posterior.periodic, none)
    return ModeSearch(
        posterior.density(), posterior.initial_point, hints, Bounds.none(none.size), **found
    )


def _structured(posterior: Posterior, nested: NestedFit, found: AnyNormal | Irregularity) -> Fit:
    why, normal = (found, None) if isinstance(found, Irregularity) else (None, found)
    mode_search = unsearched(posterior, irregularity=why)
    return Fit(posterior, mode_search, True, "unconstrained", None, why, nested, normal)


def _too_dense(posterior: Posterior, names: Sequence[str]) -> NormalityError:
    size = posterior.initial_point.size
    remedy = "Leave out marginalize" if size <= MAX_DENSE else "Use fewer of them"
    return NormalityError(
        f"The model has {size:,} parameters, and the Hessian of "
        f"{listed([repr(x) for x in names])} is dense. The limit is then {MAX_DENSE:,} parameters "
        "for the joint normal. Only some hundreds of such effects can be integrated out, and fewer "
        f"if the data are many. {remedy}, or use pm.sample."
    )


def _to_integrate(posterior: Posterior) -> list[str]:
    """The effects; in a large model also any other long array, in case its Hessian is sparse."""
    layout = posterior.named_layout
    long = [v.name for v in layout.variables if v.size > MAX_OUTER] if layout.size > MANY else []
    return [v.name for v in layout.variables if v.name in posterior.effects or v.name in long]


def _nested_for(posterior: Posterior, rng: np.random.Generator) -> NestedFit | None:
    """The nested fit that serves a joint normal, if the model has one and it is worth the work."""
    names, size = _to_integrate(posterior), posterior.initial_point.size
    outer = sum(v.size for v in posterior.named_layout.variables if v.name not in names)
    if not names or outer > (MAX_OUTER if size <= MAX_DENSE else MAX_DENSE // 5):
        return None
    dense_work = size * (posterior.density().cost + size**2 / 16)  # of one dense Hessian
    return search_nested(
        posterior, names, rng, max(NESTED_WORK, dense_work / 20) if size <= MAX_DENSE else np.inf
    )


def fit_posterior(posterior: Posterior, rng: np.random.Generator, sparse: bool = False) -> Fit:
    """The default fit: unconstrained, with the Jacobian. With ``sparse`` it need have no ``Mode``.

    A hierarchy is searched in its outer parameters, which is where its mass is and far quicker.
    """
    if not sparse:
        check_dense(posterior)
    return _joint(posterior, _nested_for(posterior, rng), rng, sparse)


def fit_for_draws(posterior: Posterior, rng: np.random.Generator) -> Fit:
    """Draws of a hierarchy start from its nested fit, so its joint mode is not looked for."""
    nested = _nested_for(posterior, rng)
    if nested and not nested.irregularity:
        return _structured(posterior, nested, nested.normal)
    return _joint(posterior, nested, rng, sparse=True)


def _joint(
    posterior: Posterior, nested: NestedFit | None, rng: np.random.Generator, sparse: bool
) -> Fit:
    size = posterior.initial_point.size
    if nested and not nested.irregularity and (size > MAX_DENSE_NESTED or nested.has_one_mode):
        with np.errstate(all="ignore"), room_to_nest(nested.regular[0].hierarchy):
            joint = joint_mode(nested, posterior.transformed)
        if isinstance(joint, Irregularity) or (sparse and size > MAX_DENSE_NESTED):
            return _structured(posterior, nested, joint)
        if isinstance(
            mode := refine_mode(
                posterior.density(), joint.mean, joint.dense().factor, near=True, precision=LOOSE
            ),
            Mode,
        ):
            mode_search = unsearched(posterior, modes=[mode])
            return Fit(posterior, mode_search, True, "unconstrained", mode, None, nested)
    if size > MAX_DENSE:
        if nested is None or nested.irregularity is None:
            raise _too_dense(posterior, _to_integrate(posterior) or posterior.free_names)
        return _structured(posterior, nested, nested.irregularity)
    found = search_posterior(posterior, posterior.density, rng)
    return Fit(posterior, found, True, "unconstrained", found.mode, found.irregularity, nested)


def fit_marginalized(
    posterior: Posterior, names: Sequence[str], jacobian: bool, rng: np.random.Generator
) -> Fit:
    """The nested normal, with these effects integrated out."""
    if (nested := search_nested(posterior, names, rng)) is None:
        raise _too_dense(posterior, names)
    outer = nested
    if not (nested.irregularity or nested.why_no_mode):
        hierarchy = (
            nested.regular[0].hierarchy if jacobian else hierarchy_of(posterior, names, False)[0]
        )
        with np.errstate(all="ignore"), room_to_nest(hierarchy):
            outer = refit_nested(nested, hierarchy, posterior.transformed)
    found: AnyNormal | Irregularity = outer.irregularity or outer.why_no_mode or outer.normal
    if not isinstance(found, Irregularity) and found.mean.size <= MAX_DENSE_NESTED:
        found = found.dense()
    fit = _structured(posterior, nested, found)
    return replace(
        fit,
        jacobian=bool(jacobian),
        marginalized=tuple(names),
        outer=outer if fit.structured_normal else None,
    )


def refit(fit: Fit, jacobian: bool, scale: str, rng: np.random.Generator) -> Fit:
    """Another Laplace approximation of the same posterior."""
    check_scale(jacobian, scale)
    posterior, jacobian = fit.posterior, bool(jacobian) and scale == "unconstrained"
    if (jacobian, scale) == (fit.jacobian, fit.scale):
        return fit
    posterior.example(scale)  # refuses a variable that has no density on this scale
    found = fit.mode_search
    if not jacobian and posterior.has_transforms:
        found = search_posterior(posterior, lambda: posterior.density(jacobian=False), rng)
    mode, irregularity = found.mode, found.irregularity
    if scale == "natural" and mode is not None:
        mode, irregularity = natural_mode(posterior, posterior.density(scale=scale), mode)
    return replace(fit, jacobian=jacobian, scale=scale, mode=mode, irregularity=irregularity)


def refuse_improper(fit: Fit) -> None:
    """Raise an error if the posterior has been proved improper."""
    if fit.propriety.is_improper:
        cause = fit.posterior.graphs.client.worded(fit.propriety.check.reason)
        raise NormalityError(
            f"There are no draws of a posterior that appears to be improper. {cause} If you know "
            "it to be proper, use pm.sample."
        )
