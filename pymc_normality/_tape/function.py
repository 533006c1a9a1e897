"""A graph as a function of batches of flat points, run on NumPy or compiled."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from math import inf, prod
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pymc.pytensorf import compile as compile_graph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, graph_inputs, toposort
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.elemwise import CAReduce
from scipy.linalg import LinAlgWarning

from pymc_normality._core.budget import spend
from pymc_normality._core.compat import BUILDING, op_name
from pymc_normality._core.density import Array
from pymc_normality._core.errors import NormalityError
from pymc_normality._core.progress import tick
from pymc_normality._tape import shapes
from pymc_normality._tape.concavity import is_concave
from pymc_normality._tape.passes.pipeline import quickest
from pymc_normality._tape.reference import Reference
from pymc_normality._tape.tape import NotBatchableError, Replay, Tape
from pymc_normality._tape.trace import Graph, as_value

BACKENDS = ("auto", "numpy", "compiled")

# A diagnosis makes some 100 passes over a long tape at about 2 microseconds a step. Beyond this
# many steps, which only an unrolled loop reaches, that is longer than compiling takes.
STEP_LIMIT = 100_000


@dataclass(frozen=True)
class BatchFunction:
    """Maps points ``(n, size)`` to one array ``(n, *shape)`` for each output.

    Unless it was compiled, it has the ``tape`` with its ``outputs``. Its ``player`` makes a
    function of other values on that tape in the same way.
    """

    evaluate: Callable[[Array], list[Array]]
    cost: float
    tape: Tape | None = None
    outputs: Sequence[Any] = ()
    overhead: float = 0.0
    player: Callable[[Tape, Sequence[Any]], Any] = Replay

    @property
    def compiled(self) -> bool:
        return self.tape is None

    def is_concave(self, coordinates: Array) -> bool:
        """Whether the tape proves that of the first output, in these coordinates."""
        with suppress(Exception):  # a proof that fails is no proof
            return self.tape is not None and is_concave(self.tape, self.outputs[0], coordinates)
        return False

    def __call__(self, points: Array) -> list[Array]:
        tick()
        return self.evaluate(np.asarray(points, dtype=float))


class GraphFunction:
    """Tensor outputs of tensor inputs, which can be bound to any values of the shared data.

    Unless ``lean``, its tape is replayed as it was recorded.
    """

    def __init__(
        self, inputs: Sequence[Any], outputs: Sequence[Any], backend: str, lean: bool = False
    ) -> None:
        self._player: Callable[..., Any] = quickest if lean else Replay
        self.inputs, self.outputs, self.backend = list(inputs), list(outputs), backend
        self.shared = [x for x in graph_inputs(self.outputs) if isinstance(x, SharedVariable)]

    @cached_property
    def _graph(self) -> Graph:
        return Graph(self.outputs, STEP_LIMIT if self.backend == "auto" else inf)

    def with_outputs(self, outputs: Sequence[Any]) -> "GraphFunction":
        """A function of the same inputs that is evaluated in the same way."""
        return GraphFunction(self.inputs, outputs, self.backend, self._player is quickest)

    def bind(
        self,
        example: Sequence[Array],
        data: Mapping[Any, Any],
        absorbing: bool = False,
        compiled: bool = False,
    ) -> BatchFunction:
        """The function of points that join the raveled inputs.

        Parameters
        ----------
        example : sequence of arrays
            A value of each input, which fixes its shape.
        data : mapping
            Values of shared variables; those left out keep their current value.
        absorbing : bool
            On NumPy, take zero times infinity or NaN as zero.
        compiled : bool
            Compile, whatever the backend.
        """
        values = self._values(data)
        try:
            with BUILDING, np.errstate(all="ignore"):
                if self.backend != "compiled" and not compiled:
                    try:
                        recording = self._record(example, values, absorbing)
                        return _recorded(*recording, Replay if absorbing else self._player)
                    except Exception as error:
                        self._excuse(error, example, values)
                return self._on_compiler(example, values)
        except (ValueError, IndexError, AssertionError) as error:
            sizes = ", ".join(
                f"'{x.name}' has shape {np.shape(value)}"
                for x, value in zip(self.shared, values, strict=True)
                if x.name and np.ndim(value)
            )
            raise NormalityError(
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
        """``bind`` that never compiles, replays each step as it is, and lets failures through."""
        with BUILDING, np.errstate(all="ignore"):
            return _recorded(*self._record(example, self._values(data), False), Replay)

    def reference(self, point: Array, example: Sequence[Array], data: Mapping[Any, Any]) -> Array:
        """The outputs at one point by PyTensor's own Python code, raveled and joined."""
        parts = [point[at].reshape(x.shape) for at, x in zip(slices(example), example, strict=True)]
        return flatten(self._reference(parts, self._values(data)))

    def _excuse(self, error: Exception, example: Sequence[Array], values: Sequence[Any]) -> None:
        """Raise, unless the failure to record is the tape's own and we may compile instead."""
        # The reference unrolls a loop as the tape does, so there it is no second opinion.
        if isinstance(error, ValueError | IndexError | AssertionError) and not self.has_loop:
            try:
                self._reference(example, values)
            except (ValueError, IndexError, AssertionError):
                raise error from None
            except Exception:
                pass
        if self.backend == "numpy":
            what = error if isinstance(error, NotBatchableError) else f"an operation ({error!r})"
            raise NormalityError(
                f"The model contains {what}, which cannot run on batches with NumPy. Use "
                "backend='auto' or backend='compiled'."
            ) from error

    def _record(
        self, example: Sequence[Array], values: Sequence[Any], absorbing: bool
    ) -> tuple[Tape, list[Any]]:
        tape = Tape(flatten(example), absorbing)
        known = dict(zip(self.shared, map(as_value, values), strict=True))
        for variable, x, part in zip(self.inputs, example, slices(example), strict=True):
            known[variable] = shapes.reshape(
                tape, shapes.index(tape, tape.points, (part,)), x.shape
            )
        return tape, self._graph.record(tape, known)

    def within(self, larger: BatchFunction) -> BatchFunction:
        """``bind`` without recording, given a taped function whose first outputs are these."""
        assert larger.tape is not None
        return _recorded(larger.tape, larger.outputs[: len(self.outputs)], self._player)

    def _values(self, data: Mapping[Any, Any]) -> list[Any]:
        # PyMC clones shared variables as it builds, and a clone is known only by its container.
        given = {id(x.container): value for x, value in data.items()}
        return [given.get(id(x.container), x.get_value(borrow=True)) for x in self.shared]

    @property
    def has_loop(self) -> bool:
        return bool(self._loop_nodes)

    @cached_property
    def _loop_nodes(self) -> int:
        """The nodes in the bodies of the graph's loops."""

        def count(nodes: Iterable[Any], looping: bool) -> int:
            return sum(
                count(toposort(x.op.inner_outputs), looping or op_name(x.op) == "Scan")
                if isinstance(x.op, HasInnerGraph)
                else looping
                for x in nodes
            )

        return count(self._graph.nodes, False)

    @cached_property
    def is_single(self) -> bool:
        """Whether the model is in single precision."""
        return any(map(_is_single, self.inputs + self.shared)) or any(
            _is_single(x) and x.ndim and x.data.size > 1
            for x in graph_inputs(self.outputs)
            if isinstance(x, Constant)
        )

    @cached_property
    def _reference_graph(self) -> Reference:
        return Reference(self.outputs, self._graph.step_limit)

    def _reference(self, inputs: Sequence[Array], values: Sequence[Any]) -> list[Any]:
        known = zip(self.inputs + self.shared, map(as_value, [*inputs, *values]), strict=True)
        with BUILDING, np.errstate(all="ignore"):
            return self._reference_graph.record(Tape(np.zeros(0)), dict(known))

    def _on_compiler(self, example: Sequence[Array], values: Sequence[Any]) -> BatchFunction:
        function, values = self._compiled, [as_value(value) for value in values]
        parts = list(zip(slices(example), (x.shape for x in example), strict=True))
        first = function(*(np.array(x, dtype=float) for x in example), *values)

        def evaluate(points: Array) -> list[Array]:
            results = [np.full((len(points), *np.shape(x)), np.nan) for x in first]
            with np.errstate(all="ignore"):
                for i, point in enumerate(np.array(points, order="C")):
                    spend(cost)
                    try:
                        outputs = function(*(point[p].reshape(s) for p, s in parts), *values)
                    except (ValueError, AssertionError, ArithmeticError, LinAlgWarning):
                        continue  # an op refuses this point, so it counts as outside the support
                    for result, output in zip(results, outputs, strict=True):
                        result[i] = output
            return results

        data = [x.data for x in graph_inputs(self.outputs) if isinstance(x, Constant)] + values
        elements = sum(x.size for x in data if isinstance(x, np.ndarray))
        longest = max(
            (max(x.shape) for x in data if isinstance(x, np.ndarray) and x.ndim), default=1
        )
        cost = 10_000 + 20 * elements + 20 * longest * self._loop_nodes
        return BatchFunction(evaluate, cost)

    @cached_property
    def _compiled(self) -> Any:
        tick(slow=True)
        old = self.inputs + self.shared
        new = [x.type() for x in old]
        outputs = clone_replace(self.outputs, dict(zip(old, new, strict=True)))
        if any(_is_single(x) for x in new):
            new, outputs = _in_double_precision(new, outputs)
        with Model(model=None):  # or the user's open model would say whether bounds are checked
            return compile_graph(new, outputs, on_unused_input="ignore", trust_input=True)


