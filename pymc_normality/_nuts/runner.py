"""Run NUTS in one system of coordinates: a short trial, the run, and a retry if that is cheap."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.progress import stage
from pymc_normality._core.sample_options import SampleOptions
from pymc_normality._model.posterior import Posterior
from pymc_normality._nuts.backends import CHAINS, NutsRun, Settings
from pymc_normality._nuts.compiled import can_compile, compile_density, run_compiled
from pymc_normality._nuts.lockstep import in_lockstep
from pymc_normality._nuts.transformed_density import BENDING_OVERHEAD, TransformedDensity

TUNE = 100  # the coordinates leave little to learn but the step size
LONG_PATH = 32  # steps; they then fit badly, so there is more to learn
TRIAL = Settings(tune=30, draws=30, target_accept=0.8, depth=7)
CAREFUL = Settings(tune=300, draws=0, target_accept=0.95)

# Work in array elements, at about a nanosecond each, as measured on the benchmark models.
TURN = 60_000  # a chain's own part of one step, with the switch between threads
COMPILING, COMPILING_BEND = 7e9, 4e9  # to compile any model, and a bend with it
COMPILING_EACH = 35_000  # for each unit of a tape's overhead
COMPILED_GAIN = 3  # in arithmetic, from fused loops and a second core


@dataclass(eq=False)
class Runner:
    """Keeps what one run has taught for the next: where the chains are, and how long they step."""

    posterior: Posterior
    coordinates: TransformedDensity
    options: SampleOptions
    rng: np.random.Generator
    steps: float = 7.0
    settings: Settings = TRIAL
    latest: Array = field(init=False, repr=False)  # the last run, in z, one chain after another
    may_compile: bool = True
    compiled: Any = field(default=None, repr=False)

    @cached_property
    def starts(self) -> Array:
        """Draws of the fitted normal, each drawn in until the density there is finite."""
        z = self.rng.standard_normal((self.options.chains, self.coordinates.density.size))
        for _ in range(40):
            logp, gradient = self.coordinates.logp_and_gradient(z)
            if (good := np.isfinite(logp + gradient.sum(axis=1))).all():
                return z
            z[~good] = self.rng.permuted(z[~good], axis=1) * -0.7
        if not good.any():
            raise self.posterior.zero_density_error()
        return np.where(good[:, None], z, z[good][0])

    @cached_property
    def _costs(self) -> tuple[float, float]:
        """The work of one batch of gradients on the tape, and of each point in it."""
        at, tape = self.coordinates, self.posterior.recordings[self.posterior.density()][1]
        return tape.overhead + BENDING_OVERHEAD * bool(at.scaling), tape.cost + at.work

    @property
    def _teams(self) -> int:
        """Long arrays gain nothing from a batch, and NumPy lets threads work on them at once."""
        overhead, cost = self._costs
        return self.options.chains if cost > 4 * overhead > 0 else 1

    def _work(self, settings: Settings, steps: float) -> tuple[float, float]:
        """Of a run on the tape, and of a compiled one."""
        (overhead, cost), chains = self._costs, self.options.chains
        rounds = (settings.tune + settings.draws) * min(steps, 2**settings.depth)
        taped = rounds * (self._teams * overhead + chains * (cost + TURN))
        allowed = self.may_compile and self.options.sampler == "nutpie"
        if not (allowed and can_compile(self.posterior, self.coordinates)):
            return taped, np.inf
        bending = COMPILING_BEND * bool(self.coordinates.scaling)
        compiling = 0 if self.compiled else COMPILING + bending + COMPILING_EACH * overhead
        full = self.coordinates.density.size**2 / 4 * (not self.coordinates.frame.symbolic)
        return taped, compiling + rounds * chains * (cost + full) / COMPILED_GAIN

    def _on_tape(self, settings: Settings, title: str) -> NutsRun:
        chain, starts = CHAINS[self.options.sampler], self.starts
        seeds = self.rng.integers(2**62, size=len(starts)).tolist()
        total = len(starts) * (settings.tune + settings.draws)
        settings = replace(settings, advance=stage(title, total))
        return NutsRun.joined(
            in_lockstep(
                self.coordinates.logp_and_gradient,
                starts,
                lambda i, gradient: chain(gradient, starts[i], settings, seeds[i]),
                self._teams,
            )
        )

    def _compiled(self, settings: Settings, title: str) -> NutsRun | None:
        stage(f"{title}, compiled", None)
        at, seed = self.coordinates, int(self.rng.integers(2**62))
        compiled = self.compiled or compile_density(self.posterior, at)
        found = compiled and run_compiled(compiled, at, self.options.chains, settings, seed)
        self.compiled, self.may_compile = found and compiled, bool(found)
        return found

    def run(self, settings: Settings, title: str = "Running NUTS") -> NutsRun:
        """Points of the model, on the tape or compiled, whichever is less work."""
        taped, compiled = self._work(settings, self.steps)
        repays = compiled < taped and settings is not TRIAL
        found = self._compiled(settings, title) if repays else None
        found = found or self._on_tape(settings, title)
        # Chains that share their batches take as long as the slowest.
        self.starts, self.steps = found.points[:, -1], found.stats["n_steps"].mean(axis=1).max()
        self.settings, self.latest = settings, found.points.reshape(-1, found.points.shape[-1])
        points = self.coordinates.points(self.latest)
        return replace(found, points=points.reshape(found.points.shape))

    def first(self, draws: int) -> NutsRun:
        """A trial tells how long the paths are, and whether they need short steps."""
        trial, options = self.run(TRIAL, "Warming up NUTS"), self.options
        accept = options.target_accept or (0.9 if trial.divergent else TRIAL.target_accept)
        # Rejections go as the square of the step size.
        self.steps *= ((1 - TRIAL.target_accept) / (1 - accept)) ** 0.5
        tune = options.tune or (TUNE if self.steps < LONG_PATH else CAREFUL.tune)
        return self.run(Settings(tune, draws, float(accept)))

    def more(self, draws: int) -> NutsRun:
        """Further draws of the same chains."""
        return self.run(replace(self.settings, draws=draws))

    def affordable(self, work: float) -> float:
        """The further draws of each chain that this much work would buy."""
        return self.settings.draws * work / min(self._work(self.settings, self.steps))

    def again(self, draws: int, worth: float) -> NutsRun | None:
        """With shorter steps; None if that is more work than it is worth, or the user set them."""
        settings = replace(CAREFUL, draws=draws, tune=self.options.tune or CAREFUL.tune)
        if self.options.target_accept or min(self._work(settings, 2 * self.steps)) > worth:
            return None
        self.steps *= 2
        return self.run(settings, "Running NUTS again, with shorter steps")
