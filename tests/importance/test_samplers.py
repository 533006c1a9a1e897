"""Samplers and control variates, on products of log-gamma densities, which are known exactly."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln

from pymc_normality._core.density import Density
from pymc_normality._core.normal import Normal
from pymc_normality._importance.marginals.control_variates import by_regression
from pymc_normality._importance.proposals.distributions import Gaussian
from pymc_normality._importance.proposals.mixture import Component, Proposal
from pymc_normality._importance.run import ImportanceRun
from pymc_normality._importance.samplers.hamiltonian import HamiltonianSampler
from pymc_normality._importance.samplers.joint import JointSampler
from pymc_normality._importance.uncovered_mass import UncoveredMass
from pymc_normality._importance.weighted_draws import WeightedDraws


def log_gammas(size, shape):
    """The density, which is normalised, and its Laplace approximation."""

    def logp_and_gradient(x):
        rates = np.exp(np.minimum(x, 300))
        return (shape * x - rates - gammaln(shape)).sum(axis=1), shape - rates

    density = Density(
        lambda x: logp_and_gradient(x)[0], logp_and_gradient, [f"x{i}" for i in range(size)]
    )
    return density, Normal(np.full(size, np.log(shape)), np.eye(size) / np.sqrt(shape))


def test_the_flow_is_exact_where_plain_weights_collapse():
    density, normal = log_gammas(300, 12.0)
    rng = np.random.default_rng(0)
    with np.errstate(all="ignore"):
        assert ImportanceRun(JointSampler(density, Proposal.around(normal)), rng).why_unreliable
        run = ImportanceRun(HamiltonianSampler(density, normal), rng, count=1024)
    assert run.can_resample
    assert run.log_evidence.log == pytest.approx(0, abs=4 * run.log_evidence.mcse)
    below = run.weights.values @ (run.kept.points < np.log(12)).mean(axis=1)
    assert below == pytest.approx(stats.gamma(12).cdf(12), abs=0.005)


def test_a_regression_on_the_weights_cuts_the_error_and_adds_no_bias():
    density, normal = log_gammas(4, 8.0)
    rng = np.random.default_rng(0)
    proposal = Proposal.around(normal)
    axes = np.arange(4)
    control = by_regression(proposal, axes, axes, normal.mean[:, None], rng)
    plain = []
    controlled = []
    for _ in range(30):
        points = proposal.draw(rng, 512)
        draws = WeightedDraws.of(points, density.logp(points) - proposal.logpdf(points))
        weights = draws.weights.values
        below = points < normal.mean
        fitted = control(draws, weights)
        plain.append(weights @ below)
        total = 1 - fitted.weights.sum() + fitted.mass
        controlled.append((fitted.cdf[:, 0] + (weights - fitted.weights) @ below) / total)
    assert np.mean(controlled) == pytest.approx(stats.gamma(8).cdf(8), abs=0.003)
    assert np.std(controlled) < np.std(plain) / 3


def test_chains_find_the_mass_that_a_thin_proposal_misses():
    def logp_and_gradient(x):
        return -np.abs(x[:, 0]) / 2, -np.sign(x) / 2

    normal = Normal(np.zeros(1), np.eye(1))
    rng = np.random.default_rng(0)
    proposal = Proposal([Component(1.0, normal, Gaussian())], normal, Gaussian())
    density = Density(lambda x: logp_and_gradient(x)[0], logp_and_gradient, ["x"])
    run = ImportanceRun(JointSampler(density, proposal), rng)
    uncovered = UncoveredMass()
    uncovered.run_chains(run, rng)
    farthest = np.abs(run.kept.points).max()
    assert uncovered.share_missed_by(run) == pytest.approx(np.exp(-farthest / 2), rel=0.4)


def test_even_weights_are_not_trusted_where_another_run_found_more_mass():
    def logp(x):
        return np.log(0.8 * stats.norm.pdf(x[:, 0]) + 0.2 * stats.norm.pdf(x[:, 0], 12))

    def run(sd):
        normal = Normal(np.zeros(1), np.eye(1) * sd)
        proposal = Proposal([Component(1.0, normal, Gaussian())], normal, Gaussian())
        return ImportanceRun(
            JointSampler(Density(logp, None, ["x"]), proposal), np.random.default_rng(0)
        )

    with np.errstate(all="ignore"):
        narrow = run(1.1)
        wide = run(7.0)
        uncovered = UncoveredMass()
        uncovered.record(wide)
        assert narrow.can_resample
        narrow.uncovered_share = uncovered.share_missed_by(narrow)
    # Half of all the draws could have found the 0.2 that lies beside its 0.8.
    assert narrow.uncovered_share == pytest.approx(0.2 / 0.8 / 2, rel=0.35)
    assert not narrow.can_resample
    assert "more mass" in narrow.why_unreliable
