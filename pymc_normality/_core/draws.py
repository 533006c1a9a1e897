"""Unweighted draws of a posterior, with how they were made."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from pymc_normality._core.density import Array


@dataclass(frozen=True, eq=False)
class Draws:
    """Points of shape (chains, draws, parameters), in the coordinates of ``scale``.

    ``attrs`` say how they were made and ``stats`` are the sampler's. ``warnings`` are the reasons not
    to trust them.
    """

    points: Array
    attrs: dict[str, Any]
    scale: str = "unconstrained"
    stats: dict[str, Array] = field(default_factory=dict)
    warnings: Sequence[str] = ()

    @property
    def flat(self) -> Array:
        """One chain after another."""
        return self.points.reshape(-1, self.points.shape[-1])
