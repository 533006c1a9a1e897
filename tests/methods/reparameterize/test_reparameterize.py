"""reparameterize, against closed forms, quadrature and Kass and Slate's own choice."""

from dataclasses import replace

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import pymc_normality as pmn
from pymc_normality._methods.reparameterize.improvement import objection
from tests.published import grasshoppers

QUIET = {"random_seed": 1, "progressbar": False}


def natural(result, points):
    posterior = result.report._fit.posterior
    return posterior.variables(posterior.free_names)[1](points)


def true_errors(result, cdf):
    """The errors of the new normal's marginals, given each scalar's true distribution function."""
    laplace, p = result.report.laplace, np.linspace(0.001, 0.999, 999)
    points = laplace.mean + np.outer(special.ndtri(p), np.sqrt(np.diag(laplace.covariance)))
    gap = cdf(natural(result, points)) - p[:, None]
    return np.abs(gap).max(), np.abs(gap[974] - gap[24]).max()


@pytest.fixture(scope="module")
def gamma():
    """Its posterior is Gamma(1.3, 2)."""
    with pm.Model(coords={"site": ["a"]}) as model:
        rate = pm.Gamma("rate", 0.3, 1.0)
        pm.Deterministic("wait", 1 / rate)
        pm.Poisson("y", rate * pm.Data("exposure", [1.0], dims="site"), observed=[1], dims="site")
    return model, pmn.reparameterize(model, **QUIET)


class TestGamma:
    def test_about_the_cube_root_makes_it_adequate(self, gamma):
        result = gamma[1]
        assert (result.original_report.verdict, result.report.verdict) == ("inadequate", "adequate")
        assert result.transforms["rate"].power == pytest.approx(1 / 3, abs=0.04)
        cdf_error, coverage_error = true_errors(result, stats.gamma(1.3, scale=0.5).cdf)
        assert result.report.cdf_error == pytest.approx(cdf_error, abs=0.005)
        assert cdf_error < 0.02
        assert coverage_error < 0.025

    def test_quadrature_gives_the_same_evidence_and_distribution(self, gamma):
        """By PyMC's own compiled density, over a grid that takes in both splices."""
        model = gamma[1].model
        [value] = model.value_vars
        outputs = [model.logp(), *model.replace_rvs_by_values([model["rate"]])]
        function = model.compile_fn(outputs, inputs=[value], point_fn=False, mode="FAST_COMPILE")
        grid = np.sinh(np.linspace(-3, 4.5, 1501))
        logp, rate = np.transpose([function(x) for x in grid])
        mass = integrate.cumulative_simpson(np.exp(logp), x=grid, initial=0)
        evidence = special.gamma(1.3) / special.gamma(0.3) / 2**1.3
        assert_allclose(mass / evidence, stats.gamma.cdf(rate, 1.3, scale=0.5), atol=1e-5)
        assert mass[-1] == pytest.approx(evidence, rel=1e-5)

    def test_printout(self, gamma):
        lines = repr(gamma[1]).splitlines()
        assert lines[0] == "Transformed 1 scalar: inadequate -> adequate."
        assert lines[2] == f"  rate  ->  rate^{gamma[1].transforms['rate'].power}"
        assert lines[-1].startswith("Advice: use the Laplace approximation")

    def test_the_users_model_is_untouched_and_the_copy_has_its_names(self, gamma):
        model, result = gamma
        assert [x.name for x in model.value_vars] == ["rate_log__"]
        assert list(result.model.named_vars) == list(model.named_vars)
        assert result.model.named_vars_to_dims == model.named_vars_to_dims
        assert not set(result.model.named_vars.values()) & set(model.named_vars.values())

    def test_laplace_draws_stay_in_the_support(self, gamma):
        posterior = gamma[1].report.sample(20_000, **QUIET)["posterior"]
        assert posterior.attrs["method"] == "laplace"
        assert (posterior["rate"] > 0).all()
        assert_allclose(posterior["wait"] * posterior["rate"], 1)

    @pytest.mark.slow
    def test_nuts_samples_the_new_model(self, gamma):
        with gamma[1].model:
            step = pm.NUTS(compile_kwargs={"mode": "FAST_COMPILE"})
            idata = pm.sample(
                600,
                tune=200,
                chains=1,
                step=step,
                compile_kwargs={"mode": "FAST_COMPILE"},
                compute_convergence_checks=False,
                **QUIET,
            )
        draws = idata["posterior"]["rate"].values.ravel()
        assert stats.kstest(draws, stats.gamma(1.3, scale=0.5).cdf).statistic < 0.1
        assert not idata["sample_stats"]["diverging"].any()

    def test_a_pickled_model_can_be_reparameterized_again(self, gamma):
        model = cloudpickle.loads(cloudpickle.dumps(gamma[1])).model
        again = pmn.reparameterize(model, tolerance=0.015, **QUIET)
        assert again.original_report.verdict == "borderline"
        assert again.report.verdict == "adequate"
        assert max(true_errors(again, stats.gamma(1.3, scale=0.5).cdf)) < 0.015

    def test_a_report_lends_its_data_as_they_were(self, gamma):
        model, first = gamma
        pm.set_data({"exposure": [50.0]}, model=model)
        try:
            result = pmn.reparameterize(first.original_report, **QUIET)
            assert model["exposure"].get_value() == [50.0]
        finally:
            pm.set_data({"exposure": [1.0]}, model=model)
        assert result.original_report is first.original_report
        assert result.model["exposure"].get_value() == [1.0]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 3])
