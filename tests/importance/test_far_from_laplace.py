"""Hierarchies on which Laplace's integral is far off or has poles, against quadrature."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit, softmax

import pymc_normality as pmn
from pymc_normality._importance.samplers.two_stage_lattice import TwoStageLattice
from pymc_normality._laplace.nested.blocks import Blocks
from pymc_normality._laplace.nested.from_model import hierarchy_of
from pymc_normality._laplace.nested.marginal import EXACT
from pymc_normality._optimize.newton import newton
from pymc_normality._verdict.diagnosis import posterior_of

Z = np.linspace(-7, 7, 141)
WEIGHTS = softmax(-(Z**2) / 2)


def pupils_in_schools(sizes, trials, sd):
    """A model with one unknown scale, the successes, and each pupil's school."""
    rng = np.random.default_rng(0)
    school = np.repeat(np.arange(len(sizes)), sizes)
    y = rng.binomial(
        trials, expit(rng.normal(size=len(sizes))[school] + rng.normal(0, sd, school.size))
    )
    with pm.Model() as model:
        scale = pm.LogNormal("sd", 0.5, 0.5)
        eta = pm.Normal("school", shape=len(sizes))[school] + scale * pm.Normal(
            "pupil", shape=y.size
        )
        pm.Binomial("y", trials, logit_p=eta, observed=y)
    return model, y, school


def school_masses(y, school, trials, sd):
    """The likelihood times the prior of each school's effect on the grid, (schools, len(Z))."""
    counts = np.arange(trials + 1)[:, None, None]
    logs = np.log(stats.binom.pmf(counts, trials, expit(Z[:, None] + sd * Z)) @ WEIGHTS)
    return np.exp(np.eye(school.max() + 1)[school].T @ logs[y]) * WEIGHTS


@pytest.mark.parametrize("sizes", [[12, 15, 20], [1, 30, 2, 7], [0, 9, 9, 9, 9]])
def test_two_stages_give_the_integral_and_its_draws(sizes):
    model, y, school = pupils_in_schools(sizes, 2, 2.0)
    hierarchy, _ = hierarchy_of(posterior_of(model), ["school", "pupil"])
    count, outer = 400, np.log([[2.0]])
    normal = newton(hierarchy, outer, np.zeros((1, hierarchy.inner.size)), EXACT).take(
        np.zeros(count, int)
    )
    blocks = Blocks.of(hierarchy)
    lattice = TwoStageLattice(blocks, 7, 0.0, blocks.stages(), 13)
    effects, logs, logp = lattice.draws(hierarchy, normal, normal.mode, 8, np.random.default_rng(0))

    masses = school_masses(y, school, 2, 2.0)
    exact = np.log(masses.sum(axis=1)).sum() + stats.norm.logpdf(outer[0, 0], 0.5, 0.5)
    ratios = np.exp(logs[:, 0] - exact)
    assert ratios.std() < 0.1 and abs(ratios.mean() - 1) < 4 * ratios.std() / count**0.5 + 1e-4
    assert_allclose(logp[0], hierarchy.density.logp(hierarchy.join(outer, effects[0])))
    posteriors = masses / masses.sum(axis=1, keepdims=True)
    assert_allclose(effects[..., : len(sizes)].mean(axis=(0, 1)), posteriors @ Z, atol=0.05)
    # A pupil's mean, given each value of the school's effect and then over those.
    pupil = stats.binom.pmf(y[-1], 2, expit(Z[:, None] + 2 * Z)) * WEIGHTS
    assert effects[..., -1].mean() == pytest.approx(
        posteriors[-1] @ (pupil @ Z / pupil.sum(1)), abs=0.04
    )


@pytest.mark.slow
def test_a_true_marginal_that_is_far_from_laplaces_is_found():
    model, y, school = pupils_in_schools([15] * 40, 2, 3.0)
    report = pmn.diagnose(model, marginalize=["school", "pupil"], random_seed=0, progressbar=False)
    grid = np.linspace(0.3, 1.8, 151)
    logs = [np.log(school_masses(y, school, 2, sd).sum(axis=1)).sum() for sd in np.exp(grid)]
    cdf = softmax(logs + stats.norm.logpdf(grid, 0.5, 0.5)).cumsum()
    ends = np.exp(np.interp([0.025, 0.975], cdf, grid + 0.005))
    table = report.summary()
    assert report.advice == "corrected" and report.integration_error > 0.7
    assert np.mean(table["verdict"] != "inconclusive") > 0.9
    row = table.loc["sd"]
    error = np.abs(
        cdf
        - stats.norm.cdf(grid + 0.005, *(x[0] for x in (report.laplace.mean, report.laplace.sd)))
    ).max()
    assert row["cdf_error"] == pytest.approx(error, abs=0.02)
    assert row["true_lower"] == pytest.approx(ends[0], rel=0.02)


# Zero-inflated responses: the chance of each count given an effect, and the PyMC variable.
INFLATED = {
    "binomial": (
        lambda y, eta: stats.binom.pmf(y, 6, expit(eta)),
        lambda rng, eta: rng.binomial(6, expit(eta)),
        lambda psi, eta, y: pm.ZeroInflatedBinomial("y", psi, 6, pm.math.sigmoid(eta), observed=y),
    ),
    "poisson": (
        lambda y, eta: stats.poisson.pmf(y, np.exp(eta + 0.7)),
        lambda rng, eta: rng.poisson(np.exp(eta + 0.7)),
        lambda psi, eta, y: pm.ZeroInflatedPoisson("y", psi, pm.math.exp(eta + 0.7), observed=y),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("response", "sd", "centred", "jacobian"),
    [
        ("binomial", 1.2, False, True),
        ("binomial", 1.1, True, True),
        ("poisson", 1.4, False, True),
        ("binomial", 1.2, False, False),
    ],
)
def test_with_poles_in_laplaces_marginal_the_normal_is_by_quadrature(
    response, sd, centred, jacobian
):
    chance, simulate, observe = INFLATED[response]
    rng = np.random.default_rng(3)
    y = simulate(rng, rng.normal(-0.2, sd, 150)) * (rng.random(150) < 0.6)
    with pm.Model() as model:
        mean, scale, psi = (
            pm.Normal("mean"),
            pm.LogNormal("sd", 0, 0.5),
            pm.Normal("logit_psi"),
        )
        if centred:
            eta = pm.Normal("u", mean, scale, shape=150)
        else:
            eta = mean + scale * pm.Normal("u", shape=150)
        observe(pm.math.sigmoid(psi), eta, y)
    report = pmn.diagnose(
        model, marginalize="u", jacobian=jacobian, random_seed=0, progressbar=False
    )
    assert (report.verdict, report.advice) == ("inadequate", "corrected")
    assert "has no regular maximum" in report.reasons[0]
    is_decided = report.summary()["verdict"] != "inconclusive"
    assert is_decided.iloc[:3].all() and is_decided.mean() > 0.9

    def minus_log_marginal(x):
        z = np.linspace(-7, 7, 701)
        present = chance(y[:, None], x[0] + np.exp(x[1]) * z) @ softmax(-(z**2) / 2)
        likelihood = expit(x[2]) * present + expit(-x[2]) * (y == 0)
        log_prior = stats.norm.logpdf(x, 0, [1, 0.5, 1]).sum() - (0 if jacobian else x[1])
        return -np.log(likelihood).sum() - log_prior

    mode = optimize.minimize(minus_log_marginal, np.zeros(3)).x
    assert_allclose(report.laplace.mean[:3], mode, atol=2e-3)
