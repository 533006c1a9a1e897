"""Hamiltonian moves of many particles in lockstep, so that each step is one batched gradient."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.normal import Normal

Target = Callable[[Array], tuple[Array, Array]]  # log densities and gradients

BEND = 2.5  # standard deviations beyond which the coordinates grow as a logarithm
ACCEPTANCE = 0.8
PATH = 1.6  # a quarter turn in a standard normal, after which a point is independent of its start
MAX_LEAPS = 96
WANDERING = 8  # moves of a chain that only looks for mass
CAUTIOUS = 0.15  # the share of moves with far smaller steps, which can enter the neck of a funnel


@dataclass(frozen=True, eq=False)
class Mover:
    """Moves in whitened coordinates whose tails are drawn in, so that heavy ones become light."""

    frame: Normal
    step: float

    @property
    def leaps(self) -> int:
        return int(np.clip(np.ceil(PATH / (0.65 * self.step)), 3, MAX_LEAPS))

    def chart(self, points: Array) -> Array:
        return BEND * np.arcsinh(self.frame.whiten(points) / BEND)

    def _points(self, z: Array) -> Array:
        return self.frame.points(BEND * np.sinh(z / BEND))

    def _pulled_back(self, target: Target, z: Array) -> tuple[Array, Array]:
        logp, gradient = target(self._points(z))
        stretch = np.cosh(z / BEND)
        gradient = gradient @ self.frame.factor * stretch + np.tanh(z / BEND) / BEND
        return logp + np.log(stretch).sum(axis=1), gradient

    def move(self, target: Target, points: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """The points after one Metropolis-corrected trajectory each, and which of them moved."""
        z, count = self.chart(points), len(points)
        logs = np.where(
            rng.random(count) < CAUTIOUS, rng.uniform(-4, -1, count), rng.uniform(-1, 0.2, count)
        )
        step, momentum = self.step * np.exp(logs)[:, None], rng.standard_normal(z.shape)
        logp, gradient = self._pulled_back(target, z)
        before = logp - np.sum(momentum**2, axis=1) / 2
        for _ in range(self.leaps):
            momentum += step / 2 * gradient
            z = z + step * momentum
            logp, gradient = self._pulled_back(target, z)
            # No force beyond a wall. Any rule of the position alone keeps the move reversible.
            gradient[~np.isfinite(logp + gradient.sum(axis=1))] = 0
            z = np.clip(z, -1e3, 1e3)
            momentum += step / 2 * gradient
        moved = np.log(rng.random(count)) < logp - np.sum(momentum**2, axis=1) / 2 - before
        return np.where(moved[:, None], self._points(z), points), moved

    def tuned(self, points: Array, moved: Array) -> "Mover":
        """Closer to the particles' own spread, and to the wanted share of accepted moves."""
        z = self.chart(points)
        mean, sd = z.mean(axis=0), np.maximum(z.std(axis=0), 0.05)
        correlation, identity = (
            (z - mean).T @ (z - mean) / len(z) / sd / sd[:, None],
            np.eye(sd.size),
        )
        off = correlation - np.diag(np.diag(correlation))
        noise = 1.5 * (off.size - sd.size) / len(z)  # what chance alone adds to their squares
        off *= 0.98 * max(0.0, 1 - noise / (np.sum(off**2) + 1e-300))
        update = sd[:, None] * np.linalg.cholesky(identity + off)
        frame = Normal(self._points(mean[None])[0], self.frame.factor @ update)
        return Mover(frame, min(self.step * float(np.exp(2 * (moved.mean() - ACCEPTANCE))), 1.0))


def wander(target: Target, frame: Normal, points: Array, rng: np.random.Generator) -> Array:
    """Where short chains from these points are, in the second half of their moves."""
    mover, visited = Mover(frame, 0.6 * points.shape[1] ** -0.25), []
    for _ in range(WANDERING):
        points, moved = mover.move(target, points, rng)
        mover = mover.tuned(points, moved)
        mover = Mover(mover.frame, max(mover.step, PATH / 12))
        visited.append(points)
    return np.vstack(visited[WANDERING // 2 :])
