"""Draw from a posterior by NUTS, about each of its peaks and in coordinates fitted to that peak."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import zip_longest
from typing import TypeVar

import numpy as np

from pymc_normality._core import budget
from pymc_normality._core.chains import ESS_PER_CHAIN
from pymc_normality._core.checks import objections
from pymc_normality._core.density import Array
from pymc_normality._core.draws import Draws
from pymc_normality._core.progress import stage
from pymc_normality._core.sample_options import SampleOptions
from pymc_normality._importance.proposals.mixture import first_proposal
from pymc_normality._importance.stopping import StoppingRule
from pymc_normality._importance.weighted_draws import HEAVIEST, weighted_draws
from pymc_normality._laplace.approximation import Approximation
from pymc_normality._laplace.fit import Fit
from pymc_normality._laplace.new_modes import MAX_MODE_ROUNDS, new_peaks_from, with_peaks
from pymc_normality._nuts import diagnostics
from pymc_normality._nuts.modes import (
    UNDIVIDED,
    PosteriorParts,
    bridge_shares,
    partition_posterior,
    pool_runs,
)
from pymc_normality._nuts.run import NutsRun
from pymc_normality._nuts.runner import Runner
from pymc_normality._nuts.trials import Trials
from pymc_normality._nuts.work import first_run_work
from pymc_normality._optimize.mode_search import ModeSearch

MIXING_RULE = StoppingRule((4 * ESS_PER_CHAIN) ** -0.5)  # the effective size asked of four chains
MIN_DRAWS_PER_MODE = 200  # in each chain, since the mode's mass is estimated from them
SHARE_MARGIN = 1.2  # times the draws that a mode's share calls for, as that share may be out
# Weighted draws look for further modes first, since a chain passes a narrow mode by where a weight
# shows it. They are as many as stand behind corrected draws, unless that is too much work.
MIN_SEARCH_DRAWS = 128
MAX_SEARCH_DRAWS = 8192
SEARCH_WORK = 5e8  # half a second
# Outlying draws are looked for among so many, of which some are in a mode with 1% of the mass.
INSPECTED_DRAWS = 400
# Shares of the work of a first run of nutpie: for ascents from such draws, and for a new peak once
# one is known to be there.
ASCENT_SHARE = 0.06
NEW_PEAK_SHARE = 0.25
SEARCH_TIME = 0.2  # for either, as a share of the time that is left
UNEXAMINED_PEAK = (
    "There is a further peak, whose mass the draws may lack, since it took too long to examine. "
    "Run pmn.diagnose to learn of it, and pass that report to pmn.sample."
)

T = TypeVar("T")


def sample_by_nuts(
    approximation: Approximation, options: SampleOptions, rng: np.random.Generator
) -> tuple[Draws, Approximation]:
    """Draw by NUTS, whatever the posterior is like.

    Weighted draws look for further modes beforehand, and the chains do so afterwards. If the chains
    lead to a new mode, the sampling is repeated, up to ``MAX_MODE_ROUNDS`` times in all.

    Returns
    -------
    draws : Draws
        With the sampler's statistics, and the reasons not to trust the draws. There are fewer than
        were asked for if the time ran out.
    approximation : Approximation
        The one that was given, or a new one if it has gained a mode.

    Raises
    ------
    OutOfTime
        If the time runs out before there are any draws.
    """
    stage("Choosing coordinates for NUTS", None)
    search = _FurtherModes(approximation, rng)
    for _ in range(MAX_MODE_ROUNDS):
        if not search.gains_from(lambda fit: _starts_from_weighted_draws(fit, rng)):
            break

    drawn = None
    for rounds_left in reversed(range(MAX_MODE_ROUNDS)):
        try:
            partition = search.partition(complete=rounds_left > 0)
            drawn = _sample(search.approximation, partition, options, rng)
        except budget.OutOfTime:
            if drawn is None:
                raise
            search.has_unexamined_peak = True
            break
        if not (rounds_left and partition.normals):
            break
        if not search.gains_from(partial(_starts_from_chains, chains=drawn.points)):
            break
    assert drawn is not None
    warnings = [*drawn.warnings, *[UNEXAMINED_PEAK][: search.has_unexamined_peak]]
    attrs = drawn.attrs | {"modes_searched": int(search.is_finished)}
    return replace(drawn, attrs=attrs, warnings=warnings), search.approximation


class _FurtherModes:
    """The search for modes that the screen missed, within a share of the work of NUTS itself.

    Attributes
    ----------
    approximation : Approximation
        With the modes that have been found so far.
    is_finished : bool
        False if the screen's search or a step of this one was interrupted.
    has_unexamined_peak : bool
        Whether a new peak was met, but could not be given its share of the draws.
    """

    def __init__(self, approximation: Approximation, rng: np.random.Generator) -> None:
        self.approximation = approximation
        self.is_finished = not approximation.is_unfinished
        self.has_unexamined_peak = False
        self._rng = rng
        self._nutpie_work = first_run_work(approximation.fit.posterior)

    def _within(self, share: float, step: Callable[[], T]) -> T | None:
        """The result of a step, or None if it would take more than this share of nutpie's work."""
        ceiling = share * self._nutpie_work
        with suppress(budget.OutOfTime), budget.portion(ceiling=ceiling, time_share=SEARCH_TIME):
            return step()
        self.is_finished = False
        return None

    def partition(self, complete: bool) -> PosteriorParts:
        """``partition_posterior`` for the modes so far, or no partition if that takes too long."""
        fit = self.approximation.fit
        if self.approximation.is_unfinished:
            return UNDIVIDED
        return self._within(NEW_PEAK_SHARE, lambda: partition_posterior(fit, complete)) or UNDIVIDED

    def gains_from(self, starts: Callable[[Fit], Array]) -> bool:
        """Ascend from a fit's starts, add any new mode, and return whether there was one."""
        fit = self.approximation.fit

        def ascend() -> Array:
            if not fit.search_with_mass[0].may_gain_peaks:
                return np.empty(0)
            return new_peaks_from(fit, starts(fit))

        peaks = self._within(ASCENT_SHARE, ascend) if self.is_finished else None
        if peaks is None or not peaks.size:
            return False
        extended = self._within(
            NEW_PEAK_SHARE, lambda: with_peaks(self.approximation, peaks, self._rng)
        )
        self.has_unexamined_peak = not self.is_finished
        self.approximation = extended or self.approximation
        return extended is not None


