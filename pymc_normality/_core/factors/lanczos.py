"""Functions of a symmetric matrix that is known only by its products with vectors.

Lanczos's method takes a matrix A and a vector b to an orthonormal basis V of b, Ab, A²b and so on,
in which A is a small tridiagonal matrix T. Then f(A) b is about |b| V f(T) e₁, and b' f(A) b about
|b|² e₁' f(T) e₁. The first converges as conjugate gradients do, and the second twice as fast
(Golub and Meurant 2010).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_normality._core.budget import check_clock
from pymc_normality._core.density import Array

MAX_STEPS = 200  # enough for a condition number of about 1,000, besides some outlying eigenvalues
ABSOLUTE_RESIDUAL = 1e-9  # which is small enough for any whitened vector
TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Krylov:
    """A matrix as each of some vectors sees it.

    Attributes
    ----------
    lengths : array of shape (vectors,)
    basis : list of arrays of shape (vectors, size)
        The columns of each V.
    eigenvalues : array of shape (vectors, steps)
        Those of each T. They are NaN if the method did not converge.
    eigenvectors : array of shape (vectors, steps, steps)
    """

    lengths: Array
    basis: list[Array]
    eigenvalues: Array
    eigenvectors: Array

    @classmethod
    def of(cls, times: Callable[[Array], Array], vectors: Array, tolerance: float) -> "Krylov":
        """Run Lanczos's method from each row of ``vectors``, of shape ``(vectors, size)``.

        ``times`` multiplies such rows by the matrix, which should be scaled to a unit diagonal. A
        vector is done when conjugate gradients would have cut its residual by ``tolerance``.
        """
        lengths = np.sqrt(np.vecdot(vectors, vectors))
        wanted = np.maximum(tolerance * lengths, ABSOLUTE_RESIDUAL)
        basis = [vectors / (lengths[:, None] + TINY)]
        diagonal: list[Array] = []
        below: list[Array] = []
        residual, pivot = lengths, np.ones(lengths.size)
        while True:
            check_clock()
            new = times(basis[-1])
            if below:
                new -= below[-1][:, None] * basis[-2]
            diagonal.append(np.vecdot(new, basis[-1]))
            new -= diagonal[-1][:, None] * basis[-1]
            # The pivots of T give the residual that conjugate gradients would have.
            pivot = diagonal[-1] - (below[-1] ** 2 / pivot if below else 0.0) + TINY
            length = np.sqrt(np.vecdot(new, new))
            residual = residual * length / np.abs(pivot)
            if not (residual > wanted).any() or len(basis) == MAX_STEPS:
                break
            below.append(length)
            basis.append(new / (length[:, None] + TINY))

        steps = np.arange(len(basis))
        tridiagonal = np.zeros((lengths.size, steps.size, steps.size))
        tridiagonal[:, steps, steps] = np.transpose(diagonal)
        tridiagonal[:, steps[1:], steps[:-1]] = np.transpose(below)
        converged = residual <= wanted
        tridiagonal[~converged] = 0
        eigenvalues, eigenvectors = np.linalg.eigh(tridiagonal)
        eigenvalues[~converged] = np.nan
        return cls(lengths, basis, eigenvalues, eigenvectors)

    def power(self, exponent: float) -> Array:
        """|A| to this power times each vector, of shape ``(vectors, size)``."""
        values = (np.abs(self.eigenvalues) + TINY) ** exponent * self.eigenvectors[:, 0]
        coefficients = np.vecdot(self.eigenvectors, values[:, None]) * self.lengths[:, None]
        return (coefficients[:, None] @ np.stack(self.basis, axis=1))[:, 0]

    def quadratic_form(self, function: Callable[[Array], Array]) -> Array:
        """b' f(A) b for each vector b, of shape ``(vectors,)``."""
        return self.lengths**2 * np.vecdot(self.eigenvectors[:, 0] ** 2, function(self.eigenvalues))
