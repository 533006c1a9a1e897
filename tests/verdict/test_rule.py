"""The rule that turns errors into verdicts, and its requests for more draws."""

import numpy as np
import pytest

from pymc_normality._importance.error_estimates import Need
from pymc_normality._importance.marginals.normal import MarginalErrors
from pymc_normality._verdict.rule import Verdict, judge, need_for_draws, worst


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
    errors = MarginalErrors(*(np.array([x]) for x in (0, cdf, mcse, coverage, mcse / 2)))
    assert judge(errors, 0.05) == [expected]


def test_order_of_verdicts():
    assert worst([Verdict.ADEQUATE, Verdict.INCONCLUSIVE, Verdict.BORDERLINE]) == "inconclusive"
    assert worst([Verdict.INADEQUATE, Verdict.INCONCLUSIVE]) == "inadequate"


@pytest.mark.parametrize("worst_only", [False, True])
def test_one_undecided_effect_counts_while_it_would_leave_the_model_inconclusive(worst_only):
    def need(worst_error):
        cdf = np.r_[worst_error, 0.03, np.zeros(98)]
        mcse = np.r_[0.001, 0.012, np.zeros(98)]
        errors = MarginalErrors(0 * cdf, cdf, mcse, 0 * cdf, 0 * mcse)
        assert judge(errors, 0.05)[1] == "inconclusive"
        is_quoted = np.arange(100) == 0
        return need_for_draws(errors, is_quoted, 0.05, worst_only, nested=False).max()

    assert need(0.075) == Need.DECIDING
    assert need(0.3) <= Need.REFINING
