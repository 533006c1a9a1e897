"""A model's graphs, built once and independent of the values of its data."""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from copy import copy
from typing import Any

import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, graph_inputs, walk
from pytensor.tensor.type import TensorType

from pymc_normality._core.compat import built_quickly, operation
from pymc_normality._model.client import Client
from pymc_normality._model.graphs import refusals
from pymc_normality._model.graphs.cache import GraphCache
from pymc_normality._model.graphs.rewrites import stabilised, unchecked
from pymc_normality._model.graphs.snapshot import snapshot_of
from pymc_normality._tape.function import BACKENDS, GraphFunction
from pymc_normality._tape.series import without_series

SCALES = ("unconstrained", "natural")
_LINEAR_TRANSFORMS = ("zerosum", "sumto1")
_MONOTONE_TRANSFORMS = ("log", "logodds", "interval", "log_exp_m1")


def is_labelled(variable: Any) -> bool:
    """Whether this is a ``pymc.dims`` variable rather than a plain tensor."""
    return type(getattr(variable, "type", None)).__name__ == "XTensorType"


def as_tensor(variable: Any) -> Any:
    return variable.values if is_labelled(variable) else pt.as_tensor_variable(variable)


def lowered(outputs: Sequence[Any]) -> list[Any]:
    """A copy of the graphs in plain tensor operations, safe to rewrite in place."""
    copies = clone_replace([as_tensor(x) for x in outputs])
    if any(is_labelled(x) for x in ancestors(copies)):
        return rewrite_graph(copies, include=("lower_xtensor",))
    return copies


def value_sources(graph: Any) -> set[Any]:
    """The variables on whose values, and not merely shapes, a graph depends."""

    def parents(x: Any) -> Any:
        name = operation(x)
        if x.owner is None or name in ("Shape", "Shape_i"):
            return ()
        return x.owner.inputs[1:] if name == "Second" else x.owner.inputs

    return set(walk([graph], parents))


def total(terms: Sequence[Any]) -> Any:
    """The sum of all their elements, as ``Model.logp`` takes it."""
    sums = [x.sum() if x.ndim or x.dtype == "bool" else x for x in terms]
    return pt.add(*sums) if len(sums) > 1 else sums[0] if sums else pt.constant(0.0, dtype=float)


def typed_like(variable: Any, tensor: Any) -> Any:
    if is_labelled(variable):
        from pytensor.xtensor import as_xtensor  # warns on import in PyTensor 2

        return as_xtensor(tensor, dims=variable.type.dims)
    return tensor


