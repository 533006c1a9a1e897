"""Newton's method on a batch: fix some coordinates, and find the normal of the rest.

The joint mode fixes nothing, the nested marginal fixes the outer parameters, a profile fixes one
coordinate, and cross-validation fixes all but a neighbourhood. Each is a ``Problem``.
"""

from dataclasses import dataclass, fields
from typing import Generic, Protocol, TypeVar

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.factors.protocol import Factor
from pymc_normality._core.normal import LOG_2PI
from pymc_normality._core.sparse import summed, summing

F = TypeVar("F", bound=Factor)

# Fractions of a step that went too far, in three batches of ever shorter ones.
BACKTRACKS = (0.5 ** np.arange(1, 4), 0.2 ** np.arange(2, 6), 0.03 ** np.arange(3, 8))


@dataclass(frozen=True, eq=False)
class NewtonOptions:
    """Lengths are in standard deviations of the current normal.

    Attributes
    ----------
    tolerance : float
        A point has arrived when its next step is shorter than this.
    max_steps : int
    max_setbacks : float
        Steps that go downhill, after which a point is given up.
    quadratic : bool
        Whether the Hessian is the same at all free values, so that its first factor is kept.
    short : float
        A step this short, no part of which gains, is at the mode. It leaves the log determinant
        good to about 0.01.
    rounding : float
        A step this short that no longer shrinks is the rounding of the model itself.
    """

    tolerance: float
    max_steps: int = 40
    max_setbacks: float = np.inf
    quadratic: bool = False
    short: float = 0.03
    rounding: float = 1e-3


class Problem(Protocol[F]):
    """A log density of ``free`` coordinates ``(batch, size)``, given the rows of ``fixed``."""

    @property
    def pieces(self) -> Array | None:
        """If the free coordinates fall into independent pieces, the number of each one's piece.

        Each piece then has a line search and a length of step of its own, and one whose
        derivatives fail stays where it is while the others go on.
        """

    def heights(self, fixed: Array, free: Array) -> Array:
        """Each piece's terms of the log density, of shape ``(batch, pieces)``."""

    def expansion(
        self, fixed: Array, free: Array, last: F | None, reuse: bool
    ) -> tuple[Array, Array, Array, F]:
        """The log density, its whole gradient, that in ``free``, and the negative Hessian's factor.

        ``last`` is the factor at the previous step, which is to be returned again if ``reuse``.
        The whole gradient is only handed on, so it may be any derivatives that the caller needs.
        """


@dataclass(frozen=True, eq=False)
class Conditional(Generic[F]):
    """The free coordinates given each row of ``fixed``, as Newton's method left them.

    ``logp``, ``gradient`` and ``factors`` are those at ``free``, from where the next ``step``
    (whitened) would lead to the mode. Every array has the batch as its first axis.
    """

    fixed: Array
    free: Array
    logp: Array
    gradient: Array
    factors: F
    step: Array
    converged: Array

    @property
    def usable(self) -> Array:
        """Where the density and its derivatives are all finite."""
        return np.isfinite(self.logp + self.factors.log_det + self.step.sum(axis=1))

    @property
    def mode(self) -> Array:
        return self.free + self.factors.unwhiten(self.step[:, None])[:, 0]

    @property
    def height(self) -> Array:
        """The log density at the mode, or -inf where none was found."""
        return np.where(self.converged, self.logp + np.sum(self.step**2, axis=1) / 2, -np.inf)

    @property
    def log_marginal(self) -> Array:
        """Laplace's approximation to the log integral over the free coordinates."""
        volume = (self.free.shape[1] * LOG_2PI - self.factors.log_det) / 2
        return np.where(self.converged, self.height + volume, -np.inf)

    def take(self, chosen: Array) -> "Conditional[F]":
        arrays = {x: getattr(self, x)[chosen] for x in _ARRAYS}
        return Conditional(factors=self.factors.take(chosen), **arrays)

    def put(self, chosen: Array, other: "Conditional[F]") -> None:
        self.factors.put(chosen, other.factors)
        for name in _ARRAYS:
            getattr(self, name)[chosen] = getattr(other, name)


_ARRAYS = [x.name for x in fields(Conditional) if x.name != "factors"]


def evaluate(
    problem: Problem[F], fixed: Array, free: Array, last: F | None = None, reuse: bool = False
) -> Conditional[F]:
    """The derivatives at some free values, wherever their mode may be."""
    logp, gradient, slope, factors = problem.expansion(fixed, free, last, reuse)
    step = factors.whiten(slope[:, None])[:, 0]
    return Conditional(fixed, free, logp, gradient, factors, step, np.zeros(len(fixed), bool))