def _recorded(tape: Tape, outputs: Sequence[Any], player: Callable[..., Any]) -> BatchFunction:
    replay = player(tape, outputs)
    return BatchFunction(replay, replay.cost, tape, outputs, replay.overhead, player)


def flatten(arrays: Sequence[Array]) -> Array:
    """The arrays raveled and joined."""
    return np.concatenate([np.zeros(0), *(np.ravel(x) for x in arrays)])


def slices(arrays: Sequence[Array]) -> list[slice]:
    """Where each array lies in ``flatten(arrays)``."""
    ends = np.cumsum([x.size for x in arrays], dtype=int).tolist()
    return [slice(end - x.size, end) for x, end in zip(arrays, ends, strict=True)]


def joined(arrays: Sequence[Array]) -> Array:
    """``flatten`` for each point of a batch."""
    return np.concatenate([x.reshape(len(x), prod(x.shape[1:])) for x in arrays], 1)


def finite_or_zero_density(logp: Array) -> Array:
    return np.where(np.isfinite(logp), logp, -np.inf)


def _is_single(variable: Any) -> bool:
    return getattr(variable.type, "dtype", None) in ("float32", "float16")


def _in_double_precision(inputs: list[Any], outputs: list[Any]) -> tuple[list[Any], list[Any]]:
    """Rebuild a float32 graph in float64: differences of float32 gradients are mostly noise."""
    new = {x: x.type.clone(dtype="float64")() if _is_single(x) else x for x in inputs}
    for node in toposort(outputs):
        op = node.op
        args = [
            pt.constant(x.data, dtype="float64")
            if isinstance(x, Constant) and _is_single(x)
            else new.get(x, x)
            for x in node.inputs
        ]
        if _is_single(node.outputs[0]):
            if op_name(op) == "Cast":
                new[node.outputs[0]] = args[0].astype("float64")
                continue
            if isinstance(op, MakeVector) or op_name(op) == "AllocEmpty":
                op = type(op)("float64")
            elif isinstance(op, CAReduce) and getattr(op, "dtype", None):
                op = op.clone(dtype="float64", acc_dtype="float64")
        try:
            new.update(zip(node.outputs, op.make_node(*args).outputs, strict=True))
        except (TypeError, ValueError):
            break
    if all(x in new or x.owner is None for x in outputs):
        inputs, outputs = [new[x] for x in inputs], [new.get(x, x) for x in outputs]
        moving = set(inputs)
        for node in toposort(outputs):
            if moving.intersection(node.inputs):
                moving.update(node.outputs)
        if not any(_is_single(x) for x in moving.intersection(ancestors(outputs))):
            return inputs, outputs
    raise NormalityError(
        "This float32 model cannot be compiled in float64, which the derivatives need. "
        "Use backend='numpy', or build the model with floatX='float64'."
    )
