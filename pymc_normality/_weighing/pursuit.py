"""Adapt one rung and draw from it, for as long as that gains something that is worth the work."""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
from scipy.special import softmax

from pymc_normality import _budget
from pymc_normality._core.density import Array
from pymc_normality._sampling.importance import WeightedDraws
from pymc_normality._sampling.psis import MIN_ESS
from pymc_normality._sampling.stopping import StoppingRule, weights_error
from pymc_normality._weighing.judged_marginals import Errors, JudgedMarginals
from pymc_normality._weighing.missed import Missed
from pymc_normality._weighing.run import Run
from pymc_normality._weighing.rungs import Rung
from pymc_normality._weighing.tally import UNTRUSTED, Tally

GOOD_EFFICIENCY = 0.35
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
INTEGRAL_ESS = 1500  # so many put the error of Laplace's integral within about 0.02
# Among fewer parameters, weights fail only because of something real, which a ray would miss.
MANY_PARAMETERS = 10

# Errors are those of ``weights_error``, which is one over the root of the effective size.
# While a question is open the draws double, if they can give weights that may be believed.
ANSWERING = StoppingRule(MIN_ESS**-0.5, most=MAX_DRAWS)
# An effective size of 8,000 puts an interval's probability within 0.005.
INTERVALS = StoppingRule(8000**-0.5, most=MAX_DRAWS, slack=np.inf)
# One of 2,500 decides any scalar at the default tolerance. Where it is out of reach, rays may.
DECIDING = StoppingRule(2500**-0.5, slack=1.0)


class Need(IntEnum):
    """What more draws would be for."""

    NOTHING = 0
    REFINING = 1  # a figure, which can change no verdict
    GRADING = 2  # a verdict that is decided, but might be its neighbour
    DECIDING = 3  # a scalar's verdict that is open
    SETTLING = 4  # the model's verdict, or the advice


# The share of the budget that each is worth, and the most, since a large model's budget is minutes.
WORTH = {
    Need.NOTHING: (0.0, 0.0),
    Need.REFINING: (0.04, 2.4e8),
    Need.GRADING: (0.16, 1e9),
    Need.DECIDING: (1.0, 2e10),
    Need.SETTLING: (1.0, np.inf),
}


@dataclass(frozen=True, eq=False)
class Question:
    """The scalars to measure, and the ``need`` for each, given their errors so far.

    ``advice`` says from the errors whether the advice hangs on corrected draws. With ``intervals``,
    a cheap model also gets the draws that its true intervals need. With ``integral``, the
    error of Laplace's integral is to be measured too.
    """

    judged: JudgedMarginals
    need: Callable[[Errors], Array]
    advice: Callable[[Errors], bool] = lambda errors: True
    intervals: bool = False
    integral: bool = False


class Measured:
    """A run, and what it says of the question, if there is one."""

    def __init__(self, rung: Rung, question: Question | None, rng: np.random.Generator) -> None:
        self.question, self.tried_rays = question, False
        self._rays: Errors | None = None
        self._errors: tuple[tuple[int, float], Errors, Array] | None = None
        if question is None:
            self.run = Run(rung, rng)
        else:
            self.tally = Tally(question.judged, lambda: rung.control(question.judged, rng))
            self.run = Run(rung, rng, self.tally.add)

    @property
    def estimates(self) -> tuple[Errors, Array]:
        """Each scalar's errors, and the method that found them."""
        run = self.run
        if self._errors is None or self._errors[0] != (len(run.draws), run.missed):
            errors = self.tally.errors(run.draws, run.is_lost).doubted(run.missed / 2)
            by_ray = np.zeros(len(errors.cdf), bool)
            if (rays := self._rays) is not None and not run.is_lost:
                # Where the rays are the more precise, and the draws do not contradict them.
                slack = 5 * np.hypot(errors.cdf_error_mcse, rays.cdf_error_mcse)
                agree = np.abs(errors.cdf - rays.cdf).max(1) <= slack + 2 / run.weights.ess**0.5
                by_ray = agree & (rays.cdf_error_mcse < errors.cdf_error_mcse)
                errors = errors.where(by_ray, rays)
            methods = np.where(by_ray, "ray", run.rung.name)
            self._errors = (len(run.draws), run.missed), errors, methods
        return self._errors[1:]

    @property
    def lacks_draws(self) -> bool:
        """Whether the advice still hangs on a promise that the run cannot make."""
        if self.run.promises or self.question is None:
            return not self.run.promises
        # Weights that cannot be believed call nothing adequate, so they need not be tallied.
        hopeless = self.run.distrust and self._rays is None
        return bool(hopeless) or self.question.advice(self.estimates[0])

    @property
    def need(self) -> Need:
        """The greatest."""
        if self.lacks_draws:
            return Need.SETTLING
        if self.question is None:
            return Need.REFINING if self.run.merit < GOOD_EFFICIENCY else Need.NOTHING
        need = Need(self.question.need(self.estimates[0]).max())
        if self.question.integral and need < Need.GRADING:
            # Draws that follow the true marginal may say little of Laplace's.
            ess = 1 / np.sum(softmax(np.nan_to_num(self.run.draws.log_laplace, nan=-np.inf)) ** 2)
            if ess < min(INTEGRAL_ESS, 0.8 * self.run.weights.ess):
                return Need.GRADING
        return need

    def add_rays(self, rng: np.random.Generator) -> None:
        run, self.tried_rays, size = self.run, True, self.run.rung.bulk.mean.size
        if self.question is None or run.is_lost or not (size >= MANY_PARAMETERS or run.distrust):
            return
        if (chosen := self.question.need(self.estimates[0]) > 0).any() and (
            rays := run.rung.rays(run.draws, rng)
        ):
            found = rays.errors(self.question.judged, chosen, rng)
            if found and run.distrust and (size < MANY_PARAMETERS or run.far_share > 0.01):
                found = found.doubted(UNTRUSTED)
            self._rays, self._errors = found, None


