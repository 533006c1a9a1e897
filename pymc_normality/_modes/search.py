"""Search a density from many starts for its modes."""

from dataclasses import dataclass, field, replace
from functools import partial
from itertools import zip_longest

import numpy as np
from scipy.special import expit

from pymc_normality import _budget
from pymc_normality._core.density import Array, Density
from pymc_normality._modes.climb import climb, newton_ascent, suits_newton
from pymc_normality._modes.irregular import FAR, Cause, Irregularity, explain, plateau_under
from pymc_normality._modes.mode import DeadEnd, Mode, polish
from pymc_normality._modes.multimodal_scan import multimodal_coordinates, scan
from pymc_normality._modes.starts import Hints, first_start, jittered, scattered, usable
from pymc_normality._modes.starts import NoStartError as NoStartError
from pymc_normality._modes.tails import funnel_ahead

BASIN = 2.0  # standard deviations; importance sampling sees any mode nearer than this anyway
SPIKY_BASIN, SPIKE = 4.0, 2.0  # the same among spikes, and how far those may rise above the mode
SAME_LEVEL = 0.05  # in log density: what a short ascent may leave to climb on a plateau
DEPTH = 30.0  # a point this far (plus one per parameter) below the top is not followed up
MAX_POLISHED = 6  # in each sweep
CAUTION = (
    3.0  # the first step, and the growth of later ones, where a wild point is dear to evaluate
)
MAX_SWEEPS = 4
MIN_STRANDED = 4  # climbs that end away from the highest mode, before many peaks are looked for
NEGLIGIBLE = 1e-4  # a mode with a smaller share of the mass changes no probability we report


@dataclass(frozen=True, eq=False)
class Landscape:
    """What the search found.

    Attributes
    ----------
    modes : list of Mode
        The regular modes that have any mass, the highest first.
    irregularity : Irregularity or None
        Why the highest point is not a regular mode, if it is not.
    strays : list of Irregularity
        Other irregular places: lower ones, and funnels, which are high but hold no mass.
    complete : bool
        False if new modes were still turning up when the search stopped, or its budget was spent.
    density : Density
        The density that was searched, fenced where its coordinates wrap round or overflow.
    unscanned : list of int
        Coordinates with so many peaks that the search cannot have seen them all.
    faint : list of Mode
        The regular modes whose mass is negligible.
    """

    modes: list[Mode]
    irregularity: Irregularity | None
    strays: list[Irregularity]
    complete: bool
    density: Density
    unscanned: list[int]
    faint: list[Mode] = field(default_factory=list)

    @property
    def mode(self) -> Mode | None:
        """The mode of the Laplace approximation."""
        return None if self.irregularity or not self.modes else self.modes[0]

    @property
    def shares(self) -> Array:
        """Each mode's share of the mass, by Laplace's method."""
        masses = np.array([mode.log_mass for mode in self.modes])
        masses = np.exp(masses - masses.max(initial=-np.inf))
        return masses / masses.sum()


def fence_of(mode: Mode, hints: Hints) -> tuple[Array, Array]:
    """One turn of each angle, and no scale so vast that differences of gammaln are all rounding."""
    periodic = hints.periodic
    reach = np.where(hints.transformed, np.maximum(20.0, 10 * mode.normal.sd), np.inf)
    return mode.point - np.where(periodic, np.pi, np.inf), mode.point + np.where(
        periodic, np.pi, reach
    )


def _fenced(density: Density, mode: Mode, hints: Hints) -> Density:
    if not hints.transformed.any():
        return density
    lower, upper = fence_of(mode, hints)

    def fence(points: Array, logp: Array) -> Array:
        return np.where(((lower <= points) & (points <= upper)).all(axis=1), logp, -np.inf)

    def logp_and_gradient(points: Array) -> tuple[Array, Array]:
        logp, gradient = density.logp_and_gradient(points)
        return fence(points, logp), gradient

    def along(centre: Array, directions: Array, distances: Array) -> Array:
        assert density.along is not None
        columns = zip(distances, density.along(centre, directions, distances).T, strict=True)
        return np.column_stack([fence(centre + t * directions, logp) for t, logp in columns])

    return replace(
        density,
        logp=lambda x: fence(x, density.logp(x)),
        logp_and_gradient=logp_and_gradient,
        along=density.along and along,
    )


