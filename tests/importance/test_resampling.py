"""Proposals and resampling, on Neal's funnel, whose distribution is known."""

import numpy as np
import pytest
from scipy import stats

from pymc_normality._core.budget import Budget, spending
from pymc_normality._core.density import Density
from pymc_normality._core.halton import halton
from pymc_normality._core.normal import Normal
from pymc_normality._importance.adaptive import AdaptiveSampling
from pymc_normality._importance.proposals.mixture import Proposal, first_proposal
from pymc_normality._importance.resampling import DrawRequest, resample
from pymc_normality._importance.run import ImportanceRun
from pymc_normality._importance.samplers.joint import JointSampler
from pymc_normality._importance.uncovered_mass import UncoveredMass
from pymc_normality._importance.weighted_draws import weighted_draws
from pymc_normality._optimize.multistart import search


def funnel(size, sd):
    """v ~ N(0, sd), and the rest ~ N(0, exp(v)); normalised."""

    def logp(x):
        v = np.clip(x[:, :1], -200, 200)
        return stats.norm.logpdf(x[:, 0], 0, sd) + stats.norm.logpdf(x[:, 1:], 0, np.exp(v)).sum(1)

    def logp_and_gradient(x):
        precision = np.exp(-2 * np.clip(x[:, :1], -200, 200))
        along = (x[:, 1:] ** 2 * precision - 1).sum(axis=1) - x[:, 0] / sd**2
        return logp(x), np.column_stack([along, -x[:, 1:] * precision])

    return Density(logp, logp_and_gradient, [f"x{i}" for i in range(size)])


def test_a_triangular_transport_fits_a_funnel_and_is_normalised():
    density = funnel(4, 0.5)
    rng = np.random.default_rng(0)
    proposal = first_proposal(search(density, np.zeros(4), rng), rng, triangular=True)
    draws = weighted_draws(density, proposal, rng, 40_000)
    assert np.exp(draws.log_weights).mean() == pytest.approx(1, abs=0.02)
    assert draws.weights.efficiency > 0.5
    assert draws.weights.values @ (draws.points[:, 0] < 0.5) == pytest.approx(0.8413, abs=0.01)


def test_quasi_random_draws_follow_the_proposal():
    density = funnel(4, 0.5)
    rng = np.random.default_rng(0)
    proposal = first_proposal(search(density, np.zeros(4), rng), rng, triangular=True)
    points = proposal.from_uniforms(halton(rng, 6, 2, 4096).reshape(-1, 6))
    assert np.exp(density.logp(points) - proposal.logpdf(points)).mean() == pytest.approx(
        1, abs=0.02
    )


@pytest.mark.parametrize("pilot_draws", [300, 6000])
def test_the_draws_that_showed_a_proposal_to_be_good_are_not_handed_out(pilot_draws):
    density = funnel(4, 0.5)
    rng = np.random.default_rng(0)
    proposal = first_proposal(search(density, np.zeros(4), rng), rng, triangular=True)
    pilot = ImportanceRun(JointSampler(density, proposal), rng, count=pilot_draws)
    points = resample(pilot, rng, DrawRequest(2000, enough_ess=2000))[0].points
    assert len(pilot.draws) == pilot_draws
    assert not np.isin(points[:, 0], pilot.kept.points[:, 0]).any()
    assert stats.kstest(points[:, 0], stats.norm(0, 0.5).cdf).statistic < 0.04


def test_resampling_repairs_a_poor_proposal():
    poor = Proposal.around(Normal(np.array([1.5, 0, 0, 0]), np.diag([1.0, 3, 3, 3])))
    rng = np.random.default_rng(0)
    with np.errstate(all="ignore"), spending(Budget(2e9)):
        sampler = JointSampler(funnel(4, 0.5), poor)
        run = AdaptiveSampling(sampler, None, rng, UncoveredMass()).adapt().run
        resampled, _ = resample(run, rng, DrawRequest(4000))
    v = resampled.points[:, 0]
    rest = resampled.points[:, 1]
    assert resampled.proposals < 4 * 8000 + 8192
    assert stats.kstest(v, stats.norm(0, 0.5).cdf).statistic < 0.03
    assert stats.kstest(rest * np.exp(-v), stats.norm.cdf).statistic < 0.03


@pytest.mark.slow
def test_resampling_does_not_trust_collapsed_weights():
    poor = Proposal.around(Normal(np.full(40, 3.0), np.eye(40)))
    rng = np.random.default_rng(0)
    with np.errstate(all="ignore"):
        run = ImportanceRun(JointSampler(funnel(40, 1.0), poor), rng)
        assert "importance sampling failed" in run.why_unreliable
        assert resample(run, rng, DrawRequest(1000))[0] is None
