"""Draws by NUTS, against closed forms and quadrature."""

import _thread
import signal
import threading
import warnings
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.optimize import approx_fprime
from scipy.signal import lfilter

import pymc_normality as pmn
from pymc_normality._core import budget, sample_options
from pymc_normality._core.budget import Budget
from pymc_normality._core.normal import Normal
from pymc_normality._nuts import affine, backends, compiled, runner, transformed_density, work
from pymc_normality._nuts.diagnostics import draws_warnings
from pymc_normality._nuts.ensemble import Ensemble
from pymc_normality._nuts.metric import Metric
from pymc_normality._nuts.modes import partition_posterior
from pymc_normality._nuts.run import NutsRun, Settings
from pymc_normality._nuts.trials import Trials
from pymc_normality._optimize.partition import Part, PeakMixture

QUIET = {"random_seed": 0, "progressbar": False}
# A thousand independent draws have a Kolmogorov distance over 0.06 once in 700 runs.
LIMIT = 0.06


def distance(draws, cdf):
    """The Kolmogorov distance between the draws and a distribution function."""
    return stats.kstest(np.ravel(draws), cdf).statistic


def quadrature(logp, low, high):
    """The distribution function of an unnormalised log density on an interval."""
    grid = np.linspace(low, high, 20_001)
    mass = np.cumsum(np.exp(logp(grid) - logp(grid).max()))
    return lambda x: np.interp(x, grid, mass / mass[-1])


@pytest.mark.slow
@pytest.mark.both_generations
@pytest.mark.parametrize("sampler", [None, *sample_options.SAMPLERS])
def test_a_bare_funnel_is_drawn_far_into_its_neck(sampler, monkeypatch):
    if sampler == "nutpie":
        pytest.importorskip("nutpie")
    else:
        monkeypatch.setattr(sample_options, "find_spec", lambda name: None)
    with pm.Model():
        pm.Normal("x", 0, pt.exp(pm.Normal("v", 0, 3)))
        idata = pmn.sample(draws=400, method="nuts", nuts_sampler=sampler, **QUIET)
    v, x = (idata["posterior"][name].values for name in "vx")
    assert distance(v / 3, stats.norm.cdf) < LIMIT
    assert distance(x / np.exp(v), stats.norm.cdf) < LIMIT
    assert v.min() < -7.5
    assert idata["posterior"].attrs["nuts_sampler"] == (sampler or "pymc_normality")
    assert idata["sample_stats"]["n_steps"].mean() < 8


@pytest.mark.slow
def test_two_kinks_keep_their_shares():
    with pm.Model() as model:
        pm.Laplace("y", pm.Normal("x", 1, 3) ** 2, 0.5, observed=9.0)
    posterior = pmn.sample(model, 1000, method="nuts", **QUIET)["posterior"]
    cdf = quadrature(lambda x: -((x - 1) ** 2) / 18 - 2 * np.abs(9 - x**2), -8, 8)
    assert posterior.attrs["modes"] == 2
    assert np.mean(posterior["x"].values < 0) == pytest.approx(cdf(0), abs=0.02)
    assert distance(posterior["x"], cdf) < LIMIT


@pytest.mark.slow
def test_a_mode_of_an_angle_may_lie_across_the_cut():
    with pm.Model() as model:
        pm.Potential("axis", 8 * pt.cos(2 * pm.VonMises("angle", 0.5, 0.5)))
    angle = pmn.sample(model, 500, method="nuts", **QUIET)["posterior"]["angle"]
    cdf = quadrature(lambda x: 0.5 * np.cos(x - 0.5) + 8 * np.cos(2 * x), -np.pi, np.pi)
    assert distance(angle, cdf) < LIMIT


@pytest.fixture(scope="module")
def walk():
    """A report on a noisy random walk, and the true distribution function of its ``sd``.

    The levels can be integrated out exactly, in the basis of their covariance's eigenvectors.
    """
    rng = np.random.default_rng(0)
    size = 30
    y = np.cumsum(rng.normal(0, 0.3, size)) + rng.normal(0, 0.5, size)
    with pm.Model() as model:
        sd = pm.HalfNormal("sd")
        level = pm.GaussianRandomWalk("level", 0, sd, init_dist=pm.Normal.dist(0, sd), shape=size)
        pm.Normal("y", level, 0.5, observed=y)
    values, vectors = np.linalg.eigh(np.minimum.outer(*[np.arange(1.0, size + 1)] * 2))

    def logp(sd):
        spread = np.sqrt(sd[:, None] ** 2 * values + 0.25)
        return stats.norm.logpdf(y @ vectors, 0, spread).sum(axis=1) - sd**2 / 2

    return pmn.diagnose(model, **QUIET), quadrature(logp, 0, 3)


