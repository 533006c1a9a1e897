"""A cause is named only when it is the true one. All data are simulated."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_normality as pmn
from pymc_normality._core.density import Density
from pymc_normality._core.normal import Normal
from pymc_normality._optimize.mode import FailedAscent
from pymc_normality._optimize.regularity import Cause, explain

FALSE_CAUSES = ("kink", "do not identify", "no regular mode", "boundary")


def diagnose(model, **options):
    return pmn.diagnose(model, random_seed=1, progressbar=False, **options)


def words(report):
    return " ".join(report.reasons).lower()


def assert_no_false_cause(report):
    assert not [
        reason for reason in report.reasons if any(cause in reason for cause in FALSE_CAUSES)
    ]


def assert_draws_match(report, truth):
    assert report.advice != "mcmc", report.reasons
    posterior = report.sample(4000, random_seed=1).posterior
    for name, points in truth.items():
        below = (np.ravel(posterior[name])[:, None] < points).mean(0)
        np.testing.assert_allclose(below, [0.1, 0.5, 0.9], atol=0.07, err_msg=name)


# Rounding, overflow and underflow are the arithmetic's, and not the model's


def latent_gp(kernel="Matern52", seed=0, n=25):
    """Counts over a latent field on the unit square."""
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 1, (n, 2))
    d = np.linalg.norm(xy[:, None] - xy, axis=-1)
    y = rng.poisson(np.exp(2 + rng.multivariate_normal(np.zeros(n), 0.5 * np.exp(-d / 0.3))))
    with pm.Model() as model:
        cov = pm.HalfNormal("eta") ** 2 * getattr(pm.gp.cov, kernel)(
            2, ls=pm.LogNormal("ls", -1.2, 0.5)
        )
        f = pm.gp.Latent(cov_func=cov).prior("f", X=xy)
        pm.Poisson("y", pt.exp(pm.Normal("a", 0, 3) + f), observed=y)
    return model


def marginal_gp(kernel="Matern12", origin=0, span=1.0, n=60):
    """A GP regression with three parameters; `origin` shifts the inputs and so changes nothing."""
    rng = np.random.default_rng(0)
    xy = rng.uniform(0, span, (n, 2))
    d = np.linalg.norm(xy[:, None] - xy, axis=-1)
    y = rng.multivariate_normal(np.zeros(n), np.exp(-d / (0.3 * span)) + 0.1 * np.eye(n))
    with pm.Model() as model:
        cov = pm.LogNormal("eta", 0, 0.3) ** 2 * getattr(pm.gp.cov, kernel)(
            2, ls=pm.LogNormal("ls", np.log(0.3 * span), 0.3)
        )
        pm.gp.Marginal(cov_func=cov).marginal_likelihood(
            "y", X=xy + origin, y=y, sigma=pm.LogNormal("sigma", -1, 0.2)
        )
    return model


def interval_censored(form="cdf", seed=20):
    """Event times known only between visits, as a difference of CDFs."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(10), 10)
    t = np.exp(3.5 + rng.normal(0, 0.3, 10)[g]) * rng.weibull(2, 100)
    left = np.floor(t / 10) * 10
    with pm.Model() as model:
        k, a = pm.Gamma("k", 2, 1), pm.Normal("a", 0, 5)
        scale = pt.exp(a + (pm.HalfNormal("sd") * pm.Normal("z", shape=10))[g])
        if form == "cdf":
            times = pm.Weibull.dist(k, scale)
            pm.Potential(
                "fit", pt.log(pt.exp(pm.logcdf(times, left + 10)) - pt.exp(pm.logcdf(times, left)))
            )
        else:
            low, high = (np.maximum(left, 1e-9) / scale) ** k, ((left + 10) / scale) ** k
            pm.Potential(
                "fit",
                -low + pt.log1mexp(low - high)
                if form == "stable"
                else pt.log(pt.exp(-low) - pt.exp(-high)),
            )
    return model


@pytest.mark.slow
def test_latent_matern12_field_has_no_kink():
    """The density is smooth in ls. Truth: nutpie, no divergences, r_hat 1.004."""
    report = pmn.diagnose(latent_gp("Matern12"), marginalize="auto", random_seed=1)
    assert_no_false_cause(report)
    assert_draws_match(
        report,
        {"eta": [0.524, 0.743, 1.076], "ls": [0.150, 0.272, 0.502], "a": [1.678, 2.133, 2.592]},
    )


def test_gp_regression_in_map_coordinates_is_identified():
    """On the unit square the same posterior is adequate. Truth: quadrature."""
    report = pmn.diagnose(
        marginal_gp(origin=np.array([500_000, 4_200_000]), span=5000), random_seed=1
    )
    assert_no_false_cause(report)
    assert report.verdict == "adequate"
    assert_draws_match(
        report,
        {"eta": [0.790, 0.954, 1.155], "ls": [1166, 1620, 2272], "sigma": [0.284, 0.355, 0.438]},
    )


@pytest.mark.slow
def test_nested_search_survives_a_start_where_the_likelihood_underflows():
    """Truth: nutpie, no divergences, r_hat 1.006."""
    report = pmn.diagnose(interval_censored(), marginalize="auto", random_seed=1)
    assert_no_false_cause(report)
    assert_draws_match(
        report,
        {"k": [1.572, 1.762, 1.970], "a": [3.307, 3.460, 3.615], "sd": [0.204, 0.318, 0.488]},
    )


