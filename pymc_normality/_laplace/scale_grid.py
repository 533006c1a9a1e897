"""Laplace's marginal of a few scales on a grid, with the normal of all else at each node.

This is the plan of INLA (Rue, Martino and Chopin 2009), for a small density that is concave in its
*locations* given its *scales*. A funnel is then no obstacle, since each node has a normal of its
own. The grid grows outwards from the marginal's mode until the marginal has fallen by ``DEPTH`` on
every face.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.factors.dense import DenseFactor
from pymc_normality._optimize.conditional import ConditionalProblem
from pymc_normality._optimize.newton import Conditional, NewtonOptions
from pymc_normality._optimize.peaks import dips

DEPTH = 10.0  # beyond which a log scale's exponential tail has under 1e-4 of the mass
# The spacing of nodes. In standard deviations, five of them span a normal marginal to that depth.
# In the scale itself, it lets cubics follow exp(scale) to 1%, and to 10% where there is little
# mass.
SPACING_IN_SD = 2.4
FINE_SPACING = 0.8
COARSE_SPACING = 1.5
COARSE_FALL = 4.0  # from which the spacing may be coarse
GROWTH = 1.4  # of the spacing from one node to the next
MAX_NEW_NODES = 4  # on one face in one round
MAX_REACH = 25.0  # of a log scale; a marginal that is still high so far out is left to the profiles
CURVATURE_STEP = 0.1
VALLEY = 0.5  # in a profile; a ridge that runs across the nodes makes shallower ones
# For all nodes together, in gradients times their cost: about as long as an ordinary fit takes.
MAX_WORK = 3e8
SCAN = np.array([1.5, 4.0, 8.0])  # distances beyond a face, at which to look for a rise
OPTIONS = NewtonOptions(tolerance=0.1, max_steps=25)  # the step that is left is taken too
SCAN_OPTIONS = NewtonOptions(tolerance=0.3, max_steps=8, max_setbacks=2)

Nodes = Conditional[DenseFactor]


def marginal_density(problem: ConditionalProblem, starts: Array, roots: Array) -> Density:
    """Return Laplace's marginal of the fixed coordinates, for several ascents in lockstep.

    A point is the fixed coordinates followed by the index of its ascent. That ascent's next
    solution starts from its last, and its first from ``starts`` (ascents, free) and ``roots``
    (ascents, free, free). Those two arrays are updated in place.
    """

    def logp_and_gradient(points: Array) -> tuple[Array, Array]:
        runs = points[:, -1].astype(int)
        nodes = problem.solve(points[:, :-1], starts[runs], roots[runs], OPTIONS)
        found = nodes.converged
        gradient = np.zeros(points.shape)
        if found.any():
            starts[runs[found]] = nodes.mode[found]
            roots[runs[found]] = nodes.factors.roots[found]
            gradient[found, :-1] = problem.means(nodes.take(found))[1]
        return nodes.log_marginal, gradient

    names = [*(problem.density.names[i] for i in problem.fixed), "ascent"]
    return Density(lambda points: logp_and_gradient(points)[0], logp_and_gradient, names)


@dataclass(frozen=True, eq=False)
class ScaleGrid:
    """The normal of the locations at every node of a tensor grid of the scales.

    Attributes
    ----------
    problem : ConditionalProblem
        Its fixed coordinates are the scales.
    axes : list of arrays
        The ascending values of each scale.
    nodes : Conditional
        A row for each node, in C order. All have converged.
    """

    problem: ConditionalProblem
    axes: list[Array]
    nodes: Nodes

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @cached_property
    def falls(self) -> Array:
        """How far the log marginal at each node lies below the highest, in the grid's shape."""
        log_marginal = self.nodes.log_marginal
        return (log_marginal.max() - log_marginal).reshape(self.shape)

    @property
    def top(self) -> int:
        """The row of the node at which the marginal is highest."""
        return int(self.falls.argmin())

    @property
    def top_place(self) -> tuple[int, ...]:
        """That node's index along each axis."""
        return tuple(map(int, np.unravel_index(self.top, self.shape)))

    @cached_property
    def means(self) -> Array:
        """The locations' means (nodes, free), to second order."""
        if self.problem.quadratic:
            return self.nodes.mode
        shift = np.nan_to_num(self.problem.means(self.nodes)[0]).clip(-1, 1)
        return self.nodes.mode + self.nodes.factors.unwhiten(shift[:, None])[:, 0]

    def node_at(self, place: tuple[int, ...]) -> Nodes:
        """Return the one node that has these indices along the axes."""
        return self.nodes.take(np.array([np.ravel_multi_index(place, self.shape)]))

    def contains(self, scales: Array) -> Array:
        """Return which rows of ``scales`` (rows, scales) are within the grid."""
        lower, upper = np.array([axis[[0, -1]] for axis in self.axes]).T
        return np.asarray(((lower <= scales) & (scales <= upper)).all(axis=1))

    def profile(self, axis: int) -> Array:
        """Return the least fall at each value of one scale."""
        return np.moveaxis(self.falls, axis, 0).reshape(self.shape[axis], -1).min(axis=1)

    @property
    def has_one_peak(self) -> bool:
        """Whether no scale's profile has a valley. Another peak may be too narrow for the nodes."""
        return all(dips(-self.profile(k)).max() < VALLEY for k in range(len(self.axes)))

    def falls_beyond(self) -> bool:
        """Whether the marginal goes on falling outside the grid, on each axis through its top."""
        place = self.top_place
        faces = []
        moves = []
        for k, end in product(range(len(self.axes)), (0, -1)):
            face = (*place[:k], end % self.shape[k], *place[k + 1 :])
            faces.append(np.ravel_multi_index(face, self.shape))
            moves.append(np.outer(SCAN if end else -SCAN, np.eye(len(self.axes))[k]))
        near = self.nodes.take(np.repeat(faces, SCAN.size))
        far = self.problem.solve(
            near.fixed + np.vstack(moves), near.mode, near.factors.roots, SCAN_OPTIONS
        )
        lines = np.column_stack(
            [self.nodes.log_marginal[faces], far.log_marginal.reshape(len(faces), -1)]
        )
        # Far out the arithmetic may fail, which is no rise.
        lowest_so_far = np.fmin.accumulate(np.where(np.isfinite(lines), lines, np.nan), axis=1)
        return not (lines > lowest_so_far).any()

    def uphill_node(self) -> tuple[int, ...]:
        """Return the place at which steps up the joint density from the top node end."""
        heights = self.nodes.height.reshape(self.shape)
        place = self.top_place
        while True:
            block = tuple(slice(max(i - 1, 0), i + 2) for i in place)
            if heights[block].max() <= heights[place]:
                return place
            best = np.unravel_index(heights[block].argmax(), heights[block].shape)
            place = tuple(int(part.start + i) for part, i in zip(block, best, strict=True))


