"""Look for modes that the screen missed, before NUTS runs and after, at a limited cost."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar

import numpy as np

from pymc_normality._core import budget
from pymc_normality._core.density import Array
from pymc_normality._importance.proposals.mixture import first_proposal
from pymc_normality._importance.weighted_draws import HEAVIEST, weighted_draws
from pymc_normality._laplace.approximation import Approximation
from pymc_normality._laplace.fit import Fit
from pymc_normality._laplace.new_modes import new_peaks_from, with_peaks
from pymc_normality._nuts.modes import (
    UNDIVIDED,
    PosteriorParts,
    partition_posterior,
)
from pymc_normality._nuts.work import first_run_work
from pymc_normality._optimize.mode_search import ModeSearch

# Weighted draws look for further modes first, since a chain passes a narrow mode by where a weight
# shows it. They are as many as stand behind corrected draws, unless that is too much work.
MIN_SEARCH_DRAWS = 128
MAX_SEARCH_DRAWS = 8192
SEARCH_WORK = 5e8  # half a second
# Outlying draws are looked for among so many, of which some are in a mode with 1% of the mass.
INSPECTED_DRAWS = 400
# Shares of the work of a first run of nutpie: for ascents from such draws, and for a new peak once
# one is known to be there.
ASCENT_SHARE = 0.1
NEW_PEAK_SHARE = 0.4
SEARCH_TIME = 0.2  # for either, as a share of the time that is left
UNEXAMINED_PEAK = (
    "There is a further peak, whose mass the draws may lack, since it took too long to examine. "
    "Run pmn.diagnose to learn of it, and pass that report to pmn.sample."
)

T = TypeVar("T")


class FurtherModes:
    """The search for modes that the screen missed, within a share of the work of NUTS itself.

    Attributes
    ----------
    approximation : Approximation
        With the modes that have been found so far.
    is_finished : bool
        False if the screen's search or a step of this one was interrupted.
    has_unexamined_peak : bool
        Whether a new peak was met, but could not be given its share of the draws.
    """

    def __init__(self, approximation: Approximation, rng: np.random.Generator) -> None:
        self.approximation = approximation
        self.is_finished = not approximation.is_unfinished
        self.has_unexamined_peak = False
        self._rng = rng
        self._nutpie_work = first_run_work(approximation.fit.posterior)

    def _within(self, share: float, step: Callable[[], T]) -> T | None:
        """The result of a step, or None if it would take more than this share of nutpie's work."""
        ceiling = share * self._nutpie_work
        with suppress(budget.OutOfTime), budget.portion(ceiling=ceiling, time_share=SEARCH_TIME):
            return step()
        self.is_finished = False
        return None

    def partition(self, complete: bool) -> PosteriorParts:
        """``partition_posterior`` for the modes so far, or no partition if that takes too long."""
        fit = self.approximation.fit
        if self.approximation.is_unfinished:
            return UNDIVIDED
        partition = self._within(NEW_PEAK_SHARE, lambda: partition_posterior(fit, complete))
        if partition is None and len(fit.search_with_mass[0].modes) > 1:
            self.has_unexamined_peak = True
        return partition or UNDIVIDED

    def gains_from_weights(self) -> bool:
        """Add any mode that weighted draws lead to, and return whether there was one."""
        return self._gains_from(partial(_starts_from_weighted_draws, rng=self._rng))

    def gains_from_chains(self, chains: Array) -> bool:
        """The same for the draws ``(chains, draws, size)`` of NUTS."""
        return self._gains_from(partial(_starts_from_chains, chains=chains))

    def _gains_from(self, starts: Callable[[Fit], Array]) -> bool:
        """Ascend from a fit's starts, add any new mode, and return whether there was one."""
        fit = self.approximation.fit

        def ascend() -> Array:
            if not fit.search_with_mass[0].may_gain_peaks:
                return np.empty(0)
            return new_peaks_from(fit, starts(fit))

        peaks = self._within(ASCENT_SHARE, ascend) if self.is_finished else None
        if peaks is None or not peaks.size:
            return False
        extended = self._within(
            NEW_PEAK_SHARE, lambda: with_peaks(self.approximation, peaks, self._rng)
        )
        self.has_unexamined_peak |= not self.is_finished
        self.approximation = extended or self.approximation
        return extended is not None


def _outlying(mode_search: ModeSearch, points: Array) -> Array:
    """The few of the points ``(points, size)`` that lie furthest from their nearest peak."""
    distances = [
        np.abs((points - peak.point) / peak.normal.sd).max(axis=1) for peak in mode_search.peaks
    ]
    return points[np.argsort(-np.min(distances, axis=0))[:HEAVIEST]]


def _starts_from_weighted_draws(fit: Fit, rng: np.random.Generator) -> Array:
    """Starts ``(starts, coordinates)`` for new modes: the heavy and the outlying weighted draws.

    The coordinates are those of ``fit.search_with_mass``. The outlying draws are needed because a
    mode that the proposal happens to cover has no heavy draws, but must have chains all the same.
    """
    mode_search, _ = fit.search_with_mass
    density = mode_search.density
    affordable = SEARCH_WORK / (density.cost + density.size**2 / 8)
    count = int(np.clip(affordable, MIN_SEARCH_DRAWS, MAX_SEARCH_DRAWS))
    draws = weighted_draws(density, first_proposal(mode_search, rng), rng, count)
    resampled = rng.choice(
        draws.points, INSPECTED_DRAWS, p=draws.truncated_weights(MIN_SEARCH_DRAWS // 4)
    )
    heavy = draws.heavy_among(draws)
    return np.vstack([heavy, _outlying(mode_search, np.unique(resampled, axis=0))])


def _starts_from_chains(fit: Fit, chains: Array) -> Array:
    """Starts ``(starts, coordinates)`` for new modes: the chains' ends, and their outlying draws.

    ``chains`` has the shape ``(chains, draws, size)``. The coordinates are those of
    ``fit.search_with_mass``.
    """
    mode_search, coordinates = fit.search_with_mass
    points = chains[..., coordinates]
    stride = max(points[..., 0].size // INSPECTED_DRAWS, 1)
    inspected = points[:, ::stride].reshape(-1, coordinates.size)
    return np.vstack([points[:, -1], _outlying(mode_search, inspected)])
