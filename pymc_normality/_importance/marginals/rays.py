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
from scipy.special import ndtri

from pymc_normality._core.density import Array, Density
from pymc_normality._core.interpolation import monotone_cubic
from pymc_normality._core.normal import Normal, times_lower
from pymc_normality._importance.marginals.normal import MarginalErrors, NormalMarginals, cumulate
from pymc_normality._importance.proposals.distributions import FINE_RAY, RAY, along_rays, grid_cdf

PAIRS = 512  # antithetic pairs of draws, from which the line is fitted
MIN_USABLE_SHARE = 0.25  # of those draws, which must have a finite gradient
# The draws say nothing of the line beyond so many standard deviations, where it may only lower the
# density.
LINE_RANGE = 4.0
MAX_ADDED_CURVATURE = 0.5  # from the variance about the line

# Were the rest off by half a standard deviation, a scatter s in the slope would move the marginal
# by s/2 and its CDF by 0.2 s. That is allowed for as two standard errors.
MCSE_PER_SCATTER = 0.1
INTERPOLATION_MCSE = 1e-3  # for the interpolation along the ray
OTHER_MODES_MCSE = 0.3  # for each unit of mass in other modes, which Laplace's method gives

# A large model's ray is tried at this distance, in standard deviations, for a nearly parabolic
# shape. The limits are on the cubic term, the curvature, and the error of a cubic at half the way.
PROBE_DISTANCE = 3.0
MAX_CUBIC = 0.01
CURVATURE_TOLERANCE = 0.15
MIN_CURVATURE = 0.5
MAX_HALFWAY_ERROR = 0.02


def _directions(normal: Normal, normal_marginals: NormalMarginals, chosen: Array) -> Array:
    """The whitened unit vectors ``(chosen, size)`` along which the chosen scalars change.

    A general scalar's comes from central differences. One that does not change gets the first axis.
    """
    general = normal_marginals.general
    directions = normal.factor[normal_marginals.coordinates]
    if (general & chosen).any():
        axes = np.eye(normal.mean.size)
        slopes = normal_marginals.measure(normal.points(axes))
        slopes = slopes - normal_marginals.measure(normal.points(-axes))
        directions[general] = np.nan_to_num(slopes[general], posinf=0, neginf=0)
    directions = directions[chosen]
    directions[~directions.any(axis=1), 0] = 1
    return directions / np.linalg.norm(directions, axis=1)[:, None]


def _row_means(x: Array) -> Array:
    return x.mean(axis=1, keepdims=True)


def _log_marginals(ray_logp: Array, t: Array, slopes: Array) -> tuple[Array, Array]:
    """The log marginal density along each ray, up to a constant.

    Parameters
    ----------
    ray_logp : array of shape (rays, len(RAY))
        The log density on the rays themselves.
    t, slopes : arrays of shape (rays, draws)
        Each draw's position along each ray, and the log density's slope there in that direction.

    Returns
    -------
    log_marginals : array of shape (rays, len(FINE_RAY))
    scatter : array of shape (rays,)
        The standard deviation of the slopes about the fitted line.
    """
    ray_logp = ray_logp - ray_logp[:, RAY == 0]
    # Interpolate only the departure from a parabola, above a floor that stands in for -inf.
    floor = -200 - 10 * np.abs(np.nan_to_num(ray_logp[:, RAY == 1], neginf=0))
    departure = np.maximum(ray_logp, floor) + np.minimum(RAY**2 / 2, LINE_RANGE**2)
    curves, curve_slopes = monotone_cubic(RAY, departure, FINE_RAY)
    on_rays = curves - np.minimum(FINE_RAY**2 / 2, LINE_RANGE**2)

    # What the other parameters add to the slope on the ray, and its regression on t.
    pairs = zip(t, curve_slopes, strict=True)
    added = slopes + t - [np.interp(row, FINE_RAY, slope) for row, slope in pairs]
    centred = t - _row_means(t)
    trend = _row_means(added * centred) / _row_means(centred**2)
    level = _row_means(added) - trend * _row_means(t)
    variance = _row_means((added - level - trend * t) ** 2)

    # The integral of that line is added to the log density on the ray.
    curvature = trend + np.minimum(variance, MAX_ADDED_CURVATURE)
    near = np.clip(FINE_RAY, -LINE_RANGE, LINE_RANGE)
    beyond = np.minimum((level + curvature * near) * (FINE_RAY - near), 0)
    return on_rays + level * near + curvature * near**2 / 2 + beyond, np.sqrt(variance[:, 0])


