"""Sequential Monte Carlo from a Student t to the posterior, with checks.

Particles are reweighted, resampled and moved through densities between the two (Del Moral, Doucet
and Jasra 2006). At the posterior they go on moving until they have forgotten where they arrived,
and are refused if that does not happen within the budget.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp, ndtri, softmax

from pymc_normality import _budget
from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal
from pymc_normality._sampling.distributions import Student
from pymc_normality._sampling.hamiltonian import MAX_LEAPS, Mover, Target
from pymc_normality._sampling.importance import GROUPS, WeightedDraws
from pymc_normality._sampling.log_evidence import LogEvidence, from_groups

ISLANDS = 8  # resampled apart, so that their scatter is an honest error of the evidence
CALL_WORK = 1e5  # our own Python calls for one batched gradient
MIN_LEAPS = 200  # no run that passes the checks takes fewer
MAX_STAGES = 60
ARRIVAL = 8  # moves at the posterior that tune the steps
MAX_SPACING = 32  # moves between snapshots, beyond which NUTS is sure to be quicker
KEPT_SHARE = 0.5  # the effective share of the particles that each stage keeps
SNAPSHOTS = 12  # in a window of moves
MAX_MEMORY = 0.25  # of a statistic's variance that lies between chains; 1/12 if none remembered
MAX_DRIFT = 4.5  # standard errors between the start and the end of a window
MAX_STUCK = 0.01  # the share of particles that may hardly ever move
START = Student(5)


@dataclass(frozen=True, eq=False)
class Particles:
    """Particles that have passed the checks.

    They move ``spacing`` times from one snapshot to the next, and ``repeats`` snapshots count as
    one independent draw.
    """

    density: Density
    points: Array
    mover: Mover
    spacing: int
    repeats: int
    log_evidence: LogEvidence

    @property
    def work(self) -> float:
        """Of one such draw."""
        leap = _leap_work(self.density, len(self.points)) / len(self.points)
        return self.repeats * self.spacing * (self.mover.leaps + 1) * leap

    def draws(self, rng: np.random.Generator, count: int) -> Iterator[WeightedDraws]:
        points = self.points
        for _ in range(0, count, len(points)):
            whole = _window(self.density, self.mover, points, self.repeats, self.spacing, rng)[0]
            points = whole[-1]
            draws = WeightedDraws.of(points, np.full(len(points), self.log_evidence.log))
            yield replace(
                draws,
                groups=np.arange(len(points)) * GROUPS // len(points),
                shares=np.full((len(points), self.repeats), 1 / self.repeats),
                whole=whole.swapaxes(0, 1),
            )


def _leap_work(density: Density, count: int) -> float:
    size = density.size
    return CALL_WORK + 2 * density.overhead + count * (2.5 * density.cost + 60 * size + size**2 / 4)


def _between(density: Density, frame: Normal, share: float) -> Target:
    """The geometric mixture of the start and the posterior."""

    def target(points: Array) -> tuple[Array, Array]:
        (logp, gradient), z = density.logp_and_gradient(points), frame.whiten(points)
        pull = (START.nu + density.size) / (START.nu + np.sum(z**2, axis=1, keepdims=True))
        return (
            share * logp + (1 - share) * START.logpdf(z),
            share * gradient - (1 - share) * (pull * z) @ frame.inverse_factor,
        )

    return target


def _next_step(ratios: Array, left: float) -> float:
    """The longest step in temperature that keeps enough of the particles."""
    ratios = ratios[np.isfinite(ratios)]
    steps = left * 0.7 ** np.arange(80)
    shares = 1 / np.sum(softmax(np.outer(steps, ratios), axis=1) ** 2, axis=1) / ratios.size
    return float(steps[np.argmax(np.r_[shares[:-1], 1] >= KEPT_SHARE)])


def _resampled(logs: Array, rng: np.random.Generator) -> Array:
    """Systematically, within each row; as positions in the raveled rows."""
    size = logs.shape[1]
    ends = np.cumsum(softmax(logs, axis=1), axis=1)[:, :-1]
    chosen = [row.searchsorted((rng.random() + np.arange(size)) / size) for row in ends]
    return (np.array(chosen) + size * np.arange(len(logs))[:, None]).ravel()


def _window(
    density: Density,
    mover: Mover,
    points: Array,
    length: int,
    spacing: int,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Snapshots, and the share of its moves that each particle accepted."""
    snapshots, accepted = [], np.zeros(len(points))
    for _ in range(length):
        for _ in range(spacing):
            points, moved = mover.move(density.logp_and_gradient, points, rng)
            accepted += moved
        snapshots.append(points)
    return np.array(snapshots), accepted / (length * spacing)


