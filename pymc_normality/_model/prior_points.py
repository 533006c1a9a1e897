"""The model's initial point and draws from its prior, without compiling.

Both come from PyMC's graph for the initial point. That takes a *strategy* for each free variable:
a value, the word ``"prior"`` for a draw, or None for the distribution's support point.
"""

from collections.abc import Mapping, Sequence
from math import prod
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.initial_point import convert_str_to_rv_dict, make_initial_point_expression
from pymc.pytensorf import constant_fold
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_normality._core.compat import BUILDING, operation
from pymc_normality._core.density import Array
from pymc_normality._core.errors import InputError, NormalityError
from pymc_normality._model.graphs import refusals
from pymc_normality._model.graphs.model_graphs import ModelGraphs
from pymc_normality._model.graphs.tensors import as_tensor, is_labelled, lowered
from pymc_normality._model.structure.priors import core_op, family, is_flat
from pymc_normality._tape.function import GraphFunction, flatten

# A correlation matrix or a simplex has up to this many scalars for each of its parameters.
MAX_SCALARS_PER_PARAMETER = 4


def evaluate_random(
    function: GraphFunction, data: Mapping[Any, Any], rng: np.random.Generator
) -> list[Array]:
    """Evaluate a graph with no inputs, drawing from ``rng`` and not from the model's generators."""
    generators = [x for x in function.shared if isinstance(x.type, RandomType)]
    seeded = {x: np.random.default_rng(rng.integers(2**63)) for x in generators}
    return [x[0] for x in function.bind([], {**data, **seeded})(np.zeros((1, 0)))]


def _initial_point_graph(
    graphs: ModelGraphs, strategies: Mapping[Any, Any], backend: str
) -> GraphFunction:
    """Return a function with no inputs that gives each free variable's unconstrained value."""
    with BUILDING:
        outputs = make_initial_point_expression(
            free_rvs=graphs.free,
            rvs_to_transforms=graphs.model.rvs_to_transforms,
            initval_strategies=dict(strategies),
            return_transformed=True,
        )
        return GraphFunction([], lowered(outputs), backend)


def _free_shapes(graphs: ModelGraphs, data: Mapping[Any, Any]) -> dict[Any, tuple[int, ...]]:
    """Return the shape of each free variable, and refuse a model that is far too large."""

    def build() -> GraphFunction:
        shapes = lowered([as_tensor(rv).shape for rv in graphs.free])
        return GraphFunction([], lowered(constant_fold(shapes, raise_not_constant=False)), "auto")

    shapes: Sequence[Any] = [rv.type.shape for rv in graphs.free]
    if any(None in shape for shape in shapes):
        shapes = evaluate_random(graphs.keep("shapes", build), data, np.random.default_rng(0))
    by_variable = {rv: tuple(map(int, x)) for rv, x in zip(graphs.free, shapes, strict=True)}
    sizes = {rv.name: prod(shape) for rv, shape in by_variable.items()}
    refusals.check_size(sizes, slack=MAX_SCALARS_PER_PARAMETER)
    return by_variable