def _cubic(linear: Array, quadratic: Array, cubic: Array, distances: Array) -> Array:
    """``linear * d - quadratic * d**2 - cubic * d**3``, in the shape ``(rays, distances)``.

    The last term is level beyond ``LINE_RANGE``, so that it never overtakes the second.
    """
    near = np.clip(distances, -LINE_RANGE, LINE_RANGE)
    return (
        np.outer(linear, distances) - np.outer(quadratic, distances**2) - np.outer(cubic, near**3)
    )


def _logp_on_rays(density: Density, centre: Array, steps: Array) -> Array:
    """The log density ``(rays, len(RAY))`` at the multiples ``RAY`` of steps ``(rays, size)``.

    In a large model, a ray that is nearly a parabola out to ``PROBE_DISTANCE`` is taken to go on as
    one. If it is not as wide as the normal says, it must show that shape halfway too.
    """
    if not density.is_large:
        return along_rays(density, centre, steps, RAY)
    (at_centre,), (gradient,) = density.logp_and_gradient(centre[None])
    ends = np.array([-PROBE_DISTANCE, PROBE_DISTANCE])
    linear = steps @ gradient
    falls = at_centre + np.outer(linear, ends) - along_rays(density, centre, steps, ends)
    quadratic = falls.mean(axis=1) / PROBE_DISTANCE**2
    cubic = np.diff(falls)[:, 0] / (2 * PROBE_DISTANCE**3)

    curvature = 2 * quadratic
    is_parabola = np.abs(cubic) < MAX_CUBIC
    unsure = np.flatnonzero(is_parabola & ~(np.abs(curvature - 1) < CURVATURE_TOLERANCE))
    if unsure.size:
        halfway = along_rays(density, centre, steps[unsure], ends / 2) - at_centre
        predicted = _cubic(linear[unsure], quadratic[unsure], cubic[unsure], ends / 2)
        error = np.abs(halfway - predicted).max(axis=1)
        is_parabola[unsure] = (error < MAX_HALFWAY_ERROR) & (curvature[unsure] > MIN_CURVATURE)

    logp = at_centre + _cubic(linear, quadratic, cubic, RAY)
    if not is_parabola.all():
        logp[~is_parabola] = along_rays(density, centre, steps[~is_parabola], RAY)
    return logp


def _weights_along_ray(t: Array, log_marginal: Array) -> Array:
    """Normalised weights that give standard normals ``t`` a log density on ``FINE_RAY``."""
    weights = np.exp(np.interp(t, FINE_RAY, log_marginal - log_marginal.max() + FINE_RAY**2 / 2))
    weights /= weights.sum()
    return weights


def _unexplained_sd(bins: Array, t: Array) -> float:
    """The standard deviation of a scalar's normal scores about their regression on ``t``.

    ``bins`` are the scalar's at some draws. Both arrays have the shape ``(draws,)``.
    """
    counts = np.bincount(bins)
    midranks = (counts.cumsum() - counts / 2).clip(0.5, t.size - 0.5)
    scores = ndtri(midranks / t.size)[bins]
    explained = np.corrcoef(scores, t)[0, 1] ** 2 if np.ptp(scores) else 1.0
    return float(np.sqrt(max(1 - explained, 0)))


