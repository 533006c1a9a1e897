"""check_draws on exact draws: its figures, its verdicts, and the draws it will not believe."""

import pickle

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from scipy.special import digamma

import pymc_normality as pmn
from pymc_normality._core.chains import Chains
from pymc_normality._methods.hodges.draws.errors import marginal_errors
from pymc_normality._methods.hodges.draws.reading import read_draws
from pymc_normality._methods.hodges.draws.stationarity import imbalance
from pymc_normality._verdict.diagnosis import posterior_of
from reference_models.exact import EXACT
from tests.methods.hodges.models import QUIET, autocorrelated, inference_data, posterior

SHAPES = np.array([400.0, 3.0, 1.0])  # adequate, borderline and inadequate


@pytest.fixture(scope="module")
def rates():
    with pm.Model():
        rate = pm.Gamma("rate", SHAPES, 1.0)
        pm.Deterministic("root", rate[0] ** 0.5)
        return pmn.diagnose(**QUIET)


@pytest.fixture(scope="module")
def draws():
    return {"rate": np.random.default_rng(0).gamma(SHAPES, size=(4000, 3))}


@pytest.fixture(scope="module")
def check(rates, draws):
    return pmn.check_draws(inference_data(draws), rates, **QUIET)


@pytest.fixture(scope="module")
def white():
    with pm.Model():
        pm.Normal("x", shape=2)
        return pmn.diagnose(**QUIET)


def noise(count=4000):
    return np.random.default_rng(0).standard_normal((count, 2))


def true_errors(shape, scale="unconstrained"):
    z = np.r_[-1.959964, 1.959964, np.linspace(-5, 5, 2001)]
    knots = shape * np.exp(z / np.sqrt(shape))
    if scale == "natural":
        knots = shape - 1 + z * np.sqrt(shape - 1)
    gap = stats.gamma(shape).cdf(knots) - stats.norm.cdf(z)
    return np.abs(gap).max(), abs(gap[1] - gap[0])


def test_each_scalar_against_the_gamma_cdf(check):
    table, (cdf, coverage) = check.summary(), np.transpose([true_errors(x) for x in SHAPES])
    assert (abs(table.cdf_error - cdf) < 3.5 * table.cdf_error_mcse).all()
    assert (abs(table.coverage_error - coverage) < 3.5 * table.coverage_error_mcse).all()
    assert (table.cdf_error_mcse < 0.008).all()
    assert list(table.verdict) == ["adequate", "borderline", "inadequate"]
    assert (check.verdict, check.screening_verdict, check.agrees) == ("inadequate",) * 2 + (True,)
    assert check.cdf_error == table.cdf_error["rate[2]"]
    assert check.reasons[0].startswith("rate[2]: the posterior leans to smaller values")


def test_the_joint_figures_against_theory(check, draws):
    assert check.four_r_star == pytest.approx(np.sum(1 / SHAPES), rel=1e-5)
    exact = 4 * np.sum(SHAPES * (digamma(SHAPES) - np.log(SHAPES)) ** 2)
    assert abs(check.four_r - exact) < 3 * check.four_r_mcse < 0.4
    table = check.ellipsoids
    squares = np.log(draws["rate"] / SHAPES) ** 2 @ SHAPES
    shares = [np.mean(squares <= stats.chi2.ppf(p, 3)) for p in table.nominal]
    assert list(table.actual) == pytest.approx(shares, abs=1e-3)
    assert ((table.lower < table.actual) & (table.actual < table.upper)).all()
    assert check.integrals.normalization == "draws"
    assert abs(check.integrals.log_evidence) < 3 * check.integrals.log_evidence_mcse < 0.03


def test_the_bounds_of_every_level_are_those_of_a_full_search(check, rates):
    row, constant = check.ellipsoids.iloc[2], check.integrals.log_evidence
    full = pmn.hodges_integrals(rates, outer=row.nominal, normalization=constant, **QUIET)
    widening = np.exp(3 * check.integrals.log_evidence_mcse)
    expected = [full.lower / widening, full.upper * widening]
    assert [row.lower, row.upper] == pytest.approx(expected, rel=1e-3)


def test_it_prints_pickles_and_repeats(check, rates, draws):
    text = str(check)
    assert text.startswith("Laplace approximation, checked against draws: inadequate.")
    assert all(part in text for part in ("4 × 1,000", "Hodges' bounds", "4R* = 1.34", "they agree"))
    assert max(map(len, text.splitlines())) <= 100
    assert str(pickle.loads(pickle.dumps(check))) == text
    assert str(pmn.check_draws(posterior(draws), rates, **QUIET)) == text


def test_var_names_and_tolerance(rates, draws):
    root = pmn.check_draws(posterior(draws), rates, var_names="root", **QUIET)
    assert (root.verdict, list(root.summary().index)) == ("adequate", ["root"])
    assert list(root.convergence.index) == ["root", "rate[0]", "rate[1]", "rate[2]"]
    lax = pmn.diagnose(rates, tolerance=0.2, **QUIET)
    assert pmn.check_draws(posterior(draws), lax, **QUIET).verdict == "adequate"


def test_the_normal_of_a_report_on_the_natural_scale(draws):
    with pm.Model():
        pm.Gamma("rate", 3.0, 1.0)
        report = pmn.diagnose(scale="natural", **QUIET)
    result = pmn.check_draws(posterior({"rate": draws["rate"][:, 1]}), report, **QUIET)
    assert abs(result.cdf_error - true_errors(3.0, "natural")[0]) < 3 * result.cdf_error_mcse
    assert abs(result.four_r - 4 * 1**2 / 2) < 3 * result.four_r_mcse


