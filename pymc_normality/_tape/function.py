"""A graph as a function of batches of flat points, run on a tape or compiled."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from math import inf, prod
from typing import Any

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import graph_inputs, toposort
from scipy.linalg import LinAlgWarning

from pymc_normality._core.budget import spend
from pymc_normality._core.compat import BUILDING, op_name
from pymc_normality._core.density import Array
from pymc_normality._core.errors import NormalityError, OutOfBoundsError, ShapeError
from pymc_normality._core.progress import tick
from pymc_normality._tape.compiled import compile_graph, is_single_precision
from pymc_normality._tape.concavity import is_concave
from pymc_normality._tape.passes.pipeline import cheapest_replay
from pymc_normality._tape.point_by_point import as_value
from pymc_normality._tape.primitives import indexing, shapes
from pymc_normality._tape.primitives.table import absorbing_versions
from pymc_normality._tape.reference import Reference
from pymc_normality._tape.replay import Replay
from pymc_normality._tape.tape import NotBatchableError, Tape
from pymc_normality._tape.trace import Graph

BACKENDS = ("auto", "numpy", "compiled")

# A diagnosis makes some 100 passes over a long tape at about 2 microseconds a step. Beyond this
# many steps, which only an unrolled loop reaches, that is longer than compiling takes.
STEP_LIMIT = 100_000

# The rough work of a compiled function, in additions.
COMPILED_CALL_WORK = 10_000
COMPILED_ELEMENT_WORK = 20  # for each element of its data, and each node of a loop's iteration

# What NumPy and PyTensor raise when shapes or indices do not fit.
_SHAPE_ERRORS = (ValueError, IndexError, AssertionError)


@dataclass(frozen=True)
class BatchFunction:
    """Maps points of shape (batch, size) to one array of shape (batch, *shape) for each output.

    Attributes
    ----------
    evaluate : callable
        The map itself.
    cost : float
        The work for each point, in additions.
    tape : Tape or None
        The tape as it was recorded; None if the function does not run on one.
    outputs : sequence
        The outputs' values on that tape.
    overhead : float
        The work of the Python calls, for each chunk of points.
    make_replay : callable
        Maps the tape and other values on it to a function that is evaluated as this one is.
    """

    evaluate: Callable[[Array], list[Array]]
    cost: float
    tape: Tape | None = None
    outputs: Sequence[Any] = ()
    overhead: float = 0.0
    make_replay: Callable[[Tape, Sequence[Any]], Any] = Replay

    @property
    def compiled(self) -> bool:
        return self.tape is None

    def is_concave(self, coordinates: Array) -> bool:
        """Whether the tape proves the first output concave in these coordinates."""
        with suppress(Exception):  # a proof that fails is no proof
            return self.tape is not None and is_concave(self.tape, self.outputs[0], coordinates)
        return False

    def __call__(self, points: Array) -> list[Array]:
        tick()
        return self.evaluate(np.asarray(points, dtype=float))


class GraphFunction:
    """Tensor outputs of tensor inputs, which can be bound to any values of the shared data.

    Parameters
    ----------
    inputs, outputs : sequences of variables
    backend : {"auto", "numpy", "compiled"}
        "auto" compiles only what cannot be recorded, or would make too long a tape.
    optimize : bool
        Whether the passes may rewrite a tape. Otherwise it is replayed as it was recorded.
    for_tape : callable
        Maps the outputs to equal graphs that suit a tape better. ``reference`` and the compiler
        get the outputs themselves, so that they are a second opinion on it.

    Attributes
    ----------
    shared : list of shared variables
        The data on which the outputs depend.
    """

    def __init__(
        self,
        inputs: Sequence[Any],
        outputs: Sequence[Any],
        backend: str,
        optimize: bool = False,
        for_tape: Callable[[Sequence[Any]], list[Any]] = list,
    ) -> None:
        self.inputs = list(inputs)
        self.outputs = list(outputs)
        self.backend = backend
        self.shared = [x for x in graph_inputs(self.outputs) if isinstance(x, SharedVariable)]
        self._optimize = optimize
        self._for_tape = for_tape
        self._make_replay: Callable[..., Any] = cheapest_replay if optimize else Replay

    def with_outputs(self, outputs: Sequence[Any]) -> "GraphFunction":
        """Return a function of the same inputs that is evaluated in the same way."""
        return GraphFunction(self.inputs, outputs, self.backend, self._optimize, self._for_tape)

    def bind(
        self,
        example: Sequence[Array],
        data: Mapping[Any, Any],
        absorbing: bool = False,
        compiled: bool = False,
    ) -> BatchFunction:
        """Return the function of points, each of which joins the raveled inputs.

        Parameters
        ----------
        example : sequence of arrays
            A value of each input, which fixes its shape.
        data : mapping
            Values of shared variables; those left out keep their current value.
        absorbing : bool
            On a tape, take zero times infinity or NaN as zero.
        compiled : bool
            Compile, whatever the backend.
        """
        values = self.shared_values(data)
        try:
            with BUILDING, np.errstate(all="ignore"):
                if self.backend != "compiled" and not compiled:
                    try:
                        tape, outputs = self._record(example, values, absorbing)
                        return _replayed(tape, outputs, Replay if absorbing else self._make_replay)
                    except Exception as error:
                        self._raise_unless_compilable(error, example, values)
                return self._bind_compiled(example, values)
        except _SHAPE_ERRORS as error:
            sizes = ", ".join(
                f"'{x.name}' has shape {np.shape(value)}"
                for x, value in zip(self.shared, values, strict=True)
                if x.name and np.ndim(value)
            )
            raise (OutOfBoundsError if isinstance(error, IndexError) else ShapeError)(
                f"The model cannot be evaluated: {str(error).splitlines()[0].strip()}. Check that "
                f"the shapes and indices of its data agree{f' ({sizes})' if sizes else ''}."
            ) from error
        except NormalityError:
            raise
        except Exception as error:
            raise NormalityError(
                f"PyTensor cannot compile or run this model ({type(error).__name__}: "
                f"{' '.join(str(error).split())[:200]}). Change it until pm.sample works."
            ) from error

    def on_numpy(self, example: Sequence[Array], data: Mapping[Any, Any]) -> BatchFunction:
        """Like ``bind``, but never compile, use no passes, and let any failure through."""
        with BUILDING, np.errstate(all="ignore"):
            tape, outputs = self._record(example, self.shared_values(data), absorbing=False)
            return _replayed(tape, outputs, Replay)

    def bind_within(self, larger: BatchFunction) -> BatchFunction:
        """Like ``bind``, but reuse the tape of a function whose first outputs are these."""
        assert larger.tape is not None
        return _replayed(larger.tape, larger.outputs[: len(self.outputs)], self._make_replay)

    def reference(self, point: Array, example: Sequence[Array], data: Mapping[Any, Any]) -> Array:
        """Return the outputs at one point by PyTensor's own Python code, raveled and joined."""
        inputs = [
            point[part].reshape(x.shape) for part, x in zip(slices(example), example, strict=True)
        ]
        return flatten(self._reference_outputs(inputs, self.shared_values(data)))

    @property
    def has_loop(self) -> bool:
        with BUILDING:
            return bool(self._loop_nodes)

    @cached_property
    def is_single(self) -> bool:
        """Whether an input, a shared variable or a constant array is in single precision."""
        return any(map(is_single_precision, self.inputs + self.shared)) or any(
            is_single_precision(x) and x.ndim and x.data.size > 1
            for x in graph_inputs(self.outputs)
            if isinstance(x, Constant)
        )

    @cached_property
    def _graph(self) -> Graph:
        """The graph to record. Callers must hold ``BUILDING``, as this builds.

        Taking that here could deadlock, since before Python 3.12 a cached property has a lock too.
        """
        outputs = self._for_tape(self.outputs)
        return Graph(outputs, STEP_LIMIT if self.backend == "auto" else inf)

    @cached_property
    def _reference_graph(self) -> Reference:
        return Reference(self.outputs, self._graph.step_limit)

    @cached_property
    def _compiled(self) -> Any:
        tick(slow=True)
        return compile_graph(self.inputs + self.shared, self.outputs)

    @cached_property
    def _loop_nodes(self) -> int:
        """The number of nodes in the bodies of the graph's loops."""
        return _count_loop_nodes(self._graph.nodes, in_loop=False)

    def shared_values(self, data: Mapping[Any, Any]) -> list[Any]:
        """Return the value of each of ``shared``: that in ``data``, or else its current one."""
        # PyMC clones shared variables as it builds, and a clone is known only by its container.
        given = {id(x.container): value for x, value in data.items()}
        return [given.get(id(x.container), x.get_value(borrow=True)) for x in self.shared]

    def _record(
        self, example: Sequence[Array], values: Sequence[Any], absorbing: bool
    ) -> tuple[Tape, list[Any]]:
        """Return a new tape, and the outputs' values on it, for these values of the shared data."""
        tape = Tape(flatten(example), absorbing_versions() if absorbing else None)
        return tape, self.record(tape, example, values)

    def record(self, tape: Tape, example: Sequence[Array], values: Sequence[Any]) -> list[Any]:
        """Return the outputs' values on a tape, given those of ``shared``. Hold ``BUILDING``."""
        known = dict(zip(self.shared, map(as_value, values), strict=True))
        for variable, x, part in zip(self.inputs, example, slices(example), strict=True):
            flat = indexing.index(tape, tape.points, (part,))
            known[variable] = shapes.reshape(tape, flat, x.shape)
        return self._graph.record(tape, known)

    def _raise_unless_compilable(
        self, error: Exception, example: Sequence[Array], values: Sequence[Any]
    ) -> None:
        """Raise, unless the failure to record is the tape's fault and we may compile instead."""
        # The reference unrolls a loop as the tape does, so there it is no second opinion.
        if isinstance(error, _SHAPE_ERRORS) and not self.has_loop:
            try:
                self._reference_outputs(example, values)
            except _SHAPE_ERRORS:
                raise error from None
            except Exception:
                pass
        if self.backend == "numpy":
            what = error if isinstance(error, NotBatchableError) else f"an operation ({error!r})"
            raise NormalityError(
                f"The model contains {what}, which cannot run on batches with NumPy. Use "
                "backend='auto' or backend='compiled'."
            ) from error

    def _reference_outputs(self, inputs: Sequence[Array], values: Sequence[Any]) -> list[Any]:
        known = zip(self.inputs + self.shared, map(as_value, [*inputs, *values]), strict=True)
        with BUILDING, np.errstate(all="ignore"):
            return self._reference_graph.record(Tape(np.zeros(0)), dict(known))

    def _bind_compiled(self, example: Sequence[Array], values: Sequence[Any]) -> BatchFunction:
        """Return a function that calls the compiled graph once for each point."""
        function = self._compiled
        values = [as_value(value) for value in values]
        parts = list(zip(slices(example), (x.shape for x in example), strict=True))
        example_outputs = function(*(np.array(x, dtype=float) for x in example), *values)
        cost = self._compiled_cost(values)

        def evaluate(points: Array) -> list[Array]:
            results = [np.full((len(points), *np.shape(x)), np.nan) for x in example_outputs]
            with np.errstate(all="ignore"):
                for i, point in enumerate(np.array(points, order="C")):
                    spend(cost)
                    try:
                        inputs = [point[part].reshape(shape) for part, shape in parts]
                        outputs = function(*inputs, *values)
                    except (ValueError, AssertionError, ArithmeticError, LinAlgWarning):
                        continue  # an op refuses this point, so it counts as outside the support
                    for result, output in zip(results, outputs, strict=True):
                        result[i] = output
            return results

        return BatchFunction(evaluate, cost)

    def _compiled_cost(self, values: Sequence[Any]) -> float:
        """Guess the work for one point. A loop is taken to run along the longest axis of data."""
        constants = [x.data for x in graph_inputs(self.outputs) if isinstance(x, Constant)]
        arrays = [x for x in (*constants, *values) if isinstance(x, np.ndarray)]
        elements = sum(x.size for x in arrays)
        longest = max((max(x.shape) for x in arrays if x.ndim), default=1)
        return COMPILED_CALL_WORK + COMPILED_ELEMENT_WORK * (elements + longest * self._loop_nodes)


