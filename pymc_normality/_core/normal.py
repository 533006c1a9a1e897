"""A multivariate normal, held by its Cholesky factor so that it may be badly conditioned."""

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
TRIANGULAR = 700  # rows and columns from which that gain outweighs waking SciPy's own threads
BLAS_SPEED = 50  # multiply-adds in a nanosecond; high, so that max_seconds ends no work too soon


def times_lower(rows: Array, factor: Array, transposed: bool = False) -> Array:
    """``rows @ factor``, or with its transpose. A large triangle takes half the arithmetic."""
    if rows.ndim != 2 or min(rows.shape) < TRIANGULAR:
        return rows @ (factor.T if transposed else factor)
    check_clock(len(rows) * factor.size / 2 / BLAS_SPEED)
    if factor.flags.f_contiguous:
        return blas.dtrmm(1.0, factor, rows.T, lower=True, trans_a=not transposed).T
    return blas.dtrmm(1.0, factor.T, rows.T, lower=False, trans_a=transposed).T


def invert_lower(factor: Array) -> Array:
    """The inverse of a lower triangular matrix."""
    check_clock(len(factor) ** 3 / 3 / BLAS_SPEED)
    inverse, singular = lapack.dtrtri(factor, lower=True)
    return np.full_like(factor, np.nan) if singular else inverse


def gram_factor(rows: Array) -> Array:
    """The lower Cholesky factor of ``rows.T @ rows``, without squaring the condition number."""
    check_clock(2 * rows.size * rows.shape[1] / BLAS_SPEED)
    upper = np.asarray(np.linalg.qr(rows, mode="r"))
    return upper.T * np.sign(np.diag(upper))


def covariance_factor(precision: Array) -> Array:
    """The lower Cholesky factor of the inverse. Raises LinAlgError unless positive definite."""
    check_clock(len(precision) ** 3 / 3 / BLAS_SPEED)
    upper = np.linalg.cholesky(precision[::-1, ::-1])[::-1, ::-1]
    return invert_lower(upper.T)


def spectrum(matrix: Array) -> tuple[Array, Array]:
    """``np.linalg.eigh``, whose quick method can fail where many eigenvalues are nearly one."""
    check_clock(5 * len(matrix) ** 3 / BLAS_SPEED)
    try:
        values, vectors = np.linalg.eigh(matrix)
    except np.linalg.LinAlgError:
        values, vectors = eigh(matrix, driver="ev", check_finite=False)
    return values, vectors


class AnyNormal(Protocol):
    """What a ``Normal`` shares with one that is too large to hold its factor."""

    @property
    def mean(self) -> Array: ...

    @property
    def sd(self) -> Array: ...

    @property
    def log_volume(self) -> float: ...

    def points(self, z: Array) -> Array: ...

    def whiten(self, points: Array) -> Array: ...

    def factor_rows(self, coordinates: Sequence[int]) -> Array: ...

    def dense(self, purpose: str = ...) -> "Normal":
        """The normal with its factor, or an error that says that ``purpose`` needs one."""


@dataclass(frozen=True, eq=False)
class Normal:
    """The law of ``mean + factor @ z`` for standard normal z; ``factor`` is lower triangular."""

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
        return np.linalg.norm(self.factor, axis=1)

    @cached_property
    def conditional_sd(self) -> Array:
        """The standard deviation of each coordinate with all others held fixed."""
        return 1 / np.linalg.norm(self.inverse_factor, axis=0)

    @property
    def log_det(self) -> float:
        """The log determinant of ``factor``."""
        return float(np.log(np.diag(self.factor)).sum())

    @property
    def log_volume(self) -> float:
        """Minus the log density at the mean."""
        return self.log_det + self.mean.size * LOG_2PI / 2

    def points(self, z: Array) -> Array:
        """The points whose whitened coordinates are the rows of ``z``."""
        return self.mean + times_lower(z, self.factor, transposed=True)

    def factor_rows(self, coordinates: Sequence[int]) -> Array:
        """The derivatives of some coordinates in the whitened ones."""
        return self.factor[list(coordinates)]

    def dense(self, purpose: str = "") -> "Normal":
        """Itself."""
        return self

    def whiten(self, points: Array) -> Array:
        """The inverse of ``points``."""
        return times_lower(points - self.mean, self.inverse_factor, transposed=True)

    def logpdf(self, points: Array) -> Array:
        z = self.whiten(points)
        return -np.einsum("...i,...i->...", z, z) / 2 - self.log_volume


def normal_logpdf(z: Array) -> Array:
    return -(np.einsum("...i,...i->...", z, z) + z.shape[-1] * LOG_2PI) / 2
