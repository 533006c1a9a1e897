"""The errors of thousands of effects from a few dozen draws, against quadrature."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.integrate import cumulative_trapezoid
from scipy.special import expit, softmax

import pymc_normality as pmn
from pymc_normality._importance.marginals import rao_blackwell
from pymc_normality._importance.samplers import nested
from pymc_normality._laplace.nested.from_model import hierarchy_of
from pymc_normality._laplace.nested.full_conditionals import gibbs_draws
from pymc_normality._verdict.diagnosis import posterior_of

GROUPS = 1200
U = np.linspace(-9, 9, 1201)
LOG_SCALES = np.linspace(-1.2, 0.8, 201)[:, None]

# For each: the response's random values, its log likelihood, and its PyMC variable.
RESPONSES = {
    "poisson": (
        lambda rng, u: rng.poisson(4 * np.exp(u)),
        lambda y, u: stats.poisson.logpmf(y, 4 * np.exp(u)),
        lambda y, u: pm.Poisson("y", 4 * pm.math.exp(u), observed=y),
    ),
    "binomial": (
        lambda rng, u: rng.binomial(8, expit(u)),
        lambda y, u: stats.binom.logpmf(y, 8, expit(u)),
        lambda y, u: pm.Binomial("y", 8, logit_p=u, observed=y),
    ),
    "normal": (
        lambda rng, u: np.round(rng.normal(u, 0.5), 1),
        lambda y, u: stats.norm.logpdf(y, u, 0.5),
        lambda y, u: pm.Normal("y", u, 0.5, observed=y),
    ),
}


def true_cdfs(y, log_likelihood):
    """Each effect's CDF on the grid U."""
    values, which = np.unique(y, return_inverse=True)
    likelihoods = np.exp(log_likelihood(values[:, None], U))
    priors = stats.norm.pdf(U, 0, np.exp(LOG_SCALES))
    integrals = priors @ likelihoods.T
    weights = softmax(np.log(integrals) @ np.bincount(which) + stats.norm.logpdf(LOG_SCALES[:, 0]))
    densities = likelihoods * ((weights[:, None] / integrals).T @ priors)
    cdfs = cumulative_trapezoid(densities, initial=0)
    return (cdfs / cdfs[:, -1:])[which]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("response", "marginalize"),
    [("poisson", "auto"), ("binomial", "auto"), ("normal", "auto"), ("poisson", None)],
)
def test_every_effect_is_decided_and_near_its_truth(response, marginalize):
    simulate, log_likelihood, observe = RESPONSES[response]
    rng = np.random.default_rng(0)
    y = simulate(rng, rng.normal(0, 0.8, GROUPS))
    with pm.Model() as model:
        observe(y, pm.Normal("u", 0, pm.LogNormal("sd", 0, 1), shape=GROUPS))
    report = pmn.diagnose(model, marginalize=marginalize, random_seed=0, progressbar=False)
    assert report._assessment.sampling.error_estimates.estimator.is_averaged[1:].mean() > 0.9

    table = report.summary().iloc[1:]
    cdfs = true_cdfs(y, log_likelihood)
    mean, sd = (x[1:, None] for x in (report.laplace.mean, report.laplace.sd))
    errors = np.abs(cdfs - stats.norm.cdf(U, mean, sd)).max(axis=1)
    assert (table["verdict"] != "inconclusive").all()
    assert (np.abs(table["cdf_error"] - errors) < 4 * table["cdf_error_mcse"]).all()
    assert np.abs(table["cdf_error"] - errors).max() < 0.01
    lower = [np.interp(0.025, cdf, U) for cdf in cdfs]
    assert np.abs((table["true_lower"] - lower) / sd[:, 0]).max() < 0.1
    means = U[-1] - np.trapezoid(cdfs, U)
    assert np.abs((table["true_mean"] - means) / sd[:, 0]).max() < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_effects_that_hang_on_a_skewed_scale(monkeypatch, seed):
    """The draws that are used must be a fair sample, and the control variate must be unbiased."""
    monkeypatch.setattr(nested, "VERY_MANY_EFFECTS", GROUPS)
    monkeypatch.setattr(rao_blackwell, "MAX_STORED", 100 * 13 * GROUPS)
    y = np.random.default_rng(0).normal(0, 1.02, GROUPS)
    with pm.Model() as model:
        pm.Normal("y", pm.HalfNormal("sd") * pm.Normal("u", shape=GROUPS), 1, observed=y)
    report = pmn.diagnose(model, marginalize="u", random_seed=seed, progressbar=False)
    assert report._assessment.sampling.error_estimates.estimator.is_averaged[1:].all()

    s = np.exp(np.linspace(-10, 0, 201))[:, None]
    weights = softmax(
        stats.norm.logpdf(y, 0, np.hypot(s, 1)).sum(1) + np.ravel(np.log(s) - s**2 / 2)
    )
    table = report.summary().iloc[1:]
    for i in np.argsort(np.abs(y))[-20:]:
        cdf = weights @ stats.norm.cdf(U, y[i] * s / (1 + s**2), (1 + s**2) ** -0.5)
        normal = stats.norm(report.laplace.mean[1 + i], report.laplace.sd[1 + i])
        row = table.iloc[i]
        assert abs(row["cdf_error"] - np.abs(cdf - normal.cdf(U)).max()) < 4 * row["cdf_error_mcse"]


@pytest.mark.slow
def test_effects_that_the_grid_cannot_hold_are_judged_by_their_draws():
    rng = np.random.default_rng(0)
    y = rng.poisson(2 * rng.gamma(0.5, 2, GROUPS))
    with pm.Model() as model:
        shape = pm.LogNormal("shape")
        pm.Poisson("y", 2 * pm.Gamma("u", shape, shape, shape=GROUPS), observed=y)
    report = pmn.diagnose(model, marginalize="u", random_seed=0, progressbar=False)
    assert not report._assessment.sampling.error_estimates.estimator.is_averaged.any()
    assert report.advice == "corrected"
    assert np.mean(report.summary()["verdict"] != "inconclusive") > 0.9


def test_a_few_effects_are_drawn_anew_from_their_conditional():
    rng = np.random.default_rng(0)
    design, y = rng.poisson(0.3, (30, 12)).astype(float), rng.normal(size=30)
    with pm.Model() as model:
        pm.Normal("y", design @ pm.Normal("u", 0, pm.HalfNormal("sd"), shape=12), 1, observed=y)
    hierarchy, _ = hierarchy_of(posterior_of(model), ["u"])
    u, chosen = rng.normal(size=12), np.array([1, 4, 9])
    mean, *moved = gibbs_draws(hierarchy, np.r_[0, u], chosen, np.eye(4, 3, -1))

    covariance = np.linalg.inv(np.eye(3) + design[:, chosen].T @ design[:, chosen])
    u[chosen] = 0
    np.testing.assert_allclose(mean, covariance @ design[:, chosen].T @ (y - design @ u))
    np.testing.assert_allclose((moved - mean).T @ (moved - mean), covariance)
