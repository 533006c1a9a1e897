"""Weighted draws from a posterior: the one type that every sampler gives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._importance.proposals.mixture import Proposal
from pymc_normality._importance.psis import Weights, smooth

BATCH_ELEMENTS = 2**22  # 32 MiB of points at a time
GROUPS = 64  # of independent draws; their scatter then gives a standard error to within 9%
# Draws from which to climb, and their least weight over the mean. A proposal that fits has none.
HEAVIEST, HEAVY = 4, 2.0


@dataclass(frozen=True, eq=False)
class WeightedDraws:
    """Each array has a row for each draw.

    Attributes
    ----------
    points : array
        The coordinates that were proposed: all, or a hierarchy's outer ones.
    log_weights : array
        Their mean weight estimates the integral of the density.
    groups : array
        Draws of different groups are independent, so that their scatter is the Monte Carlo error.
    log_controls : array
        The weights under a distribution that is known exactly, which is a control variate.
    log_laplace : array
        The weights under Laplace's marginal, or the true ones if nothing was integrated out.
    shares : array (draws, repeats)
        How a draw's weight is divided among the whole points that complete it.
    whole : array (draws, repeats, size)
        Those points. They are used as they come, and dropped when draws are ``joined``.
    """

    points: Array
    log_weights: Array
    groups: Array
    log_controls: Array
    log_laplace: Array
    shares: Array
    whole: Array

    @classmethod
    def of(cls, points: Array, log_weights: Array) -> "WeightedDraws":
        """Independent draws that are whole, with no control."""
        groups, ones = np.arange(len(points)) % GROUPS, np.ones((len(points), 1))
        return cls(points, log_weights, groups, 0 * ones[:, 0], log_weights, ones, points[:, None])

    @classmethod
    def joined(cls, parts: Sequence["WeightedDraws"]) -> "WeightedDraws":
        names = "points", "log_weights", "groups", "log_controls", "log_laplace", "shares"
        arrays = {name: np.concatenate([getattr(x, name) for x in parts]) for name in names}
        return cls(**arrays, whole=np.empty((*arrays["shares"].shape, 0)))

    def __len__(self) -> int:
        return self.log_weights.size

    @cached_property
    def weights(self) -> Weights:
        return smooth(self.log_weights)

    @cached_property
    def log_mass(self) -> float:
        if not np.isfinite(top := self.log_weights.max()):
            return float(top)
        return float(top + np.log(np.exp(self.log_weights - top).mean()))

    def levelled(self, least: int) -> Array:
        """The weights, with the largest levelled if need be so that ``least`` draws have a say."""
        weights, logs = self.weights.values, self.log_weights
        if self.weights.ess < least and (finite := np.sort(logs[np.isfinite(logs)])).size:
            weights = np.exp(np.minimum(logs - finite[-least:][0], 0))
        return weights / weights.sum()

    def heaviest(self) -> "WeightedDraws":
        """The few with most weight under Laplace's marginal, which is never the effects' luck."""
        top = np.argsort(-self.log_laplace, kind="stable")[:HEAVIEST]
        return WeightedDraws.of(self.points[top], self.log_laplace[top])

    def heavy_among(self, draws: "WeightedDraws") -> Array:
        """The few points whose weight suggests mass that the proposal of ``draws`` lacks."""
        logs, top = np.fmax(draws.log_laplace, -np.inf), self.heaviest()
        return top.points[top.log_weights > np.logaddexp.reduce(logs) + np.log(HEAVY / logs.size)]


def weighted_draws(
    density: Density, proposal: Proposal, rng: np.random.Generator, count: int
) -> WeightedDraws:
    """By importance sampling, with the proposal's reference normal as the control."""
    points = proposal.draw(rng, count)
    log_proposal = proposal.logpdf(points)
    draws = WeightedDraws.of(points, density.logp(points) - log_proposal)
    return replace(draws, log_controls=proposal.reference.logpdf(points) - log_proposal)
