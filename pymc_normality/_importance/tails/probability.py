"""The posterior probability of an event, for each of its scalars, with the Monte Carlo error."""

from dataclasses import dataclass, field

import numpy as np

from pymc_normality._core import budget
from pymc_normality._core.density import Array
from pymc_normality._core.progress import stage
from pymc_normality._importance.evidence import LogEvidence
from pymc_normality._importance.fallbacks import diagnosis_budget
from pymc_normality._importance.proposals.mixture import Proposal
from pymc_normality._importance.refit import min_refit_ess
from pymc_normality._importance.result import SamplingResult
from pymc_normality._importance.run import ImportanceRun
from pymc_normality._importance.samplers.nested import NestedSampler
from pymc_normality._importance.samplers.nested_pilot import PILOT_POINTS, recalibrate
from pymc_normality._importance.tails.design_points import proposal_for
from pymc_normality._importance.tails.effects import by_lines
from pymc_normality._importance.tails.integral import (
    GOOD_EFFICIENCY,
    adapted,
    by_outer,
    jointly,
    log_integral,
)
from pymc_normality._importance.tails.regions import Region
from pymc_normality._importance.weighted_draws import WeightedDraws
from pymc_normality._model.events import Event
from pymc_normality._model.posterior import Posterior

# Standard errors, relative to the rarer of the event and its complement. With the first, an
# estimate is off by 10% once in a thousand. Beyond the second it is withheld.
WANTED_ERROR = 0.03
MAX_ERROR = 0.05
WHOLE_ERROR = 0.012  # the part of the first that the integral over all the space may take
SCALAR_BUDGETS = 2  # of a diagnosis, for one rare event
ALL_BUDGETS = 30  # for all the scalars together
TAIL_DRAWS = 5000  # draws of the whole posterior that are as much work as one rare event
MAX_DRAWS = 2**19  # of the whole posterior
STARTS = 8  # the draws nearest to an event, from which its design points are sought
RESAMPLED = 1000  # among so many
PILOT_DRAWS = 256  # the fewest in a run from which a proposal is refitted
PILOT_WORK = 3e7


@dataclass(frozen=True, eq=False)
class Probabilities:
    """The probability of an event for each scalar.

    Attributes
    ----------
    values, mcse : arrays of shape (scalars,)
        NaN where there is no estimate that can be trusted.
    withheld : dict
        From each reason for that, which is a clause, to the indices of the scalars.
    """

    values: Array
    mcse: Array
    withheld: dict[str, list[int]] = field(default_factory=dict)

    @classmethod
    def unknown(cls, scalars: int, reason: str) -> "Probabilities":
        return cls(*np.full((2, scalars), np.nan), {reason: list(range(scalars))})


class _Tally:
    """Sums over weighted draws, from which follow each scalar's probability and its error."""

    def __init__(self, event: Event, log_mass: float, rng: np.random.Generator) -> None:
        self._event = event
        self._log_mass = log_mass
        self._rng = rng
        self._weights = np.zeros(2)  # of the weights w and of w²
        # For the event and its complement, of w h, w² h and w² h², where h is a draw's share in it.
        self._sums = np.zeros((3, 2, event.variable.size))

    def add(self, draws: WeightedDraws) -> None:
        w = np.exp(draws.log_weights - self._log_mass)
        whole, shares, w = draws.whole[w > 0], draws.shares[w > 0], w[w > 0]
        if not w.size:
            return
        inside = self._event.margins(whole.reshape(-1, whole.shape[-1]), self._rng) > 0
        inside = inside.reshape(*shares.shape, -1)
        h = np.array([np.einsum("dr,drs->ds", shares, x) for x in (inside, ~inside)])
        self._weights += w.sum(), w @ w
        self._sums += w @ h, w**2 @ h, w**2 @ h**2

    def estimates(self) -> tuple[Array, Array, Array]:
        """Return whether the complement is the rarer, its probability, and the relative error."""
        is_likely = self._sums[0, 0] > self._sums[0, 1]
        first, mixed, second = np.where(is_likely, self._sums[:, 1], self._sums[:, 0])
        total, squares = self._weights
        rarer = first / total
        variance = np.maximum(second - 2 * rarer * mixed + rarer**2 * squares, 0.0)
        return is_likely, rarer, np.where(first > 0, np.sqrt(variance) / first, np.inf)


