"""Give each of several peaks its share of the draws, although no chain crosses between them.

NUTS samples each peak's part of the posterior. Bridge sampling gives the mass of that part, and so
how many of its draws to take.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from pymc_normality._core.chains import MIN_DRAWS, Chains
from pymc_normality._core.checks import PASSED, Check, failed
from pymc_normality._core.density import Array
from pymc_normality._core.normal import AnyNormal, Normal
from pymc_normality._core.text import listed, percent
from pymc_normality._importance.evidence import LogEvidence, by_bridge
from pymc_normality._importance.proposals.mixture import Proposal
from pymc_normality._laplace.fit import Fit
from pymc_normality._laplace.nested.fit import conditional_normal
from pymc_normality._nuts.backends import NutsRun
from pymc_normality._nuts.runner import Runner
from pymc_normality._optimize.partition import Part, PeakMixture

MAX_MODES = 8  # each takes a run of its own
LEAST_SHARE = 0.002  # by Laplace's method; even if that is out tenfold, no probability moves much
SHARE_ERROR = 0.02  # the standard error of a share, and the mass left out, that call for a warning
_REMEDY = "If the modes are mere relabellings, order the parameters; if not, try pm.sample_smc."


@dataclass(frozen=True, eq=False)
class Basins:
    """For each peak, a normal of all parameters, its part of the posterior and its rough share.

    A lone peak has no part. ``differing`` names where they differ most, and ``check`` is whether
    they are all the peaks that there are.
    """

    normals: list[AnyNormal]
    parts: Sequence[Part | None]
    shares: Array
    differing: str
    check: Check


def basins_of(fit: Fit, complete: bool) -> Basins:
    """``complete`` says that the last draws met no new peak."""
    posterior, (mode_search, coordinates) = fit.posterior, fit.mass
    peaks = mode_search.peaks + mode_search.plateaus
    shares = softmax(np.nan_to_num([x.log_mass for x in peaks])) if peaks else np.zeros(0)
    kept = [i for i in np.argsort(-shares, kind="stable")[:MAX_MODES] if shares[i] > LEAST_SHARE]
    peaks, left_out = [peaks[i] for i in kept], shares.sum() - shares[kept].sum()

    parts: Sequence[Part | None] = [None]
    named = coordinates[mode_search.unscanned]
    if len(peaks) > 1:
        mixture = PeakMixture.of(peaks, coordinates, posterior.periodic)
        parts = [Part(mixture, index) for index in range(len(peaks))]
        gaps = np.ptp([x.point for x in peaks], axis=0) / peaks[0].normal.sd
        apart = coordinates[gaps >= gaps.max() / 3] if gaps.any() else mixture.coordinates
        named = named if named.size else apart
    differing = listed([posterior.names[i] for i in named] or posterior.free_names)
    check = PASSED
    if not (complete and mode_search.has_all_peaks) or left_out > SHARE_ERROR:
        check = failed(
            f"{differing}: there may be more modes than were sampled, so the draws may lack some "
            f"of the mass. {_REMEDY}"
        )

    normals: list[AnyNormal] = [peak.normal for peak in peaks]
    if mode_search is not fit.mode_search:
        assert fit.nested is not None
        solver = fit.nested.regular[0]
        normals = [
            conditional_normal(
                solver.hierarchy, solver.warm_start_at(x.point, x.normal.sd)[0], x.normal
            )
            for x in peaks
        ]
    return Basins(normals, parts, shares[kept], differing, check)


def _mass(runner: Runner, rng: np.random.Generator) -> LogEvidence:
    """That of a run's part, by a bridge to the standard normal in the run's own coordinates."""
    at, angles = runner.coordinates, runner.posterior.periodic

    def on_one_turn(z: Array) -> Array:
        return (np.abs(at.points(z) - at.frame.mean)[:, angles] <= np.pi).all(axis=1)

    def logp(z: Array) -> Array:
        found = at.logp_and_gradient(z)[0] + at.constant
        return np.where(on_one_turn(z) & np.isfinite(found), found, -np.inf)

    if len(own := runner.latest[on_one_turn(runner.latest)]) < 2 * MIN_DRAWS:
        return LogEvidence(np.nan, np.inf, trusted=False)
    size = at.density.size
    proposal = Proposal.around(Normal(np.zeros(size), np.eye(size)))
    density = at.density.altered(logp, at.logp_and_gradient)
    return by_bridge(density, Chains(own[None]), [proposal], rng)


def mode_shares(
    basins: Basins, runners: Sequence[Runner], rng: np.random.Generator
) -> tuple[Array, Check]:
    """Each part's share of the mass, and whether those shares are known well enough."""
    masses = [_mass(runner, rng) for runner in runners]
    logs, errors = np.array([(x.log, x.mcse if x.trusted else np.inf) for x in masses]).T
    shares = basins.shares / basins.shares.sum()
    if np.isfinite(logs + errors).all():
        shares = softmax(logs)
        slopes = np.diag(shares) - np.outer(shares, shares)
        if np.linalg.norm(slopes * errors, axis=1).max() <= SHARE_ERROR:
            return shares, PASSED
    return shares, failed(
        f"{basins.differing}: each mode was sampled apart, and their shares "
        f"({listed([percent(x) for x in shares], MAX_MODES)}) are uncertain. {_REMEDY}"
    )


def pooled(
    runs: Sequence[NutsRun], shares: Array, draws: int, rng: np.random.Generator
) -> tuple[NutsRun, Array]:
    """Chains that visit the parts at random, and take each one's draws in their own order.

    Also returns the part of each draw, of shape ``(chains, draws)``.
    """
    lengths = np.array([run.points.shape[1] for run in runs])
    joined, firsts = NutsRun.joined(list(runs), axis=1), lengths.cumsum() - lengths
    visits, chosen = np.empty((2, len(joined.points), draws), dtype=int)
    for parts, places in zip(visits, chosen, strict=True):
        steps = (rng.random() + np.arange(draws)) / draws
        parts[:] = rng.permutation(np.cumsum(shares)[:-1].searchsorted(steps))
        for part, count in zip(*np.unique(parts, return_counts=True), strict=True):
            places[parts == part] = firsts[part] + np.arange(count) * lengths[part] // count
    stats = {name: np.take_along_axis(x, chosen, 1) for name, x in joined.stats.items()}
    return NutsRun(np.take_along_axis(joined.points, chosen[..., None], 1), stats), visits
