"""The kinds of importance ratio, and which of them suit a model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from pymc_normality._core.density import Array
from pymc_normality._hierarchy.quadrature import LATTICES, POINTS_PER_SD, Rule
from pymc_normality._loo.downdate import Downdate
from pymc_normality._loo.integration import Integrator
from pymc_normality._loo.local import Local
from pymc_normality._loo.neighbourhoods import Neighbourhoods
from pymc_normality._loo.units import Units
from pymc_normality._model.deletion import switchable
from pymc_normality._screen.reach import Reach

NORMAL_RULE = Rule(1)  # two normals that are exact need only the draw itself
POOLED_RULE = Rule(7, 1.0)
# A density that may have a second mode gets lattices whose tails reach tens of standard deviations.
CONCAVE_RULES = (Rule(5, 0.5), Rule(17, 0.7))
OTHER_RULES = (Rule(7, 1.5), Rule(31, 1.5))


class Rung(Protocol):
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


class Rungs(NamedTuple):
    """Two rows of ever better rungs.

    Without a unit that is ``split``, its effect has a second mode. Ratios that do not reach it look
    as even as any, so only the ``wide`` rung will do. Of the ``unscanned`` units that is not known.
    """

    coarse: Sequence[Rung] = ()
    fine: Sequence[Rung] = ()
    split: Array = np.empty(0, int)
    wide: Rung | None = None
    unscanned: Array = np.empty(0, int)


def is_concave(reached: Reach) -> bool:
    """Whether it is known that the effects have no second mode."""
    solver = reached.nested and reached.nested.solver
    known = solver and (solver.quadratic or solver.hierarchy.concave)
    return bool(known or reached.judged.fit.posterior.density().concave)


def integrating(reached: Reach, units: Units, draws: Array) -> Rungs:
    """The rungs that suit the model's effects, if it has any."""
    posterior = reached.judged.fit.posterior
    if (model := switchable(posterior, units.observations, draws[:4], units.pseudo_prior)) is None:
        return Rungs()
    solver = reached.nested and reached.nested.solver
    quadratic = solver and solver.quadratic and solver.hierarchy.inner.size == model.effects.size
    shared = Integrator(model, units, draws.mean(axis=0), bool(quadratic))
    sets = Neighbourhoods(model, units, draws)

    def pooled(rule: Rule) -> Local:
        return Local(shared, sets, sets.strongest, rule, pooled=True)

    def paired(rule: Rule, *reaches: Callable[[Array], sparse.csr_array]) -> list[Rung]:
        return [*(Local(shared, sets, x, rule) for x in reaches), Downdate(shared, rule)]

    if quadratic:
        return Rungs([pooled(POOLED_RULE), *paired(NORMAL_RULE, sets.own, sets.near)])
    concave = shared.seems_concave(draws)
    coarse, fine = CONCAVE_RULES if concave else OTHER_RULES
    first = pooled(POOLED_RULE if concave else fine)
    rungs = Rungs([first, *paired(coarse, sets.own, sets.near)], paired(fine, sets.own))
    if concave:
        return rungs
    reach = first.second_modes(draws)
    rungs = rungs._replace(unscanned=np.flatnonzero(np.isnan(reach)))
    if not (split := np.flatnonzero(reach > 0)).size:
        return rungs
    farthest = reach[split].max()
    points = min((x for x in LATTICES if x >= POINTS_PER_SD * farthest), default=LATTICES[-1])
    return rungs._replace(split=split, wide=pooled(Rule.covering(points, farthest)))
