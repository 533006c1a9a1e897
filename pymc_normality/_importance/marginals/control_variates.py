"""Control variates: a second set of weights for the same draws, whose CDFs are known without them.

What the two sets share then cancels, and only their difference carries Monte Carlo error.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from pymc_normality._core.density import Array
from pymc_normality._core.halton import halton
from pymc_normality._importance.proposals.mixture import Proposal
from pymc_normality._importance.weighted_draws import WeightedDraws

FREE_DRAWS = 8192  # of a proposal alone, which put its CDFs within about 0.003
DRAWS_PER_TERM = 6  # in a regression; with fewer its own noise undoes the gain
SHRINKAGE = 0.3  # of its slopes: about as much as one more draw would say
REACH = 3.5  # standard deviations, beyond which its polynomials are level


@dataclass(frozen=True, eq=False)
class Control:
    """The ``weights`` of the draws, and what they estimate: a ``cdf`` that rises to ``mass``.

    It has a row for each of the scalars ``rows``. ``noise`` is 1 / the draws that it came from.
    """

    rows: Array
    weights: Array
    cdf: Array
    mass: float
    noise: float = 0.0


Controlling = Callable[[WeightedDraws, Array], Control | None]  # given draws and their weights


def by_normal(cdf: Array) -> Controlling:
    """From the normal of the draws' ``log_controls``, as far as it agrees with the weights."""

    def control(draws: WeightedDraws, weights: Array) -> Control:
        u = np.nan_to_num(softmax(draws.log_controls))
        share = float(np.clip(weights @ u / (u @ u + 1e-300), 0, 1))
        return Control(np.arange(len(cdf)), share * u, share * cdf, share)

    return control


def _terms(proposal: Proposal, points: Array, most: int) -> Array:
    """Each component's share of the proposal at the points, and polynomials within its bulk."""
    shares = softmax(proposal.log_components(points), axis=0).T
    z = proposal.reference.whiten(points)
    bulk = shares[:, np.argmax([c.share for c in proposal.components]), None]
    z, (i, j) = np.clip(z, -REACH, REACH), np.triu_indices(z.shape[1], 1)
    size, blocks = z.shape[1], [3 * shares]  # so scaled, they are hardly shrunk
    for block in (z, z**2 / 2, z**3 / 4):
        blocks += [bulk * block] * (sum(x.shape[1] for x in blocks) + size <= most)
    if sum(x.shape[1] for x in blocks) + i.size <= most:
        blocks.append(bulk * z[:, i] * z[:, j])
    return np.nan_to_num(np.hstack(blocks))


def by_regression(
    proposal: Proposal, rows: Array, axes: Array, knots: Array, rng: np.random.Generator
) -> Controlling:
    """From a smooth function that is fitted to the weights, and integrated with no model.

    The scalars ``rows`` are the proposal's ``axes``. Each group of draws gets the function that
    was fitted to the others, so the scatter of the groups stays an honest error.
    """
    size = proposal.reference.mean.size
    free = proposal.transport(halton(rng, size + 2, 1, FREE_DRAWS)[:, 0])
    bins = [at.searchsorted(free[:, axis]) for axis, at in zip(axes, knots, strict=True)]
    known: dict[int, Array] = {}

    def control(draws: WeightedDraws, weights: Array) -> Control | None:
        if draws.points.shape[1] != size:
            return None
        most = min(len(draws) // DRAWS_PER_TERM, 200)
        terms = _terms(proposal, draws.points, most)
        if (count := terms.shape[1]) not in known:
            known[count] = _terms(proposal, free, most)
        # Shrunk to zero and not to the mean weight, which is far from that of a far draw.
        gram, moments = terms.T @ terms + SHRINKAGE * np.eye(count), terms.T @ weights
        fitted, mean = np.empty(len(draws)), np.zeros(count)
        for group in np.unique(draws.groups):
            own = terms[at := draws.groups == group]
            slopes = np.linalg.solve(gram - own.T @ own, moments - own.T @ weights[at])
            fitted[at], mean = own @ slopes, mean + slopes * at.mean()
        masses = known[count] @ mean * len(draws) / FREE_DRAWS
        cdf = np.array([np.bincount(x, masses, knots.shape[1] + 1).cumsum()[:-1] for x in bins])
        return Control(rows, fitted, cdf, float(masses.sum()), 1 / (3 * FREE_DRAWS))

    return control
