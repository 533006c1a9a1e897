"""A copy of a model whose normal effects are centred as far as their data warrant.

Write an effect as mean + scale * z. Given the outer parameters, z is near a normal with precision
1 + P, where P is what the data add. Each z is replaced by its distance from its conditional mean,
in conditional standard deviations. That is non-centred where the scale is small and centred where
it is large, group by group, and it also frees the effects from the intercept.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_normality._core.density import Array
from pymc_normality._laplace.nested.centring import (
    PartialCentring,
    conditional_moments,
    covariance_root,
)
from pymc_normality._laplace.nested.fit import NestedFit
from pymc_normality._methods.reparameterize.equivalence import (
    check_same_posterior,
    copying,
    initial_values,
)
from pymc_normality._model.graphs.tensors import as_tensor
from pymc_normality._model.normal_effects import NormalEffects, standardised
from pymc_normality._model.posterior import Posterior
from pymc_normality._tape.function import joined
from pymc_normality._verdict.assessment import Assessment
from pymc_normality._verdict.centring import EffectMoments, centrings_of

# The cost of a form (centred or non-centred) is NUTS's work, relative to that in a perfect form.
GOOD_COST = 2.0  # a form that costs no more is left as it is
POOR_COST = 8.0  # one that costs more gains from a partial form, even if the other is no better
CLEARLY_BETTER = 0.7  # between those, a form is left if it costs at most this share of the other

WORK = 1e9  # array elements for the inner problems to which the centring is fitted
MAX_OUTER_DRAWS = 400  # at which those are solved, unless the fit has too many coefficients
MAX_ROTATED = 600  # effects; a rotation costs their square in each gradient
MAX_EXTRAPOLATION = 12.0  # standard deviations, beyond which a merely fitted slope is not followed
# P goes with a scale squared, so a slope of log P in a log scale beyond twice that is only noise.
MAX_POWER = 4.0


@dataclass(frozen=True, eq=False)
class Recentring:
    """A change of one variable's effects, such that z = (new + scaled_mean) / root_precision.

    Attributes
    ----------
    effects : NormalEffects
    scaled_mean, root_precision : PyTensor variable of shape ``shape``
        Graphs of the outer parameters. ``root_precision`` is the root of the conditional precision
        of z, and ``scaled_mean`` its conditional mean times ``root_precision``.
    shape : tuple of int
        That of the effects.
    axes : array of shape (effects, effects), or None
        Orthonormal rows. If there are any, all the above is said of z along them.
    """

    effects: NormalEffects
    scaled_mean: Any
    root_precision: Any
    shape: tuple[int, ...]
    axes: Array | None = None

    def _rotated(self, z: Any, back: bool) -> Any:
        """z along ``axes``, or ``back`` from them."""
        if self.axes is None:
            return z
        return pt.dot(z.ravel(), self.axes if back else self.axes.T).reshape(self.shape)

    @property
    def _scales(self) -> Any:
        """The scales of the old prior, which has no density unless all are positive."""
        scale = self.effects.scale
        return pt.diagonal(scale, axis1=-2, axis2=-1) if self.effects.joint else scale

    def derived(self, name: str) -> tuple[Any, Any]:
        """The new variable, whose prior makes z standard normal, and the effects in terms of it."""
        rv = self.effects.rv
        # A negative sigma gives the new prior no density just where the old one had none.
        sigma = pt.switch(self._scales > 0, self.root_precision, -self.root_precision)
        new = pm.Normal.dist(-self.scaled_mean, sigma, shape=self.shape)
        new.name = name
        effects = self.effects.from_standardised(
            self._rotated((new + self.scaled_mean) / self.root_precision, back=True)
        )
        return new, rv.type.filter_variable(effects.astype(rv.dtype), allow_convert=True).copy()

    def inverse(self) -> tuple[Any, Any]:
        """The new variable in terms of the old ones, and the log determinant of that map."""
        new = (
            self._rotated(self.effects.standardised, back=False) * self.root_precision
            - self.scaled_mean
        )
        return new, pt.log(self.root_precision / pt.abs(self._scales)).sum()


def _worth_changing(form: EffectMoments) -> bool:
    """Whether a partial centring is likely to be clearly faster than the model's present form."""
    present, other = form.costs
    return present > POOR_COST or (present > GOOD_COST and present > CLEARLY_BETTER * other)


