"""Factors of a batch of negative Hessians."""

from typing import Protocol, Self

from pymc_normality._core.density import Array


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

    def unwhiten(self, z: Array) -> Array:
        """R'⁻¹ z, for an array of shape ``(batch, rows, size)``."""

    def take(self, chosen: Array) -> Self:
        """A copy of some members of the batch."""

    def put(self, chosen: Array, other: Self) -> None:
        """Overwrite some members of the batch."""
