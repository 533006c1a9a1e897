"""Factors of a batch of dense negative Hessians. ``protocol`` has the notation, H = R R'."""

from contextlib import suppress
from dataclasses import dataclass, fields

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.normal import TRIANGULAR, covariance_factor, spectrum, times_lower

# The least eigenvalue that counts, as a share of the largest: the square root of the machine's
# precision, below which differences of gradients tell nothing.
LEAST_EIGENVALUE = 1e-8
# Of matrices for which NumPy's calls of LAPACK on a whole batch beat a loop over either axis.
MIDDLING_ORDERS = range(6, 65)


def _are_many(matrices: Array) -> bool:
    """Return whether a loop over a batch's columns is shorter than one over its matrices."""
    return len(matrices) > matrices.shape[1]


def _covariance_factors(precisions: Array) -> Array:
    """Return the lower Cholesky factor of the inverse of each matrix ``(batch, size, size)``.

    It is not finite for a matrix that is not positive definite.
    """
    if len(precisions) > 1 and precisions.shape[1] in MIDDLING_ORDERS:
        with suppress(np.linalg.LinAlgError):  # one that fails spoils the call for all
            upper = np.linalg.cholesky(precisions[:, ::-1, ::-1])[:, ::-1, ::-1]
            return np.linalg.inv(upper).mT
    roots = np.zeros(precisions.shape)
    if not _are_many(precisions):
        for i, precision in enumerate(precisions):
            try:
                roots[i] = covariance_factor(precision)
            except np.linalg.LinAlgError:
                roots[i] = np.nan
        return roots
    # The Gram-Schmidt process on the axes, from the last, with the precision as inner product.
    with np.errstate(all="ignore"):
        for j in reversed(range(precisions.shape[1])):
            later = roots[:, :, j + 1 :]
            overlaps = precisions[:, j, None] @ later
            column = -(later @ overlaps.mT)[..., 0]
            column[:, j] = 1
            pivot = precisions[:, j, j] - np.sum(overlaps[:, 0] ** 2, axis=1)
            roots[:, :, j] = column / np.sqrt(pivot)[:, None]
    return roots


def equilibrated(matrices: Array) -> tuple[Array, Array]:
    """Scale the rows and columns of symmetric matrices so that their diagonals are ±1.

    A diagonal entry that is nearly zero stays smaller.

    Returns
    -------
    scaled : array of shape (batch, size, size)
    units : array of shape (batch, size)
        What each row and column was multiplied by.
    """
    diagonals = np.abs(matrices.diagonal(axis1=1, axis2=2))
    units = np.maximum(diagonals, LEAST_EIGENVALUE) ** -0.5
    return matrices * units[:, None] * units[:, :, None], units


def made_definite(matrices: Array) -> tuple[Array, Array]:
    """Replace the eigenvalues of equilibrated matrices by their absolute values.

    Those are also raised to ``LEAST_EIGENVALUE`` times the largest, or to one if all are nearly
    zero. This is the one repair of a dense Hessian. It only steers a search: no repaired matrix is
    reported.

    Returns
    -------
    definite : array of shape (batch, size, size)
    upward : array of shape (batch, size)
        The direction of the most negative eigenvalue, or zero if there is none.
    """
    if _are_many(matrices):
        values, vectors = np.linalg.eigh(matrices)
    else:
        spectra = [spectrum(matrix) for matrix in matrices]
        values = np.array([eigenvalues for eigenvalues, _ in spectra])
        vectors = np.array([eigenvectors for _, eigenvectors in spectra])
    largest = np.abs(values).max(axis=1, keepdims=True)
    floor = np.where(largest > LEAST_EIGENVALUE**0.25, LEAST_EIGENVALUE * largest, 1.0)
    repaired = np.maximum(np.abs(values), floor)
    is_saddle = values[:, :1] < -LEAST_EIGENVALUE * largest
    upward = np.where(is_saddle, vectors[:, :, 0] / np.sqrt(repaired[:, :1]), 0.0)
    return (vectors * repaired[:, None]) @ vectors.mT, upward


@dataclass(frozen=True, eq=False)
class DenseFactor:
    """A ``Factor`` that is stored as R'⁻¹, the lower Cholesky factor of the covariance.

    Attributes
    ----------
    roots : array of shape (batch, size, size)
        NaN for a Hessian that is not finite.
    positive, settled : boolean arrays of shape (batch,)
        As in ``Factor``.
    upward : array of shape (batch, size)
        A direction in which the log density curves upwards, or zero.
    """

    roots: Array
    positive: Array
    settled: Array
    upward: Array

    @classmethod
    def guessed(cls, roots: Array) -> "DenseFactor":
        """Return factors that only give axes for differences, and are not positive or settled."""
        unknown = np.zeros(len(roots), bool)
        return cls(roots, unknown, unknown.copy(), np.zeros(roots.shape[:2]))

    @classmethod
    def of(cls, hessians: Array) -> "DenseFactor":
        """Factorise symmetric negative Hessians of shape ``(batch, size, size)``."""
        scaled, units = equilibrated(hessians)
        roots = _covariance_factors(scaled)
        finite = np.isfinite(hessians).all(axis=(1, 2))
        positive = finite & (np.abs(roots).max(axis=(1, 2)) < LEAST_EIGENVALUE**-0.5)
        upward = np.zeros(units.shape)
        indefinite = finite & ~positive
        if indefinite.any():
            definite, directions = made_definite(scaled[indefinite])
            roots[indefinite] = _covariance_factors(definite)
            upward[indefinite] = units[indefinite] * directions
        roots[~finite] = np.nan
        return cls(units[:, :, None] * roots, positive, np.ones(len(roots), bool), upward)

    def updated(self, whitened: Array, settled: Array) -> "DenseFactor":
        """Factorise negative Hessians that were measured in these factors' whitened coordinates.

        ``whitened`` has the shape ``(batch, size, size)``, and ``settled`` the shape ``(batch,)``.
        The new factors are in the original coordinates.
        """
        new = DenseFactor.of(whitened)
        if _are_many(whitened) or whitened.shape[1] < TRIANGULAR:
            new.roots[:] = self.roots @ new.roots
        else:
            for old, root in zip(self.roots, new.roots, strict=True):
                root[:] = times_lower(old, root)
        new.upward[:] = self.unwhiten(new.upward[:, None])[:, 0]
        new.settled[:] = settled
        return new

    @property
    def log_det(self) -> Array:
        return -2 * np.log(self.roots.diagonal(axis1=1, axis2=2)).sum(axis=1)

    def whiten(self, x: Array) -> Array:
        return x @ self.roots

    def unwhiten(self, z: Array) -> Array:
        return z @ self.roots.mT

    def take(self, chosen: Array) -> "DenseFactor":
        return DenseFactor(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def put(self, chosen: Array, other: "DenseFactor") -> None:
        for field in fields(self):
            getattr(self, field.name)[chosen] = getattr(other, field.name)
