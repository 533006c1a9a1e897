"""Small hierarchies, and their truth by quadrature."""

import numpy as np
import pymc as pm
from scipy import stats
from scipy.special import expit

QUIET = {"random_seed": 1, "progressbar": False}
# Rubin's (1981) eight schools.
SCHOOLS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
# The numbers of groups that have 0, 1, 2 and 3 successes in three trials.
GROUPS_BY_SUCCESSES = [140, 61, 56, 43]


def effects(sd, size, centred):
    """Normal effects with mean zero. In either centring the free variable is called ``u``."""
    return pm.Normal("u", 0, sd, shape=size) if centred else sd * pm.Normal("u", shape=size)


def schools(centred, errors=ERRORS):
    """The eight schools, whose effects are ``theta`` if centred and ``z`` if not."""
    with pm.Model(coords={"school": list("ABCDEFGH")}) as model:
        mu = pm.Normal("mu", 0, 10)
        tau = pm.HalfNormal("tau", 10)
        if centred:
            theta = pm.Normal("theta", mu, tau, dims="school")
        else:
            theta = pm.Deterministic(
                "theta", mu + tau * pm.Normal("z", dims="school"), dims="school"
            )
        pm.Normal("y", theta, errors, observed=SCHOOLS, dims="school")
    return model


def schools_truth(errors=ERRORS):
    """A grid of tau, its CDF there, and the log evidence, with mu and theta integrated exactly."""
    tau = np.linspace(0, 60, 1201)[1:] - 0.025
    logs = [
        stats.multivariate_normal(cov=100 + np.diag(errors**2 + t**2)).logpdf(SCHOOLS) for t in tau
    ]
    masses = np.exp(logs) * stats.halfnorm(scale=10).pdf(tau) * 0.05
    return tau + 0.025, masses.cumsum() / masses.sum(), np.log(masses.sum())


def triples(centred=False):
    """300 groups of three trials: too few for Laplace's integral."""
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 3)
        sd = pm.LogNormal("sd", 0.5, 0.6)
        successes = np.repeat([0, 1, 2, 3], GROUPS_BY_SUCCESSES)
        pm.Binomial("y", 3, logit_p=mu + effects(sd, 300, centred), observed=successes)
    return model


def triples_truth():
    """A grid of sd and its CDF, by Gauss-Hermite quadrature."""
    mu, sd = np.meshgrid(np.linspace(-2, 0.2, 90), np.linspace(1, 3.4, 121), indexing="ij")
    z, weights = np.polynomial.hermite_e.hermegauss(60)
    p = expit(mu[..., None] + sd[..., None] * z)
    logs = sum(
        n * np.log(stats.binom.pmf(k, 3, p) @ weights) for k, n in enumerate(GROUPS_BY_SUCCESSES)
    )
    logs += stats.norm(0, 3).logpdf(mu) + stats.lognorm(0.6, scale=np.exp(0.5)).logpdf(sd)
    masses = np.exp(logs - logs.max()).sum(axis=0)
    return sd[0] + 0.01, masses.cumsum() / masses.sum()


def gap(draws, grid, cdf):
    """The largest difference on the grid between the draws' empirical CDF and the true one."""
    return np.abs(np.sort(np.ravel(draws)).searchsorted(grid) / np.size(draws) - cdf).max()