def _draws_worth_making(errors: Array, done: int, most: float, tail_draws: float) -> int:
    """Return the total of draws with the least work, if the scalars left each take ``tail_draws``.

    ``errors``, of shape (scalars,), are the relative errors after ``done`` draws.
    """
    needed = np.sort(done * np.maximum(errors / WANTED_ERROR, 1.0) ** 2)
    totals = np.r_[done, needed[needed <= max(most, done)]]
    left = needed.size - needed.searchsorted(totals, side="right")
    return int(totals[np.argmin(totals + tail_draws * left)])


class _RareEvents:
    """Estimates the integral of the posterior density over the regions of an event's scalars."""

    def __init__(
        self, posterior: Posterior, sampling: SamplingResult, rng: np.random.Generator
    ) -> None:
        self._density = posterior.density()
        self._point = sampling.support_point
        self._run = sampling.run
        self._rng = rng
        kept = self._run.kept
        self._draws = kept.points[
            np.unique(rng.choice(len(kept), RESAMPLED, p=kept.weights.values))
        ]
        sampler = self._run.sampler
        fewest = max(PILOT_DRAWS, 6 * min_refit_ess(min(sampler.bulk.mean.size, 50)))
        self._pilot_draws = int(np.clip(PILOT_WORK / sampler.cost, fewest, 8 * fewest))

    def _nearest(self, region: Region) -> Array:
        return self._draws[np.argsort(-region.margin(self._draws))[:STARTS]]

    def log_integral(self, region: Region, error: float) -> LogEvidence | None:
        """Return the log integral over a region of whole points; None if it was never reached."""
        sampler = self._run.sampler
        if isinstance(sampler, NestedSampler):
            return self._in_hierarchy(sampler, region, error)
        first = proposal_for(self._density, region, sampler.bulk, self._nearest(region), True)
        if first is None:
            return None
        draw = jointly(self._density, region, self._rng)
        return log_integral(draw, *adapted(draw, first, self._pilot_draws, self._rng), error)

    def _in_hierarchy(
        self, sampler: NestedSampler, region: Region, error: float
    ) -> LogEvidence | None:
        rng = self._rng
        nested = sampler.nested_proposal
        hierarchy = nested.solver.hierarchy
        moved = np.tile(self._point, (STARTS, 1))
        moved[:, hierarchy.outer] = rng.choice(self._draws, STARTS)
        before = region.margin(moved)
        moved[:, hierarchy.inner] += rng.standard_normal((STARTS, hierarchy.inner.size))

        first: Proposal | None = nested.outer
        way = by_lines
        if np.array_equal(before, region.margin(moved)):  # it does not depend on the effects
            region, way = region.given(self._point, hierarchy.outer), by_outer
            marginal = nested.solver.marginal(exact=False)
            first = proposal_for(marginal, region, sampler.bulk, self._nearest(region), False)
        if first is None:
            return None
        draw = way(nested, region, rng)
        proposal, pilot = adapted(draw, first, self._pilot_draws, rng)
        if pilot.weights.efficiency < GOOD_EFFICIENCY / 2 and np.isfinite(pilot.log_mass):
            # Out there the effects may be further from normal than they are in the bulk.
            points = rng.choice(pilot.points, PILOT_POINTS, p=pilot.truncated_weights(PILOT_POINTS))
            draw = way(recalibrate(nested, sampler.fit, points, rng), region, rng)
            proposal, pilot = adapted(draw, proposal, self._pilot_draws, rng)
        return log_integral(draw, proposal, pilot, error)


