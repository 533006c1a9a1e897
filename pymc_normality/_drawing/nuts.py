"""The last route: NUTS in the coordinates that the screen found, about each of its peaks."""

from dataclasses import replace
from itertools import zip_longest

import numpy as np

from pymc_normality._core.checks import objections
from pymc_normality._core.density import Array
from pymc_normality._drawing import doubts
from pymc_normality._drawing.coordinates import fitted
from pymc_normality._drawing.frames import diagonal_frame, frame_of
from pymc_normality._drawing.groups import Drawn
from pymc_normality._drawing.modes import Basins, basins_of, pooled, weighed
from pymc_normality._drawing.options import Options
from pymc_normality._drawing.runner import Runner
from pymc_normality._drawing.samplers import Run
from pymc_normality._fitting.approximation import Judged
from pymc_normality._fitting.fit import Fit
from pymc_normality._fitting.further_modes import ROUNDS, with_modes_from
from pymc_normality._modes.landscape import Landscape
from pymc_normality._progress import stage
from pymc_normality._sampling.importance import HEAVIEST, weighted_draws
from pymc_normality._sampling.proposal import first_proposal
from pymc_normality._sampling.stopping import StoppingRule

MIXING = StoppingRule(400**-0.5)  # the effective size that Vehtari et al. (2021) ask for
FEWEST = 200  # draws of a chain in a mode, from which its mass is estimated
SPARE = 1.2  # times the draws that a mode's share calls for, as that may be out
# Weighted draws that look for further modes: as many as stand behind corrected draws, unless that
# is more than half a second's work. A chain passes a narrow mode by, where a weight shows it.
FEWEST_SCOUTS, SCOUTS, SCOUTING_WORK = 128, 8192, 5e8
WITNESSES = (
    400  # draws among which outlying ones are looked for: some in a mode with 1% of the mass
)


def _outlying(landscape: Landscape, points: Array) -> Array:
    """Of points ``(points, size)``, the few that lie furthest from every peak."""
    gaps = [np.abs((points - x.point) / x.normal.sd).max(axis=1) for x in landscape.peaks]
    return points[np.argsort(-np.min(gaps, axis=0))[:HEAVIEST]]


def _scouts(fit: Fit, rng: np.random.Generator) -> Array:
    """Of some weighted draws about the peaks, those that the peaks explain least.

    A mode that the proposal happens to cover has no heavy draws, but needs chains all the same.
    """
    landscape, _ = fit.mass
    density = landscape.density
    if not landscape.may_gain_peaks:
        return np.empty((0, density.size))
    count = np.clip(SCOUTING_WORK / (density.cost + density.size**2 / 8), FEWEST_SCOUTS, SCOUTS)
    draws = weighted_draws(density, first_proposal(landscape, rng), rng, int(count))
    typical = rng.choice(draws.points, WITNESSES, p=draws.levelled(FEWEST_SCOUTS // 4))
    heavy = draws.heavy_among(draws)
    return np.vstack([heavy, _outlying(landscape, np.unique(typical, axis=0))])


def _strays(fit: Fit, chains: Array) -> Array:
    """Where each chain ended, and its outlying draws; ``chains`` is (chains, draws, parameters)."""
    landscape, coordinates = fit.mass
    points = chains[..., coordinates]
    some = points[:, :: max(points[..., 0].size // WITNESSES, 1)].reshape(-1, coordinates.size)
    return np.vstack([points[:, -1], _outlying(landscape, some)])


def _runners(fit: Fit, basins: Basins, options: Options, rng: np.random.Generator) -> list[Runner]:
    """One for each peak."""
    posterior, runners = fit.posterior, []
    for part, normal in zip_longest(basins.parts, basins.normals):
        density = part.density(posterior.density()) if part else posterior.density()
        frame = frame_of(posterior, density, normal, rng) if normal else diagonal_frame(fit, rng)
        coordinates = replace(fitted(density, frame, rng), part=part)
        runners.append(Runner(posterior, coordinates, options, rng))
    return runners


def _in_one_mode(runner: Runner, draws: int) -> tuple[Run, list[str]]:
    """Chains that mix slowly go on, and are thinned. Failing that, they take shorter steps."""
    whole = run = runner.first(draws)
    worth = doubts.worth_of_another(run)
    rule = replace(MIXING, most=draws + runner.affordable(worth))
    while (found := doubts.of_chains(runner.posterior, run)) and worth and not run.divergent:
        decision = rule.decide(whole.points.shape[1], doubts.largest_error(whole), doubted=True)
        if decision.escalate:
            break
        whole = Run.joined([whole, runner.more(int(decision.draws))], axis=1)
        run = whole.thinned(draws)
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
    shares, check = weighed(basins, runners, rng)
    # A rough share may have been too small, and repeats would be no draws.
    for i, (runner, run) in enumerate(zip(runners, runs, strict=True)):
        if (lack := int(np.ceil(shares[i] * draws)) - run.points.shape[1]) > 0:
            runs[i] = Run.joined([run, runner.more(lack)], axis=1)
    run, parts = pooled(runs, shares, draws, rng)
    return run, objections([check]) + doubts.of_chains(runners[0].posterior, run, parts)


def _sampled(fit: Fit, options: Options, complete: bool, rng: np.random.Generator) -> Drawn:
    basins = basins_of(fit, complete)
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
    sentences = objections([fit.propriety.check, basins.check]) + doubts.of_second_modes(fit, run)
    sentences += found + doubts.of_walls(fit, run)
    worded = list(map(fit.posterior.graphs.client.worded, sentences))
    return Drawn(run.points, attrs, stats=run.stats, doubts=worded)


def by_nuts(judged: Judged, options: Options, rng: np.random.Generator) -> tuple[Drawn, Judged]:
    """Draws whatever the posterior is like, and the fit with any mode that was met on the way."""
    stage("Choosing coordinates for NUTS", None)
    for _ in range(ROUNDS):
        if (further := with_modes_from(judged, _scouts(judged.fit, rng), rng)) is None:
            break
        judged = further
    for left in reversed(range(ROUNDS)):
        drawn = _sampled(judged.fit, options, left > 0, rng)
        if not (left and judged.fit.mass[0].may_gain_peaks):
            break
        further = with_modes_from(judged, _strays(judged.fit, drawn.points), rng)
        if further is None:
            break
        judged = further
    return drawn, judged
