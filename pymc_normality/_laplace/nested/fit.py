"""The outcome of a search of Laplace's marginal, and the nested normal that follows from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_normality._core.density import Array
from pymc_normality._core.normal import Normal
from pymc_normality._laplace.nested.blocks import Blocks
from pymc_normality._laplace.nested.determinant_error import DeterminantError
from pymc_normality._laplace.nested.hierarchy import Hierarchy
from pymc_normality._laplace.nested.marginal import InnerSolver
from pymc_normality._laplace.nested.sparse_normal import SparseNormal
from pymc_normality._laplace.nested.warm_start import WarmStart
from pymc_normality._optimize.mode import Mode
from pymc_normality._optimize.mode_search import ModeSearch
from pymc_normality._optimize.regularity import Irregularity


class NestedParts(NamedTuple):
    """What a ``NestedFit`` has if nothing failed. The ``mode`` is that of Laplace's marginal."""

    solver: InnerSolver
    mode_search: ModeSearch
    mode: Mode


@dataclass(frozen=True, eq=False)
class NestedFit:
    """The outcome of a search for the modes of Laplace's marginal.

    Attributes
    ----------
    solver : InnerSolver or None
        The solver of the inner problem; None if the effects have no regular mode.
    mode_search : ModeSearch or None
        The modes of the marginal, in the outer parameters alone. It is None in that case too, and
        in a fit about given draws.
    irregularity : Irregularity or None
        Why the fit is of no use, even for proposals, in the coordinates of the whole model.
    second_modes : array of shape (effects,)
        How many conditional standard deviations away each effect has another mode. It is zero if
        there is none, and infinite if that is not known.
    blocks : callable
        Returns the independent ``Blocks`` of effects, or None. They are found on first use.
    why_no_mode : Irregularity or None
        Why there is no nested normal although the marginal is proper, as when an LKJ prior itself
        has a funnel. A normal that is fitted to the bulk then stands in for the mode, for
        proposals.
    determinant_error : DeterminantError or None
        What was measured of the error of the log determinants, if those are estimates.
    has_rough_mode : bool
        Whether the mode is that of a rough gradient, which serves proposals but no verdict.
    by_quadrature : bool
        Whether Laplace's marginal has poles and no mode, so that the search is of the true one.
    """

    solver: InnerSolver | None
    mode_search: ModeSearch | None
    irregularity: Irregularity | None
    second_modes: Array
    blocks: Callable[[], Blocks | None] = lambda: None
    why_no_mode: Irregularity | None = None
    determinant_error: DeterminantError | None = None
    has_rough_mode: bool = False
    by_quadrature: bool = False

    @property
    def parts(self) -> NestedParts:
        """The solver, the search and the marginal's mode, of a fit that has no irregularity."""
        assert self.solver and self.mode_search and self.mode_search.mode
        return NestedParts(self.solver, self.mode_search, self.mode_search.mode)

    @property
    def hierarchy(self) -> Hierarchy:
        """The hierarchy of a fit that has a solver."""
        assert self.solver
        return self.solver.hierarchy

    @property
    def search_and_coordinates(self) -> tuple[ModeSearch, Array]:
        """The search of the marginal, and the indices of its coordinates in the model."""
        solver, mode_search, _ = self.parts
        return mode_search, solver.hierarchy.outer

    @property
    def follows_laplace(self) -> bool:
        """Whether it rests on a search of Laplace's marginal, whose error it therefore shares."""
        return self.mode_search is not None and not self.by_quadrature

    @property
    def unscanned(self) -> Array:
        """The indices in the model of the effects that may or may not have a second mode."""
        return self.hierarchy.inner[np.isinf(self.second_modes)]

    @property
    def has_one_mode(self) -> bool:
        """Whether a complete search found one peak of the marginal, and one mode of the effects."""
        _, mode_search, _ = self.parts
        return mode_search.complete and len(mode_search.peaks) == 1 and not self.second_modes.any()

    @cached_property
    def normal(self) -> SparseNormal:
        """The nested normal of all the model's coordinates."""
        solver, _, mode = self.parts
        return conditional_normal(solver.hierarchy, solver.warm_start, mode.normal)


def conditional_normal(hierarchy: Hierarchy, warm_start: WarmStart, outer: Normal) -> SparseNormal:
    """The normal of all coordinates, from the outer parameters' and a warm start at its mean.

    Given the outer parameters, the effects have the precision that they have at the warm start, and
    their mean follows its slope.
    """
    size = hierarchy.inner.size
    point = hierarchy.join(warm_start.outer, warm_start.effects)
    entries = hierarchy.hessian_entries(point[None])[0]
    precision = sparse.csr_array((entries, (hierarchy.rows, hierarchy.columns)), (size, size))
    basis = sparse.eye_array(size, format="csr") if hierarchy.basis is None else hierarchy.basis
    mean = hierarchy.in_model(warm_start.outer, warm_start.effects)
    return SparseNormal(
        mean, hierarchy.outer, outer.factor, basis @ warm_start.slope, precision, basis
    )


def in_model_coordinates(irregularity: Irregularity, solver: InnerSolver) -> Irregularity:
    """An irregularity of the outer parameters, with the warm start's effects added to its point."""
    hierarchy = solver.hierarchy
    return replace(
        irregularity,
        coordinates=hierarchy.outer[irregularity.coordinates].tolist(),
        point=hierarchy.in_model(irregularity.point, solver.warm_start.effects),
    )
