"""How a second mode gets its mass under NUTS, although no chain crosses between modes.

A chain stays in the mode in which it starts, so the number of draws in a mode says nothing of that
mode's mass. The mass is therefore computed, in three steps:

1. **Partition** (``partition_posterior``). The posterior is split into one *part* for each peak. A
   part is the posterior's density times that peak's responsibility under the mixture of the peaks'
   normals (``_optimize/partition.py``). The parts add up to the posterior exactly, and NUTS samples
   each of them separately.
2. **Bridge sampling** (``bridge_shares``). The mass of each part is its normalising constant, which
   is estimated by a bridge between the part's draws and a normal (Meng and Wong 1996). Its *share*
   is that mass over the sum of all. Laplace's approximation to the shares only decides which peaks
   are sampled and for how long, unless a bridge fails: it is then used, with a warning.
3. **Pooling** (``pool_runs``). The final chains take draws from the parts in proportion to their
   shares, in random order.

Corrected draws need no bridge and no pooling. There one mixture proposal covers all the peaks
(``_importance/proposals/mixture.py``), and the importance weights give each mode its mass.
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
from pymc_normality._optimize.mode import Mode
from pymc_normality._optimize.mode_search import log_mass_error
from pymc_normality._optimize.partition import Part, PeakMixture

MAX_MODES = 8  # each takes a separate run
# A peak with a smaller share by Laplace's method is not sampled. Even if that share is out tenfold,
# no probability moves much.
MIN_SHARE = 0.002
MAX_SHARE_ERROR = 0.02  # a larger standard error of a share, or more mass left out, is warned of
_REMEDY = "If the modes are mere relabellings, order the parameters; if not, try pm.sample_smc."


@dataclass(frozen=True, eq=False)
class PosteriorParts:
    """The peaks that NUTS is to sample, the heaviest first, and each one's part of the posterior.

    Attributes
    ----------
    normals : list of normals
        Each peak's normal approximation, in all the parameters. It is empty if there is no peak.
    parts : sequence of Part or None
        Each peak's part. With fewer than two peaks it is ``[None]``, for the whole posterior.
    laplace_shares : array of shape (peaks,)
        Each peak's share of the mass by Laplace's method.
    differing : str
        The names of the scalars in which the peaks differ most, for messages.
    check : Check
        Whether these are all the peaks that matter.
    """

    normals: list[AnyNormal]
    parts: Sequence[Part | None]
    laplace_shares: Array
    differing: str
    check: Check


# For a posterior whose peaks are not known. Chains from scattered starts are then the only search.
UNDIVIDED = PosteriorParts([], [None], np.zeros(0), "", PASSED)


def partition_posterior(fit: Fit, complete: bool) -> PosteriorParts:
    """Split the posterior into a part for each peak that has enough mass (step 1).

    ``complete`` is false if draws have kept meeting new peaks, so that there may be more.
    """
    posterior = fit.posterior
    mode_search, coordinates = fit.search_with_mass
    peaks = mode_search.peaks + mode_search.plateaus
    shares = softmax(np.nan_to_num([peak.log_mass for peak in peaks])) if peaks else np.zeros(0)
    least = MIN_SHARE * np.exp(-log_mass_error(peaks))
    kept = [i for i in np.argsort(-shares, kind="stable")[:MAX_MODES] if shares[i] > least]
    peaks = [peaks[i] for i in kept]
    left_out = shares.sum() - shares[kept].sum()

    parts: Sequence[Part | None] = [None]
    named = coordinates[mode_search.unscanned]
    if len(peaks) > 1:
        mixture = PeakMixture.of(peaks, coordinates, posterior.periodic)
        parts = [Part(mixture, index) for index in range(len(peaks))]
        if not named.size:
            gaps = np.ptp([peak.point for peak in peaks], axis=0) / peaks[0].normal.sd
            named = coordinates[gaps >= gaps.max() / 3] if gaps.any() else mixture.coordinates
    differing = listed([posterior.names[i] for i in named] or posterior.free_names)

    check = PASSED
    if not (complete and mode_search.has_all_peaks) or left_out > MAX_SHARE_ERROR:
        check = failed(
            f"{differing}: there may be more modes than were sampled, so the draws may lack some "
            f"of the mass. {_REMEDY}"
        )

    normals: list[AnyNormal]
    if mode_search is fit.mode_search:
        normals = [peak.normal for peak in peaks]
    else:
        normals = [_normal_with_effects(fit, peak) for peak in peaks]
    return PosteriorParts(normals, parts, shares[kept], differing, check)


def _normal_with_effects(fit: Fit, peak: Mode) -> AnyNormal:
    """The normal of all parameters, about a peak of a hierarchy's outer parameters."""
    assert fit.nested is not None
    solver = fit.nested.parts.solver
    warm_start = solver.warm_start_at(peak.point, peak.normal.sd)[0]
    return conditional_normal(solver.hierarchy, warm_start, peak.normal)


