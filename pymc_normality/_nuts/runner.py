"""Run NUTS in the coordinates that won their trial, by whichever sampler is the least work.

That is usually our batch of chains on the tape. Long trajectories on a cheap density repay
compiling, and nutpie then takes over. A library that the user names runs in any case.
"""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pymc_normality._core import budget
from pymc_normality._core.chains import ESS_PER_CHAIN
from pymc_normality._core.density import Array
from pymc_normality._core.progress import stage
from pymc_normality._core.sample_options import SampleOptions
from pymc_normality._model.posterior import Posterior
from pymc_normality._nuts import work
from pymc_normality._nuts.backends import CHAIN_FUNCTIONS
from pymc_normality._nuts.compiled import can_compile, compile_density, run_compiled
from pymc_normality._nuts.ensemble import Ensemble
from pymc_normality._nuts.metric import Metric
from pymc_normality._nuts.run import NutsRun, Settings
from pymc_normality._nuts.transformed_density import TransformedDensity
from pymc_normality._nuts.trials import COSTLY_DIVERGENCES, FEW_DIVERGENCES

BATCHED = "pymc_normality"  # the name of our own sampler, in the attribute ``nuts_sampler``
STRICTER_ACCEPTS = (0.9, 0.95, 0.98)  # the target acceptance rates to try against divergences
STRICTER_WORK = 1.5  # the factor on the work of a run from each of those to the next
INCURABLE_DIVERGENCES = 0.25  # a greater share is from a wall, which shorter steps will not cure
COMPILED_TUNE = 400  # nutpie's default
TAPE_TUNE = 100  # a library is given our mass matrix, and so has little to learn
# nutpie learns correlations too if our chains have warmed up with them, and they make one direction
# so many times as wide as another. Where they change from place to place, they only slow it down.
LOW_RANK_ANISOTROPY = 6.0
WAITING = 1.2  # the factor on a batch's work from chains that end after the others
# For the usual draws a warm-up may take the work of a first run of nutpie. For fewer it may take
# their share of that, down to LEAST_WARM_UP.
USUAL_DRAWS = 4000
LEAST_WARM_UP = 0.2
WARM_UP_TIME = 0.5  # the most that it may take, as a share of the time that is left