def _count_loop_nodes(nodes: Iterable[Any], in_loop: bool) -> int:
    count = 0
    for node in nodes:
        if isinstance(node.op, HasInnerGraph):
            inner_nodes = toposort(node.op.inner_outputs)
            count += _count_loop_nodes(inner_nodes, in_loop or op_name(node.op) == "Scan")
        elif in_loop:
            count += 1
    return count


def _replayed(tape: Tape, outputs: Sequence[Any], make_replay: Callable[..., Any]) -> BatchFunction:
    replay = make_replay(tape, outputs)
    return BatchFunction(replay, replay.cost, tape, outputs, replay.overhead, make_replay)


def flatten(arrays: Sequence[Array]) -> Array:
    """Return the arrays raveled and joined, as one vector."""
    return np.concatenate([np.zeros(0), *(np.ravel(x) for x in arrays)])


def slices(arrays: Sequence[Array]) -> list[slice]:
    """Return where each array lies in ``flatten(arrays)``."""
    ends = np.cumsum([x.size for x in arrays], dtype=int).tolist()
    return [slice(end - x.size, end) for x, end in zip(arrays, ends, strict=True)]


def joined(arrays: Sequence[Array]) -> Array:
    """Ravel and join arrays of shape (batch, ...) point by point, into (batch, elements)."""
    return np.concatenate([x.reshape(len(x), prod(x.shape[1:])) for x in arrays], 1)


def finite_or_zero_density(logp: Array) -> Array:
    """Return log densities with -inf in place of NaN and +inf."""
    return np.where(np.isfinite(logp), logp, -np.inf)
