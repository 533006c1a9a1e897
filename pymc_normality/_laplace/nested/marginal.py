"""The outer parameters' densities: Laplace's marginal, and the profile with the joint mode."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import covariance_factor
from pymc_normality._laplace.nested.hierarchy import Hierarchy, InnerNormal
from pymc_normality._laplace.nested.log_determinant import CORE_PROBES, half_trace, probes
from pymc_normality._optimize.bounds import Bounds
from pymc_normality._optimize.differences import gradient_changes
from pymc_normality._optimize.newton import NewtonOptions, evaluate, newton
from pymc_normality._optimize.noise import noise_at

BATCH_ELEMENTS = (
    2**21
)  # of effects and Hessian entries at a time, so that a few batches fit in cache
ANCHORS = 24  # solutions kept to start from
STEP = 2e-3  # in standard deviations: truncation and rounding then both stay under 1e-6
WIDEST_STEP = 0.05  # for a noisy gradient: truncation is then about 2e-4
# The log determinant is differenced, so its point must be exact. For a value alone the last step is
# allowed for to first order, which makes it good to the square of the tolerance.
EXACT, NEAR = NewtonOptions(1e-7), NewtonOptions(1e-3)
# A search tries wild points, at which a solve that is slow to end is not worth waiting for.
SEARCH_VALUES = NewtonOptions(NEAR.tolerance, max_steps=20)
# Third derivatives are second differences of these, which magnify the error 60,000 times.
SEARCH_GRADIENTS = NewtonOptions(EXACT.tolerance / 30, max_steps=25)
RESOLUTION = 1e11  # an effect over its conditional standard deviation, at which it has five digits
DEAR_GRADIENT = 1e7  # array elements; below it a rough gradient's failures cost more than it saves
PASSES = 16  # over the model's tape that take as many Python calls as one gradient of the marginal
LINEAR_REACH = 100.0  # standard deviations from which one step leaves no cancellation to speak of


@dataclass(frozen=True, eq=False)
class WarmStart:
    """The effects' mode at one value of the outer parameters, and its derivative in them."""

    outer: Array
    effects: Array
    slope: Array
    reach: Array  # how far in each outer parameter that line is followed

    def start(self, outer: Array) -> Array:
        offset = outer - self.outer
        shrink = np.maximum(np.abs(offset / self.reach).max(axis=1, keepdims=True), 1)
        return self.effects + offset / shrink @ self.slope.T


def _outer_rows(hierarchy: Hierarchy, outer: Array, effects: Array, steps: Array) -> Array:
    """The Hessian's rows for the outer parameters, by differences with these steps."""
    moves = hierarchy.join(np.diag(steps), np.zeros((steps.size, effects.size)))
    changes = gradient_changes(hierarchy.gradient, hierarchy.join(outer, effects), moves)
    return changes / steps[:, None]


def is_quadratic(hierarchy: Hierarchy, at: InnerNormal) -> bool:
    """Whether the Hessian is the same some standard deviations from the effects' mode."""
    mode = at.mode[0]
    z = 3 * np.cos(np.outer([1.7, 2.9], 1 + np.arange(mode.size)))
    points = hierarchy.join(at.fixed[0], np.vstack([mode, mode + at.factors.unwhiten(z[None])[0]]))
    entries, rows, columns = hierarchy.derivatives(points)[2], hierarchy.rows, hierarchy.columns
    change = (entries[1:] - entries[0]) / np.sqrt(entries[0, rows] * entries[0, columns])
    return bool((np.abs(change) < 1e-7).all())


