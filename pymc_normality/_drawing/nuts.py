"""The last route: NUTS in the coordinates that the screen found."""

import numpy as np

from pymc_normality._drawing import doubts
from pymc_normality._drawing.coordinates import fitted
from pymc_normality._drawing.frames import diagonal_frame, frame_of
from pymc_normality._drawing.groups import Drawn
from pymc_normality._drawing.modes import Basins, basins_of, pooled, weighed
from pymc_normality._drawing.options import Options
from pymc_normality._drawing.runner import Runner
from pymc_normality._drawing.samplers import Run
from pymc_normality._fitting.fit import Fit
from pymc_normality._progress import stage

FEWEST = 200  # draws of a chain in a mode, from which its mass is estimated
SPARE = 1.2  # times the draws that a mode's share calls for, as that may be out


def _runners(fit: Fit, basins: Basins, options: Options, rng: np.random.Generator) -> list[Runner]:
    """One for each mode."""
    posterior = fit.posterior
    frames = [frame_of(posterior, x, rng) for x in basins.normals] or [diagonal_frame(fit, rng)]
    return [Runner(posterior, fitted(posterior.density(), x, rng), options, rng) for x in frames]


def _in_one_mode(runner: Runner, draws: int) -> tuple[Run, list[str]]:
    run = runner.first(draws)
    found = doubts.of_chains(runner.posterior, run)
    if found and (again := runner.again(draws, doubts.worth_of_another(run))):
        return again, doubts.of_chains(runner.posterior, again)
    return run, found


def _in_each_mode(
    basins: Basins, runners: list[Runner], draws: int, rng: np.random.Generator
) -> tuple[Run, list[str]]:
    runs = []
    for runner, share in zip(runners, basins.shares, strict=True):
        run = runner.first(count := max(int(draws * min(SPARE * share, 1)), FEWEST))
        again = runner.again(count, doubts.worth_of_another(run)) if run.divergent else None
        runs.append(again or run)
    shares, found = weighed(basins, runners, run := Run.joined(runs, axis=1), rng)
    # A rough share may have been too small, and repeats would be no draws.
    for basin, runner in enumerate(runners):
        wanted = int(shares[basin] * draws)
        if (lack := wanted - (basins.of(run.points) == basin).sum(axis=1).min()) > wanted / 20:
            run = Run.joined([run, runner.more(int(SPARE * lack) + 1)], axis=1)
    run = pooled(basins, run, shares, draws, rng)
    return run, found + doubts.of_chains(basins.posterior, run, basins.of(run.points))


def by_nuts(fit: Fit, options: Options, rng: np.random.Generator) -> Drawn:
    """Draws whatever the posterior is like, with the reasons to doubt them."""
    stage("Choosing coordinates for NUTS", None)
    basins = basins_of(fit, rng)
    runners = _runners(fit, basins, options, rng)
    if len(runners) > 1:
        run, found = _in_each_mode(basins, runners, options.draws, rng)
    else:
        run, found = _in_one_mode(runners[0], options.draws)
    attrs = {
        "method": "nuts",
        "nuts_sampler": options.sampler,
        "compiled": int(any(x.compiled for x in runners)),
        "modes": len(runners),
    }
    sentences = basins.doubts + doubts.of_second_modes(fit, run) + found + doubts.of_walls(fit, run)
    worded = list(map(fit.posterior.graphs.client.worded, sentences))
    return Drawn(run.points, attrs, stats=run.stats, doubts=worded)
