"""Newton's method on a batch: fix some coordinates, and find the mode and normal of the rest.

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

# The fractions to try of a step that went too far, in three batches of ever shorter ones.
BACKTRACKS = (0.5 ** np.arange(1, 4), 0.2 ** np.arange(2, 6), 0.03 ** np.arange(3, 8))


@dataclass(frozen=True, eq=False)
class NewtonOptions:
    """When Newton's method stops. Lengths are in standard deviations of the current normal.

    Attributes
    ----------
    tolerance : float
        A point has arrived when its next step is shorter than this.
    max_steps : int
    max_setbacks : float
        A point is given up once more than this many of its full steps have gone downhill.
    quadratic : bool
        Whether the Hessian is the same at all free values, so that its first factor is kept.
    short : float
        If no fraction of a step this short gains, the point is at the mode. That leaves the log
        determinant good to about 0.01.
    rounding : float
        A step this short that no longer shrinks is put down to the model's rounding, and the point
        has arrived.
    """

    tolerance: float
    max_steps: int = 40
    max_setbacks: float = np.inf
    quadratic: bool = False
    short: float = 0.03
    rounding: float = 1e-3


class Problem(Protocol[F]):
    """A log density to maximise over ``free`` coordinates, for each row of ``fixed`` values.

    In every method ``free`` has the shape ``(batch, size)``. ``fixed`` has the batch as its first
    axis, and only the problem reads it.
    """

    @property
    def pieces(self) -> Array | None:
        """The index of each free coordinate's piece, of shape ``(size,)``; None for one piece.

        Pieces are independent of one another. Each has a separate line search and length of step,
        and one whose derivatives fail stays where it is while the others go on.
        """

    def heights(self, fixed: Array, free: Array) -> Array:
        """Return each piece's terms of the log density, of shape ``(batch, pieces)``."""

    def expansion(
        self, fixed: Array, free: Array, last: F | None, reuse: bool
    ) -> tuple[Array, Array, Array, F]:
        """Return the second-order Taylor expansion of the log density.

        Parameters
        ----------
        last : Factor or None
            The factors at the previous step.
        reuse : bool
            Whether those are still exact, and are to be returned again.

        Returns
        -------
        logp : array of shape (batch,)
        gradient : array of shape (batch, ...)
            It is only handed on, so it may be any derivatives that the caller needs.
        free_gradient : array of shape (batch, size)
        factors : Factor
            Those of the negative Hessians in the free coordinates.
        """


@dataclass(frozen=True, eq=False)
class Conditional(Generic[F]):
    """The normal approximation to the free coordinates, given each row of fixed values.

    Attributes
    ----------
    fixed : array of shape (batch, ...)
    free : array of shape (batch, size)
        Where Newton's method stopped.
    logp, gradient, factors
        What ``Problem.expansion`` returned there.
    step : array of shape (batch, size)
        The next Newton step, whitened, which would lead to the ``mode``.
    converged : boolean array of shape (batch,)
        Whether that step is negligible, and the negative Hessian settled and positive definite.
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
        """Whether the log density and its derivatives are all finite, of shape ``(batch,)``."""
        return np.isfinite(self.logp + self.factors.log_det + self.step.sum(axis=1))

    @property
    def mode(self) -> Array:
        """The free values after one more Newton step, of shape ``(batch, size)``."""
        return self.free + self.factors.unwhiten(self.step[:, None])[:, 0]

    @property
    def height(self) -> Array:
        """The log density at the mode, or -inf where none was found; of shape ``(batch,)``."""
        return np.where(self.converged, self.logp + np.sum(self.step**2, axis=1) / 2, -np.inf)

    @property
    def log_marginal(self) -> Array:
        """Laplace's approximation to the log integral over the free coordinates, ``(batch,)``."""
        log_volume = (self.free.shape[1] * LOG_2PI - self.factors.log_det) / 2
        return np.where(self.converged, self.height + log_volume, -np.inf)

    def take(self, chosen: Array) -> "Conditional[F]":
        """Return a copy of the rows that an array of indices or a mask chooses."""
        arrays = {name: getattr(self, name)[chosen] for name in _ARRAY_FIELDS}
        return Conditional(factors=self.factors.take(chosen), **arrays)

    def put(self, chosen: Array, other: "Conditional[F]") -> None:
        """Overwrite the chosen rows with those of ``other``."""
        self.factors.put(chosen, other.factors)
        for name in _ARRAY_FIELDS:
            getattr(self, name)[chosen] = getattr(other, name)


_ARRAY_FIELDS = [x.name for x in fields(Conditional) if x.name != "factors"]


def evaluate(
    problem: Problem[F], fixed: Array, free: Array, last: F | None = None, reuse: bool = False
) -> Conditional[F]:
    """Return the derivatives and the Newton step at some free values, without taking that step.

    The arguments are those of ``Problem.expansion``. No row is marked as converged.
    """
    logp, gradient, free_gradient, factors = problem.expansion(fixed, free, last, reuse)
    step = factors.whiten(free_gradient[:, None])[:, 0]
    return Conditional(fixed, free, logp, gradient, factors, step, np.zeros(len(fixed), bool))


def step_lengths(problem: Problem[F], state: Conditional[F]) -> Array:
    """Return the length of each piece's next step in standard deviations, ``(batch, pieces)``."""
    pieces = problem.pieces
    if pieces is None:
        return np.where(state.usable, np.linalg.norm(state.step, axis=1), np.nan)[:, None]
    return np.sqrt(summed(summing(pieces, pieces.max() + 1), state.step**2))


