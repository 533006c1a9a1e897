"""The nested normal: the mode of Laplace's marginal, and the effects' normal there."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy import sparse

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal
from pymc_normality._laplace.nested.blocks import Blocks
from pymc_normality._laplace.nested.hierarchy import Hierarchy, InnerNormal
from pymc_normality._laplace.nested.marginal import (
    EXACT,
    NEAR,
    InnerSolver,
    WarmStart,
    is_quadratic,
)
from pymc_normality._laplace.nested.second_modes import second_modes
from pymc_normality._laplace.nested.sparse_normal import SparseNormal
from pymc_normality._optimize.bounds import Bounds
from pymc_normality._optimize.differences import whitened_derivatives
from pymc_normality._optimize.lbfgs import lbfgs
from pymc_normality._optimize.mode import FailedAscent, Mode
from pymc_normality._optimize.mode_search import ModeSearch
from pymc_normality._optimize.multistart import search
from pymc_normality._optimize.newton import evaluate, newton
from pymc_normality._optimize.noise import noise_at
from pymc_normality._optimize.profile import Tail
from pymc_normality._optimize.refine import LOOSE, refine_mode
from pymc_normality._optimize.regularity import NOISY, Cause, Irregularity, explain
from pymc_normality._optimize.starts import NoStartError, SearchHints
from pymc_normality._optimize.variational import fit_normal

SEARCH_WORK = 1e7  # array elements for one gradient at each start of a sweep
COLD = replace(NEAR, max_steps=100)  # for effects that have no earlier solution to start from
JOINT_STEPS = (
    30  # of the joint density's ascent: enough to leave a wild start, too few for a funnel
)
# The causes that leave one peak, to which a normal can be fitted; those that a start can make;
# and those that effects can make as they change from one mode to another.
_PEAKED = (Cause.FUNNEL, Cause.KINK, Cause.DEGENERATE, Cause.ROUNDING, Cause.UNKNOWN)
_LOCAL = (Cause.EFFECTS, Cause.BOUNDARY, Cause.ROUNDING, Cause.UNCONVERGED, Cause.UNKNOWN)
_SPIKES = (*_LOCAL[1:], Cause.JUMP, Cause.KINK, Cause.DEGENERATE)


@dataclass(frozen=True, eq=False)
class NestedFit:
    """What the search of the outer parameters found.

    Attributes
    ----------
    mode_search : ModeSearch or None
        That of Laplace's marginal; None if the inner problem could not be solved anywhere.
    irregularity : Irregularity or None
        Why there is no nested normal, in the coordinates of the whole model.
    second_modes : array
        For each effect, how many conditional standard deviations away it has another mode, or 0.
    why_no_mode : Irregularity or None
        Why there is no nested normal although the marginal is proper, as when an LKJ prior has a
        funnel of its own. A normal fitted to its bulk then stands in for the mode, for proposals.
    """

    solver: InnerSolver | None
    mode_search: ModeSearch | None
    irregularity: Irregularity | None
    second_modes: Array
    blocks: Callable[[], Blocks | None] = lambda: None
    why_no_mode: Irregularity | None = None

    @property
    def regular(self) -> tuple[InnerSolver, ModeSearch, Mode]:
        """The parts of a fit that has no irregularity."""
        assert self.solver and self.mode_search and self.mode_search.mode
        return self.solver, self.mode_search, self.mode_search.mode

    @property
    def searched(self) -> tuple[ModeSearch, Array]:
        """The landscape of the marginal, and which of the model's coordinates it has."""
        solver, mode_search, _ = self.regular
        return mode_search, solver.hierarchy.outer

    @property
    def unscanned(self) -> Array:
        """The model's coordinates of the effects of which it is not known if they have one mode."""
        return self.regular[0].hierarchy.inner[np.isinf(self.second_modes)]

    @property
    def has_one_mode(self) -> bool:
        mode_search = self.regular[1]
        return mode_search.complete and len(mode_search.peaks) == 1 and not self.second_modes.any()

    @cached_property
    def normal(self) -> SparseNormal:
        solver, _, mode = self.regular
        return conditional_normal(solver.hierarchy, solver.warm_start, mode.normal)


