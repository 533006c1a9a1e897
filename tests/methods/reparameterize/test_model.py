"""A warped model has the old posterior, whatever its variables are like."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

from pymc_normality._methods.reparameterize.warping import warped_posterior
from pymc_normality._methods.reparameterize.warps import Power, SinhArcsinh
from pymc_normality._verdict.diagnosis import posterior_of
from tests.zoo import MODELS

WARPS = [Power(0.2, 0.4), SinhArcsinh(-0.1, 0.7, 0.3, 0.8)]


def multivariate():
    with pm.Model() as model:
        pm.MvNormal("x", np.zeros(2), np.eye(2), shape=(3, 2))
        pm.Dirichlet("w", np.ones((2, 3)))
    return model


def labelled():
    import pymc.dims as pmd

    with pm.Model(coords={"a": range(2), "b": range(3)}) as model:
        ones = pmd.as_xtensor(np.ones(3), dims=("b",))
        pmd.Dirichlet("w", ones, core_dims="b", dims=("b", "a"))
    return model


CASES = [MODELS[name] for name in ("shape_one", "dependent_bounds", "nested", "float32")]


@pytest.mark.slow
@pytest.mark.parametrize("build", [*CASES, multivariate, labelled])
def test_same_variables_and_the_density_times_a_numerical_jacobian(build):
    old = posterior_of(build())
    size, step = old.initial_point.size, 1e-5
    warps = {i: WARPS[i % 3] for i in range(size) if i % 3 < 2}
    new = warped_posterior(old, warps)

    def moved(points):
        return np.column_stack(
            [warps[i].forward(x) if i in warps else x for i, x in enumerate(points.T)]
        )

    points = old.initial_point + np.random.default_rng(0).normal(0, 0.3, (5, size))
    log_slope = np.log((moved(points + step) - moved(points - step)) / (2 * step)).sum(axis=1)
    expected = old.density().logp(points) - log_slope
    assert np.isfinite(expected).all()
    assert_allclose(new.density().logp(moved(points)), expected, rtol=1e-7, atol=1e-6)
    values = [x.variables(old.free_names)[1] for x in (old, new)]
    assert_allclose(values[1](moved(points)), values[0](points), atol=1e-6)
    assert (new.transformed == old.transformed).all()
