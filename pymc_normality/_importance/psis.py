"""Pareto-smoothed importance sampling (PSIS; Vehtari et al. 2024), and when to trust its weights.

ArviZ has PSIS too, but importing it takes longer than a diagnosis. The tests check that the two
agree.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_normality._core.density import Array

KHAT_LIMIT = 0.7  # Vehtari et al.: above it, errors fall too slowly to be trusted
MIN_ESS = 100.0  # as for MCMC: with fewer, the Monte Carlo error is itself unreliable
# Fewer will do if the weights are so even that the proposal is all but the posterior.
MIN_EVEN_ESS = 48.0
EVEN_EFFICIENCY = 0.75
MAX_TAIL_MASS = 0.01  # a fifth of the default tolerance
MAX_SMOOTHED_MASS = 0.005  # the mass that smoothing may move: a tenth of the default tolerance
# From this k-hat on, the mean of the tail is infinite or nearly so, and more draws do not help.
HOPELESS_KHAT = 0.9
# No draw matters by itself if none has more than this weight, or this multiple of the mean weight.
NEGLIGIBLE_WEIGHT = 1e-3
NEGLIGIBLE_MULTIPLE = 4
# This floor keeps zero weights, and underflow in the exponentials, out of the fit.
MIN_LOG_WEIGHT = -600.0


def normalised(log_weights: Array) -> Array:
    """Weights that sum to one along the last axis. SciPy's softmax takes far longer to call."""
    weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


def tail_length(draws: int) -> int:
    """How many of the largest weights the Pareto distribution is fitted to."""
    return int(min(draws / 5, 3 * np.sqrt(draws)))


