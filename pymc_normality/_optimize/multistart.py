"""Search a density for its modes, from many starts.

One ascent is made from the model's start. Then each *sweep* runs L-BFGS from a batch of fresh
starts, and refines those end points that belong to no known mode. The search is complete once a
sweep adds nothing.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_normality._core import budget
from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal
from pymc_normality._optimize import peaks
from pymc_normality._optimize.bounds import Bounds, within_half_a_turn
from pymc_normality._optimize.lbfgs import lbfgs
from pymc_normality._optimize.mode import FailedAscent, Mode
from pymc_normality._optimize.mode_search import ModeSearch, with_mass
from pymc_normality._optimize.profile import Tail
from pymc_normality._optimize.refine import LOOSE, TIGHT, Tolerances, refine_mode
from pymc_normality._optimize.regularity import Cause, Irregularity, explain, plateau_under
from pymc_normality._optimize.runaway import KnownSlices, funnel_ahead
from pymc_normality._optimize.scan import highest_peaks, multimodal_coordinates
from pymc_normality._optimize.starts import (
    FIRST_PAIRS,
    SearchHints,
    first_start,
    usable,
    varied_starts,
)

MAX_REFINED = 6  # end points that are refined in each sweep
MAX_SWEEPS = 4
STALL_PER_COORDINATE = 0.1  # how far below the top an ascent among kinks may end, in log density
MIN_ENDS_FOR_SCAN = 4  # ascents that end away from the highest mode, before coordinates are scanned
SEED_MODES = 3  # the highest modes, about which a sweep's starts are placed
EXTRA_ITERATIONS = 200  # of L-BFGS for an end point that is about to be refined
# The longest first step of an ascent, as a share of its distance from the highest mode.
FIRST_STEP_SHARE = 0.3
FIRST_STEP_SHARE_ON_PEAK = 1e-5  # the same from a start on a peak, which the step must not leave
SHARED_SCAN_WORK = 0.2  # of the usual work of a scan, for each of several multimodal coordinates


@dataclass(frozen=True)
class SearchOptions:
    """How thoroughly to search. Lengths are in standard deviations of the highest mode.

    Attributes
    ----------
    tolerances : Tolerances
        Those to which a mode is refined.
    iterations : int
        Those of L-BFGS in a sweep.
    longest_first_step, growth : float
        The limit on L-BFGS's first step, and how many times longer than the last a step may be.
    same_level : float
        An end point whose log density is this near to an irregular place's is not refined.
    same_mode : float
        Two modes that are nearer than this count as one.
    max_failures : int
        Failed refinements in one sweep, after which it tries no more.
    """

    tolerances: Tolerances
    iterations: int
    longest_first_step: float
    growth: float
    same_level: float
    same_mode: float
    max_failures: int


TIGHT_SEARCH = SearchOptions(
    tolerances=TIGHT,
    iterations=60,
    longest_first_step=np.inf,
    growth=100.0,
    same_level=1e-3,
    same_mode=0.01,
    max_failures=2,
)
# For a gradient that is expensive, and more so at a wild point.
LOOSE_SEARCH = SearchOptions(
    tolerances=LOOSE,
    iterations=25,
    longest_first_step=3.0,
    growth=3.0,
    same_level=0.05,
    same_mode=0.1,
    max_failures=1,
)


class _Search:
    """The state of one search.

    Attributes
    ----------
    unbounded, density : Density
        The density as it was given, and truncated to the ``bounds`` that the first mode sets.
    modes : list of Mode
        All regular modes so far, the highest first.
    irregularities : list of Irregularity
        In the order in which they were met.
    distant_ends : array of shape (ends, size)
        Where ascents have ended away from the highest mode.
    unrefined, unscanned
        As in ``ModeSearch``.
    """

    def __init__(
        self, density: Density, start: Array, hints: SearchHints, options: SearchOptions
    ) -> None:
        self.unbounded = density
        self.density = density
        self.start = start
        self.hints = hints
        self.options = options
        self.bounds = Bounds.none(start.size)
        self.modes: list[Mode] = []
        self.irregularities: list[Irregularity] = []
        self.distant_ends = np.empty((0, start.size))
        self.unrefined: list[Array] = []
        self.unscanned: list[int] = []
        self._slices: KnownSlices = {}

    def unwound(self, points: Array, centre: Array) -> Array:
        """Return the points with their angles near the centre's; ascents may wind them round."""
        return within_half_a_turn(points, centre, self.hints.periodic)

    def at_known_mode(self, points: Array, logp: Array, most: int | None = None) -> Array:
        """Return which points ``(batch, size)`` belong to one of the ``most`` highest modes."""
        known = np.zeros(len(points), bool)
        for mode in self.modes[:most]:
            known |= peaks.near(self.unwound(points, mode.point), logp, [mode], self.hints.spiky)
        return known

    def refine(self, start: Array, basis: Array | None) -> Mode | FailedAscent:
        """Run ``refine_mode`` to this search's tolerances."""
        tolerances = self.options.tolerances
        if tolerances is not TIGHT:
            watch = partial(funnel_ahead, self.density, self.hints.transformed)
            return refine_mode(self.density, start, basis, tolerances=tolerances, watch=watch)
        if any(place.cause == Cause.KINK for place in self.irregularities):
            # Among kinks an ascent crawls for as long as it is allowed, and most end alike.
            rough = refine_mode(self.density, start, basis, tolerances=LOOSE)
            if isinstance(rough, FailedAscent):
                return rough
            start = rough.point
            basis = rough.normal.factor
        return refine_mode(self.density, start, basis, tolerances=tolerances)

    def record(self, result: Mode | FailedAscent) -> None:
        """Add the result of an ascent to the modes or to the irregular places."""
        scales = self.hints.transformed
        if isinstance(result, FailedAscent):
            from_model_start = replace(result, start=self.start)
            self.irregularities.append(
                explain(self.density, from_model_start, scales, self._slices)
            )
        elif plateau := plateau_under(self.density, result, self.start, scales):
            self.irregularities.append(plateau)
        elif not any(self._is_same_mode(result, mode) for mode in self.modes):
            if not self.modes:
                budget.raise_ceiling()
                self.bounds = Bounds.above(result.normal, scales & ~self.hints.periodic)
                self.density = self.bounds.around(self.unbounded)
            self.modes = sorted([*self.modes, result], key=lambda mode: -round(mode.logp, 6))
            if len(with_mass(self.modes)) > 1:  # NUTS alone would get their shares wrong
                budget.lift_ceiling()

    def _is_same_mode(self, new: Mode, known: Mode) -> bool:
        distance = np.linalg.norm(known.normal.whiten(self.unwound(new.point, known.point)))
        return bool(distance < self.options.same_mode + 5 * np.sqrt(known.noise))

    def starts(self, rng: np.random.Generator, sweep: int, most: int | None) -> Array:
        """Return the starts of the sweep with this index, of shape ``(starts, size)``.

        Later sweeps get more, and the first gets at most ``most``.
        """
        seeds = self.modes[:SEED_MODES]
        tops = [x.point for x in seeds or self.irregularities[:1]]
        pairs = FIRST_PAIRS * 3 ** min(sweep, 2)
        starts = varied_starts(self.start, self.hints, seeds, tops, pairs, rng)
        return starts if most is None else starts[: most * (1 + sweep)]

    def sweep(self, starts: Array, first_step_share: float = FIRST_STEP_SHARE) -> bool:
        """Run L-BFGS from starts ``(starts, size)``, and refine and record the new end points.

        Returns whether the sweep accounted for them. It has not if some that deserve refining are
        left over, and there are several modes.
        """
        options = self.options
        top = self.modes[0] if self.modes else None
        starts, _ = usable(self.density, starts, top.point if top else self.start)
        if not len(starts):
            return True
        basis = top.normal.factor if top else np.eye(self.start.size)
        ascend = partial(
            lbfgs,
            self.density,
            basis=basis,
            tolerance=LOOSE.gain,
            growth=options.growth,
            noise=top.noise if top else 0.0,
            arrived=self.at_known_mode,
        )
        distances = np.linalg.norm(top.normal.whiten(starts), axis=1) if top else 3.0
        first_step = np.minimum(first_step_share * distances, options.longest_first_step)
        points, logp = ascend(starts, iterations=options.iterations, first_step=first_step)
        at_top = self.at_known_mode(points, logp, most=1)
        self.distant_ends = np.vstack([self.distant_ends, points[~at_top]])

        unrefined = np.ones(len(points), dtype=bool)
        failures = 0
        for _ in range(MAX_REFINED):
            unrefined &= self._could_be_new_mode(points, logp)
            pending = unrefined & self._is_at_new_level(logp)
            if not pending.any() or failures >= options.max_failures or budget.current().left <= 0:
                break
            chosen = self._next_to_refine(logp, pending)
            # Mirror images of a few coordinates often coincide. One ascent stands for them all.
            copies = pending & (points == points[chosen]).all(axis=1)
            unrefined &= ~copies
            pending &= ~copies
            point, height = ascend(points[[chosen]], iterations=EXTRA_ITERATIONS if top else 0)
            if self.at_known_mode(point, height)[0]:  # it was only slow: spare the Hessians
                continue
            result = self.refine(point[0], basis)
            if isinstance(result, FailedAscent):
                failures += copies.sum()
            self.record(result)
        self.unrefined += list(points[unrefined])
        return not pending.any() or len(with_mass(self.modes)) <= 1

    def _could_be_new_mode(self, points: Array, logp: Array) -> Array:
        """Return which end points are at no known mode, and are high enough to matter."""
        highest = max((mode.logp for mode in self.modes), default=-np.inf)
        floor = highest - peaks.OPTIONS.depth - self.start.size
        return ~self.at_known_mode(points, logp) & (logp > floor)

    def _is_at_new_level(self, logp: Array) -> Array:
        """Return which log densities differ from that of every irregular place.

        The others are taken for the same plateau, ridge or kink, or for a mirror image of it.
        """
        is_new = np.ones(len(logp), dtype=bool)
        for place in self.irregularities:
            is_new &= np.abs(logp - place.logp) > self.options.same_level
        return is_new

    def _next_to_refine(self, logp: Array, pending: Array) -> int:
        """Return the index of the pending end point to refine next: usually the highest."""
        # With only funnels so far, the highest ends are the likeliest to be down one.
        only_funnels = all(place.cause == Cause.FUNNEL for place in self.irregularities)
        order = logp if only_funnels and not self.modes else -logp
        return int(np.argmin(np.where(pending, order, np.inf)))

    def sweep_from_peaks(self, starts: Array) -> bool:
        """Run ``sweep`` from starts on peaks, with a first step too short to leave them."""
        return self.sweep(starts, FIRST_STEP_SHARE_ON_PEAK)

    def scan_peaks(self) -> bool:
        """Scan any multimodal coordinates, sweep from their peaks, and answer as ``sweep`` does."""
        if not self.modes or len(self.distant_ends) < MIN_ENDS_FOR_SCAN:
            return True
        top = self.modes[0]
        visited = np.vstack([self.distant_ends, top.point])
        axes = multimodal_coordinates(self.density, top, visited)
        self.unscanned = axes
        if not axes:
            return True
        # Lines through the mode cover one coordinate's range, but not the plane of two.
        if len(axes) == 1:
            starts, is_fine_enough = highest_peaks(self.density, top, visited, axes[0], 1.0)
            if is_fine_enough:
                self.unscanned = []
        else:
            scans = [highest_peaks(self.density, top, visited, x, SHARED_SCAN_WORK) for x in axes]
            starts = np.vstack([points for points, _ in scans])
        return self.sweep_from_peaks(starts)

    def _reason_for_no_mode(self) -> Irregularity:
        """Return the irregular place that best explains why no regular mode was found."""
        # The first ascent is the best explained, since its start is known to be ordinary; but
        # another that came as high may have got past where the arithmetic failed it.
        first = self.irregularities[0]
        decisive = [x for x in self.irregularities if x.cause.rules_out_mode]
        decisive.sort(key=lambda place: place.tail is Tail.UNKNOWN)
        if first.cause == Cause.ROUNDING:  # which can also distort a Hessian
            decisive = [x for x in decisive if x.cause not in (Cause.DEGENERATE, Cause.KINK)]
        best = next((x for x in decisive if x.logp > first.logp - LOOSE_SEARCH.same_level), first)
        # Kinks that one ascent stalled beside make its Hessian unstable. Another may have hit them.
        floor = best.logp - STALL_PER_COORDINATE * self.start.size
        kinks = [x for x in decisive if x.cause == Cause.KINK and x.logp > floor]
        return kinks[0] if kinks and best.cause == Cause.DEGENERATE else best

    def result(self, complete: bool) -> ModeSearch:
        """Return what has been found, with all angles brought within their final bounds."""
        places = sorted(self.irregularities, key=lambda place: -place.logp)
        if self.modes:
            places = [
                x for x in places if not self.at_known_mode(x.point[None], np.array([x.logp]))[0]
            ]
            higher = [x for x in places if x.logp > self.modes[0].logp and x.cause != Cause.FUNNEL]
            main = higher[0] if higher else None
        else:
            main = self._reason_for_no_mode()

        modes = with_mass(self.modes)
        bounds = self.bounds
        if self.hints.periodic.any():
            tops = [mode.point for mode in modes] or [*(x.point for x in places), *self.unrefined]
            bounds = bounds.with_angles_cut(np.array(tops), self.hints.periodic)

        def unwound_mode(mode: Mode) -> Mode:
            point = self.unwound(mode.point, bounds.middle)
            if point is mode.point:
                return mode
            return replace(mode, normal=Normal(point, mode.normal.factor))

        def unwound_place(place: Irregularity) -> Irregularity:
            return replace(place, point=self.unwound(place.point, bounds.middle))

        return ModeSearch(
            bounds.around(self.unbounded),
            self.unwound(self.start, bounds.middle),
            self.hints,
            bounds,
            modes=[unwound_mode(mode) for mode in modes],
            irregularity=unwound_place(main) if main else None,
            other_irregularities=[unwound_place(x) for x in places if x is not main],
            unrefined=[self.unwound(point, bounds.middle) for point in self.unrefined],
            negligible_modes=[unwound_mode(mode) for mode in self.modes if mode not in modes],
            unscanned=self.unscanned,
            complete=complete,
        )


