"""Posteriors that gain a mode when one unit is left out, against quadrature.

Each builder adds its variables to the open model, and returns the true log predictive densities.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import logsumexp

import pymc_normality as pmn
from pymc_normality._loo import other_modes, refit
from pymc_normality._loo.local import LocalEstimator
from reference_models.cross_validation import on_grid, pointwise, two_modes

QUIET = {"random_seed": 1, "progressbar": False}
rng = np.random.default_rng
normal = stats.norm.logpdf


def plane(first, second):
    """The two coordinates of every point of a grid, each of shape ``(points, 1)``."""
    return [x.reshape(-1, 1) for x in np.meshgrid(first, second)]


def clusters_under_a_flat_prior():
    y = np.array([0, 0.01, -0.01, 0.02, 3, 3.01, 2.99, 9, -6])
    a = np.linspace(-12, 15, 100001)[:, None]
    pm.StudentT("y", nu=2, mu=pm.Flat("a"), sigma=0.02, observed=y)
    return on_grid(0, stats.t.logpdf(y, 2, a, 0.02))


def sign_from_one_reading():
    """With that reading the other sign is no mode at all, and the reading looks harmless."""
    y = np.r_[2.0, rng(0).normal(4, 0.3, 24)]
    a = np.linspace(-4, 4, 8001)[:, None]
    power = np.r_[1, np.full(24, 2)]
    x = pm.Normal("a", 0, 3)
    pm.Normal("y", pt.where(power == 1, x, x**2), 0.3, observed=y)
    return on_grid(normal(a[:, 0], 0, 3), normal(y, a**power, 0.3))


def two_lines():
    """Intercept and slope must change together, so no scan along an axis comes near."""
    x = np.array([4.0, 5, 6, 7, 4.5, 5.5, 6.5])
    y = np.r_[x[:4], 20 - 2 * x[4:]]
    pm.Cauchy("y", pm.Normal("a", 10, 10) + pm.Normal("b", 0, 2) * x, 0.02, observed=y)
    level, b = plane(np.linspace(4, 10.5, 1301), np.linspace(-3, 2, 1001))
    prior = normal(level - 5.5 * b, 10, 10) + normal(b, 0, 2)
    return on_grid(prior[:, 0], stats.cauchy.logpdf(y, level + b * (x - 5.5), 0.02))


def prior_against_data():
    """The outlier agrees with the prior. Without it the others' small scatter explains them."""
    y = np.array([8, 8.01, 7.99, 8.005, 7.995, 8.002, 0])
    pm.Normal("y", pm.Normal("mu"), pm.LogNormal("sd", 0, 3), observed=y)
    mu = np.unique(np.r_[np.linspace(-5, 9, 701), np.linspace(7.9, 8.1, 801)])
    (m, log_sd) = plane(mu, np.linspace(-8, 5, 261))
    cells = np.tile(np.gradient(mu), 261)
    prior = (normal(m) + normal(log_sd, 0, 3))[:, 0] + np.log(cells)
    return on_grid(prior, normal(y, m, np.exp(log_sd)))


def aliased_frequency():
    """Readings at whole times cannot tell a frequency from its alias. One at a half can."""
    t = np.r_[np.arange(1.0, 13), 2.5]
    f = np.linspace(0, 1, 20001)[:, None]
    y = np.cos(2 * np.pi * 0.2 * t) + rng(0).normal(0, 0.15, 13)
    pm.Normal("y", pt.cos(2 * np.pi * pm.Uniform("f") * t), 0.15, observed=y)
    return on_grid(0, normal(y, np.cos(2 * np.pi * f * t), 0.15))


def a_sign_for_each_row():
    """There are more such modes than starts of any one kind."""
    power = np.array([1, 2, 2, 2])
    a = np.linspace(-4, 4, 8001)[:, None]
    y = rng(0).uniform(1, 2, (12, 1)) ** power + rng(1).normal(0, 0.1, (12, 4))
    x = pm.Normal("a", 0, 2, shape=(12, 1))
    pm.Normal("y", pt.where(power == 1, x, x**2), 0.1, observed=y)
    return np.array([on_grid(normal(a[:, 0], 0, 2), normal(row, a**power, 0.1)) for row in y])


def sign_beside_effects():
    """``sign_from_one_reading`` with normal effects, which are integrated out in closed form."""
    group = np.arange(24) // 4
    power = np.r_[1, np.full(23, 2)]
    y = 2.0**power + rng(0).normal(0, 0.2, 6)[group] + rng(1).normal(0, 0.3, 24)
    x = pm.Normal("a", 0, 3)
    u = pm.Normal("u", 0, pm.LogNormal("sd", -1.5, 0.3), shape=6)
    pm.Normal("y", pt.where(power == 1, x, x**2) + u[group], 0.3, observed=y)
    a = np.linspace(-3, 3, 601)[:, None]
    parts = []
    for log_sd in np.linspace(-3, 0, 21):
        precision = np.linalg.inv(
            np.exp(2 * log_sd) * (group[:, None] == group) + 0.09 * np.eye(24)
        )
        residuals = y - a**power
        diagonal = np.diag(precision)
        whole = (
            np.linalg.slogdet(precision)[1] / 2 - np.vecdot(residuals @ precision, residuals) / 2
        )
        each = normal(residuals @ precision / diagonal, 0, diagonal**-0.5)
        prior = normal(a[:, 0], 0, 3) + normal(log_sd, -1.5, 0.3)
        parts.append((prior + whole - each.sum(axis=1), each))
    return on_grid(*map(np.concatenate, zip(*parts, strict=True)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        clusters_under_a_flat_prior,
        sign_from_one_reading,
        two_lines,
        prior_against_data,
        aliased_frequency,
        a_sign_for_each_row,
        sign_beside_effects,
    ],
)
def test_the_mode_is_counted(build):
    with pm.Model():
        truth = build()
        result = pmn.loo(**QUIET)
    np.testing.assert_allclose(pointwise(result), truth, atol=0.1)


