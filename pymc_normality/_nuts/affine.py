"""A normal from the fit, as a linear map whose first coordinates are the outer parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from pytensor.graph.traversal import ancestors
from scipy import sparse

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import LOG_2PI, AnyNormal, gram_factor
from pymc_normality._laplace.fit import Fit
from pymc_normality._laplace.nested.sparse_normal import SparseNormal
from pymc_normality._model.posterior import Posterior
from pymc_normality._optimize.differences import widths
from pymc_normality._optimize.starts import first_start
from pymc_normality._optimize.variational import fit_normal

DENSE = 400  # parameters, up to which a product with a full matrix is quicker than a sparse solve
FITTING_WORK, FITTING_STEPS = 1e9, 40  # about a second, for the normal of the bulk
SLIGHT = 0.02  # a correlation that changes no step, and a share of entries that is sparse
MAX_OUTER = 40  # parameters that the others move with; each adds four numbers to fit for each other


@dataclass(frozen=True, eq=False)
class AffineTransform:
    """Points are ``mean + offsets(w)``; only the first ``outer`` of w move the outer parameters.

    ``pulled`` is the transpose, which carries gradients back, and ``work`` what both take for one
    point. ``log_det`` is the map's. It is ``symbolic`` if ``offsets`` takes a PyTensor vector too.
    """

    mean: Array
    outer: int
    offsets: Callable[[Array], Array]
    pulled: Callable[[Array], Array]
    work: float
    log_det: float
    symbolic: bool = True


def _log_det(normal: AnyNormal) -> float:
    return normal.log_volume - normal.mean.size * LOG_2PI / 2


def _of_matrix(normal: AnyNormal, outer: int, matrix: Array) -> AffineTransform:
    matrix = np.ascontiguousarray(matrix)
    maps = (lambda w: w @ matrix), (lambda g: g @ matrix.T)
    return AffineTransform(normal.mean, outer, *maps, matrix.size / 4, _log_det(normal))


def _of_sparse(normal: SparseNormal) -> AffineTransform:
    order, size = np.r_[normal.outer, normal.inner], normal.mean.size
    back = np.argsort(order)

    def offsets(w: Array) -> Array:
        return normal.offsets(w[:, back])

    def pulled(gradients: Array) -> Array:
        return normal.whiten_gradients(gradients)[:, order]

    count = normal.outer.size if normal.outer.size <= MAX_OUTER else 0
    if size <= DENSE:
        return _of_matrix(normal, count, offsets(np.eye(size)))
    work = 20.0 * normal._cholesky.root.nnz + normal.outer.size * size
    return AffineTransform(
        normal.mean, count, offsets, pulled, work, _log_det(normal), symbolic=False
    )


def _outer(posterior: Posterior) -> Array:
    """The coordinates that may set the spread of others: the fewer, the smaller their variables."""
    model, layout, effects = posterior.model, posterior.named_layout, posterior.effects
    parents = set(ancestors([x for rv in model.free_RVs for x in rv.owner.inputs]))
    found: list[int] = []
    for variable in sorted(layout.variables, key=lambda v: v.size):
        place, name = layout.slices[variable.name], variable.name
        governs = effects or model[name] in parents or posterior.transformed[place].any()
        if governs and name not in effects and len(found) + variable.size <= MAX_OUTER:
            found += range(place.start, place.stop)
    return np.array(found, dtype=int)


def _outer_first(posterior: Posterior) -> tuple[int, Array]:
    outer = _outer(posterior)
    return outer.size, np.r_[outer, np.setdiff1d(np.arange(posterior.initial_point.size), outer)]


def frame_of(
    posterior: Posterior, density: Density, normal: AnyNormal, rng: np.random.Generator
) -> AffineTransform:
    """A mode may lie far from the mass, so a full normal is first moved there, if affordable."""
    if isinstance(normal, SparseNormal):
        return _of_sparse(normal)
    full, size = normal.dense(), density.size
    step_work = 4 * max(size, 48) * (3 * density.cost + 1) + size**3
    if (steps := int(min(FITTING_WORK / step_work, FITTING_STEPS))) >= 2:
        full = fit_normal(density, full, rng, steps)
    count, order = _outer_first(posterior)
    factor = gram_factor(full.factor[order].T)
    # Slight correlations are not worth a product with a full matrix at every step of NUTS.
    kept = np.abs(factor) >= SLIGHT * np.diag(factor)[:, None]
    if size <= DENSE or kept.mean() > SLIGHT:
        return _of_matrix(full, count, factor[np.argsort(order)].T)
    forth = sparse.csr_array((factor * kept)[np.argsort(order)])
    back = sparse.csr_array(forth.T)
    maps = (lambda w: (forth @ w.T).T), (lambda g: (back @ g.T).T)
    return AffineTransform(
        full.mean, count, *maps, 20.0 * forth.nnz, _log_det(full), symbolic=False
    )


def diagonal_frame(fit: Fit, rng: np.random.Generator) -> AffineTransform:
    """For a posterior with no peak to go by: the widths about the model's own start."""
    posterior, density = fit.posterior, fit.posterior.density()
    prior = partial(posterior.prior_draws, rng)
    start = first_start(density, posterior.initial_point, prior, rng)
    sd, _ = widths(density, start, None, 0.01)
    count, order = _outer_first(posterior)
    back = np.argsort(order)
    maps = (lambda w: w[..., back] * sd), (lambda g: (g * sd)[:, order])
    return AffineTransform(start, count, *maps, start.size, float(np.log(sd).sum()))
