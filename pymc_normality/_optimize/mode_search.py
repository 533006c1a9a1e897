"""The result of a search for modes, which keeps the one list of a density's peaks."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice

import numpy as np
from scipy.special import softmax

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import MAX_DENSE
from pymc_normality._optimize.bounds import Bounds
from pymc_normality._optimize.mode import Mode
from pymc_normality._optimize.peaks import (
    OPTIONS,
    PeakFinder,
    plateau_around,
    without_explained_axes,
)
from pymc_normality._optimize.regularity import Cause, Irregularity
from pymc_normality._optimize.starts import SearchHints

NEGLIGIBLE = 1e-4  # a peak with a smaller share of the mass changes no probability we report
# The error in the log of each width of a normal that is fitted to a kink. It tends to be the same
# in all coordinates, so among hundreds of them it can make a heavy peak seem to have no mass.
ROUGH_WIDTH = 0.1
# A point is in a known funnel if its scale is this share of the way from the mode to that funnel.
FUNNEL_SHARE = 0.25


def log_mass_error(peaks: list[Mode]) -> float:
    """Return how far the differences between these peaks' Laplace log masses may be out."""
    return max((ROUGH_WIDTH * x.point.size for x in peaks if not x.is_regular), default=0.0)


def with_mass(peaks: list[Mode]) -> list[Mode]:
    """Return the first of these peaks, and those of the others whose mass is not negligible."""
    floor = max((peak.log_mass for peak in peaks), default=0) + np.log(NEGLIGIBLE)
    floor -= log_mass_error(peaks)
    return peaks[:1] + [peak for peak in peaks[1:] if peak.log_mass > floor]


