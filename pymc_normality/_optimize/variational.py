"""Fit a normal to the bulk of a density by Gaussian variational inference."""

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal, covariance_factor, spectrum

MIN_PAIRS = 96  # antithetic pairs of draws; a full fit takes at least two for each coordinate
LOCATION_STEPS = 3  # of a fit of only the mean and a common scale
# A fit has converged once a step has raised the evidence lower bound (ELBO) by less than this, or
# the next is expected to.
MIN_GAIN = 0.02
# The limits on the whitened precision after one step: it may double an axis, or shrink it tenfold.
MIN_PRECISION = 0.25
MAX_PRECISION = 100


def _standardised_draws(rng: np.random.Generator, count: int, size: int) -> Array:
    """Return normal draws of shape ``(count, size)`` whose second moments are exactly standard.

    With them a quadratic is fitted without noise.
    """
    z = rng.standard_normal((count, size))
    return z @ covariance_factor(z.T @ z / count)


def _mean_curvature(z: Array, pull: Array) -> Array:
    """Estimate the mean negative Hessian under a normal, whitened, of shape ``(size, size)``.

    By Stein's lemma it is the regression of minus the gradient on the draws. Among size² entries
    the noise adds up, and would couple parameters that are independent. So entries that do not
    stand out are shrunk by the share of their variance that is noise.

    Parameters
    ----------
    z : array of shape (draws, size)
        Whitened draws.
    pull : array of shape (draws, size)
        Minus the whitened gradient at each, which equals ``z`` if the normal is exact.
    """
    count, size = z.shape
    identity = np.eye(size)
    excess = z.T @ (pull - z) / count
    residual_variance = np.maximum(((pull - z) ** 2).mean(axis=0) - (excess**2).sum(axis=0), 0)
    noise = (residual_variance + residual_variance[:, None]) / (4 * max(count - size, 1)) + 1e-300
    excess = (excess + excess.T) / 2
    faint = (excess**2 < 16 * noise) & (identity == 0)  # within four standard errors of zero
    if faint.any():
        variance_over_noise = np.mean(excess[faint] ** 2 / noise[faint])
        excess[faint] *= max(0.0, 1 - 1.2 / max(variance_over_noise, 1))
    return identity + excess


def _fit_location(density: Density, normal: Normal, rng: np.random.Generator) -> Normal:
    """Fit only a normal's mean and one common factor on its scale, which few draws can tell."""
    z = rng.standard_normal((MIN_PAIRS, density.size))
    for _ in range(LOCATION_STEPS):
        gradient = density.gradient(normal.points(np.vstack([z, -z]))) @ normal.factor
        ahead, behind = np.split(gradient, 2)
        curvature = np.sum((behind - ahead) * z) / (2 * np.sum(z**2))
        if not 0.25 < curvature < 4:
            break
        move = (ahead + behind).mean(axis=0) / (2 * curvature)
        normal = Normal(normal.points(move), normal.factor / np.sqrt(curvature))
        if np.abs(move).max() < 0.1:
            break
    return normal


def _natural_gradient_step(
    normal: Normal, slope: Array, curvatures: Array, directions: Array, rate: float
) -> Normal:
    """Return a normal moved by the share ``rate`` of a natural gradient step.

    Parameters
    ----------
    slope : array of shape (size,)
        The mean whitened gradient under the normal.
    curvatures, directions : arrays of shapes (size,) and (size, size)
        The eigenvalues and eigenvectors of the mean whitened negative Hessian.
    """
    precision = np.clip(1 + rate * (curvatures - 1), MIN_PRECISION, MAX_PRECISION)
    move = rate * directions @ (slope @ directions / np.maximum(precision, rate * curvatures))
    update = covariance_factor((directions * precision) @ directions.T)
    return Normal(normal.points(move), normal.factor @ update)


def fit_normal(density: Density, start: Normal, rng: np.random.Generator, steps: int) -> Normal:
    """Move a normal until the mean gradient under it vanishes and the mean curvature matches.

    This is Gaussian variational inference by natural gradients, on one fixed set of draws. It needs
    no importance weights, so it still works where they have collapsed. Of up to ``steps`` normals,
    the one with the highest ELBO is returned. For a large density only the mean and one common
    scale are fitted.
    """
    if density.is_large:
        return _fit_location(density, start, rng)
    size = density.size
    z = _standardised_draws(rng, max(2 * size, MIN_PAIRS), size)
    trial = start
    best = start
    best_elbo = -np.inf
    rate = 1.0
    for _ in range(steps):
        logp, gradient = density.logp_and_gradient(trial.points(np.vstack([z, -z])))
        is_finite = np.isfinite(logp) & (np.abs(gradient) < 1e100).all(axis=1)
        usable = is_finite.reshape(2, -1).all(axis=0)  # the pairs with both draws finite
        elbo = logp[np.tile(usable, 2)].mean() + trial.log_det if usable.mean() > 0.5 else -np.inf

        if elbo > best_elbo:
            gain = elbo - best_elbo
            best = trial
            best_elbo = elbo
            rate = min(1.0, 2 * rate)
            ahead, behind = (gradient @ trial.factor).reshape(2, -1, size)[:, usable]
            slope = (ahead + behind).mean(axis=0) / 2
            curvatures, directions = spectrum(_mean_curvature(z[usable], (behind - ahead) / 2))
            expected_gain = (slope @ slope + np.sum((curvatures - 1) ** 2) / 2) / 2
            if gain < MIN_GAIN or expected_gain < MIN_GAIN:
                break
        elif best_elbo == -np.inf:  # too many draws are outside the support
            trial = Normal(trial.mean, trial.factor / 2)
            continue
        else:
            rate /= 4
        trial = _natural_gradient_step(best, slope, curvatures, directions, rate)
    return best