@pytest.mark.slow
def test_a_random_walk_through_its_sparse_factor(walk, monkeypatch):
    monkeypatch.setattr(affine, "MAX_DENSE_SIZE", 0)
    report, cdf = walk
    posterior = report.sample(300, chains=4, method="nuts", **QUIET)["posterior"]
    assert distance(posterior["sd"], cdf) < LIMIT


@pytest.mark.parametrize("kind", ["dense", "sparse", "dense metric", "diagonal metric"])
def test_a_change_of_coordinates_has_the_right_jacobian_and_gradient(walk, kind, monkeypatch):
    """By differences, for a random scaling. The graph to compile must be the same density."""
    if kind != "dense metric":
        monkeypatch.setattr(affine, "MAX_DENSE_SIZE", 0)
    rng = np.random.default_rng(1)
    fit = walk[0]._fit
    posterior = fit.posterior
    density = posterior.density()
    if "metric" in kind:
        directions = np.linalg.qr(rng.standard_normal((density.size, 2)))[0]
        bulk = fit.nested.normal
        metric = Metric(bulk.mean, bulk.sd, directions, np.array([0.5, 3.0]))
        transform = affine.affine_from_metric(posterior, metric)
    else:
        normal = fit.nested.normal.dense() if kind == "dense" else fit.nested.normal
        transform = affine.affine_from_normal(posterior, density, normal, rng)
    scaling = transformed_density.ConditionalScaling.identity(transform.outer_size, density.size)
    scaling = scaling.from_flat(scaling.flat + 0.2 * rng.standard_normal(scaling.flat.size))
    peaks = [
        replace(fit.nested.parts.mode, normal=Normal(np.array([x]), np.eye(1))) for x in (0, 1)
    ]
    part = Part(PeakMixture.of(peaks, np.zeros(1, int), posterior.periodic), 1)
    density = part.density(density)
    transformed = transformed_density.TransformedDensity(density, transform, scaling, part)
    z = rng.standard_normal(density.size)
    [logp], [gradient] = transformed.logp_and_gradient(z[None])

    jacobian = approx_fprime(z, lambda z: transformed.points(z[None])[0])
    expected = density.logp(transformed.points(z[None]))[0] + np.linalg.slogdet(jacobian)[1]
    assert logp + transformed.constant == pytest.approx(expected, abs=1e-4)
    slopes = approx_fprime(z, lambda z: transformed.logp_and_gradient(z[None])[0][0], 1e-7)
    assert gradient == pytest.approx(slopes, abs=1e-3, rel=1e-3)
    point = transformed.points(z[None])
    whole = posterior.density().logp(point)
    assert transformed.log_posterior(z[None], logp) == pytest.approx(whole)
    if "metric" in kind:
        assert transformed.coordinates(point)[0] == pytest.approx(z)
    vector = pt.vector(shape=z.shape)
    graph = compiled.log_density(posterior, transformed, vector)
    assert graph.eval({vector: z}, mode="FAST_COMPILE") == pytest.approx(logp)


