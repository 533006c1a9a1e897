"""How far a normal is from the posterior, estimated from draws of that posterior."""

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


class _CdfEstimator:
    """Each scalar's posterior CDF at its knots, with less noise than the empirical CDF has.

    Every draw x is offered a Metropolis move to an independent draw y of a reference normal,
    accepted with probability a. The move leaves the posterior as it is, so for any f the mean of
    ``(1 - a) f(x) + a f(y)`` is still that of f. Most of the noise in the second term is taken out
    by the known mean of f(y), as a control variate. Where the reference misses mass, or there is
    none, a is zero and this is the empirical CDF.

    Attributes
    ----------
    cdf : array of shape (scalars, knots)
    """

    def __init__(
        self,
        density: Density,
        chains: Chains,
        normal_marginals: NormalMarginals,
        reference: Normal | None,
        rng: np.random.Generator,
    ) -> None:
        x = chains.points
        count = len(x)
        if reference is None:
            y = x
            self._reference_cdf = normal_marginals.nominal
            accept = np.zeros(count)
        else:
            y = reference.points(rng.standard_normal(x.shape))
            self._reference_cdf = normal_marginals.normal_cdf(reference)
            log_weight_x = density.logp(x) - reference.logpdf(x)
            log_weight_y = density.logp(y) - reference.logpdf(y)
            accept = acceptance(log_weight_x, log_weight_y)

        self._chains = chains
        self._weight_x = 1 - accept
        self._weight_y = accept - accept.mean()
        self._bins_x = normal_marginals.bins(x)
        self._bins_y = normal_marginals.bins(y)
        from_x = cumulate(self._bins_x, self._weight_x / count)
        from_y = cumulate(self._bins_y, self._weight_y / count)
        self.cdf = from_x + from_y
        self.cdf += accept.mean() * self._reference_cdf

    def mcse(self, low: Array, high: Array) -> Array:
        """The Monte Carlo error of each scalar's probability between two of its knots.

        All three arrays have the shape ``(scalars,)``. A ``low`` of -1 stands for minus infinity.
        """
        count = len(self._weight_x)
        rows = np.arange(len(self.cdf))
        below = np.where(low < 0, 0, self._reference_cdf[rows, low])
        mean = self._reference_cdf[rows, high] - below

        def centred_indicator(bins: Array, part: Array) -> Array:
            return ((low[part] < bins[part].T) & (high[part] >= bins[part].T)) - mean[part]

        errors = []
        for part in np.array_split(rows, 1 + rows.size * count // DRAW_ELEMENTS):
            terms = self._weight_x[:, None] * centred_indicator(
                self._bins_x, part
            ) + self._weight_y[:, None] * centred_indicator(self._bins_y, part)
            errors.append(self._chains.mcse(terms))
        # The floor is there because an event that no draw met may yet occur.
        return np.hypot(np.concatenate(errors), 1 / count)


def marginal_errors(
    density: Density,
    chains: Chains,
    normal_marginals: NormalMarginals,
    reference: Normal | None,
    rng: np.random.Generator,
) -> MarginalErrors:
    """Each scalar's ``cdf_error`` and ``coverage_error``, from draws of the density.

    ``reference`` is a normal near the posterior, which serves to reduce the noise; see
    ``_CdfEstimator``. The part of ``cdf_error`` that noise alone would give is taken off.
    """
    estimator = _CdfEstimator(density, chains, normal_marginals, reference, rng)
    cdf = estimator.cdf
    ones = np.ones(len(cdf), dtype=int)
    # Noise is greatest at the median, where a gap could hide even if the largest is elsewhere.
    at_median = estimator.mcse(-ones, np.abs(cdf - 0.5).argmin(axis=1))
    at_worst = estimator.mcse(-ones, normal_marginals.worst_knots(cdf))
    of_coverage = estimator.mcse(LOWER * ones, UPPER * ones)
    raw = normal_marginals.errors(cdf, np.maximum(at_worst, at_median), of_coverage)
    debiased = np.sqrt(np.maximum(raw.cdf_error**2 - (NOISE_GAP * at_median) ** 2, 0))
    return replace(raw, cdf_error=debiased)


def ellipsoid_shares(chains: Chains, z: Array, levels: Array) -> tuple[Array, Array]:
    """The share of the draws in the normal's ellipsoid of each level, and its Monte Carlo error.

    ``z``, of shape ``(draws, size)``, are the whitened draws. The rest have shape ``(levels,)``.
    """
    inside = np.einsum("ij,ij->i", z, z)[:, None] <= chdtri(z.shape[1], 1 - levels)
    return inside.mean(axis=0), np.maximum(chains.mcse(inside.astype(float)), 1 / len(z))


def four_r(chains: Chains, z: Array) -> tuple[float, float]:
    """Kass and Slate's 4R, and its Monte Carlo error, from whitened draws ``(draws, m)``.

    It is four times the squared length of their mean. The variance of that mean adds to its
    square, 4m / ESS in all, and is taken off.
    """
    mean = z.mean(axis=0)
    variance = chains.mcse(z) ** 2
    mcse_along_mean = chains.mcse(z @ mean[:, None])[0]
    error = np.sqrt(4 * mcse_along_mean**2 + 2 * np.sum(variance**2))
    return 4 * max(float(mean @ mean - variance.sum()), 0.0), 4 * float(error)
