"""A copy of a model whose normal effects are centred as far as their data warrant.

Each effect's z is replaced by its distance from its conditional mean, in conditional standard
deviations. That is non-centred where the scale is small and centred where it is large, group by
group, and it also frees the effects from the intercept.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_normality._core.density import Array
from pymc_normality._hierarchy.centring import PartialCentring, conditional_moments, covariance_root
from pymc_normality._hierarchy.fit import NestedFit
from pymc_normality._judging.centring import Form, forms
from pymc_normality._model.copying import copy_model
from pymc_normality._model.graphs import ModelGraphs, as_tensor
from pymc_normality._model.normal_effects import standardised
from pymc_normality._model.posterior import Posterior
from pymc_normality._screen.assess import Assessment

GOOD_ENOUGH = 2.0  # a form that costs less than this many times a perfect one is left as it is
WORK = 1e9  # array elements for the inner problems to which the centring is fitted
MAX_ROTATED = 600  # effects; a rotation costs their square in each gradient
POOR = 8.0  # one that costs this much gains from a partial form, even if the other is no better


def _worth_changing(form: Form) -> bool:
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


def _derived(
    form: Form,
    centring: PartialCentring,
    axes: Array | None,
    theta: Any,
    shape: tuple[int, ...],
    name: str,
) -> tuple[Any, Any]:
    """The new variable, whose prior makes z standard normal, and the effects in terms of it."""
    offsets, rv, pairs = (theta - centring.centre) / centring.sd, form.effects.rv, centring.pairs
    if len(pairs):
        offsets = pt.concatenate([offsets, offsets[pairs[:, 0]] * offsets[pairs[:, 1]]])
    root = pt.exp(_linear(offsets, centring.log_added, shape) / 2)
    spread = pt.sqrt(1 + root**2)
    mean = _linear(offsets, centring.residual, shape) * root / spread
    new = pm.Normal.dist(-mean, spread, shape=shape)
    new.name = name
    z = (new + mean) / spread
    effects = form.effects.of(z if axes is None else pt.dot(z.ravel(), axes).reshape(shape)).astype(
        rv.dtype
    )
    return new, rv.type.filter_variable(effects, allow_convert=True).copy()


def _along_own_axes(form: Form, posterior: Posterior, fit: NestedFit) -> tuple[Form, Array | None]:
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
    return Form(form.effects, *moments), axes


def recentred(
    assessment: Assessment, names: Sequence[str]
) -> tuple[Posterior, dict[str, Array]] | None:
    """The new posterior, and how far each effect is now centred; None if nothing would help."""
    posterior, fit = assessment.judged.fit.posterior, assessment.nested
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
    derived, weights = {}, {}
    for form in found:
        form, axes = _along_own_axes(form, posterior, fit)
        rv, centring = (
            form.effects.rv,
            PartialCentring.fit(form.outer[:, columns], scales, form.means, form.added),
        )
        name = f"{rv.name}_recentred"
        while name in posterior.model.named_vars:
            name += "_2"
        derived[rv] = _derived(form, centring, axes, theta, shapes[rv.name], name)
        weights[rv.name] = (
            centring.weights if axes is None else centring.weights @ axes**2
        ).reshape(shapes[rv.name])
    copy = copy_model(
        posterior.model, derived=derived, data=posterior.data, coords=posterior.coords
    )
    return Posterior(ModelGraphs(copy, posterior.graphs.backend, posterior.graphs.client)), weights
