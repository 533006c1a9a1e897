"""Choose how to draw a hierarchy's effects, from pilot draws at a few outer points.

The weight of an outer draw rests on a noisy estimate of the integral over the effects. A finer
method has less of that noise and costs more. The pilot measures the variance of the log weights
under each, and takes the one that gives a given precision for the least work.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from pymc_normality._core.density import Array
from pymc_normality._importance.samplers.hamiltonian_flow import STEPS
from pymc_normality._importance.samplers.joint_effects import JointEffects
from pymc_normality._importance.samplers.lattice import MAX_MODE_DISTANCE, BlockLattice
from pymc_normality._importance.samplers.nested_proposal import Conditionals, NestedProposal
from pymc_normality._importance.samplers.two_stage_lattice import (
    TWO_STAGE_LATTICES,
    TwoStageLattice,
)
from pymc_normality._importance.stopping import StoppingRule
from pymc_normality._laplace.nested.fit import NestedFit
from pymc_normality._laplace.nested.quadrature import LARGE_BLOCK, LATTICES

PILOT_POINTS = 8  # the most outer points at which a method is tried
PILOT_WORK = 3e7  # for those points, beyond which there are fewer
PILOT_SPREAD = 1.2  # of the first pilot's points, in standard deviations of the outer proposal

# Variances of a log weight.
PLAIN_VARIANCE = 0.25  # at this, plain draws are 80% efficient, with a light tail
TARGET_VARIANCE = 0.1  # below this, no finer method is tried
EXACT_VARIANCE = 1e-6  # below this, the inner normal of a quadratic density is taken as exact
MAX_VARIANCE = 500  # so that its exponential is finite
DEEPEST_FALL = 2.0  # of a log weight below the median; one that is lower still loses no more
# After a poor run. A lattice that is too coarse misses tails, and a finer one soon has no noise.
LATTICE_PENALTY = 2.0
MIN_PROGRESS = 0.8  # the factor in the variance by which a finer method must do better
MAX_IDLE_TRIALS = 2  # in a row without that progress, after which a family of methods is left

# This rule asks how many draws of a method are as good as EXACT_DRAWS with exact effects.
ESCALATION_RULE = StoppingRule(error=1.0, slack=1.0, least_growth=0.0)
EXACT_DRAWS = 100

POINTS_PER_SD = 3  # the fewest in a lattice, for each standard deviation to a second mode
EXPENSIVE_DRAW_WORK = 2e7  # a draw that costs more may use the smallest lattice
MOSTLY_BLOCKS = 0.75  # with a smaller share of the effects in blocks, the core counts as large

# For the move of the outer proposal; distances are in its standard deviations.
SHIFT_STEPS = 4
SHIFT_TOLERANCE = 2
MIN_SIGNAL_TO_NOISE = 2.5
MIN_SHIFT = 0.5
UNSHIFTED_SHARE = 0.15  # of the draws, which stay behind, where they measure Laplace's marginal


class _Trial(NamedTuple):
    """A proposal with one way to draw the effects, and the variance of one log weight under it."""

    proposal: NestedProposal
    variance: float

    @property
    def relative_error(self) -> float:
        """The Monte Carlo error of its draws over that of as many with exact effects.

        A pilot sees no tail, so the variance counts twice.
        """
        noise = np.expm1(min(2 * self.variance, MAX_VARIANCE)) / self.proposal.averaged_repeats
        return float(np.sqrt(1 + noise))

    def escalates_to(self, other: NestedProposal) -> bool:
        """Whether making up for that error takes more draws than the other's work would buy."""
        affordable = EXACT_DRAWS * (other.work / self.proposal.work - 1)
        return self.variance >= TARGET_VARIANCE and bool(
            ESCALATION_RULE.decide(EXACT_DRAWS, self.relative_error, affordable).escalate
        )


def _pilot_at(proposal: NestedProposal, outer: Array) -> list[Conditionals]:
    """The conditionals at as many of the outer points ``(points, outer)`` as can be afforded."""
    fewest_pairs = 2 if proposal.work < PILOT_WORK else 1
    pairs = int(np.clip(PILOT_WORK / proposal.work / 2, fewest_pairs, PILOT_POINTS))
    return [batch for _, batch in proposal.conditionals(outer[: 2 * pairs])]


def _laplace_errors(
    proposal: NestedProposal, pilot: list[Conditionals], rng: np.random.Generator, tries: int
) -> Array:
    """Estimates ``(points, tries)`` of the log of the effects' true integral over Laplace's."""
    errors = []
    for batch in pilot:
        if proposal.inner.repeats_reduce_noise:
            logs = [proposal.draw_effects(batch, tries, rng)[1]]
        else:  # the repeats of one call would all give the same estimate
            logs = [proposal.draw_effects(batch, 1, rng)[1] for _ in range(tries)]
        errors.append(np.hstack(logs) - batch.log_laplace[:, None])
    return np.vstack(errors)


def _log_weight_variance(
    proposal: NestedProposal, pilot: list[Conditionals], rng: np.random.Generator
) -> float:
    """The variance of one repeat's log weight at a fixed outer point, averaged over the pilot's."""
    tries = int(np.clip(2 * proposal.averaged_repeats, 4, 16))
    errors = _laplace_errors(proposal, pilot, rng, tries)
    errors = errors[np.isfinite(errors).any(axis=1)]
    errors = np.maximum(errors, np.median(errors, axis=1, keepdims=True) - DEEPEST_FALL)
    variance = errors.var(axis=1, ddof=1).mean() if errors.size else np.inf
    return float(np.nan_to_num(variance, nan=np.inf))


