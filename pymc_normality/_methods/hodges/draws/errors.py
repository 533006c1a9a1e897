"""How far a normal is from the posterior, measured on draws of that posterior."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from pymc_normality._core.chains import Chains
from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal
from pymc_normality._importance.marginals.normal import (
    DRAW_ELEMENTS,
    LOWER,
    UPPER,
    MarginalErrors,
    NormalMarginals,
    cumulate,
)
from pymc_normality._methods.hodges.draws.stationarity import acceptance

# The mean of Kolmogorov's distribution, in standard errors of a CDF at its median: how large the
# largest gap is when there is none.
NOISE_GAP = 2 * np.sqrt(np.pi / 2) * np.log(2)


def marginal_errors(
    density: Density,
    chains: Chains,
    normal_marginals: NormalMarginals,
    reference: Normal | None,
    rng: np.random.Generator,
) -> MarginalErrors:
    """Each scalar's errors, with less noise than its empirical CDF has.

    Every draw x is offered a Metropolis move to an independent draw y of ``reference``, accepted
    with probability a. The move leaves the posterior as it is, so for any f the mean of
    ``(1 - a) f(x) + a f(y)`` is still that of f. Most of the noise in the second term is taken
    out by the known mean of f(y). Where the reference misses mass, or there is none, a is zero and
    the draws speak alone.
    """
    x, count = chains.points, len(chains.points)
    y, accept, known = x, np.zeros(count), normal_marginals.nominal
    if reference is not None:
        y, known = (
            reference.points(rng.standard_normal(x.shape)),
            normal_marginals.normal_cdf(reference),
        )
        accept = acceptance(*(density.logp(at) - reference.logpdf(at) for at in (x, y)))
    stay, move = 1 - accept, accept - accept.mean()
    at_x, at_y = normal_marginals.bins(x), normal_marginals.bins(y)
    cdf = cumulate(at_x, stay / count) + cumulate(at_y, move / count)
    cdf += accept.mean() * known

    def mcse(low: Array, high: Array) -> Array:
        """Of the probability between two knots of each scalar."""
        rows, found = np.arange(len(cdf)), []
        mean = known[rows, high] - np.where(low < 0, 0, known[rows, low])
        for part in np.array_split(rows, 1 + rows.size * count // DRAW_ELEMENTS):
            f_x, f_y = ((low[part] < b[part].T) & (high[part] >= b[part].T) for b in (at_x, at_y))
            terms = stay[:, None] * (f_x - mean[part]) + move[:, None] * (f_y - mean[part])
            found.append(chains.mcse(terms))
        return np.hypot(np.concatenate(found), 1 / count)  # an event that no draw met may yet occur

    ones = np.ones(len(cdf), dtype=int)
    # Noise is greatest at the median, where a gap could hide even if the largest is elsewhere.
    noise = mcse(-ones, np.abs(cdf - 0.5).argmin(axis=1))
    at_worst = np.maximum(mcse(-ones, normal_marginals.worst_knots(cdf)), noise)
    raw = normal_marginals.errors(cdf, at_worst, mcse(LOWER * ones, UPPER * ones))
    unbiased = np.sqrt(np.maximum(raw.cdf_error**2 - (NOISE_GAP * noise) ** 2, 0))
    return replace(raw, cdf_error=unbiased)


def ellipsoid_shares(chains: Chains, z: Array, levels: Array) -> tuple[Array, Array]:
    """The share of the whitened draws in the normal's ellipsoid of each level, and its error."""
    inside = np.einsum("ij,ij->i", z, z)[:, None] <= chdtri(z.shape[1], 1 - levels)
    return inside.mean(axis=0), np.maximum(chains.mcse(inside.astype(float)), 1 / len(z))


def four_r(chains: Chains, z: Array) -> tuple[float, float]:
    """Four times the squared length of the whitened mean (Kass and Slate), and its error.

    The variance of the sample mean adds to its square, 4m / ESS in all, and is taken off.
    """
    mean, variance = z.mean(axis=0), chains.mcse(z) ** 2
    along = chains.mcse(z @ mean[:, None])[0]
    error = np.sqrt(4 * along**2 + 2 * np.sum(variance**2))
    return 4 * max(float(mean @ mean - variance.sum()), 0.0), 4 * float(error)
