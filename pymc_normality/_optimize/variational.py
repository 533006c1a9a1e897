"""Fit a normal to the bulk of a density by Gaussian variational inference."""

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal, covariance_factor, spectrum

LOCATION_PAIRS = 96


def _standardised_draws(rng: np.random.Generator, count: int, size: int) -> Array:
    """Normal draws whose second moments are exact, so that a quadratic is fitted without noise."""
    z = rng.standard_normal((count, size))
    return z @ covariance_factor(z.T @ z / count)


def _mean_curvature(z: Array, pull: Array) -> Array:
    """The regression of minus the gradient on z, which by Stein's lemma is the mean curvature.

    Among m² entries the noise adds up, and would couple parameters that are independent. So
    entries that do not stand out are shrunk by the share of their variance that is noise.
    """
    count, identity = len(z), np.eye(z.shape[1])
    excess = z.T @ (pull - z) / count
    scatter = np.maximum(((pull - z) ** 2).mean(axis=0) - (excess**2).sum(axis=0), 0)
    noise = (scatter + scatter[:, None]) / (4 * max(count - len(identity), 1)) + 1e-300
    excess = (excess + excess.T) / 2
    faint = (excess**2 < 16 * noise) & (identity == 0)
    if faint.any():
        excess[faint] *= max(0.0, 1 - 1.2 / max(np.mean(excess[faint] ** 2 / noise[faint]), 1))
    return identity + excess


def _fit_location(density: Density, frame: Normal, rng: np.random.Generator) -> Normal:
    """As ``fit_normal``, for the mean and one common scale alone, which few draws can tell."""
    z = rng.standard_normal((LOCATION_PAIRS, density.size))
    for _ in range(3):
        ahead, behind = np.split(
            density.gradient(frame.points(np.vstack([z, -z]))) @ frame.factor, 2
        )
        curvature = np.sum((behind - ahead) * z) / (2 * np.sum(z**2))
        if not 0.25 < curvature < 4:
            break
        move = (ahead + behind).mean(axis=0) / (2 * curvature)
        frame = Normal(frame.points(move), frame.factor / np.sqrt(curvature))
        if np.abs(move).max() < 0.1:
            break
    return frame


def fit_normal(density: Density, frame: Normal, rng: np.random.Generator, steps: int) -> Normal:
    """Move a normal until the mean gradient under it vanishes and the mean curvature matches.

    This is Gaussian variational inference by natural gradients. It needs no weights, so it still
    works where they have collapsed.
    """
    if density.is_large:
        return _fit_location(density, frame, rng)
    size = density.size
    z = _standardised_draws(rng, max(2 * size, 96), size)
    best, bound, rate = frame, -np.inf, 1.0
    slope, values, vectors = np.zeros(size), np.ones(size), np.eye(size)
    for _ in range(steps):
        logp, gradient = density.logp_and_gradient(frame.points(np.vstack([z, -z])))
        usable = (np.isfinite(logp) & (np.abs(gradient) < 1e100).all(axis=1)).reshape(2, -1).all(0)
        if usable.mean() > 0.5 and (new := logp[np.tile(usable, 2)].mean() + frame.log_det) > bound:
            gain, best, bound, rate = new - bound, frame, new, min(1.0, 2 * rate)
            ahead, behind = (gradient @ frame.factor).reshape(2, -1, size)[:, usable]
            slope = (ahead + behind).mean(axis=0) / 2
            values, vectors = spectrum(_mean_curvature(z[usable], (behind - ahead) / 2))
            if gain < 0.02 or slope @ slope + np.sum((values - 1) ** 2) / 2 < 0.04:
                break
        elif bound == -np.inf:
            frame = Normal(frame.mean, frame.factor / 2)
            continue
        else:
            rate /= 4
        precision = np.clip(1 + rate * (values - 1), 0.25, 100)
        move = rate * vectors @ (slope @ vectors / np.maximum(precision, rate * values))
        update = covariance_factor((vectors * precision) @ vectors.T)
        frame = Normal(best.points(move), best.factor @ update)
    return best
