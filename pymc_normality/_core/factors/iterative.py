"""Factors that are never formed, for matrices whose Cholesky factor would fill in.

With crossed effects, each level of one factor meets many of the other. Eliminating one factor ties
all the levels of the other together, and what remains costs the cube of their number. But that
remainder, the Schur complement S, is close to its diagonal D. So its factor is taken to be
D^½ Ŝ^½, where Ŝ is S scaled to a unit diagonal, and is applied by Lanczos's method in a dozen
passes over the matrix. See Pandolfi, Papaspiliopoulos and Zanella (2024), and Kündig and Sigrist
(2025).

Solves are then exact to a tolerance, but the log determinant is an estimate from vectors of
random signs, the *probes*. They are always the same, so its error changes smoothly with the matrix.
``_laplace/nested/determinant_error.py`` measures that error and takes it out.
"""

from copy import copy
from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_normality._core.density import Array
from pymc_normality._core.factors.elimination import Elimination, Factors, first_level
from pymc_normality._core.factors.lanczos import Krylov
from pymc_normality._core.factors.level import DiagonalLevel
from pymc_normality._core.sparse import summed

FEW_PROBES = 1
MANY_PROBES = 64
SOLVE_TOLERANCE = 1e-5
PROBE_TOLERANCE = 3e-4  # the error of a probe is about the square of this
USUAL_STEPS = 12  # of Lanczos's method, for estimates of work
CALLS_WORK = 3e4  # of the Python calls in one step
BLOCK = 16  # vectors at a time
FEW_VECTORS = 6  # SciPy multiplies fewer of them faster one by one

# A core is factorised unless that makes a dense block of this order, and of this share of it. A map
# or a mesh fills in less, and iteration would converge too slowly on it.
LEAST_CORE = 600
LEAST_FILL = 0.1
LEAST_GAIN = 3  # the factor in work by which iteration must win, since it has an error to mend
MAX_DIRECT_WORK = 1e9  # for a factor that is needed some hundreds of times: a core of 3,900

# For the variances.
FIRST_DRAWS = 128
SOLVED_VARIANCES = 64
SD_ERROR = 0.01  # the relative standard error of any standard deviation that is estimated


def _iterative_work(entries: int, probes: int) -> float:
    return (probes + 2) * USUAL_STEPS * (entries + CALLS_WORK)


