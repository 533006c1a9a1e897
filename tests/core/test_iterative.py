"""Iterative factors, against dense linear algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from pymc_normality._core.factors import iterative, lanczos
from pymc_normality._core.factors.elimination import Elimination
from pymc_normality._core.factors.iterative import IterativeElimination, cheapest_plan
from pymc_normality._laplace.nested.sparse_normal import SparseNormal


def crossed(levels, rows, prior=3.0, seed=0):
    """The precision of crossed intercepts with so many levels, as a sparse matrix."""
    rng = np.random.default_rng(seed)
    design = sparse.hstack(
        [sparse.eye_array(n, format="csr")[rng.integers(n, size=rows)] for n in levels]
    )
    return sparse.csr_array(design.T @ design + prior * sparse.eye_array(sum(levels)))


def pattern(matrix):
    """The arguments of a plan, and the entries of a batch of one."""
    below = sparse.tril(matrix, -1, "coo")
    rows, columns = (np.r_[np.arange(matrix.shape[0]), x] for x in (below.row, below.col))
    held = np.zeros(matrix.shape[0], bool)
    return (rows, columns, held), np.r_[matrix.diagonal(), below.data][None]


def plan_and_entries(matrix):
    arguments, entries = pattern(matrix)
    return IterativeElimination(Elimination(*arguments), *arguments), entries


@pytest.mark.parametrize("levels", [(90, 60), (40, 90, 3), (70, 70, 30)])
def test_solves_agree_with_the_dense_inverse(levels):
    matrix = crossed(levels, 900)
    plan, entries = plan_and_entries(matrix)
    assert plan.core.size == sum(levels) - max(levels)
    factors = plan.factor(entries)
    identity = np.eye(plan.size)[None]
    [roots] = factors.unwhiten(identity)
    assert factors.positive[0]
    assert_allclose(roots.T @ roots, np.linalg.inv(matrix.toarray()), atol=1e-5)
    assert_allclose(factors.whiten(identity)[0], roots.T, atol=1e-5)
    assert_allclose(factors.standardise(roots[-1:]), identity[0, -1:], atol=1e-4)


def test_the_log_determinant_is_unbiased_and_knows_its_error(monkeypatch):
    monkeypatch.setattr(iterative, "MAX_DIRECT_WORK", 0)
    scores = []
    for seed in range(20):
        matrix = crossed((90, 60), 900, seed=seed)
        plan, entries = plan_and_entries(matrix)
        factors = plan.precise.factor(entries)
        error = factors.log_det[0] - np.linalg.slogdet(matrix.toarray())[1]
        assert abs(error) < 0.5
        scores.append(error / factors.cores[0].log_det_error)
    assert np.abs(scores).max() < 3


def test_an_indefinite_matrix_is_flagged():
    matrix = crossed((90, 60), 900, prior=-0.5)  # the two factors can shift against each other
    plan, entries = plan_and_entries(matrix)
    assert not plan.factor(entries).positive[0]


def test_what_does_not_converge_is_no_number(monkeypatch):
    monkeypatch.setattr(lanczos, "MAX_STEPS", 2)
    plan, entries = plan_and_entries(crossed((90, 60), 900))
    factors = plan.factor(entries)
    assert np.isnan(factors.log_det[0]) and not factors.positive[0]
    assert np.isnan(factors.unwhiten(np.ones((1, 1, plan.size)))).any()


def test_only_a_pattern_that_fills_in_is_iterative():
    line = sparse.eye_array(60, k=1) + sparse.eye_array(60, k=-1) + sparse.eye_array(60)
    pupils = sparse.kron(sparse.eye_array(800), np.ones((4, 4)))
    for matrix in (sparse.kronsum(line, line), pupils, crossed((3000, 20), 9000)):
        assert type(cheapest_plan(*pattern(matrix)[0])) is Elimination
    assert type(cheapest_plan(*pattern(crossed((1500, 1500), 9000))[0])) is IterativeElimination


def test_a_normal_whose_factor_cannot_be_afforded(monkeypatch):
    monkeypatch.setattr(iterative, "MAX_DIRECT_WORK", 1e6)
    matrix = crossed((900, 700, 4), 9000)
    size = matrix.shape[0]
    lower, basis = sparse.tril(matrix, format="csr"), sparse.eye_array(size, format="csr")
    normal = SparseNormal(
        np.zeros(size + 1), np.arange(1), np.eye(1), np.zeros((size, 1)), lower, basis
    )
    assert isinstance(normal._cholesky, iterative.IterativeCholesky)
    errors = normal.sd[1:] / np.sqrt(np.diag(np.linalg.inv(matrix.toarray()))) - 1
    assert np.abs(errors).max() < 0.04 and errors.std() < 0.01
    assert np.abs(errors[-4:]).max() < 1e-4  # the four are tied to all the others
    z = np.random.default_rng(0).standard_normal((3, size + 1))
    assert_allclose(normal.whiten(normal.points(z)), z, atol=1e-3)
    assert_allclose(normal.squared_distances(normal.points(z)), np.sum(z**2, axis=1), rtol=1e-5)