def _whole_integral(
    earlier: ImportanceRun, run: ImportanceRun, rng: np.random.Generator
) -> LogEvidence:
    """Return the log integral over all the space, extending ``run`` if neither is precise enough."""
    if earlier.log_evidence.mcse <= WHOLE_ERROR:
        return earlier.log_evidence
    needed = len(earlier.draws) * (earlier.log_evidence.mcse / WHOLE_ERROR) ** 2
    count = int(min(needed - len(run.draws), budget.current().left / run.cost))
    if count > 0:
        run.extend(rng, count)
    return min(earlier.log_evidence, run.log_evidence, key=lambda x: x.mcse)


def true_probabilities(
    posterior: Posterior, sampling: SamplingResult | None, event: Event, rng: np.random.Generator
) -> Probabilities:
    """Return the posterior probabilities of an event whose points are unconstrained.

    ``sampling`` is that of a diagnosis of this posterior, and is left as it is.
    """
    scalars = event.variable.size
    if sampling is None or not sampling.covers_all_mass:
        return Probabilities.unknown(scalars, "the report's draws may miss some of the posterior")
    if sampling.run.why_unreliable:
        return Probabilities.unknown(scalars, sampling.run.why_unreliable)
    unit = diagnosis_budget(posterior)
    with budget.portion(ALL_BUDGETS * unit) as work:
        tally = _Tally(event, sampling.run.draws.log_mass, rng)
        run = ImportanceRun(sampling.run.sampler, rng, tally.add)
        # An event with no gradient can only be waited for.
        tail_draws = (
            TAIL_DRAWS
            if tally.estimates()[2].max() <= WANTED_ERROR or event.is_smooth
            else MAX_DRAWS
        )
        most = min(MAX_DRAWS, min(scalars * SCALAR_BUDGETS, ALL_BUDGETS / 3) * unit / run.cost)
        while (
            total := _draws_worth_making(tally.estimates()[2], len(run.draws), most, tail_draws)
        ) > len(run.draws):
            run.extend(rng, max(total - len(run.draws), len(run.draws) // 4))
        if run.why_unreliable:
            return Probabilities.unknown(scalars, run.why_unreliable)

        is_likely, rarer, errors = tally.estimates()
        reasons = np.full(
            scalars, "it is too rare to be met, and has no gradient that leads to it", object
        )
        rows = (
            np.flatnonzero(errors > WANTED_ERROR) if tail_draws == TAIL_DRAWS else np.empty(0, int)
        )
        if rows.size:
            with budget.portion(unit):
                whole = _whole_integral(sampling.run, run, rng)
            rare_events = _RareEvents(posterior, sampling, rng)
            wanted = np.sqrt(max(WANTED_ERROR**2 - whole.mcse**2, WANTED_ERROR**2 / 2))
        reasons[rows] = "the work ran out first; ask for fewer scalars, by a Deterministic"
        for done, row in enumerate(rows[np.argsort(-errors[rows], kind="stable")]):
            if work.left < 0:
                break
            stage(f"Rare event {done + 1} of {rows.size}", None)
            with budget.portion(SCALAR_BUDGETS * unit):
                part = rare_events.log_integral(Region.of(event, row, is_likely[row]), wanted)
            reasons[row] = "the weights of the draws in it were too uneven"
            if part is None or part.log == -np.inf:
                reasons[row] = "no point with any density was found on its other side"
            elif part.trusted and np.hypot(part.mcse, whole.mcse) < errors[row]:
                rarer[row], errors[row] = (
                    np.exp(part.log - whole.log),
                    np.hypot(part.mcse, whole.mcse),
                )

    is_known = errors <= MAX_ERROR
    withheld: dict[str, list[int]] = {}
    for row in np.flatnonzero(~is_known).tolist():
        withheld.setdefault(reasons[row], []).append(row)
    values = np.where(is_known, np.where(is_likely, 1 - rarer, rarer), np.nan)
    return Probabilities(values, np.where(is_known, rarer * errors, np.nan), withheld)
