"""Weighted draws of a whole hierarchy: outer parameters from a proposal, and effects given them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp, softmax

from pymc_normality._core.density import Array
from pymc_normality._hierarchy.blocks import LATTICES, Lattice, plain_draws
from pymc_normality._hierarchy.fit import NestedFit
from pymc_normality._hierarchy.inner import Conditional, half_trace, probes
from pymc_normality._hierarchy.marginal import InnerSolver
from pymc_normality._sampling.adaptation import refitted
from pymc_normality._sampling.distributions import Student
from pymc_normality._sampling.halton import halton
from pymc_normality._sampling.importance import WeightedDraws
from pymc_normality._sampling.proposal import Proposal, first_proposal
from pymc_normality._sampling.psis import smooth
from pymc_normality._sampling.resampling import Resampled

GROUPS = 8  # independent sequences, whose scatter gives the Monte Carlo errors
CLOSE = 0.3  # standard deviations from the inner mode, at which the Hessian serves for a proposal
STEPS = 15  # of Newton's method; draws that need more are far out, and their weights still valid
MAX_SHIFT = 1.0  # standard deviations for any effect; beyond it the expansion has broken down
PLAIN_VARIANCE = 0.25  # of the log weights; plain draws are then 80% efficient, with a light tail
LATTICE_VARIANCE = 0.1
MAX_REACH = 40.0  # standard deviations to which a lattice can follow another mode of one effect
OWN_WORK = 2e4  # array elements that an outer draw costs whatever the model
HEAVIEST = 0.015  # the share of the weight that one outer draw may have
MAX_TRIES = 4  # proposals, each fitted to the draws of the last
DRAW_WORK = 3e9  # array elements for a thousand draws, beyond which outer draws are shared


def _lean(proposal: Proposal) -> Proposal:
    """With fewer draws very far out, each of which takes many steps of Newton's method."""
    far = [
        replace(c, share=c.share / 3) if c.law == Student(0.5) else c for c in proposal.components
    ]
    return replace(proposal, components=far).without_controls()


@dataclass(frozen=True, eq=False)
class Batch:
    """Some outer draws, with several whole ``points`` and ``log_weights`` for each.

    ``log_laplace`` are the weights of the outer draws under Laplace's marginal.
    """

    outer: Array
    points: Array
    log_weights: Array
    log_laplace: Array
    groups: Array

    @property
    def log_means(self) -> Array:
        """The true weights of the outer draws."""
        return logsumexp(self.log_weights, axis=1) - np.log(self.log_weights.shape[1])


