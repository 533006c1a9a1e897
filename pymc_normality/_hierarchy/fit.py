"""The nested normal: the mode of Laplace's marginal, and the effects' normal there."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import chain

import numpy as np
from scipy import sparse

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal
from pymc_normality._hierarchy.blocks import Blocks
from pymc_normality._hierarchy.inner import EXACT, Conditional, evaluate, newton
from pymc_normality._hierarchy.marginal import NEAR, Anchor, InnerSolver
from pymc_normality._hierarchy.sparse_normal import SparseNormal
from pymc_normality._hierarchy.structure import Hierarchy
from pymc_normality._modes.climb import climb
from pymc_normality._modes.differences import whitened_derivatives
from pymc_normality._modes.irregular import FAR, Cause, Irregularity, explain
from pymc_normality._modes.mode import STEP, DeadEnd, Mode, polish
from pymc_normality._modes.search import Landscape, NoStartError, fence_of, search
from pymc_normality._modes.stencil import sharpened, stencil_size
from pymc_normality._sampling.adaptation import fit_normal

SEARCH_WORK = 1e7  # array elements for one gradient at each start of a sweep
POLISHING_WORK = 5e8  # for the exact gradients of one Hessian, beyond which values may serve
MODE_DEPTH = 10.0  # a second mode of some effects that is this much lower holds no mass


@dataclass(frozen=True, eq=False)
class NestedFit:
    """What the search of the outer parameters found.

    Attributes
    ----------
    landscape : Landscape or None
        That of Laplace's marginal; None if the inner problem could not be solved anywhere.
    irregularity : Irregularity or None
        Why there is no nested normal, in the coordinates of the whole model.
    second_modes : array
        For each effect, how many conditional standard deviations away it has another mode, or 0.
    modeless : Irregularity or None
        Why there is no nested normal although the marginal is proper, as when an LKJ prior has a
        funnel of its own. A normal fitted to its bulk then stands in for the mode, for proposals.
    """

    solver: InnerSolver | None
    landscape: Landscape | None
    irregularity: Irregularity | None
    second_modes: Array
    blocks: Callable[[], Blocks | None] = lambda: None
    modeless: Irregularity | None = None

    @property
    def regular(self) -> tuple[InnerSolver, Landscape, Mode]:
        """The parts of a fit that has no irregularity."""
        assert self.solver and self.landscape and self.landscape.mode
        return self.solver, self.landscape, self.landscape.mode

    @property
    def rivals(self) -> Array:
        return self.second_modes

    @property
    def has_one_mode(self) -> bool:
        landscape = self.regular[1]
        return landscape.complete and len(landscape.modes) == 1 and not self.second_modes.any()

    @cached_property
    def normal(self) -> SparseNormal:
        solver, _, mode = self.regular
        return conditional_normal(solver.hierarchy, solver.anchor, mode.normal)


def conditional_normal(hierarchy: Hierarchy, anchor: Anchor, outer: Normal) -> SparseNormal:
    """The outer normal, joined to the effects' normal at the anchor."""
    size = hierarchy.inner.size
    entries = hierarchy.derivatives(hierarchy.join(anchor.outer, anchor.effects)[None])[2][0]
    precision = sparse.csr_array((entries, (hierarchy.rows, hierarchy.columns)), (size, size))
    basis = sparse.eye_array(size, format="csr") if hierarchy.basis is None else hierarchy.basis
    mean = hierarchy.in_model(anchor.outer, anchor.effects)
    return SparseNormal(mean, hierarchy.outer, outer.factor, basis @ anchor.slope, precision, basis)


def _in_whole(found: Irregularity, solver: InnerSolver) -> Irregularity:
    hierarchy = solver.hierarchy
    point = hierarchy.in_model(found.point, solver.anchor.effects)
    return replace(found, coordinates=hierarchy.outer[found.coordinates].tolist(), point=point)


def _no_inner_mode(hierarchy: Hierarchy, at: Conditional) -> Irregularity:
    """Blames the effects with no curvature, or else those that are still moving."""
    entries = hierarchy.derivatives(hierarchy.join(at.outer, at.effects))[2][
        0, : hierarchy.inner.size
    ]
    blame = np.where(entries > 1e-8, np.nan_to_num(np.abs(at.step[0])), 1e30)
    blame = _unsettled(hierarchy, at) if at.converged[0] else blame
    culprits = hierarchy.inner[blame >= 0.1 * blame.max()].tolist()
    return Irregularity(
        Cause.EFFECTS, culprits, hierarchy.in_model(at.outer, at.effects)[0], np.nan
    )


def _unsettled(hierarchy: Hierarchy, at: Conditional) -> Array:
    """The effects whose curvature the last step changes, as where a rise only levels off."""
    after = evaluate(hierarchy, at.outer, at.mode)
    return ~(np.abs(np.log(after.factors.scales / at.factors.scales)[0]) < 0.1)


