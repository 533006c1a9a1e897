"""The last resort: sequential Monte Carlo from a Student t to the posterior, with checks.

Particles are reweighted, resampled and moved through densities between the two (Del Moral, Doucet
and Jasra 2006). At the posterior they go on moving until they have forgotten where they arrived,
and are refused if that does not happen within a budget.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp, ndtri, softmax

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal
from pymc_normality._sampling.distributions import Student
from pymc_normality._sampling.hamiltonian import Mover, Target
from pymc_normality._sampling.log_evidence import Constant, from_weights
from pymc_normality._sampling.resampling import MIN_WANTED, Resampled

ISLANDS = 8  # resampled apart, so that their scatter is an honest error of the evidence
WORK = 2.5e10  # array elements, at about a nanosecond each
CALL_WORK = 3e5  # the Python calls of one batched gradient
MIN_LEAPS = 600  # no run that passes the checks takes fewer
MAX_STAGES = 60
KEPT_SHARE = 0.5  # the effective share of the particles that each stage keeps
SNAPSHOTS = 12  # in a window of moves
MAX_MEMORY = 0.25  # of a statistic's variance that lies between chains; 1/12 if none remembered
MAX_DRIFT = 4.5  # standard errors between the start and the end of a window
MAX_STUCK = 0.01  # the share of particles that may hardly ever move
START = Student(5)


@dataclass(frozen=True, eq=False)
class Tempered:
    """Snapshots ``(snapshot, particle, parameter)`` of particles that have passed the checks.

    ``memory`` is the largest share of a variance that lies between the particles, and ``spacing``
    the moves from one snapshot to the next.
    """

    density: Density
    snapshots: Array
    mover: Mover
    spacing: int
    memory: float
    constant: Constant

    @property
    def ess(self) -> float:
        windows = len(self.snapshots) / SNAPSHOTS
        return self.snapshots.shape[1] * windows / max(self.memory, 1 / SNAPSHOTS)

    def extended(self, rng: np.random.Generator) -> "Tempered":
        """With one more window."""
        more = _window(self.density, self.mover, self.snapshots[-1], self.spacing, rng)[0]
        return replace(self, snapshots=np.concatenate([self.snapshots, more]))

    def resample(self, rng: np.random.Generator, count: int) -> Resampled:
        """Draws from as many further moves as it takes."""
        run = self
        while (
            run.ess < min(max(count, MIN_WANTED / 2), 3 * MIN_WANTED)
            or run.snapshots[..., 0].size < count
        ):
            run = run.extended(rng)
        points = run.snapshots.reshape(-1, self.density.size)
        chosen = points[rng.choice(len(points), count, replace=False)]
        ess = 1 / (1 / count + 1 / run.ess - 1 / len(points))
        return Resampled(chosen, ess, True, "tempering", len(points))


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
    density: Density, mover: Mover, points: Array, spacing: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Snapshots, and the share of its moves that each particle accepted."""
    snapshots, accepted = [], np.zeros(len(points))
    for _ in range(SNAPSHOTS):
        for _ in range(spacing):
            points, moved = mover.move(density.logp_and_gradient, points, rng)
            accepted += moved
        snapshots.append(points)
    return np.array(snapshots), accepted / (SNAPSHOTS * spacing)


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


def temper(density: Density, frame: Normal, rng: np.random.Generator) -> Tempered | None:
    """Particles of the posterior, starting around the frame; None unless they pass the checks."""
    size = density.size
    work = 3 * density.cost + 60 * size + size**2 / 4
    count = ISLANDS * int(np.clip(2 * CALL_WORK / work / ISLANDS, 32, 128))
    budget = WORK / (CALL_WORK + count * work)
    if budget < MIN_LEAPS:
        return None
    points, mover = frame.points(START.draw(rng, count, size)), Mover(frame, 0.6 * size**-0.25)
    share, log_masses = 0.0, np.zeros(ISLANDS)
    for _ in range(MAX_STAGES):
        ratios = density.logp(points) - START.logpdf(frame.whiten(points)) + frame.log_det
        if not np.isfinite(ratios).reshape(ISLANDS, -1).any(axis=1).all():
            return None
        step = _next_step(ratios, 1 - share)
        logs, share = step * ratios.reshape(ISLANDS, -1), share + step
        log_masses += logsumexp(logs, axis=1) - np.log(logs.shape[1])
        points, arrived = points[_resampled(logs, rng)], share > 1 - 1e-9
        for _ in range(8 if arrived else 2):
            points, moved = mover.move(_between(density, frame, share), points, rng)
            mover, budget = mover.tuned(points, moved), budget - mover.leaps
        if arrived or budget < 0:
            break
    spacing = 1
    while arrived and (budget := budget - SNAPSHOTS * spacing * mover.leaps) > 0:
        snapshots, accepted = _window(density, mover, points, spacing, rng)
        memory, drift = _memory_and_drift(density, snapshots)
        stuck = np.mean(accepted < 0.15) > MAX_STUCK
        if memory <= MAX_MEMORY and drift <= MAX_DRIFT and not stuck:
            constant = from_weights(log_masses, np.arange(ISLANDS), True)
            return Tempered(density, snapshots, mover, spacing, memory, constant)
        points, spacing = (
            snapshots[-1],
            int(np.ceil(spacing * np.clip(1.3 * memory / MAX_MEMORY, 1.2, 3))),
        )
        mover = mover.tuned(snapshots[::3].reshape(-1, size), accepted - 0.25 * stuck)
    return None
