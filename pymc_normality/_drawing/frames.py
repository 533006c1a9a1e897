"""A normal from the fit, as a linear map whose first coordinates are the outer parameters."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from pytensor.graph.traversal import ancestors
from scipy import sparse

from pymc_normality._core.density import Array
from pymc_normality._core.normal import AnyNormal, Normal, gram_factor
from pymc_normality._fitting.fit import Fit
from pymc_normality._hierarchy.cholesky import SparseCholesky
from pymc_normality._hierarchy.sparse_normal import SparseNormal
from pymc_normality._model.posterior import Posterior
from pymc_normality._modes.search import first_start
from pymc_normality._sampling.adaptation import fit_normal

DENSE = 400  # parameters, up to which a product with a full matrix is quicker than a sparse solve
MAX_FITTED = 600  # parameters, up to which a full covariance is fitted to the bulk
MAX_OUTER = 40  # parameters that the others move with; each adds four numbers to fit for each other
FITTING_WORK = 1e9  # array elements, or about a second, for the normal of the bulk


@dataclass(frozen=True, eq=False)
class Frame:
    """Points are ``mean + offsets(w)``; only the first ``outer`` of w move the outer parameters.

    ``pulled`` is the transpose, which carries gradients back, and ``work`` what both take for one
    point. A ``matrix`` is there if the map is held as one.
    """

    mean: Array
    outer: int
    offsets: Callable[[Array], Array]
    pulled: Callable[[Array], Array]
    work: float
    matrix: Array | None = None


def _of_matrix(mean: Array, outer: int, matrix: Array) -> Frame:
    matrix = np.ascontiguousarray(matrix)
    return Frame(mean, outer, lambda w: w @ matrix, lambda g: g @ matrix.T, matrix.size / 4, matrix)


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
        return _of_matrix(normal.mean, count, offsets(np.eye(size)))
    return Frame(normal.mean, count, offsets, pulled, 20.0 * cholesky.root.nnz + carried.size)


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
    """A mode may lie far from the mass, so a full normal is first moved to the bulk."""
    if isinstance(normal, SparseNormal):
        return _of_sparse(normal)
    density, normal = posterior.density(), normal.dense()
    steps = min(FITTING_WORK / (4 * max(density.size, 48) * (3 * density.cost + 1)), 40)
    if density.size <= MAX_FITTED and steps >= 2:
        normal = fit_normal(density, normal, rng, int(steps))
    count, order = _outer_first(posterior)
    factor = gram_factor(normal.factor[order].T)
    return _of_matrix(normal.mean, count, factor[np.argsort(order)].T)


def rough_frame(fit: Fit, rng: np.random.Generator) -> Frame:
    """For a posterior with no regular mode: from the model's start, or the top of a kink."""
    posterior, density = fit.posterior, fit.posterior.density()
    start = posterior.initial_point
    if (why := fit.landscape.irregularity) is not None and np.isfinite(why.logp):
        # Where the climb ran off, as down a funnel, its end is no guide.
        ran_off = posterior.transformed & (np.abs(why.point - start) > 6)
        start = start if ran_off.any() or why.cause == "funnel" else why.point
    start = first_start(density, start, lambda count: posterior.prior_draws(rng, count), rng)
    sd = _widths(density.logp_and_gradient, start, rng)
    if start.size <= MAX_FITTED:
        return frame_of(posterior, Normal(start, np.diag(sd)), rng)
    count, order = _outer_first(posterior)
    back = np.argsort(order)
    return Frame(start, count, lambda w: w[:, back] * sd, lambda g: (g * sd)[:, order], start.size)


def _widths(
    evaluate: Callable[[Array], tuple[Array, Array]], point: Array, rng: np.random.Generator
) -> Array:
    """Distances over which the slope changes by about their reciprocal, as over a normal's sd.

    Unlike a second derivative, that has a meaning at a kink.
    """
    sd = np.full(point.size, 0.01)
    for _ in range(12):
        moves = sd * rng.choice([-1.0, 1.0], (8, point.size))
        logp, gradient = evaluate(point + np.vstack([moves, -moves]))
        ahead, behind = np.split(np.where(np.isfinite(logp)[:, None], gradient, np.nan), 2)
        change = np.abs(np.mean((behind - ahead) * moves / 2, axis=0))
        sd *= np.where(np.isfinite(change), np.clip(change, 0.1, 100), 1) ** -0.5
    return sd
