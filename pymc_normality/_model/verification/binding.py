"""A model's graphs on one set of data, in the first form that proves to be the user's own."""

import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from pymc_normality._core.density import Array
from pymc_normality._core.errors import NormalityError
from pymc_normality._model.graphs.model_graphs import ModelGraphs
from pymc_normality._model.verification.equivalence import (
    EquivalenceCheck,
    EvaluationMode,
    mismatch_of,
)
from pymc_normality._model.verification.original import DISTANCES, Mismatch, Original, probes
from pymc_normality._tape.function import BatchFunction, GraphFunction, flatten, joined

ENOUGH_CHECKS = 8  # passed with data of like shapes, after which comparing two tapes is enough

T = TypeVar("T")


class Binding:
    """Evaluates graphs on flat points, and falls back on a plainer form when a check fails.

    Parameters
    ----------
    graphs : ModelGraphs
    data : mapping
        The value of each container.
    start : list of arrays
        The unconstrained initial value of each free variable.
    """

    def __init__(self, graphs: ModelGraphs, data: dict[Any, Any], start: list[Array]) -> None:
        self.graphs, self.model, self.data = graphs, graphs.model, data
        self.free_names = [rv.name for rv in graphs.free]
        self.initial_point = flatten(start)
        self._examples = {"unconstrained": start}
        self._form = EvaluationMode(graphs.is_plain, graphs.backend == "compiled")
        self._site = self.initial_point, np.full(self.initial_point.size, 0.1)  # where to check
        self._confirmations = 0
        self._claims: list[EquivalenceCheck] = []
        self._originals: dict[Any, Original] = {}
        self._conversions: dict[str, BatchFunction] = {}

    def example(self, scale: str) -> list[Array]:
        """The initial value of each free variable's coordinates on a scale."""
        if scale not in self._examples:
            convert = self.bind(self.graphs.conversion("unconstrained", scale))
            values = [x[0] for x in convert(self.initial_point[None])]
            for name, new, old in zip(
                self.free_names, values, self._examples["unconstrained"], strict=True
            ):
                if new.size != old.size:
                    raise NormalityError(
                        f"'{name}' has {new.size} scalars but only {old.size} free parameters, so "
                        "it has no density on its natural scale. Use scale='unconstrained'."
                    )
            self._examples[scale] = values
        return self._examples[scale]

    def bind(
        self,
        function: GraphFunction,
        scale: str = "unconstrained",
        data: Mapping[Any, Any] | None = None,
    ) -> BatchFunction:
        """The function of flat points on a scale, on this posterior's data and any further data."""
        example, data = self.example(scale), {**self.data, **(data or {})}
        return function.bind(example, data, compiled=self.compiled)

    def convert(self, points: Array, source: str, target: str) -> Array:
        """Flat points ``(n, m)`` on the other scale; NaN where they are outside the support."""
        if source == target:
            return points
        if source not in self._conversions:
            self._conversions[source] = self.bind(self.graphs.conversion(source, target), source)
        return joined(self._conversions[source](points))

    @property
    def compiled(self) -> bool:
        return self._form.compiled

    def _fall_back(self, mismatch: Mismatch) -> None:
        self._form = self._form.after(mismatch, self.graphs.backend)
        self.graphs = self.graphs.plain if self._form.plain else self.graphs
        self._claims = []

    def compile(self) -> None:
        """Give up the tape for all densities from now on."""
        if not self.compiled:
            self._fall_back(Mismatch.TAPE)

    def original(self, key: tuple[Any, ...] = (True, "unconstrained")) -> Original:
        """The user's own ``model.logp()`` on these data. The key is as for ``log_density``."""
        logp, scale = self.graphs.plain.log_density(*key), key[1]
        if logp not in self._originals:
            function = self.graphs.original([logp], scale)
            self._originals[logp] = Original(function, self.example(scale), self.data, True)
        return self._originals[logp]

    def probes(self, scale: str = "unconstrained", cost: float = 0.0) -> Array:
        """The points at which to compare: about the last mode that was confirmed, or the start."""
        centre, sd = self._site
        if scale != "unconstrained":
            centre, moved = self.convert(np.array([centre, centre + sd]), "unconstrained", scale)
            sd = np.abs(moved - centre)
        return probes(centre, sd, self.example(scale), cost)

    def expect(self, equivalence_check: EquivalenceCheck, scale: str = "unconstrained") -> bool:
        """Leave a claim for ``confirm``. False if it is already seen to fail, and the form changed.

        Its density may never be searched, so it is tested at once if a mode is known, and always
        on the natural scale.
        """
        if (self._confirmations or scale != "unconstrained") and not self._holds(
            [equivalence_check], scale
        ):
            return False
        self._claims += [equivalence_check] * (scale == "unconstrained")
        return True

    def _holds(self, claims: Sequence[EquivalenceCheck], scale: str = "unconstrained") -> bool:
        # Rules and rewrites go wrong on axes of length 0 and 1, so those count as other shapes.
        arrays = [*self.example("unconstrained"), *self.data.values()]
        pattern = tuple(min(n, 2) for x in arrays for n in getattr(x, "shape", ()))
        for equivalence_check in () if self._form.is_last else claims:
            key = pattern, self._form, equivalence_check.original.function
            thorough = self.graphs.passed[key] < ENOUGH_CHECKS
            if mismatch := equivalence_check.mismatch(
                self.probes(scale, equivalence_check.cost), thorough
            ):
                self.graphs.passed[key] = -sys.maxsize
                self._fall_back(mismatch)
                return False
            self.graphs.passed[key] += 1
        return True

    def confirm(self, point: Array, sd: Array | float) -> bool:
        """Whether the densities made since the last call are the user's own, about this point.

        The point is unconstrained, and usually a mode. If they are not, the posterior falls back on
        a plainer form, and the caller must make its density again and repeat its work.
        """
        self._site = point, np.broadcast_to(sd, point.shape)
        self._confirmations += 1
        holds = self._holds(self._claims)
        self._claims = []
        return holds

    def checked(self, work: Callable[[], T], site: Callable[[T], tuple[Array, Array | float]]) -> T:
        """The result of work that makes its own densities, repeated until they are the user's own.

        ``site`` gives the arguments of ``confirm`` from a result. An error is raised only if the
        densities hold, since a wrong rule may have caused it.
        """
        while True:
            try:
                found = work()
            except Exception:
                if self.confirm(*self._site):
                    raise
            else:
                if self.confirm(*site(found)):
                    return found

    def confirmed(
        self, build: Callable[[ModelGraphs], GraphFunction], scale: str = "unconstrained"
    ) -> BatchFunction:
        """``bind`` for the first form of a function that is what the user wrote, about the mode.

        ``build`` makes it of these graphs or of the plain ones, as ``ModelGraphs.quantity`` does.
        """
        graphs, form, example = self.graphs, self._form, self.example(scale)
        plain, rewritten = build(graphs.plain), build(graphs)
        original = Original(graphs.original(plain.outputs, scale), example, self.data, False)
        while True:
            function = plain if form.plain else rewritten
            try:
                bound = function.bind(example, self.data, compiled=form.compiled)
            except NormalityError:
                if function is plain:
                    raise
                form = EvaluationMode(True, form.compiled)
                continue
            if function is plain and not bound.compiled:
                original.taped = bound
            points = self.probes(scale, bound.cost + original.cost)[: 2 + len(DISTANCES)]
            points, key = np.delete(points, 2, axis=0), (form, original.function)
            thorough = graphs.passed[key] < ENOUGH_CHECKS
            if form.is_last or not (mismatch := mismatch_of(bound, original, points, thorough)):
                graphs.passed[key] += 1
                return bound
            graphs.passed[key], form = -sys.maxsize, form.after(mismatch, graphs.backend)
