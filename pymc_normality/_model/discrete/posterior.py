"""``SummedPosterior``: the posterior of the continuous variables, with the discrete summed out."""

from collections.abc import Mapping
from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_normality._core import budget
from pymc_normality._core.density import Array
from pymc_normality._core.draws import Draws
from pymc_normality._core.errors import NormalityError
from pymc_normality._model.discrete import brute_force
from pymc_normality._model.discrete.barren import barren_variables, draw_barren
from pymc_normality._model.discrete.graphs import SummedGraphs
from pymc_normality._model.discrete.limits import (
    MAX_WIDENED_ENTRIES,
    MIN_WIDENED_STATES,
    CannotSumError,
    cannot_sum,
)
from pymc_normality._model.discrete.ranges import Range, first_ranges
from pymc_normality._model.discrete.truncation import (
    AIMED_LOST,
    MAX_LOST,
    WARNED_LOST,
    wider_ranges,
)
from pymc_normality._model.graphs import refusals
from pymc_normality._model.graphs.model_graphs import ModelGraphs
from pymc_normality._model.graphs.tensors import is_discrete
from pymc_normality._model.posterior import Posterior
from pymc_normality._optimize.starts import jittered
from pymc_normality._tape.function import BatchFunction, finite_or_zero_density

START_POINTS = 4  # about the initial point, at one of which the sum should be positive
MODE_POINTS = 32  # about a mode, at which the cuts are measured before there are draws
MODE_SPREAD = 2.0  # their standard deviations, as multiples of the mode's
MEASURED_DRAWS = 250  # at which the cuts are measured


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

    Raises
    ------
    CannotSumError
        If the sum would be too large, or does not match the model.
    """

    graphs: SummedGraphs

    def __init__(self, joint: Posterior) -> None:
        self._joint = joint
        self._barren = barren_variables(joint.graphs)
        discrete = [rv for rv in joint.graphs.free if is_discrete(rv)]
        sizes = {v.name: v.size for v in joint.named_layout.variables}
        summed = [rv for rv in _without(discrete, self._barren) if sizes[rv.name]]
        graphs = SummedGraphs(joint, first_ranges(joint, summed))
        self._is_continuous = ~joint.mask_of([rv.name for rv in discrete])
        refusals.check_size({rv.name: sizes[rv.name] for rv in graphs.free})
        pairs = zip(joint.graphs.free, joint.example("unconstrained"), strict=True)
        self._start(graphs, joint.data, [x for rv, x in pairs if not is_discrete(rv)])
        self._tables: dict[Any, BatchFunction] = {}
        self._is_checked = not graphs.ranges  # against the model, by brute force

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
        return SummedPosterior(super().of_copy(**changes))

    def prior_draws(self, rng: np.random.Generator, count: int) -> Array:
        return self._joint.prior_draws(rng, count)[:, self._is_continuous]

    def tables(self, with_tails: bool = False) -> BatchFunction:
        """Return the function from points to the tables of ``graphs.summation``."""
        function = self.graphs.tables(with_tails)
        if function not in self._tables:
            self._tables[function] = self.bind(function)
        return self._tables[function]

    @property
    def _ranges(self) -> dict[Any, Range]:
        """The range of each discrete input."""
        inputs = self.graphs.summation().scalars.values
        return dict(zip(inputs, self.graphs.ranges.values(), strict=True))

    def _with_states(self, points: Array, states: Array) -> Array:
        """Return points of the joint, from points (points, size) and states (points, scalars)."""
        joint = self._joint
        whole = np.tile(joint.initial_point, (len(points), 1))
        whole[:, self._is_continuous] = points
        numbers = self.graphs.summation().scalars.numbers.values()
        for (rv, span), scalars in zip(self.graphs.ranges.items(), numbers, strict=True):
            whole[:, joint.named_layout.slices[rv.name]] = span.lower + states[:, scalars.ravel()]
        return whole

    # The checks of the sum.

    def _prepare_sum(self) -> None:
        """Widen the ranges until the sum is positive at a start, and hold it to the model there."""
        rng = np.random.default_rng(0)
        starts = self.initial_point + jittered(0 * self.initial_point, rng, START_POINTS) / 4
        starts = np.vstack([starts, self.initial_point])
        while not (possible := self._is_possible(starts)).any():
            if not (ranges := self._ranges_for_a_start(starts)):
                return  # the search will look further, or else blame a term
            self._adopt(ranges)
        self._check_against_model(starts[possible][0], rng)

    def _ranges_for_a_start(self, starts: Array) -> dict[Any, Range]:
        """Return wider ranges in which the sum may be positive at starts (starts, size), if any.

        The smallest counts that the data allow will do, since a start may be absurd.
        """
        cut = {x: span for x, span in self._ranges.items() if span.is_cut}
        if cut and self._is_possible(starts, with_tails=True).any():
            return {x: _doubled(span) for x, span in cut.items()}
        # The data may allow only a few values, which the tails miss. The user may have given one.
        initial = self._joint.named_layout.unravel(self._joint.initial_point)
        wider = {
            x: span.widened(int(initial[x.name].min()), int(initial[x.name].max()))
            for x, span in cut.items()
        }
        return {x: span for x, span in wider.items() if span != cut[x]}

    def _is_possible(self, points: Array, with_tails: bool = False) -> Array:
        """Return a mask (points,) of where the sum is positive."""
        summation = self.graphs.summation(with_tails=with_tails)
        batches = summation.in_batches(self.tables(with_tails), points)
        return np.concatenate([np.isfinite(summation.messages(x).log_sum()) for _, x in batches])

    def _check_against_model(self, point: Array, rng: np.random.Generator) -> None:
        """Refuse a sum that differs from the user's ``model.logp()`` at a point (size,)."""
        graphs = self.graphs.plain
        summation = graphs.summation()
        log_sum = graphs.function([graphs.log_density(True, "unconstrained")], "unconstrained")
        [[log_density]] = self.bind(log_sum)(point[None])
        at_point = summation.messages(self.bind(graphs.tables())(point[None]))
        states = brute_force.states_to_compare(summation, self._ranges, at_point, rng)
        ours = log_density + brute_force.log_probabilities(summation, at_point, states)

        model = self.model
        terms = _without(model.basic_RVs + model.potentials, self._barren)
        key = (True, "unconstrained", *([tuple(terms)] if self._barren else []))
        points = self._with_states(np.tile(point, (len(states), 1)), states)
        self._is_checked = bool(np.isfinite(log_density))
        if self._is_checked and self._joint.original(key).mismatch(points, ours[:, None]):
            raise cannot_sum(list(graphs.ranges), "the sum does not match model.logp()")

    def run_pending_checks(self, point: Array, sd: Array | float) -> bool:
        """Do as ``Binding`` does, and widen any range that is too short about this point.

        The sum is held to the model here if it was zero at the starts.
        """
        if not super().run_pending_checks(point, sd):
            return False
        if not np.isfinite(point).all():
            return True
        if not self._is_checked:
            with budget.uninterrupted(), np.errstate(all="ignore"):
                self._check_against_model(point, np.random.default_rng(0))
        if not self.is_cut:
            return True
        offsets = np.random.default_rng(0).standard_normal((MODE_POINTS, point.size))
        offsets[0] = 0.0
        points = point + MODE_SPREAD * np.nan_to_num(sd) * offsets
        with np.errstate(all="ignore"):
            logp = self.density().logp(points)
            # A point counts in full if it is as high as a typical draw.
            weights = np.nan_to_num(np.exp(np.minimum(logp - logp[0] + point.size / 2, 0.0)))
        if ranges := self._lacking_states(points, weights / MODE_POINTS, AIMED_LOST):
            with suppress(CannotSumError):  # these points are a guess, and the draws will tell
                self._adopt(ranges)
                return False
        return True

    # The cuts of counts that have no bound.

    @property
    def is_cut(self) -> bool:
        return any(span.is_cut for span in self.graphs.ranges.values())

    def _adopt(self, ranges: Mapping[Any, Range]) -> None:
        """Sum over these ranges of some discrete inputs from now on."""
        new = (self._ranges | dict(ranges)).values()
        graphs = SummedGraphs(self._joint, dict(zip(self.graphs.ranges, new, strict=True)))
        is_long = max(span.count for span in ranges.values()) > MIN_WIDENED_STATES
        if graphs.summation().size > (MAX_WIDENED_ENTRIES if is_long else np.inf):
            raise cannot_sum(list(ranges), "the posterior reaches counts that are too large")
        self.graphs = graphs.plain if self.graphs.is_plain else graphs
        self._densities = {}
        self._pending_checks = []

    def _lacking_states(self, points: Array, weights: Array, max_lost: float) -> dict[Any, Range]:
        """Return wider ranges for the inputs that lose more than this share, at weighted points."""
        summation = self.graphs.summation(with_tails=True)
        tables = self.tables(with_tails=True)
        with budget.uninterrupted(), np.errstate(all="ignore"):
            return wider_ranges(summation, tables, self._ranges, points, weights, max_lost)

    def _lacking_at_draws(self, draws: Array, max_lost: float) -> dict[Any, Range]:
        draws = draws[:: -(-len(draws) // MEASURED_DRAWS)]
        return self._lacking_states(draws, np.full(len(draws), 1 / len(draws)), max_lost)

    def with_more_states(self, draws: Array) -> Posterior | None:
        if not (self.is_cut and (ranges := self._lacking_at_draws(draws, MAX_LOST))):
            return None
        wider = copy(self)
        wider._adopt(ranges)
        return wider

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
        point = self.initial_point[None]
        owners = [
            x for x in self.model.basic_RVs + self.model.potentials if not graphs.is_in_sum(x)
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
        draw_barren(joint, self._barren, whole, rng)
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


def _doubled(span: Range) -> Range:
    return span.widened(span.lower - span.cut_below, span.upper + span.cut_above)
