"""Run NUTS in one system of coordinates: a short trial, the run, and a retry if that is cheap."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.progress import stage
from pymc_normality._core.sample_options import SampleOptions
from pymc_normality._model.posterior import Posterior
from pymc_normality._nuts.backends import CHAIN_FUNCTIONS, NutsRun, Settings
from pymc_normality._nuts.compiled import can_compile, compile_density, run_compiled
from pymc_normality._nuts.lockstep import in_lockstep
from pymc_normality._nuts.transformed_density import SCALING_OVERHEAD, TransformedDensity

TRIAL = Settings(tune=30, draws=30, target_accept=0.8, max_depth=7)
CAREFUL = Settings(tune=300, draws=0, target_accept=0.95)  # for a retry, which sets the draws
TUNE = 100  # the coordinates leave little to learn but the step size
LONG_TRAJECTORY = 32  # with so many steps the coordinates fit badly, so there is more to learn
ACCEPT_AFTER_DIVERGENCES = 0.9  # the target acceptance rate if the trial diverged
# A start with no finite density is shuffled and multiplied by this factor, up to so many times.
START_SHRINKAGE = -0.7
START_ATTEMPTS = 40

# Work in array elements, at about a nanosecond each, as measured on the benchmark models.
CHAIN_STEP_WORK = 60_000  # the sampler's part of one chain's step, with the switch between threads
COMPILE_WORK = 7e9  # to compile any model
COMPILE_SCALING_WORK = 4e9  # to compile a conditional scaling with it
COMPILE_WORK_PER_OVERHEAD = 35_000  # for each unit of the tape's overhead
COMPILED_SPEEDUP = 3  # in arithmetic, from fused loops and a second core


@dataclass(eq=False)
class Runner:
    """Successive runs of the same chains, each of which uses what the last has learnt.

    Attributes
    ----------
    posterior : Posterior
    transformed : TransformedDensity
        The density that the chains sample, in the coordinates z.
    options : SampleOptions
        What the user asked for.
    rng : Generator
    steps : float
        The leapfrog steps that one transition of the slowest chain is expected to take.
    settings : Settings
        Those of the latest run.
    latest_z : array of shape (chains * draws, size)
        The draws of the latest run, one chain after another.
    may_compile : bool
        It is false once a compiled run has failed.
    compiled : nutpie's compiled model, or None
    """

    posterior: Posterior
    transformed: TransformedDensity
    options: SampleOptions
    rng: np.random.Generator
    steps: float = 7.0
    settings: Settings = TRIAL
    latest_z: Array = field(init=False, repr=False)
    may_compile: bool = True
    compiled: Any = field(default=None, repr=False)

    def first_run(self, draws: int) -> NutsRun:
        """The main run, after a trial that shows how long and how fine its trajectories must be."""
        trial = self.run(TRIAL, "Warming up NUTS")
        default_accept = ACCEPT_AFTER_DIVERGENCES if trial.divergent_share else TRIAL.target_accept
        accept = self.options.target_accept or default_accept
        # Rejections go as the square of the step size.
        self.steps *= ((1 - TRIAL.target_accept) / (1 - accept)) ** 0.5
        default_tune = TUNE if self.steps < LONG_TRAJECTORY else CAREFUL.tune
        return self.run(Settings(self.options.tune or default_tune, draws, float(accept)))

    def more_draws(self, draws: int) -> NutsRun:
        """Another run with the settings of the latest, and so many draws in each chain."""
        return self.run(replace(self.settings, draws=draws))

    def affordable_draws(self, work: float) -> float:
        """The further draws of each chain that this much work would buy."""
        return self.settings.draws * work / min(self._work(self.settings, self.steps))

    def retry(self, draws: int, max_work: float) -> NutsRun | None:
        """A run with shorter steps; None beyond ``max_work``, or if ``target_accept`` was set."""
        settings = replace(CAREFUL, draws=draws, tune=self.options.tune or CAREFUL.tune)
        if self.options.target_accept or min(self._work(settings, 2 * self.steps)) > max_work:
            return None
        self.steps *= 2
        return self.run(settings, "Running NUTS again, with shorter steps")

    def run(self, settings: Settings, title: str = "Running NUTS") -> NutsRun:
        """Run the chains on the tape or compiled, whichever is less work.

        The points of the result are in the model's coordinates. ``title`` is for the progress bar.
        """
        tape_work, compiled_work = self._work(settings, self.steps)
        run = None
        if compiled_work < tape_work and settings is not TRIAL:
            run = self._run_compiled(settings, title)
        if run is None:
            run = self._run_on_tape(settings, title)
        self.starts = run.points[:, -1]
        # Chains that share their batches take as long as the slowest.
        self.steps = run.stats["n_steps"].mean(axis=1).max()
        self.settings = settings
        self.latest_z = run.points.reshape(-1, run.points.shape[-1])
        points = self.transformed.points(self.latest_z)
        return replace(run, points=points.reshape(run.points.shape))

    @cached_property
    def starts(self) -> Array:
        """Where the next run on the tape starts, in z, of shape ``(chains, size)``.

        At first these are standard normal draws, each shrunk until the density there is finite.
        Every run replaces them by its last draws.
        """
        z = self.rng.standard_normal((self.options.chains, self.transformed.density.size))
        for _ in range(START_ATTEMPTS):
            logp, gradient = self.transformed.logp_and_gradient(z)
            finite = np.isfinite(logp + gradient.sum(axis=1))
            if finite.all():
                return z
            z[~finite] = self.rng.permuted(z[~finite], axis=1) * START_SHRINKAGE
        if not finite.any():
            raise self.posterior.zero_density_error()
        return np.where(finite[:, None], z, z[finite][0])

    @cached_property
    def _gradient_work(self) -> tuple[float, float]:
        """The overhead of one batch of gradients on the tape, and the work of each point in it."""
        tape = self.posterior.recordings[self.posterior.density()][1]
        scaling_overhead = SCALING_OVERHEAD if self.transformed.scaling else 0
        return tape.overhead + scaling_overhead, tape.cost + self.transformed.work

    @property
    def _batches(self) -> int:
        """The number of batches that the chains are divided into: one, or one for each chain.

        Long arrays gain nothing from a batch, and NumPy lets threads work on them at once.
        """
        overhead, cost = self._gradient_work
        return self.options.chains if cost > 4 * overhead > 0 else 1

    def _work(self, settings: Settings, steps: float) -> tuple[float, float]:
        """The work of a run on the tape, and of a compiled one, at so many steps a transition.

        The latter includes any compiling, and is infinite if the density cannot be compiled.
        """
        overhead, cost = self._gradient_work
        chains = self.options.chains
        transformed = self.transformed
        total_steps = (settings.tune + settings.draws) * min(steps, 2**settings.max_depth)
        on_tape = total_steps * (self._batches * overhead + chains * (cost + CHAIN_STEP_WORK))
        allowed = self.may_compile and self.options.sampler == "nutpie"
        if not (allowed and can_compile(self.posterior, transformed)):
            return on_tape, np.inf

        compiling = 0.0
        if not self.compiled:
            for_scaling = COMPILE_SCALING_WORK if transformed.scaling else 0.0
            compiling = COMPILE_WORK + for_scaling + COMPILE_WORK_PER_OVERHEAD * overhead
        # A sparse affine transform is compiled as a product with a full matrix.
        product = 0.0 if transformed.affine.symbolic else transformed.density.size**2 / 4
        return on_tape, compiling + total_steps * chains * (cost + product) / COMPILED_SPEEDUP

    def _run_on_tape(self, settings: Settings, title: str) -> NutsRun:
        """A run in z, by chains that share their evaluations of the tape."""
        run_chain = CHAIN_FUNCTIONS[self.options.sampler]
        starts = self.starts
        seeds = self.rng.integers(2**62, size=len(starts)).tolist()
        transitions = len(starts) * (settings.tune + settings.draws)
        settings = replace(settings, advance=stage(title, transitions))
        return NutsRun.joined(
            in_lockstep(
                self.transformed.logp_and_gradient,
                starts,
                lambda i, gradient: run_chain(gradient, starts[i], settings, seeds[i]),
                self._batches,
            )
        )

    def _run_compiled(self, settings: Settings, title: str) -> NutsRun | None:
        """A run in z on the compiled density; None if that fails, and it is not tried again."""
        stage(f"{title}, compiled", None)
        seed = int(self.rng.integers(2**62))
        compiled = self.compiled or compile_density(self.posterior, self.transformed)
        run = None
        if compiled:
            run = run_compiled(compiled, self.transformed, self.options.chains, settings, seed)
        self.may_compile = run is not None
        self.compiled = compiled if self.may_compile else None
        return run
