"""For each small hierarchy in a batch, a grid over its scales and the joint mode uphill of that."""

from collections.abc import Sequence

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.normal import Normal
from pymc_normality._laplace.scale_grid import (
    OPTIONS,
    ScaleGrid,
    fit_grid,
    marginal_density,
)
from pymc_normality._many.modes import modes_from
from pymc_normality._model.stack import Member, stacked_density
from pymc_normality._optimize.conditional import ConditionalProblem
from pymc_normality._optimize.lbfgs import lbfgs
from pymc_normality._optimize.mode import Mode
from pymc_normality._optimize.multistart import LOOSE_SEARCH
from pymc_normality._optimize.regularity import Cause, Irregularity
from pymc_normality._optimize.runaway import FAR
from pymc_normality._optimize.starts import (
    JITTER,
    MARGINAL_PRIOR_STARTS,
    START_ATTEMPTS,
    START_SHRINKAGE,
)

NEAR_GAIN = 0.02  # that an ascent of the marginal expects, at which it may place a grid


class _Ascents:
    """Ascents of Laplace's marginal of the scales, for several members in lockstep.

    Parameters
    ----------
    members : sequence of Member
    scales : integer array
        Their coordinates.
    """

    def __init__(self, members: Sequence[Member], scales: Array) -> None:
        density = stacked_density(members)
        fixed = np.r_[scales, density.size - 1]
        self.locations = np.setdiff1d(np.arange(density.size), fixed)
        quadratic = all(member.is_quadratic(self.locations) for member in members)
        self._problem = ConditionalProblem(density, self.locations, fixed, quadratic)

    def run(
        self,
        owners: Array,
        starts: Array,
        centres: Array,
        means: Array,
        roots: Array,
        grids: Sequence[ScaleGrid] = (),
    ) -> tuple[Array, Array]:
        """Return the ascents that could start, and the scales (those, scales) at which they end.

        Parameters
        ----------
        owners : integer array of shape (ascents,)
            The member of each.
        starts, centres : arrays of shape (ascents, scales)
            A start at which the marginal cannot be computed is drawn towards its centre.
        means, roots : arrays of shapes (ascents, locations) and (ascents, locations, locations)
            Guesses at the locations' normals. They are overwritten by the last that were found.
        grids : sequence of ScaleGrid
            If given, one for each member. An ascent stops once it is within its member's.
        """

        def arrived(points: Array, logp: Array) -> Array:
            return np.array([grids[int(x[-2])].contains(x[None, :-2])[0] for x in points])

        density = marginal_density(self._problem, means, roots)
        labels = np.column_stack([owners, np.arange(owners.size)])
        points = np.hstack([starts, labels])
        pending = np.ones(len(points), bool)
        for _ in range(START_ATTEMPTS):
            points[pending], logp = lbfgs(
                density,
                points[pending],
                np.r_[np.ones(starts.shape[1]), 0, 0],
                iterations=LOOSE_SEARCH.iterations,
                tolerance=NEAR_GAIN,
                growth=LOOSE_SEARCH.growth,
                arrived=arrived if grids else None,
            )
            pending[pending] = ~np.isfinite(logp)
            if not pending.any():
                break
            points[pending, :-2] = (centres + (points[:, :-2] - centres) / START_SHRINKAGE)[pending]
        return np.flatnonzero(~pending), points[~pending, :-2]


def _other_starts(member: Member, grid: ScaleGrid, rng: np.random.Generator) -> Array:
    """Return scales (starts, scales) outside a grid, from which to look for another mode.

    They are draws from the prior, and points at which one scale is well below the grid's top and
    the others are well above it, since scales often explain the same variation.
    """
    scales = grid.problem.fixed
    trades = JITTER * (1 - 2 * np.eye(scales.size))[: scales.size if scales.size > 1 else 0]
    from_prior = rng.permutation(member.prior.draws)[:MARGINAL_PRIOR_STARTS, scales]
    starts = np.vstack([grid.nodes.fixed[grid.top] + trades, from_prior])
    return starts[np.isfinite(starts).all(axis=1) & ~grid.contains(starts)]