def test_a_given_normal(white):
    given = np.array([0.0, 0.5]), np.eye(2)
    result = pmn.check_draws(posterior({"x": noise()}), white, approximation=given, **QUIET)
    assert result.cdf_error == pytest.approx(2 * stats.norm.cdf(0.25) - 1, abs=0.005)
    assert list(result.summary().verdict) == ["adequate", "inadequate"]


def test_monte_carlo_errors_match_the_scatter_of_autocorrelated_chains(rates):
    live, rng, estimates = rates._live, np.random.default_rng(0), []
    options = live.normal_marginals, live.proposal.reference, rng
    for _ in range(40):
        uniform = stats.norm.cdf(autocorrelated(rng, (500, 4, 3), 0.6)).swapaxes(0, 1)
        chains = Chains(np.log(stats.gamma.ppf(uniform, SHAPES)))
        with np.errstate(all="ignore"):
            errors = marginal_errors(rates._fit.target, chains, *options)
        estimates.append([errors.cdf_error[2], errors.cdf_error_mcse[2]])
    errors, mcses = np.transpose(estimates)
    assert errors.mean() == pytest.approx(true_errors(1.0)[0], abs=0.005)
    assert 0.7 < errors.std() / mcses.mean() < 1.3


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "verdict"), [(1e4, "adequate"), (12.0, "inconclusive")])
def test_noise_does_not_fault_many_adequate_scalars(shape, verdict):
    """At shape 12 every true error is 0.038, and among 60 some are measured above 0.05."""
    with pm.Model() as model:
        pm.Gamma("rate", shape, 1.0, shape=60)
    z = autocorrelated(np.random.default_rng(0), (2000, 60), 0.2)
    result = pmn.check_draws(
        posterior({"rate": stats.gamma.ppf(stats.norm.cdf(z), shape)}), model, **QUIET
    )
    assert result.converged
    assert set(result.summary().verdict) == {"adequate", verdict}
    assert result.verdict == verdict


def diverging(count):
    flags = (np.arange(4000) < count).reshape(4, 1000)
    return {"sample_stats": xr.Dataset({"diverging": (("chain", "draw"), flags)})}


@pytest.mark.parametrize(
    ("x", "groups", "message"),
    [
        (noise() + np.outer(np.arange(4000) < 1000, [0, 1]), {}, r"disagree on x[1]"),
        (autocorrelated(np.random.default_rng(0), (4000, 2), 0.9), {}, "effective sample size"),
        (noise(200), {}, "effective sample size"),
        (noise() * [1, 0], {}, "never moved in x[1]"),
        (noise(), diverging(100), "100 of 4,000 transitions diverged"),
        (noise(), diverging(1), "1 of 4,000 transitions diverged"),
        (noise() + np.array([0.3, 0]), {}, "x[0] is in the wrong place"),
        (noise() * [1, 0.85], {}, "x[1] has the wrong spread"),
    ],
)
def test_chains_that_cannot_be_believed(white, x, groups, message):
    result = pmn.check_draws(inference_data({"x": x}, **groups), white, **QUIET)
    assert (result.verdict, result.converged, result.agrees) == ("inconclusive", False, None)
    assert message in " ".join(result.reasons)
    assert "cdf_error" not in str(result)
    assert result.integrals.normalization == "evidence"


def test_a_stray_divergence_does_not_excuse_an_inadequate_normal(rates, draws):
    result = pmn.check_draws(inference_data(draws, **diverging(2)), rates, **QUIET)
    assert (result.verdict, result.divergences) == ("inadequate", 2)
    assert "diverged" in result.reasons[-1]


def test_one_chain_is_compared_with_itself(white):
    assert pmn.check_draws(posterior({"x": noise()}, 1), white, **QUIET).verdict == "adequate"
    drifting = noise() + np.linspace(-1, 1, 4000)[:, None]
    assert "disagree" in pmn.check_draws(posterior({"x": drifting}, 1), white, **QUIET).reasons[0]


def test_draws_of_the_normal_are_no_check_on_it(white):
    result = pmn.check_draws(white.sample(method="laplace", **QUIET), white, **QUIET)
    assert result.verdict == "inconclusive"
    assert "draws of a Laplace approximation" in result.reasons[0]


def test_chains_that_all_missed_a_mode():
    model, exact = EXACT["far_mode"]()
    report, x = pmn.diagnose(model, **QUIET), exact["x"]
    result = pmn.check_draws(posterior({"x": x[x[:, 0] < 20][:4000]}), report, **QUIET)
    assert result.verdict == "inconclusive"
    assert "another mode, which holds about 30%" in result.reasons[0]
    assert pmn.check_draws(posterior({"x": x[:4000]}), report, **QUIET).verdict == "inadequate"


def test_without_a_regular_mode_there_is_nothing_to_measure():
    with pm.Model() as model:
        pm.Laplace("x", 0, 1)
    draws = posterior({"x": np.random.default_rng(0).laplace(size=4000)})
    result = pmn.check_draws(draws, model, **QUIET)
    assert (result.verdict, result.integrals, len(result.ellipsoids)) == ("inadequate", None, 0)
    assert np.isnan([result.cdf_error, result.four_r, result.ellipsoid_probability]).all()
    assert "kink in x" in str(result)


@pytest.mark.parametrize(
    "name", ["cut_off", "change_point", "cauchy", "sparse_categories", "few_noisy_groups"]
)
def test_true_draws_balance_despite_walls_jumps_and_tails(name):

    model, exact = EXACT[name]()
    target = posterior_of(model)
    with np.errstate(all="ignore"):
        chains = read_draws({"posterior": posterior(exact)}, target).chains
        for part in np.split(chains.by_chain, 5, axis=1):
            assert imbalance(target.density(), Chains(part)) is None
