"""Solve the inner problem, and so give Laplace's marginal of the outer parameters θ.

    log p̃(θ) = log p(û(θ), θ, y) - ½ log det H(θ) + (q / 2) log 2π

``InnerSolver.solve`` finds the mode û of the q effects and factorises their negative Hessian H.
``InnerSolver.marginal`` is log p̃ as a ``Density``, and ``InnerSolver.profile`` is its first term.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from pymc_normality._core.density import Array, Density
from pymc_normality._core.normal import covariance_factor
from pymc_normality._laplace.nested.hierarchy import Hierarchy, InnerNormal
from pymc_normality._laplace.nested.log_determinant import (
    CORE_PROBES,
    half_trace,
    log_volume_gradient,
    probes,
)
from pymc_normality._laplace.nested.warm_start import WarmStart
from pymc_normality._optimize.bounds import Bounds
from pymc_normality._optimize.differences import gradient_changes
from pymc_normality._optimize.newton import NewtonOptions, evaluate, newton
from pymc_normality._optimize.noise import noise_at

# The log determinant is differenced, so the point at which it is taken must be exact.
EXACT = NewtonOptions(1e-7)
# For a value alone the last step is allowed for to first order, which makes the value good to the
# square of the tolerance.
NEAR = NewtonOptions(1e-3)
# A search tries wild points, at which a solve that is slow to end is not worth waiting for.
SEARCH_VALUES = NewtonOptions(NEAR.tolerance, max_steps=20)
# Third derivatives are second differences of these, which magnify the error 60,000 times.
SEARCH_GRADIENTS = NewtonOptions(EXACT.tolerance / 30, max_steps=25)
# In standard deviations. From this near, one step on a quadratic loses little to cancellation.
QUADRATIC_TOLERANCE = 100.0
QUADRATIC_CHANGE = 1e-7  # the relative change in the Hessian below which it counts as constant
RESOLUTION = 1e11  # an effect over its conditional standard deviation, at which it has five digits

STEP = 2e-3  # for differences, in standard deviations: truncation and rounding both stay under 1e-6
WIDEST_STEP = 0.05  # for a noisy gradient: truncation is then about 2e-4
FIRST_STEP = 1e-6  # a relative step, for differences before any standard deviation is known
RIDGE = 1e-4  # the share of its curvature given the effects that is added to a location's precision
WARM_START_RADIUS = 3  # standard deviations of the outer parameters
MAX_REMEMBERED = 24  # earlier solutions that are kept to start from

BATCH_ELEMENTS = 2**21  # effects and Hessian entries at a time, so that a few batches fit in cache
MAX_COUNTED_CORE = 64  # of the core's probes, that count towards the memory of a batch
USUAL_NEWTON_STEPS = 4  # of one solve, for estimates of work
EXPENSIVE_GRADIENT = (
    1e7  # array elements; below it a rough gradient's failures cost more than it saves
)
PASSES = 16  # over the model's tape, that take as many Python calls as one gradient of the marginal


def _outer_hessian_rows(hierarchy: Hierarchy, outer: Array, effects: Array, steps: Array) -> Array:
    """The outer parameters' rows of the log density's Hessian at one point, ``(outer, size)``.

    They are differences of the gradient, with ``steps`` of shape ``(outer,)``.
    """
    moves = hierarchy.join(np.diag(steps), np.zeros((steps.size, effects.size)))
    changes = gradient_changes(hierarchy.gradient, hierarchy.join(outer, effects), moves)
    return changes / steps[:, None]


def _off_symmetry(outer: Array, units: Array) -> Array:
    """Outer parameters near these, but off any point of symmetry that could hide a dependence."""
    return outer + 0.3 * units * np.cos(np.arange(outer.size))


def _hessian_changes(hierarchy: Hierarchy, solution: InnerNormal, outer: Array) -> Array:
    """The relative changes in the effects' Hessian from their mode to two points away from it.

    ``outer`` has the shape ``(outer,)``, and the result ``(2, entries)``.
    """
    mode = solution.mode[0]
    # Two arbitrary but fixed moves, of up to three standard deviations along each axis.
    z = 3 * np.cos(np.outer([1.7, 2.9], 1 + np.arange(mode.size)))
    effects = np.vstack([mode, mode + solution.factors.unwhiten(z[None])[0]])
    entries = hierarchy.hessian_entries(hierarchy.join(outer, effects))
    scale = np.sqrt(entries[0, hierarchy.rows] * entries[0, hierarchy.columns])
    return np.abs((entries[1:] - entries[0]) / scale)


def is_quadratic(hierarchy: Hierarchy, solution: InnerNormal) -> bool:
    """Whether the effects' Hessian is the same at their mode and at two points away from it."""
    changes = _hessian_changes(hierarchy, solution, solution.fixed[0])
    return bool((changes < QUADRATIC_CHANGE).all())


