"""The symbolic Fisher information, against closed forms."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph.traversal import ancestors
from scipy import special

from pymc_normality import NormalityError
from pymc_normality._model.likelihoods.observations import fisher_information, mean_variables
from pymc_normality._verdict.diagnosis import posterior_of

X = np.c_[np.ones(6), np.linspace(-1, 1.5, 6)]
BETA = np.array([0.3, -0.7])
ETA = X @ BETA
MU, P = np.exp(ETA), special.expit(ETA)
COUNTS = np.array([1, 2, 1, 3, 1, 2])
BITS = COUNTS % 2


def probit_weight(eta):
    """The Fisher information for the linear predictor of one probit observation."""
    return np.exp(-(eta**2) - special.log_ndtr(eta) - special.log_ndtr(-eta)) / (2 * np.pi)


# The likelihood of a linear predictor and a dispersion of 2, and its weight in X' W X.
GLMS = {
    "normal": (lambda e, a: pm.Normal("y", e, a * COUNTS, observed=BITS), (2.0 * COUNTS) ** -2),
    "logit": (lambda e, a: pm.Bernoulli("y", logit_p=e, observed=BITS), P * (1 - P)),
    "probit": (
        lambda e, a: pm.Binomial("y", 5, pm.math.invprobit(e), observed=COUNTS),
        5 * probit_weight(ETA),
    ),
    "cloglog": (
        lambda e, a: pm.Bernoulli("y", 1 - pt.exp(-pt.exp(e)), observed=BITS),
        MU**2 / np.expm1(MU),
    ),
    "identity poisson": (lambda e, a: pm.Poisson("y", e + 3, observed=COUNTS), 1 / (ETA + 3)),
    "exponential": (lambda e, a: pm.Exponential("y", pt.exp(e), observed=COUNTS), np.ones(6)),
    "gamma mean": (lambda e, a: pm.Gamma("y", a, a / pt.exp(e), observed=COUNTS), np.full(6, 2)),
    "gamma rate": (lambda e, a: pm.Gamma("y", a, pt.exp(e), observed=COUNTS), np.full(6, 2)),
    "negative binomial": (
        lambda e, a: pm.NegativeBinomial("y", mu=pt.exp(e), alpha=a, observed=COUNTS),
        2 * MU / (2 + MU),
    ),
    "categorical": (
        lambda e, a: pm.Categorical("y", logit_p=pt.stack([0 * e, e], 1), observed=BITS),
        P * (1 - P),
    ),
    "multinomial": (
        lambda e, a: pm.Multinomial(
            "y", 5, pt.stack([pt.sigmoid(e), pt.sigmoid(-e)], 1), observed=np.c_[COUNTS, 5 - COUNTS]
        ),
        5 * P * (1 - P),
    ),
}


def glm(name):
    """One of the ``GLMS``, with flat priors on the coefficients and on the dispersion ``a``."""
    with pm.Model() as model:
        eta = pm.Deterministic("eta", pm.Data("X", X) @ pm.Flat("beta", shape=2))
        GLMS[name][0](eta, pm.HalfFlat("a"))
    return model


def information(model, point, variables=None):
    """Add the Fisher information to the model as ``i``, and evaluate it at a natural point."""
    with model:
        pm.Deterministic("i", fisher_information(model, variables or mean_variables(model)))
    layout, function = posterior_of(model).variables(["i"], "natural")
    return layout.unravel(function(np.array([point], dtype=float)))["i"][0]


@pytest.mark.slow
@pytest.mark.parametrize("name", GLMS)
def test_against_glm_weights(name):
    model = glm(name)
    assert mean_variables(model) == [model["beta"]]
    np.testing.assert_allclose(information(model, [*BETA, 2]), X.T * GLMS[name][1] @ X, rtol=1e-7)
    assert not any("Scan" in str(x.owner.op) for x in ancestors([model["i"]]) if x.owner)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "intercept", "slope"), [("logit", 200, -1), ("logit", -200, 1), ("probit", 20, None)]
)
def test_jeffreys_gradient_far_in_the_tails(name, intercept, slope):
    model = glm(name)
    with model:
        root = pt.linalg.cholesky(fisher_information(model, [model["beta"]]))
        prior = pm.Potential("prior", pt.log(pt.diagonal(root)).sum())
    density = posterior_of(model).density(jacobian=False, terms=[prior])
    gradient = density.gradient(np.array([[intercept, 0.0, 0.0]]))[0, 0]
    if slope is None:
        slope = np.diff(np.log(probit_weight(intercept + np.array([-1e-4, 1e-4]))))[0] / 2e-4
    assert gradient == pytest.approx(slope, rel=1e-6)


def test_dispersions_on_request():
    normal = glm("normal")
    gamma = glm("gamma mean")
    assert information(normal, [*BETA, 2], normal.free_RVs)[2] == pytest.approx([0, 0, 12 / 4])
    shape = 6 * (special.polygamma(1, 2) - 1 / 2)
    assert information(gamma, [*BETA, 2], gamma.free_RVs)[2] == pytest.approx([0, 0, shape])
    model = glm("negative binomial")
    with pytest.raises(NormalityError, match=r"'a' enters the shape of 'y'"):
        fisher_information(model, model.free_RVs)


def test_simplex_is_on_its_natural_scale():
    with pm.Model() as model:
        pm.Multinomial("y", 10, pm.Dirichlet("p", np.ones(3)), observed=[2, 3, 5])
    expected = 10 * (np.diag([1 / 0.2, 1 / 0.3]) + 1 / 0.5)
    np.testing.assert_allclose(information(model, [0.2, 0.3]), expected)


def test_indexed_zero_sum_effects_and_two_observed_variables():
    with pm.Model() as model:
        mean = pm.Flat("mean")
        effects = pm.ZeroSumNormal("effects", shape=3)
        pm.Normal("y", mean + effects[[0, 1, 2, 0, 1, 2]], 1, observed=COUNTS)
        pm.Poisson("z", pt.exp(mean), observed=COUNTS)
    expected = np.diag([6 + 6 * np.e, 2, 2])
    np.testing.assert_allclose(information(model, [1, 0.1, 0.2]), expected, atol=1e-12)


def test_labelled_dimensions():
    import pymc.dims as pmd

    with pm.Model(coords={"row": range(6), "column": ["a", "b"]}) as model:
        eta = (pmd.Normal("beta", dims="column") * pmd.Data("X", X, dims=("row", "column"))).sum(
            "column"
        )
        pmd.Normal("y", eta, 2.0, observed=pmd.as_xtensor(1.0 * BITS, dims=("row",)), dims="row")
    np.testing.assert_allclose(information(model, BETA), X.T @ X / 4)


@pytest.mark.parametrize(
    ("name", "likelihood"),
    [
        ("StudentT", lambda mu: pm.StudentT("y", nu=4, mu=mu, observed=BITS)),
        ("Censored", lambda mu: pm.Censored("y", pm.Normal.dist(mu), 0, 1, observed=BITS)),
        ("LogNormal", lambda mu: pm.LogNormal("y", mu, observed=COUNTS)),
    ],
)
def test_other_likelihoods_are_named(name, likelihood):
    with pm.Model() as model:
        likelihood(pm.Flat("mu"))
    with pytest.raises(NormalityError, match=f"'y' has a {name} likelihood.*Normal, Bernoulli"):
        mean_variables(model)
