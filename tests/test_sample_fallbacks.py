"""``pmn.sample`` goes on down its fallbacks, and stops where its work or its time runs out."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_normality as pmn
from pymc_normality._core import budget
from pymc_normality._importance import from_pilot
from pymc_normality._nuts.ensemble import Ensemble
from pymc_normality._sample import routing

QUIET = {"random_seed": 0, "progressbar": False}
LIMIT = 0.06  # a thousand independent draws have a greater Kolmogorov distance once in 700 runs


def distance(draws, cdf):
    return stats.kstest(np.ravel(draws), cdf).statistic


def gamma():
    with pm.Model() as model:
        pm.Gamma("rate", 2, 1)
    return model


def assert_lp_is_the_models(model, idata):
    logp = model.compile_logp(mode="FAST_COMPILE")
    for chain, draw in ((0, 0), (1, 17), (3, -1)):
        point = {x.name: idata["posterior"][x.name].values[chain, draw] for x in model.value_vars}
        assert idata["sample_stats"]["lp"].values[chain, draw] == pytest.approx(logp(point))


def broken(*_, **__):
    raise ZeroDivisionError("on purpose")


def test_a_correction_that_breaks_ends_in_nuts(monkeypatch):
    monkeypatch.setattr(routing, "draw_corrected", broken)
    posterior = pmn.sample(gamma(), **QUIET)["posterior"]
    assert posterior.attrs["method"] == "nuts"
    assert "correction of the draws broke (ZeroDivisionError" in posterior.attrs["route"]
    assert distance(posterior["rate"], stats.gamma(2).cdf) < LIMIT


@pytest.mark.slow
@pytest.mark.both_generations
def test_nuts_that_breaks_ends_in_nutpie_on_the_data_of_the_report(monkeypatch):
    pytest.importorskip("nutpie")
    with pm.Model() as model:
        pm.Normal("x", pm.Data("centre", 3.0))
        report = pmn.diagnose(**QUIET)
        pm.set_data({"centre": -3.0})
    monkeypatch.setattr(Ensemble, "warm", broken)
    with pytest.warns(pmn.NormalityWarning, match="no search for modes"):
        idata = pmn.sample(report, method="nuts", **QUIET)
    assert "on the model as written" in idata["posterior"].attrs["route"]
    assert "on purpose" in idata["posterior"].attrs["route"]
    assert "maxdepth_reached" in idata["sample_stats"]  # nutpie's name
    assert distance(idata["posterior"]["x"], stats.norm(3).cdf) < LIMIT
    assert model["centre"].get_value() == -3.0


@pytest.fixture
def no_screen(monkeypatch):
    """Let the screen reach its ceiling at once."""
    monkeypatch.setattr(routing, "SCREEN_SHARE", 0.0)
    monkeypatch.setattr(routing, "FIRST_MODE_SHARE", 0.0)


@pytest.mark.slow
@pytest.mark.usefixtures("no_screen")
class TestAScreenThatIsCutShort:
    def test_says_so_and_learns_scales_and_correlations_from_nothing(self):
        sd = np.array([1e-3, 1.0, 1e3])
        covariance = np.outer(sd, sd) * (0.999 + 0.001 * np.eye(3))
        with pm.Model() as model:
            pm.MvNormal("x", 5 * sd, covariance, initval=np.zeros(3))
        idata = pmn.sample(model, **QUIET)
        attrs = idata["posterior"].attrs
        assert "as written, because the screen was taking too long" in attrs["route"]
        assert "search for other modes was cut short" in attrs["route"]
        report = pmn.from_arviz(idata)
        assert report.verdict == "inconclusive"
        assert "pmn.sample stopped the screen" in report.reasons[0]
        for x in (idata["posterior"]["x"].values / sd).T:
            assert distance(x, stats.norm(5).cdf) < LIMIT
        assert idata["sample_stats"]["n_steps"].mean() < 10
        assert_lp_is_the_models(model, idata)

    def test_warns_of_chains_in_different_modes(self):
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("x", 0, 3, shape=2) ** 2, 0.3, observed=[9.0, 4.0])
        with pytest.warns(pmn.NormalityWarning, match="effective sample size of x"):
            pmn.sample(model, 250, **QUIET)

    def test_fits_coordinates_to_the_draws_of_a_funnel(self):
        with pm.Model() as model:
            pm.Normal("x", 0, pt.exp(pm.Normal("v", 0, 1.5)), shape=8)
        idata = pmn.sample(model, method="nuts", **QUIET)
        assert idata["posterior"].attrs["coordinates"] == "fitted"
        assert distance(idata["posterior"]["v"], stats.norm(0, 1.5).cdf) < LIMIT
        assert_lp_is_the_models(model, idata)

    def test_still_checks_the_density_where_the_draws_are(self, monkeypatch):
        sites = []
        check = routing.posterior_of(gamma()).__class__.run_pending_checks

        def noted(self, point, sd):
            sites.append(point)
            return check(self, point, sd)

        monkeypatch.setattr("pymc_normality._model.posterior.Posterior.run_pending_checks", noted)
        with pm.Model():
            pm.Normal("x", 50, initval=0.0)
            pmn.sample(**QUIET)
        assert sites[-1] == pytest.approx([50], abs=1)

    def test_corrects_the_draws_of_a_centred_walk(self):
        y = np.random.default_rng(0).normal(0, 0.6, 25).cumsum()
        with pm.Model() as model:
            sd = pm.HalfNormal("sd")
            pm.Normal("y", pm.Normal("steps", 0, sd, shape=25).cumsum(), 0.5, observed=y)
        idata = pmn.sample(model, idata_kwargs={"include_transformed": True}, **QUIET)
        assert "short chains showed where" in idata["posterior"].attrs["route"]
        values, vectors = np.linalg.eigh(np.minimum.outer(*[np.arange(1.0, 26)] * 2))
        grid = np.linspace(0, 3, 3001)
        spread = np.sqrt(grid[:, None] ** 2 * values + 0.25)
        mass = special.softmax(stats.norm.logpdf(y @ vectors, 0, spread).sum(1) - grid**2 / 2)
        assert (
            distance(idata["posterior"]["sd"], lambda x: np.interp(x, grid, mass.cumsum())) < LIMIT
        )
        assert_lp_is_the_models(model, idata)


@pytest.mark.slow
def test_capture_and_recapture_gets_corrected_draws_that_agree_with_quadrature():
    """Laplace's marginal has a spike, where the animals that were never caught lose curvature."""
    caught = np.repeat(np.arange(5), [130, 38, 17, 9, 6])
    with pm.Model() as model:
        exists = pm.Uniform("exists")
        eta = pm.math.logit(pm.Uniform("p")) + pm.Uniform("sd", 0, 5) * pm.Normal("z", shape=200)
        present = pt.log(exists) + pm.logp(pm.Binomial.dist(4, logit_p=eta), caught)
        pm.Potential("y", pt.where(caught > 0, present, pt.logaddexp(present, pt.log1p(-exists))))
    idata = pmn.sample(model, idata_kwargs={"include_transformed": True}, **QUIET)
    assert idata["posterior"].attrs["method"] == "corrected"
    assert_lp_is_the_models(model, idata)

    edges = np.linspace(0, 1, 101)
    centres = (edges[1:] + edges[:-1]) / 2
    z, weights = np.polynomial.hermite_e.hermegauss(40)
    p = special.expit(special.logit(centres)[:, None, None] + 5 * centres[:, None] * z)
    shares = stats.binom.pmf(np.arange(5)[:, None, None, None], 4, p) @ weights / weights.sum()
    cells = centres[:, None, None, None] * shares
    cells[:, 0] += 1 - centres[:, None, None]
    mass = special.softmax(np.einsum("k,ekps->eps", np.bincount(caught), np.log(cells)))
    for name, others, top in (("exists", (1, 2), 1), ("p", (0, 2), 1), ("sd", (0, 1), 5)):
        cdf = np.r_[0, mass.sum(axis=others).cumsum()]
        assert (
            distance(idata["posterior"][name] / top, lambda x, y=cdf: np.interp(x, edges, y))
            < LIMIT
        )


