"""Curvature against the recomputed tables of both papers, and against theory."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from matplotlib.figure import Figure

import pymc_normality as pmn
from pymc_normality._methods.curvature.arrays import max_curvature, on_tangent_plane
from pymc_normality._methods.curvature.results import ALPHAS, curvature_of
from tests import published as models

X = np.linspace(-1, 1.5, 8)
COUNTS = np.array([1, 0, 2, 1, 3, 5, 4, 7])


def close(expected):
    return pytest.approx(expected, rel=1e-3, abs=1e-7)


@cache
def fitted(build, *args):
    return pmn.curvature(build(*args), random_seed=0)


def at_alpha(result, alpha):
    return curvature_of(result._geometry, ALPHAS.get(alpha, alpha))


def parts(subset):
    return [subset.parameter_effects, subset.intrinsic, subset.total]


# Table 1's a111, a112, a122, a212, a222, then Table 2's m²ω̄², ω² and ω²_RMS.
LEUKAEMIA = """
Q lambda -0.0808452 0       -0.0808452 -0.0808452 -0.00240974 0.0261496 0.0261496 0.00980610
Q theta  -0.323381  0       -0.0808452 -0.0808452 -0.00240974 0.163404  0.124189  0.0514728
Q beta   -0.299453  1.63817 -11.7627   -0.0808452 -0.00240974 145.495   143.830   54.1444
M lambda  0.242536  0        0.242536   0.242536   0.00722921 0.235346  0.235346  0.0882549
M theta   0         0        0.242536   0.242536   0.00722921 0.0588758 0.176523  0.0514902
M beta    0.0239273 1.63817 -11.4393    0.242536   0.00722921 130.311   136.343   50.3745
E lambda -0.242536  0       -0.242536  -0.242536  -0.00722921 0.235346  0.235346  0.0882549
E theta  -0.485071  0       -0.242536  -0.242536  -0.00722921 0.529464  0.411817  0.169137
E beta   -0.461144  1.63817 -11.9244   -0.242536  -0.00722921 153.401   147.888   56.1471
"""


@pytest.mark.parametrize("row", LEUKAEMIA.strip().splitlines())
def test_kass_slate_tables_1_and_2(row):
    alpha, parameterization, *figures = row.split()
    a111, a112, a122, a212, a222, *omegas = map(float, figures)
    result = at_alpha(fitted(models.leukaemia, parameterization), alpha)
    expected = [[[a111, a112], [a112, a122]], [[0, a212], [a212, a222]]]
    assert result.tangential == close(np.array(expected))
    assert [result.m2_omega_bar2, result.omega2, result.omega2_rms] == close(omegas)
    gamma2, rms = (0.00772610, 0.00289729) if alpha == "Q" else (0.0695349, 0.0260756)
    assert [result.m2_gamma_bar2, result.gamma2, result.gamma2_rms] == close([gamma2, gamma2, rms])


@pytest.mark.parametrize(
    ("alpha", "expected"), [("E", [0.529464, 0.411817]), (-1 / 3, [0.00654175, 0.0457574])]
)
def test_alpha_by_name_or_number(alpha, expected):
    result = pmn.curvature(models.leukaemia("theta"), alpha=alpha, random_seed=0)
    assert [result.m2_omega_bar2, result.omega2] == close(expected)


@pytest.mark.parametrize(
    ("parameterization", "omegas"),
    [
        (1, [0.197898, 0.281761, 0.0217548]),
        (2, [0.0935783, 0.143357, 0.0108655]),
        (3, [0.198171, 0.286525, 0.0220349]),
    ],
)
def test_kass_slate_table_3(parameterization, omegas):
    result = fitted(models.grasshoppers, parameterization)
    assert [result.m2_omega_bar2, result.omega2, result.omega2_rms] == close(omegas)
    gammas = [result.m2_gamma_bar2, result.gamma2, result.gamma2_rms]
    assert gammas == close([0.00354090, 0.00473103, 0.000371513])


# The starting values, the whole model's two maxima, and each subset's three curvatures and guide.
COOK_GOLDBERG = {
    "bates_watts_1980": (
        (0.1, 1),
        [0.597569, 0.0649538],
        {
            "t1": [0.329590, 0.183289, 0.377127, 0.448805],
            "t2": [0.393363, 0.0892617, 0.403363, 0.448805],
        },
    ),
    "michaelis_menten_1913": (
        (4, 0.02),
        [0.0790556, 0.0318847],
        {
            "t1": [0.0142069, 0.0247908, 0.0285730, 0.389017],
            "t2": [0.0495660, 0.0187500, 0.0529939, 0.389017],
        },
    ),
    "ratkowsky_dugongs": (
        (2.5, -1, -0.1),
        [1.53482, 0.207462],
        {
            "t1": [0.164959, 0.179953, 0.244120, 0.484520],
            "t2": [0.00278162, 0.0587730, 0.0588388, 0.484520],
            "t3": [0.153334, 0.132442, 0.202613, 0.484520],
            "t1 t3": [1.07280, 0.176953, 1.07616, 0.542101],
            "t2 t3": [0.518113, 0, 0.518113, 0.542101],
            "t2 t1": [0.407520, 0.189833, 0.421475, 0.542101],
        },
    ),
    "hunt_pasture": (
        (150, -150, -0.01),
        [95.9010, 0.130865],
        {
            "t1": [1.74973, 0.189852, 1.76000, 0.408678],
            "t2": [1.79743, 0.255767, 1.81554, 0.408678],
            "t3": [0.0175086, 0.0935116, 0.0951366, 0.408678],
            "t2 t3": [36.3712, 0, 36.3712, 0.440942],
            "t1 t2": [4.55653, 0.204737, 4.55861, 0.440942],
            "t1 t3": [46.3004, 0.191800, 46.3004, 0.440942],
        },
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", COOK_GOLDBERG)
def test_cook_goldberg_table_1(name):
    (starts, maxima, subsets), data = COOK_GOLDBERG[name], models.table(name)
    result = pmn.curvature(models.regression(data.x, data.y, starts), random_seed=0)
    assert [result.max_parameter_effects, result.max_intrinsic] == close(maxima)
    for names, expected in subsets.items():
        subset = result.subset(names.split())
        assert [*parts(subset), subset.guide] == close(expected)
    assert result.summary().to_numpy() == close(np.array([subsets[x] for x in result.labels]))


def test_puromycin_against_r():
    result = fitted(models.puromycin)
    assert result.estimate == close([212.684, 0.0641213])
    assert np.sqrt([2 * result.omega2_rms, 2 * result.gamma2_rms]) == close([0.104713, 0.0454225])
    maxima = [result.max_parameter_effects, result.max_intrinsic, result.guide]
    assert maxima == close([0.172342, 0.0741746, 0.493695])
    assert parts(result.subset("t1")) == close([0.0320182, 0.0538961, 0.0626894])
    assert parts(result.subset("t2")) == close([0.106900, 0.0420670, 0.114879])
    assert parts(result.subset(["t1", "t2"])) == close([0.172342, 0, 0.172342])


@pytest.mark.parametrize(("t1", "t2", "n", "sigma"), [(3, 0, 8, 2), (2, 1.5, 10, 0.7)])
def test_fieller_creasy_closed_forms(t1, t2, n, sigma):
    first = np.arange(n) % 2
    with pm.Model():
        a, b = models.flat(1, 1)
        pm.Normal(
            "y", a * first + a * b * (1 - first), sigma, observed=np.where(first, t1, t1 * t2)
        )
        result = pmn.curvature(random_seed=0)
    k, root = 2**1.5 * sigma / (np.sqrt(n) * t1), np.hypot(1, t2)
    assert result.max_parameter_effects == close(k * (root + t2) / np.sqrt(2))
    assert result.guide == close(0.577761)
    assert parts(result.subset("t2")) == close([k * t2 / root, k / root, k])
    assert parts(result.subset("t1")) == close([0, 0, 0])


def one_mean(family):
    with pm.Model() as model:
        mu = pm.HalfNormal("mu", 5)
        if family == "Poisson":
            pm.Poisson("y", mu, observed=COUNTS)
        elif family == "Gamma":
            shape = pm.HalfNormal("shape", 5)
            pm.Gamma("y", shape, shape / mu, observed=COUNTS + 1)
        else:
            pm.NegativeBinomial("y", mu=mu, alpha=pm.HalfNormal("shape", 5), observed=COUNTS)
    return model


@pytest.mark.parametrize("family", ["Poisson", "Gamma", "NegativeBinomial"])
def test_q_curvature_is_a_third_of_the_likelihoods_third_derivative(family):
    result = fitted(one_mean, family)
    assert result.labels == ["mu"]
    mu, variance = result.estimate[0], result._geometry.factor.item() ** 2 * 8
    slope = {"Poisson": 1, "Gamma": 2 * variance / mu, "NegativeBinomial": 2 * variance / mu - 1}
    third = 2 * slope[family] / np.sqrt(8 * variance)  # of the log likelihood in the mean
    assert result.tangential.item() == close(-third / 3)
    assert at_alpha(result, "M").omega2 == close(0)


def two_categories(family):
    with pm.Model() as model:
        p = pt.sigmoid(pm.Flat("a") + pt.exp(pm.Flat("b")) * X)
        if family == "Binomial":
            pm.Binomial("y", 8, p, observed=COUNTS)
        elif family == "Multinomial":
            pm.Multinomial("y", 8, pt.stack([p, 1 - p], 1), observed=np.c_[COUNTS, 8 - COUNTS])
        else:  # as single trials, in two observed variables
            trials = (np.arange(8)[:, None] < COUNTS).astype(int)
            pm.Categorical("y", pt.stack([1 - p, p], 1), observed=trials[:3])
            pm.Bernoulli("z", p, observed=trials[3:])
    return model


@pytest.mark.parametrize("family", ["Multinomial", "Categorical"])
def test_two_categories_are_binomial(family):
    result, binomial = fitted(two_categories, family), fitted(two_categories, "Binomial")
    assert result.tangential == close(binomial.tangential)
    assert [result.gamma2, result.max_intrinsic] == close([binomial.gamma2, binomial.max_intrinsic])


def test_a_matched_study_with_exponential_risk_is_flat_in_the_natural_parameter():
    result = pmn.curvature(models.endometrial("exponential"), alpha="E", random_seed=0)
    assert [result.max_parameter_effects, result.max_intrinsic] == close([0, 0])
    assert result.subset("beta").labels == ["beta[gall]", "beta[months]"]


def test_known_scales_at_the_posterior_mode():
    scales = np.linspace(0.5, 2, 8)
    with pm.Model():
        b = pm.Normal("b", pm.Normal("centre", 0, 1), 0.1)
        pm.Normal("y", pt.exp(b * X), scales, observed=COUNTS)
        result, mle = pmn.curvature(at="mode", random_seed=0), pmn.curvature(random_seed=0)
    assert result.estimate < mle.estimate - 0.01
    for each in (result, mle):
        first = X * np.exp(each.estimate * X) / scales
        assert each.tangential.item() == close(first @ (X * first) / np.linalg.norm(first) ** 3)
        assert "Left out, as no mean depends on them directly: centre." in repr(each)


def test_zero_sum_effects_keep_their_own_names():
    def fit(effects):
        with pm.Model():
            mean = pm.Flat("mean") + effects()[np.arange(8) % 3]
            pm.Poisson("y", mean, observed=COUNTS + 10)
            return pmn.curvature(initvals={"mean": 12}, random_seed=0)

    result = fit(lambda: pm.ZeroSumNormal("z", shape=3))
    plain = fit(lambda: pm.Flat("z", shape=2) @ np.array([[1, 0, -1], [0, 1, -1]]))
    assert result.labels == plain.labels
    assert result.tangential == close(plain.tangential)
    assert parts(result.subset("z")) == close(parts(plain.subset("z")))
    assert result.summary().to_numpy()[:3] == close(plain.summary().to_numpy())
    assert result.summary().index[-1] == "z[2]"


def test_the_largest_curvature_against_a_grid():
    rng = np.random.default_rng(3)
    directions = rng.normal(size=(40_000, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    for faces in rng.normal(size=(10, 4, 3, 3)):
        grid = np.linalg.norm(np.sum(directions @ faces * directions, axis=2), axis=0).max()
        assert grid <= max_curvature(faces) / np.sqrt(3) <= 1.002 * grid


def test_projection_against_the_closed_form_of_zeta():
    geometry = fitted(models.leukaemia, "theta")._geometry
    surface, frame, phi = geometry.surface, geometry.frame, np.array([[2.0, -1.5]])
    mu = np.exp(surface.predictor(surface.point + np.r_[0 * phi, phi] @ frame.basis.T))
    expected = -3 * ((mu[1] / mu[0]) ** (-1 / 3) - 1) @ frame.tangent
    assert on_tangent_plane(surface, frame, 1 / 3, phi)[0] == close(expected)


@pytest.mark.parametrize("key", [(two_categories, "Binomial"), (one_mean, "NegativeBinomial")])
def test_projection_bends_as_the_array_says(key):
    result = fitted(*key)
    surface, frame, d = (
        result._geometry.surface,
        result._geometry.frame,
        np.ones(len(result.labels)),
    )
    ahead, behind = on_tangent_plane(surface, frame, 1 / 3, np.array([1e-2 * d, -1e-2 * d]))
    assert (ahead + behind) / 1e-4 == close(result.tangential @ d @ d)


def test_plot():
    ax = Figure().subplots()
    assert fitted(models.grasshoppers, 1).plot(["t4", "t5"], ax=ax) is ax
    assert len(ax.lines) == 19
    assert np.hypot(*ax.lines[-1].get_data()) == close(np.sqrt(5.99146))
    assert ax.lines[4].get_xydata()[16] == close([0, 0])
    with pytest.raises(ValueError, match="exactly two parameters, not 1"):
        fitted(one_mean, "Poisson").plot()


def test_printout():
    assert repr(fitted(models.leukaemia, "beta")) == PRINTOUT.strip()
    assert "sigma (s² on 10 degrees of freedom)" in repr(fitted(models.puromycin))


PRINTOUT = """
Curvature at the maximum of the likelihood: 2 parameters, 17 observations, alpha = 0.333 (Q)

