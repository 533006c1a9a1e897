"""Posteriors that are known exactly, and that a search or a sampler can get wrong unawares.

Each trap is tried in a disguise, which adds variables that leave its own posterior as it is.
"""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_normality as pmn
from pymc_normality._core import budget
from pymc_normality._laplace import propriety
from pymc_normality._laplace.fit import fit_posterior
from pymc_normality._optimize.mode_search import ModeSearch
from pymc_normality._optimize.profile import Profile
from pymc_normality._verdict.diagnosis import posterior_of

QUIET = {"random_seed": 0, "progressbar": False}
# A thousand independent draws have a Kolmogorov distance over 0.06 once in 700 runs.
LIMIT = 0.06


def mixed(weights, laws):
    return lambda x: sum(w * law.cdf(x) for w, law in zip(weights, laws, strict=True))


def with_density(logp, size=(), start=0.3):
    x = pm.Flat("x", shape=size, initval=np.full(size, start))
    pm.Potential("density", logp(x))


def log_normal(x, mean, sd):
    return pm.logp(pm.Normal.dist(mean, sd), x).sum()


def needle():
    """A fifth of the mass on the flank of the rest, where one draw in 200 falls."""
    with_density(
        lambda x: pt.logaddexp(np.log(4) + log_normal(x, 0, 1), log_normal(x, -1.6, 0.08)), 2
    )
    return mixed([0.8, 0.2], [stats.norm(), stats.norm(-1.6, 0.08)])


def cusp_beside_a_normal():
    cusp = pm.Laplace.dist(8, 2)
    with_density(lambda x: pt.logaddexp(np.log(1.5) + log_normal(x, 0, 1), pm.logp(cusp, x)))
    return mixed([0.6, 0.4], [stats.norm(), stats.laplace(8, 2)])


def slab(size=(), sd=1e5):
    with_density(
        lambda x: pt.logaddexp(np.log(3) + log_normal(x, 0, 1), log_normal(x, 0, sd)), size
    )
    return mixed([0.75, 0.25], [stats.norm(), stats.norm(0, sd)])


def slab_all_round():
    return slab(12, 10.0)


def slow_tail():
    """It falls as a power of 1.7."""
    with_density(lambda x: pm.logp(pm.StudentT.dist(0.7), x))
    return stats.t(0.7).cdf


def lognormal_tails():
    with_density(lambda x: log_normal(pt.arcsinh(x), 0, 3) - pt.log1p(x**2) / 2)
    return lambda x: stats.norm.cdf(np.arcsinh(x) / 3)


def power_below_one():
    with_density(lambda x: -0.4 * pt.log1p(x**2))


def flat_log_scale():
    effects = pm.Normal("u", 0, pt.exp(pm.Flat("x")), shape=6)
    pm.Normal("y", effects, 1, observed=[3, -2, 0.5, 1, -1.5, 2])


def product_of_two():
    pm.Normal("y", pm.Flat("x", shape=2, initval=[1.0, 1.0]).prod(), 1, observed=4.0)


def saturating_response():
    """As the half-way dose grows, the likelihood levels off."""
    dose = np.array([0.5, 1, 2, 4])
    mean = pm.HalfNormal("top", 10) * dose / (dose + pm.HalfFlat("x"))
    pm.Normal("y", mean, 1, observed=[1, 1.5, 2.5, 2.7])


def schools():
    effects = pm.Normal("school", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), shape=8)
    pm.Normal("score", effects, 12, observed=[28, 8, -3, 7, -1, 1, 18, 12])


DISGUISES = {
    "bare": lambda: None,
    "schools": schools,
    "skews": lambda: pm.Gamma("skews", 3, 1, shape=10),
    "many": lambda: pm.Normal("many", shape=150),
    "kinks": lambda: pm.Laplace(
        "kinks", 0.1 * pt.tanh(pm.modelcontext(None)["x"].sum()), 1, shape=3
    ),
}


def disguised(trap, disguise):
    with pm.Model() as model:
        cdf = trap()
        DISGUISES[disguise]()
    return model, cdf


def distance(idata, cdf):
    draws = idata["posterior"]["x"].values
    columns = draws.reshape(draws.shape[0] * draws.shape[1], -1).T
    return max(stats.kstest(x, cdf).statistic for x in columns)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trap", "disguise", "method"),
    [
        (needle, "many", "corrected"),
        (needle, "schools", "corrected"),
        (needle, "kinks", "nuts"),
        (cusp_beside_a_normal, "bare", "corrected"),
        (cusp_beside_a_normal, "schools", "corrected"),
        (slab, "skews", "corrected"),
        (slab, "schools", "corrected"),
        (slab_all_round, "many", "corrected"),
        (slow_tail, "many", "corrected"),
        (lognormal_tails, "bare", "corrected"),
    ],
)
def test_a_proper_trap_gets_right_draws_and_no_warning(trap, disguise, method):
    model, cdf = disguised(trap, disguise)
    idata = pmn.sample(model, 500, **QUIET)
    assert idata["posterior"].attrs["method"] == method
    assert idata["posterior"].attrs["laplace_verdict"] == pmn.from_arviz(idata).verdict
    assert idata["posterior"].attrs["laplace_verdict"] == "inadequate"
    assert distance(idata, cdf) < LIMIT


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trap", "disguise"),
    [
        (power_below_one, "many"),
        (power_below_one, "kinks"),
        (flat_log_scale, "bare"),
        (product_of_two, "skews"),
        (saturating_response, "schools"),
        (saturating_response, "kinks"),
    ],
)
def test_an_improper_trap_is_refused(trap, disguise):
    with pytest.raises(pmn.NormalityError, match=r"appears to be improper.*\bx\b"):
        pmn.sample(disguised(trap, disguise)[0], **QUIET)


