"""Draw the effects given the outer parameters, with weights that make the draws exact.

Plain draws of the inner normal serve while its errors, which add up over the effects, are small.
Beyond that, the effects fall into blocks that are independent given the core, and each block is
integrated by itself on a randomly shifted lattice. One evaluation of the model serves all blocks.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_normality._core.density import Array
from pymc_normality._hierarchy.quadrature import LARGE_BLOCK, Partition, Rule
from pymc_normality._hierarchy.structure import Hierarchy, InnerNormal
from pymc_normality._sampling.flow import normal_logpdf

VAST = 1e9  # a fall in log density that rounding keeps from cancelling, and no draw could show


@dataclass(frozen=True, eq=False)
class Blocks(Partition):
    """The effects outside the core (``members``), in blocks that are independent given it."""

    members: Array
    totals: Callable[[Array], tuple[Array, Array]]

    @classmethod
    def of(cls, hierarchy: Hierarchy) -> "Blocks | None":
        plan = hierarchy.plan
        members = np.setdiff1d(np.arange(plan.size), plan.core)
        if not members.size or (summands := hierarchy.summands()) is None:
            return None
        links = summands.links[:, members].tocoo()
        first = np.zeros(links.shape[0], int)
        first[links.row] = links.col
        ends = [np.array([first[links.row], links.col])]
        for level, _ in plan.levels:
            within = np.isin(level.others, members)
            ends.append(
                members.searchsorted([level.pivots[level.owner][within], level.others[within]])
            )
        a, b = np.hstack(ends)
        graph = sparse.csr_array((np.ones(a.size), (a, b)), (members.size,) * 2)
        count, labels = connected_components(graph, directed=False)
        if np.bincount(labels).min() >= LARGE_BLOCK:
            return None
        used = np.unique(links.row)
        of_terms = sparse.csr_array(
            (np.ones(used.size), (labels[first[used]], used)), (count, first.size)
        )
        return cls(labels, members, summands.totals(of_terms))

    def log_densities(self, points: Array) -> tuple[Array, Array]:
        """The whole log density, and each block's own terms, at points with any leading axes."""
        total, parts = self.totals(points.reshape(-1, points.shape[-1]))
        if not np.isfinite(parts.sum()):
            parts = np.where(parts < np.inf, parts, -np.inf)
        return total.reshape(points.shape[:-1]), parts.reshape(*points.shape[:-1], -1)


def effects_logp(hierarchy: Hierarchy, outer: Array, effects: Array) -> Array:
    points = hierarchy.join(outer[:, None], effects)
    return hierarchy.density.logp(points.reshape(-1, points.shape[-1])).reshape(effects.shape[:2])


@dataclass(frozen=True, eq=False)
class Lattice:
    """A number of points for each block, and how far out a block of one effect has other modes."""

    blocks: Blocks
    points: int
    reach: float
    averages = False  # whether more repeats make the weight of an outer draw less noisy

    def evaluations(self, repeats: int) -> float:
        return self.points

    @cached_property
    def rule(self) -> Rule:
        return Rule.covering(self.points, self.reach)

    def shifts(self, origins: Array, turns: Array) -> Array:
        """Uniform shifts that fill the lattice's gaps evenly over turns from one random origin."""
        return self.rule.even_shifts(self.blocks, origins, turns)

    def draws(
        self,
        hierarchy: Hierarchy,
        at: InnerNormal,
        centre: Array,
        repeats: int,
        rng: np.random.Generator,
        shifts: Array | None = None,
    ) -> tuple[Array, Array]:
        """Effects ``(outer, repeats, size)``, and their log weights."""
        blocks = self.blocks
        core = rng.standard_normal((len(centre), hierarchy.plan.core.size))
        shifts = rng.random((len(centre), blocks.members.size)) if shifts is None else shifts
        own, ends = self.rule.shifted(blocks, shifts)
        z = own
        owner = np.zeros(centre.shape[1], int)
        if core.size:
            z = np.empty((*own.shape[:2], centre.shape[1]))
            z[..., blocks.members] = own
            z[..., hierarchy.plan.core] = core[:, None]
        candidates = at.factors.colour(z)
        candidates += centre[:, None]
        totals, parts = blocks.log_densities(hierarchy.join(at.fixed[:, None], candidates))
        ends += parts
        ends -= (top := ends.max(axis=1, keepdims=True))
        np.exp(ends, out=ends)
        for k in range(1, self.points):  # several times quicker than cumsum along this axis
            ends[:, k] += ends[:, k - 1]
        integral = np.sum(np.log(ends[:, -1]) + top[:, 0], axis=1)
        integral -= normal_logpdf(core) + at.factors.log_det / 2
        u = rng.random(top.shape) + np.arange(repeats)[:, None] / repeats
        u -= u >= 1
        u *= ends[:, -1:]
        chosen = np.zeros(u.shape, np.uint8)
        for k in range(self.points - 1):
            chosen += ends[:, k, None] < u
        owner[blocks.members] = blocks.labels
        size = centre.shape[1]
        places = np.multiply(chosen.take(owner, 2), size, dtype=int)
        places += np.arange(len(centre))[:, None, None] * self.points * size + np.arange(size)
        effects = candidates.take(places)
        rest = np.repeat((totals[:, 0] - parts[:, 0].sum(axis=1))[:, None], repeats, 1)
        # A check on the whole model has failed for some candidate, and may for the chosen ones;
        # or the rest has drowned in the rounding of a huge term.
        sound = np.isfinite(totals).all(axis=1) & (totals[:, 0] > at.logp - VAST)
        if (doubtful := np.flatnonzero(~sound)).size:
            own_terms = np.take_along_axis(parts[doubtful], chosen[doubtful], 1).sum(axis=2)
            rest[doubtful] = (
                effects_logp(hierarchy, at.fixed[doubtful], effects[doubtful]) - own_terms
            )
        return effects, integral[:, None] + rest
