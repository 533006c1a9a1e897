"""The distributions of a proposal, against SciPy and against their stated densities."""

import numpy as np
import pytest
from scipy import stats

from pymc_normality._core.density import Density
from pymc_normality._core.normal import Normal
from pymc_normality._importance.proposals.distributions import Student, fit_axes
from pymc_normality._importance.proposals.mixture import Proposal
from pymc_normality._optimize.refine import refine_mode


def log_gamma(a):
    def logp(x):
        return (a * x - np.exp(np.minimum(x, 700))).sum(axis=1)

    return Density(logp, lambda x: (logp(x), a - np.exp(x)), ["x", "y"])


def test_student_against_scipy():
    z = np.random.default_rng(0).normal(size=(5, 3))
    assert Student(4).logpdf(z) == pytest.approx(stats.multivariate_t(np.zeros(3), df=4).logpdf(z))


def test_axes_recover_the_moments_of_a_log_gamma():
    density = log_gamma(np.array([1.0, 4.0]))
    mode = refine_mode(density, np.zeros(2))
    _, mean, sd = fit_axes(density, mode)
    assert mode.normal.points(mean) == pytest.approx(stats.loggamma([1, 4]).mean(), abs=0.01)
    assert sd * mode.normal.sd == pytest.approx(stats.loggamma([1, 4]).std(), rel=0.01)


def test_draws_follow_the_stated_density():
    density = log_gamma(np.array([1.0, 4.0]))
    shape = fit_axes(density, refine_mode(density, np.zeros(2)))[0]
    normal = Normal(np.array([1.0, -1.0]), np.array([[2.0, 0.0], [1.0, 0.5]]))
    proposal = Proposal.around(normal, shape)
    points = proposal.draw(np.random.default_rng(0), 100_000)
    target = stats.multivariate_normal(normal.mean, normal.covariance / 2)
    assert np.exp(target.logpdf(points) - proposal.logpdf(points)).mean() == pytest.approx(
        1, abs=0.01
    )
