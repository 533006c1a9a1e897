"""Improve a proposal that fits the posterior badly."""

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.normal import Normal
from pymc_normality._importance.proposals.distributions import Student
from pymc_normality._importance.proposals.mixture import Component, Proposal
from pymc_normality._importance.weighted_draws import WeightedDraws

MAX_CLUSTERS = 6


def _matched(z: Array, weights: Array, prior: Array) -> Normal:
    """The weighted moments, the covariance drawn towards ``prior`` where draws are few."""
    weights = weights / weights.sum()
    mean, trust = weights @ z, 1 / (1 + z.shape[1] * np.sum(weights**2))
    centred = z - mean
    covariance = trust * (centred.T * weights) @ centred + (1 - trust) * prior
    return Normal(mean, np.linalg.cholesky(covariance))


def _clusters(z: Array, weights: Array, count: int, rng: np.random.Generator) -> list[Component]:
    """A mixture fitted by weighted EM, to follow a curved or tapering posterior."""
    size, law = z.shape[1], Student(8)
    seeds = rng.choice(len(z), count, replace=False, p=weights)
    parts = [Component(1 / count, Normal(z[i], 0.7 * np.eye(size)), law) for i in seeds]
    for _ in range(12):
        whitened = [c.frame.whiten(z) for c in parts]
        logs = np.array(
            [
                np.log(c.share) + law.logpdf(x) - c.frame.log_det
                for c, x in zip(parts, whitened, strict=True)
            ]
        )
        shares = np.exp(logs - logs.max(axis=0))
        shares *= weights / shares.sum(axis=0)
        parts = [
            Component(row.sum(), _matched(z, row, c.frame.covariance), law)
            for c, row in zip(parts, shares, strict=True)
            if row.sum() > 1e-3
        ]
    return parts


def refitted(proposal: Proposal, draws: WeightedDraws, rng: np.random.Generator) -> Proposal:
    """A proposal with the moments of the weighted draws, and their clusters if there are enough."""
    old, size = proposal.reference, draws.points.shape[1]
    weights = draws.levelled(4 * size + 20)
    counted = weights > 1e-3 / weights.size
    points, weights = draws.points[counted], weights[counted] / weights[counted].sum()

    def within(outer: Normal, inner: Normal) -> Normal:
        return Normal(outer.points(inner.mean), outer.factor @ inner.factor)

    frame = within(old, _matched(old.whiten(points), weights, np.eye(size)))
    new = Proposal.around(frame, proposal.shape)
    count = min(int(1 / np.sum(weights**2) / (5 * size + 10)), MAX_CLUSTERS)
    if count > 1:
        parts = _clusters(frame.whiten(points), weights, count, rng)
        new = new.mixed([Component(c.share, within(frame, c.frame), c.law) for c in parts], 0.75)
    return new
