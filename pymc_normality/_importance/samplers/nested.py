"""The importance sampler of a hierarchy, which draws the outer parameters and then the effects."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.normal import Normal
from pymc_normality._importance.marginals.control_variates import ControlVariate, by_regression
from pymc_normality._importance.marginals.normal import NormalMarginals
from pymc_normality._importance.marginals.rao_blackwell import MAX_STRIDE, RaoBlackwell
from pymc_normality._importance.proposals.mixture import (
    Proposal,
    first_proposal,
    triangular_proposal,
)
from pymc_normality._importance.refit import min_refit_ess, refitted
from pymc_normality._importance.samplers.base import FIRST_DRAWS, FIRST_WORK, Sampler
from pymc_normality._importance.samplers.corrected_marginal import corrected_proposal
from pymc_normality._importance.samplers.joint_effects import JointEffects, stratified_normals
from pymc_normality._importance.samplers.nested_pilot import PILOT_POINTS, calibrate, recalibrate
from pymc_normality._importance.samplers.nested_proposal import NestedProposal
from pymc_normality._importance.weighted_draws import WeightedDraws
from pymc_normality._laplace.nested.fit import NestedFit
from pymc_normality._laplace.nested.full_conditionals import FullConditionals, gibbs_draws
from pymc_normality._optimize.cubic import TEST_DISTANCE, taylor_cubic

# The share that the old proposal keeps in a refit, so that what it covered stays covered. It is
# more than the joint sampler's, since a nested refit rests on fewer draws.
OLD_SHARE = 0.55
OLD_SHARE_IF_CORRECTED = 0.15  # such a refit follows the density, and does not rest on the weights
MAX_ESS_LOSS = 1.4  # the factor by which the weights of plain effects may cut their effective size
# Outer draws whose weights can be believed: usually, if they are expensive, and if the marginal is
# so near normal that those weights are very even.
USUAL_DRAWS = 192
EXPENSIVE_DRAWS = 128
NEAR_NORMAL_DRAWS = 64
USUAL_DRAWS_WORK = 4e9  # if USUAL_DRAWS cost more than this, a first run has fewer
# Full conditionals are averaged among so many effects if the marginal is near normal, and among so
# many in any case.
MANY_EFFECTS = 1000
VERY_MANY_EFFECTS = 20_000
MIN_AVERAGED_SHARE = 0.9  # of the scalars, which those must serve
DRAWS_PER_PARAMETER = 12  # the fewest in a first run, for each outer parameter


@dataclass(frozen=True, eq=False)
class NestedSampler(Sampler):
    """Importance sampling of a hierarchy's outer parameters, and of its effects given them.

    Attributes
    ----------
    fit : NestedFit
    nested_proposal : NestedProposal
    is_near_normal : bool
        Whether the effects are many, and the outer parameters' marginal was found to follow its
        Taylor cubic, with no second peak and no heavy tail.
    """

    fit: NestedFit
    nested_proposal: NestedProposal
    is_near_normal: bool = False
    name = "nested"

    @classmethod
    def of(cls, fit: NestedFit, rng: np.random.Generator) -> "NestedSampler":
        """The first sampler for a fit. It covers every peak of the outer parameters' marginal."""
        _, mode_search, mode = fit.parts
        cubic = None
        has_many_effects = fit.hierarchy.inner.size >= MANY_EFFECTS
        if has_many_effects and len(mode_search.peaks + mode_search.plateaus) == 1:
            cubic = taylor_cubic(mode_search.density, mode)
        if cubic is None:
            return cls.proposing(first_proposal(mode_search, rng, triangular=True), fit, rng)
        sampler = cls.proposing(triangular_proposal(cubic, mode, rng), fit, rng)
        return replace(sampler, is_near_normal=True)

    @classmethod
    def proposing(
        cls, outer: Proposal, fit: NestedFit, rng: np.random.Generator
    ) -> "NestedSampler":
        """The sampler with this proposal for the outer parameters."""
        assert fit.solver
        return cls(fit, calibrate(NestedProposal(fit.solver, outer, JointEffects()), fit, rng))

    @property
    def repeats(self) -> int:  # type: ignore[override]
        return self.nested_proposal.repeats

    @property
    def log_mass_error(self) -> float:  # type: ignore[override]
        return self.fit.determinant_error.unknown_level if self.fit.determinant_error else 0.0

    @property
    def cost(self) -> float:
        return self.nested_proposal.work

    @property
    def bulk(self) -> Normal:
        return self.nested_proposal.outer.reference

    @property
    def first_draws(self) -> int:
        few = np.clip(USUAL_DRAWS_WORK / self.cost, EXPENSIVE_DRAWS, USUAL_DRAWS)
        fewest = max(
            NEAR_NORMAL_DRAWS if self.is_near_normal else few,
            DRAWS_PER_PARAMETER * self.bulk.mean.size,
        )
        return int(max(min(FIRST_WORK / self.cost, FIRST_DRAWS), fewest))

    def draws(self, rng: np.random.Generator, count: int) -> Iterator[WeightedDraws]:
        return self.nested_proposal.draws(rng, count)

    def improved(self, draws: WeightedDraws, rng: np.random.Generator) -> Sampler | None:
        """The sampler with its outer proposal refitted, and the effects' method chosen again."""
        if np.isfinite(draws.log_weights).sum() <= min_refit_ess(self.bulk.mean.size):
            return None
        old = self.nested_proposal.outer
        corrected = None
        if self.fit.follows_laplace and len(self.fit.parts.mode_search.peaks) == 1:
            corrected = corrected_proposal(self.fit.parts.mode_search.density, draws, rng)
        if corrected:
            outer = corrected.succeeding(old, OLD_SHARE_IF_CORRECTED)
        else:
            outer = refitted(old, draws, rng).succeeding(old, OLD_SHARE)
        new = replace(self.nested_proposal, outer=outer)
        # The fault may be in the effects, at outer values that the first pilot did not visit.
        rows = rng.choice(
            len(draws), PILOT_POINTS, replace=False, p=draws.truncated_weights(PILOT_POINTS)
        )
        if not self._plain_effects_suffice(draws):
            new = recalibrate(new, self.fit, draws.points[rows], rng)
        return NestedSampler(self.fit, new)  # the draws may have shown more than the cubic did

    def _plain_effects_suffice(self, draws: WeightedDraws) -> bool:
        """Whether the effects come straight from the inner normal, and had even weights."""
        inner = self.nested_proposal.inner
        if not isinstance(inner, JointEffects) or inner.steps:
            return False
        ess_loss = draws.weights.values @ np.sum(draws.shares**2, axis=1) * self.repeats
        return bool(ess_loss < MAX_ESS_LOSS)

    def log_proposal(self, points: Array) -> Array:
        return self.nested_proposal.outer.logpdf(points)

    def is_explored(self, points: Array) -> Array:
        if not self.is_near_normal:
            return super().is_explored(points)
        return np.linalg.norm(self.fit.parts.mode.normal.whiten(points), axis=1) < TEST_DISTANCE

    def with_repeats(self, repeats: int) -> Sampler:
        return replace(self, nested_proposal=self.nested_proposal.with_repeats(repeats))

    def rao_blackwell(self, normal_marginals: NormalMarginals) -> RaoBlackwell | None:
        solver, inner = self.nested_proposal.solver, self.nested_proposal.inner
        if not (self.is_near_normal or solver.hierarchy.inner.size >= VERY_MANY_EFFECTS):
            return None
        # A second mode may lie beyond an effect's grid.
        if self.fit.second_modes.any() or not self.fit.mode_search:
            return None
        conditionals = FullConditionals.of(
            solver.hierarchy, self.fit.normal, self._has_normal_effects
        )
        if conditionals is None:
            return None
        repeats = 2 if isinstance(inner, JointEffects) else 1
        work = repeats * conditionals.work
        stride = int(np.clip(8 * work / self.with_repeats(1).cost, 1, MAX_STRIDE))
        stride = stride if self.is_near_normal else 1
        estimator = RaoBlackwell(
            conditionals, normal_marginals, self.nested_proposal.outer, repeats, stride
        )
        share = estimator.rows.size / normal_marginals.coordinates.size
        return estimator if share >= MIN_AVERAGED_SHARE else None

    @property
    def _has_normal_effects(self) -> bool:
        """Whether the effects are normal given the outer parameters."""
        inner = self.nested_proposal.inner
        return isinstance(inner, JointEffects) and inner.exact

    def redrawn(
        self, draws: WeightedDraws, coordinates: Array, times: int, rng: np.random.Generator
    ) -> WeightedDraws:
        hierarchy = self.nested_proposal.solver.hierarchy
        effects = np.flatnonzero(np.isin(hierarchy.inner, coordinates))
        if (
            not (self._has_normal_effects and effects.size and times > 1)
            or hierarchy.basis is not None
        ):
            return draws
        whole = np.repeat(draws.whole, times, axis=1)
        for i in np.flatnonzero(draws.log_weights > -np.inf):
            for copies in whole[i].reshape(-1, times, whole.shape[-1]):
                with suppress(np.linalg.LinAlgError):  # at a wild draw, the copies will do
                    [z] = stratified_normals(rng, 1, times, effects.size)
                    values = gibbs_draws(hierarchy, copies[0], effects, z)
                    copies[:, hierarchy.inner[effects]] = values
        shares = np.repeat(draws.shares / times, times, axis=1)
        return replace(draws, whole=whole, shares=shares, logp=None)

    def control_variate(
        self, normal_marginals: NormalMarginals, rng: np.random.Generator
    ) -> ControlVariate | None:
        """One for the scalars that are outer parameters; None if draws are cheap, and so many."""
        outer = self.nested_proposal.solver.hierarchy.outer
        rows = np.flatnonzero(np.isin(normal_marginals.coordinates, outer))
        if self.first_draws == FIRST_DRAWS or not rows.size:
            return None
        axes = outer.searchsorted(normal_marginals.coordinates[rows])
        knots = normal_marginals.knots[rows]
        return by_regression(self.nested_proposal.outer, rows, axes, knots, rng)
