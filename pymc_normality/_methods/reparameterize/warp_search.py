"""Search for warps of several coordinates that together bring the normal closest to the truth.

A warp moves the joint mode, and so every correlated marginal. Each round therefore proposes warps
one coordinate at a time, and keeps them only if the exact new mode and Hessian bear them out.

A *severity* here is the error that decides a verdict, as a multiple of the tolerance: up to 1 is
adequate, and from 2 it is inadequate.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from pymc_normality._core.budget import Budget, spending
from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import Normal
from pymc_normality._importance.adaptive import AdaptiveSampling
from pymc_normality._importance.error_estimates import Need, PrecisionGoal
from pymc_normality._importance.marginals.normal import SCORES, MarginalErrors, marginals_of_normal
from pymc_normality._importance.proposals.distributions import RAY, along_rays
from pymc_normality._importance.proposals.mixture import Proposal
from pymc_normality._importance.samplers.joint import JointSampler
from pymc_normality._importance.uncovered_mass import UncoveredMass
from pymc_normality._methods.reparameterize.warp_choice import (
    RayDensity,
    TrueMarginal,
    choose_warp,
)
from pymc_normality._methods.reparameterize.warps import Warp, stacked
from pymc_normality._optimize.mode import Mode
from pymc_normality._optimize.refine import refine_mode

# Both severities are below one, because "adequate" must clear the tolerance by its Monte Carlo
# error.
ACCEPTABLE = 0.8  # a coordinate with no more is left alone
ENOUGH = 0.7  # a power that does as well is taken without a look at sinh-arcsinh
SEVERITY_NOISE = 0.1  # how far the estimate of a severity can be off
# A warp is proposed if it is predicted to leave less than this share of the severity.
NEW_WARP_SHARE = 0.85
REPLACEMENT_SHARE = 0.95  # for a coordinate that has one already

# The true marginals. Their Monte Carlo errors are shares of the tolerance.
KNOTS = np.sinh(SCORES)  # out to 25 standard deviations, past the 95% interval of a Cauchy
NEEDED_MCSE = 1 / 15
WANTED_MCSE = 1 / 50
MIN_EVALUATIONS = 8192  # of the density, which their budget allows whatever it costs

# The log density along a coordinate's ray.
DISTANCES = RAY[np.abs(RAY) <= 3]  # standard deviations
MAX_FALL = 30.0  # no mode moves this far down, and a spline through a cliff would ripple
MIN_SPLINE_POINTS = 4

MAX_CORRELATION = 0.3  # between coordinates that count as unrelated
MAX_MOVES = 7  # sets of proposals to try from one state
WORK = 3e9  # array elements that may be spent on new modes
MIN_TRIALS = 4  # the bounds on the number of those
MAX_TRIALS = 40


def true_marginals(
    density: Density, normal: Normal, proposal: Proposal, tolerance: float, rng: np.random.Generator
) -> list[TrueMarginal]:
    """Each coordinate's marginal, by adaptive importance sampling from ``proposal``.

    They extend further into the tails, and are more precise, than a verdict needs.
    """
    bulk = proposal.reference
    # Its moments are wild where the tails are very heavy, so they are kept near the normal's.
    mean = np.clip(bulk.mean, normal.mean - 3 * normal.sd, normal.mean + 3 * normal.sd)
    sd = np.minimum(bulk.sd, 2 * normal.sd)
    normal_marginals = replace(
        marginals_of_normal(bulk, np.arange(density.size), lambda points: points, rng),
        knots=mean[:, None] + np.outer(sd, KNOTS),
        nominal=np.tile(ndtr(KNOTS), (density.size, 1)),
    )

    def need(errors: MarginalErrors) -> Array:
        noise = errors.cdf_error_mcse / tolerance
        return np.select([noise > NEEDED_MCSE, noise > WANTED_MCSE], [Need.DECIDING, Need.REFINING])

    goal = PrecisionGoal(normal_marginals, need)
    work = max(WORK / 4, MIN_EVALUATIONS * density.cost)
    with spending(Budget(work)):
        adaptation = AdaptiveSampling(JointSampler(density, proposal), goal, rng, UncoveredMass())
        cdf = adaptation.adapt().estimates[0].cdf
    return [TrueMarginal(*pair) for pair in zip(normal_marginals.knots, cdf, strict=True)]


def warped_density(density: Density, warps: dict[int, Warp]) -> Density:
    """The density of the warped coordinates, as a function of the old ones."""
    stacks = stacked(warps)

    def log_jacobian(points: Array) -> Array:
        by_family = [warp.log_slope(points[:, columns]).sum(axis=1) for columns, warp in stacks]
        return np.nan_to_num(np.sum(by_family, axis=0))

    def logp_and_gradient(points: Array) -> tuple[Array, Array]:
        logp, gradient = density.logp_and_gradient(points)
        for columns, warp in stacks:
            gradient[:, columns] -= warp.log_slope_derivative(points[:, columns])
        return logp - log_jacobian(points), gradient

    return density.altered(lambda x: density.logp(x) - log_jacobian(x), logp_and_gradient)


def _worthwhile_severity(original: float) -> float:
    """The most that a warp may leave of a coordinate's severity.

    One that leaves most of a gross error in place is only a complication.
    """
    return max(2, original / 2)


@dataclass(frozen=True, eq=False)
class _State:
    """Some warps, and how good the Laplace approximation is with them.

    Attributes
    ----------
    warps : dict of int to Warp
    normal : Normal
        That approximation, carried back to the old coordinates by the delta method.
    severity : array of shape (size,)
        It is zero for a coordinate that is not a target.
    """

    warps: dict[int, Warp]
    normal: Normal
    severity: Array

    @property
    def loss(self) -> float:
        """What the search minimises: the sum of squares of the severities beyond ``ENOUGH``."""
        return float(np.sum(np.maximum(self.severity - ENOUGH, 0) ** 2))

    def futile_warps(self, start: "_State") -> list[int]:
        """The warped coordinates that have gained too little since ``start``."""
        return [i for i in self.warps if self.severity[i] > _worthwhile_severity(start.severity[i])]

    def worsens_a_verdict(self, start: "_State") -> bool:
        """Whether some coordinate has dropped a grade, by more than the estimates can be off."""
        next_threshold = np.select([start.severity <= 1, start.severity < 2], [1, 2], np.inf)
        ceiling = np.maximum(next_threshold, start.severity + SEVERITY_NOISE)
        return bool((self.severity > ceiling).any())


@dataclass(frozen=True, eq=False)
class _Search:
    """The steps of the search. ``marginals`` are the targets: the coordinates to be warped."""

    density: Density
    marginals: dict[int, TrueMarginal]
    tolerance: float

    def state(self, warps: dict[int, Warp], normal: Normal) -> _State:
        """Check the normal that goes with some warps against the true marginals."""
        errors = np.zeros(self.density.size)
        for i, marginal in self.marginals.items():
            errors[i] = marginal.severity(warps.get(i), normal.mean[i], normal.sd[i])
        return _State(warps, normal, errors / self.tolerance)

    def refitted(self, state: _State, warps: dict[int, Warp]) -> _State | None:
        """The state with these warps instead, or None if they leave no regular mode nearby."""
        density = warped_density(self.density, warps)
        mode = refine_mode(density, state.normal.mean, state.normal.factor)
        return self.state(warps, mode.normal) if isinstance(mode, Mode) else None

    def pruned(self, state: _State, start: _State) -> _State:
        """The state without its futile warps; or ``start``, if what is left fails or does harm."""
        while futile := state.futile_warps(start):
            kept = {i: warp for i, warp in state.warps.items() if i not in futile}
            refitted = self.refitted(state, kept) if kept else None
            if refitted is None:
                return start
            state = refitted
        return start if state.worsens_a_verdict(start) else state

    def rays(self, state: _State, chosen: Array) -> Iterator[tuple[int, RayDensity]]:
        """The density along each chosen coordinate's ray, with the warps of all others in force.

        A coordinate is skipped if its density falls too steeply to be interpolated.
        """
        normal = state.normal
        directions = normal.covariance[chosen] / normal.sd[chosen, None]
        density = warped_density(self.density, state.warps)
        by_ray = along_rays(density, normal.mean, directions, DISTANCES)
        for i, logp in zip(chosen.tolist(), by_ray, strict=True):
            points = normal.mean[i] + normal.sd[i] * DISTANCES
            usable = logp > logp.max() - MAX_FALL
            if i in state.warps:
                logp = logp + state.warps[i].log_slope(points)
            if usable.sum() >= MIN_SPLINE_POINTS:
                yield i, RayDensity.through(points[usable], logp[usable])

    def proposals(self, state: _State) -> dict[int, Warp]:
        """A better warp for each unacceptable coordinate that has one, the greatest gain first."""
        unacceptable = np.flatnonzero(state.severity > ACCEPTABLE)
        if not unacceptable.size:
            return {}
        by_gain = []
        for i, ray in self.rays(state, unacceptable):
            error, warp = choose_warp(ray, self.marginals[i], ENOUGH * self.tolerance)
            old = state.severity[i]
            new = error / self.tolerance
            if i in state.warps:
                needed = REPLACEMENT_SHARE * old
            else:
                needed = min(NEW_WARP_SHARE * old, _worthwhile_severity(old))
            if new < needed:
                by_gain.append((old**2 - new**2, i, warp))
        return {i: warp for _, i, warp in sorted(by_gain, reverse=True)}

    def with_best_warps(self, state: _State) -> _State | None:
        """Replace warps that were just good enough by the best ones of the same coordinates.

        Returns None unless every coordinate is then acceptable.
        """
        rays = self.rays(state, np.array(list(state.warps)))
        best = {i: choose_warp(ray, self.marginals[i], 0.0).warp for i, ray in rays}
        new = self.refitted(state, state.warps | best)
        return new if new and new.severity.max() <= ACCEPTABLE else None

    def moves(self, state: _State) -> Iterator[dict[int, Warp]]:
        """The sets of warps to try next, each made of the state's and some proposals.

        Of correlated coordinates, mending one may mend the rest, so unrelated ones are tried first.
        Then come all the proposals, half of the unrelated ones, and single ones.
        """
        proposals = self.proposals(state)
        normal = state.normal
        correlation = np.abs(normal.covariance / normal.sd / normal.sd[:, None])
        unrelated: list[int] = []
        for i in proposals:
            if not (correlation[i, unrelated] > MAX_CORRELATION).any():
                unrelated.append(i)
        groups = [unrelated, list(proposals), unrelated[: len(unrelated) // 2]]
        groups += [[i] for i in proposals]
        for group in dict.fromkeys(frozenset(group) for group in groups[:MAX_MOVES] if group):
            yield state.warps | {i: proposals[i] for i in sorted(group)}


def _affordable_trials(density: Density) -> int:
    """How many new modes the search may find, at the rough cost of refining one."""
    size = density.size
    work_per_mode = 20 * size * (density.cost + 60 * size + size**2 / 8)
    return int(np.clip(WORK / work_per_mode, MIN_TRIALS, MAX_TRIALS))


def search_warps(
    density: Density, normal: Normal, marginals: dict[int, TrueMarginal], tolerance: float
) -> dict[int, Warp]:
    """Search greedily for warps of the coordinates in ``marginals``; there may be none.

    ``normal`` is the Laplace approximation of the density as it is.
    """
    search = _Search(density, marginals, tolerance)
    start = search.state({}, normal)
    state = start
    best = start  # the latest state in which no verdict is worse
    moves = search.moves(state)
    for _ in range(_affordable_trials(density)):
        warps = next(moves, None)
        if warps is None:
            break
        new = search.refitted(state, warps)
        if new and new.loss < state.loss:
            if 0 < len(state.warps) < len(new.warps):  # better warps may spare further ones
                new = search.with_best_warps(state) or new
            state = new
            moves = search.moves(state)
            if not state.worsens_a_verdict(start):
                best = state
    return dict(sorted(search.pruned(best, start).warps.items()))