class InnerSolver:
    """Solves the inner problem, from the nearest earlier solution or else from a fixed anchor.

    Attributes
    ----------
    units : array
        A small but not negligible distance in each outer parameter.
    basis : array
        Its columns are the units of a search's first steps.
    quadratic : bool
        Whether the Hessian is the same for all effects, so that Laplace's integral is exact.
    always_exact : bool
        Whether the marginal's gradient is exact whatever that costs.
    bounds : Bounds
        Bounds on the outer parameters, beyond which the density counts as zero.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        units: Array,
        quadratic: bool,
        warm_start: WarmStart,
        learn: bool,
        others: Sequence[WarmStart] = (),
    ) -> None:
        self.hierarchy, self.units, self.quadratic = hierarchy, units, quadratic
        self.warm_start, self._learn, self._others = warm_start, learn, others
        self.bounds = Bounds.none(units.size)
        self.basis, self.always_exact = np.diag(units), False
        self._outer, self._effects = warm_start.outer[None], warm_start.effects[None]

    @classmethod
    def at(cls, hierarchy: Hierarchy, first: InnerNormal, transformed: Array) -> "InnerSolver":
        """A solver that learns as it goes, from one converged solution."""
        outer, mode, size = first.fixed[0], first.mode[0], hierarchy.outer.size
        hessian = -_outer_rows(hierarchy, outer, mode, 1e-6 * (1 + np.abs(outer)))
        units = np.abs(np.diag(hessian[:, hierarchy.outer])) ** -0.5
        units = np.where(np.isfinite(units) & (units > 0), units, 1.0)
        units = np.where(transformed, np.minimum(units, 1.0), units)
        warm_start = WarmStart(outer, mode, np.zeros((mode.size, size)), np.ones(size))
        solver = cls(hierarchy, units, is_quadratic(hierarchy, first), warm_start, learn=True)
        # The effects take up most of a change in a location, which can so move much further.
        taken = first.factors.whiten(hierarchy.effects(hessian)[None])[0]
        block = np.ix_(~transformed, ~transformed)
        rest = (hessian[:, hierarchy.outer] - taken @ taken.T + 1e-4 * np.diag(units**-2))[block]
        if rest.size and np.isfinite(rest).all():
            with suppress(np.linalg.LinAlgError):
                solver.basis[block] = covariance_factor((rest + rest.T) / 2)
        return solver

    def fixed_at(
        self,
        warm_start: WarmStart,
        hierarchy: Hierarchy | None = None,
        others: Sequence[WarmStart] = (),
    ) -> "InnerSolver":
        """A solver with no memory, whose answers do not depend on what was asked before.

        ``others`` are anchors at further modes.
        """
        fixed = InnerSolver(
            hierarchy or self.hierarchy, self.units, self.quadratic, warm_start, False, others
        )
        fixed.bounds, fixed.always_exact = self.bounds, self.always_exact
        return fixed

    def chunks(self, count: int, rows: int = 4) -> Iterator[slice]:
        """Parts of a batch that fit in memory with this many sets of effects for each point."""
        plan = self.hierarchy.plan
        step = max(BATCH_ELEMENTS // (plan.entries + plan.core.size**2 // 2 + rows * plan.size), 1)
        return (slice(start, start + step) for start in range(0, count, step))

    def _start(self, outer: Array) -> Array:
        if not self._learn:
            anchors, starts = [self.warm_start, *self._others], self.warm_start.start(outer)
            nearest = np.argmin(
                [np.abs((outer - x.outer) / x.reach).sum(axis=1) for x in anchors], axis=0
            )
            for i, other in enumerate(self._others, 1):
                starts[nearest == i] = other.start(outer[nearest == i])
            return starts
        distances = np.abs((outer[:, None] - self._outer) / self.units).sum(axis=2)
        return self._effects[distances.argmin(axis=1)]

    def solve(self, outer: Array, options: NewtonOptions) -> InnerNormal:
        """A quadratic needs one step, and takes it only for an ``EXACT`` answer."""
        if self.quadratic:
            exact = options.tolerance <= EXACT.tolerance
            tolerance = 10 * EXACT.tolerance if exact else LINEAR_REACH
            options = replace(options, tolerance=tolerance, quadratic=True)
        found = newton(self.hierarchy, outer, self._start(outer), options)
        # Down a centred funnel the effects come closer to their mean than floating point tells.
        resolved = np.max(np.abs(found.free) / found.factors.scales, axis=1) < RESOLUTION
        void = ~(resolved & self.bounds.holds(outer))
        found.logp[void], found.converged[void] = -np.inf, False
        if self._learn and (good := np.flatnonzero(found.converged)[:ANCHORS]).size:
            # The first stays, so that a search that strays can always come back.
            self._outer = np.vstack([self.warm_start.outer, outer[good], self._outer[1:]])[:ANCHORS]
            self._effects = np.vstack(
                [self.warm_start.effects, found.free[good], self._effects[1:]]
            )[:ANCHORS]
        return found

    def warm_start_at(self, outer: Array, sd: Array) -> tuple[WarmStart, InnerNormal]:
        """The solution at a point whose neighbourhood has about these standard deviations."""
        hierarchy, at = self.hierarchy, self.solve(outer[None], EXACT)
        steps, mode = STEP * np.minimum(self.units, sd), at.mode[0]
        pull = hierarchy.effects(_outer_rows(hierarchy, outer, mode, steps))
        slope = at.factors.unwhiten(at.factors.whiten(pull[None]))[0].T
        return WarmStart(outer, mode, slope, 3 * sd), at

    def completed(self, outer: Array) -> Array:
        """Points of the model, with the effects at their mode given each row of ``outer``."""
        return self.hierarchy.in_model(outer, self.solve(outer, EXACT).mode)

    @property
    def solve_work(self) -> float:
        return self.hierarchy.step_work * (1 if self.quadratic else 4)

    def _probe_work(self, exact: bool) -> float:
        plan = self.hierarchy.plan
        probed = len(plan.levels) + (plan.core.size if exact else min(plan.core.size, CORE_PROBES))
        return (2 * probed + 2) * (1.5 * self.hierarchy.density.cost + plan.entries)

    @cached_property
    def _moving(self) -> Array:
        """The outer parameters that can change the log determinant."""
        size, warm_start = self.units.size, self.warm_start
        if not self.quadratic:
            return np.arange(size)
        base = warm_start.outer + 0.3 * self.units * np.cos(np.arange(size))  # off any symmetry
        outer = np.vstack([base, base + np.diag(self.units)])
        points = self.hierarchy.join(outer, np.tile(warm_start.effects, (size + 1, 1)))
        entries = self.hierarchy.derivatives(points)[2]
        return np.flatnonzero((entries[1:] != entries[0]).any(axis=1))

    def gradient_work(self, exact: bool) -> float:
        return self.solve_work + min(
            self._probe_work(exact), 2 * self._moving.size * self.solve_work
        )

    @property
    def is_rough(self) -> bool:
        """Whether the marginal's gradient is left inexact where it may be."""
        worth_sparing = max(2 * self.gradient_work(exact=False), DEAR_GRADIENT)
        return self.gradient_work(exact=True) > worth_sparing and not self.always_exact

    @cached_property
    def _step(self) -> float:
        """For second differences of the gradient, which magnify its rounding."""
        hierarchy, warm_start = self.hierarchy, self.warm_start
        point, widths = hierarchy.join(
            np.array([warm_start.outer, self.units]),
            np.array([warm_start.effects, 0 * warm_start.effects]),
        )
        noise = noise_at(hierarchy.density, point, widths).slope(widths)
        return float(np.clip(4 * noise ** (1 / 4), STEP, WIDEST_STEP))

    def _volume_slope(self, exact: bool, at: InnerNormal) -> Array:
        """The gradient of minus half the log determinant as the effects follow their mode."""
        hierarchy, count, moving = self.hierarchy, len(at.fixed), self._moving
        if self._probe_work(exact) < 2 * moving.size * self.solve_work:
            trace = half_trace(
                hierarchy, at, probes(hierarchy, None if exact else CORE_PROBES), self._step
            )
            shift = at.factors.whiten(hierarchy.effects(trace)[:, None])
            length = np.abs(shift).max(axis=2) + 1e-3
            move = at.factors.unwhiten(shift)[:, 0] * self._step / length
            points, moves = hierarchy.join(at.fixed, at.free), hierarchy.join(0 * at.fixed, move)
            changes = gradient_changes(hierarchy.gradient, points, moves)
            return (trace + changes * length / self._step)[:, hierarchy.outer]
        slope = np.zeros(at.fixed.shape)
        steps = np.diag(self._step * self.units)[moving]
        outer = (at.fixed[:, None] + np.vstack([steps, -steps])).reshape(-1, self.units.size)
        log_det, source = np.empty(len(outer)), np.repeat(np.arange(count), 2 * moving.size)
        for part in self.chunks(len(outer)):
            arguments = hierarchy, outer[part], at.free[source[part]]
            near = evaluate(*arguments) if self.quadratic else newton(*arguments, EXACT)
            log_det[part] = near.factors.log_det
        ahead, behind = np.moveaxis(log_det.reshape(count, 2, -1), 1, 0)
        slope[:, moving] = (behind - ahead) / (4 * self._step * self.units[moving])
        return slope

    def _density(
        self, value: Callable[[InnerNormal], Array], more: Callable[[InnerNormal], Array | float]
    ) -> Density:
        hierarchy = self.hierarchy

        def logp(outer: Array) -> Array:
            found = [value(self.solve(outer[x], SEARCH_VALUES)) for x in self.chunks(len(outer))]
            return np.concatenate([np.empty(0), *found])

        def logp_and_gradient(outer: Array) -> tuple[Array, Array]:
            values, gradient = np.empty(len(outer)), np.full(outer.shape, np.nan)
            rows = 2 * len(hierarchy.plan.levels) + 2 * min(hierarchy.plan.core.size, 64) + 4
            for part in self.chunks(len(outer), rows):
                at = self.solve(outer[part], SEARCH_GRADIENTS)
                values[part], good = value(at), np.flatnonzero(at.converged)
                if good.size:
                    at = at if good.size == at.converged.size else at.take(good)
                    gradient[part][good] = at.gradient[:, hierarchy.outer] + more(at)
            return values, gradient

        names = [hierarchy.density.names[i] for i in hierarchy.outer]
        overhead = PASSES * hierarchy.density.overhead
        return Density(logp, logp_and_gradient, names, self.solve_work, overhead)

    def marginal(self, exact: bool = True) -> Density:
        """The effects integrated out by Laplace's method.

        Unless it must be ``exact``, the gradient probes a large core in a few directions only.
        """
        exact = exact or not self.is_rough
        return self._density(lambda at: at.log_marginal, partial(self._volume_slope, exact))

    def profile(self) -> Density:
        """The effects maximised out."""
        return self._density(lambda at: at.height, lambda at: 0.0)
