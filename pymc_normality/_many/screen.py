"""A data set that a batch has settled: its normal, and the weighted draws that judge it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._importance.marginals.normal import MarginalErrors, Marginals
from pymc_normality._importance.marginals.paired import error_bounds, paired_errors
from pymc_normality._importance.psis import NEGLIGIBLE_WEIGHT, normalised
from pymc_normality._importance.run import ImportanceRun
from pymc_normality._model.stack import Member
from pymc_normality._optimize.mode import Mode
from pymc_normality._optimize.regularity import Irregularity
from pymc_normality._verdict.rule import STOPPING_MARGIN, severity

MAX_DRAWS = 8192  # for a verdict; a closer call than these can decide is left as it stands


class UnsettledError(Exception):
    """A data set has proved not to be a plain case after all, and must be fitted alone."""


@dataclass(frozen=True, eq=False)
class Screen:
    """One data set, whose weighted draws are known to cover its posterior.

    Attributes
    ----------
    member : Member
    top : Mode or Irregularity
        The joint mode, or the funnel for which there is none.
    run : ImportanceRun
        If its sampler has a ``proposal``, the reference of that is the mode's normal.
    least_efficiency : float
        That of the weights, below which they are not believed.
    rng : Generator
    """

    member: Member
    top: Mode | Irregularity
    run: ImportanceRun
    least_efficiency: float
    rng: np.random.Generator

    @property
    def is_trusted(self) -> bool:
        """Whether the weights are even enough, and show that they can be resampled."""
        weights = self.run.weights
        is_even = weights.reliable and weights.efficiency >= self.least_efficiency
        return is_even and self.run.can_resample

    def earns_trust(self) -> bool:
        """Whether the run is trusted, if need be after more draws.

        A k-hat is noisy, so they are doubled once. They are doubled again while the heaviest would
        be negligible among ``MAX_DRAWS``, since the shape of the tail then does not matter.
        """
        run = self.run
        is_hopeful = True
        while (
            not self.is_trusted and is_hopeful and run.weights.efficiency >= self.least_efficiency
        ):
            run.extend(self.rng, len(run.draws))
            share = len(run.draws) / MAX_DRAWS
            is_hopeful = share < 1 and share * run.weights.values.max() <= NEGLIGIBLE_WEIGHT
        return self.is_trusted and len(run.kept) == len(run.draws)

    def add_draws(self, count: int) -> None:
        """Extend the run, and raise ``UnsettledError`` if it is then no longer trusted."""
        self.run.extend(self.rng, count)
        if not self.earns_trust():
            raise UnsettledError

    def errors(
        self, values: Callable[[Array], Array], is_enough: Callable[[MarginalErrors], bool]
    ) -> tuple[MarginalErrors, Marginals]:
        """Return the normal's errors for some scalars, and double the draws until they suffice.

        ``values`` maps unconstrained points (points, size) to the scalars (points, scalars).
        """
        while True:
            found = paired_errors(*self._weighted_values(values))
            if found is None:
                raise UnsettledError
            count = len(self.run.draws)
            if count >= MAX_DRAWS or is_enough(found[0]):
                return found
            self.add_draws(count)

    def is_adequate_for_all(self, tolerance: float) -> bool:
        """Whether the normal is so close to the posterior that no scalar at all can be off."""
        if self.run.sampler.proposal is None:
            return False
        errors = error_bounds(self.run.weights.values, normalised(self.run.draws.log_controls))
        return bool(severity(errors, STOPPING_MARGIN)[0] <= tolerance)

    def _weighted_values(self, values: Callable[[Array], Array]) -> tuple[Array, Array, Array]:
        """Return scalars (scalars, draws), and the posterior's and the normal's weights."""
        draws = self.run.kept
        weights = self.run.weights
        if self.run.sampler.proposal:
            return values(draws.points).T, weights.values, normalised(draws.log_controls)
        assert isinstance(self.top, Mode)
        count = int(weights.ess)
        own = self.top.normal.points(self.rng.standard_normal((count, self.top.point.size)))
        true = np.r_[weights.values, np.zeros(count)]
        normal = np.r_[np.zeros(len(draws)), np.full(count, 1 / count)]
        return values(np.vstack([draws.points, own])).T, true, normal
