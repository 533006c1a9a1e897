"""Tests of homogeneity, on the tables of Eaves and Chang (1992), Section 5.2."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pymc_normality.priors import table_test

SMALL = [[0, 2], [2, 0]]
WIDE = [[0, 7, 0, 0, 0, 0, 0, 1, 1], [1, 1, 1, 1, 1, 1, 1, 0, 0], [0, 8, 0, 0, 0, 0, 0, 1, 1]]
POOLED = [[7, 2], [1, 6], [8, 2]]


@pytest.mark.parametrize(
    ("table", "added", "expected"),
    [
        (SMALL, 0, (5.54518, 4, np.nan)),
        (SMALL, 1 / 4, (3.68064, 3.2, 2.17251)),
        (SMALL, 1 / 2, (2.91103, 2.66667, 2.15858)),
        (WIDE, 0, (22.8223, 21.2540, np.nan)),
        (WIDE, 4 / 9, (11.9675, 11.7921, 9.43048)),
        (WIDE, 1 / 3, (13.0931, 13.0338, 10.0278)),
        (WIDE, 1 / 2, (11.5074, 11.2861, 9.15881)),
        (POOLED, 0, (9.36209, 9.04635, 6.54290)),
        (POOLED, 1 / 4, (8.73298, 8.48847, 6.50587)),
        (POOLED, 1 / 3, (8.54423, 8.31833, 6.47437)),
        (POOLED, 1 / 2, (8.19308, 7.99874, 6.39307)),
    ],
)
def test_against_recomputed_targets(table, added, expected):
    for counts in (table, pd.DataFrame(table).T):
        result = table_test(counts, added=added)
        assert_allclose([result.deviance, result.pearson, result.wald], expected, rtol=1e-5)


def test_p_values_against_scipy():
    table = np.random.default_rng(0).poisson(3, (4, 6))
    p_values = table_test(table).p_values
    for name, kind in [("pearson", "pearson"), ("deviance", "log-likelihood")]:
        assert_allclose(p_values[name], stats.chi2_contingency(table + 0.5, lambda_=kind).pvalue)
    assert_allclose(table_test(SMALL, added=0.25).p_values["wald"], 0.140497, rtol=1e-5)


def test_printout_withholds_an_undefined_test():
    assert "Wald     undefined: a cell is empty" in repr(table_test(SMALL, added=0))


@pytest.mark.parametrize(
    ("table", "added", "message"),
    [
        ([[1, 2]], 0.5, "two or more"),
        ([[1, 2], [3, -1]], 0.5, "counts"),
        ([[1, 2], [3, np.nan]], 0.5, "nan"),
        ([[1, 0], [3, 0]], 0, "Column 1"),
        (SMALL, -1, "added"),
    ],
)
def test_bad_input(table, added, message):
    with pytest.raises(ValueError, match=message):
        table_test(table, added=added)
