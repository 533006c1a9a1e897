"""Search a density from many starts for its modes."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest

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
from pymc_normality._optimize.runaway import funnel_ahead
from pymc_normality._optimize.scan import highest_peaks, multimodal_coordinates
from pymc_normality._optimize.starts import (
    SearchHints,
    first_start,
    jittered,
    mirrored,
    scattered,
    usable,
)

MAX_POLISHED = 6  # in each sweep
MAX_SWEEPS = 4
MIN_STRANDED = 4  # climbs that end away from the highest mode, before many peaks are looked for


@dataclass(frozen=True)
class SearchOptions:
    """How thoroughly to search. Lengths are in standard deviations of the highest mode.

    Attributes
    ----------
    precision : Tolerances
    iterations : int
        Of the climbs in a sweep.
    longest_first_step, growth : float
        The first step of a climb, and how many times longer than the last a later one may be.
    same_level : float
        A climb that ends this near the height of a dead end is not polished.
    same_mode : float
        Modes that are nearer are one.
    failures : int
        Dead ends in one sweep, after which no more climbs are polished.
    """

    precision: Tolerances
    iterations: int
    longest_first_step: float
    growth: float
    same_level: float
    same_mode: float
    failures: int


TIGHT_SEARCH = SearchOptions(TIGHT, 60, np.inf, 100.0, same_level=1e-3, same_mode=0.01, failures=2)
# Where a gradient is dear, and dearer still at a wild point.
LOOSE_SEARCH = SearchOptions(LOOSE, 25, 3.0, 3.0, same_level=0.05, same_mode=0.1, failures=1)


class _Search:
    """The state of one search."""

    def __init__(
        self, density: Density, start: Array, hints: SearchHints, options: SearchOptions
    ) -> None:
        self.density, self.start, self.hints, self.options = density, start, hints, options
        self.unbounded, self.bounds = density, Bounds.none(start.size)
        self.modes: list[Mode] = []
        self.irregularities: list[Irregularity] = []
        self.unrefined: list[Array] = []
        self.stranded = np.empty((0, start.size))  # where climbs ended away from the highest mode
        self.unscanned: list[int] = []

    def near(self, points: Array, logp: Array, most: int | None = None) -> Array:
        """Which points belong to a known mode, or to one of the ``most`` highest."""
        found = np.zeros(len(points), bool)
        for mode in self.modes[:most]:
            found |= peaks.near(self.turned(points, mode.point), logp, [mode], self.hints.spiky)
        return found

    def turned(self, points: Array, centre: Array) -> Array:
        """Until the search is over, angles are free to wind round."""
        return within_half_a_turn(points, centre, self.hints.periodic)

    def refine_mode(self, start: Array, basis: Array | None) -> Mode | FailedAscent:
        precision = self.options.precision
        if precision is TIGHT and any(end.cause == Cause.KINK for end in self.irregularities):
            # Among kinks an ascent crawls for as long as it is let, and most end alike.
            found = refine_mode(self.density, start, basis, precision=LOOSE)
            if isinstance(found, FailedAscent):
                return found
            start, basis = found.point, found.normal.factor
        watch = partial(funnel_ahead, self.density, self.hints.transformed)
        return refine_mode(
            self.density,
            start,
            basis,
            precision=precision,
            watch=None if precision is TIGHT else watch,
        )

    def record(self, found: Mode | FailedAscent) -> None:
        scales = self.hints.transformed
        if isinstance(found, FailedAscent):
            self.irregularities.append(
                explain(self.density, replace(found, start=self.start), scales)
            )
        elif plateau := plateau_under(self.density, found, self.start, scales):
            self.irregularities.append(plateau)
        elif not any(
            np.linalg.norm(mode.normal.whiten(self.turned(found.point, mode.point)))
            < self.options.same_mode + 5 * np.sqrt(mode.noise)
            for mode in self.modes
        ):
            if not self.modes:
                self.bounds = Bounds.above(found.normal, scales & ~self.hints.periodic)
                self.density = self.bounds.around(self.unbounded)
            self.modes = sorted([*self.modes, found], key=lambda mode: -round(mode.logp, 6))

    def starts(self, rng: np.random.Generator, sweep: int, most: int | None) -> Array:
        """Mirror images of the peaks, around the modes, from the prior, and around the start.

        They are taken in turn from each kind, so that ``most`` of them are still varied.
        """
        hints, breadth = self.hints, 3 * 3 ** min(sweep, 2)
        tops = [x.point for x in self.modes[:3] or self.irregularities[:1]]
        kinds = [mirrored(point, hints.transformed, rng) for point in tops]
        kinds += [scattered(mode, rng) for mode in self.modes[:3]]
        kinds += [hints.prior(breadth + 1)] if hints.prior else []
        kinds += [jittered(self.start, rng, breadth)]
        starts = np.array([x for turn in zip_longest(*kinds) for x in turn if x is not None])
        if self.modes and hints.concave.any():
            starts[:, hints.concave] = self.modes[0].point[hints.concave]
        if self.modes:
            starts = starts[(starts != self.modes[0].point).any(axis=1)]
        return starts[: most and most * (1 + sweep)]

    def sweep(self, starts: Array, stride: float = 0.3) -> bool:
        """Climb from the starts and polish the best new ends; say if all were accounted for.

        The first step goes at most ``stride`` of the distance to the highest mode.
        """
        options, size, top = self.options, self.start.size, self.modes[0] if self.modes else None
        starts, _ = usable(self.density, starts, top.point if top else self.start)
        if not len(starts):
            return True
        basis = top.normal.factor if top else np.eye(size)
        ascend = partial(
            lbfgs,
            self.density,
            basis=basis,
            tolerance=LOOSE.gain,
            growth=options.growth,
            noise=top.noise if top else 0.0,
            arrived=self.near,
        )
        distances = np.linalg.norm(top.normal.whiten(starts), axis=1) if top else 3.0
        first_step = np.minimum(stride * distances, options.longest_first_step)
        points, logp = ascend(starts, iterations=options.iterations, first_step=first_step)
        at_top = self.near(points, logp, most=1)
        self.stranded = np.vstack([self.stranded, points[~at_top]])

        left, failures = np.ones(len(points), dtype=bool), 0
        for _ in range(MAX_POLISHED):
            highest = max((mode.logp for mode in self.modes), default=-np.inf)
            left &= ~self.near(points, logp) & (logp > highest - peaks.OPTIONS.depth - size)
            pending = left.copy()
            for (
                end
            ) in self.irregularities:  # the same plateau, ridge or kink, or a mirror image of it
                pending &= np.abs(logp - end.logp) > options.same_level
            if not pending.any() or failures == options.failures or budget.current().left <= 0:
                break
            # With no mode yet, the highest ends are the likeliest to be down a funnel.
            only_funnels = all(end.cause == Cause.FUNNEL for end in self.irregularities)
            order = logp if only_funnels and not self.modes else -logp
            best = int(np.argmin(np.where(pending, order, np.inf)))
            left[best] = pending[best] = False
            point, height = ascend(points[[best]], iterations=200 if top else 0)
            if self.near(point, height)[0]:  # it was only slow: spare the Hessians
                continue
            found = self.refine_mode(point[0], basis)
            failures += isinstance(found, FailedAscent)
            self.record(found)
        self.unrefined += list(points[left])
        return not pending.any() or len(with_mass(self.modes)) <= 1

    def visit(self, starts: Array) -> bool:
        """Sweep from points that lie on peaks, which the first step must not leave."""
        return self.sweep(starts, stride=1e-5)

    def scan_peaks(self) -> bool:
        """Sweep from the peaks along any multimodal coordinates, and answer as ``sweep``."""
        if not self.modes or len(self.stranded) < MIN_STRANDED:
            return True
        top, visited = self.modes[0], np.vstack([self.stranded, self.modes[0].point])
        axes = multimodal_coordinates(self.density, top, visited)
        # Lines through the mode cover one coordinate's range, but not the plane of two.
        share = 1.0 if len(axes) == 1 else 0.2
        scans = [highest_peaks(self.density, top, visited, axis, share) for axis in axes]
        self.unscanned = [] if len(axes) == 1 and scans[0][1] else axes
        return not axes or self.visit(np.vstack([starts for starts, _ in scans]))

    def mode_search(self, complete: bool) -> ModeSearch:
        ends = sorted(self.irregularities, key=lambda end: -end.logp)
        if self.modes:
            ends = [e for e in ends if not self.near(e.point[None], np.array([e.logp]))[0]]
            higher = [e for e in ends if e.logp > self.modes[0].logp and e.cause != Cause.FUNNEL]
            worst = higher[0] if higher else None
        else:
            # The first ascent is the best explained, since its start is known to be ordinary; but
            # another that came as high may have got past where the arithmetic failed it.
            first = self.irregularities[0]
            known = [e for e in self.irregularities if e.cause.rules_out_mode]
            known.sort(key=lambda end: end.tail is Tail.UNKNOWN)
            if first.cause == Cause.ROUNDING:  # which can also bend a Hessian
                known = [e for e in known if e.cause not in (Cause.DEGENERATE, Cause.KINK)]
            worst = next((e for e in known if e.logp > first.logp - LOOSE_SEARCH.same_level), first)
        modes, bounds = with_mass(self.modes), self.bounds
        if self.hints.periodic.any():
            tops = [mode.point for mode in modes] or [*(x.point for x in ends), *self.unrefined]
            bounds = bounds.cutting(np.array(tops), self.hints.periodic)

        def moved(mode: Mode) -> Mode:
            point = self.turned(mode.point, bounds.middle)
            return (
                mode
                if point is mode.point
                else replace(mode, normal=Normal(point, mode.normal.factor))
            )

        def inside(end: Irregularity) -> Irregularity:
            return replace(end, point=self.turned(end.point, bounds.middle))

        return ModeSearch(
            bounds.around(self.unbounded),
            self.turned(self.start, bounds.middle),
            self.hints,
            bounds,
            modes=list(map(moved, modes)),
            irregularity=worst and inside(worst),
            other_irregularities=[inside(end) for end in ends if end is not worst],
            unrefined=[self.turned(point, bounds.middle) for point in self.unrefined],
            negligible_modes=[moved(mode) for mode in self.modes if mode not in modes],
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
    basis : array, optional
        The units of the first steps.
    most : int, optional
        The starts in the first sweep, where a gradient is too dear for the usual two dozen.
    """
    hints = hints or SearchHints.none(start.size)
    with np.errstate(all="ignore"):
        start = first_start(density, start, hints.prior, rng)
        state = _Search(density, start, hints, TIGHT_SEARCH if most is None else LOOSE_SEARCH)
        state.record(state.refine_mode(start, basis))
        if state.modes and (density.concave or hints.concave.all()):
            return state.mode_search(complete=True)
        for point in hints.expected:
            state.visit(point[None])
        for sweep in range(MAX_SWEEPS):
            known, hopeless = with_mass(state.modes), state.unscanned
            accounted = [state.sweep(state.starts(rng, sweep, most)), state.scan_peaks()]
            if budget.current().left <= 0 or (hopeless and state.unscanned):
                break
            if all(accounted) and with_mass(state.modes) == known:
                return state.mode_search(complete=True)
        return state.mode_search(complete=False)
