"""The values over which each discrete variable is summed.

All scalars of a variable have one range, and the prior gives zero to any value that one of them
cannot take. Where a distribution has no bound, or one that depends on a continuous variable, the
range is *cut*, and ``truncation`` measures what that loses.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant, Variable

from pymc_normality._core.density import Array
from pymc_normality._core.factor_graph.order import TooManyStatesError
from pymc_normality._model.discrete.limits import MAX_ENTRIES, too_many_states
from pymc_normality._model.discrete.scopes import scopes_of
from pymc_normality._model.discrete.tables import Colouring, Scalars
from pymc_normality._model.discrete.traced import Depends, Traced
from pymc_normality._model.graphs.tensors import is_labelled
from pymc_normality._model.posterior import Posterior
from pymc_normality._model.structure.priors import core_op, family_of_op, random_node

FIRST_STATES = 32  # of a range that is cut, until more are shown to be needed
# The distances beyond a cut at which its tail is probed. Each is a fifth more than the last, which
# finds a second bump of a Poisson's width out to about ten thousand.
TAIL_DISTANCES = np.unique(np.rint(1.2 ** np.arange(70))).astype(np.int64)


@dataclass(frozen=True)
class Range:
    """The whole numbers from ``lower`` to ``upper``, and whether the support may go on beyond."""

    lower: int
    upper: int
    cut_below: bool = False
    cut_above: bool = False

    @property
    def is_cut(self) -> bool:
        return self.cut_below or self.cut_above

    @property
    def count(self) -> int:
        return self.upper - self.lower + 1

    def states(self, with_tails: bool = False) -> tuple[Array, Array]:
        """Return the values (states,), in ascending order, and their log weights in the sum.

        ``with_tails`` adds a few values beyond each cut, which stand for those around them.
        """
        values = np.arange(self.lower, self.upper + 1)
        if with_tails and self.cut_below:
            values = np.r_[self.lower - TAIL_DISTANCES[::-1], values]
        if with_tails and self.cut_above:
            values = np.r_[values, self.upper + TAIL_DISTANCES]
        return values, np.log(np.gradient(values)) if values.size > 1 else np.zeros(1)

    def widened(self, lowest: int, highest: int) -> "Range":
        """Return a range that goes twice as far as is needed to hold these values."""
        lower = 2 * lowest - self.upper - 1 if lowest < self.lower else self.lower
        upper = 2 * highest - self.lower + 1 if highest > self.upper else self.upper
        return replace(self, lower=lower, upper=upper)

    def doubled(self) -> "Range":
        """Return a range that is about twice as long beyond each cut."""
        lowest = self.lower - 1 if self.cut_below else self.lower
        highest = self.upper + 1 if self.cut_above else self.upper
        return self.widened(lowest, highest)


def _last_category(probabilities: Any, op: Any) -> Any:
    if is_labelled(probabilities):
        return probabilities.sizes[op.core_dims[0][0][0]] - 1
    return (probabilities.type.shape[-1] or probabilities.shape[-1]) - 1


def _bounds(op: Any, inputs: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    """Return the lower and the upper bounds of what a random op draws, as far as known.

    Each is a number or a graph. The support lies within all of them.
    """
    last = inputs[-1]
    name = family_of_op(core_op(op))
    if name == "bernoulli":
        return [0], [1]
    if name == "categorical":
        return [0], [_last_category(last, op)]
    if name in ("binomial", "multinomial", "dirichletmultinomial"):
        return [0], [inputs[-2]]
    if name == "betabinomial":
        return [0], [inputs[-3]]
    if name == "hypergeometric":
        return [0], [inputs[-3], last]
    if name == "discreteuniform":
        return [inputs[-2]], [last]
    if name in ("truncated", "censored"):
        if name == "truncated":
            lower, upper = _bounds(op.base_rv_op, inputs[:-2])
        else:
            base = random_node(inputs[0])
            lower, upper = _bounds(base.op, base.inputs)
        return [*lower, inputs[-2]], [*upper, last]
    if name == "diracdelta":
        return [last], [last]
    if name in ("poisson", "negbinomial", "geometric", "discreteweibull"):
        return [0], []
    if type(core_op(op)).__name__ == "DiscreteMarkovChainRV":  # of pymc-extras
        return [0], [_last_category(inputs[0], op)]
    return [], []


class _Parents:
    """Evaluates bounds at all the values that the discrete variables before them can take."""

    def __init__(self, joint: Posterior, ranges: Mapping[Any, Range], traced: Traced) -> None:
        self._joint = joint
        self._traced = traced
        self._scale = joint.graphs.scale("unconstrained")
        self._variables = dict(zip(self._scale.inputs, joint.graphs.free, strict=True))
        self._ranges = ranges

    def extremes(self, bound: Any) -> tuple[float, float, bool]:
        """Return the least and the greatest value of a bound, and whether it can have no other."""
        bound = bound.data if isinstance(bound, Constant) else bound
        if not isinstance(bound, Variable):
            return np.min(bound), np.max(bound), True
        [graph] = self._scale.express([bound])
        spans = {x: self._ranges[self._variables[x]] for x in self._traced.discrete_inputs(graph)}
        if spans:
            function = self._joint.graphs.plain.function([graph], self._scale.name)
            [values] = self._joint.bind(function)(self._points(graph, spans))
        else:
            values = self._traced.value(graph).astype(float)
        is_certain = Depends.CONTINUOUS not in self._traced.depends(graph)
        is_certain &= not any(span.is_cut for span in spans.values())
        return values.min(initial=np.inf), values.max(initial=-np.inf), is_certain

    def _points(self, graph: Any, spans: Mapping[Any, Range]) -> Array:
        """Return points at which each element of a graph meets all its parents' joint states."""
        joint = self._joint
        if any(span.count > MAX_ENTRIES for span in spans.values()):
            raise too_many_states(list(spans))
        shapes = {x: self._traced.value(x).shape for x in spans}
        scalars = Scalars({x: span.states()[0] for x, span in spans.items()}, shapes)
        try:
            scopes = scopes_of(graph, scalars.numbers, scalars.counts.size, self._traced)
        except TooManyStatesError:
            raise too_many_states(list(spans)) from None
        colouring = Colouring(scopes, scalars.counts)
        if colouring.assignments * joint.initial_point.size > MAX_ENTRIES:
            raise too_many_states(list(spans))
        points = np.tile(joint.initial_point, (colouring.assignments, 1))
        for x, values in colouring.values(scalars, spans).items():
            place = joint.named_layout.slices[self._variables[x].name]
            points[:, place] = values.reshape(len(points), -1)
        return points


def _range_of(rv: Any, parents: _Parents) -> Range:
    node = random_node(rv)
    lower_bounds, upper_bounds = _bounds(node.op, node.inputs)
    lowest = [(least, is_certain) for least, _, is_certain in map(parents.extremes, lower_bounds)]
    highest = [(most, is_certain) for _, most, is_certain in map(parents.extremes, upper_bounds)]
    lower, has_lower = max(lowest, default=(-np.inf, False))
    upper, has_upper = min(highest, default=(np.inf, False))
    if not np.isfinite(lower):
        lower, has_lower = min(0, upper - 1), False
    if not np.isfinite(upper):
        upper, has_upper = lower + FIRST_STATES - 1, False
    lower, upper = int(np.ceil(lower)), int(np.floor(upper))
    return Range(lower, max(lower, upper), not has_lower, not has_upper)


def first_ranges(joint: Posterior, variables: Sequence[Any], traced: Traced) -> dict[Any, Range]:
    """Return the range of each of these discrete variables, which are in the model's order."""
    ranges: dict[Any, Range] = {}
    parents = _Parents(joint, ranges, traced)
    for rv in variables:
        ranges[rv] = _range_of(rv, parents)
    return ranges
