"""The interface of the factors of a batch of negative Hessians.

With a matrix written H = R R', ``whiten`` applies R⁻¹ and ``unwhiten`` applies R'⁻¹. So ``whiten``
takes a gradient to Newton's step in standard deviations, and ``unwhiten(whiten(gradient))`` is that
step in the original coordinates. ``unwhiten`` also takes standard normal rows to the normal with
precision H. The two are not inverses of each other: ``whiten`` is for gradients, not for points.

Every kind of factor repairs an indefinite matrix by the absolute values of its pivots. A dense
block is one pivot, whose absolute value is that of its eigenvalues.

``dense.DenseFactor`` and ``elimination.Factors`` are the dense and the sparse implementation.
"""

from typing import Protocol, Self

from pymc_normality._core.density import Array


class Factor(Protocol):
    """A batch of factors. An indefinite matrix has that of a positive definite one near it."""

    @property
    def log_det(self) -> Array:
        """The log determinant of each matrix, of shape ``(batch,)``."""

    @property
    def positive(self) -> Array:
        """Which matrices were positive definite without repair, of shape ``(batch,)``."""

    @property
    def settled(self) -> Array:
        """Which matrices would be the same if they were measured again, of shape ``(batch,)``.

        An exact Hessian always is. One from differences is not, until it has been measured along
        axes that nearly whiten it.
        """

    def whiten(self, x: Array) -> Array:
        """Return R⁻¹ x for each row x of an array of shape ``(batch, rows, size)``."""

    def unwhiten(self, z: Array) -> Array:
        """Return R'⁻¹ z for each row z of an array of shape ``(batch, rows, size)``."""

    def take(self, chosen: Array) -> Self:
        """Return a copy of the members of the batch that an array of indices or a mask chooses."""

    def put(self, chosen: Array, other: Self) -> None:
        """Overwrite the chosen members of the batch with those of ``other``."""


class CoreFactor(Protocol):
    """The factor of one matrix. Its methods take and return rows of shape ``(rows, size)``."""

    log_det: float
    positive: bool

    def whiten(self, rows: Array) -> Array:
        """Return R⁻¹ x for each row x."""

    def unwhiten(self, rows: Array) -> Array:
        """Return R'⁻¹ z for each row z."""

    def standardise(self, rows: Array) -> Array:
        """Return R' x for each row x, which is the inverse of ``unwhiten``."""