@pytest.mark.slow
@pytest.mark.both_generations
@np.errstate(all="ignore")
def test_a_compiled_run_counts_only_if_it_has_the_density_of_the_tape(monkeypatch):
    pytest.importorskip("nutpie")
    with pm.Model():
        pm.Gamma("rate", 2, 1)
        posterior = pmn.diagnose(**QUIET)._fit.posterior
    rng = np.random.default_rng(0)
    options = sample_options.SampleOptions(chains=4)
    monkeypatch.setattr(work, "compile_work", lambda _, z=None: -1e12 if z else 1e10)
    monkeypatch.setattr(runner, "LOW_RANK_ANISOTROPY", 0.0)
    chains = runner.Runner(
        posterior, Trials(posterior, None, options, rng).first(None), options, rng
    )
    chains.start(1000)
    assert (chains.sampler, chains.transformed.is_as_written) == ("nutpie", True)
    run = chains.draws(1000)
    assert distance(np.exp(run.points), stats.gamma(2).cdf) < LIMIT
    assert run.stats["lp"] == pytest.approx(2 * run.points[..., 0] - np.exp(run.points[..., 0]))

    model, metric = chains.compiled
    other = replace(metric, centre=metric.centre + 0.01)
    settings = Settings(tune=100, draws=100, target_accept=0.8)
    assert compiled.run_compiled(model, chains.transformed, other, options, settings, 0) is None

    # The time runs out at the fifth look at the clock, with every chain under way.
    looks = iter(range(5, -1, -1))
    monkeypatch.setattr(budget, "check_clock", lambda: next(looks, 1) or Budget().interrupt())
    endless = replace(settings, draws=10**7)
    options = replace(options, cores=4)
    cut = compiled.run_compiled(model, chains.transformed, metric, options, endless, 0)
    assert 0 < cut.points.shape[1] < 10**7
    assert distance(np.exp(cut.points), stats.gamma(2).cdf) < 0.03 + 3 / np.sqrt(cut.points.size)


@pytest.mark.slow
def test_divergences_warn_with_the_variable_and_the_cause():
    with pm.Model() as model:
        pm.Normal("calm")
        pm.Potential("wall", pt.switch(pm.Normal("walled", -0.2) > 0, 0, -np.inf))
    with pytest.warns(pmn.NormalityWarning, match=r"diverged.*wall or a jump in walled") as caught:
        idata = pmn.sample(model, 40, method="nuts", tune=20, target_accept=0.5, **QUIET)
    assert caught[0].filename == __file__
    assert idata["sample_stats"]["diverging"].any()
    assert "walled" in idata["posterior"].attrs["warning"]


@pytest.mark.parametrize("fault", ["apart", "wider", "slow", None])
def test_one_badly_mixed_scalar_is_found_among_many(fault):
    values = np.random.default_rng(2).standard_normal((4, 500, 300))
    if fault == "apart":
        values[0, :, 123] += 1
    elif fault == "wider":
        values[0, :, 123] *= 3
    elif fault == "slow":
        values[:, :, 123] = np.repeat(values[:, ::20, 123], 20, axis=1)
    labels = [f"x[{i}]" for i in range(300)]
    message = " ".join(draws_warnings(values, labels, np.zeros((4, 500), bool)))
    assert "x[123]" in message if fault else not message


def test_chains_that_mix_slowly_go_on_and_are_thinned(monkeypatch):
    """The sampler is an autoregression, whose 2,000 draws have an effective size of 105."""

    def slow(self, draws, advance):
        noise = self._rng.standard_normal((len(self.z), draws, 1))
        z = lfilter([0.19**0.5], [1, -0.9], noise, axis=1, zi=0.9 * self.z[:, None])[0]
        self.z = z[:, -1]
        steps = np.ones(z.shape[:2])
        return NutsRun(
            z, {"diverging": steps == 0, "n_steps": steps, "logp": -(z[..., 0] ** 2) / 2}
        )

    monkeypatch.setattr(Ensemble, "sample", slow)
    with pm.Model():
        pm.Normal("x", 3, 2)
        x = pmn.sample(draws=500, method="nuts", **QUIET)["posterior"]["x"].values
    assert x.shape == (4, 500)
    assert np.corrcoef(x[:, 1:].ravel(), x[:, :-1].ravel())[0, 1] < 0.7
    assert distance(x, stats.norm(3, 2).cdf) < LIMIT


def test_chains_that_go_on_drifting_are_warned_of(monkeypatch):
    """Every chain drifts alike, so R-hat and the effective size see nothing."""

    def drifting(self, draws, advance):
        z = self._rng.standard_normal((len(self.z), draws, 1)) + np.linspace(0, 0.5, draws)[:, None]
        steps = np.ones(z.shape[:2])
        return NutsRun(z, {"diverging": steps == 0, "n_steps": steps, "logp": steps})

    monkeypatch.setattr(Ensemble, "sample", drifting)
    with pm.Model(), pytest.warns(pmn.NormalityWarning, match="still drifting"):
        pm.Normal("x")
        pmn.sample(draws=490, method="nuts", **QUIET)


