"""From each unit's importance ratios to its predictive density, with an error and a k-hat."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from pymc_normality._core.density import Array
from pymc_normality._core.sparse import summing
from pymc_normality._importance.evidence import bridge
from pymc_normality._importance.psis import KHAT_LIMIT, pareto_tails, tail_length
from pymc_normality._importance.weighted_draws import GROUPS

AIM = 0.025  # Monte Carlo error of a unit, of which the promised 0.1 is four times
ENOUGH = 0.03  # the same from many draws, beyond which more would be dear
DOUBTFUL = 0.04  # from here on, more than one such unit in a hundred is off by 0.1
FINITE_VARIANCE = 0.5  # the k-hat beyond which the ratios' scatter understates their error
HEAVY = 1.5  # the factor that is then allowed for
FLAT = 1e-6  # ratios that differ by less differ by rounding
AT_ONCE = 128  # units whose tails are fitted together, within the cache


def good_khat(draws: Array | int) -> Array:
    """The largest k-hat at which so many draws can be trusted (Vehtari et al. 2024)."""
    return np.minimum(1 - 1 / np.log10(draws), KHAT_LIMIT)


@dataclass(frozen=True, eq=False)
class Estimates:
    """For each unit: its log predictive density, error, Pareto shape and number of draws."""

    elpd: Array
    error: Array
    khat: Array
    draws: Array

    @property
    def risk(self) -> Array:
        """The error, with an allowance for a heavy tail."""
        return self.error * np.where(self.khat > FINITE_VARIANCE, HEAVY, 1)

    def within(self, error: Array | float) -> Array:
        return (self.risk <= error) & (self.khat <= good_khat(self.draws))

    def take(self, chosen: Array) -> "Estimates":
        return Estimates(*(x[chosen] for x in vars(self).values()))

    def put(self, chosen: Array, other: "Estimates") -> None:
        for own, new in zip(vars(self).values(), vars(other).values(), strict=True):
            own[chosen] = new


def _smoothed(tail: Array) -> tuple[Array, Array]:
    """What Pareto smoothing adds to the sum of each row, which ascends to one, and k-hat."""
    cutoff, tail = tail[:, :1], tail[:, 1:]
    # Repeated draws tie with the cutoff, where the fit needs a positive excess.
    fitted, shape = pareto_tails(np.maximum(tail - cutoff, 1e-6 * (1 - cutoff)))
    gain = np.nan_to_num(np.sum(np.minimum(cutoff + fitted, 1) - tail, axis=1))
    khat = np.where(1 - cutoff[:, 0] < FLAT, 0.0, np.nan_to_num(shape, nan=np.inf))
    # The fit's prior would only make a light tail heavier, and over many units that adds up.
    return gain * (khat > FINITE_VARIANCE), khat


def _relative_error(sums: Array, counts: Array) -> Array:
    """Of a mean, from its sums (..., groups) over independent groups of so many draws."""
    shares = sums / sums.sum(axis=-1, keepdims=True) - counts / counts.sum()
    return np.sqrt(np.sum(shares**2, axis=-1) * GROUPS / (GROUPS - 1))


class Tally:
    """Sums and the largest of each unit's log ratios, so memory does not grow with the draws."""

    def __init__(self, units: int) -> None:
        self.draws = 0
        self._counts, self._top = np.zeros(GROUPS), np.full(units, -np.inf)
        # The ratios are summed in each group, and their squares in the last column.
        self._sums, self._tail = np.zeros((units, GROUPS + 1)), np.empty((units, 0))

    def add(self, logs: Array, groups: Array) -> None:
        """Take in log ratios ``(draws, units)``, and the group of each draw."""
        top = np.maximum(self._top, logs.max(axis=0))
        self._sums *= np.exp(self._top - top)[:, None] ** np.r_[np.ones(GROUPS), 2]
        self._top, ratios = top, np.exp(logs - top)
        self._sums[:, :-1] += (summing(groups, GROUPS) @ ratios).T
        self._sums[:, -1] += np.einsum("ij,ij->j", ratios, ratios)
        self._counts += np.bincount(groups, minlength=GROUPS)
        self.draws, tail = self.draws + len(logs), np.hstack([self._tail, logs.T])
        # The tail grows as the root of the draws, so what is dropped now is not wanted later.
        if tail.shape[1] > (kept := tail_length(max(self.draws, 1000)) + 20):
            tail.partition(-kept, axis=1)
        self._tail = tail[:, -kept:].copy()

    def keep(self, chosen: Array) -> None:
        self._sums, self._top, self._tail = (x[chosen] for x in (self._sums, self._top, self._tail))

    def estimates(self) -> Estimates:
        """The error is that of independent draws, or that between groups if it is larger."""
        tail = np.sort(self._tail, axis=1)[:, -tail_length(self.draws) - 1 :]
        tail, total = np.exp(tail - self._top[:, None]), self._sums[:, :-1].sum(axis=1)
        parts = [_smoothed(tail[i : i + AT_ONCE]) for i in range(0, len(tail), AT_ONCE)]
        gain, khat = (np.concatenate(x) for x in zip(*parts, strict=True))
        error = np.maximum(
            np.sqrt(np.abs(self._sums[:, -1] / total**2 - 1 / self.draws)),
            _relative_error(self._sums[:, :-1], self._counts),
        )
        elpd = np.log(self.draws / (total + gain)) - self._top
        return Estimates(
            elpd, np.nan_to_num(error, nan=np.inf), khat, np.full(khat.size, self.draws)
        )


def bridged(ratios: Array, groups: Sequence[Array]) -> tuple[float, float]:
    """The log predictive density and its error, by Meng and Wong's (1996) bridge.

    The log ratios are those at draws of the posterior with the unit, and without it.
    """
    log_ratio, behind, ahead = bridge(ratios[1], ratios[0])
    if np.isnan(log_ratio):
        return np.nan, np.inf
    errors = [
        max(x.std() * x.size**0.5, _relative_error(np.bincount(own, x), np.bincount(own)))
        for x, own in zip((softmax(ahead), softmax(behind)), groups, strict=True)
    ]
    # Draws that do not overlap may have even weights, whose scatter then shows nothing.
    # The variance that the overlap allows is Bennett's (1976).
    by_overlap = np.sqrt(max(1 / np.exp(ahead).mean() - 2, 0) / ahead.size)
    return -log_ratio, float(max(np.hypot(*errors), by_overlap))