class Scale:
    """One system of coordinates for the free variables.

    Attributes
    ----------
    inputs : list
        A plain tensor of coordinates for each free variable.
    definitions : list
        The same coordinates as expressions in the model's own variables.
    """

    def __init__(self, model: Any, name: str, pool: dict[Hashable, Any]) -> None:
        """``pool`` has the inputs that like models have made, and takes new ones."""
        self.model, self.name, self._pool = model, name, pool
        self.inputs: list[Any] = []
        self.definitions: list[Any] = []
        self._naturals = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        self._values: dict[Any, Any] = {}
        for rv in model.free_RVs:
            (self._add_natural if name == "natural" else self._add_unconstrained)(rv)
        if name == "natural":
            values = self._in_naturals(list(self._values.values()))
            self._values = dict(zip(self._values, values, strict=True))

    def _new_input(self, variable: Any) -> Any:
        new = TensorType(variable.type.dtype, variable.type.shape)(variable.name)
        return self._pool.setdefault((self.name, len(self.inputs)), new)

    def _add_unconstrained(self, rv: Any) -> Any:
        value = self.model.rvs_to_values[rv]
        self.inputs.append(self._new_input(value))
        self.definitions.append(value)
        self._values[value] = typed_like(value, self.inputs[-1])
        return self._values[value]

    def _add_natural(self, rv: Any) -> None:
        transform = self.model.rvs_to_transforms[rv]
        if transform is None:
            self._naturals[rv] = self._add_unconstrained(rv)
            return
        if transform.name in _LINEAR_TRANSFORMS:  # the normal is the same on both scales
            natural = transform.backward(self._add_unconstrained(rv), *rv.owner.inputs)
            self._naturals[rv] = rv.type.filter_variable(natural, allow_convert=True)
            return
        if transform.name == "simplex" and not is_labelled(rv):
            self.definitions.append(rv[..., :-1])
            free = self._new_input(self.definitions[-1])
            natural = pt.concatenate([free, 1 - free.sum(-1, keepdims=True)], axis=-1)
        else:
            self.definitions.append(rv)
            free = self._new_input(rv)
            natural = typed_like(rv, free)
        self.inputs.append(free)
        self._naturals[rv] = natural = rv.type.filter_variable(natural, allow_convert=True)
        value = self.model.rvs_to_values[rv]
        forward = transform.forward(natural, *rv.owner.inputs).astype(value.dtype)
        self._values[value] = value.type.filter_variable(forward, allow_convert=True)

    def _in_naturals(self, graphs: Sequence[Any]) -> list[Any]:
        return replace_rvs_by_values(graphs, rvs_to_values=self._naturals)

    def express(self, graphs: Sequence[Any]) -> list[Any]:
        """Graphs of the model's random or value variables, as tensors of ``inputs``."""
        if self.name == "natural":
            return self.from_values(self._in_naturals(graphs))
        return self.from_values(self.model.replace_rvs_by_values(graphs))

    def from_values(self, graphs: Sequence[Any]) -> list[Any]:
        """As ``express``, for graphs with no random variables left in them."""
        return lowered(snapshot_of(self.model).frozen(clone_replace(list(graphs), self._values)))

    def in_support(self) -> Any:
        """Whether the inputs can be transformed, as an ordered vector must ascend."""
        values = self.from_values(list(self._values))
        return pt.all([pt.all(pt.abs(value) < float("inf")) for value in values])