def test_thinning_hides_no_divergence():
    diverging = np.arange(12)[None] == 7
    run = NutsRun(np.arange(12.0).reshape(1, 12, 1), {"diverging": diverging}).thinned(4)
    assert run.points.ravel().tolist() == [0, 3, 6, 9]
    assert run.stats["diverging"].tolist() == [[False, False, True, False]]


def test_a_seed_fixes_the_draws():
    with pm.Model():
        pm.Gamma("rate", 2, 1, shape=2)
        report = pmn.diagnose(**QUIET)
    with warnings.catch_warnings(action="ignore", category=pmn.NormalityWarning):
        first, second = (
            report.sample(10, chains=3, method="nuts", tune=10, **QUIET)["posterior"]["rate"]
            for _ in range(2)
        )
    assert first.equals(second)
    assert len(np.unique(first[:, -1, 0])) == 3


@pytest.fixture
def ctrl_c():
    """Make SIGINT raise ``KeyboardInterrupt``, since a shell's background job ignores it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("sampler", sample_options.SAMPLERS)
def test_ctrl_c_ends_every_chain_and_leaves_the_model(sampler, monkeypatch, ctrl_c):
    pytest.importorskip(sampler)
    with pm.Model() as model:
        pm.Gamma("rate", 2, 1, shape=2)
    chain = backends.CHAIN_FUNCTIONS[sampler]
    calls = iter(range(10**9))

    def interrupted(gradient, *args):
        def counted(z):
            if next(calls) == 30:
                _thread.interrupt_main()
            return gradient(z)

        return chain(counted, *args)

    monkeypatch.setattr(runner, "can_compile", lambda *_: False)
    monkeypatch.setitem(backends.CHAIN_FUNCTIONS, sampler, interrupted)
    before = threading.active_count(), dict(model.named_vars), dict(model.rvs_to_transforms)
    with pytest.raises(KeyboardInterrupt):
        pmn.sample(model, 10_000, method="nuts", nuts_sampler=sampler, **QUIET)
    assert before == (threading.active_count(), model.named_vars, model.rvs_to_transforms)
    assert pm.Model.get_context(error_if_none=False) is None


def test_ctrl_c_ends_a_batch_of_chains(monkeypatch):
    def interrupted(self):
        raise KeyboardInterrupt

    monkeypatch.setattr("pymc_normality._nuts.batched.BatchedNuts.grow", interrupted)
    with pm.Model(), pytest.raises(KeyboardInterrupt):
        pm.Normal("x")
        pmn.sample(method="nuts", **QUIET)


@pytest.mark.slow
def test_chains_that_wind_round_an_angle_keep_long_steps():
    with pm.Model():
        pm.VonMises("x", 3.0, 0.7)
        pm.Normal("y")
        idata = pmn.sample(method="nuts", target_accept=0.9, **QUIET)
    cdf = quadrature(lambda x: 0.7 * np.cos(x - 3), -np.pi, np.pi)
    assert distance(idata["posterior"]["x"], cdf) < LIMIT
    assert idata["sample_stats"]["step_size"].mean() > 0.3


def test_one_draw_in_each_chain():
    with pm.Model(), pytest.warns(pmn.NormalityWarning, match="too short"):
        pm.Normal("x")
        idata = pmn.sample(1, chains=2000, method="nuts", **QUIET)
    assert idata["posterior"].attrs["nuts_sampler"] == "pymc_normality"
    assert distance(idata["posterior"]["x"], stats.norm.cdf) < LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("kinked", ["laplace", "two scales", "asymmetric"])
def test_a_second_mode_is_sampled_among_hundreds_of_kinks(kinked):
    with pm.Model():
        pm.NormalMixture("x", w=[0.3, 0.7], mu=[0, 30], sigma=1, initval=0)
        if kinked == "asymmetric":
            pm.AsymmetricLaplace("b", mu=1.0, b=2.0, kappa=1.5, shape=250)
        else:
            pm.Laplace("b", 0, np.resize([1, 1 if kinked == "laplace" else 30], 300))
        fit = pmn.diagnose(**QUIET)._fit
    sampled = partition_posterior(fit, complete=True).normals
    assert sorted(round(normal.mean[0]) for normal in sampled) == [0, 30]
