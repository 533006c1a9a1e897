"""What the nested approximation knows of a model: a density, its effects, and their Hessian.

In the shapes of this folder, ``size`` counts all coordinates, ``effects`` and ``outer`` count the
two kinds, and ``batch`` counts the values of the outer parameters that are handled at once.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from scipy import sparse

from pymc_normality._core.density import Array, Density
from pymc_normality._core.factors.elimination import Elimination, Factors
from pymc_normality._core.factors.iterative import cheapest_plan
from pymc_normality._core.sparse import summed
from pymc_normality._optimize.newton import Conditional

# A solution of the inner problem: the normal of the effects (``free``) given each of a batch of
# outer parameters (``fixed``). Its ``log_marginal`` is Laplace's integral over the effects.
InnerNormal: TypeAlias = Conditional[Factors]


@dataclass(frozen=True, eq=False)
class Summands:
    """The terms of the log density that depend on the effects.

    Attributes
    ----------
    totals : callable
        Takes a sparse matrix of shape ``(sums, terms)`` that adds terms up, or None to keep them
        apart. Returns a function from points of shape ``(batch, size)`` to the log density,
        ``(batch,)``, and those sums, ``(batch, sums)``.
    links : sparse matrix of shape (terms, effects)
        Nonzero where a term depends on an effect.
    """

    totals: Callable[[sparse.csr_array | None], Callable[[Array], tuple[Array, Array]]]
    links: sparse.csr_array


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """A density whose coordinates are split into effects and outer parameters.

    It is a ``Problem`` for Newton's method, in which the outer parameters are fixed and the effects
    are free.

    Attributes
    ----------
    density : Density
        The joint density of all coordinates.
    inner : integer array of shape (effects,)
        The coordinates that are effects, in increasing order.
    outer : integer array of shape (outer,)
        The other coordinates.
    rows, columns : integer arrays of shape (entries,)
        The pattern of the lower triangle of the negative Hessian in the effects, diagonal first.
    derivatives : callable
        Maps points of shape ``(batch, size)`` to their log densities, ``(batch,)``, their
        gradients, ``(batch, size)``, and those entries of the Hessian, ``(batch, entries)``.
    gradient : callable
        Gives the gradients alone. That is cheaper than with the density, but does not show whether
        a point is in the support.
    work : float
        Roughly the array elements that ``derivatives`` touches for each point.
    dense : boolean array of shape (effects,)
        The effects whose pattern is not known, so that their rows are taken to be full.
    summands : callable
        Returns the ``Summands``, or None if the density cannot be split into terms.
    basis : sparse matrix of shape (effects, effects), or None
        The model's effects are this matrix times the hierarchy's, and its determinant is one. None
        stands for the identity. A random walk that is written by its steps has a dense Hessian,
        but a sparse one in its positions.
    concave : bool
        Whether the log density is proved concave in the effects, so that they have no second mode.
    given_plan : Elimination or None
        A ``plan`` to use in place of the cheapest.
    log_det_error : callable or None
        Maps outer parameters ``(batch, outer)`` to what must be added to the log determinants of
        an iterative plan, ``(batch,)``.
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
    given_plan: Elimination | None = None
    log_det_error: Callable[[Array], Array] | None = None
    pieces = None  # one line search serves all effects

    def heights(self, fixed: Array, free: Array) -> Array:
        """The log density, of shape ``(batch, 1)``, as a ``Problem`` gives it."""
        return self.density.logp(self.join(fixed, free))[:, None]

    def expansion(
        self, fixed: Array, free: Array, last: Factors | None, reuse: bool
    ) -> tuple[Array, Array, Array, Factors]:
        """The log density, its gradient, the effects' part of that, and their Hessian's factor."""
        logp, gradient, entries = self.derivatives(self.join(fixed, free))
        if last and reuse:
            return logp, gradient, self.effects(gradient), last
        factors = self.plan.factor(entries)
        if self.log_det_error:
            factors.log_det[:] += self.log_det_error(fixed)
        return logp, gradient, self.effects(gradient), factors

    def hessian_entries(self, points: Array) -> Array:
        """The effects' negative Hessian, ``(batch, entries)``, at points ``(batch, size)``."""
        return self.derivatives(points)[2]

    def hessian_diagonal(self, points: Array) -> Array:
        """The diagonal of that Hessian, of shape ``(batch, effects)``."""
        return self.hessian_entries(points)[:, : self.inner.size]

    @cached_property
    def plan(self) -> Elimination:
        """The order in which the Hessian is factorised.

        Effects that share no term are eliminated together, as one of its ``levels``. Those that no
        level takes are its ``core``. A large core that would fill in is iterative.
        """
        if self.given_plan:
            return self.given_plan
        # Running totals make a Hessian too ill-conditioned for iteration.
        make_plan = cheapest_plan if self.basis is None else Elimination
        return make_plan(self.rows, self.columns, self.dense)

    @property
    def is_precise(self) -> bool:
        """Whether its log determinants are as good as can be afforded."""
        return self.plan.precise is self.plan

    def precise(self) -> "Hierarchy":
        """This hierarchy, with the best log determinants that can be afforded."""
        if self.is_precise:
            return self
        return replace(self, given_plan=self.plan.precise, log_det_error=None)

    def factorised_as(self, other: "Hierarchy") -> "Hierarchy":
        """This hierarchy with the log determinants of another that has the same Hessian."""
        if np.array_equal([self.rows, self.columns], [other.rows, other.columns]):
            return replace(self, given_plan=other.plan, log_det_error=other.log_det_error)
        return self.precise()

    @property
    def step_work(self) -> float:
        """The work of one step of Newton's method."""
        return self.work + self.plan.work

    def join(self, outer: Array, effects: Array) -> Array:
        """Points ``(..., size)`` from their two parts, ``(..., outer)`` and ``(..., effects)``.

        The leading axes of ``outer`` broadcast against those of ``effects``.
        """
        points = np.empty((*effects.shape[:-1], self.density.size))
        points[..., self.outer] = outer
        for in_effects, in_point in self._effect_slices:
            points[..., in_point] = effects[..., in_effects]
        return points

    def effects(self, points: Array) -> Array:
        """The effects' part, ``(..., effects)``, of points or gradients ``(..., size)``."""
        parts = [points[..., in_point] for _, in_point in self._effect_slices]
        return np.concatenate(parts, axis=-1)

    @cached_property
    def _effect_slices(self) -> list[tuple[slice, slice]]:
        """Each run of adjacent effects, as a slice of the effects and a slice of a whole point.

        NumPy copies a few slices far faster than it copies by index.
        """
        edges = np.r_[0, 1 + np.flatnonzero(np.diff(self.inner) > 1), self.inner.size].tolist()
        return [
            (slice(start, stop), slice(self.inner[start], self.inner[stop - 1] + 1))
            for start, stop in pairwise(edges)
        ]

    def in_model(self, outer: Array, effects: Array) -> Array:
        """As ``join``, with the effects mapped by ``basis`` to the model's coordinates."""
        if self.basis is not None:
            effects = summed(self.basis, effects)
        return self.join(outer, effects)
