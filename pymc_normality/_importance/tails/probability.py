"""The posterior probability of an event, for each of its scalars, with the Monte Carlo error."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from pymc_normality._core import budget
from pymc_normality._core.density import Array, Density
from pymc_normality._core.progress import stage
from pymc_normality._importance.evidence import LogEvidence
from pymc_normality._importance.fallbacks import diagnosis_budget
from pymc_normality._importance.proposals.mixture import Proposal
from pymc_normality._importance.refit import min_refit_ess
from pymc_normality._importance.result import SamplingResult
from pymc_normality._importance.run import ImportanceRun
from pymc_normality._importance.samplers.nested import NestedSampler
from pymc_normality._importance.samplers.nested_pilot import PILOT_POINTS, recalibrate
from pymc_normality._importance.tails.design_points import starts_among
from pymc_normality._importance.tails.effects import by_lines
from pymc_normality._importance.tails.integral import (
    GOOD_EFFICIENCY,
    adapted,
    best_of,
    by_outer,
    jointly,
    log_integral,
)
from pymc_normality._importance.tails.proposals import first_proposals
from pymc_normality._importance.tails.regions import Region
from pymc_normality._importance.weighted_draws import WeightedDraws
from pymc_normality._model.events import Event
from pymc_normality._model.posterior import Posterior

# Standard errors, relative to the rarer of the event and its complement. With the first, 10% is
# four of them, which allows for skewed weights. Beyond the second an estimate is withheld.
WANTED_ERROR = 0.025
MAX_ERROR = 0.05
WHOLE_ERROR = 0.012  # the part of the first that the integral over all the space may take
SCALAR_BUDGETS = 2  # of a diagnosis, for one rare event among many
LONE_BUDGETS = 6  # for one among few
ALL_BUDGETS = 30  # for all the scalars together
# A rare event is as much work as so many draws of the whole posterior, and so many effective ones.
TAIL_DRAWS = 2000
TAIL_ESS = 4000
MAX_DRAWS = 2**19  # of the whole posterior
RESAMPLED = 1000  # draws, among which the search for design points takes its starts
PROBES = 8  # points at which an event is tried for a dependence on the effects
PILOT_DRAWS = 256  # the fewest in a run from which a proposal is refitted
PILOT_WORK = 3e7

# Why a probability is withheld.
_NO_DRAWS = "the report has no draws that are known to cover the whole posterior; run MCMC"
_NO_GRADIENT = "it is too rare to be met by chance, and has no gradient that leads to it"
_NO_WORK = "the work ran out first; ask for fewer scalars, by a Deterministic of them"
_UNEVEN = "the weights of the draws in it were too uneven"
_NOT_FOUND = {
    False: "no point was found at which it holds, so it may be impossible",
    True: "no point was found at which it fails, so it may be certain",
}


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
        return cls(
            np.full(scalars, np.nan), np.full(scalars, np.nan), {reason: list(range(scalars))}
        )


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
        return is_likely, rarer, np.where(second > 0, np.sqrt(variance) / first, np.inf)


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
        mode = sampling.mode_search.mode
        self._at_mode = mode.normal if mode else sampler.bulk
        fewest = max(PILOT_DRAWS, 6 * min_refit_ess(min(sampler.bulk.mean.size, 50)))
        self._pilot_draws = int(np.clip(PILOT_WORK / sampler.cost, fewest, 8 * fewest))

    def _proposals(
        self, density: Density, region: Region, whole: Proposal, is_cheap: bool
    ) -> Iterator[Proposal]:
        nearest = starts_among(self._draws, region)
        return first_proposals(density, region, whole, self._at_mode, nearest, is_cheap, self._rng)

    def log_integral(self, region: Region, error: float) -> LogEvidence | None:
        """Return the log integral over a region of whole points; None if it was never reached."""
        sampler = self._run.sampler
        if isinstance(sampler, NestedSampler):
            return self._in_hierarchy(sampler, region, error)
        draw = jointly(self._density, region, self._rng)
        whole = sampler.proposal or Proposal.around(sampler.bulk)
        trial = best_of(
            draw, self._proposals(self._density, region, whole, True), self._pilot_draws
        )
        if trial is None:
            return None
        return log_integral(draw, adapted(draw, trial, self._rng), error, self._rng)

    def _in_hierarchy(
        self, sampler: NestedSampler, region: Region, error: float
    ) -> LogEvidence | None:
        rng = self._rng
        nested = sampler.nested_proposal
        hierarchy = nested.solver.hierarchy
        moved = np.tile(self._point, (PROBES, 1))
        moved[:, hierarchy.outer] = rng.choice(self._draws, PROBES)
        before = region.margin(moved)
        moved[:, hierarchy.inner] += rng.standard_normal((PROBES, hierarchy.inner.size))

        # With the effects held, the event shows which way the outer parameters must go.
        of_outer = region.given(self._point, hierarchy.outer)
        marginal = nested.solver.marginal(exact=False)
        proposals = self._proposals(marginal, of_outer, nested.outer, False)
        if np.array_equal(before, region.margin(moved)):  # it does not depend on the effects
            way, region = by_outer, of_outer
        else:
            way, proposals = by_lines, chain([nested.outer], proposals)
        draw = way(nested, region, rng)
        trial = best_of(draw, proposals, self._pilot_draws)
        if trial is None:
            return None
        proposal, pilot = trial = adapted(draw, trial, rng)
        if pilot.weights.efficiency < GOOD_EFFICIENCY / 2 and np.isfinite(pilot.log_mass):
            # Out there the effects may be further from normal than they are in the bulk.
            points = rng.choice(pilot.points, PILOT_POINTS, p=pilot.truncated_weights(PILOT_POINTS))
            draw = way(recalibrate(nested, sampler.fit, points, rng), region, rng)
            trial = adapted(draw, (proposal, draw(proposal, self._pilot_draws)), rng)
        return log_integral(draw, trial, error, rng)


def _whole_integral(
    earlier: ImportanceRun, run: ImportanceRun, rng: np.random.Generator
) -> LogEvidence:
    """Return the log integral over all the space, from the more precise of two runs.

    The second is extended if the first is not precise enough.
    """
    if earlier.log_evidence.mcse <= WHOLE_ERROR:
        return earlier.log_evidence
    needed = len(earlier.draws) * (earlier.log_evidence.mcse / WHOLE_ERROR) ** 2
    count = int(min(needed - len(run.draws), budget.current().left / run.cost))
    if count > 0:
        run.extend(rng, count)
    return min(earlier.log_evidence, run.log_evidence, key=lambda x: x.mcse)


class _Estimator:
    """The estimates for all scalars of an event, as they are improved.

    Attributes
    ----------
    is_likely : boolean array of shape (scalars,)
        Where the complement is the rarer side.
    rarer, errors : arrays of shape (scalars,)
        The probability of the rarer side, and its relative standard error.
    reasons : array of str, of shape (scalars,)
        Why that error is not smaller.
    """

    def __init__(
        self, posterior: Posterior, sampling: SamplingResult, event: Event, rng: np.random.Generator
    ) -> None:
        self._posterior = posterior
        self._sampling = sampling
        self._event = event
        self._rng = rng
        self._unit = diagnosis_budget(posterior)
        self._tally = _Tally(event, sampling.run.draws.log_mass, rng)
        self.run = ImportanceRun(sampling.run.sampler, rng, self._tally.add)
        self.is_likely, self.rarer, self.errors = self._tally.estimates()
        if self.run.why_unreliable:  # as may happen to a short run
            self.errors[:] = np.inf
        settled = np.isfinite(event.by_thresholds)
        self.is_likely[settled] = event.by_thresholds[settled] == 1
        self.rarer[settled] = self.errors[settled] = 0.0
        self.reasons = np.full(self.errors.size, _NO_GRADIENT, object)

    @property
    def pending(self) -> Array:
        """The scalars that are not yet precise enough, the least precise first."""
        order = np.argsort(-self.errors, kind="stable")
        return order[self.errors[order] > WANTED_ERROR]

    def draw_more(self, rows: Array, draws_for_one: float) -> None:
        """Draw from the whole posterior while that serves these scalars with the least work.

        One that it leaves would take as much work as ``draws_for_one`` by another way.
        """
        run = self.run
        most = min(rows.size * SCALAR_BUDGETS, ALL_BUDGETS / 3) * self._unit / run.cost
        while True:
            is_likely, rarer, errors = self._tally.estimates()
            done = len(run.draws)
            total = _draws_worth_making(errors[rows], done, min(most, MAX_DRAWS), draws_for_one)
            if total <= done:
                break
            run.extend(self._rng, max(total - done, done // 4))
        better = rows[(errors[rows] <= self.errors[rows]) & (run.why_unreliable is None)]
        self.is_likely[better] = is_likely[better]
        self.rarer[better], self.errors[better] = rarer[better], errors[better]

    def estimate_rare_events(self) -> None:
        """Give each pending scalar a proposal of its own, while the work lasts."""
        rows = self.pending
        with budget.portion(self._unit):
            whole = _whole_integral(self._sampling.run, self.run, self._rng)
        wanted = np.sqrt(max(WANTED_ERROR**2 - whole.mcse**2, WANTED_ERROR**2 / 2))
        rare_events = _RareEvents(self._posterior, self._sampling, self._rng)
        self.reasons[rows] = _NO_WORK
        budgets = np.clip(ALL_BUDGETS / 2 / rows.size, SCALAR_BUDGETS, LONE_BUDGETS)
        for done, row in enumerate(rows):
            if budget.current().left < 0:
                return
            stage(f"Rare event {done + 1} of {rows.size}", None)
            region = Region.of(self._event, row, self.is_likely[row])
            with budget.portion(budgets * self._unit):
                part = rare_events.log_integral(region, wanted)
            if part is None or part.log == -np.inf:
                self.reasons[row] = _NOT_FOUND[bool(self.is_likely[row])]
                continue
            self.reasons[row] = _UNEVEN
            error = np.hypot(part.mcse, whole.mcse)
            if part.trusted and error < self.errors[row]:
                self.rarer[row], self.errors[row] = np.exp(part.log - whole.log), error

    def result(self) -> Probabilities:
        is_known = self.errors <= MAX_ERROR
        withheld: dict[str, list[int]] = {}
        for row in np.flatnonzero(~is_known).tolist():
            withheld.setdefault(self.reasons[row], []).append(row)
        values = np.where(self.is_likely, 1 - self.rarer, self.rarer)
        mcse = self.rarer * self.errors
        values, mcse = np.where(is_known, [values, mcse], np.nan)
        return Probabilities(values, mcse, withheld)


def true_probabilities(
    posterior: Posterior, sampling: SamplingResult | None, event: Event, rng: np.random.Generator
) -> Probabilities:
    """Return the posterior probabilities of an event whose points are unconstrained.

    ``sampling`` is that of a diagnosis of this posterior, and is left as it is.
    """
    scalars = event.variable.size
    if sampling is None or not sampling.covers_all_mass:
        return Probabilities.unknown(scalars, _NO_DRAWS)
    if sampling.run.why_unreliable:
        return Probabilities.unknown(scalars, sampling.run.why_unreliable)
    with budget.portion(ALL_BUDGETS * diagnosis_budget(posterior)):
        estimator = _Estimator(posterior, sampling, event, rng)
        if estimator.pending.size and event.is_smooth:
            efficiency = sampling.run.weights.efficiency
            estimator.draw_more(estimator.pending, TAIL_DRAWS + TAIL_ESS / efficiency)
            if estimator.pending.size:
                estimator.estimate_rare_events()
        # What is left can only be waited for.
        estimator.draw_more(np.flatnonzero(estimator.errors > MAX_ERROR), MAX_DRAWS)
    return estimator.result()
