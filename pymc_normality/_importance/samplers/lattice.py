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
from typing import NamedTuple

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.normal import normal_logpdf
from pymc_normality._laplace.nested.blocks import MAX_FALL, Blocks, effects_logp
from pymc_normality._laplace.nested.hierarchy import Hierarchy, InnerNormal
from pymc_normality._laplace.nested.quadrature import Rule

MAX_MODE_DISTANCE = 40.0  # standard deviations to which a lattice can follow an effect's other mode


class Integrated(NamedTuple):
    """What a lattice finds for some outer draws.

    Attributes
    ----------
    log_integral : array of shape (draws,)
        That of the blocks' terms, over their whitened effects.
    effects : array of shape (draws, repeats, effects)
        Those that were chosen.
    in_chosen : array of shape (draws, repeats)
        The sum of the blocks' terms at them.
    logp : array of shape (draws, candidates)
        The whole log density at every point that was evaluated.
    in_first : array of shape (draws,)
        The sum of the blocks' terms at the first of those.
    """

    log_integral: Array
    effects: Array
    in_chosen: Array
    logp: Array
    in_first: Array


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
        count = len(centre)
        core = rng.standard_normal((count, hierarchy.plan.core.size))
        if shifts is None:
            shifts = rng.random((count, self.blocks.members.size))
        found = self._integrate(hierarchy, normal, centre, core, shifts, repeats, rng)
        log_integral = found.log_integral - normal_logpdf(core) - normal.factors.log_det / 2

        # The terms that belong to no block are the same at every candidate, so the first serves.
        rest = np.repeat((found.logp[:, 0] - found.in_first)[:, None], repeats, 1)
        # But not if a check on the whole model has failed for some candidate, as it may for the
        # chosen ones; nor if those terms have drowned in the rounding of a huge one.
        is_sound = np.isfinite(found.logp).all(axis=1) & (found.logp[:, 0] > normal.logp - MAX_FALL)
        redo = np.flatnonzero(~is_sound)
        if redo.size:
            exact = effects_logp(hierarchy, normal.fixed[redo], found.effects[redo])
            rest[redo] = exact - found.in_chosen[redo]
        return found.effects, log_integral[:, None] + rest, rest + found.in_chosen

    def _integrate(
        self,
        hierarchy: Hierarchy,
        normal: InnerNormal,
        centre: Array,
        core: Array,
        shifts: Array,
        repeats: int,
        rng: np.random.Generator,
    ) -> Integrated:
        """Integrate the blocks and pick their points, given the whitened ``core``."""
        blocks = self.blocks
        # One evaluation of the model serves the k-th point of every block's lattice.
        z, log_masses = self.rule.shifted(blocks, shifts)
        candidates = placed(hierarchy, normal, centre, core, blocks.members, z)
        logp, block_logp = blocks.log_densities(hierarchy.join(normal.fixed[:, None], candidates))
        log_masses += block_logp

        cumulative, log_integrals = accumulate_in_place(log_masses)
        chosen = choose_points(cumulative, repeats, rng)
        return Integrated(
            log_integrals.sum(axis=1),
            self._gather(candidates, chosen),
            np.take_along_axis(block_logp, chosen, 1).sum(axis=2),
            logp,
            block_logp[:, 0].sum(axis=1),
        )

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


def placed(
    hierarchy: Hierarchy, normal: InnerNormal, centre: Array, core: Array, moved: Array, z: Array
) -> Array:
    """Effects ``(draws, points, effects)``, of which the ``moved`` have the whitened values ``z``.

    The core has the whitened values ``(draws, core)``, and any other effect zero.
    """
    if moved.size < centre.shape[1]:
        some = z
        z = np.zeros((*some.shape[:2], centre.shape[1]))
        z[..., moved] = some
        z[..., hierarchy.plan.core] = core[:, None]
    candidates = normal.factors.unwhiten(z)
    candidates += centre[:, None]
    return candidates


def accumulate_in_place(masses: Array) -> tuple[Array, Array]:
    """Turn log masses ``(draws, points, blocks)`` into cumulative masses along the points.

    Returns the same array, which is in arbitrary units, and the log totals ``(draws, blocks)``.
    """
    log_unit = np.maximum(masses.max(axis=1, keepdims=True), -1e300)
    masses -= log_unit
    np.exp(masses, out=masses)
    for k in range(1, masses.shape[1]):  # several times quicker than cumsum along this axis
        masses[:, k] += masses[:, k - 1]
    return masses, np.log(masses[:, -1]) + log_unit[:, 0]


def choose_points(cumulative: Array, repeats: int, rng: np.random.Generator) -> Array:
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
