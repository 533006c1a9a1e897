"""Copies of a model, in which priors and transforms can be replaced."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pytensor.graph.traversal import ancestors

from pymc_normality import NormalityError
from pymc_normality._model.graphs.copying import copy_model
from pymc_normality._verdict.diagnosis import posterior_of
from tests.zoo import MODELS

AWKWARD = ["coords", "data", "dependent_bounds", "imputed", "nested", "initval", "frozen", "dims"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("name", AWKWARD)
def test_copy_has_the_same_density_and_none_of_the_same_variables(name):
    model = MODELS[name]()
    copy = copy_model(model)
    assert type(copy) is pm.Model
    assert list(copy.named_vars) == list(model.named_vars)
    assert (copy.coords, copy.named_vars_to_dims) == (model.coords, model.named_vars_to_dims)
    assert set(ancestors(copy.named_vars.values())).isdisjoint(model.basic_RVs)
    old = posterior_of(model)
    new = posterior_of(copy)
    assert new.layout().labels == old.layout().labels
    assert_allclose(new.initial_point, old.initial_point)
    point = old.initial_point[None] + 0.1
    assert_allclose(new.density().logp(point), old.density().logp(point))


def test_data_and_dims_of_the_copy_are_its_own():
    with pm.Model(coords={"row": [0, 1]}) as model:
        pm.Normal(
            "y", pm.Normal("mu"), observed=pm.Data("seen", [1.0, 2.0], dims="row"), dims="row"
        )
        copy = copy_model(model)
    pm.set_data({"seen": [0.0, 0.0, 0.0]}, model=copy, coords={"row": [0, 1, 2]})
    assert (len(model.coords["row"]), model.dim_lengths["row"].get_value()) == (2, 2)
    logps = [posterior_of(m).density().logp(np.zeros((1, 1)))[0] for m in (model, copy)]
    assert_allclose(logps, [-1.5 * np.log(2 * np.pi) - 2.5, -2 * np.log(2 * np.pi)])


def test_other_transforms_and_priors():
    with pm.Model() as model:
        mu = pm.Normal("mu")
        sigma = pm.HalfNormal("sigma", initval=2)
        pm.Normal("y", mu, sigma, observed=0.0)
    copy = copy_model(model, priors={mu: lambda rv: pm.Flat.dist()}, transforms={sigma: None})
    assert [x.name for x in copy.value_vars] == ["mu", "sigma"]
    assert [x.name for x in model.value_vars] == ["mu", "sigma_log__"]
    posterior = posterior_of(copy)
    assert_allclose(posterior.initial_point, [0, 2])
    assert_allclose(np.diff(posterior.density().logp(np.array([[0, 1], [3, 1]]))), -4.5)


def test_sub_models():
    with pm.Model():
        outer = pm.Normal("outer")
        with pm.Model("alone") as alone:
            pm.Normal("x")
        with pm.Model("tied") as tied:
            pm.Normal("x", outer)
    assert copy_model(alone)["x"].name == "alone::x"
    with pytest.raises(NormalityError, match="uses 'outer'"):
        copy_model(tied)


def test_a_transform_that_holds_a_variable_is_refused():
    with pm.Model() as model:
        low = pm.Normal("low")
        pm.Normal(
            "x", transform=pm.distributions.transforms.Interval(bounds_fn=lambda *_: (low, None))
        )
    with pytest.raises(NormalityError, match="holds on to 'low'"):
        copy_model(model)
