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

# Limits on the Monte Carlo error of one unit's log predictive density.
TARGET_ERROR = 0.025  # a quarter of the 0.1 by which ``loo`` says that a unit may be off
ACCEPTED_ERROR = 0.03  # accepted from many draws, since still more would be expensive
MAX_ERROR = 0.04  # from here on, more than one unit in a hundred is off by 0.1

FINITE_VARIANCE_KHAT = 0.5  # beyond this the ratios' scatter understates their error
HEAVY_TAIL_FACTOR = 1.5  # the error is then multiplied by this
FLAT_TAIL = 1e-6  # ratios that differ by a smaller share differ only by rounding
UNITS_PER_TAIL_FIT = 128  # so many tails are fitted together, and still fit in the cache
# A tally keeps a tail that is long enough for at least so many draws, and some spare ratios.
MIN_TAIL_DRAWS = 1000
SPARE_TAIL = 20


def good_khat(draws: Array | int) -> Array:
    """The largest k-hat at which so many draws can be trusted (Vehtari et al. 2024)."""
    return np.minimum(1 - 1 / np.log10(draws), KHAT_LIMIT)


@dataclass(frozen=True, eq=False)
class Estimates:
    """The leave-one-out estimates of some units.

    Attributes
    ----------
    elpd : array of shape (units,)
        The log predictive density of each unit given the others.
    error : array of shape (units,)
        Its Monte Carlo standard error. It is infinite for an estimate that is known to be wrong.
    khat : array of shape (units,)
        The Pareto shape of the tail of the importance ratios.
    draws : integer array of shape (units,)
        The number of draws behind each estimate.
    """

    elpd: Array
    error: Array
    khat: Array
    draws: Array

    @property
    def inflated_error(self) -> Array:
        """The error, with an allowance where the tail is heavy, of shape ``(units,)``."""
        return self.error * np.where(self.khat > FINITE_VARIANCE_KHAT, HEAVY_TAIL_FACTOR, 1)

    def within(self, error: Array | float) -> Array:
        """A mask of the units whose inflated error is at most ``error`` and whose k-hat is good."""
        return (self.inflated_error <= error) & (self.khat <= good_khat(self.draws))

    def take(self, chosen: Array) -> "Estimates":
        """The estimates of the units that a mask or an array of indices chooses."""
        return Estimates(*(field[chosen] for field in vars(self).values()))

    def put(self, chosen: Array, other: "Estimates") -> None:
        """Overwrite the estimates of the chosen units with ``other``, in place."""
        for field, new in zip(vars(self).values(), vars(other).values(), strict=True):
            field[chosen] = new


def _smooth_tails(tail: Array) -> tuple[Array, Array]:
    """Fit a generalised Pareto distribution to the largest ratios of each unit.

    Parameters
    ----------
    tail : array of shape (units, tail length + 1)
        The ratios in ascending order, scaled so that the last is one. The first is the cutoff.

    Returns
    -------
    correction : array of shape (units,)
        What smoothing adds to the sum of the ratios. It is zero unless the tail is heavy.
    khat : array of shape (units,)
    """
    cutoff = tail[:, :1]
    tail = tail[:, 1:]
    # Repeated draws tie with the cutoff, where the fit needs a positive excess.
    smoothed, shape = pareto_tails(np.maximum(tail - cutoff, 1e-6 * (1 - cutoff)))
    correction = np.nan_to_num(np.sum(np.minimum(cutoff + smoothed, 1) - tail, axis=1))
    khat = np.where(1 - cutoff[:, 0] < FLAT_TAIL, 0.0, np.nan_to_num(shape, nan=np.inf))
    # The fit's prior would only make a light tail heavier, and over many units that adds up.
    return correction * (khat > FINITE_VARIANCE_KHAT), khat


def _error_between_segments(sums: Array, counts: Array) -> Array:
    """The relative standard error of a mean, from independent segments of the draws.

    ``sums``, of shape ``(..., segments)``, is the sum over each segment, and ``counts``, of shape
    ``(segments,)``, its number of draws. The result has the shape ``(...)``.
    """
    excess = sums / sums.sum(axis=-1, keepdims=True) - counts / counts.sum()
    return np.sqrt(np.sum(excess**2, axis=-1) * GROUPS / (GROUPS - 1))


