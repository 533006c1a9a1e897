"""Evidence from draws in independent groups: of the nested proposal, or of tempered particles."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
from scipy.special import softmax

from pymc_normality._core.density import Array
from pymc_normality._hierarchy.fit import NestedFit
from pymc_normality._hierarchy.sampler import GROUPS, NestedSampler
from pymc_normality._judging.verdict import Verdict, judge, uncertainty
from pymc_normality._sampling.halton import halton
from pymc_normality._sampling.importance import WeightedDraws
from pymc_normality._sampling.log_evidence import from_weights
from pymc_normality._sampling.proposal import Proposal
from pymc_normality._sampling.psis import smooth
from pymc_normality._sampling.tempering import Tempered
from pymc_normality._weighing.evidence import SAFE_EFFICIENCY, Evidence, Need
from pymc_normality._weighing.judged_marginals import Errors, JudgedMarginals
from pymc_normality._weighing.tally import GroupTally, is_far, untrusted

# Array elements, at about a nanosecond each: for a first look, for sharper figures, for the
# scalars that are still undecided, and for the model's verdict.
FIRST_WORK, REFINING_WORK, UNDECIDED_WORK, DECIDING_WORK = 1.2e8, 3e8, 1.5e9, 4e9
FEWEST, MOST = 192, 16_384  # outer draws; the fewest have an effective size of over 100
GOOD_EFFICIENCY = 0.35
OUTER_DRAWS = 1000
CONTROL_DRAWS = 16_384
MAX_REFITS = 3
MAX_WINDOWS = 4  # of tempered particles
PATIENCE = 0.05  # the share of the scalars that may stay undecided once the verdict is known


def _budget(errors: Errors, needs: Array, tolerance: float) -> float:
    """The work that the open questions are worth. A grade is not chased beyond a tenth of it."""
    doubt = uncertainty(errors)
    if ((needs == Need.DECIDING) & (doubt > tolerance / 10)).any():
        return DECIDING_WORK
    if np.mean(np.array(judge(errors, tolerance), dtype=str) == Verdict.INCONCLUSIVE) > PATIENCE:
        return UNDECIDED_WORK
    return REFINING_WORK if needs.any() else 0.0


class _Run:
    """The draws of one sampler. ``outer_values`` gives the outer variables' scalars at points."""

    def __init__(
        self,
        sampler: NestedSampler,
        tally: GroupTally,
        outer_values: Callable[[Array], Array],
        repeats: int,
    ) -> None:
        self.sampler, self.tally, self.repeats, self._outer_values = (
            sampler,
            tally,
            repeats,
            outer_values,
        )
        self._parts: list[tuple[Array, ...]] = []

    def control(self, rng: np.random.Generator) -> None:
        """Tell the tally the proposal's own CDFs, which need no model and so can be had exactly."""
        judged, outer = self.tally.judged_cdfs, self.sampler.solver.hierarchy.outer
        rows = np.flatnonzero(np.isin(judged.coordinates, outer))
        draws = self.sampler.proposal.transport(halton(rng, outer.size + 2, 1, CONTROL_DRAWS)[:, 0])
        columns = np.sort(draws, axis=0).T[outer.searchsorted(judged.coordinates[rows])]
        known = [
            x.searchsorted(knots) for x, knots in zip(columns, judged.knots[rows], strict=True)
        ]
        self.tally.known = (
            rows,
            np.reshape(known, (rows.size, judged.knots.shape[1])) / CONTROL_DRAWS,
        )

    def extend(self, rng: np.random.Generator, count: int) -> "_Run":
        for x in self.sampler.batches(rng, count, self.repeats):
            points = x.points.reshape(-1, x.points.shape[-1])
            self.tally.add(points, x.log_weights.ravel(), np.repeat(x.groups, self.repeats))
            self._parts.append(
                (x.outer, x.log_means, x.log_laplace, self._outer_values(x.points[:, 0]))
            )
        self.outer, self.logs, self.log_laplace, self.values = map(
            np.concatenate, zip(*self._parts, strict=True)
        )
        self.weights, self.whole = smooth(self.logs), smooth(self.tally.log_weights)
        return self

    @property
    def weights_of_points(self) -> Array:
        """Each outer draw's smoothed weight, shared among its points."""
        shares = np.exp(self.tally.log_weights.reshape(-1, self.repeats) - self.logs[:, None])
        return (np.nan_to_num(shares) * self.weights.values[:, None]).ravel() / self.repeats

    @property
    def reliable(self) -> bool:
        return self.weights.usable and self.whole.ess >= self.weights.ess / 2

    @property
    def merit(self) -> float:
        return min(self.weights.efficiency, 2 * self.whole.efficiency) * (
            1.0 if self.reliable else 0.25
        )

    @property
    def log_mass(self) -> float:
        return float(np.logaddexp.reduce(self.logs) - np.log(self.logs.size))

    def integration_errors(self) -> Array:
        """For each outer scalar, the largest gap between its true CDF and that under Laplace's."""
        true, laplace = (softmax(x) for x in (self.logs, self.log_laplace))
        order = np.argsort(self.values, axis=0)
        gaps = np.abs((true - laplace)[order].cumsum(axis=0)).max(axis=0)
        gaps = np.sqrt(np.maximum(gaps**2 - np.sum((true - laplace) ** 2) / 2, 0))  # less the noise
        return np.where(np.ptp(self.values, axis=0) > 1e-13, gaps, 0.0)


