"""The samplers of the ladder, behind one interface. A rung never changes: it makes a better one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal, times_lower
from pymc_normality._hierarchy.fit import NestedFit
from pymc_normality._hierarchy.sampler import PILOT, NestedSampler
from pymc_normality._hierarchy.tied import Flow
from pymc_normality._modes.mode import FEW_PARAMETERS
from pymc_normality._sampling.adaptation import fit_normal, refitted
from pymc_normality._sampling.controls import Controlling, by_normal, by_regression
from pymc_normality._sampling.flow import STEPS, flowed
from pymc_normality._sampling.hamiltonian import wander
from pymc_normality._sampling.importance import BATCH_ELEMENTS, WeightedDraws, weighted_draws
from pymc_normality._sampling.proposal import Proposal, first_proposal
from pymc_normality._sampling.ridges import Ridges
from pymc_normality._weighing.judged_marginals import JudgedMarginals
from pymc_normality._weighing.ray_marginals import Rays

FIRST_DRAWS = 1024  # a region with 1% of the proposal is then missed once in 30,000 runs
FIRST_WORK = 1.2e8  # for a first look, where draws are dear
CHAINS = 96  # with which an arm that holds a twentieth of the mass is seldom overlooked
CHAIN_WORK = 2e6  # for one step of them all, beyond which there are fewer
# The share that the old proposal keeps in a refit, so that what it reached stays within reach. A
# nested refit rests on fewer draws.
KEPT, NESTED_KEPT = 0.2, 0.55
UNEVEN = 1.4  # the factor by which the weights of plain effects may cut their effective size
# Outer draws that have an effective size of over 100: usually, and if their weights are very even,
# as they are with the much data that makes them dear.
FEW, FEWEST, DEAR_WORK = 192, 128, 4e9


class Rung(ABC):
    """A way to draw from the posterior with weights."""

    name: str
    repeats = 1  # the whole points that complete each draw
    proposal: Proposal | None = None  # for all parameters together, if it has one

    @property
    @abstractmethod
    def cost(self) -> float:
        """The work of one draw."""

    @property
    @abstractmethod
    def bulk(self) -> Normal:
        """A normal near the bulk of the coordinates that it proposes."""

    @abstractmethod
    def draws(self, rng: np.random.Generator, count: int) -> Iterator[WeightedDraws]:
        """At least this many, in batches that fit in memory."""

    @property
    def first(self) -> int:
        """The fewest draws from which to conclude anything."""
        return FIRST_DRAWS

    def improved(self, seen: WeightedDraws, rng: np.random.Generator) -> "Rung | None":
        """Another that may do better, given draws of this one; None if it knows of none."""
        return None

    def log_proposal(self, points: Array) -> Array | None:
        """The density from which it proposes, if that is known."""
        return self.proposal.logpdf(points) if self.proposal else None

    def chains(self, seen: WeightedDraws, rng: np.random.Generator) -> tuple[Array, Array] | None:
        """Points that Markov chains reach from these draws, and their log densities.

        None for a rung that has no such chains, or a density that is concave.
        """
        return None

    def sharing(self, repeats: int) -> "Rung":
        """With up to so many whole points for each draw, if those are cheaper than more draws."""
        return self

    def control(self, judged: JudgedMarginals, rng: np.random.Generator) -> Controlling | None:
        """A control variate for the CDFs of these scalars."""
        return None

    def rays(self, seen: WeightedDraws, rng: np.random.Generator) -> Rays | None:
        """A way to marginals that needs no weights."""
        return None


@dataclass(frozen=True, eq=False)
class Importance(Rung):
    """Importance sampling of all parameters together.

    ``alternative`` is the proposal to try next. ``fitted`` is a normal that variational inference
    found, and ``other_modes`` has the share and the normal of each lesser mode.
    """

    density: Density
    mixture: Proposal
    alternative: Callable[[np.random.Generator], Proposal] | None = None
    other_modes: Sequence[tuple[float, Normal]] = ()
    fitted: Normal | None = None
    name = "importance"

    @property
    def proposal(self) -> Proposal:  # type: ignore[override]
        return self.mixture

    @property
    def cost(self) -> float:
        size = self.density.size
        parts = sum(1 + isinstance(c.law, Ridges) * size / 2 for c in self.mixture.components)
        return self.density.cost + (100 + 15 * size + size**2 / 32) * parts

    @property
    def bulk(self) -> Normal:
        return self.fitted or self.mixture.reference

    @property
    def first(self) -> int:
        """Few parameters with dear values have a long table, and little room for surprise."""
        fewest = min(max(FIRST_DRAWS // 4, 20 * self.density.size), FIRST_DRAWS)
        return int(np.clip(FIRST_WORK / (self.density.cost + 1), fewest, FIRST_DRAWS))

    def draws(self, rng: np.random.Generator, count: int) -> Iterator[WeightedDraws]:
        batch = int(np.clip(BATCH_ELEMENTS // self.density.size, 512, 8192))
        for start in range(0, count, batch):
            yield weighted_draws(self.density, self.mixture, rng, min(batch, count - start))

    def improved(self, seen: WeightedDraws, rng: np.random.Generator) -> Rung | None:
        old, fitted, least = self.mixture, self.fitted, 4 * self.density.size + 20
        # Among few parameters, even collapsed weights show which way the moments lie.
        can_match = np.isfinite(seen.log_weights).sum() >= 4 * least and (
            self.density.size <= FEW_PARAMETERS or seen.weights.ess >= least / 4
        )
        if self.alternative:
            new = self.alternative(rng)
        elif seen.weights.ess < least and fitted is None:
            fitted = fit_normal(self.density, old.reference, rng, steps=16)
            new = Proposal.around(fitted, old.shape)
        elif can_match and not self.density.is_large:
            new = refitted(old, seen, rng)
        else:
            return None
        mixture = new.mixed(old.components, KEPT)
        return replace(self, mixture=mixture, alternative=None, fitted=fitted)

    def chains(self, seen: WeightedDraws, rng: np.random.Generator) -> tuple[Array, Array] | None:
        if self.density.concave:
            return None
        # Heavy draws lie where the proposal thins out, on the way to whatever it misses.
        weights = seen.weights.values
        count = int(np.clip(CHAIN_WORK / self.cost, CHAINS // 4, CHAINS))
        starts = rng.choice(seen.points, count, p=(weights + weights**2 * seen.weights.ess) / 2)
        points = wander(self.density.logp_and_gradient, self.bulk, starts, rng)
        return points, self.density.logp(points)

    def control(self, judged: JudgedMarginals, rng: np.random.Generator) -> Controlling:
        return by_normal(judged.normal_cdf(self.mixture.reference))

    def rays(self, seen: WeightedDraws, rng: np.random.Generator) -> Rays:
        fits = self.fitted or (seen.weights.reliable and seen.weights.efficiency >= 0.25)
        frame = self.bulk if fits else fit_normal(self.density, self.bulk, rng, steps=6)
        return Rays(self.density, frame, self.other_modes)


@dataclass(frozen=True, eq=False)
class Flowing(Rung):
    """Importance sampling from a normal whose draws are carried along the gradient."""

    density: Density
    frame: Normal
    steps: int = STEPS[1]
    name = "importance"

    @property
    def cost(self) -> float:
        size = self.density.size
        return self.steps * (2 * self.density.cost + 15 * size + size**2 / 16)

    @property
    def bulk(self) -> Normal:
        return self.frame

    @property
    def first(self) -> int:
        return FIRST_DRAWS // 2

    def draws(self, rng: np.random.Generator, count: int) -> Iterator[WeightedDraws]:
        density, frame = self.density, self.frame
        batch = max(BATCH_ELEMENTS // 16 // density.size, 512)
        for start in range(0, count, batch):
            shape = min(batch, count - start), density.size
            z, logs = flowed(
                lambda z: times_lower(density.gradient(frame.points(z)), frame.factor),
                cast(Callable[[], Array], partial(rng.standard_normal, shape)),
                self.steps,
            )
            points = frame.points(z)
            yield WeightedDraws.of(points, logs + frame.log_det + density.logp(points))

    def improved(self, seen: WeightedDraws, rng: np.random.Generator) -> Rung | None:
        hopeful = self.steps < STEPS[-1] and seen.weights.efficiency > 0.03
        return replace(self, steps=2 * self.steps) if hopeful else None


@dataclass(frozen=True, eq=False)
class Nested(Rung):
    """Importance sampling of a hierarchy's outer parameters, and of its effects given them."""

    fit: NestedFit
    sampler: NestedSampler
    name = "nested"

    @classmethod
    def of(cls, fit: NestedFit, rng: np.random.Generator) -> "Nested":
        solver, landscape, _ = fit.regular
        proposal = first_proposal(landscape, rng, ridges=True)
        return cls(fit, NestedSampler(solver, proposal, Flow()).begun(fit, rng))

    @property
    def repeats(self) -> int:  # type: ignore[override]
        return self.sampler.repeats

    @property
    def cost(self) -> float:
        return self.sampler.work

    @property
    def bulk(self) -> Normal:
        return self.sampler.proposal.reference

    @property
    def first(self) -> int:
        fewest = max(np.clip(DEAR_WORK / self.cost, FEWEST, FEW), 16 * self.bulk.mean.size)
        return int(max(min(FIRST_WORK / self.cost, FIRST_DRAWS), fewest))

    def draws(self, rng: np.random.Generator, count: int) -> Iterator[WeightedDraws]:
        return self.sampler.draws(rng, count)

    def improved(self, seen: WeightedDraws, rng: np.random.Generator) -> Rung | None:
        sampler, old = self.sampler, self.sampler.proposal
        if np.isfinite(seen.log_weights).sum() <= 4 * self.bulk.mean.size + 20:
            return None
        new = refitted(old, seen, rng).mixed(old.components, NESTED_KEPT)
        # The fault may be in the effects, at outer values that the first pilot did not visit.
        weights = seen.levelled(PILOT)
        at = seen.points[rng.choice(len(seen), PILOT, replace=False, p=weights)]
        plain = seen.weights.values @ np.sum(seen.shares**2, axis=1) * self.repeats < UNEVEN
        sampler = replace(sampler, proposal=new)
        if not (plain and isinstance(sampler.inner, Flow) and not sampler.inner.steps):
            sampler = sampler.calibrated(self.fit, rng, at)
        return replace(self, sampler=sampler)

    def log_proposal(self, points: Array) -> Array:
        return self.sampler.proposal.logpdf(points)

    def sharing(self, repeats: int) -> Rung:
        return replace(self, sampler=self.sampler.repeating(repeats))

    def control(self, judged: JudgedMarginals, rng: np.random.Generator) -> Controlling | None:
        """For the outer parameters. Many cheap draws can do without."""
        outer = self.sampler.solver.hierarchy.outer
        rows = np.flatnonzero(np.isin(judged.coordinates, outer))
        if self.first == FIRST_DRAWS or not rows.size:
            return None
        axes = outer.searchsorted(judged.coordinates[rows])
        return by_regression(self.sampler.proposal, rows, axes, judged.knots[rows], rng)