def _usable_outer(posterior: Posterior, outer: Array) -> tuple[Array, Any]:
    """The outer parameters that a recentring may depend on: those that depend on no effects.

    Returns their positions within ``outer``, and the graph of their unconstrained values, both of
    shape ``(usable,)``.
    """
    model = posterior.model
    layout = posterior.named_layout
    effects = {model[name] for name, span in layout.slices.items() if span.stop - 1 not in outer}
    positions = []
    graphs = []
    for rv in posterior.graphs.free:
        if effects.intersection(ancestors([rv])):
            continue
        transform = model.rvs_to_transforms[rv]
        unconstrained = transform.forward(rv, *rv.owner.inputs) if transform else rv
        graphs.append(as_tensor(unconstrained).ravel())
        positions.append(np.arange(layout.size)[layout.slices[rv.name]])
    return outer.searchsorted(np.concatenate(positions)), pt.concatenate(graphs)


def _linear(terms: Any, coefficients: Array, shape: tuple[int, ...]) -> Any:
    """The graph of a regression on ``terms``, in this shape.

    ``coefficients``, of shape ``(1 + terms, effects)``, has the constants first.
    """
    used = np.flatnonzero(coefficients[1:].any(axis=1))
    slopes = pt.dot(terms[used], coefficients[1 + used]) if used.size else 0.0
    return pt.as_tensor(coefficients[0] + slopes).reshape(shape)


def _scaled_mean_and_root_precision(
    centring: PartialCentring, theta: Any, is_scale: Array, shape: tuple[int, ...]
) -> tuple[Any, Any]:
    """The two graphs of a ``Recentring``, from the fitted regressions.

    They stay moderate however far out a sampler starts or wanders. ``theta`` is the graph of the
    usable outer parameters, and ``is_scale`` marks the logs and logits among them.
    """
    offsets = (theta - centring.centre) / centring.sd
    bounded = MAX_EXTRAPOLATION * pt.tanh(offsets / MAX_EXTRAPOLATION)
    steepest = np.abs(centring.log_added[1:]).max(axis=1)
    is_power_law = is_scale & (steepest < MAX_POWER * centring.sd)
    log_p = _linear(pt.where(is_power_law, offsets, bounded), centring.log_added, shape)
    root_p = pt.exp(log_p / 2)
    root_precision = pt.sqrt(1 + root_p**2)

    terms = offsets
    pairs = centring.pairs
    if len(pairs):
        terms = pt.concatenate([offsets, bounded[pairs[:, 0]] * bounded[pairs[:, 1]]])
    return _linear(terms, centring.residual, shape) * root_p / root_precision, root_precision


def _new_name(posterior: Posterior, rv: Any) -> str:
    """A name for the variable that replaces these effects, which the model does not yet use."""
    name = f"{rv.name}_recentred"
    while name in posterior.model.named_vars:
        name += "_2"
    return name


@copying()
def recentred_posterior(
    posterior: Posterior, recentrings: Sequence[Recentring], start: Array
) -> Posterior:
    """The posterior of a recentred copy of the model, which starts at an old point ``(size,)``.

    Raises ``NoCopyError`` if the copy cannot be built, or does not have the same posterior.
    """
    graphs = posterior.graphs
    layout = posterior.named_layout
    names = {x.effects.rv: _new_name(posterior, x.effects.rv) for x in recentrings}
    new_values, log_dets = zip(*(x.inverse() for x in recentrings), strict=True)
    outputs = graphs.scale("unconstrained").express([*new_values, sum(log_dets)])
    to_new = posterior.bind(graphs.function(outputs, "unconstrained"))
    kept = [layout.slices[rv.name] for rv in graphs.free if rv not in names]

    def change(points: Array) -> tuple[Array, Array]:
        *parts, log_det = to_new(points)
        return joined([*(points[:, columns] for columns in kept), *parts]), log_det

    starts = initial_values(posterior, start)
    for (rv, name), value in zip(names.items(), to_new(start[None]), strict=False):
        del starts[rv.name]
        starts[name] = value[0]
    derived = {x.effects.rv: x.derived(names[x.effects.rv]) for x in recentrings}
    new = posterior.of_copy(derived=derived, starts=starts)
    check_same_posterior(posterior, new, change)
    return new


