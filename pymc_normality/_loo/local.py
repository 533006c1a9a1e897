"""The ratio estimator that integrates over a few effects for each unit, for many units at once."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymc_normality._core.density import Array
from pymc_normality._laplace.nested.quadrature import Rule
from pymc_normality._loo.integration import BatchIntegrals, Integrator
from pymc_normality._loo.neighbourhoods import Neighbourhoods
from pymc_normality._optimize.peaks import dips

USUAL_NEWTON_STEPS = 3  # from a linear guess to within a standard deviation of the mode
# Roughly the work that each moving effect adds to an evaluation of the density.
POOLED_EFFECT_WORK = 10
PAIRED_EFFECT_WORK = 60

SCANNED_DRAWS = 4  # each effect is scanned for a second mode at so many draws
SCAN_GRID = 60 * np.sinh(np.linspace(-1.65, 1.65, 161))  # to 150 standard deviations, 1 to 3 apart
NEGLIGIBLE_DEPTH = 7.0  # a mode this far below the highest in log density does not matter
MIN_VALLEY = 2.0  # any lattice crosses a shallower dip in the log density


def _extent_of_modes(logp: Array) -> Array:
    """How many standard deviations out each density has mass, if it has several modes.

    ``logp`` holds log densities on the ``SCAN_GRID``, and has the shape ``(grid, units)``. The
    result ``(units,)`` is zero where there is one mode, and NaN where no value was finite.
    """
    floor = np.fmax.reduce(logp) - NEGLIGIBLE_DEPTH
    multimodal = dips(np.fmax(logp, floor - MIN_VALLEY)).max(axis=0) > MIN_VALLEY
    farthest = np.where(logp > floor, abs(SCAN_GRID[:, None]), 0.0).max(axis=0)
    return np.where(np.isfinite(floor), np.where(multimodal, farthest, 0.0), np.nan)


@dataclass(frozen=True, eq=False)
class LocalEstimator:
    """A ``RatioEstimator`` that integrates out the effects in a neighbourhood of each unit.

    Attributes
    ----------
    integrator : Integrator
    neighbourhoods : Neighbourhoods
    effects_of : callable
        The method of ``neighbourhoods`` that chooses the effects of each unit.
    rule : Rule
        The lattice of the integrals.
    pooled : bool
        Whether each unit has a single effect, whose lattice serves all the units that have it.
        Otherwise each unit has a pair of normals and integrals, with it and without it.
    """

    integrator: Integrator
    neighbourhoods: Neighbourhoods
    effects_of: Callable[[Array], sparse.csr_array]
    rule: Rule
    pooled: bool = False

    def work(self, units: Array) -> Array:
        """Roughly each unit's share of the work for one draw; infinite if it is in no batch."""
        hierarchy = self.integrator.weighted.hierarchy
        sets = self.effects_of(units)
        sizes = np.diff(sets.indptr)
        integrals = 1 if self.pooled else 2
        effect_work = POOLED_EFFECT_WORK if self.pooled else PAIRED_EFFECT_WORK
        steps = 1 if self.integrator.quadratic else USUAL_NEWTON_STEPS
        work = np.full(units.size, np.inf)
        for rows in self.neighbourhoods.compatible_rows(units, sets, self.pooled):
            moving = effect_work * sizes[rows].sum()
            share_of_factor = np.sum((sizes[rows] / sets.shape[1]) ** 2)
            factor = self.integrator.all_effects.plan.work * share_of_factor
            newton = steps * (hierarchy.work + moving + factor)
            lattice = (self.rule.points + 1.5) * (hierarchy.density.cost + moving)
            work[rows] = integrals * (newton + lattice) / len(rows)
        return work

    def with_extras(self, units: Array, extras: Array, spare_work: float) -> Array:
        """The units, and those of the extras that need no further batch."""
        both = np.r_[units, extras]
        batches = self.neighbourhoods.compatible_rows(both, self.effects_of(both), self.pooled)
        needed = [rows for rows in batches if rows.min() < units.size]
        return both[np.unique(np.concatenate([np.arange(units.size), *needed]))]

    def _batches(self, units: Array) -> Iterator[tuple[Array, BatchIntegrals]]:
        """Each batch's positions in ``units``, and its integrals.

        A batch is skipped if the core of its Hessian is too large to be factored as a dense matrix.
        """
        sets = self.effects_of(units)
        for rows in self.neighbourhoods.compatible_rows(units, sets, self.pooled):
            batch = self.neighbourhoods.batch(units[rows], sets[rows], self.pooled)
            integrals = BatchIntegrals(self.integrator, batch)
            if integrals.plan.dense_core:
                yield rows, integrals

    def log_ratios(
        self, draws: Array, units: Array, rng: np.random.Generator, with_unit: bool = True
    ) -> Array:
        """The log ratios ``(draws, units)``, with NaN for a unit that cannot be integrated."""
        corrections = np.full((len(draws), units.size), np.nan)
        for rows, integrals in self._batches(units):
            of_batch = integrals.log_corrections(draws, self.rule, with_unit)
            corrections[:, rows] = np.nan if integrals.is_spoilt else of_batch
        return corrections - self.integrator.units.log_likelihood(draws)[:, units]

    def second_mode_distances(self, draws: Array) -> Array:
        """Scan each unit's effect for a second mode that it has once the unit is left out.

        The estimator must be pooled. One grid then serves all the units of an effect, whereas an
        ascent would be needed for each.

        Parameters
        ----------
        draws : array of shape (draws, size)
            The first few give the values of the other coordinates.

        Returns
        -------
        array of shape (all units,)
            How many standard deviations out the modes have mass. It is zero for a unit with one
            mode or no effect, and NaN if the effect could not be scanned.
        """
        units = np.arange(self.integrator.units.count)
        has_effect = np.diff(self.effects_of(units).indptr) > 0
        distances = np.where(has_effect, np.nan, 0.0)
        for rows, integrals in self._batches(units):
            for draw in draws[:SCANNED_DRAWS]:
                extent = _extent_of_modes(integrals.scan_without_units(draw, SCAN_GRID))
                distances[rows] = np.fmax(distances[rows], extent)
        return distances
