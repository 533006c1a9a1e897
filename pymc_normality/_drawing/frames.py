"""A normal from the fit, as a linear map whose first coordinates are the outer parameters."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from pytensor.graph.traversal import ancestors
from scipy import sparse

from pymc_normality._core.density import Array
from pymc_normality._core.normal import LOG_2PI, AnyNormal, gram_factor
from pymc_normality._drawing.peaks import in_bulk, rough_start, widths
from pymc_normality._fitting.fit import Fit
from pymc_normality._hierarchy.cholesky import SparseCholesky
from pymc_normality._hierarchy.sparse_normal import SparseNormal
from pymc_normality._model.posterior import Posterior

DENSE = 400  # parameters, up to which a product with a full matrix is quicker than a sparse solve
MAX_OUTER = 40  # parameters that the others move with; each adds four numbers to fit for each other


@dataclass(frozen=True, eq=False)
class Frame:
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


def _of_matrix(normal: AnyNormal, outer: int, matrix: Array) -> Frame:
    matrix = np.ascontiguousarray(matrix)
    maps = (lambda w: w @ matrix), (lambda g: g @ matrix.T)
    return Frame(normal.mean, outer, *maps, matrix.size / 4, _log_det(normal))


def _of_sparse(normal: SparseNormal) -> Frame:
    outer, inner, size = normal.outer, normal.inner, normal.mean.size
    carried = np.empty((outer.size, size))
    carried[:, outer], carried[:, inner] = (
        normal.outer_factor.T,
        (normal.slope @ normal.outer_factor).T,
    )
    cholesky = SparseCholesky(normal.precision)
    placed = sparse.csr_array(sparse.eye_array(size, format="csc")[:, inner] @ normal.basis)
    gathered = sparse.csr_array(placed.T)

    def offsets(w: Array) -> Array:
        return w[:, : outer.size] @ carried + (placed @ cholesky.colour(w[:, outer.size :]).T).T

    def pulled(g: Array) -> Array:
        return np.hstack([g @ carried.T, cholesky.whiten((gathered @ g.T).T)])

    count = outer.size if outer.size <= MAX_OUTER else 0
    if size <= DENSE:
        return _of_matrix(normal, count, offsets(np.eye(size)))
    work = 20.0 * cholesky.root.nnz + carried.size
    return Frame(normal.mean, count, offsets, pulled, work, _log_det(normal), symbolic=False)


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


def frame_of(posterior: Posterior, normal: AnyNormal, rng: np.random.Generator) -> Frame:
    """A full normal is first moved to the bulk."""
    if isinstance(normal, SparseNormal):
        return _of_sparse(normal)
    normal = in_bulk(posterior.density(), normal.dense(), rng)
    count, order = _outer_first(posterior)
    factor = gram_factor(normal.factor[order].T)
    return _of_matrix(normal, count, factor[np.argsort(order)].T)


def diagonal_frame(fit: Fit, rng: np.random.Generator) -> Frame:
    """For a large posterior with no regular mode."""
    start = rough_start(fit, rng)
    sd = widths(fit.posterior.density().logp_and_gradient, start, rng)
    count, order = _outer_first(fit.posterior)
    back = np.argsort(order)
    maps = (lambda w: w[..., back] * sd), (lambda g: (g * sd)[:, order])
    return Frame(start, count, *maps, start.size, float(np.log(sd).sum()))
