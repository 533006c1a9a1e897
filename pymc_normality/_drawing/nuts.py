"""The last route: NUTS in the coordinates that the screen found."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_normality._drawing import doubts
from pymc_normality._drawing.coordinates import fitted
from pymc_normality._drawing.frames import frame_of, rough_frame
from pymc_normality._drawing.groups import Drawn
from pymc_normality._drawing.modes import Basins, basins_of, pooled
from pymc_normality._drawing.options import Options
from pymc_normality._drawing.runner import Runner
from pymc_normality._drawing.samplers import Run
from pymc_normality._fitting.fit import Fit
from pymc_normality._progress import stage
from pymc_normality._screen.assess import Assessment

FEWEST = 200  # draws of a chain in a mode, from which its mass is estimated
SPARE = 1.3  # times the draws that a mode's share calls for, as Laplace's method may be out


@dataclass(frozen=True, eq=False)
class _Result:
    """A run in the model's coordinates, and what is wrong with it."""

    run: Run
    doubts: list[str]
    compiled: bool


def _in_model(runner: Runner, run: Run) -> Run:
    z = run.points.reshape(-1, run.points.shape[-1])
    return replace(run, points=runner.coordinates.points(z).reshape(run.points.shape))


def _runner(
    fit: Fit, basins: Basins, mode: int, options: Options, rng: np.random.Generator
) -> Runner:
    stage("Choosing coordinates for NUTS", None)
    posterior = fit.posterior
    frame = frame_of(posterior, basins.normals[mode], rng) if basins.normals else None
    coordinates = fitted(posterior.density(), frame or rough_frame(fit, rng), rng)
    return Runner(posterior, coordinates, options, rng)


def _in_one_mode(fit: Fit, runner: Runner, draws: int) -> _Result:
    run = _in_model(runner, runner.first(draws))
    found = doubts.of_chains(fit.posterior, run)
    if found and doubts.could_improve(run) and (again := runner.again(draws)):
        run = _in_model(runner, again)
        found = doubts.of_chains(fit.posterior, run)
    return _Result(run, found, runner.compiled is not None)


def _in_each_mode(fit: Fit, basins: Basins, options: Options, rng: np.random.Generator) -> _Result:
    runs, compiled = [], False
    for mode, share in enumerate(basins.shares):
        runner = _runner(fit, basins, mode, options, rng)
        draws = max(int(np.ceil(options.draws * min(SPARE * share + 0.05, 1))), FEWEST)
        runs.append(_in_model(runner, runner.first(draws)))
        compiled |= runner.compiled is not None
    run, found = pooled(fit.posterior, basins, runs, options.draws, rng)
    return _Result(run, found + doubts.of_chains(fit.posterior, run), compiled)


def by_nuts(assessment: Assessment, options: Options, rng: np.random.Generator) -> Drawn:
    """Draws whatever the posterior is like, with the reasons to doubt them."""
    fit = assessment.judged.fit
    basins = basins_of(fit)
    if len(basins.normals) > 1:
        found = _in_each_mode(fit, basins, options, rng)
    else:
        found = _in_one_mode(fit, _runner(fit, basins, 0, options, rng), options.draws)
    attrs = {"method": "nuts", "nuts_sampler": options.sampler, "compiled": int(found.compiled)}
    sentences = basins.doubts + doubts.of_second_modes(fit, found.run) + found.doubts
    worded = list(map(fit.posterior.graphs.client.worded, sentences))
    return Drawn(found.run.points, attrs, stats=found.run.stats, doubts=worded)
