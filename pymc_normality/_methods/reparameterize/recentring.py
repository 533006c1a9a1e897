"""A copy of a model whose normal effects are centred as far as their data warrant.

Each effect's z is replaced by its distance from its conditional mean, in conditional standard
deviations. That is non-centred where the scale is small and centred where it is large, group by
group, and it also frees the effects from the intercept.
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
    starts_at,
)
from pymc_normality._model.graphs.model_graphs import as_tensor
from pymc_normality._model.normal_effects import NormalEffects, standardised
from pymc_normality._model.posterior import Posterior
from pymc_normality._tape.function import joined
from pymc_normality._verdict.assessment import Assessment
from pymc_normality._verdict.centring import Centring, forms

GOOD_ENOUGH = 2.0  # a form that costs less than this many times a perfect one is left as it is
WORK = 1e9  # array elements for the inner problems to which the centring is fitted
MAX_ROTATED = 600  # effects; a rotation costs their square in each gradient
POOR = 8.0  # one that costs this much gains from a partial form, even if the other is no better
REACH = 12.0  # standard deviations, beyond which a slope that was only fitted is not followed
STEEPEST = 4.0  # P goes with a scale squared, so a slope of log P beyond twice that is not a law


@dataclass(frozen=True, eq=False)
class Recentring:
    """Effects whose z, turned to some ``axes``, is ``(new + mean) / spread`` for a new variable.

    ``mean`` and ``spread`` are graphs of the outer parameters, in the shape of the effects.
    """

    effects: NormalEffects
    mean: Any
    spread: Any
    shape: tuple[int, ...]
    axes: Array | None = None

    def _turned(self, z: Any, back: bool) -> Any:
        if self.axes is None:
            return z
        return pt.dot(z.ravel(), self.axes if back else self.axes.T).reshape(self.shape)

    @property
    def _scales(self) -> Any:
        """Those of the old prior, which has no density unless all are positive."""
        scale = self.effects.scale
        return pt.diagonal(scale, axis1=-2, axis2=-1) if self.effects.joint else scale

    def derived(self, name: str) -> tuple[Any, Any]:
        """The new variable, whose prior makes z standard normal, and the effects in terms of it."""
        rv, checked = self.effects.rv, pt.switch(self._scales > 0, self.spread, -self.spread)
        new = pm.Normal.dist(-self.mean, checked, shape=self.shape)
        new.name = name
        effects = self.effects.of(self._turned((new + self.mean) / self.spread, True))
        return new, rv.type.filter_variable(effects.astype(rv.dtype), allow_convert=True).copy()

    def inverse(self) -> tuple[Any, Any]:
        """The new variable in terms of the old ones, and the log determinant of that."""
        new = self._turned(self.effects.standardised, False) * self.spread - self.mean
        return new, pt.log(self.spread / pt.abs(self._scales)).sum()


def _worth_changing(form: Centring) -> bool:
    own, other = form.costs
    return own > POOR or (own > GOOD_ENOUGH and own > 0.7 * other)


def _coordinates(posterior: Posterior, outer: Array) -> tuple[Array, Any]:
    """Those outer parameters that the effects may depend on, by position and as a graph."""
    model, layout, places, graphs = posterior.model, posterior.named_layout, [], []
    effects = {model[name] for name, at in layout.slices.items() if at.stop - 1 not in outer}
    for rv in model.free_RVs:
        if not effects.intersection(ancestors([rv])):
            transform = model.rvs_to_transforms[rv]
            graphs.append(
                as_tensor(transform.forward(rv, *rv.owner.inputs) if transform else rv).ravel()
            )
            places.append(np.arange(layout.size)[layout.slices[rv.name]])
    return outer.searchsorted(np.concatenate(places)), pt.concatenate(graphs)


def _linear(offsets: Any, coefficients: Array, shape: tuple[int, ...]) -> Any:
    used = np.flatnonzero(coefficients[1:].any(axis=1))
    slopes = pt.dot(offsets[used], coefficients[1 + used]) if used.size else 0.0
    return pt.as_tensor(coefficients[0] + slopes).reshape(shape)


def _moments(
    centring: PartialCentring, theta: Any, scales: Array, shape: tuple[int, ...]
) -> tuple[Any, Any]:
    """The ``mean`` and ``spread``. They stay tame however far out a sampler starts or strays."""
    offsets, pairs = (theta - centring.centre) / centring.sd, centring.pairs
    near = REACH * pt.tanh(offsets / REACH)
    lawful = scales & (np.abs(centring.log_added[1:]).max(axis=1) < STEEPEST * centring.sd)
    root = pt.exp(_linear(pt.where(lawful, offsets, near), centring.log_added, shape) / 2)
    spread = pt.sqrt(1 + root**2)
    if len(pairs):
        offsets = pt.concatenate([offsets, near[pairs[:, 0]] * near[pairs[:, 1]]])
    return _linear(offsets, centring.residual, shape) * root / spread, spread


@copying()
def recentred_posterior(
    posterior: Posterior, recentrings: Sequence[Recentring], start: Array
) -> Posterior:
    """That of a copy which starts at this old point, or a ``NoCopyError``."""
    graphs, layout, names = posterior.graphs, posterior.named_layout, {}
    for rv in (x.effects.rv for x in recentrings):
        names[rv] = f"{rv.name}_recentred"
        while names[rv] in posterior.model.named_vars:
            names[rv] += "_2"
    values, logs = zip(*(x.inverse() for x in recentrings), strict=True)
    outputs = graphs.scale("unconstrained").express([*values, sum(logs)])
    inverse = posterior.bind(graphs.function(outputs, "unconstrained"))
    kept = [layout.slices[rv.name] for rv in graphs.free if rv not in names]

    def change(points: Array) -> tuple[Array, Array]:
        *parts, log_det = inverse(points)
        return joined([*(points[:, place] for place in kept), *parts]), log_det

    starts = starts_at(posterior, start)
    for (rv, name), value in zip(names.items(), inverse(start[None]), strict=False):
        del starts[rv.name]
        starts[name] = value[0]
    derived = {x.effects.rv: x.derived(names[x.effects.rv]) for x in recentrings}
    new = posterior.of_copy(derived=derived, starts=starts)
    check_same_posterior(posterior, new, change)
    return new


def _along_own_axes(
    form: Centring, posterior: Posterior, fit: NestedFit
) -> tuple[Centring, Array | None]:
    """The data inform sums of a walk's steps, and not each step, so those are centred."""
    solver, z = fit.regular[0], standardised(posterior, [form.effects])
    hierarchy, place = solver.hierarchy, posterior.named_layout.slices[form.effects.rv.name]
    own = (place.start <= hierarchy.inner) & (hierarchy.inner < place.stop)
    is_walk = hierarchy.basis is not None and hierarchy.basis[own].nnz > own.sum()
    if not is_walk or hierarchy.inner.size > MAX_ROTATED:
        return form, None
    axes = np.linalg.svd(covariance_root(solver, z), full_matrices=False)[2]
    moments = conditional_moments(
        solver, form.outer[: 3 * form.outer.shape[1] + 60], lambda x: z(x) @ axes.T, mixed=True
    )
    return Centring(form.effects, *moments), axes


