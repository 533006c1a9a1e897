"""The mode of each data set in a batch, and whether it is the only one. All climb in lockstep."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal
from pymc_normality._model.stack import Member, stacked_density
from pymc_normality._optimize import peaks
from pymc_normality._optimize.bounds import Bounds
from pymc_normality._optimize.conditional import ConditionalProblem, regular_modes
from pymc_normality._optimize.lbfgs import lbfgs
from pymc_normality._optimize.mode import Mode
from pymc_normality._optimize.mode_search import ModeSearch
from pymc_normality._optimize.multistart import (
    EXTRA_ITERATIONS,
    FIRST_STEP_SHARE,
    MIN_ENDS_FOR_SCAN,
    TIGHT_SEARCH,
)
from pymc_normality._optimize.newton import NewtonOptions
from pymc_normality._optimize.refine import LOOSE
from pymc_normality._optimize.scan import multimodal_coordinates
from pymc_normality._optimize.starts import FIRST_PAIRS, SearchHints, usable, varied_starts

MAX_SCALES = 3  # of a grid, whose nodes each of them multiplies by five to fifteen
# Of L-BFGS, before Newton's method, which needs a start near the mode unless all is concave.
FIRST_ITERATIONS = 30
# The profile of a scale is taken at so many points a side, out to this far in its logarithm.
SCAN_POINTS = 10
SCAN_REACH = 10.0
SCAN_OPTIONS = NewtonOptions(tolerance=0.1, max_steps=15)
NEAR_GAIN = 0.5  # that L-BFGS expects of its next step, from which Newton's method takes over


def with_index(points: Array, index: Array) -> Array:
    """Return points (points, size) followed by their members' indices, for a stacked density."""
    return np.column_stack([points, index])


def modes_from(
    members: Sequence[Member], starts: Array, roots: Array | None = None
) -> list[Mode | None]:
    """Return each member's mode by Newton's method from ``starts`` (members, size), if regular.

    ``roots`` (members, size, size) are guesses at the factors of the modes' normals.
    """
    size = starts.shape[1]
    problem = ConditionalProblem(stacked_density(members), np.arange(size), np.array([size]))
    return regular_modes(problem, np.arange(len(members))[:, None], starts, roots)


def first_modes(members: Sequence[Member]) -> list[Mode | None]:
    """Return the regular mode uphill of each member's initial point, or None."""
    starts = np.array([member.prior.posterior.initial_point for member in members])
    rows = np.flatnonzero([not member.density.concave for member in members])
    if rows.size:
        ends, _ = lbfgs(
            stacked_density(members),
            with_index(starts[rows], rows),
            np.r_[np.ones(starts.shape[1]), 0],
            iterations=FIRST_ITERATIONS,
            tolerance=NEAR_GAIN,
        )
        starts[rows] = ends[:, :-1]
    return modes_from(members, starts)


def hints_for(member: Member, rng: np.random.Generator) -> SearchHints:
    """Return what a search is told of a member's density."""
    posterior = member.prior.posterior
    is_location = posterior.traits.transforms == ""
    concave = is_location & member.is_concave(np.flatnonzero(is_location))

    def prior(count: int) -> Array:
        return rng.permutation(member.prior.draws)[:count]

    return SearchHints(posterior.transformed, posterior.periodic, concave, prior)


def _whitened(density: Density, modes: Sequence[Mode]) -> Density:
    """Return a stacked density in the whitened coordinates of each member's mode."""
    means = np.array([mode.point for mode in modes])
    factors = np.array([mode.normal.factor for mode in modes])

    def logp_and_gradient(z: Array) -> tuple[Array, Array]:
        index = z[:, -1].astype(int)
        own = factors[index]
        points = means[index] + (own @ z[:, :-1, None])[..., 0]
        logp, gradient = density.logp_and_gradient(with_index(points, index))
        gradient[:, :-1] = (gradient[:, None, :-1] @ own)[:, 0]
        return logp, gradient

    return density.altered(lambda z: logp_and_gradient(z)[0], logp_and_gradient)


def _sweep(
    members: Sequence[Member], modes: Sequence[Mode], starts: Sequence[Array], from_draws: bool
) -> Array:
    """Return for each member whether ascents from its starts (starts, size) show no other peak.

    As in the ordinary search, each must come back to the mode or end too low to be followed up, and
    if several end elsewhere, no coordinate may have many peaks. An ascent ``from_draws`` begins
    with a short step, so as not to step over a narrow peak.
    """
    size = modes[0].point.size
    density = _whitened(stacked_density(members), modes)
    tops = np.array([mode.logp for mode in modes])
    index = np.repeat(np.arange(len(modes)), [len(x) for x in starts])
    z = np.vstack([mode.normal.whiten(x) for mode, x in zip(modes, starts, strict=True)])
    if not len(z):
        return np.ones(len(modes), bool)
    z, _ = usable(density, with_index(z, index), with_index(np.zeros(z.shape), index))
    standard = replace(modes[0], normal=Normal(np.zeros(size), np.eye(size)), logp=0.0)

    def arrived(points: Array, logp: Array) -> Array:
        return peaks.near(points[:, :-1], logp - tops[points[:, -1].astype(int)], [standard])

    def is_high(points: Array, logp: Array) -> Array:
        floors = tops[points[:, -1].astype(int)] - peaks.OPTIONS.depth - size
        return (logp > floors) & ~arrived(points, logp)

    ascend = partial(
        lbfgs, density, basis=np.r_[np.ones(size), 0], tolerance=LOOSE.gain, arrived=arrived
    )
    distances = np.linalg.norm(z[:, :-1], axis=1)
    first_step = peaks.OPTIONS.first_step if from_draws else FIRST_STEP_SHARE * distances
    ends, logp = ascend(z, iterations=TIGHT_SEARCH.iterations, first_step=first_step)
    index = ends[:, -1].astype(int)
    is_distant = ~arrived(ends, logp)
    is_single = np.ones(len(modes), bool)
    if (slow := is_high(ends, logp)).any():
        is_single[index[slow][is_high(*ascend(ends[slow], iterations=EXTRA_ITERATIONS))]] = False
    for i in np.flatnonzero(np.bincount(index[is_distant]) >= MIN_ENDS_FOR_SCAN).tolist():
        visited = modes[i].normal.points(
            np.vstack([ends[is_distant & (index == i), :-1], np.zeros(size)])
        )
        is_single[i] &= not multimodal_coordinates(members[i].density, modes[i], visited)
    return is_single


