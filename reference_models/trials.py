"""The exact posterior of ``designs.trial`` with a normal response, by quadrature."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import logsumexp, ndtr

PRIOR_VARIANCES = np.array([4.0, 1.0])  # of the control mean, and of the effect
TAUS = np.arange(0.005, 6, 0.01)
SIGMAS = np.arange(0.6025, 1.6, 0.005)


class Exact(NamedTuple):
    """The distribution functions of "tau", "sigma" and "effect", and the log evidence."""

    cdf: dict[str, Callable[[np.ndarray], np.ndarray]]
    log_evidence: float


def normal_hierarchy(cluster: np.ndarray, treated: np.ndarray, y: np.ndarray) -> Exact:
    """Given the scales, the clusters' means are a weighted regression, apart from all else."""
    sizes = np.bincount(cluster)
    means = np.bincount(cluster, y) / sizes
    x = np.column_stack([np.ones(sizes.size), np.bincount(cluster, treated) / sizes])
    tau, sigma = (z.ravel() for z in np.meshgrid(TAUS, SIGMAS, indexing="ij"))

    weights = 1 / (tau[:, None] ** 2 + sigma[:, None] ** 2 / sizes)
    precision = np.tensordot(weights, x[:, :, None] * x[:, None], 1) + np.diag(1 / PRIOR_VARIANCES)
    covariance = np.linalg.inv(precision)
    moments = weights * means @ x
    centre = (covariance @ moments[..., None])[..., 0]
    log_determinant = np.log(np.linalg.det(precision) * PRIOR_VARIANCES.prod())
    squares = weights @ means**2 - np.sum(moments * centre, axis=1)
    between = (np.log(weights / sizes).sum(axis=1) - log_determinant - squares) / 2
    within = -np.sum((y - means[cluster]) ** 2) / (2 * sigma**2) - (y.size - sizes.size) * np.log(
        sigma
    )
    priors = stats.halfnorm.logpdf(tau) + stats.halfnorm.logpdf(sigma, scale=2)
    logp = between + within + priors - y.size * np.log(2 * np.pi) / 2
    masses = np.exp(logp - logsumexp(logp))

    def of_scale(nodes: np.ndarray, axis: int) -> Callable[[np.ndarray], np.ndarray]:
        totals = np.r_[0, masses.reshape(TAUS.size, -1).sum(axis=1 - axis).cumsum()]
        half = (nodes[1] - nodes[0]) / 2
        return lambda at: np.interp(at, np.r_[nodes[0] - half, nodes + half], totals)

    def of_effect(at: np.ndarray) -> np.ndarray:
        kept = masses > 1e-8
        knots = np.linspace(np.min(at), np.max(at), min(np.size(at), 200))
        z = (knots[:, None] - centre[kept, 1]) / np.sqrt(covariance[kept, 1, 1])
        return np.interp(at, knots, ndtr(z) @ masses[kept])

    cdf = {"tau": of_scale(TAUS, 0), "sigma": of_scale(SIGMAS, 1), "effect": of_effect}
    return Exact(cdf, float(logsumexp(logp) + np.log(np.diff(TAUS)[0] * np.diff(SIGMAS)[0])))
