"""Hodges' methods against closed forms, and their arguments."""

import pickle

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.optimize import brentq

import pymc_normality as pmn
from pymc_normality._core.density import Density
from pymc_normality._methods.hodges.rays import Contour, Shell
from pymc_normality._methods.hodges.sphere import unit_vectors
from tests.methods.hodges.models import QUIET, leukaemia

Z95 = stats.norm.ppf(0.975)


def stretched(sd):
    """A normalised normal with these standard deviations, on the scale of the rays."""

    def both(z):
        return -np.sum((z / sd) ** 2, axis=1) / 2 - np.log(sd).sum(), -z / sd**2

    return Density(lambda z: both(z)[0], both, list(map(str, range(sd.size))))


@pytest.fixture(scope="module")
def gamma():
    with pm.Model() as model:
        pm.Gamma("rate", 3.0, 1.0)
    return model


@pytest.fixture(scope="module")
def white():
    with pm.Model(coords={"k": list("abcd")}):
        pm.Normal("x", dims="k")
        return pmn.diagnose(**QUIET)


@pytest.mark.parametrize("size", [1, 2, 7, 300, 2000])
@pytest.mark.parametrize(("inner", "outer"), [(0, 0.95), (0.5, 0.51), (0.9, 1), (0, 1)])
@pytest.mark.parametrize("sd", [0.02, 1.0, 1.05, 30.0])
def test_the_quadrature_against_the_chi_square(size, inner, outer, sd):
    with np.errstate(all="ignore"):
        shell = Shell(stretched(np.full(size, sd)), inner, outer)
        log_ratio = shell(np.eye(1, size), fine=True).values[0]
    a, b = stats.chi2.ppf([inner, outer], size) / sd**2
    law = stats.chi2(size)
    mass = law.sf(a) - law.sf(b) if a > size else law.cdf(b) - law.cdf(a)
    if mass > 1e-300:
        assert log_ratio == pytest.approx(np.log(mass / (outer - inner)), abs=1e-6)
    else:  # the reference underflows, but logarithms do not
        assert -np.inf < log_ratio < -650


@pytest.mark.parametrize("seed", range(3))
def test_gradients_on_the_sphere_against_differences(seed):
    rng = np.random.default_rng(seed)
    density, (h, step) = stretched(rng.uniform(0.6, 1.5, 5)), unit_vectors(rng.normal(size=(2, 5)))
    step = 1e-4 * (step - (step @ h) * h)
    with np.errstate(all="ignore"):
        for quantity in (Shell(density, 0.2, 0.9), Contour(density, 3.0, outermost=False)):
            rays = quantity(
                unit_vectors(np.array([h, h + step, h - step])), gradient=True, fine=True
            )
            change = (rays.values[1] - rays.values[2]) / 2
            assert rays.gradients[0] @ step == pytest.approx(change, rel=1e-3)


def test_the_first_and_last_of_several_roots():
    def logp(z):
        return np.maximum(-(z[:, 0] ** 2), -((z[:, 0] - 9) ** 2)) / 2

    density = Density(logp, None, ["x"])
    for outermost, expected in ((False, 2), (True, 11)):
        rays = Contour(density, 2.0, outermost)(np.array([[1.0], [-1.0]]))
        assert np.exp(rays.values) == pytest.approx([expected, 2])
        assert list(rays.status) == ["several roots", "regular"]


def test_an_exact_normal_has_tight_bounds(white):
    shell, contour = pmn.hodges_integrals(white, **QUIET), pmn.hodges_contours(white, **QUIET)
    assert [shell.lower, shell.upper, contour.p1, contour.p2] == pytest.approx([0.95] * 4, abs=1e-6)
    assert not shell.notes and not shell.vacuous


def test_the_worst_directions_of_a_wrong_covariance_are_named(white):
    given = np.zeros(4), np.diag([1, 0.8**2, 1, 1.25**2])
    result = pmn.hodges_contours(white, approximation=given, normalization="mode", **QUIET)
    radius = np.sqrt(stats.chi2.ppf(0.95, 4))
    assert [result.min_radius, result.max_radius] == pytest.approx([radius / 1.25, radius / 0.8])
    assert result.min_direction.abs().idxmax() == "x[d]"
    assert result.max_direction.abs().idxmax() == "x[b]"
    assert "x[d]" in str(result)


def test_a_normal_that_is_off_centre(white):
    given = np.array([5.0, 0, 0, 0]), np.eye(4)
    result = pmn.hodges_contours(white, approximation=given, normalization="mode", **QUIET)
    assert result.max_radius == pytest.approx(5 + np.sqrt(stats.chi2.ppf(0.95, 4)), rel=1e-5)
    assert np.isnan(result.p1) and result.min_status == "no root"
    assert "does not enclose the centre" in str(result)


def test_the_profile_of_a_normal_is_its_margin():
    with pm.Model():
        pm.MvNormal("x", np.arange(4.0), 0.8 + 0.2 * np.diag([1, 2, 3, 4]))
        result = pmn.hodges_integrals(normalization="mode", var_names=["x[3]", "x[1]"], **QUIET)
    assert [result.min_ratio, result.max_ratio] == pytest.approx([1, 1], abs=1e-6)
    assert list(result.min_direction.index) == ["x[3]", "x[1]"]


