"""What the numerics know of a model: a log density on batches of points."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Along: TypeAlias = Callable[[Array, Array, Array], Array]
LARGE = 2e8  # array elements, at about a nanosecond each


@dataclass(frozen=True, eq=False)
class Density:
    """An unnormalised log density of ``size`` parameters.

    Attributes
    ----------
    logp : callable
        Maps points of shape ``(n, size)`` to ``(n,)``. It is ``-inf`` wherever the density is
        zero or cannot be computed, and never NaN.
    logp_and_gradient : callable
        Also returns the gradients, ``(n, size)``. They mean nothing where ``logp`` is ``-inf``.
    names : sequence of str
        What the user calls each coordinate, for messages.
    cost : float
        Roughly the array elements touched per point. Budgets depend on this and never on the
        clock, so that a seed fixes the result.
    overhead : float
        The same for the Python calls of one batch, however small.
    concave : bool
        Whether ``logp`` is proved so. A regular mode is then the only one, and the tails fall at
        least exponentially.
    along : callable or None
        A quicker ``along_rays``, if the model has one.
    """

    logp: Callable[[Array], Array]
    logp_and_gradient: Callable[[Array], tuple[Array, Array]]
    names: Sequence[str]
    cost: float = 0.0
    overhead: float = 0.0
    concave: bool = False
    along: Along | None = None

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len(self.names)

    @property
    def is_large(self) -> bool:
        """Whether an evaluation along every axis is so much work that each such pass must count."""
        return self.size > 100 and self.size * self.cost > LARGE

    def gradient(self, points: Array) -> Array:
        """The gradients, with NaN rows outside the support."""
        logp, gradient = self.logp_and_gradient(points)
        gradient[logp == -np.inf] = np.nan
        return gradient

    def altered(
        self,
        logp: Callable[[Array], Array],
        logp_and_gradient: Callable[[Array], tuple[Array, Array]],
    ) -> "Density":
        """Another density at the same cost, without the shortcuts, which hold only for this one."""
        return Density(logp, logp_and_gradient, self.names, self.cost, self.overhead)

    def given(self, coordinates: Sequence[int], values: Array) -> "Density":
        """The density of the other coordinates, with these held at the values."""
        free = np.setdiff1d(np.arange(self.size), coordinates)

        def whole(points: Array) -> Array:
            full = np.empty((len(points), self.size))
            full[:, free], full[:, list(coordinates)] = points, values
            return full

        def logp_and_gradient(points: Array) -> tuple[Array, Array]:
            logp, gradient = self.logp_and_gradient(whole(points))
            return logp, gradient[:, free]

        names = [self.names[i] for i in free]
        return Density(
            lambda x: self.logp(whole(x)), logp_and_gradient, names, self.cost, self.overhead
        )
