"""Bring each unit's error down by the least work: more draws, or ratios that scatter less."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._importance.fallbacks import screening_work
from pymc_normality._importance.fitted_sampler import FittedSampler
from pymc_normality._importance.stopping import Decision, StoppingRule
from pymc_normality._loo.draws import FIRST, DrawPool
from pymc_normality._loo.estimates import AIM, ENOUGH, Tally
from pymc_normality._loo.ratios import Plain, RatioEstimator, integrating, is_concave
from pymc_normality._loo.units import Units

SCREENS = 25  # budgets of one diagnosis that the integrals may take, which is a minute or two
# Draws that show whether a rung is worth going on with, and settle nothing. They double to FIRST.
PILOT = FIRST // 8
TRIAL = 400  # draws that a new rung takes to settle a unit, on average and with its failures
GAIN = 0.85  # the factor in the scatter of a unit's ratios for which it changes its rung
BETTER, TRIFLE = 2, 8e7  # a better rung is worth this factor in work, and this much more
BATCH_ELEMENTS = 2**22


@dataclass(eq=False)
class _Track:
    """Units that are followed together on one rung, and the error of each on it."""

    estimator: RatioEstimator
    units: Array
    tally: Tally
    error: Array

    def keep(self, units: Array) -> None:
        chosen = np.isin(self.units, units)
        self.units = self.units[chosen]
        self.error = self.error[chosen]
        self.tally.keep(chosen)


def wanted_error(draws: Array | int) -> Array:
    """The Monte Carlo error at which each unit is settled by so many draws.

    It is smaller for few draws, whose scatter is more likely to understate it.
    """
    return np.where(draws >= FIRST, ENOUGH, AIM)


def _walled(units: Units, draws: Array, rng: np.random.Generator) -> Array:
    """The units that alone rule out some parameters, as the largest of uniform data does.

    Without such a unit the posterior has mass where no draw can be, and no ratio can show that.
    """
    draws = draws[: int(np.clip(BATCH_ELEMENTS // 16 // units.members.size, 16, 500))]
    centre = draws.mean(axis=0)
    points = centre + (draws - centre) * rng.uniform(1, 3, (len(draws), 1))
    impossible = ~np.isfinite(units.log_likelihood(points))
    return np.flatnonzero(impossible[impossible.sum(axis=1) == 1].any(axis=0))


class Escalation:
    """Each unit's best estimate so far, which is at first that of plain PSIS.

    Attributes
    ----------
    best : Estimates
    fitted : array
        Each unit's log predictive density given all the data, its own included.
    settled : boolean array
    split : array
        The units whose effect has a second mode without them, which their rung allows for.
    refit_work : float
        What it would cost to refit a unit, and so the most that a rung may spend on one.
    """

    def __init__(
        self, fitted_sampler: FittedSampler, units: Units, draws: DrawPool, rng: np.random.Generator
    ) -> None:
        self.fitted_sampler, self.units, self.draws, self.rng = fitted_sampler, units, draws, rng
        screen, count = (
            screening_work(fitted_sampler.approximation.fit.posterior),
            len(draws.points),
        )
        self._left, self.refit_work = SCREENS * screen, screen * draws.screens / 2
        tally, total = Tally(units.count), np.full(units.count, -np.inf)
        for part in self._chunks(0, count):
            logs = units.log_likelihood(draws.points[part])
            tally.add(-logs, draws.groups[part])
            if units.pseudo_prior:  # its draws integrate the missing values out
                logs = units.log_likelihood(units.pseudo_prior.redrawn(draws.points[part], rng))
            top = logs.max(axis=0)
            total = np.logaddexp(total, top + np.log(np.exp(logs - top).sum(axis=0)))
        self.fitted, self.best = total - np.log(count), tally.estimates()
        self.settled, self._barred = self.best.within(AIM), np.zeros(units.count, bool)
        self.split = np.empty(0, int)
        self._walled = _walled(units, draws.points, rng)
        self.bar(self._walled)
        self._tracks = [_Track(Plain(units), np.arange(units.count), tally, self.best.risk)]
        # Each unit's best track, and the scatter of its ratios at the pilot's draws. Rungs are
        # compared on the same draws, since a few of those can decide the scatter.
        self._track, self._scatter = np.zeros(units.count, int), self.best.error * np.sqrt(count)
        # The mean of positive ratios is seldom far above its expectation, whatever their tail.
        self._ceiling = self.best.elpd + 4 * self.best.error

    def bar(self, units: Array) -> None:
        """Without these the posterior has mass that the usual rungs cannot show."""
        self.best.khat[units] = self.best.error[units] = np.inf
        self.settled[units], self._barred[units] = False, True

    def _chunks(self, start: int, stop: int) -> list[Array]:
        count = 1 + (stop - start) * self.units.members.size // BATCH_ELEMENTS
        return np.array_split(np.arange(start, stop), min(count, stop - start))

    def _decide(self, track: _Track, error: Array, affordable: Array | float = np.inf) -> Decision:
        """For units of a track that are not settled, with these errors ``(units,)``."""
        rule = StoppingRule(ENOUGH, first=PILOT, most=self.draws.most)
        return rule.decide(track.tally.draws, error, affordable, doubted=True)

    def _members(self, index: int) -> tuple[_Track, Array, Array]:
        """A track, the places of the units that it may yet settle, and those of its riders."""
        track = self._tracks[index]
        own = (self._track[track.units] == index) | (track.tally.draws == 0)
        within = ~self._decide(track, track.error).escalate
        settled, risk = self.settled[track.units], self.best.risk[track.units]
        riders = np.flatnonzero(own & settled & (risk > AIM / 4))
        return track, np.flatnonzero(own & within & ~settled), riders[np.argsort(-risk[riders])]

    def _pays(self, index: int, other_way: Callable[[Array], Array]) -> bool:
        """Whether a track's units can be settled for the work that their other way would take."""
        track, going, _ = self._members(index)
        if not going.size:
            return False
        units = track.units[going]
        saved = other_way(self._open).sum()
        if (rest := np.setdiff1d(self._open, units)).size:
            saved -= other_way(rest).sum()
        each = track.estimator.work(units).sum()
        in_hand = len(self.draws.points) - track.tally.draws
        # Draws beyond those in hand must be made too.
        cost = self.draws.cost
        affordable = min(saved / each, (saved + in_hand * cost) / (each + cost))
        return not self._decide(track, track.error[going].max(), affordable).escalate

    def _advance(self, index: int) -> None:
        """Double a track's draws, for the units that this may settle for less than a refit.

        Settled units ride along where that is little work. An estimate errs upwards if it is kept
        because its error looks small, and over many units that adds up.
        """
        track, going, riders = self._members(index)
        if not going.size:
            return
        tally = track.tally
        work = track.estimator.work(track.units[going])
        decision = self._decide(track, track.error[going], self.refit_work / work)
        more = int(decision.draws.max())
        order = np.argsort(work)
        order = order[~decision.escalate[order]]
        order = order[more * work[order].cumsum() <= self._left]
        if not order.size:
            track.keep(np.empty(0, int))
            return
        self._left -= more * work[order].sum()
        units = track.units[np.sort(going[order])]
        spare = max(work[order].sum(), TRIFLE / (tally.draws + more)) / 2
        track.keep(track.estimator.filled(units, track.units[riders], spare))
        if (count := self.draws.extend(tally.draws + more)) > tally.draws:
            for part in self._chunks(tally.draws, count):
                logs = track.estimator.log_ratios(self.draws.points[part], track.units, self.rng)
                tally.add(logs, self.draws.groups[part])
            self._note(index)

    def _note(self, index: int) -> None:
        """Keep what is better than before."""
        track = self._tracks[index]
        found, units, count = track.tally.estimates(), track.units, track.tally.draws
        found.error[found.elpd - 3 * found.error - AIM > self._ceiling[units]] = np.inf
        # A k-hat from few draws is too noisy to count.
        track.error = found.risk if count >= FIRST else found.error
        # A much lower figure has found mass that the best one missed.
        refuted = self.best.elpd[units] - found.elpd > 4 * AIM + 2 * found.error
        refuted &= self.best.within(ENOUGH)[units]
        refuted |= self.settled[units] & (count > self.best.draws[units]) & (found.error > ENOUGH)
        self.best.error[units[refuted]], self.settled[units[refuted]] = np.inf, False
        self._ceiling[units] = np.fmin(self._ceiling[units], found.elpd + 4 * found.error)
        if count <= PILOT:
            scatter = found.error * np.sqrt(count)
            gains = refuted | (scatter < GAIN * self._scatter[units])
            self._track[units[gains]], self._scatter[units[gains]] = index, scatter[gains]
            return
        done = found.within(wanted_error(count))
        better = done | (~self.settled[units] & (found.risk < self.best.risk[units]))
        self.best.put(units[better], found.take(better))
        self.settled[units[better]] = done[better]

    def _go_on(self, other_way: Callable[[Array], Array]) -> bool:
        """Advance the tracks on which that pays, and say if there are any."""
        paying = [i for i in range(len(self._tracks)) if self._pays(i, other_way)]
        for index in paying:
            self._advance(index)
            self.settled |= self.best.within(wanted_error(self.best.draws))
        return bool(paying)

    def _begin(self, estimator: RatioEstimator, units: Array) -> None:
        self._tracks.append(_Track(estimator, units, Tally(units.size), np.zeros(units.size)))
        for _ in range(2):  # the pilot, and the first draws that can settle a unit
            self._advance(len(self._tracks) - 1)
        self.settled |= self.best.within(wanted_error(self.best.draws))

    @property
    def _open(self) -> Array:
        return np.flatnonzero(~self.settled & ~self._barred)

    def _trials(self, estimator: RatioEstimator, units: Array) -> Array:
        """The work to settle each on a new rung, or else by a refit."""
        return np.minimum(TRIAL * estimator.work(units), self.refit_work)

    def _ascend(self, estimators: Sequence[RatioEstimator]) -> None:
        """Up these rungs, which are ever better, passing over any that is hardly cheaper."""
        while estimators and self._open.size:
            trials = np.array([self._trials(x, self._open) for x in estimators])
            works, served = trials.sum(axis=1), np.sum(trials < self.refit_work, axis=1)
            worth = (works <= BETTER * works.min() + TRIFLE) & (served >= served[works.argmin()])
            if not self._go_on(partial(self._trials, estimators[at := np.flatnonzero(worth)[-1]])):
                self._begin(estimators[at], np.flatnonzero(~self._barred))
                estimators = estimators[at + 1 :]

    def settle(self) -> None:
        """Settle what can be settled without a refit."""
        if self._open.size or not is_concave(self.fitted_sampler):
            estimators = integrating(self.fitted_sampler, self.units, self.draws.points)
            self.split = estimators.split
            self.bar(
                np.union1d(estimators.split, estimators.unscanned)
            )  # the latter are left to a refit
            if estimators.wide:
                self._track[estimators.split] = len(self._tracks)
                self._begin(estimators.wide, np.setdiff1d(estimators.split, self._walled))
            self._ascend(estimators.coarse)
            self._ascend(estimators.fine)
            self._barred[np.setdiff1d(estimators.split, self._walled)] = False
        # What scatter is left comes from the outer parameters, and only more draws lessen it.
        while self._go_on(lambda units: np.full(units.size, self.refit_work)):
            pass
        self.settled |= self.best.within(ENOUGH)

    def estimator(self, unit: int) -> RatioEstimator:
        """That on which a unit's ratios scatter least."""
        return self._tracks[self._track[unit]].estimator
