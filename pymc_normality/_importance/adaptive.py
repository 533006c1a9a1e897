"""Adaptive importance sampling: refit one sampler and draw from it while that is worth the work."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_normality._core import budget
from pymc_normality._importance.error_estimates import (
    GOOD_EFFICIENCY,
    ErrorEstimates,
    Need,
    PrecisionGoal,
)
from pymc_normality._importance.psis import HOPELESS_KHAT, MIN_ESS
from pymc_normality._importance.run import ImportanceRun
from pymc_normality._importance.samplers.base import Sampler
from pymc_normality._importance.stopping import StoppingRule, weights_error
from pymc_normality._importance.uncovered_mass import UncoveredMass
from pymc_normality._importance.weighted_draws import WeightedDraws

# A first proposal with this relative ESS is one from which the posterior departs in nothing large,
# so no search is made for mass that it misses.
CLOSE_FIT_EFFICIENCY = 0.55

MAX_REFITS = 8
MIN_GAIN = 1.2  # the factor in relative ESS by which a refit counts as a gain
# After so many refits in a row that gain nothing, the sampler is taken as it is. More are allowed
# while they have cost less than CHEAP_SHARE of the budget.
MAX_IDLE_REFITS = 2
MAX_CHEAP_IDLE_REFITS = 4
CHEAP_SHARE = 0.1
REFIT_WORK = 3e7  # of one refit, besides evaluations of the model
POOR_EFFICIENCY = 0.2  # below it, even few draws show that a refit is needed

MANY_SCALARS = 100  # among so many, some are always undecided by chance, until rays settle them
RAY_DRAWS = 1500  # draws that cost as much as the rays do

MAX_DRAWS = 65_536
EXPENSIVE_STEP_WORK = 2e8  # beyond it, a run grows by only half before it is looked at again
INTERVAL_WORK = 3e7  # for the true intervals of a cheap model

# The errors in these rules are those of ``weights_error``: one over the root of the effective size.
# While the goal is not met the draws double, if they can give weights that may be believed.
DOUBLING_RULE = StoppingRule(MIN_ESS**-0.5, most=MAX_DRAWS)
# An effective size of 8,000 puts an interval's probability within 0.005.
INTERVAL_RULE = StoppingRule(8000**-0.5, most=MAX_DRAWS, slack=np.inf)
# One of 2,500 decides any scalar at the default tolerance. If it costs too much, rays may decide.
DECIDING_RULE = StoppingRule(2500**-0.5, slack=1.0)
AMPLY_DECIDING_ESS = 6000  # what is open even then is not for want of draws


class _Allowance(NamedTuple):
    """A share of the budget, and a cap on that work, since a large model's budget is minutes.

    ``least_work`` overrides both.
    """

    share: float
    max_work: float = np.inf
    least_work: float = 0.0


ALLOWANCES = {
    Need.NOTHING: _Allowance(0.0, 0.0),
    Need.REFINING: _Allowance(0.04, 2.4e8),
    Need.GRADING: _Allowance(0.16, 1e9),
    Need.DECIDING: _Allowance(1.0, 2e10),
    Need.SETTLING: _Allowance(1.0),
}


class AdaptiveSampling:
    """The adaptation of one sampler. Creating it makes the first run, and ``adapt`` does the rest.

    It may spend what is left of the current budget when it is created.

    Parameters
    ----------
    sampler : Sampler
        The sampler to begin with.
    goal : PrecisionGoal or None
        What is to be estimated. With None, the only aim is a run that can be resampled.
    rng : Generator
    uncovered : UncoveredMass
        The heavy draws of any earlier runs of this sampler. Those of the new runs are added to it.

    Attributes
    ----------
    best : ErrorEstimates
        The best run so far, with its estimates. It is valid also after the clock has interrupted.
    refits : int
        How many refits have been tried.
    """

    def __init__(
        self,
        sampler: Sampler,
        goal: PrecisionGoal | None,
        rng: np.random.Generator,
        uncovered: UncoveredMass,
    ) -> None:
        self._goal = goal
        self._rng = rng
        self._budget = budget.current()
        self._spent_at_start = self._budget.spent
        self._available = self._budget.left
        self.uncovered = uncovered
        self._has_earlier_runs = bool(uncovered)
        self.best = ErrorEstimates(sampler, goal, rng)
        self._latest = self.best
        self.refits = 0
        self._idle_refits = 0
        self._spent_at_last_gain = self._budget.spent
        self._check_coverage()

    def adapt(self, trial: float = 1.0) -> ErrorEstimates:
        """Refit, add rays or draw more, until the goal is met or has cost what it is worth.

        Only the share ``trial`` of the budget goes into more draws of a run that is not sound.
        Returns ``best``.
        """
        while True:
            best = self.best
            allowance = ALLOWANCES[best.need]
            if self._goal and best.run.can_resample:  # a screen that will spare a run of NUTS
                budget.lift_ceiling()
                may_decide = (
                    best.need >= Need.DECIDING and best.run.weights.ess < AMPLY_DECIDING_ESS
                )
                if may_decide and self._goal.deciding_work:
                    allowance = allowance._replace(least_work=self._goal.deciding_work)
                    budget.allow(self._spent_at_start + allowance.least_work)
            work_left = self._work_left(allowance)
            # What the refits have cost does not count against the draws of the run that they found.
            work_for_draws = self._work_left(allowance, len(best.run.draws) * best.run.cost)
            is_on_trial = best.needs_better_run and not best.run.is_sound
            if self._is_worth_refitting(work_left):
                self._refit(work_left)
            elif self._is_worth_rays(work_left):
                best.add_rays(self._rng)
            else:
                if is_on_trial:
                    work_for_draws = self._work_left(_Allowance(trial))
                count = self._draws_to_add(work_for_draws)
                if not count:
                    return best
                self._extend(count)

    def _work_left(self, allowance: _Allowance, used: float | None = None) -> float:
        """What remains of an allowance after ``used``, by default all that was spent here."""
        if used is None:
            used = self._budget.spent - self._spent_at_start
        allowed = max(
            min(allowance.share * self._available, allowance.max_work), allowance.least_work
        )
        return min(allowed - used, self._budget.left)

    def _check_coverage(self) -> None:
        """After new draws, check the best and the latest run for mass that other draws found."""
        if not (
            self.refits
            or self._has_earlier_runs
            or self.best.run.relative_ess < CLOSE_FIT_EFFICIENCY
        ):
            return
        latest = self._latest.run
        runs = dict.fromkeys([self.best.run, latest])  # the two may be the same
        for run in runs:
            self.uncovered.record(run)
        self._update_coverage(runs)
        if latest.can_resample:
            latest.required_ess = np.inf  # it must not be resampled if the clock stops the chains
            self.uncovered.run_chains(latest, self._rng)
            self._update_coverage(runs)

    def _update_coverage(self, runs: Collection[ImportanceRun]) -> None:
        for run in runs:
            run.uncovered_share = self.uncovered.share_missed_by(run)
        # This depends on how many runs are unsound, and so on all the shares above.
        for run in runs:
            run.required_ess = self.uncovered.required_ess

    def _is_worth_refitting(self, work_left: float) -> bool:
        """Whether the best run is poor, and a refit is informed, affordable and not yet in vain."""
        run = self.best.run
        weights = run.weights
        is_poor = run.relative_ess < GOOD_EFFICIENCY / (1 + self.refits / 2) or not run.is_sound
        # A k-hat from few draws is mostly noise, and a fit to few is too: draw more of those first.
        informative_ess = min(12 * run.sampler.bulk.mean.size + 100, 400)
        is_informed = weights.ess > informative_ess or weights.efficiency < POOR_EFFICIENCY
        is_affordable = work_left > REFIT_WORK + 1.2 * run.cost * run.sampler.first_draws
        is_cheap = self._budget.spent - self._spent_at_last_gain < CHEAP_SHARE * self._available
        max_idle = MAX_CHEAP_IDLE_REFITS if is_cheap else MAX_IDLE_REFITS
        has_tries_left = self._idle_refits < max_idle and self.refits < MAX_REFITS
        return is_poor and is_informed and is_affordable and has_tries_left

    def _improved_sampler(self, run: ImportanceRun) -> Sampler | None:
        """The run's sampler, refitted to its draws and to those of others that it missed."""
        draws = run.kept
        missed = self.uncovered.draws_missed_by(run)
        if missed is not None:
            shares = np.full((len(missed), run.sampler.repeats), 1 / run.sampler.repeats)
            draws = WeightedDraws.joined([draws, replace(missed, shares=shares)])
        sampler = None
        # Weights may lie so far out that their moments are all rounding.
        with suppress(np.linalg.LinAlgError), budget.at_least(REFIT_WORK):
            sampler = run.sampler.improved(draws, self._rng)
        return sampler

    def _refit(self, work_left: float) -> None:
        """Start a run of an improved sampler, and make it the best if it beats that.

        The refit is from the latest run and not the best, since the way to better weights may lead
        through worse ones.
        """
        self.refits += 1
        self._idle_refits += 1
        sampler = self._improved_sampler(self._latest.run)
        if sampler is None or sampler.cost * sampler.first_draws > work_left:
            self._idle_refits = MAX_CHEAP_IDLE_REFITS
            return
        new = ErrorEstimates(sampler, self._goal, self._rng)
        self._latest = new
        # Cheap draws are made in numbers that give a fit, and a comparison, something to go by.
        extra_work = min(2 * REFIT_WORK, work_left / 8)
        extra_draws = int(min(3 * len(new.run.draws), extra_work / new.run.cost))
        if not new.run.can_resample and extra_draws > sampler.first_draws / 2:
            new.run.extend(self._rng, extra_draws)
        self._check_coverage()
        if new.run.beats(self.best.run, MIN_GAIN):
            self._idle_refits = 0
            self._spent_at_last_gain = self._budget.spent
        if new.run.beats(self.best.run):
            self.best = new

    def _is_worth_rays(self, work_left: float) -> bool:
        """Whether to turn to ``marginals/rays.py``, since draws will not decide every scalar."""
        if self.best.tried_rays or self._goal is None or self._budget.left <= 0:
            return False
        run = self.best.run
        count = len(run.draws)
        decision = DECIDING_RULE.decide(count, weights_error(run.weights), work_left / run.cost)
        has_many_scalars = self._goal.normal_marginals.is_quoted.size >= MANY_SCALARS
        draws_were_tried = count > 2 * run.sampler.first_draws or not self._draws_to_add(work_left)
        # A figure that can change no verdict is not worth more than its allowance.
        required_work = RAY_DRAWS * run.cost if self.best.need <= Need.REFINING else 0.0
        if decision.escalate and work_left > required_work:
            return True
        return has_many_scalars and draws_were_tried

    def _draws_to_add(self, work_left: float) -> int:
        """How many draws to add to the best run next, given the work that is left for them."""
        run = self.best.run
        weights = run.weights
        count = len(run.draws)
        # Under a tail this heavy the effective size stops growing with the draws.
        has_stalled = (
            weights.khat > HOPELESS_KHAT
            and not weights.reliable
            and count >= 4 * run.sampler.first_draws
        )
        error = np.inf if has_stalled else weights_error(weights)
        decision = DOUBLING_RULE.decide(count, error, work_left / run.cost, must_double=True)
        if not decision.draws and self._goal and self._goal.intervals and weights.usable:
            decision = INTERVAL_RULE.decide(count, error, INTERVAL_WORK / run.cost - count)
        return int(min(int(decision.draws), max(count / 2, EXPENSIVE_STEP_WORK / run.cost)))

    def _extend(self, count: int) -> None:
        """Add draws to the best run, which thereby becomes the latest."""
        self._latest = self.best
        run = self.best.run
        relative_ess_before = run.relative_ess
        self.best.extend(self._rng, count)
        self._check_coverage()
        if run.relative_ess < relative_ess_before / 2:
            # There are new heavy draws, from which one more refit can learn.
            self._idle_refits = min(self._idle_refits, MAX_IDLE_REFITS - 1)