class _Search:
    def __init__(self, density: Density, start: Array, hints: Hints, frugal: bool) -> None:
        self.density, self.start, self.hints, self.frugal = density, start, hints, frugal
        self.modes: list[Mode] = []
        self.dead_ends: list[Irregularity] = []
        self.stranded = np.empty((0, start.size))  # where climbs ended away from the highest mode
        self.unscanned: list[int] = []

    def near(self, points: Array, logp: Array, modes: list[Mode] | None = None) -> Array:
        """Which points belong to a known mode."""
        near = np.zeros(len(points), dtype=bool)
        reach, rise = (SPIKY_BASIN, SPIKE) if self.hints.spiky else (BASIN, 1e-6)
        for mode in modes or self.modes:
            distance = np.linalg.norm(mode.normal.whiten(points), axis=1)
            near |= (distance < reach) & (logp <= mode.logp + rise + 10 * mode.noise)
        return near

    def polish(self, start: Array, basis: Array | None) -> Mode | DeadEnd:
        if not self.frugal and any(end.cause == Cause.KINK for end in self.dead_ends):
            # Among kinks an ascent crawls for as long as it is let, and most end alike.
            found = polish(self.density, start, basis, frugal=True)
            if isinstance(found, DeadEnd):
                return found
            start, basis = found.point, found.normal.factor
        watch = partial(funnel_ahead, self.density, self.hints.transformed) if self.frugal else None
        return polish(self.density, start, basis, frugal=self.frugal, watch=watch)

    def first_ascent(self, basis: Array | None) -> Mode | DeadEnd:
        density, start = self.density, self.start
        if suits_newton(density):
            units = np.eye(start.size) if basis is None else basis
            near, arrived = newton_ascent(density, start, units, self.hints.transformed, FAR)
            found = arrived and polish(
                density, near.mean, near.factor, near=True, frugal=self.frugal
            )
            if isinstance(found, Mode):
                return found
        return self.polish(start, basis)

    def record(self, found: Mode | DeadEnd) -> None:
        if isinstance(found, DeadEnd):
            end = replace(found, start=self.start)
            self.dead_ends.append(explain(self.density, end, self.hints.transformed))
        elif plateau := plateau_under(
            self.density, found, (found.point - self.start) * self.hints.transformed
        ):
            self.dead_ends.append(plateau)
        elif not any(
            np.linalg.norm(m.normal.whiten(found.point))
            < 0.01 + 0.1 * self.frugal + 5 * np.sqrt(m.noise)
            for m in self.modes
        ):
            if not self.modes:
                self.density = _fenced(self.density, found, self.hints)
            self.modes = sorted([*self.modes, found], key=lambda mode: -round(mode.logp, 6))

    def starts(self, rng: np.random.Generator, sweep: int, most: int | None) -> Array:
        """Around the first start, from the prior, and around the modes."""
        hints, breadth = self.hints, 3 * 3 ** min(sweep, 2)
        kinds = [jittered(self.start, rng, breadth)]
        kinds += [hints.prior(breadth + 1) if hints.prior else kinds[0][:0]]
        kinds += [scattered(mode, hints.transformed, rng) for mode in self.modes[:3]]
        if most is None:
            starts = np.vstack(kinds)
        else:  # in turn from each kind, with the reversed signs first
            turns = zip_longest(
                *(x[::-1] if i < 2 else x[[-3, 0, 8, 2, 10, -2]] for i, x in enumerate(kinds))
            )
            starts = np.array([x for turn in turns for x in turn[::-1] if x is not None])
        if self.modes and hints.concave.any():
            starts[:, hints.concave] = self.modes[0].point[hints.concave]
            starts = starts[(starts != self.modes[0].point).any(axis=1)]
        return starts[: most and most * (1 + sweep)]

    def weighty_modes(self) -> list[Mode]:
        """The highest mode, and the others that have any mass."""
        floor = max((mode.log_mass for mode in self.modes), default=0) + np.log(NEGLIGIBLE)
        return self.modes[:1] + [mode for mode in self.modes[1:] if mode.log_mass > floor]

    def sweep(self, starts: Array, stride: float = 0.3) -> bool:
        """Climb from the starts and polish the best new ends; say if all were accounted for.

        The first step goes at most ``stride`` of the distance to the highest mode.
        """
        size, top = self.start.size, self.modes[0] if self.modes else None
        starts, _ = usable(self.density, starts, top.point if top else self.start)
        if not len(starts):
            return True
        basis = top.normal.factor if top else np.eye(size)

        def ascend(
            starts: Array, iterations: int, first_step: Array | float = 1.0
        ) -> tuple[Array, Array]:
            return climb(
                self.density,
                starts,
                basis,
                iterations=iterations,
                first_step=first_step,
                tolerance=1e-5,
                growth=CAUTION if self.frugal else 100,
                noise=top.noise if top else 0.0,
                arrived=self.near,
            )

        reach = stride * np.linalg.norm(top.normal.whiten(starts), axis=1) if top else 1.0
        reach = np.minimum(reach, CAUTION if self.frugal else np.inf)
        points, logp = ascend(starts, 25 if self.frugal else 60, reach)
        self.stranded = np.vstack([self.stranded, points[~self.near(points, logp, self.modes[:1])]])
        pending, failures = np.ones(len(points), dtype=bool), 0
        for _ in range(MAX_POLISHED):
            floor = max((mode.logp for mode in self.modes), default=-np.inf) - DEPTH - size
            pending &= ~self.near(points, logp) & (logp > floor)
            for end in self.dead_ends:  # the same plateau, ridge or kink
                pending &= np.abs(logp - end.logp) > (SAME_LEVEL if self.frugal else 1e-3)
            if not pending.any() or failures == 2 - self.frugal or _budget.current().left <= 0:
                break
            # With no mode yet, the highest ends are the likeliest to be down a funnel.
            order = -logp if self.modes or not self.only_funnels() else logp
            best = int(np.argmin(np.where(pending, order, np.inf)))
            pending[best] = False
            point, height = ascend(points[[best]], iterations=200 if top else 0)
            if self.near(point, height)[0]:  # it was only slow: spare the Hessians
                continue
            found = self.polish(point[0], basis)
            failures += isinstance(found, DeadEnd)
            self.record(found)
        return not pending.any() or len(self.weighty_modes()) <= 1

    def scan_peaks(self) -> bool:
        """Sweep from the peaks along any multimodal coordinates, and answer as ``sweep``."""
        if not self.modes or len(self.stranded) < MIN_STRANDED:
            return True
        top, visited = self.modes[0], np.vstack([self.stranded, self.modes[0].point])
        axes = multimodal_coordinates(self.density, top, visited)
        # Lines through the mode cover one coordinate's range, but not the plane of two.
        share = 1.0 if len(axes) == 1 else 0.2
        scans = [scan(self.density, top, visited, axis, share) for axis in axes]
        self.unscanned = [] if len(axes) == 1 and scans[0][1] else axes
        return not axes or self.sweep(np.vstack([starts for starts, _ in scans]), stride=1e-5)

    def only_funnels(self) -> bool:
        return all(end.cause == Cause.FUNNEL for end in self.dead_ends)

    def landscape(self, complete: bool) -> Landscape:
        ends = sorted(self.dead_ends, key=lambda end: -end.logp)
        if self.modes:
            ends = [e for e in ends if not self.near(e.point[None], np.array([e.logp]))[0]]
            higher = [e for e in ends if e.logp > self.modes[0].logp and e.cause != Cause.FUNNEL]
            worst = higher[0] if higher else None
        else:
            # The first ascent is the best explained, since its start is known to be ordinary; but
            # another that came as high may have got past where the arithmetic failed it.
            first = self.dead_ends[0]
            known = [e for e in self.dead_ends if e.cause.is_the_posteriors]
            if first.cause == Cause.ROUNDING:  # which can also bend a Hessian
                known = [e for e in known if e.cause not in (Cause.DEGENERATE, Cause.KINK)]
            worst = next((e for e in known if e.logp > first.logp - SAME_LEVEL), first)
        strays = [end for end in ends if end is not worst]
        weighty = self.weighty_modes()
        faint = [mode for mode in self.modes if mode not in weighty]
        return Landscape(weighty, worst, strays, complete, self.density, self.unscanned, faint)


