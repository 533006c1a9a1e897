"""Draw the effects given the outer parameters, with weights that make the draws exact.

Plain draws of the inner normal serve while its errors, which add up over the effects, are small.
Beyond that, the effects fall into blocks that are independent given the core, and each block is
integrated by itself on a randomly shifted lattice. One evaluation of the model serves all blocks.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_normality._core.density import Array
from pymc_normality._laplace.nested.hierarchy import Hierarchy
from pymc_normality._laplace.nested.quadrature import LARGE_BLOCK, Partition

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
