"""Factors of a batch of negative Hessians: the protocol, and its dense form.

With a matrix written H = R R', ``whiten`` applies R⁻¹ and ``colour`` applies R'⁻¹. So
``colour(whiten(gradient))`` is Newton's step, and ``colour`` takes standard normal rows to the
normal with precision H. The sparse form is in ``_hierarchy/elimination``.
"""

from dataclasses import dataclass, fields
from typing import Protocol, Self

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.normal import covariance_factor, spectrum, times_lower

# The least eigenvalue that counts, as a share of the largest: the square root of the machine's
# precision, below which differences of gradients tell nothing.
LEAST_EIGENVALUE = 1e-8


class Factor(Protocol):
    """A batch of factors. An indefinite matrix has that of a definite one near it."""

    @property
    def log_det(self) -> Array:
        """The log determinant of each matrix, of shape ``(batch,)``."""

    @property
    def positive(self) -> Array:
        """Which matrices were positive definite as they were given."""

    @property
    def settled(self) -> Array:
        """Which would not change if they were measured again at the same point."""

    def whiten(self, x: Array) -> Array:
        """R⁻¹ x, for an array of shape ``(batch, rows, size)``."""

    def colour(self, z: Array) -> Array:
        """R'⁻¹ z, for an array of shape ``(batch, rows, size)``."""

    def take(self, chosen: Array) -> Self:
        """A copy of some members of the batch."""

    def put(self, chosen: Array, other: Self) -> None:
        """Overwrite some members of the batch."""


def definite_root(hessian: Array) -> tuple[Array, bool, Array]:
    """A lower triangular root of the inverse of a symmetric matrix, made definite if need be.

    Eigenvalues are replaced by their absolute values, and raised to ``LEAST_EIGENVALUE``. This is
    the one repair of a dense Hessian. It only steers a search: no repaired matrix is reported.

    Returns
    -------
    root : array of shape (size, size)
    positive : bool
        Whether no repair was needed.
    upward : array of shape (size,)
        The direction of the most negative eigenvalue, or zero if there is none.
    """
    none = np.zeros(len(hessian))
    unit = np.maximum(np.abs(np.diag(hessian)), LEAST_EIGENVALUE) ** -0.5
    scaled = hessian * unit * unit[:, None]
    try:
        root = covariance_factor(scaled)
        if np.abs(root).max() < LEAST_EIGENVALUE**-0.5:
            return unit[:, None] * root, True, none
    except np.linalg.LinAlgError:
        pass
    values, vectors = spectrum(scaled)
    largest = np.abs(values).max()
    floor = LEAST_EIGENVALUE * largest if largest > LEAST_EIGENVALUE**0.25 else 1.0
    sizes = np.maximum(np.abs(values), floor)
    is_saddle = values[0] < -LEAST_EIGENVALUE * largest
    upward = unit * vectors[:, 0] / np.sqrt(sizes[0]) if is_saddle else none
    return unit[:, None] * covariance_factor((vectors * sizes) @ vectors.T), False, upward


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

    def updated(self, whitened: Array, settled: Array) -> "DenseFactor":
        """The factors of Hessians that were measured in these factors' whitened coordinates."""
        new = DenseFactor.guessed(np.full(self.roots.shape, np.nan))
        for i in np.flatnonzero(np.isfinite(whitened).all(axis=(1, 2))):
            root, new.positive[i], upward = definite_root(whitened[i])
            new.roots[i] = times_lower(self.roots[i], root)
            new.upward[i] = self.roots[i] @ upward
        new.settled[:] = settled
        return new

    @property
    def log_det(self) -> Array:
        return -2 * np.log(self.roots.diagonal(axis1=1, axis2=2)).sum(axis=1)

    def whiten(self, x: Array) -> Array:
        return x @ self.roots

    def colour(self, z: Array) -> Array:
        return z @ self.roots.mT

    def take(self, chosen: Array) -> "DenseFactor":
        return DenseFactor(*(getattr(self, x.name)[chosen] for x in fields(self)))

    def put(self, chosen: Array, other: "DenseFactor") -> None:
        for x in fields(self):
            getattr(self, x.name)[chosen] = getattr(other, x.name)
