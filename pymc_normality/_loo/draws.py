"""A pool of posterior draws, which grows when more are asked for."""

from functools import cached_property

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.sample_options import SampleOptions
from pymc_normality._importance.evidence import LogEvidence
from pymc_normality._importance.fallbacks import diagnosis_budget
from pymc_normality._importance.fitted_sampler import FittedSampler, fit_sampler
from pymc_normality._importance.run import ImportanceRun
from pymc_normality._importance.samplers.base import FIRST_WORK
from pymc_normality._importance.stopping import StoppingRule
from pymc_normality._importance.weighted_draws import GROUPS
from pymc_normality._laplace.approximation import Approximation
from pymc_normality._laplace.fit import refuse_improper
from pymc_normality._loo.estimates import TARGET_ERROR
from pymc_normality._model.posterior import Posterior
from pymc_normality._nuts.driver import NutsSampler

FIRST_DRAWS = 1000  # a pool starts with so many
MAX_DRAWS = 8000
MAX_ELEMENTS = 2**26  # half a GiB of draws, which lowers a pool's capacity for a large model
MIN_CAPACITY = 500  # draws, however large the model
# The effective size of the weighted draws that are resampled, as a share of the draws wanted.
# It need not be one, since each unit's error is estimated in any case.
MIN_ESS_SHARE = 0.3
ESS_SHARE = 0.75
NUTS_CHAINS = 4
NUTS_SCREENS = 5  # so many diagnoses take as long as a run of NUTS
LATE_MODE = (
    "Further draws met a mode that the first ones lack. Pass a report from pmn.diagnose, with "
    "initvals near each mode that you expect."
)


class DrawPool:
    """Unweighted draws of a posterior: corrected draws if possible, and otherwise those of NUTS.

    It starts with at least ``count`` draws, if its capacity allows, and raises ``NormalityError``
    if there can be none.

    Attributes
    ----------
    points : array of shape (draws, size)
        The draws, unconstrained. Those of each extension are in random order.
    segments : integer array of shape (draws,)
        The segment of a chain that each draw came from. Different segments are nearly independent.
    capacity : int
        The most draws that there can be. A pool that has warnings does not grow.
    warnings : list of str
        The reasons not to trust the draws.
    screens : int
        Roughly the cost of a fit with such draws, in diagnoses.
    """

    def __init__(self, fitted_sampler: FittedSampler, rng: np.random.Generator, count: int) -> None:
        self._fitted_sampler = fitted_sampler
        self._rng = rng
        size = fitted_sampler.approximation.fit.posterior.initial_point.size
        self.capacity = int(np.clip(MAX_ELEMENTS // size, MIN_CAPACITY, MAX_DRAWS))
        self.points = np.empty((0, size))
        self.segments = np.empty(0, int)
        self.screens = 1
        self.warnings: list[str] = []
        self._first_draws_lack_a_mode = False
        self.extend(count)

    @property
    def posterior(self) -> Posterior:
        """The posterior that the latest draws are of."""
        return self._fitted_sampler.approximation.fit.posterior

    @property
    def _uses_nuts(self) -> bool:
        return self.screens > 1

    @property
    def cost(self) -> float:
        """Roughly the work of one more draw."""
        sampling = self._fitted_sampler.sampling
        if self._uses_nuts or sampling is None:
            return self.screens * diagnosis_budget(self.posterior) / self.capacity
        return ESS_SHARE * sampling.run.cost / sampling.run.weights.efficiency

    def extend(self, count: int) -> int:
        """Grow to ``count`` draws if the capacity allows, and return how many of those exist."""
        missing = min(count, self.capacity) - len(self.points)
        if missing > 0:
            points = self._draw(missing)
            order = self._rng.permutation(len(points))
            self.points = np.vstack([self.points, points[order]])
            self.segments = np.r_[self.segments, order * GROUPS // order.size]
            if self._first_draws_lack_a_mode:
                self.warnings.append(LATE_MODE)
            if self.warnings:
                self.capacity = len(self.points)
        return min(count, len(self.points))

    def _draw(self, count: int) -> Array:
        """New draws ``(draws, size)``, chain after chain. NUTS chooses its number of them."""
        if not self._uses_nuts:
            refuse_improper(self._fitted_sampler.approximation.fit)
            if self._fitted_sampler.may_correct:
                resampled, approximation = self._fitted_sampler.corrected(
                    self._rng, count, ess=self._wanted_ess(count)
                )
                self._adopt(approximation)
                if resampled:
                    return resampled.points
        return self._draw_by_nuts()

    def _draw_by_nuts(self) -> Array:
        """The draws ``(draws, size)`` of one run of NUTS, chain after chain."""
        if len(self.points):
            # Most of a run of NUTS goes into starting it, so a second run is also the last.
            count = self.capacity - len(self.points)
        else:
            count = min(MAX_DRAWS // 2, self.capacity)
        per_chain = -(-count // NUTS_CHAINS)  # rounded up
        options = SampleOptions(per_chain, NUTS_CHAINS)
        nuts = NutsSampler(self._fitted_sampler.approximation, options, self._rng)
        drawn = nuts.draws()
        self._adopt(nuts.approximation)
        self.screens = NUTS_SCREENS
        self.warnings = [*drawn.warnings, *self.posterior.truncation_warnings(drawn.flat)]
        return drawn.flat

    def _wanted_ess(self, count: int) -> float:
        """The effective size that the weights behind ``count`` corrected draws should have.

        The pool's first draws make do with less if weighted draws are expensive.
        """
        sampling = self._fitted_sampler.sampling
        assert sampling is not None
        affordable = np.inf if len(self.points) else FIRST_WORK / sampling.run.cost
        return float(np.clip(affordable, MIN_ESS_SHARE * count, ESS_SHARE * count))

    def _adopt(self, approximation: Approximation) -> None:
        """Use this fit from now on, if it is a new one because the latest draws met a new mode."""
        if approximation is not self._fitted_sampler.approximation:
            self._fitted_sampler = fit_sampler(approximation, self._rng)
            self._first_draws_lack_a_mode = len(self.points) > 0

    @cached_property
    def log_evidence(self) -> LogEvidence:
        """The log of the posterior's integral, as precise as a unit needs if that is affordable.

        It comes from importance sampling, so it is unknown if the draws are those of NUTS.
        """
        fitted_sampler = self._fitted_sampler
        sampling = fitted_sampler.sampling
        if self._uses_nuts or sampling is None:
            return LogEvidence(np.nan, np.inf, trusted=False)
        evidence = fitted_sampler.constant(self._rng)
        run = sampling.run
        if run is sampling.nested_run:
            needed = float(StoppingRule(TARGET_ERROR / 2).needed(len(run.draws), evidence.mcse))
            affordable = diagnosis_budget(fitted_sampler.approximation.fit.posterior) / run.cost
            count = int(min(needed, affordable))
            if count > len(run.draws):
                evidence = ImportanceRun(run.sampler, self._rng, count=count).log_evidence
        return evidence
