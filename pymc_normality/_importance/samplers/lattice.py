"""Draw independent blocks of effects from a lattice, with weights that make the draws exact."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.normal import normal_logpdf
from pymc_normality._laplace.nested.blocks import VAST, Blocks, effects_logp
from pymc_normality._laplace.nested.hierarchy import Hierarchy, InnerNormal
from pymc_normality._laplace.nested.quadrature import Rule


@dataclass(frozen=True, eq=False)
class BlockLattice:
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
        candidates = at.factors.unwhiten(z)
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
