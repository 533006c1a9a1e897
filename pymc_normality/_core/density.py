"""What the numerics know of a model: a log density on batches of points."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# Maps a centre (size,), directions (rays, size) and distances (distances,) to the log densities
# along those rays, of shape (rays, distances).
Along: TypeAlias = Callable[[Array, Array, Array], Array]

# A density is large if it has more than this many parameters, and one evaluation for each of them
# touches more than this many array elements, at about a nanosecond each.
MANY_PARAMETERS = 100
LARGE = 2e8


@dataclass(frozen=True, eq=False)
class Density:
    """An unnormalised log density of ``size`` parameters.

    Attributes
    ----------
    logp : callable
        Maps points of shape ``(batch, size)`` to ``(batch,)``. It is ``-inf`` wherever the
        density is zero or cannot be computed, and never NaN.
    logp_and_gradient : callable
        Also returns the gradients, ``(batch, size)``. They mean nothing where ``logp`` is ``-inf``.
    names : sequence of str
        What the user calls each coordinate, for messages.
    cost : float
        Roughly the array elements touched per point. Budgets depend on this and never on the
        clock, so that a seed fixes the result.
    overhead : float
        The cost of the Python calls for one batch, however small, in the same units.
    concave : bool
        Whether ``logp`` is proved concave. A regular mode is then the only one, and the tails fall
        at least exponentially.
    along : callable or None
        A quicker way to evaluate ``logp`` along rays from a centre, if the model has one.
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
        """Whether an evaluation along every axis is so much work that it must be done sparingly."""
        return self.size > MANY_PARAMETERS and self.size * self.cost > LARGE

    def gradient(self, points: Array) -> Array:
        """Return the gradients at points ``(batch, size)``, with NaN rows outside the support."""
        logp, gradient = self.logp_and_gradient(points)
        gradient[logp == -np.inf] = np.nan
        return gradient

    def altered(
        self,
        logp: Callable[[Array], Array],
        logp_and_gradient: Callable[[Array], tuple[Array, Array]],
    ) -> "Density":
        """Return another density with the same names and costs.

        It is not marked ``concave`` and has no ``along``, since those hold only for this one.
        """
        return Density(logp, logp_and_gradient, self.names, self.cost, self.overhead)

    def remembering_last(self) -> "Density":
        """Return this density, which is not evaluated again at the points of its last gradients.

        A search checks its starts and then sets out from them, so it asks for those twice or more.
        """
        last = [np.empty(0)] * 3  # the points, their log densities and their gradients

        def logp(points: Array) -> Array:
            return last[1].copy() if np.array_equal(points, last[0]) else self.logp(points)

        def logp_and_gradient(points: Array) -> tuple[Array, Array]:
            if not np.array_equal(points, last[0]):
                last[:] = points.copy(), *self.logp_and_gradient(points)
            return last[1].copy(), last[2].copy()

        return replace(self, logp=logp, logp_and_gradient=logp_and_gradient)

    def given(self, coordinates: Sequence[int], values: Array) -> "Density":
        """Return the unnormalised density of the other coordinates, given these.

        ``values`` has the shape ``(len(coordinates),)``.
        """
        free = np.setdiff1d(np.arange(self.size), coordinates)

        def with_given(points: Array) -> Array:
            full = np.empty((len(points), self.size))
            full[:, free] = points
            full[:, list(coordinates)] = values
            return full

        def logp(points: Array) -> Array:
            return self.logp(with_given(points))

        def logp_and_gradient(points: Array) -> tuple[Array, Array]:
            logp, gradient = self.logp_and_gradient(with_given(points))
            return logp, gradient[:, free]

        names = [self.names[i] for i in free]
        return Density(logp, logp_and_gradient, names, self.cost, self.overhead)
