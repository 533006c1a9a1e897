"""The affine transform from whitened coordinates w to the model's, with the outer parameters first.

It comes from the normal approximation, or from the draws of a trial if there is none. Because
the outer parameters depend on the first coordinates of w alone, ``transformed_density`` can let the
spread of all the others depend on them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from pytensor.graph.traversal import ancestors
from scipy import sparse

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import LOG_2PI, AnyNormal, Normal, gram_factor
from pymc_normality._laplace.nested.sparse_normal import SparseNormal
from pymc_normality._model.posterior import Posterior
from pymc_normality._nuts.metric import Metric
from pymc_normality._optimize.variational import fit_normal

MAX_DENSE_SIZE = 400  # up to this size a product with a full matrix is quicker than a sparse solve
MAX_OUTER = 40  # each outer parameter adds four coefficients to fit for every other parameter
# The limits on the variational fit that moves a normal to the bulk of the posterior.
VARIATIONAL_WORK = 1e9  # about a second
MIN_VARIATIONAL_STEPS = 2
MAX_VARIATIONAL_STEPS = 40
SLIGHT_CORRELATION = 0.02  # a smaller one changes no step of NUTS
MAX_SPARSE_SHARE = 0.02  # a matrix with a larger share of nonzero entries is treated as full
SPARSE_ENTRY_WORK = 20.0  # for each entry of a sparse factor, in both directions together


@dataclass(frozen=True, eq=False)
class AffineTransform:
    """The map from whitened coordinates w to the model's points, ``mean + offsets(w)``.

    Attributes
    ----------
    mean : array of shape (size,)
    outer_size : int
        The number of outer parameters. Only the first so many coordinates of w move them.
    offsets : callable
        The linear part, from and to arrays of shape ``(points, size)``.
    pull_back : callable
        Its transpose, which takes gradients ``(points, size)`` in the model's coordinates to w.
    work : float
        The work of both for one point.
    log_det : float
        The log determinant of the linear part.
    symbolic : bool
        Whether ``offsets`` also takes a PyTensor vector.
    whiten : callable or None
        The inverse of ``offsets``, for a transform that is fitted to draws.
    """

    mean: Array
    outer_size: int
    offsets: Callable[[Array], Array]
    pull_back: Callable[[Array], Array]
    work: float
    log_det: float
    symbolic: bool = True
    whiten: Callable[[Array], Array] | None = None

    @classmethod
    def identity(cls, size: int) -> "AffineTransform":
        """The transform that leaves the model as it is written."""
        return cls(np.zeros(size), 0, lambda w: w, lambda gradients: gradients, 0.0, 0.0)


def affine_from_normal(
    posterior: Posterior,
    density: Density,
    normal: AnyNormal,
    rng: np.random.Generator,
    max_work: float = np.inf,
) -> AffineTransform:
    """The transform that unwhitens a normal approximation to ``density``.

    A mode may lie far from the mass. So a normal that is not sparse is first moved there by
    variational inference, if that takes no more than ``max_work``.
    """
    if isinstance(normal, SparseNormal):
        return _from_sparse_normal(normal)
    dense = normal.dense()
    size = density.size
    step_work = 4 * max(size, 48) * (3 * density.cost + 1) + size**3
    steps = int(min(min(max_work, VARIATIONAL_WORK) / step_work, MAX_VARIATIONAL_STEPS))
    # An angle's density repeats for ever, so a variational normal would widen without end.
    if steps >= MIN_VARIATIONAL_STEPS and not posterior.periodic.any():
        dense = fit_normal(density, dense, rng, steps)

    outer_size, order = _outer_first(posterior)
    inverse_order = np.argsort(order)
    factor = gram_factor(dense.factor[order].T)
    # Slight correlations are not worth a product with a full matrix at every step of NUTS.
    kept = np.abs(factor) >= SLIGHT_CORRELATION * np.diag(factor)[:, None]
    if size <= MAX_DENSE_SIZE or kept.mean() > MAX_SPARSE_SHARE:
        return _from_matrix(dense, outer_size, factor[inverse_order].T)
    matrix = sparse.csr_array((factor * kept)[inverse_order])
    transpose = sparse.csr_array(matrix.T)
    return AffineTransform(
        dense.mean,
        outer_size,
        offsets=lambda w: (matrix @ w.T).T,
        pull_back=lambda gradients: (transpose @ gradients.T).T,
        work=SPARSE_ENTRY_WORK * matrix.nnz,
        log_det=_log_det(dense),
        symbolic=False,
    )


def affine_from_metric(posterior: Posterior, metric: Metric) -> AffineTransform:
    """The transform for a mass matrix that chains have learnt on the model as it is written.

    In a large model it has only the scales of the axes.
    """
    outer_size, order = _outer_first(posterior)
    inverse_order = np.argsort(order)
    scales = metric.scales
    if scales.size > MAX_DENSE_SIZE:
        return AffineTransform(
            metric.centre,
            outer_size,
            offsets=lambda w: w[..., inverse_order] * scales,
            pull_back=lambda gradients: (gradients * scales)[:, order],
            work=scales.size,
            log_det=float(np.log(scales).sum()),
            whiten=lambda offsets: (offsets / scales)[:, order],
        )
    root = metric.pull_back(np.eye(scales.size))
    factor = gram_factor(root[order].T)
    ordered = Normal(np.zeros(scales.size), factor)
    transform = _from_matrix(ordered, outer_size, factor[inverse_order].T)
    return replace(
        transform, mean=metric.centre, whiten=lambda offsets: ordered.whiten(offsets[:, order])
    )


def _log_det(normal: AnyNormal) -> float:
    """The log determinant of a square root of the normal's covariance."""
    return normal.log_volume - normal.mean.size * LOG_2PI / 2