def test_grasshoppers_do_better_than_the_papers_square_of_theta(seed):
    model = pmn.priors.with_jeffreys(grasshoppers(2))
    result = pmn.reparameterize(model, random_seed=seed, progressbar=False)
    assert result.original_report.third_order.four_r_star == pytest.approx(0.820601, rel=1e-3)
    assert result.report.third_order.four_r_star < 0.5355
    assert result.report.verdict == "adequate"
    assert list(result.transforms) == ["t5"]


def test_a_regression_scale_against_its_exact_posterior():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(150, 5)), rng.normal(0, 1e4, 150)
    with pm.Model() as model:
        pm.Normal("y", X @ pm.Flat("beta", shape=5), pm.HalfFlat("sigma"), observed=y)
    result = pmn.reparameterize(model, **QUIET)
    fit, [squares], *_ = np.linalg.lstsq(X, y)
    se = np.sqrt(np.diag(np.linalg.inv(X.T @ X)) * squares / 144)

    def cdf(x):
        sigma = stats.chi2.sf(squares / x[:, 5] ** 2, 144)
        return np.column_stack([stats.t.cdf(x[:, :5], 144, fit, se), sigma])

    assert (result.original_report.verdict, result.report.verdict) == ("inadequate", "adequate")
    assert list(result.transforms) == ["sigma"]
    assert np.less(true_errors(result, cdf), (0.05, 0.025)).all()


@pytest.mark.slow
def test_only_the_offending_elements_of_a_long_vector_are_transformed():
    successes = np.tile([1.0, 2.0, 100.0], 40)
    with pm.Model(coords={"arm": [f"a{i}" for i in range(120)]}) as model:
        pm.Beta("p", successes, 100, dims="arm")
    result = pmn.reparameterize(model, **QUIET)
    assert list(result.transforms) == [f"p[a{i}]" for i in range(120) if i % 3 < 2]
    assert str(result.transforms["p[a1]"]).startswith("(p[a1] / (1 - p[a1]))^0.3")
    assert result.report.verdict == "adequate"
    assert np.less(true_errors(result, stats.beta(successes, 100).cdf), (0.05, 0.025)).all()
    assert "and 72 more in .transforms" in repr(result)


def test_heavy_tails_in_any_units_and_only_the_variables_named():
    with pm.Model() as model:
        pm.StudentT("x", nu=3, mu=[0, 1e6], sigma=[1e-4, 1e3])
        pm.Exponential("ignored", 1)
    result = pmn.reparameterize(model, var_names="x", **QUIET)
    assert list(result.transforms) == ["x[0]", "x[1]"]
    assert all(x.tail < 1 and abs(x.skew) < 0.1 for x in result.transforms.values())
    cdf = stats.t(3, [0, 1e6], [1e-4, 1e3]).cdf
    assert np.less(true_errors(result, lambda x: cdf(x[:, :2])), (0.05, 0.025)).all()


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (lambda: pm.LogNormal("x"), "already adequate"),
        (lambda: pm.Laplace("x", 0, 1), "kink"),
        (lambda: pm.NormalMixture("x", w=[0.6, 0.4], mu=[-3, 4], sigma=0.5), "several modes"),
        (lambda: pm.Normal("x", 0, pm.LogNormal("s", 0, 1), shape=9), "mode of s lies outside"),
        (lambda: pm.Normal("x", pm.Normal("a") ** 2 / 2, 0.5), "curved ridge"),
    ],
)
def test_the_original_is_kept_with_a_reason(build, reason):
    with pm.Model() as model:
        build()
        result = pmn.reparameterize(**QUIET)
    assert result.model is model
    assert result.report is result.original_report
    assert result.transforms == {}
    assert reason in " ".join(result.reasons)
    assert repr(result).startswith("Kept the original")


def test_the_final_check_refuses_no_gain_and_a_worse_verdict(gamma):
    before, after = gamma[1].original_report, gamma[1].report
    assert objection(before, after) is None
    assert "gains no more" in objection(before, before)
    assert "verdict on rate worse" in objection(after, before)
    assert "no regular mode" in objection(before, replace(after, _marginals=None))


def test_bad_arguments(gamma):
    with pytest.raises(TypeError, match="PyMC model"):
        pmn.reparameterize("model")
    with pytest.raises(ValueError, match="tolerance"):
        pmn.reparameterize(gamma[0], tolerance=0)
    with pytest.raises(ValueError, match="'rat'"):
        pmn.reparameterize(gamma[1].report, var_names="rat")
    with pytest.raises(pmn.NormalityError, match="storage"):
        pmn.reparameterize(cloudpickle.loads(cloudpickle.dumps(gamma[1].report)))
