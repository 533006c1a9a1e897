"""A normal of outer parameters and of effects given them, stored without a dense covariance."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pymc_normality._core.density import Array
from pymc_normality._core.errors import NormalityError
from pymc_normality._core.factors.cholesky import SparseCholesky
from pymc_normality._core.factors.iterative import IterativeCholesky
from pymc_normality._core.normal import LOG_2PI, MAX_DENSE, Normal, gram_factor
from pymc_normality._core.sparse import summed


@dataclass(frozen=True, eq=False)
class SparseNormal:
    """A normal in which the effects, given the outer parameters, have a sparse precision.

    It stands in for a ``Normal`` wherever no dense factor is needed. Its effects are in the model's
    order, and their conditional mean is linear in the outer parameters.

    Attributes
    ----------
    mean : array of shape (size,)
        The mean of all coordinates.
    outer : integer array of shape (outer,)
        The coordinates that are outer parameters.
    outer_factor : array of shape (outer, outer)
        The lower Cholesky factor of their covariance.
    slope : array of shape (effects, outer)
        The derivative of the effects' conditional mean in the outer parameters.
    precision : sparse matrix of shape (effects, effects)
        The lower triangle of the effects' conditional precision, in the hierarchy's coordinates.
    basis : sparse matrix of shape (effects, effects)
        The model's effects are this times the hierarchy's. It is lower triangular, with a unit
        diagonal.
    """

    mean: Array
    outer: Array
    outer_factor: Array
    slope: Array
    precision: sparse.csr_array
    basis: sparse.csr_array

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Pickle the fields alone, without the cached factorisation."""
        return SparseNormal, tuple(getattr(self, field.name) for field in fields(self))

    @cached_property
    def inner(self) -> Array:
        """The coordinates that are effects, of shape ``(effects,)``."""
        return np.delete(np.arange(self.mean.size), self.outer)

    @cached_property
    def _cholesky(self) -> SparseCholesky | IterativeCholesky:
        iterative = None if self._has_basis else IterativeCholesky.if_needed(self.precision)
        return iterative or SparseCholesky(self.precision)

    @property
    def _has_basis(self) -> bool:
        return bool(self.basis.nnz > self.inner.size)

    @property
    def factor_entries(self) -> float:
        """The entries that are read to apply the factor of the precision once."""
        return self._cholesky.entries

    @cached_property
    def conditional_variance(self) -> Array:
        """The variance of each effect given the outer parameters, of shape ``(effects,)``."""
        if not self._has_basis:
            is_diagonal = self.precision.nnz == self.inner.size
            return 1 / self._diagonal if is_diagonal else self._cholesky.variances()
        assert isinstance(self._cholesky, SparseCholesky)
        cross_covariance = self.basis @ self._cholesky.selected_inverse()
        return np.asarray(cross_covariance.multiply(self.basis).sum(axis=1)).ravel()

    @cached_property
    def sd(self) -> Array:
        """The marginal standard deviations, of shape ``(size,)``."""
        variance = np.empty(self.mean.size)
        variance[self.outer] = np.sum(self.outer_factor**2, axis=1)
        variance_of_mean = np.sum((self.slope @ self.outer_factor) ** 2, axis=1)
        variance[self.inner] = self.conditional_variance + variance_of_mean
        return np.sqrt(variance)

    @property
    def log_volume(self) -> float:
        """Minus the log density at the mean."""
        log_det = np.log(np.diag(self.outer_factor)).sum() - self._cholesky.log_det / 2
        return float(log_det + self.mean.size * LOG_2PI / 2)

    def offsets(self, z: Array) -> Array:
        """The offsets from the mean of the whitened points ``z``; both are ``(points, size)``."""
        outer_offsets = z[:, self.outer] @ self.outer_factor.T
        conditional_offsets = self._cholesky.unwhiten(z[:, self.inner]) @ self.basis.T
        offsets = np.empty(z.shape)
        offsets[:, self.outer] = outer_offsets
        offsets[:, self.inner] = conditional_offsets + outer_offsets @ self.slope.T
        return offsets

    def points(self, z: Array) -> Array:
        """The points whose whitened coordinates are ``z``; both are ``(points, size)``."""
        return self.mean + self.offsets(z)

    def _in_hierarchy(self, effects: Array) -> Array:
        """The model's effects, ``(points, effects)``, in the hierarchy's coordinates."""
        if not self._has_basis:
            return effects
        return splu(sparse.csc_array(self.basis), "NATURAL").solve(effects.T).T

    @property
    def effects_in_hierarchy(self) -> Array:
        """The effects' mean in the hierarchy's coordinates, of shape ``(effects,)``."""
        return self._in_hierarchy(self.mean[None, self.inner])[0]

    def factor_rows(self, coordinates: Sequence[int]) -> Array:
        """The derivatives of some coordinates in the whitened ones, ``(coordinates, size)``."""
        unit_rows = np.zeros((len(coordinates), self.mean.size))
        unit_rows[np.arange(len(coordinates)), list(coordinates)] = 1
        return self.whiten_gradients(unit_rows)

    def whiten(self, points: Array) -> Array:
        """The whitened coordinates of points ``(points, size)``, or of one point ``(size,)``."""
        z = np.atleast_2d(points - self.mean)
        outer_offsets = z[:, self.outer]
        conditional_offsets = z[:, self.inner] - outer_offsets @ self.slope.T
        z[:, self.inner] = self._cholesky.standardise(self._in_hierarchy(conditional_offsets))
        z[:, self.outer] = np.linalg.solve(self.outer_factor, outer_offsets.T).T
        return z.reshape(points.shape)

    def squared_distances(self, points: Array) -> Array:
        """The squared Mahalanobis distances of points ``(points, size)``, which need no factor."""
        offsets = points - self.mean
        outer_offsets = offsets[:, self.outer]
        x = self._in_hierarchy(offsets.take(self.inner, 1) - outer_offsets @ self.slope.T)
        of_effects = np.vecdot(x, 2 * summed(self.precision, x) - self._diagonal * x)
        return of_effects + np.sum(np.linalg.solve(self.outer_factor, outer_offsets.T) ** 2, axis=0)

    @cached_property
    def _diagonal(self) -> Array:
        return self.precision.diagonal()

    def whiten_gradients(self, gradients: Array) -> Array:
        """Gradients of shape ``(points, size)``, with respect to the whitened coordinates."""
        in_effects = gradients[:, self.inner]
        in_outer = gradients[:, self.outer] + in_effects @ self.slope
        whitened = np.empty(gradients.shape)
        whitened[:, self.outer] = in_outer @ self.outer_factor
        whitened[:, self.inner] = self._cholesky.whiten(in_effects @ self.basis)
        return whitened

    def dense(self, purpose: str = "This") -> Normal:
        """The same normal with a dense factor. If that is too large, an error names ``purpose``."""
        size = self.mean.size
        if size > MAX_DENSE:
            raise NormalityError(
                f"{purpose} needs a dense matrix of order {size:,}, and the limit is "
                f"{MAX_DENSE:,}. Use report.laplace.sd, report.summary() or report.sample()."
            )
        return Normal(self.mean, gram_factor(self.offsets(np.eye(size))))