def _solved_near(problem: ConditionalProblem, scales: Array, known: Nodes) -> Nodes:
    """Return nodes at ``scales`` (rows, scales): known ones, or else solved from the nearest."""
    units = np.ptp(known.fixed, axis=0) + FINE_SPACING
    distances = np.linalg.norm((scales[:, None] - known.fixed) / units, axis=2)
    nodes = known.take(distances.argmin(axis=1))
    is_new = distances.min(axis=1) > 0
    near = nodes.take(is_new)
    nodes.put(is_new, problem.solve(scales[is_new], near.mode, near.factors.roots, OPTIONS))
    return nodes


def _beyond(axis: Array, falls: Array) -> Array:
    """Return the values to add after an axis's last, given the least fall at each of its own."""
    if falls[-1] >= DEPTH:
        return np.empty(0)
    spacing = axis[-1] - axis[-2]
    slope = max((falls[-1] - falls[-2]) / abs(spacing), 0)
    values = [axis[-1]]
    fall = falls[-1]
    while fall < DEPTH and len(values) <= MAX_NEW_NODES:
        widest = COARSE_SPACING if fall > COARSE_FALL else FINE_SPACING
        spacing = np.clip(spacing * (GROWTH if slope * abs(spacing) < 2 else 1), -widest, widest)
        values.append(values[-1] + spacing)
        fall += slope * abs(spacing)
    return np.array(values[1:])


def _grown_axes(grid: ScaleGrid) -> list[Array]:
    """Return the grid's axes, each with more values at those ends where the marginal is high."""
    axes = []
    for k, axis in enumerate(grid.axes):
        falls = grid.profile(k)
        axes.append(np.r_[_beyond(axis[::-1], falls[::-1])[::-1], axis, _beyond(axis, falls)])
    return axes


def fit_grid(
    problem: ConditionalProblem, centre: Array, start: Array, root: Array
) -> ScaleGrid | None:
    """Return the grid about a mode of the marginal; None if it may not hold all the mass.

    That is if a node fails, there are too many, or the marginal has a second peak.
    ``centre`` (scales,) is that mode. ``start`` (free,) and ``root`` (free, free) are guesses at
    the mean and the factor of the locations' normal there.
    """
    steps = CURVATURE_STEP * np.eye(centre.size)
    scales = centre + np.vstack([0 * centre, steps, -steps])
    starts = np.tile(start, (len(scales), 1))
    roots = np.tile(root, (len(scales), 1, 1))
    nodes = problem.solve(scales, starts, roots, replace(OPTIONS, tolerance=1e-3))
    middle, ahead, behind = np.split(nodes.log_marginal, [1, 1 + centre.size])
    sd = CURVATURE_STEP / np.sqrt(2 * middle - ahead - behind)
    spacings = np.fmin(SPACING_IN_SD * sd, FINE_SPACING)
    axes = list(centre[:, None] + np.outer(spacings, np.arange(-2, 3)))

    node_work = (problem.free.size + 1) * 3 * problem.density.cost
    while nodes.converged.all() and spacings.all():
        scales = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, centre.size)
        if len(scales) * node_work > MAX_WORK or np.abs(scales - centre).max() > MAX_REACH:
            return None
        nodes = _solved_near(problem, scales, nodes)
        grid = ScaleGrid(problem, axes, nodes)
        if nodes.converged.all():
            axes = _grown_axes(grid)
            if tuple(map(len, axes)) == grid.shape:
                return grid if grid.has_one_peak and grid.falls_beyond() else None
    return None