def _memory_and_drift(density: Density, snapshots: Array) -> tuple[float, float]:
    """The worst over each parameter's normal score, its size, and the log density."""
    points = snapshots.reshape(-1, density.size)
    ranks = np.column_stack([points, density.logp(points)]).argsort(axis=0).argsort(axis=0)
    scores = ndtri((ranks + 0.5) / len(points)).reshape(*snapshots.shape[:2], -1)
    scores = np.concatenate([scores, np.abs(scores)], axis=2)
    memory = scores.mean(axis=0).var(axis=0) / scores.var(axis=(0, 1))
    change = scores[: SNAPSHOTS // 3].mean(axis=0) - scores[-SNAPSHOTS // 3 :].mean(axis=0)
    drift = np.abs(change.mean(axis=0)) / change.std(axis=0) * np.sqrt(len(change))
    return float(memory.max()), float(drift.max())


def temper(density: Density, frame: Normal, rng: np.random.Generator) -> Particles | None:
    """Particles of the posterior, starting around the frame; None unless they pass the checks."""
    size, budget = density.size, _budget.current()
    fixed, each = _leap_work(density, 0), _leap_work(density, 1) - _leap_work(density, 0)
    count = GROUPS * int(np.clip(fixed / each / GROUPS, 2, 8))
    leap = _leap_work(density, count)
    if budget.left < MIN_LEAPS * leap:
        return None
    points, mover = frame.points(START.draw(rng, count, size)), Mover(frame, 0.6 * size**-0.25)

    def work(moves: int) -> float:
        return moves * (mover.leaps + 1) * leap

    share, log_masses = 0.0, np.zeros(ISLANDS)
    for _ in range(MAX_STAGES):
        ratios = density.logp(points) - START.logpdf(frame.whiten(points)) + frame.log_det
        lost = not np.isfinite(ratios).reshape(ISLANDS, -1).any(axis=1).all()
        if lost or mover.leaps == MAX_LEAPS or work(ARRIVAL + 2 * SNAPSHOTS) > budget.left:
            return None
        step = _next_step(ratios, 1 - share)
        logs, share = step * ratios.reshape(ISLANDS, -1), share + step
        log_masses += logsumexp(logs, axis=1) - np.log(logs.shape[1])
        points, arrived = points[_resampled(logs, rng)], share > 1 - 1e-9
        for _ in range(ARRIVAL if arrived else 2):
            with _budget.at_least(work(1)):
                points, moved = mover.move(_between(density, frame, share), points, rng)
            mover = mover.tuned(points, moved)
        if arrived:
            break
    spacing, last = 1, np.inf
    while arrived and work(SNAPSHOTS * spacing) < budget.left and spacing <= MAX_SPACING:
        with _budget.at_least(work(SNAPSHOTS * spacing)):
            snapshots, accepted = _window(density, mover, points, SNAPSHOTS, spacing, rng)
        (memory, drift), points = _memory_and_drift(density, snapshots), snapshots[-1]
        stuck = np.mean(accepted < 0.15) > MAX_STUCK
        if memory <= MAX_MEMORY and drift <= MAX_DRIFT and not stuck:
            repeats = int(np.ceil(SNAPSHOTS * memory))
            return Particles(density, points, mover, spacing, repeats, from_groups(log_masses))
        if memory > max(0.9 * last, MAX_MEMORY):  # longer moves have stopped gaining
            break
        spacing, last = int(np.ceil(spacing * np.clip(1.3 * memory / MAX_MEMORY, 1.2, 3))), memory
        mover = mover.tuned(snapshots[::3].reshape(-1, size), accepted - 0.25 * stuck)
    return None
