"""Draw from a posterior by NUTS, about each of its peaks and in coordinates fitted to that peak."""

from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from pymc_normality._core import budget
from pymc_normality._core.chains import ESS_PER_CHAIN, MIN_DRAWS
from pymc_normality._core.checks import objections
from pymc_normality._core.density import Array
from pymc_normality._core.draws import Draws
from pymc_normality._core.progress import stage
from pymc_normality._core.sample_options import SampleOptions
from pymc_normality._importance.stopping import StoppingRule
from pymc_normality._laplace.approximation import Approximation
from pymc_normality._laplace.new_modes import MAX_MODE_ROUNDS
from pymc_normality._nuts import diagnostics
from pymc_normality._nuts.ensemble import Ensemble
from pymc_normality._nuts.further_modes import UNEXAMINED_PEAK, FurtherModes
from pymc_normality._nuts.modes import (
    PosteriorParts,
    bridge_shares,
    pool_runs,
)
from pymc_normality._nuts.run import NutsRun
from pymc_normality._nuts.runner import Runner
from pymc_normality._nuts.trials import Trials
from pymc_normality._nuts.work import first_run_work

MIXING_RULE = StoppingRule((4 * ESS_PER_CHAIN) ** -0.5)  # the effective size asked of four chains
MIN_DRAWS_PER_MODE = 200  # in each chain, since the mode's mass is estimated from them
SHARE_MARGIN = 1.2  # times the draws that a mode's share calls for, as that share may be out
# A first trial serves as a pilot if its chains agree so well that it has this effective size, and
# if no more of its transitions than this share diverged.
MIN_PILOT_ESS = 12
MAX_PILOT_DIVERGENCES = 0.05


@dataclass(frozen=True, eq=False)
class Pilot:
    """Rough ``points`` of the whole posterior, of shape ``(draws, size)``, and their ``ess``."""

    points: Array
    ess: float


class NutsSampler:
    """Draws by NUTS, whatever the posterior is like.

    Creating it looks for further modes by weighted draws. The chains do so again afterwards, and if
    they lead to a new mode the sampling is repeated, up to ``MAX_MODE_ROUNDS`` times in all.

    Its methods raise ``OutOfTime`` if the time runs out before there are any draws.
    """

    def __init__(
        self, approximation: Approximation, options: SampleOptions, rng: np.random.Generator
    ) -> None:
        stage("Choosing coordinates for NUTS", None)
        self._options = options
        self._rng = rng
        self._search = FurtherModes(approximation, rng)
        for _ in range(MAX_MODE_ROUNDS):
            if not self._search.gains_from_weights():
                break
        self._begin_trials(complete=True)

    @property
    def approximation(self) -> Approximation:
        """The one that was given, or a new one if it has gained a mode."""
        return self._search.approximation

    @property
    def has_searched(self) -> bool:
        """Whether the search for modes has run to its end."""
        return self._search.is_finished

    def _begin_trials(self, complete: bool) -> None:
        """Divide the posterior among its modes, and run the first trial in each part."""
        posterior = self.approximation.fit.posterior
        self._partition = self._search.partition(complete)
        self._trials: list[tuple[Trials, Ensemble]] = []
        for part, normal in zip_longest(self._partition.parts, self._partition.normals):
            trials = Trials(posterior, part, self._options, self._rng)
            self._trials.append((trials, trials.first(normal)))

    def _doubts(self) -> list[str]:
        """The reasons why draws about the known modes may lack some of the mass."""
        doubts = [UNEXAMINED_PEAK] if self._search.has_unexamined_peak else []
        # With no peak to start from, tails cannot be followed. Chains that go down one do not mix.
        if self.approximation.is_unfinished:
            return doubts
        return objections([self.approximation.fit.propriety.check, self._partition.check]) + doubts

    def pilot(self) -> Pilot | None:
        """The draws of the first trial, if its chains agree and nothing suggests other mass."""
        if len(self._trials) > 1 or self._doubts():
            return None
        [(_, ensemble)] = self._trials
        window = ensemble.windows[-1]
        points = ensemble.latest_points
        ess = len(points) / window.autocorrelation_time
        is_sound = ess >= MIN_PILOT_ESS and window.divergent_share <= MAX_PILOT_DIVERGENCES
        return Pilot(points, ess) if is_sound else None

    def draws(self) -> Draws:
        """The draws, with the sampler's statistics and the reasons not to trust them.

        There are fewer than were asked for if the time ran out.
        """
        drawn = self._sample()
        for rounds_left in reversed(range(MAX_MODE_ROUNDS - 1)):
            if not (self._partition.normals and self._search.gains_from_chains(drawn.points)):
                break
            try:
                self._begin_trials(complete=rounds_left > 0)
                drawn = self._sample()
            except budget.OutOfTime:
                self._search.has_unexamined_peak = True
                break
        with budget.uninterrupted():  # the draws are not to be lost to the clock now
            warnings = [*self._doubts(), *drawn.warnings]
        client = self.approximation.fit.posterior.graphs.client
        return replace(drawn, warnings=list(map(client.in_users_names, warnings)))

    def _sample(self) -> Draws:
        """Sample each part of the posterior, in the coordinates that suit it."""
        fit = self.approximation.fit
        options = self._options
        runners = [
            Runner(fit.posterior, trials.best(first), options, self._rng)
            for trials, first in self._trials
        ]
        if len(runners) > 1:
            run, warnings = _sample_modes(self._partition, runners, options.draws, self._rng)
        else:
            run, warnings = _sample_one_mode(runners[0], options.draws)
        attrs = {
            "method": "nuts",
            "nuts_sampler": runners[0].sampler,
            "coordinates": "model" if runners[0].transformed.is_as_written else "fitted",
            "compiled": int(any(runner.compiled for runner in runners)),
            "modes": len(runners),
        }
        warnings = diagnostics.second_mode_warnings(fit, run) + warnings
        warnings += diagnostics.discontinuity_warnings(fit, run)
        return Draws(run.points, attrs, stats=run.stats, warnings=warnings)