def _have_one_mode(
    members: Sequence[Member], grids: Sequence[ScaleGrid], rngs: Sequence[np.random.Generator]
) -> list[bool]:
    """Return for each member whether all ascents of its marginal from elsewhere enter its grid."""
    starts = list(map(_other_starts, members, grids, rngs))
    owners = np.repeat(np.arange(len(members)), [len(x) for x in starts])
    if not owners.size:
        return [True] * len(members)
    centres = np.array([grid.nodes.fixed[grid.top] for grid in grids])[owners]
    means = np.array([grid.nodes.mode[grid.top] for grid in grids])[owners]
    roots = np.array([grid.nodes.factors.roots[grid.top] for grid in grids])[owners]
    ascents = _Ascents(members, grids[0].problem.fixed)
    runs, ends = ascents.run(owners, np.vstack(starts), centres, means, roots, grids)
    return [bool(grid.contains(ends[owners[runs] == i]).all()) for i, grid in enumerate(grids)]


def single_mode_grids(
    members: Sequence[Member], scales: Array, rngs: Sequence[np.random.Generator]
) -> list[ScaleGrid | None]:
    """Return each member's grid over these coordinates, or None if it may not hold all the mass."""
    ascents = _Ascents(members, scales)
    initial = np.array([member.prior.posterior.initial_point for member in members])
    starts = initial[:, scales]
    means = initial[:, ascents.locations]
    roots = np.tile(np.eye(means.shape[1]), (len(members), 1, 1))
    grids: dict[int, ScaleGrid] = {}
    started, ends = ascents.run(np.arange(len(members)), starts, starts, means, roots)
    for i, end in zip(started, ends, strict=True):
        quadratic = members[i].is_quadratic(ascents.locations)
        problem = ConditionalProblem(members[i].density, ascents.locations, scales, quadratic)
        if grid := fit_grid(problem, end, means[i], roots[i]):
            grids[i] = grid
    is_single = _have_one_mode(
        [members[i] for i in grids], list(grids.values()), [rngs[i] for i in grids]
    )
    kept = {i: grid for (i, grid), single in zip(grids.items(), is_single, strict=True) if single}
    return [kept.get(i) for i in range(len(members))]


def _funnel(grid: ScaleGrid, place: tuple[int, ...]) -> Irregularity | None:
    """Return the funnel that the joint density goes down from a node on a lower face, if any."""
    axes = np.flatnonzero(np.array(place) == 0)
    if not axes.size:
        return None
    node = grid.node_at(place)
    scales = node.fixed.copy()
    scales[0, axes[0]] -= FAR / 2
    further = grid.problem.solve(scales, node.mode, node.factors.roots, OPTIONS)
    if not further.height[0] > node.height[0]:
        return None
    point = grid.problem.join(further.fixed, further.mode)[0]
    return Irregularity(Cause.FUNNEL, [int(grid.problem.fixed[axes[0]])], point, further.height[0])


def _guess_at(grid: ScaleGrid, place: tuple[int, ...]) -> Normal:
    """Return a normal of all coordinates at a node, whose scales are as wide as the spacing."""
    problem = grid.problem
    node = grid.node_at(place)
    factor = np.zeros((problem.density.size, problem.density.size))
    factor[problem.fixed, problem.fixed] = [np.diff(axis).min() for axis in grid.axes]
    factor[np.ix_(problem.free, problem.free)] = node.factors.roots[0]
    return Normal(problem.join(node.fixed, node.mode)[0], factor)


def joint_modes(
    members: Sequence[Member], grids: Sequence[ScaleGrid]
) -> list[Mode | Irregularity | None]:
    """Return the joint mode uphill of each grid's top, or a funnel; None if neither is found."""
    places = [grid.uphill_node() for grid in grids]
    found: list[Mode | Irregularity | None] = list(map(_funnel, grids, places))
    rows = [i for i, funnel in enumerate(found) if funnel is None]
    if rows:
        guesses = [_guess_at(grids[i], places[i]) for i in rows]
        starts = np.array([x.mean for x in guesses])
        roots = np.array([x.factor for x in guesses])
        for i, mode in zip(
            rows, modes_from([members[i] for i in rows], starts, roots), strict=True
        ):
            found[i] = mode
    return found