def test_a_mode_that_cannot_be_counted_is_named(monkeypatch):
    monkeypatch.setattr(refit, "MAX_SCREENS", 0)
    with pm.Model(), pytest.warns(pmn.NormalityWarning, match=r"y\[0\]\. .* another mode"):
        sign_from_one_reading()
        assert pmn.loo(**QUIET).warning


@pytest.mark.slow
def test_a_unit_whose_effect_could_not_be_scanned_is_refitted(monkeypatch):
    scan = LocalEstimator.second_mode_distances
    monkeypatch.setattr(
        LocalEstimator, "second_mode_distances", lambda *args: np.r_[np.nan, scan(*args)[1:]]
    )
    model, _, truth = two_modes()
    result = pmn.loo(model, **QUIET)
    assert np.ravel(result.pareto_k)[0] == 0
    np.testing.assert_allclose(np.ravel(pointwise(result)), truth, atol=0.1)


@pytest.mark.slow
def test_a_search_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(other_modes, "MAX_PEAKS", 2)
    with pm.Model(), pytest.warns(pmn.NormalityWarning, match="before it had tried everything"):
        a_sign_for_each_row()
        pmn.loo(**QUIET)


def test_a_refit_that_has_no_draw_in_common_with_the_posterior():
    y = rng(0).normal(np.repeat([0, 4], [8, 5]), 0.05)
    a = np.linspace(-2, 6, 16001)[:, None]
    groups = np.repeat(range(4), [4, 4, 3, 2])
    with pm.Model():
        pm.StudentT("y", 3, mu=pm.Normal("a", 0, 5), sigma=0.05, observed=y)
        result = pmn.loo(groups=groups, **QUIET)
    each = stats.t.logpdf(y, 3, a, 0.05) @ (groups[:, None] == np.arange(4))
    np.testing.assert_allclose(pointwise(result), on_grid(normal(a[:, 0], 0, 5), each), atol=0.1)


@pytest.mark.slow
def test_a_far_mode_of_an_effect_is_named():
    """It is hundreds of standard deviations away, and a hierarchy's refit keeps to one mode."""
    power = np.array([1, 2, 2, 2])
    y = rng(0).uniform(1.8, 2.2, (2, 1)) ** power + rng(1).normal(0, 0.1, (2, 4))
    with pm.Model(), pytest.warns(pmn.NormalityWarning, match=r"2 of the 8 .*y\[0, 0\].* mode"):
        x = pm.Normal("a", 0, pm.LogNormal("sd", 0.7, 0.2), shape=(2, 1))
        pm.Normal("y", pt.where(power == 1, x, x**2), 0.1, observed=y)
        pmn.loo(**QUIET)


@pytest.mark.slow
def test_a_refit_that_keeps_to_the_new_mode_of_an_effect_is_not_believed():
    y = rng(0).normal(0, 0.02, (12, 5)) + rng(1).normal(0, 2, (12, 1))
    y[7] = [0, 0.01, -0.01, 3, 3.01]
    with pm.Model(), pytest.warns(pmn.NormalityWarning, match=r"3 of the 60 .*y\[7, 1\]"):
        a = pm.Normal("a", 0, pm.LogNormal("sd", np.log(2), 0.01), shape=(12, 1))
        pm.StudentT("y", 4, mu=a, sigma=0.02, observed=y)
        pmn.loo(**QUIET)


@pytest.mark.slow
def test_a_mode_in_the_residual_scale_of_a_mixed_model():
    """Given its scales the density is concave, which says nothing of modes in the scales."""
    y = np.r_[8 + rng(0).normal(0, 0.01, 7), 0.0]
    group = np.arange(8) // 2
    with pm.Model():
        mu = pm.Normal("mu")
        sd = pm.LogNormal("sd", 0, 3)
        u = pm.Normal("u", 0, pm.LogNormal("tau", -5, 0.01), shape=4)
        pm.Normal("y", mu + u[group], sd, observed=y)
        result = pointwise(pmn.loo(**QUIET))

    def evidence(n):
        values, vectors = np.linalg.eigh(1 + np.exp(-10) * (group[:n, None] == group[:n]))
        log_sd = np.linspace(-9, 6, 900)[:, None]
        logs = normal(y[:n] @ vectors, 0, np.sqrt(np.abs(values) + np.exp(2 * log_sd)))
        return logsumexp(logs.sum(axis=1) + normal(log_sd[:, 0], 0, 3))

    assert float(result[-1]) == pytest.approx(evidence(8) - evidence(7), abs=0.1)
