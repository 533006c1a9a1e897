"""Draw independent blocks of effects from a lattice, with weights that make the draws exact.

The *core* is the effects that are left after sparse elimination (``Hierarchy.plan``), often none.
The others fall into blocks that are independent, given the core and the outer
parameters. The core is drawn from the inner normal. Each block is then integrated on a randomly
shifted lattice (``_laplace/nested/quadrature.py``), and one of the lattice's points is picked by
its share of that integral. A lattice that is wide enough thereby gives an effect's second mode its
mass too.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.normal import normal_logpdf
from pymc_normality._laplace.nested.blocks import MAX_FALL, Blocks, effects_logp
from pymc_normality._laplace.nested.hierarchy import Hierarchy, InnerNormal
from pymc_normality._laplace.nested.quadrature import Rule

MAX_MODE_DISTANCE = 40.0  # standard deviations to which a lattice can follow an effect's other mode


@dataclass(frozen=True, eq=False)
class BlockLattice:
    """A way to draw the effects block by block.

    Attributes
    ----------
    blocks : Blocks
    points : int
        The number of points in each block's lattice.
    mode_distance : float
        How many standard deviations away a block of one effect may have another mode, or 0.
    repeats_reduce_noise : bool
        False, since all the repeats of an outer draw share one lattice and so one integral.
    """

    blocks: Blocks
    points: int
    mode_distance: float
    repeats_reduce_noise = False

    def evaluations(self, repeats: int) -> float:
        """The work for one outer draw, in evaluations of the density."""
        return self.points

    @cached_property
    def rule(self) -> Rule:
        return Rule.covering(self.points, self.mode_distance)

    def shifts(self, origins: Array, turns: Array) -> Array:
        """Uniform shifts ``(draws, members)`` that fill the lattice's gaps evenly in a sequence.

        ``origins``, of the same shape, has the random start of each draw's sequence, and ``turns``
        ``(draws,)`` its place in that sequence.
        """
        return self.rule.even_shifts(self.blocks, origins, turns)

    def draws(
        self,
        hierarchy: Hierarchy,
        normal: InnerNormal,
        centre: Array,
        repeats: int,
        rng: np.random.Generator,
        shifts: Array | None = None,
    ) -> tuple[Array, Array, Array]:
        """Draw ``repeats`` sets of effects for each outer draw.

        The arguments and results are those of ``JointEffects.draws``. ``shifts``, of shape
        ``(draws, members)``, are those of the lattices, and by default independent.
        """
        blocks = self.blocks
        count, size = centre.shape
        core = rng.standard_normal((count, hierarchy.plan.core.size))
        if shifts is None:
            shifts = rng.random((count, blocks.members.size))

        # One evaluation of the model serves the k-th point of every block's lattice.
        z, log_masses = self.rule.shifted(blocks, shifts)
        if core.size:
            members = z
            z = np.empty((*members.shape[:2], size))
            z[..., blocks.members] = members
            z[..., hierarchy.plan.core] = core[:, None]
        candidates = normal.factors.unwhiten(z)
        candidates += centre[:, None]
        logp, block_logp = blocks.log_densities(hierarchy.join(normal.fixed[:, None], candidates))
        log_masses += block_logp

        cumulative, log_unit = _accumulate_in_place(log_masses)
        log_integral = np.sum(np.log(cumulative[:, -1]) + log_unit[:, 0], axis=1)
        log_integral -= normal_logpdf(core) + normal.factors.log_det / 2
        chosen = _choose_points(cumulative, repeats, rng)
        effects = self._gather(candidates, chosen)

        # The terms that belong to no block are the same at every candidate, so the first serves.
        rest = np.repeat((logp[:, 0] - block_logp[:, 0].sum(axis=1))[:, None], repeats, 1)
        # But not if a check on the whole model has failed for some candidate, as it may for the
        # chosen ones; nor if those terms have drowned in the rounding of a huge one.
        is_sound = np.isfinite(logp).all(axis=1) & (logp[:, 0] > normal.logp - MAX_FALL)
        redo = np.flatnonzero(~is_sound)
        in_blocks = np.take_along_axis(block_logp, chosen, 1).sum(axis=2)
        if redo.size:
            exact = effects_logp(hierarchy, normal.fixed[redo], effects[redo])
            rest[redo] = exact - in_blocks[redo]
        return effects, log_integral[:, None] + rest, rest + in_blocks

    def _gather(self, candidates: Array, chosen: Array) -> Array:
        """Effects ``(draws, repeats, effects)``, each block from the lattice point chosen for it.

        ``candidates`` has the shape ``(draws, points, effects)``, and ``chosen`` the shape
        ``(draws, repeats, blocks)``.
        """
        count, _, size = candidates.shape
        block_of = np.zeros(size, int)  # the core is the same at all points, so any block will do
        block_of[self.blocks.members] = self.blocks.labels
        flat_index = np.multiply(chosen.take(block_of, 2), size, dtype=int)
        flat_index += np.arange(count)[:, None, None] * self.points * size + np.arange(size)
        return candidates.take(flat_index)


def _accumulate_in_place(masses: Array) -> tuple[Array, Array]:
    """Turn log masses ``(draws, points, blocks)`` into cumulative masses along the points.

    Returns the same array, and the logs ``(draws, 1, blocks)`` of the units that it is now in.
    """
    log_unit = masses.max(axis=1, keepdims=True)
    masses -= log_unit
    np.exp(masses, out=masses)
    for k in range(1, masses.shape[1]):  # several times quicker than cumsum along this axis
        masses[:, k] += masses[:, k - 1]
    return masses, log_unit


def _choose_points(cumulative: Array, repeats: int, rng: np.random.Generator) -> Array:
    """Indices ``(draws, repeats, blocks)`` of lattice points, by systematic resampling.

    ``cumulative`` has their cumulative masses, in the shape ``(draws, points, blocks)``.
    """
    count, points, blocks = cumulative.shape
    levels = rng.random((count, 1, blocks)) + np.arange(repeats)[:, None] / repeats
    levels -= levels >= 1  # modulo one
    levels *= cumulative[:, -1:]
    chosen = np.zeros(levels.shape, np.uint8)
    for k in range(points - 1):
        chosen += cumulative[:, k, None] < levels
    return chosen