def nested_evidence(
    fit: NestedFit,
    judged_cdfs: JudgedMarginals,
    outer_values: Callable[[Array], Array],
    rng: np.random.Generator,
    need: Callable[[Errors], Array] | None,
    tolerance: float,
) -> Evidence:
    """Adapt the outer proposal, then sample until any ``need`` is met or the budget spent."""
    sampler = NestedSampler.of(fit, rng)
    hierarchy, anchor = sampler.solver.hierarchy, sampler.solver.anchor
    first = np.flatnonzero(judged_cdfs.general | np.isin(judged_cdfs.coordinates, hierarchy.outer))

    def affordable(work: float, sampler: NestedSampler, repeats: int, least: int) -> int:
        return int(np.clip(work / sampler.work(repeats), least, MOST)) // GROUPS * GROUPS

    def started(sampler: NestedSampler, growth: int = 1) -> _Run:
        # Where the inner problem is dear, each solution serves more draws of the effects.
        worth = (
            x
            for x in (64, 32, 16, 8)
            if sampler.work(x) < 1.6 * sampler.work(2) and x * hierarchy.inner.size < 2**20
        )
        repeats = next(worth, 8 if sampler.lattice else 4) if sampler.work(4) > 3e5 else 4
        least = max(FEWEST, 16 * hierarchy.outer.size)
        count = min(affordable(FIRST_WORK, sampler, repeats, least), max(1024, least))
        run = _Run(sampler, GroupTally(judged_cdfs, first), outer_values, repeats)
        if count < 1024:
            run.control(rng)
        return run.extend(rng, growth * count)

    def refitted(run: _Run, growth: int) -> _Run:
        sampler = run.sampler
        if (
            sampler.lattice is None
            and not sampler.exact
            and run.whole.efficiency < 0.7 * run.weights.efficiency
        ):
            sampler = sampler.on_lattice(fit, rng)
        return started(sampler.refitted(run.outer, run.logs, rng), growth)

    run = earliest = started(sampler)
    refits = 0
    while True:
        weights, count = run.weights_of_points, run.logs.size
        errors = run.tally.errors(weights)
        work = _budget(errors, need(errors), tolerance) if need else REFINING_WORK
        budget = affordable(
            work if run.reliable else DECIDING_WORK,
            run.sampler,
            run.repeats,
            6 * FEWEST * (not run.reliable),
        )
        enough = budget < 1.3 * count
        poor = run.merit < (SAFE_EFFICIENCY * 2 if enough else GOOD_EFFICIENCY / (1 + refits))
        # A k-hat from few draws is mostly noise, and a fit to few is too: draw more of those first.
        informed = (
            enough
            or run.weights.ess > 12 * hierarchy.outer.size + 100
            or run.weights.efficiency < 0.1
        )
        if (
            poor
            and informed
            and refits < MAX_REFITS
            and np.isfinite(run.logs).sum() > 4 * hierarchy.outer.size + 20
        ):
            refits += 1
            with suppress(
                np.linalg.LinAlgError
            ):  # weights so far out that their moments are rounding
                new = refitted(run, 1 + (refits > 1))
                gain = new.log_mass - run.log_mass
                if gain > np.log(2) or (new.merit > run.merit and gain > -np.log(1.3)):
                    run = new
        elif enough or run.weights.efficiency < SAFE_EFFICIENCY / 4:
            break
        else:
            run.extend(rng, min(2 * count, budget - count))
    if run.reliable and not run.weights.reliable:
        errors = errors.doubted(run.weights.unseen / 2)
    safe = run.reliable and run.merit >= SAFE_EFFICIENCY
    return Evidence.of(
        run.tally,
        errors if run.reliable else untrusted(errors, run.weights.ess),
        weights,
        hierarchy.in_model(anchor.outer, anchor.effects),
        run.reliable,
        methods=np.full(len(errors.cdf), "nested"),
        khat=run.weights.khat,
        ess=run.weights.ess,
        draws=count,
        constant=from_weights(run.logs, run.tally.groups[:: run.repeats], run.reliable),
        corrector=partial(run.sampler.resample, run.log_mass, run.merit) if safe else None,
        far_share=float(run.weights.values @ is_far(run.sampler.proposal.reference, run.outer)),
        outer_draws=rng.choice(run.outer, OUTER_DRAWS, p=run.weights.values)
        if run.weights.ess > 50
        else None,
        outer=WeightedDraws(run.outer, 0 * run.logs, run.logs),
        refitted=run is not earliest,
        integration=run.integration_errors() if run.reliable else None,
    )


def tempered_evidence(
    run: Tempered,
    judged_cdfs: JudgedMarginals,
    rng: np.random.Generator,
    need: Callable[[Errors], Array],
) -> Evidence:
    """Keep the particles moving until ``need`` is met or the budget spent."""
    tally, done = GroupTally(judged_cdfs), 0
    for window in range(1, MAX_WINDOWS + 1):
        points, done = np.concatenate(run.snapshots[done:]), len(run.snapshots)
        tally.add(
            points, np.zeros(len(points)), np.arange(len(points)) % run.snapshots.shape[1] // 8
        )
        weights = np.full(tally.groups.size, 1 / tally.groups.size)
        errors = tally.errors(weights)
        precise = np.max(errors.cdf_error_mcse) < 0.01 or run.ess > 4000
        if window == MAX_WINDOWS or (precise and need(errors).max() < Need.DECIDING):
            break
        run = run.extended(rng)
    return Evidence.of(
        tally,
        errors,
        weights,
        points[0],
        True,
        methods=np.full(len(errors.cdf), "tempering"),
        khat=np.nan,
        ess=run.ess,
        draws=weights.size,
        constant=run.constant,
        corrector=run.resample,
        proposal=Proposal.around(run.mover.frame),
    )
