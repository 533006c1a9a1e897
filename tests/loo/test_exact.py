"""Each unit's predictive density against closed forms, quadrature and brute-force refits."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_normality as pmn
from pymc_normality._importance.psis import pareto_smoothed
from pymc_normality._importance.weighted_draws import GROUPS
from pymc_normality._laplace.nested.quadrature import Rule
from pymc_normality._loo.deletion import posteriors_without, weighted_hierarchy
from pymc_normality._loo.downdate import Downdate
from pymc_normality._loo.estimates import Tally
from pymc_normality._loo.integration import Integrator
from pymc_normality._loo.local import LocalEstimator
from pymc_normality._loo.neighbourhoods import Neighbourhoods
from pymc_normality._loo.ratios import NORMAL_RULE
from pymc_normality._loo.units import units_of
from pymc_normality._verdict.diagnosis import posterior_of
from reference_models import cross_validation


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        cross_validation.nested,
        cross_validation.walk_by_stretch,
        cross_validation.outlier,
        cross_validation.binary_by_cluster,
        cross_validation.two_modes,
        cross_validation.sign_from_one_reading,
        cross_validation.phase,
        cross_validation.crossed,
        cross_validation.field,
        cross_validation.grouseticks,
    ],
)
def test_each_unit_is_within_a_tenth_of_the_truth(case):
    model, groups, truth = case()
    result = pmn.loo(model, groups, random_seed=1, progressbar=False)
    known = np.isfinite(truth)
    np.testing.assert_allclose(
        np.ravel(cross_validation.pointwise(result))[known], truth[known], atol=0.1
    )
    assert result.pareto_k.max() <= result.good_k and not result.warning


def test_the_downdate_is_the_closed_form_at_any_point():
    rng = np.random.default_rng(0)
    a, b, groups = rng.integers(5, size=(3, 14))
    y = rng.normal(size=14)
    with pm.Model() as model:
        mean = (
            cross_validation.effect("a", 5, centred=True)[a]
            + cross_validation.effect("b", 5, centred=False)[b]
        )
        pm.Normal("y", mean, 0.3, observed=y)
    posterior = posterior_of(model)
    units = units_of(posterior, groups, None)
    points = rng.normal(size=(3, 12))
    weighted = weighted_hierarchy(posterior, units.observations, points)
    integrator = Integrator(weighted, units, points[0], quadratic=True)
    log_ratios = Downdate(integrator, NORMAL_RULE).log_ratios(points, np.arange(units.count), rng)
    for logs, (sd_a, sd_b) in zip(log_ratios, np.exp(points[:, [0, 6]]), strict=True):
        covariance = (
            sd_a**2 * cross_validation.same(a)
            + sd_b**2 * cross_validation.same(b)
            + 0.09 * np.eye(14)
        )
        rest = [
            stats.multivariate_normal.logpdf(y[kept], cov=covariance[np.ix_(kept, kept)])
            for kept in (units.members != unit for unit in range(units.count))
        ]
        np.testing.assert_allclose(logs + stats.multivariate_normal.logpdf(y, cov=covariance), rest)


def pooled_ratios(rule, count):
    """Pooled log ratios ``(count, 12)`` at exact draws, and the true log ratios ``(12,)``.

    The model has three groups of four normal readings.
    """
    rng = np.random.default_rng(0)
    group = np.arange(12) // 4
    y = rng.normal(size=3)[group] + rng.normal(size=12)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("u", shape=3)[group], observed=y)
    posterior = posterior_of(model)
    sums = np.bincount(group, y)
    units = units_of(posterior, None, None)
    draws = rng.normal(sums / 5, 0.2**0.5, (count, 3))
    weighted = weighted_hierarchy(posterior, units.observations, draws[:4])
    neighbourhoods = Neighbourhoods(weighted, units, draws)
    integrator = Integrator(weighted, units, draws[0])
    estimator = LocalEstimator(
        integrator, neighbourhoods, neighbourhoods.strongest, rule, pooled=True
    )
    truth = stats.norm.logpdf(y, (sums[group] - y) / 4, 1.25**0.5)
    return estimator.log_ratios(draws, np.arange(12), rng), -truth


def test_a_shared_lattice_gives_each_of_its_units_the_closed_form():
    log_ratios, truth = pooled_ratios(Rule(61, 0.1, width=8), 20)
    np.testing.assert_allclose(log_ratios, np.tile(truth, (20, 1)), atol=1e-6)


@pytest.mark.parametrize("rule", [Rule(2, 0.5), Rule(3, 1.5, width=0.3), Rule(5, 0.1, width=9)])
def test_a_poor_lattice_leaves_the_mean_exact(rule):
    log_ratios, truth = pooled_ratios(rule, 20_000)
    ratios = np.exp(log_ratios - truth)
    assert ratios.std(axis=0).max() > 0.2
    np.testing.assert_allclose(ratios.mean(axis=0), 1, atol=0.03)


def test_a_tally_of_batches_is_pareto_smoothing_of_the_whole_where_the_tail_is_heavy():
    logs = np.random.default_rng(0).exponential([0.1, 0.6, 0.9], (2000, 3))
    tally = Tally(3)
    for part in np.array_split(np.arange(2000), 7):
        tally.add(logs[part], part % GROUPS)
    estimates = tally.estimates()
    for column, elpd, khat in zip(logs.T, estimates.elpd, estimates.khat, strict=True):
        smoothed, shape = pareto_smoothed(column - column.max())
        ratios = np.exp(smoothed + column.max() if shape > 0.5 else column)
        assert (elpd, khat) == pytest.approx((-np.log(ratios.mean()), shape), abs=1e-6)
    assert list(estimates.khat > 0.5) == [False, True, True]


def test_the_errors_of_many_easy_units_do_not_add_up():
    logs = np.random.default_rng(0).normal(-0.02, 0.2, (200, 5000))
    tally = Tally(5000)
    tally.add(logs, np.arange(200) % GROUPS)
    assert tally.estimates().elpd.sum() == pytest.approx(0, abs=3)  # three standard errors


def test_the_error_allows_for_draws_that_repeat():
    logs = np.random.default_rng(0).normal(0, 0.3, (200, 50))
    tally = Tally(50)
    tally.add(logs.repeat(10, axis=0), np.arange(2000) // 10 % GROUPS)
    assert tally.estimates().error.mean() == pytest.approx(np.sqrt(np.expm1(0.09) / 200), rel=0.1)


def test_each_of_two_like_variables_gets_its_own_weights():
    y = {"first": [0.0, 1.0], "second": [2.0, -3.0]}
    with pm.Model() as model:
        u = pm.Normal("u", shape=2)
        for name, values in y.items():
            pm.Normal(name, u, observed=values)
    posterior = posterior_of(model)
    origin = np.zeros((1, 2))
    for name, values in y.items():
        observations = units_of(posterior, None, name).observations
        without = posteriors_without(posterior, observations, origin[0])(np.array([False, True]))
        gap = posterior.density().logp(origin) - without.density().logp(origin)
        assert gap == pytest.approx(stats.norm.logpdf(values[1]))
