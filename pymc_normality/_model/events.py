"""``Event``: a statement about each scalar of a variable, such as that it is above zero.

An event is described by its *margin*, a function of the point that is positive where the event
holds and negative elsewhere. For ``p1 < p0`` it is ``p0 - p1``. Unlike true and false, a margin has
a gradient, which leads to an event however rare it is.
"""

from copy import copy
from functools import reduce
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.elemwise import CAReduce

from pymc_normality._core.alignment import aligned
from pymc_normality._core.compat import cached_without_lock, operation
from pymc_normality._core.density import Array
from pymc_normality._core.errors import InputError, NormalityError
from pymc_normality._core.layout import Variable
from pymc_normality._model.discrete.moves import is_a, is_gather, is_view
from pymc_normality._model.discrete.sources import discrete_sources
from pymc_normality._model.graphs.model_graphs import ModelGraphs
from pymc_normality._model.posterior import Posterior
from pymc_normality._model.structure.priors import family
from pymc_normality._tape.function import BatchFunction, GraphFunction, joined

TINY = 1e-300  # the least size of a margin, so that its sign always tells
# What becomes of the margins when events are reduced along an axis, by the scalar operation.
_REDUCTIONS = {"AND": pt.min, "Mul": pt.min, "Minimum": pt.min, "OR": pt.max, "Maximum": pt.max}


def _is_always(x: Any, value: float) -> bool:
    """Whether a graph is a constant of this value, perhaps broadcast or cast."""
    while x.owner and operation(x) in ("DimShuffle", "Cast"):
        x = x.owner.inputs[0]
    return isinstance(x, Constant) and bool(np.all(x.data == value))


def margin_graph(x: Any) -> Any:
    """Return the margin of a graph of comparisons, whose values are 0 and 1; or else None."""
    node = x.owner
    if node is None:
        return None
    name = operation(x)
    if name in ("GT", "GE", "LT", "LE"):
        first, second = (x.astype("float64") for x in node.inputs)
        return first - second if name[0] == "G" else second - first

    if isinstance(node.op, CAReduce):
        inner = margin_graph(node.inputs[0])
        extreme = _REDUCTIONS.get(type(node.op.scalar_op).__name__.removeprefix("Scalar"))
        return None if inner is None or extreme is None else extreme(inner, node.op.axis)

    inputs = list(node.inputs)
    if name == "Switch" and _is_always(inputs[1], 1) and _is_always(inputs[2], 0):
        inputs, name = inputs[:1], "Identity"
    elif name == "Mul":
        inputs = [x for x in inputs if not _is_always(x, 1)]
    elif name == "Sub" and _is_always(inputs[0], 1):
        inputs, name = inputs[1:], "Invert"
    elif name not in ("AND", "OR"):
        inputs = inputs[:1]
    parts = [margin_graph(x) for x in inputs]
    if not parts or any(part is None for part in parts):
        return None

    if name in ("AND", "Mul", "OR"):
        margin = reduce(pt.maximum if name == "OR" else pt.minimum, parts)
    elif name in ("Identity", "Cast", "Invert"):
        margin = -parts[0] if name == "Invert" else parts[0]
    elif is_gather(node) or is_view(node) or is_a(node, "DimShuffle"):
        return node.op(parts[0], *node.inputs[1:])
    else:
        return None
    return pt.second(x, margin)  # which broadcasts it


def _graph(graphs: ModelGraphs, name: str, scale: str) -> Any:
    return graphs.plain.variables([name], scale).outputs[0]


def is_event(posterior: Posterior, name: str) -> bool:
    """Return whether a free variable or a Deterministic is true or false, or 1 or 0."""
    variable = posterior.model[name]
    if variable in posterior.model.free_RVs:
        return family(variable) == "bernoulli"
    graph = _graph(posterior.joint.graphs, name, "unconstrained")
    return bool(variable.dtype == "bool" or margin_graph(graph) is not None)


def _thresholds(given: Any, what: str, variable: Variable, coords: Any, default: float) -> Array:
    """Return the argument ``what`` broadcast against a variable, and raveled."""
    if given is None:
        return np.full(variable.size, default)
    given = aligned(given, variable.dims, coords, what)
    try:
        values = np.broadcast_to(np.asarray(given, float), variable.shape).ravel()
    except (TypeError, ValueError):
        raise InputError(
            f"{what} must be a number, or numbers that broadcast to the shape {variable.shape} of "
            f"'{variable.name}'."
        ) from None
    if np.isnan(values).any():
        raise InputError(f"{what} has NaN. For no bound on a scalar of '{variable.name}', use inf.")
    return values


