"""The estimators of leave-one-out importance ratios, and the choice of those that suit a model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from pymc_normality._core.density import Array
from pymc_normality._importance.fitted_sampler import FittedSampler
from pymc_normality._laplace.nested.quadrature import LATTICES, POINTS_PER_SD, Rule
from pymc_normality._loo.deletion import weighted_hierarchy
from pymc_normality._loo.downdate import Downdate
from pymc_normality._loo.integration import Integrator
from pymc_normality._loo.local import LocalEstimator
from pymc_normality._loo.neighbourhoods import Neighbourhoods
from pymc_normality._loo.units import Units

NORMAL_RULE = Rule(1)  # two normals that are exact need only the draw itself
POOLED_RULE = Rule(7, 1.0)  # for a single effect whose lattice serves several units
# Pairs of a coarse and a fine rule. A density that may have a second mode gets lattices whose tails
# extend to tens of standard deviations.
CONCAVE_RULES = (Rule(5, 0.5), Rule(17, 0.7))
NONCONCAVE_RULES = (Rule(7, 1.5), Rule(31, 1.5))
CHECKED_DRAWS = 4  # at which the model with weights is checked against the posterior


class RatioEstimator(Protocol):
    """A source of importance ratios whose posterior mean is one over a unit's predictive density.

    In each method ``units`` holds the indices of some units, and has the shape ``(units,)``.
    """

    def work(self, units: Array) -> Array:
        """Roughly each unit's share of the work for one draw, of shape ``(units,)``."""

    def with_extras(self, units: Array, extras: Array, spare_work: float) -> Array:
        """The indices of the units, and of those ``extras`` that are cheap to evaluate with them.

        These are the extras that add no work, or the first that add up to ``spare_work`` a draw.
        That holds for the order in which they are returned.
        """

    def log_ratios(
        self, draws: Array, units: Array, rng: np.random.Generator, with_unit: bool = True
    ) -> Array:
        """The log ratios ``(draws, units)`` at draws ``(draws, size)`` of the posterior.

        If ``with_unit`` is false there is one unit, and the draws are of the posterior without it.
        """


@dataclass(frozen=True, eq=False)
class Plain:
    """The ``RatioEstimator`` of plain PSIS, whose ratio is one over the unit's likelihood."""

    units: Units

    def work(self, units: Array) -> Array:
        return np.full(units.size, self.units.cost / units.size)

    def with_extras(self, units: Array, extras: Array, spare_work: float) -> Array:
        return np.r_[units, extras]

    def log_ratios(
        self, draws: Array, units: Array, rng: np.random.Generator, with_unit: bool = True
    ) -> Array:
        return -self.units.log_likelihood(draws)[:, units]


class RatioEstimators(NamedTuple):
    """The estimators that integrate a model's effects out.

    Attributes
    ----------
    coarse, fine : sequences of RatioEstimator
        Those with small and with large lattices. In each, a later one integrates over more effects.
    bimodal : integer array
        The units without which their effect has a second mode. Ratios that miss that mode look as
        even as any, so only the ``wide`` estimator will do for these units.
    wide : RatioEstimator or None
        One whose lattice covers those second modes, if there are any.
    unscanned : integer array
        The units whose effect could not be scanned for a second mode.
    """

    coarse: Sequence[RatioEstimator] = ()
    fine: Sequence[RatioEstimator] = ()
    bimodal: Array = np.empty(0, int)
    wide: RatioEstimator | None = None
    unscanned: Array = np.empty(0, int)


def is_concave(fitted_sampler: FittedSampler) -> bool:
    """Whether the log density is known to be concave in the effects, so that they have one mode."""
    nested = fitted_sampler.nested
    if nested and nested.solver and (nested.solver.quadratic or nested.solver.hierarchy.concave):
        return True
    return bool(fitted_sampler.approximation.fit.posterior.density().concave)


def _is_quadratic(fitted_sampler: FittedSampler, effects: Array) -> bool:
    """Whether the nested fit has shown the log density to be quadratic in all of these effects."""
    nested = fitted_sampler.nested
    if not (nested and nested.solver):
        return False
    return bool(nested.solver.quadratic and nested.solver.hierarchy.inner.size == effects.size)


def _covering_rule(distance: float) -> Rule:
    """The lattice for an effect whose modes are up to so many standard deviations away."""
    points = min((x for x in LATTICES if x >= POINTS_PER_SD * distance), default=LATTICES[-1])
    return Rule.covering(points, distance)


def choose_estimators(fitted_sampler: FittedSampler, units: Units, draws: Array) -> RatioEstimators:
    """The estimators that suit a model's effects, given posterior draws ``(draws, size)``.

    There are none if the model has no effects that can be integrated out, or if the units' terms
    are in a sum over discrete variables, which is not linear in their weights.
    """
    if units.summed:
        return RatioEstimators()
    posterior = fitted_sampler.approximation.fit.posterior
    weighted = weighted_hierarchy(
        posterior, units.observations, draws[:CHECKED_DRAWS], units.pseudo_prior
    )
    if weighted is None:
        return RatioEstimators()
    quadratic = _is_quadratic(fitted_sampler, weighted.effects)
    integrator = Integrator(weighted, units, draws.mean(axis=0), quadratic)
    neighbourhoods = Neighbourhoods(weighted, units, draws)

    def pooled(rule: Rule) -> LocalEstimator:
        return LocalEstimator(
            integrator, neighbourhoods, neighbourhoods.strongest, rule, pooled=True
        )

    def paired(rule: Rule, *choices: Callable[[Array], sparse.csr_array]) -> list[RatioEstimator]:
        local = [LocalEstimator(integrator, neighbourhoods, choice, rule) for choice in choices]
        return [*local, Downdate(integrator, rule)]

    main = neighbourhoods.main
    near = neighbourhoods.near
    if quadratic:
        return RatioEstimators([pooled(POOLED_RULE), *paired(NORMAL_RULE, main, near)])
    concave = integrator.seems_concave(draws)
    coarse, fine = CONCAVE_RULES if concave else NONCONCAVE_RULES
    first = pooled(POOLED_RULE if concave else fine)
    estimators = RatioEstimators([first, *paired(coarse, main, near)], paired(fine, main))
    if concave:
        return estimators

    distances = first.second_mode_distances(draws)
    estimators = estimators._replace(unscanned=np.flatnonzero(np.isnan(distances)))
    bimodal = np.flatnonzero(distances > 0)
    if not bimodal.size:
        return estimators
    wide = pooled(_covering_rule(distances[bimodal].max()))
    return estimators._replace(bimodal=bimodal, wide=wide)
