"""A multivariate normal, and the dense linear algebra that goes with it.

A normal is stored by the Cholesky factor of its covariance, so that it may be badly conditioned.
The linear algebra cannot be interrupted, so each function first checks that there is time for it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.linalg import blas, eigh, lapack

from pymc_normality._core.budget import check_clock
from pymc_normality._core.density import Array

LOG_2PI = float(np.log(2 * np.pi))
MAX_DENSE = 5_000  # a matrix of this order takes 200 MB, and factoring it some seconds
# The rows and columns from which a triangular product saves more than it costs to wake SciPy's
# separate pool of threads.
TRIANGULAR = 700
BLAS_SPEED = 50  # multiply-adds in a nanosecond; high, so that max_seconds ends no work too soon


def times_lower(rows: Array, factor: Array, transposed: bool = False) -> Array:
    """Return ``rows @ factor``, or ``rows @ factor.T`` if ``transposed``.

    ``rows`` has the shape ``(..., size)``, and ``factor`` is lower triangular, ``(size, size)``. A
    large product uses that to halve the arithmetic.
    """
    if rows.ndim != 2 or min(rows.shape) < TRIANGULAR:
        return rows @ (factor.T if transposed else factor)
    check_clock(len(rows) * factor.size / 2 / BLAS_SPEED)
    if factor.flags.f_contiguous:
        return blas.dtrmm(1.0, factor, rows.T, lower=True, trans_a=not transposed).T
    return blas.dtrmm(1.0, factor.T, rows.T, lower=False, trans_a=transposed).T


def invert_lower(factor: Array) -> Array:
    """Return the inverse of a lower triangular matrix, which is all NaN if it is singular."""
    check_clock(len(factor) ** 3 / 3 / BLAS_SPEED)
    inverse, singular = lapack.dtrtri(factor, lower=True)
    return np.full_like(factor, np.nan) if singular else inverse


def gram_factor(rows: Array) -> Array:
    """Return the lower Cholesky factor of ``rows.T @ rows``, for rows of shape ``(rows, size)``.

    It comes from a QR decomposition, so that the condition number is not squared.
    """
    check_clock(2 * rows.size * rows.shape[1] / BLAS_SPEED)
    upper = np.asarray(np.linalg.qr(rows, mode="r"))
    return upper.T * np.sign(np.diag(upper))


def covariance_factor(precision: Array) -> Array:
    """Return the lower Cholesky factor of the inverse of a matrix of shape ``(size, size)``.

    It raises ``LinAlgError`` unless the matrix is positive definite.
    """
    check_clock(len(precision) ** 3 / 3 / BLAS_SPEED)
    upper = np.linalg.cholesky(precision[::-1, ::-1])[::-1, ::-1]
    return invert_lower(upper.T)


def spectrum(matrix: Array) -> tuple[Array, Array]:
    """Return a symmetric matrix's eigenvalues, in ascending order, and its eigenvectors as columns.

    The quick method of ``np.linalg.eigh`` can fail where many eigenvalues are nearly one, so this
    falls back on a slower one.
    """
    check_clock(5 * len(matrix) ** 3 / BLAS_SPEED)
    try:
        values, vectors = np.linalg.eigh(matrix)
    except np.linalg.LinAlgError:
        values, vectors = eigh(matrix, driver="ev", check_finite=False)
    return values, vectors


class AnyNormal(Protocol):
    """What a ``Normal`` shares with a ``SparseNormal``, which is too large for a dense factor.

    The members are described in ``Normal``.
    """

    @property
    def mean(self) -> Array: ...

    @property
    def sd(self) -> Array: ...

    @property
    def log_volume(self) -> float: ...

    def points(self, z: Array) -> Array: ...

    def whiten(self, points: Array) -> Array: ...

    def squared_distances(self, points: Array) -> Array: ...

    def factor_rows(self, coordinates: Sequence[int]) -> Array: ...

    def whiten_gradients(self, gradients: Array) -> Array: ...

    def dense(self, purpose: str = ...) -> "Normal":
        """Return it as a ``Normal``, or raise an error that says that ``purpose`` needs one."""


@dataclass(frozen=True, eq=False)
class Normal:
    """The distribution of ``mean + factor @ z``, where z is standard normal.

    The elements of z are the *whitened* coordinates, and the columns of ``factor`` are their axes.

    Attributes
    ----------
    mean : array of shape (size,)
    factor : array of shape (size, size)
        The lower Cholesky factor of the covariance.
    """

    mean: Array
    factor: Array

    @cached_property
    def inverse_factor(self) -> Array:
        return invert_lower(self.factor)

    @cached_property
    def covariance(self) -> Array:
        return self.factor @ self.factor.T

    @cached_property
    def sd(self) -> Array:
        """The marginal standard deviation of each coordinate, of shape ``(size,)``."""
        return np.linalg.norm(self.factor, axis=1)

    @cached_property
    def conditional_sd(self) -> Array:
        """The standard deviation of each coordinate given all the others, of shape ``(size,)``."""
        return 1 / np.linalg.norm(self.inverse_factor, axis=0)

    @property
    def log_det(self) -> float:
        """The log determinant of ``factor``, which is half that of the covariance."""
        return float(np.log(np.diag(self.factor)).sum())

    @property
    def log_volume(self) -> float:
        """The log of the normalising constant, which is minus the log density at the mean."""
        return self.log_det + self.mean.size * LOG_2PI / 2

    def points(self, z: Array) -> Array:
        """Return the points whose whitened coordinates are ``z``, both of shape ``(..., size)``."""
        return self.mean + times_lower(z, self.factor, transposed=True)

    def squared_distances(self, points: Array) -> Array:
        """Return the squared Mahalanobis distances ``(points,)`` of points ``(points, size)``."""
        z = self.whiten(points)
        return np.einsum("ij,ij->i", z, z)

    def factor_rows(self, coordinates: Sequence[int]) -> Array:
        """Return the derivatives of some coordinates in the whitened ones, ``(chosen, size)``."""
        return self.factor[list(coordinates)]

    def whiten_gradients(self, gradients: Array) -> Array:
        """Return gradients ``(points, size)`` with respect to the whitened coordinates."""
        return times_lower(gradients, self.factor)

    def dense(self, purpose: str = "") -> "Normal":
        """Return this normal, since its factor is dense already."""
        return self

    def whiten(self, points: Array) -> Array:
        """Return the whitened coordinates of points, both of shape ``(..., size)``."""
        return times_lower(points - self.mean, self.inverse_factor, transposed=True)

    def logpdf(self, points: Array) -> Array:
        """Return the log density, of shape ``(...)``, at points of shape ``(..., size)``."""
        z = self.whiten(points)
        return -np.einsum("...i,...i->...", z, z) / 2 - self.log_volume


def normal_logpdf(z: Array) -> Array:
    """Return the standard normal log density, ``(...)``, at points of shape ``(..., size)``."""
    return -(np.einsum("...i,...i->...", z, z) + z.shape[-1] * LOG_2PI) / 2
