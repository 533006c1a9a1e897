"""Refit a proposal to its weighted draws, by matching their moments and then their clusters."""

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.normal import Normal
from pymc_normality._importance.proposals.distributions import Student
from pymc_normality._importance.proposals.mixture import Component, Proposal
from pymc_normality._importance.weighted_draws import WeightedDraws

# These were chosen by trial.
MAX_CLUSTERS = 6
CLUSTERS_SHARE = 0.75  # of the new proposal; the rest is about the overall moments
CLUSTER_DISTRIBUTION = Student(8)
INITIAL_CLUSTER_SD = 0.7  # in standard deviations of all the draws
EM_STEPS = 12
MIN_CLUSTER_SHARE = 1e-3  # a lighter cluster is dropped
MIN_RELATIVE_WEIGHT = 1e-3  # a draw with less than this multiple of the mean weight is left out


def min_refit_ess(size: int) -> int:
    """The effective size from which to estimate the moments of ``size`` coordinates."""
    return 4 * size + 20


def _moment_matched(z: Array, weights: Array, prior_covariance: Array) -> Normal:
    """The normal with the moments of points ``(draws, size)`` under weights ``(draws,)``.

    The covariance is shrunk towards the prior one, which counts as ``size`` effective draws.
    """
    weights = weights / weights.sum()
    mean = weights @ z
    data_share = 1 / (1 + z.shape[1] * np.sum(weights**2))
    centred = z - mean
    covariance = data_share * (centred.T * weights) @ centred + (1 - data_share) * prior_covariance
    return Normal(mean, np.linalg.cholesky(covariance))


def _clusters(z: Array, weights: Array, count: int, rng: np.random.Generator) -> list[Component]:
    """Up to ``count`` components, fitted by weighted EM to follow a curved or tapering posterior.

    ``z`` are whitened points ``(draws, size)``, and their ``weights`` ``(draws,)`` sum to one.
    """
    size = z.shape[1]
    student = CLUSTER_DISTRIBUTION
    seeds = rng.choice(len(z), count, replace=False, p=weights)
    clusters = [
        Component(1 / count, Normal(z[i], INITIAL_CLUSTER_SD * np.eye(size)), student)
        for i in seeds
    ]
    for _ in range(EM_STEPS):
        logs = np.array(
            [
                np.log(c.share) + student.logpdf(c.normal.whiten(z)) - c.normal.log_det
                for c in clusters
            ]
        )
        responsibilities = np.exp(logs - logs.max(axis=0))
        responsibilities *= weights / responsibilities.sum(axis=0)
        clusters = [
            Component(row.sum(), _moment_matched(z, row, cluster.normal.covariance), student)
            for cluster, row in zip(clusters, responsibilities, strict=True)
            if row.sum() > MIN_CLUSTER_SHARE
        ]
    return clusters


def _unwhitened(normal: Normal, whitening: Normal) -> Normal:
    """A normal in the whitened coordinates of ``whitening``, taken back to the original ones."""
    return Normal(whitening.points(normal.mean), whitening.factor @ normal.factor)


def refitted(proposal: Proposal, draws: WeightedDraws, rng: np.random.Generator) -> Proposal:
    """A proposal with the moments of the weighted draws, and their clusters if they are enough.

    It keeps the old proposal's ``shape`` but none of its components, which the caller mixes in.
    """
    size = draws.points.shape[1]
    weights = draws.truncated_weights(min_refit_ess(size))
    counted = weights > MIN_RELATIVE_WEIGHT / weights.size
    points = draws.points[counted]
    weights = weights[counted] / weights[counted].sum()

    old = proposal.reference
    matched = _unwhitened(_moment_matched(old.whiten(points), weights, np.eye(size)), old)
    new = Proposal.around(matched, proposal.shape)

    ess = 1 / np.sum(weights**2)
    ess_per_cluster = 5 * size + 10
    count = min(int(ess / ess_per_cluster), MAX_CLUSTERS)
    if count <= 1:
        return new
    clusters = [
        Component(cluster.share, _unwhitened(cluster.normal, matched), cluster.distribution)
        for cluster in _clusters(matched.whiten(points), weights, count, rng)
    ]
    return new.mixed(clusters, CLUSTERS_SHARE)
