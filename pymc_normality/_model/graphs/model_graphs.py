"""``ModelGraphs``: a model's graphs, built once and independent of the values of its data.

All are plain tensor graphs of the inputs of a ``Scale``, with no random variables left in them.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from copy import copy
from typing import Any

import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.type import TensorType

from pymc_normality._core.compat import built_quickly
from pymc_normality._model.client import Client
from pymc_normality._model.graphs import refusals
from pymc_normality._model.graphs.cache import GraphCache
from pymc_normality._model.graphs.rewrites import stabilised, unchecked
from pymc_normality._model.graphs.snapshot import propagate_replacements, snapshot_of
from pymc_normality._model.graphs.sparse_products import with_fixed_matrices, with_structured_dots
from pymc_normality._model.graphs.tensors import (
    is_discrete,
    is_labelled,
    runnable,
    total,
    typed_like,
)
from pymc_normality._tape.function import BACKENDS, GraphFunction
from pymc_normality._tape.series import without_series

SCALES = ("unconstrained", "natural")
_LINEAR_TRANSFORMS = ("zerosum", "sumto1")
_MONOTONE_TRANSFORMS = ("log", "logodds", "interval", "log_exp_m1")


class Scale:
    """One system of coordinates for the free variables, with a symbolic input for each of them.

    The unconstrained scale has PyMC's value variables. The natural scale has the variables
    themselves, except that a simplex lacks its last entry, and that a variable with a linear
    constraint keeps PyMC's coordinates.

    Parameters
    ----------
    model : Model
    name : {"unconstrained", "natural"}
    pool : dict
        The inputs that models with the same graphs have made. They are reused, and new ones added.

    Attributes
    ----------
    inputs : list
        A plain tensor of coordinates for each free variable.
    definitions : list
        The same coordinates as expressions in the model's random or value variables.
    """

    def __init__(self, model: Any, name: str, pool: dict[Hashable, Any]) -> None:
        self.model = model
        self.name = name
        self._pool = pool
        self.inputs: list[Any] = []
        self.definitions: list[Any] = []
        # What stands for each random variable, and for each value variable, in terms of the inputs.
        self._naturals = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        self._values: dict[Any, Any] = {}
        if name == "natural":
            for rv in model.free_RVs:
                self._add_natural(rv)
            # A transform may depend on other random variables, as an interval does on its bounds.
            values = self._in_naturals(list(self._values.values()))
            self._values = dict(zip(self._values, values, strict=True))
        else:
            for rv in model.free_RVs:
                self._add_unconstrained(rv)

    def _new_input(self, variable: Any) -> Any:
        """Return the next input, with the type and name of a variable; from the pool if there."""
        dtype = "float64" if is_discrete(variable) else variable.type.dtype  # points are floats
        new = TensorType(dtype, variable.type.shape)(variable.name)
        return self._pool.setdefault((self.name, len(self.inputs)), new)

    def _add_unconstrained(self, rv: Any) -> Any:
        """Add an input for a value variable, and return it with that variable's type."""
        value = self.model.rvs_to_values[rv]
        self.inputs.append(self._new_input(value))
        self.definitions.append(value)
        x = self.inputs[-1]
        if is_discrete(value):  # a plain cast would turn the least rounding error into a whole step
            x = (x + pt.sign(x) / 2).astype("int64").astype(value.dtype)
        self._values[value] = typed_like(value, x)
        return self._values[value]

    def _add_natural(self, rv: Any) -> None:
        """Add an input for the natural coordinates of a free variable."""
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
        natural = rv.type.filter_variable(natural, allow_convert=True)
        self._naturals[rv] = natural
        value = self.model.rvs_to_values[rv]
        forward = transform.forward(natural, *rv.owner.inputs).astype(value.dtype)
        self._values[value] = value.type.filter_variable(forward, allow_convert=True)

    def _in_naturals(self, graphs: Sequence[Any]) -> list[Any]:
        return replace_rvs_by_values(graphs, rvs_to_values=self._naturals)

    def express(self, graphs: Sequence[Any]) -> list[Any]:
        """Return graphs of the model's random or value variables as graphs of ``inputs``."""
        if self.name == "natural":
            return self.from_values(self._in_naturals(graphs))
        return self.from_values(self.model.replace_rvs_by_values(graphs))

    def from_values(self, graphs: Sequence[Any]) -> list[Any]:
        """Do as ``express`` does, for graphs with no random variables left in them."""
        new = propagate_replacements(graphs, self._values)
        return runnable(snapshot_of(self.model).frozen([new.get(x, x) for x in graphs]))

    def in_support(self) -> Any:
        """Return a graph of whether the inputs meet their constraints, such as an ordering."""
        values = self.from_values([x for x in self._values if not is_discrete(x)])
        return pt.all([pt.all(pt.abs(value) < float("inf")) for value in values])


