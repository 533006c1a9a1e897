"""``loo`` drops a unit's terms. Where that does not leave the unit out, it must say so."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_normality as pmn
from reference_models.cross_validation import normal_loo, on_grid, pointwise

QUIET = {"random_seed": 1, "progressbar": False}
rng = np.random.default_rng
Y = rng(19).normal(0.3, 1, 12).cumsum()


def walk(y):
    def dist(drift, size):
        return pm.Normal.dist(drift, size=y.shape).cumsum(-1)

    pm.CustomDist("y", pm.Normal("drift"), dist=dist, observed=y)


def autoregression():
    """At the model's starting point, where rho is zero, its terms are independent."""

    def logp(y, rho):
        return pm.logp(pm.Normal.dist(rho * pt.concatenate([[0.0], y[:-1]])), y)

    pm.CustomDist("y", pm.Normal("rho"), logp=logp, observed=Y)


def binary_chain():
    def logp(y, b):
        return pm.logp(pm.Bernoulli.dist(logit_p=b * pt.concatenate([[0], y[:-1]])), y)

    pm.CustomDist("y", pm.Normal("b"), logp=logp, observed=np.eye(40, dtype=int)[7], dtype=int)


def one_far_link():
    """The last of 1,025 terms depends on the first value, and no other on any."""

    def logp(y, mu):
        return pm.logp(pm.Normal.dist(mu + np.eye(1025)[-1] * y[0]), y)

    pm.CustomDist("y", pm.Normal("mu"), logp=logp, observed=rng(0).normal(size=1025))


def differences_alone():
    """It has one term fewer than values."""

    def logp(y, drift):
        return pm.logp(pm.Normal.dist(drift), y[1:] - y[:-1])

    pm.CustomDist("y", pm.Normal("drift"), logp=logp, observed=Y)


def centred_on_its_mean():
    def logp(y, sd):
        return pm.logp(pm.Normal.dist(y.mean(), sd), y)

    pm.CustomDist("y", pm.HalfNormal("sd"), logp=logp, observed=Y)


@pytest.mark.parametrize(
    "build",
    [
        lambda: walk(Y),
        autoregression,
        binary_chain,
        one_far_link,
        differences_alone,
        centred_on_its_mean,
    ],
)
def test_a_value_that_enters_other_terms_is_refused(build):
    with pm.Model(), pytest.raises(pmn.NormalityError, match=r"'y' are not independent.*y\[\d+\]"):
        build()
        pmn.loo(**QUIET)