def _from_matrix(normal: AnyNormal, outer_size: int, matrix: Array) -> AffineTransform:
    """The transform whose offsets are ``w @ matrix``, for a matrix of shape ``(size, size)``."""
    matrix = np.ascontiguousarray(matrix)
    return AffineTransform(
        normal.mean,
        outer_size,
        offsets=lambda w: w @ matrix,
        pull_back=lambda gradients: gradients @ matrix.T,
        work=matrix.size / 4,
        log_det=_log_det(normal),
    )


def _from_sparse_normal(normal: SparseNormal) -> AffineTransform:
    """The transform by a sparse normal's factor, which is written out in full if it is small."""
    size = normal.mean.size
    order = np.r_[normal.outer, normal.inner]
    inverse_order = np.argsort(order)

    def offsets(w: Array) -> Array:
        return normal.offsets(w[:, inverse_order])

    def pull_back(gradients: Array) -> Array:
        return normal.whiten_gradients(gradients)[:, order]

    outer_size = normal.outer.size if normal.outer.size <= MAX_OUTER else 0
    if size <= MAX_DENSE_SIZE:
        return _from_matrix(normal, outer_size, offsets(np.eye(size)))
    work = SPARSE_ENTRY_WORK * normal.factor_entries + normal.outer.size * size
    return AffineTransform(
        normal.mean, outer_size, offsets, pull_back, work, _log_det(normal), symbolic=False
    )


def _outer_coordinates(posterior: Posterior) -> Array:
    """Up to ``MAX_OUTER`` coordinates that may set the spread of others, small variables first.

    In a hierarchy any variable but the effects qualifies. Otherwise a variable must be a parent of
    another, or have a transform.
    """
    model = posterior.model
    layout = posterior.named_layout
    effects = posterior.effects
    parents = set(ancestors([x for rv in model.free_RVs for x in rv.owner.inputs]))
    outer: list[int] = []
    for variable in sorted(layout.variables, key=lambda v: v.size):
        name = variable.name
        span = layout.slices[name]
        if effects:
            qualifies = name not in effects
        else:
            qualifies = model[name] in parents or bool(posterior.transformed[span].any())
        if qualifies and len(outer) + variable.size <= MAX_OUTER:
            outer += range(span.start, span.stop)
    return np.array(outer, dtype=int)


def _outer_first(posterior: Posterior) -> tuple[int, Array]:
    """The number of outer coordinates, and the permutation ``(size,)`` that puts them first."""
    outer = _outer_coordinates(posterior)
    return outer.size, np.r_[outer, np.setdiff1d(np.arange(posterior.initial_point.size), outer)]
