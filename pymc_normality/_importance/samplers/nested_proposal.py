"""Weighted draws of a whole hierarchy: outer parameters from a proposal, and effects given them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from pymc_normality._core.density import Array
from pymc_normality._core.halton import halton
from pymc_normality._importance.proposals.mixture import Proposal
from pymc_normality._importance.samplers.joint_effects import JointEffects
from pymc_normality._importance.samplers.lattice import BlockLattice
from pymc_normality._importance.weighted_draws import WeightedDraws
from pymc_normality._laplace.nested.hierarchy import InnerNormal
from pymc_normality._laplace.nested.log_determinant import CORE_PROBES, mean_shift, probes
from pymc_normality._laplace.nested.marginal import InnerSolver
from pymc_normality._optimize.newton import NewtonOptions

SEQUENCES = 8  # independent Halton sequences, whose scatter gives the Monte Carlo errors
# So near the inner mode the Hessian serves for a proposal. Draws that need more steps are far out,
# and their weights still valid.
LOOSE_NEWTON = NewtonOptions(tolerance=0.3, max_steps=15)
MAX_SHIFT = 1.0  # standard deviations for any effect; beyond it the expansion has broken down
OVERHEAD_WORK = 2e4  # array elements that an outer draw costs whatever the model

MAX_WORK_RATIO = 1.6  # the factor by which more repeats may raise the work of an outer draw
CHEAP_DRAW_WORK = 3e5  # a draw that costs less than this with the usual repeats has those
USUAL_REPEATS = 4
FEW_REPEATS = 8  # more than these are used only if their effects have under MAX_REPEAT_ELEMENTS
MAX_REPEAT_ELEMENTS = 2**21


class Conditionals(NamedTuple):
    """The normal approximations to the effects, for a batch of outer draws.

    Attributes
    ----------
    normal : InnerNormal
        The outer draws, and the factor of the effects' Hessian near their mode at each.
    centre : array of shape (draws, effects)
        That mode, shifted towards the effects' mean.
    log_laplace : array of shape (draws,)
        Laplace's approximation to the log marginal density of the outer draws.
    """

    normal: InnerNormal
    centre: Array
    log_laplace: Array


@dataclass(frozen=True, eq=False)
class NestedProposal:
    """A proposal for a whole hierarchy.

    Attributes
    ----------
    solver : InnerSolver
        It finds the mode of the effects, given the outer parameters.
    outer : Proposal
        The proposal for the outer parameters.
    inner : JointEffects or BlockLattice
        The method by which the effects are drawn. ``nested_pilot`` chooses it.
    repeats : int
        The draws of the effects that complete each outer draw.
    """

    solver: InnerSolver
    outer: Proposal
    inner: JointEffects | BlockLattice
    repeats: int = USUAL_REPEATS

    @property
    def work(self) -> float:
        """Roughly the array elements for one outer draw."""
        hierarchy = self.solver.hierarchy
        plan = hierarchy.plan
        evaluation_work = hierarchy.density.cost + 30 * hierarchy.inner.size + hierarchy.rows.size
        evaluation_work += plan.iteration_work
        shift_evaluations = 0
        if not self.solver.quadratic:
            shift_evaluations = len(plan.levels) + self._core_probes
        return (
            OVERHEAD_WORK
            + 0.7 * self.solver.solve_work
            + (self.inner.evaluations(self.repeats) + shift_evaluations) * evaluation_work
            + 40 * self.repeats * hierarchy.inner.size
        )

    @property
    def _core_probes(self) -> int:
        """The core's directions in the shift to the effects' mean: all, if a solve costs more."""
        hierarchy = self.solver.hierarchy
        size = hierarchy.plan.core.size
        is_cheap = size * hierarchy.density.cost < self.solver.solve_work
        return size if is_cheap and not self.solver.quadratic else min(size, CORE_PROBES)

    @property
    def averaged_repeats(self) -> int:
        """The number of estimates of the effects' integral that an outer draw's weight averages."""
        return self.repeats if self.inner.repeats_reduce_noise else 1

    def with_repeats(self, wanted: int) -> "NestedProposal":
        """This proposal with up to ``wanted`` repeats, in pairs, while they add little work.

        It keeps at least the repeats that it has, if those even out the weights.
        """
        fewest = self.repeats if self.inner.repeats_reduce_noise else 2
        counts = range(fewest, max(wanted, fewest) + 2, 2)
        cheapest, *others = (replace(self, repeats=count) for count in counts)
        affordable = [other for other in others if other.work < MAX_WORK_RATIO * cheapest.work]
        return affordable[-1] if affordable else cheapest

    def with_inner(self, inner: JointEffects | BlockLattice) -> "NestedProposal":
        """This proposal with another method for the effects, and the repeats that suit it.

        Where it is expensive to find the effects' mode, each solution serves more repeats.
        """
        usual = replace(self, inner=inner, repeats=USUAL_REPEATS)
        if usual.work < CHEAP_DRAW_WORK:
            return usual
        size = self.solver.hierarchy.inner.size
        cheapest = replace(usual, repeats=2)
        for repeats in (32, 16, 8, 4):
            candidate = replace(usual, repeats=repeats)
            fits_in_memory = repeats <= FEW_REPEATS or repeats * size < MAX_REPEAT_ELEMENTS
            if fits_in_memory and candidate.work < MAX_WORK_RATIO * cheapest.work:
                return candidate
        return cheapest

    def conditionals(self, outer: Array) -> Iterator[tuple[slice, Conditionals]]:
        """Approximate the effects at points ``(draws, outer)``, in batches that fit in memory.

        Each batch comes with its slice of the rows. The shift of the centre is Tierney, Kass and
        Kadane's (1989) correction from the mode to the mean.
        """
        hierarchy = self.solver.hierarchy
        directions = probes(hierarchy, self._core_probes)
        # The sets of effects that the method holds at once for an outer draw, besides its repeats.
        scratch = 3 * int(self.inner.evaluations(1)) if isinstance(self.inner, BlockLattice) else 6
        for rows in self.solver.chunks(len(outer), 2 * self.repeats + scratch):
            normal = self.solver.solve(outer[rows], LOOSE_NEWTON)
            if self.solver.quadratic:
                shift = np.zeros(normal.step.shape)
            else:
                shift = np.clip(mean_shift(hierarchy, normal, directions), -MAX_SHIFT, MAX_SHIFT)
            step = np.where(normal.converged[:, None], normal.step, 0.0)
            centre = normal.free + normal.factors.unwhiten((step + shift)[:, None])[:, 0]
            # The determinant was taken one step short of the mode, and the shift is its slope.
            log_laplace = normal.log_marginal + np.nan_to_num(np.sum(shift * step, axis=1))
            yield rows, Conditionals(normal, centre, log_laplace)

    def draw_effects(
        self,
        conditionals: Conditionals,
        repeats: int,
        rng: np.random.Generator,
        shifts: Array | None = None,
    ) -> tuple[Array, Array, Array]:
        """Effects, their log weights and their log densities, as from ``JointEffects.draws``.

        A log weight that is NaN or infinite, or whose outer draw has no density, becomes -inf.
        ``shifts`` are for a lattice.
        """
        hierarchy = self.solver.hierarchy
        normal, centre, _ = conditionals
        if isinstance(self.inner, BlockLattice):
            effects, logs, logp = self.inner.draws(hierarchy, normal, centre, repeats, rng, shifts)
        else:
            effects, logs, logp = self.inner.draws(hierarchy, normal, centre, repeats, rng)
        usable = (logs < np.inf) & (normal.logp[:, None] > -np.inf)
        return effects, np.where(usable, logs, -np.inf), logp

    def draws(self, rng: np.random.Generator, count: int) -> Iterator[WeightedDraws]:
        """``count`` outer draws, or the next multiple of ``SEQUENCES``, by quasi-Monte Carlo.

        A draw's weight is the mean weight of its repeats over the outer proposal's density.
        """
        hierarchy = self.solver.hierarchy
        lattice = self.inner if isinstance(self.inner, BlockLattice) else None
        uniforms = halton(rng, hierarchy.outer.size + 2, SEQUENCES, -(-count // SEQUENCES))
        outer = self.outer.from_uniforms(uniforms.reshape(-1, uniforms.shape[-1]))
        log_proposal = self.outer.logpdf(outer)
        turns, groups = np.divmod(np.arange(len(outer)), SEQUENCES)
        origins = rng.random((SEQUENCES, lattice.blocks.members.size if lattice else 0))
        for rows, conditionals in self.conditionals(outer):
            shifts = lattice.shifts(origins[groups[rows]], turns[rows]) if lattice else None
            effects, logs, logp = self.draw_effects(conditionals, self.repeats, rng, shifts)
            # Effects with no weight must still be numbers.
            effects[np.isneginf(logs)] = self.solver.warm_start.effects
            log_total = logsumexp(logs, axis=1)
            yield WeightedDraws(
                points=outer[rows],
                log_weights=log_total - np.log(self.repeats) - log_proposal[rows],
                groups=groups[rows],
                log_controls=np.zeros(log_total.size),
                log_laplace=conditionals.log_laplace - log_proposal[rows],
                shares=np.nan_to_num(np.exp(logs - log_total[:, None]), nan=1 / self.repeats),
                whole=hierarchy.in_model(outer[rows, None], effects),
                logp=logp,
            )
