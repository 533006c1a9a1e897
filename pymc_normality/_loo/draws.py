"""Draws of a posterior, more of which are made when they are first asked for."""

from functools import cached_property

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.sample_options import SampleOptions
from pymc_normality._importance.evidence import LogEvidence
from pymc_normality._importance.fallbacks import screening_work
from pymc_normality._importance.fitted_sampler import FittedSampler, fit_sampler
from pymc_normality._importance.run import ImportanceRun
from pymc_normality._importance.samplers.base import FIRST_WORK
from pymc_normality._importance.stopping import StoppingRule
from pymc_normality._importance.weighted_draws import GROUPS
from pymc_normality._laplace.approximation import Approximation
from pymc_normality._laplace.fit import refuse_improper
from pymc_normality._loo.estimates import AIM
from pymc_normality._nuts.driver import by_nuts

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


class DrawPool:
    """Corrected draws, or else those of NUTS. Raises ``NormalityError`` if there can be none.

    Attributes
    ----------
    points : array
        Unconstrained, and in random order.
    groups : array
        The stretch of a chain that each came from. Different stretches are nearly independent.
    most : int
        How many there can be.
    warnings : list of str
        The reasons not to trust them.
    screens : int
        Roughly the cost of a fit with such draws, in diagnoses.
    """

    def __init__(self, fitted_sampler: FittedSampler, rng: np.random.Generator, count: int) -> None:
        self._fitted_sampler, self._rng = fitted_sampler, rng
        size = fitted_sampler.approximation.fit.posterior.initial_point.size
        self.most = int(np.clip(ELEMENTS // size, FEWEST, MOST))
        self.points, self.groups, self.screens = np.empty((0, size)), np.empty(0, int), 1
        self.warnings: list[str] = []
        self._stale = False
        self.extend(count)

    @property
    def cost(self) -> float:
        """Roughly the work for one more."""
        if self.screens > 1 or (sampling := self._fitted_sampler.sampling) is None:
            return (
                self.screens
                * screening_work(self._fitted_sampler.approximation.fit.posterior)
                / self.most
            )
        return EFFECTIVE * sampling.run.cost / sampling.run.weights.efficiency

    def _ess(self, count: int) -> float:
        """For the weights behind so many draws. The first need little, if they are dear."""
        assert self._fitted_sampler.sampling is not None
        cheap = np.inf if len(self.points) else FIRST_WORK / self._fitted_sampler.sampling.run.cost
        return float(np.clip(cheap, LEAST_EFFECTIVE * count, EFFECTIVE * count))

    def _follow(self, approximation: Approximation) -> None:
        """Go on from this fit, if new draws have added a mode to it, which earlier ones lack."""
        if approximation is not self._fitted_sampler.approximation:
            self._fitted_sampler, self._stale = (
                fit_sampler(approximation, self._rng),
                len(self.points) > 0,
            )

    def _more(self, count: int) -> Array:
        """At least so many points, chain after chain."""
        if self.screens == 1:
            refuse_improper(self._fitted_sampler.approximation.fit)
            if self._fitted_sampler.may_correct:
                found, approximation = self._fitted_sampler.corrected(
                    self._rng, count, ess=self._ess(count)
                )
                self._follow(approximation)
                if found:
                    return found.points
        # Most of a run of NUTS goes into starting it, so a second run is also the last.
        count = self.most - len(self.points) if len(self.points) else min(MOST // 2, self.most)
        options = SampleOptions(-(-count // CHAINS), CHAINS)
        drawn, approximation = by_nuts(self._fitted_sampler.approximation, options, self._rng)
        self._follow(approximation)
        self.screens, self.warnings = NUTS_SCREENS, list(drawn.warnings)
        return drawn.flat

    def extend(self, count: int) -> int:
        """Make ``count`` draws in all if there can be so many, and say how many there are."""
        if (more := min(count, self.most) - len(self.points)) > 0:
            points = self._more(more)
            order = self._rng.permutation(len(points))
            self.points = np.vstack([self.points, points[order]])
            self.groups = np.r_[self.groups, order * GROUPS // order.size]
            if self._stale:
                self.warnings.append(LATE_MODE)
            self.most = len(self.points) if self.warnings else self.most
        return min(count, len(self.points))

    @cached_property
    def constant(self) -> LogEvidence:
        """The log of the posterior's integral, as precise as a unit needs if that is affordable."""
        fitted_sampler, sampling = self._fitted_sampler, self._fitted_sampler.sampling
        if self.screens > 1 or sampling is None:
            return LogEvidence(np.nan, np.inf, trusted=False)
        found, run = fitted_sampler.constant(self._rng), sampling.run
        if run is sampling.outer:
            needed = float(StoppingRule(AIM / 2).needed(len(run.draws), found.mcse))
            count = int(
                min(needed, screening_work(fitted_sampler.approximation.fit.posterior) / run.cost)
            )
            if count > len(run.draws):
                found = ImportanceRun(run.sampler, self._rng, count=count).log_evidence
        return found
