"""Tell peaks apart, and fit normals to those that are no regular modes.

Two points are on one peak unless a valley parts them. So the points along a ridge are one peak,
however it bends.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal
from pymc_normality._optimize.dense_hessian import SecantProblem
from pymc_normality._optimize.differences import probe_signs, units_at, widths
from pymc_normality._optimize.lbfgs import lbfgs
from pymc_normality._optimize.mode import Mode
from pymc_normality._optimize.newton import NewtonOptions
from pymc_normality._optimize.starts import scattered


@dataclass(frozen=True)
class PeakOptions:
    """Heights are in log density, and distances in standard deviations.

    Attributes
    ----------
    basin : float
        A climb that is this near a peak, and no higher than its normal allows, has arrived.
    excess : float
        That allowance. A narrow peak on the flank of a wide one soon exceeds it.
    spiky_basin, spike : float
        The same among spikes that hold no mass, and how far those may rise above the peak.
    depth : float
        A point this far below the top, and one more for each parameter, is not followed up.
    valley : float
        The least dip that parts two peaks: well above what a short climb leaves to gain.
    first_step : float
        Of a climb from a draw: short, so as not to step over a narrow peak.
    run_off : float
        In a log or logit: a factor of 400. A climb that went further was down a funnel.
    most : int
        Irregular peaks. Each takes a run of NUTS of its own.
    wide : float
        Where a plateau is looked for: beyond the reach of any normal's draws.
    """

    basin: float = 2.0
    excess: float = 0.5
    spiky_basin: float = 4.0
    spike: float = 2.0
    depth: float = 30.0
    valley: float = 0.1
    first_step: float = 0.1
    run_off: float = 6.0
    most: int = 12
    wide: float = 30.0


OPTIONS = PeakOptions()
CHORD = np.linspace(0, 1, 17)  # the places between two points at which to look for a valley
STEPS, GAIN = 60, 1e-3  # of a climb that only has to tell one peak from another


def near(points: Array, logp: Array, peaks: Sequence[Mode], spiky: bool = False) -> Array:
    """Which points, with these log densities, are already at one of the peaks."""
    found = np.zeros(len(points), dtype=bool)
    for peak in peaks:
        distance = np.linalg.norm(peak.normal.whiten(points), axis=1)
        rise = logp - peak.logp - 10 * peak.noise
        if spiky:
            found |= (distance < OPTIONS.spiky_basin) & (rise <= OPTIONS.spike)
        else:
            allowed = np.minimum(OPTIONS.excess - distance**2 / 2, 1e-6)
            found |= (distance < OPTIONS.basin) & (rise <= allowed)
    return found


def dips(heights: Array) -> Array:
    """How far each height lies below the lower of the highest before it and after it (axis 0)."""
    rim = np.fmin(np.fmax.accumulate(heights), np.fmax.accumulate(heights[::-1])[::-1])
    return np.nan_to_num(rim - heights)


def apart(density: Density, points: Array, centres: Sequence[Array], valley: float) -> Array:
    """The points whose straight line to each of these centres dips by more than ``valley``."""
    for centre in (x for x in centres if len(points)):
        lines = centre + CHORD[:, None, None] * (points - centre)
        logp = density.logp(lines.reshape(-1, centre.size)).reshape(lines.shape[:2])
        points = points[dips(logp).max(axis=0) > valley]
    return points


def separate(
    density: Density, points: Array, centres: Sequence[Array], valley: float
) -> Iterator[Array]:
    """The first of the points on each peak that is ``apart`` from the centres, in their order."""
    left = apart(density, points, centres, valley)
    while len(left):
        yield left[0]
        left = apart(density, left[1:], [left[0]], valley)


def stripped(density: Density, points: Array, peak: Mode) -> Array:
    """Points moved to a peak along each whitened axis on which its normal explains their slope.

    Among many parameters a climb gains so much from those axes that it can leave a narrow mode
    in the others unawares. Only the points that this changes in some but not all axes are kept.
    """
    z = peak.normal.whiten(points)
    unexplained = np.abs(density.gradient(points) @ peak.normal.factor + z) > 1
    kept = unexplained.any(axis=1) & ~unexplained.all(axis=1)
    return peak.normal.points((z * unexplained)[kept])


def secant_peak(density: Density, point: Array) -> Mode:
    """The normal whose slopes match the density's one standard deviation out from a peak."""
    units = np.diag(np.minimum(units_at(density, point), 1 + np.abs(point)))
    frame = Normal(point, units * widths(density, point, units, 1.0)[0])
    problem = SecantProblem(density, span=1.0)
    at = problem.solve(frame, NewtonOptions(tolerance=0.3, max_steps=8))
    # A width that is still out by more than twofold is a worse guess than the first.
    is_near = problem.departure < 3 and np.isfinite(at.logp[0] + at.factors.log_det[0])
    if problem.walled or not is_near:
        return Mode.irregular(frame, density.logp(point[None])[0])
    return Mode.irregular(Normal(at.free[0], at.factors.roots[0]), at.logp[0])


