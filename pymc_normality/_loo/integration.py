"""Importance ratios with some effects integrated out.

Hold all of a draw but the effects u near a unit. The ratio that is wanted is the integral over u
of the density without the unit, over the integral with it. Each density gets its normal in u, and
the same lattice of standardised points serves both, so most of their errors cancel. Where several
units have the same effect, they can instead all be *pooled* on the whole density's normal. The
lattice is shifted to pass through the draw's own u. That makes the ratio's posterior mean exact
however poor the normals or coarse the lattice: their faults add only scatter, which is measured.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_normality._core.density import Array
from pymc_normality._core.factors.elimination import Elimination, Factors
from pymc_normality._core.sparse import summed
from pymc_normality._laplace.nested.blocks import VAST
from pymc_normality._laplace.nested.quadrature import Partition, Rule
from pymc_normality._loo.deletion import Switchable
from pymc_normality._loo.neighbourhoods import Batch
from pymc_normality._loo.units import Units
from pymc_normality._optimize.newton import NewtonOptions, newton, step_lengths

BATCH_ELEMENTS = 2**20  # of points and Hessian entries at a time
# A normal only places a lattice, so one full step from within a standard deviation will do.
ROUGH = NewtonOptions(tolerance=1.0, max_steps=10)
ONE_STEP = NewtonOptions(tolerance=np.inf, max_steps=0)  # which is exact for a normal density
FAR = np.geomspace(0.5, 30, 12)  # posterior standard deviations, at which to look for convexity
SPOILT = 0.005  # the share of points, and so the bias, that a check on all the data may take away


def _log_sum(logs: Array) -> Array:
    """Over the points of a lattice, several times quicker than SciPy's."""
    top = np.nan_to_num(logs.max(axis=1), neginf=0)
    return np.log(np.exp(logs - top[:, None]).sum(axis=1)) + top


class Normals(NamedTuple):
    """At each point: the moving effects' mode and factor, and all of the Hessian's entries."""

    modes: Array
    factors: Factors
    entries: Array


class Integrator:
    """What all batches share.

    ``centre`` is a typical point of the model, which is ``quadratic`` if it is known to be normal
    in the effects.
    """

    def __init__(
        self, model: Switchable, units: Units, centre: Array, quadratic: bool = False
    ) -> None:
        self.quadratic = quadratic
        self.options = ONE_STEP if quadratic else ROUGH
        self.model = model
        self.units = units
        hierarchy = model.hierarchy
        self.centre = model.points(centre[None])
        size = model.effects.size
        self.entries = np.flatnonzero(hierarchy.rows < size)
        self.rows = hierarchy.rows[self.entries]
        self.columns = hierarchy.columns[self.entries]
        self.typical = hierarchy.derivatives(self.centre)[2]
        lower = sparse.csr_array((self.typical[0, self.entries], (self.rows, self.columns)))
        self.precision = sparse.csr_array(lower + sparse.tril(lower, -1).T)

    @cached_property
    def whole(self) -> "Integrals":
        """With all effects moving together, for no unit."""
        effects = np.arange(self.model.effects.size)
        return Integrals(self, Batch(effects[:0], effects, 0 * effects, sparse.csr_array((0, 1))))

    def seems_concave(self, draws: Array) -> bool:
        """Whether neither the data nor the rest is convex in any effect, even far from the draws.

        It chooses how far to look for a second mode, and is no proof that there is none.
        """
        effects = self.model.effects
        points = self.model.points(draws[: len(FAR)])
        points[:, effects] += FAR[:, None] * (points - self.centre)[:, effects]
        curvatures = []
        for weight in (0, 1):
            points[:, self.model.weights] = weight
            curvatures.append(self.model.hierarchy.derivatives(points)[2][:, : effects.size])
        rest, whole = curvatures
        return not (np.minimum(rest, whole - rest) < -1e-3 * np.abs(whole)).any()

    @cached_property
    def terms(self) -> Callable[[Array], tuple[Array, Array]]:
        """The log density at points, and each of its terms."""
        summands = self.model.hierarchy.summands()
        assert summands is not None
        return summands.totals(None)


