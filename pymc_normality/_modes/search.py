"""Search a density from many starts for its modes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np
from scipy.special import expit

from pymc_normality._core.density import Array, Density
from pymc_normality._modes.climb import climb, newton_ascent
from pymc_normality._modes.irregular import Cause, Irregularity, explain
from pymc_normality._modes.mode import DeadEnd, Mode, polish
from pymc_normality._modes.multimodal_scan import multimodal_coordinates, scan

BASIN = 2.0  # standard deviations; importance sampling sees any mode nearer than this anyway
DEPTH = 30.0  # a point this far (plus one per parameter) below the top is not followed up
MAX_POLISHED = 6  # in each sweep
MAX_SWEEPS = 4
MIN_STRANDED = 4  # climbs that end away from the highest mode, before many peaks are looked for
NEGLIGIBLE = 1e-4  # a mode with a smaller share of the mass changes no probability we report


class NoStartError(Exception):
    """No start has a finite density and gradient."""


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
        False if new modes were still turning up when the search stopped.
    density : Density
        The density that was searched, fenced where its coordinates wrap round or overflow.
    unscanned : list of int
        Coordinates with so many peaks that the search cannot have seen them all.
    """

    modes: list[Mode]
    irregularity: Irregularity | None
    strays: list[Irregularity]
    complete: bool
    density: Density
    unscanned: list[int]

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


def fence_of(mode: Mode, transformed: Array, periodic: Array) -> tuple[Array, Array]:
    """One turn of each angle, and no scale so vast that differences of gammaln are all rounding."""
    reach = np.where(transformed, np.maximum(20.0, 10 * mode.normal.sd), np.inf)
    return mode.point - np.where(periodic, np.pi, np.inf), mode.point + np.where(
        periodic, np.pi, reach
    )


def _fenced(density: Density, mode: Mode, transformed: Array, periodic: Array) -> Density:
    if not transformed.any():
        return density
    lower, upper = fence_of(mode, transformed, periodic)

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


def _jittered(start: Array, rng: np.random.Generator, pairs: int) -> Array:
    """Pairs on opposite sides of the start, which split the mirror images of a symmetric model."""
    offsets = rng.uniform(-2, 2, size=(pairs, start.size))
    return start + np.vstack([offsets, -offsets])


def _scattered(mode: Mode, transformed: Array, rng: np.random.Generator) -> Array:
    """Starts from 4 to 256 standard deviations away, and the mode with its signs reversed."""
    size = mode.point.size
    z = rng.normal(size=(7, size))
    z *= (2.0 ** np.arange(2, 9) * np.sqrt(size) / np.linalg.norm(z, axis=1))[:, None]
    flips = np.vstack([np.ones(size), rng.random((2, size)) < 0.5]).astype(bool) & ~transformed
    return np.vstack([mode.normal.points(np.vstack([z, -z])), np.where(flips, -1, 1) * mode.point])


def _usable(density: Density, starts: Array, anchor: Array) -> tuple[Array, Array]:
    """The starts, drawn towards the anchor until the density can be climbed from them."""
    starts = np.where(np.isfinite(starts), starts, anchor)
    logp, bad = np.zeros(len(starts)), np.ones(len(starts), dtype=bool)
    for _ in range(5):
        logp[bad], gradient = density.logp_and_gradient(starts[bad])
        bad[bad] = ~((logp[bad] > -1e100) & (np.abs(gradient) < 1e100).all(axis=1))
        if not bad.any():
            break
        starts[bad] = anchor + (starts[bad] - anchor) / 4
    return starts[~bad], logp[~bad]


def first_start(
    density: Density, start: Array, prior: Callable[[int], Array], rng: np.random.Generator
) -> Array:
    """The model's own start if it will do, or else the best of many around it."""
    logp, gradient = density.logp_and_gradient(start[None])
    if np.isfinite(logp[0]) and np.isfinite(gradient).all():
        return start
    centre = np.nan_to_num(start, posinf=0.0, neginf=0.0)
    around = [centre + 10.0**k * _jittered(0 * centre, rng, 8) for k in range(-2, 4)]
    starts, logp = _usable(density, np.vstack([*around, prior(8)]), centre)
    if not len(starts):
        raise NoStartError
    return starts[np.argmax(logp)]


def _near(modes: list[Mode], points: Array, logp: Array) -> Array:
    near = np.zeros(len(points), dtype=bool)
    for mode in modes:
        distance = np.linalg.norm(mode.normal.whiten(points), axis=1)
        near |= (distance < BASIN) & (logp <= mode.logp + 1e-6)
    return near


