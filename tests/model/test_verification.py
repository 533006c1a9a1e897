"""The tape against PyTensor over PyMC's distributions, and what happens when they differ."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special

import pymc_normality as pmn
from pymc_normality._core import compat
from pymc_normality._tape.primitives import table
from pymc_normality._tape.primitives.special import hyp2f1
from pymc_normality._verdict.diagnosis import posterior_of
from tests.model.test_density import assert_equals_pymc

REAL = [-0.7, 0.4, 1.9]
POSITIVE = [0.3, 1.2, 2.6]
UNIT = [0.2, 0.5, 0.9]
COUNTS = [0, 1, 3]
# The parameters and the data of each. A letter stands for a parameter: a is real, b and c are
# positive, and p is in the unit interval.
DISTRIBUTIONS = {
    **dict.fromkeys(
        ("Normal", "Cauchy", "Laplace", "Logistic", "Gumbel", "Moyal", "VonMises"), ("ab", REAL)
    ),
    **dict.fromkeys(
        ("Gamma", "InverseGamma", "Weibull", "Wald", "HalfStudentT", "Rice"), ("bc", POSITIVE)
    ),
    **dict.fromkeys(("Exponential", "HalfNormal", "HalfCauchy", "ChiSquared"), ("b", POSITIVE)),
    **dict.fromkeys(("Beta", "Kumaraswamy"), ("bc", UNIT)),
    "LogNormal": ("ab", POSITIVE),
    "LogitNormal": ("ab", UNIT),
    "Poisson": ("b", COUNTS),
    "NegativeBinomial": ("bc", COUNTS),
    "Geometric": ("p", [1, 2, 5]),
    "Bernoulli": ("p", [0, 1, 1]),
    "DiscreteWeibull": ("pb", COUNTS),
    "ZeroInflatedPoisson": ("pb", COUNTS),
    "HurdlePoisson": ("pb", COUNTS),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_distributions(name):
    letters, observed = DISTRIBUTIONS[name]
    priors = {"a": pm.Normal, "b": pm.LogNormal, "c": pm.LogNormal, "p": pm.Uniform}
    with pm.Model() as model:
        getattr(pm, name)("y", *(priors[x](x) for x in letters), observed=observed)
    assert_equals_pymc(model, ["numpy"], rtol=1e-7)


def test_shape_gradients_against_an_identity():
    """I_x(a, 1) is x^a, and 2F1(a, b; b; x) is (1 - x)^-a."""
    with pm.Model() as model:
        a = pm.Flat("a")
        pm.Potential(
            "term", pt.log(pt.betainc(a, 1.0, 0.3)) + 2 * pt.log(pt.hyp2f1(a, 2.5, 2.5, 0.6))
        )
    slope = posterior_of(model).density().gradient(np.array([[0.4], [30.0]]))
    np.testing.assert_allclose(slope, np.log(0.3) - 2 * np.log(0.4), rtol=1e-7)


def test_a_long_loop_against_its_closed_form():
    y = np.random.default_rng(0).normal(size=400)
    with pm.Model() as model:
        pace = pm.Normal("pace", 0, 1e-3)
        levels = pytensor.scan(
            lambda h, x: h + x,
            outputs_info=pt.zeros(()),
            non_sequences=pace,
            n_steps=400,
            return_updates=False,
        )
        pm.Normal("y", pt.sin(levels) + levels - pt.sin(levels), observed=y)
    laplace = pmn.diagnose(model, random_seed=0, progressbar=False).laplace
    t = np.arange(1, 401)
    assert laplace.mean == pytest.approx(t @ y / (t @ t + 1e6), rel=1e-5)
    assert laplace.sd == pytest.approx((t @ t + 1e6) ** -0.5, rel=1e-5)


def erf_model():
    with pm.Model() as model:
        pm.Normal("y", pt.erf(pm.Flat("x", shape=2)).cumsum(), 1e-3, observed=[0.5, 1.0])
    return model


@pytest.fixture
def python_linker():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


@pytest.mark.slow
@pytest.mark.usefixtures("python_linker")
@pytest.mark.parametrize("fault", ["function", "rule", "error"])
def test_a_wrong_tape_is_noticed(fault, monkeypatch):
    if fault == "function":
        monkeypatch.setitem(table.SCALAR_OPS, "Erf", np.tanh)
    elif fault == "rule":
        monkeypatch.setitem(table.OP_RULES, "CumOp", lambda tape, node, x: tape.call(np.square, x))
    else:
        monkeypatch.setitem(table.OP_RULES, "CumOp", lambda *args: args.missing)
    report = pmn.diagnose(erf_model(), random_seed=0, progressbar=False)
    assert report.laplace.mean == pytest.approx(special.erfinv(0.5), abs=1e-5)
    with pytest.raises(pmn.NormalityError, match="backend='auto'"):
        pmn.diagnose(erf_model(), backend="numpy")


def test_a_missing_private_name_is_named(monkeypatch):
    monkeypatch.setitem(compat._PLACES, "_logprob", "pymc.no_such_module")
    assert compat.registered("_logprob", int)(len) is len
    with pytest.raises(pmn.NormalityError, match="_logprob"):
        compat.private("_logprob")


def test_a_density_that_pymc_cannot_build():
    with pm.Model() as model:
        pm.CustomDist("y", pm.Normal("m"), random=lambda m, rng, size: m, observed=1.0)
    with pytest.raises(
        pmn.NormalityError, match="PyMC cannot build the log density of 'y'"
    ) as caught:
        pmn.diagnose(model)
    assert isinstance(caught.value.__cause__, NotImplementedError)


@pytest.mark.parametrize("excess", [2e-10, -3e-7, 1e-5, 0.2])
def test_hyp2f1_holds_where_its_series_is_nearly_degenerate(excess):
    gaps = 10.0 ** -np.arange(1, 12)
    exact = np.expm1(-excess * np.log(gaps)) / (excess * (1 - gaps))
    np.testing.assert_allclose(hyp2f1(1.0, 1 + excess, 2.0, 1 - gaps), exact, rtol=1e-4)
    # For small a it is about 1 - a log(1 - z), which SciPy misses by a factor of 1e10.
    assert hyp2f1(0.0666, 1 + 2.2e-10, 1.0666, 1 - 2.6e-12) == pytest.approx(2.7696, abs=1e-3)
