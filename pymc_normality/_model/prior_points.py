"""The model's initial point and draws from its prior, without compiling."""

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
from pymc_normality._core.errors import NormalityError
from pymc_normality._model.graphs import refusals
from pymc_normality._model.graphs.model_graphs import ModelGraphs, as_tensor, is_labelled, lowered
from pymc_normality._model.structure.priors import core_op, family, is_flat
from pymc_normality._tape.function import GraphFunction, flatten


def _evaluate(
    function: GraphFunction, data: Mapping[Any, Any], rng: np.random.Generator
) -> list[Array]:
    """Evaluate a graph with no inputs, drawing from ``rng`` and not from the model's generators."""
    sources = [x for x in function.shared if isinstance(x.type, RandomType)]
    seeded = {x: np.random.default_rng(rng.integers(2**63)) for x in sources}
    return [x[0] for x in function.bind([], {**data, **seeded})(np.zeros((1, 0)))]


def _expression(graphs: ModelGraphs, strategies: Mapping[Any, Any], backend: str) -> GraphFunction:
    with BUILDING:
        outputs = make_initial_point_expression(
            free_rvs=graphs.free,
            rvs_to_transforms=graphs.model.rvs_to_transforms,
            initval_strategies=dict(strategies),
            return_transformed=True,
        )
        return GraphFunction([], lowered(outputs), backend)


def _shapes(graphs: ModelGraphs, data: Mapping[Any, Any]) -> dict[Any, tuple[int, ...]]:
    """The shape of each free variable. A model that is far too large is refused at once."""

    def build() -> GraphFunction:
        shapes = lowered([as_tensor(rv).shape for rv in graphs.free])
        return GraphFunction([], lowered(constant_fold(shapes, raise_not_constant=False)), "auto")

    shapes: Sequence[Any] = [rv.type.shape for rv in graphs.free]
    if any(None in shape for shape in shapes):
        shapes = _evaluate(graphs.keep("shapes", build), data, np.random.default_rng(0))
    sizes = {rv.name: prod(map(int, shape)) for rv, shape in zip(graphs.free, shapes, strict=True)}
    # A correlation matrix or a simplex has up to four scalars for each parameter.
    refusals.check_size(sizes, slack=4)
    return {rv: tuple(map(int, shape)) for rv, shape in zip(graphs.free, shapes, strict=True)}


def _strategies(graphs: ModelGraphs, data: Mapping[Any, Any]) -> dict[Any, Any]:
    """The model's initial values, but for those of a variable that these data have resized."""
    shapes = _shapes(graphs, data)
    return {
        rv: x
        for rv, x in graphs.model.rvs_to_initial_values.items()
        if not (isinstance(x, np.ndarray) and x.ndim == rv.ndim and x.shape != shapes.get(rv))
    }


def _overrides(graphs: ModelGraphs, initvals: Mapping[Any, Any]) -> dict[Any, Any]:
    if not isinstance(initvals, Mapping):
        raise TypeError("initvals must be a dict that maps variable names to starting values.")
    names = [rv.name for rv in graphs.free]
    values = [graphs.model.rvs_to_values[rv].name for rv in graphs.free]
    for key in initvals:
        if getattr(key, "name", key) not in names + values:
            raise ValueError(f"initvals names {key!r}, but the free variables are {names}.")
    # pm.find_MAP gives a variable on both scales; the natural one is enough.
    given = {getattr(key, "name", key): value for key, value in initvals.items()}
    for name, value_name in zip(names, values, strict=True):
        if name != value_name and name in given:
            given.pop(value_name, None)
    return convert_str_to_rv_dict(graphs.model, given)


def initial_values(
    graphs: ModelGraphs,
    data: Mapping[Any, Any],
    initvals: Mapping[Any, Any] | None,
    rng: np.random.Generator,
) -> list[Array]:
    """The unconstrained starting value of each free variable."""
    strategies = _strategies(graphs, data)
    try:
        key = "initial", *strategies
        function = graphs.keep(key, lambda: _expression(graphs, strategies, "auto"))
    except Exception:
        graphs.log_density(True, "unconstrained")  # if this fails too, it is the graver fault
        raise
    values = _evaluate(function, data, rng)
    refusals.check_size({rv.name: x.size for rv, x in zip(graphs.free, values, strict=True)})
    if initvals is None:
        return values

    overrides = _overrides(graphs, initvals)
    shapes = graphs.variables([rv.name for rv in graphs.free], "unconstrained").bind(values, data)
    for rv, natural in zip(graphs.free, shapes(flatten(values)[None]), strict=True):
        if isinstance(given := overrides.get(rv), str | None) or is_labelled(given):
            continue
        if hasattr(given, "owner"):  # as when it was given on the unconstrained scale
            overrides[rv] = pt.broadcast_to(given, natural.shape[1:])
            continue
        try:
            overrides[rv] = np.broadcast_to(np.asarray(given, rv.dtype), natural.shape[1:]).copy()
        except ValueError as error:
            raise ValueError(
                f"initvals for '{rv.name}' must be numbers of shape {natural.shape[1:]}."
            ) from error
    values = _evaluate(_expression(graphs, {**strategies, **overrides}, "auto"), data, rng)
    for rv, value in zip(graphs.free, values, strict=True):
        if rv in overrides and not np.isfinite(value).all():
            raise ValueError(f"initvals for '{rv.name}' must be finite and inside its support.")
    return values


def _can_draw(rv: Any, model: Any) -> bool:
    """Flat priors have no draws, and those of a rejection loop would have to be compiled."""
    op = core_op(rv.owner.op)
    loops = isinstance(op, HasInnerGraph) and "Scan" in map(operation, ancestors(op.inner_outputs))
    return not (loops or is_flat(rv, model) or family(rv) == "icar")


def prior_draws(
    graphs: ModelGraphs, data: Mapping[Any, Any], rng: np.random.Generator, count: int
) -> list[Array]:
    """Flat unconstrained draws from the prior; none if it cannot be sampled."""

    strategies = _strategies(graphs, data)

    def build() -> GraphFunction:
        drawn = {rv: "prior" for rv in graphs.free if _can_draw(rv, graphs.model)}
        return _expression(graphs, {**strategies, **drawn}, "numpy")

    try:
        function = graphs.keep(("prior", *strategies), build)
        return [flatten(_evaluate(function, data, rng)) for _ in range(count)]
    except (NormalityError, NotImplementedError, TypeError, ArithmeticError):
        return []  # these are only extra starting points
