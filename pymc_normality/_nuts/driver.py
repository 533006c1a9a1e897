"""The last route: NUTS in the coordinates that the screen found, about each of its peaks."""

from dataclasses import replace
from itertools import zip_longest

import numpy as np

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
from pymc_normality._laplace.new_modes import ROUNDS, with_modes_from
from pymc_normality._nuts import diagnostics
from pymc_normality._nuts.affine import diagonal_frame, frame_of
from pymc_normality._nuts.backends import NutsRun
from pymc_normality._nuts.modes import Basins, basins_of, mode_shares, pooled
from pymc_normality._nuts.runner import Runner
from pymc_normality._nuts.transformed_density import fitted
from pymc_normality._optimize.mode_search import ModeSearch

MIXING = StoppingRule(400**-0.5)  # the effective size that Vehtari et al. (2021) ask for
FEWEST = 200  # draws of a chain in a mode, from which its mass is estimated
SPARE = 1.2  # times the draws that a mode's share calls for, as that may be out
# Weighted draws that look for further modes: as many as stand behind corrected draws, unless that
# is more than half a second's work. A chain passes a narrow mode by, where a weight shows it.
FEWEST_SCOUTS, SCOUTS, SCOUTING_WORK = 128, 8192, 5e8
WITNESSES = (
    400  # draws among which outlying ones are looked for: some in a mode with 1% of the mass
)


def _outlying(mode_search: ModeSearch, points: Array) -> Array:
    """Of points ``(points, size)``, the few that lie furthest from every peak."""
    gaps = [np.abs((points - x.point) / x.normal.sd).max(axis=1) for x in mode_search.peaks]
    return points[np.argsort(-np.min(gaps, axis=0))[:HEAVIEST]]


def _scouts(fit: Fit, rng: np.random.Generator) -> Array:
    """Of some weighted draws about the peaks, those that the peaks explain least.

    A mode that the proposal happens to cover has no heavy draws, but needs chains all the same.
    """
    mode_search, _ = fit.mass
    density = mode_search.density
    if not mode_search.may_gain_peaks:
        return np.empty((0, density.size))
    count = np.clip(SCOUTING_WORK / (density.cost + density.size**2 / 8), FEWEST_SCOUTS, SCOUTS)
    draws = weighted_draws(density, first_proposal(mode_search, rng), rng, int(count))
    typical = rng.choice(draws.points, WITNESSES, p=draws.levelled(FEWEST_SCOUTS // 4))
    heavy = draws.heavy_among(draws)
    return np.vstack([heavy, _outlying(mode_search, np.unique(typical, axis=0))])


def _strays(fit: Fit, chains: Array) -> Array:
    """Where each chain ended, and its outlying draws; ``chains`` is (chains, draws, parameters)."""
    mode_search, coordinates = fit.mass
    points = chains[..., coordinates]
    some = points[:, :: max(points[..., 0].size // WITNESSES, 1)].reshape(-1, coordinates.size)
    return np.vstack([points[:, -1], _outlying(mode_search, some)])


def _runners(
    fit: Fit, basins: Basins, options: SampleOptions, rng: np.random.Generator
) -> list[Runner]:
    """One for each peak."""
    posterior, runners = fit.posterior, []
    for part, normal in zip_longest(basins.parts, basins.normals):
        density = part.density(posterior.density()) if part else posterior.density()
        frame = frame_of(posterior, density, normal, rng) if normal else diagonal_frame(fit, rng)
        coordinates = replace(fitted(density, frame, rng), part=part)
        runners.append(Runner(posterior, coordinates, options, rng))
    return runners


def _in_one_mode(runner: Runner, draws: int) -> tuple[NutsRun, list[str]]:
    """Chains that mix slowly go on, and are thinned. Failing that, they take shorter steps."""
    whole = run = runner.first(draws)
    worth = diagnostics.worth_of_another(run)
    rule = replace(MIXING, most=draws + runner.affordable(worth))
    while (found := diagnostics.of_chains(runner.posterior, run)) and worth and not run.divergent:
        decision = rule.decide(
            whole.points.shape[1], diagnostics.largest_error(whole), doubted=True
        )
        if decision.escalate:
            break
        whole = NutsRun.joined([whole, runner.more(int(decision.draws))], axis=1)
        run = whole.thinned(draws)
    if found and (again := runner.again(draws, diagnostics.worth_of_another(run))):
        return again, diagnostics.of_chains(runner.posterior, again)
    return run, found


def _in_each_mode(
    basins: Basins, runners: list[Runner], draws: int, rng: np.random.Generator
) -> tuple[NutsRun, list[str]]:
    runs = []
    for runner, share in zip(runners, basins.shares, strict=True):
        run = runner.first(count := max(int(draws * min(SPARE * share, 1)), FEWEST))
        again = runner.again(count, diagnostics.worth_of_another(run)) if run.divergent else None
        runs.append(again or run)
    shares, check = mode_shares(basins, runners, rng)
    # A rough share may have been too small, and repeats would be no draws.
    for i, (runner, run) in enumerate(zip(runners, runs, strict=True)):
        if (lack := int(np.ceil(shares[i] * draws)) - run.points.shape[1]) > 0:
            runs[i] = NutsRun.joined([run, runner.more(lack)], axis=1)
    run, parts = pooled(runs, shares, draws, rng)
    return run, objections([check]) + diagnostics.of_chains(runners[0].posterior, run, parts)


def _sampled(fit: Fit, options: SampleOptions, complete: bool, rng: np.random.Generator) -> Draws:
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
    sentences = objections([fit.propriety.check, basins.check]) + diagnostics.of_second_modes(
        fit, run
    )
    sentences += found + diagnostics.of_walls(fit, run)
    worded = list(map(fit.posterior.graphs.client.worded, sentences))
    return Draws(run.points, attrs, stats=run.stats, warnings=worded)


def by_nuts(
    approximation: Approximation, options: SampleOptions, rng: np.random.Generator
) -> tuple[Draws, Approximation]:
    """Draws whatever the posterior is like, and the fit with any mode that was met on the way."""
    stage("Choosing coordinates for NUTS", None)
    for _ in range(ROUNDS):
        if (
            further := with_modes_from(approximation, _scouts(approximation.fit, rng), rng)
        ) is None:
            break
        approximation = further
    for left in reversed(range(ROUNDS)):
        drawn = _sampled(approximation.fit, options, left > 0, rng)
        if not (left and approximation.fit.mass[0].may_gain_peaks):
            break
        further = with_modes_from(approximation, _strays(approximation.fit, drawn.points), rng)
        if further is None:
            break
        approximation = further
    return drawn, approximation
