"""A model's expectation surface near an estimate, in the metric of the Fisher information."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from pymc_normality._core.density import Array
from pymc_normality._core.errors import NormalityError

# The step of the differences, in standard deviations. The five-point rule then has a relative
# error near 1e-12.
STEP = 1e-3
MAX_ELEMENTS = 150_000_000  # 1.2 GB for one array of second derivatives


def central_difference(function: Callable[[float], Array]) -> Array:
    """The derivative at zero of a function of one number, by the five-point rule."""
    with np.errstate(invalid="ignore"):
        near = function(STEP) - function(-STEP)
        far = function(2 * STEP) - function(-2 * STEP)
        return (8 * near - far) / (12 * STEP)


def sums_by_label(values: Array, labels: Array, count: int) -> Array:
    """Add up the rows that have the same label.

    Parameters
    ----------
    values : array of shape (rows, ...)
    labels : array of int, of shape (rows,)
        Each is below ``count``. Rows labelled -1 are left out.
    count : int

    Returns
    -------
    array of shape (count, ...)
    """
    rows = np.flatnonzero(labels >= 0)
    members = csr_array((np.ones(rows.size), (labels[rows], rows)), shape=(count, len(labels)))
    return (members @ values.reshape(len(values), -1)).reshape(count, *values.shape[1:])


def outer_products(rows: Array) -> Array:
    """The outer product of each row with itself: ``(rows, m)`` gives ``(rows, m, m)``."""
    return rows[:, :, None] * rows[:, None, :]


def check_memory(shape: tuple[int, ...], what: str) -> None:
    """Refuse a task, named by ``what``, if a square matrix for each cell would be too large.

    ``shape`` is ``(cells, parameters)``.
    """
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

    ξ is the mean of a normal, the logit of a binomial, and otherwise the log of the mean. Below, η
    is a cell's natural parameter, κ₂ and κ₃ are its cumulants, and a prime is a derivative in ξ.

    Attributes
    ----------
    point : array of shape (size,)
        The estimate, on the natural scale.
    root : array of shape (cells,)
        The square root of each cell's Fisher information for ξ. It is zero for a cell that is
        impossible at the estimate.
    residual : array of shape (cells,)
        The Pearson residuals.
    bend, skew : array of shape (cells,)
        The curvature η''/η' of the natural parameter, and η' κ₃/κ₂.
    share, bend_fall, skew_fall : array of shape (cells,)
        How ``bend`` and ``skew`` change with ξ: each falls by its multiple of ``share``, whose
        logit is ξ plus a constant.
    simplex : array of int, of shape (cells,)
        A label shared by cells whose probabilities sum to one, or -1.
    predictor : callable
        Maps points of shape ``(points, size)`` to ξ, of shape ``(points, cells)``.
    slopes : callable
        Maps a point and directions of shape ``(directions, size)`` to the derivatives of ξ along
        them, of shape ``(directions, cells)``.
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

    def _checked_by_cell(self, derivatives: Array) -> Array:
        """Transpose ``(directions, cells)``, with zeros for impossible cells; refuse NaN or inf."""
        derivatives = np.where(self.root > 0, derivatives, 0.0)
        if not np.isfinite(derivatives).all():
            raise NormalityError(
                "The mean of some observations has no finite derivative at the estimate, which "
                "lies at the edge of the range where the model is defined. Use a link that keeps "
                "the mean inside that range."
            )
        return derivatives.T

    def gradient(self, basis: Array) -> Array:
        """The derivatives of ξ, ``(cells, m)``, along the columns of a basis ``(size, m)``."""
        return self._checked_by_cell(self.slopes(self.point, basis.T))

    def hessian(self, basis: Array) -> Array:
        """The second derivatives of ξ, ``(cells, m, m)``, along a basis ``(size, m)``.

        They are differences of the first, so each column should be about one standard deviation
        long.
        """
        size = basis.shape[1]
        hessian = np.empty((self.root.size, size, size))
        for axis in range(size):

            def slopes_after(step: float, axis: int = axis) -> Array:
                return self.slopes(self.point + step * basis[:, axis], basis.T[axis:])

            row = self._checked_by_cell(central_difference(slopes_after))
            hessian[:, axis, axis:] = row
            hessian[:, axis:, axis] = row
        return hessian
