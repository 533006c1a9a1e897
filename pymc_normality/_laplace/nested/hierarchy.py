"""What the nested approximation knows of a model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from scipy import sparse

from pymc_normality._core.density import Array, Density
from pymc_normality._core.factors.elimination import Elimination, Factors
from pymc_normality._core.sparse import summed
from pymc_normality._optimize.newton import Conditional

InnerNormal: TypeAlias = Conditional[Factors]  # the effects given the outer parameters


@dataclass(frozen=True, eq=False)
class Summands:
    """The terms of the log density that depend on the effects.

    ``links`` has a row for each term, which marks the effects in it. ``totals`` takes a matrix that
    adds up terms, and gives a function from points to the log density and those sums; or,
    for None, to the terms themselves.
    """

    totals: Callable[[sparse.csr_array | None], Callable[[Array], tuple[Array, Array]]]
    links: sparse.csr_array


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """A density whose coordinates are split into effects (``inner``) and ``outer`` parameters.

    It is a ``Problem`` for Newton's method, in which the outer parameters are fixed.

    Attributes
    ----------
    rows, columns : arrays
        The lower triangle of the negative Hessian in the effects, its diagonal first.
    derivatives : callable
        Maps points to their log densities, whole gradients, and those entries.
    gradient : callable
        The gradients alone, which is cheaper than with the density and says nothing of its support.
    work : float
        Roughly the array elements that ``derivatives`` touches for each point.
    dense : boolean array
        The effects whose pattern is not known, so that their rows are taken to be full.
    summands : callable
        Gives the ``Summands``, or None if the density does not come apart.
    basis : sparse matrix or None
        The model's own effects are this times ours, and its determinant is one. A random walk that
        is written by its steps has a dense Hessian, and a sparse one in its positions.
    concave : bool
        Whether the density is proved concave in the effects, so that they have no second mode.
    """

    density: Density
    inner: Array
    outer: Array
    rows: Array
    columns: Array
    derivatives: Callable[[Array], tuple[Array, Array, Array]]
    gradient: Callable[[Array], Array]
    work: float
    dense: Array
    summands: Callable[[], Summands | None]
    basis: sparse.csr_array | None = None
    concave: bool = False
    pieces = None  # one line search serves all effects

    def heights(self, fixed: Array, free: Array) -> Array:
        return self.density.logp(self.join(fixed, free))[:, None]

    def expansion(
        self, fixed: Array, free: Array, last: Factors | None, reuse: bool
    ) -> tuple[Array, Array, Array, Factors]:
        logp, gradient, entries = self.derivatives(self.join(fixed, free))
        factors = last if last and reuse else self.plan.factor(entries)
        return logp, gradient, self.effects(gradient), factors

    @cached_property
    def plan(self) -> Elimination:
        return Elimination(self.rows, self.columns, self.dense)

    @property
    def step_work(self) -> float:
        """The work of one step of Newton's method."""
        return self.work + self.plan.work

    def join(self, outer: Array, effects: Array) -> Array:
        """Whole points. The leading axes of ``outer`` broadcast against those of ``effects``."""
        points = np.empty((*effects.shape[:-1], self.density.size))
        points[..., self.outer] = outer
        for source, target in self._runs:
            points[..., target] = effects[..., source]
        return points

    def effects(self, points: Array) -> Array:
        """The effects' part of whole points or gradients."""
        return np.concatenate([points[..., target] for _, target in self._runs], axis=-1)

    @cached_property
    def _runs(self) -> list[tuple[slice, slice]]:
        """The effects as a few slices, which NumPy copies far faster than by index."""
        edges = np.r_[0, 1 + np.flatnonzero(np.diff(self.inner) > 1), self.inner.size].tolist()
        return [
            (slice(a, b), slice(self.inner[a], self.inner[b - 1] + 1)) for a, b in pairwise(edges)
        ]

    def in_model(self, outer: Array, effects: Array) -> Array:
        """``join``, in the model's own coordinates."""
        return self.join(outer, effects if self.basis is None else summed(self.basis, effects))