def _sample_one_mode(runner: Runner, draws: int) -> tuple[NutsRun, list[str]]:
    """A run with so many draws in each chain, and the warnings about it.

    Chains that diverge are run again with shorter steps, and those that mix slowly go on and are
    thinned, provided that this is worth the work.
    """

    def reviewed() -> tuple[NutsRun, list[str]]:
        run = runner.draws(draws)
        with budget.uninterrupted():
            warnings = diagnostics.run_warnings(runner.posterior, run)
        if runner.began_cold and runner.run.has_drifted:
            warnings.append("The chains were still drifting from their starts. Raise tune.")
        return run, warnings

    nutpie_work = first_run_work(runner.posterior)
    runner.start(draws)
    run, warnings = reviewed()
    with suppress(budget.OutOfTime):
        if runner.retry(draws, nutpie_work * diagnostics.worth_of_shorter_steps(run, warnings)):
            run, warnings = reviewed()
        most = draws + runner.affordable_draws(nutpie_work * diagnostics.worth_of_more_draws(run))
        rule = replace(MIXING_RULE, most=most)
        while diagnostics.mixes_badly(warnings, run) and most > runner.length >= MIN_DRAWS:
            if budget.current().timed_out:
                break
            error = diagnostics.largest_error(runner.draws())
            decision = rule.decide(runner.length, error, must_double=True)
            if decision.escalate:
                break
            runner.extend(int(decision.draws))
            run, warnings = reviewed()
    return run, warnings


def _sample_modes(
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
                worth = diagnostics.worth_of_shorter_steps(runner.run, [])
                runner.retry(count, worth * first_run_work(runner.posterior))

    with budget.uninterrupted():
        shares, check = bridge_shares(partition, runners, rng)
    # Laplace's share may have been too small, and no draw is to be used twice.
    for runner, share in zip(runners, shares, strict=True):
        shortfall = int(np.ceil(share * draws)) - runner.length
        if shortfall > 0 and not budget.current().timed_out:
            with suppress(budget.OutOfTime):
                runner.extend(shortfall)
    lengths = np.array([runner.length for runner in runners])
    draws = int(min(draws, *(lengths / np.maximum(shares, 1e-300))))

    run, part_of_draw = pool_runs([runner.draws() for runner in runners], shares, draws, rng)
    warnings = objections([check])
    with budget.uninterrupted():
        warnings += diagnostics.run_warnings(runners[0].posterior, run, part_of_draw)
    return run, warnings
