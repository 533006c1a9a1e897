"""A normal of outer parameters and of effects given them, held without any dense matrix."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pymc_normality._core.density import Array
from pymc_normality._core.errors import NormalityError
from pymc_normality._core.factors.cholesky import SparseCholesky
from pymc_normality._core.normal import LOG_2PI, MAX_DENSE, Normal, gram_factor


@dataclass(frozen=True, eq=False)
class SparseNormal:
    """Stands in for a ``Normal`` wherever no factor is needed.

    Attributes
    ----------
    mean : array
        Of all coordinates.
    outer : array
        Which of them are outer parameters. Their covariance is that of ``outer_factor``.
    slope : array
        The derivative of the effects' mean in the outer parameters.
    precision : sparse matrix
        The lower triangle of the precision of the effects given those, in terms of ``basis``.
    basis : sparse matrix
        Lower triangular with a unit diagonal; see ``Hierarchy``.
    """

    mean: Array
    outer: Array
    outer_factor: Array
    slope: Array
    precision: sparse.csr_array
    basis: sparse.csr_array

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return SparseNormal, tuple(getattr(self, field.name) for field in fields(self))

    @cached_property
    def inner(self) -> Array:
        return np.setdiff1d(np.arange(self.mean.size), self.outer)

    @cached_property
    def _cholesky(self) -> SparseCholesky:
        return SparseCholesky(self.precision)

    @cached_property
    def conditional_variance(self) -> Array:
        """Of each effect, given the outer parameters."""
        spread = self.basis @ self._cholesky.selected_inverse()
        return np.asarray(spread.multiply(self.basis).sum(axis=1)).ravel()

    @cached_property
    def sd(self) -> Array:
        variance = np.empty(self.mean.size)
        variance[self.outer] = np.sum(self.outer_factor**2, axis=1)
        carried = np.sum((self.slope @ self.outer_factor) ** 2, axis=1)
        variance[self.inner] = self.conditional_variance + carried
        return np.sqrt(variance)

    @property
    def log_volume(self) -> float:
        """Minus the log density at the mean."""
        log_det = np.log(np.diag(self.outer_factor)).sum() - self._cholesky.log_det / 2
        return float(log_det + self.mean.size * LOG_2PI / 2)

    def offsets(self, z: Array) -> Array:
        """``points``, less the mean."""
        moves = np.empty(z.shape)
        moves[:, self.outer] = outer = z[:, self.outer] @ self.outer_factor.T
        own = self._cholesky.unwhiten(z[:, self.inner]) @ self.basis.T
        moves[:, self.inner] = own + outer @ self.slope.T
        return moves

    def points(self, z: Array) -> Array:
        """The points whose whitened coordinates are the rows of ``z``."""
        return self.mean + self.offsets(z)

    def _unstepped(self, rows: Array) -> Array:
        if self.basis.nnz == self.inner.size:
            return rows
        return splu(sparse.csc_array(self.basis), "NATURAL").solve(rows.T).T

    @property
    def working_mean(self) -> Array:
        """The effects' mean in terms of ``basis``."""
        return self._unstepped(self.mean[None, self.inner])[0]

    def factor_rows(self, coordinates: Sequence[int]) -> Array:
        """The derivatives of some coordinates in the whitened ones."""
        picked = np.zeros((len(coordinates), self.mean.size))
        picked[np.arange(len(coordinates)), list(coordinates)] = 1
        return self.whiten_gradients(picked)

    def whiten(self, points: Array) -> Array:
        """The inverse of ``points``."""
        z = np.atleast_2d(points - self.mean)
        outer = z[:, self.outer]
        z[:, self.inner] = (
            self._unstepped(z[:, self.inner] - outer @ self.slope.T) @ self._cholesky.root
        )
        z[:, self.outer] = np.linalg.solve(self.outer_factor, outer.T).T
        return z.reshape(points.shape)

    def whiten_gradients(self, gradients: Array) -> Array:
        """Gradients with respect to the whitened coordinates."""
        z, inner = np.empty(gradients.shape), gradients[:, self.inner]
        z[:, self.outer] = (gradients[:, self.outer] + inner @ self.slope) @ self.outer_factor
        z[:, self.inner] = self._cholesky.whiten(inner @ self.basis)
        return z

    def dense(self, purpose: str = "This") -> Normal:
        """The same normal with its factor, if that is of a size to be held."""
        if (size := self.mean.size) > MAX_DENSE:
            raise NormalityError(
                f"{purpose} needs a dense matrix of order {size:,}, and the limit is "
                f"{MAX_DENSE:,}. Use report.laplace.sd, report.summary() or report.sample()."
            )
        return Normal(self.mean, gram_factor(self.offsets(np.eye(size))))
