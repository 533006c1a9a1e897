import numpy as np
import pytest

from pymc_normality._judging.verdict import Verdict, judge, worst
from pymc_normality._weighing.judged_marginals import Errors


@pytest.mark.parametrize(
    ("cdf", "coverage", "mcse", "expected"),
    [
        (0.05, 0.025, 0, "adequate"),
        (0.051, 0, 0, "borderline"),
        (0, 0.026, 0, "borderline"),
        (0.10, 0, 0, "inadequate"),
        (0, 0.05, 0, "inadequate"),
        (0.049, 0, 0.002, "borderline"),
        (0.02, 0, 0.02, "inconclusive"),
        (0.12, 0, 0.04, "inconclusive"),
        (0.5, 0, 0.1, "inadequate"),
    ],
)
def test_rule(cdf, coverage, mcse, expected):
    errors = Errors(*(np.array([x]) for x in (0, cdf, mcse, coverage, mcse / 2)))
    assert judge(errors, 0.05) == [expected]


def test_order_of_verdicts():
    assert worst([Verdict.ADEQUATE, Verdict.INCONCLUSIVE, Verdict.BORDERLINE]) == "inconclusive"
    assert worst([Verdict.INADEQUATE, Verdict.INCONCLUSIVE]) == "inadequate"