class Pursuit:
    """It may spend what is left of the budget. ``best`` is the best run, also if interrupted.

    ``missed`` holds the heavy draws of earlier runs of this rung, and takes those of the new ones.
    """

    def __init__(
        self, rung: Rung, question: Question | None, rng: np.random.Generator, missed: Missed
    ) -> None:
        self._question, self._rng, self._budget = question, rng, _budget.current()
        self._start, self._room = self._budget.spent, self._budget.left
        self.best = self._latest = Measured(rung, question, rng)
        self.refits, self._idle, self._gained_at = 0, 0, self._budget.spent
        self.missed, self._held = missed, bool(missed)
        self._check()

    def _check(self) -> None:
        """After new draws, hold the two runs that are in play to all the others."""
        runs = dict.fromkeys([self.best.run, self._latest.run])
        if not (self.refits or self._held or self.best.run.merit < TRUE_TO_FORM):
            return
        for run in runs:
            self.missed.note(run)
        self._hold(runs)
        if self._latest.run.promises:
            self._latest.run.proof = np.inf  # no promise, should the clock stop the chains
            self.missed.explore(self._latest.run, self._rng)
            self._hold(runs)

    def _hold(self, runs: Collection[Run]) -> None:
        for run in runs:
            run.missed = self.missed.share(run)
        for run in runs:
            run.proof = self.missed.proof

    def _left(self, share: float, most: float = np.inf, used: float | None = None) -> float:
        """Of a share of the room, after ``used``; by default, after all that was spent here."""
        used = self._budget.spent - self._start if used is None else used
        return min(min(share * self._room, most) - used, self._budget.left)

    def _is_worth_refitting(self, left: float) -> bool:
        run, cheap = self.best.run, self._budget.spent - self._gained_at < IDLE_SHARE * self._room
        weights, size = run.weights, run.rung.bulk.mean.size
        poor = run.merit < GOOD_EFFICIENCY / (1 + self.refits / 2) or not run.is_sound
        # A k-hat from few draws is mostly noise, and a fit to few is too: draw more of those first.
        informed = weights.ess > min(12 * size + 100, 400) or weights.efficiency < 0.2
        affordable = left > REFIT_WORK + 1.2 * run.cost * run.rung.first
        patient = self._idle < (MAX_IDLE if cheap else PATIENCE) and self.refits < MAX_REFITS
        return poor and informed and affordable and patient

    def _refit(self, left: float) -> None:
        """From the latest run and not the best, since a way to better weights may pass worse."""
        run, rung = self._latest.run, None
        self.refits, self._idle = self.refits + 1, self._idle + 1
        seen, missed = run.kept, self.missed.by(run)
        if missed is not None:
            shares = np.full((len(missed), run.rung.repeats), 1 / run.rung.repeats)
            seen = WeightedDraws.joined([seen, replace(missed, shares=shares)])
        # Weights may lie so far out that their moments are all rounding.
        with suppress(np.linalg.LinAlgError), _budget.at_least(REFIT_WORK):
            rung = run.rung.improved(seen, self._rng)
        if rung is None or rung.cost * rung.first > left:
            self._idle = MAX_IDLE
            return
        self._latest = new = Measured(rung, self._question, self._rng)
        # Cheap draws are made in numbers that give a fit, and a comparison, something to go by.
        more = int(min(3 * len(new.run.draws), min(2 * REFIT_WORK, left / 8) / new.run.cost))
        if not new.run.promises and more > rung.first / 2:
            new.run.extend(self._rng, more)
        self._check()
        if new.run.beats(self.best.run, GAIN):
            self._idle, self._gained_at = 0, self._budget.spent
        if new.run.beats(self.best.run):
            self.best = new

    def _is_worth_rays(self, left: float) -> bool:
        run = self.best.run
        if self.best.tried_rays or self._question is None or self._budget.left <= 0:
            return False
        decision = DECIDING.decide(len(run.draws), weights_error(run.weights), left / run.cost)
        many = self._question.judged.foremost.size >= MANY_SCALARS
        late = len(run.draws) > 2 * run.rung.first or not self._wanted(left)
        # A figure that can change no verdict is not worth more than its share.
        price = RAY_DRAWS * run.cost * (self.best.need <= Need.REFINING)
        return (bool(decision.escalate) and left > price) or (many and late)

    def _wanted(self, left: float) -> int:
        """The draws to add to the best run, given the work that is ``left`` for its question."""
        run = self.best.run
        weights = run.weights
        count = len(run.draws)
        # Under a tail this heavy the effective size stops growing with the draws.
        stalled = weights.khat > ENDLESS and not weights.reliable and count >= 4 * run.rung.first
        error = np.inf if stalled else weights_error(weights)
        decision = ANSWERING.decide(count, error, left / run.cost, doubted=True)
        if not decision.draws and self._question and self._question.intervals and weights.usable:
            decision = INTERVALS.decide(count, error, INTERVAL_WORK / run.cost - count)
        return int(min(int(decision.draws), max(count / 2, DEAR_STEP / run.cost)))

    def _extend(self, count: int) -> None:
        run, self._latest = self.best.run, self.best
        merit = run.merit
        run.extend(self._rng, count)
        self._check()
        if run.merit < merit / 2:  # new heavy draws, from which a refit can learn
            self._idle = min(self._idle, PATIENCE - 1)

    def go(self, trial: float = 1.0) -> Measured:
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
