"""The search: it does not depend on units or starts, and says why there is no regular mode."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_normality as pmn
from pymc_normality._optimize.refine import refine_mode
from pymc_normality._verdict.diagnosis import posterior_of
from reference_models.corpus import CASES

RNG = np.random.default_rng(0)
X = RNG.normal(size=50)
Y = 1 + 2 * X + RNG.normal(size=50)
GROUP = np.arange(60) % 3
COUNTS = RNG.poisson(5, 60)


def regression(x, y):
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("a") + pm.Flat("b") * x, pm.HalfFlat("sigma"), observed=y)
    return model


@pytest.mark.slow
@pytest.mark.parametrize(
    ("x_unit", "x_origin", "y_unit", "y_origin"),
    [(1, 0, 1, 0), (1e-9, 0, 1e9, 0), (1e9, 0, 1e-9, 0), (1e3, 1.7e9, 1, 0), (1, 0, 1, 1e9)],
)
def test_units_do_not_matter(x_unit, x_origin, y_unit, y_origin):
    model = regression(x_origin + x_unit * X, y_origin + y_unit * Y)
    report = pmn.diagnose(model, random_seed=0)
    fit = np.polyfit(X, Y, 1, full=True)
    summary = report.summary()
    sigma = np.sqrt(fit[1][0] / 49)
    slope, error = summary.loc["b", ["mode", "sd"]] * x_unit / y_unit
    assert (slope, error) == pytest.approx((fit[0][0], sigma / X.std() / np.sqrt(50)), rel=1e-4)
    assert summary.loc["sigma", "mode"] / y_unit == pytest.approx(sigma, rel=1e-5)
    assert report.third_order.four_r_star == pytest.approx(18 / 49, rel=2e-3)
    assert list(summary["verdict"]) == ["adequate", "adequate", "inadequate"]


def test_the_start_does_not_matter():
    model = regression(X, Y)
    near = pmn.diagnose(model, random_seed=0).laplace
    far = pmn.diagnose(model, initvals={"a": 1e5, "sigma": 1e-4}, random_seed=1).laplace
    assert far.mean == pytest.approx(near.mean, rel=1e-8)
    assert far.covariance == pytest.approx(near.covariance, abs=1e-9)


def test_a_saddle_is_escaped_and_each_mode_gets_its_share():
    with pm.Model():
        a = pm.Flat("a")
        b = pm.Flat("b")
        pm.Potential("density", -(b**2) - (a**2 - 9) ** 2)
        report = pmn.diagnose(random_seed=0)
    assert abs(report.laplace.mean) == pytest.approx([3, 0], abs=1e-7)
    assert report.mode_shares == pytest.approx([0.5, 0.5])
    assert list(report.summary()["verdict"]) == ["inadequate", "adequate"]
    assert "2 modes, which differ in a." in report.reasons[0]


def test_initvals_lead_to_a_mode_that_no_start_finds():
    with pm.Model():
        x = pm.Flat("x")
        pm.Potential("density", pt.logaddexp(-(x**2) / 2, -((x - 1e5) ** 2) / 2))
        assert pmn.diagnose(initvals={"x": 1e5}, random_seed=0).verdict == "inadequate"


@pytest.mark.slow
def test_too_many_modes_to_count_are_not_corrected():
    with pm.Model():
        pm.NormalMixture("x", w=[0.5, 0.5], mu=[-5, 5], sigma=1, shape=8)
        report = pmn.diagnose(random_seed=0)
    assert (report.verdict, report.advice) == ("inadequate", "mcmc")
    assert "at least" in report.reasons[0]


def cells(empty):
    """Poisson counts in three cells under flat priors. All those of one cell are zero."""
    rate = pt.exp(pm.Flat("a") + pt.concatenate([[0], pm.Flat("b", shape=2)])[GROUP])
    pm.Poisson("y", rate, observed=COUNTS * (empty != GROUP))


def centred():
    """The eight schools in centred form, whose joint density rises without end in a funnel."""
    theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), shape=8)
    pm.Normal("y", theta, 12, observed=[28, 8, -3, 7, -1, 1, 18, 12])


IRREGULAR = {  # each model, and a pattern for the reason that it has no regular mode
    "empty cell": (lambda: cells(2), r"rising along b\[1\], .*ReferencePrior"),
    "empty reference cell": (lambda: cells(0), r"rising along a, b\[.\] and b\[.\], "),
    "unused": (lambda: (pm.Flat("u"), pm.Normal("v")), "ridge in u,"),
    "funnel": (centred, "scale tau shrinks.*Marginalise.*centring"),
    "perfect fit": (
        lambda: pm.Normal("y", pm.Flat("b") * X, pm.HalfFlat("s"), observed=2 * X),
        "scale s shrinks",
    ),
    "boundary": (
        lambda: pm.Normal("y", pm.HalfNormal("m", default_transform=None), 1, observed=-2.0),
        "boundary of the range of m,",
    ),
    "largest observation": (
        lambda: pm.Uniform("y", 0, pm.HalfNormal("top", 10), observed=np.abs(Y)),
        "boundary of the range of top,",
    ),
    "median": (lambda: pm.Laplace("y", pm.Normal("m", 0, 10), 1, observed=Y[:49]), "kink in m "),
    "flat top": (lambda: pm.Potential("p", -((pm.Flat("x") - 1) ** 4)), "step in x:"),
    "curved ridge": (
        lambda: pm.Normal("y", pm.Flat("a") * pm.Flat("b"), 1, observed=Y),
        "(a and b|b and a)",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", IRREGULAR)
def test_no_regular_mode(name):
    build, reason = IRREGULAR[name]
    with pm.Model():
        build()
        report = pmn.diagnose(random_seed=0)
    assert report.verdict == "inadequate"
    assert report.advice == ("corrected" if name == "funnel" else "mcmc")
    assert report.laplace is None
    assert report.third_order is None
    assert np.isnan([report.cdf_error, report.coverage_error]).all()
    with pytest.raises(pmn.NormalityError, match=reason):
        report.sample(method="laplace")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("ridge", "ridge in beta[0], beta[1] and beta[2],"),
        ("lasso_kink", "kink in beta[0] and beta[1] "),
        ("separation_flat", "complete separation"),
        ("funnel", "v sets the spread of x"),
    ],
)
def test_reasons_for_the_corpus(name, reason):
    assert reason in " ".join(pmn.diagnose(CASES[name](), random_seed=0).reasons)


def test_a_boundary_on_the_natural_scale_only():
    with pm.Model():
        pm.Binomial("y", 50, pm.Uniform("p"), observed=0)
        assert pmn.diagnose(random_seed=0).laplace.mean == pytest.approx(np.log(1 / 51))
        assert "boundary of the range of p" in pmn.diagnose(scale="natural").reasons[0]


def test_a_given_normal_needs_no_hessian():
    with pm.Model():
        pm.Normal("y", pm.Laplace("b", 0, 2), 1, observed=0.0)
        report = pmn.diagnose(approximation=(0.0, 0.67), random_seed=0)
    assert (report.verdict, report.third_order) == ("adequate", None)


def waves(count):
    """Sinusoids of unknown frequency, fitted to a strong wave at 4.4 and a weaker one at 2.9."""
    rng = np.random.default_rng(0)
    t = rng.uniform(0, 300, (500, 1))
    y = np.sin(t * [4.4, 2.9]) @ [1, 0.7] + rng.normal(size=500)
    with pm.Model() as model:
        angle = pm.Uniform("frequency", 0.2, 6, shape=count) * t
        a = pm.Normal("a", shape=count)
        b = pm.Normal("b", shape=count)
        pm.Normal("y", (a * pm.math.sin(angle) + b * pm.math.cos(angle)).sum(axis=1), observed=y)
    return model


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_the_highest_of_hundreds_of_narrow_peaks_is_found(seed):
    report = pmn.diagnose(waves(1), random_seed=seed, progressbar=False)
    assert report.summary().loc["frequency[0]", "mode"] == pytest.approx(4.4, abs=0.003)


@pytest.mark.slow
def test_two_multimodal_parameters_cannot_be_searched():
    report = pmn.diagnose(waves(2), random_seed=0, progressbar=False)
    assert report.advice == "mcmc"
    assert "too many peaks along frequency" in report.reasons[0]


@pytest.mark.slow
def test_an_ascent_that_stalls_among_kinks_is_not_taken_for_separation():
    rng = np.random.default_rng(1)
    t = np.linspace(0, 1, 1000)
    hinges = np.maximum(t[:, None] - np.linspace(0, 0.8, 25), 0)
    waves = np.column_stack([f(6 * np.pi * k * t) for k in range(1, 11) for f in (np.sin, np.cos)])
    y = t - hinges[:, 12] + 0.2 * waves[:, 0] + rng.normal(0, 0.1, 1000)
    with pm.Model() as model:
        trend = pm.Normal("m") + pm.Normal("k") * t + hinges @ pm.Laplace("d", 0, 0.05, shape=25)
        pm.Normal("y", trend + waves @ pm.Normal("b", shape=20), pm.HalfNormal("s"), observed=y)
    assert "kink in d[" in pmn.diagnose(model, random_seed=0).reasons[0]


def test_a_slight_kink_beside_the_mode_is_named():
    with pm.Model() as model:
        pm.Normal("y", pm.Laplace("b", 0, 500, shape=2), observed=[0.008, 3.0])
    [reason] = pmn.diagnose(model, random_seed=0).reasons
    assert "kink" in reason and "b[0]" in reason and "b[1]" not in reason


@pytest.mark.parametrize("start", [[0.0, 0.0], [6.0, -3.0], [-2.0, 4.0]])
def test_an_ascent_reaches_a_mode_from_where_the_density_is_not_concave(start):
    y = np.array([0.3, 1.9, 1.2, 2.6, 0.8])
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mean"), pm.math.exp(pm.Flat("log_sd")), observed=y)
    density = posterior_of(model).density()
    near = refine_mode(density, np.array(start)).normal
    np.testing.assert_allclose(near.mean, [y.mean(), np.log(y.std())], atol=1e-4)
    np.testing.assert_allclose(near.sd, [y.std() / 5**0.5, 10**-0.5], rtol=1e-2)
