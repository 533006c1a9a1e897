"""``Binding``: evaluates a model's graphs on one data set, and decides when to check them.

A density is checked about its mode, which is unknown when the density is made. So ``queue_check``
queues the check, and ``run_pending_checks`` runs it after the search; ``repeat_until_verified``
repeats the search until it passes. Any other function is checked as it is made, by
``bind_verified``.
"""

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
    function_mismatch,
)
from pymc_normality._model.verification.original import Mismatch, Original, near_probes, probes
from pymc_normality._tape.function import BatchFunction, GraphFunction, flatten, joined

# Once a graph has passed this many checks on data of like shapes, comparing two tapes is enough.
THOROUGH_CHECKS = 8
ALWAYS_THOROUGH = -sys.maxsize  # the count of passed checks for a graph that has ever failed one
INITIAL_PROBE_SD = 0.1  # the spread of the probes about the initial point, until a mode is known

T = TypeVar("T")


class Binding:
    """Evaluates graphs on points, and falls back on a safer evaluation mode when a check fails.

    Parameters
    ----------
    graphs : ModelGraphs
    data : mapping
        The value of each container.
    start : list of arrays
        The unconstrained initial value of each free variable.

    Attributes
    ----------
    graphs : ModelGraphs
        Those that were given, or their ``plain`` version once the rewrites have been given up.
    model : Model
        That of the graphs' snapshot.
    free_names : list of str
        The names of the free variables.
    initial_point : array of shape (size,)
        ``start``, raveled and joined.
    """

    def __init__(self, graphs: ModelGraphs, data: dict[Any, Any], start: list[Array]) -> None:
        self.graphs = graphs
        self.model = graphs.model
        self.data = data
        self.free_names = [rv.name for rv in graphs.free]
        self.initial_point = flatten(start)
        self._examples = {"unconstrained": start}
        self._evaluation_mode = EvaluationMode(graphs.is_plain, graphs.backend == "compiled")
        self._probe_centre: Array = self.initial_point
        self._probe_sd: Array = np.full(self.initial_point.size, INITIAL_PROBE_SD)
        self._confirmations = 0  # the number of calls to confirm
        self._pending_checks: list[EquivalenceCheck] = []
        self._originals: dict[Any, Original] = {}
        self._conversions: dict[str, BatchFunction] = {}

    def example(self, scale: str) -> list[Array]:
        """Return each free variable's initial coordinates on a scale, which fix their shapes."""
        if scale not in self._examples:
            convert = self.bind(self.graphs.conversion("unconstrained", scale))
            values = [x[0] for x in convert(self.initial_point[None])]
            unconstrained = self._examples["unconstrained"]
            for name, new, old in zip(self.free_names, values, unconstrained, strict=True):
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
        """Return a graph as a function of points on a scale, with these data and any further ones.

        The result is not checked against the model; see ``bind_verified``.
        """
        all_data = {**self.data, **(data or {})}
        return function.bind(self.example(scale), all_data, compiled=self.compiled)

    def convert(self, points: Array, source: str, target: str) -> Array:
        """Convert points of shape (points, size) between scales; NaN if outside the support."""
        if source == target:
            return points
        if source not in self._conversions:
            self._conversions[source] = self.bind(self.graphs.conversion(source, target), source)
        return joined(self._conversions[source](points))

    @property
    def compiled(self) -> bool:
        """Whether every graph is compiled by PyTensor, so that the tape is not tried."""
        return self._evaluation_mode.compiled

    def _fall_back(self, mismatch: Mismatch) -> None:
        """Move to the evaluation mode that avoids this mismatch, and drop the pending checks."""
        self._evaluation_mode = self._evaluation_mode.after(mismatch, self.graphs.backend)
        if self._evaluation_mode.plain:
            self.graphs = self.graphs.plain
        self._pending_checks = []

    def compile(self) -> None:
        """Give up the tape for all densities from now on."""
        if not self.compiled:
            self._fall_back(Mismatch.TAPE)

    def original(self, key: tuple[Any, ...] = (True, "unconstrained")) -> Original:
        """Return the user's ``model.logp()`` on these data, for comparisons.

        ``key`` holds the arguments of ``ModelGraphs.log_density``.
        """
        logp = self.graphs.plain.log_density(*key)
        scale = key[1]
        if logp not in self._originals:
            function = self.graphs.original([logp], scale)
            example = self.example(scale)
            self._originals[logp] = Original(function, example, self.data, is_density=True)
        return self._originals[logp]

    def probes(self, scale: str = "unconstrained", cost: float = 0.0) -> Array:
        """Return the points at which to compare, of shape (probes, size).

        They lie about the point last given to ``run_pending_checks``, or else about the initial
        point. There are fewer if ``cost``, the work for one point, is high.
        """
        centre = self._probe_centre
        sd = self._probe_sd
        if scale != "unconstrained":
            centre, moved = self.convert(np.array([centre, centre + sd]), "unconstrained", scale)
            sd = np.abs(moved - centre)
        return probes(centre, sd, self.example(scale), cost)

    def queue_check(
        self, equivalence_check: EquivalenceCheck, scale: str = "unconstrained"
    ) -> bool:
        """Queue the check of a new density for ``run_pending_checks``.

        The density may never be searched, so it is also checked at once if a mode is known. On the
        natural scale it is only checked at once. Returns False if it fails, in which case the
        evaluation mode has changed and the density must be made again.
        """
        check_now = self._confirmations > 0 or scale != "unconstrained"
        if check_now and not self._run_checks([equivalence_check], scale):
            return False
        if scale == "unconstrained":
            self._pending_checks.append(equivalence_check)
        return True

    def _run_checks(self, checks: Sequence[EquivalenceCheck], scale: str = "unconstrained") -> bool:
        """Return whether all checks pass, and fall back at the first that fails."""
        if self._evaluation_mode.is_last:
            return True
        # The tape's rules and the rewrites go wrong on axes of length 0 and 1. So passes are
        # counted for each pattern of lengths 0, 1 and more.
        arrays = [*self.example("unconstrained"), *self.data.values()]
        pattern = tuple(min(n, 2) for x in arrays for n in getattr(x, "shape", ()))
        for check in checks:
            key = (pattern, self._evaluation_mode, check.original.function)
            thorough = self.graphs.passed[key] < THOROUGH_CHECKS
            mismatch = check.mismatch(self.probes(scale, check.cost), thorough)
            if mismatch is not None:
                self.graphs.passed[key] = ALWAYS_THOROUGH
                self._fall_back(mismatch)
                return False
            self.graphs.passed[key] += 1
        return True

    def run_pending_checks(self, point: Array, sd: Array | float) -> bool:
        """Return whether the densities made since the last call match the model about a point.

        If they do not, the densities have changed, and the caller must make its own again and
        repeat its work.

        Parameters
        ----------
        point : array of shape (size,)
            An unconstrained point, usually a mode. Later checks are made about it too.
        sd : float or array of shape (size,)
            The rough posterior standard deviations there.
        """
        self._probe_sd = np.broadcast_to(sd, point.shape)
        self._probe_centre = point
        self._confirmations += 1
        passed = self._run_checks(self._pending_checks)
        self._pending_checks = []
        return passed

    def repeat_until_verified(
        self, work: Callable[[], T], site: Callable[[T], tuple[Array, Array | float]]
    ) -> T:
        """Return ``work()``, repeated until the densities that it makes match the model.

        ``site`` gives the arguments of ``run_pending_checks`` from a result. An error in the work
        is raised only if the densities match, since a wrong rewrite or tape may have caused it.
        """
        while True:
            try:
                result = work()
            except Exception:
                if self.run_pending_checks(self._probe_centre, self._probe_sd):
                    raise
            else:
                if self.run_pending_checks(*site(result)):
                    return result

    def bind_verified(
        self, build: Callable[[ModelGraphs], GraphFunction], scale: str = "unconstrained"
    ) -> BatchFunction:
        """Bind a function in the first evaluation mode in which it matches the user's graph.

        ``build`` makes the function from either the rewritten graphs or the plain ones, as
        ``ModelGraphs.quantity`` does. The comparison is made near the mode. A mismatch affects only
        this function, and not the densities.
        """
        graphs = self.graphs
        evaluation_mode = self._evaluation_mode
        example = self.example(scale)
        plain = build(graphs.plain)
        rewritten = build(graphs)
        reference = graphs.original(plain.outputs, scale)
        original = Original(reference, example, self.data, is_density=False)
        while True:
            function = plain if evaluation_mode.plain else rewritten
            try:
                bound = function.bind(example, self.data, compiled=evaluation_mode.compiled)
            except NormalityError:
                if function is plain:
                    raise
                evaluation_mode = EvaluationMode(plain=True, compiled=evaluation_mode.compiled)
                continue
            if function is plain and not bound.compiled:
                original.taped = bound  # it is the same graph, so it need not be recorded again

            points = near_probes(self.probes(scale, bound.cost + original.cost))
            key = (evaluation_mode, original.function)
            mismatch = None
            if not evaluation_mode.is_last:
                thorough = graphs.passed[key] < THOROUGH_CHECKS
                mismatch = function_mismatch(bound, original, points, thorough)
            if mismatch is None:
                graphs.passed[key] += 1
                return bound
            next_mode = evaluation_mode.after(mismatch, graphs.backend)
            graphs.passed[key] = ALWAYS_THOROUGH
            evaluation_mode = next_mode
