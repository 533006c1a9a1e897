"""Draw the effects given the outer parameters, with weights that make the draws exact.

Plain draws of the inner normal serve while its errors, which add up over the effects, are small.
Beyond that, the effects fall into blocks that are independent given the core, and each block is
integrated by itself on a randomly shifted lattice. One evaluation of the model serves all blocks.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtri

from pymc_normality._core.density import Array
from pymc_normality._core.normal import LOG_2PI
from pymc_normality._core.sparse import summed, summing
from pymc_normality._hierarchy.structure import Hierarchy, InnerNormal
from pymc_normality._sampling.flow import normal_logpdf
from pymc_normality._sampling.halton import primes

# Sizes, which are primes so that every generator reaches every point. With each, the map
# a (u - 1/2) + b logit(u) that best integrated single Poisson and binary effects.
LATTICES = {
    5: (5, 0.6),
    7: (6, 0.6),
    13: (6, 1.0),
    29: (3, 2.0),
    61: (0, 3.0),
    127: (0, 3.0),
    251: (0, 3.0),
}
# Larger blocks lie on logistic quantiles, with these scales by size: wide points would be wasted.
SCALES = np.array([1.0, 1.0, 0.85, 0.72, 0.66, 0.62, 0.6, 0.6, 0.6])


@cache
def _generator(points: int, size: int) -> Array:
    """Korobov's generator with the least worst-case error for smooth periodic integrands."""
    powers = np.array([[pow(a, j, points) for j in range(size)] for a in range(1, points)])
    x = np.arange(points)[:, None, None] * powers % points / points
    return powers[np.prod(1 + 5 * (x * x - x + 1 / 6), axis=2).sum(axis=0).argmin()]


@dataclass(frozen=True, eq=False)
class Blocks:
    """For each effect outside the core (``members``): its block, its rank there, and its size."""

    totals: Callable[[Array], tuple[Array, Array]]
    members: Array
    labels: Array
    ranks: Array
    sizes: Array
    of_members: sparse.csr_array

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
        sizes, order = np.bincount(labels), np.argsort(labels, kind="stable")
        if sizes.min() >= SCALES.size:
            return None
        ranks = np.empty(members.size, int)
        ranks[order] = np.arange(members.size) - (sizes.cumsum() - sizes)[labels[order]]
        used = np.unique(links.row)
        of_terms = sparse.csr_array(
            (np.ones(used.size), (labels[first[used]], used)), (count, first.size)
        )
        return cls(
            summands.totals(of_terms), members, labels, ranks, sizes[labels], summing(labels, count)
        )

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

    def shifts(self, origins: Array, turns: Array) -> Array:
        """Uniform shifts that fill the lattice's gaps evenly over turns from one random origin."""
        steps = np.sqrt(primes(SCALES.size))[self.blocks.ranks % SCALES.size] / self.points
        return np.modf(origins + turns[:, None] * steps)[0]

    def _candidates(self, shifts: Array) -> tuple[Array, Array]:
        """Whitened points, and minus their log densities. Long arrays are reused."""
        blocks, longest = self.blocks, int(min(self.blocks.sizes.max(), SCALES.size))
        generator = _generator(self.points, longest)
        lattice = np.arange(self.points)[:, None] * generator % self.points / self.points
        u = lattice.take(blocks.ranks % longest, 1) + shifts[:, None]
        u -= u >= 1
        (a, b), single = LATTICES[self.points], blocks.sizes == 1
        even = single * max(a, 2 * self.reach)
        tails = np.where(single, b, SCALES[np.minimum(blocks.sizes, SCALES.size - 1)])
        u += 1e-100
        rest, z = 1 - u, u - 0.5
        z *= even
        logs = u / rest
        np.log(logs, out=logs)
        logs *= tails
        z += logs
        rest *= u
        np.divide(tails, rest, out=logs)
        logs += even
        np.log(logs, out=logs)
        if (large := blocks.sizes >= SCALES.size).any():
            z[..., large] = ndtri(u[..., large])
            logs[..., large] = (z[..., large] ** 2 + LOG_2PI) / 2
        return z, logs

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
        blocks, core = self.blocks, rng.standard_normal((len(centre), hierarchy.plan.core.size))
        shifts = rng.random((len(centre), blocks.members.size)) if shifts is None else shifts
        own, logs = self._candidates(shifts)
        z, owner = own, np.zeros(centre.shape[1], int)
        if core.size:
            z = np.empty((*own.shape[:2], centre.shape[1]))
            z[..., blocks.members], z[..., hierarchy.plan.core] = own, core[:, None]
        candidates = at.factors.colour(z)
        candidates += centre[:, None]
        totals, parts = blocks.log_densities(hierarchy.join(at.fixed[:, None], candidates))
        ends = logs if blocks.sizes.max() == 1 else summed(blocks.of_members, logs)
        ends += parts
        ends -= (top := ends.max(axis=1, keepdims=True))
        np.exp(ends, out=ends)
        for k in range(1, self.points):  # several times quicker than cumsum along this axis
            ends[:, k] += ends[:, k - 1]
        integral = np.sum(np.log(ends[:, -1] / self.points) + top[:, 0], axis=1)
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
        sound = np.isfinite(totals).all(axis=1) & (totals[:, 0] > at.logp - 1e9)
        if (doubtful := np.flatnonzero(~sound)).size:
            own_terms = np.take_along_axis(parts[doubtful], chosen[doubtful], 1).sum(axis=2)
            rest[doubtful] = (
                effects_logp(hierarchy, at.fixed[doubtful], effects[doubtful]) - own_terms
            )
        return effects, integral[:, None] + rest