def _model_strategies(graphs: ModelGraphs, data: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return the model's strategies, without the values for variables that these data resize."""
    shapes = _free_shapes(graphs, data)
    return {
        rv: x
        for rv, x in graphs.model.rvs_to_initial_values.items()
        if not (isinstance(x, np.ndarray) and x.ndim == rv.ndim and x.shape != shapes.get(rv))
    }


def _user_strategies(graphs: ModelGraphs, initvals: Mapping[Any, Any]) -> dict[Any, Any]:
    """Check the keys of ``initvals``, and return its entries by variable, on the natural scale."""
    if not isinstance(initvals, Mapping):
        raise TypeError("initvals must be a dict that maps variable names to starting values.")
    names = [rv.name for rv in graphs.free]
    value_names = [graphs.model.rvs_to_values[rv].name for rv in graphs.free]
    for key in initvals:
        if getattr(key, "name", key) not in names + value_names:
            raise InputError(f"initvals names {key!r}, but the free variables are {names}.")
    # pm.find_MAP gives a variable on both scales; the natural one is enough.
    given = {getattr(key, "name", key): value for key, value in initvals.items()}
    for name, value_name in zip(names, value_names, strict=True):
        if name != value_name and name in given:
            given.pop(value_name, None)
    return convert_str_to_rv_dict(graphs.model, given)


def _broadcast_strategy(rv: Any, strategy: Any, shape: tuple[int, ...]) -> Any:
    """Return a user's strategy for a variable, broadcast to its shape if it is a plain value."""
    if isinstance(strategy, str | None) or is_labelled(strategy):
        return strategy
    if hasattr(strategy, "owner"):  # a graph, as when it was given on the unconstrained scale
        return pt.broadcast_to(strategy, shape)
    try:
        return np.broadcast_to(np.asarray(strategy, rv.dtype), shape).copy()
    except ValueError as error:
        raise InputError(f"initvals for '{rv.name}' must be numbers of shape {shape}.") from error


def unconstrained_start(
    graphs: ModelGraphs,
    data: Mapping[Any, Any],
    initvals: Mapping[Any, Any] | None,
    rng: np.random.Generator,
) -> list[Array]:
    """Return each free variable's initial value, in the shape of its value variable.

    That is the model's initial point on these data, without jitter, and with ``initvals`` taking
    precedence as in ``pm.sample``.
    """
    strategies = _model_strategies(graphs, data)
    try:
        key = ("initial", *strategies)
        function = graphs.keep(key, lambda: _initial_point_graph(graphs, strategies, "auto"))
    except Exception:
        graphs.log_density(True, "unconstrained")  # if this fails too, it is the graver fault
        raise
    values = evaluate_random(function, data, rng)
    refusals.check_size({rv.name: x.size for rv, x in zip(graphs.free, values, strict=True)})
    if initvals is None:
        return values

    overrides = _user_strategies(graphs, initvals)
    names = [rv.name for rv in graphs.free]
    to_natural = graphs.variables(names, "unconstrained").bind(values, data)
    for rv, natural in zip(graphs.free, to_natural(flatten(values)[None]), strict=True):
        if rv in overrides:
            overrides[rv] = _broadcast_strategy(rv, overrides[rv], natural.shape[1:])
    function = _initial_point_graph(graphs, {**strategies, **overrides}, "auto")
    values = evaluate_random(function, data, rng)
    for rv, value in zip(graphs.free, values, strict=True):
        if rv in overrides and not np.isfinite(value).all():
            raise InputError(f"initvals for '{rv.name}' must be finite and inside its support.")
    return values


def _can_draw(rv: Any, model: Any) -> bool:
    """Return whether a variable's prior can be drawn from with NumPy.

    Flat and ICAR priors have no draws, and those of a rejection loop would have to be compiled.
    """
    op = core_op(rv.owner.op)
    loops = isinstance(op, HasInnerGraph) and "Scan" in map(operation, ancestors(op.inner_outputs))
    return not (loops or is_flat(rv, model) or family(rv) == "icar")


def prior_draws(
    graphs: ModelGraphs, data: Mapping[Any, Any], rng: np.random.Generator, count: int
) -> list[Array]:
    """Return ``count`` unconstrained draws from the prior, each of shape (size,).

    A variable that cannot be drawn keeps its initial value. If drawing fails, the list is empty.
    """
    strategies = _model_strategies(graphs, data)

    def build() -> GraphFunction:
        drawn = {rv: "prior" for rv in graphs.free if _can_draw(rv, graphs.model)}
        return _initial_point_graph(graphs, {**strategies, **drawn}, "numpy")

    try:
        function = graphs.keep(("prior", *strategies), build)
        return [flatten(evaluate_random(function, data, rng)) for _ in range(count)]
    except (NormalityError, NotImplementedError, TypeError, ArithmeticError):
        return []  # these are only extra starting points