class Integrals:
    """The ratios of one batch of units.

    It is a ``Problem`` for Newton's method, in which whole points are fixed but for the effects
    that move.
    """

    def __init__(self, shared: Integrator, batch: Batch) -> None:
        self.shared = shared
        self.batch = batch
        model = shared.model
        self.hierarchy = model.hierarchy
        self.moving = model.effects[batch.effects]
        place = np.full(model.effects.size, -1)
        place[batch.effects] = np.arange(batch.effects.size)
        rows = place[shared.rows]
        columns = place[shared.columns]
        kept = (rows >= 0) & (columns >= 0) & (batch.pieces[rows] == batch.pieces[columns])
        self.entries = shared.entries[kept]
        self.plan = Elimination(rows[kept], columns[kept], self.hierarchy.dense[batch.effects])
        self.blocks = Partition(batch.pieces)
        self.pieces = None if batch.terms is None else batch.pieces
        self.left_out = model.weights[shared.units.sums[batch.units].indices]
        self._evaluated = self._spoilt = 0

    @property
    def is_spoilt(self) -> bool:
        """Whether points of one piece have too often hidden the density of the others."""
        return self._spoilt > SPOILT * self._evaluated

    @property
    def width(self) -> int:
        """The array elements that one Hessian and its factor hold."""
        return self.hierarchy.rows.size + self.plan.entries + self.plan.core.size**2

    def _evaluate(self, points: Array, effects: Array) -> tuple[Array, Array | None, int]:
        """For effects (points, rows, size): each piece's height, the terms, and the rows spoilt."""
        moved = np.repeat(points, effects.shape[1], axis=0)
        shape = (*effects.shape[:2], -1)
        moved[:, self.moving] = effects.reshape(len(moved), -1)
        if self.batch.terms is None:
            return self.hierarchy.density.logp(moved).reshape(shape), None, 0
        total, terms = self.shared.terms(moved)
        heights = summed(self.batch.terms, terms)
        failed = ~np.isfinite(heights)
        heights[failed] = -np.inf
        failures = failed.sum(axis=1)
        unexplained = ~np.isfinite(total) & ((failures == 0) | (failures == failed.shape[1]))
        return heights.reshape(shape), terms.reshape(shape), int(unexplained.sum())

    def heights(self, fixed: Array, free: Array) -> Array:
        """Each piece's terms of the log density, of shape ``(points, pieces)``."""
        return self._evaluate(fixed, free[:, None])[0][:, 0]

    def expansion(
        self, fixed: Array, free: Array, last: Factors | None, reuse: bool
    ) -> tuple[Array, Array, Array, Factors]:
        """As in ``Problem``, but it hands on the Hessian's entries, which hold the scores."""
        points = fixed.copy()
        points[:, self.moving] = free
        logp, gradient, entries = self.hierarchy.derivatives(points)
        factors = self.plan.factor(entries.take(self.entries, 1))
        return logp, entries, gradient.take(self.moving, 1), factors

    def _start(self, points: Array) -> Array:
        """A linear guess from the effects that stay. It must not depend on those that move."""
        shared = self.shared
        effects = self.shared.model.effects
        offsets = points[:, effects] - shared.centre[:, effects]
        offsets[:, self.batch.effects] = 0
        pull = -summed(shared.precision[self.batch.effects], offsets)
        factors = self.plan.factor(shared.typical[:, self.entries])
        move = factors.unwhiten(factors.whiten(pull[None]))[0]
        return shared.centre[:, self.moving] + np.where(np.isfinite(move), move, 0)

    def normal(self, points: Array, start: Array | None, options: NewtonOptions) -> Normals:
        """Of each piece. One that has not come near its mode is centred where it stopped."""
        at = newton(self, points, self._start(points) if start is None else start, options)
        near = (step_lengths(self, at) < options.tolerance).take(self.batch.pieces, 1)
        modes = at.mode
        return Normals(np.where(near & np.isfinite(modes), modes, at.free), at.factors, at.gradient)

    def _lattice(self, points: Array, normal: Normals, rule: Rule) -> tuple[Array, Array]:
        """Whitened points through each draw, and their log weights in each piece."""
        own = normal.factors.standardise(points[:, self.moving] - normal.modes)
        return rule.through(self.blocks, own)

    def _on(self, points: Array, normal: Normals, z: Array) -> tuple[Array, Array | None]:
        """The heights and terms on a lattice."""
        heights, terms, spoilt = self._evaluate(
            points, normal.modes[:, None] + normal.factors.unwhiten(z)
        )
        self._evaluated = self._evaluated + z[..., 0].size
        self._spoilt = self._spoilt + spoilt
        return heights, terms

    def _paired(self, whole: Array, rule: Rule, with_unit: bool) -> Array:
        """Each density has a normal of its own, and one lattice serves both."""
        without = whole.copy()
        without[:, self.left_out] = 0
        first = self.normal(whole, None, self.shared.options)
        normals = first, self.normal(without, first.modes, self.shared.options)
        z, log_weights = self._lattice(whole, normals[not with_unit], rule)
        logs = []
        usable = np.ones(log_weights[:, 0].shape, bool)
        for points, normal in zip((whole, without), normals, strict=True):
            heights = self._on(points, normal, z)[0]
            drawn = with_unit == (points is whole)
            here = heights[:, 0] if drawn else self.heights(points, whole[:, self.moving])
            volume = self.blocks.sums(normal.factors.log_scales())
            logs.append(_log_sum(heights + log_weights) + volume - here)
            usable &= np.isfinite(volume)
        # A piece that has no normal stays where it is, which is as valid.
        return summed(self.batch.owners, np.where(usable, logs[1] - logs[0], 0))

    def _falls(self, terms: Array | None) -> Array:
        """In each pooled unit's log likelihood, from the first point; -inf where that is lost."""
        assert terms is not None and self.batch.pooled is not None
        logs = summed(self.batch.pooled, terms)
        falls = logs[:, :1] - logs
        return np.where(falls < VAST, falls, -np.inf)

    def _pooled(self, whole: Array, rule: Rule) -> Array:
        """The plain ratio's mean over the whole density's lattice, for all of a piece's units."""
        normal = self.normal(whole, None, self.shared.options)
        homes = self.batch.owners.indices
        z, log_weights = self._lattice(whole, normal, rule)
        heights, terms = self._on(whole, normal, z)
        shares = heights + log_weights
        shares -= _log_sum(shares)[:, None]
        ratios = np.exp(shares.take(homes, 2) + self._falls(terms)).sum(axis=1)
        return np.where(np.isfinite(normal.factors.log_scales()).take(homes, 1), np.log(ratios), 0)

    def profiles(self, draw: Array, z: Array) -> Array:
        """The density without each pooled unit, at these standard deviations from its mode."""
        point = self.shared.model.points(draw[None])
        normal = self.normal(point, None, self.shared.options)
        found = []
        for part in np.array_split(z, min(1 + z.size * point.size // BATCH_ELEMENTS, z.size)):
            grid = np.tile(np.r_[0, part][:, None], (1, 1, self.moving.size))
            heights, terms = self._on(point, normal, grid)
            found.append((heights.take(self.batch.owners.indices, 2) + self._falls(terms))[0, 1:])
        return np.vstack(found)

    def gains(self, draws: Array, rule: Rule, with_unit: bool) -> Array:
        """What integration adds to the plain log ratio, for each draw and unit."""
        width = self.width + rule.points * self.hierarchy.density.size
        found = []
        for part in np.array_split(
            draws, min(1 + len(draws) * width // BATCH_ELEMENTS, len(draws))
        ):
            points = self.shared.model.points(part)
            if self.batch.pooled is None:
                found.append(self._paired(points, rule, with_unit))
            else:
                found.append(self._pooled(points, rule))
        return np.vstack(found)
