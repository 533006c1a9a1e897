"""The Laplace profile, against closed forms."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_normality as pmn
from pymc_normality._core.density import Density
from pymc_normality._core.normal import Normal
from pymc_normality._optimize.profile import Tail, profile
from pymc_normality._verdict.diagnosis import posterior_of

QUIET = {"random_seed": 1, "progressbar": False}


def profile_of(build, first, **options):
    """The profile along a model's first coordinate, from its start."""
    with pm.Model() as model:
        build()
    posterior = posterior_of(model)
    origin = Normal(posterior.initial_point, np.eye(posterior.initial_point.size))
    with np.errstate(all="ignore"):
        return profile(posterior.density(), origin, 0, first, **options)


def test_the_mass_is_the_marginal_where_the_rest_is_normal():
    def build():
        v = pm.Normal("v", 0, 2)
        pm.Normal("x", pt.sin(v), pt.exp(v), shape=5)

    result = profile_of(build, -1.0, is_log=True)
    places, masses = np.array([(x.place, x.log_mass) for x in result.slices]).T
    np.testing.assert_allclose(masses, stats.norm(0, 2).logpdf(places), atol=1e-3)
    assert result.tail is Tail.ENDS


@pytest.mark.slow
@pytest.mark.parametrize("distribution", [pm.Normal, pm.Laplace])
@pytest.mark.parametrize(("power", "tail"), [(1, Tail.ENDS), (0.2, Tail.HEAVY), (0, Tail.ENDLESS)])
def test_a_funnel_thins_as_its_prior_does_with_or_without_kinks(distribution, power, tail):
    def build():
        v = pm.Flat("v")
        pm.Potential("prior", power * v)
        distribution("x", 0, pt.exp(v), shape=4)

    result = profile_of(build, -1.0, is_log=True, min_place=12)
    assert result.is_funnel and result.tail is tail


@pytest.mark.slow
@pytest.mark.parametrize(("power", "tail"), [(2, Tail.ENDS), (1.2, Tail.HEAVY), (1, Tail.ENDLESS)])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_power_tail_along_a_curve_in_any_units(power, tail, unit):
    def build():
        x = pm.Flat("x") / unit
        pm.Potential("marginal", -power / 2 * pt.log1p(x**2))
        pm.Normal("follower", pt.arcsinh(x), 1 / pt.sqrt(1 + x**2) ** 0.25)

    assert profile_of(build, 2.0 * unit, is_log=False).tail is tail


def test_a_longer_profile_takes_up_the_slices_of_a_shorter_one():
    def build():
        pm.Normal("x", 0, pt.exp(pm.Normal("v")), shape=2)

    short, long = (profile_of(build, -1.0, is_log=True, min_place=x).slices for x in (4, 12))
    resumed = profile_of(build, -1.0, is_log=True, min_place=12, earlier=short).slices
    assert len(short) < len(resumed) and resumed[: len(short)] == short
    assert [(x.place, x.log_mass) for x in resumed] == [(x.place, x.log_mass) for x in long]


def test_a_level_stretch_that_ends_at_a_wall_proves_nothing():
    def logp(x):
        return np.where(np.abs(x[:, 0]) < 500, 0.0, -np.inf)

    density = Density(logp, lambda x: (logp(x), 0 * x), ["x"])
    result = profile(density, Normal(np.zeros(1), np.eye(1)), 0, 1.0, is_log=False)
    assert result.tail is Tail.UNKNOWN


def test_a_funnel_is_blamed_on_the_scale_that_makes_it():
    """Given the walk's scale the data can be fitted exactly, so the noise is what vanishes."""
    rng = np.random.default_rng(0)
    y = np.cumsum(rng.normal(0, 0.3, 30)) + rng.normal(0, 0.2, 30)
    with pm.Model() as model:
        drift = pm.HalfNormal("drift_sd", 0.01) * pm.Normal("drifts", shape=30)
        level = (drift + pm.HalfNormal("level_sd") * pm.Normal("steps", shape=30)).cumsum()
        pm.Normal("y", level, pm.HalfNormal("noise_sd"), observed=y)
    assert "the scale noise_sd shrinks to zero" in pmn.diagnose(model, **QUIET).reasons[0]


@pytest.mark.slow
def test_a_mode_of_crossed_scales_is_not_lost_to_a_rough_gradient(monkeypatch):
    """The truth is the closed form of a linear mixed model's marginal."""
    monkeypatch.setattr("pymc_normality._laplace.nested.marginal.EXPENSIVE_GRADIENT", 0)
    monkeypatch.setattr(
        "pymc_normality._laplace.nested.marginal.InnerSolver.outer_in_determinant",
        np.arange(30) % 3,
    )
    rng = np.random.default_rng(0)
    groups = [rng.integers(size, size=300) for size in (30, 12, 12)]
    y = sum(rng.normal(0, 0.7, 30)[g] for g in groups) + rng.normal(size=300)
    with pm.Model() as model:
        sd = pt.exp(pm.Normal("log_sd", shape=3))
        effects = [
            sd[i] * pm.Normal(f"u{i}", shape=int(g.max()) + 1)[g] for i, g in enumerate(groups)
        ]
        pm.Normal("y", sum(effects), 1, observed=y)
    mode = pmn.diagnose(model, marginalize="auto", **QUIET).laplace.mean[:3]

    def marginal(logs):
        parts = [np.exp(2 * s) * (g[:, None] == g) for s, g in zip(logs, groups, strict=True)]
        return stats.multivariate_normal(cov=np.eye(300) + sum(parts)).logpdf(y) - logs @ logs / 2

    slopes = [(marginal(mode + h) - marginal(mode - h)) / 2e-3 for h in 1e-3 * np.eye(3)]
    np.testing.assert_allclose(slopes, 0, atol=0.02)


def test_a_constant_potential_leaves_proper_priors_proper():
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Normal("b", 0, 1e12) * np.array([-1, 1]), observed=[0, 1])
        pm.Potential("constant", pt.constant(-0.7))
    [reason] = pmn.diagnose(model, **QUIET).reasons
    assert "The priors are proper" in reason
