"""Try the rungs in order, until one answers the question or the budget is spent."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from pymc_normality import _budget
from pymc_normality._core.checks import PASSED, Check, failed, objections
from pymc_normality._core.density import Array
from pymc_normality._core.normal import AnyNormal
from pymc_normality._fitting import causes
from pymc_normality._fitting.approximation import Judged
from pymc_normality._fitting.fit import carry
from pymc_normality._fitting.further_modes import ROUNDS, with_modes_from
from pymc_normality._fitting.unseen import check_funnels, check_plateaus, check_scanned
from pymc_normality._hierarchy.fit import NestedFit
from pymc_normality._hierarchy.sampler import MAX_REACH
from pymc_normality._model.effects import is_centred
from pymc_normality._model.posterior import Posterior
from pymc_normality._modes.irregular import Cause
from pymc_normality._modes.landscape import Landscape
from pymc_normality._modes.mode import FEW_PARAMETERS
from pymc_normality._sampling.proposal import Proposal, first_proposal
from pymc_normality._sampling.psis import KHAT_LIMIT
from pymc_normality._weighing.missed import Missed
from pymc_normality._weighing.pursuit import (
    MANY_PARAMETERS,
    REFIT_WORK,
    Measured,
    Pursuit,
    Question,
)
from pymc_normality._weighing.resampling import Order, Resampled, resample
from pymc_normality._weighing.run import MAX_MISSED, Run
from pymc_normality._weighing.rungs import Flowing, Importance, Nested, Rung

# A screen may take about a quarter of a first run of NUTS. That compiles for ten seconds, or more
# for a long graph, and then takes at least 30,000 gradients. A hierarchy doubles the time.
BASE_WORK, EVALUATIONS, PASSES, MAX_GRAPH_WORK = 1.6e9, 9000, 2000, 6e9
LOOKS = 4  # first looks of the first rung, for which there is room however dear they are
DRAWING = 12  # screens' budgets that may go into draws, once they are asked for
TRIAL = 1 / 3  # of what is left, for a rung that has yet to promise
OUTER_DRAWS = 1000
TRIES = 3  # at resampling one rung
ONE_MODE = 0.99  # the share of the mass with which moves that cannot cross to another mode are safe
EVEN = 0.15  # the efficiency of weights below which a refit is tried before they are resampled


def screening_work(posterior: Posterior) -> float:
    """The budget of one diagnosis."""
    density = posterior.density()
    graph = min(PASSES * density.overhead, MAX_GRAPH_WORK + 300 * density.overhead)
    return BASE_WORK * (1 + bool(posterior.effects)) + graph + EVALUATIONS * density.cost


@dataclass(frozen=True, eq=False)
class Weighed:
    """The best run, the searched density that it started from, and that density's coordinates.

    ``checks`` are whether it missed mass, and ``remarks`` raise no doubt. ``outer`` is
    the nested rung's run, whichever was best. ``missed`` holds the run's forerunners.
    """

    measured: Measured
    landscape: Landscape
    coordinates: Array
    checks: list[Check]
    remarks: list[str]
    missed: Missed
    outer: Run | None = None

    @property
    def run(self) -> Run:
        return self.measured.run

    @property
    def inside(self) -> Array:
        """A whole point in the support."""
        if self.outer is None:
            return self.run.rung.bulk.mean
        return cast(Nested, self.outer.rung).fit.normal.mean

    @cached_property
    def outer_draws(self) -> Array | None:
        """Some unweighted draws of a hierarchy's outer parameters, always the same."""
        if self.outer is None or (kept := self.outer.kept).weights.ess <= 50:
            return None
        return np.random.default_rng(0).choice(kept.points, OUTER_DRAWS, p=kept.weights.values)

    @property
    def doubts(self) -> list[str]:
        """The sentences of the checks that failed or were not run."""
        return objections(self.checks)

    @property
    def is_whole(self) -> bool:
        """Whether all the mass is accounted for."""
        return self.landscape.has_all_peaks and not self.doubts

    @property
    def promises(self) -> bool:
        return self.is_whole and self.run.promises


def _has_joint(judged: Judged) -> bool:
    """Whether the joint density can be sampled from a normal. A given one needs no Hessian."""
    fit, truth = judged.fit, judged.fit.landscape.irregularity
    if fit.structured:
        return False
    if judged.source != "given" or truth is None:
        return judged.source == "given" or not (fit.irregularity or truth)
    bare = not fit.posterior.transformed[truth.coordinates].any()
    return truth.cause in (Cause.KINK, Cause.JUMP) or (truth.cause == Cause.BOUNDARY and bare)


