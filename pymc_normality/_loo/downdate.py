"""Importance ratios with all the effects integrated out, from one factor for all units.

A unit's likelihood sees the effects only through a few linear predictors. So leaving it out is a
downdate of low rank to their normal (arXiv 2210.04482), and changes that normal only along H⁻¹s,
where H is its precision and s are the scores of the unit's observations. Here the model's true
density is integrated along those directions, on a lattice through the draw. As in ``integration``,
the ratio's posterior mean is exact.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.special import logsumexp

from pymc_normality._core.density import Array
from pymc_normality._core.factors.dense import LEAST_EIGENVALUE, DenseFactor
from pymc_normality._laplace.nested.quadrature import Partition, Rule
from pymc_normality._loo.integration import (
    BATCH_ELEMENTS,
    ONE_NEWTON_STEP,
    ConditionalNormals,
    Integrator,
)
from pymc_normality._optimize.newton import newton

MAX_SCORES = 2**18  # observations times effects of one group, beyond which a refit is quicker
MIN_SINE = LEAST_EIGENVALUE**0.5  # a score at a smaller angle to the others is dependent on them
DIFFERENCE_STEP = 0.05  # in standard deviations, for differences of gradients
MAX_NEWTON_STEPS = 3  # the directions need no exact mode
UNITS_PER_CHUNK = 32  # a chunk of draws leaves room for the lattices of up to so many units


class _Planes:
    """For each draw and unit, the plane through the draw that the unit's directions span.

    A plane has ``rank`` dimensions. The planes are ordered by draw and then by unit, so there are
    ``planes = draws * units``. This is a ``Problem`` for one step of Newton's method in them all.
    What is fixed is the weight of the unit, and what is free is the position in the plane.

    Parameters
    ----------
    integrator : Integrator
    units : integer array of shape (units,)
    points : array of shape (draws, extended size)
    directions : array of shape (draws, units, rank, effects)
    draw_positions : array of shape (draws, units, rank)
        Where the draw lies in each plane.
    """

    pieces = None

    def __init__(
        self,
        integrator: Integrator,
        units: Array,
        points: Array,
        directions: Array,
        draw_positions: Array,
    ) -> None:
        weighted = integrator.weighted
        self.hierarchy = weighted.hierarchy
        self.points = points
        self.draw_positions = draw_positions
        self.directions = np.zeros((*draw_positions.shape, points.shape[1]))
        self.directions[..., weighted.effects] = directions
        # For each of the units' observations: its unit's position, and its weight's coordinate.
        self._unit_rows, observations = integrator.units.sums[units].nonzero()
        self._weight_columns = weighted.weights[observations]

    def _extended_points(self, unit_weights: Array, positions: Array) -> Array:
        """The points ``(planes * rows, extended size)`` at positions ``(planes, rows, rank)``.

        ``unit_weights``, of shape ``(planes,)``, is the weight of each plane's unit.
        """
        draws, units, rank = self.draw_positions.shape
        positions = positions.reshape(draws, units, -1, rank)
        points = (positions - self.draw_positions[:, :, None]) @ self.directions
        points += self.points[:, None, None]
        weights = unit_weights.reshape(draws, units).T[self._unit_rows]
        points[:, self._unit_rows, :, self._weight_columns] = weights[..., None]
        return points.reshape(-1, points.shape[-1])

    def heights(self, fixed: Array, free: Array) -> Array:
        """The log density ``(planes, rows)``, at one position in each plane or at rows of them."""
        logp = self.hierarchy.density.logp(self._extended_points(fixed, free))
        return logp.reshape(len(fixed), -1)

    def expansion(
        self, fixed: Array, free: Array, last: DenseFactor | None, reuse: bool
    ) -> tuple[Array, Array, Array, DenseFactor]:
        """As in ``Problem``, by forward differences of the gradient.

        A single step needs no log density, so that is returned as zero.
        """
        planes, rank = free.shape
        positions = free[:, None] + DIFFERENCE_STEP * np.eye(rank + 1, rank, -1)
        gradients = self.hierarchy.gradient(self._extended_points(fixed, positions))
        directions = self.directions.reshape(planes, rank, -1)
        slopes = gradients.reshape(planes, rank + 1, -1) @ directions.mT
        precision = (slopes[:, :1] - slopes[:, 1:]) / DIFFERENCE_STEP
        factors = DenseFactor.of((precision + precision.mT) / 2)
        return np.zeros(planes), slopes[:, 0], slopes[:, 0], factors

    def normal(self, weight: float) -> tuple[Array, DenseFactor]:
        """The mean ``(planes, rank)`` and factor of each plane's normal, at this unit weight."""
        origins = np.zeros(self.draw_positions.shape).reshape(-1, self.draw_positions.shape[2])
        state = newton(self, np.full(len(origins), weight), origins, ONE_NEWTON_STEP)
        return state.mode, state.factors

    def log_integrals(
        self, weight: float, normal: tuple[Array, DenseFactor], z: Array, log_weights: Array
    ) -> Array:
        """The log of the density's integral over each plane, with this weight on its unit.

        The lattice ``z``, of shape ``(planes, lattice, rank)``, is in the whitened coordinates of
        ``normal``, and has ``log_weights`` of shape ``(planes, lattice, 1)``. The result, of shape
        ``(planes,)``, is NaN where the density has a flat direction.
        """
        mean, factors = normal
        heights = self.heights(np.full(len(mean), weight), mean[:, None] + factors.unwhiten(z))
        logs = logsumexp(heights + log_weights[..., 0], axis=1) - factors.log_det / 2
        curved = np.abs(factors.roots).max(axis=(1, 2)) < LEAST_EIGENVALUE**-0.5
        return np.where(curved, logs, np.nan)


