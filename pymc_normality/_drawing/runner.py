"""Run NUTS in one system of coordinates: a short trial, the run, and a retry if that is cheap."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._drawing.compiled import can_compile, compile_density, run_compiled
from pymc_normality._drawing.coordinates import BENDING_OVERHEAD, Coordinates
from pymc_normality._drawing.lockstep import in_lockstep
from pymc_normality._drawing.options import Options
from pymc_normality._drawing.samplers import CHAINS, Run, Settings
from pymc_normality._model.posterior import Posterior
from pymc_normality._progress import stage

TUNE = 100  # the coordinates leave little to learn but the step size
TRIAL = Settings(tune=30, draws=10, target_accept=0.8, depth=7)
CAREFUL = Settings(tune=300, draws=0, target_accept=0.95)

# Work in array elements, at about a nanosecond each, as measured on the benchmark models.
TURN = 40_000  # a chain's own part of one step, with the switch between threads
COMPILING, COMPILING_EACH = 2e9, 8_000  # to compile at all, and for each unit of a tape's overhead
COMPILED_GAIN = 3  # in arithmetic, from fused loops and a second core
RETRY_WORK = 1e10


@dataclass(eq=False)
class Runner:
    """Keeps what one run has taught for the next: where the chains are, and how long they step."""

    posterior: Posterior
    coordinates: Coordinates
    options: Options
    rng: np.random.Generator
    steps: float = 7.0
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
        return tape.overhead + BENDING_OVERHEAD * bool(at.bend), tape.cost + at.work

    @property
    def _teams(self) -> int:
        """Long arrays gain nothing from a batch, and NumPy lets threads work on them at once."""
        overhead, cost = self._costs
        return self.options.chains if cost > 4 * overhead > 0 else 1

    def _work(self, settings: Settings) -> tuple[float, float]:
        """Of a run on the tape, and of a compiled one."""
        (overhead, cost), chains = self._costs, self.options.chains
        rounds = (settings.tune + settings.draws) * min(self.steps, 2**settings.depth)
        taped = rounds * (self._teams * overhead + chains * (cost + TURN))
        if self.options.sampler != "nutpie" or not can_compile(self.posterior, self.coordinates):
            return taped, np.inf
        compiling = 0 if self.compiled else COMPILING + COMPILING_EACH * overhead
        full = self.coordinates.density.size**2 / 4 * (self.coordinates.frame.matrix is None)
        return taped, compiling + rounds * chains * (cost + full) / COMPILED_GAIN

    def _on_tape(self, settings: Settings, title: str) -> Run:
        chain, starts = CHAINS[self.options.sampler], self.starts
        seeds = self.rng.integers(2**62, size=len(starts)).tolist()
        total = len(starts) * (settings.tune + settings.draws)
        settings = replace(settings, advance=stage(title, total))
        return Run.joined(
            in_lockstep(
                self.coordinates.logp_and_gradient,
                starts,
                lambda i, gradient: chain(gradient, starts[i], settings, seeds[i]),
                self._teams,
            )
        )

    def run(self, settings: Settings, title: str = "Running NUTS") -> Run:
        """On the tape or compiled, whichever is less work."""
        taped, compiled = self._work(settings)
        if taped <= compiled or settings is TRIAL:
            found = self._on_tape(settings, title)
        else:
            stage(f"{title}, compiled", None)
            self.compiled = self.compiled or compile_density(self.posterior, self.coordinates)
            seed = int(self.rng.integers(2**62))
            found = run_compiled(self.compiled, self.options.chains, settings, seed)
        self.starts, self.steps = found.points[:, -1], float(found.stats["n_steps"].mean())
        return found

    def first(self, draws: int) -> Run:
        """A trial tells how long the paths are, and whether they need short steps."""
        trial, options = self.run(TRIAL, "Warming up NUTS"), self.options
        accept = options.target_accept or (0.9 if trial.divergent else TRIAL.target_accept)
        return self.run(Settings(options.tune or TUNE, draws, float(accept)))

    def again(self, draws: int) -> Run | None:
        """With shorter steps and a longer warm-up; None if that is dear, or the user chose them."""
        settings = replace(CAREFUL, draws=draws, tune=self.options.tune or CAREFUL.tune)
        self.steps *= 2
        if self.options.target_accept or min(self._work(settings)) > RETRY_WORK:
            return None
        return self.run(settings, "Running NUTS again, with shorter steps")