def _scan(members: Sequence[Member], modes: Sequence[Mode], scale: int) -> Array:
    """Return for each member whether its profile along one coordinate falls away on both sides.

    The density must be concave in all the others, so that any mode is a peak of that profile.
    """
    density = stacked_density(members)
    others = np.delete(np.arange(density.size - 1), scale)
    quadratic = all(member.is_quadratic(others) for member in members)
    problem = ConditionalProblem(density, others, np.array([scale, density.size - 1]), quadratic)
    points = np.array([mode.point for mode in modes])
    sd = np.array([mode.normal.sd for mode in modes])
    offsets = np.geomspace(2 * np.minimum(sd[:, scale], 0.5), SCAN_REACH, SCAN_POINTS, axis=1)
    offsets = np.stack([offsets, -offsets], axis=1)  # (members, sides, points)
    index = np.repeat(np.arange(len(modes)), offsets[0].size)
    fixed = with_index(points[index, scale] + offsets.ravel(), index)
    roots = sd[index][:, others, None] * np.eye(others.size)
    nodes = problem.solve(fixed, points[index][:, others], roots, SCAN_OPTIONS)

    tops = np.array([mode.logp for mode in modes])[:, None, None]
    heights = np.where(nodes.converged, nodes.height, np.nan).reshape(offsets.shape) - tops
    lowest_so_far = np.fmin.accumulate(np.fmin(heights, 0), axis=2)
    # Far out the arithmetic may fail, but only once the profile is too low to matter.
    fails_early = np.isnan(heights) & (lowest_so_far > -peaks.OPTIONS.depth)
    return ~(fails_early | (heights > lowest_so_far)).any(axis=(1, 2))


def scales_of(member: Member) -> Array | None:
    """Return the coordinates of the scales, if those are few and all else is concave given them."""
    is_scale = member.prior.scales
    if is_scale.all() or not 0 < is_scale.sum() <= MAX_SCALES:
        return None
    return np.flatnonzero(is_scale) if member.is_concave(np.flatnonzero(~is_scale)) else None


def is_scanned(member: Member) -> bool:
    """Whether a density is concave in all but at most one scale, so that no mode can be missed."""
    scales = scales_of(member)
    return member.density.concave or (scales is not None and scales.size == 1)


def single_mode_searches(
    members: Sequence[Member], rngs: Sequence[np.random.Generator]
) -> list[ModeSearch | None]:
    """Return the search of each member that has one regular mode and no plateau, or else None.

    A density that is not proved concave is scanned if it is so given one scale. Any other gets the
    starts of an ordinary search's first sweep.
    """
    searches: dict[int, ModeSearch] = {}
    scanned: dict[int, list[int]] = defaultdict(list)  # by the coordinate of the scale
    swept: dict[int, Array] = {}  # with their starts
    for i, (member, mode, rng) in enumerate(zip(members, first_modes(members), rngs, strict=True)):
        if mode is None:
            continue
        start = member.prior.posterior.initial_point
        hints = SearchHints.none(start.size) if member.density.concave else hints_for(member, rng)
        bounds = Bounds.above(mode.normal, hints.transformed)
        searches[i] = ModeSearch(bounds.around(member.density), start, hints, bounds, [mode])
        if not is_scanned(member):
            swept[i] = varied_starts(start, hints, [mode], [mode.point], FIRST_PAIRS, rng)
        elif not member.density.concave:
            scanned[int(member.prior.scales.argmax())].append(i)

    def of(rows: Iterable[int]) -> tuple[list[Member], list[Mode]]:
        return [members[i] for i in rows], [searches[i].modes[0] for i in rows]

    is_single = np.ones(len(members), bool)
    for scale, rows in scanned.items():
        is_single[rows] = _scan(*of(rows), scale)
    if swept:
        is_single[list(swept)] = _sweep(*of(swept), list(swept.values()), from_draws=False)
    kept = {i: search for i, search in searches.items() if is_single[i] and not search.plateaus}
    return [kept.get(i) for i in range(len(members))]


def lead_back(
    members: Sequence[Member], searches: Sequence[ModeSearch], draws: Sequence[Array]
) -> Array:
    """Return for each member whether its heavy ``draws`` (draws, size) lead to no other peak."""
    modes = [search.modes[0] for search in searches]
    starts = [
        np.vstack([x, peaks.without_explained_axes(search.density, x, mode)]) if len(x) else x
        for x, search, mode in zip(draws, searches, modes, strict=True)
    ]
    return _sweep(members, modes, starts, from_draws=True)
