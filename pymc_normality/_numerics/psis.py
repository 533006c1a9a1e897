"""Pareto-smoothed importance weights (Vehtari et al. 2024), from whichever ArviZ is installed."""

from dataclasses import dataclass
from importlib.metadata import version

import numpy as np
from scipy.special import softmax

from pymc_normality._numerics.density import Array

KHAT_LIMIT = 0.7  # Vehtari et al.: above it, errors fall too slowly to be trusted
MIN_ESS = 100.0  # as for MCMC: with fewer, the Monte Carlo error is itself unreliable
MAX_SMOOTHED = 0.005  # the mass that smoothing may move: a tenth of the default tolerance

if int(version("arviz").split(".")[0]) >= 1:
    from arviz_stats.base import array_stats

    def _psislw(log_weights: Array) -> tuple[Array, Array]:
        return array_stats.psislw(-log_weights)  # it expects log likelihoods, and negates them

else:
    from arviz import psislw as _psislw  # type: ignore[no-redef]


@dataclass(frozen=True, eq=False)
class Weights:
    """Smoothed weights that sum to one, and the Pareto shape of their tail."""

    values: Array
    khat: float

    @property
    def ess(self) -> float:
        """The effective sample size."""
        return float(1 / np.sum(self.values**2))

    @property
    def efficiency(self) -> float:
        return self.ess / self.values.size

    @property
    def reliable(self) -> bool:
        """Whether estimates and their Monte Carlo errors can be believed.

        k-hat has no units, so it can be large for weights that are all nearly the same. A tail
        in which no draw has any say is harmless whatever its shape.
        """
        no_say = self.values.max() <= max(1e-3, 4 / self.values.size)
        return self.ess >= MIN_ESS and (self.khat <= KHAT_LIMIT or bool(no_say))


def smooth(log_weights: Array) -> Weights:
    """Smooth and normalise. A tail of equal weights, which ArviZ cannot fit, has k-hat -inf."""
    size, top = log_weights.size, log_weights.max()
    if top == -np.inf:
        return Weights(np.eye(1, size)[0], np.inf)
    # The floor keeps zero weights, and underflow in ArviZ's exponentials, out of the fit.
    logs = np.maximum(log_weights - top, -600.0)
    tail = np.sort(logs)[-int(min(size / 5, 3 * np.sqrt(size))) - 2 :]
    if tail[0] > -1e-9:
        khat = -np.inf
    elif tail[len(tail) // 2] - tail[0] < 1e-12 or tail[0] < -100:
        khat = np.inf  # a few draws tower over a flat or vanishing remainder
    else:
        with np.errstate(all="ignore"):
            smoothed, shape = _psislw(logs.copy())
        khat = float(np.nan_to_num(shape, nan=np.inf, posinf=np.inf))
        # Smoothing must not hide the few heavy draws that are the only sign of some missed mass.
        if np.abs(softmax(smoothed) - softmax(logs)).sum() / 2 <= MAX_SMOOTHED:
            logs = np.asarray(smoothed)
    values = np.where(np.isneginf(log_weights), 0.0, np.exp(logs - logs.max()))
    return Weights(values / values.sum(), khat)
