"""The full conditional of every effect: its distribution given all else, on a grid.

Effects that share no term of the log density make a *colour*. They can all be moved at once, so a
few evaluations of the model give the conditionals of any number of effects.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_normality._core.density import Array
from pymc_normality._core.normal import covariance_factor
from pymc_normality._laplace.nested.hierarchy import Hierarchy, Summands
from pymc_normality._laplace.nested.sparse_normal import SparseNormal

# In marginal standard deviations of the nested normal, about its mean.
GRID = 0.8 * np.arange(-6, 7)
MIN_WIDTH = 0.5  # in the same units; the grid would step over a narrower conditional
LEAST_LOG_MASS = -20.0  # subnormal numbers are very slow
MAX_COLOURS = 4
BATCH_ELEMENTS = 2**19  # of points at a time


def _colours(links: sparse.csr_array, wanted: Array) -> list[Array]:
    """Sets of the ``wanted`` effects, a mask ``(effects,)``, of which no two share a term.

    Each has those that come first in all their terms. So crossed and nested variables get a colour
    each, and most of a chain gets none. ``links`` has the shape ``(terms, effects)``.
    """
    terms, effects = links.nonzero()
    left = wanted & (np.bincount(effects, minlength=wanted.size) > 0)
    colours: list[Array] = []
    while left.any() and len(colours) < MAX_COLOURS:
        terms, effects = terms[left[effects]], effects[left[effects]]
        first = np.full(links.shape[0], wanted.size)
        np.minimum.at(first, terms, effects)
        chosen = left.copy()
        chosen[effects[effects > first[terms]]] = False
        colours.append(np.flatnonzero(chosen))
        left &= ~chosen
    return colours


def normalised_masses(logs: Array) -> Array:
    """Turn log densities ``(len(GRID), effects)`` into masses, in single precision."""
    masses = np.subtract(logs, logs.max(axis=0), out=np.empty(logs.shape, np.float32))
    np.exp(np.maximum(masses, LEAST_LOG_MASS, out=masses), out=masses)
    masses /= masses.sum(axis=0)
    return masses


@dataclass(frozen=True, eq=False)
class FullConditionals:
    """The means to find the full conditionals of some of a hierarchy's effects.

    Attributes
    ----------
    hierarchy : Hierarchy
    normal : SparseNormal
        The nested normal, which places each effect's grid.
    colours : list of integer arrays
        The effects that are served, as indices among all effects.
    summands : Summands or None
        None if the log density is quadratic in the effects. Their conditionals are then normal,
        and all have one colour.
    """

    hierarchy: Hierarchy
    normal: SparseNormal
    colours: list[Array]
    summands: Summands | None

    @classmethod
    def of(
        cls, hierarchy: Hierarchy, normal: SparseNormal, quadratic: bool
    ) -> "FullConditionals | None":
        """Those of the effects that are not tied closely to others; None if there are none."""
        if hierarchy.basis is not None:
            return None
        is_wide = normal.precision.diagonal() ** -0.5 > MIN_WIDTH * normal.sd[hierarchy.inner]
        if not is_wide.any():
            return None
        if quadratic:
            return cls(hierarchy, normal, [np.flatnonzero(is_wide)], None)
        summands = hierarchy.summands()
        colours = _colours(summands.links, is_wide) if summands else []
        return cls(hierarchy, normal, colours, summands) if colours else None

    @property
    def are_normal(self) -> bool:
        return self.summands is None

    @cached_property
    def effects(self) -> Array:
        """The effects that are served, colour after colour."""
        return np.concatenate(self.colours)

    @property
    def work(self) -> float:
        """That of ``at``."""
        hierarchy = self.hierarchy
        evaluations = GRID.size * len(self.colours) * hierarchy.density.cost
        return (
            evaluations if self.summands else hierarchy.work
        ) + 5 * GRID.size * self.effects.size

    @cached_property
    def _totals(self) -> list[Callable[[Array], tuple[Array, Array]]]:
        """For each colour, the function that sums the terms of each of its effects."""
        assert self.summands
        links = (self.summands.links > 0).astype(float)
        return [self.summands.totals(sparse.csr_array(links[:, x].T)) for x in self.colours]

    def _grid_values(self, effects: Array) -> Array:
        coordinates = self.hierarchy.inner[effects]
        return self.normal.mean[coordinates] + np.outer(GRID, self.normal.sd[coordinates])

    def at(self, point: Array) -> Array:
        """The masses ``(len(GRID), served effects)`` given the rest of a point ``(size,)``.

        They are NaN if some grid leaves the support, whose edge a grid cannot place.
        """
        inner = self.hierarchy.inner
        if self.are_normal:
            _, [gradient], [entries] = self.hierarchy.derivatives(point[None])
            coordinates = inner[self.effects]
            moves = self._grid_values(self.effects) - point[coordinates]
            slopes, curvatures = gradient[coordinates], entries[self.effects]
            return normalised_masses(moves * (slopes - curvatures / 2 * moves))

        masses = []
        batches = min(1 + GRID.size * point.size // BATCH_ELEMENTS, GRID.size)
        for colour, totals in zip(self.colours, self._totals, strict=True):
            logs = self._grid_values(colour)
            for values in np.array_split(logs, batches):  # each is replaced by its log densities
                points = np.tile(point, (len(values), 1))
                points[:, inner[colour]] = values
                logp, values[:] = totals(points)
                values[~np.isfinite(logp)] = np.nan
            masses.append(normalised_masses(logs))
        return np.hstack(masses) if len(masses) > 1 else masses[0]


def gibbs_draws(hierarchy: Hierarchy, point: Array, effects: Array, z: Array) -> Array:
    """Draws ``(count, effects)`` of a few effects together, given the rest of a point.

    The log density must be quadratic in them. ``effects`` are indices among all effects, and ``z``
    has the standard normals behind the draws.
    """
    _, [gradient], [entries] = hierarchy.derivatives(point[None])
    place = np.full(hierarchy.inner.size, -1)
    place[effects] = np.arange(effects.size)
    is_chosen = place >= 0
    (kept,) = np.nonzero(is_chosen[hierarchy.rows] & is_chosen[hierarchy.columns])
    rows, columns = place[hierarchy.rows[kept]], place[hierarchy.columns[kept]]
    precision = np.zeros((effects.size, effects.size))
    precision[rows, columns] = precision[columns, rows] = entries[kept]

    coordinates = hierarchy.inner[effects]
    factor = covariance_factor(precision)
    return point[coordinates] + (gradient[coordinates] @ factor + z) @ factor.T
