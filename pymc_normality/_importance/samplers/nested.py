"""The importance sampler of a hierarchy."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.normal import Normal
from pymc_normality._importance.marginals.control_variates import (
    Controlling,
    by_regression,
)
from pymc_normality._importance.marginals.normal import NormalMarginals
from pymc_normality._importance.proposals.mixture import first_proposal
from pymc_normality._importance.refit import refitted
from pymc_normality._importance.samplers.base import FIRST_DRAWS, FIRST_WORK, Sampler
from pymc_normality._importance.samplers.joint_effects import JointEffects
from pymc_normality._importance.samplers.nested_proposal import PILOT, NestedProposal
from pymc_normality._importance.weighted_draws import WeightedDraws
from pymc_normality._laplace.nested.fit import NestedFit

# The share that the old proposal keeps in a refit, so that what it reached stays within reach. A
# nested refit rests on fewer draws.
KEPT, NESTED_KEPT = 0.2, 0.55
UNEVEN = 1.4  # the factor by which the weights of plain effects may cut their effective size
# Outer draws that have an effective size of over 100: usually, and if their weights are very even,
# as they are with the much data that makes them dear.
FEW, FEWEST, DEAR_WORK = 192, 128, 4e9


@dataclass(frozen=True, eq=False)
class NestedSampler(Sampler):
    """Importance sampling of a hierarchy's outer parameters, and of its effects given them."""

    fit: NestedFit
    nested_proposal: NestedProposal
    name = "nested"

    @classmethod
    def of(cls, fit: NestedFit, rng: np.random.Generator) -> "NestedSampler":
        solver, mode_search, _ = fit.regular
        proposal = first_proposal(mode_search, rng, ridges=True)
        return cls(fit, NestedProposal(solver, proposal, JointEffects()).begun(fit, rng))

    @property
    def repeats(self) -> int:  # type: ignore[override]
        return self.nested_proposal.repeats

    @property
    def cost(self) -> float:
        return self.nested_proposal.work

    @property
    def bulk(self) -> Normal:
        return self.nested_proposal.proposal.reference

    @property
    def first(self) -> int:
        fewest = max(np.clip(DEAR_WORK / self.cost, FEWEST, FEW), 16 * self.bulk.mean.size)
        return int(max(min(FIRST_WORK / self.cost, FIRST_DRAWS), fewest))

    def draws(self, rng: np.random.Generator, count: int) -> Iterator[WeightedDraws]:
        return self.nested_proposal.draws(rng, count)

    def improved(self, seen: WeightedDraws, rng: np.random.Generator) -> Sampler | None:
        nested_proposal, old = self.nested_proposal, self.nested_proposal.proposal
        if np.isfinite(seen.log_weights).sum() <= 4 * self.bulk.mean.size + 20:
            return None
        new = refitted(old, seen, rng).mixed(old.components, NESTED_KEPT)
        # The fault may be in the effects, at outer values that the first pilot did not visit.
        weights = seen.levelled(PILOT)
        at = seen.points[rng.choice(len(seen), PILOT, replace=False, p=weights)]
        plain = seen.weights.values @ np.sum(seen.shares**2, axis=1) * self.repeats < UNEVEN
        nested_proposal = replace(nested_proposal, proposal=new)
        if not (
            plain
            and isinstance(nested_proposal.inner, JointEffects)
            and not nested_proposal.inner.steps
        ):
            nested_proposal = nested_proposal.calibrated(self.fit, rng, at)
        return replace(self, nested_proposal=nested_proposal)

    def log_proposal(self, points: Array) -> Array:
        return self.nested_proposal.proposal.logpdf(points)

    def sharing(self, repeats: int) -> Sampler:
        return replace(self, nested_proposal=self.nested_proposal.repeating(repeats))

    def control(
        self, normal_marginals: NormalMarginals, rng: np.random.Generator
    ) -> Controlling | None:
        """For the outer parameters. Many cheap draws can do without."""
        outer = self.nested_proposal.solver.hierarchy.outer
        rows = np.flatnonzero(np.isin(normal_marginals.coordinates, outer))
        if self.first == FIRST_DRAWS or not rows.size:
            return None
        axes = outer.searchsorted(normal_marginals.coordinates[rows])
        return by_regression(
            self.nested_proposal.proposal, rows, axes, normal_marginals.knots[rows], rng
        )
