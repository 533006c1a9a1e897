"""Bring each unit's error down for the least work: by more draws, or by ratios that scatter less.

Every unit starts with plain PSIS. While some are not settled, either the estimators in use get more
draws or the next and better estimator is started, whichever is expected to cost less. A new
estimator first makes a short *pilot* run, and takes over the units whose ratios it makes more even.
The pilot also shows what the estimator will cost, so the choice is then made again. A unit that
would cost more than a refit is left for ``refit``.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._importance.fallbacks import diagnosis_budget
from pymc_normality._importance.fitted_sampler import FittedSampler
from pymc_normality._importance.stopping import Decision, StoppingRule
from pymc_normality._loo.draws import FIRST_DRAWS, DrawPool
from pymc_normality._loo.estimates import ACCEPTED_ERROR, TARGET_ERROR, Estimates, Tally
from pymc_normality._loo.ratios import Plain, RatioEstimator, choose_estimators, is_concave
from pymc_normality._loo.units import Units

MAX_SCREENS = 25  # the ratios may take the work of so many diagnoses, which is a minute or two
# A pilot shows whether an estimator is worth going on with, and settles nothing. Its draws double
# to FIRST_DRAWS.
PILOT_DRAWS = FIRST_DRAWS // 8
DRAWS_TO_SETTLE = 400  # that a new estimator takes for a unit, on average and counting its failures
SWITCH_FACTOR = 0.85  # a unit changes its estimator if that multiplies its scatter by less
# A better estimator is preferred unless it takes more than this factor of the cheapest one's work,
# plus the negligible work.
BETTER_ESTIMATOR_FACTOR = 2
NEGLIGIBLE_WORK = 8e7
CARRIED_ERROR = TARGET_ERROR / 4  # a settled unit with a larger error still gains from more draws
BATCH_ELEMENTS = 2**22  # draws times observations that are evaluated at a time
# The search for units that bound a parameter moves so many draws away from their mean, by a factor
# in this range.
MIN_PROBES = 16
MAX_PROBES = 500
PROBE_FACTORS = (1, 3)

# Maps the indices of some units to the work of settling each by other means, both ``(units,)``.
AlternativeWork = Callable[[Array], Array]


@dataclass(eq=False)
class _Track:
    """One estimator, and the ratios that it has given so far for some units.

    Attributes
    ----------
    estimator : RatioEstimator
    units : integer array of shape (track's units,)
        The units that it still follows, in the order in which the estimator is to get them.
    tally : Tally
        Their ratios at the first ``tally.draws`` draws of the pool.
    error : array of shape (track's units,)
        Their Monte Carlo errors under this estimator.
    """

    estimator: RatioEstimator
    units: Array
    tally: Tally
    error: Array

    def keep(self, units: Array) -> None:
        """Stop following all units but these, and put them in this order.

        An estimator fills its batches in turn, so in another order the same units may need more.
        """
        order = np.argsort(self.units)
        chosen = order[self.units.searchsorted(units, sorter=order)]
        self.units = self.units[chosen]
        self.error = self.error[chosen]
        self.tally.keep(chosen)


def wanted_error(draws: Array | int) -> Array:
    """The Monte Carlo error at which a unit is settled by so many draws.

    It is smaller for few draws, whose scatter is more likely to understate the error.
    """
    return np.where(draws >= FIRST_DRAWS, ACCEPTED_ERROR, TARGET_ERROR)


def _bounding_units(units: Units, draws: Array, rng: np.random.Generator) -> Array:
    """The indices of units that alone rule out some parameters, like the largest of uniform data.

    Without such a unit the posterior has mass where no draw can be, and no ratio can show that.
    They are found by moving some of the ``draws``, of shape ``(draws, size)``, outwards.
    """
    count = int(np.clip(BATCH_ELEMENTS // 16 // units.members.size, MIN_PROBES, MAX_PROBES))
    draws = draws[:count]
    centre = draws.mean(axis=0)
    points = centre + (draws - centre) * rng.uniform(*PROBE_FACTORS, (len(draws), 1))
    impossible = ~np.isfinite(units.log_likelihood(points))
    ruled_out_by_one = impossible.sum(axis=1) == 1
    return np.flatnonzero(impossible[ruled_out_by_one].any(axis=0))


class Escalation:
    """Each unit's best estimate so far. It starts as plain PSIS, and ``settle`` improves it.

    Attributes
    ----------
    best : Estimates
        One for each unit.
    lppd : array of shape (units,)
        Each unit's log predictive density given all the data, itself included.
    settled : boolean array of shape (units,)
        Whether the estimate is precise enough.
    bimodal : integer array
        The units without which their effect has a second mode. Their estimator allows for it.
    refit_work : float
        What it would cost to refit a unit, and so the most that an estimator may spend on one.
    """

    def __init__(
        self, fitted_sampler: FittedSampler, units: Units, draws: DrawPool, rng: np.random.Generator
    ) -> None:
        self.fitted_sampler = fitted_sampler
        self.units = units
        self.draws = draws
        self.rng = rng
        screen = diagnosis_budget(fitted_sampler.approximation.fit.posterior)
        self._work_left = MAX_SCREENS * screen
        self.refit_work = screen * draws.screens / 2

        tally, self.lppd = self._plain_psis()
        self.best = tally.estimates()
        self.settled = self.best.within(TARGET_ERROR)
        self.bimodal = np.empty(0, int)
        self._unreliable = np.zeros(units.count, bool)
        self._bounding = _bounding_units(units, draws.points, rng)
        self.mark_unreliable(self._bounding)

        all_units = np.arange(units.count)
        self._tracks = [_Track(Plain(units), all_units, tally, self.best.inflated_error)]
        # Each unit's best track, and the scatter of its ratios at the pilot's draws. Estimators are
        # compared on the same draws, since a few of those can decide the scatter.
        self._best_track = np.zeros(units.count, int)
        self._scatter = self.best.error * np.sqrt(len(draws.points))
        # The mean of positive ratios is seldom far above its expectation, whatever their tail.
        self._max_elpd = self.best.elpd + 4 * self.best.error

    def settle(self) -> None:
        """Settle every unit that can be settled without a refit."""
        if self._pending.size or not is_concave(self.fitted_sampler):
            self._integrate_effects_out()
        # What scatter is left comes from the outer parameters, and only more draws lessen it.
        while self._advance_worthwhile_tracks(lambda units: np.full(units.size, self.refit_work)):
            pass
        self.settled |= self.best.within(ACCEPTED_ERROR)

    def mark_unreliable(self, units: Array) -> None:
        """Discredit the estimates of these units, and keep them from the usual estimators.

        Without such a unit the posterior has mass that those estimators cannot show.
        """
        self.best.khat[units] = np.inf
        self.best.error[units] = np.inf
        self.settled[units] = False
        self._unreliable[units] = True

    def best_estimator(self, unit: int) -> RatioEstimator:
        """The estimator under which a unit's ratios scatter least."""
        return self._tracks[self._best_track[unit]].estimator

    @property
    def _pending(self) -> Array:
        """The indices of the units that are not settled, and that the usual estimators may take."""
        return np.flatnonzero(~self.settled & ~self._unreliable)

    def _chunks(self, start: int, stop: int) -> list[Array]:
        """The indices of a range of draws, in batches of about ``BATCH_ELEMENTS``."""
        count = 1 + (stop - start) * self.units.members.size // BATCH_ELEMENTS
        return np.array_split(np.arange(start, stop), min(count, stop - start))

    def _plain_psis(self) -> tuple[Tally, Array]:
        """The tally of the plain ratios at all the pool's draws, and ``lppd``."""
        units = self.units
        points = self.draws.points
        tally = Tally(units.count)
        log_total = np.full(units.count, -np.inf)
        for chunk in self._chunks(0, len(points)):
            logs = units.log_likelihood(points[chunk])
            tally.add(-logs, self.draws.segments[chunk])
            if units.pseudo_prior:  # its draws integrate the missing values out
                logs = units.log_likelihood(
                    units.pseudo_prior.with_missing_redrawn(points[chunk], self.rng)
                )
            top = logs.max(axis=0)
            log_total = np.logaddexp(log_total, top + np.log(np.exp(logs - top).sum(axis=0)))
        return tally, log_total - np.log(len(points))

    def _integrate_effects_out(self) -> None:
        """Go through the estimators that suit the model, while some unit is pending."""
        estimators = choose_estimators(self.fitted_sampler, self.units, self.draws.points)
        self.bimodal = estimators.bimodal
        # The bimodal units get the wide lattice, and the unscanned ones are left for a refit.
        self.mark_unreliable(np.union1d(estimators.bimodal, estimators.unscanned))
        wide_units = np.setdiff1d(estimators.bimodal, self._bounding)
        if estimators.wide:
            self._best_track[estimators.bimodal] = len(self._tracks)
            self._run_pilot(estimators.wide, wide_units)
            self._follow_pilot()
        self._try_in_turn(estimators.coarse)
        self._try_in_turn(estimators.fine)
        self._unreliable[wide_units] = False

    def _try_in_turn(self, estimators: Sequence[RatioEstimator]) -> None:
        """Start these ever better estimators, each when it costs less than more draws would.

        One that is hardly cheaper than a better one is skipped.
        """
        while estimators and self._pending.size:
            work = np.array([self._work_to_settle(x, self._pending) for x in estimators])
            totals = work.sum(axis=1)
            served = np.sum(work < self.refit_work, axis=1)
            is_cheap = totals <= BETTER_ESTIMATOR_FACTOR * totals.min() + NEGLIGIBLE_WORK
            serves_as_many = served >= served[totals.argmin()]
            choice = np.flatnonzero(is_cheap & serves_as_many)[-1]
            alternative = partial(self._work_to_settle, estimators[choice])
            if not self._advance_worthwhile_tracks(alternative):
                assigned = self._best_track.copy()
                self._run_pilot(estimators[choice], np.flatnonzero(~self._unreliable))
                estimators = estimators[choice + 1 :]
                self._reconsider(assigned, estimators)
                self._follow_pilot()

    def _reconsider(self, assigned: Array, later: Sequence[RatioEstimator]) -> None:
        """Go on with the older tracks for as long as that is cheaper than the last pilot promises.

        ``assigned``, of shape ``(units,)``, is each unit's track before that pilot. ``later`` are
        the estimators that could be started next.
        """
        track = self._tracks[-1]
        if not track.tally.draws:
            return
        draws = np.full(self.units.count, float(DRAWS_TO_SETTLE))
        needed = track.tally.draws * (track.error / ACCEPTED_ERROR) ** 2
        draws[track.units] = np.fmax(needed, DRAWS_TO_SETTLE)

        def alternative(units: Array) -> Array:
            measured = np.minimum(draws[units] * track.estimator.work(units), self.refit_work)
            return min([measured, *(self._work_to_settle(x, units) for x in later)], key=np.sum)

        # A unit whose estimate the pilot has refuted does not go back.
        moved = (self._best_track != assigned) & np.isfinite(self.best.error)
        self._best_track[moved] = assigned[moved]
        while self._pending.size and self._advance_worthwhile_tracks(alternative):
            pass
        self._best_track[moved] = len(self._tracks) - 1

    def _work_to_settle(self, estimator: RatioEstimator, units: Array) -> Array:
        """The work to settle each unit by a new estimator, or by a refit if that is less."""
        return np.minimum(DRAWS_TO_SETTLE * estimator.work(units), self.refit_work)

    def _run_pilot(self, estimator: RatioEstimator, units: Array) -> None:
        """Start a track for a new estimator, with its pilot."""
        self._tracks.append(_Track(estimator, units, Tally(units.size), np.zeros(units.size)))
        self._advance(len(self._tracks) - 1)

    def _follow_pilot(self) -> None:
        """Give the newest track the first draws that can settle a unit."""
        self._advance(len(self._tracks) - 1)
        self.settled |= self.best.within(wanted_error(self.best.draws))

    def _advance_worthwhile_tracks(self, alternative: AlternativeWork) -> bool:
        """Give more draws to each track on which they pay, and return whether there was any."""
        indices = [i for i in range(len(self._tracks)) if self._is_worthwhile(i, alternative)]
        for index in indices:
            self._advance(index)
            self.settled |= self.best.within(wanted_error(self.best.draws))
        return bool(indices)

    def _decide(self, track: _Track, error: Array, affordable: Array | float = np.inf) -> Decision:
        """The stopping rule's decision for unsettled units of a track that have these errors."""
        rule = StoppingRule(ACCEPTED_ERROR, first=PILOT_DRAWS, most=self.draws.capacity)
        return rule.decide(track.tally.draws, error, affordable, must_double=True)

    def _candidates(self, index: int) -> tuple[Array, Array]:
        """The units that would gain from more draws on a track, as positions in its ``units``.

        Returns
        -------
        active : integer array
            Those that are not settled, and that the pool has draws enough to settle.
        carried : integer array
            Those that are settled but not very precise, the least precise first.
        """
        track = self._tracks[index]
        assigned = (self._best_track[track.units] == index) | (track.tally.draws == 0)
        can_settle = ~self._decide(track, track.error).escalate
        settled = self.settled[track.units]
        error = self.best.inflated_error[track.units]
        active = np.flatnonzero(assigned & can_settle & ~settled)
        carried = np.flatnonzero(assigned & settled & (error > CARRIED_ERROR))
        return active, carried[np.argsort(-error[carried])]

    def _is_worthwhile(self, index: int, alternative: AlternativeWork) -> bool:
        """Whether a track can settle its units for the work that the alternative would take."""
        track = self._tracks[index]
        active, _ = self._candidates(index)
        if not active.size:
            return False
        units = track.units[active]
        saved = alternative(self._pending).sum()
        others = np.setdiff1d(self._pending, units)
        if others.size:
            saved -= alternative(others).sum()
        per_draw = track.estimator.work(units).sum()
        unused = len(self.draws.points) - track.tally.draws
        # Draws beyond the pool's unused ones must be made too.
        draw_cost = self.draws.cost
        affordable = min(saved / per_draw, (saved + unused * draw_cost) / (per_draw + draw_cost))
        return not self._decide(track, track.error[active].max(), affordable).escalate

    def _advance(self, index: int) -> None:
        """Double a track's draws, for the units that this may settle for less than a refit.

        Settled units are carried along where that is little work. An estimate errs upwards if it is
        kept because its error looks small, and over many units that adds up.
        """
        track = self._tracks[index]
        active, carried = self._candidates(index)
        if not active.size:
            return
        tally = track.tally
        work = track.estimator.work(track.units[active])
        decision = self._decide(track, track.error[active], self.refit_work / work)
        more = int(decision.draws.max())

        # The cheapest units come first, for as long as the work lasts.
        chosen = np.argsort(work)
        chosen = chosen[~decision.escalate[chosen]]
        chosen = chosen[more * work[chosen].cumsum() <= self._work_left]
        if not chosen.size:
            track.keep(np.empty(0, int))
            return
        self._work_left -= more * work[chosen].sum()
        units = track.units[np.sort(active[chosen])]
        spare_work = max(work[chosen].sum(), NEGLIGIBLE_WORK / (tally.draws + more)) / 2
        track.keep(track.estimator.with_extras(units, track.units[carried], spare_work))

        count = self.draws.extend(tally.draws + more)
        if count > tally.draws:
            for chunk in self._chunks(tally.draws, count):
                logs = track.estimator.log_ratios(self.draws.points[chunk], track.units, self.rng)
                tally.add(logs, self.draws.segments[chunk])
            self._update_best(index)

    def _update_best(self, index: int) -> None:
        """Adopt a track's estimates where they are better. After a pilot, only reassign units."""
        track = self._tracks[index]
        units = track.units
        count = track.tally.draws
        new = track.tally.estimates()
        too_high = new.elpd - 3 * new.error - TARGET_ERROR > self._max_elpd[units]
        new.error[too_high] = np.inf
        # A k-hat from few draws is too noisy to count.
        track.error = new.inflated_error if count >= FIRST_DRAWS else new.error

        refuted = self._refuted(units, new, count)
        self.best.error[units[refuted]] = np.inf
        self.settled[units[refuted]] = False
        self._max_elpd[units] = np.fmin(self._max_elpd[units], new.elpd + 4 * new.error)

        if count <= PILOT_DRAWS:
            scatter = new.error * np.sqrt(count)
            switches = refuted | (scatter < SWITCH_FACTOR * self._scatter[units])
            self._best_track[units[switches]] = index
            self._scatter[units[switches]] = scatter[switches]
            return
        precise = new.within(wanted_error(count))
        improved = ~self.settled[units] & (new.inflated_error < self.best.inflated_error[units])
        better = precise | improved
        self.best.put(units[better], new.take(better))
        self.settled[units[better]] = precise[better]

    def _refuted(self, units: Array, new: Estimates, count: int) -> Array:
        """A mask of the units whose best estimate is contradicted by one from ``count`` draws."""
        # A much lower estimate has met mass that the best one missed.
        much_lower = self.best.elpd[units] - new.elpd > 4 * TARGET_ERROR + 2 * new.error
        seemed_precise = self.best.within(ACCEPTED_ERROR)[units]
        noisier_with_more_draws = (count > self.best.draws[units]) & (new.error > ACCEPTED_ERROR)
        return (much_lower & seemed_precise) | (self.settled[units] & noisier_with_more_draws)
