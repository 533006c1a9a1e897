"""Blocks of effects that are independent given the outer parameters and the core.

The core is the set of effects that the sparse elimination of the Hessian leaves to the last. The
errors of the inner normal add up over the effects, so where those are many, importance sampling
integrates each block by itself (see ``quadrature``). One evaluation of the model serves all blocks.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_normality._core.density import Array
from pymc_normality._laplace.nested.hierarchy import Hierarchy, Summands
from pymc_normality._laplace.nested.quadrature import LARGE_BLOCK, Partition

MIN_LEAF_SHARE = 0.6  # with fewer, as for an intercept and a slope, one lattice does as well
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
    stages : callable
        Returns their ``Stages``, or None. They are found on first use.
    """

    members: Array
    totals: Callable[[Array], tuple[Array, Array]]
    stages: Callable[[], "Stages | None"] = lambda: None

    @classmethod
    def of(cls, hierarchy: Hierarchy) -> "Blocks | None":
        """The blocks of a hierarchy; None if it has none, or all have too many heads."""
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
        is_leaf = np.isin(members, plan.levels[0][0].pivots)
        if np.bincount(labels, ~is_leaf).min() >= LARGE_BLOCK - 1:
            return None

        terms = np.flatnonzero(np.bincount(links.row))
        block_of_term = labels[representative[terms]]
        terms_to_blocks = sparse.csr_array(
            (np.ones(terms.size), (block_of_term, terms)), (count, representative.size)
        )
        stages = cache(lambda: Stages.of(summands, labels, members, is_leaf))
        return cls(labels, members, summands.totals(terms_to_blocks), stages)

    def log_densities(self, points: Array) -> tuple[Array, Array]:
        """The whole log density, ``(...)``, and each block's terms, ``(..., blocks)``.

        ``points`` has the shape ``(..., size)``. A block that cannot be computed gets ``-inf``.
        """
        return _log_densities(self.totals, points)


@dataclass(frozen=True, eq=False)
class Stages:
    """Blocks that are split into *leaves*, and the *heads* given which the leaves are independent.

    With pupils nested in schools, a block is a school. Its own effect is the head, and those of its
    pupils are the leaves. These are the first level of the elimination.

    Attributes
    ----------
    is_leaf : boolean array of shape (members,)
    heads : Partition
        The heads by block, among the blocks that have any.
    with_heads : integer array
        The numbers of those blocks.
    totals : callable
        As in ``Blocks``, with the sum of each leaf's terms, and then of each block's other terms.
    """

    is_leaf: Array
    heads: Partition
    with_heads: Array
    totals: Callable[[Array], tuple[Array, Array]]

    @classmethod
    def of(
        cls, summands: Summands, labels: Array, members: Array, is_leaf: Array
    ) -> "Stages | None":
        """The stages of some blocks; None unless most of their effects are leaves of few heads."""
        if is_leaf.all() or is_leaf.mean() < MIN_LEAF_SHARE:
            return None
        links = summands.links[:, members].tocoo()
        to_leaf = is_leaf[links.col]
        if np.bincount(links.row[to_leaf]).max() > 1:
            return None
        leaves = int(is_leaf.sum())
        sum_of_term = np.full(links.shape[0], -1)
        sum_of_term[links.row] = leaves + labels[links.col]
        sum_of_term[links.row[to_leaf]] = (is_leaf.cumsum() - 1)[links.col[to_leaf]]
        terms = np.flatnonzero(sum_of_term >= 0)
        shape = leaves + labels.max() + 1, sum_of_term.size
        matrix = sparse.csr_array((np.ones(terms.size), (sum_of_term[terms], terms)), shape)
        with_heads, of_heads = np.unique(labels[~is_leaf], return_inverse=True)
        return cls(is_leaf, Partition(of_heads), with_heads, summands.totals(matrix))

    def log_densities(self, points: Array) -> tuple[Array, Array, Array]:
        """As in ``Blocks``: the whole, the leaves' terms, and the rest of each block's."""
        total, parts = _log_densities(self.totals, points)
        leaves = self.is_leaf.sum()
        return total, parts[..., :leaves], parts[..., leaves:]


def _log_densities(
    totals: Callable[[Array], tuple[Array, Array]], points: Array
) -> tuple[Array, Array]:
    """Call ``totals`` on points ``(..., size)``, with -inf for a sum that cannot be computed."""
    total, parts = totals(points.reshape(-1, points.shape[-1]))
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