def _mean_logs(rates: Array, excess: Array) -> Array:
    """The mean over each row of ``log(1 - rate * excess)``, for each of that row's rates.

    ``rates`` and the result have the shape ``(rows, rates)``, and ``excess`` ``(rows, tail)``.
    Logarithms are expensive, so each is taken of a product of four factors.
    """
    padded = np.concatenate([excess, np.zeros((len(excess), -excess.shape[1] % 4))], axis=1)
    products = np.ones((*rates.shape, padded.shape[1] // 4))
    for part in padded.reshape(len(excess), 4, -1).swapaxes(0, 1):
        products *= 1 - rates[:, :, None] * part[:, None]
    return np.log(products).sum(axis=2) / excess.shape[1]


def pareto_tails(excess: Array) -> tuple[Array, Array]:
    """Fit a generalised Pareto distribution to each of several tails.

    The fit is that of Zhang and Stephens (2009), with the weak prior of Vehtari et al. (2024),
    which counts as ten observations of a shape of one half.

    Parameters
    ----------
    excess : array of shape (rows, tail)
        The amounts by which the largest weights exceed the cutoff, ascending in each row.

    Returns
    -------
    quantiles : array of shape (rows, tail)
        Evenly spaced quantiles of the fitted distributions, to take the place of ``excess``.
    khat : array of shape (rows,)
        Their shape parameters.
    """
    count = excess.shape[1]
    nodes = 30 + int(count**0.5)
    quartile = excess[:, [int(count / 4 + 0.5) - 1]]
    rates = (1 - np.sqrt(nodes / (np.arange(nodes) + 0.5))) / (3 * quartile) + 1 / excess[:, -1:]
    shapes = _mean_logs(rates, excess)
    weights = normalised(count * (np.log(-rates / shapes) - shapes - 1))
    rate = np.sum(weights * rates, axis=1, keepdims=True)
    raw_shape = np.log1p(-rate * excess).mean(axis=1, keepdims=True)
    scale = -raw_shape / rate
    shape = (count * raw_shape + 5) / (count + 10)
    log_survival = np.log1p(-(np.arange(count) + 0.5) / count)
    return scale * np.expm1(-shape * log_survival) / shape, shape[:, 0]


def pareto_smoothed(logs: Array) -> tuple[Array, float]:
    """The log weights with their tail replaced by a fitted one, and k-hat.

    ``logs`` has the shape ``(draws,)``, and its largest element is zero.
    """
    count = tail_length(logs.size)
    order = np.argpartition(logs, -count - 1)[-count - 1 :]
    order = order[np.argsort(logs[order])]
    cutoff = np.exp(logs[order[0]])
    [excess], [khat] = pareto_tails(np.exp(logs[None, order[1:]]) - cutoff)
    smoothed = logs.copy()
    smoothed[order[1:]] = np.minimum(np.log(cutoff + excess), 0)
    return smoothed, khat


@dataclass(frozen=True, eq=False)
class Weights:
    """Normalised importance weights, with their diagnostics.

    Attributes
    ----------
    values : array of shape (draws,)
        The weights, which sum to one.
    khat : float
        The Pareto shape of their tail: -inf if it is flat, and inf if the weights have collapsed.
    """

    values: Array
    khat: float

    @cached_property
    def ess(self) -> float:
        """The effective sample size."""
        return float(1 / np.sum(self.values**2))

    @property
    def efficiency(self) -> float:
        """The effective sample size as a share of the draws."""
        return self.ess / self.values.size

    @cached_property
    def reliable(self) -> bool:
        """Whether estimates and their Monte Carlo errors can be believed as they are.

        k-hat has no units, so it can be large for weights that are all nearly the same. A tail
        in which every draw is negligible is harmless whatever its shape, and so is one that leaves
        little ``tail_mass``.
        """
        negligible = max(NEGLIGIBLE_WEIGHT, NEGLIGIBLE_MULTIPLE / self.values.size)
        least_ess = MIN_EVEN_ESS if self.efficiency >= EVEN_EFFICIENCY else MIN_ESS
        return self.ess >= least_ess and bool(
            self.khat <= KHAT_LIMIT
            or self.values.max() <= negligible
            or self.tail_mass <= MAX_TAIL_MASS
        )

    @property
    def tail_mass(self) -> float:
        """The share of the mass that the fitted Pareto tail puts beyond the heaviest draw."""
        if self.khat >= HOPELESS_KHAT:
            return 1.0
        if self.khat > 0:
            return float(self.values.max() * self.khat / (1 - self.khat))
        return 0.0

    @property
    def usable(self) -> bool:
        """Whether they are good enough for draws, or for estimates that allow for ``tail_mass``.

        This asks less than ``reliable``.
        """
        return self.reliable or (self.ess >= 3 * MIN_ESS and self.tail_mass <= 3 * MAX_TAIL_MASS)


def smooth(log_weights: Array) -> Weights:
    """Smooth and normalise log weights of shape ``(draws,)``.

    The tail is left as it is if it cannot be fitted, or if smoothing would move much of the mass.
    """
    size = log_weights.size
    largest = log_weights.max()
    if largest == -np.inf:
        return Weights(np.eye(1, size)[0], np.inf)
    logs = np.maximum(log_weights - largest, MIN_LOG_WEIGHT)
    tail = np.sort(logs)[-tail_length(size) - 2 :]
    if tail[0] > -1e-9:
        khat = -np.inf  # the largest weights are all equal
    elif tail[len(tail) // 2] - tail[0] < 1e-12 or tail[0] < -100:
        khat = np.inf  # a few draws tower over a flat or vanishing remainder
    else:
        with np.errstate(all="ignore"):
            smoothed, shape = pareto_smoothed(logs)
        khat = np.inf if np.isnan(shape) else float(shape)
        # Smoothing must not hide the few heavy draws that are the only sign of some missed mass.
        if np.abs(normalised(smoothed) - normalised(logs)).sum() / 2 <= MAX_SMOOTHED_MASS:
            logs = smoothed
    values = np.where(np.isneginf(log_weights), 0.0, np.exp(logs - logs.max()))
    return Weights(values / values.sum(), khat)