def _is_regular(hierarchy: Hierarchy, at: Conditional) -> bool:
    return bool(at.converged[0]) and not _unsettled(hierarchy, at).any()


def _second_modes(
    solver: InnerSolver,
    at: Conditional,
    blocks: Callable[[], Blocks | None],
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Climb from far starts: each effect's distance to another mode, and its highest mode."""
    hierarchy, mode = solver.hierarchy, at.mode[0]
    distances, best = np.zeros(mode.size), mode.copy()
    if solver.quadratic or hierarchy.concave:
        return distances, best
    reaches = (4, 12, 36)[: int(np.clip(SEARCH_WORK / solver.solve_work, 1, 3))]
    moves = at.factors.colour(rng.choice([-1.0, 1.0], (1, len(reaches), mode.size)))[0]
    moves *= np.array(reaches)[:, None]
    starts = np.vstack([-mode, mode + moves, mode - moves])
    ends = [
        newton(hierarchy, at.outer[[0] * len(starts[x])], starts[x], NEAR)
        for x in solver.chunks(len(starts))
    ]
    others = np.vstack([end.mode[end.converged] for end in ends])
    curvature = hierarchy.derivatives(hierarchy.join(at.outer, at.effects))[2][0, : mode.size]
    gaps = np.abs(others - mode) * np.sqrt(curvature)
    if not (gaps > 0.5).any():
        return distances, best
    points = hierarchy.join(at.outer, np.vstack([mode, others]))
    heights = np.repeat(hierarchy.density.logp(points)[:, None], mode.size, 1)
    if (split := blocks()) and not hierarchy.plan.core.size:
        heights = split.log_densities(points)[1][:, split.labels]
    second = (gaps > 0.5) & (heights[1:] > heights[0] - MODE_DEPTH)
    highest = np.argmax(heights + 1e-6 * (np.arange(len(heights)) == 0)[:, None], axis=0)
    return (gaps * second).max(axis=0), hierarchy.effects(points)[highest, np.arange(mode.size)]


def _bulk(solver: InnerSolver, found: Landscape, rng: np.random.Generator) -> Mode | None:
    """A normal fitted to a marginal that has one peak, which is too sharp to be regular."""
    ends = [found.irregularity, *found.strays]
    sharp = all(
        x and x.cause in (Cause.FUNNEL, Cause.KINK, Cause.DEGENERATE, Cause.ESCAPE) for x in ends
    )
    if not sharp or found.modes or solver.gradient_work(exact=False) > SEARCH_WORK:
        return None
    density, start = found.density, solver.anchor.outer
    point = climb(density, start[None], np.diag(solver.units), iterations=4)[0][0]
    normal = fit_normal(density, Normal(point, np.diag(solver.units) / 2), rng, steps=25)
    third = np.nan_to_num(whitened_derivatives(density, normal, 1.0)[2])
    return Mode(normal, float(density.logp(normal.mean[None])[0]), third, False, STEP)


def _shrinking_scale(solver: InnerSolver, start: Array, end: Array) -> int | None:
    """The outer parameter, if any, whose move has pinched the effects to a point."""
    outer, anchor = (
        np.vstack([start, np.where(np.eye(start.size, dtype=bool), end, start)]),
        solver.anchor,
    )
    logs = [
        evaluate(solver.hierarchy, x[None], anchor.effects[None]).factors.log_det[0] for x in outer
    ]
    growth = np.nan_to_num(np.array(logs[1:]) - logs[0], nan=2 * FAR)
    return (
        int(growth.argmax())
        if growth.max() > FAR and abs(end - start)[growth.argmax()] > FAR / 2
        else None
    )


def _unending(solver: InnerSolver, why: Irregularity) -> Irregularity:
    """Where a scale runs off, the inner problem gives out in rounding, which is not the cause."""
    scale = (
        None
        if why.cause == Cause.FUNNEL
        else _shrinking_scale(solver, solver.anchor.outer, why.point)
    )
    return why if scale is None else replace(why, cause=Cause.ESCAPE, coordinates=[scale])


def fit_nested(
    hierarchy: Hierarchy,
    start: Array,
    rng: np.random.Generator,
    *,
    prior: Callable[[int], Array],
    transformed: Array,
    periodic: Array,
    proper: bool,
) -> NestedFit:
    """Search Laplace's marginal for its modes. The masks and ``prior`` are of all coordinates.

    ``proper`` says that the posterior is known to be so.
    """
    outer, none = hierarchy.outer, np.zeros(hierarchy.inner.size)
    blocks = cache(lambda: Blocks.of(hierarchy))

    def tried(jitter: float) -> Conditional:
        point = start + jitter * rng.uniform(-1, 1, (1, start.size))
        return newton(hierarchy, point[:, outer], hierarchy.effects(point), NEAR, 100)

    tries = map(tried, (0, 0.3, 1, 1))
    first = next(tries)
    if (
        usable := next((at for at in chain([first], tries) if _is_regular(hierarchy, at)), None)
    ) is None:
        return NestedFit(None, None, _no_inner_mode(hierarchy, first), none)
    for last in (False, True):
        solver = InnerSolver.at(hierarchy, usable, transformed[outer])
        try:
            found = search(
                solver.marginal(exact=False),
                usable.outer[0],
                rng,
                prior=lambda count: prior(min(count, 2))[:, outer],
                transformed=transformed[outer],
                periodic=periodic[outer],
                basis=np.diag(solver.units),
                most=int(np.clip(SEARCH_WORK / solver.gradient_work(exact=False), 2, 12)),
            )
        except NoStartError:
            return NestedFit(None, None, _no_inner_mode(hierarchy, usable), none)
        if why := found.irregularity and _in_whole(_unending(solver, found.irregularity), solver):
            bulk = _bulk(solver, found, rng) if proper else None
            if bulk is None:
                return NestedFit(solver, found, why, none)
            found = replace(found, modes=[bulk], irregularity=None, strays=[])
        anchor, at = solver.anchor_at(found.modes[0].point, found.modes[0].normal.sd)
        if not _is_regular(hierarchy, at):
            return NestedFit(None, None, _no_inner_mode(hierarchy, at), none)
        second_modes, highest = _second_modes(solver, at, blocks, rng)
        if last or np.array_equal(highest, at.mode[0]):
            break
        if not (usable := newton(hierarchy, at.outer, highest[None], EXACT)).converged[0]:
            break
    solver.fence = fence_of(found.modes[0], transformed[outer], periodic[outer])
    others = [solver.anchor_at(x.point, x.normal.sd)[0] for x in found.modes[1:]]
    solver = solver.fixed_at(anchor, others=others)
    return NestedFit(
        solver,
        replace(found, density=solver.marginal(exact=False)),
        None,
        second_modes,
        blocks,
        why,
    )


def _exact_mode(solver: InnerSolver, mode: Mode, same: bool) -> tuple[Density, Mode | DeadEnd]:
    """Also returns the density that the third derivatives are of."""
    size, point = mode.point.size, mode.point
    by_gradients = (4 * size + 3) * solver.gradient_work(exact=True)
    dear = by_gradients > max(2 * stencil_size(size) * solver.solve_work, POLISHING_WORK)
    if same and dear and (found := sharpened(solver.exact_values, mode)):
        return solver.marginal(exact=False), found
    density = solver.marginal()
    if same:  # the rough Hessian is good enough to steer by
        point = point + np.nan_to_num(density.gradient(point[None])[0]) @ mode.normal.covariance
    return density, polish(density, point, mode.normal.factor, near=same, frugal=True)


def refit_nested(fit: NestedFit, hierarchy: Hierarchy, transformed: Array) -> NestedFit:
    """The exact maximum near by of a hierarchy's marginal, which may lack the outer Jacobian."""
    old, landscape, mode = fit.regular
    same = hierarchy is old.hierarchy
    if same and not old.is_rough:
        return fit
    solver = old.fixed_at(old.anchor, hierarchy)
    density, found = _exact_mode(solver, mode, same)
    if isinstance(found, DeadEnd):
        why = explain(density, found, transformed[hierarchy.outer])
        return replace(fit, irregularity=_in_whole(why, solver))
    solver = solver.fixed_at(solver.anchor_at(found.point, found.normal.sd)[0])
    return replace(
        fit,
        solver=solver,
        landscape=replace(landscape, modes=[found, *landscape.modes[1:]], density=density),
    )


def joint_mode(fit: NestedFit, transformed: Array) -> SparseNormal | Irregularity:
    """The normal at the joint mode that lies uphill of the nested one, or why there is none."""
    old, _, mode = fit.regular
    hierarchy, scales = old.hierarchy, transformed[old.hierarchy.outer]
    solver = InnerSolver(hierarchy, old.units, old.quadratic, old.anchor, learn=True)
    profile = solver.profile()

    def ran_off(points: Array, logp: Array | None = None) -> Array:
        return (np.abs(points - mode.point) * scales).max(axis=1) > 1.5 * FAR

    point, logp = climb(
        profile,
        mode.point[None],
        mode.normal.factor,
        iterations=200,
        tolerance=1e-6,
        arrived=ran_off,
    )
    found = (
        None if ran_off(point)[0] else polish(profile, point[0], mode.normal.factor, frugal=True)
    )
    if not isinstance(found, Mode):
        end = point[0] if found is None else found.point
        if (scale := _shrinking_scale(solver, mode.point, end)) is not None:
            return _in_whole(Irregularity(Cause.FUNNEL, [scale], end, logp[0]), solver)
        found = found or polish(profile, end, mode.normal.factor, frugal=True)
    if isinstance(found, DeadEnd):
        return _in_whole(explain(profile, replace(found, start=mode.point), scales), solver)
    return conditional_normal(
        hierarchy, solver.anchor_at(found.point, found.normal.sd)[0], found.normal
    )
