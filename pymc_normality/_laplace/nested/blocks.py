"""Blocks of effects that are independent given the outer parameters and the core.

The core is the set of effects that the sparse elimination of the Hessian leaves to the last. The
errors of the inner normal add up over the effects, so where those are many, importance sampling
integrates each block by itself (see ``quadrature``). One evaluation of the model serves all blocks.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_normality._core.density import Array
from pymc_normality._laplace.nested.hierarchy import Hierarchy
from pymc_normality._laplace.nested.quadrature import LARGE_BLOCK, Partition

MAX_FALL = 1e9  # a fall in log density that rounding keeps from cancelling, and no draw could show


@dataclass(frozen=True, eq=False)
class Blocks(Partition):
    """The effects outside the core, in blocks that are independent given it.

    Attributes
    ----------
    labels : integer array of shape (members,)
        The number of each member's block.
    members : integer array of shape (members,)
        The indices of these effects among all effects.
    totals : callable
        Maps points of shape ``(batch, size)`` to the log density, ``(batch,)``, and the sum of
        each block's terms in it, ``(batch, blocks)``.
    """

    members: Array
    totals: Callable[[Array], tuple[Array, Array]]

    @classmethod
    def of(cls, hierarchy: Hierarchy) -> "Blocks | None":
        """The blocks of a hierarchy; None if it has none, or all are too large for a lattice."""
        plan = hierarchy.plan
        members = np.delete(np.arange(plan.size), plan.core)
        if not members.size:
            return None
        summands = hierarchy.summands()
        if summands is None:
            return None

        # The blocks are the components of a graph. It joins the effects of each term to one of
        # their number, and each pivot of the elimination to its neighbours outside the core.
        links = summands.links[:, members].tocoo()
        representative = np.zeros(links.shape[0], int)
        representative[links.row] = links.col
        edges = [np.array([representative[links.row], links.col])]
        for level, _ in plan.levels:
            outside_core = np.isin(level.others, members)
            pivots = level.pivots[level.owner][outside_core]
            edges.append(members.searchsorted([pivots, level.others[outside_core]]))
        sources, targets = np.hstack(edges)
        graph = sparse.csr_array((np.ones(sources.size), (sources, targets)), (members.size,) * 2)
        count, labels = connected_components(graph, directed=False)
        if np.bincount(labels).min() >= LARGE_BLOCK:
            return None

        terms = np.flatnonzero(np.bincount(links.row))
        block_of_term = labels[representative[terms]]
        terms_to_blocks = sparse.csr_array(
            (np.ones(terms.size), (block_of_term, terms)), (count, representative.size)
        )
        return cls(labels, members, summands.totals(terms_to_blocks))

    def log_densities(self, points: Array) -> tuple[Array, Array]:
        """The whole log density, ``(...)``, and each block's terms, ``(..., blocks)``.

        ``points`` has the shape ``(..., size)``. A block that cannot be computed gets ``-inf``.
        """
        total, parts = self.totals(points.reshape(-1, points.shape[-1]))
        if not np.isfinite(parts.sum()):
            parts = np.where(parts < np.inf, parts, -np.inf)
        return total.reshape(points.shape[:-1]), parts.reshape(*points.shape[:-1], -1)


def effects_logp(hierarchy: Hierarchy, outer: Array, effects: Array) -> Array:
    """The joint log density of several sets of effects for each value of the outer parameters.

    Parameters
    ----------
    outer : array of shape (batch, outer)
    effects : array of shape (batch, sets, effects)

    Returns
    -------
    array of shape (batch, sets)
    """
    points = hierarchy.join(outer[:, None], effects)
    return hierarchy.density.logp(points.reshape(-1, points.shape[-1])).reshape(effects.shape[:2])
