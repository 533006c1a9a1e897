"""Factors of a batch of negative Hessians: the protocol, and its dense form.

With a matrix written H = R R', ``whiten`` applies R⁻¹ and ``unwhiten`` applies R'⁻¹. So
``unwhiten(whiten(gradient))`` is Newton's step, and ``unwhiten`` takes standard normal rows to the
normal with precision H. The sparse form is in ``_hierarchy/elimination``.

Every form repairs an indefinite matrix by the absolute values of its pivots. A dense block is one
pivot, whose absolute value is that of its eigenvalues.
"""

from dataclasses import dataclass, fields

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.normal import covariance_factor, spectrum, times_lower

# The least eigenvalue that counts, as a share of the largest: the square root of the machine's
# precision, below which differences of gradients tell nothing.
LEAST_EIGENVALUE = 1e-8


def _are_many(matrices: Array) -> bool:
    """Whether a loop over a batch's columns is shorter than one over its matrices."""
    return len(matrices) > matrices.shape[1]


def _covariance_factors(precisions: Array) -> Array:
    """The lower Cholesky factor of each inverse in a batch; not finite if there is none."""
    roots = np.zeros(precisions.shape)
    if not _are_many(precisions):
        for i, precision in enumerate(precisions):
            try:
                roots[i] = covariance_factor(precision)
            except np.linalg.LinAlgError:
                roots[i] = np.nan
        return roots
    # Gram and Schmidt's process on the axes, from the last, with the precision as inner product.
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
    """Symmetric matrices ``(batch, size, size)`` scaled to a diagonal of ±1, and the scales."""
    diagonals = np.abs(matrices.diagonal(axis1=1, axis2=2))
    units = np.maximum(diagonals, LEAST_EIGENVALUE) ** -0.5
    return matrices * units[:, None] * units[:, :, None], units


def made_definite(matrices: Array) -> tuple[Array, Array]:
    """Equilibrated matrices ``(batch, size, size)`` with the absolute values of their eigenvalues.

    Those are also raised to ``LEAST_EIGENVALUE``. This is the one repair of a dense Hessian. It
    only steers a search: no repaired matrix is reported.

    Returns
    -------
    definite : array of shape (batch, size, size)
    upward : array of shape (batch, size)
        The direction of the most negative eigenvalue, or zero if there is none.
    """
    if _are_many(matrices):
        values, vectors = np.linalg.eigh(matrices)
    else:
        values, vectors = map(np.array, zip(*map(spectrum, matrices), strict=True))
    largest = np.abs(values).max(axis=1, keepdims=True)
    floor = np.where(largest > LEAST_EIGENVALUE**0.25, LEAST_EIGENVALUE * largest, 1.0)
    sizes = np.maximum(np.abs(values), floor)
    is_saddle = values[:, :1] < -LEAST_EIGENVALUE * largest
    upward = np.where(is_saddle, vectors[:, :, 0] / np.sqrt(sizes[:, :1]), 0.0)
    return (vectors * sizes[:, None]) @ vectors.mT, upward


@dataclass(frozen=True, eq=False)
class DenseFactor:
    """A ``Factor`` that is held as R'⁻¹, the lower triangular root of the covariance.

    Attributes
    ----------
    roots : array of shape (batch, size, size)
        NaN for a Hessian that could not be measured.
    positive, settled : boolean arrays of shape (batch,)
    upward : array of shape (batch, size)
        A direction in which the log density curves upwards, or zero.
    """

    roots: Array
    positive: Array
    settled: Array
    upward: Array

    @classmethod
    def guessed(cls, roots: Array) -> "DenseFactor":
        """Units in which to take the first differences."""
        unknown = np.zeros(len(roots), bool)
        return cls(roots, unknown, unknown.copy(), np.zeros(roots.shape[:2]))

    @classmethod
    def of(cls, hessians: Array) -> "DenseFactor":
        """The factors of symmetric matrices of shape ``(batch, size, size)``."""
        scaled, units = equilibrated(hessians)
        roots = _covariance_factors(scaled)
        finite = np.isfinite(hessians).all(axis=(1, 2))
        positive = finite & (np.abs(roots).max(axis=(1, 2)) < LEAST_EIGENVALUE**-0.5)
        upward = np.zeros(units.shape)
        if (faulty := finite & ~positive).any():
            definite, directions = made_definite(scaled[faulty])
            roots[faulty] = _covariance_factors(definite)
            upward[faulty] = units[faulty] * directions
        roots[~finite] = np.nan
        return cls(units[:, :, None] * roots, positive, np.ones(len(roots), bool), upward)

    def updated(self, whitened: Array, settled: Array) -> "DenseFactor":
        """The factors of Hessians that were measured in these factors' whitened coordinates."""
        new = DenseFactor.of(whitened)
        if _are_many(whitened):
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
        return DenseFactor(*(getattr(self, x.name)[chosen] for x in fields(self)))

    def put(self, chosen: Array, other: "DenseFactor") -> None:
        for x in fields(self):
            getattr(self, x.name)[chosen] = getattr(other, x.name)
