"""Work on parameters that are indexed by group is done once for each group, to the same result."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_normality._tape.primitives.table import step_cost
from pymc_normality._verdict.diagnosis import posterior_of

RNG = np.random.default_rng(0)
GROUP, OTHER = RNG.integers(0, 3, (2, 60))  # the fourth group has no data
Y = RNG.gamma(3, 1, 60)
# Each case has a distribution of vectors a and b, in PyMC and then in SciPy.
CASES = {
    "one index": (
        lambda a, b: pm.Gamma.dist(a[GROUP], b[GROUP]),
        lambda a, b: stats.gamma(a[GROUP], scale=1 / b[GROUP]),
    ),
    "two indices": (
        lambda a, b: pm.Gamma.dist(a[GROUP] * b[OTHER], b[GROUP]),
        lambda a, b: stats.gamma(a[GROUP] * b[OTHER], scale=1 / b[GROUP]),
    ),
    "vectors of two lengths": (
        lambda a, b: pm.Weibull.dist(a[:3][GROUP] + b[GROUP], b[0] * a[GROUP]),
        lambda a, b: stats.weibull_min(a[GROUP] + b[GROUP], scale=b[0] * a[GROUP]),
    ),
    "a table of indices": (
        lambda a, b: pm.LogNormal.dist(
            pt.log(a[GROUP.reshape(6, 10)] / b[1]).ravel(), pt.sqrt(b[GROUP])
        ),
        lambda a, b: stats.lognorm(np.sqrt(b[GROUP]), scale=a[GROUP] / b[1]),
    ),
}


def posterior_for(case):
    """Return the posterior of two flat vectors, one element for each group, under a case."""
    with pm.Model() as model:
        a, b = (pm.Flat(name, shape=4, initval=np.ones(4)) for name in "ab")
        pm.Potential("y", pm.logp(CASES[case][0](a, b), Y))
    return posterior_of(model, backend="numpy")


@pytest.mark.parametrize("case", CASES)
def test_against_scipy_even_if_a_group_with_no_data_is_out_of_range(case):
    def truth(point):
        return CASES[case][1](point[:4], point[4:]).logpdf(Y).sum()

    density, point = posterior_for(case).density(), np.r_[1.5, 2, 0.7, -1, 0.8, 1.1, 2, -3]
    (logp,), (gradient,) = density.logp_and_gradient(point[None])
    slopes = [(truth(point + h) - truth(point - h)) / 2e-6 for h in 1e-6 * np.eye(8)]
    assert logp == pytest.approx(truth(point), rel=1e-12)
    np.testing.assert_allclose(gradient, slopes, rtol=1e-6, atol=1e-6)
    assert density.logp(-point[None])[0] == -np.inf


def test_special_functions_see_only_the_groups():
    posterior = posterior_for("one index")
    value = posterior.recordings[posterior.density()][0]
    steps = value.tape.leading_to(value.outputs)
    expensive = [x for x in steps if step_cost(x) >= 8 * x.result.size > 8]
    assert expensive and all(x.result.size == 4 for x in expensive)
