"""Pareto-smoothed importance weights (Vehtari et al. 2024).

ArviZ has them too, but importing it takes longer than a diagnosis. The tests hold these to its.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import softmax

from pymc_normality._core.density import Array

KHAT_LIMIT = 0.7  # Vehtari et al.: above it, errors fall too slowly to be trusted
MIN_ESS = 100.0  # as for MCMC: with fewer, the Monte Carlo error is itself unreliable
MAX_TAIL_MASS = 0.01  # a fifth of the default tolerance
MAX_SMOOTHED = 0.005  # the mass that smoothing may move: a tenth of the default tolerance


def tail_length(draws: int) -> int:
    return int(min(draws / 5, 3 * np.sqrt(draws)))


def _mean_logs(rates: Array, excess: Array) -> Array:
    """Of 1 - rate * excess, for each row and rate. Logs are dear, so each is of four factors."""
    padded = np.pad(excess, [(0, 0), (0, -excess.shape[1] % 4)])
    products = np.ones((*rates.shape, padded.shape[1] // 4))
    for part in np.hsplit(padded, 4):
        products *= 1 - rates[:, :, None] * part[:, None]
    return np.log(products).sum(axis=2) / excess.shape[1]


def pareto_tails(excess: Array) -> tuple[Array, Array]:
    """For each ascending row, the quantiles of a fitted Pareto distribution, and its shape.

    The fit is that of Zhang and Stephens (2009), with Vehtari's weak prior.
    """
    count = excess.shape[1]
    nodes = 30 + int(count**0.5)
    quartile = excess[:, [int(count / 4 + 0.5) - 1]]
    rates = (1 - np.sqrt(nodes / (np.arange(nodes) + 0.5))) / (3 * quartile) + 1 / excess[:, -1:]
    shapes = _mean_logs(rates, excess)
    weights = softmax(count * (np.log(-rates / shapes) - shapes - 1), axis=1)
    rate = np.sum(weights * rates, axis=1, keepdims=True)
    shape = np.log1p(-rate * excess).mean(axis=1, keepdims=True)
    shape, scale = (count * shape + 5) / (count + 10), -shape / rate
    levels = np.log1p(-(np.arange(count) + 0.5) / count)
    return scale * np.expm1(-shape * levels) / shape, shape[:, 0]


def pareto_smoothed(logs: Array) -> tuple[Array, float]:
    """Log weights (at most zero) with a fitted tail in place of their own, and k-hat."""
    count = tail_length(logs.size)
    order = np.argpartition(logs, -count - 1)[-count - 1 :]
    order = order[np.argsort(logs[order])]
    cutoff, smoothed = np.exp(logs[order[0]]), logs.copy()
    [excess], [shape] = pareto_tails(np.exp(logs[None, order[1:]]) - cutoff)
    smoothed[order[1:]] = np.minimum(np.log(cutoff + excess), 0)
    return smoothed, shape


@dataclass(frozen=True, eq=False)
class Weights:
    """Smoothed weights that sum to one, and the Pareto shape of their tail."""

    values: Array
    khat: float

    @cached_property
    def ess(self) -> float:
        """The effective sample size."""
        return float(1 / np.sum(self.values**2))

    @property
    def efficiency(self) -> float:
        return self.ess / self.values.size

    @cached_property
    def reliable(self) -> bool:
        """Whether estimates and their Monte Carlo errors can be believed.

        k-hat has no units, so it can be large for weights that are all nearly the same. A tail
        in which no draw has any say is harmless whatever its shape, and so is one that leaves
        little ``tail_mass``.
        """
        no_say = self.values.max() <= max(1e-3, 4 / self.values.size)
        return self.ess >= MIN_ESS and bool(
            self.khat <= KHAT_LIMIT or no_say or self.tail_mass <= MAX_TAIL_MASS
        )

    @property
    def tail_mass(self) -> float:
        """The share of the mass that a Pareto tail has beyond the heaviest draw."""
        return (
            float(self.values.max() * self.khat / (1 - self.khat))
            if 0 < self.khat < 0.9
            else float(self.khat > 0)
        )

    @property
    def usable(self) -> bool:
        """Whether they are good enough for draws, or for estimates that allow for ``tail_mass``."""
        return self.reliable or (self.ess >= 3 * MIN_ESS and self.tail_mass <= 3 * MAX_TAIL_MASS)


def smooth(log_weights: Array) -> Weights:
    """Smooth and normalise. A tail of equal weights, which cannot be fitted, has k-hat -inf."""
    size, top = log_weights.size, log_weights.max()
    if top == -np.inf:
        return Weights(np.eye(1, size)[0], np.inf)
    # The floor keeps zero weights, and underflow in the exponentials, out of the fit.
    logs = np.maximum(log_weights - top, -600.0)
    tail = np.sort(logs)[-tail_length(size) - 2 :]
    if tail[0] > -1e-9:
        khat = -np.inf
    elif tail[len(tail) // 2] - tail[0] < 1e-12 or tail[0] < -100:
        khat = np.inf  # a few draws tower over a flat or vanishing remainder
    else:
        with np.errstate(all="ignore"):
            smoothed, shape = pareto_smoothed(logs)
        khat = float(np.nan_to_num(shape, nan=np.inf, posinf=np.inf))
        # Smoothing must not hide the few heavy draws that are the only sign of some missed mass.
        if np.abs(softmax(smoothed) - softmax(logs)).sum() / 2 <= MAX_SMOOTHED:
            logs = smoothed
    values = np.where(np.isneginf(log_weights), 0.0, np.exp(logs - logs.max()))
    return Weights(values / values.sum(), khat)