class Tally:
    """A running summary of the importance ratios of some units.

    It keeps only their sums and their tails, so its memory hardly grows with the draws.

    Attributes
    ----------
    draws : int
        The number of draws that have been added.
    """

    def __init__(self, units: int) -> None:
        self.draws = 0
        self._counts = np.zeros(GROUPS)  # of the draws in each segment
        self._log_max = np.full(units, -np.inf)  # the sums are relative to this largest ratio
        # The ratios are summed in each segment, and their squares in the last column.
        self._sums = np.zeros((units, GROUPS + 1))
        self._log_tail = np.empty((units, 0))

    def add(self, log_ratios: Array, segments: Array) -> None:
        """Add log ratios ``(draws, units)``, given each draw's segment of a chain ``(draws,)``."""
        log_max = np.maximum(self._log_max, log_ratios.max(axis=0))
        powers = np.r_[np.ones(GROUPS), 2]
        self._sums *= np.exp(self._log_max - log_max)[:, None] ** powers
        self._log_max = log_max

        ratios = np.exp(log_ratios - log_max)
        self._sums[:, :-1] += (summing(segments, GROUPS) @ ratios).T
        self._sums[:, -1] += np.einsum("ij,ij->j", ratios, ratios)
        self._counts += np.bincount(segments, minlength=GROUPS)
        self.draws += len(log_ratios)

        # The tail grows as the root of the draws, so what is dropped now is not wanted later.
        tail = np.hstack([self._log_tail, log_ratios.T])
        kept = tail_length(max(self.draws, MIN_TAIL_DRAWS)) + SPARE_TAIL
        if tail.shape[1] > kept:
            tail.partition(-kept, axis=1)
        self._log_tail = tail[:, -kept:].copy()

    def keep(self, chosen: Array) -> None:
        """Forget all units but those that ``chosen`` selects, which is a mask or holds indices."""
        self._sums = self._sums[chosen]
        self._log_max = self._log_max[chosen]
        self._log_tail = self._log_tail[chosen]

    def estimates(self) -> Estimates:
        """The Pareto-smoothed estimates from the draws so far.

        The error is that of independent draws, or that between segments if it is larger.
        """
        tail = np.sort(self._log_tail, axis=1)[:, -tail_length(self.draws) - 1 :]
        tail = np.exp(tail - self._log_max[:, None])
        total = self._sums[:, :-1].sum(axis=1)
        fits = [
            _smooth_tails(tail[start : start + UNITS_PER_TAIL_FIT])
            for start in range(0, len(tail), UNITS_PER_TAIL_FIT)
        ]
        correction, khat = (np.concatenate(parts) for parts in zip(*fits, strict=True))
        error = np.maximum(
            np.sqrt(np.abs(self._sums[:, -1] / total**2 - 1 / self.draws)),
            _error_between_segments(self._sums[:, :-1], self._counts),
        )
        elpd = np.log(self.draws / (total + correction)) - self._log_max
        return Estimates(
            elpd, np.nan_to_num(error, nan=np.inf), khat, np.full(khat.size, self.draws)
        )


def bridge_estimate(log_ratios: Array, segments: Sequence[Array]) -> tuple[float, float]:
    """One unit's log predictive density and its error, by bridge sampling (Meng and Wong 1996).

    Parameters
    ----------
    log_ratios : array of shape (2, draws)
        The unit's log ratios at draws of the posterior with it, and of that without it.
    segments : two integer arrays of shape (draws,)
        The segment of a chain that each of those draws came from.

    Returns
    -------
    elpd, error : float
        They are NaN and infinite if the bridge does not converge.
    """
    log_ratio, terms_without, terms_with = bridge(log_ratios[1], log_ratios[0])
    if np.isnan(log_ratio):
        return np.nan, np.inf
    errors = []
    for terms, labels in zip((terms_with, terms_without), segments, strict=True):
        weights = softmax(terms)
        if_independent = weights.std() * weights.size**0.5
        between = _error_between_segments(np.bincount(labels, weights), np.bincount(labels))
        errors.append(max(if_independent, between))
    # Draws that do not overlap may have even weights, whose scatter then shows nothing.
    # The variance that the overlap allows is Bennett's (1976).
    by_overlap = np.sqrt(max(1 / np.exp(terms_with).mean() - 2, 0) / terms_with.size)
    return -log_ratio, float(max(np.hypot(*errors), by_overlap))
