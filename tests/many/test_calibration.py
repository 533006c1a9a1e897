"""``calibrate``: right draws pass, wrong ones do not, and what cannot be simulated is named."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_normality as pmn
from pymc_normality._many.calibration import uniformity
from pymc_normality._many.sampling import SamplingJob


@pytest.fixture(scope="module")
def model():
    with pm.Model(coords={"arm": ["a", "$b$"]}) as model:
        mean = pm.Normal("mean", 0, 2, dims="arm")
        pm.Deterministic("gap", mean[1] - mean[0])
        pm.Normal("y", mean, observed=np.zeros((3, 2)))
    return model


@pytest.fixture(scope="module")
def found(model):
    return pmn.calibrate(model, 100, random_seed=0, progressbar=False)


def test_ranks_are_the_exact_posteriors_at_the_truth(found):
    assert found.ranks["mean"].dims == found.truth["mean"].dims == ("simulation", "arm")
    centres = found.fits[["mean[a]_mean", "mean[$b$]_mean"]].to_numpy()
    exact = stats.norm.cdf(found.truth["mean"], centres, (3 + 1 / 4) ** -0.5)
    assert found.ranks["mean"].values == pytest.approx(exact, abs=0.05)
    assert stats.kstest(found.truth["mean"].values.ravel(), stats.norm(0, 2).cdf).pvalue > 0.01
    summary = found.summary()
    assert list(summary.index) == ["mean[a]", "mean[$b$]"] and summary["calibrated"].all()
    assert summary["coverage"].values == pytest.approx([0.95, 0.95], abs=0.06)
    assert "Every scalar is calibrated" in repr(found) and "adequate for 100.0%" in repr(found)


def test_the_bands_hold_a_uniform_sample_as_often_as_they_say():
    lower, upper = uniformity.bands(200, 0.1)
    samples = np.random.default_rng(0).random((5000, 200))
    counts = np.array([uniformity.counts_below(x) for x in samples])
    share = ((lower <= counts) & (counts <= upper)).all(axis=1).mean()
    assert share == pytest.approx(0.9, abs=0.015)
    assert uniformity.probability_within(200, lower, upper) == pytest.approx(share, abs=0.015)


@pytest.mark.slow
def test_the_normal_of_a_skewed_posterior_fails_where_corrected_draws_pass():
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 0.7, 3), observed=0)
    normal, right = (
        pmn.calibrate(model, 300, method=method, random_seed=0, progressbar=False)
        for method in ("laplace", "auto")
    )
    assert right.summary()["calibrated"].all() and set(right.fits["method"]) == {"corrected"}
    assert not normal.summary()["calibrated"].any() and "Not calibrated: rate" in repr(normal)
    assert normal.plot().axes[0].get_title() == "rate: not calibrated"
    plt.close("all")


def test_draws_that_are_too_narrow_are_caught(model, monkeypatch):
    points = SamplingJob._points

    def narrowed(job, screen):
        x, ess = points(job, screen)
        return x - 0.7 * (x - x.mean(axis=0)) * [1, 0], ess

    monkeypatch.setattr(SamplingJob, "_points", narrowed)
    summary = pmn.calibrate(model, 60, random_seed=0, progressbar=False).summary()
    assert list(summary["calibrated"]) == [False, True] and summary["coverage"].iloc[0] < 0.6


def test_failed_fits_are_counted(model, monkeypatch):
    row_of_screen = SamplingJob._row_of_screen

    def failing(job, task, screen):
        return row_of_screen(job, task, screen) if task.position % 3 else {"error": "Unlucky"}

    monkeypatch.setattr(SamplingJob, "_row_of_screen", failing)
    found = pmn.calibrate(model, 9, var_names="gap", random_seed=0)
    assert found.failed == 3 and list(found.summary().loc["gap", ["fitted", "failed"]]) == [6, 3]
    assert found.ranks["gap"].isnull().sum() == 3 and found.truth["gap"].notnull().all()
    assert "of which 3 failed" in repr(found) and "Unlucky" in repr(found)

    none = pmn.calibrate(model, 1, random_seed=0)
    assert not none.summary()["calibrated"].any() and "No simulation has draws" in repr(none)


def test_counts_beyond_floating_point_are_failures():
    with pm.Model() as model:
        pm.Poisson("y", pm.math.exp(pm.Normal("log_rate", 36, 0.1)), observed=0)
    found = pmn.calibrate(model, 2, random_seed=0)
    assert found.failed == 2 and "'y' has a count of" in found.fits["error"][0]


def test_threads_and_pickles(model):
    here = pmn.calibrate(model, 8, random_seed=1)
    with ThreadPoolExecutor(2) as pool:
        there = pickle.loads(pickle.dumps(pmn.calibrate(model, 8, executor=pool, random_seed=1)))
    assert there.ranks.equals(here.ranks) and there.fits.equals(here.fits)
    assert repr(there) == repr(here) and [x.name for x in model.data_vars] == []


def test_the_plot_shows_the_ranks_and_keeps_labels_as_text(found):
    figure = found.plot()
    figure.canvas.draw()
    assert [ax.get_title() for ax in figure.axes] == ["mean[a]", r"mean[\$b\$]"]
    places, gaps = figure.axes[0].lines[-1].get_data()
    assert gaps == pytest.approx((found.ranks["mean"].values[:, :1] <= places).mean(0) - places)
    assert len(found.plot("mean[a]").axes) == 1
    plt.close("all")


@pytest.mark.slow
def test_an_ordering_is_simulated_as_the_density_has_it():
    with pm.Model() as model:
        ordered = pm.distributions.transforms.ordered
        means = pm.Normal("means", [0, 1], shape=2, transform=ordered, initval=[0, 1])
        pm.Normal("y", means, 0.02, observed=np.zeros(2))
    found = pmn.calibrate(model, 60, random_seed=0, progressbar=False)
    gaps = np.diff(found.truth["means"].values)[:, 0]
    assert stats.kstest(gaps, stats.truncnorm(-(0.5**0.5), np.inf, 1, 2**0.5).cdf).pvalue > 0.01
    assert found.summary()["calibrated"].all() and not found.failed


def test_ties_are_broken_at_random():
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Deterministic("positive", x > 0)
        pm.Normal("y", x, 0.1, observed=0.0)
    ranks = pmn.calibrate(model, 50, var_names="positive", random_seed=0).ranks["positive"]
    assert stats.kstest(ranks, "uniform").pvalue > 0.01


def with_likelihood(x):
    pm.Normal("y", x, observed=0.0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: with_likelihood(pm.Flat("slope")), "flat prior of 'slope'"),
        (lambda: with_likelihood(pm.HalfFlat("scale")), "flat prior of 'scale'"),
        (lambda: with_likelihood(pm.Potential("pull", -(pm.Normal("x") ** 2))), "Potential 'pull'"),
        (
            lambda: pm.Normal("y", pm.Normal("x"), observed=[0.0], total_size=9),
            "total_size= makes 'y'",
        ),
        (lambda: pm.Normal("x"), "no observed variable"),
        (
            lambda: pm.CustomDist(
                "own", pm.Normal("x"), logp=lambda y, x: -abs(y - x), observed=0.0
            ),
            "'own' cannot be drawn",
        ),
    ],
)
def test_what_cannot_be_simulated_is_named(build, message):
    with pm.Model():
        build()
        with pytest.raises(pmn.NormalityError, match=message):
            pmn.calibrate()


def test_faults_of_the_call_are_raised_at_once(model):
    with pytest.raises(ValueError, match="simulations must be at least 1"):
        pmn.calibrate(model, 0)
    with pytest.raises(ValueError, match="method must be one of"):
        pmn.calibrate(model, method="normal")
    with pytest.raises(ValueError, match="'typo'"):
        pmn.calibrate(model, var_names="typo")
