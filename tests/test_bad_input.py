"""Each error names the variable and the remedy."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph.op import Op

import pymc_normality as pmn
from tests.zoo import MODELS


class Opaque(Op):
    itypes = otypes = (pt.dscalar,)

    def perform(self, node, inputs, outputs):
        outputs[0][0] = inputs[0]


def minibatch():
    batch = pm.Minibatch(np.arange(100.0), batch_size=10)
    pm.Normal("y", pm.Normal("mu"), 1, observed=batch, total_size=100)


def nan_in_data():
    x = pm.Data("x", np.ones(3))
    pm.Bernoulli("y", logit_p=pm.Normal("b") * x, observed=[0, 1, 1])
    pm.set_data({"x": [1, np.nan, 2]})


def resized_data():
    pm.Normal("y", pm.Normal("b") * pm.Data("x", np.ones(3)), 1, observed=np.ones(3))
    pm.set_data({"x": [1.0]})


def many_by_coords():
    pm.modelcontext(None).add_coord("gene", length=10**10)
    pm.HalfNormal("level", dims="gene")


BAD_MODELS = {
    "only discrete": (lambda: pm.Normal("y", pm.Poisson("k", 3), observed=1), "'k'.*pm.sample"),
    "minibatch": (minibatch, "'y' uses pm.Minibatch.*full data"),
    "random": (
        lambda: pm.Potential("noise", pm.Normal("mu") * pm.Normal.dist()),
        "'noise' depends on a random draw",
    ),
    "no gradient": (
        lambda: pm.Normal("y", Opaque()(pm.Normal("a")) + pm.Normal("b"), observed=1.0),
        "with respect to 'a', which.*give the Op a gradient",
    ),
    "impossible": (
        lambda: pm.Gamma("y", pm.HalfNormal("a"), 1, observed=[1.0, -2.0]),
        r"'y' gives zero probability \(first at index \[1\]\).*support",
    ),
    "nan in data": (nan_in_data, r"'y'.*'x' has NaN at index \[1\].*Drop"),
    "nan in a constant": (
        lambda: pm.Normal("y", pm.Normal("b") * np.array([1, np.nan]), observed=[0.0, 1.0]),
        r"'y'.*NaN at index \[1\]",
    ),
    "infinite data": (
        lambda: pm.Normal("y", pm.Normal("b"), observed=[0.0, np.inf]),
        "'y'.*infinity",
    ),
    "resized": (resized_data, r"do not match.*'x' has shape \(1,\)"),
    "nothing free": (lambda: pm.Normal("y", observed=1.0), "no free variables.*prior"),
    "one too many": (lambda: pm.Normal("z", shape=1_100_001), "1,100,001 in 'z'.*1,100,000"),
    "far too many": (lambda: pm.HalfNormal("z", shape=(10**6, 10**6)), "in 'z'.*1,100,000"),
    "too many by coords": (many_by_coords, "in 'level'.*1,100,000"),
    "too many, dense": (
        lambda: pm.Normal(
            "y", np.ones((40, 5001)) @ pm.Normal("b", shape=5001), observed=np.ones(40)
        ),
        "5,001 parameters.*'b' is dense.*5,000",
    ),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning", "ignore::RuntimeWarning")
@pytest.mark.parametrize("name", BAD_MODELS)
def test_bad_models(name):
    build, message = BAD_MODELS[name]
    with pm.Model() as model:
        build()
    with pytest.raises(pmn.NormalityError, match=message):
        pmn.diagnose(model)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"var_names": ["typo"]}, ValueError, "'typo'.*'sigma'"),
        ({"var_names": ["y"]}, ValueError, "'y'"),
        ({"var_names": []}, ValueError, "selects nothing"),
        ({"scale": "log"}, ValueError, "natural"),
        ({"jacobian": "no"}, TypeError, "jacobian"),
        ({"backend": "jax"}, ValueError, "compiled"),
        ({"tolerance": 5}, ValueError, "tolerance"),
        ({"tolerance": np.nan}, ValueError, "tolerance"),
        ({"tolerance": "5%"}, TypeError, "tolerance"),
        ({"random_seed": "one"}, TypeError, "random_seed"),
        ({"initvals": {"typo": 1}}, ValueError, "'typo'"),
        ({"initvals": {"a": [1, 2]}}, ValueError, "'a'.*shape"),
        ({"initvals": {"sigma": -1}}, ValueError, "'sigma'.*support"),
        ({"approximation": np.zeros(3)}, TypeError, "pair"),
        ({"approximation": (np.zeros(2), np.eye(2))}, ValueError, "a, b and sigma_log__"),
        ({"approximation": ([0, np.nan, 0], np.eye(3))}, ValueError, "check b"),
        ({"approximation": (np.zeros(3), np.tri(3))}, ValueError, "symmetric"),
        ({"approximation": (np.zeros(3), 2 - np.eye(3))}, ValueError, "positive definite"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        pmn.diagnose(MODELS["flat"](), **options)


@pytest.mark.parametrize(("model", "message"), [(None, "with model"), ("model", "not str")])
def test_no_model(model, message):
    with pytest.raises(TypeError, match=message):
        pmn.diagnose(model)


def test_a_start_with_zero_density_is_left_behind():
    with pm.Model():
        pm.Uniform("y", 0, pm.LogNormal("top", 0, 3), observed=50.0)
        pm.Normal("z", pm.modelcontext(None)["top"], 1, observed=100.0)
        assert pmn.diagnose(random_seed=0).verdict == "adequate"
