"""Unweighted draws of a posterior, with how they were made."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from pymc_normality._core.density import Array


@dataclass(frozen=True, eq=False)
class Draws:
    """Draws of a posterior as flat points, before they are labelled for ArviZ.

    Attributes
    ----------
    points : array of shape (chains, draws, size)
    attrs : dict
        How they were made.
    scale : str
        The coordinates that they are in.
    stats : dict of arrays of shape (chains, draws)
        The sampler's statistics.
    warnings : sequence of str
        The reasons not to trust them.
    """

    points: Array
    attrs: dict[str, Any]
    scale: str = "unconstrained"
    stats: dict[str, Array] = field(default_factory=dict)
    warnings: Sequence[str] = ()

    @property
    def flat(self) -> Array:
        """The points of one chain after another, of shape ``(chains * draws, size)``."""
        return self.points.reshape(-1, self.points.shape[-1])