class ModelGraphs:
    """Builds each graph of a model when it is first asked for, and keeps it.

    Attributes
    ----------
    snapshot : Snapshot
    model : Model
        That of the snapshot, which later changes to the user's model do not affect.
    free : list
        The free variables that have coordinates in a point, which here are all of the model's.
    discrete : list
        Those that have none, since they are summed out. See ``discrete/graphs.py``.
    plain : ModelGraphs
        The same graphs as the user wrote them, with no rewrite, on the same inputs.
    passed : Counter
        How many run-time checks each graph has passed; ``Binding`` keeps the count.
    """

    def __init__(self, model: Any, backend: str = "auto", client: Client | None = None) -> None:
        if backend not in BACKENDS:
            raise ValueError(f"backend must be one of {BACKENDS}, not {backend!r}.")
        refusals.check_variables(model)
        self.snapshot = snapshot_of(model)
        self.model = self.snapshot.model
        self.backend = backend
        self.client = client or Client()
        self.free = list(self.model.free_RVs)
        self.discrete: list[Any] = []
        self.passed: Counter[Hashable] = Counter()
        self._kept: dict[Hashable, Any] = {}
        self._cache = GraphCache(self.snapshot, backend)
        # The plain version shares everything but the graphs that it keeps.
        self.plain: ModelGraphs = copy(self)
        self.plain.plain = self.plain
        self.plain._kept = {}

    @property
    def is_plain(self) -> bool:
        return self.plain is self

    def keep(self, key: Hashable, build: Callable[[], Any]) -> Any:
        """Return ``build()``, which is called only the first time that the key is asked for.

        Some kinds of key, which ``cache`` lists, are also shared with models of the same graphs.
        """

        def fetch_or_build() -> Any:
            value = self._cache.get(self.is_plain, key)
            if value is None:
                value = build()
                self._cache.put(self.is_plain, key, value)
            return value

        if key not in self._kept:
            self._kept[key] = built_quickly(fetch_or_build)
        return self._kept[key]

    def scale(self, name: str) -> Scale:
        return self.plain.keep(("scale", name), lambda: Scale(self.model, name, self._cache.inputs))

    def function(
        self, outputs: Sequence[Any], scale: str, further: Sequence[Any] = ()
    ) -> GraphFunction:
        """Return graphs of the scale's inputs, and of any further inputs, as a function."""
        inputs = [*self.scale(scale).inputs, *further]
        return GraphFunction(inputs, outputs, self.backend, not self.is_plain, with_fixed_matrices)

    def original(self, outputs: Sequence[Any], scale: str) -> GraphFunction:
        """Return graphs of ``plain`` as a function to compare with, whatever the backend."""

        def build() -> GraphFunction:
            inputs = self.scale(scale).inputs
            return GraphFunction(inputs, outputs, "auto", for_tape=with_fixed_matrices)

        return self.plain.keep(("original", *outputs), build)

    def log_terms(
        self,
        jacobian: bool | tuple[Any, ...] = True,
        scale: str = "unconstrained",
        terms: Sequence[Any] | None = None,
    ) -> tuple[Any, ...]:
        """Return the elementwise log density of each term, stabilised unless these are ``plain``.

        By default the terms are the model's ``basic_RVs`` and then its potentials. ``jacobian``
        may also be a tuple of the only variables that are to have theirs, which then come first.
        """

        def as_written() -> tuple[Any, ...]:
            model = self.model
            chosen = model.basic_RVs + model.potentials if terms is None else list(terms)
            if isinstance(jacobian, tuple):
                parts = [(list(jacobian), True), ([x for x in chosen if x not in jacobian], False)]
            else:
                parts = [(chosen, bool(jacobian) and scale == "unconstrained")]
            logps = []
            with refusals.naming_unbuildable(model):
                for variables, with_jacobian in parts:
                    logps.extend(model.logp(variables, with_jacobian, sum=False))
            logps = self.scale(scale).from_values(logps)
            return tuple(logps if model.check_bounds else unchecked(logps))

        def rewritten() -> tuple[Any, ...]:
            return tuple(stabilised(list(self.plain.log_terms(jacobian, scale, terms))))

        key = ("terms", jacobian, scale, None if terms is None else tuple(terms))
        return self.keep(key, as_written if self.is_plain else rewritten)

    def is_in_sum(self, owner: Any) -> bool:
        """Return whether a variable's or a potential's term depends on any of ``discrete``."""
        return False

    def pointwise(self, rv: Any) -> Any:
        """Return the elementwise log density of one variable, from the default ``log_terms``."""
        return self.log_terms()[self.model.basic_RVs.index(rv)]

    def log_density(
        self, jacobian: bool | tuple[Any, ...], scale: str, terms: Sequence[Any] | None = None
    ) -> Any:
        """Return the sum of the ``log_terms``, which is -inf where a natural constraint fails."""

        def build() -> Any:
            logp = total(self.log_terms(jacobian, scale, terms))
            if scale == "natural":
                logp = pt.switch(self.scale(scale).in_support(), logp, -float("inf"))
            if not self.is_plain:
                refusals.check_not_random(self.model, logp)
            return logp

        return self.keep(("logp", jacobian, scale, None if terms is None else tuple(terms)), build)

    def gradient(self, logp: Any, scale: str, further: Sequence[Any] = ()) -> list[Any]:
        """Return the gradient of a scalar with respect to each input of a ``function``."""
        inputs = [*self.scale(scale).inputs, *further]
        if self.is_plain:
            [logp] = with_structured_dots([logp])
        with refusals.naming_missing_gradient(self.model, logp, inputs):
            return pytensor.grad(without_series(logp, inputs), inputs, disconnected_inputs="ignore")

    def quantity(
        self, key: Hashable, as_written: Callable[[], Sequence[Any]], scale: str
    ) -> GraphFunction:
        """Return and keep the function of any graphs, stabilised unless these are ``plain``.

        ``as_written`` builds the graphs, already expressed in the scale's inputs.
        """
        plain = self.plain.keep((key, scale), lambda: self.function(as_written(), scale))
        return self.keep((key, scale), lambda: self.function(stabilised(plain.outputs), scale))

    def variables(self, names: Sequence[str], scale: str) -> GraphFunction:
        """Return the function that gives natural values of free variables and Deterministics."""
        variables = [self.model.named_vars[name] for name in names]
        key = ("variables", *names)
        graphs = self.plain if set(variables) <= set(self.free) else self

        def build() -> GraphFunction:
            function = graphs.quantity(key, lambda: self.scale(scale).express(variables), scale)
            if not graphs.is_plain:
                for name, output in zip(names, function.outputs, strict=True):
                    refusals.check_not_random(self.model, output, f"The Deterministic '{name}'")
            return function

        return graphs.keep(("checked", key, scale), build)

    def conversion(self, source: str, target: str) -> GraphFunction:
        """Return the function from the coordinates on one scale to those on the other."""

        def build() -> GraphFunction:
            return self.function(self.scale(source).express(self.scale(target).definitions), source)

        return self.keep(("conversion", source, target), build)

    def is_elementwise(self, rv: Any) -> bool:
        """Return whether each scalar of a free variable is monotone in one coordinate alone."""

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
