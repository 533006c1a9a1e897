"""Weighted draws of a whole hierarchy: outer parameters from a proposal, and effects given them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from pymc_normality._core.density import Array
from pymc_normality._core.halton import halton
from pymc_normality._importance.proposals.mixture import Proposal
from pymc_normality._importance.samplers.hamiltonian_flow import STEPS
from pymc_normality._importance.samplers.joint_effects import JointEffects
from pymc_normality._importance.samplers.lattice import BlockLattice
from pymc_normality._importance.stopping import StoppingRule
from pymc_normality._importance.weighted_draws import WeightedDraws
from pymc_normality._laplace.nested.fit import NestedFit
from pymc_normality._laplace.nested.hierarchy import InnerNormal
from pymc_normality._laplace.nested.log_determinant import CORE_PROBES, mean_shift, probes
from pymc_normality._laplace.nested.marginal import InnerSolver
from pymc_normality._laplace.nested.quadrature import LATTICES
from pymc_normality._optimize.newton import NewtonOptions

GROUPS = 8  # independent sequences, whose scatter gives the Monte Carlo errors
# So near the inner mode the Hessian serves for a proposal. Draws that need more steps are far out,
# and their weights still valid.
CLOSE = NewtonOptions(tolerance=0.3, max_steps=15)
MAX_SHIFT = 1.0  # standard deviations for any effect; beyond it the expansion has broken down
# Variances of a log weight: that at which plain draws are 80% efficient, with a light tail, and
# that which a dearer method aims at.
PLAIN_VARIANCE, AIM = 0.25, 0.1
PROGRESS = 0.8  # the factor in that variance by which a finer method must do better
# It asks how many draws of a method are as good as a hundred with exact effects.
RULE, PILOT_DRAWS = StoppingRule(error=1.0, slack=1.0, least_growth=0.0), 100
MAX_REACH = 40.0  # standard deviations to which a lattice can follow another mode of one effect
PILOT, PILOT_WORK = 8, 3e7  # the most outer values at which a method is tried, and the work for it
SHARED = 1.6  # the factor by which more repeats may raise the work of an outer draw
OWN_WORK = 2e4  # array elements that an outer draw costs whatever the model

Centred = tuple[InnerNormal, Array, Array]  # inner normals, their means, and Laplace's marginal


@dataclass(frozen=True, eq=False)
class NestedProposal:
    """Each outer draw is completed by ``repeats`` draws of the effects, by the ``inner`` method."""

    solver: InnerSolver
    proposal: Proposal
    inner: JointEffects | BlockLattice
    repeats: int = 4

    @property
    def work(self) -> float:
        """Roughly the array elements for one outer draw."""
        hierarchy, plan = self.solver.hierarchy, self.solver.hierarchy.plan
        each = hierarchy.density.cost + 30 * hierarchy.inner.size + hierarchy.rows.size
        shifting = (
            0 if self.solver.quadratic else len(plan.levels) + min(plan.core.size, CORE_PROBES)
        )
        return (
            OWN_WORK
            + 0.7 * self.solver.solve_work
            + (self.inner.evaluations(self.repeats) + shifting) * each
            + 40 * self.repeats * hierarchy.inner.size
        )

    def repeating(self, most: int) -> "NestedProposal":
        """With up to so many repeats, as long as those add little to the work of a draw."""
        fewest = self.repeats if self.inner.averages else 2  # they may even out the weights
        first, *more = (replace(self, repeats=x) for x in range(fewest, max(most, fewest) + 2, 2))
        return [first, *(x for x in more if x.work < SHARED * first.work)][-1]

    def using(self, inner: JointEffects | BlockLattice) -> "NestedProposal":
        """With this method. Where the inner problem is dear, each solution serves more draws."""
        fewest, *more = (replace(self, inner=inner, repeats=x) for x in (2, 4, 8, 16, 32))
        size = self.solver.hierarchy.inner.size
        fitting = [x for x in more if x.repeats <= 8 or x.repeats * size < 2**21]
        worth = [x for x in fitting if x.work < SHARED * fewest.work]
        return more[0] if more[0].work < 3e5 else (worth or [fewest])[-1]

    def _centred(self, outer: Array) -> Iterator[tuple[slice, Centred]]:
        hierarchy, directions = self.solver.hierarchy, probes(self.solver.hierarchy)
        rows = 3 * self.inner.points if isinstance(self.inner, BlockLattice) else 6
        for part in self.solver.chunks(len(outer), 2 * self.repeats + rows):
            at = self.solver.solve(outer[part], CLOSE)
            shift = np.zeros(at.step.shape)
            if not self.solver.quadratic:
                shift = np.clip(mean_shift(hierarchy, at, directions), -MAX_SHIFT, MAX_SHIFT)
            step = np.where(at.converged[:, None], at.step, 0.0)
            centre = at.free + at.factors.unwhiten((step + shift)[:, None])[:, 0]
            # The determinant was taken one step short of the mode, and the shift is its slope.
            yield part, (at, centre, at.log_marginal + np.nan_to_num(np.sum(shift * step, axis=1)))

    def _effects(
        self, centred: Centred, repeats: int, rng: np.random.Generator, shifts: Array | None = None
    ) -> tuple[Array, Array]:
        arguments = self.solver.hierarchy, *centred[:2], repeats, rng
        if isinstance(self.inner, BlockLattice):
            effects, logs = self.inner.draws(*arguments, shifts)
        else:
            effects, logs = self.inner.draws(*arguments)
        usable = (logs < np.inf) & (centred[0].logp[:, None] > -np.inf)
        return effects, np.where(usable, logs, -np.inf)

    def draws(self, rng: np.random.Generator, count: int) -> Iterator[WeightedDraws]:
        """``count`` outer draws, or the next multiple of GROUPS, by quasi-Monte Carlo."""
        hierarchy = self.solver.hierarchy
        lattice = self.inner if isinstance(self.inner, BlockLattice) else None
        uniforms = halton(rng, hierarchy.outer.size + 2, GROUPS, -(-count // GROUPS))
        outer = self.proposal.transport(uniforms.reshape(-1, uniforms.shape[-1]))
        log_proposal = self.proposal.logpdf(outer)
        turns, groups = np.divmod(np.arange(len(outer)), GROUPS)
        origins = rng.random((GROUPS, lattice.blocks.members.size if lattice else 0))
        for part, centred in self._centred(outer):
            shifts = lattice.shifts(origins[groups[part]], turns[part]) if lattice else None
            effects, logs = self._effects(centred, self.repeats, rng, shifts)
            effects[np.isneginf(logs)] = self.solver.warm_start.effects  # weightless, but numbers
            total = logsumexp(logs, axis=1)
            yield WeightedDraws(
                points=outer[part],
                log_weights=total - np.log(self.repeats) - log_proposal[part],
                groups=groups[part],
                log_controls=np.zeros(total.size),
                log_laplace=centred[2] - log_proposal[part],
                shares=np.nan_to_num(np.exp(logs - total[:, None]), nan=1 / self.repeats),
                whole=hierarchy.in_model(outer[part, None], effects),
            )

    def _errors(self, places: list[Centred], rng: np.random.Generator, tries: int) -> Array:
        """Estimates ``(outer, tries)`` of the log of the integral over Laplace's."""
        calls, repeats = (1, tries) if self.inner.averages else (tries, 1)
        return np.vstack(
            [
                np.hstack([self._effects(x, repeats, rng)[1] for _ in range(calls)]) - x[2][:, None]
                for x in places
            ]
        )

    def _variance(self, places: list[Centred], rng: np.random.Generator) -> float:
        errors = self._errors(places, rng, int(np.clip(2 * self._averaged, 4, 16)))
        errors = errors[np.isfinite(errors).any(axis=1)]
        variance = errors.var(axis=1, ddof=1).mean() if errors.size else np.inf
        return float(np.nan_to_num(variance, nan=np.inf))

    @property
    def _averaged(self) -> int:
        return self.repeats if self.inner.averages else 1

    def _tilted(self, noise: float, rng: np.random.Generator) -> "NestedProposal":
        """Moved to where the slope of Laplace's error puts the true marginal, beyond its noise."""
        frame, size = self.proposal.reference, self.solver.units.size
        shift, axes = np.zeros(size), np.vstack([np.eye(size), -np.eye(size)])
        for _ in range(4):
            places = [x for _, x in self._centred(frame.points(shift + axes))]
            errors = logsumexp(self._errors(places, rng, self._averaged), axis=1)
            slope = (errors[:size] - errors[size:]) / 2
            if not np.isfinite(slope).all():
                break
            change, shift = np.abs(slope - shift).max(), slope
            if change < 2:
                break
        shift *= np.abs(shift) > 2.5 * noise
        if np.abs(shift).max() < 0.5:
            return self
        moved = self.proposal.moved(frame.factor @ shift)
        # Some draws stay behind, where they measure Laplace's marginal.
        return replace(self, proposal=moved.mixed(self.proposal.components, 0.15))

    def _families(self, fit: NestedFit) -> Iterator[list[JointEffects] | list[BlockLattice]]:
        """The ways to draw the effects, each from coarse to fine."""
        reach = min(float(fit.second_modes.max()), MAX_REACH)
        if blocks := fit.blocks():
            fewest = max(3 * reach, 5 if self.work > 2e7 else 7)
            lattices = [BlockLattice(blocks, x, reach) for x in LATTICES if x >= fewest]
            # A lattice draws the core once for all its repeats, which tells little of a large one.
            if not reach and blocks.members.size < 0.75 * self.solver.hierarchy.inner.size:
                yield [JointEffects()]
            yield lattices
        if not (blocks and reach):  # only a lattice finds an effect's second mode
            yield [JointEffects(x) for x in (0, *STEPS)[bool(blocks) :]]

    def _cheapest(
        self, fit: NestedFit, places: list[Centred], rng: np.random.Generator
    ) -> "_Trial":
        """Try ever dearer ways to draw the effects, until more draws of one would cost less."""
        trials: list[_Trial] = []
        for family in self._families(fit):
            least, idle = np.inf, 0
            for sampler in map(self.using, family):
                if idle > 1 or not all(x.escalates_to(sampler) for x in trials):
                    break
                trials.append(_Trial(sampler, variance := sampler._variance(places, rng)))
                idle = 0 if variance < PROGRESS * least else idle + 1
                least = min(least, variance)
        return min(trials, key=lambda trial: trial.sampler.work * trial.error**2)

    def _places(self, outer: Array) -> list[Centred]:
        count = 2 * int(np.clip(PILOT_WORK / self.work / 2, 1 + (self.work < PILOT_WORK), PILOT))
        return [x for _, x in self._centred(outer[:count])]

    def calibrated(
        self, fit: NestedFit, rng: np.random.Generator, outer: Array
    ) -> "NestedProposal":
        """With the cheapest way to draw the effects at these outer values."""
        return self._cheapest(fit, self._places(outer), rng).sampler

    def begun(self, fit: NestedFit, rng: np.random.Generator) -> "NestedProposal":
        """With plain effects if they will do, and else calibrated and moved by Laplace's error."""
        frame = self.proposal.reference
        z = 1.2 * rng.standard_normal((PILOT // 2, 1, frame.mean.size)) * [[1], [-1]]
        places = self._places(frame.points(z.reshape(PILOT, -1)))
        variance = np.inf if fit.second_modes.any() else self._variance(places, rng)
        if variance < PLAIN_VARIANCE:
            return self.using(JointEffects(exact=self.solver.quadratic and variance < 1e-10))
        best, variance = self._cheapest(fit, places, rng)
        noise = np.sqrt(np.expm1(min(variance, 500)) / best._averaged / 2)
        return best._tilted(noise, rng) if noise < 1 else best


class _Trial(NamedTuple):
    """A way to draw the effects, and the variance that a pilot found in one log weight."""

    sampler: NestedProposal
    variance: float

    @property
    def error(self) -> float:
        """The Monte Carlo error of its draws over that with exact effects.

        A pilot sees no tail, so the variance counts twice.
        """
        noise = np.expm1(min(2 * self.variance, 500)) / self.sampler._averaged
        return float(np.sqrt(1 + noise))

    def escalates_to(self, other: NestedProposal) -> bool:
        """Whether to make up for that error takes more draws than the other's work would buy."""
        affordable = PILOT_DRAWS * (other.work / self.sampler.work - 1)
        return self.variance >= AIM and bool(
            RULE.decide(PILOT_DRAWS, self.error, affordable).escalate
        )
