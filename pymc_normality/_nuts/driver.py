"""Draw from a posterior by NUTS, about each of its peaks and in coordinates fitted to that peak."""

from dataclasses import replace
from itertools import zip_longest

import numpy as np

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
from pymc_normality._laplace.new_modes import MAX_MODE_ROUNDS, with_modes_from
from pymc_normality._nuts import diagnostics
from pymc_normality._nuts.affine import affine_from_normal, diagonal_affine
from pymc_normality._nuts.backends import NutsRun
from pymc_normality._nuts.modes import PosteriorParts, bridge_shares, partition_posterior, pool_runs
from pymc_normality._nuts.runner import Runner
from pymc_normality._nuts.transformed_density import fit_coordinates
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


def sample_by_nuts(
    approximation: Approximation, options: SampleOptions, rng: np.random.Generator
) -> tuple[Draws, Approximation]:
    """Draw by NUTS, whatever the posterior is like.

    Weighted draws look for further modes beforehand, and the chains do so afterwards. If the chains
    lead to a new mode, the sampling is repeated, up to ``MAX_MODE_ROUNDS`` times in all.

    Returns
    -------
    draws : Draws
        With the sampler's statistics, and the reasons not to trust the draws.
    approximation : Approximation
        The one that was given, or a new one if it has gained a mode.
    """
    stage("Choosing coordinates for NUTS", None)
    for _ in range(MAX_MODE_ROUNDS):
        starts = _starts_from_weighted_draws(approximation.fit, rng)
        extended = with_modes_from(approximation, starts, rng)
        if extended is None:
            break
        approximation = extended

    for rounds_left in reversed(range(MAX_MODE_ROUNDS)):
        drawn = _sample(approximation.fit, options, rounds_left > 0, rng)
        mode_search, _ = approximation.fit.search_with_mass
        if not (rounds_left and mode_search.may_gain_peaks):
            break
        starts = _starts_from_chains(approximation.fit, drawn.points)
        extended = with_modes_from(approximation, starts, rng)
        if extended is None:
            break
        approximation = extended
    return drawn, approximation


def _sample(fit: Fit, options: SampleOptions, complete: bool, rng: np.random.Generator) -> Draws:
    """Sample the modes that a fit knows. ``complete`` is as in ``partition_posterior``."""
    partition = partition_posterior(fit, complete)
    runners = _runners(fit, partition, options, rng)
    if len(runners) > 1:
        run, run_warnings = _sample_several_modes(partition, runners, options.draws, rng)
    else:
        run, run_warnings = _sample_one_mode(runners[0], options.draws)
    attrs = {
        "method": "nuts",
        "nuts_sampler": options.sampler,
        "compiled": int(any(runner.compiled for runner in runners)),
        "modes": len(runners),
    }
    warnings = objections([fit.propriety.check, partition.check])
    warnings += diagnostics.second_mode_warnings(fit, run)
    warnings += run_warnings
    warnings += diagnostics.discontinuity_warnings(fit, run)
    worded = list(map(fit.posterior.graphs.client.in_users_names, warnings))
    return Draws(run.points, attrs, stats=run.stats, warnings=worded)


def _runners(
    fit: Fit, partition: PosteriorParts, options: SampleOptions, rng: np.random.Generator
) -> list[Runner]:
    """A runner for each part of the posterior, with coordinates that are fitted to that part."""
    posterior = fit.posterior
    runners = []
    for part, normal in zip_longest(partition.parts, partition.normals):
        density = part.density(posterior.density()) if part else posterior.density()
        if normal:
            affine = affine_from_normal(posterior, density, normal, rng)
        else:
            affine = diagonal_affine(fit, rng)
        transformed = replace(fit_coordinates(density, affine, rng), part=part)
        runners.append(Runner(posterior, transformed, options, rng))
    return runners


def _sample_one_mode(runner: Runner, draws: int) -> tuple[NutsRun, list[str]]:
    """A run with so many draws in each chain, and the warnings about it.

    Chains that mix slowly go on, and are thinned. If that does not help, or if they diverge, they
    are run again with shorter steps, provided that this is worth the work.
    """
    run = runner.first_run(draws)
    unthinned = run
    extra_work = diagnostics.extra_work_allowed(run)
    rule = replace(MIXING_RULE, most=draws + runner.affordable_draws(extra_work))
    warnings = diagnostics.run_warnings(runner.posterior, run)
    while warnings and extra_work and not run.divergent_share:
        error = diagnostics.largest_error(unthinned)
        decision = rule.decide(unthinned.points.shape[1], error, must_double=True)
        if decision.escalate:
            break
        unthinned = NutsRun.joined([unthinned, runner.more_draws(int(decision.draws))], axis=1)
        run = unthinned.thinned(draws)
        warnings = diagnostics.run_warnings(runner.posterior, run)
    if warnings:
        retried = runner.retry(draws, diagnostics.extra_work_allowed(run))
        if retried:
            return retried, diagnostics.run_warnings(runner.posterior, retried)
    return run, warnings


def _sample_several_modes(
    partition: PosteriorParts, runners: list[Runner], draws: int, rng: np.random.Generator
) -> tuple[NutsRun, list[str]]:
    """Sample each part, estimate the parts' shares, and pool the draws, as ``modes`` describes."""
    runs = []
    for runner, share in zip(runners, partition.laplace_shares, strict=True):
        count = max(int(draws * min(SHARE_MARGIN * share, 1)), MIN_DRAWS_PER_MODE)
        run = runner.first_run(count)
        if run.divergent_share:
            run = runner.retry(count, diagnostics.extra_work_allowed(run)) or run
        runs.append(run)

    shares, check = bridge_shares(partition, runners, rng)
    # Laplace's share may have been too small, and no draw is to be used twice.
    for i, (runner, run) in enumerate(zip(runners, runs, strict=True)):
        shortfall = int(np.ceil(shares[i] * draws)) - run.points.shape[1]
        if shortfall > 0:
            runs[i] = NutsRun.joined([run, runner.more_draws(shortfall)], axis=1)

    run, part_of_draw = pool_runs(runs, shares, draws, rng)
    warnings = objections([check])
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
    if not mode_search.may_gain_peaks:
        return np.empty((0, density.size))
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
