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
from pymc_normality._model.discrete.limits import MAX_ENTRIES, too_many_states
from pymc_normality._model.graphs.tensors import is_labelled, value_sources
from pymc_normality._model.posterior import Posterior
from pymc_normality._model.structure.priors import core_op, family, random_node

FIRST_STATES = 32  # of a range that is cut, until more are shown to be needed
# The distances beyond a cut at which its tail is probed. Each is a fifth more than the last, which
# finds a second bump of a Poisson's width out to about ten thousand.
TAIL_DISTANCES = np.unique(np.rint(1.2 ** np.arange(70))).astype(np.int64)
CORNERS = 32  # random combinations of its parents' least and greatest values, to find a bound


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


def _last_category(probabilities: Any, op: Any) -> Any:
    if is_labelled(probabilities):
        return probabilities.sizes[op.core_dims[0][0][0]] - 1
    return (probabilities.type.shape[-1] or probabilities.shape[-1]) - 1


def _bounds(node: Any) -> tuple[list[Any], list[Any]]:
    """Return the lower and the upper bounds of the variable that a node draws, as far as known.

    Each is a number or a graph. The support lies within all of them.
    """
    *_, last = inputs = node.inputs
    name = family(node.outputs[-1])
    if name == "bernoulli":
        return [0], [1]
    if name == "categorical":
        return [0], [_last_category(last, node.op)]
    if name in ("binomial", "multinomial", "dirichletmultinomial"):
        return [0], [inputs[-2]]
    if name == "betabinomial":
        return [0], [inputs[-3]]
    if name == "hypergeometric":
        return [0], [inputs[-3], last]
    if name in ("discreteuniform", "truncated", "censored"):
        return [inputs[-2]], [last]
    if name == "diracdelta":
        return [last], [last]
    if name in ("poisson", "negbinomial", "geometric", "discreteweibull"):
        return [0], []
    if type(core_op(node.op)).__name__ == "DiscreteMarkovChainRV":  # of pymc-extras
        return [0], [_last_category(inputs[0], node.op)]
    return [], []


class _Parents:
    """Evaluates bounds at the values that the discrete variables before them can take."""

    def __init__(self, joint: Posterior, ranges: Mapping[Any, Range]) -> None:
        self._joint = joint
        self._ranges = ranges

    def extremes(self, bound: Any) -> tuple[float, float, bool]:
        """Return the least and the greatest value of a bound, and whether it can have no other."""
        bound = bound.data if isinstance(bound, Constant) else bound
        if not isinstance(bound, Variable):
            return np.min(bound), np.max(bound), True
        joint = self._joint
        scale = joint.graphs.scale("unconstrained")
        graphs = scale.express([bound])
        sources = value_sources(graphs[0])
        parents = [
            rv for rv, x in zip(joint.graphs.free, scale.inputs, strict=True) if x in sources
        ]
        known = [rv for rv in parents if rv in self._ranges]
        [values] = joint.bind(joint.graphs.plain.function(graphs, scale.name))(self._points(known))
        is_certain = known == parents and not any(self._ranges[rv].is_cut for rv in known)
        return values.min(initial=np.inf), values.max(initial=-np.inf), is_certain

    def _points(self, parents: Sequence[Any]) -> Array:
        """Return points at which all parents run through their states, and then random corners."""
        joint = self._joint
        if not parents:
            return joint.initial_point[None]
        count = max(self._ranges[rv].count for rv in parents)
        if count * joint.initial_point.size > MAX_ENTRIES:
            raise too_many_states(parents)
        rng = np.random.default_rng(0)
        points = np.tile(joint.initial_point, (count + CORNERS, 1))
        for rv in parents:
            span = self._ranges[rv]
            values = points[:, joint.named_layout.slices[rv.name]]
            values[:count] = np.minimum(span.lower + np.arange(count), span.upper)[:, None]
            values[count:] = rng.choice([span.lower, span.upper], values[count:].shape)
        return points


def _range_of(rv: Any, parents: _Parents) -> Range:
    lower_bounds, upper_bounds = _bounds(random_node(rv))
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


def first_ranges(joint: Posterior, variables: Sequence[Any]) -> dict[Any, Range]:
    """Return the range of each of these discrete variables, which are in the model's order."""
    ranges: dict[Any, Range] = {}
    for rv in variables:
        ranges[rv] = _range_of(rv, _Parents(joint, ranges))
    return ranges