class Downdate:
    """A ``RatioEstimator`` that integrates along the directions in which a unit moves the effects.

    A unit's *rank* is the number of those directions, which is that of its independent scores.
    """

    def __init__(self, integrator: Integrator, rule: Rule) -> None:
        self.integrator = integrator
        self.rule = rule
        self.hierarchy = integrator.weighted.hierarchy
        self._effect_count = integrator.weighted.effects.size
        self._spanning_cache = dict[int, sparse.coo_array]()
        max_steps = min(integrator.options.max_steps, MAX_NEWTON_STEPS)
        self._options = replace(integrator.options, max_steps=max_steps)

    def work(self, units: Array) -> Array:
        """Roughly each unit's share of the work for one draw; infinite if it has no effects."""
        observations = self.integrator.units.sums[units]
        effects = observations @ self._score_entries
        max_ranks = np.minimum(np.diff(observations.indptr), np.diff(effects.indptr))
        plan = self.integrator.all_effects.plan
        density = self.hierarchy.density
        joint_normal = (1 + self._options.max_steps) * (self.hierarchy.work + plan.work)
        evaluations = 4 * (max_ranks + 1) + 2 * self.rule.points
        per_evaluation = density.cost + (4 + max_ranks / 4) * density.size
        per_unit = evaluations * per_evaluation + max_ranks * plan.entries
        return np.where(max_ranks > 0, joint_normal / units.size + per_unit, np.inf)

    def with_extras(self, units: Array, extras: Array, spare_work: float) -> Array:
        """The units, and the first of the extras, up to ``spare_work`` for each draw."""
        extra_work = self.work(np.r_[units, extras])[units.size :]
        return np.r_[units, extras[extra_work.cumsum() <= spare_work]]

    def log_ratios(
        self, draws: Array, units: Array, rng: np.random.Generator, with_unit: bool = True
    ) -> Array:
        """The log ratios ``(draws, units)``, as in ``RatioEstimator``."""
        all_effects = self.integrator.all_effects
        ranks = np.array([self._spanning_scores(unit).shape[0] for unit in units])
        per_plane = (max(self.rule.points, ranks.max()) + 1) * self.hierarchy.density.size
        per_draw = max(all_effects.hessian_elements, min(units.size, UNITS_PER_CHUNK) * per_plane)
        step = BATCH_ELEMENTS // per_draw + 1

        logs = np.full((len(draws), units.size), np.nan)
        for start in range(0, len(draws), step):
            points = self.integrator.weighted.extend(draws[start : start + step])
            normals = all_effects.normals(points, None, self._options)
            for rank in np.unique(ranks[ranks > 0]):
                of_rank = np.flatnonzero(ranks == rank)
                elements = of_rank.size * len(points) * per_plane
                chunks = min(1 + elements // BATCH_ELEMENTS // 2, of_rank.size)
                for columns in np.array_split(of_rank, chunks):
                    logs[start : start + step, columns] = self._log_ratios_of_one_rank(
                        units[columns], points, normals, with_unit
                    )

        # Where there is no normal the plain ratio is used, which is as valid.
        failed = np.isnan(logs).any(axis=1)
        if failed.any():
            plain = -self.integrator.units.log_likelihood(draws[failed])[:, units]
            logs[failed] = np.where(np.isnan(logs[failed]), plain, logs[failed])
        return logs

    @cached_property
    def _score_entries(self) -> sparse.csr_array:
        """The position of each score among the Hessian's entries, ``(observations, effects)``."""
        rows = self.hierarchy.rows
        columns = self.hierarchy.columns
        size = self._effect_count
        entries = np.flatnonzero((rows >= size) & (columns < size))
        shape = (self.integrator.weighted.weights.size, size)
        return sparse.csr_array((entries, (rows[entries] - size, columns[entries])), shape)

    def _spanning_scores(self, unit: int) -> sparse.coo_array:
        """The rows ``(rank, effects)`` of ``_score_entries`` that span all of a unit's scores.

        They are chosen by a pivoted QR decomposition at the typical point. There are none if the
        unit has no effects, or more than ``MAX_SCORES`` scores.
        """
        if unit not in self._spanning_cache:
            entries = self._score_entries[self.integrator.units.sums[[unit]].indices]
            effects = np.unique(entries.indices)
            if not 0 < entries.shape[0] * effects.size <= MAX_SCORES:
                entries = entries[:0]
            elif entries.shape[0] > 1:
                positions = entries[:, effects].toarray()
                scores = np.where(positions > 0, self.integrator.centre_entries[0, positions], 0)
                scores = np.nan_to_num(scores / np.linalg.norm(scores, axis=1, keepdims=True))
                triangle, order = linalg.qr(scores.T, mode="r", pivoting=True)
                rank = np.sum(abs(triangle.diagonal()) > MIN_SINE)
                entries = entries[order[:rank]]
            self._spanning_cache[unit] = entries.tocoo()
        return self._spanning_cache[unit]

    def _planes(
        self, units: Array, points: Array, normals: ConditionalNormals
    ) -> tuple[_Planes, Array]:
        """The planes of units of one rank, and a mask ``(planes,)`` of those that have full rank.

        ``normals`` are those of all effects at the extended ``points``. The axes of each plane are
        orthonormal in the metric of that normal.
        """
        count = len(points)
        as_rows = (count, -1, self._effect_count)
        scores = np.zeros((count, units.size, *self._spanning_scores(units[0]).shape))
        for i, entries in enumerate(map(self._spanning_scores, units)):
            scores[:, i, entries.row, entries.col] = normals.entries[:, entries.data]
        scores /= np.abs(scores).max(axis=3, keepdims=True)

        whitened = normals.factors.whiten(scores.reshape(as_rows)).reshape(scores.shape)
        lengths = np.linalg.norm(whitened, axis=3, keepdims=True)
        cosines = whitened / lengths @ (whitened / lengths).mT
        gram = DenseFactor.of(cosines.reshape(-1, *cosines.shape[2:]))
        orthonormalise = (gram.roots.reshape(cosines.shape) / lengths).mT
        directions = normals.factors.unwhiten((orthonormalise @ whitened).reshape(as_rows))

        offsets = (points[:, self.integrator.weighted.effects] - normals.modes)[:, None, :, None]
        positions = (orthonormalise @ (scores @ offsets))[..., 0]
        directions = directions.reshape(scores.shape)
        return _Planes(self.integrator, units, points, directions, positions), gram.positive

    def _log_ratios_of_one_rank(
        self, units: Array, points: Array, normals: ConditionalNormals, with_unit: bool
    ) -> Array:
        """The log ratios ``(points, units)``, which are NaN where a plane has no normal."""
        planes, full_rank = self._planes(units, points, normals)
        rank = planes.draw_positions.shape[2]
        positions = planes.draw_positions.reshape(-1, rank)
        if self.integrator.quadratic:  # the effects are standard normal along these directions
            identities = np.tile(np.eye(rank), (len(positions), 1, 1))
            normal_with = (np.zeros(positions.shape), DenseFactor.guessed(identities))
        else:
            normal_with = planes.normal(1.0)
        normal_without = planes.normal(0.0)

        # The lattice passes through the draw under the density that the draw came from.
        mean, factors = normal_with if with_unit else normal_without
        whitened = np.linalg.solve(factors.roots, (positions - mean)[..., None])[..., 0]
        z, log_weights = self.rule.through(Partition(np.zeros(rank, int)), whitened)
        logs = planes.log_integrals(0.0, normal_without, z, log_weights)
        logs -= planes.log_integrals(1.0, normal_with, z, log_weights)
        return np.where(full_rank, logs, np.nan).reshape(len(points), units.size)
