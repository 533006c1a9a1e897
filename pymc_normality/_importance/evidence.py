"""The normalising constant of a density (its *evidence*), by importance or bridge sampling."""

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
from pymc_normality._importance.weighted_draws import WeightedDraws, batch_length, weighted_draws

WANTED_ERROR = 3e-4  # three of these move a 95% probability by under 0.001
MAX_ERROR = 0.3  # the error formula is first-order, and fails when the overlap is slight
# ``by_importance`` may make the draws that this work buys, within these limits.
IMPORTANCE_WORK = 3e8
MIN_DRAWS = 4096
MAX_DRAWS = 2**17
BRIDGE_DRAWS = 8000  # the chains are thinned to about so many
BRIDGE_STEPS = 200
MAX_START = 1e6  # the log ratio from which the bridge starts, if it is infinite at most draws


@dataclass(frozen=True)
class LogEvidence:
    """The log of a density's integral, its Monte Carlo error, and whether both can be believed."""

    log: float
    mcse: float = 0.0
    trusted: bool = True


def from_draws(draws: WeightedDraws) -> LogEvidence:
    """The log evidence from the mean of the raw weights.

    The weights of the control variate have a mean of one. The noise that the two share is taken out
    by regression.
    """
    weights = np.exp(draws.log_weights - draws.log_mass)
    controls = np.exp(draws.log_controls)
    (_, covariance), (_, variance) = np.cov(weights, controls)
    adjusted = weights - covariance / (variance + 1e-300) * (controls - 1)
    group_means = np.bincount(draws.groups, adjusted) / np.bincount(draws.groups)
    error = float(group_means.std(ddof=1) / adjusted.mean() / np.sqrt(group_means.size))
    return LogEvidence(
        draws.log_mass + float(np.log(adjusted.mean())), error, 0 <= error < MAX_ERROR
    )


def by_importance(density: Density, proposal: Proposal, rng: np.random.Generator) -> LogEvidence:
    """The log evidence from new draws, to within ``WANTED_ERROR`` or as near as the work allows."""
    draw_work = density.cost + 500 + 60 * density.size
    most = np.clip(IMPORTANCE_WORK / draw_work, MIN_DRAWS, MAX_DRAWS)
    rule = StoppingRule(WANTED_ERROR, most=most, slack=np.inf)
    batch = batch_length(density.size)
    parts = []
    more = batch
    while more:
        for start in range(0, more, batch):
            new = weighted_draws(density, proposal, rng, min(batch, more - start))
            parts.append(new.without_points())
        draws = WeightedDraws.joined(parts)
        evidence = from_draws(draws)
        more = int(rule.decide(len(draws), evidence.mcse).draws)
    return replace(evidence, trusted=evidence.trusted and draws.weights.reliable)


def bridge(at_first: Array, at_second: Array) -> tuple[float, Array, Array]:
    """Meng and Wong's (1996) estimate of the log ratio of two densities' integrals.

    Parameters
    ----------
    at_first, at_second : arrays of shape (draws,)
        The log of the first density over the second, at draws of the first and of the second.

    Returns
    -------
    log_ratio : float
        NaN if the iteration does not settle.
    first_terms, second_terms : arrays of shape (draws,)
        For each of those draws, the log probability that it is of the other density. The two have
        one mean on the natural scale, and their scatter gives the estimate's error.
    """
    log_ratio = float(np.clip(np.median(np.r_[at_first, at_second]), -MAX_START, MAX_START))
    for _ in range(BRIDGE_STEPS):
        first_terms = log_expit(log_ratio - at_first)
        second_terms = log_expit(at_second - log_ratio)
        imbalance = np.logaddexp.reduce(second_terms) - np.logaddexp.reduce(first_terms)
        if abs(imbalance) < WANTED_ERROR**2:
            return log_ratio, first_terms, second_terms
        log_ratio += imbalance / 2
    return np.nan, first_terms, second_terms


def _bridge_to(
    proposal: Proposal, density: Density, chains: Chains, logp: Array, rng: np.random.Generator
) -> LogEvidence:
    """The log evidence by a bridge between the chains and as many draws of one proposal.

    ``logp``, of shape ``(draws,)``, is the log density at the chains' points. The error is
    first-order, and allows for their autocorrelation.
    """
    at_proposal = weighted_draws(density, proposal, rng, logp.size).log_weights
    log_ratio, *log_terms = bridge(logp - proposal.logpdf(chains.points), at_proposal)
    if np.isnan(log_ratio):
        return LogEvidence(np.nan, np.inf, trusted=False)
    chain_terms, proposal_terms = np.exp(log_terms)
    error = np.hypot(
        proposal_terms.std() / proposal_terms.mean() / np.sqrt(proposal_terms.size),
        chains.mcse(chain_terms[:, None])[0] / chain_terms.mean(),
    )
    error = float(np.nan_to_num(error, nan=np.inf))
    return LogEvidence(float(log_ratio), error, error < MAX_ERROR)


def _normal_of(points: Array) -> Normal | None:
    """The normal with the moments of points ``(draws, size)``; None if they determine none."""
    count, size = points.shape
    mean = points.mean(axis=0)
    if count <= 2 * size:
        return None
    factor = gram_factor((points - mean) / np.sqrt(count))
    return Normal(mean, factor) if np.diag(factor).all() else None


def by_bridge(
    density: Density, chains: Chains, proposals: Sequence[Proposal], rng: np.random.Generator
) -> LogEvidence:
    """The log evidence from MCMC draws of the density, by bridge sampling.

    It tries a bridge to each proposal, to each one's reference normal, and to the normal of the
    draws themselves, and returns the estimate with the least error. The last normal is fitted to
    one half of the chains and the bridges use the other, or the estimate would be biased.
    """
    earlier, later = chains.halves()
    later = later.thinned(BRIDGE_DRAWS)
    normals = [proposal.reference for proposal in proposals]
    if fitted := _normal_of(earlier.points):
        normals.append(fitted)
    candidates = [
        *proposals,
        *(Proposal([Component(1, normal, Gaussian())], normal, Gaussian()) for normal in normals),
    ]
    logp = density.logp(later.points)
    if not candidates or not np.isfinite(logp).all():
        return LogEvidence(np.nan, np.inf, trusted=False)
    estimates = [_bridge_to(candidate, density, later, logp, rng) for candidate in candidates]
    return min(estimates, key=lambda estimate: estimate.mcse)