def conditional_normal(hierarchy: Hierarchy, warm_start: WarmStart, outer: Normal) -> SparseNormal:
    """The outer normal, joined to the effects' normal at the anchor."""
    size = hierarchy.inner.size
    entries = hierarchy.derivatives(hierarchy.join(warm_start.outer, warm_start.effects)[None])[2][
        0
    ]
    precision = sparse.csr_array((entries, (hierarchy.rows, hierarchy.columns)), (size, size))
    basis = sparse.eye_array(size, format="csr") if hierarchy.basis is None else hierarchy.basis
    mean = hierarchy.in_model(warm_start.outer, warm_start.effects)
    return SparseNormal(
        mean, hierarchy.outer, outer.factor, basis @ warm_start.slope, precision, basis
    )


def _in_whole(found: Irregularity, solver: InnerSolver) -> Irregularity:
    hierarchy = solver.hierarchy
    point = hierarchy.in_model(found.point, solver.warm_start.effects)
    return replace(found, coordinates=hierarchy.outer[found.coordinates].tolist(), point=point)


def _no_inner_mode(hierarchy: Hierarchy, at: InnerNormal) -> NestedFit:
    """Blames the effects with no curvature, or else those that are still moving."""
    point, size = hierarchy.join(at.fixed, at.free), hierarchy.inner.size
    entries = hierarchy.derivatives(point)[2][0, :size]
    blame = np.where(entries > 1e-8, np.nan_to_num(np.abs(at.step[0])), 1e30)
    blame = _unsettled(hierarchy, at) if at.converged[0] else blame
    widths = hierarchy.join(0 * at.fixed[0], np.fmin(np.abs(entries) ** -0.5, 1.0))
    noisy = noise_at(hierarchy.density, point[0], widths).value > NOISY
    cause = (
        Cause.ROUNDING if noisy else Cause.EFFECTS if np.isfinite(entries).all() else Cause.UNKNOWN
    )
    culprits = hierarchy.inner[blame >= 0.1 * blame.max()].tolist()
    why = Irregularity(cause, culprits, hierarchy.in_model(at.fixed, at.free)[0], np.nan)
    return NestedFit(None, None, why, np.zeros(size))


def _unsettled(hierarchy: Hierarchy, at: InnerNormal) -> Array:
    """The effects whose curvature the last step changes, as where a rise only levels off."""
    after = evaluate(hierarchy, at.fixed, at.mode)
    return ~(np.abs(np.log(after.factors.scales / at.factors.scales)[0]) < 0.1)


def _is_regular(hierarchy: Hierarchy, at: InnerNormal) -> bool:
    return bool(at.converged[0]) and not _unsettled(hierarchy, at).any()


def _in_bulk(density: Density, peak: Mode, rng: np.random.Generator) -> Mode:
    """A normal fitted to the mass about a peak of the marginal that is no regular mode."""
    normal = fit_normal(density, peak.normal, rng, steps=25)
    third = np.nan_to_num(whitened_derivatives(density, normal, 1.0).third)
    logp = float(density.logp(normal.mean[None])[0])
    return replace(peak, normal=normal, logp=logp, third=third)


def _has_peaks(found: ModeSearch) -> bool:
    """Whether normals can be fitted to a marginal that has no regular mode at all."""
    causes = _PEAKED + _SPIKES if found.hints.spiky else _PEAKED
    return not found.modes and all(
        end.cause in causes and end.tail is not Tail.ENDLESS for end in found.irregularities
    )


def _starts(hierarchy: Hierarchy, start: Array, rng: np.random.Generator) -> Iterator[InnerNormal]:
    """The inner problem at the model's start, uphill of that, and then at random."""

    def solved(point: Array) -> InnerNormal:
        return newton(hierarchy, point[:, hierarchy.outer], hierarchy.effects(point), COLD)

    yield solved(start[None])
    yield solved(
        lbfgs(hierarchy.density, start[None], np.ones(start.size), iterations=JOINT_STEPS)[0]
    )
    for jitter in (0.3, 1, 1):
        yield solved(start + jitter * rng.uniform(-1, 1, (1, start.size)))


