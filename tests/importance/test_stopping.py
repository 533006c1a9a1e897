"""The stopping rule, on errors that fall exactly as the root of the draws."""

from dataclasses import replace

import numpy as np
import pytest

from pymc_normality._importance.psis import Weights
from pymc_normality._importance.stopping import StoppingRule, weights_error

RULE = StoppingRule(error=0.01, first=100, most=100_000)


def follow(rule, sd, budget=np.inf, must_double=False):
    """The number of draws after each step, and whether the rule escalated in the end."""
    counts = []
    count = 0
    decision = rule.decide(0, 0.0)
    while decision.draws:
        count += int(decision.draws)
        counts.append(count)
        decision = rule.decide(count, sd / np.sqrt(count), budget - count, must_double)
    return counts, bool(decision.escalate)


def test_a_first_run_that_is_precise_enough_is_the_last():
    assert follow(RULE, sd=0.05) == ([100], False)


def test_the_draws_double_and_the_last_step_is_only_what_is_needed():
    assert follow(RULE, sd=0.3333) == ([100, 200, 400, 800, 1111], False)


def test_no_step_is_too_small_to_show_in_the_error():
    assert follow(RULE, sd=0.101) == ([100, 125], False)


@pytest.mark.parametrize(("most", "budget"), [(1000, np.inf), (np.inf, 1000)])
def test_an_error_that_cannot_be_afforded_escalates_before_the_work_is_spent(most, budget):
    assert follow(replace(RULE, most=most), sd=1.0, budget=budget) == ([100], True)


@pytest.mark.parametrize(("slack", "sd"), [(1.5, 0.35), (np.inf, 1e6)])
def test_within_the_slack_all_the_work_is_spent_and_no_more(slack, sd):
    outcome = follow(replace(RULE, slack=slack), sd, budget=1000)
    assert outcome == ([100, 200, 400, 800, 1000], True)


def test_an_open_question_doubles_the_draws_however_small_the_error():
    assert follow(RULE, sd=0.0, budget=800, must_double=True) == ([100, 200, 400, 800], True)


@pytest.mark.parametrize("slack", [1.5, np.inf])
@pytest.mark.parametrize("error", [np.inf, np.nan])
def test_an_error_that_is_not_a_number_escalates_even_without_limits(error, slack):
    decision = StoppingRule(0.01, slack=slack).decide(100, error)
    assert decision.draws == 0
    assert decision.escalate


def test_an_overspent_budget_does_not_undo_a_precise_estimate():
    decision = RULE.decide(100, np.array([0.005, 0.02]), affordable=-100)
    assert decision.draws.tolist() == [0, 0]
    assert decision.escalate.tolist() == [False, True]


def test_estimates_that_share_their_draws_are_decided_apart():
    decision = RULE.decide(100, np.array([0.005, 0.02, 0.02]), np.array([0, 300, 100]))
    assert decision.draws.tolist() == [0, 100, 0]
    assert decision.escalate.tolist() == [False, False, True]


def test_the_error_of_weights_is_that_of_their_effective_size_unless_they_collapse():
    assert weights_error(Weights(np.repeat([0.01, 0], [100, 900]), 0.0)) == pytest.approx(0.1)
    assert weights_error(Weights(np.repeat([0.2, 0], [5, 995]), 0.0)) == np.inf
