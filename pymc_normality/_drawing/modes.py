"""Give each of several modes its share of the draws, although no chain crosses between them.

Space is split into a basin for each mode. Wherever a chain began, its draws in one basin follow the
posterior there. Bridge sampling gives the mass of each basin, and so how many of them to take.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from pymc_normality._core.density import Array
from pymc_normality._core.normal import AnyNormal, Normal
from pymc_normality._core.words import listed, percent
from pymc_normality._drawing.peaks import Peak, peaks_of
from pymc_normality._drawing.runner import Runner
from pymc_normality._drawing.samplers import Run
from pymc_normality._fitting.fit import Fit
from pymc_normality._hierarchy.fit import conditional_normal
from pymc_normality._model.posterior import Posterior
from pymc_normality._sampling.chains import MIN_DRAWS, Chains
from pymc_normality._sampling.log_evidence import LogEvidence, by_bridge
from pymc_normality._sampling.proposal import Proposal

MAX_MODES = 8  # each takes a run of its own
LEAST_SHARE = 0.002  # by Laplace's method; even if that is out tenfold, no probability moves much
SHARE_ERROR = 0.02  # the standard error of a share, and the mass left out, that call for a warning
_REMEDY = "If the modes are mere relabellings, order the parameters; if not, try pm.sample_smc."


@dataclass(frozen=True, eq=False)
class Basins:
    """The peaks of some ``coordinates``, each with a normal of all of them and a rough share."""

    posterior: Posterior
    peaks: list[Peak]
    coordinates: Array
    normals: list[AnyNormal]
    shares: Array
    doubts: list[str]

    def of(self, points: Array) -> Array:
        """In which basin each point lies, however often a chain has wound round an angle."""
        points, angles = points[..., self.coordinates], self.posterior.periodic[self.coordinates]

        def height(peak: Peak) -> Array:
            turns = np.round((points - peak.normal.mean) / (2 * np.pi)) * angles
            return peak.log_mass + peak.normal.logpdf(points - 2 * np.pi * turns)

        return np.argmax([height(x) for x in self.peaks], axis=0)


def _differing(posterior: Posterior, peaks: Sequence[Peak], coordinates: Array) -> str:
    gaps = np.ptp([x.normal.mean for x in peaks], axis=0) / peaks[0].normal.sd
    return listed([posterior.names[i] for i in coordinates[gaps >= gaps.max() / 3]])


def basins_of(fit: Fit, rng: np.random.Generator) -> Basins:
    """Those of the outer parameters if there is a nested fit, which is where the mass is."""
    posterior, nested, landscape, solver = fit.posterior, fit.nested, fit.landscape, None
    if nested and not nested.irregularity and (nested.has_one_mode or len(landscape.modes) < 2):
        solver, landscape, _ = nested.regular
        peaks, complete = [Peak(x.normal, x.log_mass) for x in landscape.modes], True
    else:
        peaks, complete = peaks_of(fit, rng)
    coordinates = solver.hierarchy.outer if solver else np.arange(posterior.initial_point.size)
    shares = softmax(np.nan_to_num([x.log_mass for x in peaks])) if peaks else np.zeros(0)
    kept = [i for i in np.argsort(-shares, kind="stable")[:MAX_MODES] if shares[i] > LEAST_SHARE]
    peaks, left_out, doubts = [peaks[i] for i in kept], shares.sum() - shares[kept].sum(), []
    if landscape.unscanned or not (complete and landscape.complete) or left_out > SHARE_ERROR:
        names = listed([posterior.names[i] for i in coordinates[landscape.unscanned]])
        names = names or (_differing(posterior, peaks, coordinates) if peaks else "")
        doubts.append(
            f"{names or listed(posterior.free_names)}: there may be more modes than were sampled, "
            f"so the draws may lack some of the mass. {_REMEDY}"
        )
    normals: list[AnyNormal] = [
        conditional_normal(solver.hierarchy, solver.anchor_at(x.mean, x.sd)[0], x) if solver else x
        for x in (peak.normal for peak in peaks)
    ]
    return Basins(posterior, peaks, coordinates, normals, shares[kept], doubts)


def _mass(basins: Basins, basin: int, runner: Runner, rng: np.random.Generator) -> LogEvidence:
    """By a bridge to the standard normal, in the coordinates of the basin's own run."""
    at, angles = runner.coordinates, basins.posterior.periodic

    def inside(z: Array) -> Array:
        points = at.points(z)
        on_one_turn = (np.abs(points - at.frame.mean)[:, angles] <= np.pi).all(axis=1)
        return (basins.of(points) == basin) & on_one_turn

    def logp(z: Array) -> Array:
        found = at.logp_and_gradient(z)[0] + at.constant
        return np.where(inside(z) & np.isfinite(found), found, -np.inf)

    if len(own := runner.latest[inside(runner.latest)]) < 2 * MIN_DRAWS:
        # Chains that begin in a basin and all but leave it show that it has little mass.
        return LogEvidence(-np.inf)
    size = at.density.size
    proposal = Proposal.around(Normal(np.zeros(size), np.eye(size)))
    density = at.density.altered(logp, at.logp_and_gradient)
    return by_bridge(density, Chains(own[None]), [proposal], rng)


def weighed(
    basins: Basins, runners: Sequence[Runner], run: Run, rng: np.random.Generator
) -> tuple[Array, list[str]]:
    """Each basin's share of the mass, and a doubt if those are uncertain."""
    masses = [_mass(basins, basin, runner, rng) for basin, runner in enumerate(runners)]
    logs, errors = np.array([(x.log, x.mcse if x.trusted else np.inf) for x in masses]).T
    if not (np.isfinite(logs.max()) and np.isfinite(errors).all()):
        visited = np.isin(np.arange(logs.size), basins.of(run.points))
        shares = basins.shares * visited / (basins.shares @ visited)
    else:
        shares = softmax(logs)
        slopes = np.diag(shares) - np.outer(shares, shares)
        if np.linalg.norm(slopes * errors, axis=1).max() <= SHARE_ERROR:
            return shares, []
    return shares, [
        f"{_differing(basins.posterior, basins.peaks, basins.coordinates)}: each mode was sampled "
        f"apart, and their shares ({listed([percent(x) for x in shares], MAX_MODES)}) are "
        f"uncertain. {_REMEDY}"
    ]


def pooled(basins: Basins, run: Run, shares: Array, draws: int, rng: np.random.Generator) -> Run:
    """Chains that visit the basins at random, and take each one's draws in their own order."""
    labels = basins.of(run.points)
    chosen, present = np.empty((len(labels), draws), dtype=int), np.flatnonzero(shares)
    for chain, row in enumerate(chosen):
        steps = (rng.random() + np.arange(draws)) / draws
        visits = present[rng.permutation(np.cumsum(shares[present])[:-1].searchsorted(steps))]
        for basin, count in zip(*np.unique(visits, return_counts=True), strict=True):
            own = np.flatnonzero(labels == basin)
            mine = own[own // labels.shape[1] == chain]
            own = mine if mine.size else own
            row[visits == basin] = own[np.arange(count) * own.size // count]
    stats = {name: values.ravel()[chosen] for name, values in run.stats.items()}
    return Run(run.points.reshape(labels.size, -1)[chosen], stats)
