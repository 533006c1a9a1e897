"""Give each of several modes its share of the draws, although no chain crosses between them.

Space is split into a basin for each mode. Wherever a chain began, its draws in one basin follow the
posterior there. Bridge sampling gives the mass of each basin, and so how many of them to take.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import AnyNormal
from pymc_normality._core.words import listed, percent
from pymc_normality._drawing.samplers import Run
from pymc_normality._fitting.fit import Fit
from pymc_normality._hierarchy.fit import conditional_normal
from pymc_normality._model.posterior import Posterior
from pymc_normality._modes.mode import Mode
from pymc_normality._sampling.chains import MIN_DRAWS, Chains
from pymc_normality._sampling.log_evidence import by_bridge
from pymc_normality._sampling.proposal import Proposal

MAX_MODES = 8  # each takes a run of its own
LEAST_SHARE = 0.002  # by Laplace's method; even if that is out tenfold, no probability moves much
SHARE_ERROR = 0.02  # the standard error of a share, and the mass left out, that call for a warning
_REMEDY = "If the modes are mere relabellings, order the parameters; if not, try pm.sample_smc."


@dataclass(frozen=True, eq=False)
class Basins:
    """The modes of some ``coordinates``, each with a normal of all of them and Laplace's share."""

    modes: list[Mode]
    coordinates: Array
    normals: list[AnyNormal]
    shares: Array
    doubts: list[str]

    def of(self, points: Array) -> Array:
        """In which basin each point lies."""
        points = points[..., self.coordinates]
        return np.argmax([x.log_mass + x.normal.logpdf(points) for x in self.modes], axis=0)


def _differing(posterior: Posterior, modes: Sequence[Mode], coordinates: Array) -> str:
    gaps = np.ptp([x.point for x in modes], axis=0) / modes[0].normal.sd
    return listed([posterior.names[i] for i in coordinates[gaps >= gaps.max() / 3]])


def basins_of(fit: Fit) -> Basins:
    """Those of the outer parameters if there is a nested fit, which is where the mass is."""
    posterior, nested = fit.posterior, fit.nested
    landscape, coordinates = fit.landscape, np.arange(posterior.initial_point.size)
    solver = None
    if nested and not nested.irregularity and (nested.has_one_mode or len(landscape.modes) < 2):
        solver, landscape, _ = nested.regular
        coordinates = solver.hierarchy.outer
    shares, doubts = landscape.shares, []
    kept = [i for i in np.argsort(-shares, kind="stable")[:MAX_MODES] if shares[i] > LEAST_SHARE]
    modes = [landscape.modes[i] for i in kept]
    left_out = shares.sum() - shares[kept].sum()
    if landscape.unscanned or not landscape.complete or left_out > SHARE_ERROR:
        names = listed([posterior.names[i] for i in coordinates[landscape.unscanned]])
        names = names or (_differing(posterior, modes, coordinates) if modes else "")
        doubts.append(
            f"{names or listed(posterior.free_names)}: there are more modes than could be sampled, "
            f"so the draws may lack some of the mass. {_REMEDY}"
        )
    normals: list[AnyNormal] = [
        conditional_normal(solver.hierarchy, solver.anchor_at(x.point, x.normal.sd)[0], x.normal)
        if solver
        else x.normal
        for x in modes
    ]
    return Basins(modes, coordinates, normals, shares[kept], doubts)


def _within(density: Density, basins: Basins, basin: int) -> Density:
    def logp(points: Array) -> Array:
        return np.where(basins.of(points) == basin, density.logp(points), -np.inf)

    return density.altered(logp, lambda points: (logp(points), density.gradient(points)))


def _shares(
    density: Density, basins: Basins, points: Array, labels: Array, rng: np.random.Generator
) -> tuple[Array, float]:
    """Each basin's share of the mass, and the largest standard error among them."""
    logs, errors = np.full(len(basins.modes), -np.inf), np.zeros(len(basins.modes))
    for basin, normal in enumerate(basins.normals):
        # Too few draws stayed for an estimate, so the chains leave this basin with ease.
        if len(own := points[labels == basin]) >= 2 * MIN_DRAWS:
            proposals = [Proposal.around(normal.dense("Weighing the modes"))]
            found = by_bridge(_within(density, basins, basin), Chains(own[None]), proposals, rng)
            logs[basin], errors[basin] = found.log, found.mcse if found.trusted else np.inf
    if np.isnan(logs).any() or not np.isfinite(errors).all():
        return softmax(np.where(logs == -np.inf, logs, np.log(basins.shares))), np.inf
    shares = softmax(logs)
    slopes = np.diag(shares) - np.outer(shares, shares)
    return shares, float(np.linalg.norm(slopes * errors, axis=1).max())


def pooled(
    posterior: Posterior, basins: Basins, runs: Sequence[Run], draws: int, rng: np.random.Generator
) -> tuple[Run, list[str]]:
    """Chains that visit the basins at random, and take each one's draws in their own order."""
    points = np.concatenate([x.points for x in runs], axis=1)
    labels = basins.of(points)
    shares, error = _shares(posterior.density(), basins, points, labels, rng)
    chosen = np.empty((len(points), draws), dtype=int)
    for chain, row in enumerate(chosen):
        steps = (rng.random() + np.arange(draws)) / draws
        visits = rng.permutation(np.searchsorted(np.cumsum(shares)[:-1], steps))
        for basin, count in zip(*np.unique(visits, return_counts=True), strict=True):
            own = np.flatnonzero(labels == basin)
            mine = own[own // labels.shape[1] == chain]
            own = mine if mine.size else own
            row[visits == basin] = own[np.arange(count) * own.size // count]
    stats = {
        name: np.hstack([x.stats[name] for x in runs]).ravel()[chosen] for name in runs[0].stats
    }
    doubts = []
    if error > SHARE_ERROR:
        doubts.append(
            f"{_differing(posterior, basins.modes, basins.coordinates)}: each mode was sampled "
            f"apart, and their shares ({listed([percent(x) for x in shares], MAX_MODES)}) are "
            f"uncertain. {_REMEDY}"
        )
    return Run(points.reshape(labels.size, -1)[chosen], stats), doubts
