"""Importance ratios with all the effects integrated out, from one factor for all units.

A unit's likelihood sees the effects only through a few linear predictors. So leaving it out is a
downdate of low rank to their normal (arXiv 2210.04482), and changes it only along
H⁻¹s for the unit's scores s. Here the model's own density is integrated along those directions,
through the draw, on the lattice of ``integration``. The ratio's mean is again exact.
"""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.special import logsumexp

from pymc_normality._core.density import Array
from pymc_normality._hierarchy.elimination import Factors
from pymc_normality._loo.integration import BATCH_ELEMENTS, Integrator, Rule, lattice

MAX_SCORES = 2**18  # observations times effects of one group, beyond which a refit is quicker
INDEPENDENT = 1e-5  # the least sine between a score and the others, well above differencing errors
SINGULAR = 1e-10  # the square of that
STEP = 0.05  # in standard deviations, for differences of gradients
NEWTON_STEPS = 4  # the directions need no exact mode


def _inverse_root(matrices: Array) -> tuple[Array, Array]:
    """Of each symmetric matrix, as if it were definite, and its absolute eigenvalues."""
    values, vectors = np.linalg.eigh(np.nan_to_num(matrices, posinf=0, neginf=0))
    values = np.abs(values)
    return vectors / np.sqrt(np.maximum(values, SINGULAR))[..., None, :] @ vectors.mT, values


class _Sections:
    """For each draw and unit, the plane through the draw that the ``directions`` span.

    Arrays have the axes (draws, units, ...). ``own`` is where the draw lies in its plane.
    """

    def __init__(
        self, shared: Integrator, units: Array, points: Array, directions: Array, own: Array
    ) -> None:
        self.model, self.points, self.own = shared.model, points, own[:, :, None]
        self.directions = np.zeros((*own.shape, points.shape[1]))
        self.directions[..., self.model.effects] = directions
        owners, observations = shared.units.sums[units].nonzero()
        self._left_out = owners, self.model.weights[observations]

    def _at(self, places: Array, with_unit: bool) -> Array:
        points = (places - self.own) @ self.directions
        points += self.points[:, None, None]
        if not with_unit:
            points[:, self._left_out[0], :, self._left_out[1]] = 0
        return points.reshape(-1, points.shape[-1])

    def heights(self, places: Array, with_unit: bool) -> Array:
        return self.model.hierarchy.density.logp(self._at(places, with_unit)).reshape(
            places.shape[:3]
        )

    def normal(self, with_unit: bool) -> tuple[Array, Array, Array]:
        """The mean, the root of the covariance and its log determinant, by one step of Newton's."""
        rank = self.own.shape[-1]
        gradients = self.model.hierarchy.gradient(
            self._at(STEP * np.eye(rank + 1, rank, -1), with_unit)
        )
        slopes = gradients.reshape(*self.own.shape[:2], rank + 1, -1) @ self.directions.mT
        precision = (slopes[:, :, :1] - slopes[:, :, 1:]) / STEP
        root, values = _inverse_root((precision + precision.mT) / 2)
        volume = np.where(values.min(axis=2) > SINGULAR, -np.log(values).sum(axis=2) / 2, np.nan)
        return slopes[:, :, :1] @ root @ root, root, volume


class Downdate:
    """The rung that integrates along each unit's own directions."""

    def __init__(self, shared: Integrator, rule: Rule) -> None:
        self.shared, self.rule, self.hierarchy = shared, rule, shared.model.hierarchy
        self._size, self._known = shared.model.effects.size, dict[int, sparse.coo_array]()

    @cached_property
    def _places(self) -> sparse.csr_array:
        """Where the Hessian's entries hold each observation's score in each effect."""
        rows, columns, size = self.hierarchy.rows, self.hierarchy.columns, self._size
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
        newton = min(self.rule.steps, NEWTON_STEPS) * (
            self.hierarchy.work + self.shared.whole.plan.work
        )
        own = (
            4 * (counts + 1) + 2 * self.rule.points
        ) * each + counts * self.shared.whole.plan.entries
        return np.where(counts > 0, newton / units.size + own, np.inf)

    def filled(self, units: Array, others: Array, spare: float) -> Array:
        return np.r_[units, others[self.work(np.r_[units, others])[units.size :].cumsum() <= spare]]

    def _of_one_rank(
        self,
        units: Array,
        points: Array,
        fitted: tuple[Array, Factors, Array],
        rng: np.random.Generator,
        with_unit: bool,
    ) -> Array:
        (modes, factors, entries), count = fitted, len(points)
        scores = np.zeros((count, units.size, *self._scores(units[0]).shape))
        for i, places in enumerate(map(self._scores, units)):
            scores[:, i, places.row, places.col] = entries[:, places.data]
        scores /= np.abs(scores).max(axis=3, keepdims=True)
        white = factors.whiten(scores.reshape(count, -1, self._size)).reshape(scores.shape)
        lengths = np.linalg.norm(white, axis=3, keepdims=True)
        root, values = _inverse_root(white / lengths @ (white / lengths).mT)
        root = root / lengths.mT
        directions = factors.colour((root @ white).reshape(count, -1, self._size))
        offsets = (points[:, self.shared.model.effects] - modes)[:, None, :, None]
        own = (root @ (scores @ offsets))[..., 0]
        sections = _Sections(self.shared, units, points, directions.reshape(scores.shape), own)

        # Where the effects are normal, they are standard normal along these directions.
        standard = np.zeros(sections.own.shape), np.eye(own.shape[2]), np.zeros(())
        with_it = standard if self.rule.steps == 1 else sections.normal(True)
        normals = {True: with_it, False: sections.normal(False)}
        mean, root, _ = normals[with_unit]
        first = np.linalg.solve(root, (sections.own - mean).mT).reshape(-1, own.shape[2])
        z, log_proposal = lattice(first, np.array(own.shape[2]), self.rule, rng)
        z = z.reshape(count, units.size, *z.shape[1:])
        log_proposal = log_proposal.sum(axis=2).reshape(z.shape[:3])
        whole, rest = (
            logsumexp(sections.heights(mean + z @ root, kept) - log_proposal, axis=2) + volume
            for kept, (mean, root, volume) in normals.items()
        )
        return np.where(values.min(axis=2) > SINGULAR, rest - whole, np.nan)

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
            fitted = self.shared.whole.normal(points, None, min(self.rule.steps, NEWTON_STEPS))
            for rank in np.unique(ranks[ranks > 0]):
                alike = np.flatnonzero(ranks == rank)
                parts = min(1 + alike.size * len(points) * width // BATCH_ELEMENTS // 2, alike.size)
                for at in np.array_split(alike, parts):
                    found = self._of_one_rank(units[at], points, fitted, rng, with_unit)
                    logs[start : start + step, at] = found
        # Where there is no normal the draw stays as it is, which is as valid.
        if (failed := np.isnan(logs).any(axis=1)).any():
            plain = -self.shared.units.log_likelihood(draws[failed])[:, units]
            logs[failed] = np.where(np.isnan(logs[failed]), plain, logs[failed])
        return logs
