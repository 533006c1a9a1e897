"""The far quantiles of corrected draws under heavy tails, against closed forms."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_normality as pmn
from pymc_normality._core.density import Density
from pymc_normality._core.normal import Normal
from pymc_normality._importance.proposals.mixture import TAILS_SHARE, Proposal
from pymc_normality._importance.proposals.tails import fit_tails
from pymc_normality._optimize.refine import refine_mode

DRAWS = 6000
QUIET = {"progressbar": False}


def cauchy():
    pm.Cauchy("x", 0, 1, shape=8)
    return stats.cauchy()


def student():
    nu = np.linspace(2, 3, 20)
    pm.StudentT("x", nu=nu)
    return stats.t(nu)


def half_cauchy():
    pm.HalfCauchy("x", 1, shape=8)
    return stats.halfcauchy()


def collinear(effects=0.0):
    """The data see only x plus a coefficient with a flat prior, so x keeps its prior."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 3))
    y = X.sum(axis=1) + rng.normal(size=12).repeat(5) + rng.normal(size=60)
    mean = X @ pm.Flat("beta", shape=3) + X[:, 0] * pm.Cauchy("x", 0, 1)
    pm.Normal("y", mean + effects, 1, observed=y)
    return stats.cauchy()


def hierarchy():
    effects = pm.Normal("effects", 0, pm.HalfNormal("spread"), shape=12)
    return collinear(effects[np.arange(12).repeat(5)])


@pytest.mark.slow
@pytest.mark.parametrize("build", [cauchy, student, half_cauchy, collinear, hierarchy])
def test_the_mass_beyond_far_quantiles(build):
    with pm.Model():
        truth = build()
        reports = [pmn.diagnose(random_seed=seed, **QUIET) for seed in range(2)]
    results = [
        report.sample(DRAWS, var_names="x", random_seed=seed, **QUIET)["posterior"]
        for seed, report in enumerate(reports)
    ]
    assert {result.attrs["method"] for result in results} == {"corrected"}
    levels = truth.cdf(np.array([result["x"].values for result in results]))
    effective = levels.size * np.mean([result.attrs["ess"] for result in results]) / DRAWS
    for tail in (0.01, 0.001, 0.0003):
        beyond = np.mean(np.minimum(levels, 1 - levels) < tail)
        assert beyond == pytest.approx(2 * tail, abs=3.5 * np.sqrt(2 * tail / effective))


def ridge(nu):
    """The last coordinate is Student t, and the first is normal about it."""

    def logp_and_gradient(points):
        gap = (points[:, 0] - points[:, 1]) / 0.1
        x = points[:, 1]
        logp = stats.t.logpdf(x, nu) + stats.norm.logpdf(gap) - np.log(0.1)
        return logp, np.column_stack([-gap / 0.1, gap / 0.1 - (nu + 1) * x / (nu + x**2)])

    density = Density(lambda x: logp_and_gradient(x)[0], logp_and_gradient, ["y", "x"])
    return density, refine_mode(density, np.zeros(2))


@pytest.mark.parametrize("nu", [0.7, 1, 3])
def test_weights_are_even_along_a_ridge(nu):
    density, mode = ridge(nu)
    tails = fit_tails(density, mode, np.arange(2))
    z = tails.draw(np.random.default_rng(0), 50_000, 2)
    points = mode.normal.points(z)
    weights = np.exp(density.logp(points) - tails.logpdf(z) + mode.normal.log_det)
    assert weights.mean() == pytest.approx(1, abs=0.01)
    assert weights.max() < 3
    assert np.abs(points[:, 1]).max() > stats.t.isf(1e-4, nu)


def test_light_tails_get_no_component():
    assert fit_tails(*ridge(30), np.arange(2)) is None


def test_refits_keep_the_tails():
    with pm.Model():
        cauchy()
        proposal = pmn.diagnose(random_seed=0, **QUIET)._live.proposal
    for _ in range(3):
        proposal = Proposal.around(Normal(np.zeros(8), np.eye(8))).succeeding(proposal, 0.2)
    assert sum(c.share for c in proposal.components) == pytest.approx(1)
    [tails] = [c for c in proposal.components if c.follows_tails]
    assert tails.share == pytest.approx(TAILS_SHARE)