def recentred(
    assessment: Assessment, names: Sequence[str]
) -> tuple[Posterior, dict[str, Array]] | None:
    """The new posterior, and how far each effect is now centred; None if nothing would help."""
    posterior, fit = assessment.approximation.fit.posterior, assessment.nested
    if fit is None or (draws := assessment.outer_draws) is None:
        return None
    size, work = draws.shape[1], fit.regular[0].solve_work
    count = min(max(int(min(WORK / work, 400)), 3 * size + 20), len(draws))
    found = forms(posterior, fit, draws, count)
    # Effects share the intercept, so once one set is changed the others gain from it too.
    if not any(map(_worth_changing, found := [x for x in found if x.effects.rv.name in names])):
        return None
    outer = fit.regular[0].hierarchy.outer
    columns, theta = _coordinates(posterior, outer)
    scales = posterior.transformed[outer[columns]]
    shapes = {v.name: v.shape for v in posterior.named_layout.variables}
    recentrings, weights = [], {}
    for form in found:
        form, axes = _along_own_axes(form, posterior, fit)
        rv, centring = (
            form.effects.rv,
            PartialCentring.fit(form.outer[:, columns], scales, form.means, form.added),
        )
        moments = _moments(centring, theta, scales, shapes[rv.name])
        recentrings.append(Recentring(form.effects, *moments, shapes[rv.name], axes))
        weights[rv.name] = (
            centring.weights if axes is None else centring.weights @ axes**2
        ).reshape(shapes[rv.name])
    solver = fit.regular[0]
    start = solver.hierarchy.in_model(solver.warm_start.outer, solver.warm_start.effects)
    return recentred_posterior(posterior, recentrings, start), weights