def measuring_normal(judged: Judged) -> tuple[AnyNormal, str] | None:
    """The normal against which draws are binned, and its scale; None if no rung applies."""
    nested = judged.fit.usable_nested
    if judged.normal is not None and (nested or _has_joint(judged)):
        return judged.normal, judged.fit.scale
    return (nested.normal, "unconstrained") if nested else None


def _nested(judged: Judged, best: Weighed | None, rng: np.random.Generator) -> Rung | None:
    return Nested.of(nested, rng) if (nested := judged.fit.usable_nested) else None


def _importance(judged: Judged, best: Weighed | None, rng: np.random.Generator) -> Rung | None:
    fit, landscape = judged.fit, judged.fit.landscape
    if not _has_joint(judged):
        return None
    if landscape.mode is None:
        normal = carry(fit.posterior, judged.require_normal().dense(), fit.scale, "unconstrained")
        return Importance(landscape.density, Proposal.around(normal))
    few = 1 < landscape.density.size <= FEW_PARAMETERS
    return Importance(
        landscape.density,
        first_proposal(landscape, rng),
        partial(first_proposal, landscape, ridges=True) if few else None,
        [*zip(landscape.shares, (x.normal for x in landscape.peaks), strict=True)][1:],
    )


def _can_move(judged: Judged, best: Weighed) -> bool:
    """Moves along the gradient cross to no other mode, and can miss a centred funnel's neck."""
    landscape = best.landscape
    several = best.remarks or landscape.plateaus or landscape.shares.max(initial=0) <= ONE_MODE
    return not (several or is_centred(judged.fit.posterior.model, judged.fit.posterior.effects))


def _flowing(judged: Judged, best: Weighed | None, rng: np.random.Generator) -> Rung | None:
    if best is None or not isinstance(rung := best.run.rung, Importance):
        return None
    suits = rung.density.size >= MANY_PARAMETERS and _can_move(judged, best)
    return Flowing(rung.density, rung.bulk) if suits else None


Begin = Callable[[Judged, Weighed | None, np.random.Generator], Rung | None]
LADDER: tuple[Begin, ...] = (_nested, _importance, _flowing)


def _second_modes(posterior: Posterior, fit: NestedFit) -> tuple[Check, list[str]]:
    """Whether the draws reach every effect's second mode, and a remark if there are such."""
    inner = fit.regular[0].hierarchy.inner
    if fit.unscanned.size:
        return causes.unscanned_effects(posterior.traits.of(fit.unscanned).names), []
    if not (several := fit.second_modes > 0).any():
        return PASSED, []
    alone = np.zeros(several.size, bool)
    if blocks := fit.blocks():
        alone[blocks.members] = blocks.sizes == 1
    covered = bool((alone & (fit.second_modes <= MAX_REACH))[several].all())
    names = [posterior.names[i] for i in inner[several]]
    sentence = causes.second_modes_reason(names, covered)
    return (PASSED, [sentence]) if covered else (failed(sentence), [])


def _examined(
    judged: Judged, pursuit: Pursuit, before: Weighed | None, tolerance: float
) -> Weighed:
    """A rung's best run, with the checks that there is no mass beyond its reach."""
    fit, run = judged.fit, pursuit.best.run
    if isinstance(run.rung, Flowing) and before:
        return replace(before, measured=pursuit.best, missed=pursuit.missed)
    landscape, coordinates = fit.searched
    effects, remarks, outer = PASSED, list[str](), before.outer if before else None
    if isinstance(run.rung, Nested):
        (landscape, coordinates), outer = run.rung.fit.searched, run
        effects, remarks = _second_modes(fit.posterior, run.rung.fit)
    traits = fit.posterior.traits.of(coordinates)
    checks = [
        fit.propriety.check,
        check_plateaus(landscape, traits),
        check_scanned(landscape, traits),
    ]
    if outer is not run:  # nested draws do go down a funnel
        checks += check_funnels(landscape, traits, tolerance / 5)
    if run.is_lost and not objections(checks):
        checks.append(failed(causes.far_mass_reason(traits, landscape.density.concave)))
    checks.append(effects)
    return Weighed(pursuit.best, landscape, coordinates, checks, remarks, pursuit.missed, outer)


def _with_modes_met(judged: Judged, runs: Iterable[Run], rng: np.random.Generator) -> Judged | None:
    """The fit with any new mode that is uphill of these runs' heaviest draws."""
    return with_modes_from(
        judged, np.vstack([run.heavy_points for run in dict.fromkeys(runs)]), rng
    )


