"""``SummedGraphs``: a model's graphs with its discrete variables summed out, for one data set."""

from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from copy import copy
from typing import Any

import pytensor.tensor as pt

from pymc_normality._core.compat import built_quickly
from pymc_normality._core.errors import NormalityError
from pymc_normality._model.discrete.barren import summed_prior
from pymc_normality._model.discrete.ranges import Range
from pymc_normality._model.discrete.sources import sources_of
from pymc_normality._model.discrete.summation import Summation
from pymc_normality._model.discrete.traced import Traced, traced_on
from pymc_normality._model.graphs.model_graphs import ModelGraphs, Scale
from pymc_normality._model.graphs.refusals import quoted
from pymc_normality._model.graphs.rewrites import stabilised
from pymc_normality._model.graphs.snapshot import propagate_replacements
from pymc_normality._model.graphs.sparse_products import with_fixed_matrices
from pymc_normality._model.graphs.tensors import is_discrete, total
from pymc_normality._model.posterior import Posterior
from pymc_normality._tape.function import GraphFunction


class SummedGraphs(ModelGraphs):
    """The graphs of the continuous variables alone.

    ``model`` is still the whole model, but ``free`` and each scale's inputs lack the discrete
    variables. The structure of the sum follows from the data, so other models share none of it.

    Parameters
    ----------
    joint : Posterior
        The model as it was written, with the data.
    barren : list
        The discrete variables that are dropped.
    ranges : mapping
        The ``Range`` of each other one, unless it is empty.
    """

    def __init__(self, joint: Posterior, barren: list[Any], ranges: Mapping[Any, Range]) -> None:
        self.snapshot = joint.graphs.snapshot
        self.model = joint.graphs.model
        self.backend = joint.graphs.backend
        self.client = joint.graphs.client
        self.barren = barren
        self.ranges = dict(ranges)
        self.discrete = [rv for rv in joint.graphs.free if is_discrete(rv)]
        self.free = [rv for rv in joint.graphs.free if not is_discrete(rv)]
        self.passed = Counter()
        self._joint = joint
        self._kept = {}
        self.plain: SummedGraphs = self
        if not joint.graphs.is_plain:
            self.plain = copy(self)
            self.plain.plain = self.plain
            self.plain._kept = {}

    def keep(self, key: Hashable, build: Callable[[], Any]) -> Any:
        if key not in self._kept:
            self._kept[key] = built_quickly(build)
        return self._kept[key]

    def scale(self, name: str) -> Scale:
        def build() -> Scale:
            scale = copy(self._joint.graphs.scale(name))
            kept = [i for i, rv in enumerate(self._joint.graphs.free) if not is_discrete(rv)]
            scale.inputs = [scale.inputs[i] for i in kept]
            scale.definitions = [scale.definitions[i] for i in kept]
            return scale

        return self.plain.keep(("scale", name), build)

    def inputs_of(self, scale: str) -> dict[Any, Any]:
        """Return the input of each free variable of the joint model."""
        graphs = self._joint.graphs
        return dict(zip(graphs.free, graphs.scale(scale).inputs, strict=True))

    def _traced(self, scale: str) -> Traced:
        return self.plain.keep(("traced", scale), lambda: traced_on(self._joint, scale))

    def discrete_behind(self, graphs: Sequence[Any], scale: str = "unconstrained") -> list[Any]:
        """Return the discrete variables on whose values graphs of a scale's inputs depend."""
        inputs = self.inputs_of(scale)
        traced = self._traced(scale)
        sources = sources_of(graphs)
        return [rv for rv in self.discrete if inputs[rv] in sources and traced.varies(inputs[rv])]

    def _without_discrete(self, graphs: Sequence[Any], scale: str) -> list[Any]:
        """Return graphs that use only the shapes of discrete inputs, with constants for those."""
        examples = self._traced(scale).discrete
        leaves = {x: x.type.make_constant(value) for x, value in examples.items()}
        new = propagate_replacements(graphs, leaves)
        return [new.get(x, x) for x in graphs]

    def function(
        self, outputs: Sequence[Any], scale: str, further: Sequence[Any] = ()
    ) -> GraphFunction:
        if used := self.discrete_behind(outputs, scale):
            raise NormalityError(
                f"This depends on the discrete {quoted(used)}, which has no normal approximation. "
                "Use only continuous variables here, and take the others from the draws of "
                "pmn.sample."
            )
        return super().function(self._without_discrete(outputs, scale), scale, further)

    def _joint_terms(self, jacobian: Any, scale: str) -> dict[Any, Any]:
        """Return the term of each variable and potential as it was written; a barren one summed."""

        def build() -> dict[Any, Any]:
            owners = self.model.basic_RVs + self.model.potentials
            if isinstance(jacobian, tuple):
                owners = [*jacobian, *(x for x in owners if x not in jacobian)]
            as_written = self._joint.graphs.plain.log_terms(jacobian, scale)
            terms = dict(zip(owners, as_written, strict=True))
            inputs = [self.inputs_of(scale)[rv] for rv in self.barren]
            traced = self._traced(scale)
            return terms | {rv: summed_prior(terms[rv], inputs, traced) for rv in self.barren}

        return self.plain.keep(("joint terms", jacobian, scale), build)

    def joint_term(self, owner: Any) -> Any:
        """Return a term as it was written, which is a graph of the discrete inputs too."""
        return self._joint_terms(True, "unconstrained")[owner]

    def is_in_sum(self, owner: Any) -> bool:
        def build() -> set[Any]:
            terms = self._joint_terms(True, "unconstrained")
            traced = self._traced("unconstrained")
            return {x for x, term in terms.items() if traced.varies(term)}

        return owner in self.plain.keep("in sum", build)

    def summation(
        self, jacobian: Any = True, scale: str = "unconstrained", with_tails: bool = False
    ) -> Summation:
        """Return the sum of the terms that depend on the variables that have ``ranges``."""

        def build() -> Summation:
            terms = {
                owner: with_fixed_matrices([term])[0]
                for owner, term in self._joint_terms(jacobian, scale).items()
                if self.is_in_sum(owner)
            }
            inputs = self.inputs_of(scale)
            ranges = {inputs[rv]: span for rv, span in self.ranges.items()}
            traced = self._traced(scale)
            return Summation(terms, self.model.observed_RVs, ranges, traced, with_tails)

        return self.plain.keep(("summation", jacobian, scale, with_tails), build)

    def _parts(self, jacobian: Any, scale: str) -> tuple[list[Any], list[Any], list[Any]]:
        """Return each term if it is not in the sum, the sum's other pieces, and its tables."""

        def as_written() -> tuple[list[Any], ...]:
            terms = self._joint_terms(jacobian, scale).items()
            own = [pt.zeros(()) if self.is_in_sum(owner) else term for owner, term in terms]
            if not self.ranges:
                return self._without_discrete(own, scale), [], []
            summation = self.summation(jacobian, scale)
            parts = own, summation.others, [table.graph for table in summation.tables]
            return _regrouped(self._without_discrete(_joined(parts), scale), parts)

        def rewritten() -> tuple[list[Any], ...]:
            parts = self.plain._parts(jacobian, scale)
            return _regrouped(stabilised(_joined(parts)), parts)

        return self.keep(("parts", jacobian, scale), as_written if self.is_plain else rewritten)

    def log_terms(
        self,
        jacobian: bool | tuple[Any, ...] = True,
        scale: str = "unconstrained",
        terms: Sequence[Any] | None = None,
    ) -> tuple[Any, ...]:
        """Return the terms, with zero for those that are in the sum, and then the sum's log."""
        if terms is not None:
            if in_sum := [x for x in terms if self.is_in_sum(x) or x in self.barren]:
                raise NormalityError(
                    f"{quoted(in_sum)} has no density of its own once the discrete "
                    f"{quoted(self.discrete)} is summed out. Write the model with a pm.Mixture."
                )
            joint = self._joint.graphs.plain if self.is_plain else self._joint.graphs
            return tuple(self._without_discrete(joint.log_terms(jacobian, scale, terms), scale))

        def build() -> tuple[Any, ...]:
            own, others, tables = self._parts(jacobian, scale)
            if not self.ranges:
                return tuple(own)
            return *own, total([*others, self.summation(jacobian, scale).graph(tables)])

        return self.keep(("terms", jacobian, scale), build)

    def log_density_from(self, tables: Sequence[Any], with_tails: bool = False) -> Any:
        """Return the unconstrained log density, with these graphs in place of the ``tables``."""
        own, others, _ = self._parts(True, "unconstrained")
        return total([*own, *others, self.summation(with_tails=with_tails).graph(tables)])

    def tables(self, with_tails: bool = False) -> GraphFunction:
        """Return the function from unconstrained points to the tables of the ``summation``."""

        def build() -> GraphFunction:
            if not with_tails:
                return self.function(self._parts(True, "unconstrained")[2], "unconstrained")
            graphs = [table.graph for table in self.summation(with_tails=True).tables]
            graphs = self._without_discrete(graphs, "unconstrained")
            return self.function(graphs if self.is_plain else stabilised(graphs), "unconstrained")

        return self.keep(("tables", with_tails), build)


def _joined(parts: Sequence[list[Any]]) -> list[Any]:
    return [x for part in parts for x in part]


def _regrouped(graphs: Sequence[Any], like: Sequence[list[Any]]) -> tuple[list[Any], ...]:
    """Return graphs in lists that are as long as those of ``like``."""
    rest = iter(graphs)
    return tuple([next(rest) for _ in part] for part in like)
