"""Intervals at any level and true moments, against closed forms."""

import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, softmax

import pymc_normality as pmn
from pymc_normality._importance.marginals import estimator
from pymc_normality._importance.marginals.quantiles import quantiles_by_values, tail_sizes
from pymc_normality._verdict.final_draws import revised_by_draws
from tests.report import cases

ENDS = ["lower", "upper"]
TRUE_ENDS = ["true_lower", "true_upper"]
TRUE_MOMENTS = ["true_mean", "true_sd"]
# Each posterior is its prior.
LAWS = {
    "gamma": (lambda: pm.Gamma("x", 1, 1), stats.gamma(1)),
    "sharp gamma": (lambda: pm.Gamma("x", 0.2, 1), stats.gamma(0.2)),
    "beta": (lambda: pm.Beta("x", 1.5, 4), stats.beta(1.5, 4)),
    "t5": (lambda: pm.StudentT("x", nu=5), stats.t(5)),
    "t2": (lambda: pm.StudentT("x", nu=2), stats.t(2)),
    "cauchy": (lambda: pm.Cauchy("x", 0, 1), stats.cauchy()),
    "inverse gamma": (lambda: pm.InverseGamma("x", 2, 1), stats.invgamma(2)),
}


@cache
def report_of(name):
    with pm.Model() as model:
        LAWS[name][0]()
    return cases.diagnosed(model)


def assert_true_ends(summary, cdf, level, share):
    """Each tail must have its probability to within this share of it."""
    tails = [cdf(summary["true_lower"].to_numpy()), 1 - cdf(summary["true_upper"].to_numpy())]
    assert_allclose(tails, (1 - level) / 2, rtol=share)


@cache
def transformed():
    with pm.Model() as model:
        pm.Normal("free", 3, 2)
        pm.LogNormal("positive", 1, 0.5)
        pm.Uniform("bounded", 2, 5)
        pm.TruncatedNormal("negative", -4, 1, upper=-1)
    return cases.diagnosed(model)


@pytest.mark.slow
class TestNormalEnds:
    @pytest.mark.parametrize("level", [1e-9, 0.5, 0.89, 0.99, 0.9999, 1 - 1e-9])
    def test_are_exact_under_each_transform(self, level):
        report = cases.stored(transformed())
        z = np.array(stats.norm(report.laplace.mean, report.laplace.sd).interval(level)).T
        expected = [z[0], np.exp(z[1]), 2 + 3 * expit(z[2]), -1 - np.exp(z[3, ::-1])]
        assert_allclose(report.summary(level)[ENDS], expected, rtol=1e-7)

    def test_leave_the_support_on_the_natural_scale(self):
        row = cases.natural().summary(0.99).loc["p"]
        assert_allclose([row.lower, row.upper], stats.norm(row["mode"], row.sd).interval(0.99))
        assert row.lower < 0

    def test_need_no_draws(self):
        summary = cases.given_without_mode().summary(0.99)
        assert_allclose(summary[ENDS], 2 * [stats.norm.interval(0.99)])
        assert summary[TRUE_ENDS + TRUE_MOMENTS].isna().all(axis=None)

    def test_of_a_deterministic_end_with_its_draws(self):
        with pm.Model() as model:
            pm.Deterministic("total", pm.Normal("x", 1, [3, 4]).sum())
        report = cases.diagnosed(model, var_names="total")
        expected = stats.norm(2, 5).interval(0.99)
        assert_allclose(report.summary(0.99)[ENDS + TRUE_ENDS], [2 * expected], atol=0.6)
        assert report.summary(0.9999)[ENDS].isna().all(axis=None)