def plateau_around(density: Density, peak: Mode, scales: Array) -> Mode | None:
    """A far wider normal about a peak, if the slopes out there are those of one.

    The ``scales`` are logs or logits, which are not taken so far that they would spoil the slopes
    of the rest. The normal's ``logp`` is the height that it would have at the centre.
    """
    in_scales = np.abs(peak.normal.factor[scales]).max(axis=0, initial=0.0)
    start = np.clip(OPTIONS.run_off / 2 / in_scales, 1.0, OPTIONS.wide)
    found, settled = widths(density, peak.point, peak.normal.factor, start, 5, OPTIONS.basin)
    if not (wide := settled & (found > OPTIONS.basin)).any():
        return None
    normal = Normal(peak.point, peak.normal.factor * np.where(wide, found, 1.0))
    signs = probe_signs(found.size)
    logp = density.logp(normal.points(np.vstack([signs, -signs]))).mean() + found.size / 2
    return Mode.irregular(normal, logp)


@dataclass(frozen=True, eq=False)
class PeakFinder:
    """A density on which to climb, with some coordinates ``held``.

    Down a funnel every climb would end in the neck, so its scales are held where the mass is: at
    the ``start`` if they ran off, as those that are ``named`` did.
    """

    density: Density
    start: Array
    held: Array
    named: Array
    spiky: bool = False

    def _basis(self, peak: Mode) -> Array:
        return peak.normal.factor * ~self.held[:, None]

    def ends_apart(self, starts: Array, known: Sequence[Mode]) -> Array:
        """The high ends of climbs that reach none of the known peaks, the highest first."""
        top = max(known, key=lambda peak: peak.logp)
        points, logp = lbfgs(
            self.density,
            np.where(self.held, top.point, starts),
            self._basis(top),
            iterations=STEPS,
            first_step=OPTIONS.first_step,
            tolerance=GAIN,
            noise=top.noise,
            arrived=lambda points, logp: near(points, logp, known, self.spiky),
        )
        high = logp > top.logp - OPTIONS.depth - top.point.size
        kept = np.flatnonzero(high & ~near(points, logp, known, self.spiky))
        return points[kept[np.argsort(-logp[kept], kind="stable")]]

    def _is_parted(self, point: Array, peak: Mode) -> bool:
        """Whether the height profile along the chord to a peak has a valley.

        Every path between the two crosses each plane across the chord, so none avoids that valley.
        """
        chord = peak.normal.whiten(point)
        chord /= np.linalg.norm(chord)
        # Off the chord, since by symmetry the slope across it may be zero at the bottom of a bowl.
        nudge = OPTIONS.first_step * np.cos(1 + np.arange(chord.size)) / np.sqrt(chord.size)
        nudge = self._basis(peak) @ (nudge - nudge @ chord * chord)
        _, heights = lbfgs(
            self.density,
            peak.point + CHORD[:, None] * (point - peak.point) + nudge,
            self._basis(peak),
            iterations=STEPS,
            tolerance=GAIN**2,
            across=np.tile(chord, (CHORD.size, 1)),
        )
        return bool(dips(heights).max() > OPTIONS.valley + 10 * peak.noise)

    def distinct(self, points: Array, known: Sequence[Mode]) -> Iterator[Array]:
        """The points that valleys part from each other and from the peaks ``known`` by then."""
        for point in separate(self.density, points, [x.point for x in known], OPTIONS.valley):
            if all(self._is_parted(point, peak) for peak in known):
                yield point

    def _peak_at(self, point: Array) -> Mode:
        """Where scales are held, they get a standard deviation of one."""
        if not self.held.any():
            return secant_peak(self.density, point)
        free, factor = np.flatnonzero(~self.held), np.eye(point.size)
        point = point.copy()
        if free.size:
            rest = self.density.given(np.flatnonzero(self.held).tolist(), point[self.held])
            ends, _ = lbfgs(rest, point[None, free], units_at(rest, point[free]), iterations=STEPS)
            normal = secant_peak(rest, ends[0]).normal
            point[free], factor[np.ix_(free, free)] = normal.mean, normal.factor
        return Mode.irregular(Normal(point, factor), self.density.logp(point[None])[0])

    def peaks_from(self, points: Array, modes: Sequence[Mode]) -> tuple[list[Mode], bool]:
        """The peaks besides these modes on which some points lie, and whether those are all."""
        ran_off = self.named | (self.held & (np.abs(points - self.start) > OPTIONS.run_off))
        points = np.where(ran_off, self.start, points)
        if not np.isfinite(self.density.logp(points[:1])[0]):
            points[0] = self.start
        known = list(modes) or [self._peak_at(points[0])]
        # The search scatters starts about its regular modes, and here there may have been none.
        around = [] if modes else [scattered(known[0], np.random.default_rng(0))]
        for point in self.distinct(self.ends_apart(np.vstack([points, *around]), known), known):
            if len(known) - len(modes) >= OPTIONS.most:
                return known[len(modes) :], False
            known.append(self._peak_at(point))
        return sorted(known[len(modes) :], key=lambda peak: -peak.log_mass), True