class ModelGraphs:
    """Builds each graph of a model when it is first asked for, and keeps it.

    Attributes
    ----------
    snapshot : Snapshot
    model : Model
        That of the snapshot, which later changes to the user's do not reach.
    plain : ModelGraphs
        The same graphs as the user wrote them, with no rewrite, on the same inputs.
    """

    def __init__(self, model: Any, backend: str = "auto", client: Client | None = None) -> None:
        if backend not in BACKENDS:
            raise ValueError(f"backend must be one of {BACKENDS}, not {backend!r}.")
        refusals.check_variables(model)
        self.snapshot = snapshot_of(model)
        self.model, self.backend, self.client = self.snapshot.model, backend, client or Client()
        self.free = list(self.model.free_RVs)
        self.passed: Counter[Hashable] = Counter()  # run-time checks, for each pattern of shapes
        self._kept: dict[Hashable, Any] = {}
        self._shelf = GraphCache(self.snapshot, backend)
        self.plain: ModelGraphs = copy(self)
        self.plain.plain, self.plain._kept = self.plain, {}

    @property
    def is_plain(self) -> bool:
        return self.plain is self

    def keep(self, key: Hashable, build: Callable[[], Any]) -> Any:
        """``build()``, made only the first time that this model or a like one asks for the key."""

        def fetch_or_build() -> Any:
            if (value := self._shelf.get(self.is_plain, key)) is None:
                self._shelf.put(self.is_plain, key, value := build())
            return value

        if key not in self._kept:
            self._kept[key] = built_quickly(fetch_or_build)
        return self._kept[key]

    def scale(self, name: str) -> Scale:
        return self.plain.keep(("scale", name), lambda: Scale(self.model, name, self._shelf.inputs))

    def function(
        self, outputs: Sequence[Any], scale: str, further: Sequence[Any] = ()
    ) -> GraphFunction:
        """A function of the scale's inputs and any further ones, in which the outputs are given."""
        inputs = [*self.scale(scale).inputs, *further]
        return GraphFunction(inputs, outputs, self.backend, not self.is_plain)

    def original(self, outputs: Sequence[Any], scale: str) -> GraphFunction:
        """``function`` for graphs of ``plain`` that are only to be compared with."""
        return self.plain.keep(
            ("original", *outputs), lambda: GraphFunction(self.scale(scale).inputs, outputs, "auto")
        )

    def log_terms(
        self,
        jacobian: bool | tuple[Any, ...] = True,
        scale: str = "unconstrained",
        terms: Sequence[Any] | None = None,
    ) -> tuple[Any, ...]:
        """The elementwise log density of each term, stabilised unless these are ``plain``.

        By default the terms are the model's ``basic_RVs`` and then its potentials. ``jacobian``
        may also be the only variables that are to have theirs, and those then come first.
        """

        def as_written() -> tuple[Any, ...]:
            model = self.model
            chosen = model.basic_RVs + model.potentials if terms is None else list(terms)
            parts = [(chosen, bool(jacobian) and scale == "unconstrained")]
            if isinstance(jacobian, tuple):
                parts = [(list(jacobian), True), ([x for x in chosen if x not in jacobian], False)]
            with refusals.naming_unbuildable(model):
                found = [x for part, own in parts for x in model.logp(part, own, sum=False)]
            found = self.scale(scale).from_values(found)
            return tuple(found if model.check_bounds else unchecked(found))

        def rewritten() -> tuple[Any, ...]:
            return tuple(stabilised(list(self.plain.log_terms(jacobian, scale, terms))))

        key = "terms", jacobian, scale, terms and tuple(terms)
        return self.keep(key, as_written if self.is_plain else rewritten)

    def pointwise(self, rv: Any) -> Any:
        """One variable's own among the ``log_terms``."""
        return self.log_terms()[self.model.basic_RVs.index(rv)]

    def log_density(
        self, jacobian: bool | tuple[Any, ...], scale: str, terms: Sequence[Any] | None = None
    ) -> Any:
        """The sum of those ``log_terms``."""

        def build() -> Any:
            logp = total(self.log_terms(jacobian, scale, terms))
            if scale == "natural":
                logp = pt.switch(self.scale(scale).in_support(), logp, -float("inf"))
            if not self.is_plain:
                refusals.check_not_random(self.model, logp)
            return logp

        return self.keep(("logp", jacobian, scale, terms and tuple(terms)), build)

    def gradient(self, logp: Any, scale: str, further: Sequence[Any] = ()) -> list[Any]:
        """The gradient of a scalar with respect to each input of a ``function``."""
        inputs = [*self.scale(scale).inputs, *further]
        with refusals.naming_missing_gradient(self.model, logp, inputs):
            return pytensor.grad(without_series(logp, inputs), inputs, disconnected_inputs="ignore")

    def quantity(
        self, key: Hashable, as_written: Callable[[], Sequence[Any]], scale: str
    ) -> GraphFunction:
        """Graphs that are already expressed in the scale's inputs, stabilised unless ``plain``."""
        plain = self.plain.keep((key, scale), lambda: self.function(as_written(), scale))
        return self.keep((key, scale), lambda: self.function(stabilised(plain.outputs), scale))

    def variables(self, names: Sequence[str], scale: str) -> GraphFunction:
        """The natural values of free variables and Deterministics."""
        variables, key = [self.model.named_vars[name] for name in names], ("variables", *names)
        graphs = self.plain if set(variables) <= set(self.free) else self

        def build() -> GraphFunction:
            function = graphs.quantity(key, lambda: self.scale(scale).express(variables), scale)
            for name, x in () if graphs.is_plain else zip(names, function.outputs, strict=True):
                refusals.check_not_random(self.model, x, f"The Deterministic '{name}'")
            return function

        return graphs.keep(("checked", key, scale), build)

    def conversion(self, source: str, target: str) -> GraphFunction:
        """The coordinates on one scale from those on the other."""
        return self.keep(
            ("conversion", source, target),
            lambda: self.function(
                self.scale(source).express(self.scale(target).definitions), source
            ),
        )

    def is_elementwise(self, rv: Any) -> bool:
        """Whether each scalar of a free variable is monotone in its own coordinate alone."""

        def build() -> bool:
            transform = self.model.rvs_to_transforms[rv]
            if transform is None:
                return True
            if not getattr(transform, "is_monotone", transform.name in _MONOTONE_TRANSFORMS):
                return False
            scale = self.scale("unconstrained")
            used = set(graph_inputs(scale.express([rv])))
            return len(used.intersection(scale.inputs)) == 1

        return self.keep(("elementwise", rv), build)
