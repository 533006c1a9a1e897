"""``SummedPosterior``: the posterior of the continuous variables, with the discrete summed out."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import softmax

from pymc_normality._core import budget
from pymc_normality._core.density import Array
from pymc_normality._core.draws import Draws
from pymc_normality._core.errors import NormalityError
from pymc_normality._model.discrete import brute_force
from pymc_normality._model.discrete.barren import barren_variables, draw_barren
from pymc_normality._model.discrete.graphs import SummedGraphs
from pymc_normality._model.discrete.limits import (
    cannot_sum,
)
from pymc_normality._model.discrete.ranges import Range, first_ranges
from pymc_normality._model.discrete.traced import traced_on
from pymc_normality._model.discrete.truncation import (
    AIMED_LOST,
    MAX_LOST,
    MEASURED_DRAWS,
    WARNED_LOST,
    wider_ranges,
)
from pymc_normality._model.graphs import refusals
from pymc_normality._model.graphs.model_graphs import ModelGraphs
from pymc_normality._model.graphs.tensors import is_discrete
from pymc_normality._model.posterior import Posterior
from pymc_normality._optimize.lbfgs import lbfgs
from pymc_normality._optimize.starts import jittered
from pymc_normality._tape.function import BatchFunction, finite_or_zero_density

START_PAIRS = 4  # of points about the initial one, at one of which the sum should be positive
MODE_POINTS = 32  # about a mode, at which the cuts are measured before there are draws
MODE_SPREAD = 2.0  # their standard deviations, as multiples of the mode's
PRIOR_STARTS = 16  # of the ascents that look for a mode beyond a cut, besides those pairs
ASCENT_STEPS = 40


def posterior_for(
    graphs: ModelGraphs,
    data: Mapping[Any, Any] | None = None,
    *,
    initvals: Mapping[Any, Any] | None = None,
) -> Posterior:
    """Return ``Posterior(graphs, data, initvals=initvals)``, with discrete variables summed out."""
    joint = Posterior(graphs, data, initvals=initvals)
    return SummedPosterior(joint) if any(map(is_discrete, graphs.free)) else joint


class SummedPosterior(Posterior):
    """A posterior whose points have only the continuous coordinates of a ``joint`` one.

    ``ranges`` are those of some discrete variables by name, if they are known from another fit.

    Raises
    ------
    CannotSumError
        If the sum would be too large, or does not match the model.
    """

    graphs: SummedGraphs

    def __init__(self, joint: Posterior, ranges: Mapping[str, Range] | None = None) -> None:
        self._joint = joint
        barren = barren_variables(joint.graphs)
        discrete = [rv for rv in joint.graphs.free if is_discrete(rv)]
        sizes = {v.name: v.size for v in joint.named_layout.variables}
        summed = [rv for rv in _without(discrete, barren) if sizes[rv.name]]
        first = first_ranges(joint, summed, traced_on(joint))
        spans = {rv: (ranges or {}).get(rv.name, span) for rv, span in first.items()}
        graphs = SummedGraphs(joint, barren, spans)
        refusals.check_size({rv.name: sizes[rv.name] for rv in graphs.free})
        pairs = zip(joint.graphs.free, joint.example("unconstrained"), strict=True)
        self._start(graphs, joint.data, [x for rv, x in pairs if not is_discrete(rv)])
        self._is_continuous = ~joint.mask_of([rv.name for rv in discrete])
        self._inputs = graphs.inputs_of("unconstrained")
        self._bound: dict[Any, Any] = {}
        self._is_checked_at_mode = not graphs.ranges
        self._far_peaks: Array | None = None

        naturals = graphs.scale("unconstrained").express(graphs.free)
        for rv, natural in zip(graphs.free, naturals, strict=True):
            if used := graphs.discrete_behind([natural]):
                raise cannot_sum(used, f"the bounds of '{rv.name}' depend on that")
        if graphs.ranges:
            with budget.uninterrupted(), np.errstate(all="ignore"):
                self._prepare_sum()

    @property
    def joint(self) -> Posterior:
        return self._joint

    def of_copy(self, **changes: Any) -> Posterior:
        ranges = {rv.name: span for rv, span in self.graphs.ranges.items()}
        return SummedPosterior(super().of_copy(**changes), ranges)

    def prior_draws(self, rng: np.random.Generator, count: int) -> Array:
        return self._joint.prior_draws(rng, count)[:, self._is_continuous]

    def tables(self, with_tails: bool = False) -> BatchFunction:
        """Return the function from points to the tables of ``graphs.summation``."""
        function = self.graphs.tables(with_tails)
        if (function, self.compiled) not in self._bound:
            self._bound[function, self.compiled] = self.bind(function)
        return self._bound[function, self.compiled]

    def _with_states(self, points: Array, states: Array) -> Array:
        """Return points of the joint, from points (points, size) and states (points, scalars)."""
        joint = self._joint
        whole = np.tile(joint.initial_point, (len(points), 1))
        whole[:, self._is_continuous] = points
        numbers = self.graphs.summation().scalars.numbers
        for rv, span in self.graphs.ranges.items():
            own = states[:, numbers[self._inputs[rv]].ravel()]
            whole[:, joint.named_layout.slices[rv.name]] = span.lower + own
        return whole

    def _by_input(self, ranges: Mapping[Any, Range]) -> dict[Any, Range]:
        return {self._inputs[rv]: span for rv, span in ranges.items()}

    # The checks of the sum.

    def _starts(self, rng: np.random.Generator) -> Array:
        """Return the initial point and some about it, of shape (points, size)."""
        around = jittered(0 * self.initial_point, rng, START_PAIRS) / 4
        return self.initial_point + np.vstack([around, 0 * around[0]])

    def _prepare_sum(self) -> None:
        """Widen the ranges until the sum is positive at a start, and hold it to the model there."""
        rng = np.random.default_rng(0)
        starts = self._starts(rng)
        while not (possible := self._is_possible(starts)).any():
            if not (ranges := self._ranges_for_a_start(starts)):
                return  # the search will look further, or else blame a term
            self._adopt(ranges)
        self._check_against_model(starts[possible][0], rng)

    def _ranges_for_a_start(self, starts: Array) -> dict[Any, Range]:
        """Return wider ranges in which the sum may be positive at starts (starts, size), if any.

        The smallest counts that the data allow will do, since a start may be absurd.
        """
        cut = {rv: span for rv, span in self.graphs.ranges.items() if span.is_cut}
        if cut and self._is_possible(starts, with_tails=True).any():
            return {rv: span.doubled() for rv, span in cut.items()}
        # The data may allow only a few values, which the tails miss. The user may have given one.
        initial = self._joint.named_layout.unravel(self._joint.initial_point)
        wider = {
            rv: span.widened(int(initial[rv.name].min()), int(initial[rv.name].max()))
            for rv, span in cut.items()
        }
        return {rv: span for rv, span in wider.items() if span != cut[rv]}

    def _is_possible(self, points: Array, with_tails: bool = False) -> Array:
        """Return a mask (points,) of where the sum is positive."""
        summation = self.graphs.summation(with_tails=with_tails)
        batches = summation.in_batches(self.tables(with_tails), points)
        return np.concatenate([np.isfinite(summation.messages(x).log_sum()) for _, x in batches])

    def _check_against_model(self, point: Array, rng: np.random.Generator) -> bool:
        """Refuse a sum that differs from the user's ``model.logp()`` at a point (size,).

        Returns whether the two could be compared, which needs a positive density.
        """
        graphs = self.graphs.plain
        summation = graphs.summation()
        [[log_density]] = self.bind(_log_density_alone(graphs))(point[None])
        if not np.isfinite(log_density):
            return False
        at_point = summation.messages(self.bind(graphs.tables())(point[None]))
        ranges = self._by_input(graphs.ranges)
        states = brute_force.states_to_compare(summation, ranges, at_point, rng)
        ours = log_density + brute_force.log_probabilities(summation, at_point, states)

        terms = _without(self.model.basic_RVs + self.model.potentials, graphs.barren)
        key = (True, "unconstrained", *([tuple(terms)] if graphs.barren else []))
        points = self._with_states(np.tile(point, (len(states), 1)), states)
        if self._joint.original(key).mismatch(points, ours[:, None]):
            raise cannot_sum(list(graphs.ranges), "the sum does not match model.logp()")
        return True

    def run_pending_checks(self, point: Array, sd: Array | float) -> bool:
        """Do as ``Binding`` does, and hold the sum to the model at the first mode.

        The result is also False if a range was too short about this point, and has been widened.
        """
        if not super().run_pending_checks(point, sd):
            return False
        if not np.isfinite(point).all():
            return True
        rng = np.random.default_rng(0)
        with budget.uninterrupted(), np.errstate(all="ignore"):
            if not self._is_checked_at_mode:
                self._is_checked_at_mode = self._check_against_model(point, rng)
            ranges = self._lacking_about_mode(point, sd, rng) if self.is_cut else {}
        if ranges:
            self._adopt(ranges)
        return not ranges

    # The cuts of counts that have no bound.

    @property
    def is_cut(self) -> bool:
        return any(span.is_cut for span in self.graphs.ranges.values())

    def _adopt(self, ranges: Mapping[Any, Range]) -> None:
        """Sum over these ranges of some discrete variables from now on."""
        graphs = SummedGraphs(self._joint, self.graphs.barren, self.graphs.ranges | dict(ranges))
        graphs.summation()  # which refuses one that is too large
        self.graphs = graphs.plain if self.graphs.is_plain else graphs
        self._densities = {}
        self._pending_checks = []

    def _lacking(self, points: Array, weights: Array, max_lost: float) -> dict[Any, Range]:
        """Return wider ranges for the variables that lose over this share, at weighted points."""
        summation = self.graphs.summation(with_tails=True)
        ranges = self._by_input(self.graphs.ranges)
        wider = wider_ranges(summation, self.tables(True), ranges, points, weights, max_lost)
        return {rv: wider[x] for rv, x in self._inputs.items() if x in wider}

    def _log_density_with_tails(self) -> Any:
        def build() -> Any:
            return self.graphs.log_density_from(self.graphs.tables(True).outputs, with_tails=True)

        return self.graphs.keep("with tails", build)

    def _logp_with_tails(self, points: Array) -> Array:
        graphs = self.graphs
        logp = self._log_density_with_tails()
        function = graphs.keep(("value", logp), lambda: graphs.function([logp], "unconstrained"))
        return finite_or_zero_density(self.bind(function)(points)[0])

    def _lacking_about_mode(
        self, mode: Array, sd: Array | float, rng: np.random.Generator
    ) -> dict[Any, Range]:
        """Return the wider ranges that are needed about a mode, or at other peaks of the tails."""
        if self._far_peaks is None:
            density = self.density_of(self._log_density_with_tails(), "unconstrained", data={})
            starts = np.vstack([self._starts(rng), self.prior_draws(rng, PRIOR_STARTS)])
            self._far_peaks, _ = lbfgs(
                density, starts, np.ones(mode.size), iterations=ASCENT_STEPS, tolerance=0.01
            )
        offsets = rng.standard_normal((MODE_POINTS, mode.size))
        points = np.vstack(
            [mode, mode + MODE_SPREAD * np.nan_to_num(sd) * offsets, self._far_peaks]
        )
        logp = self._logp_with_tails(points)
        # A point counts in full if it is as high as a typical draw.
        weights = np.nan_to_num(np.exp(np.minimum(logp - logp[0] + mode.size / 2, 0.0)))
        weights /= MODE_POINTS
        return self._lacking(points, weights, AIMED_LOST)

    def _lacking_at_draws(self, draws: Array, max_lost: float) -> dict[Any, Range]:
        """Return the wider ranges that are needed at draws (draws, size) of the cut posterior."""
        draws = draws[:: -(-len(draws) // MEASURED_DRAWS)]
        with budget.uninterrupted(), np.errstate(all="ignore"):
            log_ratios = np.nan_to_num(self._logp_with_tails(draws) - self.density().logp(draws))
            return self._lacking(draws, softmax(log_ratios), max_lost)

    def with_ranges(self, ranges: Mapping[Any, Range]) -> "SummedPosterior":
        """Return a copy that sums some discrete variables over other ranges."""
        other = copy(self)
        other._adopt(ranges)
        return other

    def with_more_states(self, draws: Array) -> Posterior | None:
        ranges = self._lacking_at_draws(draws, MAX_LOST) if self.is_cut else {}
        return self.with_ranges(ranges) if ranges else None

    def truncation_warnings(self, draws: Array) -> list[str]:
        if not (self.is_cut and (ranges := self._lacking_at_draws(draws, WARNED_LOST))):
            return []
        return [
            f"The sum over {refusals.quoted(list(ranges))} ends too soon for some of the draws, so "
            "its largest values are missing. Give it a prior with a bound, as by pm.Truncated."
        ]

    def zero_density_error(self) -> NormalityError:
        """Return the error that blames a term which is impossible in every state."""
        graphs = self.graphs.plain
        joint = self._joint
        if np.isfinite(joint.bind(_log_density_alone(joint.graphs))(joint.initial_point[None])[0]):
            return cannot_sum(graphs.discrete, "the sum is zero where model.logp() is not")
        point = self.initial_point[None]
        owners = [
            x
            for x in self.model.basic_RVs + self.model.potentials
            if not (graphs.is_in_sum(x) or x in graphs.barren)
        ]
        logps = list(graphs.log_terms(terms=owners)) if owners else []
        values = [x[0] for x in self.bind(graphs.function(logps, "unconstrained"))(point)]
        if graphs.ranges:
            summation = graphs.summation(with_tails=self.is_cut)
            tables = self.bind(graphs.tables(self.is_cut))(point)
            owners += summation.owners
            logps += [graphs.joint_term(owner) for owner in summation.owners]
            values += [np.fmax.reduce(x[0], axis=0) for x in tables]
            all_finite = all(np.isfinite(x).all() for x in values)
            if all_finite and not self._is_possible(point)[0]:
                return refusals.no_state_error(list(graphs.ranges))
        return refusals.zero_density_error(owners, logps, values, self.data)

    # Draws.

    def joint_points(self, points: Array, rng: np.random.Generator) -> Array:
        joint = self._joint
        whole = np.tile(joint.initial_point, (len(points), 1))
        whole[:, self._is_continuous] = points
        if self.graphs.ranges:
            summation = self.graphs.summation()
            for batch, tables in summation.in_batches(self.tables(), points):
                states = summation.messages(tables).draw(rng)
                whole[batch] = self._with_states(points[batch], states)
        # The joint's functions are checked about one of these, with its discrete values held.
        spread = np.where(self._is_continuous, np.nan_to_num(whole.std(axis=0)), 0.0)
        joint.run_pending_checks(whole[0].copy(), spread)
        draw_barren(joint, self.graphs.barren, whole, rng)
        return whole

    def completed(self, drawn: Draws, rng: np.random.Generator) -> Draws:
        with np.errstate(all="ignore"):
            points = self.convert(drawn.flat, drawn.scale, "unconstrained")
            whole = self.joint_points(points, rng)
            [lp] = self._joint.bind_verified(_log_density_alone)(whole)
        shape = drawn.points.shape[:2]
        is_exact = drawn.attrs["method"] != "laplace"  # a normal's draws may lie anywhere
        return replace(
            drawn,
            points=whole.reshape(*shape, -1),
            scale="unconstrained",
            stats=drawn.stats | {"lp": finite_or_zero_density(lp).reshape(shape)},
            warnings=[*drawn.warnings, *(self.truncation_warnings(points) if is_exact else [])],
        )


def _log_density_alone(graphs: ModelGraphs) -> Any:
    """Return the function of a log density, without the gradient that discrete inputs lack."""
    logp = graphs.log_density(True, "unconstrained")
    return graphs.keep(("value", logp), lambda: graphs.function([logp], "unconstrained"))


def _without(items: list[Any], unwanted: list[Any]) -> list[Any]:
    return [x for x in items if x not in unwanted]