@pytest.mark.slow
class TestTrueFigures:
    @pytest.mark.parametrize(("level", "share"), [(0.5, 0.06), (0.9, 0.15), (0.99, 0.3)])
    @pytest.mark.parametrize("name", LAWS)
    def test_ends(self, name, level, share):
        summary = pickle.loads(pickle.dumps(report_of(name))).summary(ci_prob=level)
        assert_true_ends(summary, LAWS[name][1].cdf, level, share)

    @pytest.mark.parametrize("name", LAWS)
    def test_no_ends_beyond_the_draws(self, name):
        assert report_of(name).summary(1 - 1e-6)[TRUE_ENDS].isna().all(axis=None)

    @pytest.mark.parametrize("name", LAWS)
    def test_moments_are_right_if_they_exist_and_else_nan(self, name):
        law = LAWS[name][1]
        expected = np.nan_to_num([law.mean(), law.std()], nan=np.nan, posinf=np.nan)
        found = cases.stored(report_of(name)).summary()[TRUE_MOMENTS].iloc[0]
        assert_allclose(found, expected, atol=0.04 * np.ptp(law.interval(0.68)))

    def test_of_a_decreasing_transform(self):
        summary = transformed().summary(0.99).loc[["negative"]]
        law = stats.truncnorm(-np.inf, 3, loc=-4)
        assert_true_ends(summary, law.cdf, 0.99, 0.4)
        assert_allclose(summary[TRUE_MOMENTS], [[law.mean(), law.std()]], atol=0.03)

    def test_of_atoms_and_a_constant(self):
        summary = cases.natural().summary(0.8)
        steps = stats.rv_discrete(values=(range(5), np.diff(LAWS["beta"][1].cdf(np.r_[:6] / 5))))
        assert list(summary.loc["steps", TRUE_ENDS]) == list(steps.interval(0.8))
        found = summary.loc["steps", TRUE_MOMENTS].to_numpy(float)
        assert_allclose(found, [steps.mean(), steps.std()], atol=0.03)
        assert list(summary.loc["one", TRUE_ENDS + TRUE_MOMENTS]) == [1, 1, 1, 0]

    def test_of_a_hierarchys_scale(self):
        y = np.array([28, 8, -3, 7, -1, 1, 18, 12])
        errors = np.array([15, 10, 16, 11, 9, 11, 10, 18])
        with pm.Model() as model:
            effects = pm.Normal("effects", 0, pm.HalfCauchy("tau", 5), shape=8)
            pm.Normal("y", effects, errors, observed=y)
        summary = cases.diagnosed(model, marginalize="auto").summary(0.99).loc[["tau"]]
        tau = np.geomspace(1e-6, 1e3, 5000)
        likelihood = stats.norm(0, np.hypot(tau[:, None], errors)).logpdf(y).sum(axis=1)
        masses = softmax(likelihood + stats.halfcauchy(scale=5).logpdf(tau) + np.log(tau))
        assert_true_ends(summary, lambda x: np.interp(x, tau, masses.cumsum()), 0.99, 0.4)
        sd = np.sqrt(np.cov(tau, aweights=masses, ddof=0))
        assert_allclose(summary[TRUE_MOMENTS], [[masses @ tau, sd]], rtol=0.04)

    def test_knots_serve_scalars_whose_values_are_not_kept(self, monkeypatch):
        monkeypatch.setattr(estimator, "MAX_STORED_SCALARS", 1)
        with pm.Model() as model:
            pm.Normal("first")
            pm.Gamma("light", 30, 1)
            pm.StudentT("heavy", nu=2)
        report = cases.diagnosed(model)
        summary = report.summary(0.99)
        assert list(report._true_quantiles.rows) == [0]
        assert_true_ends(summary.loc[["light"]], stats.gamma(30).cdf, 0.99, 0.5)
        assert_allclose(summary.loc[["light"], TRUE_MOMENTS], [[30, 30**0.5]], atol=0.2)
        assert summary.loc["heavy", TRUE_ENDS + TRUE_MOMENTS].isna().all()

    def test_are_withdrawn_with_the_verdict(self):
        report = transformed()
        points = report.laplace.mean + np.random.default_rng(0).normal(
            [2, 0, 0, 0], report.laplace.sd, (4000, 4)
        )
        results = replace(report._live.results, verdict=pmn.Verdict.BORDERLINE)
        assessment = replace(report._live, results=results)
        revised = revised_by_draws(assessment, points, 4000, pmn.Advice.MCMC).results
        for level in (0.5, 0.95, 0.99):
            figures = revised.summary(level)[TRUE_ENDS + TRUE_MOMENTS]
            assert figures.loc["free"].isna().all() and figures.loc["positive"].notna().all()


def test_repeats_of_one_draw_count_once():
    values = np.random.default_rng(0).normal(size=(500, 1))
    once = quantiles_by_values(values, np.full((500, 1), 1 / 500))
    weights = np.full((500, 8), 1 / 4000)
    repeated = quantiles_by_values(np.tile(values, 8), weights)
    assert np.isnan(once).any()
    assert abs(np.isnan(repeated).sum() - np.isnan(once).sum()) <= 2

    bins = np.repeat(np.arange(500) // 5, 8).astype(np.uint8)[None]
    cdf = np.minimum(np.arange(1, 114) / 100, 1)[None]
    assert tail_sizes(bins, cdf, weights, weights) == pytest.approx(500)


@pytest.mark.parametrize("name", ["v1_arviz0_gammas.nc", "v2_arviz1_gammas.nc"])
def test_earlier_releases_give_what_their_knots_allow(name):
    report = pmn.from_arviz(cases.STORED / name)
    shapes = cases.SHAPES.ravel()
    summary = report.summary(0.8).iloc[:4]
    z = stats.norm.interval(0.8)
    assert_allclose(summary[ENDS], shapes[:, None] * np.exp(np.outer(shapes**-0.5, z)), rtol=1e-5)
    assert_true_ends(summary, stats.gamma(shapes).cdf, 0.8, 0.15)
    assert summary[TRUE_MOMENTS].isna().all(axis=None)
    assert np.isnan(report.summary(0.99)["true_lower"].iloc[0])  # 2% lies below the first knot
    pd.testing.assert_frame_equal(cases.stored(report).summary(0.8), report.summary(0.8))


def test_the_level_changes_only_the_intervals_and_new_columns_come_last():
    usual = cases.single().summary()
    assert list(usual.columns[10:]) == [*ENDS, *TRUE_ENDS, "integration_error", *TRUE_MOMENTS]
    pd.testing.assert_frame_equal(cases.single().summary(0.95 + 1e-9), usual, atol=2e-3)
    other = cases.single().summary(np.float32(0.5))
    assert list(usual.compare(other).columns.unique(0)) == ENDS + TRUE_ENDS


def test_nothing_is_known_without_a_normal_or_draws():
    summary = cases.no_mode().summary(0.99)
    assert summary[ENDS + TRUE_ENDS + TRUE_MOMENTS].isna().all(axis=None)


class TestBadInput:
    @pytest.mark.parametrize("level", [0, 1, -0.5, np.nan, np.inf])
    def test_outside_the_range(self, level):
        with pytest.raises(ValueError, match="strictly between 0 and 1"):
            cases.single().summary(level)

    def test_a_percentage(self):
        with pytest.raises(ValueError, match=r"For 99%, pass 0\.99"):
            cases.single().summary(99)

    @pytest.mark.parametrize("level", ["0.9", None, True, [0.5, 0.9]])
    def test_not_one_number(self, level):
        with pytest.raises(TypeError, match="one number"):
            cases.single().summary(level)
