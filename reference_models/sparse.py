"""Models that are written both with a sparse matrix and with a dense one. The data are simulated.

Each takes ``is_sparse``, and has the same log density either way.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.sparse as ps
import pytensor.tensor as pt
from scipy import sparse

TWINS: dict[str, Callable[[bool], Any]] = {}


def twin(build: Callable[[bool], Any]) -> Callable[[bool], Any]:
    TWINS[build.__name__] = build
    return build


def lattice(side: int) -> sparse.csr_matrix:
    """Return the adjacency matrix of a square grid, of shape (side**2, side**2)."""
    path = sparse.diags([1.0, 1.0], [-1, 1], (side, side))
    return sparse.csr_matrix(sparse.kronsum(path, path))


def indicators(groups: np.ndarray, count: int) -> sparse.csr_matrix:
    """Return the matrix of shape (rows, count) with a one at each row's group."""
    rows = np.arange(groups.size)
    return sparse.csr_matrix((np.ones(groups.size), (rows, groups)), (groups.size, count))


def _field(rng: np.random.Generator, neighbours: sparse.csr_matrix) -> np.ndarray:
    """Draw from a conditional autoregression with a dependence of 0.9."""
    dense = neighbours.toarray()
    covariance = np.linalg.inv(np.diag(dense.sum(1)) - 0.9 * dense)
    return np.linalg.cholesky(covariance) @ rng.normal(size=len(dense))


@twin
def car(is_sparse: bool) -> pm.Model:
    """Counts on a grid of 36 areas, with PyMC's CAR prior."""
    rng = np.random.default_rng(14)
    neighbours = lattice(6)
    y = rng.poisson(np.exp(1 + _field(rng, neighbours)))
    with pm.Model() as model:
        matrix = neighbours if is_sparse else neighbours.toarray()
        u = pm.CAR("u", np.zeros(36), matrix, pm.Beta("rho", 2, 1), pm.Gamma("tau", 2, 2), shape=36)
        pm.Poisson("y", pt.exp(pm.Normal("mu", 0, 2) + u), observed=y)
    return model


@twin
def one_grouping(is_sparse: bool) -> pm.Model:
    """Counts in 40 groups, whose centred intercepts go through a design matrix."""
    rng = np.random.default_rng(13)
    design = indicators(np.repeat(np.arange(40), 5), 40)
    y = rng.poisson(np.exp(design @ rng.normal(0.5, 0.8, 40)))
    with pm.Model() as model:
        u = pm.Normal("u", 0, pm.HalfNormal("sd"), shape=(40, 1))
        by_row = ps.structured_dot(design, u) if is_sparse else design.toarray() @ u
        pm.Poisson("y", pt.exp(pm.Normal("mu", 0, 2) + by_row[:, 0]), observed=y)
    return model


@twin
def multiple_membership(is_sparse: bool) -> pm.Model:
    """1,500 pupils, each with three of 150 teachers; the scale multiplies the product."""
    rng = np.random.default_rng(1)
    shares = sum(indicators(rng.integers(150, size=1500), 150) for _ in range(3)) / 3
    y = rng.normal(shares @ rng.normal(0, 1, 150), 0.7)
    with pm.Model() as model:
        z = pm.Normal("z", shape=150)
        if is_sparse:
            by_pupil = ps.dot(z, pm.Data("shares", sparse.csc_matrix(shares.T)))
        else:
            by_pupil = z @ pm.Data("shares", shares.T.toarray())
        mean = pm.Normal("mu") + pm.HalfNormal("sd") * by_pupil
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y)
    return model


@twin
def moving_average(is_sparse: bool) -> pm.Model:
    """A spatial moving average on 49 areas, whose matrix ``sd * (I + rho * W)`` is unknown."""
    rng = np.random.default_rng(2)
    weights = lattice(7) / 4
    identity = sparse.identity(49, format="csr")
    y = rng.poisson(np.exp(2 + 0.5 * (identity + 0.6 * weights) @ rng.normal(size=49)))
    with pm.Model() as model:
        sd = pm.HalfNormal("sd")
        rho = pm.Beta("rho", 4, 4)
        z = pm.Normal("z", shape=(49, 1))
        if is_sparse:
            matrix = sd * (ps.as_sparse(identity) + rho * ps.as_sparse(weights))
            u = ps.structured_dot(matrix, z)
        else:
            u = (sd * (identity.toarray() + rho * weights.toarray())) @ z
        pm.Poisson("y", pt.exp(pm.Normal("mu", 0, 2) + u[:, 0]), observed=y)
    return model


@twin
def word_counts(is_sparse: bool) -> pm.Model:
    """A three-class regression on 40 rare features in 3,000 rows, with no hierarchy."""
    rng = np.random.default_rng(3)
    features = sparse.csr_matrix(rng.poisson(0.02, (3000, 40)).astype(float))
    utilities = features @ rng.normal(size=(40, 3)) + rng.gumbel(size=(3000, 3))
    with pm.Model() as model:
        beta = pm.Normal("beta", shape=(40, 3))
        logits = ps.dot(features, beta) if is_sparse else features.toarray() @ beta
        pm.Categorical("y", logit_p=logits, observed=utilities.argmax(1))
    return model


def bambi_crossed(is_sparse: bool) -> Any:
    """Bambi's model of intercepts and slopes for 40 subjects, and intercepts for 25 items."""
    import bambi as bmb

    rng = np.random.default_rng(4)
    subject, item = np.indices((40, 25)).reshape(2, -1)
    x = rng.normal(size=subject.size)
    by_subject = rng.normal(0, 0.6, (2, 40))[:, subject]
    y = rng.normal(by_subject[0] + (1 + by_subject[1]) * x + rng.normal(0, 0.5, 25)[item])
    rows = pd.DataFrame({"y": y, "x": x, "subject": subject, "item": item})
    before = bmb.config.SPARSE_DOT
    bmb.config.SPARSE_DOT = is_sparse
    try:
        model = bmb.Model("y ~ x + (x|subject) + (1|item)", rows)
        model.build()
    finally:
        bmb.config.SPARSE_DOT = before
    return model