Whole model (guide 0.578)          maximum        RMS
  parameter effects                 16.960     10.406  large
  intrinsic                          0.124      0.076  small

Single parameters (guide 0.510)    effects  intrinsic      total
  t1                                 2.045      0.030      2.045  large
  t2                                 0.002      0.162      0.162  moderate

The parameterization is a source of non-normality, felt most in t1. A change of variables can reduce
that part: try pmn.reparameterize.
The model itself is nearly flat.
This is the natural scale of t1; by default pmn.diagnose judges PyMC's transformed one.
"""


def test_subsets_warn_when_the_model_is_too_curved():
    with pm.Model():
        t = pm.Flat("t")
        pm.Normal("y", pt.stack([t, t**2]), 1, observed=[0, -0.5])
        result = pmn.curvature(random_seed=0)
    assert result.max_intrinsic == close(2)
    assert "no change of variables removes" in " ".join(repr(result).split())
    for call in (result.summary, lambda: result.subset("t")):
        with pytest.warns(UserWarning, match="too large for the curvatures of subsets"):
            call()


def test_a_dispersion_tied_to_the_mean_is_flagged():
    with pm.Model(), pytest.warns(UserWarning, match="dispersion also depends on mu"):
        pm.Gamma("y", mu=pm.HalfFlat("mu"), sigma=pm.HalfFlat("sigma"), observed=COUNTS + 1)
        assert pmn.curvature(random_seed=0).labels == ["mu"]


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"alpha": "q"}, ValueError),
        ({"alpha": np.nan}, ValueError),
        ({"alpha": None}, TypeError),
        ({"at": "map"}, ValueError),
    ],
)
def test_bad_options(options, error):
    with pytest.raises(error, match=f"{next(iter(options))} must be"):
        pmn.curvature(models.puromycin(), **options)


@pytest.mark.parametrize(
    ("names", "message"), [("sigma", "is a dispersion"), ("t9", "no parameter"), ([], "at least")]
)
def test_bad_subsets(names, message):
    with pytest.raises(ValueError, match=message):
        fitted(models.puromycin).subset(names)


def test_parameters_that_only_the_prior_identifies():
    with pm.Model():
        pm.Normal("y", pm.Normal("a") + pm.Normal("b") + pm.Normal("c") * X, 1, observed=COUNTS)
        with pytest.raises(pmn.NormalityError, match=r"no regular maximum.*at='mode'"):
            pmn.curvature(random_seed=0)
        with pytest.raises(pmn.NormalityError, match="do not identify a and b:"):
            pmn.curvature(at="mode", random_seed=0)