@pytest.mark.parametrize(
    ("options", "ends"),
    [
        ({}, 3 * np.exp(np.array([-1, 0, 1]) * Z95 / np.sqrt(3))),
        ({"jacobian": False}, 2 * np.exp(np.array([-1, 0, 1]) * Z95 / np.sqrt(2))),
        ({"scale": "natural"}, 2 + np.array([-1, 0, 1]) * Z95 * np.sqrt(2)),
    ],
)
def test_a_report_lends_its_own_normal(gamma, options, ends):
    """With one parameter, a ray's integral is twice the probability of half the interval."""
    report = pmn.diagnose(gamma, **options, **QUIET)
    expected = np.sort(2 * np.diff(stats.gamma(3).cdf(ends)) / 0.95)
    result = pmn.hodges_integrals(report, normalization=0.0, **QUIET)
    assert [result.min_ratio, result.max_ratio] == pytest.approx(expected, rel=1e-6)
    assert ("leaves the support" in str(result)) == ("scale" in options)
    estimated = pmn.hodges_integrals(report, **QUIET)
    assert abs(estimated.log_evidence) < 4 * estimated.log_evidence_mcse < 0.005


def test_the_likelihood_form_leaves_out_a_jacobian_that_the_mode_did(gamma):
    report = pmn.diagnose(gamma, jacobian=False, **QUIET)
    result = pmn.hodges_contours(report, normalization="mode", **QUIET)
    roots = [brentq(lambda u: 2 * (np.expm1(u) - u) - Z95**2 / 2, 0, end) for end in (9, -9)]
    assert [result.min_radius, result.max_radius] == pytest.approx(np.sqrt(2) * np.abs(roots))


def test_the_nearest_wall_is_found_without_a_gradient():
    with pm.Model():
        x = pm.Normal("x", shape=3)
        pm.Potential("wall", pm.math.switch(x[0] + 2 * x[1] + 2 * x[2] < 3, 0, -np.inf))
        report = pmn.diagnose(**QUIET)
    contour = pmn.hodges_contours(report, normalization="mode", **QUIET)
    assert contour.min_radius == pytest.approx(1, rel=1e-3)
    assert contour.min_status == "leaves the support"
    shell = pmn.hodges_integrals(report, normalization="mode", **QUIET)
    assert shell.lower == pytest.approx(stats.chi2.cdf(1, 3), rel=5e-3)


def test_the_bounds_hold_the_leukaemia_ellipse():
    """0.935598 is Kass and Slate's probability, recomputed by quadrature."""
    result = pmn.hodges_integrals(leukaemia(), **QUIET)
    assert 0.7 < result.lower < 0.935598 < result.upper
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


def test_among_many_parameters_the_extremes_are_vacuous_and_the_spread_is_not():
    with pm.Model():
        pm.Gamma("rate", 300.0, 1.0, shape=120)
        result = pmn.hodges_integrals(normalization=0.0, **QUIET)
    assert result.vacuous and "vacuous" in str(result)
    assert result.min_ratio < 1e-3 and result.max_ratio > 1e3
    # The log ratio is about a sum of 120 terms z³ / (6 √300), and z³ has variance 15.
    width = 2 * stats.norm.ppf(0.95) * np.sqrt(120 * 15 / (36 * 300))
    assert np.log(result.spread[0.95] / result.spread[0.05]) == pytest.approx(width, rel=0.15)


def test_a_ridge_has_no_evidence_but_can_be_compared_with_a_given_normal():
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("a") + pm.Flat("b"), 1, observed=0)
    given = np.zeros(2), np.eye(2)
    with pytest.raises(pmn.NormalityError, match="ridge"):
        pmn.hodges_integrals(model, normalization="mode", **QUIET)
    with pytest.raises(pmn.NormalityError, match="normalization='mode'"):
        pmn.hodges_integrals(model, approximation=given, **QUIET)
    result = pmn.hodges_contours(model, approximation=given, normalization="mode", **QUIET)
    assert result.min_radius == pytest.approx(np.sqrt(stats.chi2.ppf(0.95, 2) / 2))
    assert (result.p2, result.max_status) == (1, "no root")


def test_the_printout(gamma):
    ends = 3 * np.exp(stats.norm.ppf([0.25, 0.5, 0.75]) / np.sqrt(3))
    down, up = 2 * np.diff(stats.gamma(3).cdf(ends))
    assert str(pmn.hodges_integrals(gamma, outer=0.5, normalization=0.0, **QUIET)).splitlines() == [
        f"Hodges' integrals: the normal's 50% ellipsoid really holds between {up:.3f} and "
        f"{down:.3f} (nominal 0.5).",
        "Normalised by the given log constant, 0.",
        "",
        "True over nominal mass, by direction (moves in sd):",
        f"  least     {2 * up:.4g} along rate +1.00",
        f"  greatest  {2 * down:.4g} along rate -1.00",
    ]


@pytest.mark.parametrize(
    ("function", "options", "error", "message"),
    [
        (pmn.hodges_integrals, {"inner": 0.95}, ValueError, "less than outer"),
        (pmn.hodges_integrals, {"outer": 95}, ValueError, "outer is a probability"),
        (pmn.hodges_integrals, {"inner": np.nan}, ValueError, "inner is a probability"),
        (pmn.hodges_integrals, {"outer": "all"}, TypeError, "outer must be"),
        (pmn.hodges_contours, {"level": 1}, ValueError, "strictly between"),
        (pmn.hodges_contours, {"normalization": "likelihood"}, ValueError, "'evidence', 'mode'"),
        (pmn.hodges_contours, {"normalization": np.inf}, ValueError, "finite"),
        (pmn.hodges_contours, {"normalization": None}, TypeError, "normalization"),
        (pmn.hodges_contours, {"var_names": "x[a]"}, ValueError, "normalization='mode'"),
        (pmn.hodges_contours, {"var_names": "y"}, ValueError, "no parameter 'y'"),
        (pmn.hodges_contours, {"var_names": [0]}, TypeError, "strings"),
        (pmn.hodges_contours, {"approximation": (0, 1)}, ValueError, r"shape \(4,\)"),
    ],
)
def test_bad_arguments(white, function, options, error, message):
    with pytest.raises(error, match=message):
        function(white, **options)
