"""The families' links, cumulants and reference priors, and the elicitation of opinions."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import quad

from pymc_normality import NormalityError, priors
from tests.priors.cases import FAMILIES

MEANS = np.array([1.5, 4.0, 11.0])


def slope(function, x, step=1e-6):
    """Return the derivative by a central difference."""
    return (function(x + step) - function(x - step)) / (2 * step)


def integral(family, opinion, low=-np.inf, high=np.inf, power=0):
    """Integrate ``mean**power`` times the unnormalised prior density of the mean."""
    ends = [float(x) for x in family._mean_range]

    def log_density(mean):
        return family.log_prior(family.link(mean), kappa=opinion.kappa, lam=opinion.lam)

    def density(mean):
        return mean**power * np.exp(log_density(mean) - log_density(5.0)) / family.variance(mean)

    return quad(density, max(low, ends[0]), min(high, ends[1]), epsabs=0, epsrel=1e-9)[0]


@pytest.mark.parametrize("name", FAMILIES)
class TestAgainstTheory:
    def test_link_cumulant_and_variance_agree(self, name):
        family = FAMILIES[name]
        theta = family.link(MEANS)
        assert_allclose(family.mean(theta), MEANS)
        assert_allclose(slope(family.link, MEANS), 1 / family.variance(MEANS), rtol=1e-6)
        assert_allclose(slope(family.cumulant, theta), MEANS, rtol=1e-6)

    def test_reference_prior_is_the_root_of_the_information(self, name):
        family = FAMILIES[name]
        kappa, lam = family.reference
        gap = family.log_prior(family.link(MEANS), kappa=kappa, lam=lam)
        assert np.ptp(gap - np.log(family.variance(MEANS)) / 2) < 1e-10

    def test_elicited_moments_by_quadrature(self, name):
        family = FAMILIES[name]
        opinion = priors.from_moments(family, mean=5, sd=2)
        total, first, second = (integral(family, opinion, power=k) for k in range(3))
        assert_allclose([first / total, second / total], [5, 29], rtol=1e-6)

    @pytest.mark.parametrize("tail", [0.01, 0.2])
    def test_elicited_tails_by_quadrature(self, name, tail):
        family = FAMILIES[name]
        opinion = priors.from_quantiles(family, lower=2, upper=10, tail=tail)
        parts = [integral(family, opinion, *ends) for ends in [(-np.inf, 2), (2, 10), (10, np.inf)]]
        assert_allclose(parts / np.sum(parts), [tail, 1 - 2 * tail, tail], rtol=1e-5)

    def test_pickles(self, name):
        family = FAMILIES[name]
        theta = family.link(MEANS)
        assert_allclose(pickle.loads(pickle.dumps(family)).mean(theta), MEANS)


@pytest.mark.parametrize(
    ("name", "theta", "cumulant", "reference"),
    [
        ("normal", 4, 8, (0, 0)),
        ("poisson", np.log(4), 4, (0.5, 0)),
        ("binomial", np.log(4 / 16), 20 * np.log(20 / 16), (0.5, 1 / 20)),
        ("gamma", -1 / 4, np.log(4), (0, -1)),
        ("negative_binomial", np.log(4 / 9), 5 * np.log(9 / 5), (0.5, -1 / 5)),
    ],
)
def test_tables_1_and_2_at_a_mean_of_four(name, theta, cumulant, reference):
    family = FAMILIES[name]
    actual = [family.link(4), family.cumulant(theta), *family.reference]
    assert_allclose(actual, [theta, cumulant, *reference])


def test_multinomial_reference_prior_is_the_root_of_the_information():
    family = priors.family("multinomial", trials=20, categories=4)
    means = 20 * np.random.default_rng(0).dirichlet(np.ones(4), 5)
    kappa, lam = family.reference
    assert_allclose(family.mean(family.link(means)), means)
    root = np.linalg.slogdet(family.variance(means)[:, 1:, 1:])[1] / 2
    assert np.ptp(family.log_prior(family.link(means), kappa=kappa, lam=lam) - root) < 1e-10


@pytest.mark.parametrize(
    ("name", "quantiles", "moments"),
    [
        ("normal", (1.01458, 0.169096), (1.25, 0.25)),
        ("poisson", (4.58971, 0.858482), (6.25, 1.25)),
        ("binomial", (3.47490, 0.622417), (4.4375, 0.8875)),
        ("gamma", (17.1696, 3.58971), (36.25, 7.25)),
        ("negative_binomial", (8.39392, 1.65919), (13.5, 2.7)),
        ("no root", (5.97017, 1.19688), (10.3125, 2.0625)),
    ],
)
def test_elicitation_against_recomputed_targets(name, quantiles, moments):
    opinion = priors.from_quantiles(FAMILIES[name], lower=2, upper=10)
    assert_allclose([opinion.kappa, opinion.lam], quantiles, rtol=1e-5)
    opinion = priors.from_moments(FAMILIES[name], mean=5, sd=2)
    assert_allclose([opinion.kappa, opinion.lam], moments)


def test_multinomial_elicitation():
    # The odds of 10 in 20 are nine times those of 2 in 20.
    opinion = priors.from_quantiles("multinomial", mean=[5, 6, 9], lower=2, upper=10)
    assert_allclose([opinion.lam, *opinion.kappa], [0.670556, 3.35278, 4.02333, 6.03500], rtol=1e-5)
    opinion = priors.from_moments("multinomial", mean=[[5, 6, 9], [1, 2, 1]], sd=[2, 1], category=1)
    for kappa, k, sd in zip(opinion.kappa, [20, 4], [2, 1], strict=True):
        assert_allclose(k * np.sqrt(stats.dirichlet(kappa).var()[1]), sd)


def test_each_row_gets_its_own_tails_from_vague_to_sharp():
    rng = np.random.default_rng(1)
    k = rng.integers(1, 500, 200)
    centre = rng.normal(0, 3, 200)
    spread = 10 ** rng.uniform(-3, 1, 200)
    lower, upper = stats.logistic.cdf([centre - spread, centre + spread])
    opinion = priors.from_quantiles("binomial", lower=k * lower, upper=k * upper, trials=k)
    law = stats.beta(opinion.kappa, k * opinion.lam - opinion.kappa)
    assert_allclose([law.cdf(lower), law.sf(upper)], 0.05, rtol=1e-5)
    lower, upper = np.exp([centre - spread, centre + spread])
    opinion = priors.from_quantiles("poisson", lower=lower, upper=upper)
    law = stats.gamma(opinion.kappa, scale=1 / opinion.lam)
    assert_allclose([law.cdf(lower), law.sf(upper)], 0.05, rtol=1e-5)


def test_the_papers_percentage_points_give_the_reference_prior():
    opinion = priors.from_quantiles("binomial", lower=1 - 0.993844, upper=0.993844)
    assert_allclose([opinion.kappa, opinion.lam], [0.5, 1], rtol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: priors.family("weibull"), "must be one of"),
        (lambda: priors.family("negative_binomial"), "shape"),
        (lambda: priors.family("poisson", trials=3), "no trials"),
        (lambda: priors.family("binomial", trials=[2, 0]), r"positive, not 0 \(row 1\)"),
        (lambda: priors.quadratic_family(-1, 0, -1), "not positive at any mean"),
        (lambda: priors.quadratic_family(0, 0, 0), "not positive at any mean"),
        (lambda: priors.from_moments("binomial", mean=0.5, sd=0.5), "sd must be below 0.5"),
        (lambda: priors.from_moments("binomial", mean=5, sd=1), "between 0 and 1"),
        (lambda: priors.from_moments("poisson", mean=[1, -1], sd=1), r"is -1 \(row 1\)"),
        (lambda: priors.from_moments("normal", mean=0, sd=0), "sd must be positive"),
        (lambda: priors.from_moments("normal", mean=np.nan, sd=1), "mean has nan"),
        (lambda: priors.from_moments("normal", mean=[0, 1], sd=[1, 2, 3]), "shapes"),
        (lambda: priors.from_moments("multinomial", mean=[1, 2], sd=1, trials=9), "sums to 3"),
        (lambda: priors.from_quantiles("gamma", lower=3, upper=2), "below upper"),
        (lambda: priors.from_quantiles("gamma", lower=0, upper=2), "lower must lie"),
        (lambda: priors.from_quantiles("gamma", lower=1, upper=2, tail=0.95), "tail"),
        (lambda: priors.from_quantiles("gamma", lower=1, upper=1 + 1e-13), "too close"),
        (lambda: priors.from_quantiles("multinomial", lower=1, upper=2), "needs mean"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message) as caught:
        call()
    assert isinstance(caught.value, NormalityError)
