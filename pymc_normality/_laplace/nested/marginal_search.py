"""Search Laplace's marginal for its modes, and check the effects there.

``fit_nested`` tries starts, and ``_NestedSearch.fit_from`` has the steps that follow from each.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._laplace.nested.blocks import Blocks
from pymc_normality._laplace.nested.by_quadrature import marginal_by_quadrature
from pymc_normality._laplace.nested.determinant_error import DeterminantError
from pymc_normality._laplace.nested.fit import NestedFit, in_model_coordinates
from pymc_normality._laplace.nested.hierarchy import Hierarchy, InnerNormal
from pymc_normality._laplace.nested.inner_mode import (
    COLD,
    explain_failure,
    first_solutions,
    is_regular,
)
from pymc_normality._laplace.nested.marginal import EXACT, InnerSolver, is_quadratic
from pymc_normality._laplace.nested.rough_mode import after_one_step
from pymc_normality._laplace.nested.second_modes import second_modes
from pymc_normality._laplace.nested.warm_start import WarmStart
from pymc_normality._optimize.bounds import Bounds
from pymc_normality._optimize.differences import whitened_derivatives
from pymc_normality._optimize.mode import Mode
from pymc_normality._optimize.mode_search import ModeSearch
from pymc_normality._optimize.multistart import search
from pymc_normality._optimize.newton import newton
from pymc_normality._optimize.profile import Tail
from pymc_normality._optimize.regularity import Cause
from pymc_normality._optimize.starts import NoStartError, SearchHints
from pymc_normality._optimize.variational import fit_normal

SWEEP_WORK = 1e7  # array elements for one gradient of the marginal at every start of a sweep
MIN_STARTS = 2
MAX_STARTS = 12
QUADRATURE_STARTS = 6
VARIATIONAL_STEPS = 25  # to fit a normal to a peak that is no regular mode

# The causes that still leave one peak, to which a normal can be fitted.
_PEAKED = (Cause.FUNNEL, Cause.KINK, Cause.DEGENERATE, Cause.ROUNDING, Cause.UNKNOWN)
# The causes that a bad start can bring about.
_OF_BAD_START = (Cause.EFFECTS, Cause.BOUNDARY, Cause.ROUNDING, Cause.UNCONVERGED, Cause.UNKNOWN)
# The causes that appear in the marginal where the effects switch from one mode to another.
_OF_SWITCH = (
    Cause.BOUNDARY,
    Cause.ROUNDING,
    Cause.UNCONVERGED,
    Cause.UNKNOWN,
    Cause.JUMP,
    Cause.KINK,
    Cause.DEGENERATE,
)


def fit_nested(
    hierarchy: Hierarchy, start: Array, rng: np.random.Generator, hints: SearchHints
) -> NestedFit:
    """Search Laplace's marginal for its modes.

    ``start``, of shape ``(size,)``, and ``hints`` are of all coordinates. A failure that may be due
    to the start, as where the likelihood underflows, is believed only once a second start has been
    tried.
    """
    nested_search = _NestedSearch(hierarchy, hints.of(hierarchy.outer), rng)
    unsolved: list[InnerNormal] = []
    first_failure: NestedFit | None = None
    for solution in first_solutions(hierarchy, start, rng):
        if not is_regular(hierarchy, solution):
            unsolved.append(solution)
            continue
        fit = nested_search.fit_from(solution)
        may_be_bad_start = fit.irregularity is not None and fit.irregularity.cause in _OF_BAD_START
        if first_failure or not may_be_bad_start:
            return fit
        first_failure = fit
    if first_failure:
        return first_failure
    return _without_inner_mode(hierarchy, max(unsolved, key=lambda solution: solution.logp[0]))


@dataclass(frozen=True, eq=False)
class _NestedSearch:
    """The steps from a first solution of the inner problem to a ``NestedFit``.

    The ``hints`` are of the outer parameters alone. Unless the search ``has_exact_gradient``, it
    may use a rough one.
    """

    hierarchy: Hierarchy
    hints: SearchHints
    rng: np.random.Generator
    has_exact_gradient: bool = False

    @cached_property
    def blocks(self) -> Callable[[], Blocks | None]:
        hierarchy = self.hierarchy
        return cache(lambda: Blocks.of(hierarchy))

    def _again_exactly(self, first: InnerNormal, may_restart: bool) -> NestedFit:
        """``fit_from``, with the exact gradient and the most precise log determinant."""
        exact = replace(self, hierarchy=self.hierarchy.precise(), has_exact_gradient=True)
        if exact.hierarchy is not self.hierarchy:
            first = newton(exact.hierarchy, first.fixed, first.mode, COLD)
        return exact.fit_from(first, may_restart=may_restart)

    def fit_from(self, first: InnerNormal, *, may_restart: bool = True) -> NestedFit:
        """Search the marginal from a regular solution, and check the effects at its mode.

        The search is repeated with the exact gradient if a rough one finds no regular mode. If it
        ``may_restart``, it is also repeated, once, when that check shows that it had the wrong mode
        of the effects or wrongly took them to be normal.
        """
        hierarchy = self.hierarchy

        # 1. Find the modes of the marginal.
        solver = InnerSolver.for_search(hierarchy, first, self.hints.transformed)
        solver.always_exact = self.has_exact_gradient
        try:
            mode_search = self._search_marginal(solver, first.fixed[0])
        except NoStartError:
            return _without_inner_mode(hierarchy, first)

        # 2. If the highest point is no regular mode, try harder, or make do with the peaks.
        why_no_mode = None
        if irregularity := mode_search.irregularity:
            is_misled = solver.has_inexact_gradient and not irregularity.cause.is_runaway
            if is_misled or not hierarchy.is_precise:
                # A gradient that is not quite that of the density makes any mode look irregular.
                return self._again_exactly(first, may_restart)
            may_be_pole = mode_search.hints.spiky and irregularity.cause in _OF_SWITCH
            if may_be_pole and (fit := self._fit_by_quadrature(first)):
                return fit
            why_no_mode = in_model_coordinates(irregularity, solver)
            if not _can_fit_peaks(mode_search) or solver.gradient_work(exact=False) > SWEEP_WORK:
                return NestedFit(solver, mode_search, why_no_mode, np.zeros(hierarchy.inner.size))
            mode_search = self._with_peaks_as_modes(mode_search)

        # 3. At the highest mode, check that the effects have one regular mode.
        mode = mode_search.modes[0]
        warm_start, solution = solver.warm_start_at(mode.point, mode.normal.sd)
        if solver.quadratic and may_restart and not is_quadratic(hierarchy, solution):
            # It only seemed so at the start, as where all data lie far out in a t's tails.
            solution = newton(hierarchy, solution.fixed, solution.mode, COLD)
            return self.fit_from(solution, may_restart=False)
        if not is_regular(hierarchy, solution):
            return _without_inner_mode(hierarchy, solution)
        distances, highest = second_modes(solver, solution, self.blocks, self.rng)
        if may_restart and not np.array_equal(highest, solution.mode[0]):
            higher = newton(hierarchy, solution.fixed, highest[None], EXACT)
            if higher.converged[0]:
                return self.fit_from(higher, may_restart=False)
        if why_no_mode and why_no_mode.cause in _OF_SWITCH and distances.any():
            switching = hierarchy.inner[distances > 0].tolist()
            why_no_mode = replace(why_no_mode, cause=Cause.SWITCH, coordinates=switching)

        # 4. Fix the warm starts, so that later values of the marginal do not depend on their order.
        solver = _fixed_at_peaks(solver, warm_start, mode_search)
        mode_search = replace(mode_search, density=solver.marginal(exact=False))
        fit = NestedFit(solver, mode_search, None, distances, self.blocks, why_no_mode)

        # 5. Take the error out of an estimated log determinant, or else search again without it.
        if not hierarchy.is_precise:
            error = DeterminantError.measured(
                hierarchy, warm_start, mode.normal, solver.outer_in_determinant
            )
            if not error.is_plane or len(mode_search.peaks) > 1:
                return replace(self._again_exactly(solution, may_restart), determinant_error=error)
            mended = replace(hierarchy, given_plan=hierarchy.plan, log_det_error=error)
            solver = solver.with_warm_starts(warm_start, hierarchy=mended)
            fit = replace(fit, solver=solver, determinant_error=error)

        # 6. Move a rough mode to the exact one, if one step will do.
        if why_no_mode or (hierarchy.is_precise and not solver.has_inexact_gradient):
            return fit
        return _with_exact_mode(fit, self.hints.transformed)

    def _fit_by_quadrature(self, first: InnerNormal) -> NestedFit | None:
        """The fit at the true marginal's mode, if the effects have one regular mode there."""
        solver = InnerSolver.for_search(self.hierarchy, first, self.hints.transformed)
        marginal = marginal_by_quadrature(solver, self.blocks())
        if marginal is None or marginal.cost > SWEEP_WORK:
            return None
        try:
            mode_search = search(
                marginal,
                first.fixed[0],
                self.rng,
                self.hints,
                basis=solver.search_basis,
                most=QUADRATURE_STARTS,
            )
        except NoStartError:
            return None
        mode = mode_search.mode
        if mode is None:
            return None
        warm_start, solution = solver.warm_start_at(mode.point, mode.normal.sd)
        if not is_regular(self.hierarchy, solution):
            return None
        distances, _ = second_modes(solver, solution, self.blocks, self.rng)
        if distances.any():
            return None
        solver = _fixed_at_peaks(solver, warm_start, mode_search)
        return NestedFit(solver, mode_search, None, distances, self.blocks, by_quadrature=True)

    def _search_marginal(self, solver: InnerSolver, start: Array) -> ModeSearch:
        """The usual search for modes, on Laplace's marginal, with as many starts as are cheap."""
        concave = self.hints.concave
        useful_starts = MAX_STARTS
        if concave.any():  # starts need differ only in the other coordinates
            useful_starts = min(MIN_STARTS + 2 * int(np.sum(~concave)), MAX_STARTS)
        effects_may_switch = not (solver.quadratic or self.hierarchy.concave)
        marginal = solver.marginal(exact=False)
        affordable_starts = SWEEP_WORK / solver.gradient_work(exact=False)
        return search(
            marginal,
            start,
            self.rng,
            replace(self.hints, spiky=effects_may_switch),
            basis=solver.search_basis,
            most=int(np.clip(affordable_starts, MIN_STARTS, useful_starts)),
        )

    def _with_peaks_as_modes(self, mode_search: ModeSearch) -> ModeSearch:
        """The search with a normal fitted to each irregular peak, in the place of a mode."""
        modes = [_fit_to_bulk(mode_search.density, peak, self.rng) for peak in mode_search.peaks]
        bounds = Bounds.above(modes[0].normal, self.hints.transformed)
        bounds = bounds.with_angles_cut(
            np.array([mode.point for mode in modes]), self.hints.periodic
        )
        return replace(
            mode_search,
            bounds=bounds,
            modes=modes,
            irregularity=None,
            other_irregularities=[],
            complete=mode_search.has_all_peaks,
        )


