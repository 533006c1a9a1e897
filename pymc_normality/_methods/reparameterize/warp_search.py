"""Search for warps of several coordinates that together bring the normal closest to the truth.

A warp moves the joint mode, and so every correlated marginal. Each round therefore proposes warps
one coordinate at a time, and keeps them only if the exact new mode and Hessian bear them out.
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
from pymc_normality._methods.reparameterize.warp_choice import Marginal, Profile, choose
from pymc_normality._methods.reparameterize.warps import Warp, stacked
from pymc_normality._optimize.mode import Mode
from pymc_normality._optimize.refine import refine_mode

# As shares of the tolerance: the error that is left alone, and that at which a power will do.
# Both are below one, because "adequate" must clear the tolerance by its Monte Carlo error.
OFFENDING, ENOUGH = 0.8, 0.7
KNOTS = np.sinh(SCORES)  # out to 25 standard deviations, past the 95% interval of a Cauchy
DISTANCES = RAY[np.abs(RAY) <= 3]
MAX_FALL = 30.0  # no mode moves this far down, and a spline through a cliff would ripple
CORRELATED = 0.3
# Array elements that may be spent on new modes, and the bounds on their number.
WORK, MIN_TRIALS, MAX_TRIALS = 3e9, 4, 40


def true_marginals(
    density: Density, normal: Normal, proposal: Proposal, tolerance: float, rng: np.random.Generator
) -> list[Marginal]:
    """Each coordinate's marginal, more widely and more precisely than a verdict needs it."""
    bulk = proposal.reference  # its moments are wild where the tails are very heavy
    mean = np.clip(bulk.mean, normal.mean - 3 * normal.sd, normal.mean + 3 * normal.sd)
    sd = np.minimum(bulk.sd, 2 * normal.sd)
    normal_marginals = replace(
        marginals_of_normal(bulk, np.arange(density.size), lambda points: points, rng),
        knots=mean[:, None] + np.outer(sd, KNOTS),
        nominal=np.tile(ndtr(KNOTS), (density.size, 1)),
    )

    def need(errors: MarginalErrors) -> Array:
        noise = errors.cdf_error_mcse / tolerance
        return np.select([noise > 1 / 15, noise > 1 / 50], [Need.DECIDING, Need.REFINING])

    goal, work = PrecisionGoal(normal_marginals, need), max(WORK / 4, 8192 * density.cost)
    with spending(Budget(work)):
        adaptation = AdaptiveSampling(JointSampler(density, proposal), goal, rng, UncoveredMass())
        cdf = adaptation.go().estimates[0].cdf
    return [Marginal(*pair) for pair in zip(normal_marginals.knots, cdf, strict=True)]


def tilted(density: Density, warps: dict[int, Warp]) -> Density:
    """The density of the warped coordinates, as a function of the old ones."""
    stacks = stacked(warps)

    def log_slope(points: Array) -> Array:
        return np.sum([warp.log_slope(points[:, at]).sum(axis=1) for at, warp in stacks], axis=0)

    def logp_and_gradient(points: Array) -> tuple[Array, Array]:
        logp, gradient = density.logp_and_gradient(points)
        for at, warp in stacks:
            gradient[:, at] -= warp.bend(points[:, at])
        return logp - np.nan_to_num(log_slope(points)), gradient

    return density.altered(
        lambda points: density.logp(points) - np.nan_to_num(log_slope(points)), logp_and_gradient
    )


def _goal(severity: float) -> float:
    """A warp that leaves most of a gross error in place is only a complication."""
    return max(2, severity / 2)


@dataclass(frozen=True, eq=False)
class _State:
    """Warps, their Laplace approximation in the old coordinates, and its errors in tolerances."""

    warps: dict[int, Warp]
    normal: Normal
    severity: Array

    @property
    def loss(self) -> float:
        return float(np.sum(np.maximum(self.severity - ENOUGH, 0) ** 2))

    def futile(self, start: "_State") -> list[int]:
        return [i for i in self.warps if self.severity[i] > _goal(start.severity[i])]

    def harms(self, start: "_State") -> bool:
        """Whether some coordinate has dropped a grade, by more than the estimates can be off."""
        ceiling = np.select([start.severity <= 1, start.severity < 2], [1, 2], np.inf)
        return bool((self.severity > np.maximum(ceiling, start.severity + 0.1)).any())