@dataclass(eq=False)
class Runner:
    """Successive runs of the same chains.

    Attributes
    ----------
    posterior : Posterior
    ensemble : Ensemble
        The batched chains, after their trial.
    options : SampleOptions
        What the user asked for.
    rng : Generator
    run : NutsRun
        All the draws since the step size last changed, in z.
    sampler : str or None
        Whose NUTS made them; None before the first run.
    began_cold : bool
        Whether the batched chains drifted in their first run.
    may_compile : bool
        It is false once a compiled run has failed.
    compiled : (nutpie's model, Metric), or None
        The compiled density, and the map from its coordinates to z.
    """

    posterior: Posterior
    ensemble: Ensemble
    options: SampleOptions
    rng: np.random.Generator
    run: NutsRun = field(init=False, repr=False)
    sampler: str | None = None
    began_cold: bool = False
    may_compile: bool = True
    compiled: tuple[Any, Metric] | None = field(default=None, repr=False)

    @property
    def transformed(self) -> TransformedDensity:
        """The density that the chains sample, in the coordinates z."""
        return self.ensemble.transformed

    @property
    def length(self) -> int:
        """The draws so far for each of the user's chains."""
        return self.run.points[..., 0].size // self.options.chains

    def draws(self, count: int | None = None) -> NutsRun:
        """The user's chains in the model's coordinates, thinned to ``count`` draws each."""
        run = self.run.regrouped(self.options.chains, count or self.length)
        points = np.array([self.transformed.points(z) for z in run.points])
        stats = dict(run.stats)
        lp = map(self.transformed.log_posterior, run.points, stats.pop("logp"))
        return NutsRun(points, stats | {"lp": np.array(list(lp))})

    def start(self, draws: int) -> None:
        """Finish the warm-up, and make so many draws. A run that drifts counts as more warm-up."""
        self._finish_warm_up(draws)
        self.run = self._sample(draws)
        self.began_cold = self.sampler == BATCHED and self.run.has_drifted
        if self.began_cold and self.affordable_draws(np.inf) >= draws:
            with suppress(budget.OutOfTime):
                self.ensemble.warm(refit=False)
                self._rerun(draws)

    def _finish_warm_up(self, draws: int) -> None:
        """Warm up for so many draws, with shorter steps if the chains diverge, or until compiling.

        That may take as much work as the draws will, if that is more than its allowance.
        """
        ensemble = self.ensemble
        ledger = budget.current()
        share = np.clip(draws * self.options.chains / USUAL_DRAWS, LEAST_WARM_UP, 1)
        allowed = max(share * work.first_run_work(self.posterior), self._work(draws)[0])
        end = ledger.spent + min(allowed, WARM_UP_TIME * ledger.work_in_time)
        least = (self.options.tune or 0) * self.options.chains / len(ensemble.z)
        if self.options.nuts_sampler:  # the library does the tuning that was asked for
            least = 0
        while ledger.spent < end and not self._should_compile(draws):
            if not ensemble.is_warm:
                ensemble.warm()
            elif ensemble.warmed < least:
                ensemble.warm(max(int(least) - ensemble.warmed, ensemble.next_length))
            elif accept := self._stricter_accept(ensemble.windows[-1].divergent_share):
                ensemble.shorten_steps(accept)
            else:
                break
        if self._should_compile(draws):  # no windows will show how short its steps must be
            divergent = ensemble.windows[-1].divergent_share
            for tolerated in (FEW_DIVERGENCES, COSTLY_DIVERGENCES):
                accept = self._stricter_accept(divergent, tolerated)
                ensemble.target_accept = accept or ensemble.target_accept

    def extend(self, draws: int) -> None:
        """Add so many draws to each of the user's chains, unless the time runs out first."""
        more = self._sample(draws)
        # If nutpie has failed meanwhile, the chains are others, and more of them.
        runs = [self.run, more]
        if len(more.points) != len(self.run.points):
            runs = [run.regrouped(self.options.chains, run.points[..., 0].size) for run in runs]
        self.run = NutsRun.joined(runs, axis=1)

    def affordable_draws(self, max_work: float) -> float:
        """The further draws of each of the user's chains that this much work would buy."""
        draws = self.options.draws
        return draws * min(max_work, budget.current().work_in_time) / min(self._work(draws))

    def retry(self, draws: int, max_work: float) -> bool:
        """Replace the run by one with shorter steps, if that may help and costs no more."""
        accept = self._stricter_accept(self.run.divergent_share, tolerated=0.0)
        if not accept or self.affordable_draws(max_work) < STRICTER_WORK * draws:
            return False
        if self.sampler == BATCHED:
            self.ensemble.shorten_steps(accept)
        else:  # a library finds its own step size
            self.ensemble.target_accept = accept
        self._rerun(draws)
        return True

    def _rerun(self, draws: int) -> None:
        """Replace the run by a new one, unless the clock leaves that one shorter."""
        run = self._sample(draws)
        if run.points[..., 0].size >= self.options.chains * min(draws, self.length):
            self.run = run

    def _stricter_accept(
        self, divergent: float, tolerated: float = FEW_DIVERGENCES
    ) -> float | None:
        """The next target acceptance rate, if this share of divergences calls for one."""
        if self.options.target_accept or not tolerated < divergent <= INCURABLE_DIVERGENCES:
            return None
        return next((x for x in STRICTER_ACCEPTS if x > self.ensemble.target_accept), None)

    def _work(self, draws: int) -> tuple[float, float]:
        """The work of so many draws in each of the user's chains: on the tape, and compiled.

        The latter includes any compiling, and is infinite if the density cannot be compiled.
        """
        ensemble = self.ensemble
        posterior = self.posterior
        chains = self.options.chains
        steps = self.run.stats["n_steps"].mean() if self.sampler else ensemble.expected_steps
        if self.options.nuts_sampler:
            step_work = sum(work.gradient_work(posterior, self.transformed)) + work.PYTHON_STEP_WORK
            on_tape = chains * (TAPE_TUNE + draws) * steps * step_work
        else:
            warm_up = 0 if ensemble.is_warm else work.WARM_UP_TRANSITIONS / 2
            transitions = warm_up + WAITING * draws * chains / len(ensemble.z)
            on_tape = transitions * steps * ensemble.step_work
        allowed = self.may_compile and self.options.sampler == "nutpie"
        if not (allowed and can_compile(posterior, self.transformed)):
            return on_tape, np.inf
        compiling = 0.0 if self.compiled else work.compile_work(posterior, self.transformed)
        step_work = work.compiled_step_work(posterior, self.transformed)
        return on_tape, compiling + chains * (COMPILED_TUNE + draws) * steps * step_work

    def _should_compile(self, draws: int) -> bool:
        """Whether a compiled run is the less work, and would end in time.

        Chains that mix slowly are expected to go on beyond the draws that were asked for.
        """
        needed = ESS_PER_CHAIN * self.ensemble.windows[-1].autocorrelation_time
        on_tape, compiled = self._work(int(np.clip(needed, draws, 2 * draws)))
        return compiled < min(on_tape, budget.current().work_in_time)

    def _sample(self, draws: int) -> NutsRun:
        """A further run in z, by the sampler that made the first."""
        is_compiling = self.compiled or (not self.sampler and self._should_compile(draws))
        if is_compiling and (run := self._sample_compiled(draws)):
            self.sampler = "nutpie"
            return run
        if self.options.nuts_sampler:
            run = self._sample_by_library(draws)
        else:
            while not (self.may_compile or self.ensemble.is_warm):
                self.ensemble.warm()  # compiling, which was to spare this, has failed
            chains = len(self.ensemble.z)
            length = -(-draws * self.options.chains // chains)
            run = self.ensemble.sample(length, stage("Running NUTS", chains * length))
        self.sampler = self.options.nuts_sampler or BATCHED
        return run

    def _settings(self, draws: int, default_tune: int) -> Settings:
        ensemble = self.ensemble
        tune = self.options.tune or default_tune
        return Settings(tune, draws, ensemble.target_accept, ensemble.max_depth)

    def _sample_compiled(self, draws: int) -> NutsRun | None:
        """A compiled run by nutpie; None if that fails, and it is then not tried again."""
        stage("Running NUTS, compiled", None)
        learnt = self.ensemble.refitted_metric()
        if not self.compiled:
            metric = Metric.diagonal(learnt.centre, learnt.scales)
            self.compiled = compile_density(self.posterior, self.transformed, metric), metric
        model, metric = self.compiled
        low_rank = learnt.anisotropy > LOW_RANK_ANISOTROPY and self.ensemble.is_warm
        settings = replace(self._settings(draws, COMPILED_TUNE), low_rank=low_rank)
        seed = int(self.rng.integers(2**62))
        run = model and run_compiled(model, self.transformed, metric, self.options, settings, seed)
        if not run:
            self.may_compile = False
            self.compiled = None
        return run

    def _sample_by_library(self, draws: int) -> NutsRun:
        """A run by the library that the user named, on the tape, one chain after another."""
        metric = self.ensemble.metric
        chains = self.options.chains
        settings = self._settings(draws, TAPE_TUNE)
        advance = stage("Running NUTS", chains * (settings.tune + draws))
        settings = replace(settings, advance=advance)

        def gradient(white: Array) -> tuple[float, Array]:
            with np.errstate(all="ignore"):
                logp, slope = self.transformed.logp_and_gradient(metric.unwhiten(white[None]))
                slope = metric.pull_back(slope)[0]
            if np.isfinite(logp[0] + slope.sum()):
                return float(logp[0]), np.ascontiguousarray(slope)
            return -np.inf, np.zeros(white.size)

        run_chain = CHAIN_FUNCTIONS[self.options.sampler]
        starts = metric.whiten(self.ensemble.z[:chains])
        seeds = self.rng.integers(2**62, size=chains).tolist()
        runs = []
        try:
            for start, seed in zip(starts, seeds, strict=True):
                budget.check_clock()
                runs.append(run_chain(gradient, start, settings, seed))
                if budget.current().timed_out:
                    break
        except budget.OutOfTime:
            if not runs:
                raise
        # If the time has run out, the draws so far are shared among the chains.
        run = NutsRun.joined(runs, axis=1).divided(chains)
        if not run.points.size:
            raise budget.OutOfTime
        self.ensemble.z[:chains] = metric.unwhiten(run.points[:, -1])
        return replace(run, points=metric.unwhiten(run.points))
