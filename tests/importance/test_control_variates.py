"""The control variate for a hierarchy's outer parameters, on normals with known marginals."""

import numpy as np
import pytest
from scipy import stats

from pymc_normality._core.density import Density
from pymc_normality._core.normal import Normal
from pymc_normality._importance.marginals.control_variates import by_regression
from pymc_normality._importance.proposals.mixture import Proposal
from pymc_normality._importance.weighted_draws import weighted_draws


@pytest.mark.parametrize(("size", "shift"), [(1, 0.0), (3, 0.1), (5, -0.05)])
def test_few_draws_give_the_marginal_of_a_nearly_normal_posterior(size, shift):
    density = Density(lambda x: stats.norm.logpdf(x, shift).sum(axis=1), None, ["x"] * size)
    proposal = Proposal.around(Normal(np.zeros(size), np.eye(size)))
    knots = np.linspace(-2, 2, 9)
    for seed in range(5):
        rng = np.random.default_rng(seed)
        first = np.zeros(1, int)
        draws = weighted_draws(density, proposal, rng, 128)
        weights = draws.weights.values
        control = by_regression(proposal, first, first, knots[None], rng)(draws, weights)
        rest = weights - control.weights
        cdf = (control.cdf[0] + rest @ (draws.points[:, :1] <= knots)) / (control.mass + rest.sum())
        assert np.abs(cdf - stats.norm.cdf(knots, shift)).max() < 0.01  # 0.06 without it