class _Search:
    def __init__(
        self, density: Density, start: Array, transformed: Array, periodic: Array, frugal: bool
    ) -> None:
        self.density, self.start, self.frugal = density, start, frugal
        self.transformed, self.periodic = transformed, periodic
        self.modes: list[Mode] = []
        self.dead_ends: list[Irregularity] = []
        self.stranded = np.empty((0, start.size))  # where climbs ended away from the highest mode
        self.unscanned: list[int] = []

    def record(self, found: Mode | DeadEnd) -> None:
        if isinstance(found, DeadEnd):
            end = replace(found, start=self.start)
            self.dead_ends.append(explain(self.density, end, self.transformed))
        elif not any(
            np.linalg.norm(m.normal.whiten(found.point)) < 0.01 + 0.1 * self.frugal
            for m in self.modes
        ):
            if not self.modes:
                self.density = _fenced(self.density, found, self.transformed, self.periodic)
            self.modes = sorted([*self.modes, found], key=lambda mode: -round(mode.logp, 6))

    def weighty_modes(self) -> list[Mode]:
        """The highest mode, and the others that have any mass."""
        floor = max((mode.log_mass for mode in self.modes), default=0) + np.log(NEGLIGIBLE)
        return self.modes[:1] + [mode for mode in self.modes[1:] if mode.log_mass > floor]

    def sweep(self, starts: Array, stride: float = 0.3) -> bool:
        """Climb from the starts and polish the best new ends; say if all were accounted for.

        The first step goes at most ``stride`` of the distance to the highest mode.
        """
        size, top = self.start.size, self.modes[0] if self.modes else None
        starts, _ = _usable(self.density, starts, top.point if top else self.start)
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
                arrived=lambda points, logp: _near(self.modes, points, logp),
            )

        reach = stride * np.linalg.norm(top.normal.whiten(starts), axis=1) if top else 1.0
        points, logp = ascend(starts, 25 if self.frugal else 60, reach)
        self.stranded = np.vstack([self.stranded, points[~_near(self.modes[:1], points, logp)]])
        pending, failures = np.ones(len(points), dtype=bool), 0
        for _ in range(MAX_POLISHED):
            floor = max((mode.logp for mode in self.modes), default=-np.inf) - DEPTH - size
            pending &= ~_near(self.modes, points, logp) & (logp > floor)
            for end in self.dead_ends:
                pending &= np.abs(logp - end.logp) > 1e-3  # the same plateau, ridge or kink
            if not pending.any() or failures == 2 - self.frugal:
                break
            # With no mode yet, the highest ends are the likeliest to be down a funnel.
            order = -logp if self.modes or not self.only_funnels() else logp
            best = int(np.argmin(np.where(pending, order, np.inf)))
            pending[best] = False
            point, height = ascend(points[[best]], iterations=200 if top else 0)
            if _near(self.modes, point, height)[0]:  # it was only slow: spare the Hessians
                continue
            found = polish(self.density, point[0], basis, frugal=self.frugal)
            failures += isinstance(found, DeadEnd)
            self.record(found)
        return not pending.any() or len(self.weighty_modes()) <= 1

    def scan_peaks(self) -> bool:
        """Sweep from the peaks along any multimodal coordinates, and answer as ``sweep``."""
        if not self.modes or len(self.stranded) < MIN_STRANDED:
            return True
        top, visited = self.modes[0], np.vstack([self.stranded, self.modes[0].point])
        axes = multimodal_coordinates(self.density, top, visited)
        scans = [scan(self.density, top, visited, axis) for axis in axes]
        # Lines through the mode cover one coordinate's range, but not the plane of two.
        self.unscanned = [] if len(axes) == 1 and scans[0][1] else axes
        return not axes or self.sweep(np.vstack([starts for starts, _ in scans]), stride=1e-5)

    def only_funnels(self) -> bool:
        return all(end.cause == Cause.FUNNEL for end in self.dead_ends)

    def landscape(self, complete: bool) -> Landscape:
        ends = sorted(self.dead_ends, key=lambda end: -end.logp)
        # The first ascent is the best explained, since its start is known to be ordinary.
        worst = self.dead_ends[0] if ends else None
        if self.modes:
            higher = [e for e in ends if e.logp > self.modes[0].logp and e.cause != Cause.FUNNEL]
            worst = higher[0] if higher else None
        strays = [end for end in ends if end is not worst]
        return Landscape(
            self.weighty_modes(), worst, strays, complete, self.density, self.unscanned
        )


def _first_ascent(
    density: Density, start: Array, basis: Array | None, frugal: bool
) -> Mode | DeadEnd:
    if density.concave and start.size * density.cost < 4 * density.overhead:
        near = newton_ascent(density, start, np.eye(start.size) if basis is None else basis)
        if near and isinstance(found := polish(density, near.mean, near.factor, near=True), Mode):
            return found
    return polish(density, start, basis, frugal=frugal)


def search(
    density: Density,
    start: Array,
    rng: np.random.Generator,
    *,
    prior: Callable[[int], Array] | None = None,
    transformed: Array | None = None,
    periodic: Array | None = None,
    basis: Array | None = None,
    most: int | None = None,
) -> Landscape:
    """Find the modes, sweeping with fresh starts for as long as new ones turn up.

    Parameters
    ----------
    prior : callable, optional
        Returns up to the given number of further starts.
    transformed, periodic : boolean arrays, optional
        The coordinates that are logs or logits of bounded parameters, and those that are angles.
    basis : array, optional
        The units of the first steps.
    most : int, optional
        The starts in the first sweep, where a gradient is too dear for the usual two dozen.
    """
    none = np.zeros(start.size, dtype=bool)
    prior = prior or (lambda count: np.empty((0, start.size)))
    with np.errstate(all="ignore"):
        start = first_start(density, start, prior, rng)
        state = _Search(
            density,
            start,
            none if transformed is None else transformed,
            none if periodic is None else periodic,
            frugal=most is not None,
        )
        state.record(_first_ascent(density, start, basis, state.frugal))
        if density.concave and state.modes:
            return state.landscape(complete=True)
        for sweep in range(MAX_SWEEPS):
            known, breadth = state.weighty_modes(), 3 * 3 ** min(sweep, 2)
            starts = [_jittered(start, rng, breadth), prior(breadth + 1)]
            starts += [_scattered(mode, state.transformed, rng) for mode in state.modes[:3]]
            if most is not None:  # in turn from each kind, with the reversed signs first
                turns = zip_longest(
                    *(x[::-1] if i < 2 else x[[-3, 0, 8, 2, 10, -2]] for i, x in enumerate(starts))
                )
                starts = [x for turn in turns for x in turn[::-1] if x is not None][
                    : most * (1 + sweep)
                ]
            accounted = [state.sweep(np.vstack(starts)), state.scan_peaks()]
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