def _with_exact_mode(fit: NestedFit, is_scale: Array) -> NestedFit:
    """The fit with its highest mode corrected by one exact gradient, or else marked as rough."""
    solver, mode_search, rough = fit.parts
    mode = after_one_step(solver.marginal(), rough, is_scale)
    if mode is None:
        return replace(fit, has_rough_mode=True)
    warm_start, _ = solver.warm_start_at(mode.point, mode.normal.sd)
    mode_search = replace(mode_search, modes=[mode, *mode_search.modes[1:]])
    solver = solver.with_warm_starts(warm_start, solver.other_warm_starts)
    return replace(fit, solver=solver, mode_search=mode_search)


def _without_inner_mode(hierarchy: Hierarchy, solution: InnerNormal) -> NestedFit:
    """The failed fit of effects that have no regular mode at this solution."""
    irregularity = explain_failure(hierarchy, solution)
    return NestedFit(None, None, irregularity, np.zeros(hierarchy.inner.size))


def _can_fit_peaks(mode_search: ModeSearch) -> bool:
    """Whether the marginal has no regular mode at all, but only peaks that a normal can cover."""
    causes = _PEAKED + _OF_SWITCH if mode_search.hints.spiky else _PEAKED
    return not mode_search.modes and all(
        x.cause in causes and x.tail is not Tail.ENDLESS for x in mode_search.irregularities
    )


def _fit_to_bulk(density: Density, peak: Mode, rng: np.random.Generator) -> Mode:
    """The peak with a variational normal of the mass about it, and that normal's skewness."""
    normal = fit_normal(density, peak.normal, rng, steps=VARIATIONAL_STEPS)
    third = np.nan_to_num(whitened_derivatives(density, normal, 1.0).third)
    logp = float(density.logp(normal.mean[None])[0])
    return replace(peak, normal=normal, logp=logp, third=third)


def _fixed_at_peaks(
    solver: InnerSolver, warm_start: WarmStart, mode_search: ModeSearch
) -> InnerSolver:
    """A solver with no memory, which has ``warm_start`` at the first peak and one at each other."""
    solver.bounds = mode_search.bounds
    others = [solver.warm_start_at(peak.point, peak.normal.sd)[0] for peak in mode_search.peaks[1:]]
    return solver.with_warm_starts(warm_start, others)
