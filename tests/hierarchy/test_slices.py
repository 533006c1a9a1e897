"""The sliced proposal and resampling, on Neal's funnel, whose law is known."""

import numpy as np
import pytest
from scipy import stats

from pymc_normality._core.density import Density
from pymc_normality._core.normal import Normal
from pymc_normality._hierarchy.slices import SlicedProposals
from pymc_normality._modes.mode import polish
from pymc_normality._sampling.importance import weighted_draws
from pymc_normality._sampling.proposal import Proposal
from pymc_normality._sampling.resampling import resample


def funnel(size, sd):
    """v ~ N(0, sd), and the rest ~ N(0, exp(v)); normalised."""

    def logp(x):
        v = np.clip(x[:, :1], -200, 200)
        return stats.norm.logpdf(x[:, 0], 0, sd) + stats.norm.logpdf(x[:, 1:], 0, np.exp(v)).sum(1)

    def both(x):
        precision = np.exp(-2 * np.clip(x[:, :1], -200, 200))
        along = (x[:, 1:] ** 2 * precision - 1).sum(axis=1) - x[:, 0] / sd**2
        return logp(x), np.column_stack([along, -x[:, 1:] * precision])

    return Density(logp, both, [f"x{i}" for i in range(size)])


def test_slices_fit_a_funnel_and_are_normalised():
    density = funnel(6, 1.0)
    proposal = next(iter(SlicedProposals(density, polish(density, np.zeros(6)))))
    draws = weighted_draws(density, proposal, np.random.default_rng(0), 40_000)
    assert np.exp(draws.log_weights).mean() == pytest.approx(1, abs=0.02)
    assert draws.weights.efficiency > 0.5
    assert draws.weights.values @ (draws.points[:, 0] < 1) == pytest.approx(0.8413, abs=0.01)


def test_a_marginal_that_never_falls_gets_no_slices():
    def logp(x):
        return np.logaddexp(-np.exp(x[:, 0]) + x[:, 0], -6) - x[:, 1] ** 2 / 2

    def both(x):
        share = np.exp(-np.exp(x[:, 0]) + x[:, 0] - logp(x) - x[:, 1] ** 2 / 2)
        return logp(x), np.column_stack([share * (1 - np.exp(x[:, 0])), -x[:, 1]])

    density = Density(logp, both, ["level", "normal"])
    sliced = SlicedProposals(density, polish(density, np.zeros(2)))
    with np.errstate(all="ignore"):
        proposals = list(sliced)
    assert sliced.endless == [0]
    assert 0 not in [getattr(c.law, "axis", None) for p in proposals for c in p.components]


def test_resampling_repairs_a_poor_proposal():
    poor = Proposal.around(Normal(np.array([1.5, 0, 0, 0]), np.diag([1.0, 3, 3, 3])))
    found = resample(funnel(4, 0.5), poor, np.random.default_rng(0), 4000)
    v, rest = found.points[:, 0], found.points[:, 1]
    assert found.trusted
    assert found.weights.efficiency > 0.25
    assert stats.kstest(v, stats.norm(0, 0.5).cdf).statistic < 0.03
    assert stats.kstest(rest * np.exp(-v), stats.norm.cdf).statistic < 0.03


def test_resampling_does_not_trust_collapsed_weights():
    poor = Proposal.around(Normal(np.full(40, 3.0), np.eye(40)))
    with np.errstate(all="ignore"):
        assert not resample(funnel(40, 1.0), poor, np.random.default_rng(0), 1000).trusted
