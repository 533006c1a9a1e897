"""Estimate each scalar's errors, drawing no more than it takes to settle the verdict."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal
from pymc_normality._judging.judged_marginals import LOWER, UPPER, Errors, JudgedMarginals, cumulate
from pymc_normality._judging.ray_marginals import ray_errors
from pymc_normality._sampling.adaptation import GOOD_EFFICIENCY, adapt, fit_normal
from pymc_normality._sampling.importance import (
    BATCH_ELEMENTS,
    MIN_EFFICIENCY,
    WeightedDraws,
    weighted_draws,
)
from pymc_normality._sampling.proposal import Proposal
from pymc_normality._sampling.psis import Weights, smooth

FIRST_DRAWS = 1024  # a region with 1% of the proposal is then missed once in 30,000 runs
MAX_DRAWS = 65_536
# Array elements that may be spent, at about a nanosecond each: on sharpening figures that cannot
# change the model's verdict, and on deciding that verdict.
REFINING_WORK, DECIDING_WORK = 1e8, 6e8
# Among fewer parameters, weights fail only because of something real, which a ray would miss.
MANY_PARAMETERS = 10
UNTRUSTED = 0.03  # an uncertainty with which nothing is called adequate at the usual tolerance


class Need(IntEnum):
    """What more evidence would be for."""

    NOTHING = 0
    REFINING = 1
    DECIDING = 2


@dataclass(frozen=True, eq=False)
class Evidence:
    """The errors and what they rest on.

    Attributes
    ----------
    by_ray : boolean array
        The scalars whose errors come from ``ray_errors`` and not from the weights.
    ellipsoid : tuple of float
        The probability of the judged normal's 95% ellipsoid, and its Monte Carlo error.
    far_share : float
        The share of the weight far outside the normal that was fitted to the bulk.
    endless : sequence of int
        Parameters whose marginal was followed far out and still held mass there.
    """

    errors: Errors
    by_ray: Array
    weights: Weights
    log_weights: Array
    ellipsoid: tuple[float, float]
    far_share: float
    proposal: Proposal
    judged_cdfs: JudgedMarginals
    endless: Sequence[int] = ()

    @property
    def can_resample(self) -> bool:
        return self.weights.reliable and self.weights.efficiency >= MIN_EFFICIENCY


class _Tally:
    """Weighted draws, reduced to the bin that each scalar falls in."""

    def __init__(self, proposal: Proposal, judged_cdfs: JudgedMarginals, centre: Normal) -> None:
        self.reference, self.judged_cdfs, self.centre = proposal.reference, judged_cdfs, centre
        self.reference_cdf = judged_cdfs.normal_cdf(proposal.reference)
        self.bins = np.empty((judged_cdfs.coordinates.size, 0), dtype=np.uint8)
        self.log_weights, self.controls, self.far = np.empty(0), np.empty(0), np.empty(0, bool)
        self.in_ellipsoid = np.empty(0, bool)

    def add(self, draws: WeightedDraws) -> None:
        controls = np.exp(self.reference.logpdf(draws.points) - draws.log_proposal)
        radius = np.linalg.norm(self.centre.whiten(draws.points), axis=1)
        self.bins = np.hstack([self.bins, self.judged_cdfs.bins(draws.points)])
        self.log_weights = np.r_[self.log_weights, draws.log_weights]
        self.controls = np.r_[self.controls, controls]
        self.far = np.r_[self.far, radius > 2 * np.sqrt(draws.points.shape[1]) + 8]
        self.in_ellipsoid = np.r_[self.in_ellipsoid, self.judged_cdfs.in_ellipsoid(draws.points)]

    def ellipsoid(self, weights: Weights) -> tuple[float, float]:
        if not weights.reliable:
            return np.nan, np.nan
        probability = float(weights.values @ self.in_ellipsoid)
        return probability, float(
            np.linalg.norm(weights.values * (self.in_ellipsoid - probability))
        )

    def errors(self, weights: Weights) -> Errors:
        """The reference normal's CDF, corrected by the difference of the two sets of weights."""
        w, u = weights.values, self.controls / (self.controls.sum() + 1e-300)
        share = float(np.clip(w @ u / (u @ u + 1e-300), 0, 1))
        cdf = share * self.reference_cdf + cumulate(self.bins, w - share * u)
        u = share * u

        def mcse(inside: Array, p: Array, q: Array) -> Array:
            """Of the sum of w (1 - p) - u (1 - q) over draws inside and -(w p - u q) outside."""
            moments = np.column_stack([w * w, -2 * w * u, u * u])
            within = np.array([row @ moments for row in inside])
            beyond = moments.sum(axis=0) - within
            variance = within.T * [(1 - p) ** 2, (1 - p) * (1 - q), (1 - q) ** 2]
            variance += beyond.T * [p**2, p * q, q**2]
            return np.sqrt(np.maximum(variance.sum(axis=0), 0))

        rows, worst = np.arange(len(cdf)), self.judged_cdfs.worst_knots(cdf)
        both = cdf, self.reference_cdf
        at_worst = mcse(self.bins <= worst[:, None], *(x[rows, worst] for x in both))
        central = (self.bins > LOWER) & (self.bins <= UPPER)
        coverage = mcse(central, *(x[:, UPPER] - x[:, LOWER] for x in both))
        errors = self.judged_cdfs.errors(cdf, at_worst, coverage)
        if weights.reliable:
            return errors
        errors = errors.doubted(np.maximum(UNTRUSTED, 2 * errors.cdf_error_mcse))
        # By Markov's inequality, far mass is overestimated 100-fold at most once in 100 runs. But
        # short of that, a few heavy draws make any scalar look wrong.
        if w @ self.far > 0.99:
            return errors
        least = np.full(len(cdf), 1 / np.sqrt(weights.ess))
        return Errors(
            errors.cdf,
            errors.cdf_error,
            np.maximum(errors.cdf_error_mcse, least),
            errors.coverage_error,
            np.maximum(errors.coverage_error_mcse, least),
        )


