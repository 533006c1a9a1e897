"""The normalising constant of a density, by importance sampling or with the help of its draws."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_expit

from pymc_normality._core.chains import Chains
from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal, gram_factor
from pymc_normality._importance.proposals.distributions import Gaussian
from pymc_normality._importance.proposals.mixture import Component, Proposal
from pymc_normality._importance.stopping import StoppingRule
from pymc_normality._importance.weighted_draws import BATCH_ELEMENTS, WeightedDraws, weighted_draws

WANTED_ERROR = 3e-4  # three of these move a 95% probability by under 0.001
WORK = 3e8  # array elements, at about a nanosecond each
MAX_DRAWS = 2**17
BRIDGE_DRAWS, BRIDGE_STEPS = 8000, 200
VAST = 1e6  # a log ratio from which to start, if most draws have none
MAX_ERROR = 0.3  # the error formula is first-order, and fails when the overlap is slight


@dataclass(frozen=True)
class LogEvidence:
    """The log of the integral, its Monte Carlo error, and whether both can be believed."""

    log: float
    mcse: float = 0.0
    trusted: bool = True


def from_groups(log_means: Array) -> LogEvidence:
    """From independent estimates of the integral."""
    means = np.exp(log_means - log_means.max())
    error = float(means.std(ddof=1) / means.mean() / np.sqrt(means.size))
    return LogEvidence(float(log_means.max() + np.log(means.mean())), error, error < MAX_ERROR)


def from_draws(draws: WeightedDraws) -> LogEvidence:
    """The mean weight, less the noise that it shares with the controls, whose mean is one."""
    weights, controls = np.exp(draws.log_weights - draws.log_mass), np.exp(draws.log_controls)
    (_, shared), (_, variance) = np.cov(weights, controls)
    adjusted = weights - shared / (variance + 1e-300) * (controls - 1)
    means = np.bincount(draws.groups, adjusted) / np.bincount(draws.groups)
    error = float(means.std(ddof=1) / adjusted.mean() / np.sqrt(means.size))
    return LogEvidence(
        draws.log_mass + float(np.log(adjusted.mean())), error, 0 <= error < MAX_ERROR
    )


def by_importance(density: Density, proposal: Proposal, rng: np.random.Generator) -> LogEvidence:
    """The log evidence to within ``WANTED_ERROR``, or as near as the work allows."""
    most = np.clip(WORK / (density.cost + 500 + 60 * density.size), 4096, MAX_DRAWS)
    batch = int(np.clip(BATCH_ELEMENTS // density.size, 512, 8192))
    rule = StoppingRule(WANTED_ERROR, most=most, slack=np.inf)
    parts = []
    more = batch
    while more:
        for start in range(0, more, batch):
            new = weighted_draws(density, proposal, rng, min(batch, more - start))
            parts.append(WeightedDraws.joined([replace(new, points=np.empty((len(new), 0)))]))
        draws = WeightedDraws.joined(parts)
        found = from_draws(draws)
        more = int(rule.decide(len(draws), found.mcse).draws)
    return replace(found, trusted=found.trusted and draws.weights.reliable)


def bridge(ours: Array, theirs: Array) -> tuple[float, Array, Array]:
    """Meng and Wong's (1996) estimate of the log ratio of two densities' integrals.

    Parameters
    ----------
    ours, theirs : arrays of shape (draws,)
        The log of the first density over the second, at draws of the first and of the second.

    Returns
    -------
    log_ratio : float
        NaN if the iteration does not settle.
    outward, inward : arrays of shape (draws,)
        For ``ours`` and ``theirs``, the log probability that a draw is of the other density. The
        two have one mean on the natural scale, and their scatter is the estimate's error.
    """
    log = float(np.clip(np.median(np.r_[ours, theirs]), -VAST, VAST))
    for _ in range(BRIDGE_STEPS):
        outward, inward = log_expit(log - ours), log_expit(theirs - log)
        imbalance = np.logaddexp.reduce(inward) - np.logaddexp.reduce(outward)
        if abs(imbalance) < WANTED_ERROR**2:
            return log, outward, inward
        log += imbalance / 2
    return np.nan, outward, inward


def _bridge(
    density: Density, chains: Chains, logp: Array, proposal: Proposal, rng: np.random.Generator
) -> LogEvidence:
    """Between the chains and as many draws of a proposal, with its first-order error."""
    theirs = weighted_draws(density, proposal, rng, logp.size).log_weights
    log, *logs = bridge(logp - proposal.logpdf(chains.points), theirs)
    if np.isnan(log):
        return LogEvidence(np.nan, np.inf, trusted=False)
    outward, inward = np.exp(logs)
    error = np.hypot(
        inward.std() / inward.mean() / np.sqrt(inward.size),
        chains.mcse(outward[:, None])[0] / outward.mean(),
    )
    error = float(np.nan_to_num(error, nan=np.inf))
    return LogEvidence(float(log), error, error < MAX_ERROR)


def by_bridge(
    density: Density, chains: Chains, proposals: Sequence[Proposal], rng: np.random.Generator
) -> LogEvidence:
    """Bridge sampling to whichever does best: a proposal, its normal, or that of the draws.

    The last is fitted to one half and used on the other, or the estimate would be biased.
    """
    earlier, later = chains.halves()
    normals, later = [x.reference for x in proposals], later.thinned(BRIDGE_DRAWS)
    mean, (count, size) = earlier.points.mean(axis=0), earlier.points.shape
    if count > 2 * size:
        factor = gram_factor((earlier.points - mean) / np.sqrt(count))
        if np.diag(factor).all():
            normals.append(Normal(mean, factor))
    candidates = [
        *proposals,
        *(Proposal([Component(1, x, Gaussian())], x, Gaussian()) for x in normals),
    ]
    logp = density.logp(later.points)
    if not candidates or not np.isfinite(logp).all():
        return LogEvidence(np.nan, np.inf, trusted=False)
    return min((_bridge(density, later, logp, x, rng) for x in candidates), key=lambda x: x.mcse)
