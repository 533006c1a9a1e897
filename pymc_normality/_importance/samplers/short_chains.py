"""Short chains of Hamiltonian Monte Carlo, which look for mass that a proposal misses.

The chains move in lockstep, so that each leapfrog step is one batched gradient. Their points serve
only ``_importance/uncovered_mass.py`` and the refits, and never become a user's draws.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.normal import Normal

# Maps points (chains, size) to log densities (chains,) and gradients (chains, size).
Target = Callable[[Array], tuple[Array, Array]]

MOVES = 8  # of each chain
LINEAR_RANGE = 2.5  # standard deviations, beyond which the coordinates grow as a logarithm
MAX_COORDINATE = 1e3  # in those coordinates
TARGET_ACCEPTANCE = 0.8
# A quarter turn in a standard normal, after which a point is independent of its start.
PATH_LENGTH = 1.6
MIN_LEAPFROGS = 3
MAX_LEAPFROGS = 96
MIN_STEP = PATH_LENGTH / 12
MAX_STEP = 1.0
# Each move multiplies the step by a random factor, whose log is uniform in one of these ranges. A
# few moves take the far smaller steps, which can enter the neck of a funnel.
USUAL_LOG_JITTER = (-1, 0.2)
SMALL_LOG_JITTER = (-4, -1)
SMALL_STEP_SHARE = 0.15
TYPICAL_JITTER = 0.65
MIN_SD = 0.05  # the factor by which one adaptation may narrow a coordinate
MAX_CORRELATION = 0.98  # so that the adapted covariance stays positive definite


@dataclass(frozen=True, eq=False)
class _Kernel:
    """A Hamiltonian move with this ``step``, in coordinates in which heavy tails become light.

    Points are whitened by the ``normal``, and then compressed by an inverse hyperbolic sine.
    """

    normal: Normal
    step: float

    @property
    def leapfrogs(self) -> int:
        """The number of steps in one move."""
        steps = np.ceil(PATH_LENGTH / (TYPICAL_JITTER * self.step))
        return int(np.clip(steps, MIN_LEAPFROGS, MAX_LEAPFROGS))

    def _compress(self, points: Array) -> Array:
        return LINEAR_RANGE * np.arcsinh(self.normal.whiten(points) / LINEAR_RANGE)

    def _expand(self, z: Array) -> Array:
        return self.normal.points(LINEAR_RANGE * np.sinh(z / LINEAR_RANGE))

    def _logp_and_gradient(self, target: Target, z: Array) -> tuple[Array, Array]:
        """The target in the compressed coordinates, with their Jacobian."""
        logp, gradient = target(self._expand(z))
        stretch = np.cosh(z / LINEAR_RANGE)
        jacobian_gradient = np.tanh(z / LINEAR_RANGE) / LINEAR_RANGE
        gradient = gradient @ self.normal.factor * stretch + jacobian_gradient
        return logp + np.log(stretch).sum(axis=1), gradient

    def move(self, target: Target, points: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Make one Metropolis-corrected move from each of the points ``(chains, size)``.

        Returns the new points, and a mask ``(chains,)`` of the moves that were accepted.
        """
        count = len(points)
        z = self._compress(points)
        log_jitter = np.where(
            rng.random(count) < SMALL_STEP_SHARE,
            rng.uniform(*SMALL_LOG_JITTER, count),
            rng.uniform(*USUAL_LOG_JITTER, count),
        )
        step = self.step * np.exp(log_jitter)[:, None]
        momentum = rng.standard_normal(z.shape)
        logp, gradient = self._logp_and_gradient(target, z)
        log_start = logp - np.sum(momentum**2, axis=1) / 2
        for _ in range(self.leapfrogs):
            momentum += step / 2 * gradient
            z = z + step * momentum
            logp, gradient = self._logp_and_gradient(target, z)
            # No force beyond a wall. Any rule of the position alone keeps the move reversible.
            gradient[~np.isfinite(logp + gradient.sum(axis=1))] = 0
            z = np.clip(z, -MAX_COORDINATE, MAX_COORDINATE)
            momentum += step / 2 * gradient
        log_end = logp - np.sum(momentum**2, axis=1) / 2
        accepted = np.log(rng.random(count)) < log_end - log_start
        return np.where(accepted[:, None], self._expand(z), points), accepted

    def adapted(self, points: Array, accepted: Array) -> "_Kernel":
        """A kernel that is closer to the spread of the points, and to the target acceptance."""
        z = self._compress(points)
        mean = z.mean(axis=0)
        sd = np.maximum(z.std(axis=0), MIN_SD)
        correlation = (z - mean).T @ (z - mean) / len(z) / sd / sd[:, None]
        off_diagonal = correlation - np.diag(np.diag(correlation))
        # The correlations are shrunk by what chance alone adds to their squares.
        noise = 1.5 * (off_diagonal.size - sd.size) / len(z)
        off_diagonal *= MAX_CORRELATION * max(0.0, 1 - noise / (np.sum(off_diagonal**2) + 1e-300))
        update = sd[:, None] * np.linalg.cholesky(np.eye(sd.size) + off_diagonal)
        normal = Normal(self._expand(mean[None])[0], self.normal.factor @ update)
        step = self.step * float(np.exp(2 * (accepted.mean() - TARGET_ACCEPTANCE)))
        return _Kernel(normal, max(min(step, MAX_STEP), MIN_STEP))


def run_short_chains(
    target: Target, normal: Normal, points: Array, rng: np.random.Generator
) -> Array:
    """Run a chain from each of the points ``(chains, size)``, whitened at first by the normal.

    Returns the points of the second half of the moves, in the shape ``(chains * MOVES / 2, size)``.
    """
    kernel = _Kernel(normal, step=0.6 * points.shape[1] ** -0.25)
    visited = []
    for _ in range(MOVES):
        points, accepted = kernel.move(target, points, rng)
        kernel = kernel.adapted(points, accepted)
        visited.append(points)
    return np.vstack(visited[MOVES // 2 :])