@dataclass(frozen=True, eq=False)
class NestedSampler:
    """``exact`` says that the inner normal has proved to be the conditional posterior itself."""

    solver: InnerSolver
    proposal: Proposal
    lattice: Lattice | None = None
    exact: bool = False

    def work(self, repeats: int) -> float:
        """Roughly the array elements for one outer draw."""
        hierarchy = self.solver.hierarchy
        each = hierarchy.density.cost + 30 * hierarchy.inner.size + hierarchy.rows.size
        evaluations = self.lattice.points if self.lattice else 1 if self.exact else repeats
        shifting = 0 if self.solver.quadratic else 2 * len(probes(hierarchy))
        return (
            OWN_WORK
            + 0.7 * self.solver.solve_work
            + (evaluations + shifting) * each
            + 40 * repeats * hierarchy.inner.size
        )

    def _centred(self, outer: Array) -> tuple[Conditional, Array, Array]:
        """The inner normals, their means, and Laplace's marginal."""
        hierarchy, at = self.solver.hierarchy, self.solver.solve(outer, CLOSE, STEPS)
        shift = np.zeros(at.step.shape)
        if not self.solver.quadratic:
            trace = half_trace(hierarchy, at, probes(hierarchy), 0.5)
            shift = np.nan_to_num(at.factors.whiten(hierarchy.effects(trace)[:, None])[:, 0])
            shift = np.clip(shift, -MAX_SHIFT, MAX_SHIFT)
        step = np.where(at.converged[:, None], at.step, 0.0)
        centre = at.effects + at.factors.colour((step + shift)[:, None])[:, 0]
        # The determinant was taken one step short of the mode, and the shift is its slope.
        return at, centre, at.log_marginal + np.nan_to_num(np.sum(shift * step, axis=1))

    def _effects(
        self,
        at: Conditional,
        centre: Array,
        repeats: int,
        rng: np.random.Generator,
        shifts: Array | None = None,
        core: Array | None = None,
    ) -> tuple[Array, Array]:
        hierarchy = self.solver.hierarchy
        if self.lattice is None:
            effects, logs = plain_draws(hierarchy, at, centre, repeats, self.exact, rng)
        else:
            shifts = (
                rng.random((len(centre), self.lattice.blocks.members.size))
                if shifts is None
                else shifts
            )
            core = (
                rng.standard_normal((len(centre), hierarchy.plan.core.size))
                if core is None
                else core
            )
            effects, logs = self.lattice.draws(hierarchy, at, centre, repeats, (shifts, core), rng)
        return effects, np.where((logs < np.inf) & (at.logp[:, None] > -np.inf), logs, -np.inf)

    def batches(self, rng: np.random.Generator, count: int, repeats: int) -> Iterator[Batch]:
        """``count`` outer draws, or the next multiple of GROUPS, by quasi-Monte Carlo."""
        hierarchy, lattice = self.solver.hierarchy, self.lattice
        uniforms = halton(rng, hierarchy.outer.size + 2, GROUPS, -(-count // GROUPS))
        outer = self.proposal.transport(uniforms.reshape(-1, uniforms.shape[-1]))
        log_proposal, (turns, groups) = (
            self.proposal.logpdf(outer),
            np.divmod(np.arange(len(outer)), GROUPS),
        )
        origins = rng.random((GROUPS, lattice.blocks.members.size if lattice else 0))
        for part in self.solver.chunks(
            len(outer), 2 * repeats + (3 * lattice.points if lattice else 6)
        ):
            at, centre, log_laplace = self._centred(outer[part])
            shifts = lattice.shifts(origins[groups[part]], turns[part]) if lattice else None
            effects, logs = self._effects(at, centre, repeats, rng, shifts)
            points = hierarchy.in_model(outer[part, None], effects)
            if (void := np.isneginf(logs)).any():  # these have no weight, but must be numbers
                places = np.repeat(outer[part, None], repeats, 1)[void]
                points[void] = hierarchy.in_model(
                    places, np.tile(self.solver.anchor.effects, (len(places), 1))
                )
            own = log_proposal[part]
            yield Batch(outer[part], points, logs - own[:, None], log_laplace - own, groups[part])

    def _errors(self, outer: Array, rng: np.random.Generator, repeats: int = 2) -> Array:
        """Independent estimates ``(outer, repeats)`` of the log of the integral over Laplace's.

        They share the core's draws, so that they differ by what a finer lattice would mend.
        """
        found, rows = [], 3 * self.lattice.points if self.lattice else 4
        for part in self.solver.chunks(len(outer), rows):
            at, centre, log_laplace = self._centred(outer[part])
            core = np.zeros((len(centre), self.solver.hierarchy.plan.core.size))
            logs = [self._effects(at, centre, 1, rng, core=core)[1][:, 0] for _ in range(repeats)]
            found.append(np.column_stack(logs) - log_laplace[:, None])
        return np.vstack(found)

    def _variance(self, outer: Array, rng: np.random.Generator) -> float:
        errors = self._errors(outer, rng, 4)
        errors = errors[np.isfinite(errors).any(axis=1)]
        return float(
            np.nan_to_num(errors.var(axis=1, ddof=1).mean() if errors.size else np.inf, nan=np.inf)
        )

    def _tilted(self, noise: float, rng: np.random.Generator) -> "NestedSampler":
        """Moved to where the slope of Laplace's error puts the true marginal, beyond its noise."""
        frame, size = self.proposal.reference, self.solver.units.size
        shift, axes = np.zeros(size), np.vstack([np.eye(size), -np.eye(size)])
        for _ in range(4):
            errors = self._errors(frame.points(shift + axes), rng, 1)[:, 0]
            slope = (errors[:size] - errors[size:]) / 2
            if not np.isfinite(slope).all():
                break
            change, shift = np.abs(slope - shift).max(), slope
            if change < 2:
                break
        shift *= np.abs(shift) > 2.5 * noise
        if np.abs(shift).max() < 0.5:
            return self
        # Some draws stay behind, where they measure Laplace's marginal.
        return replace(
            self,
            proposal=self.proposal.moved(frame.factor @ shift).mixed(
                self.proposal.components, 0.15
            ),
        )

    def on_lattice(self, fit: NestedFit, rng: np.random.Generator) -> "NestedSampler":
        """With the coarsest lattice that integrates well enough, or as it is if none helps."""
        if (blocks := fit.blocks()) is None:
            return self
        outer, reach = self._pilot(rng), min(float(fit.rivals.max()), MAX_REACH)
        best, least = self, np.inf
        fewest = max(3 * reach, 5 if self.work(4) > 2e7 else 7)
        for points in (x for x in LATTICES if x >= fewest):
            sampler = replace(self, lattice=Lattice(blocks, points, reach))
            if (variance := sampler._variance(outer, rng)) > 0.8 * least:
                break
            best, least = sampler, variance
            if variance < LATTICE_VARIANCE:
                break
        return best._tilted(np.sqrt(least / 2), rng) if least < 3 * LATTICE_VARIANCE else best

    def _pilot(self, rng: np.random.Generator) -> Array:
        frame, count = self.proposal.reference, int(np.clip(3e7 / self.work(4), 2, 8))
        z = 1.2 * rng.standard_normal((count // 2, frame.mean.size))
        return frame.points(np.vstack([z, -z]))

    @classmethod
    def of(cls, fit: NestedFit, rng: np.random.Generator) -> "NestedSampler":
        """A first proposal, and the cheapest way to draw the effects that a pilot finds will do."""
        solver, landscape, _ = fit.regular
        sampler = cls(solver, first_proposal(landscape, rng, ridges=True))
        variance = sampler._variance(sampler._pilot(rng), rng)
        if variance < PLAIN_VARIANCE and not fit.rivals.any():
            return replace(sampler, exact=solver.quadratic and variance < 1e-10)
        return sampler.on_lattice(fit, rng)

    def refitted(
        self, outer: Array, log_weights: Array, rng: np.random.Generator
    ) -> "NestedSampler":
        """With a proposal fitted to weighted outer draws."""
        new = refitted(self.proposal, WeightedDraws(outer, 0 * log_weights, log_weights), rng)
        return replace(self, proposal=_lean(new).mixed(self.proposal.components, 0.55))

    def resample(
        self, log_mass: float, efficiency: float, rng: np.random.Generator, count: int
    ) -> Resampled:
        """Unweighted draws, given the log integral and the efficiency that earlier draws showed.

        Each batch is thinned as it comes, so only the draws that are wanted are ever held.
        """
        sampler = self
        for tries in range(1, MAX_TRIES + 1):
            found, outer, logs = sampler._thinned(log_mass, efficiency, rng, count)
            # One heavy draw moves every probability by its share, whatever k-hat says.
            even = softmax(logs).max() <= HEAVIEST * (2 if tries == MAX_TRIES else 1)
            found = replace(found, trusted=found.trusted and even)
            if found.trusted or smooth(logs).ess < 20:
                break
            sampler, log_mass = (
                sampler.refitted(outer, logs, rng),
                logsumexp(logs) - np.log(logs.size),
            )
            efficiency = 0.7 * efficiency
        return found

    def _thinned(
        self, log_mass: float, efficiency: float, rng: np.random.Generator, count: int
    ) -> tuple[Resampled, Array, Array]:
        """The draws, and the outer draws behind them with their log weights."""
        size, places = self.solver.hierarchy.density.size, []
        wanted = max(count, min(1000, 2**23 // size))
        outer = int(
            np.clip(
                DRAW_WORK * max(count / 1000, 1) ** 0.6 / self.work(2),
                400 / efficiency,
                max(wanted, 400) / efficiency,
            )
        )
        repeats, rate = max(int(np.ceil(2 * wanted / efficiency / outer)), 2), 1.1 * wanted / outer
        kept, sources, logs, total = [], [], list[float](), rng.random()
        while len(logs) < 3 * outer and (not logs or total < count + 1):
            for batch in self.batches(rng, outer if not logs else outer // 4, repeats):
                shares = (
                    np.exp(np.minimum(batch.log_weights - log_mass, 10)).ravel() * rate / repeats
                )
                ends = total + np.r_[0, np.minimum(shares, count / 10 + 1).cumsum()]
                chosen, total = (
                    np.repeat(np.arange(shares.size), np.diff(np.floor(ends)).astype(int)),
                    ends[-1],
                )
                kept.append(batch.points.reshape(-1, size)[chosen])
                sources.append(len(logs) + chosen // repeats)
                places.append(batch.outer)
                logs += batch.log_means.tolist()
        weights, points, source = smooth(np.array(logs)), np.vstack(kept), np.concatenate(sources)
        chosen = rng.permutation(len(points))[:count]
        same_mass = abs(logsumexp(logs) - np.log(len(logs)) - log_mass) < 0.2
        trusted = chosen.size == count and (weights.reliable or (same_mass and weights.usable))
        ess = min(
            chosen.size**2 / float(np.sum(np.bincount(source[chosen]) ** 2) or 1), weights.ess
        )
        found = Resampled(
            points[chosen], float(ess), trusted, "nested", len(logs) * repeats, weights.khat
        )
        return found, np.vstack(places), np.array(logs)
