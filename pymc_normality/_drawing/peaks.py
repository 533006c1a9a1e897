"""Normals for the peaks that are no regular modes: kinks, flat tops, edges and funnels.

The search for modes stops at the first such place, and takes another of the same height for the
same one. But each peak needs chains of its own, so they are looked for again here.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal
from pymc_normality._fitting.fit import Fit
from pymc_normality._modes.climb import climb
from pymc_normality._modes.irregular import Cause
from pymc_normality._modes.search import DEPTH, first_start
from pymc_normality._sampling.adaptation import fit_normal

MAX_FITTED = 600  # parameters, up to which a full covariance is fitted to the bulk
FITTING_WORK = 1e9  # array elements, or about a second, for the normal of the bulk
CLIMBING_WORK, CLIMBS, STEPS = 5e8, 32, 60  # the most work, starts and steps of the new search
MAX_PEAKS, MAX_FAILURES = 12, 2  # fits that find a new peak, and that end at a known one
RUN_OFF = 6.0  # in a log or a logit; a climb that goes further is down a funnel
VALLEY = 2.0  # in the log density; NUTS crosses a shallower one with ease


@dataclass(frozen=True, eq=False)
class Peak:
    """A normal about a peak, and roughly the log of the mass there."""

    normal: Normal
    log_mass: float


def widths(
    evaluate: Callable[[Array], tuple[Array, Array]], point: Array, rng: np.random.Generator
) -> Array:
    """Distances over which the slope changes by about their reciprocal, as over a normal's sd.

    Unlike a second derivative, that has a meaning at a kink.
    """
    sd = np.full(point.size, 0.01)
    for _ in range(12):
        moves = sd * rng.choice([-1.0, 1.0], (8, point.size))
        logp, gradient = evaluate(point + np.vstack([moves, -moves]))
        ahead, behind = np.split(np.where(np.isfinite(logp)[:, None], gradient, np.nan), 2)
        change = np.abs(np.mean((behind - ahead) * moves / 2, axis=0))
        sd *= np.where(np.isfinite(change), np.clip(change, 0.1, 100), 1) ** -0.5
    return sd


def in_bulk(density: Density, normal: Normal, rng: np.random.Generator) -> Normal:
    """A mode may lie far from the mass, so its normal is moved there if that can be afforded."""
    steps = min(FITTING_WORK / (4 * max(density.size, 48) * (3 * density.cost + 1)), 40)
    affordable = density.size <= MAX_FITTED and steps >= 2
    return fit_normal(density, normal, rng, int(steps)) if affordable else normal


def rough_start(fit: Fit, rng: np.random.Generator) -> Array:
    """For a posterior with no regular mode: the top of a kink, or else the model's own start."""
    posterior, start = fit.posterior, fit.posterior.initial_point
    if (why := fit.landscape.irregularity) is not None and np.isfinite(why.logp):
        ran_off = posterior.transformed & (np.abs(why.point - start) > RUN_OFF)
        start = start if ran_off.any() or why.cause == Cause.FUNNEL else why.point
    return first_start(
        posterior.density(), start, lambda count: posterior.prior_draws(rng, count), rng
    )


def _peak_near(density: Density, point: Array, rng: np.random.Generator) -> Peak:
    sd = widths(density.logp_and_gradient, point, rng)
    normal = in_bulk(density, Normal(point, np.diag(sd)), rng)
    points = normal.points(rng.standard_normal((256, point.size)))
    return Peak(normal, float(logsumexp(density.logp(points) - normal.logpdf(points), b=1 / 256)))


def apart(density: Density, points: Array, centres: Sequence[Array]) -> Array:
    """The points that a valley parts from each of these centres."""
    for centre in (x for x in centres if len(points)):
        lines = centre + np.linspace(0, 1, 17)[:, None, None] * (points - centre)
        logp = density.logp(lines.reshape(-1, centre.size)).reshape(lines.shape[:2])
        rim = np.minimum(np.maximum.accumulate(logp), np.maximum.accumulate(logp[::-1])[::-1])
        points = points[(logp < rim - VALLEY).any(axis=0)]
    return points


def _summits(fit: Fit, first: Normal, funnel: bool, rng: np.random.Generator) -> Array:
    """Where climbs from scattered starts end, if that is high: the most promising first."""
    posterior, density, landscape = fit.posterior, fit.landscape.density, fit.landscape
    count = int(np.clip(CLIMBING_WORK / (3 * STEPS * density.cost + 1), 4, CLIMBS)) // 4
    jitter = rng.uniform(-2, 2, (count, density.size))
    flips = np.vstack([np.ones(density.size), rng.random((count - 1, density.size)) < 0.5])
    starts = [
        posterior.initial_point + np.vstack([jitter, -jitter]),
        np.where((flips > 0) & ~posterior.transformed, -first.mean, first.mean),
        posterior.prior_draws(rng, count),
        *(x.point for x in (landscape.irregularity, *landscape.strays) if x),
    ]
    points, logp = climb(density, np.vstack(starts), first.factor, iterations=STEPS, tolerance=1e-3)
    high = logp > density.logp(first.mean[None])[0] - DEPTH - density.size
    # In a funnel the highest ends are down its neck, where there is no mass.
    return points[high][np.argsort(logp[high] if funnel else -logp[high], kind="stable")]


def peaks_of(fit: Fit, rng: np.random.Generator) -> tuple[list[Peak], bool]:
    """The regular modes of the joint density and its other peaks, and whether those are all.

    There are none if it has no regular mode and is too large for a full normal.
    """
    landscape, density = fit.landscape, fit.landscape.density
    peaks = [Peak(x.normal, x.log_mass) for x in landscape.modes]
    causes = {x.cause for x in (landscape.irregularity, *landscape.strays) if x}
    if density.size > MAX_FITTED or (peaks and causes <= {Cause.FUNNEL}):
        return peaks, True
    peaks, failures = peaks or [_peak_near(density, rough_start(fit, rng), rng)], 0
    summits = _summits(fit, peaks[0].normal, Cause.FUNNEL in causes, rng)
    left = apart(density, summits, [x.normal.mean for x in peaks])
    while len(left) and failures < MAX_FAILURES:
        if len(peaks) >= MAX_PEAKS:
            return peaks, False
        new, left = _peak_near(density, left[0], rng), left[1:]
        weighty = new.log_mass > max(x.log_mass for x in peaks) - DEPTH
        if weighty and len(apart(density, new.normal.mean[None], [x.normal.mean for x in peaks])):
            peaks.append(new)
        else:
            failures += 1
        left = apart(density, left, [new.normal.mean])
    return peaks, True
