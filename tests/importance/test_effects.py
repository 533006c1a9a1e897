"""Where the effects' draws are centred and how they are spread, against closed forms."""

import numpy as np
import pymc as pm
from scipy import stats

from pymc_normality._importance.samplers.joint_effects import JointEffects
from pymc_normality._laplace.nested.from_model import hierarchy_of
from pymc_normality._laplace.nested.log_determinant import mean_shift, probes
from pymc_normality._laplace.nested.marginal import EXACT
from pymc_normality._optimize.newton import newton
from pymc_normality._verdict.diagnosis import posterior_of

Y = np.array([0, 1, 3, 8, 20, 2, 5, 11])


def solved(observe):
    """A hierarchy of effects that ``observe`` gives data, and their inner normal at sd = 1."""
    with pm.Model() as model:
        observe(pm.Normal("u", 0, pm.HalfNormal("sd"), shape=Y.size))
    hierarchy, _ = hierarchy_of(posterior_of(model), ["u"])
    return hierarchy, newton(hierarchy, np.zeros((1, 1)), np.zeros((1, Y.size)), EXACT)


def test_the_shift_is_half_the_whitened_third_derivative():
    hierarchy, normal = solved(lambda u: pm.Poisson("y", pm.math.exp(u), observed=Y))
    rate = np.exp(normal.mode)
    exact = -rate / (1 + rate) ** 1.5 / 2
    np.testing.assert_allclose(mean_shift(hierarchy, normal, probes(hierarchy)), exact, rtol=0.03)


def test_normal_effects_fill_every_stratum_and_have_the_exact_weight():
    hierarchy, normal = solved(lambda u: pm.Normal("y", u, 1, observed=Y))
    effects, logs, _ = JointEffects(exact=True).draws(
        hierarchy, normal, normal.mode, 16, np.random.default_rng(0)
    )
    strata = (16 * stats.norm(Y / 2, 0.5**0.5).cdf(effects[0])).astype(int)
    assert (np.sort(strata, axis=0) == np.arange(16)[:, None]).all()
    assert np.abs(np.corrcoef(strata.T) - np.eye(Y.size)).max() < 0.8  # each has its own order
    exact = stats.norm(0, 2**0.5).logpdf(Y).sum() + stats.halfnorm.logpdf(1)
    np.testing.assert_allclose(logs, exact, rtol=1e-7)
