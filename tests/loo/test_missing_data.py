"""Data with missing values: what was observed of each row is scored, against closed forms."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from scipy.special import logsumexp

import pymc_normality as pmn
from reference_models.cross_validation import normal_loo, on_grid, pointwise

pytestmark = pytest.mark.filterwarnings(
    "ignore::pymc.exceptions.ImputationWarning",
    "ignore:invalid value encountered in cast::pymc.model.core",
)
QUIET = {"random_seed": 1, "progressbar": False}
rng = np.random.default_rng


def correlated(size, rho=0.6):
    """The correlation matrix with ``rho`` between every pair."""
    return rho + (1 - rho) * np.eye(size)


def with_gaps(rows, covariance, share, seed=1):
    """Normal rows with about this share of values missing, and at least one observed in each."""
    y = rng(seed).multivariate_normal(np.zeros(len(covariance)), covariance, rows)
    gaps = rng(seed + 1).random(y.shape) < share
    gaps[gaps.all(axis=-1), 0] = False
    return np.where(gaps, np.nan, y)


def observed_loo(y, covariance, members):
    """The exact log predictive densities of the observed values of a centred normal ``y``."""
    seen = ~np.isnan(y.ravel())
    return normal_loo(y.ravel()[seen], covariance[np.ix_(seen, seen)], members[seen])


@pytest.mark.parametrize(("rows", "size", "share"), [(12, 2, 0.1), (40, 5, 0.4)])
def test_rows_of_a_multivariate_normal(rows, size, share):
    cov = correlated(size)
    y = with_gaps(rows, cov, share)
    with pm.Model(coords={"person": np.arange(rows) + 100, "item": range(size)}):
        pm.MvNormal(
            "y", pm.Normal("mu", 0, 2, shape=size), cov, observed=y, dims=("person", "item")
        )
        result = pmn.loo(var_name="y", **QUIET)
    whole = np.kron(np.eye(rows), cov) + np.kron(np.ones((rows, rows)), 4 * np.eye(size))
    truth = observed_loo(y, whole, np.arange(y.size) // size)
    np.testing.assert_allclose(pointwise(result), truth, atol=0.1)
    assert list(pointwise(result)["person"].values) == list(range(100, 100 + rows))


@pytest.mark.slow
def test_rows_with_an_effect_each_and_in_groups():
    cov = correlated(3) / 4
    y = with_gaps(12, cov, 0.3)
    site = np.arange(12) // 3
    y += rng(5).normal(size=(12, 1))
    with pm.Model():
        pm.MvNormal("y", pm.Normal("u", shape=(12, 1)) + pm.Normal("mu"), cov, observed=y)
        rows = pmn.loo(**QUIET)
        groups = pmn.loo(groups=site, **QUIET)
    whole = np.kron(np.eye(12), cov + 1) + 1
    for result, members in ((rows, np.arange(36) // 3), (groups, site.repeat(3))):
        np.testing.assert_allclose(pointwise(result), observed_loo(y, whole, members), atol=0.1)


def test_series_with_gaps_of_which_one_is_missing_whole():
    t = np.arange(1.0, 7)
    cov = np.minimum.outer(t, t)
    y = with_gaps(8, cov, 0.3)
    y[3] = np.nan
    with pm.Model():
        drift = pm.Normal("drift")
        pm.GaussianRandomWalk("y", drift, init_dist=pm.Normal.dist(drift), steps=5, observed=y)
        result = pointwise(pmn.loo(**QUIET)).values
    whole = np.kron(np.eye(8), cov) + np.outer(*[np.tile(t, 8)] * 2)
    truth = np.insert(observed_loo(y, whole, np.arange(48) // 6), 3, 0)
    np.testing.assert_allclose(result, truth, atol=0.1)


@pytest.mark.slow
def test_rows_of_a_student_t_with_an_outlier_and_their_effective_parameters():
    cov = correlated(3)
    y = with_gaps(10, cov, 0.3)
    grid = np.linspace(0.02, 12, 1200)
    y[np.flatnonzero(np.isnan(y).any(axis=1))[0]] *= 8
    with pm.Model():
        sd = pm.HalfNormal("sd", 2)
        pm.MvStudentT("y", nu=8, mu=np.zeros(3), scale=sd**2 * cov, observed=y)
        result = pmn.loo(**QUIET)
    each = np.column_stack(
        [
            stats.multivariate_t(shape=cov[np.ix_(k, k)], df=8).logpdf(row[k] / grid[:, None])
            - k.sum() * np.log(grid)
            for row, k in zip(y, ~np.isnan(y), strict=True)
        ]
    )
    truth = on_grid(-(grid**2) / 8, each)
    whole = each.sum(axis=1) - grid**2 / 8
    np.testing.assert_allclose(pointwise(result), truth, atol=0.1)
    fitted = logsumexp(whole[:, None] + each, axis=0) - logsumexp(whole)
    p = result.p if hasattr(result, "elpd_i") else result.p_loo
    assert p == pytest.approx(fitted.sum() - truth.sum(), abs=0.3)


def test_whole_rows_that_are_missing_are_passed_over_by_groups():
    cov = correlated(2)
    y = with_gaps(8, cov, 0)
    site = np.array(list("aabbccdd"))
    y[[2, 7]] = np.nan
    with pm.Model():
        pm.MvNormal("y", pm.Normal("mu") * np.ones(2), cov, observed=y)
        result = pmn.loo(groups=site, **QUIET)
    truth = observed_loo(y, np.kron(np.eye(8), cov) + 1, site.repeat(2))
    np.testing.assert_allclose(pointwise(result), truth, atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("mixture", [False, True])
def test_single_values_that_are_missing_from_a_table(mixture):
    """PyMC splits a normal in two, and keeps one density for both parts of a mixture."""
    y = with_gaps(4, np.eye(4), 0.25)
    with pm.Model(coords={"row": range(4), "column": list("abcd")}):
        mu = pm.Normal("mu")
        given = {"observed": y, "dims": ("row", "column")}
        if mixture:
            pm.Mixture("y", [0.5, 0.5], [pm.Normal.dist(mu), pm.Normal.dist(mu)], **given)
        else:
            pm.Normal("y", mu, **given)
        result = pmn.loo(groups=xr.DataArray([0, 0, 1, 1], dims="column"), **QUIET)
    truth = observed_loo(y, np.eye(16) + 1, np.arange(16) % 4 // 2)
    np.testing.assert_allclose(pointwise(result).sortby("group"), truth, atol=0.1)


@pytest.mark.parametrize("groups", [None, list("aabbccdd")])
def test_missing_counts(groups):
    y = np.array([1, 3, np.nan, 0, 7, np.nan, 2, 4])
    rate = np.linspace(0.01, 12, 1200)[:, None]
    with pm.Model():
        pm.Poisson("y", pm.Exponential("rate", 0.2), observed=y)
        result = pmn.loo(groups=groups, **QUIET)
    each = np.nan_to_num(stats.poisson.logpmf(y, rate))
    each = each.reshape(-1, 4, 2).sum(axis=2) if groups else each[:, ~np.isnan(y)]
    np.testing.assert_allclose(pointwise(result), on_grid(-0.2 * rate[:, 0], each), atol=0.1)