def _contradicts(earlier: Measured, later: Measured) -> bool:
    """Whether weights that are good enough to bear witness give other marginals."""
    if (ess := earlier.run.weights.ess) < 100 or earlier.question is None:
        return False
    gap = np.abs(earlier.estimates[0].cdf - later.estimates[0].cdf).max()
    return bool(gap > 0.03 + 2.5 / np.sqrt(min(ess, later.run.weights.ess)))


@contextmanager
def _within(work: float) -> Iterator[_budget.Budget]:
    """The budget of the call that is under way, or else a new one."""
    current = _budget.current()
    with _budget.spending(_budget.Budget(work) if current.limit == np.inf else current) as budget:
        yield budget


def _weighed(
    judged: Judged, question: Question | None, tolerance: float, rng: np.random.Generator
) -> tuple[Weighed | None, Judged | None]:
    """The best answer that the budget allows, and the fit with a new mode if the draws met one."""
    best: Weighed | None = None
    pursuit: Pursuit | None = None
    budget = _budget.current()
    for begin in LADDER:
        if best and (not best.is_whole or not best.measured.lacks_draws or budget.left <= 0):
            break
        new, further = None, None
        with suppress(_budget.OutOfTime):
            if (rung := begin(judged, best, rng)) is None:
                continue
            if best is None:
                _budget.allow(budget.spent + LOOKS * rung.first * rung.cost)
            elif rung.first * rung.cost > budget.left:
                continue
            new = Pursuit(rung, question, rng, Missed())
            new.go(TRIAL)  # if it fails, there is something left for the next
            further = _with_modes_met(judged, [*new.missed.runs[:1], new.best.run], rng)
        if new is None:
            break
        found = _examined(judged, new, best, tolerance)
        if further:
            return found, further
        if (
            not best
            or found.doubts
            or (found.run.beats(best.run) and not _contradicts(best.measured, found.measured))
        ):
            best, pursuit = found, new
    further = None
    if best and pursuit and best.is_whole and best.measured.lacks_draws and budget.left > 0:
        with suppress(_budget.OutOfTime):
            further = _with_modes_met(judged, [pursuit.go().run], rng)
        best = _examined(judged, pursuit, best, tolerance)
    return best, further


def weigh(
    judged: Judged,
    ask: Callable[[Judged], Question | None],
    tolerance: float,
    rng: np.random.Generator,
) -> tuple[Judged, Weighed | None]:
    """Reach the true posterior, and begin again whenever the draws meet a new mode.

    ``ask`` gives the question about a fit; with none, only a promise of draws is sought. Returns
    the last fit and its answer, which is None if no rung applies or time ran out first.
    """
    work = screening_work(judged.fit.posterior)
    with _within(work) as budget:
        for left in reversed(range(ROUNDS)):
            weighed, further = _weighed(judged, ask(judged), tolerance, rng)
            if weighed is None or further is None:
                break
            if left:
                judged = further
                _budget.allow(budget.spent + work)
    # The climbs from the heaviest draws come last, so the clock never leaves time for them.
    if weighed and (further or (budget.timed_out and weighed.landscape.may_gain_peaks)):
        weighed = replace(weighed, checks=[*weighed.checks, causes.UNFINISHED])
    return judged, weighed


def corrected(
    judged: Judged, weighed: Weighed, rng: np.random.Generator, order: Order
) -> Resampled | Judged | None:
    """Unweighted draws from the screen's best rung, once it promises them.

    If the weighted draws behind them meet a new mode, the fit with that mode is returned instead.
    """
    work = DRAWING * screening_work(judged.fit.posterior)
    with _budget.spending(_budget.Budget(work)), np.errstate(all="ignore"):
        run, missed, better, good = weighed.run, copy(weighed.missed), None, None
        for tries in range(TRIES):
            if tries or not run.promises or run.merit < EVEN:
                pursued = Pursuit(better or run.rung, None, rng, missed).go(TRIAL).run
                run = pursued if tries or pursued.promises else run
            if not run.promises or weighed.run.has_more_mass(run):
                break
            found, run = resample(run, rng, order)
            if further := _with_modes_met(judged, [run], rng):
                return further
            if found and missed.share(run) <= MAX_MISSED:
                good = found
                # A high k-hat is harmless here, but worth a cheap refit, since it alarms readers.
                if not (run.khat > KHAT_LIMIT and len(run.draws) * run.cost < REFIT_WORK * 5):
                    break
            missed.note(run)
            with suppress(np.linalg.LinAlgError):
                better = run.rung.improved(run.kept, rng)
        return good
