"""A fit and the ladder's best run on it, which are all that draws of the posterior need."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_normality._budget import Budget, spending
from pymc_normality._core.arguments import TOLERANCE
from pymc_normality._core.density import Array
from pymc_normality._fitting.approximation import Judged
from pymc_normality._fitting.fit import fit_for_draws
from pymc_normality._fitting.further_modes import ROUNDS
from pymc_normality._hierarchy.fit import NestedFit
from pymc_normality._model.posterior import Posterior
from pymc_normality._sampling.log_evidence import LogEvidence, by_importance
from pymc_normality._sampling.proposal import Proposal
from pymc_normality._weighing.ladder import Weighed, corrected, screening_work, weigh
from pymc_normality._weighing.resampling import Order, Resampled


@dataclass(frozen=True, eq=False)
class Reach:
    """``weighed`` is None if no rung applies."""

    judged: Judged
    weighed: Weighed | None

    @property
    def proposal(self) -> Proposal | None:
        """For all parameters together, if one was fitted."""
        return self.weighed.run.rung.proposal if self.weighed else None

    @property
    def nested(self) -> NestedFit | None:
        """The nested fit, if draws were made from it."""
        return self.judged.fit.nested if self.weighed and self.weighed.outer else None

    @property
    def outer_draws(self) -> Array | None:
        """Some unweighted draws of a hierarchy's outer parameters."""
        return self.weighed.outer_draws if self.weighed else None

    @property
    def can_correct(self) -> bool:
        """Whether corrected draws are promised."""
        return bool(self.weighed and self.weighed.promises)

    @property
    def may_correct(self) -> bool:
        """Whether they are worth trying before NUTS, promised or not."""
        return bool(self.weighed and self.weighed.is_whole and not self.weighed.run.distrust)

    def corrected(
        self, rng: np.random.Generator, draws: int, chains: int = 1, ess: float = np.inf
    ) -> tuple[Resampled | None, Judged]:
        """``chains * draws`` points of the posterior, chain after chain; None if out of reach.

        It tries, at more cost, even if the screen could promise nothing. ``ess`` is an effective
        size of the weights that will do. The fit is returned too, with any mode that was met.
        """
        reached = self
        for _ in range(ROUNDS):
            if not (reached.weighed and reached.weighed.is_whole):
                break
            found = corrected(reached.judged, reached.weighed, rng, Order(draws, chains, ess))
            if not isinstance(found, Judged):
                return found, reached.judged
            reached = weighed_afresh(found, rng)
        return None, reached.judged

    def constant(self, rng: np.random.Generator) -> LogEvidence:
        """The log of the posterior's integral, sharpened where a proposal makes that cheap."""
        assert self.weighed is not None
        found, rung = self.weighed.run.log_evidence, self.weighed.run.rung
        if rung.proposal:
            found = by_importance(self.judged.fit.landscape.density, rung.proposal, rng)
        return replace(found, trusted=found.trusted and self.can_correct)


def weighed_afresh(judged: Judged, rng: np.random.Generator) -> Reach:
    """Weigh a fit until draws are promised, and judge nothing."""
    with np.errstate(all="ignore"):
        return Reach(*weigh(judged, lambda _: None, TOLERANCE, rng))


def reach(posterior: Posterior, rng: np.random.Generator) -> Reach:
    """Fit and weigh, and judge nothing."""
    with spending(Budget(screening_work(posterior))), np.errstate(all="ignore"):
        fit = fit_for_draws(posterior, rng)
        return weighed_afresh(Judged(fit, fit.normal, "mode"), rng)
