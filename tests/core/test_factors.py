"""Sparse factors and the sparse normal, against dense linear algebra."""

from unittest.mock import Mock

import numpy as np
import pytest
import qdldl
from numpy.testing import assert_allclose
from scipy import sparse

from pymc_normality._core.factors import elimination, level
from pymc_normality._core.factors.elimination import Elimination
from pymc_normality._laplace.nested.sparse_normal import SparseNormal
from pymc_normality._model.structure.running_totals import differencing

RNG = np.random.default_rng(0)
LINE = np.eye(9, k=1)
PATTERNS = {
    "groups": np.zeros((30, 30)),
    "slopes": np.kron(np.eye(10), np.ones((3, 3))),
    "chain": np.eye(70, k=1),
    "crossed": np.block([[np.zeros((60, 60)), np.ones((60, 9))], [np.zeros((9, 69))]]),
    "grid": np.kron(LINE, np.eye(9)) + np.kron(np.eye(9), LINE),
    "scattered": RNG.random((80, 80)) < 0.05,
    "full": np.ones((12, 12)),
}


def matrices(name, count):
    """Diagonally dominant matrices of a pattern, and its lower triangle's rows and columns."""
    links = np.tril(PATTERNS[name] + PATTERNS[name].T, -1) > 0
    lower = RNG.uniform(-1, 1, (count, *links.shape)) * links
    full = lower + lower.mT
    full += np.eye(len(links)) * (0.5 + np.abs(full).sum(axis=1, keepdims=True))
    rows, columns = np.nonzero(links)
    diagonal = np.arange(len(links))
    return full, np.r_[diagonal, rows], np.r_[diagonal, columns]


@pytest.mark.parametrize("long", [1, elimination.LONG])
@pytest.mark.parametrize("dense_core", [True, False])
@pytest.mark.parametrize("name", PATTERNS)
def test_a_batch_of_factors_agrees_with_dense_inverses(monkeypatch, name, dense_core, long):
    monkeypatch.setattr(elimination, "LONG", long)
    monkeypatch.setattr(level, "LONG", long)
    full, rows, columns = matrices(name, 3)
    plan = elimination.Elimination(rows, columns, np.zeros(full.shape[1], bool))
    plan.dense_core = dense_core
    factors = plan.factor(full[:, rows, columns])
    identity = np.tile(np.eye(plan.size), (3, 1, 1))
    assert factors.positive.all()
    assert_allclose(factors.log_det, np.linalg.slogdet(full)[1])
    roots = factors.unwhiten(identity)
    assert_allclose(roots.mT @ roots, np.linalg.inv(full), atol=1e-12)
    assert_allclose(factors.whiten(identity), roots.mT, atol=1e-12)


@pytest.mark.parametrize("name", PATTERNS)
def test_an_indefinite_matrix_is_flagged_alone(name):
    full, rows, columns = matrices(name, 2)
    full[0, -1, -1] = -1
    with np.errstate(all="ignore"):
        plan = Elimination(rows, columns, np.zeros(full.shape[1], bool))
        assert plan.factor(full[:, rows, columns]).positive.tolist() == [False, True]


@pytest.mark.parametrize("dense_core", [True, False])
@pytest.mark.parametrize("held", [True, False])
def test_every_kind_of_factor_takes_the_absolute_value_of_a_negative_pivot(held, dense_core):
    full, rows, columns = matrices("grid", 1)
    full[0, -1] = full[0, :, -1] = 0
    full[0, -1, -1] = -3
    plan = Elimination(rows, columns, np.full(full.shape[1], held))
    plan.dense_core = dense_core
    factors = plan.factor(full[:, rows, columns])
    full[0, -1, -1] = 3
    identity = np.eye(plan.size)[None]
    assert not factors.positive[0]
    assert_allclose(factors.log_det, np.linalg.slogdet(full)[1])
    assert_allclose(factors.unwhiten(factors.whiten(identity)), np.linalg.inv(full), atol=1e-12)


def test_a_sparse_core_is_analysed_once_for_each_factor_in_use(monkeypatch):
    solver = Mock(side_effect=qdldl.Solver)
    monkeypatch.setattr(qdldl, "Solver", solver)
    full, rows, columns = matrices("grid", 5)
    full[2] = 0
    plan = Elimination(rows, columns, np.ones(full.shape[1], bool))
    plan.dense_core = False
    identity = np.eye(plan.size)[None]
    kept = plan.factor(full[:1, rows, columns])
    for matrix in full[1:]:
        factors = plan.factor(matrix[None, rows, columns])
        inverse = np.linalg.inv(matrix) if matrix.any() else np.nan
        assert_allclose(factors.unwhiten(factors.whiten(identity))[0], inverse, atol=1e-12)
        del factors
    assert_allclose(kept.unwhiten(kept.whiten(identity)), np.linalg.inv(full[:1]), atol=1e-12)
    assert solver.call_count == 2


@pytest.mark.parametrize("name", PATTERNS)
def test_a_sparse_normal_agrees_with_its_dense_covariance(name):
    precision = matrices(name, 1)[0][0]
    size = len(precision)
    factor = np.array([[2.0, 0], [1, 0.5]])
    slope = RNG.normal(size=(size, 2))
    basis = differencing((size,), 0 if name == "chain" else None)
    lower = sparse.csr_array(np.tril(precision))
    normal = SparseNormal(RNG.normal(size=size + 2), np.arange(2), factor, slope, lower, basis)
    carried = np.vstack([np.eye(2), slope]) @ factor
    covariance = carried @ carried.T
    covariance[2:, 2:] += basis @ np.linalg.inv(precision) @ basis.T
    assert_allclose(normal.dense().covariance, covariance, atol=1e-10)
    assert_allclose(normal.sd, np.sqrt(np.diag(covariance)))
    assert normal.log_volume == pytest.approx(np.linalg.slogdet(2 * np.pi * covariance)[1] / 2)
    z = RNG.normal(size=(3, size + 2))
    assert_allclose(normal.whiten(normal.points(z)), z, atol=1e-9)
    assert_allclose(normal.squared_distances(normal.points(z)), np.sum(z**2, axis=1))
