"""A design matrix of full rank, its distinct rows, and coefficients that keep θ in its range."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from pymc_normality._core.density import Array
from pymc_normality._core.errors import InputError
from pymc_normality.priors._conjugate.arguments import finite_array
from pymc_normality.priors._conjugate.weights import design_weights

# The ratio of singular values below which a matrix counts as rank deficient: fewer than six digits
# of an estimate would be right.
RANK_TOLERANCE = 1e-10
# The least relative distance of θ from its bounds that counts as inside them. It is ten times the
# tolerance of the linear programming solver.
MIN_CLEARANCE = 1e-6


def _scale_columns(matrix: Array) -> tuple[Array, Array]:
    """Divide each nonzero column by its largest absolute entry.

    Returns the scaled matrix, of shape (rows, columns), and the divisors, of shape (columns,).
    """
    scales = np.abs(matrix).max(axis=0)
    scales[scales == 0] = 1
    return matrix / scales, scales


def dependent_columns(matrix: Array, tolerance: float = RANK_TOLERANCE) -> list[int]:
    """Return the indices of the columns that take part in a linear dependence.

    Parameters
    ----------
    matrix : array of shape (rows, columns)
        The columns are scaled first, so their units do not matter.
    tolerance : float
        Singular values up to this fraction of the largest count as zero.
    """
    triangle = np.linalg.qr(_scale_columns(matrix)[0], mode="r")
    _, singular_values, right_vectors = np.linalg.svd(triangle)
    rank = (singular_values > tolerance * singular_values[0]).sum()
    null_space = right_vectors[rank:]
    return np.flatnonzero(np.linalg.norm(null_space, axis=0) > np.sqrt(tolerance)).tolist()


def _matrix_and_labels(X: Any) -> tuple[Array, list[Any] | None]:
    """Return X as a finite float array, with its column labels if it is a DataFrame."""
    if hasattr(X, "columns"):
        labels = list(X.columns)
        labelled = X.items() if hasattr(X, "items") else ((label, X[label]) for label in labels)
        columns = [finite_array(column, f"Column {label!r} of X") for label, column in labelled]
        return np.array(columns).T, labels
    if np.ndim(X) == 2 and getattr(X, "dtype", np.dtype(object)).kind == "f":
        # Check the bad columns one by one, so that the error names a column as well as a row.
        for column in np.flatnonzero(~np.isfinite(np.asarray(X)).all(axis=0)):
            finite_array(np.asarray(X)[:, column], f"Column {column} of X")
    return finite_array(X, "X"), None


def _require_full_rank(distinct: Array, labels: list[Any] | None) -> None:
    """Raise, naming the columns, if rows of shape (distinct rows, columns) are rank deficient."""
    dependent = dependent_columns(distinct)
    if not dependent:
        return
    names = ", ".join(repr(labels[i] if labels else i) for i in dependent)
    if len(dependent) > 1:
        problem = f"columns {names} are linearly dependent"
    else:
        problem = f"column {names} is zero"
    if len(distinct) < distinct.shape[1]:
        problem += f" (X has only {len(distinct)} distinct rows)"
    raise InputError(
        f"X is rank deficient: {problem}, so the coefficients are not identified. Drop "
        "a redundant column, such as one level of a factor beside an intercept."
    )


@dataclass(frozen=True, eq=False)
class Design:
    """A design matrix X of full column rank, with its repeated rows grouped.

    Attributes
    ----------
    matrix : array of shape (rows, columns)
    labels : list or None
        The names of the columns, if X was a DataFrame.
    distinct : array of shape (distinct rows, columns)
        One copy of each different row.
    pattern : int array of shape (rows,)
        Each row's index in ``distinct``, so that ``matrix`` equals ``distinct[pattern]``.
    """

    matrix: Array
    labels: list[Any] | None
    distinct: Array
    pattern: Array

    @classmethod
    def of(cls, X: Any) -> "Design":
        """Make the design from a user's array or DataFrame, or say what is wrong with that."""
        matrix, labels = _matrix_and_labels(X)
        if matrix.ndim != 2 or matrix.size == 0:
            raise InputError(
                f"X has shape {matrix.shape}. It needs a row for each observation and a column "
                "for each coefficient, including a column of ones for an intercept."
            )
        # Rows are compared as bytes, so -0.0 must become 0.0, which adding zero does.
        matrix = np.ascontiguousarray(matrix + 0.0)
        row_bytes = matrix.view(np.dtype((np.void, matrix[0].nbytes))).ravel()
        _, first_rows, pattern = np.unique(row_bytes, return_index=True, return_inverse=True)
        distinct = matrix[first_rows]
        _require_full_rank(distinct, labels)
        return cls(matrix, labels, distinct, pattern)

    @property
    def is_saturated(self) -> bool:
        """Whether there are as many distinct rows as columns, so that each has a free θ."""
        return len(self.distinct) == self.matrix.shape[1]

    @cached_property
    def shares(self) -> Array:
        """Each row's weight in the prior, of shape (rows,): Eaves and Chang (1992), Section 4.1.

        It is ω / n, where the n copies of a distinct row share its weight ω equally.
        """
        counts = np.bincount(self.pattern)
        weights = design_weights(counts, columns=self.matrix.shape[1])
        return (weights / counts)[self.pattern]

    @cached_property
    def _whitening(self) -> Array:
        """The matrix W of shape (columns, columns) for which ``matrix @ W`` is orthonormal."""
        scaled, scales = _scale_columns(self.matrix)
        return np.linalg.inv(np.linalg.qr(scaled, mode="r")) / scales[:, None]

    def orthonormal(self) -> tuple[Array, Array]:
        """Return an orthonormal basis of the columns, and the matrix that produces it.

        Returns
        -------
        basis : array of shape (rows, columns)
            ``matrix @ whitening``.
        whitening : array of shape (columns, columns)
            It turns coefficients of the basis into coefficients of ``matrix``.
        """
        return self.matrix @ self._whitening, self._whitening

    def least_squares(self, target: Array) -> Array:
        """Return the coefficients (columns, ...) that best fit a target of shape (rows, ...)."""
        return self._whitening @ (self._whitening.T @ (self.matrix.T @ target))

    def feasible_coefficients(
        self, target: Array, offset: Array, bounds: tuple[float, float]
    ) -> Array:
        """Return coefficients that put ``θ = offset + matrix @ beta`` strictly within bounds.

        They are the least-squares fit to the target if that is within the bounds. Otherwise they
        solve a linear programme that keeps θ away from the bounds.

        Parameters
        ----------
        target, offset : arrays of shape (rows,) or (rows, categories - 1)
            The wanted θ, which is itself within the bounds, and the offset. The second shape is
            a multinomial's, whose θ is unbounded.
        bounds : tuple of float
            The open range of θ. Either end may be infinite.

        Returns
        -------
        array of shape (columns,) or (columns, categories - 1)
        """
        low, high = bounds
        beta = self.least_squares(target - offset)
        theta = offset + self.matrix @ beta
        if ((low < theta) & (theta < high)).all():
            return beta
        target_clearance = np.minimum(target - low, high - target).mean()
        return self._maximize_clearance(offset, bounds, target_clearance)

    def _maximize_clearance(
        self, offset: Array, bounds: tuple[float, float], limit: float
    ) -> Array:
        """Return coefficients, of shape (columns,), that keep every θ far from the bounds.

        The clearance is the least distance of any row's θ from a bound. A linear programme
        maximises it, up to ``limit``. Its unknowns are the coefficients of the scaled columns and
        then the clearance, all in units of ``limit``.
        """
        scaled, scales = _scale_columns(self.matrix)
        sides = [(sign, end) for sign, end in zip((-1, 1), bounds, strict=True) if np.isfinite(end)]
        solution = scipy.optimize.linprog(
            np.append(np.zeros(scales.size), -1),
            A_ub=np.vstack([np.c_[sign * scaled, np.ones(len(scaled))] for sign, _ in sides]),
            b_ub=np.concatenate([sign * (end - offset) / limit for sign, end in sides]),
            bounds=[(None, None)] * scales.size + [(None, 1)],
        )
        if not solution.success or solution.x[-1] < MIN_CLEARANCE:
            raise InputError(
                f"No coefficients put offset + X @ beta between {bounds[0]:g} and {bounds[1]:g} "
                "in every row, as this family's canonical link needs. Add a column of ones to X."
            )
        return solution.x[:-1] * limit / scales
