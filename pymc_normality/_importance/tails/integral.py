"""The integral of a density over an event, by importance sampling that adapts to the event."""

from collections.abc import Callable, Iterable
from contextlib import suppress

import numpy as np

from pymc_normality._core import budget
from pymc_normality._core.density import Density
from pymc_normality._importance.evidence import LogEvidence
from pymc_normality._importance.proposals.mixture import Proposal
from pymc_normality._importance.refit import min_refit_ess, refitted
from pymc_normality._importance.samplers.nested_proposal import NestedProposal
from pymc_normality._importance.stopping import StoppingRule
from pymc_normality._importance.tails.proposals import mixture
from pymc_normality._importance.tails.regions import Region
from pymc_normality._importance.weighted_draws import WeightedDraws, batch_length

# Makes about so many draws from a proposal. The mean of their weights estimates the integral.
Draw = Callable[[Proposal, int], WeightedDraws]
Trial = tuple[Proposal, WeightedDraws]  # a proposal, and a short run of it

MIN_SHARE = 0.3  # of the best trial's effective size, below which another proposal is dropped
MORE_MASS = 0.3  # on the log scale, by which a trial shows that the best has missed some
MAX_REFITS = 12  # each moves a proposal some two standard deviations, if it starts in the bulk
MAX_IDLE_REFITS = 2  # in a row that gain nothing, once the weights have not collapsed
MIN_GAIN = 1.2  # the factor in efficiency that counts as a gain
GOOD_EFFICIENCY = 0.25
OLD_SHARE = 0.35  # that a proposal keeps in a refit, so that each part of the event stays covered
MAX_DRAWS = 200_000


def jointly(density: Density, region: Region, rng: np.random.Generator) -> Draw:
    """Return the way to draw all coordinates at once. The density is needed only in the region."""

    def draw(proposal: Proposal, count: int) -> WeightedDraws:
        parts = []
        for start in range(0, count, batch_length(density.size)):
            points = proposal.draw(rng, min(batch_length(density.size), count - start))
            inside = region.margin(points) > 0
            logs = np.full(len(points), -np.inf)
            if inside.any():
                logs[inside] = density.logp(points[inside]) - proposal.logpdf(points[inside])
            parts.append(WeightedDraws.of(points, logs))
        return WeightedDraws.joined(parts)

    return draw


def by_outer(nested: NestedProposal, region: Region, rng: np.random.Generator) -> Draw:
    """Return the way to draw a hierarchy for a region of its outer parameters alone."""

    def draw(proposal: Proposal, count: int) -> WeightedDraws:
        outer = proposal.draw(rng, count)
        inside = np.flatnonzero(region.margin(outer) > 0)
        logs = np.full(count, -np.inf)
        for rows, conditionals in nested.conditionals(outer[inside]):
            _, of_effects, _ = nested.draw_effects(conditionals, nested.repeats, rng)
            logs[inside[rows]] = np.logaddexp.reduce(of_effects, axis=1) - np.log(nested.repeats)
        return WeightedDraws.of(outer, logs - proposal.logpdf(outer))

    return draw


def _error(draws: WeightedDraws) -> float:
    """Return the relative standard error of the mean weight, with an allowance for a heavy tail."""
    if not np.isfinite(draws.log_mass):
        return np.inf
    weights = np.exp(draws.log_weights - draws.log_mass)
    unseen = 0.0 if draws.weights.reliable else draws.weights.tail_mass / 2
    return float(np.hypot(weights.std(ddof=1) / np.sqrt(weights.size), unseen))


def best_of(draw: Draw, proposals: Iterable[Proposal], count: int) -> Trial | None:
    """Try proposals with ``count`` draws each until one is good; None if there are none.

    If none is good, the result is a mixture of those that are nearly as good as the best, or that
    have found more mass.
    """
    trials = []
    for proposal in proposals:
        trials.append((proposal, draw(proposal, count)))
        if trials[-1][1].weights.efficiency > GOOD_EFFICIENCY:
            break
    if len(trials) < 2:
        return trials[0] if trials else None
    trials.sort(key=lambda trial: -trial[1].weights.ess)
    best = trials[0][1]
    shares = np.array(
        [
            max(
                draws.weights.ess / best.weights.ess,
                float(draws.log_mass > best.log_mass + MORE_MASS),
            )
            for _, draws in trials
        ]
    )
    kept = np.flatnonzero(shares > MIN_SHARE)
    if kept.size == 1:
        return trials[0]
    proposal = mixture([trials[i][0] for i in kept], shares[kept])
    return proposal, draw(proposal, count)


def _refitted(proposal: Proposal, draws: WeightedDraws, rng: np.random.Generator) -> Proposal:
    with suppress(np.linalg.LinAlgError):
        return refitted(proposal, draws, rng).mixed(proposal.components, OLD_SHARE)
    return proposal


def adapted(draw: Draw, first: Trial, rng: np.random.Generator) -> Trial:
    """Refit a proposal to its draws again and again, as in the cross-entropy method.

    Returns the best trial.
    """
    best = latest = first
    count, size = first[1].points.shape
    idle = 0
    for _ in range(MAX_REFITS):
        proposal, draws = latest
        can_refit = np.isfinite(draws.log_weights).sum() > min_refit_ess(size)
        is_good = best[1].weights.efficiency > GOOD_EFFICIENCY
        if is_good or not can_refit or idle >= MAX_IDLE_REFITS or budget.current().left < 0:
            break
        proposal = _refitted(proposal, draws, rng)
        latest = proposal, draw(proposal, count)
        new, old = latest[1].weights, best[1].weights
        has_collapsed = old.ess < min_refit_ess(size) / 2
        idle = 0 if has_collapsed or new.ess > MIN_GAIN * old.ess else idle + 1
        if has_collapsed or new.ess > old.ess:
            best = latest
    return best


def log_integral(draw: Draw, trial: Trial, error: float, rng: np.random.Generator) -> LogEvidence:
    """Return the log of the integral, to about a relative ``error`` or as far as the budget goes.

    The trial plans the run. It may have been picked for its lucky weights, so it is a part of the
    run only if it is good. A batch that proves the proposal poor is used to refit it for the next.
    """
    proposal, pilot = trial
    work = budget.current()
    rule = StoppingRule(error, most=MAX_DRAWS, slack=np.inf)
    parts = [pilot.without_points()] if pilot.weights.efficiency > GOOD_EFFICIENCY else []
    draws = pilot
    cost = 0.0  # of a draw
    while not (parts and _error(draws) <= error and draws.weights.usable):
        done = sum(map(len, parts))
        needed = float(rule.needed(len(draws), _error(draws)))
        most = min(
            2 * len(draws) + len(pilot), MAX_DRAWS - done, work.left / cost if cost else np.inf
        )
        count = int(min(max(1.1 * needed - done, len(draws) / 3), most))
        if count < len(pilot) / 4:
            break
        spent = work.spent
        batch = draw(proposal, count)
        cost = (work.spent - spent) / count
        parts.append(batch.without_points())
        draws = WeightedDraws.joined(parts)
        can_refit = batch.weights.ess > min_refit_ess(batch.points.shape[1])
        if can_refit and batch.weights.efficiency < 2 * GOOD_EFFICIENCY and _error(draws) > error:
            proposal = _refitted(proposal, batch, rng)
    return LogEvidence(draws.log_mass, _error(draws), draws.weights.usable)
