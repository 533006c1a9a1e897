"""What a search found: the one list of a density's peaks, regular or not."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice

import numpy as np
from scipy.special import softmax

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import MAX_DENSE
from pymc_normality._optimize.bounds import Bounds
from pymc_normality._optimize.mode import Mode
from pymc_normality._optimize.peaks import OPTIONS, PeakFinder, plateau_around, stripped
from pymc_normality._optimize.regularity import Cause, Irregularity
from pymc_normality._optimize.starts import SearchHints

NEGLIGIBLE = 1e-4  # a peak with a smaller share of the mass changes no probability we report


def with_mass(peaks: list[Mode]) -> list[Mode]:
    """The first of these peaks, and the others that have any mass."""
    floor = max((peak.log_mass for peak in peaks), default=0) + np.log(NEGLIGIBLE)
    return peaks[:1] + [peak for peak in peaks[1:] if peak.log_mass > floor]


@dataclass(frozen=True, eq=False)
class ModeSearch:
    """The outcome of a search.

    Attributes
    ----------
    density : Density
        The density that was searched, fenced where its coordinates wrap round or overflow.
    start : array of shape (size,)
        Where the search began.
    hints : SearchHints
    bounds : Bounds
    modes : list of Mode
        The regular modes that have any mass, the highest first.
    irregularity : Irregularity or None
        Why the highest point is not a regular mode, if it is not.
    other_irregularities : list of Irregularity
        Other irregular places: lower ones, and funnels, which are high but hold no mass.
    unrefined : list of arrays of shape (size,)
        Where further climbs ended, which were not polished since they looked like one of those.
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
        """The mode of the Laplace approximation."""
        return None if self.irregularity or not self.modes else self.modes[0]

    @property
    def irregularities(self) -> list[Irregularity]:
        """All the irregular places."""
        return (
            [self.irregularity, *self.other_irregularities]
            if self.irregularity
            else self.other_irregularities
        )

    @cached_property
    def peak_finder(self) -> PeakFinder:
        """With no regular mode, peaks are those of a slice across any funnel or endless scale."""
        running = [x for x in self.irregularities if x.cause.is_runaway and not self.modes]
        named = np.isin(np.arange(self.start.size), [i for x in running for i in x.coordinates])
        held = named | (self.hints.transformed & bool(running))
        return PeakFinder(self.density, self.start, held, named, self.hints.spiky)

    @cached_property
    def _surveyed(self) -> tuple[list[Mode], bool]:
        ends = [x for x in self.irregularities if not (x.cause.is_runaway and self.modes)]
        if self.mode:  # a place that cannot be examined is no peak beside one that can
            ends = [x for x in ends if x.cause not in (Cause.OVERFLOW, Cause.UNCONVERGED)]
        if not ends or self.start.size > MAX_DENSE:
            return self.modes, not ends
        with np.errstate(all="ignore"):
            points = np.array([*(x.point for x in ends), *self.unrefined])
            found, complete = self.peak_finder.peaks_from(
                points, self.modes + self.negligible_modes
            )
        return with_mass(self.modes + found), complete

    @property
    def peaks(self) -> list[Mode]:
        """The regular modes, and then a normal for each kink, flat top, edge or ridge with mass."""
        return self._surveyed[0]

    @property
    def has_all_peaks(self) -> bool:
        """Whether nothing suggests that ``peaks`` lacks one."""
        return self.complete and not self.unscanned and self._surveyed[1]

    @property
    def shares(self) -> Array:
        """Each peak's share of the mass, by Laplace's method."""
        return softmax([peak.log_mass for peak in self.peaks]) if self.peaks else np.zeros(0)

    @cached_property
    def plateaus(self) -> list[Mode]:
        """Wide, low normals under the peaks, where those stand on mass that has no maximum."""
        # The proposals' own tails follow a scale, and concave coordinates have no plateau.
        if self.density.concave or (self.hints.concave | self.hints.transformed).all():
            return []
        with np.errstate(all="ignore"):
            found = [
                plateau_around(self.density, peak, self.hints.transformed) for peak in self.peaks
            ]
        return with_mass([*self.peaks[:1], *filter(None, found)])[1:]

    @property
    def may_gain_peaks(self) -> bool:
        """Whether the list could have a gap that is not yet admitted."""
        has_one = self.density.concave or self.hints.concave.all()
        return bool(self.peaks) and self.has_all_peaks and not has_one

    def new_peak_points(self, starts: Array) -> list[Array]:
        """Where climbs from these points end, if that is on no known peak and down no known funnel.

        This is how later steps, whose draws go where the search did not, add to the list.
        """
        if not (len(starts) and self.may_gain_peaks):
            return []
        with np.errstate(all="ignore"):
            known = self.peaks + self.negligible_modes
            starts = np.vstack([starts, stripped(self.density, starts, self.peaks[0])])
            points = self.peak_finder.ends_apart(starts, known)
            for end in (x for x in self.other_irregularities if x.cause.is_runaway and self.modes):
                axis, top = end.coordinates[0], self.modes[0].point
                way = (points[:, axis] - top[axis]) / (end.point[axis] - top[axis])
                points = points[np.abs(way) < 0.25]
            return list(islice(self.peak_finder.distinct(points, known), OPTIONS.most))
