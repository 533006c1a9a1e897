"""Importance ratios with some effects integrated out.

Fix all of a draw but the effects u near a unit. The ratio that is wanted is the integral over u of
the density without the unit, over the integral with it. There are two ways to compute it:

- *Paired*: each of the two densities gets its normal approximation in u, and the same lattice of
  whitened points serves both, so most of their errors cancel.
- *Pooled*: where several units have the same effect, one lattice on the normal of the density with
  all the data serves them all.

The lattice is shifted to pass through the draw's value of u. That makes the ratio's posterior mean
exact however poor the normals or coarse the lattice. Their faults add only scatter, which shows in
the Monte Carlo error.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_normality._core.density import Array
from pymc_normality._core.factors.elimination import Elimination, Factors
from pymc_normality._core.sparse import summed
from pymc_normality._laplace.nested.blocks import MAX_FALL
from pymc_normality._laplace.nested.quadrature import Partition, Rule
from pymc_normality._loo.deletion import WeightedHierarchy
from pymc_normality._loo.neighbourhoods import Batch
from pymc_normality._loo.units import Units
from pymc_normality._optimize.newton import NewtonOptions, newton, step_lengths

BATCH_ELEMENTS = 2**20  # of points and Hessian entries at a time
# A normal only places a lattice, so one full step from within a standard deviation will do.
ROUGH_NEWTON = NewtonOptions(tolerance=1.0, max_steps=10)
ONE_NEWTON_STEP = NewtonOptions(tolerance=np.inf, max_steps=0)  # exact for a normal density
# Convexity is looked for so many posterior standard deviations beyond the draws. It counts if the
# curvature of the wrong sign is more than a small share of the total.
CONVEXITY_DISTANCES = np.geomspace(0.5, 30, 12)
CONVEXITY_TOLERANCE = 1e-3
# A model's check on all the data at once can fail for every piece because of one. It may take away
# this share of the lattice points, which is also the bias.
MAX_SPOILT_SHARE = 0.005


def _log_sum_over_lattice(logs: Array) -> Array:
    """``logsumexp`` over axis 1, several times quicker than SciPy's."""
    top = np.nan_to_num(logs.max(axis=1), neginf=0)
    return np.log(np.exp(logs - top[:, None]).sum(axis=1)) + top


class ConditionalNormals(NamedTuple):
    """The normal approximation of the moving effects, given the rest of each of some points.

    Attributes
    ----------
    modes : array of shape (points, moving effects)
    factors : Factors
        Those of the negative Hessians in the moving effects.
    entries : array of shape (points, entries)
        All entries of the hierarchy's negative Hessian, whose rows for the weights hold the scores.
    """

    modes: Array
    factors: Factors
    entries: Array


