"""The passes give the values of the recorded tape, and of SciPy, for less work."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_normality._model.graphs.model_graphs import ModelGraphs
from pymc_normality._model.posterior import Posterior
from pymc_normality._tape.function import GraphFunction, joined
from pymc_normality._tape.passes import tiling
from pymc_normality._tape.passes.base import Program
from pymc_normality._tape.passes.pipeline import OptimizedReplay
from pymc_normality._tape.replay import Replay

ROWS = 3000
RNG = np.random.default_rng(0)
FACTORS = RNG.integers(0, 2, (ROWS, 2)).astype(float)  # a design with four distinct rows
MEASURES = RNG.normal(size=(ROWS, 2))  # one with no two rows equal
LEVELS = RNG.integers(0, 6, ROWS)
COUNTS = RNG.poisson(3, ROWS)


# Each of these adds a regression on x to the open model, and returns its log density by SciPy.
def ordinal(x):
    cuts = pm.Flat("cuts", shape=5, initval=np.arange(5.0))  # nothing keeps them in order
    pm.OrderedLogistic("y", eta=x @ pm.Flat("b", shape=2), cutpoints=cuts, observed=LEVELS)

    def logp(point):
        below = special.expit(np.r_[-np.inf, point[:5], np.inf] - (x @ point[5:])[:, None])
        p = np.diff(below)
        return np.log(p[np.arange(ROWS), LEVELS]).sum() if (p >= 0).all() else -np.inf

    return logp


def softmax(x):
    eta = pt.concatenate([pt.zeros((ROWS, 1)), x @ pm.Flat("b", shape=(2, 5))], axis=1)
    pm.Categorical("y", p=pm.math.softmax(eta, axis=1), observed=LEVELS)

    def logp(point):
        logs = special.log_softmax(np.c_[np.zeros(ROWS), x @ point.reshape(2, 5)], axis=1)
        return logs[np.arange(ROWS), LEVELS].sum()

    return logp


def counts(x):
    mu = pt.exp(x @ pm.Flat("b", shape=2) + pm.Flat("level", shape=6)[LEVELS])
    pm.NegativeBinomial("y", mu=mu, alpha=pm.Flat("alpha", initval=1.5), observed=COUNTS)

    def logp(point):
        mu = np.exp(x @ point[:2] + point[2:8][LEVELS])
        alpha = point[8]
        total = stats.nbinom.logpmf(COUNTS, alpha, alpha / (alpha + mu)).sum()
        return total if alpha > 0 else -np.inf

    return logp


@pytest.mark.slow
@pytest.mark.parametrize("build", [ordinal, softmax, counts])
@pytest.mark.parametrize(("x", "share"), [(FACTORS, 0.05), (MEASURES, 0.65)], ids=["few", "many"])
def test_long_tables_against_scipy(build, x, share):
    with pm.Model() as model:
        logp = build(x)
    posterior = Posterior(ModelGraphs(model))
    density = posterior.density()
    points = posterior.initial_point + np.random.default_rng(1).normal(size=(24, density.size))
    with np.errstate(all="ignore"):
        expected = np.array([logp(point) for point in points])
    inside = np.isfinite(expected)
    assert inside.any() and inside.all() == (build is softmax)
    np.testing.assert_allclose(density.logp(points), expected, rtol=1e-11)

    point = points[inside][0]
    moves = 1e-6 * np.eye(density.size)
    slopes = [(logp(point + move) - logp(point - move)) / 2e-6 for move in moves]
    np.testing.assert_allclose(density.gradient(point[None])[0], slopes, rtol=1e-5, atol=1e-3)
    for function in posterior.recordings[density]:
        assert function.cost < share * Replay(function.tape, function.outputs).cost


def both_ways(theta, outputs, size):
    """Return the outputs' function as it was recorded, and after all the passes."""
    recorded = GraphFunction([theta], outputs, "numpy").on_numpy([np.ones(size)], {})
    with np.errstate(all="ignore"):
        return recorded, OptimizedReplay(Program(recorded.tape, recorded.outputs))