@dataclass(frozen=True, eq=False)
class _Search:
    density: Density
    marginals: dict[int, Marginal]
    tolerance: float

    def state(self, warps: dict[int, Warp], normal: Normal) -> _State:
        severity = np.zeros(self.density.size)
        for i, marginal in self.marginals.items():
            severity[i] = marginal.severity(warps.get(i), normal.mean[i], normal.sd[i])
        return _State(warps, normal, severity / self.tolerance)

    def moved(self, state: _State, warps: dict[int, Warp]) -> _State | None:
        """The state with these warps instead, unless they leave no regular mode nearby."""
        found = refine_mode(tilted(self.density, warps), state.normal.mean, state.normal.factor)
        return self.state(warps, found.normal) if isinstance(found, Mode) else None

    def pruned(self, state: _State, start: _State) -> _State:
        """Without the warps that did not mend their own coordinate after all."""
        while futile := state.futile(start):
            kept = {i: warp for i, warp in state.warps.items() if i not in futile}
            state = (self.moved(state, kept) if kept else None) or start
        return start if state.harms(start) else state

    def profiles(self, state: _State, chosen: Array) -> Iterator[tuple[int, Profile]]:
        """The rays of these coordinates, with the warps of all the others in force."""
        normal = state.normal
        directions = normal.covariance[chosen] / normal.sd[chosen, None]
        rays = along_rays(tilted(self.density, state.warps), normal.mean, directions, DISTANCES)
        for i, ray in zip(chosen.tolist(), rays, strict=True):
            points, usable = normal.mean[i] + normal.sd[i] * DISTANCES, ray > ray.max() - MAX_FALL
            if i in state.warps:
                ray = ray + state.warps[i].log_slope(points)
            if usable.sum() >= 4:
                yield i, Profile.through(points[usable], ray[usable])

    def proposals(self, state: _State) -> dict[int, Warp]:
        """A better warp for each offending coordinate that has one, the greatest gain first."""
        found, offending = [], np.flatnonzero(state.severity > OFFENDING)
        for i, profile in self.profiles(state, offending) if offending.size else ():
            error, warp = choose(profile, self.marginals[i], ENOUGH * self.tolerance)
            old, new = state.severity[i], error / self.tolerance
            if new < (0.95 * old if i in state.warps else min(0.85 * old, _goal(old))):
                found.append((old**2 - new**2, i, warp))
        return {i: warp for _, i, warp in sorted(found, reverse=True)}

    def sharpened(self, state: _State) -> _State | None:
        """With the closest warps in place of those that would just do, if then none offends."""
        profiles = self.profiles(state, np.array(list(state.warps)))
        closest = {i: choose(profile, self.marginals[i], 0.0)[1] for i, profile in profiles}
        new = self.moved(state, state.warps | closest)
        return new if new and new.severity.max() <= OFFENDING else None

    def moves(self, state: _State) -> Iterator[dict[int, Warp]]:
        """Sets of proposals to try. Of correlated coordinates, mending one may mend the rest."""
        proposals, normal = self.proposals(state), state.normal
        correlation = np.abs(normal.covariance / normal.sd / normal.sd[:, None])
        apart: list[int] = []
        for i in proposals:
            if not (correlation[i, apart] > CORRELATED).any():
                apart.append(i)
        groups = [apart, list(proposals), apart[: len(apart) // 2], *([i] for i in proposals)]
        for group in dict.fromkeys(map(frozenset, filter(None, groups[:7]))):
            yield state.warps | {i: proposals[i] for i in sorted(group)}


def search_warps(
    density: Density, normal: Normal, marginals: dict[int, Marginal], tolerance: float
) -> dict[int, Warp]:
    """Warps for some of the coordinates in ``marginals``; ``normal`` is the one at the mode."""
    search, size = _Search(density, marginals, tolerance), density.size
    work = 20 * size * (density.cost + 60 * size + size**2 / 8)
    trials = int(np.clip(WORK / work, MIN_TRIALS, MAX_TRIALS))
    start = state = best = search.state({}, normal)
    moves = search.moves(state)
    for _ in range(trials):
        if (warps := next(moves, None)) is None:
            break
        if (new := search.moved(state, warps)) and new.loss < state.loss:
            if 0 < len(state.warps) < len(new.warps):  # better warps may spare further ones
                new = search.sharpened(state) or new
            state, moves = new, search.moves(new)
            best = best if state.harms(start) else state
    return dict(sorted(search.pruned(best, start).warps.items()))
