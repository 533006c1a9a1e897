"""A fit and the ladder's best run on it, which are all that draws of the posterior need."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_normality._core.arguments import TOLERANCE
from pymc_normality._core.budget import Budget, spending
from pymc_normality._core.density import Array
from pymc_normality._importance.evidence import LogEvidence, by_importance
from pymc_normality._importance.fallbacks import corrected, importance_sample, screening_work
from pymc_normality._importance.proposals.mixture import Proposal
from pymc_normality._importance.resampling import DrawRequest, Resampled
from pymc_normality._importance.result import SamplingResult
from pymc_normality._laplace.approximation import Approximation
from pymc_normality._laplace.fit import fit_for_draws
from pymc_normality._laplace.nested.fit import NestedFit
from pymc_normality._laplace.new_modes import ROUNDS
from pymc_normality._model.posterior import Posterior


@dataclass(frozen=True, eq=False)
class FittedSampler:
    """``sampling`` is None if no rung applies."""

    approximation: Approximation
    sampling: SamplingResult | None

    @property
    def proposal(self) -> Proposal | None:
        """For all parameters together, if one was fitted."""
        return self.sampling.run.sampler.proposal if self.sampling else None

    @property
    def nested(self) -> NestedFit | None:
        """The nested fit, if draws were made from it."""
        return self.approximation.fit.nested if self.sampling and self.sampling.outer else None

    @property
    def outer_draws(self) -> Array | None:
        """Some unweighted draws of a hierarchy's outer parameters."""
        return self.sampling.outer_draws if self.sampling else None

    @property
    def can_correct(self) -> bool:
        """Whether corrected draws are promised."""
        return bool(self.sampling and self.sampling.can_resample)

    @property
    def may_correct(self) -> bool:
        """Whether they are worth trying before NUTS, promised or not."""
        return bool(
            self.sampling and self.sampling.covers_all_mass and not self.sampling.run.why_unreliable
        )

    def corrected(
        self, rng: np.random.Generator, draws: int, chains: int = 1, ess: float = np.inf
    ) -> tuple[Resampled | None, Approximation]:
        """``chains * draws`` points of the posterior, chain after chain; None if out of reach.

        It tries, at more cost, even if the screen could promise nothing. ``ess`` is an effective
        size of the weights that will do. The fit is returned too, with any mode that was met.
        """
        fitted_sampler = self
        for _ in range(ROUNDS):
            if not (fitted_sampler.sampling and fitted_sampler.sampling.covers_all_mass):
                break
            found = corrected(
                fitted_sampler.approximation,
                fitted_sampler.sampling,
                rng,
                DrawRequest(draws, chains, ess),
            )
            if not isinstance(found, Approximation):
                return found, fitted_sampler.approximation
            fitted_sampler = fit_sampler(found, rng)
        return None, fitted_sampler.approximation

    def constant(self, rng: np.random.Generator) -> LogEvidence:
        """The log of the posterior's integral, sharpened where a proposal makes that cheap."""
        assert self.sampling is not None
        found, sampler = self.sampling.run.log_evidence, self.sampling.run.sampler
        if sampler.proposal:
            found = by_importance(self.approximation.fit.mode_search.density, sampler.proposal, rng)
        return replace(found, trusted=found.trusted and self.can_correct)


def fit_sampler(approximation: Approximation, rng: np.random.Generator) -> FittedSampler:
    """Weigh a fit until draws are promised, and judge nothing."""
    with np.errstate(all="ignore"):
        return FittedSampler(*importance_sample(approximation, lambda _: None, TOLERANCE, rng))


def fit_and_sample(posterior: Posterior, rng: np.random.Generator) -> FittedSampler:
    """Fit and weigh, and judge nothing."""
    with spending(Budget(screening_work(posterior))), np.errstate(all="ignore"):
        fit = fit_for_draws(posterior, rng)
        return fit_sampler(Approximation(fit, fit.normal, "mode"), rng)