def test_tiles(monkeypatch):
    monkeypatch.setattr(tiling, "TILE", 700)
    monkeypatch.setattr(tiling, "VERY_LONG", 1000)
    theta = pt.vector(shape=(2000,))
    groups = np.arange(ROWS) % 2000
    eta = theta[groups] * MEASURES[:, 0] + theta[0] * MEASURES[:, 1]
    eta = pt.tanh(eta - eta.mean())[np.argsort(MEASURES[:, 0])] + eta / eta.max()
    total = pm.logp(pm.Poisson.dist(pt.exp(eta)), COUNTS).sum() - (pt.sin(theta) ** 2).sum()
    recorded, replay = both_ways(theta, [total, pytensor.grad(total, theta), eta > 0], 2000)
    assert len(tiling.tiled(replay.optimized).steps) < len(replay.optimized.steps)
    points = np.random.default_rng(1).normal(size=(3, 2000))
    np.testing.assert_allclose(joined(replay(points)), joined(recorded(points)), rtol=1e-10)


def test_guards_still_fire():
    theta = pt.vector(shape=(2,))
    mu = pt.exp(theta[0] * MEASURES[:, 0]) * theta[1]
    recorded, replay = both_ways(theta, [pm.logp(pm.Poisson.dist(mu), 0 * COUNTS).sum()], 2)
    points = np.array([[1, 1], [1, 0], [1, -1], [1e4, 1], [np.nan, 1]])
    np.testing.assert_array_equal(replay(points)[0][1:3], [0, -np.inf])
    np.testing.assert_allclose(replay(points)[0], recorded(points)[0], rtol=1e-12)


def test_factors_that_overflow_apart():
    theta = pt.vector(shape=(1,))
    _, replay = both_ways(theta, [((theta * MEASURES[:, 0] + 1) / theta).sum() ** 2], 1)
    np.testing.assert_allclose(replay(np.array([[1e307]]))[0], MEASURES[:, 0].sum() ** 2)


def random_table(rng, theta, depth):
    """Return an expression of shape (300, 4), in data with few and with many distinct values."""
    few = rng.integers(0, 3, (300, 4))
    rows = np.arange(300)
    if not depth:
        data = few if rng.random() < 0.7 else rng.normal(size=(300, 4))
        return [
            lambda: theta[few[:, :1]] + theta[4:8],
            lambda: data[:, :2].astype(float) @ theta.reshape((2, 4)),
            lambda: (theta.reshape((4, 2)) @ data[:, :2].T.astype(float)).T,
            lambda: theta[3] * data,
        ][rng.integers(4)]()
    a = random_table(rng, theta, depth - 1)
    return [
        lambda: pt.tanh(a) * random_table(rng, theta, depth - 1),
        lambda: a / theta[0] - random_table(rng, theta, 0),
        lambda: pt.switch(few > 0, a, pt.sin(a)),
        lambda: pt.switch(pt.eq(a, 0), 1.0, pt.cos(a)),
        lambda: pt.special.softmax(a, axis=int(rng.integers(2))),
        lambda: pt.cumsum(a, axis=1) - a.max(axis=1, keepdims=True),
        lambda: a - a.mean(axis=int(rng.integers(2)), keepdims=True),
        lambda: pt.concatenate([pt.ones((300, 1)), pt.diff(a, axis=1)], axis=1),
        lambda: pt.sin(a)[rows, few[:, 0]][:, None] * theta[:4],
        lambda: pt.set_subtensor(pt.zeros((300, 4))[:, 1], a[::-1, 2]) + theta[1],
        lambda: pt.inc_subtensor(a[few[:, 1], 0], theta[2]),
        lambda: pt.sigmoid(a)[few[:, 2]] ** 2,
    ][rng.integers(12)]()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(25))
def test_random_graphs_against_the_recorded_tape(seed):
    rng = np.random.default_rng(seed)
    theta = pt.vector(shape=(8,))
    table = random_table(rng, theta, 3)
    total = table[np.arange(300), rng.integers(0, 4, 300)].sum() if seed % 2 else (table**2).sum()
    outputs = [total, pytensor.grad(total, theta)]
    if seed % 5 == 0:
        outputs.append(table)
    recorded, replay = both_ways(theta, outputs, 8)
    points = np.r_[rng.normal(size=(3, 8)), [[1, 0, 0, 0, 0, 0, 0, 0]]]
    expected = joined(recorded(points))
    np.testing.assert_allclose(joined(replay(points)), expected, rtol=1e-9, atol=1e-9)