def test_series_are_scored_whole_if_groups_keep_them_together():
    y = Y.reshape(4, 3)
    t = np.arange(1, 4)
    covariance = np.kron(np.eye(4), np.minimum.outer(t, t)) + np.outer(*[np.tile(t, 4)] * 2)
    with pm.Model():
        walk(y)
        result = pmn.loo(groups=list("abcd"), **QUIET)
        with pytest.raises(pmn.NormalityError, match="groups of 'y' are not independent"):
            pmn.loo(groups=np.tile(t, (4, 1)), **QUIET)
    truth = normal_loo(Y, covariance, np.arange(12) // 3)
    np.testing.assert_allclose(pointwise(result), truth, atol=0.1)


def test_a_density_that_sums_over_groups_scores_those():
    def logp(y, mu):
        return pm.logp(pm.Normal.dist(mu, 3), y).reshape((4, 3)).sum(axis=1)

    with pm.Model():
        pm.CustomDist("y", pm.Normal("mu"), logp=logp, observed=Y)
        result = pmn.loo(**QUIET)
    truth = normal_loo(Y, 1 + 9 * np.eye(12), np.arange(12) // 3)
    np.testing.assert_allclose(pointwise(result), truth, atol=0.1)


@pytest.mark.parametrize(
    "use",
    [
        lambda y: pm.Normal("z", y * pm.Normal("b"), observed=Y[::-1]),
        lambda y: pm.Normal("z", y[-1]),
        lambda y: pm.Potential("z", -pm.Normal("b") * (y > 2).sum()),
    ],
    ids=["outcome", "forecast", "potential"],
)
def test_a_value_that_another_variable_depends_on_is_refused(use):
    with pm.Model(), pytest.raises(pmn.NormalityError, match="'y' also enter the density of 'z'"):
        use(pm.Normal("y", pm.Normal("mu"), 3, observed=Y))
        pmn.loo(var_name="y", **QUIET)


def test_another_observed_variable_may_be_a_predictor_and_a_shape_may_be_borrowed():
    x = rng(0).normal(size=12)
    with pm.Model():
        data = pm.Data("data", Y)
        predictor = pm.Normal("x", pm.Normal("centre"), observed=x)
        y = pm.Normal("y", pm.Normal("b") * predictor, 3, observed=data, shape=data.shape)
        pm.Normal("z", pt.zeros_like(y) + pm.Normal("c"), observed=x)
        result = pmn.loo(var_name="y", **QUIET)
    truth = normal_loo(Y, np.outer(x, x) + 9 * np.eye(12), np.arange(12))
    np.testing.assert_allclose(pointwise(result), truth, atol=0.1)


COUNTS = np.array([0, 0, 3, 0, 7, 2, 0, 4])
P_GRID = np.linspace(0.001, 0.999, 999)[:, None]
SIZES = np.array([[3, 1], [0, 9], [2, 2], [5, 0]])


# Each of these builds a model of p, and returns its log likelihood ``(grid, observations)``.
def zero_inflated():
    pm.ZeroInflatedPoisson("y", pm.Uniform("p"), 3.0, observed=COUNTS)
    return np.log(P_GRID * stats.poisson.pmf(COUNTS, 3) + (1 - P_GRID) * (COUNTS == 0))


def censored():
    y = np.minimum(COUNTS, 4.0)
    pm.Censored("y", pm.Normal.dist(4 * pm.Uniform("p"), 2), None, 4, observed=y)
    return np.where(y < 4, stats.norm.logpdf(y, 4 * P_GRID, 2), stats.norm.logsf(4, 4 * P_GRID, 2))


def all_alike():
    def logp(y, p):
        return pm.logp(pm.Bernoulli.dist(p), y)

    pm.CustomDist("y", pm.Uniform("p"), logp=logp, observed=np.ones(6, int), dtype=int)
    return np.log(P_GRID) * np.ones(6)


def totals_from_the_same_data():
    data = pm.Data("data", SIZES)
    pm.Binomial("y", data.sum(axis=1), pm.Uniform("p"), observed=data[:, 0])
    return stats.binom.logpmf(SIZES[:, 0], SIZES.sum(axis=1), P_GRID)


def labelled():
    import pymc.dims as pmd

    y = pmd.as_xtensor(Y.reshape(4, 3), dims=("row", "column"))
    pm.modelcontext(None).add_coords({"row": range(4), "column": range(3)})
    pmd.Normal("y", pmd.Beta("p", 1, 1), 3, observed=y, dims=("row", "column"))
    return stats.norm.logpdf(Y, P_GRID, 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build", [zero_inflated, censored, all_alike, totals_from_the_same_data, labelled]
)
def test_independent_observations_pass_however_they_are_written(build):
    with pm.Model():
        each = build()
        result = pmn.loo(**QUIET)
    np.testing.assert_allclose(np.ravel(pointwise(result)), on_grid(0, each), atol=0.1)


def lagged():
    data = pm.Data("data", Y)
    pm.Normal("y", pm.Normal("rho") * data[:-1], observed=data[1:])


def differenced():
    data = pm.Data("data", Y)
    pm.Normal("y", pm.Normal("rho") * data[:-1], observed=data[1:] - data[:-1])


def baseline():
    data = pm.Data("data", rng(0).normal(size=200))
    pm.Normal("y", pm.Normal("b") * data[0], observed=data)


def first_value_in_a_prior():
    data = pm.Data("data", rng(0).normal(size=200))
    pm.Normal("y", pm.Normal("mu", data[0]), observed=data / data.std())


def scaling_a_prior():
    data = pm.Data("data", Y)
    pm.Normal("y", pm.Normal("mu", data.mean(), data.std()), 3, observed=data)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "where"),
    [
        *((x, "other observations") for x in (lagged, differenced, baseline)),
        *((x, "'mu'") for x in (scaling_a_prior, first_value_in_a_prior)),
    ],
)
def test_observations_that_also_serve_as_data_are_named(build, where):
    with pm.Model(), pytest.warns(pmn.NormalityWarning, match=f"'data' also enter .* of {where}"):
        build()
        assert pmn.loo(**QUIET).warning


def test_a_potential_is_named_and_counted_as_a_prior():
    with pm.Model(), pytest.warns(pmn.NormalityWarning, match="'shrink' .* counted as a prior"):
        mu = pm.Flat("mu")
        pm.Potential("shrink", -(mu**2) / 2)
        pm.Normal("y", mu, 3, observed=Y)
        result = pmn.loo(**QUIET)
    assert result.warning
    truth = normal_loo(Y, 1 + 9 * np.eye(12), np.arange(12))
    np.testing.assert_allclose(pointwise(result), truth, atol=0.1)


def test_terms_that_are_scaled_up_are_named():
    with pm.Model(), pytest.warns(pmn.NormalityWarning, match="'y' has a total_size"):
        pm.Normal("y", pm.Normal("mu"), 3, observed=Y, total_size=120)
        pmn.loo(**QUIET)


def test_a_test_that_cannot_be_run_has_not_passed():
    def logp(y, mu):
        terms = pm.logp(pm.Normal.dist(mu, 3), y)
        return pm.distributions.dist_math.check_parameters(terms, pt.all(y[1:] > y[:-1]))

    with pm.Model(), pytest.warns(pmn.NormalityWarning, match="could not be tested"):
        pm.CustomDist("y", pm.Normal("mu"), logp=logp, observed=np.sort(Y))
        pmn.loo(**QUIET)


def test_a_container_whose_other_values_are_rejected_has_not_passed():
    """Any change breaks the check on the total, which hides that the mean is a lagged value."""
    with pm.Model(), pytest.warns(pmn.NormalityWarning, match="could not be tested"):
        data = pm.Data("data", Y)
        sd = pt.switch(pt.isclose(data.sum(), Y.sum()), 3.0, -1.0)
        pm.Normal("y", pm.Normal("mu") + 0.3 * pt.roll(data, 1), sd, observed=data)
        pmn.loo(**QUIET)