class Integrator:
    """The parts of the integrals that are the same for every batch of units.

    Parameters
    ----------
    weighted : WeightedHierarchy
    units : Units
    centre : array of shape (size,)
        A typical point of the posterior.
    quadratic : bool
        Whether the log density is known to be quadratic in the effects.

    Attributes
    ----------
    options : NewtonOptions
        For finding the mode of the moving effects.
    centre : array of shape (1, extended size)
        The typical point, with its weights.
    centre_entries : array of shape (1, entries)
        The entries of the hierarchy's negative Hessian there.
    effect_entries, rows, columns : integer arrays of shape (entries between effects,)
        The positions of the entries that involve no weight, and their rows and columns.
    precision : sparse matrix of shape (effects, effects)
        Those entries at the centre, as a symmetric matrix.
    """

    def __init__(
        self, weighted: WeightedHierarchy, units: Units, centre: Array, quadratic: bool = False
    ) -> None:
        self.weighted = weighted
        self.units = units
        self.quadratic = quadratic
        self.options = ONE_NEWTON_STEP if quadratic else ROUGH_NEWTON
        hierarchy = weighted.hierarchy
        self.centre = weighted.extend(centre[None])
        self.effect_entries = np.flatnonzero(hierarchy.rows < weighted.effects.size)
        self.rows = hierarchy.rows[self.effect_entries]
        self.columns = hierarchy.columns[self.effect_entries]
        self.centre_entries = hierarchy.derivatives(self.centre)[2]
        values = self.centre_entries[0, self.effect_entries]
        lower = sparse.csr_array((values, (self.rows, self.columns)))
        self.precision = sparse.csr_array(lower + sparse.tril(lower, -1).T)

    @cached_property
    def all_effects(self) -> "BatchIntegrals":
        """The batch of no units in which all effects move as one piece, for their joint normal."""
        effects = np.arange(self.weighted.effects.size)
        batch = Batch(effects[:0], effects, np.zeros_like(effects), sparse.csr_array((0, 1)))
        return BatchIntegrals(self, batch)

    def seems_concave(self, draws: Array) -> bool:
        """Whether neither the log likelihood nor the rest is convex in any one effect.

        It looks at a few points far beyond the ``draws``, of shape ``(draws, size)``. The answer
        chooses how far to look for a second mode, and is no proof that there is none.
        """
        effects = self.weighted.effects
        points = self.weighted.extend(draws[: len(CONVEXITY_DISTANCES)])
        points[:, effects] += CONVEXITY_DISTANCES[:, None] * (points - self.centre)[:, effects]
        curvatures = []
        for weight in (0, 1):
            points[:, self.weighted.weights] = weight
            curvatures.append(self.weighted.hierarchy.derivatives(points)[2][:, : effects.size])
        without_data, with_data = curvatures
        least = np.minimum(without_data, with_data - without_data)
        return not (least < -CONVEXITY_TOLERANCE * np.abs(with_data)).any()

    @cached_property
    def logp_and_terms(self) -> Callable[[Array], tuple[Array, Array]]:
        """Maps extended points to their log density ``(points,)`` and terms ``(points, terms)``."""
        summands = self.weighted.hierarchy.summands()
        assert summands is not None
        return summands.totals(None)


