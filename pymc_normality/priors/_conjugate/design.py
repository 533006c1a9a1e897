"""A design matrix of full rank, its distinct rows, and coefficients that keep θ in range."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from pymc_normality._core.density import Array
from pymc_normality._core.errors import InputError
from pymc_normality.priors._conjugate.arguments import numbers
from pymc_normality.priors._conjugate.weights import design_weights

RANK_TOLERANCE = 1e-10  # of singular values: below it, under six digits of an estimate are right


def _unit_columns(matrix: Array) -> tuple[Array, Array]:
    sizes = np.abs(matrix).max(axis=0)
    sizes[sizes == 0] = 1
    return matrix / sizes, sizes


def dependent_columns(matrix: Array, tolerance: float = RANK_TOLERANCE) -> list[int]:
    """The columns that take part in a linear dependence, whatever their units."""
    _, values, vectors = np.linalg.svd(np.linalg.qr(_unit_columns(matrix)[0], mode="r"))
    null = vectors[(values > tolerance * values[0]).sum() :]
    return np.flatnonzero(np.linalg.norm(null, axis=0) > np.sqrt(tolerance)).tolist()


def _matrix(X: Any) -> tuple[Array, list[Any] | None]:
    if hasattr(X, "columns"):
        labels = list(X.columns)
        parts = X.items() if hasattr(X, "items") else ((label, X[label]) for label in labels)
        columns = [numbers(part, f"Column {label!r} of X") for label, part in parts]
        return np.array(columns).T, labels
    if np.ndim(X) == 2 and getattr(X, "dtype", np.dtype(object)).kind == "f":
        for column in np.flatnonzero(~np.isfinite(np.asarray(X)).all(axis=0)):
            numbers(np.asarray(X)[:, column], f"Column {column} of X")
    return numbers(X, "X"), None


@dataclass(frozen=True, eq=False)
class Design:
    """The rows of ``matrix`` are the ``distinct`` ones in the order of ``pattern``."""

    matrix: Array
    labels: list[Any] | None
    distinct: Array
    pattern: Array

    @classmethod
    def of(cls, X: Any) -> "Design":
        """Check an array or DataFrame."""
        matrix, labels = _matrix(X)
        if matrix.ndim != 2 or matrix.size == 0:
            raise InputError(
                f"X has shape {matrix.shape}. It needs a row for each observation and a column "
                "for each coefficient, including a column of ones for an intercept."
            )
        matrix = np.ascontiguousarray(matrix + 0.0)  # rows are compared as bytes, and -0 is 0
        keys = matrix.view(np.dtype((np.void, matrix[0].nbytes))).ravel()
        _, first, pattern = np.unique(keys, return_index=True, return_inverse=True)
        distinct = matrix[first]
        if dependent := dependent_columns(distinct):
            names = ", ".join(repr(labels[i] if labels else i) for i in dependent)
            problem = f"column {names} is zero"
            if len(dependent) > 1:
                problem = f"columns {names} are linearly dependent"
            if len(distinct) < matrix.shape[1]:
                problem += f" (X has only {len(distinct)} distinct rows)"
            raise InputError(
                f"X is rank deficient: {problem}, so the coefficients are not identified. Drop "
                "a redundant column, such as one level of a factor beside an intercept."
            )
        return cls(matrix, labels, distinct, pattern)

    @property
    def is_saturated(self) -> bool:
        return len(self.distinct) == self.matrix.shape[1]

    @cached_property
    def shares(self) -> Array:
        """Each row's part of the weight ω of its distinct row."""
        counts = np.bincount(self.pattern)
        return (design_weights(counts, columns=self.matrix.shape[1]) / counts)[self.pattern]

    @cached_property
    def _whitening(self) -> Array:
        scaled, sizes = _unit_columns(self.matrix)
        return np.linalg.inv(np.linalg.qr(scaled, mode="r")) / sizes[:, None]

    def orthonormal(self) -> tuple[Array, Array]:
        """Orthonormal columns ``matrix @ whitening``, and that ``whitening``."""
        return self.matrix @ self._whitening, self._whitening

    def least_squares(self, target: Array) -> Array:
        return self._whitening @ (self._whitening.T @ (self.matrix.T @ target))

    def inside(self, target: Array, offset: Array, bounds: tuple[float, float]) -> Array:
        """Coefficients with θ strictly within the bounds, and near the target if that is easy."""
        beta = self.least_squares(target - offset)
        theta = offset + self.matrix @ beta
        if ((bounds[0] < theta) & (theta < bounds[1])).all():
            return beta

        # The largest distance from the bounds that every row can keep, up to the target's own.
        unit = np.minimum(target - bounds[0], bounds[1] - target).mean()
        matrix, sizes = _unit_columns(self.matrix)
        sides = [(sign, end) for sign, end in zip((-1, 1), bounds, strict=True) if np.isfinite(end)]
        found = scipy.optimize.linprog(
            np.append(np.zeros(sizes.size), -1),
            A_ub=np.vstack([np.c_[sign * matrix, np.ones(len(matrix))] for sign, _ in sides]),
            b_ub=np.concatenate([sign * (end - offset) / unit for sign, end in sides]),
            bounds=[(None, None)] * sizes.size + [(None, 1)],
        )
        if not found.success or found.x[-1] < 1e-6:  # ten times the solver's own tolerance
            raise InputError(
                f"No coefficients put offset + X @ beta between {bounds[0]:g} and {bounds[1]:g} "
                "in every row, as this family's canonical link needs. Add a column of ones to X."
            )
        return found.x[:-1] * unit / sizes
