"""The marginal of the outer parameters by adaptive quadrature, for where Laplace's has poles.

If the log density is not concave in an effect, its curvature at the mode may vanish at some outer
parameters. Laplace's marginal is infinite there, though the true one is smooth. Effects that are
each independent of all others can instead be summed over a grid, which is centred and scaled by
their mean and standard deviation (Naylor and Smith 1982).
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from pymc_normality._core.density import Array, Density
from pymc_normality._laplace.nested.blocks import Blocks
from pymc_normality._laplace.nested.marginal import SEARCH_VALUES, InnerSolver

# The trapezoid rule in t, at 2 sinh(t) standard deviations: a quarter apart, and out to twelve.
_T = np.linspace(-2.5, 2.5, 41)[:, None]
NODES = 2 * np.sinh(_T)
LOG_WEIGHTS = np.log(2 * np.cosh(_T) * (_T[1] - _T[0]))
MAX_PASSES = 6
SETTLED = 0.7  # in standard deviations and in their log; a grid that is so near needs no new pass
LEAST_SHRINKAGE = 0.1  # of a standard deviation in one pass
STEP = 1e-4  # of the differences, in the solver's units


@dataclass(frozen=True, eq=False)
class _Quadrature:
    """Each of the ``blocks`` is one effect, and there is no core."""

    solver: InnerSolver
    blocks: Blocks

    def _log_masses(self, outer: Array, centre: Array, sd: Array) -> tuple[Array, Array]:
        """The other terms ``(batch,)``, and a grid's log masses ``(batch, nodes, effects)``."""
        effects = centre[:, None] + NODES * sd[:, None]
        logp, parts = self.blocks.log_densities(self.solver.hierarchy.join(outer[:, None], effects))
        middle = len(NODES) // 2
        rest = logp[:, middle] - parts[:, middle].sum(axis=1)
        return rest, parts.take(self.blocks.labels, 2) + LOG_WEIGHTS + np.log(sd[:, None])

    def _grid(self, outer: Array) -> tuple[Array, Array]:
        """The effects' means and standard deviations, roughly, each ``(batch, effects)``."""
        solution = self.solver.solve(outer, SEARCH_VALUES)
        centre, sd = solution.free, solution.factors.scales
        for _ in range(MAX_PASSES):
            masses = softmax(self._log_masses(outer, centre, sd)[1], axis=1)
            mean = np.sum(masses * NODES, axis=1)
            spread = np.sqrt(np.sum(masses * (NODES - mean[:, None]) ** 2, axis=1))
            spread = np.maximum(spread, LEAST_SHRINKAGE)
            centre, sd = centre + mean * sd, spread * sd
            if not (np.maximum(np.abs(mean), np.abs(np.log(spread))) > SETTLED).any():
                break
        return centre, sd

    def _on_grid(self, outer: Array, centre: Array, sd: Array) -> Array:
        rest, logs = self._log_masses(outer, centre, sd)
        logp = rest + logsumexp(logs, axis=1).sum(axis=1)
        return np.where(np.isfinite(logp), logp, -np.inf)

    def _at(self, outer: Array, moves: Array) -> Array:
        """The log marginal ``(moves, batch)`` at moves from each point, on that point's grid."""
        values = np.empty((len(moves), len(outer)))
        for part in self.solver.chunks(len(outer), 3 * len(NODES)):
            grid = self._grid(outer[part])
            values[:, part] = [self._on_grid(outer[part] + move, *grid) for move in moves]
        return values

    def logp(self, outer: Array) -> Array:
        return self._at(outer, np.zeros((1, outer.shape[1])))[0]

    def logp_and_gradient(self, outer: Array) -> tuple[Array, Array]:
        steps = STEP * self.solver.units
        values = self._at(outer, np.vstack([0 * steps, np.diag(steps), -np.diag(steps)]))
        ahead, behind = np.split(values[1:], 2)
        return values[0], (ahead - behind).T / (2 * steps)


def marginal_by_quadrature(solver: InnerSolver, blocks: Blocks | None) -> Density | None:
    """The true marginal of the outer parameters; None unless each effect is a block by itself."""
    hierarchy = solver.hierarchy
    if blocks is None or hierarchy.plan.core.size or blocks.sizes.max() > 1:
        return None
    quadrature = _Quadrature(solver, blocks)
    laplace = solver.marginal()
    cost = laplace.cost + 2 * len(NODES) * hierarchy.density.cost
    return Density(
        quadrature.logp, quadrature.logp_and_gradient, laplace.names, cost, laplace.overhead
    )
