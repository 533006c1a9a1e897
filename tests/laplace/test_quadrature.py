"""The quadrature of blocks, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import gammaln, logsumexp, ndtr

from pymc_normality._laplace.nested.quadrature import LATTICES, Partition, Rule

BLOCKS = Partition(np.array([1, 0, 2, 1, 2, 2]))  # of one, two and three effects
SINGLE = Partition(np.zeros(1, int))
SHAPE = 4.0
POOR_RULES = [Rule(1, width=1.5), Rule(2, 0.5, 1.5), Rule(5, 1.5), Rule.covering(7)]


def log_integrals(blocks, z, log_weights):
    """The log of each block's integral, ``(batch, blocks)``, of a density whose integral is one.

    Each effect is the whitened log of a gamma variable.
    """
    x = np.log(SHAPE) + z / SHAPE**0.5
    logs = SHAPE * x - np.exp(x) - gammaln(SHAPE) - np.log(SHAPE) / 2
    return logsumexp(blocks.sums(logs) + log_weights, axis=1)


def test_a_partition_with_its_blocks_out_of_order():
    assert BLOCKS.sizes.tolist() == [2, 1, 3, 2, 3, 3]
    assert BLOCKS.ranks.tolist() == [0, 0, 0, 1, 1, 2]
    assert BLOCKS.sums(np.arange(6.0)).tolist() == [1, 3, 11]
    assert Partition(np.array([1, 0])).sums(np.array([5.0, 7])).tolist() == [7, 5]


@pytest.mark.parametrize(("points", "error"), [(7, 1e-2), (13, 1e-3), (61, 1e-9)])
def test_a_single_effect_converges_quickly(points, error):
    lattice = Rule.covering(points).shifted(SINGLE, np.linspace(0, 1, 50)[:, None])
    assert_allclose(log_integrals(SINGLE, *lattice), 0, atol=error)


@pytest.mark.parametrize("rule", POOR_RULES)
def test_uniform_shifts_make_the_integral_unbiased(rule):
    shifts = np.random.default_rng(0).random((40_000, 6))
    integrals = np.exp(log_integrals(BLOCKS, *rule.shifted(BLOCKS, shifts)))
    assert_allclose(integrals.mean(axis=0), 1, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("rule", [Rule(3, 0.3), Rule(7, 1.0), Rule.covering(13)])
def test_lattices_through_draws_make_the_reciprocal_unbiased(rule):
    draws = np.log(np.random.default_rng(0).gamma(SHAPE, size=(40_000, 6)) / SHAPE) * SHAPE**0.5
    z, log_weights = rule.through(BLOCKS, draws)
    assert_allclose(z[:, 0], draws)
    assert_allclose(np.exp(-log_integrals(BLOCKS, z, log_weights)).mean(axis=0), 1, atol=0.02)


@pytest.mark.parametrize("points", LATTICES[2:])
def test_a_second_mode_at_the_covered_distance_is_counted(points):
    distance = points / 3
    z, log_weights = Rule.covering(points, distance).shifted(SINGLE, np.linspace(0, 1, 50)[:, None])
    integrals = np.sum(
        (stats.norm.pdf(z) + stats.norm.pdf(z, distance)) * np.exp(log_weights), axis=1
    )
    assert_allclose(integrals, 2, rtol=0.02)


@pytest.mark.parametrize("block_size", [1, 3])
def test_tabled_quantiles_are_those_of_shifts_that_hardly_differ(block_size):
    blocks = Partition(np.arange(300) // block_size)
    shifts = np.random.default_rng(0).random((4, 300))
    rule = Rule.covering(7)
    exact, tabled = (ndtr(f(blocks, shifts)) for f in (rule._quantiles, rule._tabled_quantiles))
    assert np.abs((tabled - exact + 0.5) % 1 - 0.5).max() < 1e-4
