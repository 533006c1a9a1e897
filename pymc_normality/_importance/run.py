"""The draws that one sampler has made so far, and how far they can be trusted."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_normality._core import budget as _budget
from pymc_normality._core.density import Array
from pymc_normality._core.text import percent
from pymc_normality._importance.evidence import LogEvidence, from_draws
from pymc_normality._importance.psis import EVEN_EFFICIENCY, MAX_TAIL_MASS, MIN_EVEN_ESS, Weights
from pymc_normality._importance.samplers.base import Sampler
from pymc_normality._importance.weighted_draws import WeightedDraws

KEPT_ELEMENTS = 2**23  # of proposed points, beyond which only their weights are kept
MAX_FAR_SHARE = 0.99  # more of the weight far outside the fitted normal discredits that normal
MAX_UNCOVERED = 0.01  # a fifth of the default tolerance
AMPLE_ESS = 2000  # from which the mass beyond the heaviest draw is known well
UNSOUND_DISCOUNT = 0.25  # on the efficiency of a run that is not sound, when runs are compared


class _Threshold(NamedTuple):
    """The least efficiency and effective size of some weights, and the most that one may have."""

    efficiency: float
    ess: float
    heaviest: float

    def is_met_by(self, weights: Weights) -> bool:
        return bool(
            weights.efficiency >= self.efficiency
            and weights.ess >= self.ess
            and weights.values.max() <= self.heaviest
        )


# Weights that meet any of these stay good when more of them are asked for, and resampling
# accepts less. Efficient ones need fewer draws to show it.
RESAMPLING_THRESHOLDS = (
    _Threshold(efficiency=0.05, ess=400, heaviest=0.025),
    _Threshold(efficiency=0.35, ess=100, heaviest=0.04),
    _Threshold(efficiency=EVEN_EFFICIENCY, ess=MIN_EVEN_ESS, heaviest=0.04),
)


class ImportanceRun:
    """The weighted draws of one sampler, to which more can be added.

    Its verdicts on itself are, from the weakest to the strictest: ``why_unreliable`` is None,
    ``is_sound``, and ``can_resample``.

    Parameters
    ----------
    sampler : Sampler
    rng : Generator
    use : callable
        It is called with each batch of draws, while that still has its whole points.
    count : int, optional
        The draws to begin with; by default ``sampler.first_draws``.

    Attributes
    ----------
    draws : WeightedDraws
        All the draws, without their points if those are too many.
    kept : WeightedDraws
        The first of them, with the points that were proposed.
    cost : float
        The work for each draw of the latest extension.
    far_share : float
        The share of the weight that lies far outside the normal ``sampler.bulk``.
    uncovered_share : float
        The mass that other draws found where this run has none, as a share of this run's mass.
        ``AdaptiveSampling`` sets it.
    required_ess : float
        The effective size below which it may not be resampled. ``AdaptiveSampling`` raises it when
        other runs have failed.
    """

    def __init__(
        self,
        sampler: Sampler,
        rng: np.random.Generator,
        use: Callable[[WeightedDraws], None] = lambda draws: None,
        count: int | None = None,
    ) -> None:
        self.sampler = sampler
        self.uncovered_share = 0.0
        self.required_ess = 0.0
        self._use = use
        self._is_far = np.empty(0, bool)
        self._weight_parts: list[WeightedDraws] = []
        self._kept_parts: list[WeightedDraws] = []
        self._heaviest_parts: list[WeightedDraws] = []
        self.extend(rng, count or sampler.first_draws)

    def extend(self, rng: np.random.Generator, count: int) -> None:
        """Add at least ``count`` draws.

        If the clock interrupts this, the run stays as it was, and must not be extended again.
        """
        budget = _budget.current()
        spent_before = budget.spent
        with _budget.at_least(count * self.sampler.cost):
            for batch in self.sampler.draws(rng, count):
                self._add(batch)
        self.cost = max((budget.spent - spent_before) / count, self.sampler.cost)
        self.draws = WeightedDraws.joined(self._weight_parts)
        self.kept = WeightedDraws.joined(self._kept_parts)
        self._weight_parts = [self.draws]
        self._kept_parts = [self.kept]
        if len(self.kept) == len(self.draws):
            self.draws = self.kept
        self.far_share = float(self.weights.values @ self._is_far)

    def _add(self, batch: WeightedDraws) -> None:
        """Hand a batch to ``use``, and store what is needed of it later."""
        self._use(batch)
        bulk = self.sampler.bulk
        size = bulk.mean.size
        # A draw of the normal itself lies about the root of the size from its centre.
        is_far = np.linalg.norm(bulk.whiten(batch.points), axis=1) > 2 * np.sqrt(size) + 8
        if self._is_far.size * size < KEPT_ELEMENTS:
            self._kept_parts.append(WeightedDraws.joined([batch]))
        self._is_far = np.r_[self._is_far, is_far]
        self._heaviest_parts.append(batch.heaviest())
        self._weight_parts.append(batch.without_points())

    @property
    def heavy_points(self) -> Array:
        """The points ``(points, proposed)`` from which to look for a mode that the proposal lacks.

        They go to ``_laplace/new_modes.py``.
        """
        points = WeightedDraws.joined(self._heaviest_parts).heavy_among(self.draws)
        return points[~self.sampler.is_explored(points)]

    @property
    def weights(self) -> Weights:
        return self.draws.weights

    @property
    def point_weights(self) -> Array:
        """The normalised weight of each whole point, of shape ``(draws * repeats,)``."""
        return (self.weights.values[:, None] * self.draws.shares).ravel()

    @property
    def khat(self) -> float:
        """The Pareto shape of the weights; NaN for equal weights, which have no tail."""
        return self.weights.khat if self.weights.khat > -np.inf else np.nan

    @property
    def why_unreliable(self) -> str | None:
        """Why estimates from these draws cannot be believed, or None if they can."""
        if not self.weights.usable:
            return (
                f"importance sampling failed (k-hat {self.khat:.2f}, effective size "
                f"{self.weights.ess:,.0f})"
            )
        if self.uncovered_share > 3 * MAX_UNCOVERED:
            return f"other proposals found {percent(min(self.uncovered_share, 1))} more mass"
        return None

    @property
    def mass_is_far(self) -> bool:
        """Whether the weights failed, with nearly all of them far from where the sampler looks."""
        return self.far_share > MAX_FAR_SHARE and not self.weights.usable

    @property
    def is_sound(self) -> bool:
        """Whether neither the tail of the weights nor the draws of other runs speak against it."""
        weights = self.weights
        is_ample = weights.ess >= AMPLE_ESS and weights.tail_mass <= 2 * MAX_TAIL_MASS
        return (weights.reliable or is_ample) and self.uncovered_share <= MAX_UNCOVERED

    @property
    def can_resample(self) -> bool:
        """Whether the run shows, with room to spare, that its sampler can give corrected draws."""
        return (
            self.is_sound
            and self.weights.ess >= self.required_ess
            and any(threshold.is_met_by(self.weights) for threshold in RESAMPLING_THRESHOLDS)
        )

    @property
    def relative_ess(self) -> float:
        """The effective size for each draw, discounted if the run is not sound."""
        return self.weights.efficiency * (1.0 if self.is_sound else UNSOUND_DISCOUNT)

    @property
    def log_evidence(self) -> LogEvidence:
        """The log integral of the density, which is not trusted if the run is unreliable."""
        evidence = from_draws(self.draws)
        mcse = float(np.hypot(evidence.mcse, self.sampler.log_mass_error))
        return LogEvidence(evidence.log, mcse, evidence.trusted and not self.why_unreliable)

    def has_more_mass(self, other: "ImportanceRun") -> bool:
        """Whether this run's estimate of the integral exceeds the other's by more than chance.

        The margin is wider for a smaller effective size. A few lucky draws often double an
        estimate, but by Markov's inequality they seldom make it 30-fold.
        """
        if self.weights.ess >= 300:
            factor = 1.2
        elif self.weights.ess >= 30:
            factor = 2
        else:
            factor = 30
        noise = np.fmin(2 * other.log_evidence.mcse, 1.0)
        return bool(self.draws.log_mass > other.draws.log_mass + np.log(factor) + noise)

    def beats(self, other: "ImportanceRun", factor: float = 1.0) -> bool:
        """Whether this run has more mass, or no less and ``factor`` times the ``relative_ess``.

        Mass comes first, since a sampler that misses much of the posterior can have even weights.
        """
        is_more_efficient = self.relative_ess > factor * other.relative_ess
        return (is_more_efficient and not other.has_more_mass(self)) or self.has_more_mass(other)