def _method_families(
    proposal: NestedProposal, fit: NestedFit
) -> Iterator[Sequence[JointEffects | BlockLattice]]:
    """The families of ways to draw the effects, in the order to try, each from coarse to fine."""
    mode_distance = min(float(fit.second_modes.max()), MAX_MODE_DISTANCE)
    flows = [JointEffects(steps) for steps in STEPS]
    blocks = fit.blocks()
    if not blocks:
        yield [JointEffects(), *flows]
        return
    # A lattice draws the core once for all its repeats, which tells little of a large one.
    has_large_core = blocks.members.size < MOSTLY_BLOCKS * proposal.solver.hierarchy.inner.size
    if has_large_core and not mode_distance:
        yield [JointEffects()]
    smallest = 5 if proposal.work > EXPENSIVE_DRAW_WORK else 7
    fewest = max(POINTS_PER_SD * mode_distance, smallest)
    lattices = [BlockLattice(blocks, x, mode_distance) for x in LATTICES if x >= fewest]
    if mode_distance:  # only a lattice of one effect finds its second mode
        yield lattices
        return
    if blocks.sizes.min() >= LARGE_BLOCK:
        lattices = []
        yield [] if has_large_core else [JointEffects()]
    if stages := blocks.stages():
        yield lattices[:1]
        yield [TwoStageLattice(blocks, x, 0.0, stages, y) for x, y in TWO_STAGE_LATTICES]
    yield lattices[1:] if stages else lattices
    yield flows


def _cheapest_trial(
    proposal: NestedProposal,
    fit: NestedFit,
    pilot: list[Conditionals],
    rng: np.random.Generator,
    lattice_penalty: float = 1.0,
) -> _Trial:
    """Try ever more expensive ways to draw the effects, until more draws of one would cost less.

    The variance under a lattice counts ``lattice_penalty`` times.
    """
    trials: list[_Trial] = []
    for family in _method_families(proposal, fit):
        least_variance = np.inf
        idle_trials = 0
        for candidate in map(proposal.with_inner, family):
            if idle_trials >= MAX_IDLE_TRIALS:
                break
            if not all(trial.escalates_to(candidate) for trial in trials):
                break
            variance = _log_weight_variance(candidate, pilot, rng)
            if isinstance(candidate.inner, BlockLattice):
                variance *= lattice_penalty
            trials.append(_Trial(candidate, variance))
            idle_trials = 0 if variance < MIN_PROGRESS * least_variance else idle_trials + 1
            least_variance = min(least_variance, variance)
    return min(trials, key=lambda trial: trial.proposal.work * trial.relative_error**2)


def _shifted_to_true_marginal(
    proposal: NestedProposal, noise: float, rng: np.random.Generator
) -> NestedProposal:
    """The proposal with its outer draws moved from Laplace's marginal towards the true one.

    If the log ratio of the two has the slope s in whitened coordinates, the true marginal lies s
    further on. The slope comes from central differences, with the standard error ``noise``, and is
    taken again at the shifted point until it settles.
    """
    reference = proposal.outer.reference
    size = proposal.solver.units.size
    axes = np.vstack([np.eye(size), -np.eye(size)])
    shift = np.zeros(size)
    for _ in range(SHIFT_STEPS):
        pilot = [batch for _, batch in proposal.conditionals(reference.points(shift + axes))]
        errors = logsumexp(_laplace_errors(proposal, pilot, rng, proposal.averaged_repeats), axis=1)
        slope = (errors[:size] - errors[size:]) / 2
        if not np.isfinite(slope).all():
            break
        change = np.abs(slope - shift).max()
        shift = slope
        if change < SHIFT_TOLERANCE:
            break
    shift *= np.abs(shift) > MIN_SIGNAL_TO_NOISE * noise
    if np.abs(shift).max() < MIN_SHIFT:
        return proposal
    moved = proposal.outer.moved(reference.factor @ shift)
    return replace(proposal, outer=moved.mixed(proposal.outer.components, UNSHIFTED_SHARE))


def calibrate(plain: NestedProposal, fit: NestedFit, rng: np.random.Generator) -> NestedProposal:
    """The proposal for a first run, from one that draws the effects from their inner normal.

    Those plain draws stay if their weights are even and no effect has a second mode. Otherwise the
    cheapest method takes their place, and an outer proposal that comes from a search of Laplace's
    marginal is moved by Laplace's error.
    """
    reference = plain.outer.reference
    half = PILOT_SPREAD * rng.standard_normal((PILOT_POINTS // 2, 1, reference.mean.size))
    antithetic = (half * [[1], [-1]]).reshape(PILOT_POINTS, -1)
    pilot = _pilot_at(plain, reference.points(antithetic))
    if not fit.second_modes.any():
        variance = _log_weight_variance(plain, pilot, rng)
        if variance < PLAIN_VARIANCE:
            is_exact = plain.solver.quadratic and variance < EXACT_VARIANCE
            return plain.with_inner(JointEffects(exact=is_exact))
    best, variance = _cheapest_trial(plain, fit, pilot, rng)
    slope_noise = np.sqrt(np.expm1(min(variance, MAX_VARIANCE)) / best.averaged_repeats / 2)
    is_shifted = fit.follows_laplace and slope_noise < 1
    return _shifted_to_true_marginal(best, slope_noise, rng) if is_shifted else best


def recalibrate(
    proposal: NestedProposal, fit: NestedFit, outer: Array, rng: np.random.Generator
) -> NestedProposal:
    """The proposal with the cheapest way to draw the effects at points ``(points, outer)``."""
    return _cheapest_trial(proposal, fit, _pilot_at(proposal, outer), rng, LATTICE_PENALTY).proposal
