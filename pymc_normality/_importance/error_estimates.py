"""What one run of weighted draws says of the normal's errors, and whether more are needed."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from scipy.special import softmax

from pymc_normality._core.density import Array
from pymc_normality._importance.marginals.estimator import UNTRUSTED, MarginalEstimator
from pymc_normality._importance.marginals.normal import MarginalErrors, NormalMarginals
from pymc_normality._importance.run import ImportanceRun
from pymc_normality._importance.samplers.base import Sampler

GOOD_EFFICIENCY = 0.35
INTEGRAL_ESS = 1500  # so many put the error of Laplace's integral within about 0.02
# Among fewer parameters, weights fail only because of something real, which a ray would miss.
MANY_PARAMETERS = 10


class Need(IntEnum):
    """What more draws would be for."""

    NOTHING = 0
    REFINING = 1  # a figure, which can change no verdict
    GRADING = 2  # a verdict that is decided, but might be its neighbour
    DECIDING = 3  # a scalar's verdict that is open
    SETTLING = 4  # the model's verdict, or the advice


@dataclass(frozen=True, eq=False)
class PrecisionGoal:
    """The scalars to measure, and the ``need`` for each, given their errors so far.

    ``advice`` says from the errors whether the advice hangs on corrected draws. With ``intervals``,
    a cheap model also gets the draws that its true intervals need. With ``integral``, the
    error of Laplace's integral is to be measured too.
    """

    normal_marginals: NormalMarginals
    need: Callable[[MarginalErrors], Array]
    advice: Callable[[MarginalErrors], bool] = lambda errors: True
    intervals: bool = False
    integral: bool = False


class ErrorEstimates:
    """A run, and what it says of the question, if there is one."""

    def __init__(
        self, sampler: Sampler, goal: PrecisionGoal | None, rng: np.random.Generator
    ) -> None:
        self.goal, self.tried_rays = goal, False
        self._rays: MarginalErrors | None = None
        self._errors: tuple[tuple[int, float], MarginalErrors, Array] | None = None
        if goal is None:
            self.run = ImportanceRun(sampler, rng)
        else:
            self.estimator = MarginalEstimator(
                goal.normal_marginals, lambda: sampler.control(goal.normal_marginals, rng)
            )
            self.run = ImportanceRun(sampler, rng, self.estimator.add)

    @property
    def estimates(self) -> tuple[MarginalErrors, Array]:
        """Each scalar's errors, and the method that found them."""
        run = self.run
        if self._errors is None or self._errors[0] != (len(run.draws), run.uncovered):
            errors = self.estimator.errors(run.draws, run.mass_is_far).doubted(run.uncovered / 2)
            by_ray = np.zeros(len(errors.cdf), bool)
            if (rays := self._rays) is not None and not run.mass_is_far:
                # Where the rays are the more precise, and the draws do not contradict them.
                slack = 5 * np.hypot(errors.cdf_error_mcse, rays.cdf_error_mcse)
                agree = np.abs(errors.cdf - rays.cdf).max(1) <= slack + 2 / run.weights.ess**0.5
                by_ray = agree & (rays.cdf_error_mcse < errors.cdf_error_mcse)
                errors = errors.where(by_ray, rays)
            methods = np.where(by_ray, "ray", run.sampler.name)
            self._errors = (len(run.draws), run.uncovered), errors, methods
        return self._errors[1:]

    @property
    def lacks_draws(self) -> bool:
        """Whether the advice still hangs on a promise that the run cannot make."""
        if self.run.can_resample or self.goal is None:
            return not self.run.can_resample
        # Weights that cannot be believed call nothing adequate, so they need not be tallied.
        hopeless = self.run.why_unreliable and self._rays is None
        return bool(hopeless) or self.goal.advice(self.estimates[0])

    @property
    def need(self) -> Need:
        """The greatest."""
        if self.lacks_draws:
            return Need.SETTLING
        if self.goal is None:
            return Need.REFINING if self.run.relative_ess < GOOD_EFFICIENCY else Need.NOTHING
        need = Need(self.goal.need(self.estimates[0]).max())
        if self.goal.integral and need < Need.GRADING:
            # Draws that follow the true marginal may say little of Laplace's.
            ess = 1 / np.sum(softmax(np.nan_to_num(self.run.draws.log_laplace, nan=-np.inf)) ** 2)
            if ess < min(INTEGRAL_ESS, 0.8 * self.run.weights.ess):
                return Need.GRADING
        return need

    def add_rays(self, rng: np.random.Generator) -> None:
        run, self.tried_rays, size = self.run, True, self.run.sampler.bulk.mean.size
        if (
            self.goal is None
            or run.mass_is_far
            or not (size >= MANY_PARAMETERS or run.why_unreliable)
        ):
            return
        if (chosen := self.goal.need(self.estimates[0]) > 0).any() and (
            rays := run.sampler.rays(run.draws, rng)
        ):
            found = rays.errors(self.goal.normal_marginals, chosen, rng)
            if found and run.why_unreliable and (size < MANY_PARAMETERS or run.far_share > 0.01):
                found = found.doubted(UNTRUSTED)
            self._rays, self._errors = found, None
