"""Try ever dearer ratios on each unit, until its error is small or the work is spent."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._loo.deletion import switchable
from pymc_normality._loo.downdate import Downdate
from pymc_normality._loo.draws import FIRST, MOST, USUAL, Draws
from pymc_normality._loo.estimates import AIM, ENOUGH, FINITE_VARIANCE, HEAVY, Tally
from pymc_normality._loo.integration import Integrator, Local, Rule
from pymc_normality._loo.neighbourhoods import Neighbourhoods
from pymc_normality._loo.units import Units
from pymc_normality._screen.reach import Reach
from pymc_normality._weighing.ladder import screening_work

SCREENS = 25  # budgets of one diagnosis that the integrals may take, which is a minute or two
PILOT = 100  # draws that show whether a rung is worth going on with, and settle nothing
STAGES, LATE_STAGES = (PILOT, 200, 500, FIRST, USUAL), (4000, MOST)
GAIN = 0.85  # the factor in the scatter of the ratios for which a dearer rung is worth its work
BATCH_ELEMENTS = 2**22
# A density that may have a second mode gets lattices whose tails reach tens of standard deviations.
NORMAL_RULE = Rule(1, 0.5, steps=1)
CONCAVE_RULES, OTHER_RULES = (Rule(5, 0.5), Rule(17, 0.7)), (Rule(7, 1.5), Rule(31, 1.5))


class Rung(Protocol):
    """Ratios whose posterior mean is one over a unit's predictive density."""

    def work(self, units: Array) -> Array:
        """Roughly each unit's share of the array elements for one draw."""

    def log_ratios(
        self, draws: Array, units: Array, rng: np.random.Generator, with_unit: bool = True
    ) -> Array:
        """For each draw and unit. The draws may also be of the posterior without a lone unit."""


@dataclass(frozen=True, eq=False)
class Plain:
    """The rung of plain PSIS, which integrates nothing out."""

    units: Units

    def work(self, units: Array) -> Array:
        return np.full(units.size, self.units.pointwise.cost / units.size)

    def log_ratios(
        self, draws: Array, units: Array, rng: np.random.Generator, with_unit: bool = True
    ) -> Array:
        return -self.units.log_likelihood(draws)[:, units]


def _integrating(reached: Reach, units: Units, draws: Array) -> list[list[Rung]]:
    """The rungs that suit the model's effects, if it has any: on coarse lattices, and on fine."""
    posterior = reached.judged.fit.posterior
    if (model := switchable(posterior, units.observations, draws[:4])) is None:
        return []
    shared, sets = Integrator(model, units, draws.mean(axis=0)), Neighbourhoods(model, units, draws)
    solver = reached.nested and reached.nested.solver
    if solver and solver.quadratic and solver.hierarchy.inner.size == model.effects.size:
        coarse, fine = NORMAL_RULE, None
    else:
        coarse, fine = CONCAVE_RULES if shared.seems_concave(draws) else OTHER_RULES
    local: list[Rung] = [Local(shared, sets, reach, coarse) for reach in (sets.own, sets.near)]
    return [
        [*local, Downdate(shared, coarse)],
        [Local(shared, sets, sets.own, fine), Downdate(shared, fine)] if fine else [],
    ]


