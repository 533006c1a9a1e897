"""A proof of concavity spares the search for other modes, so it must never be wrong."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_normality as pmn
from pymc_normality._model.graphs.model_graphs import ModelGraphs
from pymc_normality._model.posterior import Posterior
from pymc_normality._tape.function import GraphFunction

X = np.random.default_rng(0).normal(size=(12, 3))
Y = np.arange(12) % 4
MASK = np.array([True, False, True])
UNARY = [
    *(pt.exp, pt.log, pt.neg, pt.abs, pt.square, pt.softplus, pt.sigmoid, pt.reciprocal),
    *(pt.cumsum, pt.sqrt, pt.tanh),
    lambda x: 1 - pt.sigmoid(x),
    lambda x: x[::-1],
    lambda x: x.sum() + pt.zeros(3),
    lambda x: X[:3] @ x,
    lambda x: np.abs(X[:3]) @ x,
    lambda x: pt.linalg.solve(X[:3], x),
]
BINARY = [
    *(pt.add, pt.sub, pt.add, pt.sub, pt.mul, pt.true_div),
    lambda a, b: pt.switch(MASK, a, b),
    lambda a, b: pt.switch(a > 0, a, b),
    lambda a, b: pt.switch(pt.eq(a, 0) | (b <= 0), b, a),
    lambda a, b: pt.switch(pt.all(a >= 0) & ~(b < 0), a, b),
    lambda a, b: pt.concatenate([a[:1], b[1:]]),
    lambda a, b: a * (b > 0),
]
FIXED = np.array([[1.0, 2, 0.5], [-1, -2, -3], [1, -1, 2], [0, 1, 2], [0, 0, 0]])


def expression(rng, leaves, depth):
    """Return a random vector of three elements, made of the leaves by so many operations."""
    if not depth:
        return leaves[rng.integers(len(leaves))]
    if rng.random() < 0.55:
        return UNARY[rng.integers(len(UNARY))](expression(rng, leaves, depth - 1))
    parts = expression(rng, leaves, depth - 1), expression(rng, leaves, rng.integers(depth))
    return BINARY[rng.integers(len(BINARY))](*(parts[:: rng.choice([1, -1])]))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_what_is_proved_concave_lies_above_its_chords(seed):
    rng = np.random.default_rng(seed)
    curved = 0  # expressions that are proved concave, and are not just affine
    x, other = pt.vector(shape=(3,)), pt.vector(shape=(3,))
    leaves = [x] * 6 + [other, pt.exp(other), *map(pt.as_tensor, FIXED)]
    for _ in range(400):
        total = expression(rng, leaves, rng.integers(1, 5)).sum()
        for sign in (1.0, -1.0):
            function = GraphFunction([x, other], [sign * total], "numpy")
            bound = function.bind([np.full(3, 0.3)] * 2, {})
            if not bound.is_concave(np.arange(3)):
                continue
            a, b = rng.normal(size=(2, 200, 6))
            b[:, 3:] = a[:, 3:]
            with np.errstate(all="ignore"):
                ends = (bound(a)[0] + bound(b)[0]) / 2
                middle = bound((a + b) / 2)[0]
                gaps = (middle - ends) / (1 + np.abs(ends))
            assert not (gaps < -1e-9).any()
            curved += (gaps > 1e-3).any()
    assert curved > 15


# Each says whether the posterior is proved concave, and adds the likelihood of a predictor.
LIKELIHOODS = {
    "poisson": (True, lambda eta: pm.Poisson("y", pt.exp(eta), observed=Y)),
    "exposure": (True, lambda eta: pm.Poisson("y", (1.0 + Y) * pt.exp(eta), observed=Y)),
    "logistic": (True, lambda eta: pm.Bernoulli("y", logit_p=eta, observed=Y > 1)),
    "binomial": (True, lambda eta: pm.Binomial("y", 3, pt.sigmoid(eta), observed=Y)),
    "normal": (True, lambda eta: pm.Normal("y", eta, 2, observed=Y)),
    "unknown scale": (False, lambda eta: pm.Normal("y", eta, pm.HalfNormal("s"), observed=Y)),
    "student": (False, lambda eta: pm.StudentT("y", 3, mu=eta, observed=Y)),
    "squared": (False, lambda eta: pm.Normal("y", eta**2, observed=Y)),
    "hole": (False, lambda eta: pm.Potential("y", pt.switch(pt.abs(eta) > 1, 0.0, -np.inf))),
    "mixture": (False, lambda eta: pm.Potential("y", pt.logaddexp(eta, -eta))),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_regressions(name):
    expected, likelihood = LIKELIHOODS[name]
    with pm.Model() as model:
        likelihood(X @ pm.Normal("beta", shape=3))
    assert Posterior(ModelGraphs(model, "auto")).density().concave == expected


def test_the_proof_is_made_anew_for_each_data_set():
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Potential("well", pm.Data("weight", -1.0) * pt.abs(x - 0.01) * 6)
    table = pmn.diagnose_many(model, [{"weight": 0.0}, {"weight": 1.0}], random_seed=0)
    assert table["verdict"].tolist() == ["adequate", "inadequate"]
    assert "modes" in table["reason"][1]
