"""The draws that one rung has made so far, and how far they can be trusted."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_normality._core import budget as _budget
from pymc_normality._core.density import Array
from pymc_normality._core.text import percent
from pymc_normality._importance.evidence import LogEvidence, from_draws
from pymc_normality._importance.psis import MAX_TAIL_MASS, Weights
from pymc_normality._importance.samplers.base import Sampler
from pymc_normality._importance.weighted_draws import WeightedDraws

KEPT_ELEMENTS = 2**23  # of proposed points, beyond which only their weights are kept
ALL_FAR = 0.99  # the share of the weight far outside the fitted normal that discredits that normal
MAX_UNCOVERED = 0.01  # a fifth of the default tolerance
# Weights at least this good stay so when more of them are asked for, and resampling accepts less.
# Efficient ones need fewer draws to show it. Each row has an efficiency, an effective size and the
# heaviest draw's share.
AMPLE_ESS = 2000  # from which the mass beyond the heaviest draw is known well
SAFE_EFFICIENCY = 0.05
SAFE = ((SAFE_EFFICIENCY, 400, 0.025), (0.35, 100, 0.04))


class ImportanceRun:
    """It begins with ``count`` draws, or the rung's first. Each batch is shown to ``use``.

    Attributes
    ----------
    draws : WeightedDraws
        All of them, without their points if those are too many.
    kept : WeightedDraws
        The first of them, with the points that were proposed.
    cost : float
        The work that each took.
    uncovered : float
        The mass that other runs found beyond this one's reach, as a share of its own.
    proof : float
        The effective size that its promise takes, if other runs have failed.
    """

    def __init__(
        self,
        sampler: Sampler,
        rng: np.random.Generator,
        use: Callable[[WeightedDraws], None] = lambda draws: None,
        count: int | None = None,
    ) -> None:
        self.sampler, self._use, self._far = sampler, use, np.empty(0, bool)
        self.uncovered, self.proof = 0.0, 0.0
        self._parts: list[WeightedDraws] = []
        self._kept: list[WeightedDraws] = []
        self._heavy: list[WeightedDraws] = []
        self.extend(rng, count or sampler.first)

    def extend(self, rng: np.random.Generator, count: int) -> None:
        """If this is interrupted, the run stays as it was, and must not be extended again."""
        budget, bulk = _budget.current(), self.sampler.bulk
        before, size = budget.spent, bulk.mean.size
        with _budget.at_least(count * self.sampler.cost):
            for batch in self.sampler.draws(rng, count):
                self._use(batch)
                far = np.linalg.norm(bulk.whiten(batch.points), axis=1) > 2 * np.sqrt(size) + 8
                if self._far.size * size < KEPT_ELEMENTS:
                    self._kept.append(WeightedDraws.joined([batch]))
                self._far = np.r_[self._far, far]
                self._heavy.append(batch.heaviest())
                bare = replace(batch, points=np.empty((len(batch), 0)))
                self._parts.append(WeightedDraws.joined([bare]))
        self.cost = max((budget.spent - before) / count, self.sampler.cost)
        self.draws, self.kept = WeightedDraws.joined(self._parts), WeightedDraws.joined(self._kept)
        self._parts, self._kept = [self.draws], [self.kept]
        self.draws = self.kept if len(self.kept) == len(self.draws) else self.draws
        self.far_share = float(self.weights.values @ self._far)

    @property
    def heavy_points(self) -> Array:
        """The proposed points from which to look for a mode that the proposal lacks."""
        return WeightedDraws.joined(self._heavy).heavy_among(self.draws)

    @property
    def weights(self) -> Weights:
        return self.draws.weights

    @property
    def point_weights(self) -> Array:
        """Those of the whole points, in order."""
        return (self.weights.values[:, None] * self.draws.shares).ravel()

    @property
    def khat(self) -> float:
        """NaN for equal weights, which have no tail."""
        return self.weights.khat if self.weights.khat > -np.inf else np.nan

    @property
    def why_unreliable(self) -> str | None:
        """Why estimates from these draws cannot be believed, if they cannot."""
        if self.weights.usable:
            uncovered = f"other proposals found {percent(min(self.uncovered, 1))} more mass"
            return uncovered if self.uncovered > 3 * MAX_UNCOVERED else None
        return (
            f"importance sampling failed (k-hat {self.khat:.2f}, effective size "
            f"{self.weights.ess:,.0f})"
        )

    @property
    def mass_is_far(self) -> bool:
        """Whether nearly all the mass lies far from where the rung looks for it."""
        return self.far_share > ALL_FAR and not self.weights.usable

    @property
    def is_sound(self) -> bool:
        """Whether nothing at all speaks against the weights."""
        weights = self.weights
        ample = weights.ess >= AMPLE_ESS and weights.tail_mass <= 2 * MAX_TAIL_MASS
        return (weights.reliable or ample) and self.uncovered <= MAX_UNCOVERED

    @property
    def can_resample(self) -> bool:
        """Whether the rung has shown, with room to spare, that it can give draws."""
        weights = self.weights
        return (
            self.is_sound
            and weights.ess >= self.proof
            and any(
                weights.efficiency >= efficiency
                and weights.ess >= ess
                and weights.values.max() <= most
                for efficiency, ess, most in SAFE
            )
        )

    @property
    def relative_ess(self) -> float:
        return self.weights.efficiency * (1.0 if self.is_sound else 0.25)

    @property
    def log_evidence(self) -> LogEvidence:
        found = from_draws(self.draws)
        return replace(found, trusted=found.trusted and not self.why_unreliable)

    def has_more_mass(self, other: "ImportanceRun") -> bool:
        """A few lucky draws often double an estimate, but by Markov seldom make it 30-fold."""
        ess = self.weights.ess
        margin = np.log(1.2 if ess >= 300 else 2 if ess >= 30 else 30)
        noise = np.fmin(2 * other.log_evidence.mcse, 1.0)
        return bool(self.draws.log_mass > other.draws.log_mass + margin + noise)

    def beats(self, other: "ImportanceRun", factor: float = 1.0) -> bool:
        """Even weights are no merit in a rung that misses much of the posterior."""
        better = self.relative_ess > factor * other.relative_ess and not other.has_more_mass(self)
        return better or self.has_more_mass(other)