@dataclass(frozen=True, eq=False)
class ModeSearch:
    """The modes that a search found, and the places where it found no regular one.

    Attributes
    ----------
    density : Density
        The density that was searched, truncated to the ``bounds``.
    start : array of shape (size,)
        Where the search began.
    hints : SearchHints
    bounds : Bounds
        They keep angles from wrapping round, and scales from overflowing.
    modes : list of Mode
        The regular modes that have any mass, the highest first.
    irregularity : Irregularity or None
        Why the highest point is not a regular mode, if it is not.
    other_irregularities : list of Irregularity
        Other irregular places: lower ones, and funnels, which are high but hold no mass.
    unrefined : list of arrays of shape (size,)
        Where further ascents ended that were not refined, mostly because they looked like one of
        those places.
    negligible_modes : list of Mode
        The regular modes whose mass is negligible.
    unscanned : list of int
        Coordinates with so many peaks that the search cannot have seen them all.
    complete : bool
        False if new modes were still turning up when the search stopped, or its budget was spent.
    """

    density: Density
    start: Array
    hints: SearchHints
    bounds: Bounds
    modes: list[Mode] = field(default_factory=list)
    irregularity: Irregularity | None = None
    other_irregularities: list[Irregularity] = field(default_factory=list)
    unrefined: list[Array] = field(default_factory=list)
    negligible_modes: list[Mode] = field(default_factory=list)
    unscanned: list[int] = field(default_factory=list)
    complete: bool = True

    @property
    def mode(self) -> Mode | None:
        """The mode of the Laplace approximation, or None if the highest point is irregular."""
        if self.irregularity or not self.modes:
            return None
        return self.modes[0]

    @property
    def irregularities(self) -> list[Irregularity]:
        """All the irregular places, with ``irregularity`` first."""
        if self.irregularity:
            return [self.irregularity, *self.other_irregularities]
        return self.other_irregularities

    @cached_property
    def peak_finder(self) -> PeakFinder:
        """The means to find further peaks.

        If there is no regular mode because a scale ran off, as down a funnel, then all scales are
        held fixed, and the peaks are those of the other coordinates.
        """
        runaways = [] if self.modes else [x for x in self.irregularities if x.cause.is_runaway]
        ran_off = np.isin(np.arange(self.start.size), [i for x in runaways for i in x.coordinates])
        held = (ran_off | self.hints.transformed) if runaways else ran_off
        return PeakFinder(self.density, self.start, held, ran_off, self.hints.spiky)

    @cached_property
    def _peaks_and_completeness(self) -> tuple[list[Mode], bool]:
        """The ``peaks``, and whether every irregular place that needs a normal has one."""
        places = self.irregularities
        if self.modes:
            places = [x for x in places if not x.cause.is_runaway]
        if self.mode:  # a place that cannot be examined is no peak beside one that can
            places = [x for x in places if x.cause not in (Cause.OVERFLOW, Cause.UNCONVERGED)]
        if not places:
            return self.modes, True
        if self.start.size > MAX_DENSE:
            return self.modes, False
        points = np.array([*(x.point for x in places), *self.unrefined])
        with np.errstate(all="ignore"):
            irregular_peaks, complete = self.peak_finder.peaks_from(
                points, self.modes + self.negligible_modes
            )
        return with_mass(self.modes + irregular_peaks), complete

    @property
    def peaks(self) -> list[Mode]:
        """The regular modes, and then a normal for each kink, flat top, edge or ridge with mass."""
        return self._peaks_and_completeness[0]

    @property
    def has_all_peaks(self) -> bool:
        """Whether nothing suggests that ``peaks`` lacks one."""
        return self.complete and not self.unscanned and self._peaks_and_completeness[1]

    @property
    def shares(self) -> Array:
        """Each peak's share of the mass by Laplace's method, of shape ``(peaks,)``."""
        return softmax([peak.log_mass for peak in self.peaks]) if self.peaks else np.zeros(0)

    @cached_property
    def plateaus(self) -> list[Mode]:
        """Wide, low normals under the peaks, where those stand on mass that has no maximum."""
        # The proposals' heavy tails follow a scale, and concave coordinates have no plateau.
        if self.density.concave or (self.hints.concave | self.hints.transformed).all():
            return []
        with np.errstate(all="ignore"):
            plateaus = [
                plateau_around(self.density, peak, self.hints.transformed) for peak in self.peaks
            ]
        return with_mass([*self.peaks[:1], *filter(None, plateaus)])[1:]

    @property
    def may_gain_peaks(self) -> bool:
        """Whether it is worth looking for more peaks.

        It is not if the density is concave, or if the list is empty or known to be incomplete.
        """
        is_unimodal = self.density.concave or self.hints.concave.all()
        return bool(self.peaks) and self.has_all_peaks and not is_unimodal

    def new_peak_points(self, starts: Array) -> list[Array]:
        """Ascend from some starts, and return one point on each new peak at which they end.

        This is how later steps, whose draws go where the search did not, add to the list.

        Parameters
        ----------
        starts : array of shape (starts, size)

        Returns
        -------
        list of arrays of shape (size,)
            The highest first. None of them is on a known peak or down a known funnel.
        """
        if not (len(starts) and self.may_gain_peaks):
            return []
        with np.errstate(all="ignore"):
            known = self.peaks + self.negligible_modes
            simplified = without_explained_axes(self.density, starts, self.peaks[0])
            points = self.peak_finder.new_end_points(np.vstack([starts, simplified]), known)
            points = self._outside_funnels(points)
            return list(islice(self.peak_finder.distinct(points, known), OPTIONS.max_peaks))

    def _outside_funnels(self, points: Array) -> Array:
        """Return those of the points ``(points, size)`` that have not followed a runaway scale."""
        if not self.modes:
            return points
        top = self.modes[0].point
        for place in self.other_irregularities:
            if place.cause.is_runaway:
                axis = place.coordinates[0]
                share = (points[:, axis] - top[axis]) / (place.point[axis] - top[axis])
                points = points[np.abs(share) < FUNNEL_SHARE]
        return points