@pytest.mark.slow
def test_the_chains_of_a_wide_minor_mode_need_not_stay_in_it():
    with pm.Model() as model:
        pm.NormalMixture("x", w=[0.65, 0.35], mu=[0, 7], sigma=[1, 2.5])
    idata = pmn.sample(model, 500, method="nuts", **QUIET)
    assert idata["posterior"].attrs["modes"] == 2
    assert distance(idata, mixed([0.65, 0.35], [stats.norm(), stats.norm(7, 2.5)])) < LIMIT


@pytest.mark.parametrize("size", [2, 3])
def test_the_points_of_a_ring_or_a_sphere_are_one_peak(size):
    with pm.Model() as model:
        pm.Normal(
            "radius", pt.sqrt((pm.Normal("x", 0, 10, shape=size) ** 2).sum()), 0.1, observed=3
        )
    mode_search = pmn.diagnose(model, **QUIET)._fit.mode_search
    assert len(mode_search.peaks) == 1 and mode_search.has_all_peaks


def test_a_mode_that_only_the_final_draws_meet_joins_the_stored_report(monkeypatch):
    model, cdf = disguised(needle, "bare")
    with monkeypatch.context() as blind:
        blind.setattr("pymc_normality._optimize.multistart.MAX_REFINED", 1)
        blind.setattr(
            "pymc_normality._optimize.multistart._Search.starts", lambda *_: np.zeros((1, 2))
        )
        blind.setattr(ModeSearch, "new_peak_points", lambda self, starts: [])
        report = pmn.diagnose(model, **QUIET)
    assert len(report.mode_shares) == 1
    idata = pmn.sample(report, 500, **QUIET)
    assert sorted(pmn.from_arviz(idata).mode_shares) == pytest.approx([0.2, 0.8], abs=0.02)
    assert distance(idata, cdf) < LIMIT
    assert len(report.mode_shares) == 1


def test_draws_that_contradict_the_screen_set_the_stored_verdict(monkeypatch):
    with pm.Model() as model:
        pm.Normal("x", shape=2)
    report = pmn.diagnose(model, **QUIET)
    honest = type(report._live).corrected

    def shifted(*arguments):
        found, approximation = honest(*arguments)
        found.points[:, 1] += 0.5
        return found, approximation

    monkeypatch.setattr(type(report._live), "corrected", shifted)
    stored = pmn.from_arviz(pmn.sample(report, **QUIET))
    assert (report.verdict, stored.verdict) == ("adequate", "inadequate")
    assert list(stored.summary()["verdict"]) == ["adequate", "inadequate"]
    assert stored.cdf_error == pytest.approx(2 * stats.norm.cdf(0.25) - 1, abs=0.03)
    assert stored.reasons[0].startswith("x[1]: the screen called the normal adequate")


def test_a_clock_that_stops_the_climbs_from_heavy_draws_rules_out_adequate(monkeypatch):
    def out_of_time(self, starts):
        budget.check_clock(work=np.inf)

    with pm.Model() as model:
        pm.StudentT("x", nu=200, mu=0, sigma=1)
    assert pmn.diagnose(model, max_seconds=1e9, **QUIET).verdict == "adequate"
    monkeypatch.setattr(ModeSearch, "new_peak_points", out_of_time)
    report = pmn.diagnose(model, max_seconds=1e9, **QUIET)
    assert (report.verdict, report.advice) == ("inconclusive", "mcmc")
    assert "Not checked: whether there are other modes" in " ".join(report.reasons)


def test_a_tail_that_was_not_followed_rules_out_adequate_and_is_not_refused(monkeypatch):
    with pm.Model() as model:
        with_density(lambda x: pm.logp(pm.StudentT.dist(30), x))
    monkeypatch.setattr(propriety, "_far_heights", lambda *_: np.zeros((1, 2)))
    assert pmn.diagnose(model, **QUIET).verdict == "adequate"
    monkeypatch.setattr(propriety, "profile", lambda *_, **__: Profile([]))
    report = pmn.diagnose(model, **QUIET)
    assert (report.verdict, report.advice) == ("inconclusive", "mcmc")
    assert report.reasons[0].startswith("Not checked: whether the tail of x ends.")
    with pytest.warns(pmn.NormalityWarning, match="Not checked: whether the tail of x ends"):
        attrs = pmn.sample(report, 100, chains=2, **QUIET)["posterior"].attrs
    assert attrs["method"] == "nuts" and "passed their checks" not in attrs["route"]