def search(
    density: Density,
    start: Array,
    rng: np.random.Generator,
    hints: SearchHints | None = None,
    *,
    basis: Array | None = None,
    most: int | None = None,
) -> ModeSearch:
    """Find the modes, sweeping with fresh starts while new ones turn up and the budget lasts.

    Parameters
    ----------
    start : array of shape (size,)
    basis : array of shape (size, size), optional
        A lower triangular matrix whose columns are the units of the first steps.
    most : int, optional
        The starts in the first sweep, where a gradient is too expensive for the usual two dozen.
        Giving it also loosens the tolerances.

    Raises
    ------
    NoStartError
        If no point is found at which the density and its gradient are finite.
    """
    hints = hints or SearchHints.none(start.size)
    with np.errstate(all="ignore"):
        start = first_start(density, start, hints.prior, rng)
        state = _Search(density, start, hints, TIGHT_SEARCH if most is None else LOOSE_SEARCH)
        state.record(state.refine(start, basis))
        if state.modes and (density.concave or hints.concave.all()):
            return state.result(complete=True)
        for point in hints.expected:
            state.sweep_from_peaks(point[None])
        for sweep in range(MAX_SWEEPS):
            modes_before = with_mass(state.modes)
            unscanned_before = state.unscanned
            starts_accounted = state.sweep(state.starts(rng, sweep, most))
            scan_accounted = state.scan_peaks()
            if budget.current().left <= 0 or (unscanned_before and state.unscanned):
                break
            if starts_accounted and scan_accounted and with_mass(state.modes) == modes_before:
                return state.result(complete=True)
        return state.result(complete=False)
