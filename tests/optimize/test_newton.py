"""Newton's method in independent pieces, and dense factors, against closed forms."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pymc_normality._core.factors.dense import DenseFactor
from pymc_normality._core.factors.elimination import Elimination
from pymc_normality._laplace.nested.quadrature import Partition
from pymc_normality._optimize.newton import NewtonOptions, newton

COUNTS = np.array([[1.0, 50, 4], [3, 2, 900]])


@dataclass
class Rates:
    """A ``Problem`` of fixed Poisson counts, with a flat prior on the free log of each rate."""

    pieces: np.ndarray | None

    def heights(self, fixed, free):
        terms = fixed * free - np.exp(free)
        if self.pieces is None:
            return terms.sum(axis=1, keepdims=True)
        return Partition(self.pieces).sums(terms)

    def expansion(self, fixed, free, last, reuse):
        slope = fixed - np.exp(free)
        plan = Elimination(np.arange(3), np.arange(3), np.zeros(3, bool))
        return self.heights(fixed, free).sum(axis=1), slope, slope, plan.factor(np.exp(free))


def solved(pieces, counts, start, **options):
    with np.errstate(all="ignore"):
        return newton(Rates(pieces), counts, start, NewtonOptions(1e-7, **options))


@pytest.mark.parametrize("pieces", [None, np.arange(3), np.array([1, 0, 1])])
def test_the_mode_and_laplaces_integral_from_starts_that_overshoot(pieces):
    state = solved(pieces, COUNTS, np.full(COUNTS.shape, -2.0))
    stirling = COUNTS * np.log(COUNTS) - COUNTS + np.log(2 * np.pi / COUNTS) / 2
    assert state.converged.all()
    assert_allclose(state.mode, np.log(COUNTS), atol=1e-10)
    assert_allclose(state.log_marginal, stirling.sum(axis=1))


def test_the_gain_of_one_piece_does_not_hide_the_loss_of_another():
    start = np.array([[-2.0, 12, 1], [1, 1, 1]])
    state = solved(np.arange(3), COUNTS, start, max_steps=1)
    problem = Rates(np.arange(3))
    assert (problem.heights(COUNTS, state.free) > problem.heights(COUNTS, start)).all()
    assert state.free[0, 1] == pytest.approx(11, abs=1e-3)  # its whole step


def test_a_piece_with_no_derivatives_does_not_stop_the_others():
    counts = COUNTS.copy()
    counts[0, 0] = np.nan
    state = solved(np.arange(3), counts, np.zeros(COUNTS.shape))
    assert state.converged.tolist() == [False, True]
    assert_allclose(state.free[0], [0, *np.log(COUNTS[0, 1:])], atol=1e-6)


@pytest.mark.parametrize("size", [1, 2, 5])
def test_many_small_matrices_are_factored_as_each_is_alone(size):
    halves = np.random.default_rng(0).normal(size=(40, size, size))
    hessians = halves @ halves.mT + np.linspace(-1, 1, 40)[:, None, None] * np.eye(size)
    hessians[0] = 0
    hessians[-1, 0, 0] = np.nan
    factors = DenseFactor.of(hessians)
    assert np.isnan(factors.roots[-1]).all() and not factors.positive[-1]
    for i, hessian in enumerate(hessians[:-1]):
        alone = DenseFactor.of(hessian[None])
        root = alone.roots[0]
        positive = alone.positive[0]
        upward = alone.upward[0]
        assert positive == factors.positive[i] == (np.linalg.eigvalsh(hessian)[0] > 0)
        assert_allclose(factors.roots[i], root, atol=1e-9)
        assert_allclose(np.abs(factors.upward[i]), np.abs(upward), atol=1e-9)
        if positive:
            assert_allclose(root @ root.T @ hessian, np.eye(size), atol=1e-9)
