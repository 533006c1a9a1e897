"""Adapt one rung and draw from it, for as long as that gains something that is worth the work."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pymc_normality._core import budget
from pymc_normality._importance.error_estimates import (
    GOOD_EFFICIENCY,
    ErrorEstimates,
    Need,
    PrecisionGoal,
)
from pymc_normality._importance.psis import MIN_ESS
from pymc_normality._importance.run import ImportanceRun
from pymc_normality._importance.samplers.base import Sampler
from pymc_normality._importance.stopping import StoppingRule, weights_error
from pymc_normality._importance.uncovered_mass import UncoveredMass
from pymc_normality._importance.weighted_draws import WeightedDraws

TRUE_TO_FORM = 0.55  # that of a first proposal from which the posterior departs in nothing large
# Refits in a row that gain nothing, after which the rung is taken as it is: the fewest, and the
# most if they have cost less than this share of the budget.
PATIENCE, MAX_IDLE, IDLE_SHARE = 2, 4, 0.1
MAX_REFITS = 8
GAIN = 1.2  # the factor in efficiency that counts as one
REFIT_WORK = 3e7  # besides evaluations of the model
ENDLESS = 0.9  # a k-hat
MANY_SCALARS = 100  # of which some are always undecided by chance, until rays settle them
MAX_DRAWS = 65_536
DEAR_STEP = 2e8  # work, beyond which a run grows by only half before it is looked at again
RAY_DRAWS = 1500  # that cost as much as rays do
INTERVAL_WORK = 3e7  # for the true intervals of a cheap model

# Errors are those of ``weights_error``, which is one over the root of the effective size.
# While a question is open the draws double, if they can give weights that may be believed.
ANSWERING = StoppingRule(MIN_ESS**-0.5, most=MAX_DRAWS)
# An effective size of 8,000 puts an interval's probability within 0.005.
INTERVALS = StoppingRule(8000**-0.5, most=MAX_DRAWS, slack=np.inf)
# One of 2,500 decides any scalar at the default tolerance. Where it is out of reach, rays may.
DECIDING = StoppingRule(2500**-0.5, slack=1.0)


# The share of the budget that each is worth, and the most, since a large model's budget is minutes.
WORTH = {
    Need.NOTHING: (0.0, 0.0),
    Need.REFINING: (0.04, 2.4e8),
    Need.GRADING: (0.16, 1e9),
    Need.DECIDING: (1.0, 2e10),
    Need.SETTLING: (1.0, np.inf),
}


class AdaptiveSampling:
    """It may spend what is left of the budget. ``best`` is the best run, also if interrupted.

    ``uncovered`` holds the heavy draws of earlier runs of this rung, and takes those of the new ones.
    """

    def __init__(
        self,
        sampler: Sampler,
        goal: PrecisionGoal | None,
        rng: np.random.Generator,
        uncovered: UncoveredMass,
    ) -> None:
        self._goal, self._rng, self._budget = goal, rng, budget.current()
        self._start, self._room = self._budget.spent, self._budget.left
        self.best = self._latest = ErrorEstimates(sampler, goal, rng)
        self.refits, self._idle, self._gained_at = 0, 0, self._budget.spent
        self.uncovered, self._held = uncovered, bool(uncovered)
        self._check()

    def _check(self) -> None:
        """After new draws, hold the two runs that are in play to all the others."""
        runs = dict.fromkeys([self.best.run, self._latest.run])
        if not (self.refits or self._held or self.best.run.relative_ess < TRUE_TO_FORM):
            return
        for run in runs:
            self.uncovered.note(run)
        self._hold(runs)
        if self._latest.run.can_resample:
            self._latest.run.proof = np.inf  # no promise, should the clock stop the chains
            self.uncovered.explore(self._latest.run, self._rng)
            self._hold(runs)

    def _hold(self, runs: Collection[ImportanceRun]) -> None:
        for run in runs:
            run.uncovered = self.uncovered.share(run)
        for run in runs:
            run.proof = self.uncovered.proof

    def _left(self, share: float, most: float = np.inf, used: float | None = None) -> float:
        """Of a share of the room, after ``used``; by default, after all that was spent here."""
        used = self._budget.spent - self._start if used is None else used
        return min(min(share * self._room, most) - used, self._budget.left)

    def _is_worth_refitting(self, left: float) -> bool:
        run, cheap = self.best.run, self._budget.spent - self._gained_at < IDLE_SHARE * self._room
        weights, size = run.weights, run.sampler.bulk.mean.size
        poor = run.relative_ess < GOOD_EFFICIENCY / (1 + self.refits / 2) or not run.is_sound
        # A k-hat from few draws is mostly noise, and a fit to few is too: draw more of those first.
        informed = weights.ess > min(12 * size + 100, 400) or weights.efficiency < 0.2
        affordable = left > REFIT_WORK + 1.2 * run.cost * run.sampler.first
        patient = self._idle < (MAX_IDLE if cheap else PATIENCE) and self.refits < MAX_REFITS
        return poor and informed and affordable and patient

    def _refit(self, left: float) -> None:
        """From the latest run and not the best, since a way to better weights may pass worse."""
        run, sampler = self._latest.run, None
        self.refits, self._idle = self.refits + 1, self._idle + 1
        seen, uncovered = run.kept, self.uncovered.by(run)
        if uncovered is not None:
            shares = np.full((len(uncovered), run.sampler.repeats), 1 / run.sampler.repeats)
            seen = WeightedDraws.joined([seen, replace(uncovered, shares=shares)])
        # Weights may lie so far out that their moments are all rounding.
        with suppress(np.linalg.LinAlgError), budget.at_least(REFIT_WORK):
            sampler = run.sampler.improved(seen, self._rng)
        if sampler is None or sampler.cost * sampler.first > left:
            self._idle = MAX_IDLE
            return
        self._latest = new = ErrorEstimates(sampler, self._goal, self._rng)
        # Cheap draws are made in numbers that give a fit, and a comparison, something to go by.
        more = int(min(3 * len(new.run.draws), min(2 * REFIT_WORK, left / 8) / new.run.cost))
        if not new.run.can_resample and more > sampler.first / 2:
            new.run.extend(self._rng, more)
        self._check()
        if new.run.beats(self.best.run, GAIN):
            self._idle, self._gained_at = 0, self._budget.spent
        if new.run.beats(self.best.run):
            self.best = new

    def _is_worth_rays(self, left: float) -> bool:
        run = self.best.run
        if self.best.tried_rays or self._goal is None or self._budget.left <= 0:
            return False
        decision = DECIDING.decide(len(run.draws), weights_error(run.weights), left / run.cost)
        many = self._goal.normal_marginals.foremost.size >= MANY_SCALARS
        late = len(run.draws) > 2 * run.sampler.first or not self._wanted(left)
        # A figure that can change no verdict is not worth more than its share.
        price = RAY_DRAWS * run.cost * (self.best.need <= Need.REFINING)
        return (bool(decision.escalate) and left > price) or (many and late)

    def _wanted(self, left: float) -> int:
        """The draws to add to the best run, given the work that is ``left`` for its question."""
        run = self.best.run
        weights = run.weights
        count = len(run.draws)
        # Under a tail this heavy the effective size stops growing with the draws.
        stalled = weights.khat > ENDLESS and not weights.reliable and count >= 4 * run.sampler.first
        error = np.inf if stalled else weights_error(weights)
        decision = ANSWERING.decide(count, error, left / run.cost, doubted=True)
        if not decision.draws and self._goal and self._goal.intervals and weights.usable:
            decision = INTERVALS.decide(count, error, INTERVAL_WORK / run.cost - count)
        return int(min(int(decision.draws), max(count / 2, DEAR_STEP / run.cost)))

    def _extend(self, count: int) -> None:
        run, self._latest = self.best.run, self.best
        relative_ess = run.relative_ess
        run.extend(self._rng, count)
        self._check()
        if run.relative_ess < relative_ess / 2:  # new heavy draws, from which a refit can learn
            self._idle = min(self._idle, PATIENCE - 1)

    def go(self, trial: float = 1.0) -> ErrorEstimates:
        """Go on until the question is answered, or the pursuit has cost what that is worth.

        Only a ``trial`` share of the budget goes into more draws of a run that is not sound.
        """
        while True:
            best, worth = self.best, WORTH[self.best.need]
            # What the refits have cost does not count against the draws of the run that they found.
            left, own = self._left(*worth), self._left(*worth, len(best.run.draws) * best.run.cost)
            astray = best.lacks_draws and not best.run.is_sound
            if self._is_worth_refitting(left):
                self._refit(left)
            elif self._is_worth_rays(left):
                best.add_rays(self._rng)
            elif more := self._wanted(self._left(trial) if astray else own):
                self._extend(more)
            else:
                return best