class IterativeCore:
    """The factor of the Schur complement S = A - L'L, with the methods of ``DenseCholesky``.

    Parameters
    ----------
    diagonal : array of shape (size,)
        That of S.
    off_diagonal : sparse matrix of shape (size, size), or None
        The strict lower triangle of A, if it has any entry.
    columns : sparse matrix of shape (pivots, size)
        L.
    probes : array of shape (probes, size)

    Attributes
    ----------
    positive : bool
        Whether the probes met no negative eigenvalue.
    log_det, log_det_error : float
        The estimate and its standard error; NaN if Lanczos's method did not converge.
    """

    def __init__(
        self,
        diagonal: Array,
        off_diagonal: sparse.csr_array | None,
        columns: sparse.csr_array,
        probes: Array,
    ) -> None:
        self._scales = np.abs(diagonal) ** -0.5
        columns.data *= self._scales.take(columns.indices)
        self._columns, self._rows = columns, columns.T
        own = np.bincount(columns.indices, columns.data**2, diagonal.size)
        self._diagonal = np.sign(diagonal) + own
        self._off_diagonal = None
        if off_diagonal is not None:
            scaling = sparse.diags_array(self._scales)
            self._off_diagonal = scaling @ (off_diagonal + off_diagonal.T) @ scaling
        # The last gradient that was whitened, and that unwhitened, which is wanted next.
        self._newton_step: tuple[Array, Array] | None = None

        estimates = []
        self.positive = bool((diagonal > 0).all())
        for start in range(0, len(probes), BLOCK):
            krylov = Krylov.of(self._times, probes[start : start + BLOCK], PROBE_TOLERANCE)
            self.positive &= bool((krylov.eigenvalues > 0).all())
            # The trace of Ŝ - I is zero, and taking it away removes most of the noise.
            estimates += list(krylov.quadratic_form(lambda x: np.log(np.abs(x)) - (x - 1)))
        self.log_det = float(np.mean(estimates) - 2 * np.log(self._scales).sum())
        self.log_det_error = np.inf
        if len(estimates) > 1:
            self.log_det_error = float(np.std(estimates, ddof=1) / np.sqrt(len(estimates)))

    def _times(self, x: Array) -> Array:
        """Return Ŝ x for each row of ``(vectors, size)``."""
        product = self._diagonal * x
        if len(x) < FEW_VECTORS:
            for out, row in zip(product, x, strict=True):
                out -= self._rows @ (self._columns @ row)
        else:
            product -= (self._rows @ (self._columns @ x.T)).T
        if self._off_diagonal is not None:
            product += summed(self._off_diagonal, x)
        return product

    def _power(self, rows: Array, exponent: float) -> Array:
        """Return Ŝ to this power times each row."""
        result = np.zeros(rows.shape)
        nonzero = np.flatnonzero(rows.any(axis=1))
        for start in range(0, nonzero.size, BLOCK):
            chosen = nonzero[start : start + BLOCK]
            result[chosen] = Krylov.of(self._times, rows[chosen], SOLVE_TOLERANCE).power(exponent)
        return result

    def whiten(self, rows: Array) -> Array:
        if len(rows) > 1:
            return self._power(rows * self._scales, -0.5)
        krylov = Krylov.of(self._times, rows * self._scales, SOLVE_TOLERANCE)
        whitened = krylov.power(-0.5)
        self._newton_step = whitened.copy(), krylov.power(-1) * self._scales
        return whitened

    def unwhiten(self, rows: Array) -> Array:
        if self._newton_step and np.array_equal(rows, self._newton_step[0]):
            return self._newton_step[1].copy()
        return self._power(rows, -0.5) * self._scales

    def standardise(self, rows: Array) -> Array:
        return self._power(rows / self._scales, 0.5)


class IterativeElimination(Elimination):
    """An ``Elimination`` of one level that makes no fill-in, and whose core is iterative.

    Parameters
    ----------
    direct : Elimination
        The plan of the Cholesky factor of the same pattern.
    rows, columns, held
        As for ``Elimination``.

    Attributes
    ----------
    probes : int
        The number of vectors from which a log determinant is estimated.
    """

    def __init__(self, direct: Elimination, rows: Array, columns: Array, held: Array) -> None:
        self._direct = direct
        self.size = held.size
        self.entries = rows.size
        self.dense_core = False
        self.iteration_work = USUAL_STEPS * self.entries
        level = DiagonalLevel(*first_level(rows, columns, held))
        self.levels = [(level, level.neighbours)]  # the diagonal is stored first
        self.core = np.delete(np.arange(self.size), level.pivots)
        in_core: Array = np.full(self.size, -1, np.int32)
        in_core[self.core] = np.arange(self.core.size)
        self._edge_pattern = in_core[level.others], level.to_pivots.indptr
        (self._core_slots,) = np.nonzero(
            (in_core[rows] >= 0) & (in_core[columns] >= 0) & (rows != columns)
        )
        self._core_rows = in_core[rows[self._core_slots]]
        self._core_columns = in_core[columns[self._core_slots]]
        self._use_probes(FEW_PROBES)

    def _use_probes(self, count: int) -> None:
        """Set the probes, and the ``work`` of a factor with them and of two solves."""
        self.probes = count
        self.work = _iterative_work(self.entries, count)
        self._probe_signs = np.random.default_rng(0).choice([-1.0, 1.0], (count, self.core.size))

    def _core_factor(self, values: Array) -> IterativeCore:
        [(level, _)] = self.levels
        width = self.core.size
        columns = sparse.csr_array(
            (values.take(level.entries), *self._edge_pattern), (level.pivots.size, width)
        )
        off_diagonal = None
        if self._core_slots.size:
            places = self._core_rows, self._core_columns
            off_diagonal = sparse.csr_array((values.take(self._core_slots), places), (width, width))
        return IterativeCore(values.take(self.core), off_diagonal, columns, self._probe_signs)

    @cached_property
    def precise(self) -> Elimination:
        """The Cholesky factor's plan if that can be afforded, and else this with many probes."""
        if self._direct.work <= MAX_DIRECT_WORK:
            return self._direct
        if self.probes == MANY_PROBES:
            return self
        plan = copy(self)
        plan._use_probes(MANY_PROBES)
        return plan


