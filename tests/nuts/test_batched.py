"""The batched sampler, its mass matrix and its record, against known laws."""

import numpy as np
import pytest
from scipy import stats

from pymc_normality._core.mixing import convergence
from pymc_normality._nuts.batched import BatchedNuts, Transitions, _checkpoint_tables
from pymc_normality._nuts.metric import Metric, fit_metric
from pymc_normality._nuts.run import NutsRun

CHAINS = 3000


def skewed(x):
    """The log of a Gamma(2) variable, and a normal whose spread is four times as large."""
    a, b = x.T
    return 2 * a - np.exp(a) - b**2 / 32, np.column_stack([2 - np.exp(a), -b / 16])


def half_normal(x):
    return np.where(x[:, 0] > 0, -(x[:, 0] ** 2) / 2, -np.inf), -x


def transitions(density, starts, step, count, max_depth=10, leaf_depth=0):
    """The first ``count`` transitions of each chain."""
    nuts = BatchedNuts(
        density, starts, np.full(len(starts), step), max_depth, np.random.default_rng(1), leaf_depth
    )
    made = np.zeros(len(starts), int)
    parts = []
    with np.errstate(all="ignore"):
        while nuts.running:
            if done := nuts.grow():
                parts.append(done)
                made[done.chains] += 1
                nuts.stop(np.flatnonzero(made == count))
    return Transitions.joined(parts)


@pytest.mark.parametrize(
    ("step", "max_depth", "leaf_depth"), [(0.9, 10, 0), (0.4, 10, 2), (0.8, 2, 0), (0.8, 4, 3)]
)
def test_exact_draws_stay_exact(step, max_depth, leaf_depth):
    """With long steps, so that a wrong weight of a leaf or a one-sided stopping rule would show."""
    rng = np.random.default_rng(0)
    starts = np.column_stack([np.log(rng.gamma(2, size=CHAINS)), rng.normal(0, 4, CHAINS)])
    done = transitions(skewed, starts, step, 8, max_depth, leaf_depth)
    last = done.points[7::8]
    assert stats.kstest(np.exp(last[:, 0]), stats.gamma(2).cdf).pvalue > 0.001
    assert stats.kstest(last[:, 1], stats.norm(0, 4).cdf).pvalue > 0.001
    assert np.abs(np.corrcoef(last[:, 0], starts[:, 0])[0, 1]) < 0.2
    assert done.stats["logp"] == pytest.approx(skewed(done.points)[0])
    assert done.gradients == pytest.approx(skewed(done.points)[1])
    assert done.stats["n_steps"].max() < 2**max_depth
    # The kinetic energy of two coordinates is exponential.
    kinetic = (done.stats["energy"] + done.stats["logp"])[7::8]
    assert stats.kstest(kinetic, stats.expon.cdf).pvalue > 0.001


@pytest.mark.parametrize("leaf_depth", [0, 2])
def test_a_wall_diverges_and_leaves_the_law_as_it_is(leaf_depth):
    starts = np.abs(np.random.default_rng(0).standard_normal((CHAINS, 1)))
    done = transitions(half_normal, starts, 0.3, 6, leaf_depth=leaf_depth)
    assert stats.kstest(done.points[5::6, 0], stats.halfnorm.cdf).pvalue > 0.001
    assert done.stats["diverging"].mean() > 0.2


def test_a_trajectory_of_a_normal_ends_after_half_a_period():
    starts = np.random.default_rng(0).standard_normal((20, 500))
    done = transitions(lambda x: (-np.sum(x**2, axis=1) / 2, -x), starts, 0.14, 3)
    assert set(done.stats["n_steps"]) == {31}  # the first whole tree that is longer than π


def test_each_leaf_is_compared_with_the_start_of_every_subtree_that_it_ends():
    slots, checks = _checkpoint_tables(7)
    kept = {}
    for leaf in range(64):
        kept[slots[leaf]] = leaf
        starts = {leaf + 1 - size for size in 2 ** np.arange(1, 7) if (leaf + 1) % size == 0}
        assert {kept[slot] for slot in np.flatnonzero(checks[leaf])} == starts


@pytest.mark.parametrize("size", [12, 600])
def test_the_metric_whitens_a_normal_with_a_long_and_a_thin_direction(size):
    rng = np.random.default_rng(0)
    directions = np.linalg.qr(rng.standard_normal((size, 2)))[0]
    truth = Metric(
        rng.normal(size=size), rng.lognormal(0, 3, size), directions, np.array([40, 0.05])
    )
    white = rng.standard_normal((400, size))
    previous = Metric.diagonal(np.zeros(size), np.ones(size))
    fitted = fit_metric(truth.unwhiten(white), truth.push_forward(-white), previous)

    def condition(metric):
        return np.linalg.cond(
            metric.whiten(truth.unwhiten(np.eye(size)) - truth.centre + metric.centre)
        )

    assert condition(Metric.diagonal(fitted.centre, fitted.scales)) > 100
    assert condition(fitted) < (2 if size < 400 else 20)
    np.testing.assert_allclose(fitted.whiten(fitted.unwhiten(white)), white, atol=1e-8)


def test_the_metric_finds_no_direction_in_noise():
    rng = np.random.default_rng(0)
    points = rng.logistic(size=(200, 1000))
    unit = Metric.diagonal(np.zeros(1000), np.ones(1000))
    assert fit_metric(points, -np.tanh(points / 2), unit).anisotropy < 1.5


def run_of(points):
    return NutsRun(points, {"diverging": np.zeros(points.shape[:2], bool), "logp": points[..., 0]})


def test_a_short_chain_that_is_elsewhere_shows_in_the_effective_size():
    points = np.random.default_rng(0).standard_normal((32, 125, 1))
    assert convergence(run_of(points).regrouped(4, 1000).points)["ess_bulk"] > 3000
    points[5] += 10
    assert convergence(run_of(points).regrouped(4, 1000).points)["ess_tail"] < 100


def test_chains_that_all_move_the_same_way_have_drifted():
    points = np.random.default_rng(0).standard_normal((64, 60, 50))
    assert not run_of(points).has_drifted
    points[..., 17] += np.exp(-np.arange(60) / 10)
    assert convergence(run_of(points).regrouped(4, 960).points)["r_hat"].max() < 1.01
    assert run_of(points).has_drifted