def _sample(
    approximation: Approximation,
    partition: PosteriorParts,
    options: SampleOptions,
    rng: np.random.Generator,
) -> Draws:
    """Sample each part of the posterior, in the coordinates that suit it."""
    fit = approximation.fit
    posterior = fit.posterior
    # With no peak to start from, tails cannot be followed. Chains that go down one do not mix.
    checks = [] if approximation.is_unfinished else [fit.propriety.check, partition.check]
    runners = [
        Runner(posterior, Trials(posterior, part, options, rng).best(normal), options, rng)
        for part, normal in zip_longest(partition.parts, partition.normals)
    ]
    if len(runners) > 1:
        run, run_warnings = _sample_several_modes(partition, runners, options.draws, rng)
    else:
        run, run_warnings = _sample_one_mode(runners[0], options.draws)
    attrs = {
        "method": "nuts",
        "nuts_sampler": runners[0].sampler,
        "coordinates": "model" if runners[0].transformed.is_as_written else "fitted",
        "compiled": int(any(runner.compiled for runner in runners)),
        "modes": len(runners),
    }
    warnings = objections(checks)
    warnings += diagnostics.second_mode_warnings(fit, run)
    warnings += run_warnings
    warnings += diagnostics.discontinuity_warnings(fit, run)
    worded = list(map(posterior.graphs.client.in_users_names, warnings))
    return Draws(run.points, attrs, stats=run.stats, warnings=worded)


