"""A quick run of the generator. ``python -m tests.generated 2000`` makes a long one."""

from collections import Counter

import pytest

from tests.generated.discrete import DiscreteTrial
from tests.generated.holding import hold

# An empty array in the reference, a tied maximum, and a NaN in a branch that is not taken.
ONCE_FAILED = (28, 787, 5005)
CHECKS = ("running totals", "Hessians", "summands", "evidences", "points outside the support")


@pytest.mark.slow
def test_generated_models_are_pymcs_own():
    done = sum(map(hold, [*range(13), *ONCE_FAILED]), Counter())
    assert done["models"] == 16
    for check in CHECKS:
        assert done[check], check
    assert done["recentred copies"] + done["warped copies"]


@pytest.mark.slow
def test_generated_discrete_models_are_sums_by_brute_force():
    done = sum((hold(seed, DiscreteTrial) for seed in range(8)), Counter())
    assert done["models"] == 8 and done["conditional distributions"] and done["Hessians"]
