"""Estimate each scalar's errors, drawing no more than it takes to settle the verdict."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from typing import Any

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal
from pymc_normality._sampling.adaptation import GOOD_EFFICIENCY, adapt, fit_normal, is_better, merit
from pymc_normality._sampling.importance import (
    BATCH_ELEMENTS,
    MIN_EFFICIENCY,
    WeightedDraws,
    weighted_draws,
)
from pymc_normality._sampling.log_evidence import Constant
from pymc_normality._sampling.proposal import Proposal
from pymc_normality._sampling.psis import Weights, smooth
from pymc_normality._sampling.resampling import Corrector, resample
from pymc_normality._weighing.judged_marginals import (
    Errors,
    JudgedMarginals,
    Marginals,
)
from pymc_normality._weighing.ray_marginals import ray_errors
from pymc_normality._weighing.tally import ALL_FAR, UNTRUSTED, ImportanceTally, Tally

FIRST_DRAWS = 1024  # a region with 1% of the proposal is then missed once in 30,000 runs
PILOT_DRAWS = 256
MAX_DRAWS = 65_536
# Array elements that may be spent, at about a nanosecond each: on sharpening figures that cannot
# change the model's verdict, and on deciding that verdict.
REFINING_WORK, DECIDING_WORK = 1e8, 6e8
# Among fewer parameters, weights fail only because of something real, which a ray would miss.
MANY_PARAMETERS = 10
# Weights at least this good stay so when ``sample`` asks for more of them.
SAFE_EFFICIENCY, SAFE_ESS = 0.05, 400
INTERVAL_WORK, INTERVAL_ESS = 3e7, 8000  # so many put an interval's probability within 0.005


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
    methods : array
        How each scalar's errors were found: "importance", "ray", "nested" or "tempering".
    marginals, interval
        Both CDFs on the natural scale, and the true central 95% intervals or NaN.
    reliable : bool
        Whether the weights can be believed.
    ellipsoid : tuple of float
        The probability of the judged normal's 95% ellipsoid, and its Monte Carlo error.
    constant : Constant
        The log of the density's integral.
    corrector : callable or None
        Makes draws of the posterior; None unless they can be promised.
    proposal : Proposal or None
        For all parameters together, if one was fitted.
    far_share : float
        The share of the weight far outside the normal that was fitted to the bulk.
    integration : array or None
        For each scalar of the outer variables, the largest error of Laplace's marginal.
    refitted : bool
        Whether the first proposal would not do.
    outer_draws : array or None
        Some draws of a hierarchy's outer parameters.
    """

    errors: Errors
    methods: Array
    judged_cdfs: JudgedMarginals
    marginals: Marginals
    interval: Array
    reliable: bool
    khat: float
    ess: float
    draws: int
    ellipsoid: tuple[float, float]
    constant: Constant
    corrector: Corrector | None
    proposal: Proposal | None = None
    far_share: float = 0.0
    integration: Array | None = None
    refitted: bool = False
    outer_draws: Array | None = None
    outer: WeightedDraws | None = None

    @classmethod
    def of(
        cls,
        tally: Tally,
        errors: Errors,
        weights: Array,
        inside: Array,
        reliable: bool,
        **rest: Any,
    ) -> "Evidence":
        """What a tally says under these weights; ``inside`` is any point of the support."""
        marginals, unknown = tally.judged_cdfs.natural(errors.cdf, inside), np.nan
        interval = np.full((2, len(errors.cdf)), unknown)
        return cls(
            errors=errors,
            judged_cdfs=tally.judged_cdfs,
            marginals=marginals,
            interval=tally.interval(marginals, weights, inside) if reliable else interval,
            reliable=reliable,
            ellipsoid=tally.ellipsoid(weights) if reliable else (unknown, unknown),
            **rest,
        )


def _better(sampled: Errors, rays: Errors | None, weights: Weights, far_share: float) -> Array:
    """Where the rays are the more precise, and the weighted draws do not contradict them."""
    if rays is None or far_share > ALL_FAR:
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
    intervals: bool = False,
    alternative: Callable[[], Proposal] | None = None,
) -> Evidence:
    """Adapt the proposal, then sample until ``need`` is met for each scalar or the budget spent.

    With ``intervals``, a cheap model also gets the draws that its true intervals need. The
    ``alternative`` is tried if the proposal fits badly.
    """
    size, centre, first = density.size, proposal.reference, proposal
    work = density.cost + 500 + 60 * size + 30 * judged_cdfs.coordinates.size + size**2 / 8
    refining = int(np.clip(REFINING_WORK / work, 2 * FIRST_DRAWS, MAX_DRAWS))
    deciding = int(np.clip(DECIDING_WORK / work, 8 * FIRST_DRAWS, MAX_DRAWS))

    # Where draws are dear, a few are enough to show that the first proposal will not do.
    draws = weighted_draws(density, proposal, rng, PILOT_DRAWS if density.is_large else FIRST_DRAWS)
    if alternative and merit(draws) < GOOD_EFFICIENCY:
        # What the first proposal reached, and its control variate, must stay within reach.
        other = alternative().mixed(proposal.components, 0.2)
        if is_better(trial := weighted_draws(density, other, rng, 2 * FIRST_DRAWS), draws):
            proposal, draws = other, trial
    proposal, draws, fitted = adapt(
        density,
        proposal,
        draws,
        rng,
        count=FIRST_DRAWS if density.is_large else min(refining, 4 * FIRST_DRAWS),
        rounds=6 if refining > 2 * FIRST_DRAWS else 3,
    )
    tally = ImportanceTally(proposal, judged_cdfs, fitted or centre)
    tally.add(draws)
    weights, rays, tried_rays = draws.weights, None, False
    if len(draws.points) < FIRST_DRAWS:
        tally.add(weighted_draws(density, proposal, rng, FIRST_DRAWS - len(draws.points)))
        weights = smooth(tally.log_weights)
    while True:
        sampled, far_share = tally.errors(weights), float(weights.values @ tally.far)
        by_ray = _better(sampled, rays, weights, far_share)
        errors = sampled if rays is None else sampled.where(by_ray, rays)
        needs, count = need(errors), tally.log_weights.size
        wanted = Need(max(needs.max(), Need.NOTHING if weights.reliable else Need.REFINING))
        budget = {Need.NOTHING: 0, Need.REFINING: refining, Need.DECIDING: deciding}[wanted]
        if intervals and weights.reliable and weights.ess < INTERVAL_ESS:
            budget = max(
                budget, int(min(INTERVAL_WORK / work, 1.1 * INTERVAL_ESS / weights.efficiency))
            )
        # Where draws are dear, those that could never be resampled are not worth more of.
        dear = density.is_large and not weights.reliable
        hopeless = weights.efficiency < (SAFE_EFFICIENCY if dear else MIN_EFFICIENCY / 4)
        if (
            needs.any()
            and not tried_rays
            and far_share <= ALL_FAR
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
            break
    safe = weights.reliable and weights.efficiency >= SAFE_EFFICIENCY and weights.ess >= SAFE_ESS
    return Evidence.of(
        tally,
        errors,
        weights.values,
        proposal.reference.mean,
        weights.reliable,
        methods=np.where(by_ray, "ray", "importance"),
        khat=weights.khat,
        ess=weights.ess,
        draws=count,
        constant=tally.constant(weights),
        corrector=partial(resample, density, proposal) if safe else None,
        proposal=proposal,
        far_share=far_share,
        refitted=proposal is not first,
    )
