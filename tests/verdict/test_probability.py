"""``Report.probability`` and the verdict on events, against closed forms and quadrature."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats

import pymc_normality as pmn
from reference_models import tails
from tests.report.cases import diagnosed

SHAPES = np.array([2.0, 10.0, 50.0])


def probability(report, name, seed=0, **thresholds):
    return report.probability(name, **thresholds, random_seed=seed, progressbar=False)


def log_normal_of_gamma(shape):
    """The Laplace approximation of the logarithm of a Gamma(shape, 1), on the natural scale."""
    return stats.lognorm(shape**-0.5, scale=shape)


@cache
def gammas():
    with pm.Model(coords={"ward": list("abc")}) as model:
        rate = pm.Gamma("rate", SHAPES, 1.0, dims="ward")
        pm.Deterministic("ratio", rate[0] / rate[1])
        pm.Deterministic("high", rate > 2 * SHAPES, dims="ward")
        pm.Deterministic("steps", pm.math.floor(rate[1]))
    return diagnosed(model)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The normal's probability for .* the report has no normal")
@pytest.mark.parametrize("case", tails.CASES)
def test_known_tails_down_to_1e_8(case):
    model, events = tails.built(case)
    report = diagnosed(model)
    rows = [
        probability(report, name, i, **ends).iloc[0] for i, (name, ends, _) in enumerate(events)
    ]
    _, found, mcse = np.array(rows).T
    exact = np.array([event[2] for event in events])
    assert_allclose(found, exact, rtol=0.1)
    assert np.sqrt(np.mean(((found - exact) / mcse) ** 2)) < 1.8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "event"), [("gamma", 0), ("gamma", 7), ("cauchy", 6), ("gamma_rates", 3)]
)
def test_the_stated_error_is_the_scatter_over_seeds(case, event):
    model, events = tails.built(case)
    report = diagnosed(model)
    name, ends, exact = events[event]
    _, found, mcse = np.array([probability(report, name, x, **ends).iloc[0] for x in range(25)]).T
    scores = (found - exact) / mcse
    assert 0.4 < np.sqrt(np.mean(scores**2)) < 1.5 and np.abs(scores).max() < 4


class TestVariables:
    def test_a_vector_with_thresholds_that_broadcast(self):
        ends = stats.gamma(SHAPES).isf([0.3, 1e-3, 1e-7])
        table = probability(gammas(), "rate", above=ends)
        assert list(table) == ["laplace", "true", "true_mcse"]
        assert list(table.index) == list(gammas().summary().index)
        assert_allclose(table["true"], [0.3, 1e-3, 1e-7], rtol=0.1)
        assert_allclose(table["laplace"], log_normal_of_gamma(SHAPES).sf(ends), rtol=1e-3)

    def test_thresholds_are_matched_by_label_and_the_seed_decides(self):
        ends = pd.Series(1.2 * SHAPES, list("abc"))
        found = probability(gammas(), "rate", below=ends[::-1])
        pd.testing.assert_frame_equal(found, probability(gammas(), "rate", below=ends.values))

    def test_a_likely_event_is_as_precise_in_its_complement(self):
        table = probability(gammas(), "rate", below=stats.gamma(SHAPES).isf(1e-6))
        assert_allclose(1 - table["true"], 1e-6, rtol=0.1)

    def test_an_interval(self):
        law = stats.gamma(SHAPES)
        table = probability(gammas(), "rate", above=law.isf(2e-5), below=law.isf(1e-5))
        assert_allclose(table["true"], 1e-5, rtol=0.1)

    def test_a_deterministic_of_several(self):
        [row] = probability(gammas(), "ratio", above=5).itertuples()
        assert row.true == approx(stats.betaprime(2, 10).sf(5), rel=0.1)
        assert row.laplace == approx(stats.norm.sf(np.log(25), scale=0.6**0.5), rel=0.03)

    def test_one_that_is_true_or_false(self):
        table = probability(gammas(), "high")
        assert_allclose(table["true"], stats.gamma(SHAPES).sf(2 * SHAPES), rtol=0.1)
        assert_allclose(table["laplace"], log_normal_of_gamma(SHAPES).sf(2 * SHAPES), rtol=0.03)

    def test_one_with_no_gradient_is_counted(self):
        [row] = probability(gammas(), "steps", above=14).itertuples()
        assert row.true == approx(stats.gamma(10).sf(15), rel=0.1)

    def test_an_infinite_threshold_needs_no_draws(self):
        table = probability(gammas(), "rate", above=[2, np.inf, -np.inf])
        assert table.iloc[1:].values.tolist() == [[0, 0, 0], [1, 1, 0]]

    def test_the_normal_on_the_natural_scale(self):
        with pm.Model() as model:
            pm.Gamma("x", 20, 1)
        [row] = probability(diagnosed(model, scale="natural"), "x", above=40).itertuples()
        assert row.laplace == approx(stats.norm.sf(40, 19, 19**0.5), rel=0.01)
        assert row.true == approx(stats.gamma(20).sf(40), rel=0.1)

    @pytest.mark.slow
    def test_a_discrete_variable_that_is_summed_out(self):
        with pm.Model() as model:
            flag = pm.Bernoulli("flag", 0.3)
            pm.Normal("y", pm.Normal("x") + 2 * flag, observed=0.5)
        odds = 0.3 / 0.7 * np.exp(-(1.5**2 - 0.5**2) / 4)
        [row] = probability(diagnosed(model), "flag").itertuples()
        assert row.true == approx(odds / (1 + odds), rel=0.1)

    @pytest.mark.slow
    def test_bambis_intercept_is_not_the_centred_one(self):
        bmb = pytest.importorskip("bambi")
        rng = np.random.default_rng(0)
        x = rng.normal(10, size=20)
        data = pd.DataFrame({"x": x, "y": rng.normal(1 + x / 2)})
        priors = {name: bmb.Prior("Normal", mu=0, sigma=1000) for name in ("Intercept", "x")}
        model = bmb.Model("y ~ x", data, priors=priors | {"sigma": bmb.Prior("HalfFlat")})
        design = np.c_[np.ones(20), x]
        estimate, [squares], *_ = np.linalg.lstsq(design, data["y"])
        scale = np.sqrt(squares / 17 * np.linalg.inv(design.T @ design)[0, 0])
        end = stats.t(17, estimate[0], scale).ppf(1e-5)
        table = probability(diagnosed(model), "Intercept", below=end)
        assert table.loc["Intercept", "true"] == approx(1e-5, rel=0.1)


class TestWithheld:
    @pytest.mark.parametrize(
        ("name", "ends", "why"),
        [("ratio", {"below": -1}, "impossible"), ("steps", {"above": 45}, "too rare|no point")],
    )
    @pytest.mark.slow
    def test_an_event_that_is_never_met(self, name, ends, why):
        with pytest.warns(pmn.NormalityWarning, match=why):
            assert probability(gammas(), name, **ends)[["true", "true_mcse"]].isna().all(axis=None)

    def test_an_improper_posterior(self):
        with pm.Model() as model:
            pm.Bernoulli("y", logit_p=pm.Flat("x"), observed=[1, 1])
        with pytest.warns(pmn.NormalityWarning, match="true probability for x is not known"):
            assert np.isnan(probability(diagnosed(model), "x", above=0).loc["x", "true"])


@pytest.mark.parametrize(
    ("name", "ends", "message"),
    [
        ("rte", {"above": 1}, "'rte' is no free variable.*'rate'"),
        ("rate", {}, "'rate' is not true or false.*above=0"),
        ("rate", {"above": [1, 2]}, r"above must be.*\(3,\) of 'rate'"),
        ("rate", {"below": "two"}, "below must be a number"),
        ("rate", {"below": np.nan}, "below has NaN"),
        ("rate", {"above": 2, "below": 1}, "above must be less than below"),
    ],
)
def test_bad_input(name, ends, message):
    with pytest.raises(ValueError, match=message):
        probability(gammas(), name, **ends)


def test_a_stored_report_says_that_it_needs_the_model():
    with pytest.raises(pmn.NormalityError, match="model"):
        probability(pickle.loads(pickle.dumps(gammas())), "rate", above=1)


class TestReportOnAnEvent:
    @staticmethod
    def report(event, shape=10):
        with pm.Model() as model:
            pm.Deterministic("harm", event(pm.Gamma("x", shape, 1)))
        return diagnosed(model, var_names=["harm"])

    @pytest.mark.parametrize(
        "event",
        [
            lambda x: x < 3.5,
            lambda x: x > 3.5,
            lambda x: pm.math.switch(pm.math.log(x) <= np.log(3.5), 1.0, 0.0),
            lambda x: (x < 3.5).astype("int64"),
            lambda x: (x < np.array([3.5, 4.0])).all(),
            lambda x: (x < np.array([3.5, 3.0])).astype("int8").max(),
        ],
    )
    def test_a_small_difference_that_is_a_large_factor(self, event):
        """The normal gives 0.00045 for a true 0.0033."""
        report = self.report(event)
        assert report.cdf_error < 0.01
        assert (report.verdict, report.advice) == ("inadequate", "corrected")
        words = report.reasons[0].replace(",", "").split()
        true, normal = (min(float(words[i]), 1 - float(words[i])) for i in (2, 7))
        assert true == approx(stats.gamma(10).cdf(3.5), rel=0.1)
        assert normal == approx(log_normal_of_gamma(10).cdf(3.5), rel=0.03)

    def test_one_that_the_normal_gets_right_prints_both_too(self):
        report = self.report(lambda x: x > 110, shape=100)
        assert (report.verdict, report.advice) == ("adequate", "laplace")
        assert "P(harm) is 0.1" in str(report) and "the normal says 0.17" in str(report)
