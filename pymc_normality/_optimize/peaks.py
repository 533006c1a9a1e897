"""Tell peaks apart, and fit normals to those that are not regular modes.

Two points are on one peak unless a valley parts them. So the points along a ridge are on one peak,
however it curves.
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
    """What counts as a peak. Heights are in log density, and distances in standard deviations.

    Attributes
    ----------
    basin : float
        An ascent that is this near a peak, and no higher than its normal allows, has arrived.
    excess : float
        That allowance above the normal. A narrow peak on the flank of a wide one soon exceeds it.
    spiky_basin, spike : float
        The basin among spikes that hold no mass, and how far those may rise above the peak.
    depth : float
        A point this far below the top, and one more for each parameter, is not followed up.
    valley : float
        The least dip that parts two peaks: well above what a short ascent leaves to gain.
    first_step : float
        That of an ascent from a draw. It is short, so as not to step over a narrow peak.
    run_off : float
        A move in a log or logit, which is a factor of 400. An ascent that went further was down a
        funnel.
    max_peaks : int
        The most irregular peaks. Each takes a separate run of NUTS.
    wide : float
        The distance at which a plateau is looked for, which is beyond any normal's draws.
    """

    basin: float = 2.0
    excess: float = 0.5
    spiky_basin: float = 4.0
    spike: float = 2.0
    depth: float = 30.0
    valley: float = 0.1
    first_step: float = 0.1
    run_off: float = 6.0
    max_peaks: int = 12
    wide: float = 30.0


OPTIONS = PeakOptions()
CHORD = np.linspace(0, 1, 17)  # the places between two points at which to look for a valley
# The limits of L-BFGS in an ascent that only has to tell one peak from another.
ROUGH_ITERATIONS = 60
ROUGH_GAIN = 1e-3
MAX_SECANT_DEPARTURE = 3  # a width that is still out by twofold is a worse guess than the first


def near(points: Array, logp: Array, peaks: Sequence[Mode], spiky: bool = False) -> Array:
    """Return which points are already at one of the peaks, as a mask of shape ``(batch,)``.

    Parameters
    ----------
    points : array of shape (batch, size)
    logp : array of shape (batch,)
    spiky : bool
        As in ``SearchHints``.
    """
    is_near = np.zeros(len(points), dtype=bool)
    for peak in peaks:
        distance = np.linalg.norm(peak.normal.whiten(points), axis=1)
        rise = logp - peak.logp - 10 * peak.noise
        if spiky:
            is_near |= (distance < OPTIONS.spiky_basin) & (rise <= OPTIONS.spike)
        else:
            allowed = np.minimum(OPTIONS.excess - distance**2 / 2, 1e-6)
            is_near |= (distance < OPTIONS.basin) & (rise <= allowed)
    return is_near


def dips(heights: Array) -> Array:
    """Return the depth of the valley at each place on some lines, which run along axis 0.

    That is how far each height lies below the lower of the highest before it and the highest after
    it. The result has the shape of ``heights``.
    """
    highest_before = np.fmax.accumulate(heights)
    highest_after = np.fmax.accumulate(heights[::-1])[::-1]
    return np.nan_to_num(np.fmin(highest_before, highest_after) - heights)


def apart(density: Density, points: Array, centres: Sequence[Array], valley: float) -> Array:
    """Return the points whose straight line to every centre dips by more than ``valley``.

    ``points`` has the shape ``(points, size)``, and each centre the shape ``(size,)``.
    """
    for centre in centres:
        if not len(points):
            break
        lines = centre + CHORD[:, None, None] * (points - centre)
        logp = density.logp(lines.reshape(-1, centre.size)).reshape(lines.shape[:2])
        points = points[dips(logp).max(axis=0) > valley]
    return points


def separate(
    density: Density, points: Array, centres: Sequence[Array], valley: float
) -> Iterator[Array]:
    """Yield, in order, each point that is ``apart`` from the centres and from those yielded."""
    remaining = apart(density, points, centres, valley)
    while len(remaining):
        yield remaining[0]
        remaining = apart(density, remaining[1:], [remaining[0]], valley)


def without_explained_axes(density: Density, points: Array, peak: Mode) -> Array:
    """Move points to a peak along each whitened axis on which its normal explains their slope.

    Among many parameters an ascent gains so much from those axes that it can leave a narrow mode
    in the others unawares. Of the points, of shape ``(points, size)``, only those that this
    changes in some but not all axes are returned.
    """
    z = peak.normal.whiten(points)
    unexplained = np.abs(density.gradient(points) @ peak.normal.factor + z) > 1
    kept = unexplained.any(axis=1) & ~unexplained.all(axis=1)
    return peak.normal.points((z * unexplained)[kept])


def secant_peak(density: Density, point: Array) -> Mode:
    """Fit a normal to the peak near a point, by matching the density one standard deviation out."""
    units = np.diag(np.minimum(units_at(density, point), 1 + np.abs(point)))
    guess = Normal(point, units * widths(density, point, units, 1.0)[0])
    problem = SecantProblem(density, span=1.0)
    fit = problem.solve(guess, NewtonOptions(tolerance=0.3, max_steps=8))
    is_close = problem.departure < MAX_SECANT_DEPARTURE
    if is_close and np.isfinite(fit.logp[0] + fit.factors.log_det[0]) and not problem.left_support:
        return Mode.irregular(Normal(fit.free[0], fit.factors.roots[0]), fit.logp[0])
    return Mode.irregular(guess, density.logp(point[None])[0])


def plateau_around(density: Density, peak: Mode, scales: Array) -> Mode | None:
    """Return a far wider normal about a peak, if the slopes far out are those of one.

    Its ``logp`` is the height that it would have at the centre. ``scales``, of shape ``(size,)``,
    marks the logs and logits, which are not taken so far that they spoil the slopes of the rest.
    """
    factor = peak.normal.factor
    move_in_scales = np.abs(factor[scales]).max(axis=0, initial=0.0)
    start = np.clip(OPTIONS.run_off / 2 / move_in_scales, 1.0, OPTIONS.wide)
    far_widths, settled = widths(density, peak.point, factor, start, rounds=5, least=OPTIONS.basin)
    is_wide = settled & (far_widths > OPTIONS.basin)
    if not is_wide.any():
        return None
    normal = Normal(peak.point, factor * np.where(is_wide, far_widths, 1.0))
    size = peak.point.size
    signs = probe_signs(size)
    # At one standard deviation along every axis, a normal is size / 2 below its top.
    logp = density.logp(normal.points(np.vstack([signs, -signs]))).mean() + size / 2
    return Mode.irregular(normal, logp)


@dataclass(frozen=True, eq=False)
class PeakFinder:
    """Finds the peaks of a density, with some coordinates held fixed.

    Down a funnel every ascent would end in the neck, so its scales are held where the mass is.

    Attributes
    ----------
    density : Density
    start : array of shape (size,)
        A coordinate that has run off is put back to its value here.
    held : boolean array of shape (size,)
        The coordinates that ascents do not move.
    ran_off : boolean array of shape (size,)
        Those of them that are known to have run off.
    spiky : bool
        As in ``SearchHints``.
    """

    density: Density
    start: Array
    held: Array
    ran_off: Array
    spiky: bool = False

    def _basis(self, peak: Mode) -> Array:
        """Return the peak's axes, ``(size, size)``, with no movement in the held coordinates."""
        return peak.normal.factor * ~self.held[:, None]

    def new_end_points(self, starts: Array, known: Sequence[Mode]) -> Array:
        """Ascend from starts ``(starts, size)``, and return the high ends at no known peak.

        They have the shape ``(ends, size)``, with the highest first.
        """
        top = max(known, key=lambda peak: peak.logp)
        points, logp = lbfgs(
            self.density,
            np.where(self.held, top.point, starts),
            self._basis(top),
            iterations=ROUGH_ITERATIONS,
            first_step=OPTIONS.first_step,
            tolerance=ROUGH_GAIN,
            noise=top.noise,
            arrived=lambda points, logp: near(points, logp, known, self.spiky),
        )
        high = logp > top.logp - OPTIONS.depth - top.point.size
        kept = np.flatnonzero(high & ~near(points, logp, known, self.spiky))
        return points[kept[np.argsort(-logp[kept], kind="stable")]]

    def _is_parted(self, point: Array, peak: Mode) -> bool:
        """Return whether the profile's height along the chord from a point to a peak has a valley.

        Every path between the two crosses each plane across the chord, so none avoids that valley.
        """
        chord = peak.normal.whiten(point)
        chord /= np.linalg.norm(chord)
        # Start off the chord, since by symmetry the slope across it may be zero in a hollow.
        nudge = OPTIONS.first_step * np.cos(1 + np.arange(chord.size)) / np.sqrt(chord.size)
        nudge = self._basis(peak) @ (nudge - nudge @ chord * chord)
        _, heights = lbfgs(
            self.density,
            peak.point + CHORD[:, None] * (point - peak.point) + nudge,
            self._basis(peak),
            iterations=ROUGH_ITERATIONS,
            tolerance=ROUGH_GAIN**2,
            across=np.tile(chord, (CHORD.size, 1)),
        )
        return bool(dips(heights).max() > OPTIONS.valley + 10 * peak.noise)

    def distinct(self, points: Array, known: Sequence[Mode]) -> Iterator[Array]:
        """Yield the points ``(points, size)`` that valleys part from each other and from the peaks.

        The caller may add to ``known`` meanwhile, and later points are checked against those too.
        """
        for point in separate(self.density, points, [x.point for x in known], OPTIONS.valley):
            if all(self._is_parted(point, peak) for peak in known):
                yield point

    def _peak_at(self, point: Array) -> Mode:
        """Fit a normal to the peak near a point. Held coordinates get a standard deviation of 1."""
        if not self.held.any():
            return secant_peak(self.density, point)
        free = np.flatnonzero(~self.held)
        factor = np.eye(point.size)
        point = point.copy()
        if free.size:
            conditional = self.density.given(np.flatnonzero(self.held).tolist(), point[self.held])
            units = units_at(conditional, point[free])
            ends, _ = lbfgs(conditional, point[None, free], units, iterations=ROUGH_ITERATIONS)
            normal = secant_peak(conditional, ends[0]).normal
            point[free] = normal.mean
            factor[np.ix_(free, free)] = normal.factor
        return Mode.irregular(Normal(point, factor), self.density.logp(point[None])[0])

    def _finished(self, point: Array, peak: Mode) -> Array:
        """Return an end point with a known peak's values wherever it is near them, if that gains.

        Among many kinks an ascent stalls a little short in each. The shortfalls add up, and would
        make a peak that differs from the known one in a few coordinates seem to have no mass.
        """
        is_near = np.abs(point - peak.point) < OPTIONS.basin * peak.normal.sd
        candidates = np.array([point, np.where(is_near, peak.point, point)])
        return candidates[np.argmax(self.density.logp(candidates))]

    def peaks_from(self, points: Array, modes: Sequence[Mode]) -> tuple[list[Mode], bool]:
        """Fit a normal to each peak, besides the modes, on which points ``(points, size)`` lie.

        Returns
        -------
        peaks : list of Mode
            The heaviest first, if they are complete.
        complete : bool
            False if there were more than ``OPTIONS.max_peaks``.
        """
        ran_off = self.ran_off | (self.held & (np.abs(points - self.start) > OPTIONS.run_off))
        points = np.where(ran_off, self.start, points)
        if not np.isfinite(self.density.logp(points[:1])[0]):
            points[0] = self.start
        known = list(modes)
        if not modes:
            known.append(self._peak_at(points[0]))
            # The search scatters starts only about regular modes, so none has been scattered yet.
            points = np.vstack([points, scattered(known[0], np.random.default_rng(0))])
        for point in self.distinct(self.new_end_points(points, known), known):
            if len(known) - len(modes) >= OPTIONS.max_peaks:
                return known[len(modes) :], False
            known.append(self._peak_at(self._finished(point, known[0])))
        return sorted(known[len(modes) :], key=lambda peak: -peak.log_mass), True
