"""The kinds of importance ratio, and which of them suit a model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from pymc_normality._core.density import Array
from pymc_normality._importance.fitted_sampler import FittedSampler
from pymc_normality._laplace.nested.quadrature import LATTICES, POINTS_PER_SD, Rule
from pymc_normality._loo.deletion import switchable
from pymc_normality._loo.downdate import Downdate
from pymc_normality._loo.integration import Integrator
from pymc_normality._loo.local import Local
from pymc_normality._loo.neighbourhoods import Neighbourhoods
from pymc_normality._loo.units import Units

NORMAL_RULE = Rule(1)  # two normals that are exact need only the draw itself
POOLED_RULE = Rule(7, 1.0)
# A density that may have a second mode gets lattices whose tails reach tens of standard deviations.
CONCAVE_RULES = (Rule(5, 0.5), Rule(17, 0.7))
OTHER_RULES = (Rule(7, 1.5), Rule(31, 1.5))


class RatioEstimator(Protocol):
    """Ratios whose posterior mean is one over a unit's predictive density."""

    def work(self, units: Array) -> Array:
        """Roughly each unit's share of the array elements for one draw."""

    def filled(self, units: Array, others: Array, spare: float) -> Array:
        """The units, and those others that add no work, or the first that add ``spare``."""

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

    def filled(self, units: Array, others: Array, spare: float) -> Array:
        return np.r_[units, others]

    def log_ratios(
        self, draws: Array, units: Array, rng: np.random.Generator, with_unit: bool = True
    ) -> Array:
        return -self.units.log_likelihood(draws)[:, units]


class RatioEstimators(NamedTuple):
    """Two rows of ever better rungs.

    Without a unit that is ``split``, its effect has a second mode. Ratios that do not reach it look
    as even as any, so only the ``wide`` rung will do. Of the ``unscanned`` units that is not known.
    """

    coarse: Sequence[RatioEstimator] = ()
    fine: Sequence[RatioEstimator] = ()
    split: Array = np.empty(0, int)
    wide: RatioEstimator | None = None
    unscanned: Array = np.empty(0, int)


def is_concave(fitted_sampler: FittedSampler) -> bool:
    """Whether it is known that the effects have no second mode."""
    solver = fitted_sampler.nested and fitted_sampler.nested.solver
    known = solver and (solver.quadratic or solver.hierarchy.concave)
    return bool(known or fitted_sampler.approximation.fit.posterior.density().concave)


def integrating(fitted_sampler: FittedSampler, units: Units, draws: Array) -> RatioEstimators:
    """The rungs that suit the model's effects, if it has any."""
    posterior = fitted_sampler.approximation.fit.posterior
    if (model := switchable(posterior, units.observations, draws[:4], units.pseudo_prior)) is None:
        return RatioEstimators()
    solver = fitted_sampler.nested and fitted_sampler.nested.solver
    quadratic = solver and solver.quadratic and solver.hierarchy.inner.size == model.effects.size
    shared = Integrator(model, units, draws.mean(axis=0), bool(quadratic))
    sets = Neighbourhoods(model, units, draws)

    def pooled(rule: Rule) -> Local:
        return Local(shared, sets, sets.strongest, rule, pooled=True)

    def paired(rule: Rule, *reaches: Callable[[Array], sparse.csr_array]) -> list[RatioEstimator]:
        return [*(Local(shared, sets, x, rule) for x in reaches), Downdate(shared, rule)]

    if quadratic:
        return RatioEstimators([pooled(POOLED_RULE), *paired(NORMAL_RULE, sets.own, sets.near)])
    concave = shared.seems_concave(draws)
    coarse, fine = CONCAVE_RULES if concave else OTHER_RULES
    first = pooled(POOLED_RULE if concave else fine)
    estimators = RatioEstimators(
        [first, *paired(coarse, sets.own, sets.near)], paired(fine, sets.own)
    )
    if concave:
        return estimators
    reach = first.second_modes(draws)
    estimators = estimators._replace(unscanned=np.flatnonzero(np.isnan(reach)))
    if not (split := np.flatnonzero(reach > 0)).size:
        return estimators
    farthest = reach[split].max()
    points = min((x for x in LATTICES if x >= POINTS_PER_SD * farthest), default=LATTICES[-1])
    return estimators._replace(split=split, wide=pooled(Rule.covering(points, farthest)))
