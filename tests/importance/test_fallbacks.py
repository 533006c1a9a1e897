"""The budget, the clock and the advice to take corrected draws, through ``diagnose``."""

from itertools import count
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import expit, softmax

import pymc_normality as pmn
from pymc_normality import _diagnose
from pymc_normality._core import budget
from tests.laplace.models import QUIET, gap, schools


@pytest.fixture
def budgets(monkeypatch):
    """The list of the budgets that ``diagnose`` has made."""
    made = []

    def recorded_budget(**options):
        made.append(budget.Budget(**options))
        return made[-1]

    monkeypatch.setattr(_diagnose, "Budget", recorded_budget)
    return made


def skewed():
    with pm.Model() as model:
        pm.Gamma("rate", 0.5, 1, shape=2)
    return model


def funnel(sd):
    with pm.Model() as model:
        pm.Normal("x", 0, pm.math.exp(pm.Normal("v", 0, sd)))
    return model


@pytest.mark.slow
def test_a_mild_funnel_gets_corrected_draws_within_the_budget(budgets):
    report = pmn.diagnose(funnel(1), **QUIET)
    assert (report.verdict, report.advice) == ("inadequate", "corrected")
    assert budgets[0].spent < budgets[0].limit
    draws = report.sample(4000, method="corrected", **QUIET)["posterior"]["v"].values.ravel()
    assert stats.kstest(draws, stats.norm.cdf).statistic < 0.05


@pytest.mark.slow
def test_a_deep_funnel_stays_within_the_budget_and_is_left_to_mcmc(budgets):
    report = pmn.diagnose(funnel(3), **QUIET)
    assert (report.verdict, report.advice) == ("inadequate", "mcmc")
    assert budgets[0].spent < budgets[0].limit


def test_a_plain_verdict_leaves_most_of_the_budget(budgets):
    assert pmn.diagnose(skewed(), **QUIET).advice == "corrected"
    assert budgets[0].spent < budgets[0].limit / 5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "options"), [(skewed, {}), (lambda: schools(False), {"marginalize": "auto"})]
)
def test_the_clock_may_stop_the_work_anywhere(build, options, monkeypatch):
    ticks = count()
    monkeypatch.setattr(budget, "time", SimpleNamespace(monotonic=lambda: next(ticks)))
    model = build()
    whole = pmn.diagnose(model, max_seconds=1e9, **options, **QUIET)
    total = next(ticks)
    inadequate = whole.summary()["verdict"] == "inadequate"
    assert inadequate.any()
    assert not any("max_seconds" in x for x in whole.reasons)
    verdicts = []
    for share in (0.001, 0.3, 0.7, 0.9, 0.97):
        report = pmn.diagnose(model, max_seconds=share * total, **options, **QUIET)
        assert "max_seconds" in report.reasons[0]
        verdicts.append(report.verdict)
        assert (report.summary()["verdict"][inadequate] != "adequate").all()
        assert str(pmn.from_arviz(report.to_arviz())) == str(report)
    assert (verdicts[0], verdicts[-1]) == ("inconclusive", "inadequate")
    assert set(verdicts) == {"inconclusive", "inadequate"}


@pytest.mark.parametrize(
    ("value", "error"), [(0, ValueError), (np.nan, ValueError), ("1", TypeError)]
)
def test_max_seconds_must_be_a_positive_number(value, error):
    with pytest.raises(error, match="max_seconds"):
        pmn.diagnose(skewed(), max_seconds=value)


@pytest.mark.slow
def test_corrected_draws_are_right_for_gamma_effects_of_small_shape():
    rng = np.random.default_rng(1)
    exposure = rng.uniform(0.3, 3, 100)
    y = rng.poisson(rng.gamma(0.3, 1, 100) * exposure)
    with pm.Model():
        rates = pm.Gamma("rate", pm.Exponential("a", 1), pm.Gamma("b", 0.1, 1), shape=100)
        pm.Poisson("y", rates * exposure, observed=y)
        report = pmn.diagnose(**QUIET)
    assert report.advice == "corrected"
    log_a = np.linspace(-3.5, 1.5, 101)
    log_b = np.linspace(-3, 3, 81)
    a = np.exp(log_a)[:, None]
    b = np.exp(log_b)
    logs = stats.nbinom.logpmf(y, a[..., None], (b[:, None] / (b[:, None] + exposure))).sum(axis=2)
    cdf = softmax(logs + np.log(a) - a + 0.1 * log_b - b).sum(axis=1).cumsum()
    draws = report.sample(2000, method="corrected", **QUIET)["posterior"]["a"].values
    assert gap(draws, np.exp(log_a + 0.025), cdf) < 0.05


@pytest.mark.slow
def test_binary_data_in_three_levels_are_decided_as_quadrature_has_them():
    rng = np.random.default_rng(0)
    y = rng.binomial(3, expit(rng.normal(0, 1, (50, 1)) + rng.normal(0, 1.2, (50, 3))))
    with pm.Model():
        top = pm.LogNormal("top", 0, 0.5)
        low = pm.LogNormal("low", 0, 0.5)
        logit = pm.Normal("u", 0, top, shape=(50, 1)) + pm.Normal("v", 0, low, shape=(50, 3))
        pm.Binomial("y", 3, logit_p=logit, observed=y)
        table = pmn.diagnose(marginalize="auto", **QUIET).summary()
    grid = np.linspace(-2, 1.4, 69)
    z, w = np.polynomial.hermite_e.hermegauss(24)
    spread = np.exp(grid)[:, None] * z
    p = expit(spread[:, None, :, None] + spread[None, :, None, :])
    inner = np.array([stats.binom.pmf(k, 3, p) @ w for k in range(4)])
    masses = softmax(
        np.log(inner[y].prod(axis=1) @ w).sum(axis=0) - 2 * (grid**2 + grid[:, None] ** 2)
    )
    for name, axis in (("top", 1), ("low", 0)):
        row = table.loc[name]
        normal = stats.norm(np.log(row.lower * row.upper) / 2, np.log(row.upper / row.lower) / 3.92)
        error = np.abs(masses.sum(axis).cumsum() - normal.cdf(grid + 0.025)).max()
        assert row.cdf_error == pytest.approx(error, abs=0.02)
        assert row.verdict != "inconclusive"
    assert (table["verdict"] != "inconclusive").mean() > 0.9


@pytest.mark.parametrize("scale", [lambda: 1.0, lambda: pm.HalfNormal("scale")])
def test_no_long_step_is_begun_that_would_end_after_the_deadline(scale, monkeypatch):
    """The clock stands still, so only the forecast of a step's work can end the work."""
    monkeypatch.setattr(budget, "time", SimpleNamespace(monotonic=lambda: 0.0))
    x = np.random.default_rng(0).normal(0, 0.02, (300, 1500))
    with pm.Model() as model:
        pm.Poisson("y", np.exp(x @ pm.Normal("b", 0, scale(), shape=1500)), observed=np.ones(300))
    report = pmn.diagnose(model, max_seconds=0.005, **QUIET)
    assert report.verdict == "inconclusive" and "max_seconds" in report.reasons[0]
