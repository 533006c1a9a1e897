"""Leaving observations out of a sum over discrete variables, against brute force on a grid."""

from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logsumexp

import pymc_normality as pmn
from pymc_normality._loo.other_modes import _mixture
from pymc_normality._loo.units import units_of
from pymc_normality._verdict.diagnosis import posterior_of

pytestmark = pytest.mark.filterwarnings("ignore::Warning:(?!pymc_normality|tests)")
GRID = np.linspace(-6, 6, 161)[:, None, None]  # of mu, whose prior is a standard normal
Y = np.array([0.2, -0.5, 0.4, 2.2, 1.6, 2.9, 0.1, 1.8])

# Each form takes mu. It returns the log prior (grid, states) of the joint states, and the log
# density (grid, states, observations) of each observation.


def occupancy(mu):
    """Without its one detection a site may be empty, which is impossible with it."""
    site, y = np.arange(8) // 2, np.array([1, 0, 0, 0, 1, 1, 0, 1])
    pm.Bernoulli("y", pm.Bernoulli("z", 0.6, shape=4)[site] * pt.sigmoid(mu), observed=y)
    z = np.array(list(product([0, 1], repeat=4)))
    return stats.bernoulli.logpmf(z, 0.6).sum(1), stats.bernoulli.logpmf(
        y, z[:, site] * expit(GRID)
    )


def change_point(mu):
    t = np.arange(8)
    pm.Normal("y", 2 * mu * (t >= pm.DiscreteUniform("s", 0, 7)), observed=Y)
    return np.zeros(8), stats.norm.logpdf(Y, 2 * GRID * (t >= t[:, None]))


def chain(mu):
    states = [pm.Bernoulli("z0", 0.5)]
    for t in range(1, 8):
        states.append(pm.Bernoulli(f"z{t}", 0.2 + 0.6 * states[-1]))
    pm.Normal("y", 2 * mu * pt.stack(states), observed=Y)
    z = np.array(list(product([0, 1], repeat=8)))
    prior = stats.bernoulli.logpmf(z[:, 1:], 0.2 + 0.6 * z[:, :-1]).sum(axis=1)
    return prior, stats.norm.logpdf(Y, 2 * GRID * z)


def count(mu):
    y, n = np.array([3, 9, 4, 5, 2, 6, 4, 3]), np.arange(120)
    pm.Binomial("y", pm.Poisson("n", 12.0), pt.sigmoid(mu), observed=y)
    return stats.poisson.logpmf(n, 12), stats.binom.logpmf(y, n[:, None], expit(GRID))


def missing_predictor(mu):
    x = np.ma.masked_equal([0, 9, 0, 1, 1, 9, 0, 1], 9)
    pm.Normal("y", 2 * mu * pm.Bernoulli("x", 0.5, observed=x), observed=Y)
    filled = np.tile(x.data, (4, 1))
    filled[:, x.mask] = list(product([0, 1], repeat=2))
    return np.zeros(4), stats.norm.logpdf(Y, 2 * GRID * filled)


@pytest.mark.slow
@pytest.mark.parametrize("groups", [None, [0, 0, 0, 1, 1, 2, 3, 2]])
@pytest.mark.parametrize("form", [occupancy, change_point, chain, count, missing_predictor])
def test_against_brute_force(form, groups):
    with pm.Model():
        prior, terms = form(pm.Normal("mu"))
        result = pmn.loo(var_name="y", groups=groups, random_seed=1, progressbar=False)
    members = np.arange(8) if groups is None else np.array(groups)

    def log_evidence(kept):
        return logsumexp(stats.norm.logpdf(GRID[..., 0]) + prior + terms[..., kept].sum(axis=-1))

    exact = [log_evidence(members >= 0) - log_evidence(members != x) for x in np.unique(members)]
    found = result.elpd_i if hasattr(result, "elpd_i") else result.loo_i
    assert_allclose(found, exact, atol=0.1)


def test_the_search_for_hidden_modes_has_the_gradient_of_its_density():
    with pm.Model() as model:
        mu = pm.Normal("mu", shape=2)
        pm.Normal("y", mu[pm.Bernoulli("z", 0.3, shape=8)], observed=Y)
    posterior = posterior_of(model)
    mixture = _mixture(posterior, units_of(posterior, None, None), -np.arange(8.0) / 4)
    point, steps = np.array([[0.3, 1.4]]), 1e-5 * np.eye(2)
    differences = (mixture.logp(point + steps) - mixture.logp(point - steps)) / 2e-5
    assert_allclose(mixture.logp_and_gradient(point)[1][0], differences, atol=1e-6)


@pytest.mark.slow
def test_without_its_group_a_count_reaches_far_beyond_its_cut():
    y, n = np.array([[3, 5], [4, 2]]), np.arange(600)
    with pm.Model():
        sites = pm.Poisson("n", 200.0, shape=(2, 1))
        pm.Normal("y", sites + 0 * pm.Normal("unused"), observed=y)
        result = pmn.loo(groups=[[0, 0], [1, 1]], random_seed=1, progressbar=False)
    terms = stats.poisson.logpmf(n, 200) + stats.norm.logpdf(y[..., None], n).sum(axis=1)
    found = result.elpd_i if hasattr(result, "elpd_i") else result.loo_i
    assert_allclose(found, logsumexp(terms, axis=1), atol=0.02)