def bridge_shares(
    partition: PosteriorParts, runners: Sequence[Runner], rng: np.random.Generator
) -> tuple[Array, Check]:
    """Estimate each part's share of the mass, by bridge sampling from its draws (step 2).

    Returns
    -------
    shares : array of shape (parts,)
        They add up to one. If any bridge fails, they are those of Laplace's method.
    check : Check
        It fails in that case, or if a share's standard error is over ``MAX_SHARE_ERROR``.
    """
    masses = [_log_mass(runner, rng) for runner in runners]
    logs, errors = np.array([(x.log, x.mcse if x.trusted else np.inf) for x in masses]).T
    shares = partition.laplace_shares / partition.laplace_shares.sum()
    if np.isfinite(logs + errors).all():
        shares = softmax(logs)
        jacobian = np.diag(shares) - np.outer(shares, shares)  # for the delta method
        if np.linalg.norm(jacobian * errors, axis=1).max() <= MAX_SHARE_ERROR:
            return shares, PASSED
    return shares, failed(
        f"{partition.differing}: each mode was sampled apart, and their shares "
        f"({listed([percent(x) for x in shares], MAX_MODES)}) are uncertain. {_REMEDY}"
    )


def _log_mass(runner: Runner, rng: np.random.Generator) -> LogEvidence:
    """The log mass of a runner's part, by a bridge in z, where the part is near standard normal."""
    transformed = runner.transformed
    angles = runner.posterior.periodic

    def on_one_turn(z: Array) -> Array:
        # The density of an angle repeats for ever, so only one turn is integrated.
        offsets = transformed.points(z) - transformed.affine.mean
        return (np.abs(offsets)[:, angles] <= np.pi).all(axis=1)

    def logp(z: Array) -> Array:
        values = transformed.logp_and_gradient(z)[0] + transformed.constant
        return np.where(on_one_turn(z) & np.isfinite(values), values, -np.inf)

    draws = np.concatenate(runner.run.points)
    draws = draws[on_one_turn(draws)]
    if len(draws) < 2 * MIN_DRAWS:
        return LogEvidence(np.nan, np.inf, trusted=False)
    size = transformed.density.size
    proposal = Proposal.around(Normal(np.zeros(size), np.eye(size)))
    density = transformed.density.altered(logp, transformed.logp_and_gradient)
    return by_bridge(density, Chains(draws[None]), [proposal], rng)


def pool_runs(
    runs: Sequence[NutsRun], shares: Array, draws: int, rng: np.random.Generator
) -> tuple[NutsRun, Array]:
    """Merge the parts' runs into chains in which each part has its share of the draws (step 3).

    Each chain visits the parts in random order. From each part it takes evenly spaced draws of the
    chain with the same number, in their original order.

    Parameters
    ----------
    runs : sequence of NutsRun
        One for each part, all with the same number of chains.
    shares : array of shape (parts,)
    draws : int
        The length of the pooled chains.

    Returns
    -------
    run : NutsRun
    part_of_draw : integer array of shape (chains, draws)
    """
    lengths = np.array([run.points.shape[1] for run in runs])
    firsts = lengths.cumsum() - lengths
    joined = NutsRun.joined(list(runs), axis=1)
    part_of_draw, chosen = np.empty((2, len(joined.points), draws), dtype=int)
    for parts, positions in zip(part_of_draw, chosen, strict=True):
        # Systematic resampling gives each part its share to within one draw.
        quantiles = (rng.random() + np.arange(draws)) / draws
        parts[:] = rng.permutation(np.cumsum(shares)[:-1].searchsorted(quantiles))
        for part, count in zip(*np.unique(parts, return_counts=True), strict=True):
            positions[parts == part] = firsts[part] + np.arange(count) * lengths[part] // count
    stats = {name: np.take_along_axis(x, chosen, 1) for name, x in joined.stats.items()}
    return NutsRun(np.take_along_axis(joined.points, chosen[..., None], 1), stats), part_of_draw
