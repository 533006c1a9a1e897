"""Marginals from one ray each, for when importance weights over all parameters collapse.

Write the whitened point as t·a plus the rest, where a is a scalar's direction. The slope of the
log marginal of t is the posterior mean of a·∇logp given t. On the ray itself that slope is known
exactly. What the other parameters add to it (the determinant in Tierney and Kadane's marginal
approximation) is fitted as a straight line in t from draws of a normal close to the posterior,
and the variance about that line adds to the marginal's curvature. So the result is exact for
independent parameters, however many, and that variance says how far to trust it otherwise.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy
from scipy.special import ndtri

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal, times_lower
from pymc_normality._importance.marginals.normal import MarginalErrors, NormalMarginals, cumulate
from pymc_normality._importance.proposals.distributions import FINE_RAY, RAY, along_rays, cumulative

PAIRS = 512
REACH = 4.0  # the draws say nothing of the line beyond this, where it may only lower the density
# Were the rest off by half a standard deviation, a scatter s in the slope would move the marginal
# by s/2 and its CDF by 0.2 s. That is allowed for as two standard errors.
PARABOLA = 3.0  # standard deviations
COUPLING = 0.1


def _directions(frame: Normal, normal_marginals: NormalMarginals, chosen: Array) -> Array:
    """The whitened unit vector along which each chosen scalar changes."""
    directions = frame.factor[normal_marginals.coordinates]
    if (normal_marginals.general & chosen).any():
        axes = np.eye(frame.mean.size)
        slopes = normal_marginals.measure(frame.points(axes)) - normal_marginals.measure(
            frame.points(-axes)
        )
        directions[normal_marginals.general] = np.nan_to_num(
            slopes[normal_marginals.general], posinf=0, neginf=0
        )
    directions = directions[chosen]
    directions[~directions.any(axis=1), 0] = 1
    return directions / np.linalg.norm(directions, axis=1)[:, None]


def _log_marginals(rays: Array, t: Array, slopes: Array) -> tuple[Array, Array]:
    """Each row's log marginal on FINE_RAY, and the scatter of its slope about the line."""
    rays = rays - rays[:, RAY == 0]
    # Interpolate only the departure from a parabola, above a floor that stands in for -inf.
    floor = -200 - 10 * np.abs(np.nan_to_num(rays[:, RAY == 1], neginf=0))
    departure = np.maximum(rays, floor) + np.minimum(RAY**2 / 2, REACH**2)
    curves = scipy.interpolate.PchipInterpolator(RAY, departure, axis=1)
    pairs = zip(t, curves(FINE_RAY, 1), strict=True)
    added = slopes + t - [np.interp(row, FINE_RAY, slope) for row, slope in pairs]

    def mean(x: Array) -> Array:
        return x.mean(axis=1, keepdims=True)

    centred = t - mean(t)
    trend = mean(added * centred) / mean(centred**2)
    level = mean(added) - trend * mean(t)
    variance = mean((added - level - trend * t) ** 2)
    bend, near = trend + np.minimum(variance, 0.5), np.clip(FINE_RAY, -REACH, REACH)
    beyond = np.minimum((level + bend * near) * (FINE_RAY - near), 0)
    on_rays = curves(FINE_RAY) - np.minimum(FINE_RAY**2 / 2, REACH**2)
    return on_rays + level * near + bend * near**2 / 2 + beyond, np.sqrt(variance[:, 0])


def _cubic(slopes: Array, bend: Array, skew: Array, distances: Array) -> Array:
    near = np.clip(distances, -REACH, REACH)
    return np.outer(slopes, distances) - np.outer(bend, distances**2) - np.outer(skew, near**3)


