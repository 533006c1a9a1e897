"""The right centring, and that a recentred model is the same model."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_normality as pmn
from pymc_normality._verdict.diagnosis import assessment_of, posterior_of
from tests.laplace.models import ERRORS, QUIET, SCHOOLS, gap, schools, schools_truth


@pytest.mark.slow
@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("precise", [True, False])
def test_only_the_wrong_form_is_named_and_changed(centred, precise):
    model = schools(centred, ERRORS / 15 if precise else ERRORS)
    result = pmn.reparameterize(model, **QUIET)
    said = [x for x in result.original_report.reasons if "For NUTS" in x]
    if centred == precise:
        assert not said and not result.centring
    else:
        assert f"should be {'centred' if precise else 'non-centred'}" in said[0]
        [weights] = result.centring.values()
        assert (weights > 0.9).all() if precise else (weights < 0.3).all()
        assert "Recentred" in repr(result) and len(model.free_RVs) == 3


@pytest.mark.slow
@pytest.mark.parametrize(("centred", "errors"), [(True, ERRORS), (False, ERRORS / 15)])
def test_the_posterior_is_the_same_by_quadrature(centred, errors):
    """Given mu and tau, the new effects are normal, so Laplace's integral is exact."""
    result = pmn.reparameterize(schools(centred, errors), **QUIET)
    density = posterior_of(result.model).density()
    for mu, tau in ((5, 0.01), (0, 4.0), (12, 25.0)):
        points = np.column_stack([np.tile([mu, np.log(tau)], (9, 1)), np.eye(9, 8, -1)])
        logp, gradient = density.logp_and_gradient(points)
        slope, hessian = gradient[0, 2:], gradient[0, 2:] - gradient[1:, 2:]
        integral = logp[0] + slope @ np.linalg.solve(hessian, slope) / 2
        integral -= np.linalg.slogdet(hessian / (2 * np.pi))[1] / 2
        prior = stats.norm(0, 10).logpdf(mu) + stats.halfnorm(scale=10).logpdf(tau) + np.log(tau)
        assert integral == pytest.approx(
            prior + stats.norm(mu, np.hypot(errors, tau)).logpdf(SCHOOLS).sum()
        )
    draws = result.report.sample(4000, **QUIET)["posterior"]
    assert gap(draws["tau"], *schools_truth(errors)[:2]) < 0.03
    assert list(draws["theta"].coords["school"].values) == list("ABCDEFGH")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_it_runs_in_nutpie_and_predicts():
    model = pmn.reparameterize(schools(True), **QUIET).model
    idata = pm.sample(1000, chains=2, cores=1, nuts_sampler="nutpie", model=model, **QUIET)
    assert gap(idata["posterior"]["tau"], *schools_truth()[:2]) < 0.06
    new = pm.sample_posterior_predictive(
        idata, model, compile_kwargs={"mode": "FAST_COMPILE"}, **QUIET
    )
    residuals = (new["posterior_predictive"]["y"] - idata["posterior"]["theta"]).values / ERRORS
    assert residuals.std() == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_correlated_effects_and_walks_keep_their_evidence():
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        chol = pm.LKJCholeskyCov("L", n=2, eta=4, sd_dist=pm.LogNormal.dist(-1, 0.7))[0]
        pm.Normal(
            "y",
            pm.MvNormal("u", np.zeros(2), chol=chol, shape=(15, 2)),
            1,
            observed=rng.normal(size=(15, 2)),
        )
        steps = pm.Normal("steps", 0, pm.HalfNormal("pace", 0.3), shape=20)
        pm.Normal("x", steps.cumsum(), 1, observed=rng.normal(size=20))
    result = pmn.reparameterize(model, **QUIET)
    assert list(result.centring) == ["u", "steps"]
    # PyMC 5 has a wrong constant in its LKJ prior, so there a report withholds the integral.
    new, old = (
        assessment_of(x).sampling.run.log_evidence for x in (result.report, result.original_report)
    )
    assert new.trusted and old.trusted and new.log == pytest.approx(old.log, abs=0.1)
