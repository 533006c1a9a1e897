"""What one run of weighted draws says of the normal's errors, and whether more draws are needed."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from scipy.special import softmax

from pymc_normality._core.density import Array
from pymc_normality._importance.marginals.estimator import UNTRUSTED_MCSE, MarginalEstimator
from pymc_normality._importance.marginals.normal import MarginalErrors, NormalMarginals
from pymc_normality._importance.run import ImportanceRun
from pymc_normality._importance.samplers.base import Sampler

GOOD_EFFICIENCY = 0.35  # a relative ESS with which a sampler needs no refit
INTEGRAL_ESS = 1500  # so many put the error of Laplace's integral within about 0.02
# Among fewer parameters, weights fail only because of something real, which a ray would miss.
MANY_PARAMETERS = 10
MAX_FAR_SHARE_FOR_RAYS = 0.01  # of failed weights; with more far out, rays are not trusted either


class Need(IntEnum):
    """What more draws would be for, from the least urgent to the most. It sets their budget."""

    NOTHING = 0
    REFINING = 1  # a figure, which can change no verdict
    GRADING = 2  # a verdict that is decided, but might be its neighbour
    DECIDING = 3  # a scalar's verdict that is open
    SETTLING = 4  # the model's verdict, or the advice


@dataclass(frozen=True, eq=False)
class PrecisionGoal:
    """Which errors of a normal are to be estimated, and how precisely.

    Attributes
    ----------
    normal_marginals : NormalMarginals
        The scalars whose errors are wanted, as the normal has them.
    need : callable
        Maps the errors so far to each scalar's ``Need``, in an array of shape ``(scalars,)``.
    advice : callable
        Says from the errors whether the advice depends on corrected draws being possible.
    intervals : bool
        Whether a cheap model also gets the draws that its true intervals need.
    integral : bool
        Whether the error of Laplace's integral over the effects is to be measured too.
    deciding_work : float
        What a good run may spend on open verdicts, even if that is more than the budget.
    """

    normal_marginals: NormalMarginals
    need: Callable[[MarginalErrors], Array]
    advice: Callable[[MarginalErrors], bool] = lambda errors: True
    intervals: bool = False
    integral: bool = False
    deciding_work: float = 0.0


class ErrorEstimates:
    """A new run of a sampler, and its estimates of the errors that the goal asks for.

    Attributes
    ----------
    run : ImportanceRun
    goal : PrecisionGoal or None
        With None there are no estimates, and the only aim is a run that can be resampled.
    estimator : MarginalEstimator
        It is given every batch of the run. It exists only if there is a goal.
    tried_rays : bool
        Whether ``add_rays`` has been called.
    """

    def __init__(
        self, sampler: Sampler, goal: PrecisionGoal | None, rng: np.random.Generator
    ) -> None:
        self.goal = goal
        self.tried_rays = False
        self._ray_errors: MarginalErrors | None = None
        self._estimates: tuple[MarginalErrors, Array] | None = None
        self._estimated_for: tuple[int, float] | None = None
        if goal is None:
            self.run = ImportanceRun(sampler, rng)
        else:
            marginals = goal.normal_marginals
            if rao_blackwell := sampler.rao_blackwell(marginals):
                sampler = sampler.with_repeats(1)
            self.estimator = MarginalEstimator(
                marginals, lambda: sampler.control_variate(marginals, rng), rao_blackwell
            )
            self.run = ImportanceRun(sampler, rng, self.estimator.add)

    @property
    def estimates(self) -> tuple[MarginalErrors, Array]:
        """Each scalar's errors, and an array ``(scalars,)`` that names the method behind each.

        They are computed again only when the run has changed, or rays have been added.
        """
        state = (len(self.run.draws), self.run.uncovered_share)
        if self._estimates is None or self._estimated_for != state:
            self._estimates = None  # the old ones may take a gigabyte
            self._estimates = self._estimate()
            self._estimated_for = state
        return self._estimates

    def _estimate(self) -> tuple[MarginalErrors, Array]:
        run = self.run
        errors = self.estimator.errors(run.draws, run.mass_is_far)
        errors = errors.with_least_mcse(run.uncovered_share / 2)
        by_ray = np.zeros(len(errors.cdf), bool)
        rays = self._ray_errors
        if rays is not None and not run.mass_is_far:
            # Take the rays where they are the more precise, and the draws do not contradict them.
            slack = 5 * np.hypot(errors.cdf_error_mcse, rays.cdf_error_mcse)
            agree = np.abs(errors.cdf - rays.cdf).max(1) <= slack + 2 / run.weights.ess**0.5
            by_ray = agree & (rays.cdf_error_mcse < errors.cdf_error_mcse)
            errors = errors.where(by_ray, rays)
        return errors, np.where(by_ray, "ray", run.sampler.name)

    @property
    def needs_better_run(self) -> bool:
        """Whether the run cannot be resampled, although the caller or the advice depends on it."""
        if self.run.can_resample:
            return False
        if self.goal is None:
            return True
        # Weights that cannot be believed call nothing adequate, so they need not be tallied.
        if self.run.why_unreliable and self._ray_errors is None:
            return True
        return self.goal.advice(self.estimates[0])

    @property
    def need(self) -> Need:
        """The most urgent purpose that more work on this run would serve."""
        if self.needs_better_run:
            return Need.SETTLING
        if self.goal is None:
            return Need.REFINING if self.run.relative_ess < GOOD_EFFICIENCY else Need.NOTHING
        needs = self.goal.need(self.estimates[0])
        need = Need(needs.max())
        estimator = self.estimator
        if (
            estimator.rao_blackwell
            and needs[~(estimator.is_averaged | estimator.is_controlled)].any()
        ):
            need = max(need, Need.GRADING)  # the run was kept short for the sake of the others
        if self.goal.integral and need < Need.GRADING:
            # Draws that follow the true marginal may say little of Laplace's.
            laplace_weights = softmax(np.nan_to_num(self.run.draws.log_laplace, nan=-np.inf))
            laplace_ess = 1 / np.sum(laplace_weights**2)
            if laplace_ess < min(INTEGRAL_ESS, 0.8 * self.run.weights.ess):
                return Need.GRADING
        return need

    def extend(self, rng: np.random.Generator, count: int) -> None:
        """Add at least ``count`` draws to the run."""
        if self.goal and (averages := self.estimator.rao_blackwell) and self._estimates:
            needs = self.goal.need(self._estimates[0])[averages.rows]
            if needs.max() >= Need.GRADING:
                averages.stride = 1
        self.run.extend(rng, count)

    def add_rays(self, rng: np.random.Generator) -> None:
        """Estimate by rays the errors of the scalars that still have a need, if rays apply."""
        self.tried_rays = True
        run = self.run
        has_few_parameters = run.sampler.bulk.mean.size < MANY_PARAMETERS
        if self.goal is None or run.mass_is_far:
            return
        if has_few_parameters and not run.why_unreliable:
            return
        chosen = self.goal.need(self.estimates[0]) > 0
        if not chosen.any():
            return
        rays = run.sampler.rays(run.draws, rng)
        if rays is None:
            return
        errors = rays.errors(self.goal.normal_marginals, chosen, rng)
        may_miss_mass = has_few_parameters or run.far_share > MAX_FAR_SHARE_FOR_RAYS
        if errors and run.why_unreliable and may_miss_mass:
            errors = errors.with_least_mcse(UNTRUSTED_MCSE)
        self._ray_errors = errors
        self._estimates = None