class Event:
    """That each scalar of a variable lies above and below some thresholds; or that it is true.

    Parameters
    ----------
    posterior : Posterior
    name : str
        That of a free variable or a Deterministic.
    above, below : array-like or None
        With neither, the variable must be true or false itself.
    scale : {"unconstrained", "natural"}
        That of the points. An event that ``is_discrete`` takes unconstrained ones.

    Attributes
    ----------
    variable : Variable
    is_discrete : bool
        Whether it depends on discrete variables, which ``margins`` then draws at each point.
    coordinates : integer array of shape (scalars,)
        The coordinate of which each scalar is a monotone function, or -1.
    """

    def __init__(
        self, posterior: Posterior, name: str, above: Any, below: Any, scale: str = "unconstrained"
    ) -> None:
        model = posterior.model
        known = [x.name for x in (*model.free_RVs, *model.deterministics)]
        if not isinstance(name, str) or name not in known:
            raise InputError(
                f"{name!r} is no free variable or Deterministic of the model. Choose from {known}."
            )
        self._is_boolean = above is None and below is None
        if self._is_boolean and not is_event(posterior, name):
            raise InputError(
                f"'{name}' is not true or false, so say which event is meant: above=0, for example."
            )
        self.is_discrete = bool(discrete_sources(model, name))
        self.scale = "unconstrained" if self.is_discrete else scale
        self._posterior = posterior
        owner = posterior.joint if self.is_discrete else posterior
        layout, self._values = owner.variables([name], self.scale)
        [self.variable] = layout.variables
        self.coordinates = posterior.coordinates_of(layout)
        self._above = _thresholds(above, "above", self.variable, posterior.coords, -np.inf)
        self._below = _thresholds(below, "below", self.variable, posterior.coords, np.inf)
        # An infinite threshold says that a scalar is of no interest, so it may leave no interval.
        if (self.is_interval & (self._above >= self._below)).any():
            raise InputError(
                f"above must be less than below, since together they mean that '{name}' lies "
                "between them. For two tails, add the probabilities of two calls."
            )

    @property
    def is_interval(self) -> Array:
        """A mask (scalars,) of those that have two finite thresholds."""
        return np.isfinite(self._above) & np.isfinite(self._below)

    @property
    def by_thresholds(self) -> Array:
        """The probabilities (scalars,) that infinite thresholds settle, and NaN for the others."""
        never = (self._above == np.inf) | (self._below == -np.inf)
        always = (self._above == -np.inf) & (self._below == np.inf) & (not self._is_boolean)
        return np.select([never, always], [0.0, 1.0], np.nan)

    def beyond(self, threshold: str) -> "Event":
        """Return the event that each scalar exceeds the threshold "above" or "below"."""
        other = copy(self)
        other._above = self._above if threshold == "above" else self._below
        other._below = np.full(self._below.size, np.inf)
        return other

    @cached_without_lock
    def _smooth_graph(self) -> Any:
        """The variable's graph, or the margin's if it is true or false; None if it has none."""
        if self.is_discrete:
            return None
        graph = _graph(self._posterior.graphs, self.variable.name, self.scale)
        return margin_graph(graph) if self._is_boolean else graph

    @cached_without_lock
    def _boolean_margins(self) -> BatchFunction | None:
        if self._smooth_graph is None:
            return None
        graphs = self._posterior.graphs.plain
        key = ("margin", self.variable.name, self.scale)
        function = graphs.keep(key, lambda: graphs.function([self._smooth_graph], self.scale))
        return self._posterior.bind(function, self.scale)

    def margins(self, points: Array, rng: np.random.Generator | None = None) -> Array:
        """Return the margins (points, scalars) at points (points, size).

        A scalar that is NaN is outside the event. ``rng`` draws any discrete variables.
        """
        if self.is_discrete:
            assert rng is not None
            points = self._posterior.joint_points(points, rng)
        values = self._values(points)
        if not self._is_boolean:
            holds = (values > self._above) & (values < self._below)
            sizes = np.fmin(values - self._above, self._below - values)
        else:
            holds = values > 0
            sizes = joined(self._boolean_margins(points)) if self._boolean_margins else 1.0
        return np.where(holds, 1.0, -1.0) * np.fmax(np.abs(sizes), TINY)

    @cached_without_lock
    def _gradient(self) -> BatchFunction | None:
        """The gradient of a weighted sum of the smooth scalars. The weights follow the point."""
        posterior = self._posterior
        graphs = posterior.graphs.plain
        smooth = self._smooth_graph
        if smooth is None or not smooth.dtype.startswith("float"):
            return None

        def build() -> GraphFunction:
            weights = pt.vector(dtype="float64")
            inputs = graphs.scale(self.scale).inputs
            if set(inputs).isdisjoint(graph_inputs([smooth])):
                raise NormalityError("It is constant.")
            total = (weights * smooth.ravel()).sum()
            gradient = pytensor.grad(total, inputs, disconnected_inputs="ignore")
            return graphs.function(gradient, self.scale, [weights])

        key = ("event gradient", self.variable.name, self._is_boolean, self.scale)
        try:
            example = [*posterior.example(self.scale), np.zeros(self.variable.size)]
            return graphs.keep(key, build).bind(example, posterior.data, absorbing=True)
        except Exception:  # PyTensor cannot differentiate it
            return None

    @property
    def is_smooth(self) -> bool:
        """Whether the margins have a ``gradient``."""
        return self._gradient is not None

    def gradient(self, points: Array, row: int) -> Array:
        """Return the gradients (points, size) of one scalar's margin at points (points, size)."""
        assert self._gradient is not None
        weights = np.zeros((len(points), self.variable.size))
        weights[:, row] = 1.0
        if np.isfinite(self._below[row]):
            values = self._values(points)[:, row]
            is_nearer = self._below[row] - values < values - self._above[row]
            weights[is_nearer, row] = -1.0
        return joined(self._gradient(np.hstack([points, weights])))