def fit_nested(
    hierarchy: Hierarchy, start: Array, rng: np.random.Generator, hints: SearchHints
) -> NestedFit:
    """Search Laplace's marginal for its modes. ``start`` and ``hints`` are of all coordinates.

    A failure that may be the start's, as where the likelihood underflows, is believed only when it
    has come from two starts.
    """
    hints, blocks = hints.of(hierarchy.outer), cache(lambda: Blocks.of(hierarchy))

    def searched(first: InnerNormal, last: bool = False, exact: bool = False) -> NestedFit:
        solver = InnerSolver.at(hierarchy, first, hints.transformed)
        solver.always_exact = exact
        spiky = not (solver.quadratic or hierarchy.concave)
        enough = min(2 + 2 * int(np.sum(~hints.concave)), 12) if hints.concave.any() else 12
        try:
            found = search(
                solver.marginal(exact=False),
                first.fixed[0],
                rng,
                replace(hints, spiky=spiky),
                basis=solver.basis,
                most=int(np.clip(SEARCH_WORK / solver.gradient_work(exact=False), 2, enough)),
            )
        except NoStartError:
            return _no_inner_mode(hierarchy, first)
        if found.irregularity and solver.is_rough and not found.irregularity.cause.is_runaway:
            # A gradient that is not quite the density's own makes any mode look irregular.
            return searched(first, last, exact=True)
        if why := found.irregularity:
            why = _in_whole(why, solver)
            if not _has_peaks(found) or solver.gradient_work(exact=False) > SEARCH_WORK:
                return NestedFit(solver, found, why, np.zeros(hierarchy.inner.size))
            modes = [_in_bulk(found.density, peak, rng) for peak in found.peaks]
            complete = found.has_all_peaks
            bounds = Bounds.above(modes[0].normal, hints.transformed)
            bounds = bounds.cutting(np.array([x.point for x in modes]), hints.periodic)
            found = replace(
                found,
                bounds=bounds,
                modes=modes,
                irregularity=None,
                other_irregularities=[],
                complete=complete,
            )
        warm_start, at = solver.warm_start_at(found.modes[0].point, found.modes[0].normal.sd)
        if solver.quadratic and not (last or is_quadratic(hierarchy, at)):
            # It only seemed so at the start, as where all data lie far out in a t's tails.
            return searched(newton(hierarchy, at.fixed, at.mode, COLD), True, exact)
        if not _is_regular(hierarchy, at):
            return _no_inner_mode(hierarchy, at)
        distances, highest = second_modes(solver, at, blocks, rng)
        if not (last or np.array_equal(highest, at.mode[0])):
            higher = newton(hierarchy, at.fixed, highest[None], EXACT)
            if higher.converged[0]:
                return searched(higher, True, exact)
        if why and why.cause in _SPIKES and distances.any():
            why = replace(
                why, cause=Cause.SWITCH, coordinates=hierarchy.inner[distances > 0].tolist()
            )
        solver.bounds = found.bounds
        others = [solver.warm_start_at(x.point, x.normal.sd)[0] for x in found.peaks[1:]]
        solver = solver.fixed_at(warm_start, others=others)
        found = replace(found, density=solver.marginal(exact=False))
        return NestedFit(solver, found, None, distances, blocks, why)

    unsolved, failed = list[InnerNormal](), list[NestedFit]()
    for at in _starts(hierarchy, start, rng):
        if not _is_regular(hierarchy, at):
            unsolved.append(at)
            continue
        fit = searched(at)
        if not (fit.irregularity and fit.irregularity.cause in _LOCAL) or failed:
            return fit
        failed.append(fit)
    if failed:
        return failed[0]
    return _no_inner_mode(hierarchy, max(unsolved, key=lambda at: at.logp[0]))


def refit_nested(fit: NestedFit, hierarchy: Hierarchy, transformed: Array) -> NestedFit:
    """The exact maximum near by of a hierarchy's marginal, which may lack the outer Jacobian."""
    old, mode_search, mode = fit.regular
    same = hierarchy is old.hierarchy
    if same and not old.is_rough:
        return fit
    solver = old.fixed_at(old.warm_start, hierarchy)
    density, point = solver.marginal(), mode.point
    if same:  # the rough Hessian is good enough to steer by, and an exact one is dear
        gain = LOOSE.tolerance**2 / 4
        (point,), _ = lbfgs(density, point[None], mode.normal.factor, iterations=5, tolerance=gain)
    found = refine_mode(density, point, mode.normal.factor, near=same, precision=LOOSE)
    if isinstance(found, FailedAscent):
        why = explain(density, found, transformed[hierarchy.outer])
        return replace(fit, irregularity=_in_whole(why, solver))
    solver = solver.fixed_at(solver.warm_start_at(found.point, found.normal.sd)[0])
    return replace(
        fit,
        solver=solver,
        mode_search=replace(mode_search, modes=[found, *mode_search.modes[1:]], density=density),
    )
