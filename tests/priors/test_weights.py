"""The weights ω of the distinct rows of a design."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pymc_normality.priors import design_weights


@pytest.mark.slow
@pytest.mark.parametrize(
    ("counts", "columns", "expected"),
    [
        ([55, 157, 159, 16], 2, {0: 0.378218, 1: 0.747944, 2: 0.750885, 3: 0.122952}),
        (range(1, 7), 3, {0: 0.210884, 1: 0.372789, 3: 0.582313, 5: 0.693878}),
        ([2, 2, 2, 5, 5, 5, 5], 3, {0: 0.283981, 6: 0.537015}),
        (np.tile(np.arange(1, 11), 10_000), 200, {0: 3.64427e-4, 4: 1.81950e-3, 9: 3.63242e-3}),
        (np.arange(1, 100_001), 200, {0: 4.01060e-8, 49_999: 0.00200131, -1: 0.00399466}),
        (np.repeat([10_000, 1], [100, 99_900]), 200, {0: 0.916287, -1: 0.00108480}),
        ([3, 3, 3, 3], 3, {0: 0.75}),
        ([1, 9], 2, {0: 1, 1: 1}),
    ],
)
def test_against_recomputed_targets(counts, columns, expected):
    weights = design_weights(counts, columns=columns)
    assert_allclose(weights[list(expected)], list(expected.values()), rtol=1e-5)


def test_against_enumeration():
    rng = np.random.default_rng(0)
    for _ in range(100):
        counts = rng.choice(np.ceil(10 ** rng.uniform(0, 6, 5)), rng.integers(2, 10))
        columns = int(rng.integers(1, counts.size + 1))
        expected = np.zeros(counts.size)
        for subset in map(list, combinations(range(counts.size), columns)):
            expected[subset] += counts[subset].prod()
        expected *= columns / expected.sum()
        assert_allclose(design_weights(counts, columns=columns), expected, rtol=1e-12)


@pytest.mark.parametrize(("counts", "columns"), [([1, 0], 1), ([1, 2], 3), ([[1]], 1), ([1], 0.5)])
def test_bad_input(counts, columns):
    with pytest.raises(ValueError, match=r"counts|columns"):
        design_weights(counts, columns=columns)
