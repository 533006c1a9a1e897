"""The rung that integrates over a few effects for each unit, and over many units at once."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymc_normality._core.density import Array
from pymc_normality._laplace.nested.quadrature import Rule
from pymc_normality._loo.integration import Integrals, Integrator
from pymc_normality._loo.neighbourhoods import Neighbourhoods
from pymc_normality._optimize.peaks import dips

USUAL_STEPS = 3  # of Newton's method, from a linear guess to within a standard deviation
SCANS = 4  # draws at which each effect is scanned
SCAN = 60 * np.sinh(np.linspace(-1.65, 1.65, 161))  # to 150 standard deviations, 1 to 3 apart
SLIGHT = 7.0  # in log density: a mode this far below the highest has no say
VALLEY = 2.0  # in log density: any lattice crosses such a dip


def _reach_of_modes(logs: Array) -> Array:
    """For log densities ``(points, units)`` on the ``SCAN``, how far out several modes have mass.

    That is zero where there is one mode, and NaN where the density could not be evaluated.
    """
    matter = np.fmax.reduce(logs) - SLIGHT
    split = dips(np.fmax(logs, matter - VALLEY)).max(axis=0) > VALLEY
    farthest = ((logs > matter) * abs(SCAN[:, None])).max(axis=0)
    return np.where(np.isfinite(matter), split * farthest, np.nan)


@dataclass(frozen=True, eq=False)
class Local:
    """It takes the effects in each unit's ``reach``, which is one of the ``sets``.

    If ``pooled``, that is a single effect, and all units that have it share its lattice.
    """

    shared: Integrator
    sets: Neighbourhoods
    reach: Callable[[Array], sparse.csr_array]
    rule: Rule
    pooled: bool = False

    def work(self, units: Array) -> Array:
        """Roughly each unit's share of the array elements for one draw."""
        hierarchy = self.shared.model.hierarchy
        work = np.full(units.size, np.inf)
        sets = self.reach(units)
        sizes = np.diff(sets.indptr)
        for colour in self.sets.colours(units, sets, self.pooled):
            own = (10 if self.pooled else 60) * sizes[colour].sum()
            factor = self.shared.whole.plan.work * np.sum((sizes[colour] / sets.shape[1]) ** 2)
            newton = (1 if self.shared.quadratic else USUAL_STEPS) * (hierarchy.work + own + factor)
            lattice = (self.rule.points + 1.5) * (hierarchy.density.cost + own)
            work[colour] = (1 if self.pooled else 2) * (newton + lattice) / len(colour)
        return work

    def filled(self, units: Array, others: Array, spare: float) -> Array:
        """The units, and those of the others that need no further batch."""
        both = np.r_[units, others]
        colours = self.sets.colours(both, self.reach(both), self.pooled)
        taken = [colour for colour in colours if colour.min() < units.size]
        return both[np.unique(np.concatenate([np.arange(units.size), *taken]))]

    def _batches(self, units: Array) -> Iterator[tuple[Array, Integrals]]:
        sets = self.reach(units)
        for colour in self.sets.colours(units, sets, self.pooled):
            batch = self.sets.batch(units[colour], sets[colour], self.pooled)
            if (integrals := Integrals(self.shared, batch)).plan.dense_core:
                yield colour, integrals

    def log_ratios(
        self, draws: Array, units: Array, rng: np.random.Generator, with_unit: bool = True
    ) -> Array:
        """For each draw and unit, with NaN for a unit that is out of reach."""
        gains = np.full((len(draws), units.size), np.nan)
        for colour, integrals in self._batches(units):
            found = integrals.gains(draws, self.rule, with_unit)
            gains[:, colour] = np.nan if integrals.is_spoilt else found
        return gains - self.shared.units.log_likelihood(draws)[:, units]

    def second_modes(self, draws: Array) -> Array:
        """For each pooled unit, how far out its effect has two modes without it.

        That is zero if it has one mode or no effect, and NaN if the effect could not be scanned.
        One grid serves all the units of an effect, where climbs would be needed for each.
        """
        units = np.arange(self.shared.units.count)
        found = np.where(np.diff(self.reach(units).indptr) > 0, np.nan, 0.0)
        for colour, integrals in self._batches(units):
            for draw in draws[:SCANS]:
                reach = _reach_of_modes(integrals.profiles(draw, SCAN))
                found[colour] = np.fmax(found[colour], reach)
        return found