@pytest.mark.parametrize(("power", "doubted"), [(0.8, True), (6, False)])
def test_the_tails_of_thousands_of_flat_effects_are_not_taken_on_trust(power, doubted):
    with pm.Model() as model:
        with_density(lambda x: -power / 2 * pt.log1p(x**2).sum(), 1300)
    check = fit_posterior(
        posterior_of(model), np.random.default_rng(0), sparse=True
    ).propriety.check
    assert check.passed != doubted


@pytest.mark.parametrize("seed", range(3))
def test_a_twin_half_a_turn_away_is_not_cut_in_two(seed):
    """Reversing the amplitude and turning the phase by half gives the same curve."""
    rng = np.random.default_rng(seed)
    t = rng.uniform(0, 2 * np.pi, 30)
    y = np.cos(t - 1) + 0.3 * rng.normal(size=30)
    with pm.Model() as model:
        wave = pm.Normal("x", 0, 2) * pt.cos(t - pm.VonMises("phase", 0, 1e-6))
        pm.Normal("y", wave, 0.3, observed=y)
    idata = pmn.sample(model, random_seed=seed, progressbar=False)
    assert pmn.from_arviz(idata).mode_shares == pytest.approx([0.5, 0.5], abs=1e-3)
    assert np.mean(idata["posterior"]["x"].values > 0) == pytest.approx(0.5, abs=0.03)


def wide_ridge():
    design = np.random.default_rng(0).normal(size=(5, 8))
    pm.Normal("y", design @ pm.Flat("x", shape=8), 1, observed=np.arange(5.0))


def probit_cone():
    design = np.random.default_rng(1).normal(size=(20, 3))
    chance = pm.math.invprobit(design @ pm.Flat("x", shape=3))
    pm.Bernoulli("y", chance, observed=design.sum(axis=1) > 0)


def centred_on_a_flat_mean():
    effects = pm.Normal("u", pm.Flat("mean"), pt.exp(pm.Flat("x")), shape=8)
    pm.Normal("y", effects, 12, observed=[28, 8, -3, 7, -1, 1, 18, 12])


@pytest.mark.slow
@pytest.mark.parametrize("build", [wide_ridge, probit_cone, centred_on_a_flat_mean])
def test_a_flat_stretch_of_several_dimensions_is_refused(build):
    with pytest.raises(pmn.NormalityError, match=r"appears to be improper.*\bx\b"):
        pmn.sample(disguised(build, "bare")[0], **QUIET)


def wide_normal_by_potential(name, sd):
    x = pm.Flat(name)
    pm.Potential(f"{name}_prior", log_normal(x, 0, sd))
    return x


def robust(log_nu):
    y = np.random.default_rng(1).normal(size=50)
    pm.StudentT("y", nu=pt.exp(log_nu), mu=pm.Flat("m"), sigma=pm.HalfFlat("s"), observed=y)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 3])
@pytest.mark.parametrize(
    "build",
    [
        lambda: robust(pm.Normal("x", 0, 5)),
        lambda: robust(wide_normal_by_potential("x", 30)),
        lambda: pm.Poisson("y", pt.exp(wide_normal_by_potential("x", 1000)), observed=[0, 0, 0]),
    ],
)
def test_rounding_and_very_wide_priors_prove_nothing(build, seed):
    report = pmn.diagnose(disguised(build, "bare")[0], random_seed=seed, progressbar=False)
    assert report.verdict != "adequate" and not report._fit.propriety.is_improper


@pytest.mark.slow
def test_heavy_tailed_data_in_large_units_have_the_nested_normal_of_small_ones():
    rng, group = np.random.default_rng(1), np.repeat(np.arange(5), 6)
    y = 5 + rng.normal(size=5)[group] + rng.normal(size=30)

    def mode(unit):
        with pm.Model():
            mean = pm.Flat("a") + pm.Normal("u", 0, pm.HalfFlat("t"), shape=5)[group]
            pm.StudentT("y", nu=4, mu=mean, sigma=pm.HalfFlat("s"), observed=unit * y)
            return pmn.diagnose(marginalize="auto", **QUIET).summary().loc[["a", "t", "s"], "mode"]

    np.testing.assert_allclose(mode(1e5) / 1e5, mode(1), rtol=0.01)


@pytest.mark.slow
def test_a_potential_that_undoes_a_proper_prior_is_doubted_and_not_refused():
    with pm.Model() as model:
        x = pm.StudentT("x", 3)
        pm.Potential("undone", 1.6 * pt.log1p(x**2 / 3))
    report = pmn.diagnose(model, **QUIET)
    assert report.advice == "mcmc" and "The tail of x still holds mass" in report.reasons[0]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pmn.sample(report, 20, chains=2, tune=10, **QUIET)
    assert any("The tail of x still holds mass" in str(x.message) for x in caught)