@pytest.mark.slow
def test_arithmetic_arrhenius():
    """Both exponentials overflow at the mode, so the density as written cannot be examined."""
    kelvin = np.linspace(300, 310, 200)
    y = np.random.default_rng(0).poisson(300 * np.exp(-2.4e5 * (1 / kelvin - 1 / 305)))
    with pm.Model() as model:
        rate = pt.exp(pm.Normal("a", 0, 2000)) / pt.exp(pm.Normal("energy", 0, 100) * 1e4 / kelvin)
        pm.Poisson("y", rate, observed=y)
    report = diagnose(model)
    assert (report.verdict, report.advice) == ("inconclusive", "mcmc")
    assert "the arithmetic of y overflows" in words(report)


# Proper or improper


def bym2(island=False, shape=0.5, side=6, data=15, area=0):
    """A BYM2 on a square grid; with `island`, one area has no neighbours."""
    rng, size = np.random.default_rng(data), side**2
    cells = np.array([(i, j) for i in range(side) for j in range(side)])
    W = (np.abs(cells[:, None] - cells).sum(-1) == 1).astype(int)
    scale = np.exp(np.log(np.diag(np.linalg.pinv(np.diag(W.sum(1)) - W, 1e-8))).mean())
    if island:
        W[area], W[:, area] = 0, 0
    expected = rng.uniform(3, 20, size)
    y = rng.poisson(expected * np.exp(0.5 * np.sin(cells[:, 0] / 1.5) + rng.normal(0, 0.2, size)))
    with pm.Model() as model:
        rho = pm.Beta("rho", shape, shape)
        mix = pt.sqrt(1 - rho) * pm.Normal("theta", shape=size) + pt.sqrt(rho / scale) * pm.ICAR(
            "phi", W=W
        )
        pm.Poisson("y", expected * pt.exp(pm.Normal("a") + pm.HalfNormal("sd") * mix), observed=y)
    return model


@pytest.mark.slow
@pytest.mark.parametrize("marginalize", [None, "auto"])
def test_bym2_with_an_island_is_called_improper(marginalize):
    """The island leaves one direction of phi flat. Its integral gives rho ** -0.5, and the prior
    another, so the posterior goes as 1 / rho at zero and has no probabilities to quote."""
    options = {"marginalize": marginalize} if marginalize else {}
    report = pmn.diagnose(bym2(island=True), random_seed=1, **options)
    assert report.advice == "mcmc"
    assert any("improper" in reason for reason in report.reasons), report.reasons


@pytest.mark.slow
@pytest.mark.parametrize(
    ("side", "data", "area", "seed"), [(5, 1, 0, 1), (6, 4, 7, 1), (7, 8, 0, 1)]
)
def test_a_level_tail_is_found_whatever_rounding_makes_of_its_end(side, data, area, seed):
    model = bym2(island=True, side=side, data=data, area=area)
    report = pmn.diagnose(model, marginalize="auto", random_seed=seed, progressbar=False)
    assert report.advice == "mcmc"
    assert "improper" in words(report)


@pytest.mark.parametrize(("spacing", "side"), [(1e-12, 1), (1e-10, -1), (1e-14, 1)])
def test_the_steps_of_rounding_far_along_a_log_are_no_jump(spacing, side):
    """It is level as a scale shrinks, until that scale is rounded to a multiple of the spacing."""

    def both(x):
        scale = np.exp(side * x[:, 0])
        kept = np.maximum(np.round(scale / spacing), 1) * spacing
        logp = np.log(scale / kept) - scale - x[:, 1] ** 2 / 2
        return logp, np.c_[side * ((kept < 1e3 * spacing) - scale), -x[:, 1]]

    density = Density(lambda x: both(x)[0], both, ["log_scale", "b"])
    frame = Normal(np.array([side * np.log(1.45 * spacing), 0.0]), np.eye(2))
    end = FailedAscent(np.zeros(2), frame, float(both(frame.mean[None])[0][0]), still_rising=False)
    why = explain(density, end, np.array([True, False]))
    assert (why.cause, why.coordinates) == (Cause.ESCAPE, [0])


def test_flat_degrees_of_freedom_are_called_improper():
    with pm.Model() as model:
        y = np.random.default_rng(2).standard_t(8, 60)
        pm.StudentT("y", nu=pm.HalfFlat("nu"), mu=pm.Normal("mu"), sigma=1, observed=y)
    report = diagnose(model)
    assert (
        report.advice == "mcmc" and "improper" in words(report) and "boundary" not in words(report)
    )


@pytest.mark.slow
def test_weak_random_slopes_under_proper_priors_have_corrected_draws():
    """The LKJ prior has a funnel of its own, so there is no nested normal."""
    rng, group = np.random.default_rng(3), np.repeat(np.arange(15), 6)
    x = rng.normal(size=90)
    y = (
        rng.normal(0, 1, 15)[group]
        + (0.5 + rng.normal(0, 0.1, 15)[group]) * x
        + rng.normal(size=90)
    )
    with pm.Model() as model:
        chol, _, _ = pm.LKJCholeskyCov("L", n=2, eta=2, sd_dist=pm.HalfNormal.dist(1, shape=2))
        u = pm.MvNormal("u", pm.Normal("mu", shape=2), chol=chol, shape=(15, 2))
        pm.Normal("y", u[group, 0] + u[group, 1] * x, pm.HalfNormal("s"), observed=y)
    report = diagnose(model, marginalize="auto")
    assert "improper" not in " ".join(report.reasons)
    assert report.advice == "corrected"
