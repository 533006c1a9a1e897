"""Draws of a posterior, more of which are made when they are first asked for."""

from functools import cached_property

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._drawing.nuts import by_nuts
from pymc_normality._drawing.options import Options
from pymc_normality._drawing.routes import refuse_improper
from pymc_normality._fitting.approximation import Judged
from pymc_normality._loo.estimates import AIM
from pymc_normality._sampling.importance import GROUPS
from pymc_normality._sampling.log_evidence import LogEvidence
from pymc_normality._sampling.stopping import StoppingRule
from pymc_normality._screen.reach import Reach, weighed_afresh
from pymc_normality._weighing.ladder import screening_work
from pymc_normality._weighing.run import Run
from pymc_normality._weighing.rungs import FIRST_WORK

FIRST, USUAL, MOST = 1000, 2000, 8000  # draws; about 2,000 can show a k-hat of 0.7
FEWEST, CHAINS = 500, 4
# Of their number, for the weights behind them. Each unit's error is measured in any case.
LEAST_EFFECTIVE, EFFECTIVE = 0.3, 0.75
NUTS_SCREENS = 5  # diagnoses that take as long as a run of NUTS
ELEMENTS = 2**26  # half a GiB of draws
LATE_MODE = (
    "Further draws met a mode that the first ones lack. Pass a report from pmn.diagnose, with "
    "initvals near each mode that you expect."
)


class Draws:
    """Corrected draws, or else those of NUTS. Raises ``NormalityError`` if there can be none.

    Attributes
    ----------
    points : array
        Unconstrained, and in random order.
    groups : array
        The stretch of a chain that each came from. Different stretches are nearly independent.
    most : int
        How many there can be.
    doubts : list of str
        The reasons not to trust them.
    screens : int
        Roughly the cost of a fit with such draws, in diagnoses.
    """

    def __init__(self, reached: Reach, rng: np.random.Generator, count: int) -> None:
        self._reached, self._rng = reached, rng
        size = reached.judged.fit.posterior.initial_point.size
        self.most = int(np.clip(ELEMENTS // size, FEWEST, MOST))
        self.points, self.groups, self.screens = np.empty((0, size)), np.empty(0, int), 1
        self.doubts: list[str] = []
        self._stale = False
        self.extend(count)

    @property
    def cost(self) -> float:
        """Roughly the work for one more."""
        if self.screens > 1 or (weighed := self._reached.weighed) is None:
            return self.screens * screening_work(self._reached.judged.fit.posterior) / self.most
        return EFFECTIVE * weighed.run.cost / weighed.run.weights.efficiency

    def _ess(self, count: int) -> float:
        """For the weights behind so many draws. The first need little, if they are dear."""
        assert self._reached.weighed is not None
        cheap = np.inf if len(self.points) else FIRST_WORK / self._reached.weighed.run.cost
        return float(np.clip(cheap, LEAST_EFFECTIVE * count, EFFECTIVE * count))

    def _follow(self, judged: Judged) -> None:
        """Go on from this fit, if new draws have added a mode to it, which earlier ones lack."""
        if judged is not self._reached.judged:
            self._reached, self._stale = weighed_afresh(judged, self._rng), len(self.points) > 0

    def _more(self, count: int) -> Array:
        """At least so many points, chain after chain."""
        if self.screens == 1:
            refuse_improper(self._reached.judged.fit)
            if self._reached.may_correct:
                found, judged = self._reached.corrected(self._rng, count, ess=self._ess(count))
                self._follow(judged)
                if found:
                    return found.points
        # Most of a run of NUTS goes into starting it, so a second run is also the last.
        count = self.most - len(self.points) if len(self.points) else min(MOST // 2, self.most)
        options = Options(-(-count // CHAINS), CHAINS)
        drawn, judged = by_nuts(self._reached.judged, options, self._rng)
        self._follow(judged)
        self.screens, self.doubts = NUTS_SCREENS, list(drawn.doubts)
        return drawn.flat

    def extend(self, count: int) -> int:
        """Make ``count`` draws in all if there can be so many, and say how many there are."""
        if (more := min(count, self.most) - len(self.points)) > 0:
            points = self._more(more)
            order = self._rng.permutation(len(points))
            self.points = np.vstack([self.points, points[order]])
            self.groups = np.r_[self.groups, order * GROUPS // order.size]
            if self._stale:
                self.doubts.append(LATE_MODE)
            self.most = len(self.points) if self.doubts else self.most
        return min(count, len(self.points))

    @cached_property
    def constant(self) -> LogEvidence:
        """The log of the posterior's integral, as precise as a unit needs if that is affordable."""
        reached, weighed = self._reached, self._reached.weighed
        if self.screens > 1 or weighed is None:
            return LogEvidence(np.nan, np.inf, trusted=False)
        found, run = reached.constant(self._rng), weighed.run
        if run is weighed.outer:
            needed = float(StoppingRule(AIM / 2).needed(len(run.draws), found.mcse))
            count = int(min(needed, screening_work(reached.judged.fit.posterior) / run.cost))
            if count > len(run.draws):
                found = Run(run.rung, self._rng, count=count).log_evidence
        return found
