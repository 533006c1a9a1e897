"""The inner problem: the effects' mode and curvature at many values of the outer parameters."""

from dataclasses import dataclass

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.normal import LOG_2PI
from pymc_normality._hierarchy.elimination import Factors
from pymc_normality._hierarchy.structure import Hierarchy

MAX_STEPS = 40
EXACT = 1e-7  # standard deviations; the log determinant is differenced, so its point must be exact
RESOLUTION = 1e11  # an effect over its conditional standard deviation
ROUNDING = 1e-3  # a step this short that no longer shrinks is the rounding of the model itself
LOOSEST = 0.03  # standard deviations, which leave the log determinant good to about 0.01
ONE_SIDED = 0.1  # a step at which fourth derivatives add a thirtieth of themselves to third ones
CORE_PROBES = 3  # the core's axes are probed this many at a time, with random signs, for a proposal


@dataclass(frozen=True, eq=False)
class Conditional:
    """The effects given each row of ``outer``, as Newton's method left them.

    ``logp``, ``gradient`` and ``factors`` are those at ``effects``, from where the next ``step``
    (whitened) would lead to the mode.
    """

    outer: Array
    effects: Array
    logp: Array
    gradient: Array
    factors: Factors
    step: Array
    converged: Array

    @property
    def usable(self) -> Array:
        return np.isfinite(self.logp + self.factors.log_det + self.step.sum(axis=1))

    @property
    def resolved(self) -> Array:
        """Down a centred funnel the effects come closer to their mean than floating point tells."""
        return np.max(np.abs(self.effects) / self.factors.scales, axis=1) < RESOLUTION

    @property
    def mode(self) -> Array:
        return self.effects + self.factors.colour(self.step[:, None])[:, 0]

    @property
    def height(self) -> Array:
        """The log density at the mode, or -inf where none was found."""
        return np.where(self.converged, self.logp + np.sum(self.step**2, axis=1) / 2, -np.inf)

    @property
    def log_marginal(self) -> Array:
        """Laplace's approximation to the log integral over the effects."""
        volume = (self.effects.shape[1] * LOG_2PI - self.factors.log_det) / 2
        return np.where(self.converged, self.height + volume, -np.inf)

    def take(self, chosen: Array) -> "Conditional":
        arrays = {name: x[chosen] for name, x in vars(self).items() if name != "factors"}
        return Conditional(factors=self.factors.take(chosen), **arrays)

    def put(self, chosen: Array, other: "Conditional") -> None:
        for own, new in zip(vars(self).values(), vars(other).values(), strict=True):
            if own is self.factors:
                own.put(chosen, new)
            else:
                own[chosen] = new


def evaluate(
    hierarchy: Hierarchy, outer: Array, effects: Array, factors: Factors | None = None
) -> Conditional:
    """The derivatives at some effects, wherever their mode may be. Known ``factors`` are kept."""
    logp, gradient, entries = hierarchy.derivatives(hierarchy.join(outer, effects))
    factors = factors or hierarchy.plan.factor(entries)
    step = factors.whiten(hierarchy.effects(gradient)[:, None])[:, 0]
    return Conditional(outer, effects, logp, gradient, factors, step, np.zeros(len(outer), bool))


def _line_search(hierarchy: Hierarchy, at: Conditional, move: Array) -> tuple[Array, Array]:
    """The best of some fractions of a move that went too far, and whether it gains anything."""
    best, height = at.effects.copy(), at.logp.copy()
    for fractions in (0.5 ** np.arange(1, 4), 0.2 ** np.arange(2, 6), 0.03 ** np.arange(3, 8)):
        if not (left := np.flatnonzero(height == at.logp)).size:
            break
        trials = at.effects[left, None] + fractions[:, None] * move[left, None]
        points = hierarchy.join(at.outer[left, None], trials)
        logp = hierarchy.density.logp(points.reshape(-1, points.shape[-1])).reshape(left.size, -1)
        gained = logp.max(axis=1) > height[left]
        best[left[gained]] = trials[gained, logp.argmax(axis=1)[gained]]
        height[left[gained]] = logp.max(axis=1)[gained]
    return best, height > at.logp


