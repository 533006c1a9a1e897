"""Importance sampling from a ``ScaleGrid``: first the scales, and then the locations given those.

The scales come from Laplace's marginal, interpolated on fine cells. The locations come from a
normal with heavy tails, whose mean and factor are interpolated between the nodes. So a draw costs
one value of the density and no Newton step, and the weights correct for all that was approximated.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.interpolation import cubic_weights, monotone_cubic
from pymc_normality._core.normal import Normal
from pymc_normality._importance.proposals.mixture import Proposal
from pymc_normality._importance.samplers.base import Sampler
from pymc_normality._importance.weighted_draws import WeightedDraws
from pymc_normality._laplace.scale_grid import DEPTH, ScaleGrid

CELLS = 6  # between two nodes; the marginal then changes by about a half from one to the next
MAX_FALL = 3 * DEPTH  # a greater one would only bend the curves that are drawn through it
# A share of the scales is drawn from this power of the marginal, in case its tails are too light.
FLATTENED_SHARE = 0.1
FLATTENING = 0.4
BATCH_ELEMENTS = 2**19  # of the factors of the draws that are made at once


@dataclass(frozen=True, eq=False)
class GridSampler(Sampler):
    """Draws of all parameters, within the box of a grid."""

    grid: ScaleGrid
    name = "grid"

    @property
    def cost(self) -> float:
        return self.grid.problem.density.cost + 4 * self.grid.problem.free.size**2

    @cached_property
    def bulk(self) -> Normal:
        """A normal with independent coordinates, which has the moments that the nodes give."""
        nodes = self.grid.nodes
        problem = self.grid.problem
        weights = np.exp(-self.grid.falls.ravel())
        centres = problem.join(nodes.fixed, nodes.mode)
        mean = np.average(centres, 0, weights)
        within = problem.join(0 * nodes.fixed, np.sum(nodes.factors.roots**2, axis=2))
        variance = np.average(within + (centres - mean) ** 2, 0, weights)
        return Normal(mean, np.diag(np.sqrt(variance)))

    @cached_property
    def _cells(self) -> tuple[list[Array], Array]:
        """The edges of the cells along each scale, and each cell's probability."""
        falls = np.minimum(self.grid.falls, MAX_FALL)
        volumes = np.ones(())
        edges = []
        for axis in self.grid.axes:  # each pass refines the first axis, and moves it to the end
            fine = np.interp(np.arange((axis.size - 1) * CELLS + 1) / CELLS, range(axis.size), axis)
            curves = falls.reshape(axis.size, -1).T
            middles, _ = monotone_cubic(axis, curves, (fine[1:] + fine[:-1]) / 2)
            falls = middles.reshape(*falls.shape[1:], -1)
            volumes = np.multiply.outer(volumes, np.diff(fine))
            edges.append(fine)
        sharp, flat = (volumes * np.exp(-power * falls) for power in (1, FLATTENING))
        shares = (1 - FLATTENED_SHARE) * sharp / sharp.sum() + FLATTENED_SHARE * flat / flat.sum()
        return edges, shares

    @cached_property
    def _table(self) -> Array:
        """What is interpolated, of shape (nodes, free * (free + 2)).

        That is the mean, the log of the factor's diagonal, and the factor with a diagonal of ones.
        Down a funnel, those are nearly linear in the log scale.
        """
        roots = self.grid.nodes.factors.roots
        diagonals = roots.diagonal(axis1=1, axis2=2)
        unit_factors = (roots / diagonals[:, None]).reshape(len(roots), -1)
        return np.hstack([self.grid.means, np.log(diagonals), unit_factors])

    @cached_property
    def _whitened(self) -> Proposal:
        size = self.grid.problem.free.size
        return Proposal.close_to(Normal(np.zeros(size), np.eye(size)))

    def _scales(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """Return stratified draws of the scales (count, scales), and their log densities."""
        edges, shares = self._cells
        totals = shares.cumsum()
        chosen = totals.searchsorted(totals[-1] * (rng.permutation(count) + rng.random()) / count)
        cells = np.unravel_index(chosen, shares.shape)
        lower = np.column_stack([x[i] for x, i in zip(edges, cells, strict=True)])
        widths = np.column_stack([np.diff(x)[i] for x, i in zip(edges, cells, strict=True)])
        scales = lower + widths * rng.random(widths.shape)
        return scales, np.log(shares[cells] / widths.prod(axis=1))

    def _batch(self, rng: np.random.Generator, count: int) -> WeightedDraws:
        problem = self.grid.problem
        size = problem.free.size
        scales, log_proposal = self._scales(rng, count)
        weights = np.ones((count, 1))
        for axis, values in zip(self.grid.axes, scales.T, strict=True):
            weights = (weights[:, :, None] * cubic_weights(axis, values)[:, None]).reshape(
                count, -1
            )
        means, log_diagonals, unit_factors = np.hsplit(weights @ self._table, [size, 2 * size])

        z = self._whitened.draw(rng, count)
        moves = np.einsum(
            "ijk,ik->ij", unit_factors.reshape(-1, size, size), z * np.exp(log_diagonals)
        )
        log_proposal += self._whitened.logpdf(z) - log_diagonals.sum(axis=1)
        points = problem.join(scales, means + moves)
        logp = problem.density.logp(points)
        return WeightedDraws.of(points, logp - log_proposal, logp)

    def draws(self, rng: np.random.Generator, count: int) -> Iterator[WeightedDraws]:
        batch = max(BATCH_ELEMENTS // max(self._table.shape), self.first_draws // 4)
        for start in range(0, count, batch):
            yield self._batch(rng, min(batch, count - start))