def cheapest_plan(rows: Array, columns: Array, held: Array) -> Elimination:
    """The plan for a pattern, which is iterative if that saves much work.

    The arguments are those of ``Elimination``.
    """
    direct = Elimination(rows, columns, held)
    if direct.dense_order < max(LEAST_CORE, LEAST_FILL * direct.core.size) or held.all():
        return direct
    if direct.dense_work(direct.dense_order) < LEAST_GAIN * _iterative_work(rows.size, FEW_PROBES):
        return direct
    return IterativeElimination(direct, rows, columns, held)


class IterativeCholesky:
    """A stand-in for ``SparseCholesky``, for a matrix whose factor cannot be afforded."""

    def __init__(self, lower: sparse.csr_array, factors: Factors) -> None:
        self._lower = lower
        self._factors = factors
        self.log_det = float(factors.log_det[0])
        self.entries = 2.0 * USUAL_STEPS * lower.nnz

    @classmethod
    def if_needed(cls, lower: sparse.csr_array) -> "IterativeCholesky | None":
        """The factor of the matrix with this lower triangle; None if Cholesky's is affordable."""
        size = lower.shape[0]
        if Elimination.dense_work(size) < 2 * MAX_DIRECT_WORK or lower.nnz == size:
            return None
        below = sparse.tril(lower, -1, "coo")
        rows, columns = (np.r_[np.arange(size), x] for x in (below.row, below.col))
        plan = cheapest_plan(rows, columns, np.zeros(size, bool)).precise
        if not isinstance(plan, IterativeElimination):
            return None
        return cls(lower, plan.factor(np.r_[lower.diagonal(), below.data][None]))

    def whiten(self, rows: Array) -> Array:
        return self._factors.whiten(rows[None])[0]

    def unwhiten(self, rows: Array) -> Array:
        return self._factors.unwhiten(rows[None])[0]

    def standardise(self, rows: Array) -> Array:
        return np.vstack([self._factors.standardise(row[None]) for row in rows])

    def variances(self) -> Array:
        """The diagonal of the inverse, of shape ``(size,)``, with each root good to ``SD_ERROR``.

        A variance is the one given all other nodes, which is exact, plus that of the conditional
        mean, which is small and comes from draws (Sidén et al. 2018). The few in which the second
        part is largest are solved for instead.
        """
        diagonal = self._lower.diagonal()
        below = sparse.tril(self._lower, -1, "csr")
        off_diagonal = below + below.T
        rng = np.random.default_rng(0)
        squares = np.zeros(diagonal.size)
        draws, needed = 0, float(FIRST_DRAWS)
        while draws < needed:
            x = self.unwhiten(rng.standard_normal((BLOCK, diagonal.size)))
            squares += np.sum((off_diagonal @ x.T) ** 2, axis=1)
            draws += BLOCK
            variances = (1 + squares / draws / diagonal) / diagonal
            estimated_share = 1 - 1 / (diagonal * variances)
            order = np.argsort(-estimated_share)
            needed = max(
                (estimated_share[order[SOLVED_VARIANCES]] / SD_ERROR) ** 2 / 2, FIRST_DRAWS
            )
        for nodes in order[:SOLVED_VARIANCES].reshape(-1, BLOCK):
            units = np.zeros((BLOCK, diagonal.size))
            units[np.arange(BLOCK), nodes] = np.sqrt(diagonal[nodes])
            variances[nodes] = np.sum(self.whiten(units) ** 2, axis=1) / diagonal[nodes]
        return variances