def _is_no_lower(after: Array, before: Array, options: NewtonOptions) -> Array:
    """Return whether log densities have risen, or fallen by no more than rounding explains."""
    return after > before - options.rounding**2 / 10 - 1e-12 * np.abs(before)


def _line_search(
    problem: Problem[F], state: Conditional[F], move: Array, before: Array, overshot: Array
) -> Array:
    """Return the share of its move that each piece is to take, of shape ``(batch, pieces)``.

    It is one unless the whole move overshot. Then it is the best in the first batch of
    ``BACKTRACKS`` that gains, or zero if none does.

    Parameters
    ----------
    move : array of shape (batch, size)
    before : array of shape (batch, pieces)
        The heights before the move.
    overshot : boolean array of shape (batch, pieces)
    """
    shares = np.where(overshot, 0.0, 1.0)
    for fractions in BACKTRACKS:
        rows = np.flatnonzero((shares == 0).any(axis=1))
        if not rows.size:
            break
        trials = state.free[rows, None] + fractions[:, None] * move[rows, None]
        fixed = np.repeat(state.fixed[rows], fractions.size, axis=0)
        heights = problem.heights(fixed, trials.reshape(len(fixed), -1))
        heights = heights.reshape(rows.size, fractions.size, -1)
        gains = (heights.max(axis=1) > before[rows]) & (shares[rows] == 0)
        shares[rows] = np.where(gains, fractions[heights.argmax(axis=1)], shares[rows])
    return shares


def _step_together(
    problem: Problem[F], last: Conditional[F], move: Array, options: NewtonOptions
) -> tuple[Conditional[F], Array, Array]:
    """Take a Newton step, with a line search, in a problem of one piece.

    A move is seldom too long, so the derivatives are taken at once, and again if it was.

    Returns
    -------
    new : Conditional
    overshot : boolean array of shape (batch,)
        The rows in which the whole move, of shape ``(batch, size)``, went downhill.
    gainless : boolean array of shape (batch,)
        The rows in which no fraction of it gained either.
    """
    new = evaluate(problem, last.fixed, last.free + move, last.factors, options.quadratic)
    overshot = ~(new.usable & _is_no_lower(new.logp, last.logp, options))
    (rows,) = overshot.nonzero()
    if not rows.size:
        return new, overshot, overshot
    shares = _line_search(problem, last, move, last.logp[:, None], overshot[:, None])
    shorter = last.free[rows] + shares[rows] * move[rows]
    new.put(rows, evaluate(problem, last.fixed[rows], shorter, last.factors.take(rows)))
    return new, overshot, shares[:, 0] == 0


def _step_by_pieces(
    problem: Problem[F], last: Conditional[F], move: Array, options: NewtonOptions
) -> tuple[Conditional[F], Array, Array]:
    """Take a Newton step with a line search for each piece, and return as ``_step_together`` does.

    The pieces' heights come first, since in the total one piece's gain hides another's loss.
    """
    assert problem.pieces is not None
    move = np.where(np.isfinite(move), move, 0.0)
    before = problem.heights(last.fixed, last.free)
    after = problem.heights(last.fixed, last.free + move)
    moving = step_lengths(problem, last) >= options.tolerance
    overshot = moving & ~_is_no_lower(after, before, options)
    shares = _line_search(problem, last, move, before, overshot)
    free = last.free + shares.take(problem.pieces, 1) * move
    new = evaluate(problem, last.fixed, free, last.factors, options.quadratic)
    gainless = np.asarray(moving.any(axis=1)) & ~(moving * shares).any(axis=1)
    return new, np.asarray(overshot.any(axis=1)), gainless


def newton(
    problem: Problem[F], fixed: Array, start: Array, options: NewtonOptions, guess: F | None = None
) -> Conditional[F]:
    """Ascend from each row of ``start`` in lockstep, until each has arrived or is given up.

    Parameters
    ----------
    fixed : array of shape (batch, ...)
    start : array of shape (batch, size)
        The first free values.
    guess : Factor, optional
        Factors near those of the Hessians, for a problem that takes differences in their units.
    """
    result = evaluate(problem, fixed.copy(), np.array(start), guess)
    take_step = _step_together if problem.pieces is None else _step_by_pieces
    setbacks = np.zeros(len(fixed))
    # ``current`` and ``last_length`` have a row for each of the ``active`` rows of the result,
    # which is brought up to date whenever one of them stops.
    active = np.arange(len(fixed))
    current = result
    last_length = np.full(len(fixed), np.inf)
    for steps_taken in range(options.max_steps + 1):
        by_piece = step_lengths(problem, current)
        length = np.fmax.reduce(np.where(by_piece < np.inf, by_piece, np.nan), axis=1)
        stalled = (length < options.rounding) & (length > last_length / 2)
        arrived = ((length < options.tolerance) | stalled) & current.factors.settled
        hopeful = np.isfinite(length) & (setbacks[active] <= options.max_setbacks)
        (going,) = (~arrived & hopeful).nonzero()
        is_over = steps_taken == options.max_steps or not going.size
        last = current
        if is_over or going.size < active.size:
            if current is not result:
                result.put(active, current)
            result.converged[active] = arrived & current.factors.positive & current.usable
            if is_over:
                break
            active = active[going]
            last = current.take(going)

        last_length = length[going]
        current, overshot, gainless = take_step(problem, last, last.mode - last.free, options)
        setbacks[active] += overshot
        # If no fraction of a short step gains, this is the mode. With a long step it is a failure.
        stuck = gainless & last.factors.settled
        if stuck.any():
            current.step[stuck] = np.where(last_length[stuck, None] < options.short, 0, np.nan)
    return result
