"""Variable elimination, against the sum over all joint states and the forward algorithm."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

from pymc_normality._core.factor_graph.factors import Factors, joint_states, strides_of
from pymc_normality._core.factor_graph.messages import Messages, floored
from pymc_normality._core.factor_graph.order import TooManyStatesError
from pymc_normality._core.factor_graph.plan import plan_elimination


def graph(scopes, counts, limit=2**14):
    """The factors of these scopes with their entries one after another, and their plan."""
    factors, length = [], 0
    for scope in scopes:
        scope = np.array(scope, int)
        factors.append(Factors(scope[None], strides_of(counts[scope])[None], np.array([length])))
        length += counts[scope].prod()
    return factors, length, plan_elimination(factors, length, counts, limit, np.inf)


def random_graph(seed):
    rng = np.random.default_rng(seed)
    counts = rng.integers(1, 4, 7)
    scopes = [rng.permutation(7)[: rng.integers(4)] for _ in range(rng.integers(2, 9))]
    factors, length, plan = graph(scopes, counts)
    entries = np.where(rng.random((2, length)) < 0.05, -np.inf, rng.normal(size=(2, length)))
    states = joint_states(counts).T
    positions = np.hstack([x.offsets + states[:, x.scopes[0]] @ x.strides.T for x in factors])
    return plan, entries, states, positions


@pytest.mark.parametrize("seed", range(25))
def test_sums_marginals_and_probabilities_are_those_of_brute_force(seed):
    plan, entries, states, positions = random_graph(seed)
    joint = entries[:, positions].sum(axis=2)
    messages = Messages(plan, floored(entries))
    assert_allclose(messages.log_sum(), logsumexp(joint, axis=1))
    for point in np.flatnonzero(np.isfinite(joint).any(axis=1)):
        probabilities = np.exp(joint[point] - logsumexp(joint[point]))
        weights = probabilities.repeat(positions.shape[1])
        marginals = np.bincount(positions.ravel(), weights, entries.shape[1])
        assert_allclose(np.exp(messages.log_marginals()[point]), marginals, atol=1e-12)
        alone = Messages(plan, floored(entries[point, None]))
        assert_allclose(np.exp(alone.log_probability(states)), probabilities, atol=1e-12)


def test_draws_have_the_joint_distribution():
    counts, rng = np.array([2, 3, 2, 2]), np.random.default_rng(0)
    _, length, plan = graph([(0, 1), (1, 2), (2, 3), (3, 0)], counts)
    entries = rng.normal(size=length)
    entries[0] = -np.inf
    draws = Messages(plan, np.tile(floored(entries), (20_000, 1))).draw(rng)
    seen = np.bincount(draws @ strides_of(counts), minlength=counts.prod())
    log_expected = Messages(plan, floored(entries[None])).log_probability(joint_states(counts).T)
    possible = np.isfinite(log_expected)
    assert not seen[~possible].any() and possible.sum() == 20
    assert stats.chisquare(seen[possible], 20_000 * np.exp(log_expected[possible])).pvalue > 0.001


def chain(length, states):
    links = np.c_[: length - 1, 1:length]
    strides = np.broadcast_to([states, 1], links.shape)
    factors = Factors(links, strides, states**2 * np.arange(length - 1))
    size = states**2 * (length - 1)
    return plan_elimination([factors], size, np.full(length, states), 2**14, np.inf)


@pytest.mark.parametrize(("length", "states"), [(500, 2), (37, 4), (20, 40)])
def test_a_chain_is_summed_as_by_the_forward_algorithm(length, states):
    moves = 3 * np.random.default_rng(length).normal(size=(length - 1, states, states))
    forward = np.zeros(states)
    for move in moves:
        forward = logsumexp(forward[:, None] + move, axis=0)
    log_sum = Messages(chain(length, states), moves.reshape(1, -1)).log_sum()
    assert_allclose(log_sum, logsumexp(forward))


def test_a_chain_takes_work_in_line_with_its_length_in_few_steps():
    short, long = chain(1000, 3), chain(16_000, 3)
    assert long.entries < 17 * short.entries and len(long.steps) < 32
    assert chain(20, 40).entries <= 20 * 40**2  # many states are taken from the ends


def test_a_lattice_is_refused():
    sites = np.arange(400).reshape(20, 20)
    links = np.vstack([np.c_[x[:-1].ravel(), x[1:].ravel()] for x in (sites, sites.T)])
    with pytest.raises(TooManyStatesError):
        graph(links, np.full(400, 2))