def step_lengths(problem: Problem[F], at: Conditional[F]) -> Array:
    """Of each piece's next step, in standard deviations, of shape ``(batch, pieces)``."""
    if (pieces := problem.pieces) is None:
        return np.where(at.usable, np.linalg.norm(at.step, axis=1), np.nan)[:, None]
    return np.sqrt(summed(summing(pieces, pieces.max() + 1), at.step**2))


def _is_no_lower(after: Array, before: Array, options: NewtonOptions) -> Array:
    """Whether log densities have risen, or have fallen by no more than rounding explains."""
    return after > before - options.rounding**2 / 10 - 1e-12 * np.abs(before)


def _line_search(
    problem: Problem[F], at: Conditional[F], move: Array, before: Array, worse: Array
) -> Array:
    """The share of its move that each piece takes, of shape ``(batch, pieces)``.

    Where the whole move is ``worse`` than the heights ``before``, that is the best of some
    fractions, or zero if none gains.
    """
    shares = np.where(worse, 0.0, 1.0)
    for fractions in BACKTRACKS:
        if not (left := np.flatnonzero((shares == 0).any(axis=1))).size:
            break
        trials = at.free[left, None] + fractions[:, None] * move[left, None]
        fixed = np.repeat(at.fixed[left], fractions.size, axis=0)
        heights = problem.heights(fixed, trials.reshape(len(fixed), -1))
        heights = heights.reshape(left.size, fractions.size, -1)
        gains = (heights.max(axis=1) > before[left]) & (shares[left] == 0)
        shares[left] = np.where(gains, fractions[heights.argmax(axis=1)], shares[left])
    return shares


def _step_together(
    problem: Problem[F], last: Conditional[F], move: Array, options: NewtonOptions
) -> tuple[Conditional[F], Array, Array]:
    """The next points, the rows whose move went too far, and those in which no part of it gains.

    A move is seldom too long, so the derivatives are taken at once, and again if it was.
    """
    at = evaluate(problem, last.fixed, last.free + move, last.factors, options.quadratic)
    worse = ~(at.usable & _is_no_lower(at.logp, last.logp, options))
    shares = _line_search(problem, last, move, last.logp[:, None], worse[:, None])
    if (rows := np.flatnonzero(worse)).size:
        shorter = last.free[rows] + shares[rows] * move[rows]
        at.put(rows, evaluate(problem, last.fixed[rows], shorter, last.factors.take(rows)))
    return at, worse, shares[:, 0] == 0


def _step_by_pieces(
    problem: Problem[F], last: Conditional[F], move: Array, options: NewtonOptions
) -> tuple[Conditional[F], Array, Array]:
    """As ``_step_together``, but the heights come first: one piece's gain hides another's loss."""
    assert problem.pieces is not None
    move = np.where(np.isfinite(move), move, 0.0)
    before = problem.heights(last.fixed, last.free)
    after = problem.heights(last.fixed, last.free + move)
    far = step_lengths(problem, last) >= options.tolerance
    worse = far & ~_is_no_lower(after, before, options)
    shares = _line_search(problem, last, move, before, worse)
    free = last.free + shares.take(problem.pieces, 1) * move
    at = evaluate(problem, last.fixed, free, last.factors, options.quadratic)
    return (
        at,
        np.asarray(worse.any(axis=1)),
        np.asarray(far.any(axis=1)) & ~(far * shares).any(axis=1),
    )


def newton(
    problem: Problem[F], fixed: Array, start: Array, options: NewtonOptions, guess: F | None = None
) -> Conditional[F]:
    """Climb from each row of ``start`` in lockstep, until each has arrived or is given up.

    ``guess`` is a factor near the Hessians, for a problem that takes differences in its units.
    """
    state = at = evaluate(problem, fixed.copy(), np.array(start), guess)
    active = np.arange(len(fixed))
    before = np.full(len(fixed), np.inf)  # the length of each active row's previous step
    setbacks = np.zeros(len(fixed))
    advance = _step_together if problem.pieces is None else _step_by_pieces
    for done in range(options.max_steps + 1):
        lengths = step_lengths(problem, at)
        length = np.fmax.reduce(np.where(lengths < np.inf, lengths, np.nan), axis=1)
        stalled = (length < options.rounding) & (length > before / 2)
        arrived = ((length < options.tolerance) | stalled) & at.factors.settled
        state.converged[active] = arrived & at.factors.positive & at.usable
        hopeful = np.isfinite(length) & (setbacks[active] <= options.max_setbacks)
        going = np.flatnonzero(~arrived & hopeful)
        if done == options.max_steps or not going.size:
            break

        active, before, last = active[going], length[going], at.take(going)
        at, worse, gainless = advance(problem, last, last.mode - last.free, options)
        setbacks[active] += worse
        # No part of a short step gains at the mode itself; of a long one, at a failure.
        stuck = gainless & last.factors.settled
        at.step[stuck] = np.where(before[stuck, None] < options.short, 0, np.nan)
        state.put(active, at)
    return state