def _sample_one_mode(runner: Runner, draws: int) -> tuple[NutsRun, list[str]]:
    """A run with so many draws in each chain, and the warnings about it.

    Chains that diverge are run again with shorter steps, and those that mix slowly go on and are
    thinned, provided that this is worth the work.
    """

    def reviewed() -> tuple[NutsRun, list[str]]:
        run = runner.draws(draws)
        with budget.spending(budget.Budget()):
            return run, diagnostics.run_warnings(runner.posterior, run)

    runner.start(draws)
    run, warnings = reviewed()
    with suppress(budget.OutOfTime):
        if runner.retry(draws, diagnostics.work_to_cure_divergences(run)):
            run, warnings = reviewed()
        most = draws + runner.affordable_draws(diagnostics.work_to_cure_mixing(run))
        rule = replace(MIXING_RULE, most=most)
        while diagnostics.mixes_badly(warnings, run) and not budget.current().timed_out:
            error = diagnostics.largest_error(runner.draws())
            decision = rule.decide(runner.length, error, must_double=True)
            if decision.escalate:
                break
            runner.extend(int(decision.draws))
            run, warnings = reviewed()
    return run, warnings


def _sample_several_modes(
    partition: PosteriorParts, runners: list[Runner], draws: int, rng: np.random.Generator
) -> tuple[NutsRun, list[str]]:
    """Sample each part, estimate the parts' shares, and pool the draws, as ``modes`` describes.

    If the time runs out, the draws are fewer, so that each part still has its share.
    """
    for done, (runner, share) in enumerate(zip(runners, partition.laplace_shares, strict=True)):
        count = max(int(draws * min(SHARE_MARGIN * share, 1)), MIN_DRAWS_PER_MODE)
        with budget.portion(time_share=1 / (len(runners) - done)):
            runner.start(count)
            with suppress(budget.OutOfTime):
                runner.retry(count, diagnostics.work_to_cure_divergences(runner.run))

    with budget.spending(budget.Budget()):
        shares, check = bridge_shares(partition, runners, rng)
    # Laplace's share may have been too small, and no draw is to be used twice.
    for runner, share in zip(runners, shares, strict=True):
        shortfall = int(np.ceil(share * draws)) - runner.length
        if shortfall > 0 and not budget.current().timed_out:
            with suppress(budget.OutOfTime):
                runner.extend(shortfall)
    lengths = np.array([runner.length for runner in runners])
    draws = int(min(draws, *(lengths / shares)))

    run, part_of_draw = pool_runs([runner.draws() for runner in runners], shares, draws, rng)
    warnings = objections([check])
    with budget.spending(budget.Budget()):
        warnings += diagnostics.run_warnings(runners[0].posterior, run, part_of_draw)
    return run, warnings


def _outlying(mode_search: ModeSearch, points: Array) -> Array:
    """The few of the points ``(points, size)`` that lie furthest from their nearest peak."""
    distances = [
        np.abs((points - peak.point) / peak.normal.sd).max(axis=1) for peak in mode_search.peaks
    ]
    return points[np.argsort(-np.min(distances, axis=0))[:HEAVIEST]]


def _starts_from_weighted_draws(fit: Fit, rng: np.random.Generator) -> Array:
    """Starts ``(starts, coordinates)`` for new modes: the heavy and the outlying weighted draws.

    The coordinates are those of ``fit.search_with_mass``. The outlying draws are needed because a
    mode that the proposal happens to cover has no heavy draws, but must have chains all the same.
    """
    mode_search, _ = fit.search_with_mass
    density = mode_search.density
    affordable = SEARCH_WORK / (density.cost + density.size**2 / 8)
    count = int(np.clip(affordable, MIN_SEARCH_DRAWS, MAX_SEARCH_DRAWS))
    draws = weighted_draws(density, first_proposal(mode_search, rng), rng, count)
    resampled = rng.choice(
        draws.points, INSPECTED_DRAWS, p=draws.truncated_weights(MIN_SEARCH_DRAWS // 4)
    )
    heavy = draws.heavy_among(draws)
    return np.vstack([heavy, _outlying(mode_search, np.unique(resampled, axis=0))])


def _starts_from_chains(fit: Fit, chains: Array) -> Array:
    """Starts ``(starts, coordinates)`` for new modes: the chains' ends, and their outlying draws.

    ``chains`` has the shape ``(chains, draws, size)``. The coordinates are those of
    ``fit.search_with_mass``.
    """
    mode_search, coordinates = fit.search_with_mass
    points = chains[..., coordinates]
    stride = max(points[..., 0].size // INSPECTED_DRAWS, 1)
    inspected = points[:, ::stride].reshape(-1, coordinates.size)
    return np.vstack([points[:, -1], _outlying(mode_search, inspected)])