def search(
    density: Density,
    start: Array,
    rng: np.random.Generator,
    hints: Hints | None = None,
    *,
    basis: Array | None = None,
    most: int | None = None,
) -> Landscape:
    """Find the modes, sweeping with fresh starts while new ones turn up and the budget lasts.

    Parameters
    ----------
    basis : array, optional
        The units of the first steps.
    most : int, optional
        The starts in the first sweep, where a gradient is too dear for the usual two dozen.
    """
    none = np.zeros(start.size, dtype=bool)
    hints = hints or Hints(none, none, none)
    with np.errstate(all="ignore"):
        start = first_start(density, start, hints.prior, rng)
        state = _Search(density, start, hints, frugal=most is not None)
        state.record(state.first_ascent(basis))
        if state.modes and (density.concave or hints.concave.all()):
            return state.landscape(complete=True)
        for sweep in range(MAX_SWEEPS):
            known, hopeless = state.weighty_modes(), state.unscanned
            accounted = [state.sweep(state.starts(rng, sweep, most)), state.scan_peaks()]
            if _budget.current().left <= 0 or (hopeless and state.unscanned):
                break
            if all(accounted) and state.weighty_modes() == known:
                return state.landscape(complete=True)
        return state.landscape(complete=False)


def funnel_share(landscape: Landscape) -> float:
    """Roughly the share of the mass that lies down funnels, away from the regular mode.

    The density is unbounded there, so its height says nothing. This integrates the other
    parameters out by Laplace's method at a few values of the scale (Tierney and Kadane 1986).
    """
    mode, masses = landscape.modes[0], [-np.inf]
    funnels = {end.coordinates[0]: end for end in landscape.strays if end.cause == Cause.FUNNEL}
    for scale, end in funnels.items():
        inward = np.sign(end.point[scale] - mode.point[scale])
        point, basis = np.delete(end.point, scale), None
        for depth in (3.5, 2.5, 1.5, 0.5):  # midpoints of unit steps in the log scale
            value = mode.point[scale] + inward * (4 * mode.normal.sd[scale] + depth)
            found = polish(landscape.density.given([scale], value), point, basis)
            if isinstance(found, Mode):
                point, basis = found.point, found.normal.factor
                masses.append(found.log_mass - mode.log_mass)
    return float(expit(np.logaddexp.reduce(masses)))