class InnerSolver:
    """Finds the effects' mode given the outer parameters, by Newton's method.

    During a search it ``remembers`` its solutions, and starts from the nearest. Afterwards it
    starts from the nearest of its fixed warm starts, one for each peak of the marginal.

    Attributes
    ----------
    hierarchy : Hierarchy
    units : array of shape (outer,)
        A small but not negligible distance in each outer parameter.
    quadratic : bool
        Whether the Hessian is the same for all effects, so that Laplace's integral is exact.
    warm_start : WarmStart
        The solution at the start of a search, or afterwards at the marginal's highest mode.
    other_warm_starts : sequence of WarmStart
        Those at its other peaks.
    bounds : Bounds
        Bounds on the outer parameters, beyond which the density counts as zero.
    search_basis : array of shape (outer, outer)
        Its columns are the units of a search's first steps.
    always_exact : bool
        Whether the marginal's gradient is exact whatever that costs.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        units: Array,
        quadratic: bool,
        warm_start: WarmStart,
        remembers: bool,
        other_warm_starts: Sequence[WarmStart] = (),
    ) -> None:
        self.hierarchy = hierarchy
        self.units = units
        self.quadratic = quadratic
        self.warm_start = warm_start
        self.bounds = Bounds.none(units.size)
        self.search_basis = np.diag(units)
        self.always_exact = False
        self._remembers = remembers
        self.other_warm_starts = other_warm_starts
        self._past_outer = warm_start.outer[None]
        self._past_effects = warm_start.effects[None]

    @classmethod
    def for_search(
        cls, hierarchy: Hierarchy, first: InnerNormal, transformed: Array
    ) -> "InnerSolver":
        """A solver that remembers its solutions, beginning with one that has converged.

        ``transformed``, of shape ``(outer,)``, marks the outer parameters that are logs or logits.
        """
        outer = first.fixed[0]
        mode = first.mode[0]
        curvature = -_outer_hessian_rows(hierarchy, outer, mode, FIRST_STEP * (1 + np.abs(outer)))
        units = np.abs(np.diag(curvature[:, hierarchy.outer])) ** -0.5
        units = np.where(np.isfinite(units) & (units > 0), units, 1.0)
        units = np.where(transformed, np.minimum(units, 1.0), units)
        warm_start = WarmStart(outer, mode, np.zeros((mode.size, outer.size)), np.ones(outer.size))
        quadratic = is_quadratic(hierarchy, first)
        if quadratic:  # a coefficient that starts at zero hides the terms in which it has effects
            changes = _hessian_changes(hierarchy, first, _off_symmetry(outer, units))
            quadratic = not (changes >= QUADRATIC_CHANGE).any()
        solver = cls(hierarchy, units, quadratic, warm_start, remembers=True)

        # The effects absorb most of a change in a location, which can therefore move much further
        # than its unit. Its precision with the effects integrated out is a Schur complement.
        absorbed = first.factors.whiten(hierarchy.effects(curvature)[None])[0]
        complement = curvature[:, hierarchy.outer] - absorbed @ absorbed.T
        locations = np.ix_(~transformed, ~transformed)
        precision = (complement + RIDGE * np.diag(units**-2))[locations]
        if precision.size and np.isfinite(precision).all():
            with suppress(np.linalg.LinAlgError):
                solver.search_basis[locations] = covariance_factor((precision + precision.T) / 2)
        return solver

    def with_warm_starts(
        self,
        warm_start: WarmStart,
        others: Sequence[WarmStart] = (),
        hierarchy: Hierarchy | None = None,
    ) -> "InnerSolver":
        """A solver with no memory, whose answers do not depend on what was asked before.

        ``others`` are warm starts at further peaks. A ``hierarchy`` replaces this solver's.
        """
        solver = InnerSolver(
            hierarchy or self.hierarchy,
            self.units,
            self.quadratic,
            warm_start,
            remembers=False,
            other_warm_starts=others,
        )
        solver.bounds = self.bounds
        solver.always_exact = self.always_exact
        return solver

    # The inner problem

    def solve(self, outer: Array, options: NewtonOptions) -> InnerNormal:
        """The effects' mode and Hessian given each row of ``outer``, of shape ``(batch, outer)``.

        A quadratic needs one step of Newton's method, which is only computed and not taken, unless
        the answer must be ``EXACT`` or the start is far away.
        """
        if self.quadratic:
            exact = options.tolerance <= EXACT.tolerance
            tolerance = 10 * EXACT.tolerance if exact else QUADRATIC_TOLERANCE
            options = replace(options, tolerance=tolerance, quadratic=True)
        solution = newton(self.hierarchy, outer, self._starts(outer), options)
        # Down a centred funnel the effects come closer to their mean than floating point tells.
        resolved = np.max(np.abs(solution.free) / solution.factors.scales, axis=1) < RESOLUTION
        invalid = ~(resolved & self.bounds.contains(outer))
        solution.logp[invalid] = -np.inf
        solution.converged[invalid] = False
        if self._remembers:
            self._remember(outer, solution)
        return solution

    def _starts(self, outer: Array) -> Array:
        """The effects, ``(batch, effects)``, from which to solve at each row of ``outer``."""
        if self._remembers:
            distances = np.abs((outer[:, None] - self._past_outer) / self.units).sum(axis=2)
            return self._past_effects[distances.argmin(axis=1)]
        starts = self.warm_start.predict(outer)
        warm_starts = [self.warm_start, *self.other_warm_starts]
        nearest = np.argmin([x.distance(outer) for x in warm_starts], axis=0)
        for i, other in enumerate(self.other_warm_starts, 1):
            starts[nearest == i] = other.predict(outer[nearest == i])
        return starts

    def _remember(self, outer: Array, solution: InnerNormal) -> None:
        """Keep the rows that have converged, in place of the oldest solutions."""
        rows = np.flatnonzero(solution.converged)[:MAX_REMEMBERED]
        if not rows.size:
            return
        # The warm start stays, so that a search that wanders off can always come back.
        past_outer = [self.warm_start.outer, outer[rows], self._past_outer[1:]]
        past_effects = [self.warm_start.effects, solution.free[rows], self._past_effects[1:]]
        self._past_outer = np.vstack(past_outer)[:MAX_REMEMBERED]
        self._past_effects = np.vstack(past_effects)[:MAX_REMEMBERED]

    def warm_start_at(self, outer: Array, sd: Array) -> tuple[WarmStart, InnerNormal]:
        """The warm start at one value of the outer parameters, and the exact solution there.

        ``sd`` is roughly their standard deviations about it. Both have the shape ``(outer,)``.
        """
        solution = self.solve(outer[None], EXACT)
        mode = solution.mode[0]
        steps = STEP * np.minimum(self.units, sd)
        # By the implicit function theorem, the slope is H⁻¹ times the mixed second derivatives.
        mixed = self.hierarchy.effects(_outer_hessian_rows(self.hierarchy, outer, mode, steps))
        slope = solution.factors.unwhiten(solution.factors.whiten(mixed[None]))[0].T
        return WarmStart(outer, mode, slope, WARM_START_RADIUS * sd), solution

    def with_effects_at_mode(self, outer: Array) -> Array:
        """Points of the model, ``(batch, size)``, with the effects at their mode given each row."""
        return self.hierarchy.in_model(outer, self.solve(outer, EXACT).mode)

    def chunks(self, count: int, rows: int = 4) -> Iterator[slice]:
        """Slices of ``count`` points that fit in memory, with ``rows`` sets of effects for each."""
        plan = self.hierarchy.plan
        elements = plan.entries + plan.core.size**2 // 2 + rows * plan.size
        length = max(BATCH_ELEMENTS // elements, 1)
        return (slice(start, start + length) for start in range(0, count, length))

    # The densities of the outer parameters

    def marginal(self, exact: bool = True) -> Density:
        """Laplace's marginal: the density of the outer parameters with the effects integrated out.

        Unless it must be ``exact``, the gradient probes a large core in a few directions only.
        """
        exact = exact or not self.has_inexact_gradient
        return self._density(lambda x: x.log_marginal, partial(self._log_volume_gradient, exact))

    def profile(self) -> Density:
        """The density of the outer parameters with the effects maximised out."""
        return self._density(lambda x: x.height, lambda _: 0.0)

    def _density(
        self,
        value: Callable[[InnerNormal], Array],
        extra_gradient: Callable[[InnerNormal], Array | float],
    ) -> Density:
        """The density whose log is a ``value`` of the inner problem's solution.

        The joint density is stationary in the effects at their mode, so its partial derivatives in
        the outer parameters are the gradient of its height. ``extra_gradient`` is that of whatever
        ``value`` adds to the height.
        """
        hierarchy = self.hierarchy

        def logp(outer: Array) -> Array:
            parts = self.chunks(len(outer))
            values = [value(self.solve(outer[part], SEARCH_VALUES)) for part in parts]
            return np.concatenate([np.empty(0), *values])

        def logp_and_gradient(outer: Array) -> tuple[Array, Array]:
            values = np.empty(len(outer))
            gradient = np.full(outer.shape, np.nan)
            directions = len(hierarchy.plan.levels) + min(
                hierarchy.plan.core.size, MAX_COUNTED_CORE
            )
            for part in self.chunks(len(outer), rows=2 * directions + 4):
                solution = self.solve(outer[part], SEARCH_GRADIENTS)
                values[part] = value(solution)
                converged = np.flatnonzero(solution.converged)
                if not converged.size:
                    continue
                if converged.size < solution.converged.size:
                    solution = solution.take(converged)
                of_height = solution.gradient[:, hierarchy.outer]
                gradient[part][converged] = of_height + extra_gradient(solution)
            return values, gradient

        names = [hierarchy.density.names[i] for i in hierarchy.outer]
        overhead = PASSES * hierarchy.density.overhead
        density = Density(logp, logp_and_gradient, names, self.solve_work, overhead)
        return density.remembering_last() if self._remembers else density

    def _log_volume_gradient(self, exact: bool, solution: InnerNormal) -> Array:
        """The gradient of -½ log det H, ``(batch, outer)``, by the cheaper of two methods."""
        if self._probe_work(exact) < self._difference_work():
            directions = probes(self.hierarchy, None if exact else self._rough_probes)
            if self.quadratic:  # H does not change as the effects follow their mode
                partials = half_trace(self.hierarchy, solution, directions, self._step)
                return partials[:, self.hierarchy.outer]
            return log_volume_gradient(self.hierarchy, solution, directions, self._step)
        return self._log_volume_differences(solution)

    def _log_volume_differences(self, solution: InnerNormal) -> Array:
        """The gradient of -½ log det H, from solutions on either side in each outer parameter."""
        count = len(solution.fixed)
        moving = self.outer_in_determinant
        steps = np.diag(self._step * self.units)[moving]
        outer = (solution.fixed[:, None] + np.vstack([steps, -steps])).reshape(-1, self.units.size)
        source_rows = np.repeat(np.arange(count), 2 * moving.size)
        log_det = np.empty(len(outer))
        for part in self.chunks(len(outer)):
            start = solution.free[source_rows[part]]
            if self.quadratic:  # the Hessian does not depend on the effects
                neighbours = evaluate(self.hierarchy, outer[part], start)
            else:
                neighbours = newton(self.hierarchy, outer[part], start, EXACT)
            log_det[part] = neighbours.factors.log_det
        ahead, behind = np.moveaxis(log_det.reshape(count, 2, -1), 1, 0)
        gradient = np.zeros(solution.fixed.shape)
        gradient[:, moving] = (behind - ahead) / (4 * self._step * self.units[moving])
        return gradient

    @cached_property
    def outer_in_determinant(self) -> Array:
        """The indices of the outer parameters that can change the log determinant."""
        size = self.units.size
        if not self.quadratic:
            return np.arange(size)
        base = _off_symmetry(self.warm_start.outer, self.units)
        outer = np.vstack([base, base + np.diag(self.units)])
        effects = np.tile(self.warm_start.effects, (size + 1, 1))
        entries = self.hierarchy.hessian_entries(self.hierarchy.join(outer, effects))
        return np.flatnonzero((entries[1:] != entries[0]).any(axis=1))

    @cached_property
    def _step(self) -> float:
        """The step for second differences of the gradient, which magnify its rounding."""
        point = self.hierarchy.join(self.warm_start.outer, self.warm_start.effects)
        widths = self.hierarchy.join(self.units, 0 * self.warm_start.effects)
        noise = noise_at(self.hierarchy.density, point, widths).slope(widths)
        return float(np.clip(4 * noise ** (1 / 4), STEP, WIDEST_STEP))

    # Estimates of work, in array elements for one value of the outer parameters

    @property
    def solve_work(self) -> float:
        """The work of solving the inner problem."""
        return self.hierarchy.step_work * (1 if self.quadratic else USUAL_NEWTON_STEPS)

    def gradient_work(self, exact: bool) -> float:
        """The work of the marginal's value and gradient."""
        return self.solve_work + min(self._probe_work(exact), self._difference_work())

    @property
    def _rough_probes(self) -> int:
        """The core's directions in a rough gradient. An iterative core is nearly diagonal."""
        return CORE_PROBES if self.hierarchy.is_precise else 1

    def _probe_work(self, exact: bool) -> float:
        """The work of the log determinant's gradient by third derivatives."""
        plan = self.hierarchy.plan
        core_directions = plan.core.size if exact else min(plan.core.size, self._rough_probes)
        gradients = 2 * (len(plan.levels) + core_directions) + 2
        return gradients * (1.5 * self.hierarchy.density.cost + plan.entries)

    def _difference_work(self) -> float:
        """The work of the log determinant's gradient by differences of its values."""
        return 2 * self.outer_in_determinant.size * self.solve_work

    @property
    def has_inexact_gradient(self) -> bool:
        """Whether ``marginal(exact=False)`` has an inexact gradient, to save much work."""
        threshold = max(2 * self.gradient_work(exact=False), EXPENSIVE_GRADIENT)
        return self.gradient_work(exact=True) > threshold and not self.always_exact
