"""Causes that look alike are told apart, and the search stops soundly when its budget is spent."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytest import approx

import pymc_normality as pmn
from pymc_normality._core import budget as _budget
from pymc_normality._core.checks import Outcome
from pymc_normality._core.density import Density
from pymc_normality._laplace.fit import fit_marginalized, fit_posterior
from pymc_normality._laplace.search import room_to_search
from pymc_normality._optimize.multistart import search
from pymc_normality._optimize.noise import noise_at
from pymc_normality._optimize.regularity import Cause
from pymc_normality._verdict.diagnosis import posterior_of

rng = np.random.default_rng
X = rng(0).normal(size=49)
SD = np.array([0.01, 3.0, 200.0])


def normal(noise=0.0):
    """Independent normals about one, with white noise in the value and the whitened slope."""
    errors = rng(1)

    def logp_and_gradient(points):
        _budget.spend(1)
        z = (points - 1) / SD
        jitter = noise * errors.normal(size=(len(z), 4))
        return jitter[:, 0] - (z**2).sum(axis=1) / 2, (jitter[:, 1:] - z) / SD

    return Density(lambda points: logp_and_gradient(points)[0], logp_and_gradient, list("abc"))


def fitted(build, effects=None):
    """The Laplace fit of a model, with any effects that are named integrated out."""
    with pm.Model() as model:
        build()
    posterior = posterior_of(model, initvals=None, backend="numpy")
    if effects:
        return fit_marginalized(posterior, effects, True, rng(1))
    return fit_posterior(posterior, rng(1))


@pytest.mark.parametrize("size", [1e-9, 1e-5, 1e-2])
def test_noise_of_known_size_is_measured(size):
    noise = noise_at(normal(size), np.ones(3), SD)
    assert np.log10([noise.value, noise.slope(SD)]) == approx(np.log10([size, size]), abs=0.7)


@pytest.mark.parametrize("size", [0, 1e-7, 1e-5, 1e-3])
def test_a_noisy_normal_has_its_one_mode(size):
    mode_search = search(normal(size), np.zeros(3), rng(0))
    assert mode_search.complete and len(mode_search.modes) == 1
    assert mode_search.mode.normal.sd == approx(SD, rel=0.02)
    assert (mode_search.mode.point - 1) / SD == approx(0, abs=0.02)


def test_noise_that_hides_the_curvature_is_named():
    assert search(normal(0.2), np.zeros(3), rng(0)).irregularity.cause == Cause.ROUNDING


def median(unit, count=49):
    pm.Laplace("y", pm.Flat("m"), pm.HalfFlat("b"), observed=unit * X[:count])


def light_tails(nu):
    pm.StudentT("y", nu=nu, mu=pm.Normal("mu"), sigma=1, observed=rng(2).uniform(-2, 2, 60))


def far_tail():
    pm.Potential("p", pt.log(0.5 - 0.5 * pt.erf((9 - pm.Normal("m", 0, 0.1)) / 2**0.5)))


def arrhenius():
    kelvin = np.linspace(300, 310, 50)
    y = rng(0).poisson(300 * np.exp(-2.4e5 * (1 / kelvin - 1 / 305)))
    pm.Poisson("y", pt.exp(pm.Flat("a")) / pt.exp(pm.Flat("energy") * 1e4 / kelvin), observed=y)


def two_groups():
    pm.Normal("y", pm.Normal("u", pm.Flat("m"), pm.HalfFlat("s"), shape=2), 1, observed=[1.0, 5])


CASES = {  # the model, the cause, and whether the posterior is improper
    "a kink in large units": (lambda: median(1e9), Cause.KINK, False),
    "a kink in small units": (lambda: median(1e-9), Cause.KINK, False),
    "a flat top": (
        lambda: pm.Laplace("y", pm.Flat("m"), 1, observed=[0.0, 1]),
        Cause.DEGENERATE,
        False,
    ),
    "a ridge in large units": (
        lambda: pm.Normal("y", pm.Flat("a") + pm.Flat("b"), pm.HalfFlat("s"), observed=1e8 * X),
        Cause.RIDGE,
        True,
    ),
    "a flat logarithm": (lambda: light_tails(pt.exp(pm.Flat("log_nu"))), Cause.ESCAPE, True),
    "a perfect fit": (
        lambda: pm.Normal("y", pm.Flat("b") * X, pm.HalfFlat("s"), observed=2 * X),
        Cause.FUNNEL,
        True,
    ),
    "separation through exp": (
        lambda: pm.Bernoulli("y", p=1 / (1 + pt.exp(-pm.Flat("b") * X)), observed=X > 0),
        Cause.SEPARATION,
        True,
    ),
    "overflow under flat priors": (arrhenius, Cause.OVERFLOW, False),
    "a probability that rounds to zero": (far_tail, Cause.OVERFLOW, False),
    "a cusp": (
        lambda: pm.Potential("p", -(pt.abs(pm.Flat("x") - 1) ** 1.5)),
        Cause.UNKNOWN,
        False,
    ),
    "a Cauchy tail": (lambda: pm.Cauchy("y", pm.Flat("m"), 1, observed=0.5), None, False),
    "a scale of two groups": (two_groups, None, True),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_cause_and_the_integral(name):
    build, cause, improper = CASES[name]
    fit = fitted(build)
    assert (fit.irregularity and fit.irregularity.cause) == cause
    assert fit.propriety.is_improper == improper
    if improper:
        expected = Outcome.FAILED
    elif name == "overflow under flat priors":
        expected = Outcome.NOT_RUN
    else:
        expected = Outcome.PASSED
    assert fit.propriety.check.outcome is expected


def test_proper_priors_are_never_called_improper():
    with pm.Model():
        pm.Bernoulli("y", logit_p=pm.Normal("b", 0, 1e12) * X, observed=X > 0)
        [reason] = pmn.diagnose(random_seed=1, progressbar=False).reasons
    assert "tighter priors" in reason and "improper" not in reason


@pytest.mark.slow
def test_the_funnel_of_an_lkj_prior_is_proper_under_a_potential():
    def slopes():
        draws = rng(4)
        group = np.repeat(np.arange(15), 6)
        x = draws.normal(size=90)
        y = draws.poisson(np.exp(draws.normal(1, 0.5, 15)[group] + 0.3 * x))
        chol = pm.LKJCholeskyCov("L", n=2, eta=1, sd_dist=pm.Exponential.dist(1, shape=2))[0]
        u = pm.Normal("mu", shape=2) + pm.Normal("z", shape=(15, 2)) @ chol.T
        pm.Potential("y", pm.logp(pm.Poisson.dist(pt.exp(u[group, 0] + u[group, 1] * x)), y))

    fit = fitted(slopes, ["z"])
    assert (fit.irregularity.cause, fit.irregularity.coordinates) == (Cause.FUNNEL, [2])
    assert fit.nested.irregularity is None and fit.propriety.check.passed


def test_a_search_that_is_cut_short_is_incomplete_and_blames_no_cause():
    with _budget.spending(_budget.Budget()) as whole:
        assert search(normal(), np.zeros(3), rng(0)).complete
    causes = set()
    for limit in np.linspace(1, whole.spent - 1, 12):
        with _budget.spending(_budget.Budget(limit)):
            mode_search = search(normal(), np.zeros(3), rng(0))
        assert not mode_search.complete
        causes.add(mode_search.irregularity and mode_search.irregularity.cause)
        if mode_search.mode:
            assert mode_search.mode.normal.sd == approx(SD)
    assert causes == {None, Cause.UNCONVERGED}


def test_expensive_steps_get_room_and_leave_some_for_the_draws():
    with _budget.spending(_budget.Budget(4)) as budget, room_to_search(3, 1, 1):
        assert search(normal(), np.zeros(3), rng(0)).complete
    assert budget.left == 2