def _better(sampled: Errors, rays: Errors | None, weights: Weights, far_share: float) -> Array:
    """Where the rays are the more precise, and the weighted draws do not contradict them."""
    if rays is None or far_share > 0.99:
        return np.zeros(sampled.cdf_error.size, dtype=bool)
    gap = np.abs(sampled.cdf - rays.cdf).max(axis=1)
    conflict = (
        gap > 5 * np.hypot(sampled.cdf_error_mcse, rays.cdf_error_mcse) + 2 / weights.ess**0.5
    )
    return (rays.cdf_error_mcse < sampled.cdf_error_mcse) & ~conflict


def gather(
    density: Density,
    proposal: Proposal,
    judged_cdfs: JudgedMarginals,
    rng: np.random.Generator,
    need: Callable[[Errors], Array],
    other_modes: Sequence[tuple[float, Normal]] = (),
    alternatives: Iterable[Proposal] = (),
) -> Evidence:
    """Adapt the proposal, then sample until ``need`` is met for each scalar or the budget spent."""
    size, centre = density.size, proposal.reference
    work = density.cost + 500 + 60 * size + 30 * judged_cdfs.coordinates.size + size**2 / 8
    refining = int(np.clip(REFINING_WORK / work, 2 * FIRST_DRAWS, MAX_DRAWS))
    deciding = int(np.clip(DECIDING_WORK / work, 8 * FIRST_DRAWS, MAX_DRAWS))

    draws = weighted_draws(density, proposal, rng, FIRST_DRAWS)
    proposal, draws, fitted = adapt(
        density,
        proposal,
        draws,
        rng,
        alternatives=alternatives,
        count=min(refining, 4 * FIRST_DRAWS),
        rounds=6 if refining > 2 * FIRST_DRAWS else 3,
    )
    tally = _Tally(proposal, judged_cdfs, fitted or centre)
    tally.add(draws)
    weights, rays, tried_rays = draws.weights, None, False
    while True:
        sampled, far_share = tally.errors(weights), float(weights.values @ tally.far)
        by_ray = _better(sampled, rays, weights, far_share)
        errors = sampled if rays is None else sampled.where(by_ray, rays)
        needs, count = need(errors), tally.log_weights.size
        wanted = Need(max(needs.max(), Need.NOTHING if weights.reliable else Need.REFINING))
        budget = {Need.NOTHING: 0, Need.REFINING: refining, Need.DECIDING: deciding}[wanted]
        hopeless = weights.efficiency < MIN_EFFICIENCY / 4
        if (
            needs.any()
            and not tried_rays
            and (hopeless or count >= refining)
            and (size >= MANY_PARAMETERS or not weights.reliable)
        ):
            fits = weights.reliable and weights.efficiency >= GOOD_EFFICIENCY
            frame = fitted or (centre if fits else fit_normal(density, centre, rng, steps=6))
            rays, tried_rays = (
                ray_errors(density, frame, judged_cdfs, needs > 0, rng, other_modes),
                True,
            )
            if rays and not weights.reliable and (size < MANY_PARAMETERS or far_share > 0.01):
                rays = rays.doubted(UNTRUSTED)
        elif count < budget and not hopeless:
            more, batch = min(2 * count, budget - count), max(BATCH_ELEMENTS // size, 512)
            for start in range(0, more, batch):
                tally.add(weighted_draws(density, proposal, rng, min(batch, more - start)))
            weights = smooth(tally.log_weights)
        else:
            ellipsoid = tally.ellipsoid(weights)
            return Evidence(
                errors,
                by_ray,
                weights,
                tally.log_weights,
                ellipsoid,
                far_share,
                proposal,
                judged_cdfs,
            )
