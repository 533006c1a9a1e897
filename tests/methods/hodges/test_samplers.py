"""Real runs on the leukaemia model, whose figures are known by quadrature (Kass and Slate 1994)."""

import warnings

import pymc as pm
import pytest

import pymc_normality as pmn
from tests.methods.hodges.models import QUIET, leukaemia

ELLIPSE, FOUR_R, FOUR_R_STAR = 0.935598, 0.241262, 0.236957
OPTIONS = {"chains": 2, "cores": 1, "compute_convergence_checks": False, **QUIET}


@pytest.fixture(scope="module")
def report():
    return pmn.diagnose(leukaemia(), **QUIET)


def sampled(sampler):
    with warnings.catch_warnings(action="ignore"):  # the samplers' own
        if sampler != "smc":
            return pm.sample(2000, tune=500, model=leukaemia(), nuts_sampler=sampler, **OPTIONS)
        # SMC starts from the prior, so that must be proper; one this wide changes nothing.
        return pm.sample_smc(2000, model=leukaemia(prior_sd=100), **OPTIONS)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["pymc", "nutpie", "smc"])
def test_the_leukaemia_ellipse(report, sampler):
    check = pmn.check_draws(sampled(sampler), report, **QUIET)
    assert check.converged
    assert check.divergences == (None if sampler == "smc" else 0)
    assert abs(check.ellipsoid_probability - ELLIPSE) < 3 * check.ellipsoid_probability_mcse < 0.02
    assert check.integrals.lower < check.ellipsoid_probability < check.integrals.upper
    assert abs(check.four_r - FOUR_R) < 3 * check.four_r_mcse
    assert check.four_r_star == pytest.approx(FOUR_R_STAR, rel=1e-4)
    assert abs(check.cdf_error - report.cdf_error) < 0.015
    assert (check.verdict, check.agrees) == ("borderline", True)