@dataclass(frozen=True, eq=False)
class Rays:
    """An estimator of marginals by rays through the mean of a normal.

    Attributes
    ----------
    density : Density
    normal : Normal
        A normal close to the posterior about its first mode.
    other_modes : sequence of (float, Normal)
        The share and the normal of each other mode. There are no weights to correct those shares,
        so they enter as Laplace's method has them, and add to the uncertainty.
    """

    density: Density
    normal: Normal
    other_modes: Sequence[tuple[float, Normal]]

    def errors(
        self, normal_marginals: NormalMarginals, chosen: Array, rng: np.random.Generator
    ) -> MarginalErrors | None:
        """The errors of the scalars in the mask ``chosen``; the others get an infinite uncertainty.

        Returns None if the normal's mean, or most of its draws, lie outside the support.
        """
        density = self.density
        normal = self.normal
        z = rng.standard_normal((PAIRS, density.size))
        z = np.vstack([z, -z])
        gradient = times_lower(density.gradient(normal.points(z)), normal.factor)
        usable = (np.abs(gradient) < 1e100).all(axis=1)
        if usable.mean() < MIN_USABLE_SHARE or not np.isfinite(density.logp(normal.mean[None])[0]):
            return None
        z = z[usable]
        gradient = gradient[usable]
        cdf, mcse = self._first_mode_cdfs(normal_marginals, chosen, z, gradient)

        other_share = sum(share for share, _ in self.other_modes)
        cdf = (1 - other_share) * cdf + sum(
            share * normal_marginals.normal_cdf(mode) for share, mode in self.other_modes
        )
        unknown = np.where(chosen, 0.0, np.inf)
        with np.errstate(invalid="ignore"):
            errors = normal_marginals.errors(cdf, unknown, unknown)
            return errors.with_least_mcse(mcse + OTHER_MODES_MCSE * other_share)

    def _first_mode_cdfs(
        self, normal_marginals: NormalMarginals, chosen: Array, z: Array, gradient: Array
    ) -> tuple[Array, Array]:
        """The CDFs ``(scalars, knots)`` about the first mode, and their uncertainty ``(scalars,)``.

        ``z`` are whitened draws ``(draws, size)`` of the normal, and ``gradient`` is the whitened
        gradient at them. A scalar that is not chosen keeps its nominal CDF.
        """
        normal = self.normal
        general = normal_marginals.general
        directions = _directions(normal, normal_marginals, chosen)
        steps = times_lower(directions, normal.factor, transposed=True)
        ray_logp = _logp_on_rays(self.density, normal.mean, steps)
        if (general & chosen).any():
            bins = normal_marginals.bins(normal.points(normal_marginals.base))
        log_marginals, scatters = _log_marginals(
            ray_logp, directions @ z.T, directions @ gradient.T
        )

        cdf = normal_marginals.nominal.copy()
        mcse = np.full(chosen.size, np.inf)
        for i, direction, log_marginal, scatter in zip(
            np.flatnonzero(chosen), directions, log_marginals, scatters, strict=True
        ):
            if abs(FINE_RAY[np.argmax(log_marginal)]) > LINE_RANGE / 2:
                mcse[i] = 1.0  # the draws were not where the mass is
            else:
                mcse[i] = MCSE_PER_SCATTER * scatter + INTERPOLATION_MCSE
            if general[i]:
                # The part of the scalar that t does not explain is left as it is under the normal.
                t = normal_marginals.base @ direction
                weights = _weights_along_ray(t, log_marginal)
                cdf[i] = cumulate(bins[i : i + 1], weights)[0]
                mcse[i] += MCSE_PER_SCATTER * _unexplained_sd(bins[i], t)
                mcse[i] += np.linalg.norm(weights - 1 / t.size) / 2
            else:
                k = normal_marginals.coordinates[i]
                distances = (normal_marginals.knots[i] - normal.mean[k]) / normal.sd[k]
                cdf[i] = np.interp(distances, FINE_RAY, grid_cdf(log_marginal, FINE_RAY))
        return cdf, mcse