def test_corrected_draws_must_agree_with_their_pilot():
    points, pilot = np.random.default_rng(0).standard_normal((2, 400, 30))
    assert from_pilot._agrees(points, pilot, 100)
    pilot[:, 11] += 1
    assert not from_pilot._agrees(points, pilot, 100)


class TestMaxSeconds:
    """On a clock that ticks each time that it is read, so that no test depends on speed."""

    @pytest.fixture(autouse=True)
    def clock(self, monkeypatch):
        clock = SimpleNamespace(now=0.0, tick=0.0)

        def monotonic():
            clock.now += clock.tick
            return clock.now

        monkeypatch.setattr(budget, "time", SimpleNamespace(monotonic=monotonic))
        return clock

    @pytest.mark.parametrize("sampler", [None, "pymc"])
    def test_nuts_returns_the_draws_so_far(self, clock, sampler):
        clock.tick = 1e-3
        with pytest.warns(pmn.NormalityWarning, match="max_seconds=4 allowed only"):
            idata = pmn.sample(
                gamma(), 10**5, method="nuts", nuts_sampler=sampler, max_seconds=4, **QUIET
            )
        rate = idata["posterior"]["rate"].values
        assert rate.shape[0] == 4
        assert 50 < rate.shape[1] < 10**5
        assert distance(rate, stats.gamma(2).cdf) < 0.03 + 3 / np.sqrt(rate.size)

    def test_corrected_draws_are_as_many_as_there_is_time_for(self):
        with pytest.warns(pmn.NormalityWarning, match="allowed only"):
            posterior = pmn.sample(gamma(), 10**6, max_seconds=0.05, **QUIET)["posterior"]
        assert posterior.attrs["method"] == "corrected"
        assert distance(posterior["rate"], stats.gamma(2).cdf) < LIMIT

    @pytest.mark.parametrize("method", ["auto", "nuts", "corrected", "laplace"])
    def test_no_draws_is_an_error(self, clock, method):
        clock.tick = 1.0
        with pytest.raises(pmn.NormalityError, match="max_seconds=2 ran out before the first"):
            pmn.sample(gamma(), method=method, max_seconds=2, **QUIET)

    def test_time_enough_changes_nothing(self):
        timed, free = (pmn.sample(gamma(), max_seconds=x, **QUIET) for x in (100, None))
        assert timed["posterior"]["rate"].equals(free["posterior"]["rate"])

    @pytest.mark.parametrize("method", ["auto", "corrected"])
    def test_a_report_whose_search_ran_out_of_time_is_screened_again(self, clock, method):
        with pm.Model():
            pm.NormalMixture("x", w=[0.3, 0.7], mu=[0, 30], sigma=1, initval=0)
            clock.tick = 1.0
            report = pmn.diagnose(max_seconds=2, **QUIET)
        assert "before there were draws" in report.reasons[0]
        x = pmn.sample(report, method=method, **QUIET)["posterior"]["x"].values
        assert np.mean(x > 15) == pytest.approx(0.7, abs=0.03)
