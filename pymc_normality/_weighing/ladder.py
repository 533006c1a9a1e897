"""Try the rungs in order, until one answers the question or the budget is spent."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from pymc_normality import _budget
from pymc_normality._core.density import Array
from pymc_normality._core.normal import AnyNormal
from pymc_normality._fitting import causes
from pymc_normality._fitting.approximation import Judged
from pymc_normality._fitting.fit import MAX_DENSE_NESTED, carry
from pymc_normality._fitting.unseen import improper_marginal, unseen_mass
from pymc_normality._hierarchy.fit import NestedFit
from pymc_normality._hierarchy.sampler import MAX_REACH
from pymc_normality._model.effects import is_centred
from pymc_normality._model.posterior import Posterior
from pymc_normality._modes.irregular import Cause
from pymc_normality._modes.mode import FEW_PARAMETERS
from pymc_normality._modes.search import Landscape
from pymc_normality._sampling.proposal import Proposal, first_proposal
from pymc_normality._sampling.psis import KHAT_LIMIT
from pymc_normality._sampling.tempering import temper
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
from pymc_normality._weighing.rungs import Flowing, Importance, Nested, Rung, Tempering

# A screen may take about a quarter of a first run of NUTS. That compiles for ten seconds, or more
# for a long graph, and then takes at least 30,000 gradients. A hierarchy doubles the time.
BASE_WORK, EVALUATIONS, PASSES, MAX_GRAPH_WORK = 1.6e9, 9000, 2000, 6e9
LOOKS = 4  # first looks of the first rung, for which there is room however dear they are
DRAWING = 12  # screens' budgets that may go into draws, once they are asked for
TRIAL = 1 / 3  # of what is left, for a rung that has yet to promise
OUTER_DRAWS = 1000
TRIES = 3  # at resampling one rung
ONE_MODE = 0.99  # the share of the mass with which moves that cannot cross to another mode are safe
EVEN = 0.3  # the efficiency of weights in which a tail with no end would show


def screening_work(posterior: Posterior) -> float:
    """The budget of one diagnosis."""
    density = posterior.density()
    graph = min(PASSES * density.overhead, MAX_GRAPH_WORK + 300 * density.overhead)
    return BASE_WORK * (1 + bool(posterior.effects)) + graph + EVALUATIONS * density.cost


@dataclass(frozen=True, eq=False)
class Weighed:
    """The best run, the searched density that it started from, and that density's coordinates.

    ``doubts`` are reasons to think that it missed mass, and ``remarks`` raise none. ``outer`` is
    the nested rung's run, whichever was best. ``missed`` holds the run's forerunners.
    """

    measured: Measured
    landscape: Landscape
    coordinates: Array
    doubts: list[str]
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
    def is_whole(self) -> bool:
        """Whether all the mass is accounted for."""
        return self.landscape.complete and not self.doubts

    @property
    def promises(self) -> bool:
        return self.is_whole and self.run.promises


def _usable_nested(judged: Judged) -> NestedFit | None:
    nested = judged.fit.nested
    return nested if nested and not nested.irregularity else None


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
    nested = _usable_nested(judged)
    if judged.normal is not None and (nested or _has_joint(judged)):
        return judged.normal, judged.fit.scale
    return (nested.normal, "unconstrained") if nested else None


def _nested(judged: Judged, best: Weighed | None, rng: np.random.Generator) -> Rung | None:
    return Nested.of(nested, rng) if (nested := _usable_nested(judged)) else None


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
        [*zip(landscape.shares, (x.normal for x in landscape.modes), strict=True)][1:],
    )


def _can_move(judged: Judged, best: Weighed) -> bool:
    """Moves along the gradient cross to no other mode, and can miss a centred funnel's neck."""
    several = best.remarks or (best.landscape.mode and best.landscape.shares[0] <= ONE_MODE)
    return not (several or is_centred(judged.fit.posterior.model, judged.fit.posterior.effects))


def _flowing(judged: Judged, best: Weighed | None, rng: np.random.Generator) -> Rung | None:
    if best is None or not isinstance(rung := best.run.rung, Importance):
        return None
    suits = rung.density.size >= MANY_PARAMETERS and _can_move(judged, best)
    return Flowing(rung.density, rung.bulk) if suits else None


def _tempering(judged: Judged, best: Weighed | None, rng: np.random.Generator) -> Rung | None:
    density = judged.fit.landscape.density
    if best is None or density.size > MAX_DENSE_NESTED or not _can_move(judged, best):
        return None
    rung = best.run.rung
    frame = rung.fit.normal.dense() if isinstance(rung, Nested) else rung.bulk
    return Tempering(particles) if (particles := temper(density, frame, rng)) else None


Begin = Callable[[Judged, Weighed | None, np.random.Generator], Rung | None]
LADDER: tuple[Begin, ...] = (_nested, _importance, _flowing, _tempering)


