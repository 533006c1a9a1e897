"""Chosen elements of an output, against the whole of it."""

import numpy as np
import pytensor.tensor as pt
import pytest

from pymc_normality._core.budget import Budget, spending
from pymc_normality._tape.function import GraphFunction, joined
from pymc_normality._tape.selection import selected

ROWS = 5000
X = np.random.default_rng(0).normal(size=(ROWS, 3))
GROUPS = np.arange(ROWS) % 3
BY_ROW = {
    "product": lambda b: pt.exp(pt.dot(X, b) + b[0]),
    "sum": lambda b: (X * b).sum(axis=1),
    "gather": lambda b: pt.where(X[:, 0] > 0, b[GROUPS] * X[:, 1], b[2]),
    "matrix": lambda b: (b * X[:, :1]).T,
}


@pytest.mark.parametrize("name", [*BY_ROW, "running total"])
def test_against_all_rows(name):
    b = pt.vector("b", shape=(3,))
    graph = BY_ROW[name](b) if name in BY_ROW else pt.cumsum(pt.dot(X, b))
    function = GraphFunction([b], [b**2, graph], "numpy").bind([np.zeros(3)], {})
    places = np.array([1, 3, 700, ROWS + 2])
    with spending(Budget()) as whole:
        expected = joined(function(X[:200]))[:, places]
    with spending(Budget()) as part:
        assert selected(function, places)(X[:200]) == pytest.approx(expected)
    assert (part.spent < whole.spent / 10) == (name in BY_ROW)
