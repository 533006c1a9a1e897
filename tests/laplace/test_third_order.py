"""Kass and Slate's third-derivative measures, against recomputed tables and closed forms."""

from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.special import gammaln

import pymc_normality as pmn

CELLS, WEEKS = np.loadtxt(
    Path(__file__).parents[1] / "data" / "leukaemia_ag_positive.csv", delimiter=",", skiprows=1
).T
X = np.log10(CELLS) - np.log10(CELLS).mean()
MEANS = {
    "lambda": lambda a, b: pt.exp(a - b * X),
    "theta": lambda a, b: a * pt.exp(-b * X),
    "beta": lambda a, b: (a * np.exp(-X)) ** b,
}


@pytest.fixture(scope="module")
def leukaemia():
    """The reports of Kass and Slate's Example 1, in each of its three parameterisations."""
    reports = {}
    for name, mean in MEANS.items():
        with pm.Model():
            a = pm.Flat("a") if name == "lambda" else pm.HalfFlat("a", initval=30)
            pm.Exponential("y", scale=mean(a, pm.Flat("b", initval=1)), observed=WEEKS)
            reports[name] = pmn.diagnose(scale="natural", random_seed=0)
    return reports


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "four_r_star", "b2", "scalars"),
    [
        ("lambda", 0.236957, 0.236957, [0.235294, 0.0016631]),
        ("theta", 1.47225, 1.11931, [1.47059, 0.0016631]),
        ("beta", 198.158, 523.282, [31.4964, 11.7749]),
    ],
)
def test_example_1(leukaemia, name, four_r_star, b2, scalars):
    third = leukaemia[name].third_order
    assert [third.four_r_star, third.m2_b_bar2, 4 * third.r_star] == pytest.approx(
        [four_r_star] * 3, rel=1e-4
    )
    assert (third.b2, third.b2_mcse) == pytest.approx((b2, 0), rel=1e-4)
    assert third.b2_rms == pytest.approx((four_r_star + 2 * b2) / 8, rel=1e-4)
    assert third.cutoff == pytest.approx(0.2592)
    assert list(leukaemia[name].summary()["four_r_star"]) == pytest.approx(scalars, rel=1e-4)
    assert [4 * third.subset_r_star(x) for x in "ab"] == pytest.approx(scalars, rel=1e-4)
    assert third.subset_r_star(["a", "b"]) == pytest.approx(third.r_star)


def test_example_1_estimates(leukaemia):
    summary = leukaemia["theta"].summary()
    assert list(summary["mode"]) == pytest.approx([51.1092, 1.10945], rel=1e-5)
    assert list(summary["sd"]) == pytest.approx([12.3958, 0.413760], rel=1e-5)
    assert summary.loc["a", "mean"] == pytest.approx(58.6252, rel=1e-5)
    report = leukaemia["lambda"]
    assert abs(report.ellipsoid_probability - 0.935598) < 3 * report.ellipsoid_probability_mcse


def test_the_improper_parameterization_is_inadequate(leukaemia):
    assert [leukaemia[name].verdict for name in MEANS] == ["borderline", "inadequate", "inadequate"]


@pytest.mark.parametrize(("name", "expected"), [("lambda", 0.240837), ("theta", 1.81474)])
def test_fully_exponential_four_r_star(leukaemia, name, expected):
    assert pmn.fully_exponential_mean(leukaemia[name]).four_r_star == pytest.approx(
        expected, rel=1e-4
    )


def test_fully_exponential_mean_that_diverges(leukaemia):
    with pytest.raises(pmn.NormalityError, match=r"\ba\b"):
        pmn.fully_exponential_mean(leukaemia["beta"])


def gamma(a):
    with pm.Model() as model:
        pm.Gamma("x", *np.float64([a, 3]))  # PyTensor 2 would take Python floats for float32
    return model


@pytest.mark.slow
@pytest.mark.parametrize("a", [1.5, 5.0, 200.0])
def test_gamma_closed_forms(a):
    logged = pmn.diagnose(gamma(a), random_seed=0)
    assert (logged.third_order.four_r_star, logged.third_order.b2) == pytest.approx([1 / a] * 2)
    assert logged.third_order.posterior_mean == pytest.approx(np.log(a / 3) - 1 / (2 * a))
    stirling = a * np.log(a) - a + np.log(2 * np.pi / a) / 2
    assert logged.laplace.log_evidence == pytest.approx(stirling - gammaln(a), abs=1e-6)

    natural = pmn.diagnose(logged, scale="natural", random_seed=0).third_order
    assert (natural.four_r_star, natural.b2) == pytest.approx([4 / (a - 1)] * 2)
    assert natural.posterior_mean == pytest.approx(a / 3)

    # The mean is that of the true posterior, although the mode left the Jacobian out.
    no_jacobian = pmn.diagnose(logged, jacobian=False, random_seed=0).third_order
    assert no_jacobian.posterior_mean == pytest.approx(np.log((a - 1) / 3) + 1 / (2 * (a - 1)))


def test_fully_exponential_mean_of_a_gamma():
    a = 6.0
    model = gamma(a)
    expected = (a + 1) ** (a + 0.5) / a ** (a - 0.5) / np.e / 3  # a ratio of Stirling's formulas
    assert pmn.fully_exponential_mean(model, "x").mean["x"] == pytest.approx(expected)
    assert pmn.fully_exponential_mean(model, -model["x"]).mean["g"] == pytest.approx(-expected)
    with pytest.raises(pmn.NormalityError, match="changes sign"):
        pmn.fully_exponential_mean(model, model["x"] - 1.9)


def mixed_log_gammas(shapes, matrix, offset):
    """A model whose parameters are an affine map of the logs of independent gamma variables."""
    with pm.Model() as model:
        u = matrix @ (pm.Flat("x", shape=len(shapes), initval=offset) - offset)
        pm.Potential("density", (shapes * u - pt.exp(u)).sum())
    return model


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 5, 30])
def test_affine_invariance(size):
    rng = np.random.default_rng(size)
    shapes = rng.uniform(20, 60, size)
    matrix = rng.normal(size=(size, size)) * 10.0 ** rng.uniform(-3, 3, size)
    model = mixed_log_gammas(shapes, matrix, rng.normal(size=size))
    third = pmn.diagnose(model, random_seed=0).third_order
    assert third.four_r_star == pytest.approx(np.sum(1 / shapes), rel=1e-3)
    assert (third.b2_mcse > 0) == (size > 16)
    assert third.b2 == pytest.approx(np.sum(1 / shapes), rel=1e-4, abs=3 * third.b2_mcse)


def test_subset_needs_known_names(leukaemia):
    with pytest.raises(ValueError, match=r"'c'.*\['a', 'b'\]"):
        leukaemia["theta"].third_order.subset_r_star("c")