def _walled(units: Units, draws: Array, rng: np.random.Generator) -> Array:
    """The units that alone rule out some parameters, as the largest of uniform data does.

    Without such a unit the posterior has mass where no draw can be, and no ratio can show that.
    """
    draws = draws[: int(np.clip(BATCH_ELEMENTS // 16 // units.members.size, 16, 500))]
    centre = draws.mean(axis=0)
    points = centre + (draws - centre) * rng.uniform(1, 3, (len(draws), 1))
    impossible = ~np.isfinite(units.log_likelihood(points))
    return impossible[impossible.sum(axis=1) == 1].any(axis=0)


class Ladder:
    """Each unit's best estimate so far, which is at first that of plain PSIS.

    Attributes
    ----------
    best : Estimates
    fitted : array
        Each unit's log predictive density given all the data, its own included.
    settled : boolean array
    refit_work : float
        What it would cost to refit a unit, and so the most that a rung may spend on one.
    """

    def __init__(
        self, reached: Reach, units: Units, draws: Draws, rng: np.random.Generator
    ) -> None:
        self.reached, self.units, self.draws, self.rng = reached, units, draws, rng
        screen, count = screening_work(reached.judged.fit.posterior), len(draws.points)
        self._left, self.refit_work = SCREENS * screen, screen * draws.screens / 2
        tally, total = Tally(units.count, count), np.full(units.count, -np.inf)
        for part in self._chunks(0, count):
            logs = units.log_likelihood(draws.points[part])
            top = logs.max(axis=0)
            total = np.logaddexp(total, top + np.log(np.exp(logs - top).sum(axis=0)))
            tally.add(-logs, draws.groups[part])
        self.fitted, self.best = total - np.log(count), tally.estimates()
        self._walled = _walled(units, draws.points, rng)
        self.best.khat[self._walled] = self.best.error[self._walled] = np.inf
        self.settled = self.best.within(AIM)
        # Each unit's rung, and the scatter of its ratios after each stage. Rungs are compared on
        # the same draws, since a few of those can decide the scatter.
        self._rungs: list[Rung] = [Plain(units)]
        self._rung = np.zeros(units.count, int)
        self._scatter = np.tile(self.best.error * np.sqrt(count), (len(STAGES), 1))
        # The mean of positive ratios is seldom far above its expectation, whatever their tail.
        self._ceiling = self.best.elpd + 4 * self.best.error

    def _chunks(self, start: int, stop: int) -> list[Array]:
        count = 1 + (stop - start) * self.units.members.size // BATCH_ELEMENTS
        return np.array_split(np.arange(start, stop), min(count, stop - start))

    def _affordable(self, rung: Rung, units: Array, needed: Array, step: int) -> Array:
        """Which units are cheaper to settle with the draws ``needed`` than by a refit.

        The work of their next ``step`` draws is spent. If it is too much, the dearest are left.
        """
        work = rung.work(units)
        order = np.argsort(work)
        order = order[(work * needed)[order] <= self.refit_work]
        order = order[step * work[order].cumsum() <= self._left]
        self._left -= step * work[order].sum()
        return np.isin(np.arange(units.size), order)

    def _note(self, rung: int, units: Array, tally: Tally) -> Array:
        """Keep what is better than before. Returns the draws that each unit needs in all."""
        found, count = tally.estimates(), tally.draws
        found.error[found.elpd - 3 * found.error - AIM > self._ceiling[units]] = np.inf
        scatter, stage = found.error * np.sqrt(count), np.searchsorted(STAGES[:-1], count)
        gains = (self._rung[units] == rung) | (scatter < GAIN * self._scatter[stage, units])
        self._rung[units[gains]], self._scatter[stage:, units[gains]] = rung, scatter[gains]
        if count > PILOT:
            done = found.within(ENOUGH if count >= FIRST else AIM)
            better = done | (gains & (found.risk < self.best.risk[units]))
            self.best.put(units[better], found.take(better))
            self.settled[units[done]] = True
            self.settled |= self.best.within(AIM)  # a rider keeps no rung going
        shortfall = (found.risk if count >= USUAL else found.error) / ENOUGH
        return np.where(gains, count * np.maximum(shortfall**2, 1), np.inf)

    def _pursue(self, rung: int, units: Array, stages: tuple[int, ...]) -> None:
        """Take more draws for as long as they may settle a unit."""
        tally, ratios = Tally(units.size, stages[-1]), self._rungs[rung]
        needed = np.full(units.size, max(stages[0], STAGES[1]))
        for stage in stages:
            going = ~self.settled[units] & (needed <= 1.5 * stages[-1])
            if going.any():
                step = stage - tally.draws
                going[going] = self._affordable(ratios, units[going], needed[going], step)
            if not going.any() or (count := self.draws.extend(stage)) == tally.draws:
                return
            tally.keep(going)
            units = units[going]
            for part in self._chunks(tally.draws, count):
                logs = ratios.log_ratios(self.draws.points[part], units, self.rng)
                tally.add(logs, self.draws.groups[part])
            needed = self._note(rung, units, tally)

    def _with_riders(self, units: Array) -> Array:
        """Reopen the settled units that the first rung can take along for little or no work.

        Plain PSIS errs upwards even where its error is small, and over many units that adds up.
        """
        others = np.flatnonzero(self.settled & (self.best.risk > AIM / 4))
        if len(self._rungs) > 2 or not others.size:
            return units
        rung, others = self._rungs[1], others[np.argsort(-self.best.risk[others])]
        if isinstance(rung, Local):
            units = rung.filled(units, others)
        else:
            work = STAGES[1] * rung.work(np.r_[units, others])[units.size :].cumsum()
            units = np.r_[units, others[work <= self.refit_work / 8]]
        self.settled[units] = False
        return units

    def climb(self) -> None:
        """Settle what can be settled without a refit, trying the cheapest rung first."""
        # A few more draws are cheaper than to prepare the integrals.
        units = np.flatnonzero(~self.settled & ~self._walled)
        if (self._scatter[-1, units] <= ENOUGH * np.sqrt(USUAL)).all():
            self._pursue(0, units, (max(USUAL, len(self.draws.points)),))
        if (self.settled | self._walled).all():
            return
        for rungs in _integrating(self.reached, self.units, self.draws.points):
            while rungs and (units := np.flatnonzero(~self.settled & ~self._walled)).size:
                costs = [np.minimum(x.work(units), self.refit_work / PILOT).sum() for x in rungs]
                self._rungs.append(rungs.pop(int(np.argmin(costs))))
                self._pursue(len(self._rungs) - 1, self._with_riders(units), STAGES)
                self.settled |= self.best.within(ENOUGH)
        # What scatter is left comes from the outer parameters, and only more draws lessen it.
        self.settled |= self.best.within(ENOUGH)
        scatter = self._scatter[-1] * np.where(self.best.khat > FINITE_VARIANCE, HEAVY, 1)
        hopeful = ~self.settled & (scatter < ENOUGH * np.sqrt(self.draws.most))
        for rung in np.unique(self._rung[hopeful]).tolist():
            self._pursue(rung, np.flatnonzero(hopeful & (self._rung == rung)), LATE_STAGES)

    def both_ways(self, unit: int, others: Array) -> tuple[Array, Array]:
        """A unit's log ratios at the first draws, and at those of the posterior without it."""
        units, draws = np.array([unit]), self.draws.points[: len(others)]
        rung = self._rungs[self._rung[unit]]
        forward = rung.log_ratios(draws, units, self.rng)[:, 0]
        return forward, rung.log_ratios(others, units, self.rng, with_unit=False)[:, 0]
