"""Each unit's predictive density against closed forms, quadrature and brute-force refits."""

import numpy as np
import pytest

import pymc_normality as pmn
from tests.loo import cases


def pointwise(result):
    return result.loo_i if hasattr(result, "loo_i") else result.elpd_i


@pytest.mark.parametrize(
    "case",
    [cases.nested, cases.walk_by_stretch, cases.outlier, cases.binary_by_cluster, cases.two_modes],
)
def test_each_unit_is_within_a_tenth_of_the_truth(case):
    model, groups, truth = case()
    result = pmn.loo(model, groups, random_seed=1, progressbar=False)
    np.testing.assert_allclose(np.ravel(pointwise(result)), truth, atol=0.1)
    assert result.pareto_k.max() <= result.good_k and not result.warning