class BatchIntegrals:
    """The integrals over the moving effects of one ``Batch`` of units.

    It is a ``Problem`` for Newton's method. What is fixed is extended points, and what is free is
    their moving effects. In the methods, ``points`` has the shape ``(points, extended size)``.

    Attributes
    ----------
    moving : integer array of shape (moving effects,)
        The coordinates of the moving effects in an extended point.
    plan : Elimination
        The plan for factoring the Hessian in those effects.
    pieces : integer array of shape (moving effects,), or None
        As in ``Problem``.
    """

    def __init__(self, integrator: Integrator, batch: Batch) -> None:
        self.integrator = integrator
        self.batch = batch
        weighted = integrator.weighted
        self.hierarchy = weighted.hierarchy
        self.moving = weighted.effects[batch.effects]

        # Keep the Hessian's entries between moving effects of one piece, and renumber them.
        position = np.full(weighted.effects.size, -1)
        position[batch.effects] = np.arange(batch.effects.size)
        rows = position[integrator.rows]
        columns = position[integrator.columns]
        kept = (rows >= 0) & (columns >= 0) & (batch.pieces[rows] == batch.pieces[columns])
        self._entries = integrator.effect_entries[kept]
        self.plan = Elimination(rows[kept], columns[kept], self.hierarchy.dense[batch.effects])

        self._blocks = Partition(batch.pieces)
        self.pieces = None if batch.piece_terms is None else batch.pieces
        self._unit_weights = weighted.weights[integrator.units.sums[batch.units].indices]
        self._evaluated = 0
        self._spoilt = 0

    @property
    def is_spoilt(self) -> bool:
        """Whether a failure in one piece has too often hidden the density of the others."""
        return self._spoilt > MAX_SPOILT_SHARE * self._evaluated

    @property
    def hessian_elements(self) -> int:
        """The array elements that one Hessian and its factor take up."""
        return self.hierarchy.rows.size + self.plan.entries + self.plan.core.size**2

    def log_corrections(self, draws: Array, rule: Rule, with_unit: bool) -> Array:
        """What integration adds to the plain log ratios, of shape ``(draws, units)``.

        ``draws`` has the shape ``(draws, size)``, and ``with_unit`` is as in ``RatioEstimator``.
        """
        per_draw = self.hessian_elements + rule.points * self.hierarchy.density.size
        chunks = min(1 + len(draws) * per_draw // BATCH_ELEMENTS, len(draws))
        corrections = []
        for chunk in np.array_split(draws, chunks):
            points = self.integrator.weighted.extend(chunk)
            if self.batch.unit_terms is None:
                corrections.append(self._paired_corrections(points, rule, with_unit))
            else:
                corrections.append(self._pooled_corrections(points, rule))
        return np.vstack(corrections)

    def scan_without_units(self, draw: Array, z: Array) -> Array:
        """The log density without each pooled unit along its effect, of shape ``(grid, units)``.

        The other coordinates are those of ``draw``, of shape ``(size,)``. The grid ``z``, of shape
        ``(grid,)``, is in standard deviations from the effect's mode. Each column is known only up
        to a constant.
        """
        point = self.integrator.weighted.extend(draw[None])
        normals = self.normals(point, None, self.integrator.options)
        unit_piece = self.batch.unit_pieces.indices
        logp = []
        for chunk in np.array_split(z, min(1 + z.size * point.size // BATCH_ELEMENTS, z.size)):
            grid = np.tile(np.r_[0, chunk][:, None], (1, 1, self.moving.size))
            heights, terms = self._on_lattice(point, normals, grid)
            logp.append((heights.take(unit_piece, 2) + self._likelihood_falls(terms))[0, 1:])
        return np.vstack(logp)

    def normals(
        self, points: Array, start: Array | None, options: NewtonOptions
    ) -> ConditionalNormals:
        """The normal of each piece given the rest of each point, by Newton's method.

        ``start`` has the shape ``(points, moving effects)``, and is by default a linear guess. A
        piece that has not come near its mode is centred where it stopped.
        """
        if start is None:
            start = self._linear_guess(points)
        state = newton(self, points, start, options)
        near = (step_lengths(self, state) < options.tolerance).take(self.batch.pieces, 1)
        modes = state.mode
        modes = np.where(near & np.isfinite(modes), modes, state.free)
        return ConditionalNormals(modes, state.factors, state.gradient)

    def heights(self, fixed: Array, free: Array) -> Array:
        """The sum of each piece's terms of the log density, of shape ``(points, pieces)``."""
        return self._evaluate(fixed, free[:, None])[0][:, 0]

    def expansion(
        self, fixed: Array, free: Array, last: Factors | None, reuse: bool
    ) -> tuple[Array, Array, Array, Factors]:
        """As in ``Problem``, with the Hessian's entries in place of the whole gradient."""
        points = fixed.copy()
        points[:, self.moving] = free
        logp, gradient, entries = self.hierarchy.derivatives(points)
        factors = self.plan.factor(entries.take(self._entries, 1))
        return logp, entries, gradient.take(self.moving, 1), factors

    def _evaluate(self, points: Array, effects: Array) -> tuple[Array, Array | None, int]:
        """Evaluate the density at several values of each point's moving effects.

        Parameters
        ----------
        points : array of shape (points, extended size)
        effects : array of shape (points, lattice, moving effects)

        Returns
        -------
        heights : array of shape (points, lattice, pieces)
            The sum of each piece's terms of the log density.
        terms : array of shape (points, lattice, terms), or None
            The terms themselves, unless the batch uses the whole density.
        spoilt : int
            The number of evaluations that failed as a whole, where no piece or every piece failed.
        """
        moved = np.repeat(points, effects.shape[1], axis=0)
        shape = (*effects.shape[:2], -1)
        moved[:, self.moving] = effects.reshape(len(moved), -1)
        if self.batch.piece_terms is None:
            return self.hierarchy.density.logp(moved).reshape(shape), None, 0
        total, terms = self.integrator.logp_and_terms(moved)
        heights = summed(self.batch.piece_terms, terms)
        failed = ~np.isfinite(heights)
        heights[failed] = -np.inf
        failures = failed.sum(axis=1)
        unexplained = ~np.isfinite(total) & ((failures == 0) | (failures == failed.shape[1]))
        return heights.reshape(shape), terms.reshape(shape), int(unexplained.sum())

    def _linear_guess(self, points: Array) -> Array:
        """The moving effects' mean given the other effects, under the normal at the centre.

        The guess must not depend on the values of the moving effects themselves.
        """
        integrator = self.integrator
        effects = integrator.weighted.effects
        offsets = points[:, effects] - integrator.centre[:, effects]
        offsets[:, self.batch.effects] = 0
        gradient = -summed(integrator.precision[self.batch.effects], offsets)
        factors = self.plan.factor(integrator.centre_entries[:, self._entries])
        step = factors.unwhiten(factors.whiten(gradient[None]))[0]
        return integrator.centre[:, self.moving] + np.where(np.isfinite(step), step, 0)

    def _lattice_through(
        self, points: Array, normals: ConditionalNormals, rule: Rule
    ) -> tuple[Array, Array]:
        """The whitened lattices that start at the points' moving effects, and their log weights.

        The shapes are ``(points, lattice, moving effects)`` and ``(points, lattice, pieces)``.
        """
        whitened = normals.factors.standardise(points[:, self.moving] - normals.modes)
        return rule.through(self._blocks, whitened)

    def _on_lattice(
        self, points: Array, normals: ConditionalNormals, z: Array
    ) -> tuple[Array, Array | None]:
        """The heights and terms of ``_evaluate`` at whitened values ``z`` of the moving effects."""
        heights, terms, spoilt = self._evaluate(
            points, normals.modes[:, None] + normals.factors.unwhiten(z)
        )
        self._evaluated += z[..., 0].size
        self._spoilt += spoilt
        return heights, terms

    def _paired_corrections(self, points: Array, rule: Rule, with_unit: bool) -> Array:
        """The log corrections ``(points, units)``, from one lattice under two normals."""
        options = self.integrator.options
        points_without = points.copy()
        points_without[:, self._unit_weights] = 0
        normals_with = self.normals(points, None, options)
        normals_without = self.normals(points_without, normals_with.modes, options)
        # The lattice passes through the draw under the density that the draw came from.
        drawn_from = normals_with if with_unit else normals_without
        z, log_weights = self._lattice_through(points, drawn_from, rule)

        log_integrals = []  # each relative to its density at the draw
        usable = np.ones(log_weights[:, 0].shape, bool)
        for side, normals in ((points, normals_with), (points_without, normals_without)):
            heights = self._on_lattice(side, normals, z)[0]
            if normals is drawn_from:
                draw_height = heights[:, 0]
            else:
                draw_height = self.heights(side, points[:, self.moving])
            log_volume = self._blocks.sums(normals.factors.log_scales())
            log_sum = _log_sum_over_lattice(heights + log_weights)
            log_integrals.append(log_sum + log_volume - draw_height)
            usable &= np.isfinite(log_volume)
        log_with, log_without = log_integrals
        # A piece that has no normal is not integrated out, which is as valid.
        return summed(self.batch.unit_pieces, np.where(usable, log_without - log_with, 0))

    def _likelihood_falls(self, terms: Array | None) -> Array:
        """How far each pooled unit's log likelihood is below that at the lattice's first point.

        ``terms`` has the shape ``(points, lattice, terms)``, and the result ``(points, lattice,
        units)``. A fall that is too vast to cancel without rounding is given as -inf.
        """
        assert terms is not None and self.batch.unit_terms is not None
        log_likelihood = summed(self.batch.unit_terms, terms)
        falls = log_likelihood[:, :1] - log_likelihood
        return np.where(falls < MAX_FALL, falls, -np.inf)

    def _pooled_corrections(self, points: Array, rule: Rule) -> Array:
        """The log corrections ``(points, units)``, from the plain ratio's mean over one lattice."""
        normals = self.normals(points, None, self.integrator.options)
        unit_piece = self.batch.unit_pieces.indices
        z, log_weights = self._lattice_through(points, normals, rule)
        heights, terms = self._on_lattice(points, normals, z)
        log_shares = heights + log_weights
        log_shares -= _log_sum_over_lattice(log_shares)[:, None]
        ratios = np.exp(log_shares.take(unit_piece, 2) + self._likelihood_falls(terms)).sum(axis=1)
        has_normal = np.isfinite(normals.factors.log_scales()).take(unit_piece, 1)
        return np.where(has_normal, np.log(ratios), 0)