def newton(
    hierarchy: Hierarchy,
    outer: Array,
    start: Array,
    tolerance: float,
    steps: int = MAX_STEPS,
    quadratic: bool = False,
    slack: float = 0.0,
) -> Conditional:
    """Climb in lockstep until each next step is shorter than ``tolerance`` standard deviations.

    With ``slack``, a point that starts far from its mode may stop short by that share of its gain.
    """
    state = at = evaluate(hierarchy, outer.copy(), np.array(start))
    active, before = np.arange(len(outer)), np.full(len(outer), np.inf)
    limits = np.fmax(tolerance, np.minimum(slack * np.sum(at.step**2, axis=1), LOOSEST))
    for done in range(steps + 1):
        length = np.linalg.norm(at.step, axis=1)
        arrived = (length < limits[active]) | ((length < ROUNDING) & (length > before / 2))
        state.converged[active] = arrived & at.factors.positive & at.usable
        if done == steps or not (going := np.flatnonzero(~arrived & at.usable)).size:
            break
        active, before, last = active[going], length[going], at.take(going)
        move = last.mode - last.effects
        at = evaluate(
            hierarchy, last.outer, last.effects + move, last.factors if quadratic else None
        )
        failed = ~(at.usable & (at.logp > last.logp - 1e-7 - 1e-12 * np.abs(last.logp)))
        if (worse := np.flatnonzero(failed)).size:
            shorter, gained = _line_search(hierarchy, last.take(worse), move[worse])
            at.put(worse, evaluate(hierarchy, last.outer[worse], shorter))
            stuck = worse[~gained]
            at.step[stuck[before[stuck] < 30 * ROUNDING]] = 0
            at.step[stuck[before[stuck] >= 30 * ROUNDING]] = np.nan
        state.put(active, at)
    return state


def probes(hierarchy: Hierarchy, most: int | None = CORE_PROBES) -> Array:
    """Whitened directions v whose third derivatives t(v, v, ·) add up to the trace over all axes.

    The pivots of one level move separate sets of effects that share no term, so they go together.
    The core gets ``most`` directions, which is exact only if that is None or at least its size.
    """
    plan = hierarchy.plan
    groups = min(plan.core.size, most or plan.core.size)
    found = np.zeros((len(plan.levels) + groups, plan.size))
    for row, (level, _) in zip(found, plan.levels, strict=False):
        row[level.pivots] = 1
    if groups:
        signs = np.random.default_rng(0).choice([-1, 1], plan.core.size)  # fixed, and not a draw
        found[len(plan.levels) + np.arange(plan.core.size) % groups, plan.core] = signs
    return found


def _gradients(hierarchy: Hierarchy, at: Conditional, directions: Array) -> Array:
    """The sum of the gradient's changes over these whitened moves of the effects."""
    moves = at.factors.colour(np.broadcast_to(directions, (len(at.outer), *directions.shape)))
    points = hierarchy.join(at.outer[:, None], at.effects[:, None] + moves)
    gradients = hierarchy.gradient(points.reshape(-1, points.shape[-1]))
    return gradients.reshape(points.shape).sum(axis=1) - len(directions) * at.gradient


def half_trace(hierarchy: Hierarchy, at: Conditional, directions: Array, step: float) -> Array:
    """The gradient of minus half the log determinant, in the effects and outer parameters alike."""
    return _gradients(hierarchy, at, step * np.vstack([directions, -directions])) / (2 * step**2)


def mean_shift(hierarchy: Hierarchy, at: Conditional, directions: Array) -> Array:
    """Tierney, Kass and Kadane's mean of the effects less their mode, whitened and rough.

    It is the inner part of ``half_trace``, from one side only, since the Hessian is known.
    """
    change = hierarchy.effects(_gradients(hierarchy, at, ONE_SIDED * directions))
    bend = at.factors.whiten(change[:, None])[:, 0] + ONE_SIDED * directions.sum(axis=0)
    return np.nan_to_num(bend / ONE_SIDED**2) * at.factors.positive[:, None]