def _along_principal_axes(
    form: EffectMoments, posterior: Posterior, fit: NestedFit
) -> tuple[EffectMoments, Array | None]:
    """Restate a random walk's effects along the principal axes of their conditional covariance.

    The data inform sums of a walk's steps, and not each step, so it is those sums that are centred.
    Returns the moments along the axes, and the axes as rows; for other effects, ``form`` and None.
    """
    solver = fit.parts.solver
    hierarchy = solver.hierarchy
    z = standardised(posterior, [form.effects])
    span = posterior.named_layout.slices[form.effects.rv.name]
    in_variable = (span.start <= hierarchy.inner) & (hierarchy.inner < span.stop)
    is_walk = hierarchy.basis is not None and hierarchy.basis[in_variable].nnz > in_variable.sum()
    if not is_walk or hierarchy.inner.size > MAX_ROTATED:
        return form, None
    axes = np.linalg.svd(covariance_root(solver, z), full_matrices=False)[2]
    outer_draws = form.outer[: 3 * form.outer.shape[1] + 60]
    moments = conditional_moments(solver, outer_draws, lambda x: z(x) @ axes.T, mixed=True)
    return EffectMoments(form.effects, *moments), axes


def _outer_draw_count(fit: NestedFit, draws: Array) -> int:
    """At how many of the outer draws ``(draws, outer)`` to solve the inner problem."""
    affordable = int(min(WORK / fit.parts.solver.solve_work, MAX_OUTER_DRAWS))
    needed = 3 * draws.shape[1] + 20  # for a regression on the outer parameters
    return min(max(affordable, needed), len(draws))


def recentred(
    assessment: Assessment, names: Sequence[str]
) -> tuple[Posterior, dict[str, Array]] | None:
    """Recentre the normal effects among the named variables, or return None if none would gain.

    Returns
    -------
    posterior : Posterior
        That of the new model.
    weights : dict of str to array
        How far each effect is now centred, from 0 to 1, in the shape of its variable.
    """
    posterior = assessment.approximation.fit.posterior
    fit = assessment.nested
    if fit is None:
        return None
    draws = assessment.outer_draws
    if draws is None:
        return None
    all_forms = centrings_of(posterior, fit, draws, _outer_draw_count(fit, draws))
    chosen = [form for form in all_forms if form.effects.rv.name in names]
    # Effects share the intercept, so once one set is changed the others gain from it too.
    if not any(map(_worth_changing, chosen)):
        return None

    solver = fit.parts.solver
    outer = solver.hierarchy.outer
    columns, theta = _usable_outer(posterior, outer)
    is_scale = posterior.transformed[outer[columns]]
    shapes = {v.name: v.shape for v in posterior.named_layout.variables}
    recentrings = []
    weights = {}
    for form in chosen:
        form, axes = _along_principal_axes(form, posterior, fit)
        name = form.effects.rv.name
        centring = PartialCentring.fit(form.outer[:, columns], is_scale, form.means, form.added)
        scaled_mean, root_precision = _scaled_mean_and_root_precision(
            centring, theta, is_scale, shapes[name]
        )
        recentrings.append(
            Recentring(form.effects, scaled_mean, root_precision, shapes[name], axes)
        )
        by_effect = centring.weights if axes is None else centring.weights @ axes**2
        weights[name] = by_effect.reshape(shapes[name])
    start = solver.hierarchy.in_model(solver.warm_start.outer, solver.warm_start.effects)
    return recentred_posterior(posterior, recentrings, start), weights
