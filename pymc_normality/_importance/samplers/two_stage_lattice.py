"""Draw nested effects from a lattice for the heads of each block, and within it one for each leaf.

A block of a school and its 30 pupils is too large for one lattice. But given the school's effect,
each pupil's is an integral in one dimension, and all of those share the evaluations of the model.
Each is unbiased and they are independent, so the weights are still exact.
"""

from dataclasses import dataclass

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.sparse import summed, summing
from pymc_normality._importance.samplers.lattice import (
    BlockLattice,
    Integrated,
    accumulate_in_place,
    choose_points,
    placed,
)
from pymc_normality._laplace.nested.blocks import Stages
from pymc_normality._laplace.nested.hierarchy import Hierarchy, InnerNormal
from pymc_normality._laplace.nested.quadrature import Partition, Rule

# The points for the heads and for the leaves, from coarse to fine. Leaves are many, so their
# errors add up the more.
TWO_STAGE_LATTICES = ((5, 7), (7, 13), (13, 13), (13, 29))


@dataclass(frozen=True, eq=False)
class TwoStageLattice(BlockLattice):
    """A ``BlockLattice`` whose ``points`` are for the heads, with ``leaf_points`` at each."""

    stages: Stages
    leaf_points: int

    def evaluations(self, repeats: int) -> float:
        return self.points * self.leaf_points

    def _integrate(
        self,
        hierarchy: Hierarchy,
        normal: InnerNormal,
        centre: Array,
        core: Array,
        shifts: Array,
        repeats: int,
        rng: np.random.Generator,
    ) -> Integrated:
        stages, members = self.stages, self.blocks.members
        leaves = members[stages.is_leaf]
        block_of_leaf = self.blocks.labels[stages.is_leaf]
        count, size = centre.shape

        # 1. The leaves follow their heads, and each then moves along its own axis alone.
        z, head_weights = self.rule.shifted(stages.heads, shifts[:, ~stages.is_leaf])
        at_heads = placed(hierarchy, normal, centre, core, members[~stages.is_leaf], z)
        z, leaf_weights = Rule.covering(self.leaf_points).shifted(
            Partition(np.arange(leaves.size)), shifts[:, stages.is_leaf]
        )
        moves = np.zeros((count, self.leaf_points, size))
        moves[..., leaves] = z * normal.factors.scales[:, None, leaves]
        candidates = at_heads[:, :, None] + moves[:, None]
        points = hierarchy.join(normal.fixed[:, None, None], candidates)
        # Each has the leading axes (draws, points, leaf points).
        logp, leaf_logp, head_logp = stages.log_densities(points)
        head_logp = head_logp[:, :, 0]

        # 2. Integrate the leaves at each point of the heads, and then the heads.
        log_masses = (leaf_logp + leaf_weights[:, None]).reshape(-1, self.leaf_points, leaves.size)
        leaf_cumulative, leaf_integrals = accumulate_in_place(log_masses)
        to_blocks = summing(block_of_leaf, head_logp.shape[-1])
        log_masses = head_logp + summed(to_blocks, leaf_integrals).reshape(head_logp.shape)
        weights = np.full(head_logp.shape, -np.log(self.points))  # of a block that has no head
        weights[..., stages.with_heads] = head_weights
        cumulative, log_integrals = accumulate_in_place(log_masses + weights)

        # 3. Pick a point for the heads of each block, and then one for each of its leaves.
        chosen = choose_points(cumulative, repeats, rng)
        rows = np.arange(count)[:, None, None] * self.points + chosen.take(block_of_leaf, 2)
        starts = rows * (self.leaf_points * leaves.size) + np.arange(leaves.size)
        last = (self.leaf_points - 1) * leaves.size
        levels = rng.random(starts.shape) * leaf_cumulative.take(starts + last)
        chosen_for_leaves = np.zeros(starts.shape, int)
        for offset in range(0, last, leaves.size):
            chosen_for_leaves += leaf_cumulative.take(starts + offset) < levels

        effects = self._gather(at_heads, chosen)
        effects[..., leaves] += np.take_along_axis(moves[..., leaves], chosen_for_leaves, 1)
        in_leaves = leaf_logp.take(starts + chosen_for_leaves * leaves.size).sum(axis=2)
        return Integrated(
            log_integrals.sum(axis=1),
            effects,
            in_leaves + np.take_along_axis(head_logp, chosen, 1).sum(axis=2),
            logp.reshape(count, -1),
            leaf_logp[:, 0, 0].sum(axis=1) + head_logp[:, 0].sum(axis=1),
        )
