"""A model's expectation surface near an estimate, in the metric of the Fisher information."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from pymc_normality._core.density import Array
from pymc_normality._core.errors import NormalityError

# In standard deviations. The five-point rule then has a relative error near 1e-12.
STEP = 1e-3
MAX_ELEMENTS = 150_000_000  # 1.2 GB for one array of second derivatives


def central_difference(function: Callable[[float], Array]) -> Array:
    """The derivative at zero, by the five-point rule."""
    with np.errstate(invalid="ignore"):
        near, far = (function(h) - function(-h) for h in (STEP, 2 * STEP))
        return (8 * near - far) / (12 * STEP)


def sums(values: Array, labels: Array, count: int) -> Array:
    """The total of the rows with each label; rows labelled -1 are left out."""
    rows = np.flatnonzero(labels >= 0)
    members = csr_array((np.ones(rows.size), (labels[rows], rows)), shape=(count, len(labels)))
    return (members @ values.reshape(len(values), -1)).reshape(count, *values.shape[1:])


def outer(rows: Array) -> Array:
    """The outer product of each row with itself."""
    return rows[:, :, None] * rows[:, None, :]


def check_room(shape: tuple[int, ...], what: str) -> None:
    cells, parameters = shape
    if cells * parameters**2 > MAX_ELEMENTS:
        raise NormalityError(
            f"{what} needs a {parameters} × {parameters} matrix for each of {cells:,} "
            f"observations, which takes {8e-9 * cells * parameters**2:.1f} GB. Use a model with "
            "fewer parameters, or a part of the data."
        )


@dataclass(frozen=True, eq=False)
class Surface:
    """Cells (observations, or their categories) whose predictors ξ depend on the parameters.

    Attributes
    ----------
    point : array
        The estimate.
    root, residual : array
        The square root of each cell's information for ξ, and its Pearson residual.
    bend, skew, share, bend_fall, skew_fall : array
        How the natural parameter and its cumulants move with ξ; see ``families.Cells``.
    simplex : array
        A label shared by cells whose probabilities sum to one, or -1.
    predictor : callable
        Maps points ``(k, size)`` to ξ, ``(k, cells)``.
    slopes : callable
        Maps a point and directions ``(k, size)`` to the derivatives of ξ, ``(k, cells)``.
    """

    point: Array
    root: Array
    residual: Array
    bend: Array
    skew: Array
    share: Array
    bend_fall: Array
    skew_fall: Array
    simplex: Array
    predictor: Callable[[Array], Array]
    slopes: Callable[[Array, Array], Array]

    def _of_possible_cells(self, derivatives: Array) -> Array:
        derivatives = np.where(self.root > 0, derivatives, 0.0)
        if not np.isfinite(derivatives).all():
            raise NormalityError(
                "The mean of some observations has no finite derivative at the estimate, which "
                "lies at the edge of the range where the model is defined. Use a link that keeps "
                "the mean inside that range."
            )
        return derivatives.T

    def gradient(self, basis: Array) -> Array:
        """The derivatives of ξ along the columns of ``basis``, ``(cells, m)``."""
        return self._of_possible_cells(self.slopes(self.point, basis.T))

    def hessian(self, basis: Array) -> Array:
        """Its second derivatives, ``(cells, m, m)``; the basis should be about 1 sd long."""
        size = basis.shape[1]
        hessian = np.empty((self.root.size, size, size))
        for a in range(size):

            def moved(step: float, a: int = a) -> Array:
                return self.slopes(self.point + step * basis[:, a], basis.T[a:])

            hessian[:, a, a:] = hessian[:, a:, a] = self._of_possible_cells(
                central_difference(moved)
            )
        return hessian