def _second_modes(posterior: Posterior, fit: NestedFit) -> tuple[list[str], list[str]]:
    """A doubt about effects with a second mode, or a remark if a lattice reaches them all."""
    if not (several := fit.second_modes > 0).any():
        return [], []
    alone = np.zeros(several.size, bool)
    if blocks := fit.blocks():
        alone[blocks.members] = blocks.sizes == 1
    covered = bool((alone & (fit.second_modes <= MAX_REACH))[several].all())
    names = [posterior.names[i] for i in fit.regular[0].hierarchy.inner[several]]
    sentences = [causes.second_modes_reason(names, covered)]
    return ([], sentences) if covered else (sentences, [])


def _examined(
    judged: Judged, pursuit: Pursuit, before: Weighed | None, tolerance: float
) -> Weighed:
    """A rung's best run, with whatever suggests that there is mass beyond its reach."""
    fit, posterior, run = judged.fit, judged.fit.posterior, pursuit.best.run
    landscape, coordinates = fit.landscape, np.arange(fit.landscape.density.size)
    doubts, remarks, outer = list[str](), list[str](), before.outer if before else None
    if isinstance(run.rung, Flowing | Tempering) and before:
        return replace(before, measured=pursuit.best, missed=pursuit.missed)
    if isinstance(run.rung, Nested):
        (solver, landscape, _), outer = run.rung.fit.regular, run
        coordinates, (doubts, remarks) = (
            solver.hierarchy.outer,
            _second_modes(posterior, run.rung.fit),
        )
    uneven = run.merit < EVEN or pursuit.refits > 0
    unseen = unseen_mass(
        posterior, landscape, coordinates, tolerance, funnels=outer is not run, uneven=uneven
    )
    if run.is_lost and not unseen:
        unseen = [
            causes.far_mass_reason(posterior.traits.of(coordinates), landscape.density.concave)
        ]
    doubts = unseen + doubts + improper_marginal(fit)
    return Weighed(pursuit.best, landscape, coordinates, doubts, remarks, pursuit.missed, outer)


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


def weigh(
    judged: Judged, question: Question | None, tolerance: float, rng: np.random.Generator
) -> Weighed | None:
    """The best answer that the budget allows; None if no rung applies, or time ran out first.

    With no question, only a promise of draws is sought.
    """
    best: Weighed | None = None
    pursuit: Pursuit | None = None
    with _within(screening_work(judged.fit.posterior)) as budget:
        for begin in LADDER:
            if best and (not best.is_whole or not best.measured.lacks_draws or budget.left <= 0):
                break
            new, before = None, budget.spent
            with suppress(_budget.OutOfTime):
                if (rung := begin(judged, best, rng)) is None:
                    continue
                if best is None:
                    _budget.allow(budget.spent + LOOKS * rung.first * rung.cost)
                elif rung.first * rung.cost > max(budget.left, budget.spent - before):
                    continue  # unless most of its price has been paid in setting it up
                new = Pursuit(rung, question, rng, Missed())
                new.go(TRIAL)  # if it fails, there is something left for the next
            if new is None:
                break
            found = _examined(judged, new, best, tolerance)
            if (
                not best
                or found.doubts
                or (found.run.beats(best.run) and not _contradicts(best.measured, found.measured))
            ):
                best, pursuit = found, new
        if best and pursuit and best.is_whole and best.measured.lacks_draws and budget.left > 0:
            with suppress(_budget.OutOfTime):
                pursuit.go()
            best = _examined(judged, pursuit, best, tolerance)
    return best


def corrected(
    judged: Judged, weighed: Weighed, rng: np.random.Generator, order: Order
) -> Resampled | None:
    """Unweighted draws from the screen's best rung once it promises them, or else by tempering."""
    work = DRAWING * screening_work(judged.fit.posterior)
    with _budget.spending(_budget.Budget(work)), np.errstate(all="ignore"):
        run, missed, better, good = weighed.run, copy(weighed.missed), None, None
        for tries in range(TRIES):
            if tries or not run.promises or run.merit < EVEN / 2:
                pursued = Pursuit(better or run.rung, None, rng, missed).go(TRIAL).run
                run = pursued if tries or pursued.promises else run
            if not run.promises or weighed.run.has_more_mass(run):
                break
            found, run = resample(run, rng, order)
            if found and missed.share(run) <= MAX_MISSED:
                good = found
                # A high k-hat is harmless here, but worth a cheap refit, since it alarms readers.
                if not (run.khat > KHAT_LIMIT and len(run.draws) * run.cost < REFIT_WORK * 5):
                    break
            missed.note(run)
            with suppress(np.linalg.LinAlgError):
                better = run.rung.improved(run.kept, rng)
        # After a broken promise, NUTS is likely to be quicker than tempering.
        if good or weighed.promises or (rung := _tempering(judged, weighed, rng)) is None:
            return good
        run = Run(rung, rng)
        return None if weighed.run.has_more_mass(run) else resample(run, rng, order)[0]
