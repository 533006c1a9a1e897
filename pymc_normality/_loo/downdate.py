"""Importance ratios with all the effects integrated out, from one factor for all units.

A unit's likelihood sees the effects only through a few linear predictors. So leaving it out is a
downdate of low rank to their normal (arXiv 2210.04482), and changes it only along
H⁻¹s for the unit's scores s. Here the model's own density is integrated along those directions,
through the draw, on a lattice. The ratio's mean is again exact.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.special import logsumexp

from pymc_normality._core.density import Array
from pymc_normality._core.factors.dense import LEAST_EIGENVALUE, DenseFactor
from pymc_normality._laplace.nested.quadrature import Partition, Rule
from pymc_normality._loo.integration import BATCH_ELEMENTS, ONE_STEP, Integrator, Normals
from pymc_normality._optimize.newton import newton

MAX_SCORES = 2**18  # observations times effects of one group, beyond which a refit is quicker
INDEPENDENT = LEAST_EIGENVALUE**0.5  # the least sine between a score and the others
STEP = 0.05  # in standard deviations, for differences of gradients
NEWTON_STEPS = 3  # the directions need no exact mode


class _Sections:
    """For each draw and unit, the plane through the draw that the ``directions`` span.

    It is a ``Problem`` for one step of Newton's method in all the planes, which are ordered by draw
    and then by unit. What is fixed is the weight of the unit, and what is free the place in the
    plane.

    Parameters
    ----------
    points : array of shape (draws, coordinates)
    directions : array of shape (draws, units, rank, effects)
    own : array of shape (draws, units, rank)
        Where the draw lies in its plane.
    """

    pieces = None

    def __init__(
        self, shared: Integrator, units: Array, points: Array, directions: Array, own: Array
    ) -> None:
        self.model = shared.model
        self.points = points
        self.own = own
        self.directions = np.zeros((*own.shape, points.shape[1]))
        self.directions[..., self.model.effects] = directions
        self._owners, observations = shared.units.sums[units].nonzero()
        self._weights = self.model.weights[observations]

    def _at(self, fixed: Array, places: Array) -> Array:
        """The whole points ``(planes * rows, coordinates)`` at places ``(planes, rows, rank)``."""
        draws, units, rank = self.own.shape
        points = (places.reshape(draws, units, -1, rank) - self.own[:, :, None]) @ self.directions
        points += self.points[:, None, None]
        weights = fixed.reshape(draws, units).T[self._owners]
        points[:, self._owners, :, self._weights] = weights[..., None]
        return points.reshape(-1, points.shape[-1])

    def heights(self, fixed: Array, free: Array) -> Array:
        """The log density ``(planes, rows)``, at one place in each plane or at rows of them."""
        return self.model.hierarchy.density.logp(self._at(fixed, free)).reshape(len(fixed), -1)

    def expansion(
        self, fixed: Array, free: Array, last: DenseFactor | None, reuse: bool
    ) -> tuple[Array, Array, Array, DenseFactor]:
        """By forward differences of the gradient. One step needs no height, so that is zero."""
        planes, rank = free.shape
        places = free[:, None] + STEP * np.eye(rank + 1, rank, -1)
        gradients = self.model.hierarchy.gradient(self._at(fixed, places))
        slopes = (
            gradients.reshape(planes, rank + 1, -1) @ self.directions.reshape(planes, rank, -1).mT
        )
        precision = (slopes[:, :1] - slopes[:, 1:]) / STEP
        factors = DenseFactor.of((precision + precision.mT) / 2)
        return np.zeros(planes), slopes[:, 0], slopes[:, 0], factors

    def normal(self, weight: float) -> tuple[Array, DenseFactor]:
        """The mean ``(planes, rank)`` and the factor, with this weight on each unit."""
        origins = np.zeros(self.own.shape).reshape(-1, self.own.shape[2])
        at = newton(self, np.full(len(origins), weight), origins, ONE_STEP)
        return at.mode, at.factors

    def log_integrals(
        self, weight: float, normal: tuple[Array, DenseFactor], z: Array, log_weights: Array
    ) -> Array:
        """Over each plane, on a whitened lattice; NaN where the density has a flat direction."""
        mean, factors = normal
        heights = self.heights(np.full(len(mean), weight), mean[:, None] + factors.unwhiten(z))
        logs = logsumexp(heights + log_weights[..., 0], axis=1) - factors.log_det / 2
        curved = np.abs(factors.roots).max(axis=(1, 2)) < LEAST_EIGENVALUE**-0.5
        return np.where(curved, logs, np.nan)


class Downdate:
    """The rung that integrates along each unit's own directions."""

    def __init__(self, shared: Integrator, rule: Rule) -> None:
        self.shared = shared
        self.rule = rule
        self.hierarchy = shared.model.hierarchy
        self._size = shared.model.effects.size
        self._known = dict[int, sparse.coo_array]()
        self._options = replace(
            shared.options, max_steps=min(shared.options.max_steps, NEWTON_STEPS)
        )

    @cached_property
    def _places(self) -> sparse.csr_array:
        """Where the Hessian's entries hold each observation's score in each effect."""
        rows = self.hierarchy.rows
        columns = self.hierarchy.columns
        size = self._size
        at = np.flatnonzero((rows >= size) & (columns < size))
        shape = self.shared.model.weights.size, size
        return sparse.csr_array((at, (rows[at] - size, columns[at])), shape)

    def _scores(self, unit: int) -> sparse.coo_array:
        """Those rows of ``_places`` whose scores span all of the unit's."""
        if unit not in self._known:
            places = self._places[self.shared.units.sums[[unit]].indices]
            effects = np.unique(places.indices)
            if not 0 < places.shape[0] * effects.size <= MAX_SCORES:
                places = places[:0]
            elif places.shape[0] > 1:
                at = places[:, effects].toarray()
                scores = np.where(at > 0, self.shared.typical[0, at], 0)
                scores = np.nan_to_num(scores / np.linalg.norm(scores, axis=1, keepdims=True))
                triangle, order = linalg.qr(scores.T, mode="r", pivoting=True)
                places = places[order[: np.sum(abs(triangle.diagonal()) > INDEPENDENT)]]
            self._known[unit] = places.tocoo()
        return self._known[unit]

    def work(self, units: Array) -> Array:
        """Roughly each unit's share of the array elements for one draw."""
        counts = np.minimum(
            np.diff(self.shared.units.sums[units].indptr),
            np.diff((self.shared.units.sums[units] @ self._places).indptr),
        )
        each = self.hierarchy.density.cost + (4 + counts / 4) * self.hierarchy.density.size
        shared = (1 + self._options.max_steps) * (self.hierarchy.work + self.shared.whole.plan.work)
        own = (
            4 * (counts + 1) + 2 * self.rule.points
        ) * each + counts * self.shared.whole.plan.entries
        return np.where(counts > 0, shared / units.size + own, np.inf)

    def filled(self, units: Array, others: Array, spare: float) -> Array:
        return np.r_[units, others[self.work(np.r_[units, others])[units.size :].cumsum() <= spare]]

    def _sections(self, units: Array, points: Array, fitted: Normals) -> tuple[_Sections, Array]:
        """The planes of units of one rank, and which have independent directions.

        Their axes are orthonormal in the metric of the effects' ``fitted`` normal.
        """
        count = len(points)
        scores = np.zeros((count, units.size, *self._scores(units[0]).shape))
        for i, places in enumerate(map(self._scores, units)):
            scores[:, i, places.row, places.col] = fitted.entries[:, places.data]
        scores /= np.abs(scores).max(axis=3, keepdims=True)
        white = fitted.factors.whiten(scores.reshape(count, -1, self._size)).reshape(scores.shape)
        lengths = np.linalg.norm(white, axis=3, keepdims=True)
        cosines = white / lengths @ (white / lengths).mT
        gram = DenseFactor.of(cosines.reshape(-1, *cosines.shape[2:]))
        mixing = (gram.roots.reshape(cosines.shape) / lengths).mT
        directions = fitted.factors.unwhiten((mixing @ white).reshape(count, -1, self._size))
        offsets = (points[:, self.shared.model.effects] - fitted.modes)[:, None, :, None]
        own = (mixing @ (scores @ offsets))[..., 0]
        sections = _Sections(self.shared, units, points, directions.reshape(scores.shape), own)
        return sections, gram.positive

    def _of_one_rank(self, units: Array, points: Array, fitted: Normals, with_unit: bool) -> Array:
        """The log ratios ``(draws, units)``, which are NaN where a plane has no normal."""
        sections, independent = self._sections(units, points, fitted)
        rank = sections.own.shape[2]
        own = sections.own.reshape(-1, rank)
        if self.shared.quadratic:  # the effects are standard normal along these directions
            whole = (
                np.zeros(own.shape),
                DenseFactor.guessed(np.tile(np.eye(rank), (len(own), 1, 1))),
            )
        else:
            whole = sections.normal(1.0)
        rest = sections.normal(0.0)
        mean, factors = whole if with_unit else rest
        first = np.linalg.solve(factors.roots, (own - mean)[..., None])[..., 0]
        lattice = self.rule.through(Partition(np.zeros(rank, int)), first)
        logs = sections.log_integrals(0.0, rest, *lattice)
        logs -= sections.log_integrals(1.0, whole, *lattice)
        return np.where(independent, logs, np.nan).reshape(len(points), units.size)

    def log_ratios(
        self, draws: Array, units: Array, rng: np.random.Generator, with_unit: bool = True
    ) -> Array:
        """For each draw and unit. The draws may also be of the posterior without a lone unit."""
        ranks = np.array([self._scores(unit).shape[0] for unit in units])
        width = (max(self.rule.points, ranks.max()) + 1) * self.hierarchy.density.size
        step = BATCH_ELEMENTS // max(self.shared.whole.width, min(units.size, 32) * width) + 1
        logs = np.full((len(draws), units.size), np.nan)
        for start in range(0, len(draws), step):
            points = self.shared.model.points(draws[start : start + step])
            fitted = self.shared.whole.normal(points, None, self._options)
            for rank in np.unique(ranks[ranks > 0]):
                alike = np.flatnonzero(ranks == rank)
                parts = min(1 + alike.size * len(points) * width // BATCH_ELEMENTS // 2, alike.size)
                for at in np.array_split(alike, parts):
                    found = self._of_one_rank(units[at], points, fitted, with_unit)
                    logs[start : start + step, at] = found
        # Where there is no normal the draw stays as it is, which is as valid.
        if (failed := np.isnan(logs).any(axis=1)).any():
            plain = -self.shared.units.log_likelihood(draws[failed])[:, units]
            logs[failed] = np.where(np.isnan(logs[failed]), plain, logs[failed])
        return logs