def _along(density: Density, centre: Array, steps: Array) -> Array:
    """The log density at the distances RAY.

    In a large model, a ray that is nearly a parabola out to PARABOLA is taken to go on as one. If
    it is not as wide as the frame says, it must show that halfway too.
    """
    if not density.is_large:
        return along_rays(density, centre, steps, RAY)
    (top,), (gradient,) = density.logp_and_gradient(centre[None])
    slopes, ends = steps @ gradient, np.array([-PARABOLA, PARABOLA])
    falls = top + np.outer(slopes, ends) - along_rays(density, centre, steps, ends)
    bend, skew = falls.mean(axis=1) / PARABOLA**2, np.diff(falls)[:, 0] / (2 * PARABOLA**3)
    plain = np.abs(skew) < 0.01
    if (at := np.flatnonzero(plain & ~(np.abs(2 * bend - 1) < 0.15))).size:
        halfway = along_rays(density, centre, steps[at], ends / 2) - top
        misses = np.abs(halfway - _cubic(slopes[at], bend[at], skew[at], ends / 2)).max(axis=1)
        plain[at] = (misses < 0.02) & (bend[at] > 0.25)
    rays = top + _cubic(slopes, bend, skew, RAY)
    if not plain.all():
        rays[~plain] = along_rays(density, centre, steps[~plain], RAY)
    return rays


@dataclass(frozen=True, eq=False)
class Rays:
    """Through a normal near the posterior. Other modes, as (share, normal), enter by Laplace."""

    density: Density
    frame: Normal
    other_modes: Sequence[tuple[float, Normal]]

    def errors(
        self, normal_marginals: NormalMarginals, chosen: Array, rng: np.random.Generator
    ) -> MarginalErrors | None:
        """Of the chosen scalars, the others' being unknown; None if the frame fails."""
        density, frame, other_modes = self.density, self.frame, self.other_modes
        z = rng.standard_normal((PAIRS, density.size))
        z = np.vstack([z, -z])
        gradient = times_lower(density.gradient(frame.points(z)), frame.factor)
        inside = (np.abs(gradient) < 1e100).all(axis=1)
        if inside.mean() < 0.25 or not np.isfinite(density.logp(frame.mean[None])[0]):
            return None
        z, gradient = z[inside], gradient[inside]
        directions = _directions(frame, normal_marginals, chosen)
        rays = _along(density, frame.mean, times_lower(directions, frame.factor, transposed=True))
        if (normal_marginals.general & chosen).any():
            bins = normal_marginals.bins(frame.points(normal_marginals.base))

        cdf, doubt = normal_marginals.nominal.copy(), np.full(chosen.size, np.inf)
        logps, scatters = _log_marginals(rays, directions @ z.T, directions @ gradient.T)
        for i, direction, logp, scatter in zip(
            np.flatnonzero(chosen), directions, logps, scatters, strict=True
        ):
            doubt[i] = COUPLING * scatter + 1e-3  # the latter for interpolation along the ray
            if abs(FINE_RAY[np.argmax(logp)]) > REACH / 2:  # the draws were not where the mass is
                doubt[i] = 1.0
            if not normal_marginals.general[i]:
                k = normal_marginals.coordinates[i]
                at = (normal_marginals.knots[i] - frame.mean[k]) / frame.sd[k]
                cdf[i] = np.interp(at, FINE_RAY, cumulative(logp, FINE_RAY))
                continue
            t = normal_marginals.base @ direction
            weights = np.exp(np.interp(t, FINE_RAY, logp - logp.max() + FINE_RAY**2 / 2))
            weights /= weights.sum()
            cdf[i] = cumulate(bins[i : i + 1], weights)[0]
            # The part of the scalar that t does not explain is left as it is under the normal.
            counts = np.bincount(bins[i])
            scores = ndtri((counts.cumsum() - counts / 2).clip(0.5, t.size - 0.5) / t.size)[bins[i]]
            explained = np.corrcoef(scores, t)[0, 1] ** 2 if np.ptp(scores) else 1.0
            doubt[i] += COUPLING * np.sqrt(max(1 - explained, 0))
            doubt[i] += np.linalg.norm(weights - 1 / t.size) / 2

        elsewhere = sum(share for share, _ in other_modes)
        cdf = (1 - elsewhere) * cdf + sum(
            share * normal_marginals.normal_cdf(x) for share, x in other_modes
        )
        unknown = np.where(chosen, 0.0, np.inf)
        with np.errstate(invalid="ignore"):
            return normal_marginals.errors(cdf, unknown, unknown).doubted(doubt + 0.3 * elsewhere)
