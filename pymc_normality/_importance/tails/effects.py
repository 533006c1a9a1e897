"""Draws for an event that depends on a hierarchy's effects, such as that one of them is positive.

Given the outer parameters, the effects are drawn as usual. Through that draw goes the line along
which their normal moves them as the margin grows. The draw's weight is multiplied by an unbiased
estimate of the event's share of the mass on that line, so no draw need fall in the event by
itself. This is line sampling (Koutsourelakis, Pradlwarter and Schuëller 2004), with the true
density on each line. Positions on a line are in conditional standard deviations from the centre.
"""

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._importance.proposals.mixture import Proposal
from pymc_normality._importance.samplers.nested_proposal import Conditionals, NestedProposal
from pymc_normality._importance.tails.integral import Draw
from pymc_normality._importance.tails.regions import (
    OnLines,
    Region,
    entry_distances,
    unit_rows,
    widths,
)
from pymc_normality._importance.weighted_draws import WeightedDraws
from pymc_normality._laplace.nested.hierarchy import Hierarchy

# The lattice on which the whole mass of a line is found. It spans 4 standard deviations each way.
NODES = 5
SPACING = 1.6
TAIL_DRAWS = 2  # beyond the boundary, on each line
# Those follow a Lomax distribution. With this shape it is efficient for an exponential tail, and
# leaves weights of finite variance even for a Cauchy's.
TAIL_SHAPE = 1.5
NEAR_SHARE = 0.1  # of them start from the centre, for any part of the event that was not seen


def _lomax_logpdf(excess: Array, scale: Array | float) -> Array:
    logs = np.log(TAIL_SHAPE / scale) - (TAIL_SHAPE + 1) * np.log1p(np.abs(excess) / scale)
    return np.where(excess >= 0, logs, -np.inf)


def _log_reciprocal_mass(logp: OnLines, positions: Array) -> Array:
    """Return the log of an estimate of one over each line's mass, of shape (lines,).

    It is one over the trapezoid rule on the lattice that passes through the draw, at ``positions``.
    As that draw follows the density, the estimate is unbiased however coarse the lattice is.
    """
    half = NODES * SPACING / 2
    rows = np.arange(positions.size)
    first = (positions + half) % SPACING - half
    logs = [logp(rows, first + k * SPACING) for k in range(NODES)]
    log_mass = np.logaddexp.reduce(logs) + np.log(SPACING)
    return np.where((np.abs(positions) < half) & np.isfinite(log_mass), -log_mass, -np.inf)


def _log_mass_in_event(
    logp: OnLines, margin: OnLines, lines: int, rng: np.random.Generator
) -> Array:
    """Return the log of an unbiased estimate of the event's mass at positive positions (lines,)."""
    starts = entry_distances(margin, lines)
    scales = np.ones(lines)
    met = np.flatnonzero(np.isfinite(starts))
    starts[np.isinf(starts)] = 0.0
    if met.size:
        step = 1 / np.maximum(starts[met], 1.0)  # over which a normal would fall by one
        fall = logp(met, starts[met]) - logp(met, starts[met] + step)
        scales[met] = step / np.fmax(np.minimum(fall, 1e3), step / (1 + starts[met]))
        scales[met] = widths(margin, met, starts[met], scales[met])

    total = np.full(lines, -np.inf)
    for stratum in range(TAIL_DRAWS):
        excess = ((stratum + 1 - rng.random(lines)) / TAIL_DRAWS) ** (-1 / TAIL_SHAPE) - 1
        positions = np.where(rng.random(lines) < NEAR_SHARE, excess, starts + scales * excess)
        log_proposal = np.logaddexp(
            np.log1p(-NEAR_SHARE) + _lomax_logpdf(positions - starts, scales),
            np.log(NEAR_SHARE) + _lomax_logpdf(positions, 1.0),
        )
        inside = np.flatnonzero(margin(np.arange(lines), positions) > 0)
        if inside.size:
            logs = logp(inside, positions[inside]) - log_proposal[inside]
            total[inside] = np.logaddexp(total[inside], logs)
    return total - np.log(TAIL_DRAWS)


def _log_shares(
    hierarchy: Hierarchy,
    conditionals: Conditionals,
    effects: Array,
    region: Region,
    rng: np.random.Generator,
) -> Array:
    """Return the log of the event's share (draws,) of the line through effects (draws, effects)."""
    normal, centre, _ = conditionals
    slopes = hierarchy.effects(region.gradient(hierarchy.in_model(normal.fixed, centre)))
    if hierarchy.basis is not None:
        slopes = slopes @ hierarchy.basis
    slopes = np.nan_to_num(unit_rows(slopes), nan=1.0)  # any line will do where it is flat
    whitened = normal.factors.whiten(slopes[:, None])
    sds = np.linalg.norm(whitened, axis=2)
    directions = normal.factors.unwhiten(whitened / sds[..., None])[:, 0]
    positions = np.vecdot(slopes, effects - centre) / sds[:, 0]
    origins = effects - positions[:, None] * directions

    def on_lines(sign: float) -> tuple[OnLines, OnLines]:
        def parts(rows: Array, t: Array) -> tuple[Array, Array]:
            return normal.fixed[rows], origins[rows] + sign * t[:, None] * directions[rows]

        return (
            lambda rows, t: hierarchy.density.logp(hierarchy.join(*parts(rows, t))),
            lambda rows, t: region.margin(hierarchy.in_model(*parts(rows, t))),
        )

    halves = [_log_mass_in_event(*on_lines(sign), len(effects), rng) for sign in (1.0, -1.0)]
    return np.logaddexp(*halves) + _log_reciprocal_mass(on_lines(1.0)[0], positions)


def by_lines(nested: NestedProposal, region: Region, rng: np.random.Generator) -> Draw:
    """Return the way to draw a hierarchy for a region of its whole points."""
    hierarchy = nested.solver.hierarchy

    def draw(proposal: Proposal, count: int) -> WeightedDraws:
        outer = proposal.draw(rng, count)
        logs = np.empty(count)
        for rows, conditionals in nested.conditionals(outer):
            effects, weights, _ = nested.draw_effects(conditionals, nested.repeats, rng)
            # One of the repeats, chosen by its weight, stands for them all.
            chosen = np.argmax(weights + rng.gumbel(size=weights.shape), axis=1)
            effects = effects[np.arange(chosen.size), chosen]
            shares = _log_shares(hierarchy, conditionals, effects, region, rng)
            logs[rows] = np.logaddexp.reduce(weights, axis=1) - np.log(nested.repeats) + shares
        return WeightedDraws.of(outer, np.fmax(logs - proposal.logpdf(outer), -np.inf))

    return draw
